//! Commands that read a key and write it in one step, and what each makes of the value that it finds.

use serde::{Deserialize, Serialize};

use crate::key::{Bytes, MAX_VALUE_LEN};
use crate::store::{Date, NEVER};

/// What a write asks of the value that it would replace.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Condition {
    /// Nothing.
    Always,
    /// There is none.
    Absent,
    /// There is one.
    Present,
    /// It is this.
    Equal(Bytes),
}

/// What a change of deadline asks of the deadline that it would replace. To have none counts as the latest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ExpiryCondition {
    /// There is none.
    Unset,
    /// There is one.
    Set,
    /// The new one is later.
    Extends,
    /// The new one is sooner.
    Shortens,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Update {
    /// Without a value, a delete.
    Set {
        value: Option<Bytes>,
        when: Condition,
        wants_value: bool,
    },
    /// Changes only the deadline, if all the conditions hold.
    Retime {
        when: Vec<ExpiryCondition>,
        wants_value: bool,
    },
    Append(Bytes),
    /// Writes from an offset on, after padding a shorter value with zeros.
    Overwrite(usize, Bytes),
    Add(i64),
    AddFloat(f64),
}

/// What an update has found and done.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Updated {
    pub existed: bool,
    pub had_deadline: bool,
    /// Whether its conditions held.
    pub is_done: bool,
    /// The earlier value if that was wanted, or the sum of an [`Update::AddFloat`].
    pub value: Option<Bytes>,
    /// The sum of an [`Update::Add`], or the length that an append or an overwrite leaves.
    pub number: i64,
}

/// Why an update does not fit the value that it finds. The words are those of Redis.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum Misfit {
    /// It is not a plain decimal number of 64 bits.
    #[error("value is not an integer or out of range")]
    NotAnInteger,
    /// The sum is not.
    #[error("increment or decrement would overflow")]
    Overflow,
    /// It is no number at all.
    #[error("value is not a valid float")]
    NotAFloat,
    /// The sum is none.
    #[error("increment would produce NaN or Infinity")]
    NotFinite,
    /// It would grow beyond [`MAX_VALUE_LEN`].
    #[error("string exceeds maximum allowed size ({MAX_VALUE_LEN} bytes)")]
    TooLong,
}

/// What becomes of the key.
#[derive(Debug, PartialEq)]
pub(crate) enum Edit {
    Keep,
    Delete,
    Put(Bytes, Date),
    Retime(Date),
}

impl Update {
    /// Whether it takes more than the length and the deadline of the present value.
    pub(crate) fn reads_value(&self) -> bool {
        match self {
            Self::Set { when: Condition::Equal(_), .. } => true,
            Self::Set { wants_value, .. } | Self::Retime { wants_value, .. } => *wants_value,
            Self::Append(_) | Self::Overwrite(..) | Self::Add(_) | Self::AddFloat(_) => true,
        }
    }

    /// The length of the longest value in it.
    pub(crate) fn value_len(&self) -> usize {
        match self {
            Self::Set { value, when, .. } => {
                let expected = if let Condition::Equal(expected) = when { expected.len() } else { 0 };
                value.as_ref().map_or(0, |value| value.len()).max(expected)
            }
            Self::Append(bytes) | Self::Overwrite(_, bytes) => bytes.len(),
            Self::Retime { .. } | Self::Add(_) | Self::AddFloat(_) => 0,
        }
    }

