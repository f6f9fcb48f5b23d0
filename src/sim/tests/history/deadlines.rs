//! When a value may have expired, and when it must have.

use std::fmt;

use super::{History, Read, Write};
use crate::key::Key;
use crate::peer::{Expiry, Micros};
use crate::sim::network::ROUND;

/// A message that is held up makes its sender's clock look slow by as much.
const DELAY: Micros = 3 * ROUND;

#[derive(Clone, Copy, Default)]
pub(in crate::sim::tests) struct Clocks {
    /// How far apart those that are not wrong may be.
    pub spread: Micros,
    /// How many peers have had a clock that is off by far more.
    pub wrong: usize,
}

/// By true clocks it lies between these.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Deadline {
    earliest: Micros,
    latest: Micros,
    /// The time to live that was asked for, until it is known by when that began to count.
    span: Option<Micros>,
}

/// A change of deadline. It is acknowledged only if it found a value.
pub(super) struct Retime {
    pub began: Micros,
    pub acknowledged: Option<Micros>,
    pub is_answered: bool,
    pub deadline: Deadline,
}

impl Deadline {
    pub(super) const NEVER: Self = Self { earliest: Micros::MAX, latest: Micros::MAX, span: None };
    /// Of a write that takes over whatever deadline it finds.
    const INHERITED: Self = Self { earliest: 0, ..Self::NEVER };

    pub(super) fn of(expiry: Expiry, began: Micros) -> Self {
        match expiry {
            Expiry::After(span) => {
                let span = span.as_micros() as Micros;
                Self { earliest: began + span, latest: Micros::MAX, span: Some(span) }
            }
            Expiry::Unchanged => Self::INHERITED,
            _ => Self::NEVER,
        }
    }

    pub(super) fn fixed_by(&mut self, time: Micros) {
        self.span.take().into_iter().for_each(|span| self.latest = time + span);
    }
}

impl fmt::Display for Deadline {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if *self == Self::NEVER { Ok(()) } else { write!(f, " until {} to {}", self.earliest, self.latest) }
    }
}

impl History {
    pub(super) fn retimes(&self, key: &Key) -> &[Retime] {
        self.retimes.get(key).map_or(&[], Vec::as_slice)
    }

    /// Of the write at `place`, which has just been acknowledged.
    pub(super) fn settled_deadline(&self, key: &Key, place: usize, ended: Micros) -> Deadline {
        let own = &self.writes[key][place];
        let mut deadline = own.deadline;
        deadline.fixed_by(ended);
        if own.deadline == Deadline::INHERITED {
            let fresh_as_of = self.fresh_as_of(own.began, ended);
            (deadline.earliest, deadline.latest) = (Micros::MAX, 0);
            for write in self.possible(key, fresh_as_of).filter(|&write| !std::ptr::eq(write, own)) {
                let may_be_gone =
                    write.value.is_none() || self.may_have_expired(key, write, fresh_as_of, ended);
                let gone =
                    (may_be_gone || self.may_stay_lost || self.trouble_during(own.began, ended).is_some())
                        .then_some(Deadline::NEVER);
                for found in self.deadlines(key, write, fresh_as_of, ended).into_iter().chain(gone) {
                    deadline.earliest = deadline.earliest.min(found.earliest);
                    deadline.latest = deadline.latest.max(found.latest);
                }
            }
        }
        deadline
    }

    pub(super) fn may_have_expired(&self, key: &Key, write: &Write, fresh_as_of: Micros, by: Micros) -> bool {
        self.deadlines(key, write, fresh_as_of, by).iter().any(|deadline| self.soonest(deadline) <= by)
    }

    pub(super) fn may_be_alive(
        &self,
        key: &Key,
        write: &Write,
        fresh_as_of: Micros,
        from: Micros,
        until: Micros,
    ) -> bool {
        let deadlines = self.deadlines(key, write, fresh_as_of, until);
        write.value.is_none() || deadlines.iter().any(|deadline| self.may_outlast(deadline, from, until))
    }

