//! The networked node: the peer on a durable store, with ports for peers, clients and operators.
//!
//! One thread runs the actor. The `workers` serve its connections, the `disk_threads` wait for its disk, and
//! one more serves HTTP.

mod access;
mod affiliation;
mod book;
mod client;
mod cluster_rules;
mod config;
mod console;
mod cursors;
mod data_dir;
mod disk_threads;
mod error;
mod files;
#[cfg(fuzzing)]
pub(crate) mod fuzz;
mod home;
mod http;
mod mesh;
mod meter;
mod node;
mod port;
mod preference;
mod rule_migration;
mod secret;
mod space;
pub(crate) mod status;
mod tls;
mod wire;
mod workers;

#[cfg(feature = "cli")]
pub(crate) use cluster_rules::Version;
pub use config::{Multi, NodeBuilder};
pub use error::NodeError;
pub use node::Node;
#[cfg(feature = "cli")]
pub(crate) use preference::Preference;
pub use secret::Secret;
