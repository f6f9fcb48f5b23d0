//! The `pgrid` command.

/// Peers make and drop many small values, which this does markedly faster than the system's.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    pgrid::cli::main()
}
