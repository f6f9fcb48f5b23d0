//! A node's settings, and the checks that keep them safe.

use std::net::{IpAddr, SocketAddr, TcpListener, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;

use super::book::{MAX_ADDRESS_LEN, MAX_ZONE_LEN};
use super::preference::Preference;
use super::secret::Password;
use super::{NodeError, Secret};
use crate::rules::Rules;

const MAX_JOINS: usize = 64;
const MAX_NAME_LEN: usize = 256;

/// How to start a [`Node`](super::Node). Addresses are `HOST:PORT`, and port 0 picks a free one.
#[derive(Clone)]
#[must_use]
pub struct NodeBuilder {
    pub(super) data: PathBuf,
    pub(crate) rules: Preference,
    pub(super) join: Vec<String>,
    pub(super) secret: Option<Secret>,
    pub(super) cluster_name: String,
    pub(super) password: Option<Password>,
    pub(super) tls: Option<(PathBuf, PathBuf)>,
    pub(super) capacity: f64,
    pub(super) zone: Option<String>,
    pub(super) cache_bytes: u64,
    pub(super) round: Duration,
    pub(super) max_clients: usize,
    pub(super) idle_timeout: Duration,
    pub(super) multi: Multi,
    pub(super) threads: Option<usize>,
    pub(super) copy_rate: Option<u64>,
    pub(super) reserve_bytes: Option<u64>,
    pub(super) salvage: bool,
    /// Nobody can be looking for an earlier node at its address.
    pub(crate) is_surely_new: bool,
    listen: String,
    advertise: Option<String>,
    client: Option<String>,
    http: Option<String>,
}

/// What a node does when a Redis client asks for a transaction, which pgrid does not have.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Multi {
    /// `MULTI` is an error, and so is every command up to its `EXEC` or `DISCARD`.
    #[default]
    Refuse,
    /// The commands run at `EXEC`, in order. Other clients' commands run between them, and a crash can stop them half-way.
    Batch,
}

/// A node's ports, open but not yet served.
pub(super) struct Ports {
    pub peers: TcpListener,
    pub client: Option<TcpListener>,
    pub http: Option<TcpListener>,
    pub advertised: String,
    /// Whether an earlier node may have had the same address.
    pub is_fixed: bool,
}

impl Ports {
    /// Where clients can reach the node. For a wildcard address, that is on the host that other nodes dial.
    pub(super) fn advertised_to_clients(&self) -> Option<String> {
        let bound = self.client.as_ref()?.local_addr().ok()?;
        let (host, _) = self.advertised.rsplit_once(':')?;
        Some(if bound.ip().is_unspecified() { format!("{host}:{}", bound.port()) } else { bound.to_string() })
    }
}

impl NodeBuilder {
    pub(super) fn new(data: PathBuf) -> Self {
        Self {
            data,
            rules: Preference::default(),
            join: Vec::new(),
            secret: None,
            cluster_name: String::new(),
            password: None,
            tls: None,
            capacity: 1.0,
            zone: None,
            cache_bytes: 128 << 20,
            round: Duration::from_millis(500),
            max_clients: 1024,
            idle_timeout: Duration::from_secs(3600),
            multi: Multi::Refuse,
            threads: None,
            copy_rate: None,
            reserve_bytes: None,
            salvage: false,
            is_surely_new: false,
            listen: "127.0.0.1:0".to_owned(),
            advertise: None,
            client: None,
            http: None,
        }
    }

    /// Where other nodes connect. By default a free port on loopback; anything else needs a secret.
    pub fn listen(self, address: impl ToString) -> Self {
        Self { listen: address.to_string(), ..self }
    }

    /// What other nodes should dial, if that is not where this one listens.
    pub fn advertise(self, address: impl ToString) -> Self {
        Self { advertise: Some(address.to_string()), ..self }
    }

    /// Serves the Redis protocol. Anything but loopback needs a password.
    pub fn client(self, address: impl ToString) -> Self {
        Self { client: Some(address.to_string()), ..self }
    }

    /// Serves the dashboard, status and metrics. Anything but loopback needs a password.
    pub fn http(self, address: impl ToString) -> Self {
        Self { http: Some(address.to_string()), ..self }
    }

    /// Adds a node to join, or a name that several have. They need not be up yet. With none, a new node founds
    /// a cluster.
    pub fn join(mut self, address: impl ToString) -> Self {
        self.join.push(address.to_string());
        self
    }

