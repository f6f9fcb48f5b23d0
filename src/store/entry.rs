//! Versioned values, and the sums that stand for many of them.

use std::ops::{AddAssign, SubAssign};

use serde::{Deserialize, Deserializer, Serialize, de};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::lifetime::{Date, Expired, Lifetime, NEVER, Stamp};
use crate::key::{Bytes, Key, MAX_BOUND_LEN};

/// What data formats 2 to 4 have written on a record, to name the replicas that stored it. It is needed to open them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Cohort(pub u64);

impl Cohort {
    pub(crate) const NONE: Self = Self(0);
}

/// What is stored under a key. Of two records the greater wins: the later write, then its later
/// revision, and on a tie the greater value. Merging is therefore commutative, associative and idempotent, which is
/// what lets replicas exchange records in any order, any number of times.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Record<V = Bytes> {
    pub stamp: Stamp,
    /// `None` if it has never had a deadline.
    pub lifetime: Option<Box<Lifetime>>,
    /// `None` is a tombstone: the key was deleted, or has expired.
    pub value: Option<V>,
    /// It is no part of the write, so digests and merges leave it out.
    pub cohort: Cohort,
}

/// From this length on, a value waits its turn and travels apart from small messages.
pub(crate) const LARGE_VALUE_LEN: usize = 16 << 10;
/// From this length on, a disk keeps it apart from its key. A file for each is too slow for smaller ones.
const APART_VALUE_LEN: usize = 64 << 10;

/// A record as far as it can be known without reading a large value.
pub(crate) type Head = Record<Value>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Value {
    Here(Bytes),
    #[cfg_attr(not(feature = "node"), expect(dead_code, reason = "only a disk keeps values apart"))]
    Apart(Outline),
}

/// What a [`Summary`] needs to know of a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Outline {
    pub len: u32,
    pub weight: u32,
    /// Of the whole write.
    pub fingerprint: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Entry {
    #[serde(deserialize_with = "storable")]
    pub key: Key,
    pub record: Record,
}

fn storable<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Key, D::Error> {
    let key = Key::deserialize(deserializer)?;
    if key.len() > MAX_BOUND_LEN { Err(de::Error::custom("a key that is too long")) } else { Ok(key) }
}

impl<V> Record<V> {
    /// When its value expires.
    pub(crate) fn deadline(&self) -> Date {
        self.lifetime.as_ref().filter(|_| self.value.is_some()).map_or(NEVER, |lifetime| lifetime.deadline)
    }

    pub(crate) fn is_alive_on(&self, date: Date) -> bool {
        self.value.is_some() && date < self.deadline()
    }

    /// When a client last changed it.
    pub(crate) fn changed_at(&self) -> Stamp {
        self.lifetime.as_ref().map_or(self.stamp, |lifetime| lifetime.revised.max(self.stamp))
    }

    pub(super) fn with_value<W>(&self, value: Option<W>) -> Record<W> {
        Record { stamp: self.stamp, lifetime: self.lifetime.clone(), value, cohort: self.cohort }
    }

    /// What decides between two records, before their values do.
    pub(super) fn rank(&self) -> (Stamp, Option<Lifetime>) {
        (self.stamp, self.lifetime.as_deref().copied())
    }

    fn expired(&self) -> Option<Expired> {
        self.lifetime.as_ref()?.expired
    }
}

impl Record {
    pub(crate) fn new(stamp: Stamp, value: Option<Bytes>) -> Self {
        Self { stamp, lifetime: None, value, cohort: Cohort::NONE }
    }

    /// The same write, with the `deadline` that it was given at `revised`.
    pub(crate) fn revised(self, revised: Stamp, deadline: Date) -> Self {
        Self { lifetime: Some(Box::new(Lifetime { revised, deadline, expired: None })), ..self }
    }

    /// Whether a disk would keep its value apart.
    pub(crate) fn belongs_apart(&self) -> bool {
        self.value.as_ref().is_some_and(|value| value.len() >= APART_VALUE_LEN)
    }

    pub(crate) fn size(&self, key: &Key) -> usize {
        key.len() + self.value.as_ref().map_or(0, |value| value.len())
    }
}

impl From<Record> for Head {
    fn from(Record { stamp, lifetime, value, cohort }: Record) -> Self {
        Self { stamp, lifetime, value: value.map(Value::Here), cohort }
    }
}

impl Head {
    pub(crate) fn value_len(&self) -> usize {
        match &self.value {
            None => 0,
            Some(Value::Here(value)) => value.len(),
            Some(Value::Apart(outline)) => outline.len as usize,
        }
    }

    pub(crate) fn size(&self, key: &Key) -> usize {
        key.len() + self.value_len()
    }

    /// Tells it from any other record of the key.
    pub(crate) fn fingerprint(&self, key: &Key) -> u64 {
        self.digest(key).wrapping_add(self.expired().is_some().into())
    }

    /// The same, but it stays as it is when the value expires.
    fn digest(&self, key: &Key) -> u64 {
        let of_write = self.fingerprint_of_write(key);
        self.lifetime.as_ref().map_or(of_write, |lifetime| lifetime.fingerprint(of_write))
    }

