//! Paths in settings, which no shell may have seen.

use std::path::{Component, Path, PathBuf};

use crate::cli::Failure;

/// `typed` in full, if it is in the home directory, and otherwise from `base`.
pub(super) fn resolve(typed: &Path, base: &Path) -> Result<PathBuf, Failure> {
    let (literal, mut parts) = (base.join(typed), typed.components());
    let Some(Component::Normal(first)) = parts.next() else { return Ok(literal) };
    let shown = typed.display();
    let refuse = |why: &str| {
        Failure::usage(format!(
            "cannot use the path {shown}: {why}. Write it in full, or as ./{shown} to mean just that"
        ))
    };
    match first.as_encoded_bytes() {
        b"~" if literal.exists() => Err(refuse("it is also there under a directory that is named `~`")),
        b"~" => Ok(std::env::home_dir().ok_or_else(|| refuse("there is no home directory"))?.join(parts)),
        [b'~' | b'$', ..] => Err(refuse("only `~/` is expanded")),
        _ => Ok(literal),
    }
}
