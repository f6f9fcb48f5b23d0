//! Rules about a range: the example policies do what they say, and hostile ones are held in check and reported.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use super::*;
use crate::peer::{Condition, Expiry, Outcome as Change, Peer, ReplicaState, Start, Update};
use crate::rules::{Catalog, MAX_ORDERS, Scene};
use crate::sim::census::{self, Census};

const PINNED: &str = include_str!("../../../examples/rules/pinned.toml");
const MORE_COPIES: &str = include_str!("../../../examples/rules/more-copies.toml");
const BY_COUNT: &str = include_str!("../../../examples/rules/by-count.toml");
const TWO_CHOICES: &str = include_str!("../../../examples/rules/two-choices.toml");

fn policy(text: &str) -> Rules {
    policy_of(text, &Catalog::standard())
}

fn policy_of(text: &str, catalog: &Catalog) -> Rules {
    let base = if text.contains("extends") { "" } else { "extends = 'pgrid-cluster'\n" };
    Rules::parse("policy", &format!("{base}{text}"), catalog).unwrap().set("patience", 10).unwrap()
}

/// `eu` and `eu0` lie just outside the prefix `eu/`.
fn keys() -> Vec<Key> {
    let under = |prefix: &'static str| (0..200).map(move |nth| Key::from(format!("{prefix}{nth:03}")));
    ["asia/", "eu/", "sys/", "us/"].into_iter().flat_map(under).chain(["eu", "eu0"].map(Key::from)).collect()
}

fn cluster(rules: Rules, peers: usize, zones: Option<usize>) -> Run<'static> {
    settled(&Simulation::new(rules).zones(zones), peers, keys())
}

#[track_caller]
fn settle(run: &mut Run<'_>) {
    assert!(run.settle(1000) && run.report().items_lost == 0, "{:?}", run.report());
}

#[track_caller]
fn apply(run: &mut Run<'_>, rules: Rules) {
    run.world.change_rules(rules);
    settle(run);
}

/// The zones of a key's copies, as in "011": first for those under `prefix`, and then for the others.
fn placements(run: &Run<'_>, prefix: &str) -> [Vec<String>; 2] {
    let mut zones: BTreeMap<Key, Vec<String>> = BTreeMap::new();
    let zone_of = |peer: &Peer| peer.card().zone().unwrap_or("-").to_owned();
    for (zone, keys) in run.world.inspect(move |peer| (zone_of(peer), census::keys_of(peer))) {
        keys.into_iter().for_each(|key| zones.entry(key).or_default().push(zone.clone()));
    }
    zones.values_mut().for_each(|zones| zones.sort());
    [true, false].map(|is_under| {
        let chosen = zones.iter().filter(|(key, _)| key.starts_with(prefix.as_bytes()) == is_under);
        BTreeSet::from_iter(chosen.map(|(_, zones)| zones.concat())).into_iter().collect()
    })
}

/// Each rule that some peer reports, with the reason.
fn unmet(run: &Run<'_>) -> Vec<String> {
    let of_peer = |peer: &Peer| {
        Vec::from_iter(peer.unmet().map(|it| format!("{}: {}", peer.rules().name_of_rule(it.rule), it.why)))
    };
    BTreeSet::from_iter(run.world.inspect(of_peer).concat()).into_iter().collect()
}

fn oscillating_rules(run: &Run<'_>) -> BTreeSet<String> {
    let of_peer = |peer: &Peer| Vec::from_iter(peer.oscillations().map(|it| it.cause.rule.clone()));
    run.world.inspect(of_peer).into_iter().flatten().collect()
}

#[test]
fn a_pinned_prefix_stays_in_its_zone_for_as_long_as_that_has_the_peers() {
    let mut run = cluster(policy(""), 9, Some(3));
    apply(&mut run, policy(PINNED));
    assert_eq!(placements(&run, "eu/"), [["111"], ["012"]]);
    assert!(unmet(&run).is_empty() && !run.world.inspect(Peer::has_copies_in_one_zone).contains(&true));

    run.world.crash(PeerId(1), false);
    settle(&mut run);
    let [pinned, others] = placements(&run, "eu/");
    assert!(pinned.iter().all(|zones| ["011", "112"].contains(&&**zones)) && others == ["012"], "{pinned:?}");
    assert_eq!(unmet(&run), ["moveMisplaced: no peer that could be chosen passes its `where`"]);

    // The second is in zone 1.
    (0..2).for_each(|_| _ = run.world.spawn(Start::Join, Vec::new()));
    settle(&mut run);
    assert_eq!(placements(&run, "eu/"), [["111"], ["012"]]);
    assert!(unmet(&run).is_empty() && oscillating_rules(&run).is_empty());
}

