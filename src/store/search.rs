//! Finding the part of a sorted list that a key lies in.

use crate::key::Key;

const PROBES: usize = 6;

/// The place of the last of `parts` that does not start after `key`. The first must start at the lowest key.
/// A right `guess` saves the search.
#[inline]
pub(super) fn last_up_to<T>(key: &Key, parts: &[T], start: impl Fn(&T) -> &Key, guess: usize) -> usize {
    let has_begun = |part: &T| start(part) <= key;
    if parts.get(guess).is_some_and(has_begun) && !parts.get(guess + 1).is_some_and(has_begun) {
        return guess;
    }
    count_while(parts, has_begun) - 1
}

/// As `partition_point`, whose every probe waits for the one before. In a list that is not in the processor's cache
/// it is faster to make several at once.
#[inline]
pub(super) fn count_while<T>(list: &[T], is_before: impl Fn(&T) -> bool) -> usize {
    let (mut passed, mut rest) = (0, list);
    while !rest.is_empty() {
        let stride = rest.len().div_ceil(PROBES);
        let skipped =
            stride * rest[stride - 1..].iter().step_by(stride).filter(|item| is_before(item)).count();
        passed += skipped;
        rest = &rest[skipped..rest.len().min(skipped + stride - 1)];
    }
    passed
}

#[test]
fn it_counts_as_a_binary_search_does() {
    for len in 0..200 {
        let list = Vec::from_iter(0..len);
        (0..=len).for_each(|bound| assert_eq!(count_while(&list, |&item| item < bound), bound, "of {len}"));
    }
}
