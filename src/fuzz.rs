//! What the targets in `fuzz/` call. Each takes any bytes, and panics if a property does not hold.

use std::sync::LazyLock;

pub use crate::input::fuzz::tables;
pub use crate::net::fuzz::{frames, redis};
use crate::peer::fuzz::Trio;
use crate::rules::{Catalog, Rules};
use crate::{net, store};

/// What a node reads from its disk. The first byte says which part.
pub fn records(data: &[u8]) {
    match data {
        [b'r', stored @ ..] => store::fuzz::record(stored),
        [b'j', stored @ ..] => store::fuzz::journal(stored),
        [b'i', stored @ ..] => net::fuzz::identity(stored),
        [b'l', stored @ ..] => net::fuzz::ranges(stored),
        _ => {}
    }
}

/// A rule file is refused with a place that exists, or it runs and means the same on other nodes.
pub fn rules(data: &[u8]) {
    static CATALOG: LazyLock<Catalog> = LazyLock::new(Catalog::standard);
    let Ok(text) = str::from_utf8(data) else { return };
    let rules = match Rules::parse("fuzzed", text, &CATALOG) {
        Ok(rules) => rules,
        Err(error) => {
            // The fault may also be in a file that this one extends.
            if let Some((line, column)) =
                error.position().filter(|_| error.to_string().starts_with("fuzzed:"))
            {
                let width = text.split('\n').nth(line - 1).map(|line| line.chars().count());
                assert!(width.is_some_and(|width| column <= width + 1), "{error}");
            }
            return;
        }
    };
    let meaning = |rules: &Rules| {
        let gists: Vec<String> = (0..rules.rule_count()).map(|rule| rules.gist_of(rule).to_owned()).collect();
        (rules.digest(), gists, rules.rule_names().map(str::to_owned).collect::<Vec<_>>())
    };
    let sent = rules.compile_another(&rules.file());
    let sent = sent.unwrap_or_else(|error| panic!("another node would refuse these rules: {error}"));
    assert!(!sent.extends_another());
    assert_eq!(meaning(&sent), meaning(&rules));
    Trio::new(&rules).run(32, Some);
}

/// Inputs for `target` that are made by the code under test, and so follow its formats.
pub fn seeds(target: &str) -> Vec<Vec<u8>> {
    match target {
        "frames" => net::fuzz::frame_seeds(),
        "records" => {
            let identities = net::fuzz::identity_seeds().into_iter().map(|note| [b"i", &note[..]].concat());
            let logs = net::fuzz::range_seeds().into_iter().map(|notes| [b"l", &notes[..]].concat());
            identities
                .chain(logs)
                .chain([b"r\0\0\0\0\0\0\0\x07\x01value".into(), b"jkey,value,other".into()])
                .collect()
        }
        _ => Vec::new(),
    }
}