#[test]
fn a_prefix_has_more_copies_through_a_crash_and_a_leave_and_until_the_policy_ends() {
    let mut run = cluster(policy(MORE_COPIES), 7, None);
    assert_eq!(placements(&run, "sys/"), [["-----"], ["---"]]);
    run.world.crash(PeerId(0), false);
    run.world.leave(PeerId(1));
    settle(&mut run);
    assert_eq!(placements(&run, "sys/"), [["-----"], ["---"]]);
    assert!(Census::of(&run.world).imbalance() <= 1.1);

    run.world.leave(PeerId(2));
    settle(&mut run);
    assert_eq!(placements(&run, "sys/"), [["----"], ["---"]]);
    assert_eq!(unmet(&run), ["restoreCopies: every peer that is known has a copy already"]);
    apply(&mut run, policy(""));
    assert_eq!(
        (placements(&run, "sys/"), unmet(&run)),
        ([vec!["---".to_owned()], vec!["---".to_owned()]], vec![])
    );
}

#[test]
fn more_copies_than_zones_are_spread_over_all_of_them() {
    let mut run = cluster(policy(""), 9, Some(3));
    apply(&mut run, policy(MORE_COPIES));
    let [five, others] = placements(&run, "sys/");
    assert!(five.iter().all(|zones| ["00112", "00122", "01122"].contains(&&**zones)), "{five:?}");
    assert!(others == ["012"] && unmet(&run).is_empty());
}

#[test]
fn by_count_gives_every_peer_as_many_ranges_where_the_default_does_not() {
    let spread =
        |run: &Run<'_>| Spread::of(Census::of(&run.world).peers.iter().map(|it| it.kept.len() as f64));
    let confetti = "remove = ['joinSmall']\n[[rule]]\non = 'range'\nif = 'r_under(\"eu/\")'\ndo = 'splitRange'\nwith.parts = 'r_load / 200'";
    let mut run = cluster(policy(confetti), 8, None);
    assert!(spread(&run).max > spread(&run).min + 4, "{:?}", spread(&run));
    apply(&mut run, policy(BY_COUNT));
    assert!(spread(&run).max <= spread(&run).min + 1, "{:?}", spread(&run));
    run.world.spawn(Start::Join, Vec::new());
    settle(&mut run);
    assert!(spread(&run).max <= spread(&run).min + 1, "{:?}", spread(&run));
}

#[test]
fn two_choices_restores_each_copy_on_the_better_of_two_peers() {
    // The usage of each peer that was scored, by the peer that scored it, the moment and the range.
    type Looks = BTreeMap<(PeerId, u64, Key), Vec<(PeerId, f64)>>;
    let restore = |choices: usize| {
        let (mut catalog, looks) = (Catalog::standard(), Arc::new(Mutex::new(Looks::new())));
        let log = looks.clone();
        let probe = move |scene: &Scene<'_>| {
            let (q, range) = (scene.q().unwrap(), scene.cast.r.unwrap());
            let look = (scene.p().card.id, scene.now.to_bits(), range.bounds.start().clone());
            log.lock().unwrap().entry(look).or_default().push((q.card.id, q.usage()));
            q.usage()
        };
        catalog.number("probe", probe).of_partner();
        let text = TWO_CHOICES.replace("\"restoreCopies\"", "\"restoreCopies\"\nwith.best = '-probe'");
        let mut run = cluster(policy_of(&text, &catalog).set("choices", choices).unwrap(), 12, None);
        looks.lock().unwrap().clear();
        run.world.crash(PeerId(3), false);
        settle(&mut run);
        assert!(placements(&run, "")[0] == ["---"] && Census::of(&run.world).imbalance() <= 1.1);
        let looks = std::mem::take(&mut *looks.lock().unwrap());
        let peers_in = |look: &Vec<(PeerId, f64)>| BTreeSet::from_iter(look.iter().map(|it| it.0));
        // An order's facts are read last, of the peer that was chosen.
        let orders = Vec::from_iter(looks.values().filter(|look| look.len() == peers_in(look).len() + 1));
        let is_the_best = |look: &&Vec<(PeerId, f64)>| look.iter().all(|it| look[look.len() - 1].1 <= it.1);
        assert!(!orders.is_empty() && orders.iter().all(is_the_best), "{orders:?}");
        let everyone = BTreeSet::from_iter(looks.values().flat_map(peers_in));
        (looks.values().map(|look| peers_in(look).len()).max().unwrap(), everyone.len())
    };
    let [(most_at_once, in_all), (most_without_limit, _)] = [2, 99].map(restore);
    assert!(most_at_once == 2 && in_all > 6 && most_without_limit > 6, "{most_at_once}, {in_all}");
}