    /// The tombstone that its value leaves by expiring.
    pub(super) fn expire(&self, key: &Key) -> Record {
        let expired = Some(Expired { fingerprint: self.fingerprint_of_write(key) });
        let lifetime = self.lifetime.as_ref().map(|lifetime| Box::new(Lifetime { expired, ..**lifetime }));
        Record { stamp: self.stamp, lifetime, value: None, cohort: self.cohort }
    }

    pub(super) fn fingerprint_of_write(&self, key: &Key) -> u64 {
        let of_key = xxh3_64_with_seed(key, self.stamp);
        match &self.value {
            None => of_key,
            Some(Value::Here(value)) => xxh3_64_with_seed(value, of_key),
            Some(Value::Apart(outline)) => outline.fingerprint,
        }
    }

    /// With an empty value in place of any.
    pub(super) fn emptied(&self) -> Self {
        self.with_value(self.value.as_ref().map(|_| Value::Here(Bytes::default())))
    }

    /// Its value, if that is here and belongs apart.
    #[cfg(feature = "node")]
    pub(super) fn large_value(&self) -> Option<&Bytes> {
        match &self.value {
            Some(Value::Here(value)) if value.len() >= APART_VALUE_LEN => Some(value),
            _ => None,
        }
    }

    /// With an outline in place of a large value.
    #[cfg(feature = "node")]
    pub(super) fn outlined(&self, key: &Key) -> Self {
        let Some(value) = self.large_value() else { return self.clone() };
        let outline = Outline {
            len: value.len() as u32,
            weight: self.weight(),
            fingerprint: self.fingerprint_of_write(key),
        };
        self.with_value(Some(Value::Apart(outline)))
    }

    /// Nine digits at most are read, so that no sum of weights can overflow.
    fn weight(&self) -> u32 {
        match &self.value {
            None => 0,
            Some(Value::Here(value)) => {
                let digits = value.iter().take(9).take_while(|byte| byte.is_ascii_digit());
                digits.fold(0, |number, digit| 10 * number + u32::from(digit - b'0')).max(1)
            }
            Some(Value::Apart(outline)) => outline.weight,
        }
    }
}

/// What a peer's load is counted in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum LoadUnit {
    #[default]
    Keys,
    Bytes,
    /// The number that a value starts with, or else 1.
    Weight,
    /// Bytes, and [`KEY_ALLOWANCE`] for each key.
    Space,
}

/// About what a disk spends on a record beside its key and value: the stamp and the index.
pub(super) const KEY_ALLOWANCE: u64 = 32;

impl LoadUnit {
    /// What an amount of it is called, as in "12 keys".
    #[cfg(feature = "cli")]
    pub(crate) fn noun(self) -> &'static str {
        if self == Self::Space { "bytes" } else { self.name() }
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Keys => "keys",
            Self::Bytes => "bytes",
            Self::Weight => "weight",
            Self::Space => "space",
        }
    }
}

/// The size and digest of a set of entries. Equal summaries mean equal sets, and equal digests mean
/// sets that differ only in what has yet to expire.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Summary {
    pub keys: u64,
    pub tombstones: u64,
    /// Of live keys and their values.
    pub bytes: u64,
    pub weight: u64,
    pub digest: u64,
}

impl Summary {
    #[inline]
    pub(crate) fn of(key: &Key, record: &Head) -> Self {
        let live = u64::from(record.value.is_some());
        Self {
            keys: live,
            tombstones: 1 - live,
            bytes: live * record.size(key) as u64,
            weight: record.weight().into(),
            digest: record.digest(key),
        }
    }

    pub(crate) fn entries(&self) -> u64 {
        self.keys.saturating_add(self.tombstones)
    }

    pub(crate) fn load(&self, unit: LoadUnit) -> u64 {
        match unit {
            LoadUnit::Keys => self.keys,
            LoadUnit::Bytes => self.bytes,
            LoadUnit::Weight => self.weight,
            LoadUnit::Space => self.bytes.saturating_add(self.keys.saturating_mul(KEY_ALLOWANCE)),
        }
    }
}

impl AddAssign for Summary {
    fn add_assign(&mut self, other: Self) {
        self.keys += other.keys;
        self.tombstones += other.tombstones;
        self.bytes += other.bytes;
        self.weight += other.weight;
        self.digest ^= other.digest;
    }
}

#[expect(clippy::suspicious_op_assign_impl, reason = "exclusive or is its own inverse")]
impl SubAssign for Summary {
    fn sub_assign(&mut self, other: Self) {
        // Saturating, because a failing disk can leave the index and the data apart.
        self.keys = self.keys.saturating_sub(other.keys);
        self.tombstones = self.tombstones.saturating_sub(other.tombstones);
        self.bytes = self.bytes.saturating_sub(other.bytes);
        self.weight = self.weight.saturating_sub(other.weight);
        self.digest ^= other.digest;
    }
}

impl std::iter::Sum for Summary {
    fn sum<I: Iterator<Item = Self>>(summaries: I) -> Self {
        let mut total = Self::default();
        summaries.for_each(|summary| total += summary);
        total
    }
}
