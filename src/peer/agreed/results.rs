//! What a range remembers of recent commands, so that one which is sent again takes effect only once.
//!
//! Every command that the range has carried out is either remembered with its verdict, or has a number that the
//! range refuses. Forgetting is therefore always safe: it can only make an origin say `UNCERTAIN`.

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};

use crate::key::Key;
use crate::peer::update::{Misfit, Updated};
use crate::routing::PeerId;
use crate::store::Stamp;

/// An origin has no more commands open. It takes one that is stuck elsewhere for so many to pile up.
const MAX_VERDICTS: usize = 1024;
const MAX_SESSIONS: usize = 2048;
/// A verdict with a longer value is given once, and not kept.
const MAX_VALUE_LEN: usize = 1024;

/// One run of one origin.
pub(in crate::peer) type SessionId = (PeerId, u64);

/// Tells a command from every other, and is the same each time that it is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(in crate::peer) struct CommandId {
    pub session: SessionId,
    /// A stamp, so the numbers of different sessions tell roughly which is the older.
    pub number: Stamp,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(in crate::peer) enum Verdict {
    Updated(Updated),
    /// So many keys are gone, up to where the range goes on.
    Cleared(u64, Option<Key>),
    Misfit(Misfit),
    /// A replica has no room for the value.
    Full,
    /// The range no longer knows whether it has carried the command out.
    Forgotten,
}

/// What a log entry says of the command that made it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(in crate::peer) struct Receipt {
    pub command: CommandId,
    /// The session waits for no command with a lesser number.
    pub floor: Stamp,
    /// Nor does any session that has been idle since then.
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
    /// A command with a lesser number is refused, unless it is remembered.
    floor: Stamp,
    /// In order of number.
    verdicts: VecDeque<(Stamp, Verdict)>,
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
        let floor = session.map_or(self.floor, |session| session.floor);
        remembered.or((number < floor).then_some(Verdict::Forgotten))
    }

    pub(super) fn record(&mut self, Receipt { command, floor, idle_since, verdict }: &Receipt) {
        if !self.sessions.contains_key(&command.session) {
            self.make_room(*idle_since);
        }
        let session = self.sessions.entry(command.session).or_insert_with(|| Session::from(self.floor));
        session.add(command.number, verdict.clone());
        session.floor = session.floor.max(*floor);
        while session.verdicts.pop_front_if(|(number, _)| *number < *floor).is_some() {}
    }

    /// Takes in those of a range that is merged into this one.
    pub(super) fn merge(&mut self, other: Self) {
        for (id, session) in &mut self.sessions {
            session.floor =
                session.floor.max(other.sessions.get(id).map_or(other.floor, |theirs| theirs.floor));
        }
        for (id, theirs) in other.sessions {
            let session =
                self.sessions.entry(id).or_insert_with(|| Session::from(self.floor.max(theirs.floor)));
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
        Self { floor, verdicts: VecDeque::new() }
    }

    /// Above every number that it has carried out.
    fn end(&self) -> Stamp {
        self.verdicts.back().map_or(0, |(number, _)| number.saturating_add(1)).max(self.floor)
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
            self.floor = self.floor.max(oldest.saturating_add(1));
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
        half.record(&Receipt { command, floor: 0, idle_since: 0, verdict: Verdict::Full });
        assert!(half.sessions.len() <= MAX_SESSIONS);
    }
    let [mut whole, right] = halves;
    whole.merge(right);
    assert!((0..20_000).all(|nth| whole.of(command(nth)).is_some()));
    let verdicts = [0, 19_998, 19_999, 20_000].map(|nth| whole.of(command(nth)));
    assert_eq!(verdicts, [Some(Verdict::Forgotten), Some(Verdict::Full), Some(Verdict::Full), None]);
}
