//! Arguments and terminal output. Not part of the library's interface.

mod client;
mod compare;
mod environment;
mod failure;
mod logging;
mod node;
mod pages;
mod reproduce;
mod route;
mod rule_options;
mod rules;
mod setup;
mod sim;
mod style;
mod summary;
mod sweep;
mod template;
mod trace;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use environment::Unknown;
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
  pgrid rules show pgrid > mine.toml          copy a strategy to edit
  pgrid compare pgrid hashing buckets         strategies side by side
  pgrid cluster                               three durable nodes on this machine"
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Simulate an overlay until it settles, and summarise it
    Sim(Box<sim::SimArgs>),
    /// List, show and check rule files, and put one on a running cluster
    #[command(subcommand)]
    Rules(rules::RulesCommand),
    /// Run several strategies on the same keys, seeds and faults
    Compare(Box<compare::CompareArgs>),
    /// Run an experiment file: rule sets, a grid of parameters, seeds and a timeline
    Sweep(sweep::SweepArgs),
    /// Run the papers' experiments, and print the published figures beside ours
    Reproduce(reproduce::ReproduceArgs),
    /// Start a cluster on this machine, until Ctrl-C
    Cluster(node::cluster::ClusterArgs),
    /// Run one node of a cluster
    #[command(after_help = "\
Examples:
  pgrid node --data ./a
  pgrid node --data ./b --listen 127.0.0.1:7601 --client 127.0.0.1:7380 --http 127.0.0.1:7481 --join 127.0.0.1:7600
  pgrid node --config /etc/pgrid/node.toml")]
    Node(Box<node::settings::Settings>),
    /// Make the secret that a cluster's nodes share
    #[command(after_help = "Examples:\n  pgrid keygen cluster.secret")]
    Keygen {
        /// A new file, which only you can read; by default standard output
        file: Option<PathBuf>,
    },
    #[command(flatten)]
    Client(Box<client::ClientCommand>),
    /// Print completions for a shell
    #[command(
        after_help = "Examples:\n  source <(pgrid completions bash)\n  pgrid completions fish > ~/.config/fish/completions/pgrid.fish"
    )]
    Completions { shell: clap_complete::Shell },
}

/// Runs the command line. Exits 0 on success, 2 for bad usage or input, and 1 otherwise.
pub fn main() -> ExitCode {
    let (command, unknown) = (Cli::parse().command, Unknown::variables(&Cli::command()));
    if !matches!(command, Command::Node(_)) {
        unknown.iter().filter(|it| it.is_misspelt()).for_each(|misspelt| eprintln!("warning: {misspelt}"));
    }
    let outcome = match command {
        Command::Sim(args) => sim::run(*args),
        Command::Rules(command) => rules::run(command),
        Command::Compare(args) => compare::run(*args),
        Command::Sweep(args) => sweep::run(args),
        Command::Reproduce(args) => reproduce::run(args),
        Command::Cluster(args) => node::cluster::run(args),
        Command::Node(settings) => return node::run(&settings, &unknown),
        Command::Keygen { file } => node::keygen(file.as_deref()),
        Command::Client(command) => client::run(*command),
        Command::Completions { shell } => print_completions(shell),
    };
    outcome.map_or_else(Failure::report, |()| ExitCode::SUCCESS)
}

fn print_completions(shell: clap_complete::Shell) -> Result<(), Failure> {
    // Into memory first, since the generator panics if a write fails.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "pgrid", &mut script);
    Ok(io::stdout().write_all(&script)?)
}

fn start_logging(level: &str) {
    logging::start(level, logging::LogFormat::Text);
}
