//! Starting a node's threads, and stopping them.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::{Arc, Mutex, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use actix::{Addr, AsyncContext, Context, System};
use tokio::net::TcpListener;
use tokio::sync::{oneshot, watch};

use super::access::Access;
use super::affiliation::Affiliation;
use super::book::Listing;
use super::cluster_rules::StoredRules;
use super::config::Ports;
use super::console::Console;
use super::data_dir::{self, Contents, DataDir, Identity};
use super::disk_threads::DiskThreads;
use super::files::OpenFiles;
use super::home::{self, Commits, Governance, Networked, NodeActor, Phase, Profile, Remainder};
use super::mesh::{self, Credentials, IfAlone, Mesh};
use super::meter::Meter;
use super::secret::random_48_bits;
use super::wire::Terms;
use super::workers::Workers;
use super::{NodeBuilder, NodeError, client, http};
use crate::actor::{Handle, InFlight, WallClock};
use crate::peer::{Event, Micros, Peer, RangeNote, Setup, Start};
use crate::routing::PeerId;
use crate::rules::Rules;
use crate::store::{Disk, Resources, Store};

/// After leaving, how long goodbyes and the last answers get to go out.
const FAREWELL: Duration = Duration::from_millis(300);

/// A durable member of a cluster, running on threads of its own. It stops when it is dropped.
///
/// ```
/// # actix_rt::System::new().block_on(async {
/// # let directory = tempfile::tempdir()?;
/// let node = pgrid::Node::builder(directory.path()).start()?;
/// node.ready().await?;
/// node.handle().put("fig", "sweet").await?;
/// # Ok::<(), Box<dyn std::error::Error>>(()) }).unwrap();
/// ```
pub struct Node {
    id: PeerId,
    handle: Handle,
    console: Console,
    access: Arc<Access>,
    peer_address: SocketAddr,
    client_address: Option<SocketAddr>,
    http_address: Option<SocketAddr>,
    stop: Option<oneshot::Sender<()>>,
    thread: Option<JoinHandle<()>>,
}

impl Node {
    /// A node that keeps its keys and identity in the directory `data`, which is made if need be.
    pub fn builder(data: impl Into<PathBuf>) -> NodeBuilder {
        NodeBuilder::new(data.into())
    }

    /// Its identity, which survives restarts.
    pub fn id(&self) -> PeerId {
        self.id
    }

    /// A handle whose queries enter the cluster at this node.
    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    /// Where it listens for other nodes.
    pub fn peer_address(&self) -> SocketAddr {
        self.peer_address
    }

    /// Where it serves the Redis protocol, if it does.
    pub fn client_address(&self) -> Option<SocketAddr> {
        self.client_address
    }

    /// Where it serves HTTP, if it does.
    pub fn http_address(&self) -> Option<SocketAddr> {
        self.http_address
    }

    /// Waits until it has joined the cluster and caught up.
    pub async fn ready(&self) -> Result<(), NodeError> {
        self.console
            .reach(|phase| !matches!(phase, Phase::Astray(_) | Phase::CatchingUp))
            .await
            .map_err(NodeError::System)
    }

    /// Hands all its keys to the other nodes. Its directory then starts a new node. It fails, and the node
    /// stays, if no other would be left.
    pub async fn leave(&self) -> Result<(), NodeError> {
        self.console.leave(Remainder::One).await.map_err(NodeError::System)
    }

    /// Calls off a leave that is under way, and returns whether there was one.
    pub async fn stay(&self) -> Result<bool, NodeError> {
        self.console.stay().await.map_err(NodeError::System)
    }

    /// Waits until it has left, as a client may ask it to, or its disk has failed.
    pub async fn left(&self) -> Result<(), NodeError> {
        self.console.reach(|phase| *phase == Phase::Left).await.map_err(NodeError::System)
    }

    pub(crate) fn access(&self) -> Arc<Access> {
        self.access.clone()
    }

