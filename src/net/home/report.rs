//! The node's status.

use std::collections::BTreeSet;
use std::sync::Arc;

use actix::{AsyncContext, Context};

use super::{NodeActor, Phase};
use crate::key::{Range, RangeSet};
use crate::net::meter::Meter;
use crate::net::status::{
    Counters, Firing, Group, Holding, NodeName, SAMPLE_TIME, SAMPLES_KEPT, Sample, Status,
};
use crate::peer::{Micros, QueryError};
use crate::routing::PeerId;

const SECOND: Micros = 1_000_000;

impl NodeActor {
    pub(in crate::net) fn status(&self) -> Status {
        let (home, peer) = (&self.home, &self.peer);
        let (rules, total, now) = (peer.rules(), peer.store().total(), home.clock.now());
        let (space, phase) = (rules.key_space(), home.phase.borrow().clone());
        let holding = |range: &Range| {
            let summary = peer.store().summary(range);
            Holding {
                keys: summary.keys,
                bytes: summary.bytes,
                weight: summary.weight,
                requests_per_round: peer.demand().rate(range),
                requests_per_second: self.requests_per_second(range),
                first_key: self.first_key_in(range),
            }
        };
        let (kept, [bytes_sent, bytes_received]) = (peer.kept_ranges(), home.mesh.bytes());
        let replicas = kept.iter().flat_map(|range| peer.answering_replicas(range));
        let replica_peers = Vec::from_iter(BTreeSet::from_iter(replicas.map(|replica| replica.id.0)));
        let in_hex = |ranges: &RangeSet| ranges.iter().map(|range| space.hex_bounds(range)).collect();
        let is_short = |range: &&Range| peer.answering_copies(range).count() < rules.settings().replicas;
        let is_in_doubt =
            |range: &&Range| !peer.is_agreed() && peer.answering_copies(range).count() < peer.quorum();
        let (median_lead, leads) = peer.clock_offsets();
        let seconds = |micros: i64| micros as f64 / SECOND as f64;
        let replicas_health = peer.health().into_iter().flat_map(|health| &health.replicas);
        let groups = Vec::from_iter(replicas_health.map(|replica| Group::of(replica, space)));
        let counts = peer.health().map(|health| health.counts).unwrap_or_default();
        let ranges_without_majority = groups.iter().filter(|group| group.leader.is_none()).count();
        let fewest_voters = groups.iter().map(|group| group.voters.len()).min();
        let mut status = Status {
            id: peer.id().0,
            version: env!("CARGO_PKG_VERSION").to_owned(),
            address: self.name_of(peer.id()).map(|own| own.address).unwrap_or_default(),
            client_address: home.profile.client_address.clone(),
            cluster: home.profile.cluster.clone(),
            rules: rules.name().to_owned(),
            rules_version: home.governance.edition().version,
            rules_digest: format!("{:016x}", rules.digest()),
            rules_fired: home.fired.clone(),
            key_space: space,
            consistency: match (peer.is_agreed(), peer.is_converting()) {
                (true, _) => "agreed",
                (_, true) => "converting",
                _ => "eventual",
            }
            .to_owned(),
            state: match phase {
                Phase::Astray(_) => "in the wrong cluster",
                Phase::CatchingUp if kept.is_empty() => "joining",
                Phase::CatchingUp if peer.is_converting() => "converting",
                Phase::CatchingUp if peer.serves_nothing() => "without a majority",
                Phase::CatchingUp => "catching up",
                Phase::Ready if ranges_without_majority > 0 => "seeking a leader",
                Phase::Ready if peer.is_at_rest() => "serving",
                Phase::Ready => "moving keys",
                Phase::Leaving => "leaving",
                Phase::Left => "left",
                Phase::Failed(_) | Phase::Duplicate(_) => "failed",
            }
            .to_owned(),
            ready: phase == Phase::Ready,
            wants_to_leave: home.departure.is_some(),
            leave_held_up_by: home.departure.as_ref().and_then(|departure| departure.hold_up.clone()),
            uptime_seconds: home.clock.uptime() / SECOND,
            round_ms: home.profile.round.as_millis() as u64,
            capacity: peer.card().capacity,
            zone: peer.card().zone().map(str::to_owned),
            load: total.load(rules.settings().load_unit),
            ranges: kept.iter().map(|range| space.hex_bounds(range)).collect(),
            holdings: kept.iter().map(holding).collect(),
            ranges_led: groups.iter().filter(|group| group.leader == Some(peer.id().0)).count(),
            ranges_without_majority,
            replica_lag: groups.iter().map(|group| group.lag).max().unwrap_or(0),
            groups,
            stray_ranges: peer.health().map(|health| in_hex(&health.strays)).unwrap_or_default(),
            ranges_arriving: in_hex(peer.arriving()),
            ranges_departing: in_hex(&peer.card().surplus),
            ranges_short_of_copies: kept.iter().filter(is_short).count(),
            lost_ranges: in_hex(peer.lost()),
            ranges_in_doubt: kept.iter().filter(is_in_doubt).map(|range| space.hex_bounds(range)).collect(),
            key_count: total.keys,
            expiring_keys: peer.store().expiring(),
            bytes: total.bytes,
            tombstones: total.tombstones,
            replicas: rules.settings().replicas,
            // A node with no range leaves its writes to others.
            write_quorum: match fewest_voters {
                Some(voters) => voters / 2 + 1,
                None if kept.is_empty() => rules.settings().majority(),
                None => peer.quorum(),
            },
            fewest_copies: peer.fewest_answering_copies().unwrap_or(rules.settings().replicas),
            replica_peers,
            peers_known: self.home.mesh.others().len(),
            peers_down: peer.unanswering().filter_map(|peer| self.name_of(peer)).collect(),
            laggards: peer.slow_followers().filter_map(|peer| self.name_of(peer)).collect(),
            disk_bytes: home.space.tables,
            disk_free_bytes: home.space.free,
            disk_reserved_bytes: home.space.needed,
            disk_size_bytes: home.space.size,
            disk_is_full: peer.card().is_full,
            disk_has_failed: matches!(phase, Phase::Failed(_)),
            clock_offset_seconds: seconds(median_lead.saturating_neg()),
            peer_clock_offsets: leads
                .filter_map(|(peer, lead)| Some((self.name_of(peer)?.address, seconds(lead))))
                .collect(),
            recent_firings: Vec::from_iter(home.recent.iter().map(|(at, rule, action)| Firing {
                seconds_ago: (now - at) / SECOND,
                rule: rule + 1,
                action: action.clone(),
            })),
            recent_operations: home.recent_operations(peer),
            counters: Counters {
                bytes_sent,
                bytes_received,
                keys_expired: peer.store().expiries(),
                rounds: peer.rounds(),
                reads_served: peer.reads_served(),
                elections: counts.elections,
                snapshots: counts.snapshots,
                scrubs: counts.scrubs,
                repairs: counts.repairs,
                ..home.counters
            },
            ..Status::default()
        };
        status.warnings = warnings(&status, phase, peer.has_copies_in_one_zone())
            .chain(home.mesh.rival().filter(|_| home.mesh.claimant().is_none()).map(|address| {
                format!("the node at {address} is of another cluster with the same name and secret, and is refused")
            }))
            .chain(self.conversion_warning())
            .chain(home.policy_warnings(peer))
            .chain(home.space.warning())
            .chain(home.governance.warnings(peer))
            .collect();
        status
    }

