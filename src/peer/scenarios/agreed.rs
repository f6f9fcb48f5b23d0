//! The life of an agreed range among three peers: an election, a split, a merge.
//!
//! A state lists each peer's replicas as `path@leader`. The path of the whole key space is `*`.

use super::*;

const ALL: [u64; 3] = [1, 2, 3];

/// With one range, which has elected a leader. Their only rule is there to be credited with the script's plans.
fn trio() -> Stage {
    let text = "consistency = 'agreed'\n[params]\nreplicas = 3\n[[rule]]\non = 'invite'\ndo = 'refExchange'";
    let rules = Rules::parse("scenario", text, &Catalog::standard()).unwrap();
    let start = |id: u64| {
        let others = ALL.into_iter().filter(|&other| other != id);
        let known = others.map(|other| (PeerId(other), vec![Range::all()])).collect();
        (Start::Member { founded: START, ranges: vec![Range::all()], known }, Store::in_memory())
    };
    let mut stage = Stage::starting(&rules, 0, ALL.into_iter().map(start));
    for id in ALL {
        stage.peer(id as usize).io.set_next_round(START + id);
    }
    stage.pass(32, &ALL);
    stage
}

fn halves() -> [Range; 2] {
    [false, true].map(|bit| Path::default().child(bit).unwrap().range())
}

impl Stage {
    fn replicas(&self) -> String {
        let replica = |replica: &ReplicaHealth| {
            let half = halves().iter().position(|half| *half == replica.descriptor.range);
            let path = half.map_or("*".into(), |half| half.to_string());
            format!("{path}@{}", replica.leader.map_or("?".into(), |leader| leader.to_string()))
        };
        let peer = |peer: &Peer| {
            let replicas = Vec::from_iter(peer.health().unwrap().replicas.iter().map(replica));
            format!("{}:{}", peer.id(), replicas.join(","))
        };
        Vec::from_iter(self.peers.iter().map(peer)).join(" ")
    }

    /// Has a rule at `peer` ask that all three own `ranges`.
    fn plan(&mut self, peer: usize, ranges: &[Range]) {
        let assign = |party: &Peer| Assignment {
            ranges: ranges.iter().map(|range| (range.clone(), 0)).collect(),
            scope: Some([Range::all()].into_iter().collect()),
            ..Assignment::unchanged(party.card())
        };
        let assignments = self.peers.iter().map(assign).collect();
        self.peer(peer).seam().propose(0, assignments);
        self.deliver_from(peer);
    }

    /// `name` is a key of the kind that states list, and its own value.
    fn write(&mut self, peer: u64, name: &'static str) {
        self.ask(peer, Request::Put(key_of(name), Some(name.into())));
    }

    fn reconnect(&mut self) {
        self.delays = |_, _| false;
        self.delayed.clear();
        self.pass(64, &ALL);
    }
}

#[test]
fn the_others_elect_a_leader_when_theirs_stops_and_it_catches_up_before_it_leads_again() {
    let mut stage = trio();
    assert_eq!(stage.replicas(), "1:*@1 2:*@1 3:*@1");
    stage.delays = |to, _| to == PeerId(1);
    stage.write(3, "A1");
    stage.pass(32, &[2, 3]);
    assert_eq!(stage.replicas(), "1:*@1 2:*@3 3:*@3");
    assert_eq!(stage.state(), "1:{} 2:{A1} 3:{A1}");
    assert!(matches!(stage.answers[..], [Ok(_)]));
    stage.reconnect();
    assert_eq!(stage.replicas(), "1:*@1 2:*@1 3:*@1");
    assert_eq!(stage.state(), "1:{A1} 2:{A1} 3:{A1}");
}

#[test]
fn a_leader_without_a_majority_commits_nothing() {
    let mut stage = trio();
    stage.delays = |to, _| to != PeerId(1);
    stage.write(1, "A1");
    stage.pass(32, &[1]);
    assert_eq!(stage.replicas(), "1:*@? 2:*@1 3:*@1");
    assert_eq!(stage.state(), "1:{} 2:{} 3:{}");
    assert!(!stage.answers.iter().any(Result::is_ok));
}

#[test]
fn a_replica_that_missed_a_split_gets_both_halves_and_their_writes() {
    let mut stage = trio();
    stage.delays = |to, _| to == PeerId(3);
    stage.plan(1, &halves());
    stage.pass(16, &[1, 2]);
    ["A1", "C1"].into_iter().for_each(|name| stage.write(2, name));
    stage.pass(16, &[1, 2]);
    assert_eq!(stage.replicas(), "1:0@1,1@1 2:0@1,1@1 3:*@1");
    assert!(matches!(stage.answers[..], [Ok(_), Ok(_)]));
    stage.reconnect();
    assert_eq!(stage.replicas(), "1:0@1,1@3 2:0@1,1@3 3:0@1,1@3");
    assert!(stage.state().ends_with("{A1,C1}"));
}

#[test]
fn a_merge_is_called_off_while_a_replica_is_silent_and_goes_through_with_all() {
    let mut stage = trio();
    stage.plan(1, &halves());
    ["A1", "C1"].into_iter().for_each(|name| stage.write(2, name));
    stage.pass(32, &ALL);
    stage.delays = |to, _| to == PeerId(3);
    stage.plan(1, &[Range::all()]);
    stage.write(2, "C2");
    stage.pass(96, &[1, 2]);
    assert_eq!(stage.replicas(), "1:0@1,1@2 2:0@1,1@2 3:0@1,1@1");
    assert!(matches!(stage.answers[..], [Ok(_), Ok(_), Ok(_)]));
    stage.reconnect();
    stage.plan(1, &[Range::all()]);
    stage.pass(32, &ALL);
    assert_eq!(stage.replicas(), "1:*@1 2:*@1 3:*@1");
    assert_eq!(stage.state(), "1:{A1,C1,C2} 2:{A1,C1,C2} 3:{A1,C1,C2}");
}

#[test]
fn a_leader_refuses_a_plan_that_would_take_a_copy_which_the_range_needs() {
    let mut stage = trio();
    for losers in [1..3, 0..3, 2..3] {
        let give_up = |party: &Peer| Assignment { ranges: Vec::new(), ..Assignment::unchanged(party.card()) };
        let assignments = stage.peers[losers].iter().map(give_up).collect();
        stage.peer(1).seam().propose(0, assignments);
        stage.pass(32, &ALL);
        assert_eq!(stage.replicas(), "1:*@1 2:*@1 3:*@1");
    }
}
