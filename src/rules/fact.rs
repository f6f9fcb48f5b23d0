//! What a condition can read of a scene.

use std::sync::Arc;

use super::scene::Scene;
use crate::key::Bytes;

pub(super) type FactFn = Arc<dyn Fn(&Scene<'_>) -> f64 + Send + Sync>;
pub(super) type TextFn = Arc<dyn Fn(&Scene<'_>) -> Bytes + Send + Sync>;
/// A fact that is asked about a text, as in `r_under('eu/')`.
pub(crate) type QuestionFn = fn(&Scene<'_>, &[u8]) -> f64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Type {
    Number,
    Truth,
    Text,
}

impl Type {
    pub(super) fn describe(self) -> &'static str {
        match self {
            Self::Number => "a number",
            Self::Truth => "true or false",
            Self::Text => "text",
        }
    }
}

#[derive(Clone)]
pub(super) enum Reading {
    Number(FactFn),
    Text(TextFn),
    Question(QuestionFn),
}

#[derive(Clone)]
pub(super) struct Fact {
    pub name: String,
    pub kind: Type,
    pub read: Reading,
    pub needs_partner: bool,
    pub needs_range: bool,
    pub needs_survey: bool,
    pub is_by_range: bool,
    /// What it is asked about is a prefix of keys, at whose ends ranges are to be cut.
    pub takes_prefix: bool,
}