    /// `found` is the present value, which may be left empty unless [`Self::reads_value`], and its deadline.
    /// With no new `deadline`, that one stays.
    pub(crate) fn apply_to(
        &self,
        found: Option<(Bytes, Date)>,
        deadline: Option<Date>,
    ) -> Result<(Edit, Updated), Misfit> {
        let (old, old_deadline) = found.map_or((None, NEVER), |(value, deadline)| (Some(value), deadline));
        let deadline = deadline.unwrap_or(old_deadline);
        let report = Updated {
            existed: old.is_some(),
            had_deadline: old_deadline != NEVER,
            is_done: true,
            ..Updated::default()
        };
        let text = old.as_deref().unwrap_or_default();
        let spliced = |offset: usize, bytes: &[u8]| {
            let value = splice(text, offset, bytes)?;
            Ok((Updated { number: value.len() as i64, ..report.clone() }, value))
        };
        let (report, value) = match self {
            Self::Set { value, when, wants_value } => {
                let is_done = when.holds_of(old.as_ref());
                let edit = match value {
                    _ if !is_done => Edit::Keep,
                    Some(value) => Edit::Put(value.clone(), deadline),
                    None => Edit::Delete,
                };
                return Ok((edit, Updated { is_done, value: old.filter(|_| *wants_value), ..report }));
            }
            Self::Retime { when, wants_value } => {
                let is_done = old.is_some() && when.iter().all(|it| it.holds_of(old_deadline, deadline));
                let edit =
                    if is_done && deadline != old_deadline { Edit::Retime(deadline) } else { Edit::Keep };
                return Ok((edit, Updated { is_done, value: old.filter(|_| *wants_value), ..report }));
            }
            Self::Overwrite(_, bytes) if bytes.is_empty() => {
                return Ok((Edit::Keep, Updated { number: text.len() as i64, ..report }));
            }
            Self::Append(bytes) => spliced(text.len(), bytes)?,
            Self::Overwrite(offset, bytes) => spliced(*offset, bytes)?,
            Self::Add(step) => {
                let before = old.as_deref().map_or(Some(0), plain_integer).ok_or(Misfit::NotAnInteger)?;
                let number = before.checked_add(*step).ok_or(Misfit::Overflow)?;
                (Updated { number, ..report }, number.to_string().into())
            }
            Self::AddFloat(step) => {
                let before = old.as_deref().map_or(Some(0.0), plain_float).ok_or(Misfit::NotAFloat)?;
                let sum = Bytes::from(decimal_sum(before, *step).ok_or(Misfit::NotFinite)?);
                (Updated { value: Some(sum.clone()), ..report }, sum)
            }
        };
        Ok((Edit::Put(value, deadline), report))
    }
}

impl Condition {
    fn holds_of(&self, value: Option<&Bytes>) -> bool {
        match self {
            Self::Always => true,
            Self::Absent => value.is_none(),
            Self::Present => value.is_some(),
            Self::Equal(expected) => value == Some(expected),
        }
    }
}

impl ExpiryCondition {
    fn holds_of(self, old: Date, new: Date) -> bool {
        match self {
            Self::Unset => old == NEVER,
            Self::Set => old != NEVER,
            Self::Extends => new > old,
            Self::Shortens => new < old,
        }
    }
}

/// With no plus sign, space or leading zero.
pub(crate) fn plain_integer(text: &[u8]) -> Option<i64> {
    let number: i64 = str::from_utf8(text).ok()?.parse().ok()?;
    (number.to_string().as_bytes() == text).then_some(number)
}

pub(crate) fn plain_float(text: &[u8]) -> Option<f64> {
    str::from_utf8(text).ok()?.parse().ok().filter(|number: &f64| !number.is_nan())
}

fn splice(value: &[u8], offset: usize, bytes: &[u8]) -> Result<Bytes, Misfit> {
    let end = offset.checked_add(bytes.len()).filter(|&end| end <= MAX_VALUE_LEN).ok_or(Misfit::TooLong)?;
    let mut spliced = value.to_vec();
    spliced.resize(end.max(value.len()), 0);
    spliced[offset..end].copy_from_slice(bytes);
    Ok(spliced.into())
}

/// With no more places than its terms have, so that 0.1 and 0.2 make 0.3.
fn decimal_sum(a: f64, b: f64) -> Option<String> {
    let places = |term: f64| term.to_string().split_once('.').map_or(0, |(_, fraction)| fraction.len());
    let sum: f64 = format!("{:.*}", places(a).max(places(b)), a + b).parse().ok()?;
    // Adding zero takes the sign off a zero.
    sum.is_finite().then(|| (sum + 0.0).to_string())
}

#[test]
fn a_sum_of_floats_reads_as_it_would_on_paper() {
    let sums = [(0.1, 0.2), (10.5, 0.1), (5e3, 2e2), (-0.1, 0.1), (1e15, 1.0), (1e308, 1e308)];
    let expected = [Some("0.3"), Some("10.6"), Some("5200"), Some("0"), Some("1000000000000001"), None];
    assert_eq!(sums.map(|(a, b)| decimal_sum(a, b)), expected.map(|sum| sum.map(str::to_owned)));
}
