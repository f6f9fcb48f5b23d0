//! A Redis client that shows replies as they were sent.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Reply {
    Simple(String),
    Error(String),
    Integer(i64),
    Bulk(Vec<u8>),
    /// With its first byte, which differs between the versions.
    Null(char),
    Array(Vec<Reply>),
    Map(Vec<Reply>),
}

pub(crate) struct Client<S = TcpStream>(BufReader<S>);

impl Client {
    pub(crate) fn connect(address: &str) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_nodelay(true).unwrap();
        Self::over(stream)
    }
}

impl<S: Read + Write> Client<S> {
    pub(crate) fn over(stream: S) -> Self {
        Self(BufReader::new(stream))
    }

    pub(crate) fn ask(&mut self, request: &[impl AsRef<[u8]>]) -> Reply {
        let mut bytes = format!("*{}\r\n", request.len()).into_bytes();
        for argument in request.iter().map(AsRef::as_ref) {
            bytes.extend([format!("${}\r\n", argument.len()).as_bytes(), argument, b"\r\n"].concat());
        }
        self.0.get_mut().write_all(&bytes).unwrap();
        self.read()
    }

    /// The reply to the words of `line`, as [`Reply::text`] has it.
    pub(crate) fn say(&mut self, line: &str) -> String {
        self.ask(&Vec::from_iter(line.split(' '))).text()
    }

    fn read(&mut self) -> Reply {
        let mut line = Vec::new();
        self.0.read_until(b'\n', &mut line).unwrap();
        let (kind, rest) =
            (char::from(line[0]), String::from_utf8_lossy(&line[1..line.len() - 2]).into_owned());
        match (kind, rest.parse::<i64>()) {
            ('+', _) => Reply::Simple(rest),
            ('-', _) => Reply::Error(rest),
            (':', Ok(number)) => Reply::Integer(number),
            ('_', _) | (_, Ok(-1)) => Reply::Null(kind),
            ('$' | '=', Ok(len)) => {
                let mut bytes = vec![0; len as usize + 2];
                self.0.read_exact(&mut bytes).unwrap();
                Reply::Bulk(bytes[..len as usize].to_vec())
            }
            ('*', Ok(len)) => Reply::Array((0..len).map(|_| self.read()).collect()),
            ('%', Ok(len)) => Reply::Map((0..2 * len).map(|_| self.read()).collect()),
            _ => panic!("{kind}{rest} is no reply"),
        }
    }
}

impl Reply {
    /// Items have spaces between them.
    pub(crate) fn text(&self) -> String {
        match self {
            Self::Simple(text) | Self::Error(text) => text.clone(),
            Self::Integer(number) => number.to_string(),
            Self::Bulk(bytes) => String::from_utf8_lossy(bytes).into_owned(),
            Self::Null(_) => "nil".to_owned(),
            Self::Array(items) | Self::Map(items) => Vec::from_iter(items.iter().map(Self::text)).join(" "),
        }
    }

    pub(crate) fn items(&self) -> &[Self] {
        if let Self::Array(items) | Self::Map(items) = self { items } else { &[] }
    }
}
