//! Asking the overlay about a key, at any owner of it but ourselves.

use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::hop::{Course, Goal};
use super::{Message, Router};
use crate::key::Key;
use crate::peer::io::Io;
use crate::peer::members::Members;
use crate::routing::PeerId;
use crate::rules::Random;

const MAX_HOLDERS: usize = 64;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Search {
    pub course: Course,
    pub key: Key,
    question: Question,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum Question {
    /// Who holds it?
    Holders,
    /// Which agreed range is it in?
    Descriptor,
}

impl Router {
    pub(crate) fn ask(&mut self, rng: &mut Random, members: &Members, question: Question, key: Key) {
        // Our own table has nothing on our own ranges, and may be what keeps us from finding an owner.
        let elsewhere = members.card().holds(&key) || rng.random_ratio(1, 4);
        let first = if elsewhere { members.contacts().any(rng) } else { None };
        self.ask_through(first.unwrap_or(members.id()), members, question, key);
    }

    pub(crate) fn ask_through(&mut self, first: PeerId, members: &Members, question: Question, key: Key) {
        let search = Search { course: Course::new(members.id(), false), key, question };
        self.outbox.send(first, Message::Search(Box::new(search)));
    }

    /// Answers `search` or passes it on. Returns it if it asks for a descriptor of ours.
    pub(crate) fn take_search(
        &mut self,
        io: &mut Io,
        rng: &mut Random,
        members: &mut Members,
        sender: PeerId,
        mut search: Box<Search>,
    ) -> Option<Box<Search>> {
        let Search { course, key, question } = &mut *search;
        self.correct(members, sender, course);
        if course.origin == members.id() || members.card().kept_around(key).is_none() {
            let next = self.forward(io, rng, members, sender, course, (Goal::OtherOwner, key))?;
            self.outbox.send(next, Message::Search(search));
        } else if let Question::Holders = question {
            let mates = members.answering_mates(io).filter(|mate| mate.holds(key));
            let holders = [members.card()].into_iter().chain(mates).take(MAX_HOLDERS).cloned().collect();
            self.outbox.send(course.origin, Message::Holders(holders));
        } else {
            return Some(search);
        }
        None
    }
}
