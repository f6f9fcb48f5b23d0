//! Arguments and terminal output. Not part of the library's interface.

mod failure;
mod reproduce;
mod rules;
mod sim;
mod style;
mod summary;

use std::io::{self, IsTerminal};
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use tracing_subscriber::EnvFilter;

use failure::Failure;

/// A P-Grid overlay: peers split an ordered key space among themselves, by rules that you can edit.
#[derive(Parser)]
#[command(
    name = "pgrid",
    version,
    after_help = "\
Examples:
  pgrid sim                                   simulate 256 peers
  pgrid sim --peers 1024 --keys words.txt     on keys of your own
  pgrid rules show pgrid > mine.toml          copy a strategy to edit"
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Simulate an overlay until it settles, and summarise it
    Sim(Box<sim::SimArgs>),
    /// List, show and check rule files
    #[command(subcommand)]
    Rules(rules::RulesCommand),
    /// Run the papers' experiments, and print the published figures beside ours
    Reproduce(reproduce::ReproduceArgs),
}

/// Runs the command line. Exits 0 on success, 2 for bad usage or input, and 1 otherwise.
pub fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Sim(args) => sim::run(*args),
        Command::Rules(command) => rules::run(command),
        Command::Reproduce(args) => reproduce::run(args),
    };
    outcome.map_or_else(Failure::report, |()| ExitCode::SUCCESS)
}

/// Logs to standard error at `level`, unless `RUST_LOG` says otherwise.
fn start_logging(level: &str) {
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new(level));
    let log = tracing_subscriber::fmt().with_env_filter(filter).with_ansi(io::stderr().is_terminal());
    log.with_writer(io::stderr).init();
}
