//! The networked node: the peer on a durable store, with ports for peers, clients and operators.
//!
//! One thread runs the actor and all peer and client sockets, so a request crosses no thread unless
//! it waits for the disk. Another thread commits to the disk, and a third serves HTTP.

mod book;
mod charter;
mod client;
mod config;
mod console;
mod data_dir;
mod error;
mod home;
mod http;
mod mesh;
mod node;
mod port;
mod preference;
mod secret;
pub(crate) mod status;
mod tls;
mod wire;

pub use config::NodeBuilder;
pub use error::NodeError;
pub use node::Node;
#[cfg(feature = "cli")]
pub(crate) use preference::Preference;
pub use secret::Secret;
