//! A simulated peer's actor, which its shard runs by hand.
//!
//! An actix actor is a future. The shard knows which one has something to do, so it polls that future itself. No runtime is
//! needed, and with none, no timer or socket can leak into a run.
//!
//! The actor waits on its shard, not on its mailbox. The calendar has already queued its events, and a second queue that is
//! safe among threads would take a quarter of a run's time.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::task::{self, Poll, Waker};

use actix::dev::ContextFut;
use actix::{ActorFuture, AsyncContext, Context};

use super::home::Simulated;
use crate::actor::PeerActor;
use crate::peer::{Event, Micros};

pub(super) type Actor = PeerActor<Simulated>;

pub(super) struct Task(ContextFut<Actor, Context<Actor>>);

pub(super) enum Input {
    Event(Micros, Event),
    /// Runs between two events, to measure.
    Visit(Box<dyn FnOnce(&mut Actor)>),
}

/// The actor is of no further use.
pub(super) struct Panicked;

thread_local! {
    /// For the actor that is about to be polled.
    static INPUT: Cell<Option<Input>> = const { Cell::new(None) };
}

impl Task {
    pub(super) fn new(actor: Actor) -> Self {
        let mut context = Context::new();
        context.wait(Inputs);
        Self(context.into_future(actor))
    }

    /// Returns once the actor has handled `input`.
    pub(super) fn send(&mut self, input: Input) -> Result<(), Panicked> {
        INPUT.set(Some(input));
        let poll = || Pin::new(&mut self.0).poll(&mut task::Context::from_waker(Waker::noop()));
        // Other shards wait for this one, so it must live to tell them.
        catch_unwind(AssertUnwindSafe(poll)).map(drop).map_err(|_| Panicked)
    }
}

/// It never ends.
struct Inputs;

impl ActorFuture<Actor> for Inputs {
    type Output = ();

    fn poll(
        self: Pin<&mut Self>,
        actor: &mut Actor,
        context: &mut Context<Actor>,
        _: &mut task::Context,
    ) -> Poll<()> {
        match INPUT.take() {
            Some(Input::Event(at, event)) => actor.step(at, event, context),
            Some(Input::Visit(visit)) => visit(actor),
            None => {}
        }
        Poll::Pending
    }
}