    fn conversion_warning(&self) -> Option<String> {
        let (peer, mesh) = (&self.peer, &self.home.mesh);
        let others = peer.is_converting().then(|| mesh.book.borrow().others(peer.id()))?;
        let awaited =
            Vec::from_iter(others.into_iter().filter(|it| !mesh.reaches(it.id)).filter_map(|it| it.address));
        let reason = if awaited.is_empty() {
            "their replicas are first being made equal".to_owned()
        } else {
            format!(
                "that waits for {}; start each with this release, or `pgrid remove` it",
                awaited.join(", ")
            )
        };
        Some(format!(
            "this node serves nothing until the cluster's ranges are converted to agreed ones, and {reason}"
        ))
    }

    pub(super) fn status_with_samples(&self) -> Status {
        Status { samples: self.home.samples.clone().into(), ..self.status() }
    }

    pub(in crate::net) fn keep_sampling(meter: Arc<Meter>, context: &mut Context<Self>) {
        let mut before = Sample::default();
        context.run_interval(SAMPLE_TIME, move |Self { home, .. }, _| {
            let total = Sample { keys_moved_in: home.counters.keys_moved_in, ..meter.total() };
            home.samples.truncate(SAMPLES_KEPT - 1);
            home.samples.push_front(total.minus(&before));
            before = total;
        });
    }

