use std::path::Path;
use std::{env, fs};

/// Writes the target's generated seeds to the directory that `SOW_INTO` names, if it is set.
pub fn seeds() {
    let Some(corpus) = env::var_os("SOW_INTO") else { return };
    for (nth, seed) in pgrid::fuzz::seeds(env!("CARGO_BIN_NAME")).iter().enumerate() {
        fs::write(Path::new(&corpus).join(format!("seed-{nth}")), seed).expect("cannot write a seed");
    }
}
