use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::store::{Budget, Direction, Memory, Reader, Sought, Store, Take, Value};

fn open(directory: &tempfile::TempDir) -> Disk {
    Disk::open(directory.path(), Resources { cache_bytes: 1 << 20, open_files: 64 }).unwrap()
}

fn contents(records: &dyn Records, range: &Range) -> Vec<(Key, Record)> {
    let mut heads = Vec::new();
    records.scan(range, &mut |key, head| {
        heads.push((key.clone(), head.clone()));
        ControlFlow::Continue(())
    });
    heads.into_iter().map(|(key, head)| (key.clone(), records.complete(&key, head))).collect()
}

/// Bytes that do not compress, under keys from 0 on.
fn fill(store: &mut Store, disk: &Disk, keys: u32, len: usize) {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    for nth in 0..keys {
        let mut value = vec![0; len];
        rng.fill(&mut value[..]);
        store.merge(&Entry { key: nth.to_be_bytes().into(), record: Record::new(1, Some(value.into())) });
        if (nth as usize).is_multiple_of((4 << 20) / len) || nth + 1 == keys {
            disk.commit(disk.seal(Vec::new())).unwrap();
        }
    }
}

fn size_of_files(path: &Path) -> u64 {
    let size = |path: std::path::PathBuf| {
        if path.is_dir() { size_of_files(&path) } else { path.metadata().map_or(0, |file| file.len()) }
    };
    std::fs::read_dir(path).unwrap().map(|entry| size(entry.unwrap().path())).sum()
}

#[test]
fn reads_see_every_layer_a_snapshot_its_moment_and_a_restart_what_was_committed() {
    let directory = tempfile::tempdir().unwrap();
    let mut disk = open(&directory);
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let (mut model, mut sealed, mut committed) = (Memory::default(), None, Vec::new());
    let mut snapshot = (disk.snapshot_of(&Range::all()), Vec::new());
    for stamp in 0..3000 {
        let key = Key::from(vec![rng.random_range(250..=255); rng.random_range(0..8)]);
        let len = [0, 1, 2, 64 << 10][rng.random_range(0..4)];
        let value = rng.random_bool(0.8).then(|| vec![stamp as u8; len].into());
        let remove = rng.random_bool(0.3);
        for backend in [&mut disk as &mut dyn Backend, &mut model] {
            if remove {
                backend.remove(&key)
            } else {
                backend.insert(key.clone(), Record::new(stamp, value.clone()))
            }
        }
        match (stamp % 100, sealed.take_if(|_| stamp % 100 == 30)) {
            (_, Some((batch, then))) => committed = disk.commit(batch).map(|()| then).unwrap(),
            (10, _) => {
                sealed = Some((disk.seal(vec![("name", b"note".to_vec())]), contents(&model, &Range::all())))
            }
            _ => {}
        }
        if stamp % 70 == 0 {
            assert!(contents(&snapshot.0, &Range::all()) == snapshot.1, "step {stamp}");
            snapshot = (disk.snapshot_of(&Range::all()), contents(&model, &Range::all()));
        }
        let get = |records: &dyn Records| records.head(&key).map(|head| records.complete(&key, head));
        assert!(get(&disk) == get(&model), "step {stamp}");
        let range = Range::prefix(&key);
        assert!(contents(&disk, &range) == contents(&model, &range), "step {stamp}");
    }
    drop((disk, snapshot));
    let disk = open(&directory);
    assert!(contents(&disk, &Range::all()) == committed);
    assert_eq!(disk.note("name"), Ok(Some(b"note".to_vec())));
}

#[test]
fn a_head_is_read_without_its_large_value_and_stands_for_it() {
    let (directory, key) = (tempfile::tempdir().unwrap(), Key::from("k"));
    let record = Record::new(7, Some(vec![b'3'; 1 << 20].into()));
    let mut disk = open(&directory);
    disk.insert(key.clone(), record.clone());
    disk.commit(disk.seal(Vec::new())).unwrap();
    drop(disk);
    let disk = open(&directory);
    assert!(!disk.is_at_hand(&key));
    let head = disk.head(&key).unwrap();
    assert!(disk.is_at_hand(&key) && matches!(head.value, Some(Value::Apart(_))));
    assert_eq!(Summary::of(&key, &head), Summary::of(&key, &record.into()));
}