    /// Without faults, a value that one read has found expired is in no later one, whatever the clocks say.
    pub(super) fn check_return(
        &mut self,
        &Read { ref key, ref value, began, ended }: &Read,
    ) -> Result<(), String> {
        if !self.expires_everywhere_at_once
            || self.trouble_during(began, ended).is_some()
            || self.clocks.wrong > 1
        {
            return Ok(());
        }
        let possible = Vec::from_iter(self.possible(key, began).filter(|write| write.began <= ended));
        let has_returned = |write: &&Write| write.value == *value && precedes(write.seen_expired, began);
        if value.is_some() && possible.iter().any(has_returned) {
            return Err(format!(
                "guarantee 4: {key:?} had expired, and was read at {began}; {}",
                self.story(key)
            ));
        }
        // One that has failed may still take effect.
        let may_cross = |retime: &Retime| {
            !retime.is_answered && self.trouble_during(retime.began, retime.began).is_some()
        };
        if let ([only], None, false) = (&possible[..], value, self.retimes(key).iter().any(may_cross)) {
            let place = self.writes[key].iter().position(|write| std::ptr::eq(write, *only)).unwrap();
            self.writes.get_mut(key).unwrap()[place].seen_expired.get_or_insert(ended);
        }
        Ok(())
    }

    /// Those that a replica can have for `write` by some time, if it has all that was acknowledged before `fresh_as_of`.
    fn deadlines(&self, key: &Key, write: &Write, fresh_as_of: Micros, by: Micros) -> Vec<Deadline> {
        if write.value.is_none() {
            return Vec::new();
        }
        let own = Retime {
            began: write.began,
            acknowledged: write.acknowledged,
            is_answered: true,
            deadline: write.deadline,
        };
        let may_concern =
            |retime: &&Retime| retime.began <= by && !precedes(retime.acknowledged, write.began);
        let mut others = Vec::from_iter(self.retimes(key).iter().filter(may_concern));
        let certain =
            Vec::from_iter(others.iter().copied().filter(|retime| self.must_apply(key, retime, write)));
        let holds_at = |set: &Retime, time: Micros| {
            !certain.iter().any(|later| precedes(later.acknowledged, time) && self.overrides(later, set))
        };
        // A retime applies only to a value that is still alive.
        let mut applied = vec![&own];
        while let Some(at) = others.iter().position(|retime| {
            let (began, ended) = (retime.began, retime.acknowledged.unwrap_or(by));
            let is_alive = |set: &&Retime| self.may_outlast(&self.deadline_of(set), began, ended);
            applied.iter().any(|set| is_alive(set) && holds_at(set, self.fresh_as_of(began, ended)))
        }) {
            applied.push(others.remove(at));
        }
        applied
            .into_iter()
            .filter(|set| holds_at(set, fresh_as_of))
            .map(|set| self.deadline_of(set))
            .collect()
    }

    /// Whether the value that `retime` found can have been no other than `write`.
    fn must_apply(&self, key: &Key, retime: &Retime, write: &Write) -> bool {
        let Some(ended) = retime.acknowledged.filter(|_| !self.destroyed.contains_key(key)) else {
            return false;
        };
        let mut found = self.possible(key, self.fresh_as_of(retime.began, ended));
        found.all(|other| other.value.is_none() || other.began > ended || std::ptr::eq(other, write))
    }

    fn overrides(&self, later: &Retime, earlier: &Retime) -> bool {
        let Some(acknowledged) = earlier.acknowledged.filter(|&at| at < later.began) else { return false };
        let Some(split) = self.trouble_during(later.began, later.began).filter(|trouble| trouble.splits)
        else {
            return true;
        };
        acknowledged < split.from || later.began - acknowledged > self.skew
    }

