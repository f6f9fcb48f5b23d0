//! Every query, under every built-in rule set, against a sorted map.

use std::collections::BTreeMap;

use proptest::prelude::*;

use super::*;
use crate::key::{Bytes, KeySpace, Range};
use crate::peer::Start;

#[derive(Clone, Debug)]
enum Step {
    Put(Key, Bytes),
    Delete(Key),
    Get(Key),
    Successor(Key),
    Scan(Key, Key),
    Prefix(Key),
    Join,
    Leave,
}

/// Few distinct bytes, so that keys repeat and share prefixes.
fn key() -> impl Strategy<Value = Key> {
    prop::collection::vec(prop::sample::select(vec![0, 0x41, 0x80, 0xff]), 0..4).prop_map(Key::from)
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        6 => (key(), any::<[u8; 2]>()).prop_map(|(key, value)| Step::Put(key, value.into())),
        3 => key().prop_map(Step::Delete),
        4 => key().prop_map(Step::Get),
        1 => key().prop_map(Step::Successor),
        1 => (key(), key()).prop_map(|(start, end)| Step::Scan(start, end)),
        1 => key().prop_map(Step::Prefix),
        1 => Just(Step::Join),
        1 => Just(Step::Leave),
    ]
}

/// Under loss a request may fail, and a client then repeats it. It may not give a wrong answer.
fn insist(run: &mut Run<'_>, request: Request) -> Answer {
    (0..5).find_map(|_| ask(run, request.clone()).ok()).expect("five attempts failed")
}

fn scan(run: &mut Run<'_>, range: Range, limit: usize) -> Vec<(Key, Bytes)> {
    let (mut found, mut rest) = (Vec::new(), Some(range));
    while let Some(range) = rest.filter(|_| found.len() < limit) {
        let page = insist(run, Request::Scan(Scan::new(range.clone(), (limit - found.len()).min(50))));
        let Answer::Page { items, next, .. } = page else { panic!("{page:?}") };
        found.extend(items);
        rest = next.and_then(|next| range.from(&next));
    }
    found
}

fn follows_the_model(name: &str, seed: u64, steps: Vec<Step>) -> Result<(), TestCaseError> {
    let rules = rules(name);
    // Small enough for 300 keys to need several ranges.
    let rules = rules.set("delta_max", 20).ok().filter(|_| name != "pgrid").unwrap_or(rules);
    let ordered = rules.key_space() == KeySpace::Ordered;
    let keys = Workload::generated(Distribution::Uniform, 300).keys(seed);
    let mut model: BTreeMap<Key, Bytes> = keys.iter().map(|key| (key.clone(), key.clone())).collect();
    let run = &mut settled(&Simulation::new(rules).seed(seed).loss(0.05), 16, keys.to_vec());
    run.resume();
    for step in steps {
        let (range, limit) = match step {
            Step::Successor(key) => (Some(Range::starting_at(key)), 1),
            Step::Scan(start, end) => (Range::new(start, Some(end)), usize::MAX),
            Step::Prefix(prefix) => (Some(Range::prefix(&prefix)), usize::MAX),
            Step::Get(key) => {
                let Answer::Value { value, .. } = insist(run, Request::Get(key.clone())) else { panic!() };
                prop_assert_eq!(value.as_ref(), model.get(&key), "{}: get {:?}", name, key);
                continue;
            }
            Step::Put(key, value) => {
                insist(run, Request::Put(key.clone(), Some(value.clone())));
                model.insert(key, value);
                continue;
            }
            Step::Delete(key) => {
                insist(run, Request::Put(key.clone(), None));
                model.remove(&key);
                continue;
            }
            Step::Leave if run.world.live().len() - run.world.leaving() > 8 => {
                let peer = run.world.any_peer().unwrap();
                run.world.leave(peer);
                continue;
            }
            Step::Join | Step::Leave => {
                run.world.spawn(Start::Join, Vec::new());
                continue;
            }
        };
        if let Some(range) = range.filter(|_| ordered) {
            let within = model.iter().filter(|(key, _)| range.contains(key)).take(limit);
            let expected: Vec<(Key, Bytes)> =
                within.map(|(key, value)| (key.clone(), value.clone())).collect();
            prop_assert_eq!(scan(run, range.clone(), limit), expected, "{}: scan {:?}", name, range);
        }
    }
    prop_assert!(run.settle(3000), "{}: {:?}", name, run.report().unsettled);
    let held: Vec<Key> = census::copies(&run.world).into_iter().map(|(key, _)| key).collect();
    prop_assert_eq!(held, model.into_keys().collect::<Vec<_>>(), "{}", name);
    Ok(())
}

proptest! {
    #![proptest_config(ProptestConfig { max_shrink_iters: 16, ..crate::seeded_cases(4) })]

    #[test]
    fn queries_agree_with_a_sorted_map_while_peers_come_and_go(
        seed in 0..1000u64,
        steps in prop::collection::vec(step(), 100..200),
    ) {
        for name in Rules::built_in_names() {
            follows_the_model(name, seed, steps.clone())?;
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { max_shrink_iters: 16, ..crate::seeded_cases(24) })]

    #[test]
    #[ignore = "takes minutes"]
    fn queries_agree_with_a_sorted_map_in_many_more_cases(
        seed in 0..1000u64,
        steps in prop::collection::vec(step(), 100..200),
    ) {
        for name in Rules::built_in_names() {
            follows_the_model(name, seed, steps.clone())?;
        }
    }
}