#[test]
fn leaders_go_where_a_rule_says_and_spread_again_without_it() {
    let leading_zones = |run: &Run<'_>| {
        let leads =
            |peer: &Peer| peer.health().unwrap().replicas.iter().any(|it| it.leader == Some(peer.id()));
        let zones =
            run.world.inspect(move |peer| peer.card().zone().filter(|_| leads(peer)).map(str::to_owned));
        String::from_iter(BTreeSet::from_iter(zones.into_iter().flatten()))
    };
    let lead = "[[rule]]\non = 'range'\nif = 'p_leads'\ndo = 'moveLead'\nwith.where = 'q_zone == \"2\"'";
    let mut run = cluster(policy(lead), 6, Some(3));
    assert_eq!((leading_zones(&run), unmet(&run)), ("2".to_owned(), vec![]));
    apply(&mut run, policy(""));
    assert_eq!(leading_zones(&run), "012");
}

#[test]
fn merges_leave_the_cuts_at_the_ends_of_a_prefix() {
    let merge_all =
        "remove = ['cutLarge']\n[[rule]]\non = 'range'\nif = 'r_under(\"eu/\") || true'\ndo = 'mergeRange'";
    let mut run = cluster(policy(""), 3, None);
    apply(&mut run, policy(merge_all));
    let starts =
        Vec::from_iter(Census::of(&run.world).ranges.into_iter().map(|(range, _)| range.start().clone()));
    assert_eq!(starts, ["", "eu/", "eu0"].map(Key::from));
}

#[test]
fn a_rule_can_go_by_the_bounds_and_the_growth_of_a_range() {
    let rule =
        "[[rule]]\non = 'range'\nif = 'r_growth > 200 && r_copies < 4 && r_end > \"f\"'\ndo = 'addCopy'";
    let mut run = cluster(policy(""), 5, None);
    run.world
        .change_rules(policy(&format!("remove = ['dropExtraCopy', 'cutLarge', 'cutGrowingEnd']\n{rule}")));
    let added =
        (0..200).flat_map(|nth| ["asia", "sys"].map(|name| Key::from(format!("{name}/100/{nth:03}"))));
    run.write(&Vec::from_iter(added), true, 20);
    settle(&mut run);
    let with_four =
        Vec::from_iter(Census::of(&run.world).ranges.into_iter().filter(|(_, owners)| owners.len() == 4));
    assert!(matches!(&with_four[..], [(range, _)] if range.contains(&"sys/100/".into())), "{with_four:?}");
}

#[test]
fn a_rule_that_drops_every_copy_drops_none_and_is_reported() {
    let mut run = cluster(policy(""), 5, None);
    apply(
        &mut run,
        policy("remove = ['restoreCopies']\n[[rule]]\non = 'range'\nif = 'r_copies > 0'\ndo = 'dropCopy'"),
    );
    assert_eq!(placements(&run, "")[0], ["---"]);
    assert_eq!(unmet(&run), ["dropCopy: no range may have fewer copies than `replicas`"]);
}

#[test]
fn a_rule_cannot_drop_the_copies_of_a_leaving_peer_while_others_could_take_them() {
    let mut run = cluster(policy(""), 5, None);
    run.world.change_rules(policy("remove = ['restoreCopies', 'handOverCopies']"));
    run.pass(5);
    run.world.leave(PeerId(1));
    run.pass(50);
    assert_eq!(placements(&run, "")[0], ["---"]);
}

#[test]
fn a_leaving_peer_that_has_just_forgotten_whom_it_met_drops_no_copy() {
    for seed in 0..8 {
        let simulation = Simulation::new(policy("")).seed(seed);
        let mut run = Run::new(simulation.world(), keys());
        run.world.zones = ["a", "b", "c", "c"].map(|zone| Some(zone.into())).into();
        run.deal(4, keys());
        settle(&mut run);
        run.world.leave(PeerId(3));
        run.world.change_rules(policy("[params]\npieces = 15"));
        for _ in 0..100 {
            run.world.step_by(ROUND / 10);
            assert!(Census::of(&run.world).replicas().all(|copies| copies >= 3.0), "seed {seed}");
        }
    }
}