    /// The strategy of a cluster that this node founds, by default `pgrid-cluster`. In any other it runs the
    /// cluster's rules, until all the nodes have been restarted with the same new ones.
    pub fn rules(self, rules: Rules) -> Self {
        Self { rules: Preference::Named(rules), ..self }
    }

    /// The secret that all nodes of the cluster share.
    pub fn secret(self, secret: Secret) -> Self {
        Self { secret: Some(secret), ..self }
    }

    /// Nodes with different names refuse each other, even with the same secret.
    pub fn cluster_name(self, name: impl ToString) -> Self {
        Self { cluster_name: name.to_string(), ..self }
    }

    /// What clients and the dashboard's readers must give. An empty one is no password. With no secret,
    /// other nodes need it too.
    pub fn password(self, password: impl AsRef<[u8]>) -> Self {
        Self {
            password: Some(password.as_ref()).filter(|password| !password.is_empty()).map(Password::new),
            ..self
        }
    }

    /// Puts the client and HTTP ports under TLS, with a certificate chain and its key in PEM files.
    pub fn tls(self, certificate: impl Into<PathBuf>, key: impl Into<PathBuf>) -> Self {
        Self { tls: Some((certificate.into(), key.into())), ..self }
    }

    /// How much load this node should bear, relative to others. By default 1.
    pub fn capacity(self, capacity: f64) -> Self {
        Self { capacity, ..self }
    }

    /// The name of what this node can fail together with others in, such as a rack. Under
    /// `pgrid-cluster` the copies of a key go to different zones. An empty name is no zone.
    pub fn zone(self, zone: impl ToString) -> Self {
        Self { zone: Some(zone.to_string()).filter(|zone| !zone.is_empty()), ..self }
    }

    /// Memory for caching the disk. By default 128 MiB.
    pub fn cache_bytes(self, cache_bytes: u64) -> Self {
        Self { cache_bytes, ..self }
    }

    /// The unit of every time-out, the same on all nodes. By default 500 ms.
    pub fn round(self, round: Duration) -> Self {
        Self { round, ..self }
    }

    /// How many clients may be connected at once. By default 1,024, and fewer if the process may not open
    /// enough files. A node raises the process's soft limit on those as it starts.
    pub fn max_clients(self, max_clients: usize) -> Self {
        Self { max_clients, ..self }
    }

    /// How long a client may stay connected and silent. By default an hour.
    pub fn idle_timeout(self, idle_timeout: Duration) -> Self {
        Self { idle_timeout, ..self }
    }

    /// What it does with `MULTI`. By default it refuses.
    pub fn multi(self, multi: Multi) -> Self {
        Self { multi, ..self }
    }

    /// Threads for TLS and clients. With 0 the peer's own thread does that. By default two fewer than
    /// the machine has cores, and 8 at most.
    pub fn threads(self, threads: usize) -> Self {
        Self { threads: Some(threads), ..self }
    }

    /// The most bytes a second that it copies from other nodes for balance and repair. By default no limit.
    pub fn copy_rate(self, bytes_a_second: u64) -> Self {
        Self { copy_rate: Some(bytes_a_second), ..self }
    }

    /// How much of the disk it leaves free, beside room to rewrite its tables. By default 256 MiB, or a
    /// quarter of a small disk.
    pub fn reserve_bytes(self, reserve_bytes: u64) -> Self {
        Self { reserve_bytes: Some(reserve_bytes), ..self }
    }

    /// If the directory is damaged, starts a new node with the keys that can be read, and does not refuse.
    pub fn salvage(self, salvage: bool) -> Self {
        Self { salvage, ..self }
    }

    /// Whether `address`, if it leads to this node, is sure to be of no other.
    pub(super) fn is_own_name(&self, address: &str) -> bool {
        let Some(host) = host_of(address) else { return false };
        let mut own = self.advertise.iter().chain([&self.listen]).filter_map(|address| host_of(address));
        host.parse::<IpAddr>().is_ok()
            || host.eq_ignore_ascii_case("localhost")
            || own.any(|own| own.eq_ignore_ascii_case(host))
            || is_this_machine(host)
    }

    pub(super) fn http_host(&self) -> &str {
        self.http.as_deref().and_then(|address| address.rsplit_once(':')).map_or("", |(host, _)| host)
    }

