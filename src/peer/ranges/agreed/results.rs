//! What a range remembers of recent commands, so that one which is sent again takes effect only once.
//!
//! Every command that the range has carried out is either remembered with its verdict, or has a number that the
//! range refuses. Forgetting is therefore always safe: it can only make an origin say `UNCERTAIN`.

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};

use crate::peer::data::{Closed, CommandId, SessionId, Updated, Verdict};
#[cfg(test)]
use crate::routing::PeerId;
use crate::store::Stamp;

/// Several times as many as an origin has open.
const MAX_VERDICTS: usize = 4096;
const MAX_SESSIONS: usize = 2048;
/// A verdict with a longer value is given once, and not kept.
const MAX_VALUE_LEN: usize = 1024;

/// What a log entry says of the command that made it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Receipt {
    pub command: CommandId,
    pub closed: Closed,
    /// A session that has been idle since then waits for nothing.
    pub idle_since: Stamp,
    pub verdict: Verdict,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Results {
    sessions: BTreeMap<SessionId, Session>,
    /// The floor of any session that is not among them.
    floor: Stamp,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Session {
    /// Such a command is refused, unless it is remembered.
    closed: Closed,
    /// In order of number.
    verdicts: VecDeque<(Stamp, Verdict)>,
}

impl Closed {
    fn has(&self, number: Stamp) -> bool {
        number < self.below && self.except.binary_search(&number).is_err()
    }

    fn include(&mut self, other: &Self) {
        self.except.retain(|&number| !other.has(number));
        let room = MAX_VERDICTS.saturating_sub(self.except.len());
        self.except.extend(other.except.iter().filter(|&&number| number >= self.below).take(room));
        self.below = self.below.max(other.below);
    }
}

impl Verdict {
    pub(super) fn to_keep(&self) -> Self {
        match self {
            Self::Updated(Updated { value: Some(value), .. }) if value.len() > MAX_VALUE_LEN => {
                Self::Forgotten
            }
            _ => self.clone(),
        }
    }
}

impl Results {
    /// For a range that may have carried out any command before `floor`.
    pub(super) fn refusing_up_to(floor: Stamp) -> Self {
        Self { sessions: BTreeMap::new(), floor }
    }

    /// Whether the range, or one that it has come from, has ever taken a command.
    pub(super) fn has_any(&self) -> bool {
        !self.sessions.is_empty() || self.floor > 0
    }

    /// `None` if the command has surely not been carried out.
    pub(super) fn of(&self, CommandId { session, number }: CommandId) -> Option<Verdict> {
        let session = self.sessions.get(&session);
        let remembered =
            session.and_then(|session| Some(session.verdicts[session.find(number).ok()?].1.clone()));
        let is_closed = session.map_or(number < self.floor, |session| session.closed.has(number));
        remembered.or(is_closed.then_some(Verdict::Forgotten))
    }

    pub(super) fn record(&mut self, Receipt { command, closed, idle_since, verdict }: &Receipt) {
        if !self.sessions.contains_key(&command.session) {
            self.make_room(*idle_since);
        }
        let session = self.sessions.entry(command.session).or_insert_with(|| Session::from(self.floor));
        session.add(command.number, verdict.clone());
        session.closed.include(closed);
        session.verdicts.retain(|&(number, _)| !closed.has(number));
    }

    /// Takes in those of a range that is merged into this one.
    pub(super) fn merge(&mut self, other: Self) {
        for (id, session) in &mut self.sessions {
            if !other.sessions.contains_key(id) {
                session.closed.include(&Closed::below(other.floor));
            }
        }
        for (id, theirs) in other.sessions {
            let session = self.sessions.entry(id).or_insert_with(|| Session::from(self.floor));
            session.closed.include(&theirs.closed);
            theirs.verdicts.into_iter().for_each(|(number, verdict)| session.add(number, verdict));
        }
        self.floor = self.floor.max(other.floor);
    }

    fn make_room(&mut self, mut idle_since: Stamp) {
        // Looking only now and then keeps the cost for each new session even.
        if self.sessions.len() >= MAX_SESSIONS {
            let mut ends = Vec::from_iter(self.sessions.values().map(Session::end));
            idle_since = idle_since.max(*ends.select_nth_unstable(MAX_SESSIONS / 2).1);
        } else if !self.sessions.len().is_power_of_two() {
            return;
        }
        for (_, idle) in self.sessions.extract_if(.., |_, session| session.end() <= idle_since) {
            self.floor = self.floor.max(idle.end());
        }
    }
}

impl Session {
    fn from(floor: Stamp) -> Self {
        Self { closed: Closed::below(floor), verdicts: VecDeque::new() }
    }

    /// Above every number that it has carried out.
    fn end(&self) -> Stamp {
        self.verdicts.back().map_or(0, |(number, _)| number.saturating_add(1)).max(self.closed.below)
    }

    fn find(&self, number: Stamp) -> Result<usize, usize> {
        self.verdicts.binary_search_by_key(&number, |&(known, _)| known)
    }

    fn add(&mut self, number: Stamp, verdict: Verdict) {
        if let Err(at) = self.find(number) {
            self.verdicts.insert(at, (number, verdict));
        }
        if self.verdicts.len() > MAX_VERDICTS
            && let Some((oldest, _)) = self.verdicts.pop_front()
        {
            self.closed.include(&Closed::below(oldest.saturating_add(1)));
        }
    }
}

#[test]
fn no_command_passes_for_new_after_forgetting_or_merging() {
    let command = |nth: u64| {
        let origin = if nth.is_multiple_of(3) { 0 } else { nth % (2 * MAX_SESSIONS as u64 + 1) };
        CommandId { session: (PeerId(origin), 7), number: 1 + nth }
    };
    let mut halves = [Results::default(), Results::default()];
    for nth in 0..20_000 {
        let (half, command) = (&mut halves[nth as usize % 2], command(nth));
        assert_eq!(half.of(command), None);
        half.record(&Receipt { command, closed: Closed::default(), idle_since: 0, verdict: Verdict::Full });
        assert!(half.sessions.len() <= MAX_SESSIONS);
    }
    let [mut whole, right] = halves;
    whole.merge(right);
    assert!((0..20_000).all(|nth| whole.of(command(nth)).is_some()));
    let verdicts = [0, 19_998, 19_999, 20_000].map(|nth| whole.of(command(nth)));
    assert_eq!(verdicts, [Some(Verdict::Forgotten), Some(Verdict::Full), Some(Verdict::Full), None]);
}

#[test]
fn a_command_that_is_overtaken_by_any_number_of_others_is_still_new() {
    let (mut results, command) = (Results::default(), |number| CommandId { session: (PeerId(1), 7), number });
    for number in 2..20_000 {
        let closed =
            if number % 32 == 0 { Closed { below: number, except: vec![1] } } else { Closed::below(1) };
        results.record(&Receipt { command: command(number), closed, idle_since: 0, verdict: Verdict::Full });
    }
    let verdicts = [1, 2, 19_999].map(|number| results.of(command(number)));
    assert_eq!(verdicts, [None, Some(Verdict::Forgotten), Some(Verdict::Full)]);
}
