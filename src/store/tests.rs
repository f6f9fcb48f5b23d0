use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::*;

fn read_unindexed(store: &Store, range: &Range) -> Summary {
    let mut summary = Summary::default();
    store.backend.scan(range, &mut |key, head| {
        summary += Summary::of(key, head);
        ControlFlow::Continue(())
    });
    summary
}

#[test]
fn the_index_agrees_with_the_data_through_writes_and_removals() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let mut store = Store::in_memory();
    let key = |rng: &mut Xoshiro256PlusPlus| Key::from(rng.random_range(0..6000u16).to_be_bytes());
    for step in 0..30_000 {
        let value = rng.random_bool(0.8).then(|| vec![0; rng.random_range(0..9)].into());
        let record = Record::new(rng.random_range(0..1000), value);
        store.merge(&Entry { key: key(&mut rng), record });
        let Some(range) = Range::new(key(&mut rng), Some(key(&mut rng))).filter(|_| step % 200 == 0) else {
            continue;
        };
        let summary = read_unindexed(&store, &range);
        assert_eq!(store.summary(&range), summary, "step {step}");
        assert_eq!(store.total(), read_unindexed(&store, &Range::all()));
        if let Some(median) = store.key_at(&range, summary.keys / 2, |summary| summary.keys) {
            let below = range.until(&median).map_or(0, |lower| store.summary(&lower).keys);
            assert_eq!(below, summary.keys / 2);
        }
        store.align(std::slice::from_ref(&range));
        assert_eq!(store.summary(&range), summary);
        assert_eq!(store.discard(&range, 400).is_none(), summary.entries() <= 400);
        (step < 5000).then(|| store.remove_tombstones(&Key::default()));
    }
    assert!(store.segments.len() > 3);
    let total = store.total();
    assert_eq!(Store::open(store.backend).total(), total);
}

#[test]
fn a_sea_of_tombstones_is_skipped_by_a_page_and_removed_in_steps() {
    let mut store = Store::in_memory();
    for nth in 0..=40_000u32 {
        let record = Record::new(1, (nth == 40_000).then(|| "last".into()));
        store.merge(&Entry { key: nth.to_be_bytes().into(), record });
    }
    let first_value = |reader: Reader<'_>| {
        let mut shown = 0;
        let page = reader.page(Budget { entries: 1, bytes: 1 }, |_, head| {
            shown += 1;
            if head.value.is_some() { Take::All } else { Take::Nothing }
        });
        (page.0.len(), page.1, shown <= SEGMENT_ENTRIES)
    };
    assert_eq!(
        store.read(&Range::all(), Sought::LiveKeys(Direction::Forward), 1, first_value).wait(),
        (1, None, true)
    );
    let start = Some(Key::default());
    assert_eq!(std::iter::successors(start, |from| store.remove_tombstones(from)).count(), 3);
    assert_eq!(store.total().entries(), 1);
}

#[test]
fn the_later_record_wins_in_either_order() {
    let put = Entry { key: "k".into(), record: Record::new(1, Some("v".into())) };
    let delete = Entry { key: "k".into(), record: Record::new(2, None) };
    for order in [[&put, &delete], [&delete, &put]] {
        let mut store = Store::in_memory();
        order.into_iter().for_each(|entry| _ = store.merge(entry));
        assert_eq!(store.get(&put.key), Some(delete.record.clone()));
    }
}

fn numbered(nth: u32, record: Record) -> Entry {
    Entry { key: nth.to_be_bytes().into(), record }
}

fn expiring(stamp: Stamp, deadline: Date) -> Record {
    Record { lifetime: Lifetime::until(deadline), ..Record::new(stamp, Some("v".into())) }
}

/// Page after page.
fn live_keys(store: &Store, range: &Range, direction: Direction, date: Date, limit: usize) -> Vec<Vec<Key>> {
    let (mut pages, mut rest) = (Vec::new(), Some(range.clone()));
    while let Some(range) = rest {
        let take = move |_: &Key, head: &Head| if head.is_alive_on(date) { Take::Key } else { Take::Nothing };
        let page = move |reader: Reader<'_>| reader.page(Budget { entries: limit, bytes: usize::MAX }, take);
        let (entries, next) = store.read(&range, Sought::LiveKeys(direction), limit, page).wait();
        pages.push(entries.into_iter().map(|entry| entry.key).collect());
        rest = next.and_then(|next| direction.rest_of(&range, &next));
    }
    pages
}

