//! `pgrid cluster`: several nodes on loopback, in one process.

use std::io::{self, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;

use super::settings::{CLIENT_PORT, HTTP_PORT, MULTI, PEER_PORT};
use super::{paths, signals};
use crate::cli::Failure;
use crate::cli::rule_options::{self, Override};
use crate::cli::setup::named;
use crate::cli::style::{spinner, write_table};
use crate::net::{Multi, Node, NodeError, Preference, Secret};

const FORMING_TIME: Duration = Duration::from_secs(30);

#[derive(Args)]
#[command(after_help = "\
Examples:
  pgrid cluster
  pgrid cluster --nodes 9 --zones 3 --data ./grid")]
pub(in crate::cli) struct ClusterArgs {
    /// How many nodes
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..=64))]
    nodes: u16,
    /// Put the nodes in so many zones, in turn. They are named 0, 1 and so on
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=64))]
    zones: Option<u16>,
    /// Keep the data here; by default it is deleted at the end
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// A built-in rule set, or a rule file [default: pgrid-cluster]
    #[arg(long, value_name = "NAME|FILE")]
    rules: Option<PathBuf>,
    /// Change a parameter of the rules; may be repeated
    #[arg(long, value_name = "PARAM=VALUE", value_parser = rule_options::parse_override)]
    set: Vec<Override>,
    /// There are no transactions: refuse MULTI, or run its commands in order but not atomically
    #[arg(long, value_name = "WHAT", default_value = "refuse", value_parser = named::<Multi>(MULTI))]
    multi: Multi,
}

pub(in crate::cli) fn run(args: ClusterArgs) -> Result<(), Failure> {
    crate::cli::start_logging("warn");
    let rules = rule_options::preference(args.rules.as_deref(), &args.set)?;
    let temporary = tempfile::Builder::new().prefix("pgrid-").tempdir()?;
    let kept = args.data.as_ref().map(|typed| paths::resolve(typed, Path::new(""))).transpose()?;
    let data = kept.as_deref().unwrap_or(temporary.path());
    if data.join(format!("node-{}", args.nodes + 1)).exists() {
        return Err(Failure::usage(format!(
            "{} holds more than {} nodes; give as many --nodes as before",
            data.display(),
            args.nodes
        )));
    }
    signals::runtime()?.block_on(async {
        let stopped = signals::asked_to_stop()?;
        let nodes = start(&args, data, &rules)?;
        let serve = async {
            let progress = spinner().with_message("forming the cluster");
            let ready = futures_util::future::try_join_all(nodes.iter().map(Node::ready));
            tokio::time::timeout(FORMING_TIME, ready).await.ok().transpose()?;
            drop(progress);
            describe(&nodes, kept.as_deref())?;
            std::future::pending().await
        };
        tokio::select! {
            failure = serve => failure,
            () = stopped => Ok(()),
        }
    })
}

/// A secret of its own keeps the cluster from merging with another that is on these ports later.
fn start(args: &ClusterArgs, data: &Path, rules: &Preference) -> Result<Vec<Node>, NodeError> {
    let (secret, mut nodes) = (Secret::generate()?, Vec::<Node>::new());
    for nth in 0..args.nodes {
        let mut node = Node::builder(data.join(format!("node-{}", nth + 1))).secret(secret.clone());
        (node.rules, node.is_surely_new) = (rules.clone(), true);
        let node = node
            .multi(args.multi)
            .zone(args.zones.map(|zones| (nth % zones).to_string()).unwrap_or_default())
            .listen(if_free(PEER_PORT + nth))
            .client(if_free(CLIENT_PORT + nth))
            .http(if_free(HTTP_PORT + nth));
        let node = nodes.first().into_iter().fold(node, |node, first| node.join(first.peer_address()));
        nodes.push(node.cache_bytes(32 << 20).start()?);
    }
    Ok(nodes)
}

/// That port on loopback, or else any.
fn if_free(port: u16) -> SocketAddr {
    let is_free = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok();
    (Ipv4Addr::LOCALHOST, if is_free { port } else { 0 }).into()
}

fn describe(nodes: &[Node], data: Option<&Path>) -> io::Result<()> {
    let show = |address: Option<SocketAddr>| address.map(|address| address.to_string()).unwrap_or_default();
    let mut rows = vec![["Node", "Clients", "Dashboard"].map(str::to_owned).to_vec()];
    rows.extend((1..).zip(nodes).map(|(nth, node)| {
        vec![format!("{nth}"), show(node.client_address()), format!("http://{}/", show(node.http_address()))]
    }));
    let port = nodes.first().and_then(Node::client_address).map_or(0, |address| address.port());
    let node = if port == CLIENT_PORT { String::new() } else { format!(" --node 127.0.0.1:{port}") };

    let mut out = io::stdout().lock();
    writeln!(out, "The cluster is up.\n")?;
    write_table(&mut out, &rows)?;
    writeln!(
        out,
        "\nIn another terminal:\n\n  pgrid put fig sweet{node}\n  pgrid get fig{node}\n  pgrid status{node}\n  redis-cli -p {port}\n"
    )?;
    match data {
        Some(data) => writeln!(out, "Ctrl-C stops it. Its data stays in {}.", data.display()),
        None => {
            writeln!(out, "Ctrl-C stops it and deletes its data. To keep that, start it with --data DIR.")
        }
    }
}