#[test]
fn a_peer_takes_only_so_many_copies_at_once() {
    let mut run = cluster(policy("[params]\npieces = 64"), 3, None);
    run.world.pause(true);
    let newcomer = run.world.spawn(Start::Join, Vec::new());
    run.pass(20);
    run.world.change_rules(policy("[params]\npieces = 64\nreplicas = 4"));
    run.world.pause(false);
    let copying = |peer: &Peer| {
        peer.health().unwrap().replicas.iter().filter(|it| it.state == ReplicaState::Copying).count()
    };
    let moments = (0..1000).map(|_| {
        run.world.step_by(ROUND / 50);
        run.world.inspect(copying)[newcomer.0 as usize]
    });
    assert_eq!(moments.max(), Some(MAX_ORDERS));
}

#[test]
fn rules_that_undo_each_other_are_reported_until_they_have_long_stopped() {
    let mut run = cluster(policy(""), 5, None);
    assert_eq!(oscillating_rules(&run).len(), 0);
    run.world.change_rules(policy(
        "[[rule]]\nname = 'more'\non = 'range'\nif = 'r_under(\"sys/\") && r_copies < 4'\ndo = 'addCopy'",
    ));
    run.pass(100);
    let reported = oscillating_rules(&run);
    assert!(
        !reported.is_empty() && reported.iter().all(|rule| ["more", "dropExtraCopy"].contains(&&**rule)),
        "{reported:?}"
    );
    apply(&mut run, policy(""));
    run.pass(200);
    assert_eq!(oscillating_rules(&run).len(), 0);
}

#[test]
fn a_few_keys_that_are_written_again_and_again_are_spread_and_then_left_alone() {
    let set = |when| Update::Set { value: Some("new".into()), when, wants_value: false };
    // The last is a lock that many want, so that no write has an effect.
    for (peers, update) in
        [(5, set(Condition::Always)), (7, set(Condition::Always)), (7, set(Condition::Absent))]
    {
        let (mut run, keys) = (cluster(policy("").set("pieces", 2).unwrap(), peers, None), keys());
        let mut changes_in = |rounds: usize| {
            let round = |_| {
                for (key, peer) in keys[300..304].iter().cycle().zip((0..peers as u64).cycle()).take(32) {
                    run.world
                        .ask(PeerId(peer), Request::Update(key.clone(), update.clone(), Expiry::Unchanged));
                }
                run.step().fired.iter().map(|&(_, reassigned)| reassigned).sum::<u64>()
            };
            (0..rounds).map(round).sum::<u64>()
        };
        let [at_first, later] = [200, 100].map(&mut changes_in);
        assert!(at_first > 0 && later == 0, "{at_first} and {later} among {peers} peers, under {update:?}");
    }
}

#[test]
fn a_copy_that_was_never_added_is_not_in_the_history() {
    let mut run = cluster(policy(""), 3, None);
    run.world.pause(true);
    let doomed = run.world.spawn(Start::Join, Vec::new());
    run.pass(10);
    run.world.change_rules(policy("[params]\nreplicas = 4"));
    run.world.pause(false);
    let names_it = move |peer: &Peer| {
        let is_added =
            |change: &Change| matches!(change, Change::Copies { added, .. } if added.contains(&doomed));
        keys().iter().any(|key| peer.decisions_around(key).any(|it| is_added(&it.outcome)))
    };
    assert!((0..1000).any(|_| {
        run.world.step_by(ROUND / 50);
        run.world.inspect(names_it).contains(&true)
    }));
    run.world.crash(doomed, false);
    run.pass(8);
    assert_eq!(run.world.inspect(names_it), [false; 3]);
}

#[test]
fn a_ranges_history_follows_it_to_replicas_that_never_had_it() {
    let mut run = cluster(policy(""), 9, Some(3));
    apply(&mut run, policy(PINNED));
    let history = |peer: &Peer| {
        let key = Key::from("eu/100");
        let decisions = peer.decisions_around(&key);
        Vec::from_iter(
            decisions.map(|it| (it.outcome.clone(), it.cause.rule.clone(), it.cause.facts.clone())),
        )
    };
    let histories =
        Vec::from_iter(run.world.inspect(history).into_iter().filter(|history| !history.is_empty()));
    assert!(
        histories.len() == 3 && histories.iter().all(|history| *history == histories[0]),
        "{histories:?}"
    );
    let moves = Vec::from_iter(histories[0].iter().filter(|(_, rule, _)| rule == "moveMisplaced").take(2));
    let tells_why = |facts: &str| {
        ["p_fits = false", "r_under(prefix) = true", "q_zone = '1'"].iter().all(|it| facts.contains(it))
    };
    assert!(moves.len() == 2 && moves.iter().all(|(.., facts)| tells_why(facts)), "{moves:?}");
    assert!(histories[0].iter().any(|(change, ..)| matches!(change, Change::Split { .. })));
}