#[test]
fn a_page_ends_early_where_live_keys_are_far_apart() {
    let mut store = Store::in_memory();
    (0..40_000).for_each(|nth| _ = store.merge(&numbered(nth, expiring(1, NEVER))));
    (0..40_000)
        .filter(|nth| nth % 200 > 0)
        .for_each(|nth| _ = store.merge(&numbered(nth, Record::new(2, None))));
    // Indexed afresh, its segments are too long for their number to end a page.
    let store = Store::open(store.backend);
    for direction in [Direction::Forward, Direction::Backward] {
        let pages = live_keys(&store, &Range::all(), direction, 0, 4096);
        assert_eq!((pages.len(), pages.concat().len()), (2, 200));
    }
}

#[test]
fn scans_counts_and_expiry_agree_with_a_plain_map() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let (mut store, mut model) = (Store::in_memory(), std::collections::BTreeMap::new());
    for step in 1..20_000 {
        let record = match rng.random_range(0..4) {
            0 => Record::new(step, None),
            1 => expiring(step, NEVER),
            _ => expiring(step, step + rng.random_range(0..4000)),
        };
        let entry = numbered(rng.random_range(0..3000), record);
        store.merge(&entry);
        model.insert(entry.key, entry.record);
        let [start, end] = [(); 2].map(|()| Key::from(rng.random_range(0..3100u32).to_be_bytes()));
        let Some(range) = Range::new(start, Some(end)).filter(|_| step % 100 == 0) else { continue };
        let alive = || model.iter().filter(|(key, record)| range.contains(key) && record.is_alive_on(step));
        let keys = Vec::from_iter(alive().map(|(key, _)| key.clone()));
        let limit = rng.random_range(1..300);
        assert_eq!(live_keys(&store, &range, Direction::Forward, step, limit).concat(), keys, "step {step}");
        assert!(live_keys(&store, &range, Direction::Backward, step, limit).concat().iter().rev().eq(&keys));

        let Count { keys: counted, deadlines } = store.count(&range, step, u64::MAX).wait().count;
        let expiring = alive().filter(|(_, record)| record.deadline() != NEVER).count();
        assert_eq!((counted, deadlines.count), (keys.len() as u64, expiring as u64), "step {step}");
        let Counted { count, next, .. } = store.count(&range, step, limit as u64).wait();
        let before_next = keys.iter().filter(|&key| next.as_ref().is_none_or(|next| key < next)).count();
        assert!(count.keys == before_next as u64 && before_next <= limit, "step {step}");

        let digest = store.total().digest;
        while step % 300 == 0 && store.has_due(step) {
            store.expire(step);
        }
        let stored = model.values().filter(|record| record.is_alive_on(step)).count() as u64;
        assert!(step % 300 > 0 || store.total().keys == stored, "step {step}");
        assert_eq!((store.total(), store.total().digest), (read_unindexed(&store, &Range::all()), digest));
    }
}

#[test]
fn a_revision_wins_over_the_expiry_that_it_put_off_and_over_no_later_write() {
    let (written, key) = (expiring(10, 1000), Key::from("k"));
    let expired = Head::from(written.clone()).expire(&key);
    let revised = written.clone().revised(50, NEVER);
    let in_order = [written, expired, revised, Record::new(11, None), expiring(12, 5)];
    for (at, earlier) in in_order.iter().enumerate() {
        for later in &in_order[at + 1..] {
            for order in [[earlier, later], [later, earlier]] {
                let mut store = Store::in_memory();
                order
                    .iter()
                    .for_each(|&record| _ = store.merge(&Entry { key: key.clone(), record: record.clone() }));
                assert_eq!(store.get(&key).as_ref(), Some(later));
            }
        }
    }
}
