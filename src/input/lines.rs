//! Lines of bounded length, however they end.

use std::io::{BufRead, Read};

use super::{Encoding, InputError};

/// The lines of a file that are not blank, with their numbers.
pub(crate) struct Lines {
    text: Box<dyn BufRead>,
    encoding: Encoding,
    max_len: usize,
    number: u64,
}

impl Lines {
    pub(crate) fn open(
        source: Box<dyn Read>,
        encoding: Encoding,
        max_len: usize,
    ) -> Result<Self, InputError> {
        Ok(Self { text: encoding.decode(source)?, encoding, max_len, number: 0 })
    }

    pub(super) fn into_rest(self) -> Box<dyn BufRead> {
        self.text
    }

    fn read_line(&mut self) -> Result<Option<Vec<u8>>, InputError> {
        self.number += 1;
        let mut line = Vec::new();
        loop {
            let buffer = self.text.fill_buf()?;
            if buffer.is_empty() {
                return Ok(Some(line).filter(|line| !line.is_empty()));
            }
            let end = buffer.iter().position(|byte| b"\r\n".contains(byte));
            let taken = end.unwrap_or(buffer.len());
            line.extend_from_slice(&buffer[..taken]);
            let after_return = buffer.get(taken) == Some(&b'\r');
            self.text.consume(taken + usize::from(end.is_some()));
            if after_return && self.text.fill_buf()?.starts_with(b"\n") {
                self.text.consume(1);
            }
            if line.len() > self.max_len {
                return Err(InputError::at(
                    self.number,
                    format!("this line is longer than the limit of {} bytes", self.max_len),
                ));
            }
            if end.is_some() {
                return Ok(Some(line));
            }
        }
    }
}

impl Iterator for Lines {
    type Item = Result<(u64, Vec<u8>), InputError>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            match self.read_line().transpose()? {
                Ok(line) if line.trim_ascii().is_empty() => {}
                line => {
                    return Some(line.and_then(|line| {
                        self.encoding.check(self.number, &line).map(|()| (self.number, line))
                    }));
                }
            }
        }
    }
}
