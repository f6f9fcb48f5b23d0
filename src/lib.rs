//! A P-Grid overlay as an actor system.
//!
//! Peers with no coordinator split an ordered key space among themselves, replicate it and keep it
//! balanced, by applying event-condition-action [`Rules`] when they meet. The same peer runs
//!
//! - in the simulator, on virtual time: [`sim::Simulation`];
//! - live in this process, behind an async [`Handle`]: [`Overlay`];
//! - on a network and a disk, behind the same handle: `Node`, with the feature `node`.
//!
//! To add facts and actions of your own, see [`rules::Catalog`].

// The command uses everything, so the full build is the one that finds dead code.
#![cfg_attr(not(feature = "cli"), allow(dead_code, unused_imports))]

// Each module imports only from those above it.
mod prefetch;

mod key;

mod store;

mod routing;

pub mod rules;

mod strategy;

mod peer;

mod actor;

mod input;

pub mod sim;

mod output;

#[cfg(feature = "node")]
mod net;

#[cfg(feature = "cli")]
mod lab;

#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;

#[cfg(fuzzing)]
pub mod fuzz;

pub use actor::{Handle, Overlay, OverlayBuilder, Page};
pub use key::{Bytes, Key, KeySpace, MAX_KEY_LEN, MAX_VALUE_LEN, Path, Range};
#[cfg(feature = "node")]
pub use net::{Multi, Node, NodeBuilder, NodeError, Secret};
pub use peer::{Condition, Expiry, ExpiryCondition, Metadata, Misfit, QueryError};
pub use routing::{Card, PeerId};
pub use rules::Rules;

/// Property tests draw the same cases in every run, so a failure replays by running the test again.
#[cfg(test)]
fn seeded_cases(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config { cases, rng_seed, failure_persistence: None, ..Default::default() }
}
