//! Collecting what the parts of a peer have to send and to ask of its home, as effects.

use super::event::{Effect, Sequel};
use super::io::{Demands, Outgoing};
use super::machine::Peer;
use super::message::{Envelope, Message};
use crate::routing::PeerId;

impl Peer {
    /// A change of card goes out first, since other messages may make sense only after it.
    pub(super) fn collect_messages(&mut self, to_self: &mut Vec<Message>, effects: &mut Vec<Effect>) {
        let outgoing = self.members.take_outgoing();
        self.post_all(outgoing, Message::Members, to_self, effects);
        let outgoing = self.router.take_outgoing();
        self.post_all(outgoing, Message::Route, to_self, effects);
        let (agreed, eventual, conversion) = self.ranges.take_outgoing();
        self.post_all(agreed, Message::Agreed, to_self, effects);
        self.post_all(eventual, Message::Eventual, to_self, effects);
        self.post_all(conversion, Message::Conversion, to_self, effects);
        let outgoing = self.meetings.take_outgoing();
        self.post_all(outgoing, Message::Meet, to_self, effects);
        let outgoing = self.data.take_outgoing();
        self.post_all(outgoing, Message::Data, to_self, effects);
        if let Some(outgoing) = self.clients.as_mut().map(|clients| clients.take_outgoing()) {
            self.post_all(outgoing, Message::Data, to_self, effects);
        }
    }

    pub(super) fn post(
        &self,
        to: PeerId,
        message: Message,
        to_self: &mut Vec<Message>,
        effects: &mut Vec<Effect>,
    ) {
        let Self { io, members, .. } = self;
        if to == members.id() {
            return to_self.push(message);
        }
        let envelope = Envelope {
            from: members.id(),
            clock: io.clock().shared(),
            origin: members.origin(),
            wall: io.clock().wall(),
            date: members.date_for_others(io).unwrap_or(0),
            is_deaf: self.ranges.are_agreed() && members.is_deaf_to(io, to),
            message,
        };
        effects.push(Effect::Send(to, envelope));
    }

    pub(super) fn end_event(&mut self, effects: &mut Vec<Effect>) {
        let Demands { reports, must_save, relied_on, wake_after } = self.io.end_event();
        effects.extend(self.ranges.take_decisions().into_iter().map(Effect::Decided));
        effects.extend(reports.into_iter().map(Effect::Report));
        if let Some(clients) = &mut self.clients {
            effects.extend(
                clients.take_answers().into_iter().map(|(ticket, answer)| Effect::Answer(ticket, answer)),
            );
        }
        effects.extend(must_save.then_some(Effect::Save));
        effects.extend((relied_on > 0).then_some(Effect::Rely(relied_on)));
        effects.extend(if self.has_left { Some(Effect::Left) } else { wake_after.map(Effect::Wake) });
    }

    #[inline]
    fn post_all<M: 'static>(
        &self,
        outgoing: Vec<Outgoing<M>>,
        wrap: impl Fn(M) -> Message + Copy + Send + 'static,
        to_self: &mut Vec<Message>,
        effects: &mut Vec<Effect>,
    ) {
        for one in outgoing {
            match one {
                Outgoing::Ready(to, message) => self.post(to, wrap(message), to_self, effects),
                Outgoing::Pending(errand, work) => {
                    let work = move || Sequel(work().map(|(to, message)| (to, Box::new(wrap(message)))));
                    effects.push(Effect::Errand(errand, Box::new(work)));
                }
            }
        }
    }
}