    /// Waits until it has left, or has found that it is a copy of another node.
    pub(crate) async fn ended(&self) {
        let _ = self
            .console
            .phase
            .clone()
            .wait_for(|phase| matches!(phase, Phase::Left | Phase::Duplicate(_)))
            .await;
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.stop.take();
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

/// What a node's directory and ports say about how it starts.
struct Beginning {
    access: Arc<Access>,
    disk: Disk,
    store: Store,
    identity: Option<Identity>,
    ranges: Vec<RangeNote>,
    affiliation: Option<Affiliation>,
    stored_rules: Option<StoredRules>,
    /// Those that it runs.
    rules: Rules,
    advertised: String,
    advertised_to_clients: Option<String>,
    is_fixed: bool,
    max_peer_connections: usize,
}

impl NodeBuilder {
    /// Opens the directory and the ports. The node then joins in the background.
    pub fn start(self) -> Result<Node, NodeError> {
        let (started, outcome) = mpsc::channel();
        let run = move || {
            if let Err(error) = self.run(&started) {
                let _ = started.send(Err(error));
            }
        };
        let thread = thread::Builder::new()
            .name("pgrid-node".into())
            .spawn(run)
            .map_err(NodeError::system("cannot start a thread"))?;
        let mut node = outcome.recv().map_err(NodeError::system("the node ended as it started"))??;
        node.thread = Some(thread);
        Ok(node)
    }

    fn run(&self, started: &mpsc::Sender<Result<Node, NodeError>>) -> Result<(), NodeError> {
        let access = Arc::new(Access::new(self.secret.clone(), self.password, self.tls.as_ref())?);
        let ports = self.bind()?;
        let advertised_to_clients = ports.advertised_to_clients();
        let Ports { peers, client, http, advertised, is_fixed } = ports;
        let address_of = |listener: &std::net::TcpListener| listener.local_addr().ok();
        let peer_address = peers.local_addr().map_err(NodeError::system("cannot listen"))?;
        let (client_address, http_address) =
            (client.as_ref().and_then(address_of), http.as_ref().and_then(address_of));
        let files = OpenFiles::claim(self.max_clients);
        let resources = Resources { cache_bytes: self.cache_bytes, open_files: files.tables };
        let DataDir { contents, lock } = DataDir::open(&self.data, resources, self.salvage)?;
        let Contents { disk, store, identity, ranges, affiliation, rules: stored_rules } = contents;
        let stored_rules = stored_rules.map(|stored| stored.migrated(self.rules.rules()));
        let rules = self.rules_to_run(identity.as_ref(), stored_rules.as_ref())?;
        let key_space = rules.key_space();
        let beginning = Beginning {
            access: access.clone(),
            disk,
            store,
            identity,
            ranges,
            affiliation,
            stored_rules,
            rules,
            advertised,
            advertised_to_clients,
            is_fixed,
            max_peer_connections: files.peers,
        };

        let system = System::new();
        let disk_threads = system.block_on(async {
            let workers = Rc::new(Workers::start(self.threads.unwrap_or_else(Workers::count_for_machine)));
            let in_flight = InFlight::new();
            let (id, console, disk_threads) =
                self.start_peer(beginning, workers.clone(), in_flight.clone(), asynchronous(peers)?).await?;
            let handle = Handle::new(Arc::new(console.clone()), in_flight, key_space);
            if let Some(listener) = client {
                let service = client::Service::new(
                    self,
                    handle.clone(),
                    console.clone(),
                    access.clone(),
                    files.clients,
                )?;
                actix_rt::spawn(service.listen(asynchronous(listener)?, workers));
            }
            let server = http.map(|listener| {
                http::start(listener, self.http_host(), console.clone(), access.clone(), files.http)
            });
            let server = server.transpose()?;

            let (stop, stopped) = oneshot::channel();
            let node = Node {
                id,
                handle,
                console: console.clone(),
                access,
                peer_address,
                client_address,
                http_address,
                stop: Some(stop),
                thread: None,
            };
            let _ = started.send(Ok(node));
            let _ = stopped.await;

            if *console.phase.borrow() == Phase::Left {
                tokio::time::sleep(FAREWELL).await;
            }
            home::visit(&console.actor, NodeActor::stop);
            if let Some(server) = server {
                server.stop(false).await;
            }
            Ok(disk_threads)
        });
        // The database closes with the last of its users, and only then may another node have it.
        drop(system);
        disk_threads?.into_iter().for_each(|thread| drop(thread.join()));
        drop(lock);
        Ok(())
    }

    /// The cluster's rules, if the node has stored them.
    fn rules_to_run(
        &self,
        identity: Option<&Identity>,
        stored: Option<&StoredRules>,
    ) -> Result<Rules, NodeError> {
        let opening = format!("cannot open the data directory {}", self.data.display());
        let configured = match (stored, identity) {
            (None, Some(_)) => self.rules.for_format_1().map_err(NodeError::setting(&opening))?,
            _ => self.rules.rules().clone(),
        };
        // Among other nodes, the rules that this one was started with are only a wish.
        let is_binding = |identity: &&Identity| {
            stored.is_none_or(|stored| {
                identity.listings.len() <= 1 && self.rules.competes_with(&stored.in_force.file.name)
            })
        };
        if let Some(identity) = identity.filter(is_binding) {
            configured.can_take_keys(identity.key_space).map_err(NodeError::setting(&opening))?;
        }
        let compile = |stored: &StoredRules| configured.compile_another(&stored.in_force.file);
        let rules = stored.map_or(Ok(configured.clone()), compile);
        rules.map_err(NodeError::setting(format!("{opening}: this program cannot run the cluster's rules")))
    }

    async fn start_peer(
        &self,
        beginning: Beginning,
        workers: Rc<Workers>,
        in_flight: Arc<InFlight>,
        listener: TcpListener,
    ) -> Result<(PeerId, Console, Vec<JoinHandle<()>>), NodeError> {
        let Beginning {
            access,
            disk,
            store,
            identity,
            ranges,
            affiliation,
            stored_rules,
            rules,
            advertised,
            advertised_to_clients,
            is_fixed,
            max_peer_connections,
        } = beginning;
        let is_resumed = identity.is_some();
        let (id, start, known) = match identity {
            Some(Identity { id, peer, listings, .. }) => {
                (id, Start::Resume(Box::new(peer), ranges), listings)
            }
            None => (PeerId(random_48_bits()?), Start::Join, Vec::new()),
        };
        let (round, clock) = (self.round.as_micros() as Micros, WallClock::start());
        let credentials = Credentials {
            terms: Terms { cluster: self.cluster_name.clone(), key_space: rules.key_space(), round },
            access,
            clock,
            run_id: random_48_bits()?,
        };
        let moved_from =
            known.iter().find(|listing| listing.id == id && listing.address.as_ref() != Some(&advertised));
        if let Some(before) = moved_from
            && credentials.is_running(before).await
        {
            return Err(NodeError::System(mesh::explain_twin(before.address.as_deref().unwrap_or_default())));
        }
        data_dir::upgrade(&self.data)?;
        let (capacity, random_seed) = (self.capacity, random_48_bits()?);
        let zone = self.zone.as_deref().map(Arc::from);
        let meter = Arc::new(Meter::new().map_err(NodeError::system("cannot set up the metrics"))?);
        let mut context = Context::new();
        let actor = context.address();
        let (live, path, listener_of_disk) = (Mutex::new(store.total()), self.data.clone(), actor.clone());
        let threads = DiskThreads { disk: disk.clone(), path, reserve: self.reserve_bytes, round, live };
        let (queues, disk_threads) = threads
            .start(move |news| {
                home::visit(&listener_of_disk, |actor, context| actor.hear_from_disk(news, context))
            })
            .map_err(NodeError::system("cannot start a thread"))?;
        let setup = Setup { id, rules, start, store, seeds: Vec::new(), capacity, zone, round, random_seed };

        let (phases, phase) = watch::channel(Phase::CatchingUp);
        let own = Listing { zone: self.zone.clone(), affiliation, ..Listing::new(id, advertised.clone()) };
        let receiver = actor.clone();
        let mesh = Mesh::new(
            own,
            &known,
            credentials,
            workers,
            Box::new(move |arrival| home::receive(&receiver, arrival)),
        );
        actix_rt::spawn(mesh.clone().listen(listener, max_peer_connections));
        actix_rt::spawn(mesh.clone().keep_announcing());
        for address in &self.join {
            let if_alone = match (self.is_own_name(address), self.join.len()) {
                (true, 1) => IfAlone::Found,
                (true, _) => IfAlone::Ignore,
                (false, _) => IfAlone::Wait,
            };
            actix_rt::spawn(mesh.clone().join(address.clone(), if_alone));
        }
        // A copy that was started elsewhere with the same settings finds its original there.
        let (caller, own_address) = (mesh.clone(), is_resumed.then_some(advertised));
        actix_rt::spawn(async move { caller.look_for_twin(own_address).await });

        let peer = Peer::new(setup, clock.now());
        let governance = Governance::new(stored_rules, self.rules.clone(), &peer, clock.now());
        let profile = Profile {
            cluster: self.cluster_name.clone(),
            client_address: advertised_to_clients,
            capacity,
            round: self.round,
        };
        let home =
            Networked::new(mesh, Commits::new(disk, queues), governance, in_flight, phases, clock, profile);
        let mut node = NodeActor { peer, home };
        node.step(None, self.copy_rate.map_or(Event::Wake, Event::CapCopying), &mut context);
        // Whoever asked it to leave has seen that fail, and the cluster may have changed since.
        node.step(None, Event::Stay, &mut context);
        node.name_members(&mut context);
        node.review_rules(&mut context);
        node.log_rule_warnings();
        NodeActor::keep_sampling(meter.clone(), &mut context);
        NodeActor::keep_logging_hot_ranges(&mut context);
        node.keep_giving_up_the_gone(&mut context);
        context.run(node);
        if self.join.is_empty() {
            let may_be_sought = is_fixed && !self.is_surely_new;
            found_unless_sought(actor.clone(), id, may_be_sought.then(|| mesh::founding_delay(round)));
        }
        Ok((id, Console { actor, phase, meter }, disk_threads))
    }
}

/// A node with nobody to join founds a cluster, unless it has one, or one calls it within `delay`.
fn found_unless_sought(actor: Addr<NodeActor>, id: PeerId, delay: Option<Duration>) {
    let found = move |actor: &mut NodeActor, context: &mut Context<NodeActor>| {
        let had_joined = actor.peer.has_joined();
        actor.step(None, Event::Introduce(id), context);
        if !had_joined && actor.peer.has_joined() {
            tracing::info!("founding a new cluster; if this node belongs to one, restart it with --join");
        }
    };
    match delay {
        None => home::visit(&actor, found),
        Some(delay) => drop(actix_rt::spawn(async move {
            tokio::time::sleep(delay).await;
            home::visit(&actor, found);
        })),
    }
}

fn asynchronous(listener: std::net::TcpListener) -> Result<TcpListener, NodeError> {
    TcpListener::from_std(listener).map_err(NodeError::system("cannot listen"))
}
