//! A simulated peer's actor, which its shard runs by hand.
//!
//! An actix actor is a future that empties a mailbox. The shard knows whose mailbox it has just filled, so it polls
//! that future itself. No runtime is needed, and with none, no timer or socket can leak into a run.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::task::Waker;

use actix::dev::ContextFut;
use actix::{Addr, Context, Handler, Message};

use super::home::Simulated;
use crate::actor::PeerActor;

pub(super) type Actor = PeerActor<Simulated>;

pub(super) struct Task {
    address: Addr<Actor>,
    future: ContextFut<Actor, Context<Actor>>,
}

/// The actor is of no further use.
pub(super) struct Panicked;

impl Task {
    pub(super) fn new(actor: Actor) -> Self {
        let future = Context::new().into_future(actor);
        Self { address: future.address(), future }
    }

    /// Returns once the actor has handled `message`.
    pub(super) fn send<M: Message<Result = ()> + Send + 'static>(
        &mut self,
        message: M,
    ) -> Result<(), Panicked>
    where
        Actor: Handler<M>,
    {
        self.address.do_send(message);
        let poll = || Pin::new(&mut self.future).poll(&mut std::task::Context::from_waker(Waker::noop()));
        // Other shards wait for this one, so it must live to tell them.
        catch_unwind(AssertUnwindSafe(poll)).map(drop).map_err(|_| Panicked)
    }

    /// actix does not say where the mailbox is, so we read from it.
    pub(super) fn prefetch_mailbox(&self) {
        std::hint::black_box(self.address.connected());
    }
}
