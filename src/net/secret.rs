//! The secret that peers share, and the password that clients give.

use std::fmt;
use std::fs::File;
use std::io::Read;
use std::num::NonZeroU32;
use std::path::Path;

use ring::digest::{SHA256, digest};
use ring::rand::{SecureRandom, SystemRandom};
use ring::{hkdf, pbkdf2};
use subtle::ConstantTimeEq;

use super::NodeError;

const LEN: std::ops::RangeInclusive<usize> = 16..=4096;
/// Guesses at a secret can be tested without a node, and a password is easier to guess. This makes each cost more.
const STRETCHING: NonZeroU32 = NonZeroU32::new(200_000).expect("it is not zero");

/// What makes a node a member of a cluster. Whoever has it can read and change every key.
#[derive(Clone)]
pub struct Secret(Vec<u8>);

impl Secret {
    /// A new secret: 256 random bits, in hex.
    pub fn generate() -> Result<Self, NodeError> {
        Ok(Self(hex::encode(random::<32>()?).into()))
    }

    /// The secret in a file that `pgrid keygen` wrote.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, NodeError> {
        let (path, mut bytes) = (path.as_ref(), Vec::new());
        let read = File::open(path).and_then(|file| file.take(*LEN.end() as u64 + 1).read_to_end(&mut bytes));
        read.map_err(NodeError::setting(format!("cannot read the secret file {}", path.display())))?;
        Self::from_bytes(&bytes).map_err(NodeError::setting(path.display()))
    }

    /// The secret in what such a file holds. White space around it does not count.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, NodeError> {
        let secret = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes).trim_ascii();
        if !LEN.contains(&secret.len()) || bytes.len() > *LEN.end() {
            return Err(NodeError::Setting(
                "a secret has 16 to 4096 bytes; make one with `pgrid keygen`".into(),
            ));
        }
        Ok(Self(secret.to_vec()))
    }

    /// What to put in a secret file.
    pub fn expose(&self) -> &[u8] {
        &self.0
    }

    /// For nodes that only listen on loopback. It keeps nobody out.
    pub(super) fn none() -> Self {
        Self(Vec::new())
    }

    /// If a release derived another key, its nodes could not tell those of other releases why they refuse them.
    pub(super) fn signing_seed(&self) -> Option<[u8; 32]> {
        let (material, mut seed) = (hkdf::Salt::new(hkdf::HKDF_SHA256, b"pgrid").extract(&self.0), [0; 32]);
        material.expand(&[b"cluster authority"], hkdf::HKDF_SHA256).ok()?.fill(&mut seed).ok()?;
        Some(seed)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

/// Kept as a digest, so that comparing takes the same time whatever is offered.
#[derive(Clone, Copy)]
pub(super) struct Password(ring::digest::Digest);

impl Password {
    pub(super) fn new(password: &[u8]) -> Self {
        Self(digest(&SHA256, password))
    }

    /// What stands in for the secret of nodes that have none.
    pub(super) fn to_secret(self) -> Secret {
        let mut secret = vec![0; 32];
        pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA256, STRETCHING, b"pgrid peers", self.0.as_ref(), &mut secret);
        Secret(secret)
    }

    pub(super) fn matches(&self, offered: &[u8]) -> bool {
        self.0.as_ref().ct_eq(Self::new(offered).0.as_ref()).into()
    }
}

pub(super) fn random<const N: usize>() -> Result<[u8; N], NodeError> {
    let mut bytes = [0; N];
    SystemRandom::new().fill(&mut bytes).map_err(NodeError::system("the system has no random numbers"))?;
    Ok(bytes)
}

/// Short enough for JavaScript to hold exactly.
pub(super) fn random_48_bits() -> Result<u64, NodeError> {
    Ok(u64::from_be_bytes(random()?) >> 16)
}
