//! The way in to a running node, from any thread.

use std::sync::Arc;
use std::time::Duration;

use actix::{Addr, Context};
use futures_util::future::join_all;
use tokio::sync::{oneshot, watch};
use tokio::time::timeout;

use super::cluster_rules::Version;
use super::home::{Arrive, NodeActor, Phase, Remainder, visit};
use super::meter::Meter;
use super::status::{Bounds, Cluster, Explanation, Status};
use crate::actor::Port;
use crate::key::Key;
use crate::peer::{Event, Micros, QueryError, Request, Ticket};
use crate::routing::PeerId;
use crate::rules::{RuleFile, Rules};

const STOPPED: &str = "the node has stopped";
/// For another node to say where a cursor of its own goes on. The question may be lost.
const CURSOR_TIME: Duration = Duration::from_secs(1);
const CURSOR_ATTEMPTS: usize = 5;
/// For a replica that has just given its status to tell the history of a range.
const HISTORY_TIME: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub(super) struct Console {
    pub actor: Addr<NodeActor>,
    pub phase: watch::Receiver<Phase>,
    pub meter: Arc<Meter>,
}

impl Console {
    pub(super) async fn status(&self) -> Result<Status, String> {
        self.look(|actor, _| actor.status()).await
    }

    pub(super) async fn cluster(&self) -> Result<Cluster, String> {
        let asked_at = self.look(|actor, _| actor.home.now()).await?;
        loop {
            match self.look(move |actor, _| actor.cluster_since(asked_at)).await? {
                Some(cluster) => return Ok(cluster),
                None => tokio::time::sleep(Duration::from_millis(10)).await,
            }
        }
    }

    pub(super) async fn explain(&self, key: Key) -> Result<Explanation, String> {
        let explanation =
            self.cluster().await?.explain(&key).ok_or("no node has told of this key's range")?;
        let answering =
            Vec::from_iter(explanation.replicas.iter().filter(|it| it.answers).map(|it| PeerId(it.node.id)));
        let is_any_asked = !answering.is_empty();
        let ask = move |actor: &mut NodeActor, _: &mut _| {
            Vec::from_iter(answering.into_iter().map(|node| actor.ask_for_history(node, key.clone())))
        };
        let answers = self.look(ask).await?.into_iter().map(|answer| timeout(HISTORY_TIME, answer));
        // One that has restarted knows less.
        let histories = join_all(answers).await.into_iter().flatten().flatten();
        match histories.max_by_key(Vec::len) {
            None if is_any_asked => {
                Err("no replica has told of the range's history in time; try again".to_owned())
            }
            operations => Ok(Explanation { operations: operations.unwrap_or_default(), ..explanation }),
        }
    }

    pub(super) async fn rules(&self) -> Result<Rules, String> {
        self.look(|actor, _| actor.peer.rules().clone()).await
    }

    pub(super) async fn rule_versions(&self) -> Result<Vec<Version>, String> {
        self.look(|actor, _| actor.rule_versions()).await
    }

    /// What times to live count from.
    pub(super) async fn time(&self) -> Result<Micros, String> {
        let read = |actor: &mut NodeActor, context: &mut Context<NodeActor>| {
            // The peer looks at the clock only when it has an event.
            actor.step(None, Event::Wake, context);
            actor.peer.time_for_clients()
        };
        self.look(read).await
    }

    pub(super) async fn issue_cursor(&self, position: Key) -> Result<u64, String> {
        self.look(|actor, _| actor.home.issue_cursor(position)).await
    }

    /// `None` if no node knows of it.
    pub(super) async fn resume_cursor(&self, cursor: u64) -> Result<Option<Key>, QueryError> {
        for _ in 0..CURSOR_ATTEMPTS {
            let asked = self.look(move |actor, _| actor.home.ask_about_cursor(cursor)).await;
            let answers = join_all(asked.map_err(|_| QueryError::Stopped)?);
            if let Ok(answers) = timeout(CURSOR_TIME, answers).await {
                return Ok(answers.into_iter().flatten().flatten().next());
            }
        }
        Err(QueryError::Unavailable)
    }

    /// Returns the version of the rules.
    pub(super) async fn apply_rules(&self, file: RuleFile) -> Result<u64, String> {
        self.look(move |actor, context| actor.apply_rules(&file, context)).await?
    }

    pub(super) async fn accept_loss(&self, ranges: Vec<Bounds>) -> Result<(), String> {
        let cluster = self.cluster().await?;
        self.look(move |actor, context| actor.accept_loss_everywhere(ranges, &cluster, context)).await
    }

    pub(super) async fn remove(&self, node: PeerId) -> Result<(), String> {
        if self.cluster().await?.nodes.iter().any(|running| running.id == node.0) {
            return Err(format!(
                "node {node} is running; stop it first, or have it hand over its keys with `pgrid leave`"
            ));
        }
        self.look(move |actor, _| actor.remove(node)).await?
    }

    /// Returns once everything has been handed over, or with the reason why the node stays.
    pub(super) async fn leave(&self, remainder: Remainder) -> Result<(), String> {
        let mut called_off = self.look(move |actor, context| actor.depart(remainder, context)).await?;
        tokio::select! {
            biased;
            end = self.reach(|phase| *phase == Phase::Left) => end,
            Ok(()) = called_off.changed() => Err(called_off.borrow().clone()),
        }
    }

    /// Returns whether it was leaving.
    pub(super) async fn stay(&self) -> Result<bool, String> {
        self.look(|actor, context| actor.stay("the leave was called off", context)).await
    }

    /// Waits for a phase, unless the node fails or stops first.
    pub(super) async fn reach(&self, wanted: impl Fn(&Phase) -> bool) -> Result<(), String> {
        match self
            .phase
            .clone()
            .wait_for(|phase| wanted(phase) || matches!(phase, Phase::Failed(_) | Phase::Duplicate(_)))
            .await
            .as_deref()
        {
            Ok(Phase::Failed(why) | Phase::Duplicate(why)) => Err(why.clone()),
            Ok(_) => Ok(()),
            Err(_) => Err(STOPPED.to_owned()),
        }
    }

    async fn look<T: Send + 'static>(
        &self,
        look: impl FnOnce(&mut NodeActor, &mut Context<NodeActor>) -> T + Send + 'static,
    ) -> Result<T, String> {
        let (sender, seen) = oneshot::channel();
        visit(&self.actor, move |actor, context| drop(sender.send(look(actor, context))));
        seen.await.map_err(|_| STOPPED.to_owned())
    }
}

impl Port for Console {
    fn submit(&self, ticket: Ticket, request: Request) -> bool {
        self.actor.do_send(Arrive(None, Event::Request(ticket, request)));
        self.actor.connected()
    }
}
