//! The actix shell around a peer, and the live overlay in one process.

mod atomic;
mod clock;
mod commit;
mod handle;
mod in_flight;
mod overlay;
mod shell;

pub(crate) use clock::WallClock;
pub(crate) use commit::GroupCommit;
pub use handle::{Handle, Page};
pub(crate) use in_flight::{InFlight, Port};
pub use overlay::{Overlay, OverlayBuilder};
pub(crate) use shell::{Deliver, Home, PeerActor, Visit};
