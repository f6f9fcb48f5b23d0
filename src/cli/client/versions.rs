//! The rules that a cluster runs and has run: `pgrid rules history`.

use std::io::Write;
use std::time::{Duration, UNIX_EPOCH};

use super::remote::{Remote, Target};
use crate::cli::Failure;
use crate::net::Version;
use crate::net::status::{duration, printable};
use crate::rules::{RuleFile, Rules};

/// The present one first.
pub(super) struct Versions(Vec<Version>);

impl Versions {
    pub(super) fn of(remote: &mut Remote) -> Result<Self, Failure> {
        remote.report("PGRID.RULES").map(Self)
    }

    pub(super) fn in_force(&self) -> Result<Rules, Failure> {
        let present = self.0.first().ok_or_else(|| Failure::other("the node has told of no rules"))?;
        let rules = Rules::default().compile_another(&present.file);
        rules
            .map_err(|error| Failure::other(format!("this program cannot read the cluster's rules: {error}")))
    }

    pub(super) fn file(&self, number: u64) -> Result<&RuleFile, Failure> {
        let found = self.0.iter().find(|version| version.number == number);
        found.map(|version| &version.file).ok_or_else(|| {
            let known = Vec::from_iter(self.0.iter().rev().map(|version| version.number.to_string()));
            Failure::usage(format!(
                "the cluster has no version {number} of its rules, but only {}",
                known.join(", ")
            ))
        })
    }
}

/// Lists them, or prints the file of version `number`.
pub(in crate::cli) fn run(number: Option<u64>, target: &Target, out: &mut impl Write) -> Result<(), Failure> {
    let versions = Versions::of(&mut target.connect()?)?;
    if let Some(number) = number {
        let file = versions.file(number)?;
        settings(file).try_for_each(|setting| writeln!(out, "# {setting}"))?;
        return Ok(out.write_all(file.text.as_bytes())?);
    }
    writeln!(out, "Version  {:<14}Rules", "Applied")?;
    for (nth, Version { number, issued, file }) in versions.0.iter().enumerate() {
        let age = UNIX_EPOCH.elapsed().unwrap_or_default().saturating_sub(Duration::from_micros(*issued));
        let rules =
            Vec::from_iter([printable(file.name.as_bytes())].into_iter().chain(settings(file))).join(" ");
        let remark = if nth == 0 { "  (in force)" } else { "" };
        writeln!(out, "{number:>7}  {:<14}{rules}{remark}", format!("{} ago", duration(age.as_secs())))?;
    }
    Ok(())
}

fn settings(file: &RuleFile) -> impl Iterator<Item = String> {
    file.overrides.iter().map(|(name, value)| printable(format!("--set {name}={value}").as_bytes()))
}
