use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::path::PathBuf;

use tempfile::TempDir;

use super::*;
use crate::key::{Key, Range};
use crate::store::{Backend, Disk, Record, Records, Resources, salvage};

type Files = BTreeMap<PathBuf, Vec<u8>>;
type Contents = BTreeMap<Key, Record>;

fn open(path: &Path) -> Result<Disk, OpenError> {
    Disk::open(path, Resources { cache_bytes: 1 << 20, open_files: 64 })
}

fn contents(disk: &Disk) -> Contents {
    let mut heads = Vec::new();
    disk.scan(&Range::all(), &mut |key, head| {
        heads.push((key.clone(), head.clone()));
        ControlFlow::Continue(())
    });
    heads.into_iter().map(|(key, head)| (key.clone(), disk.complete(&key, head))).collect()
}

fn files_in(root: &Path) -> Files {
    let (mut files, mut folders) = (Files::new(), vec![root.to_owned()]);
    while let Some(folder) = folders.pop() {
        for path in entries(&folder).unwrap() {
            match fs::read(&path) {
                Ok(bytes) => _ = files.insert(path.strip_prefix(root).unwrap().to_owned(), bytes),
                Err(_) => folders.push(path),
            }
        }
    }
    files
}

fn directory_with(files: &Files) -> TempDir {
    let directory = TempDir::new().unwrap();
    for (name, bytes) in files {
        let path = directory.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(path, bytes)).unwrap();
    }
    directory
}

/// Two tables, a large value and two journals, in which later batches replace and remove the keys of earlier ones.
fn stopped_database() -> (Files, Contents) {
    let directory = TempDir::new().unwrap();
    let mut disk = open(directory.path()).unwrap();
    disk.insert("large".into(), Record::new(1, Some(vec![7; 64 << 10].into())));
    for batch in 1..=8u8 {
        for key in [batch, batch + 1, 100 + batch] {
            disk.insert([key].into(), Record::new(batch.into(), Some([batch; 9].into())));
        }
        disk.remove(&[98 + batch].into());
        disk.commit(disk.seal(Vec::new())).unwrap();
        if [2, 4].contains(&batch) {
            disk.flush();
        }
    }
    let expected = contents(&disk);
    drop(disk);

    // As fjall leaves them when it has begun a new journal, and has yet to delete the old one.
    let mut files = files_in(directory.path());
    let journal = files.remove(Path::new("0.jnl")).unwrap();
    let ends = Vec::from_iter((0..1 << 14).filter(|&end| journal[..end].ends_with(b"FJL\x03")));
    let [.., last_flushed, _, middle, _, end] = ends[..] else { panic!("too few batches") };
    files.insert("1.jnl".into(), journal[last_flushed..middle].to_vec());
    files.insert("2.jnl".into(), journal[middle..end + 40].to_vec());
    assert!(files.keys().filter(|name| name.starts_with("keyspaces/1/tables")).count() >= 2);
    (files, expected)
}

/// A bit in each byte of a short file and in a spread of a long one's, cuts, and its removal.
fn damages(bytes: &[u8]) -> Vec<(String, Option<Vec<u8>>)> {
    let flipped = |at: usize| {
        let mut bytes = bytes.to_vec();
        bytes[at] ^= 1 << (at % 8);
        (format!("bit {} of byte {at} flipped", at % 8), Some(bytes))
    };
    let is_a_cut = |&len: &usize| {
        [0, bytes.len() / 2, bytes.len() - 1].contains(&len) || bytes[..len].ends_with(b"FJL\x03")
    };
    let cuts =
        (0..bytes.len()).filter(is_a_cut).map(|len| (format!("cut to {len}"), Some(bytes[..len].to_vec())));
    let flips = (0..bytes.len()).step_by(1 + bytes.len() / 1000 * 8).map(flipped);
    flips.chain(cuts).chain([("removed".to_owned(), None)]).collect()
}

#[test]
#[ignore = "takes up to half a minute; `.ci/run` has it"]
fn damage_to_any_file_is_refused_untouched_or_changes_no_answer() {
    let (files, expected) = stopped_database();
    assert!(contents(&open(directory_with(&files).path()).unwrap()) == expected);
    let mut refusals = 0;
    for (name, bytes) in &files {
        for (how, damaged) in damages(bytes) {
            let mut files = files.clone();
            files.remove(name);
            files.extend(damaged.map(|bytes| (name.clone(), bytes)));
            let (directory, case) = (directory_with(&files), format!("{}, {how}", name.display()));
            match open(directory.path()) {
                Ok(disk) => assert!(contents(&disk) == expected || disk.fault().is_some(), "{case}"),
                Err(OpenError::Damaged(_)) => {
                    assert!(files_in(directory.path()) == files, "{case}: it was changed");
                    refusals += 1;
                }
                Err(other) => panic!("{case}: {other:?}"),
            }
        }
    }
    assert!(refusals > 1000, "{refusals}");
}

#[test]
fn without_a_manifest_every_record_is_salvaged_and_the_original_is_kept() {
    let (files, expected) = stopped_database();
    for gone in ["keyspaces/0/current", "keyspaces/1/current", "version"] {
        let mut files = files.clone();
        files.remove(Path::new(gone)).unwrap();
        let (damaged, directory) = (directory_with(&files), TempDir::new().unwrap());
        let fresh = open(directory.path()).unwrap();
        salvage(damaged.path(), &fresh).unwrap();
        assert!(contents(&fresh) == expected && files_in(damaged.path()) == files, "{gone}");
    }
}

#[test]
fn what_does_not_belong_in_a_database_is_named() {
    let (files, _) = stopped_database();
    for stray in
        ["keyspaces/lost+found/1", "keyspaces/1/tables/old/1", "keyspaces/1/tables/0.bak", "copy.jnl"]
    {
        let directory = directory_with(&files.clone().into_iter().chain([(stray.into(), vec![1])]).collect());
        let refusal = open(directory.path()).err();
        assert!(matches!(&refusal, Some(OpenError::System(why)) if why.contains("move it away")), "{stray}");
    }
}
