//! A node's settings: from flags, else the environment, else a TOML file.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;
use clap::builder::BoolishValueParser;
use serde::{Deserialize, Deserializer};

use super::paths;
use super::strength::{judge_password, judge_secret};
use crate::cli::Failure;
use crate::cli::logging::LogFormat;
use crate::cli::rule_options::{self, Override};
use crate::cli::setup::named;
use crate::net::{Multi, Node, NodeBuilder, Secret};
use crate::rules::{parse_toml, read_text};

pub(in crate::cli) const PEER_PORT: u16 = 7600;
pub(in crate::cli) const CLIENT_PORT: u16 = 7379;
pub(in crate::cli) const HTTP_PORT: u16 = 7480;
pub(super) const MULTI: &[&str] = &["refuse", "batch"];

#[derive(Args, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(in crate::cli) struct Settings {
    /// A TOML file with any of these settings, under the same names
    #[arg(long, value_name = "FILE", env = "PGRID_CONFIG")]
    #[serde(skip)]
    config: Option<PathBuf>,
    /// Where the node keeps its keys and identity
    #[arg(long, value_name = "DIR", env = "PGRID_DATA")]
    data: Option<PathBuf>,
    /// Where other nodes connect [default: 127.0.0.1:7600]
    #[arg(long, value_name = "ADDR", env = "PGRID_LISTEN")]
    listen: Option<String>,
    /// Where clients connect, with the Redis protocol [default: 127.0.0.1:7379]
    #[arg(long, value_name = "ADDR", env = "PGRID_CLIENT")]
    client: Option<String>,
    /// Where the dashboard, status and metrics are [default: 127.0.0.1:7480]
    #[arg(long, value_name = "ADDR", env = "PGRID_HTTP")]
    http: Option<String>,
    /// Another node's --listen address, or a name that several have; may be repeated. With none, a new node founds a cluster
    #[arg(long, value_name = "ADDR", env = "PGRID_JOIN", value_delimiter = ',')]
    #[serde(deserialize_with = "one_or_many")]
    join: Vec<String>,
    /// What other nodes should dial, if that is not --listen
    #[arg(long, value_name = "ADDR", env = "PGRID_ADVERTISE")]
    advertise: Option<String>,
    /// What this node can fail together with others in, such as a rack; a key's copies go to different zones
    #[arg(long, value_name = "NAME", env = "PGRID_ZONE")]
    zone: Option<String>,
    /// There are no transactions: refuse MULTI, or run its commands in order but not atomically [default: refuse]
    #[arg(long, value_name = "WHAT", env = "PGRID_MULTI", value_parser = named::<Multi>(MULTI))]
    multi: Option<Multi>,
    /// If the data directory is damaged, start as a new node with the keys that can be read
    #[arg(long)]
    #[serde(skip)]
    salvage: bool,
    /// After `pgrid leave`, stay up and serve nothing, for engines that restart whatever exits
    #[arg(long, env = "PGRID_LINGER", value_parser = BoolishValueParser::new())]
    pub(super) linger: bool,
    /// How to write the log [default: text]
    #[arg(long, value_name = "FORMAT", env = "PGRID_LOG_FORMAT")]
    pub(super) log_format: Option<LogFormat>,
    /// A built-in rule set or a rule file, for a new cluster; a node that joins takes the cluster's [default: pgrid-cluster]
    #[arg(long, value_name = "NAME|FILE", env = "PGRID_RULES")]
    rules: Option<PathBuf>,
    /// Change a parameter of the rules; may be repeated
    #[arg(long, value_name = "PARAM=VALUE", env = "PGRID_SET", value_delimiter = ',', value_parser = rule_options::parse_override)]
    #[serde(deserialize_with = "rule_options::overrides_from_table")]
    set: Vec<Override>,

    /// The cluster's secret, from `pgrid keygen`; needed for a peer address beyond loopback
    #[arg(long, value_name = "FILE", env = "PGRID_SECRET_FILE", help_heading = "Security")]
    secret_file: Option<PathBuf>,
    /// Nodes with different names refuse each other
    #[arg(long, value_name = "NAME", env = "PGRID_CLUSTER_NAME", help_heading = "Security")]
    cluster_name: Option<String>,
    /// For clients and the dashboard; needed beyond loopback. Other users can see a flag, so prefer the file
    #[arg(
        long,
        value_name = "TEXT",
        env = "PGRID_PASSWORD",
        hide_env_values = true,
        help_heading = "Security"
    )]
    password: Option<String>,
    /// A file with the password
    #[arg(long, value_name = "FILE", env = "PGRID_PASSWORD_FILE", help_heading = "Security")]
    password_file: Option<PathBuf>,
    /// A certificate chain in PEM, to put the client and HTTP ports under TLS
    #[arg(long, value_name = "FILE", env = "PGRID_TLS_CERT", help_heading = "Security")]
    tls_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE", env = "PGRID_TLS_KEY", help_heading = "Security")]
    tls_key: Option<PathBuf>,

    /// How much load this node should bear, relative to others [default: 1]
    #[arg(long, value_name = "N", env = "PGRID_CAPACITY", help_heading = "Tuning")]
    capacity: Option<f64>,
    /// Memory for caching the disk [default: 128]
    #[arg(long, value_name = "MIB", env = "PGRID_CACHE_MIB", help_heading = "Tuning")]
    cache_mib: Option<u64>,
    /// The unit of every time-out, the same on all nodes [default: 500]
    #[arg(long, value_name = "MS", env = "PGRID_ROUND_MS", help_heading = "Tuning")]
    round_ms: Option<u64>,
    /// Clients connected at once [default: 1024]
    #[arg(long, value_name = "N", env = "PGRID_MAX_CLIENTS", help_heading = "Tuning")]
    max_clients: Option<usize>,
    /// How long a client may stay connected and silent [default: 3600]
    #[arg(long, value_name = "SECONDS", env = "PGRID_IDLE_TIMEOUT", help_heading = "Tuning")]
    idle_timeout: Option<u64>,
    /// Threads for TLS and clients; with 0 the peer's own does that [default: two fewer than the cores, up to 8]
    #[arg(long, value_name = "N", env = "PGRID_THREADS", help_heading = "Tuning")]
    threads: Option<usize>,
    /// The most that this node copies in a second, for balance and repair [default: no limit]
    #[arg(long, value_name = "MIB", env = "PGRID_COPY_RATE_MIB", help_heading = "Tuning")]
    copy_rate_mib: Option<u64>,
    /// How much of the disk to leave free, beside room to rewrite the tables [default: 256]
    #[arg(long, value_name = "MIB", env = "PGRID_RESERVE_MIB", help_heading = "Tuning")]
    reserve_mib: Option<u64>,
}

