//! `pgrid rules`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use clap::Subcommand;

use super::client::apply::{self, ApplyArgs};
use super::client::{Target, versions};
use super::rule_options::{Override, load, parse_override, warn_of_idle_rules};
use super::style::count;
use super::{Failure, template};
use crate::lab::rehearsal::{self, Act};
use crate::output::WholeFile;
use crate::rules::{Catalog, RuleError, Rules};
use crate::sim::Report;
use crate::strategy::{further_copies, library};

#[derive(Subcommand)]
pub(super) enum RulesCommand {
    /// List the built-in rule sets
    List,
    /// Print a built-in rule set or a rule file, with all that it extends, as one file
    Show {
        #[arg(value_name = "NAME|FILE")]
        name: String,
        /// Print only the file's own text
        #[arg(long)]
        as_written: bool,
    },
    /// Write a small rule file to start from, with comments
    #[command(
        after_help = "Examples:\n  pgrid rules new mine.toml\n  pgrid rules new ring.toml --extends hashing"
    )]
    New {
        /// The file to create; without one, it is printed
        file: Option<PathBuf>,
        /// The built-in rule set that it is a variant of
        #[arg(long, value_name = "NAME", default_value = "pgrid-cluster")]
        extends: String,
    },
    /// Check a rule file, and warn if it cannot join, repair or leave
    Check {
        file: PathBuf,
        /// Also run it on a small overlay, where peers join, leave and crash
        #[arg(long = "try")]
        is_tried: bool,
        /// Change a parameter of the rules; may be repeated
        #[arg(long, value_name = "PARAM=VALUE", value_parser = parse_override)]
        set: Vec<Override>,
    },
    /// Show what a rule file would do to a running cluster, and put it there; it asks first if keys would be less safe
    #[command(
        after_help = "Examples:\n  pgrid rules apply pgrid-cluster --set patience=120\n  pgrid rules apply mine.toml --dry-run --node db1"
    )]
    Apply {
        /// A built-in rule set, or a rule file
        #[arg(value_name = "NAME|FILE")]
        rules: PathBuf,
        /// Change a parameter of the rules; may be repeated. What was set before, and is not named, stays
        #[arg(long, value_name = "PARAM=VALUE", value_parser = parse_override)]
        set: Vec<Override>,
        #[command(flatten)]
        args: ApplyArgs,
    },
    /// List the last versions of a running cluster's rules, or print one
    History {
        version: Option<u64>,
        #[command(flatten)]
        target: Target,
    },
    /// Put an earlier version of a cluster's rules back in force, with the settings that it had
    #[command(after_help = "Examples:\n  pgrid rules history\n  pgrid rules restore 3 --dry-run")]
    Restore {
        version: u64,
        #[command(flatten)]
        args: ApplyArgs,
    },
}

pub(super) fn run(command: RulesCommand) -> Result<(), Failure> {
    let mut out = io::stdout().lock();
    match command {
        RulesCommand::List => {
            for name in Rules::built_in_names() {
                writeln!(out, "{name:<16} {}", Rules::built_in(name)?.description())?;
            }
        }
        RulesCommand::Show { name, as_written } => {
            let rules = open_or_shared(&name)?;
            out.write_all(if as_written { rules.as_written() } else { rules.text() }.as_bytes())?
        }
        RulesCommand::New { file, extends } => {
            create(file.as_deref(), &Rules::built_in(&extends)?, &mut out)?
        }
        RulesCommand::Check { file, is_tried, set } => {
            let rules = load(&file, &set)?;
            writeln!(out, "{}: ok, {} rules", rules.name(), rules.rule_count())?;
            if is_tried {
                try_out(&rules, &mut out)?;
            }
        }
        RulesCommand::Apply { rules, set, args } => apply::apply(&load(&rules, &set)?, &args, &mut out)?,
        RulesCommand::History { version, target } => versions::run(version, &target, &mut out)?,
        RulesCommand::Restore { version, args } => apply::restore(version, &args, &mut out)?,
    }
    Ok(())
}

fn create(file: Option<&Path>, base: &Rules, out: &mut impl Write) -> Result<(), Failure> {
    let Some(path) = file else {
        return Ok(out.write_all(template::variant_of(base, "mine.toml").as_bytes())?);
    };
    if path.symlink_metadata().is_ok() {
        return Err(Failure::usage(format!("{} exists; choose another name", path.display())));
    }
    let name = path.to_string_lossy();
    WholeFile::create(path).map_err(Failure::usage)?.finish_with(template::variant_of(base, &name))?;
    Ok(writeln!(out, "Wrote {name}, a variant of {}. Its comments say what to try.", base.name())?)
}

fn try_out(rules: &Rules, out: &mut impl Write) -> Result<(), Failure> {
    super::start_logging("error");
    writeln!(out, "\nOn {} peers with {} keys:", rehearsal::PEERS, count(rehearsal::KEYS))?;
    let acts = rehearsal::rehearse(rules)?;
    for act @ Act { name, report } in &acts {
        let lost = if report.items_lost > 0 {
            format!("; {} keys had no other copy", report.items_lost)
        } else {
            String::new()
        };
        let outcome = match act.fault() {
            Some(fault) => format!("FAILED: {fault}"),
            None => format!(
                "ok: {} ranges, and the fullest peer has {:.2} times its share{lost}",
                report.ranges,
                report.imbalance()
            ),
        };
        writeln!(out, "  {name:<15}{outcome}")?;
    }
    let reports: Vec<Report> = acts.iter().map(|act| act.report.clone()).collect();
    warn_of_idle_rules(rules, &reports);
    match acts.iter().filter_map(Act::fault).count() {
        0 => Ok(()),
        failed => Err(Failure::other(format!("{failed} of {} trials failed", acts.len()))),
    }
}

/// As [`Rules::open`], or else the plumbing of this name.
fn open_or_shared(name: &str) -> Result<Rules, RuleError> {
    let shared = library::BASES.iter().chain([&further_copies::RULES]).find(|file| file.name == name);
    match shared.filter(|_| !Path::new(name).is_file()) {
        Some(file) => Rules::parse(name, file.text, &Catalog::standard()),
        None => Rules::open(name),
    }
}
