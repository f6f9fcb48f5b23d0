//! The Redis protocol, with buffers that are used again and one pass over each reply.

use std::ops::Range;

use bytes::Buf;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::client::Outcome;

pub(crate) struct Connection {
    stream: TcpStream,
    request: Vec<u8>,
    reply: Reply,
}

#[derive(Default)]
struct Reply {
    bytes: Vec<u8>,
    parsed: usize,
    items_missing: usize,
    /// Where in `bytes` its bulk strings are.
    strings: Vec<Range<usize>>,
}

impl Connection {
    pub(crate) fn new(stream: TcpStream) -> Self {
        Self { stream, request: Vec::new(), reply: Reply::default() }
    }

    pub(crate) async fn store(&mut self, command: &[&[u8]]) -> Outcome {
        self.ask(command).await?;
        self.reply.require(b"+OK\r\n")
    }

    /// The count is not compared, since a delete that a node had to repeat may count too few.
    pub(crate) async fn delete(&mut self, keys: &[Vec<u8>]) -> Outcome {
        let mut command = vec![&b"DEL"[..]];
        command.extend(keys.iter().map(Vec::as_slice));
        self.ask(&command).await?;
        self.reply.require(b":")
    }

    pub(crate) async fn read(
        &mut self,
        start: &[u8],
        end: Option<&[u8]>,
        visit: impl FnMut(&[u8]),
    ) -> Outcome {
        match end {
            Some(end) => self.ask(&[b"RANGE", start, end]).await?,
            None => self.ask(&[b"GET", start]).await?,
        }
        // A range has a key before each value.
        let values = self.reply.strings.iter().skip(usize::from(end.is_some())).step_by(2);
        values.map(|place| &self.reply.bytes[place.clone()]).for_each(visit);
        self.reply.require(if end.is_some() { b"*" } else { b"$" })
    }

    async fn ask(&mut self, command: &[&[u8]]) -> Outcome {
        self.send(command).await?;
        self.reply.reset();
        while self.reply.items_missing > 0 {
            self.reply.bytes.reserve(1 << 16);
            if self.stream.read_buf(&mut self.reply.bytes).await? == 0 {
                return Err("the server hung up".into());
            }
            while self.reply.items_missing > 0 && self.reply.parse_item().is_some() {}
        }
        Ok(())
    }

    /// The last word may be megabytes long, so it is sent from where it is.
    async fn send(&mut self, command: &[&[u8]]) -> Outcome {
        let (last, others) = command.split_last().ok_or("an empty command")?;
        self.request.clear();
        push_header(&mut self.request, b'*', command.len());
        for word in others {
            push_header(&mut self.request, b'$', word.len());
            self.request.extend_from_slice(word);
            self.request.extend_from_slice(b"\r\n");
        }
        push_header(&mut self.request, b'$', last.len());
        let mut whole = Buf::chain(&self.request[..], *last).chain(&b"\r\n"[..]);
        Ok(self.stream.write_all_buf(&mut whole).await?)
    }
}

fn push_header(request: &mut Vec<u8>, kind: u8, len: usize) {
    request.push(kind);
    request.extend_from_slice(itoa::Buffer::new().format(len).as_bytes());
    request.extend_from_slice(b"\r\n");
}

impl Reply {
    fn reset(&mut self) {
        self.bytes.clear();
        self.strings.clear();
        (self.parsed, self.items_missing) = (0, 1);
    }

    /// `None` until the next item is whole.
    fn parse_item(&mut self) -> Option<()> {
        let rest = &self.bytes[self.parsed..];
        let line = &rest[..=rest.iter().position(|&byte| byte == b'\n')?];
        let mut end = self.parsed + line.len();
        let number = |digits: &[u8]| digits.iter().fold(0, |sum, digit| 10 * sum + usize::from(digit - b'0'));
        match line {
            [b'*', digits @ .., b'\r', b'\n'] => self.items_missing += number(digits),
            b"$-1\r\n" => {}
            [b'$', digits @ .., b'\r', b'\n'] => {
                let string = end..end + number(digits);
                end = string.end + 2;
                self.bytes.get(..end)?;
                self.strings.push(string);
            }
            _ => {}
        }
        (self.parsed, self.items_missing) = (end, self.items_missing - 1);
        Some(())
    }

    fn require(&self, beginning: &[u8]) -> Outcome {
        if self.bytes.starts_with(beginning) {
            return Ok(());
        }
        Err(self.bytes[..self.bytes.len().min(200)].trim_ascii_end().escape_ascii().to_string().into())
    }
}
