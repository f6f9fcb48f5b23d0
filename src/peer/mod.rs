//! The peer: a synchronous state machine.
//!
//! An [`Event`] and the time go in, and [`Effect`]s come out. A peer reads no clock, socket or
//! global random source, and knows other peers only by their messages.
//!
//! Each folder owns its state and its messages, and uses only the methods of those above it in this table.
//!
//! | Folder | Owns |
//! | --- | --- |
//! | `io` | The clock, the timers and the rules in force |
//! | `members` | Our card, who is known, and who is silent |
//! | `route` | The reference table and the shortcuts |
//! | `data` | The store, and the requests that travel |
//! | `ranges` | What we keep, as agreed or eventual ranges. Only this changes the store. |
//! | `meet` | Invitations, gossip, and what the rules remember |
//! | `client` | Requests at their origin |
//!
//! The files beside them join those into one peer: `machine` holds them, `start` makes them, `dispatch` gives each its
//! events, `post` collects their messages, and `status` is what a home may read.

mod io;

mod members;

mod route;

mod data;

mod ranges;

mod meet;

mod client;

mod dispatch;
mod event;
#[cfg(fuzzing)]
pub(crate) mod fuzz;
mod machine;
mod message;
mod post;
mod prefetch;
mod saved;
#[cfg(test)]
mod scenarios;
mod start;
mod status;

pub(crate) use client::{Answer, Request, Scan, Ticket};
pub use client::{Expiry, Metadata, QueryError};
pub use data::{Condition, ExpiryCondition, Misfit};
pub(crate) use data::{Retimed, Update, Updated, plain_float, plain_integer};
pub(crate) use event::{Effect, Event, Sequel};
pub(crate) use io::{Errand, Micros, Report, Trace};
pub(crate) use machine::Peer;
pub(crate) use members::Origin;
pub(crate) use message::{Envelope, Traffic};
#[cfg(all(test, feature = "node"))]
pub(crate) use ranges::PEERS_MAY_LIE;
pub(crate) use ranges::{
    Decision, Epoch, Outcome, Position, RangeNote, Remnant, ReplicaHealth, ReplicaState, choose_new_owners,
};
pub(crate) use saved::Saved;
pub(crate) use start::{Setup, Start};
