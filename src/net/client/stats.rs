//! What the client port has done since the node started.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

pub(super) struct Stats {
    pub max_clients: usize,
    counts: Counts<AtomicU64>,
}

#[derive(Default)]
pub(super) struct Counts<Number> {
    pub connected: Number,
    pub connections: Number,
    pub commands: Number,
    /// Reads of a key that was there, and of one that was not.
    pub hits: Number,
    pub misses: Number,
}

/// Counts as connected until it is dropped.
pub(super) struct Visitor<'a> {
    pub id: u64,
    stats: &'a Stats,
}

impl Stats {
    pub(super) fn new(max_clients: usize) -> Self {
        Self { max_clients, counts: Counts::default() }
    }

    pub(super) fn admit(&self) -> Visitor<'_> {
        self.counts.connected.fetch_add(1, Relaxed);
        Visitor { id: self.counts.connections.fetch_add(1, Relaxed) + 1, stats: self }
    }

    pub(super) fn note_command(&self) {
        self.counts.commands.fetch_add(1, Relaxed);
    }

    pub(super) fn note_read(&self, was_there: bool) {
        if was_there { &self.counts.hits } else { &self.counts.misses }.fetch_add(1, Relaxed);
    }

    pub(super) fn read(&self) -> Counts<u64> {
        let Counts { connected, connections, commands, hits, misses } = &self.counts;
        let [connected, connections, commands, hits, misses] =
            [connected, connections, commands, hits, misses].map(|count| count.load(Relaxed));
        Counts { connected, connections, commands, hits, misses }
    }
}

impl Drop for Visitor<'_> {
    fn drop(&mut self) {
        self.stats.counts.connected.fetch_sub(1, Relaxed);
    }
}
