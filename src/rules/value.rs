//! The value of a parameter or of an expression.

use std::fmt;

use super::fact::Type;
use crate::key::Bytes;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Value {
    Number(f64),
    Truth(bool),
    Text(Bytes),
}

impl Value {
    /// `text` as a value of `kind`, as `--set` gives it.
    pub(super) fn parse(text: &str, kind: Type) -> Option<Self> {
        match kind {
            Type::Number => text.parse().ok().map(Self::Number),
            Type::Truth => text.parse().ok().map(Self::Truth),
            Type::Text => Some(Self::Text(text.as_bytes().into())),
        }
    }

    pub(super) fn kind(&self) -> Type {
        match self {
            Self::Number(_) => Type::Number,
            Self::Truth(_) => Type::Truth,
            Self::Text(_) => Type::Text,
        }
    }

    /// Truth is 1 and falsehood 0.
    pub(super) fn number(&self) -> Option<f64> {
        match self {
            Self::Number(number) => Some(*number),
            Self::Truth(truth) => Some(f64::from(*truth)),
            Self::Text(_) => None,
        }
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => number.fmt(f),
            Self::Truth(truth) => truth.fmt(f),
            Self::Text(text) => write!(f, "'{}'", String::from_utf8_lossy(text).escape_debug()),
        }
    }
}
