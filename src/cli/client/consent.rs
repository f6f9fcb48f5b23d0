//! Asking before something that is dangerous.

use std::io::{self, BufRead, IsTerminal, Read, Write};

use clap::Args;

use crate::cli::Failure;

#[derive(Args)]
pub(in crate::cli) struct Consent {
    /// Do not ask
    #[arg(long, short)]
    pub(super) yes: bool,
}

impl Consent {
    /// What will happen should have been written to `out`.
    pub(super) fn obtain(&self, question: &str, out: &mut impl Write) -> Result<(), Failure> {
        if self.yes {
            return Ok(());
        }
        out.flush()?;
        if !io::stdin().is_terminal() {
            return Err(Failure::other(
                "nothing was changed, since there is no terminal to ask at; give --yes",
            ));
        }
        eprint!("{question} [yes/no] ");
        let mut answer = Vec::new();
        io::stdin().lock().take(64).read_until(b'\n', &mut answer)?;
        match &*answer.trim_ascii().to_ascii_lowercase() {
            b"y" | b"yes" => Ok(()),
            _ => Err(Failure::other("nothing was changed")),
        }
    }
}
