//! A file's text, with room to look ahead, and a count of its lines however they end.
//!
//! Every offset here counts from the first byte that has not been passed.

use std::io::{self, Read};
use std::ops::Range;

use super::encoding::Decoder;
use super::{Encoding, InputError};

/// How zip files such as `.xlsx`, old Excel files and gzip files start.
const PACKED: [&[u8]; 3] = [b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b"];

const REDIS_TELLING_LEN: usize = 64;

pub(super) struct Text {
    decoder: Decoder,
    window: Vec<u8>,
    /// How much of the window is behind us.
    passed: usize,
    line: u64,
}

impl Text {
    pub(super) fn open(source: Box<dyn Read>, encoding: Encoding) -> Result<Self, InputError> {
        let mut text =
            Self { decoder: Decoder::new(source, encoding)?, window: Vec::new(), passed: 0, line: 1 };
        if is_redis_data(text.peek(REDIS_TELLING_LEN)?) {
            return Err(InputError::new(
                "this is one of Redis's own files, which only Redis can read. Start redis-server on it, and copy its \
                 strings as JSON Lines: see \"Moving from Redis\" in docs/clients.md",
            ));
        }
        if encoding.is_bytes() {
            return Ok(text);
        }
        let start = text.peek(4)?;
        if PACKED.iter().any(|magic| start.starts_with(magic)) {
            return Err(InputError::new(
                "this is a spreadsheet or an archive; save it as CSV, TSV or JSON Lines, or unpack it first",
            ));
        }
        if start.contains(&0) {
            return Err(InputError::new(
                "this looks like UTF-16 without a byte-order mark; say so with --encoding utf-16le or utf-16be, \
                 or take it as it is with --encoding bytes",
            ));
        }
        Ok(text)
    }

    /// The next line that is not blank, with its number.
    pub(super) fn read_line(&mut self, max_len: usize) -> Result<Option<(u64, Vec<u8>)>, InputError> {
        while !self.is_spent()? {
            let (number, len) = (self.line, self.line_len(max_len)?);
            let line = self.ahead()[..len].to_vec();
            self.pass_line(len)?;
            if !line.trim_ascii().is_empty() {
                return Ok(Some((number, line)));
            }
        }
        Ok(None)
    }

    /// The length of the line that is next, which must be valid text.
    pub(super) fn line_len(&mut self, max_len: usize) -> Result<usize, InputError> {
        let len = self.find(0, max_len, is_line_end)?.ok_or_else(|| {
            InputError::at(self.line, format!("this line is longer than the limit of {max_len} bytes"))
        })?;
        self.check(0..len)?;
        Ok(len)
    }

    /// Moves past the line end at `end`.
    pub(super) fn pass_line(&mut self, end: usize) -> io::Result<()> {
        let len = match self.byte(end)? {
            None => end,
            Some(b'\r') if self.byte(end + 1)? == Some(b'\n') => end + 2,
            Some(_) => end + 1,
        };
        self.pass(len);
        Ok(())
    }

    /// Moves past so many bytes, which must not end between a CR and its LF.
    pub(super) fn pass(&mut self, len: usize) {
        self.line = self.line_at(len);
        self.passed += len;
    }

    /// The first wanted byte from `from` on, or else the end of the file; `None` if that lies past `limit`.
    fn find(
        &mut self,
        mut from: usize,
        limit: usize,
        is_wanted: impl Fn(u8) -> bool,
    ) -> io::Result<Option<usize>> {
        loop {
            let rest = &self.ahead()[from..];
            let found = rest.iter().position(|&byte| is_wanted(byte));
            from += found.unwrap_or(rest.len());
            if from > limit {
                return Ok(None);
            }
            if found.is_some() || !self.read_more()? {
                return Ok(Some(from));
            }
        }
    }

    /// The next `len` bytes, or as many as the file has left.
    pub(super) fn peek(&mut self, len: usize) -> io::Result<&[u8]> {
        while self.ahead().len() < len && self.read_more()? {}
        Ok(self.ahead().get(..len).unwrap_or(self.ahead()))
    }

    fn byte(&mut self, at: usize) -> io::Result<Option<u8>> {
        Ok(self.peek(at + 1)?.get(at).copied())
    }

    pub(super) fn is_spent(&mut self) -> io::Result<bool> {
        Ok(self.byte(0)?.is_none())
    }

    /// What has been looked at and not yet passed.
    pub(super) fn ahead(&self) -> &[u8] {
        &self.window[self.passed..]
    }

    pub(super) fn line_at(&self, at: usize) -> u64 {
        let before = &self.ahead()[..at];
        let ends = before.iter().filter(|&&byte| is_line_end(byte)).count();
        let halves_of_one = before.windows(2).filter(|pair| pair == b"\r\n").count();
        self.line + (ends - halves_of_one) as u64
    }

    pub(super) fn encoding(&self) -> Encoding {
        self.decoder.encoding()
    }

    /// Refuses what would otherwise become a key or value that nobody typed.
    pub(super) fn check(&self, span: Range<usize>) -> Result<(), InputError> {
        match self.encoding().fault_in(&self.ahead()[span.clone()]) {
            Some((at, problem)) => Err(InputError::at(self.line_at(span.start + at), problem)),
            None => Ok(()),
        }
    }

    fn read_more(&mut self) -> io::Result<bool> {
        // Not sooner, or a long look ahead would be moved again for each row that it covers.
        if self.passed > self.ahead().len() {
            self.window.drain(..self.passed);
            self.passed = 0;
        }
        self.decoder.read_onto(&mut self.window)
    }
}

pub(super) fn is_line_end(byte: u8) -> bool {
    matches!(byte, b'\r' | b'\n')
}

/// Whether it is the start of a dump, of an append-only file, or of the manifest of those.
fn is_redis_data(start: &[u8]) -> bool {
    // The name and version of a dump take nine bytes, and no text follows.
    let is_dump =
        (start.starts_with(b"REDIS0") || start.starts_with(b"VALKEY0")) && start.get(9) > Some(&0x7f);
    let lines = Vec::from_iter(start.split(|&byte| is_line_end(byte)).filter(|line| !line.is_empty()));
    let is_numbered = |line: &[u8], mark: &[u8]| {
        line.strip_prefix(mark).is_some_and(|rest| rest.iter().all(u8::is_ascii_digit))
    };
    let is_log = |lines: &[&[u8]]| matches!(lines, [count, len, ..] if is_numbered(count, b"*") && is_numbered(len, b"$"));
    let is_stamped_log =
        lines.split_first().is_some_and(|(first, rest)| is_numbered(first, b"#TS:") && is_log(rest));
    is_dump || is_log(&lines) || is_stamped_log || start.starts_with(b"file appendonly.aof.")
}
