//! A key and its value, from a file of any format.

use super::{Deadline, InputError};
use crate::key::{Bytes, Key, MAX_KEY_LEN, MAX_VALUE_LEN};

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Row {
    /// Where the row starts.
    pub line: u64,
    pub key: Key,
    pub value: Bytes,
    pub deadline: Option<Deadline>,
}

impl Row {
    pub(super) fn new(line: u64, key: &[u8], value: &[u8]) -> Result<Self, InputError> {
        for (what, len, limit) in [("key", key.len(), MAX_KEY_LEN), ("value", value.len(), MAX_VALUE_LEN)] {
            if len > limit {
                return Err(InputError::at(
                    line,
                    format!("this {what} is longer than the limit of {limit} bytes"),
                ));
            }
        }
        Ok(Self { line, key: key.into(), value: value.into(), deadline: None })
    }
}
