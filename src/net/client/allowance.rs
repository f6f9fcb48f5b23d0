//! How much a connection may buffer. All may hold a little, and a few at a time a lot.

use std::cell::RefCell;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::net::port::within;

pub(super) const SMALL: usize = 256 << 10;
const LARGE_AT_ONCE: usize = 8;
/// Any more are refused at once.
const MAX_WAITING: usize = 256;
const WAIT: Duration = Duration::from_secs(10);

/// What the connections of a node share.
pub(super) struct Places {
    free: Arc<Semaphore>,
    queue: Semaphore,
}

pub(super) struct Allowance {
    places: Arc<Places>,
    held: RefCell<Option<OwnedSemaphorePermit>>,
}

impl Default for Places {
    fn default() -> Self {
        Self { free: Arc::new(Semaphore::new(LARGE_AT_ONCE)), queue: Semaphore::new(MAX_WAITING) }
    }
}

impl Allowance {
    pub(super) fn new(places: Arc<Places>) -> Self {
        Self { places, held: RefCell::default() }
    }

    pub(super) fn covers(&self, bytes: usize) -> bool {
        bytes <= SMALL || self.held.borrow().is_some()
    }

    /// Returns whether there is room for `bytes` without waiting.
    pub(super) fn extend_now(&self, bytes: usize) -> bool {
        if !self.covers(bytes) {
            self.held.replace(self.places.free.clone().try_acquire_owned().ok());
        }
        self.covers(bytes)
    }

    /// Waits its turn, if `bytes` is a lot.
    pub(super) async fn extend_to(&self, bytes: usize) -> io::Result<()> {
        if !self.covers(bytes) {
            let _in_queue = self.places.queue.try_acquire().map_err(io::Error::other)?;
            let place = within(WAIT, async {
                self.places.free.clone().acquire_owned().await.map_err(io::Error::other)
            });
            self.held.replace(Some(place.await?));
        }
        Ok(())
    }

    /// Returns whether it had been extended.
    pub(super) fn reset(&self) -> bool {
        self.held.take().is_some()
    }
}
