//! Frames on their way to one peer.

use std::collections::VecDeque;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::sync::Notify;
use tokio::time::timeout;

use super::{FRAME_OVERHEAD, IDLE_TIME};
use crate::net::wire::{self, Frame};
use crate::peer::Traffic;
use crate::routing::PeerId;
use crate::store::LARGE_VALUE_LEN;

/// How much may wait for a peer, and for one that could not be reached at the last try.
const QUEUE_BYTES: usize = 64 << 20;
const QUEUE_BYTES_IF_DOWN: usize = 256 << 10;
/// Frames that have gathered go in one write, up to this.
const WRITE_BYTES: usize = 256 << 10;

/// Each has a connection of its own, so that nothing waits behind a slower kind.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    Small,
    /// Requests and answers with large values.
    Large,
    Transfer,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Link {
    #[default]
    Untried,
    Up,
    Down,
}

#[derive(Default)]
pub(super) struct Lane {
    state: Mutex<State>,
    filled: Notify,
    pub outdated: Notify,
}

#[derive(Default)]
struct State {
    link: Link,
    frames: VecDeque<Frame>,
    bytes: usize,
    /// Of the large frames that wait or are being written.
    subjects: Vec<Subject>,
}

type Subject = (PeerId, u64, bool);

impl Kind {
    pub(super) const ALL: [Self; 3] = [Self::Small, Self::Large, Self::Transfer];

    pub(super) fn of(frame: &Frame) -> Self {
        match frame {
            Frame::Peer(envelope) if envelope.traffic() == Traffic::Transfer => Self::Transfer,
            _ if payload(frame) >= LARGE_VALUE_LEN => Self::Large,
            _ => Self::Small,
        }
    }
}

impl Lane {
    /// Drops `frame` if the queue is full, or if it is large and an earlier copy is still here.
    pub(super) fn push(&self, frame: Frame) {
        let (mut state, (weight, subject)) = (self.state(), weigh(&frame));
        let limit = if state.link == Link::Down { QUEUE_BYTES_IF_DOWN } else { QUEUE_BYTES };
        if state.bytes >= limit || subject.is_some_and(|subject| state.subjects.contains(&subject)) {
            return;
        }
        state.bytes += weight;
        state.subjects.extend(subject);
        state.frames.push_back(frame);
        if state.frames.len() == 1 {
            self.filled.notify_one();
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.state().frames.is_empty()
    }

    pub(super) fn link(&self) -> Link {
        self.state().link
    }

    /// What waits when a link goes down is lost.
    pub(super) fn set_link(&self, link: Link) {
        let mut state = self.state();
        if link == Link::Down {
            *state = State::default();
        } else {
            state.subjects = state.frames.iter().filter_map(|frame| weigh(frame).1).collect();
        }
        state.link = link;
    }

    /// A peer that has restarted must be answered at once, not when our back-off ends.
    pub(super) fn redial(&self, has_moved: bool) {
        if has_moved || self.link() != Link::Up {
            self.outdated.notify_one();
        }
    }

    /// Waits for a frame. Returns false if none came for a long time.
    pub(super) async fn has_work(&self) -> bool {
        while self.is_empty() {
            if timeout(IDLE_TIME, self.filled.notified()).await.is_err() {
                return false;
            }
        }
        true
    }

    /// Writes frames until the lane is idle, and counts the bytes `sent`.
    pub(super) async fn drain(
        &self,
        mut stream: impl AsyncWrite + Unpin,
        sent: &AtomicU64,
    ) -> io::Result<()> {
        while self.has_work().await {
            let (frames, weight) = self.take_some();
            let mut bytes = Vec::with_capacity(weight);
            frames.iter().for_each(|frame| _ = wire::encode(&mut bytes, frame));
            let written: Vec<Subject> = frames.into_iter().filter_map(|frame| weigh(&frame).1).collect();
            sent.fetch_add(bytes.len() as u64, Ordering::Relaxed);
            stream.write_all(&bytes).await?;
            stream.flush().await?;
            self.state().subjects.retain(|subject| !written.contains(subject));
        }
        stream.shutdown().await
    }

    fn take_some(&self) -> (Vec<Frame>, usize) {
        let (mut state, mut frames, mut weight) = (self.state(), Vec::new(), 0);
        while weight < WRITE_BYTES
            && let Some(frame) = state.frames.pop_front()
        {
            weight += weigh(&frame).0;
            frames.push(frame);
        }
        state.bytes -= weight;
        (frames, weight)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn payload(frame: &Frame) -> usize {
    if let Frame::Peer(envelope) = frame { envelope.payload() } else { 0 }
}

/// About how many bytes `frame` has, and its subject if those are many.
fn weigh(frame: &Frame) -> (usize, Option<Subject>) {
    let payload = payload(frame);
    let subject = if let Frame::Peer(envelope) = frame { envelope.subject() } else { None };
    (payload + FRAME_OVERHEAD, subject.filter(|_| payload >= LARGE_VALUE_LEN))
}
