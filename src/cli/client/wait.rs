//! `pgrid status --wait`.

use std::time::Duration;

use super::remote::{Remote, Target};
use crate::actor::WallClock;
use crate::cli::Failure;
use crate::cli::style::spinner;
use crate::net::status::{Bounds, Cluster};

const LOOK_INTERVAL: Duration = Duration::from_millis(250);
/// A node that is frozen must not hold up the time-out for long.
const LOOK_TIME: Duration = Duration::from_secs(5);
/// Longer than the rules rest between one move and the next.
const QUIET_ROUNDS: u32 = 10;
/// However short the rounds are, the nodes must be asked several times.
const LEAST_QUIET_TIME: Duration = Duration::from_millis(2500);

/// Which node has which keys, however it has cut them.
type Layout = Vec<(u64, Vec<Bounds>)>;

/// Returns once the cluster has been whole, with `nodes` or more and the same layout, for a while.
pub(super) fn until_at_rest(target: &Target, nodes: usize, timeout: Duration) -> Result<(), Failure> {
    let (clock, progress) = (WallClock::start(), spinner());
    let elapsed = || Duration::from_micros(clock.uptime());
    let (mut remote, mut quiet): (_, Option<(Layout, Duration)>) = (None, None);
    loop {
        let lack = match look(target, &mut remote).map(|cluster| require_whole(cluster, nodes)) {
            Ok(Ok(cluster)) => {
                let layout = layout(&cluster);
                quiet.take_if(|(earlier, _)| *earlier != layout);
                let &mut (_, since) = quiet.get_or_insert((layout, elapsed()));
                if elapsed() - since >= quiet_time(&cluster) {
                    return Ok(());
                }
                "it has not been still for long enough".to_owned()
            }
            Ok(Err(why)) | Err(Failure::Unreachable(why)) => {
                quiet = None;
                why
            }
            Err(failure) => return Err(failure),
        };
        if elapsed() >= timeout {
            return Err(Failure::other(format!(
                "the cluster is not whole and at rest after {timeout:?}; {lack}"
            )));
        }
        progress.set_message(lack);
        std::thread::sleep(LOOK_INTERVAL);
    }
}

/// Connects if need be, since the node may be the one that is restarting.
fn look(target: &Target, kept: &mut Option<Remote>) -> Result<Cluster, Failure> {
    let mut remote = kept.take().map_or_else(|| target.connect_within(LOOK_TIME), Ok)?;
    remote.cluster().inspect(|_| *kept = Some(remote))
}

fn require_whole(cluster: Cluster, nodes: usize) -> Result<Cluster, String> {
    let (mut shortcomings, size) = (cluster.shortcomings(), cluster.nodes.len() + cluster.unasked);
    shortcomings.extend((size < nodes).then(|| format!("nodes up: {size} of {nodes}")));
    if shortcomings.is_empty() { Ok(cluster) } else { Err(shortcomings.join("; ")) }
}

fn layout(cluster: &Cluster) -> Layout {
    let joined = |ranges: &[Bounds]| {
        let runs = ranges.chunk_by(|(_, end), (start, _)| end.as_ref() == Some(start));
        runs.map(|run| (run[0].0.clone(), run[run.len() - 1].1.clone())).collect()
    };
    cluster.nodes.iter().map(|node| (node.id, joined(&node.ranges))).collect()
}

fn quiet_time(cluster: &Cluster) -> Duration {
    let round = cluster.nodes.first().map_or(0, |node| node.round_ms);
    Duration::from_millis(round).saturating_mul(QUIET_ROUNDS).max(LEAST_QUIET_TIME)
}
