//! `pgrid leave`.

use std::io::Write;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use clap::Args;
use indicatif::ProgressBar;

use super::consent::Consent;
use super::remote::Target;
use crate::cli::Failure;
use crate::cli::style::{count, spinner};
use crate::net::status::{Cluster, Status};

/// On a terminal, and in a log, where each takes a line.
const PROGRESS_INTERVALS: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(2)];

#[derive(Args)]
#[command(after_help = "\
It asks first if fewer nodes would be left than the rules keep copies. Ctrl-C does not stop the node from leaving.

Examples:
  pgrid leave --node db4
  pgrid leave --node db4 --cancel")]
pub(in crate::cli) struct LeaveArgs {
    /// Call off a leave that is under way
    #[arg(long, conflicts_with = "yes")]
    cancel: bool,
    #[command(flatten)]
    consent: Consent,
    #[command(flatten)]
    target: Target,
}

pub(super) fn run(args: &LeaveArgs, out: &mut impl Write) -> Result<(), Failure> {
    let mut remote = args.target.connect()?;
    if args.cancel {
        let was_leaving = remote.ask(&redis::cmd("PGRID.STAY"))?;
        return Ok(writeln!(
            out,
            "{}",
            if was_leaving { "The node stays." } else { "The node is not leaving." }
        )?);
    }
    let shortfall = shortfall(&remote.cluster()?);
    if let Some(shortfall) = &shortfall {
        writeln!(out, "{shortfall}")?;
        args.consent.obtain("Leave anyway?", out)?;
    }
    let mut request = redis::cmd("PGRID.LEAVE");
    request.arg((args.consent.yes || shortfall.is_some()).then_some("FORCE"));
    remote.wait_at_most(None)?;
    let (under_way, ended) = mpsc::channel::<()>();
    std::thread::scope(|scope| {
        scope.spawn(move || show_progress(&args.target, &ended));
        let outcome = remote.ask::<()>(&request);
        drop(under_way);
        outcome
    })?;
    Ok(writeln!(out, "The node has handed over its keys and left.")?)
}

/// With nobody left at all there is nothing to ask, since the node refuses.
fn shortfall(cluster: &Cluster) -> Option<String> {
    let (own, staying) = (cluster.nodes.first()?, cluster.others_staying());
    (1..own.replicas).contains(&staying).then(|| {
        let peril = match staying {
            1 => "Every key would be lost with that node's disk.",
            _ if staying <= own.replicas / 2 + 1 => "Writes would fail while any of them is down.",
            _ => "Fewer of them could fail.",
        };
        format!(
            "Without the node at {}, only {staying} running {} would be left, and the rules ask for {} copies of each key.\n{peril}",
            own.address,
            if staying == 1 { "node" } else { "nodes" },
            own.replicas
        )
    })
}

/// The leave goes on whether or not this can be shown.
fn show_progress(target: &Target, ended: &mpsc::Receiver<()>) {
    let (progress, mut remote) = (spinner().with_message("handing over"), None);
    let interval = PROGRESS_INTERVALS[usize::from(progress.is_hidden())];
    while ended.recv_timeout(interval) == Err(RecvTimeoutError::Timeout) {
        remote = remote.or_else(|| target.connect_within(PROGRESS_INTERVALS[1]).ok());
        match remote.as_mut().map(|remote| remote.status()) {
            Some(Ok(status)) => show(&progress, &status),
            _ => remote = None,
        }
    }
}

fn show(progress: &ProgressBar, status: &Status) {
    let hold_up = status.leave_held_up_by.as_ref().map(|why| format!("; no progress, since {why}"));
    let line = format!("handing over: {} keys left{}", count(status.key_count), hold_up.unwrap_or_default());
    if progress.is_hidden() && progress.message() != line {
        eprintln!("{line}");
    }
    progress.set_message(line);
}
