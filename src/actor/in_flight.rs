//! Where requests wait for their answers.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use dashmap::DashMap;
use tokio::sync::{Semaphore, oneshot};

use crate::peer::{Answer, QueryError, Request, Ticket};

/// Further requests wait their turn.
const MAX_IN_FLIGHT: usize = 1024;
/// Large writes have turns of their own, so that they cannot take them all.
const MAX_LARGE_IN_FLIGHT: usize = 256;

/// A way in to some peer.
pub(crate) trait Port: Send + Sync {
    /// Returns whether a peer took the request.
    fn submit(&self, ticket: Ticket, request: Request) -> bool;
}

/// Matches answers to the clients that wait for them.
pub(crate) struct InFlight {
    waiting: DashMap<Ticket, oneshot::Sender<Result<Answer, QueryError>>>,
    next_ticket: AtomicU64,
    room: Semaphore,
    room_for_large: Semaphore,
    /// Why no more requests are taken.
    closed: OnceLock<QueryError>,
}

impl InFlight {
    pub(crate) fn new() -> Arc<Self> {
        Arc::new(Self {
            waiting: DashMap::new(),
            next_ticket: AtomicU64::new(0),
            room: Semaphore::new(MAX_IN_FLIGHT),
            room_for_large: Semaphore::new(MAX_LARGE_IN_FLIGHT),
            closed: OnceLock::new(),
        })
    }

    pub(super) async fn ask(&self, port: &dyn Port, request: Request) -> Result<Answer, QueryError> {
        request.check_limits()?;
        let room = if request.large_len().is_some() { &self.room_for_large } else { &self.room };
        let _turn = room.acquire().await.map_err(|_| self.refusal())?;
        let ticket = self.next_ticket.fetch_add(1, Ordering::Relaxed);
        let ((sender, answer), is_write) = (oneshot::channel(), request.is_write());
        self.waiting.insert(ticket, sender);
        if self.closed.get().is_some() || !port.submit(ticket, request) {
            self.answer(ticket, Err(self.refusal()));
        }
        // The peer has stopped with the request in hand.
        answer.await.unwrap_or_else(|_| Err(if is_write { QueryError::Uncertain } else { self.refusal() }))
    }

    pub(crate) fn answer(&self, ticket: Ticket, answer: Result<Answer, QueryError>) {
        if let Some((_, client)) = self.waiting.remove(&ticket) {
            // The client may have stopped waiting.
            let _ = client.send(answer);
        }
    }

    /// Fails every request, now and from now on.
    pub(crate) fn close(&self, reason: QueryError) {
        self.closed.get_or_init(|| reason);
        self.room.close();
        self.room_for_large.close();
        self.waiting.clear();
    }

    fn refusal(&self) -> QueryError {
        self.closed.get().cloned().unwrap_or(QueryError::Stopped)
    }
}
