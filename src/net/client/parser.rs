//! Requests in the Redis protocol: arrays of byte strings, or inline words.
//!
//! The general parsers take nested values and buffer a whole frame before they judge it. This one
//! takes only what a client may send, and refuses a long value as soon as it is announced.

use bytes::{Buf, BytesMut};

use super::inline;
use crate::key::{Bytes, MAX_VALUE_LEN};

pub(super) const MAX_REQUEST_LEN: usize = 16 << 20;
/// Until a client has given the password.
pub(super) const MAX_STRANGER_LEN: usize = 16 << 10;
const MAX_INLINE_LEN: usize = 64 << 10;
const MAX_HEADER_LEN: usize = 24;
/// What an argument counts for beyond its bytes.
const ARGUMENT_OVERHEAD: usize = 32;
/// As in Redis. A request that is refused is still read up to this, so that its sender gets to
/// read the refusal.
const MAX_SKIPPED_LEN: usize = 512 << 20;

#[derive(Debug, PartialEq)]
pub(super) enum Parsed {
    Request(Vec<Bytes>),
    /// Too large. The connection can go on.
    Refused(String),
    /// Not the protocol. There is no telling where the next request starts.
    Garbled(&'static str),
}

#[derive(Default)]
pub(super) struct Parser {
    arguments: Vec<Bytes>,
    /// How many more the request has.
    missing: usize,
    /// The length of the one that is arriving.
    announced: Option<usize>,
    size: usize,
    refused: bool,
}

impl Parser {
    /// The size of the request that is arriving, as far as it has been announced.
    pub(super) fn pending(&self) -> usize {
        if self.missing > 0 && !self.refused { self.size } else { 0 }
    }

    /// Skips the rest of the request that is arriving.
    pub(super) fn refuse(&mut self) {
        (self.refused, self.arguments) = (true, Vec::new());
    }

    /// Takes the next request from `input`, if all of it is there.
    pub(super) fn next(&mut self, input: &mut BytesMut, limit: usize) -> Option<Parsed> {
        loop {
            let step = match self.announced {
                Some(len) => self.body(input, len),
                None if self.missing > 0 => self.argument_header(input, limit),
                None if input.first()? == &b'*' => self.array_header(input),
                None => inline(input, limit.min(MAX_INLINE_LEN)),
            };
            match step {
                Step::Again => {}
                Step::Starved => return None,
                Step::Done(parsed) => return Some(parsed),
            }
        }
    }

    fn array_header(&mut self, input: &mut BytesMut) -> Step {
        number(input, |count| {
            *self = Self { missing: count, ..Self::default() };
            Step::Again
        })
    }

    fn argument_header(&mut self, input: &mut BytesMut, limit: usize) -> Step {
        if input.first().is_some_and(|&kind| kind != b'$') {
            return Step::Done(Parsed::Garbled("expected '$'"));
        }
        number(input, |len| {
            (self.announced, self.size) = (Some(len + 2), self.size + len + ARGUMENT_OVERHEAD);
            let reason = match len {
                _ if self.size > MAX_SKIPPED_LEN => {
                    return Step::Done(Parsed::Garbled("the request is far too large"));
                }
                _ if self.refused => return Step::Again,
                _ if len > MAX_VALUE_LEN => {
                    format!("ERR the value has {len} bytes, and the limit is {MAX_VALUE_LEN}")
                }
                _ if self.size > limit => {
                    format!("ERR the request is larger than the limit of {limit} bytes")
                }
                _ => return Step::Again,
            };
            self.refuse();
            Step::Done(Parsed::Refused(reason))
        })
    }

    /// `len` includes the line end.
    fn body(&mut self, input: &mut BytesMut, len: usize) -> Step {
        if input.len() < len {
            if self.refused {
                self.announced = Some(len - input.len());
                input.clear();
            }
            return Step::Starved;
        }
        if !self.refused {
            let Some(argument) = input[..len].strip_suffix(b"\r\n") else {
                return Step::Done(Parsed::Garbled("a string is longer than it was said to be"));
            };
            self.arguments.push(argument.into());
        }
        input.advance(len);
        (self.announced, self.missing) = (None, self.missing - 1);
        if self.missing > 0 || self.refused {
            Step::Again
        } else {
            Step::Done(Parsed::Request(std::mem::take(&mut self.arguments)))
        }
    }
}

enum Step {
    Again,
    Starved,
    Done(Parsed),
}

/// Reads a line such as `$12`, and passes on its number.
fn number(input: &mut BytesMut, then: impl FnOnce(usize) -> Step) -> Step {
    let Some(end) = input.iter().take(MAX_HEADER_LEN).position(|&byte| byte == b'\n') else {
        return if input.len() < MAX_HEADER_LEN {
            Step::Starved
        } else {
            Step::Done(Parsed::Garbled("invalid length"))
        };
    };
    let digits = input[1..=end].strip_suffix(b"\r\n").and_then(|digits| str::from_utf8(digits).ok());
    let number = digits.and_then(|digits| digits.parse().ok()).filter(|&number| number <= MAX_SKIPPED_LEN);
    input.advance(end + 1);
    number.map_or(Step::Done(Parsed::Garbled("invalid length, or one over the limit")), then)
}

fn inline(input: &mut BytesMut, limit: usize) -> Step {
    let Some(end) = input.iter().take(limit).position(|&byte| byte == b'\n') else {
        return if input.len() < limit {
            Step::Starved
        } else {
            Step::Done(Parsed::Garbled("the inline request is too long"))
        };
    };
    match inline::words(&input.split_to(end + 1)) {
        Ok(words) if words.is_empty() => Step::Again,
        Ok(words) => Step::Done(Parsed::Request(words)),
        Err(reason) => Step::Done(Parsed::Garbled(reason)),
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn parse_in_pieces(bytes: &[u8], piece: usize, limit: usize) -> Vec<Parsed> {
        let (mut parser, mut input, mut all) = (Parser::default(), BytesMut::new(), Vec::new());
        for piece in bytes.chunks(piece) {
            input.extend_from_slice(piece);
            while !matches!(all.last(), Some(Parsed::Garbled(_)))
                && let Some(parsed) = parser.next(&mut input, limit)
            {
                all.push(parsed);
            }
        }
        all
    }

    proptest! {
        #![proptest_config(crate::seeded_cases(500))]

        #[test]
        fn requests_arrive_whole_or_refused_however_they_are_cut(requests in vec(vec(vec(any::<u8>(), 0..60), 1..5), 0..6), piece in 1..80usize) {
            let mut bytes = Vec::new();
            for request in &requests {
                bytes.extend(format!("*{}\r\n", request.len()).bytes());
                request.iter().for_each(|argument| bytes.extend([format!("${}\r\n", argument.len()).as_bytes(), argument, b"\r\n"].concat()));
            }
            let parsed = parse_in_pieces(&bytes, piece, 200);
            prop_assert_eq!(parsed.len(), requests.len());
            for (parsed, request) in parsed.into_iter().zip(requests) {
                let fits = request.iter().map(|argument| argument.len() + ARGUMENT_OVERHEAD).sum::<usize>() <= 200;
                prop_assert_eq!(parsed == Parsed::Request(request.into_iter().map(Bytes::from).collect()), fits);
            }
        }

        #[test]
        fn noise_reads_the_same_however_it_is_cut(noise in "([*$][-0-9]{0,2}|\r\n|\r\n|\n|[a\" ]){0,40}", piece in 1..9usize) {
            prop_assert_eq!(parse_in_pieces(noise.as_bytes(), piece, 100), parse_in_pieces(noise.as_bytes(), 1000, 100));
        }
    }
}
