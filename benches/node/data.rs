//! Numbered keys, and values that show which key they belong to.

use rand::RngExt;
pub(crate) use rand::rngs::Xoshiro256PlusPlus as Random;
use xxhash_rust::xxh3::xxh3_64;

pub(crate) const SMALL: usize = 100;
pub(crate) const MIB: usize = 1 << 20;

/// In the order of their numbers.
pub(crate) fn key(mut number: u64) -> [u8; 12] {
    let mut key = *b"key000000000";
    for digit in key[3..].iter_mut().rev() {
        *digit += (number % 10) as u8;
        number /= 10;
    }
    key
}

/// In no order, and after every [`key`], so that no scan of those meets one.
pub(crate) fn random_key(number: u64) -> Vec<u8> {
    format!("new{:016x}", u64::from_le_bytes(mark(number))).into()
}

/// It does not compress.
pub(crate) fn value(number: u64, len: usize, random: &mut Random) -> Vec<u8> {
    let mut value = vec![0; len];
    random.fill(&mut value[8..]);
    value[..8].copy_from_slice(&mark(number));
    value
}

pub(crate) fn is_small_value_of(number: u64, value: &[u8]) -> bool {
    value.len() == SMALL && value[..8] == mark(number)
}

fn mark(number: u64) -> [u8; 8] {
    xxh3_64(&number.to_le_bytes()).to_le_bytes()
}