    /// Checks every setting, and only then opens the ports.
    pub(super) fn bind(&self) -> Result<Ports, NodeError> {
        let listen = resolve("--listen", &self.listen)?;
        let client = self.client.as_deref().map(|address| resolve("--client", address)).transpose()?;
        let http = self.http.as_deref().map(|address| resolve("--http", address)).transpose()?;
        self.check(listen, [client, http]).map_err(NodeError::Setting)?;

        let open = |address: SocketAddr| {
            let listener = TcpListener::bind(address)
                .and_then(|listener| listener.set_nonblocking(true).map(|()| listener));
            listener.map_err(NodeError::system(format!("cannot listen on {address}")))
        };
        let peers = open(listen)?;
        let bound = peers.local_addr().map_err(NodeError::system("cannot listen"))?;
        let advertised = self.advertise.clone().unwrap_or(bound.to_string());
        Ok(Ports {
            peers,
            client: client.map(open).transpose()?,
            http: http.map(open).transpose()?,
            advertised,
            is_fixed: listen.port() != 0,
        })
    }

    fn check(&self, listen: SocketAddr, for_clients: [Option<SocketAddr>; 2]) -> Result<(), String> {
        let require = |holds: bool, otherwise: &str| if holds { Ok(()) } else { Err(otherwise.to_owned()) };
        let dialled = || self.advertise.iter().chain(&self.join);
        if let Some(address) = dialled().find(|address| host_of(address).is_none()) {
            return Err(format!("{address:?} is not an address; write HOST:PORT"));
        }
        let is_private = listen.ip().is_loopback()
            && self.advertise.iter().filter_map(|address| host_of(address)).all(is_loopback);
        require(
            is_private || self.secret.is_some(),
            "a peer address beyond loopback needs a secret: write one with `pgrid keygen FILE`, and give every node --secret-file FILE",
        )?;
        require(
            self.password.is_some() || for_clients.iter().flatten().all(|address| address.ip().is_loopback()),
            "a client or HTTP address beyond loopback needs a password: give --password-file FILE, or set PGRID_PASSWORD",
        )?;
        require(
            !listen.ip().is_unspecified() || self.advertise.is_some(),
            "other nodes cannot dial a wildcard address: say what they should dial, with --advertise HOST:PORT",
        )?;
        require(self.join.len() <= MAX_JOINS, "--join may be given 64 times at most")?;
        require(self.cluster_name.len() <= MAX_NAME_LEN, "a cluster's name may have 256 bytes at most")?;
        require(
            self.zone.iter().all(|zone| zone.len() <= MAX_ZONE_LEN),
            "a zone's name may have 64 bytes at most",
        )?;
        require((1e-6..=1e6).contains(&self.capacity), "the capacity must be from 0.000001 to 1000000")?;
        require((1 << 20..=1 << 40).contains(&self.cache_bytes), "the cache must be from 1 MiB to 1 TiB")?;
        require((20..=60_000).contains(&self.round.as_millis()), "a round must last from 20 ms to a minute")?;
        require(self.threads.is_none_or(|threads| threads <= 256), "--threads must be from 0 to 256")?;
        require(
            self.copy_rate.is_none_or(|rate| rate >= 1 << 20),
            "the copy rate must be 1 MiB a second or more",
        )?;
        require((1..=1_000_000).contains(&self.max_clients), "--max-clients must be from 1 to 1000000")?;
        require(
            (1..=1 << 25).contains(&self.idle_timeout.as_secs()),
            "the idle timeout must be from a second to a year",
        )
    }
}

fn resolve(setting: &str, address: &str) -> Result<SocketAddr, NodeError> {
    let found = address
        .to_socket_addrs()
        .map_err(NodeError::setting(format!("{setting} {address:?} is not a usable HOST:PORT")))?;
    found
        .min_by_key(SocketAddr::is_ipv6)
        .ok_or_else(|| NodeError::Setting(format!("{setting} {address:?} names no address")))
}

pub(super) fn is_loopback(host: &str) -> bool {
    host.eq_ignore_ascii_case("localhost")
        || host.trim_matches(['[', ']']).parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
}

fn host_of(address: &str) -> Option<&str> {
    let (host, port) = address.rsplit_once(':')?;
    let is_plain = host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:[]%".contains(&byte));
    let is_valid = is_plain
        && !host.is_empty()
        && address.len() <= MAX_ADDRESS_LEN
        && port.parse().is_ok_and(|port: u16| port > 0);
    is_valid.then(|| host.trim_matches(['[', ']']))
}

/// With or without its domain.
#[cfg(unix)]
fn is_this_machine(host: &str) -> bool {
    let first_label = |name: &str| name.split('.').next().map(str::to_ascii_lowercase);
    first_label(host) == first_label(&rustix::system::uname().nodename().to_string_lossy())
}

#[cfg(not(unix))]
fn is_this_machine(_: &str) -> bool {
    false
}
