//! Putting one set of rules in the place of another, on an overlay that has data.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::ancestry;
use super::catalog::Shape;
use super::engine::Rules;
use super::error::RuleError;
use super::source::Source;
use crate::key::{KeySpace, Range};

/// All that it takes to compile the same rules elsewhere.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct RuleFile {
    pub name: String,
    pub text: String,
    pub overrides: Vec<(String, String)>,
}

impl Rules {
    pub(crate) fn file(&self) -> RuleFile {
        RuleFile {
            name: self.name().to_owned(),
            text: self.0.text.clone(),
            overrides: self.0.overrides.clone(),
        }
    }

    /// Compiles `file` with the same catalog as these rules.
    pub(crate) fn compile_another(&self, file: &RuleFile) -> Result<Self, RuleError> {
        let files = ancestry::trace(Source::new(&file.name, &file.text)?, None, &self.0.catalog)?;
        Self::compile(files, file.overrides.clone(), &self.0.catalog)
    }

    /// The same for the same text and values, whatever the file is called and however they were set.
    pub(crate) fn digest(&self) -> u64 {
        *self.0.digest.get_or_init(|| self.work_out_digest())
    }

    fn work_out_digest(&self) -> u64 {
        let settings = self.settings();
        let choices =
            format!("{} {} {}", settings.key_space, settings.load_unit.name(), settings.merging as u8);
        let values = self.0.parameters.iter().map(|(name, value)| {
            value.number().map_or_else(|| format!("{name}={value}"), |number| format!("{name}={number}"))
        });
        let lines = self.0.text.lines().map(str::to_owned).chain(values).chain([choices]);
        let lines = lines.chain(self.is_agreed().then(|| "agreed".to_owned()));
        xxh3_64(lines.collect::<Vec<_>>().join("\n").as_bytes())
    }

    /// The same file with these values set, in place of any that were.
    pub(crate) fn with_overrides(&self, overrides: Vec<(String, String)>) -> Result<Self, RuleError> {
        Self::compile(self.0.files.clone(), overrides, &self.0.catalog)
    }

    /// Says why these rules cannot work on keys that were placed as in `stored`.
    pub(crate) fn can_take_keys(&self, stored: KeySpace) -> Result<(), String> {
        match self.key_space() {
            needed if needed == stored => Ok(()),
            needed => Err(format!("its keys are {stored}, and these rules need them {needed}")),
        }
    }

    /// Says why these rules cannot go on from where `present` has brought a peer that owns `ranges`.
    pub(crate) fn can_follow(&self, present: &Self, ranges: &[Range]) -> Result<(), String> {
        self.can_take_keys(present.key_space())?;
        if present.is_agreed() && !self.is_agreed() {
            return Err(format!(
                "its ranges are agreed, and cannot become eventual as `{}` has them; \
                 use a variant of `pgrid-cluster`, or export the keys to a new cluster",
                self.name()
            ));
        }
        let is_undivided = matches!(ranges, [only] if only.is_all());
        let need = match self.shape() {
            needed if needed >= present.shape() || is_undivided => return Ok(()),
            Shape::OnePath => "one range that is a path of bits",
            _ => "one range",
        };
        Err(format!(
            "`{}` needs each node to own {need}, and `{}` has divided the keys otherwise",
            self.name(),
            present.name()
        ))
    }

    fn shape(&self) -> Shape {
        let families = (0..self.rule_count()).filter_map(|rule| self.action_of(rule).family);
        let shape_of = |family| {
            self.0.catalog.shapes.iter().find(|&&(known, _)| known == family).map(|&(_, shape)| shape)
        };
        families.filter_map(shape_of).min().unwrap_or(Shape::Any)
    }
}
