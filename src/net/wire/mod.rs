//! What travels between nodes: frames of a 32-bit big-endian length and that much MessagePack.
//!
//! The fields of a peer's message go by position, which is quicker, so none of its types may leave a field
//! out. All others go by name, so that any release can read a greeting and say why it refuses.

use std::cmp::Ordering;
use std::io;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::book::Listing;
use super::cluster_rules::ClusterRules;
use super::status::{Bounds, Operation, Status};
use crate::key::{Key, KeySpace, Range};
use crate::peer::{Envelope, Micros};
use crate::routing::PeerId;

pub(super) const VERSION: u32 = 4;
pub(super) const MAX_FRAME_LEN: usize = 16 << 20;
/// An hour.
pub(super) const MAX_CLOCK_ERROR: Micros = 3600 * 1_000_000;
const MAX_GREETING_LEN: usize = 4 << 10;
/// No type of ours is recursive, but a field that is skipped could be.
const MAX_DEPTH: usize = 32;

/// The first frame in each direction.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Greeting {
    pub version: u32,
    pub terms: Terms,
    pub sender: Listing,
    /// The digest of the sender's address book.
    pub book: u64,
    pub run: Run,
    /// The member of its cluster that the caller expects at this address.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sought: Option<PeerId>,
}

/// One run of a node's process.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Run {
    /// Random.
    pub id: u64,
    pub uptime: Micros,
    /// The date, by its own clock.
    pub clock: Micros,
    /// How far its overlay's time is ahead of that.
    pub lead: Micros,
    pub membership: Membership,
}

/// When two nodes meet, the lesser joins the other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) enum Membership {
    #[default]
    New,
    Alone,
    Member,
}

/// What all nodes of a cluster must agree on, beside the secret.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Terms {
    pub cluster: String,
    pub key_space: KeySpace,
    pub round: Micros,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Frame {
    Peer(Envelope),
    Listings(Vec<Listing>),
    /// Send me your status, for my dashboard.
    Inquiry,
    Status(Box<Status>),
    ClusterRules(Box<ClusterRules>),
    /// Where does the scan with this cursor of yours go on?
    WhereIs(u64),
    Position(u64, Option<Key>),
    /// An operator has accepted the loss of these ranges, as a status named them.
    AcceptLoss(Vec<Bounds>),
    /// The same of an agreed range, which you are to start anew.
    Reclaim(Range),
    /// What have rules done with the range of this key?
    HistoryOf(Key),
    History(Key, Vec<Operation>),
}

/// Appends a frame to `buffer`, unless it would be too long. Returns whether it did.
pub(super) fn encode(buffer: &mut Vec<u8>, frame: &Frame) -> bool {
    append(buffer, |buffer| match frame {
        Frame::Peer(_) => rmp_serde::encode::write(buffer, frame),
        _ => rmp_serde::encode::write_named(buffer, frame),
    })
}

fn append(
    buffer: &mut Vec<u8>,
    write: impl FnOnce(&mut Vec<u8>) -> Result<(), rmp_serde::encode::Error>,
) -> bool {
    let start = buffer.len();
    buffer.extend([0; 4]);
    let written = write(buffer).map(|()| buffer.len() - start - 4);
    match written {
        Ok(len) if len <= MAX_FRAME_LEN => {
            buffer[start..start + 4].copy_from_slice(&(len as u32).to_be_bytes())
        }
        _ => buffer.truncate(start),
    }
    buffer.len() > start
}

pub(super) fn decode<T: DeserializeOwned>(body: &[u8]) -> Result<T, rmp_serde::decode::Error> {
    let mut decoder = rmp_serde::Deserializer::from_read_ref(body);
    decoder.set_max_depth(MAX_DEPTH);
    T::deserialize(&mut decoder)
}

pub(super) async fn read_len(stream: &mut (impl AsyncRead + Unpin), limit: usize) -> io::Result<usize> {
    let len = stream.read_u32().await? as usize;
    if len > limit {
        Err(refusal(format!("it sent a frame of {len} bytes, and the limit is {limit}")))
    } else {
        Ok(len)
    }
}

/// An error that an operator should hear of, unlike a connection that merely broke.
pub(super) fn refusal(reason: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::PermissionDenied, reason.into())
}

/// Swaps greetings. Both sides judge for themselves, so both can say why they refuse.
pub(super) async fn greet(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    ours: &Greeting,
) -> io::Result<Greeting> {
    #[derive(Deserialize)]
    struct AnyGreeting {
        version: u32,
    }

    let mut buffer = Vec::new();
    append(&mut buffer, |buffer| rmp_serde::encode::write_named(buffer, ours));
    stream.write_all(&buffer).await?;
    stream.flush().await?;
    buffer.resize(read_len(stream, MAX_GREETING_LEN).await?, 0);
    stream.read_exact(&mut buffer).await?;

    let garbled = |_| refusal("its greeting makes no sense");
    let AnyGreeting { version } = decode(&buffer).map_err(garbled)?;
    if version != ours.version {
        return Err(refusal(format!(
            "it speaks protocol version {version}, and this node {}; nodes of different releases cannot work together, \
             so stop them all, and start each with the later release",
            ours.version
        )));
    }
    let theirs: Greeting = decode(&buffer).map_err(garbled)?;
    let wrong_clock = || ours.run.objection_to(&theirs.run);
    let objection = ours.terms.objection_to(&theirs.terms).or_else(wrong_clock);
    objection.map_or(Ok(theirs), |objection| Err(refusal(objection)))
}

impl Run {
    /// A cluster's time follows its fastest clock and never goes back, so a new node may not set it forward.
    fn objection_to(&self, theirs: &Self) -> Option<String> {
        let (joining, member, whose) = match self.membership.cmp(&theirs.membership) {
            Ordering::Less => (self, theirs, "this node's"),
            Ordering::Greater => (theirs, self, "its"),
            Ordering::Equal => return None,
        };
        let ahead = joining.clock.saturating_sub(member.clock.saturating_add(member.lead));
        (ahead > MAX_CLOCK_ERROR).then(|| {
            let hours = ahead / MAX_CLOCK_ERROR;
            format!("{whose} clock is {hours} h ahead of the cluster's; set the clock that is wrong")
        })
    }
}

impl Terms {
    fn objection_to(&self, theirs: &Self) -> Option<String> {
        Some(if theirs.cluster != self.cluster {
            format!("it is of the cluster {:?}, and this node of {:?}", theirs.cluster, self.cluster)
        } else if theirs.key_space != self.key_space {
            format!("its key space is {}, and this node's is {}", theirs.key_space, self.key_space)
        } else if theirs.round != self.round {
            format!("its rounds last {} ms, and this node's {} ms", theirs.round / 1000, self.round / 1000)
        } else {
            return None;
        })
    }
}

#[cfg(test)]
mod tests;
