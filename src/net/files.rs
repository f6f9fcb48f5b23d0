//! Sharing out the files that a process may have open, so that clients cannot leave the disk with none.

/// For the listeners, the threads' event queues, the journal and the tables being written.
const FOR_THE_REST: usize = 96;

#[derive(Debug, PartialEq)]
pub(super) struct OpenFiles {
    pub tables: usize,
    /// Connections that other nodes dial. As many are left for those that this one dials.
    pub peers: usize,
    pub http: usize,
    pub clients: usize,
}

impl OpenFiles {
    /// Raises the process's soft limit as far as it may.
    pub(super) fn claim(max_clients: usize) -> Self {
        let limit = raise_limit();
        let shares = Self::within(limit, max_clients);
        if shares.clients < max_clients {
            tracing::warn!(
                "this process may open only {limit} files, so it takes {} clients and not {max_clients}; raise `ulimit -Hn`",
                shares.clients
            );
        }
        shares
    }

    fn within(limit: usize, max_clients: usize) -> Self {
        let (tables, peers, http) =
            ((limit / 8).clamp(16, 4096), (limit / 8).clamp(16, 4096), (limit / 16).clamp(4, 1024));
        let clients = limit.saturating_sub(FOR_THE_REST + tables + 2 * peers + http).clamp(1, max_clients);
        Self { tables, peers, http, clients }
    }
}

#[cfg(unix)]
fn raise_limit() -> usize {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    // Some systems have a hard limit that they do not grant.
    let mut wishes = [maximum, Some(1 << 20), Some(10_240)]
        .into_iter()
        .flatten()
        .filter(|&wish| current.is_some_and(|current| wish > current));
    let raised =
        wishes.find(|&wish| setrlimit(Resource::Nofile, Rlimit { current: Some(wish), maximum }).is_ok());
    raised.or(current).map_or(usize::MAX, |limit| usize::try_from(limit).unwrap_or(usize::MAX))
}

#[cfg(not(unix))]
fn raise_limit() -> usize {
    usize::MAX
}

#[test]
fn clients_get_what_the_disk_and_the_peers_leave() {
    assert_eq!(OpenFiles::within(1024, 1024), OpenFiles { tables: 128, peers: 128, http: 64, clients: 480 });
    assert_eq!(OpenFiles::within(1 << 20, 1024).clients, 1024);
}
