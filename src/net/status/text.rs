//! Keys, ranges and addresses, for people to read.

use super::Bounds;
use crate::key::KeySpace;

/// As in "eu/ .. eu0".
pub(crate) fn span(bounds: &Bounds, key_space: KeySpace) -> String {
    ends(bounds, key_space).join(" .. ")
}

/// The first key of a range and the first after it.
pub(super) fn ends((start, end): &Bounds, key_space: KeySpace) -> [String; 2] {
    let is_ordered = key_space == KeySpace::Ordered;
    let show = |bound: &str| if is_ordered { readable(bound) } else { format!("0x{}", bound.escape_debug()) };
    [
        if start.is_empty() { "(start)".to_owned() } else { show(start) },
        end.as_deref().map_or("(end)".to_owned(), show),
    ]
}

/// A key given in hex, as text. A long one is cut short.
pub(crate) fn readable(hex_key: &str) -> String {
    const SHOWN: usize = 48;
    let key = hex::decode(hex_key).unwrap_or_default();
    printable(&key[..key.len().min(SHOWN)]) + if key.len() > SHOWN { "…" } else { "" }
}

/// Text as it is, with control characters, backslashes and stray bytes escaped.
pub(crate) fn printable(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            if character.is_control() || character == '\\' {
                text.extend(character.escape_debug())
            } else {
                text.push(character)
            }
        }
        text += &chunk.invalid().escape_ascii().to_string();
    }
    text
}

/// A key by which the address `node-9` comes before `node-10`.
pub(crate) fn by_number(address: &str) -> (usize, &str) {
    (address.len(), address)
}

pub(crate) fn duration(seconds: u64) -> String {
    match seconds {
        0..120 => format!("{seconds} s"),
        120..7200 => format!("{} min", seconds / 60),
        7200..172_800 => format!("{} h", seconds / 3600),
        _ => format!("{} days", seconds / 86_400),
    }
}
