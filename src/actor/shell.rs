//! The one actor that runs a peer, wherever it lives.

use std::cell::RefCell;
use std::time::Duration;

use actix::{Actor, AsyncContext, Context, Handler, Message};

use crate::peer::{Effect, Event, Micros, Peer};

/// Where a peer lives: what tells it the time and carries out its effects.
pub(crate) trait Home: Unpin + Sized + 'static {
    /// What comes with each event.
    type Postmark: Send;

    /// The peer's local time for an event that has just arrived.
    fn arrive(&mut self, postmark: Self::Postmark) -> Micros;

    /// How far the machine's clock has been set since this was last asked.
    fn clock_step(&mut self) -> Option<i64> {
        None
    }

    /// Must leave `effects` empty.
    fn carry_out(
        &mut self,
        peer: &mut Peer,
        effects: &mut Vec<Effect>,
        context: &mut Context<PeerActor<Self>>,
    );
}

pub(crate) struct PeerActor<H> {
    pub peer: Peer,
    pub home: H,
}

pub(crate) struct Deliver<P>(pub P, pub Event);

/// Runs a function on the actor between two events, to measure or to stop it.
pub(crate) struct Visit<H: Home>(pub Box<Visitor<H>>);

type Visitor<H> = dyn FnOnce(&mut PeerActor<H>, &mut Context<PeerActor<H>>) + Send;

thread_local! {
    /// Shared by the actors of a thread, since there may be a million of them.
    static EFFECTS: RefCell<Vec<Effect>> = const { RefCell::new(Vec::new()) };
}

impl<H: Home> PeerActor<H> {
    pub(crate) fn step(&mut self, postmark: H::Postmark, event: Event, context: &mut Context<Self>) {
        self.peer.prefetch_for(&event);
        let now = self.home.arrive(postmark);
        EFFECTS.with_borrow_mut(|effects| {
            if let Some(step) = self.home.clock_step() {
                self.peer.handle(now, Event::ClockStep(step), effects);
            }
            self.peer.handle(now, event, effects);
            self.home.carry_out(&mut self.peer, effects, context);
        });
    }

    /// Wakes the peer after a span of real time.
    pub(crate) fn wake_after(context: &mut Context<Self>, delay: Micros)
    where
        H::Postmark: Default,
    {
        context.run_later(Duration::from_micros(delay), |actor, context| {
            actor.step(Default::default(), Event::Wake, context)
        });
    }
}

impl<H: Home> Actor for PeerActor<H> {
    type Context = Context<Self>;
}

impl<P> Message for Deliver<P> {
    type Result = ();
}

impl<H: Home> Message for Visit<H> {
    type Result = ();
}

impl<H: Home> Handler<Deliver<H::Postmark>> for PeerActor<H> {
    type Result = ();

    fn handle(&mut self, Deliver(postmark, event): Deliver<H::Postmark>, context: &mut Context<Self>) {
        self.step(postmark, event, context);
    }
}

impl<H: Home> Handler<Visit<H>> for PeerActor<H> {
    type Result = ();

    fn handle(&mut self, Visit(visit): Visit<H>, context: &mut Context<Self>) {
        visit(self, context);
    }
}
