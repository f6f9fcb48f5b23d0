//! What a rule file tells the peer itself, as opposed to its rules.

use super::domain::Domain;
use super::error::unknown;
use crate::key::KeySpace;
use crate::store::LoadUnit;

/// What happens when overlays that were built apart meet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Merging {
    /// Everyone keeps their ranges, and the rules sort out the overlaps.
    #[default]
    Overlap,
    /// The peers of the younger overlay give up their ranges and join the older.
    Absorb,
}

/// How the replicas of a range keep it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Consistency {
    /// Any of them takes writes, and the greatest stamp wins.
    #[default]
    Eventual,
    /// They are a Raft group.
    Agreed,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Settings {
    pub consistency: Consistency,
    pub key_space: KeySpace,
    pub load_unit: LoadUnit,
    pub merging: Merging,
    pub replicas: usize,
    pub refs_per_level: usize,
    pub max_forwards: usize,
    pub patience: u64,
    pub shortcuts: usize,
}

/// A parameter that every rule file has, declared or not.
pub(super) struct Setting {
    pub name: &'static str,
    pub default: f64,
    pub domain: Domain,
    pub apply: fn(&mut Settings, f64),
}

macro_rules! whole_number {
    ($field:ident, $default:literal, $min:literal, $max:literal) => {
        Setting {
            name: stringify!($field),
            default: $default as f64,
            domain: Domain {
                description: concat!("a whole number from ", $min, " to ", $max),
                allows: |value| value.fract() == 0.0 && ($min as f64..=$max as f64).contains(&value),
            },
            apply: |settings, value| settings.$field = value as _,
        }
    };
}

pub(super) const SETTINGS: [Setting; 5] = [
    whole_number!(replicas, 1, 1, 32),
    whole_number!(refs_per_level, 3, 1, 32),
    whole_number!(max_forwards, 16, 0, 64),
    whole_number!(patience, 6, 2, 100000),
    whole_number!(shortcuts, 0, 0, 65536),
];

/// The top-level keys that take one of a few words, in the order of their types' variants.
pub(super) const CHOICES: [(&str, &[&str]); 4] = [
    ("consistency", &["eventual", "agreed"]),
    ("keys", &["ordered", "hashed"]),
    ("load", &["keys", "bytes", "weight", "space"]),
    ("merging", &["overlap", "absorb"]),
];

impl Settings {
    /// Sets the choice `key` to `word`, or says why not.
    pub(super) fn choose(&mut self, key: &str, word: &str) -> Result<(), String> {
        match (key, word) {
            ("consistency", "eventual") => self.consistency = Consistency::Eventual,
            ("consistency", "agreed") => self.consistency = Consistency::Agreed,
            ("keys", "ordered") => self.key_space = KeySpace::Ordered,
            ("keys", "hashed") => self.key_space = KeySpace::Hashed,
            ("load", "keys") => self.load_unit = LoadUnit::Keys,
            ("load", "bytes") => self.load_unit = LoadUnit::Bytes,
            ("load", "weight") => self.load_unit = LoadUnit::Weight,
            ("load", "space") => self.load_unit = LoadUnit::Space,
            ("merging", "overlap") => self.merging = Merging::Overlap,
            ("merging", "absorb") => self.merging = Merging::Absorb,
            _ => {
                let words = CHOICES
                    .iter()
                    .filter(|(choice, _)| *choice == key)
                    .flat_map(|(_, words)| words.iter().copied());
                return Err(unknown(&format!("value for `{key}`:"), word, words));
            }
        }
        Ok(())
    }

    /// Each of [`CHOICES`], with its word.
    pub(crate) fn choices(&self) -> [(&'static str, &'static str); CHOICES.len()] {
        let places = [
            self.consistency as usize,
            self.key_space as usize,
            self.load_unit as usize,
            self.merging as usize,
        ];
        std::array::from_fn(|nth| (CHOICES[nth].0, CHOICES[nth].1[places[nth]]))
    }

    /// How many copies of a write must exist before it is acknowledged.
    pub(crate) fn majority(&self) -> usize {
        self.replicas / 2 + 1
    }
}
