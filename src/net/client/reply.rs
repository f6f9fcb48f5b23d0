//! Replies in the Redis protocol, versions 2 and 3.

use std::fmt::Write;

use bytes::BytesMut;

use crate::key::Bytes;
use crate::peer::QueryError;

#[derive(Debug)]
pub(super) enum Reply {
    Simple(&'static str),
    /// With its code in front, as in `ERR`.
    Error(String),
    Integer(i64),
    Bulk(Bytes),
    Null,
    Array(Vec<Reply>),
    Map(Vec<(&'static str, Reply)>),
}

impl Reply {
    pub(super) const OK: Self = Self::Simple("OK");

    pub(super) fn error(message: impl std::fmt::Display) -> Self {
        Self::Error(format!("ERR {message}"))
    }

    pub(super) fn number(number: impl TryInto<i64>) -> Self {
        Self::Integer(number.try_into().unwrap_or(i64::MAX))
    }

    pub(super) fn text(text: impl Into<Bytes>) -> Self {
        Self::Bulk(text.into())
    }

    pub(super) fn write(&self, version: u8, out: &mut BytesMut) {
        match self {
            Self::Simple(text) => drop(write!(out, "+{text}\r\n")),
            Self::Error(message) => drop(write!(out, "-{}\r\n", message.replace(['\r', '\n'], " "))),
            Self::Integer(number) => header(b':', *number, out),
            Self::Bulk(bytes) => {
                header(b'$', bytes.len(), out);
                out.extend_from_slice(bytes);
                out.extend_from_slice(b"\r\n");
            }
            Self::Null => out.extend_from_slice(if version == 2 { b"$-1\r\n" } else { b"_\r\n" }),
            Self::Array(items) => {
                header(b'*', items.len(), out);
                items.iter().for_each(|item| item.write(version, out));
            }
            Self::Map(pairs) => {
                if version == 2 {
                    header(b'*', 2 * pairs.len(), out)
                } else {
                    header(b'%', pairs.len(), out)
                }
                for (name, value) in pairs {
                    Self::text(*name).write(version, out);
                    value.write(version, out);
                }
            }
        }
    }
}

pub(super) fn header(kind: u8, number: impl itoa::Integer, out: &mut BytesMut) {
    out.extend_from_slice(&[kind]);
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
    out.extend_from_slice(b"\r\n");
}

impl From<Option<Bytes>> for Reply {
    fn from(value: Option<Bytes>) -> Self {
        value.map_or(Self::Null, Self::Bulk)
    }
}

impl From<QueryError> for Reply {
    fn from(error: QueryError) -> Self {
        match error {
            QueryError::Unavailable | QueryError::Busy => Self::Error(format!("TRYAGAIN {error}")),
            QueryError::NoQuorum => Self::Error(format!("NOREPLICAS {error}")),
            QueryError::Uncertain => Self::Error(format!("UNCERTAIN {error}")),
            QueryError::Full => Self::Error(format!("NOSPACE {error}")),
            QueryError::Lost => Self::Error(format!("LOST {error}")),
            QueryError::Storage(_) => Self::Error(format!("IOERR {error}")),
            QueryError::WrongCluster(_) => Self::Error(format!("WRONGCLUSTER {error}")),
            _ => Self::error(error),
        }
    }
}
