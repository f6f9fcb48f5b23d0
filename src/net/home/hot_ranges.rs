//! The requests that the node serves in each of its ranges.

use std::time::Duration;

use actix::{AsyncContext, Context};

use super::NodeActor;
use crate::key::Range;
use crate::net::status::{readable, span};

const HOT_RANGES_INTERVAL: Duration = Duration::from_secs(60);
const LOGGED_HOT_RANGES: usize = 3;
/// In a second. A range with fewer is not worth a line in the log.
const HOT_REQUESTS: f64 = 10.0;

impl NodeActor {
    pub(in crate::net) fn keep_logging_hot_ranges(context: &mut Context<Self>) {
        context.run_interval(HOT_RANGES_INTERVAL, |actor, _| actor.log_hot_ranges());
    }

    pub(super) fn requests_per_second(&self, range: &Range) -> f64 {
        let replica = self.peer.health().and_then(|health| health.replica_around(range.start()));
        replica.map_or(0.0, |replica| replica.requests / self.home.profile.round.as_secs_f64())
    }

    /// In hex.
    pub(super) fn first_key_in(&self, range: &Range) -> Option<String> {
        let (space, mut first_key) = (self.peer.rules().key_space(), None);
        self.peer.store().scan(range, |position, record| {
            first_key = record.value.as_ref().map(|_| hex::encode(space.key(position)));
            false
        });
        first_key
    }

    fn log_hot_ranges(&self) {
        let rated =
            self.peer.kept_ranges().into_iter().map(|range| (self.requests_per_second(&range), range));
        let mut hot = Vec::from_iter(rated.filter(|&(requests, _)| requests >= HOT_REQUESTS));
        hot.sort_by(|a, b| b.0.total_cmp(&a.0));
        let space = self.peer.rules().key_space();
        for (requests, range) in hot.iter().take(LOGGED_HOT_RANGES) {
            let first_key = self.first_key_in(range).as_deref().map(readable).unwrap_or_default();
            let range = span(&space.hex_bounds(range), space);
            tracing::info!(%range, %first_key, "one of this node's hottest ranges: {requests:.0} requests a second");
        }
    }
}
