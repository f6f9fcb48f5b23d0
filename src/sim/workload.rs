//! The keys of a run: from a file, or generated.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use rand::{RngExt, SeedableRng};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::input::{Encoding, InputError, Layout, Notes, Quotes, Reader, Remark, ValueColumn};
use crate::key::{Bytes, Key};
use crate::rules::Random;

/// The P-Grid paper's exponent.
const ZIPF_THETA: f64 = 0.8614;
/// The paper gives no domain. Ours has at least this many ranks for each key: 16 bits for its 3,840.
const ZIPF_SPARSITY: usize = 16;

/// How generated keys are spread.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Distribution {
    /// Eight random bytes.
    Uniform,
    /// Four bytes, small numbers being far likelier, as in the P-Grid paper.
    #[default]
    Zipf,
    /// Timestamped ids, each greater than the last.
    Ascending,
}

/// What is stored under each key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Values {
    /// The key itself.
    #[default]
    Key,
    /// A weight, for `load = "weight"`, in a value of that many bytes. Weights follow a Pareto
    /// distribution of shape 2, from 16 up.
    Weighted,
    /// The same, with a size that is drawn apart from the weight.
    Independent,
    /// From one byte to 16 KiB, with as many values in each power of two.
    Mixed,
}

impl Values {
    /// The least weight. The mean is twice this.
    pub(crate) const SCALE: f64 = 16.0;

    pub(crate) fn of(self, key: &Key) -> Bytes {
        let uniform = |seed| (xxh3_64_with_seed(key, seed) >> 11) as f64 / 53f64.exp2();
        let draw = |seed| (Self::SCALE / (1.0 - uniform(seed)).sqrt()).round().min(60_000.0) as usize;
        let size = match self {
            Self::Key => return key.clone(),
            Self::Mixed => return vec![b'v'; (14.0 * uniform(3)).exp2() as usize].into(),
            Self::Weighted => draw(1),
            Self::Independent => draw(2),
        };
        // The key is moved too, so it counts toward the size.
        format!("{:<1$}", draw(1), size.saturating_sub(key.len())).into()
    }
}

/// The keys that a simulation stores.
#[derive(Clone, Debug)]
pub struct Workload(Source);

#[derive(Clone, Debug)]
enum Source {
    Generated(Distribution, usize),
    Given { keys: Arc<[Key]>, duplicates: usize, notes: Notes },
}

impl Workload {
    /// `items` distinct keys, drawn from the simulation's seed.
    pub fn generated(distribution: Distribution, items: usize) -> Self {
        Self(Source::Generated(distribution, items))
    }

    /// These keys in this order, less any repeats.
    pub fn from_keys<K: Into<Key>>(keys: impl IntoIterator<Item = K>) -> Self {
        Self::given(keys.into_iter().map(Into::into).collect(), Notes::default())
    }

    /// The keys in a file, read as by `pgrid import`: one a line, or those in `column` of CSV, TSV or JSON
    /// Lines. That is `key` unless it is named.
    pub fn from_file(
        path: impl AsRef<Path>,
        column: Option<&str>,
        encoding: Encoding,
    ) -> Result<Self, InputError> {
        Self::from_table(path, column, encoding, None)
    }

    /// The same for a table in which a cell may open with a quote. In TSV that is refused unless `quotes` says what it is.
    pub fn from_table(
        path: impl AsRef<Path>,
        column: Option<&str>,
        encoding: Encoding,
        quotes: Option<Quotes>,
    ) -> Result<Self, InputError> {
        let layout = Layout {
            format: None,
            encoding,
            quotes,
            key: column,
            value: ValueColumn::Unwanted,
            has_header: true,
        };
        Self::read(path.as_ref(), layout)
    }

    /// How many keys were left out as repeats.
    pub fn duplicates(&self) -> usize {
        if let Source::Given { duplicates, .. } = self.0 { duplicates } else { 0 }
    }

    /// How many rows of a table were left out for having no key.
    pub fn empty_rows(&self) -> usize {
        self.notes().map_or(0, |notes| notes.rows(Remark::NoKey))
    }

    pub(crate) fn read(path: &Path, layout: Layout<'_>) -> Result<Self, InputError> {
        let read = || {
            let (mut reader, mut keys) = (Reader::open(path, layout)?, Vec::new());
            while let Some(row) = reader.read()? {
                keys.push(row.key);
            }
            if keys.is_empty() {
                return Err(InputError::new("there are no keys in this file"));
            }
            Ok(Self::given(keys, reader.into_notes()))
        };
        read().map_err(|error| error.in_file(path))
    }

    pub(crate) fn notes(&self) -> Option<&Notes> {
        if let Source::Given { notes, .. } = &self.0 { Some(notes) } else { None }
    }

    pub(crate) fn len(&self) -> usize {
        match &self.0 {
            Source::Generated(_, items) => *items,
            Source::Given { keys, .. } => keys.len(),
        }
    }

    pub(crate) fn keys(&self, seed: u64) -> Arc<[Key]> {
        let (distribution, items) = match &self.0 {
            Source::Generated(distribution, items) => (*distribution, *items),
            Source::Given { keys, .. } => return keys.clone(),
        };
        let zipf_bits = (ZIPF_SPARSITY * items).next_power_of_two().ilog2().clamp(16, 32);
        let mut milliseconds: u64 = 1_767_225_600_000;
        let draw = |rng: &mut Random| -> Key {
            match distribution {
                Distribution::Uniform => rng.random::<[u8; 8]>().into(),
                Distribution::Zipf => zipf_key(rng.random(), zipf_bits),
                Distribution::Ascending => {
                    milliseconds += rng.random_range(1..200);
                    format!("{milliseconds}-{:04x}", rng.random::<u16>()).into()
                }
            }
        };
        distinct(draw, items, seed).collect()
    }

    fn given(mut keys: Vec<Key>, notes: Notes) -> Self {
        let (all, mut seen) = (keys.len(), BTreeSet::new());
        keys.retain(|key| seen.insert(key.clone()));
        Self(Source::Given { duplicates: all - keys.len(), keys: keys.into(), notes })
    }
}

/// Zipf keys from a domain of `bits`, which must be from 16 to 32 and have room for them.
pub(crate) fn zipf_keys(items: usize, bits: u32, seed: u64) -> Vec<Key> {
    distinct(|rng| zipf_key(rng.random(), bits), items, seed).collect()
}

fn distinct(mut draw: impl FnMut(&mut Random) -> Key, items: usize, seed: u64) -> impl Iterator<Item = Key> {
    let (mut rng, mut seen) = (Random::seed_from_u64(seed.rotate_left(17) ^ 0x6b65_7973), BTreeSet::new());
    std::iter::repeat_with(move || draw(&mut rng)).filter(move |key| seen.insert(key.clone())).take(items)
}

/// Inverts the distribution whose density at `rank` is proportional to `rank^-θ`.
fn zipf_key(uniform: f64, bits: u32) -> Key {
    let exponent = 1.0 - ZIPF_THETA;
    let top = f64::from(bits).exp2().powf(exponent);
    let rank = (1.0 + uniform * (top - 1.0)).powf(exponent.recip()) as u32;
    ((rank - 1) << (32 - bits)).to_be_bytes().into()
}