impl Settings {
    /// With what the file of `--config` says, where these say nothing.
    pub(super) fn with_file(mut self) -> Result<Self, Failure> {
        self.resolve_paths(Path::new(""))?;
        let file = self.config.as_deref().map(Self::read).transpose()?.unwrap_or_default();
        let has_password = self.password.as_ref().is_some_and(|given| !given.is_empty());
        let (password, password_file) = if has_password || self.password_file.is_some() {
            (self.password, self.password_file)
        } else {
            (file.password, file.password_file)
        };
        Ok(Self {
            config: None,
            data: self.data.or(file.data),
            listen: self.listen.or(file.listen),
            client: self.client.or(file.client),
            http: self.http.or(file.http),
            join: if self.join.is_empty() { file.join } else { self.join },
            advertise: self.advertise.or(file.advertise),
            zone: self.zone.or(file.zone),
            multi: self.multi.or(file.multi),
            salvage: self.salvage,
            linger: self.linger || file.linger,
            log_format: self.log_format.or(file.log_format),
            rules: self.rules.or(file.rules),
            set: [file.set, self.set].concat(),
            secret_file: self.secret_file.or(file.secret_file),
            cluster_name: self.cluster_name.or(file.cluster_name),
            password,
            password_file,
            tls_cert: self.tls_cert.or(file.tls_cert),
            tls_key: self.tls_key.or(file.tls_key),
            capacity: self.capacity.or(file.capacity),
            cache_mib: self.cache_mib.or(file.cache_mib),
            round_ms: self.round_ms.or(file.round_ms),
            max_clients: self.max_clients.or(file.max_clients),
            idle_timeout: self.idle_timeout.or(file.idle_timeout),
            threads: self.threads.or(file.threads),
            copy_rate_mib: self.copy_rate_mib.or(file.copy_rate_mib),
            reserve_mib: self.reserve_mib.or(file.reserve_mib),
        })
    }

    pub(super) fn read_password(&self) -> Result<Option<String>, Failure> {
        let password = read_password(self.password.clone(), self.password_file.as_deref())?;
        Ok(password.inspect(|password| judge_password(password)))
    }

