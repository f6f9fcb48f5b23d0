//! Every wait, with its reason. All are in rounds or in beats, of which a round has eight.
//!
//! With the default `patience` of six, a peer that dies is dealt with in these rounds:
//!
//! ```text
//!  0  a message to it goes unanswered: it is a suspect, and is routed around
//!  1  it is silent: writes stop waiting for it
//!  6  it is given up: the rules replace its copies
//! 16  if it had the last copy, a neighbour takes the gap
//! 22  the neighbour has found no copy, and serves the range as lost
//! ```

use super::{Io, Micros};

/// A suspect that has ignored probes for so long is silent.
pub(crate) const SILENCE_ROUNDS: u64 = 1;
/// A peer gossips with someone every round, so one that has heard nobody for so long is cut off.
pub(crate) const IN_TOUCH_ROUNDS: u64 = 2;
/// A peer that rests pings the next of its mates this often, which delays the news of a death by a round or so.
pub(crate) const WATCH_ROUNDS: u16 = 3;
/// A silent peer is probed this often, and a mere suspect at every beat.
pub(crate) const SILENT_PROBE_BEATS: u64 = 4;
/// An invitation is one round trip, or a lookup's few.
pub(crate) const INVITATION_BEATS: u64 = 4;

/// By then a party that has not voted is silent.
pub(crate) const PROPOSAL_ROUNDS: u64 = SILENCE_ROUNDS;
/// A commit is repeated for so long, and so a promise must last as long.
pub(crate) const PROMISE_ROUNDS: u64 = 3;

/// Time for a replica to fall silent, and for the write to go on without it.
pub(crate) const WRITE_ROUNDS: u64 = 2 * SILENCE_ROUNDS;
/// The longest that a large write waits for its turn at its origin.
pub(crate) const TURN_ROUNDS: u64 = 20;
/// A query outlasts a few lost messages on each hop, however short `patience` is.
const SHORTEST_QUERY_ROUNDS: u64 = 12;
/// No client is kept waiting for longer, however long `patience` is.
const LONGEST_QUERY_ROUNDS: u64 = 40;

/// Beyond `patience`, for the owner of a gap to be found if it is alive.
const GAP_ROUNDS: u64 = 4;
/// How long a peer without a range keeps its keys in the hope of getting one.
pub(crate) const JOIN_ROUNDS: u64 = 32;
/// By then a range that lacks a copy has been offered to a peer that has just joined.
pub(crate) const SPARE_ROUNDS: u64 = 6;
/// `patience` may be long, to outlast a reboot. This is enough to hear from any peer that is running.
const LONGEST_SEARCH_ROUNDS: u64 = 8;
/// For a restarted node to hear from its peers, before any of the other waits begins.
const START_ROUNDS: u64 = 12;

// Agreed ranges. When a leader dies its followers are asked to suspect it after two beats, and find it silent a round
// later. One then asks for pre-votes, and by the next try the others agree. So its ranges are served again in about two rounds.

/// The least wait for a replica's answer, which takes a round trip and a sync or two.
pub(crate) const APPEND_BEATS: u64 = 2;
/// Between the tries of a replica that has no leader: at first, and in the end.
pub(crate) const PRE_VOTE_BEATS: u64 = 2;
pub(crate) const LONGEST_PRE_VOTE_BEATS: u64 = 8;
/// A follower that another has asked for its vote need not wait for its own leader to fall silent.
pub(crate) const DOUBTED_LEADER_BEATS: u64 = 4;
/// A suspect that has not answered for so long is told that we do not hear it.
pub(crate) const DEAF_BEATS: u64 = 3;
/// A leader that hears from a majority, and gets no answer from one for so long, cannot reach it.
pub(crate) const UNHEARD_LEADER_ROUNDS: u64 = 3;
/// A leader keeps the lead for at least so long, so that a peer which comes and goes causes few elections.
pub(crate) const TENURE_ROUNDS: u64 = 8;
/// Commands wait while the lead is handed over, so that is given up soon.
pub(crate) const HAND_OVER_BEATS: u64 = 4;
/// A replica that was to lead and go on with an operation has lost its election by then.
pub(crate) const GOAL_ROUNDS: u64 = 2;
/// A learner that refuses its snapshot for so long has another replica in the way.
pub(crate) const STUCK_LEARNER_ROUNDS: u64 = 8;
/// A peer that has stalled twice in so long should not lead.
pub(crate) const STALL_ROUNDS: u64 = 3;
/// After a late answer, a peer is asked only if there is no other.
pub(crate) const LATE_ROUNDS: u64 = 8;
/// One of the two ranges of a merge serves nothing meanwhile.
pub(crate) const MERGE_ROUNDS: u64 = 2;
/// Longer than an election takes. A peer that has found no leader for so long is cut off.
pub(crate) const CUT_OFF_ROUNDS: u64 = 5;
/// A peer has met some hundred others by then, so what a rule still wants in vain is reported.
pub(crate) const UNMET_ROUNDS: u64 = 32;
/// A range that gets the same change three times in so long is being moved to and fro.
pub(crate) const OSCILLATION_ROUNDS: u64 = 200;
/// Each peer has one stretch of the ranges that it leads compared so often.
pub(crate) const SCRUB_ROUNDS: u64 = 32;

impl Io {
    /// How long a peer may be silent before it is given up.
    pub(crate) fn patience(&self) -> Micros {
        self.rounds(self.settings().patience)
    }

    /// A running peer takes an event at least once a round. After a longer pause than this, its mates may have
    /// suspected it, found it silent, and gone on.
    pub(crate) fn time_to_fall_silent(&self) -> Micros {
        self.rounds(SILENCE_ROUNDS) + self.beats(1)
    }

    /// How long to look for a copy that nobody is known to have.
    pub(crate) fn brief_patience(&self) -> Micros {
        self.patience().min(self.rounds(LONGEST_SEARCH_ROUNDS))
    }

    /// If `patience` is short, long enough for the others to give up on a dead owner and take its place.
    pub(crate) fn query_deadline(&self) -> Micros {
        let [shortest, longest] =
            [SHORTEST_QUERY_ROUNDS, LONGEST_QUERY_ROUNDS].map(|rounds| self.rounds(rounds));
        self.patience().saturating_mul(2).clamp(shortest, longest)
    }

    /// How long a stretch must have had no owner before the rules hear of it.
    pub(crate) fn gap_deadline(&self) -> Micros {
        self.patience() + self.rounds(GAP_ROUNDS)
    }

    /// For how many rounds peers that all own nothing wait for an owner to turn up: for one that is
    /// still joining, or that they must first give up and then find missing.
    pub(crate) fn ownerless_rounds(&self) -> u64 {
        JOIN_ROUNDS + 2 * self.settings().patience
    }

    /// By when after a start a range with no replica has been taken over, and shows as lost: its owners
    /// are given up, then the gap is due, and the new owner gives up a source and then the search.
    pub(crate) fn time_to_notice_loss(&self) -> Micros {
        self.rounds(START_ROUNDS) + self.gap_deadline() + 2 * self.patience() + self.brief_patience()
    }
}
