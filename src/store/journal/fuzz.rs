//! Fuzzing the reader of journals.

use std::fs;
use std::io::BufReader;

use xxhash_rust::xxh3::xxh3_64;

use super::{END, ITEM, Journal, Rest, START, TRAILER, seqno_of_batch};

/// Takes `data` both as a journal and as the values of a batch, since chance finds no checksums.
pub(crate) fn journal(data: &[u8]) {
    let Some((&[capacity, flip, low, high], data)) = data.split_first_chunk() else { return };
    let read = |bytes: &[u8]| {
        let whole = seqno_of_batch(&mut &*bytes);
        let in_pieces = seqno_of_batch(&mut BufReader::with_capacity(1 + usize::from(capacity), bytes));
        assert_eq!(in_pieces, whole);
        whole
    };
    read(data);

    let [first, second, third] = [1, 2, 3].map(|number| batch(number, data));
    let (len, at) = (first.len() as u64, usize::from(u16::from_le_bytes([low, high])) % first.len());
    assert_eq!((read(&first), read(&second[..at])), (Some(1), None));
    assert!(inspect(&[&first, data]).0 >= len);
    assert_eq!(inspect(&[&first, &second, &vec![0; at]]), (2 * len, Rest::Blank));
    // A value may itself look like a batch, so a torn one may pass for damage.
    assert!(
        matches!(inspect(&[&first, &second[..at.max(1)]]), (good, Rest::Torn | Rest::Damaged) if good == len)
    );

    let mut damaged = second;
    damaged[at] ^= flip.max(1);
    assert_eq!(inspect(&[&first, &damaged, &third]).1, Rest::Damaged, "byte {at} changed unnoticed");
}

fn batch(number: u64, values: &[u8]) -> Vec<u8> {
    let (mut items, mut count) = (Vec::new(), 0u32);
    for value in values.split(|&byte| byte == b',') {
        let len = (value.len() as u32).to_le_bytes();
        items.extend([&[ITEM][..], &[0; 10], &1u16.to_le_bytes(), &len, &len, b"k", value].concat());
        count += 1;
    }
    let start = [&[START][..], &count.to_le_bytes(), &number.to_le_bytes()].concat();
    [&start[..], &items, &[END], &xxh3_64(&items).to_le_bytes(), TRAILER].concat()
}

fn inspect(parts: &[&[u8]]) -> (u64, Rest) {
    let path = std::env::temp_dir().join(format!("pgrid-fuzz-{}.jnl", std::process::id()));
    let read = |()| Journal::read(path.clone(), &mut None, |item| item.value().map(drop), &mut Vec::new());
    let journal = fs::write(&path, parts.concat()).and_then(read);
    let journal = fs::remove_file(path).and(journal).expect("the temporary directory works");
    (journal.good_len, journal.rest)
}
