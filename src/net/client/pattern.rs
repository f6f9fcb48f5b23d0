//! The patterns of `KEYS` and `SCAN … MATCH`.

use regex::bytes::{Regex, RegexBuilder};

use super::reply::Reply;
use crate::key::{MAX_KEY_LEN, Range};

const MAX_GLOB_LEN: usize = 2 * MAX_KEY_LEN;

pub(super) struct Pattern {
    /// Every match starts with this.
    prefix: Vec<u8>,
    /// For what follows it; `None` takes anything.
    rest: Option<Regex>,
}

impl Pattern {
    /// Redis's globs: `*`, `?`, `[a-z]`, `[^a]` and `\` to escape. As a regular expression, matching
    /// takes linear time whatever the pattern.
    pub(super) fn new(mut glob: &[u8]) -> Result<Self, Reply> {
        let too_long = || Reply::error(format!("the pattern is too long; the limit is {MAX_GLOB_LEN} bytes"));
        if glob.len() > MAX_GLOB_LEN {
            return Err(too_long());
        }
        let (mut prefix, mut rest) = (Vec::new(), String::new());
        while let Some(&byte) = glob.split_off_first() {
            match byte {
                b'*' => rest.push_str(".*"),
                b'?' => rest.push('.'),
                b'[' => rest += &class(&mut glob),
                _ => match (byte == b'\\').then(|| glob.split_off_first()).flatten().unwrap_or(&byte) {
                    &literal if rest.is_empty() => prefix.push(literal),
                    literal => rest += &format!("\\x{literal:02x}"),
                },
            }
        }
        let compile = || {
            RegexBuilder::new(&format!("^{rest}$"))
                .unicode(false)
                .dot_matches_new_line(true)
                .size_limit(1 << 20)
                .build()
        };
        Ok(Self { prefix, rest: (rest != ".*").then(compile).transpose().map_err(|_| too_long())? })
    }

    pub(super) fn range(&self) -> Range {
        Range::prefix(&self.prefix)
    }

    pub(super) fn matches(&self, key: &[u8]) -> bool {
        key.strip_prefix(&self.prefix[..])
            .is_some_and(|tail| self.rest.as_ref().is_none_or(|rest| rest.is_match(tail)))
    }
}

/// Takes what follows a `[`. As in Redis, a class that is left open ends with the glob, a range may run either way,
/// and `a-]` is a range.
fn class(glob: &mut &[u8]) -> String {
    let is_negated = glob.first() == Some(&b'^') && glob.split_off_first().is_some();
    let mut ranges = String::new();
    loop {
        let (first, last, rest) = match *glob {
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [b']', rest @ ..] | rest @ [] => break *glob = rest,
            [one, b'-', other, rest @ ..] => (one.min(other), one.max(other), rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        ranges += &format!("\\x{first:02x}-\\x{last:02x}");
        *glob = rest;
    }
    match (ranges.is_empty(), is_negated) {
        (true, true) => ".".to_owned(),
        (true, false) => r"[^\x00-\xff]".to_owned(),
        (false, true) => format!("[^{ranges}]"),
        (false, false) => format!("[{ranges}]"),
    }
}

#[test]
fn globs_match_as_in_redis() {
    let keys: [&[u8]; 6] = [b"h", b"hallo", b"hello", b"h*llo", b"h\n\xffo", b"h.llo"];
    let matching = |glob: &str| {
        let pattern = Pattern::new(glob.as_bytes()).unwrap();
        (0..keys.len()).filter(|&at| pattern.matches(keys[at])).collect::<Vec<_>>()
    };
    assert_eq!(matching("h*"), [0, 1, 2, 3, 4, 5]);
    assert_eq!(matching("h??o"), [4]);
    assert_eq!(matching("h[a-e]llo"), [1, 2]);
    assert_eq!(matching("*[^e.]llo"), [1, 3]);
    assert_eq!((matching("h\\*llo"), matching("h.llo"), matching("h")), (vec![3], vec![5], vec![0]));
    assert_eq!(Pattern::new(b"a\\?b*c").unwrap().range(), Range::prefix(b"a?b"));
    assert_eq!(
        [matching("h[e-a]llo"), matching("hall[o"), matching("hall[^")],
        [vec![1, 2], vec![1], vec![1]]
    );
    assert_eq!([matching("h["), matching("h[]allo")], [[0; 0]; 2]);
}

#[test]
fn a_dash_in_a_class_is_a_range_only_between_two_bytes() {
    let matching = |glob: &str| {
        let pattern = Pattern::new(glob.as_bytes()).unwrap();
        "+,-./abcde".chars().filter(|&key| pattern.matches(&[key as u8])).collect::<String>()
    };
    assert_eq!(matching("[+--c]"), "+,-c");
    assert_eq!(matching("[--/]"), "-./");
    assert_eq!(matching("[a-c-e]"), "-abce");
    assert_eq!([matching("[-a]"), matching("[b-]")], ["-a", "ab"]);
}