#[test]
fn a_start_takes_the_saved_index_and_reads_no_record() {
    let directory = tempfile::tempdir().unwrap();
    let disk = open(&directory);
    let mut store = Store::open(Box::new(disk.clone()));
    fill(&mut store, &disk, 5000, 10);
    let middle = Range::new(1000u32.to_be_bytes().into(), Some(3500u32.to_be_bytes().into())).unwrap();
    store.discard(&middle, 2000);
    store.align(std::slice::from_ref(&middle));
    disk.commit(disk.seal(Vec::new())).unwrap();
    let before = (store.total(), store.summary(&middle));
    // Reading this would be a fault.
    disk.0.tables.heads.insert(&*place(RECORD, b"z"), "?").unwrap();
    drop((store, disk));

    let disk = open(&directory);
    let store = Store::open(Box::new(disk.clone()));
    assert_eq!(((store.total(), store.summary(&middle)), disk.fault()), (before, None));
}

#[test]
fn a_sweep_gives_back_the_space_of_what_was_removed() {
    let directory = tempfile::tempdir().unwrap();
    let disk = open(&directory);
    let mut store = Store::open(Box::new(disk.clone()));
    fill(&mut store, &disk, 48_000, 1 << 10);
    assert!(!disk.sweep(store.total()));
    (0..48_000u32).filter(|nth| nth % 16 != 0).for_each(|nth| _ = store.remove(&nth.to_be_bytes().into()));
    disk.commit(disk.seal(Vec::new())).unwrap();
    assert!(disk.sweep(store.total()));
    assert!(size_of_files(&directory.path().join("keyspaces")) < store.total().bytes * 3 / 2);
    assert_eq!((contents(&disk, &Range::all()).len(), disk.fault()), (3000, None));
}

#[test]
fn the_file_of_a_value_lasts_as_long_as_a_record_or_a_snapshot_needs_it() {
    let directory = tempfile::tempdir().unwrap();
    let files_left = |disk: &Disk| {
        disk.commit(disk.seal(Vec::new())).unwrap();
        (0..100).for_each(|_| disk.reap());
        size_of_files(&directory.path().join("values")) >> 20
    };
    let entry = |key: &str, stamp| Entry {
        key: key.into(),
        record: Record::new(stamp, Some(vec![7; 1 << 20].into())),
    };
    let disk = open(&directory);
    let mut store = Store::open(Box::new(disk.clone()));
    [entry("a", 1), entry("b", 1)].iter().for_each(|entry| _ = store.merge(entry));
    assert_eq!(files_left(&disk), 2);
    // A repeat of what is stored, and a write that never comes.
    [entry("a", 1), entry("c", 1)].iter().for_each(|entry| disk.write_value_of(entry));
    assert_eq!(files_left(&disk), 2);

    let read = store.fetch(&"a".into());
    store.merge(&entry("a", 2));
    store.remove(&"b".into());
    assert_eq!(files_left(&disk), 3);
    store.merge(&entry("b", 1));
    assert!(read.wait() == Some(entry("a", 1).record));
    assert_eq!(files_left(&disk), 2);

    disk.write_value_of(&entry("d", 1));
    drop((store, disk));
    let disk = open(&directory);
    assert_eq!((disk.look_for_orphans().count(), files_left(&disk), disk.table_bytes() >> 20), (3, 2, 2));
    assert_eq!((contents(&disk, &Range::all()).len(), disk.fault()), (2, None));
}

#[test]
fn a_repeated_scan_waits_for_nothing_and_sees_every_write() {
    let directory = tempfile::tempdir().unwrap();
    let disk = open(&directory);
    let mut store = Store::open(Box::new(disk.clone()));
    fill(&mut store, &disk, 500, 10);
    let range = Range::new(100u32.to_be_bytes().into(), Some(300u32.to_be_bytes().into())).unwrap();
    let scan = |store: &Store| {
        let live = |_: &Key, head: &Head| if head.value.is_some() { Take::All } else { Take::Nothing };
        let page =
            move |reader: Reader<'_>| reader.page(Budget { entries: 999, bytes: 1 << 20 }, live).0.len();
        let read = store.read(&range, Sought::LiveKeys(Direction::Forward), 999, page);
        (matches!(read, Read::Done(_)), read.wait())
    };
    assert_eq!([scan(&store), scan(&store)], [(false, 200), (true, 200)]);
    store.merge(&Entry { key: 150u32.to_be_bytes().into(), record: Record::new(2, None) });
    assert_eq!([scan(&store), scan(&store)], [(false, 199), (true, 199)]);
}