    pub(super) fn name_of(&self, peer: PeerId) -> Option<NodeName> {
        let book = self.home.mesh.book.borrow();
        let listing = book.get(peer).filter(|it| !book.is_foreign(it, self.peer.id()))?.clone();
        Some(NodeName { id: peer.0, address: listing.address?, zone: listing.zone })
    }
}

fn warnings(status: &Status, phase: Phase, shares_a_zone: bool) -> impl Iterator<Item = String> + use<> {
    let &Status { replicas, write_quorum, fewest_copies: copies, .. } = status;
    let is_joining = phase == Phase::CatchingUp && status.ranges.is_empty();
    let failure = match phase {
        Phase::Failed(why) => Some(why),
        Phase::Astray(claimant) => Some(QueryError::WrongCluster(claimant).to_string()),
        _ => None,
    };
    let warnings = [
        failure,
        status.leave_held_up_by.as_ref().map(|why| {
            format!("this node cannot hand over its keys, since {why}; `pgrid leave --cancel` has it stay")
        }),
        (replicas == 1).then(|| "these rules may keep one copy of a key, which is lost if its node is lost".to_owned()),
        is_joining.then(|| "this node serves nothing until it has joined; its log says whom it cannot reach".to_owned()),
        (write_quorum <= replicas / 2).then(|| {
            format!("the cluster is too small for a majority of {replicas} replicas, so a write is acknowledged with {write_quorum} copy")
        }),
        (replicas > 2 && status.groups.iter().any(|group| group.voters.len() == 2)).then(|| {
            "some ranges have two voters and need both, so they stop if either node does; add a third node".to_owned()
        }),
        (status.ranges_without_majority > 0).then(|| {
            "some of this node's ranges have no leader that it can reach, so their requests wait".to_owned()
        }),
        (copies < replicas).then(|| format!("some of this node's keys are on {copies} of the {replicas} nodes wanted")),
        shares_a_zone.then(|| {
            format!("some of this node's keys have more than one copy in the same zone; keeping them apart takes nodes in {replicas} zones, and rules such as `pgrid-cluster`")
        }),
        (!status.lost_ranges.is_empty()).then(|| {
            "some ranges are lost, since too few of their replicas answer, and requests there fail; start those nodes, or run `pgrid accept-loss`".to_owned()
        }),
        (!status.ranges_in_doubt.is_empty()).then(|| {
            "some ranges are in doubt: most of their replicas do not answer, so reads may be stale and writes fail; start those nodes, or run `pgrid remove`".to_owned()
        }),
        (!status.laggards.is_empty()).then(|| {
            let laggards = Vec::from_iter(status.laggards.iter().map(|laggard| laggard.address.as_str())).join(", ");
            format!("writes do not wait for {laggards}, which is slow")
        }),
    ];
    warnings.into_iter().flatten()
}