    /// The files of the certificate and its key.
    pub(super) fn tls(&self) -> Result<Option<(PathBuf, PathBuf)>, Failure> {
        if self.tls_cert.is_some() != self.tls_key.is_some() {
            return Err(Failure::usage("--tls-cert and --tls-key go together"));
        }
        Ok(self.tls_cert.clone().zip(self.tls_key.clone()))
    }

    pub(super) fn builder(self) -> Result<NodeBuilder, Failure> {
        let (password, tls) = (self.read_password()?, self.tls()?);
        let data =
            self.data.ok_or_else(|| Failure::usage("say where the node keeps its keys, with --data DIR"))?;
        let rules = rule_options::preference(self.rules.as_deref(), &self.set)?;
        let secret = self.secret_file.map(Secret::from_file).transpose()?;
        secret.iter().for_each(|secret| judge_secret(secret.expose()));
        let or_loopback = |address: Option<String>, port: u16| address.unwrap_or(format!("127.0.0.1:{port}"));

        let mut node = Node::builder(data)
            .salvage(self.salvage)
            .listen(or_loopback(self.listen, PEER_PORT))
            .client(or_loopback(self.client, CLIENT_PORT))
            .http(or_loopback(self.http, HTTP_PORT));
        node.rules = rules;
        node = with(node, self.zone, NodeBuilder::zone);
        node = with(node, self.join, NodeBuilder::join);
        node = with(node, self.advertise, NodeBuilder::advertise);
        node = with(node, self.multi, NodeBuilder::multi);
        node = with(node, secret, NodeBuilder::secret);
        node = with(node, self.cluster_name, NodeBuilder::cluster_name);
        node = with(node, password, NodeBuilder::password);
        node = with(node, tls, |node, (certificate, key)| node.tls(certificate, key));
        node = with(node, self.capacity, NodeBuilder::capacity);
        let bytes = |mib: Option<u64>| mib.map(|mib| mib.saturating_mul(1 << 20));
        node = with(node, bytes(self.cache_mib), NodeBuilder::cache_bytes);
        node = with(node, bytes(self.copy_rate_mib), NodeBuilder::copy_rate);
        node = with(node, bytes(self.reserve_mib), NodeBuilder::reserve_bytes);
        node = with(node, self.threads, NodeBuilder::threads);
        node = with(node, self.round_ms.map(Duration::from_millis), NodeBuilder::round);
        node = with(node, self.max_clients, NodeBuilder::max_clients);
        Ok(with(node, self.idle_timeout.map(Duration::from_secs), NodeBuilder::idle_timeout))
    }

    /// Paths in the file are relative to the file.
    fn read(path: &Path) -> Result<Self, Failure> {
        let mut file: Self = parse_toml(&path.to_string_lossy(), &read_text(path)?)?;
        file.resolve_paths(path.parent().unwrap_or(path))?;
        Ok(file)
    }

    fn resolve_paths(&mut self, base: &Path) -> Result<(), Failure> {
        let rule_file = self.rules.as_mut().filter(|rules| rules.extension().is_some());
        let paths = [
            &mut self.config,
            &mut self.data,
            &mut self.secret_file,
            &mut self.password_file,
            &mut self.tls_cert,
            &mut self.tls_key,
        ];
        for path in paths.into_iter().flatten().chain(rule_file) {
            *path = paths::resolve(path, base)?;
        }
        Ok(())
    }
}

/// A list, or one string as for the flag.
fn one_or_many<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "expected an address in quotes, or a list of them")]
    enum Addresses {
        One(String),
        Many(Vec<String>),
    }

    Ok(match Addresses::deserialize(deserializer)? {
        Addresses::One(text) => text.split(',').map(|address| address.trim().to_owned()).collect(),
        Addresses::Many(list) => list,
    })
}

fn with<T>(
    node: NodeBuilder,
    values: impl IntoIterator<Item = T>,
    set: impl Fn(NodeBuilder, T) -> NodeBuilder,
) -> NodeBuilder {
    values.into_iter().fold(node, set)
}

pub(in crate::cli) fn read_password(
    given: Option<String>,
    file: Option<&Path>,
) -> Result<Option<String>, Failure> {
    let Some(path) = file else { return Ok(given.filter(|password| !password.is_empty())) };
    let text = read_text(path)?;
    match text.trim_end_matches(['\r', '\n']) {
        "" => Err(Failure::usage(format!("the password file {} is empty", path.display()))),
        password => Ok(Some(password.to_owned())),
    }
}
