//! A request that is typed as one line, with Redis's rules for quotes.

use crate::key::Bytes;

const UNBALANCED: &str = "unbalanced quotes in request";

/// An error ends the connection.
pub(super) fn words(line: &[u8]) -> Result<Vec<Bytes>, &'static str> {
    if is_http(line) {
        return Err("this port does not speak HTTP");
    }
    let (mut words, mut rest) = (Vec::new(), line.trim_ascii());
    while !rest.is_empty() {
        words.push(take_word(&mut rest).ok_or(UNBALANCED)?.into());
        rest = rest.trim_ascii_start();
    }
    Ok(words)
}

/// A web page, or a server that fetches addresses for others, can be made to send a request here. Its method
/// could pass for a command, and its body could have more.
fn is_http(line: &[u8]) -> bool {
    let mut words = line.trim_ascii().split(u8::is_ascii_whitespace);
    let starts_with =
        |first: &[u8]| [&b"POST"[..], b"Host:"].iter().any(|word| first.eq_ignore_ascii_case(word));
    words.next().is_some_and(starts_with)
        || matches!(words.next_back(), Some([b'H', b'T', b'T', b'P', b'/', b'0'..=b'9', ..]))
}

/// A quote may open anywhere in a word, and must close at its end.
fn take_word(rest: &mut &[u8]) -> Option<Vec<u8>> {
    let mut word = Vec::new();
    while let Some(&byte) = rest.split_off_first().filter(|byte| !byte.is_ascii_whitespace()) {
        if matches!(byte, b'"' | b'\'') {
            take_quoted(rest, byte, &mut word)?;
            return rest.first().is_none_or(u8::is_ascii_whitespace).then_some(word);
        }
        word.push(byte);
    }
    Some(word)
}

/// Up to and past the closing `quote`, if there is one.
fn take_quoted(rest: &mut &[u8], quote: u8, word: &mut Vec<u8>) -> Option<()> {
    loop {
        let (byte, after) = match (quote, *rest) {
            (b'"', [b'\\', b'x', high, low, after @ ..]) if let Ok(byte) = hex::decode([*high, *low]) => {
                (byte[0], after)
            }
            (b'"', [b'\\', letter, after @ ..]) => (unescaped(*letter), after),
            (b'\'', [b'\\', b'\'', after @ ..]) => (b'\'', after),
            (_, [byte, after @ ..]) if *byte != quote => (*byte, after),
            _ => return rest.split_off_first().map(drop),
        };
        word.push(byte);
        *rest = after;
    }
}

fn unescaped(letter: u8) -> u8 {
    match letter {
        b'a' => 0x07,
        b'b' => 0x08,
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        other => other,
    }
}

#[test]
fn quotes_are_read_as_redis_reads_them() {
    let read = |line: &str| {
        words(line.as_bytes()).map(|words| Vec::from_iter(words.iter().map(|word| word.to_vec())).join(&b'|'))
    };
    for (line, expected) in [
        (r#" SET  k "b c" "#, "SET|k|b c"),
        (r#"SET "" 'it\'s "\n"'"#, r#"SET||it's "\n""#),
        (r#"SET a"b c" "\x41\xzz\n\"\\""#, "SET|ab c|Axzz\n\"\\"),
        (r#"SET k "HTTP/1.1""#, "SET|k|HTTP/1.1"),
    ] {
        assert_eq!(read(line), Ok(expected.into()), "{line}");
    }
    for line in [r#"SET k "open"#, "SET k it's", r#"SET k "a"b"#, r#"SET k "a\""#] {
        assert_eq!(read(line), Err(UNBALANCED), "{line}");
    }
}
