//! Warning of a secret or a password that is easy to guess.

/// As powers of ten. Whoever can reach the peers' port gets a certificate that the secret has signed, and can
/// test guesses against it at home. Each guess at the password has to be sent.
const SECRET_GUESSES: f64 = 15.0;
const PASSWORD_GUESSES: f64 = 10.0;
const OBVIOUS_WORDS: [&str; 4] = ["pgrid", "redis", "cluster", "node"];

pub(super) fn judge_secret(secret: &[u8]) {
    // In Latin-1, since every byte of a binary secret counts.
    if is_guessable(&String::from_iter(secret.iter().copied().map(char::from)), SECRET_GUESSES) {
        tracing::warn!(
            "the secret is easy to guess, and whoever guesses it can read and change every key; make one with `pgrid keygen`"
        );
    }
}

pub(super) fn judge_password(password: &str) {
    if is_guessable(password, PASSWORD_GUESSES) {
        tracing::warn!("the password is easy to guess; make one with `pgrid keygen`");
    }
}

fn is_guessable(text: &str, guesses_log10: f64) -> bool {
    zxcvbn::zxcvbn(text, &OBVIOUS_WORDS).guesses_log10() < guesses_log10
}

#[test]
fn words_runs_and_repeats_are_guessable_however_long() {
    let made_up = [
        "changemechangeme",
        "my-cluster-secret",
        "0123456789abcdef",
        "P@ssw0rdP@ssw0rd1",
        &"ab12".repeat(1024),
    ];
    for secret in made_up {
        assert!(is_guessable(secret, SECRET_GUESSES), "{secret}");
    }
    for seed in 0u64..8 {
        let random = format!("{:032x}", xxhash_rust::xxh3::xxh3_128(&seed.to_be_bytes()));
        assert!(!is_guessable(&random, SECRET_GUESSES), "{random}");
    }
}
