//! The patterns of `SCAN … MATCH`.

use regex::bytes::{Regex, RegexBuilder};

use crate::key::{MAX_KEY_LEN, Range};

pub(super) struct Pattern {
    /// Every match starts with this.
    prefix: Vec<u8>,
    /// For what follows it; `None` takes anything.
    rest: Option<Regex>,
}

impl Pattern {
    /// Redis's globs: `*`, `?`, `[a-z]`, `[^a]` and `\` to escape. As a regular expression, matching
    /// takes linear time whatever the pattern.
    pub(super) fn new(glob: &[u8]) -> Option<Self> {
        let (mut prefix, mut rest, mut in_class) = (Vec::new(), String::new(), false);
        // Whether a `-` here would make a range. Any other is escaped, as `--` is an operator to the regex.
        let mut can_span = false;
        let mut bytes = glob.iter().copied().peekable();
        (glob.len() <= 2 * MAX_KEY_LEN).then_some(())?;
        while let Some(byte) = bytes.next() {
            let spans = can_span && byte == b'-' && bytes.peek() != Some(&b']');
            can_span = in_class && byte != b']' && !spans && !rest.ends_with('-');
            match (byte, in_class) {
                (b'*', false) => rest.push_str(".*"),
                (b'?', false) => rest.push('.'),
                (b'[', false) => rest.push_str(bytes.next_if_eq(&b'^').map_or("[", |_| "[^")),
                (b']', true) => rest.push(']'),
                (b'-', true) if spans => rest.push('-'),
                _ => match bytes.next_if(|_| byte == b'\\').unwrap_or(byte) {
                    literal if rest.is_empty() => prefix.push(literal),
                    literal => rest.push_str(&format!("\\x{literal:02x}")),
                },
            }
            in_class = if in_class { byte != b']' } else { byte == b'[' };
        }
        let compile = || {
            RegexBuilder::new(&format!("^{rest}$"))
                .unicode(false)
                .dot_matches_new_line(true)
                .size_limit(1 << 20)
                .build()
        };
        Some(Self { prefix, rest: (rest != ".*").then(compile).transpose().ok()? })
    }

    pub(super) fn range(&self) -> Range {
        Range::prefix(&self.prefix)
    }

    pub(super) fn matches(&self, key: &[u8]) -> bool {
        key.strip_prefix(&self.prefix[..])
            .is_some_and(|tail| self.rest.as_ref().is_none_or(|rest| rest.is_match(tail)))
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
    assert!(Pattern::new(b"[a").is_none());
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
    assert_eq!([matching("[-a]"), matching("[a-]")], ["-a", "-a"]);
}