    fn deadline_of(&self, retime: &Retime) -> Deadline {
        self.with_lateness(retime.deadline, retime.began, retime.acknowledged.unwrap_or(retime.began))
    }

    /// A peer that hears only one other clock counts from the later of the two.
    fn with_lateness(&self, deadline: Deadline, began: Micros, ended: Micros) -> Deadline {
        if self.may_have_two_clocks(began, ended) {
            Deadline { latest: Micros::MAX, ..deadline }
        } else {
            deadline
        }
    }

    /// And it lets keys expire by the earlier.
    fn may_have_two_clocks(&self, from: Micros, until: Micros) -> bool {
        self.clocks.wrong > 0 && self.trouble_during(from, until).is_some()
    }

    fn soonest(&self, deadline: &Deadline) -> Micros {
        match deadline.earliest {
            Micros::MAX => Micros::MAX,
            _ if self.clocks.wrong > 1 => 0,
            earliest => earliest.saturating_sub(self.clocks.spread + DELAY),
        }
    }

    fn may_outlast(&self, deadline: &Deadline, from: Micros, until: Micros) -> bool {
        let is_unbounded = self.clocks.wrong > 1 || self.may_have_two_clocks(from, until);
        is_unbounded || from <= deadline.latest.saturating_add(self.clocks.spread + DELAY)
    }
}

fn precedes(event: Option<Micros>, time: Micros) -> bool {
    event.is_some_and(|at| at < time)
}

#[test]
fn a_value_that_goes_early_stays_late_returns_or_outlives_a_range_delete_is_caught() {
    use std::time::Duration;

    use crate::key::Range;
    use crate::peer::{Answer, Request, Retimed};

    let key = Key::from("k");
    let after = |rounds: u64| Expiry::After(Duration::from_micros(rounds * ROUND));
    let read = |is_there: bool| {
        (Request::Get(key.clone()), Answer::Value { value: is_there.then(|| "v".into()), hops: 0 })
    };
    let retime = |expiry: Expiry| {
        let found = Retimed { existed: true, had_deadline: true, value: Some("v".into()) };
        (Request::Retime { key: key.clone(), expiry, wants_value: true }, Answer::Retimed(found))
    };
    let delete = || (Request::DeleteRange(Range::all()), Answer::Deleted { keys: 1, next: None });
    // After a write at round 10 that lives for 40, under clocks that are 10 apart.
    let verdict = |steps: Vec<(u64, (Request, Answer))>| {
        let mut history = History {
            clocks: Clocks { spread: 10 * ROUND, wrong: 1 },
            expires_everywhere_at_once: true,
            ..History::default()
        };
        history.declare(key.clone(), None);
        let write =
            (Request::PutExpiring(key.clone(), "v".into(), after(40)), Answer::Written { existed: false });
        let step = |(round, (request, answer)): (u64, (Request, Answer))| {
            history.begin(round, request, round * ROUND);
            history.end(round, Ok(answer), round * ROUND + 1);
            history.check_answers().map_err(|why| why[..11].to_owned())
        };
        [(10, write)].into_iter().chain(steps).try_for_each(step).err().unwrap_or_default()
    };
    assert_eq!(verdict(vec![(45, read(true)), (55, read(true)), (56, read(false))]), "");
    assert_eq!(verdict(vec![(30, read(false))]), "guarantee 3");
    assert_eq!(verdict(vec![(70, read(true))]), "guarantee 2");
    assert_eq!(verdict(vec![(45, read(false)), (46, read(true))]), "guarantee 4");
    assert_eq!(verdict(vec![(20, retime(Expiry::Never)), (99, read(true))]), "");
    assert_eq!(verdict(vec![(20, retime(Expiry::Never)), (99, read(false))]), "guarantee 3");
    assert_eq!(verdict(vec![(70, retime(Expiry::Never))]), "guarantee 2");
    assert_eq!(verdict(vec![(20, delete()), (21, read(true))]), "guarantee 2");
}
