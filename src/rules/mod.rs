//! Rule files, the condition language and the engine that runs them.
//!
//! The engine knows events, facts, conditions and actions, and nothing of any one strategy. A
//! [`Catalog`] says which of them exist. [`Rules`] is a file compiled against a catalog. When an
//! event happens at a peer, each rule for it looks at the same [`Scene`], and the actions that
//! apply return [`Plan`]s, which the peer carries out.

// A file is read in steps. `ancestry` finds the files that it extends, `outline` lays it over them, `names`
// evaluates its parameters and definitions, `compiler` makes each `rule`, and `file` puts all that together. The
// `engine` runs the rules for a meeting, and `agenda` those for a peer's ranges.

mod agenda;
mod ancestry;
mod catalog;
mod change;
mod compiler;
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
mod range_view;
mod roster;
mod rule;
mod sample;
mod scene;
mod settings;
mod source;
mod succession;
mod survey;
mod turn;
mod value;
mod view;

pub(crate) use agenda::{Agenda, Unmet};
pub use catalog::{ActionSpec, Catalog};
pub(crate) use catalog::{BuiltInFile, EventId, Shape};
pub(crate) use change::{Change, MAX_ORDERS, Order, Part};
pub(crate) use domain::Domain;
pub use engine::Rules;
pub use error::RuleError;
pub(crate) use error::{nearest, unknown};
pub(crate) use explain::{Observer, Verdict};
pub use plan::Plan;
pub(crate) use plan::{Addressee, Assignment, Rest, Step};
pub(crate) use range_view::RangeView;
pub(crate) use roster::Roster;
pub(crate) use sample::Sample;
pub use scene::Scene;
pub(crate) use scene::{Cast, Memory, Occasion, Random};
pub(crate) use settings::{Merging, Settings};
pub(crate) use source::{parse_toml, read_text, rephrase};
pub(crate) use succession::RuleFile;
pub(crate) use survey::Survey;
pub(crate) use turn::{Hindrance, Proposal, Turn};
pub(crate) use view::Group;
pub use view::View;
