//! One case of the protocol at a time.

mod bounds;
mod members;
mod partitions;
mod recovery;
mod restarts;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::key::{Key, Range};
use crate::peer::{
    Answer, Expiry, Peer, QueryError, ReplicaHealth, ReplicaState, Request, Scan, Start, Update,
};
use crate::routing::PeerId;
use crate::rules::{Catalog, Rules};
use crate::sim::census::Census;
use crate::sim::disk::Image;
use crate::sim::tests::{ask, dealt, rules, settled};
use crate::sim::{NetworkKind, ROUND, Run, Simulation};
use crate::store::Record;

fn keys(prefix: &str, count: usize) -> Vec<Key> {
    (0..count).map(|nth| format!("{prefix}{nth:04}").into()).collect()
}

fn cluster_of(peers: usize, rules: Rules, keys: Vec<Key>) -> Run<'static> {
    settled(&Simulation::new(rules), peers, keys)
}

fn cluster(peers: usize) -> Run<'static> {
    cluster_of(peers, rules("pgrid-cluster").set("patience", 60).unwrap(), keys("k", 300))
}

fn ask_at(run: &mut Run<'_>, peer: PeerId, request: Request) -> Result<Answer, QueryError> {
    let (ticket, _) = run.world.ask(peer, request);
    (0..100).flat_map(|_| run.step().answers).find(|answer| answer.1 == ticket).unwrap().2
}

fn value_at(run: &mut Run<'_>, peer: PeerId, key: &str) -> Result<Option<Key>, QueryError> {
    match ask_at(run, peer, Request::Get(key.into()))? {
        Answer::Value { value, .. } => Ok(value),
        other => panic!("{other:?}"),
    }
}

fn put(key: &str, value: &str) -> Request {
    Request::Put(key.into(), Some(value.into()))
}

/// The leader first.
fn replicas_of(run: &Run<'_>, key: &str) -> Vec<PeerId> {
    let key = Key::from(key);
    let standing = move |peer: &Peer| Some((peer.replica_around(&key)?.leader != Some(peer.id()), peer.id()));
    BTreeSet::from_iter(run.world.inspect(standing).into_iter().flatten())
        .into_iter()
        .map(|it| it.1)
        .collect()
}

fn cut_off(run: &mut Run<'_>, peers: &[PeerId]) {
    run.world.change_network(|network| network.cut_off = Arc::new(peers.iter().copied().collect()));
}

fn cut_link(run: &mut Run<'_>, one: PeerId, other: PeerId) {
    run.world.change_network(|network| network.severed = Arc::new([(one, other), (other, one)].into()));
}

fn ranges(run: &Run<'_>) -> usize {
    Census::of(&run.world).ranges.len()
}
