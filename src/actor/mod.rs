//! The actix shell around a peer, and the live overlay in one process.

mod atomic;
mod clock;
mod commit;
mod desk;
mod handle;
mod overlay;
mod shell;

pub(crate) use clock::WallClock;
pub(crate) use commit::GroupCommit;
pub(crate) use desk::{Desk, Port};
pub use handle::{Handle, Page};
pub use overlay::{Overlay, OverlayBuilder};
pub(crate) use shell::{Deliver, Home, PeerActor, Visit};
