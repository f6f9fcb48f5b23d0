//! Rule files, the condition language and the engine that runs them.
//!
//! The engine knows events, facts, conditions and actions, and nothing of any one strategy. A
//! [`Catalog`] says which of them exist. [`Rules`] is a file compiled against a catalog. When an
//! event happens at a peer, each rule for it looks at the same [`Scene`], and the actions that
//! apply return [`Plan`]s, which the peer carries out.

// A file is read in steps. `ancestry` finds the files that it extends, `outline` lays it over them, `names`
// evaluates its parameters and definitions, and `file` compiles its rules for the `engine`.

mod ancestry;
mod catalog;
mod condition;
mod domain;
mod engine;
mod entry;
mod error;
mod explain;
mod expression;
mod fact;
mod file;
mod flat;
mod names;
mod outline;
mod plan;
mod roster;
mod scene;
mod settings;
mod source;
mod succession;
mod survey;
mod value;

pub use catalog::{ActionSpec, Catalog};
pub(crate) use catalog::{BuiltInFile, EventId, Shape};
pub(crate) use domain::Domain;
pub use engine::Rules;
pub use error::RuleError;
pub(crate) use error::{nearest, unknown};
pub(crate) use explain::Verdict;
pub use plan::Plan;
pub(crate) use plan::{Addressee, Assignment, Rest, Step};
pub(crate) use roster::Roster;
pub(crate) use scene::{Group, Memory, Occasion, Random};
pub use scene::{Scene, View};
pub(crate) use settings::{Merging, Settings};
pub(crate) use source::{parse_toml, read_text, rephrase};
pub(crate) use succession::RuleFile;
pub(crate) use survey::Survey;
