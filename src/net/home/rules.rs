//! Keeping a node's rules the cluster's. [`cluster_rules`](crate::net::cluster_rules) describes how.

use actix::Context;

use super::{NodeActor, Phase};
use crate::actor::WallClock;
use crate::net::cluster_rules::{ClusterRules, Edition, Stance, StoredRules, Version, Wish};
use crate::net::preference::Preference;
use crate::peer::{Event, Micros, Peer};
use crate::rules::{RuleFile, Rules};

pub(in crate::net) struct Governance {
    pub stored: StoredRules,
    /// What the node was started with.
    preference: Preference,
    /// That changed at this start, so no edition that the node has yet to catch up with can overrule them.
    is_newly_configured: bool,
    /// Why the node cannot run an edition that it was sent.
    unusable: Option<String>,
    pub(super) is_unsaved: bool,
}

impl Governance {
    pub(in crate::net) fn new(
        stored: Option<StoredRules>,
        preference: Preference,
        peer: &Peer,
        now: Micros,
    ) -> Self {
        let configured = preference.rules();
        let is_newly_configured =
            stored.as_ref().is_none_or(|stored| stored.configured != configured.digest());
        let stored = stored.unwrap_or_else(|| StoredRules::first(peer.rules(), peer.overlay(), now));
        let stored = stored.at_start(configured, peer.overlay());
        Self { stored, preference, is_newly_configured, unusable: None, is_unsaved: true }
    }

    pub(super) fn edition(&self) -> Edition {
        self.stored.in_force.edition
    }

    /// Whether the edition has yet to say which overlay it is of, or that it founded one.
    pub(super) fn lags_behind(&self, peer: &Peer) -> bool {
        (peer.has_joined() && peer.overlay() != self.edition().origin)
            || (self.edition().version == 0 && peer.is_founder())
    }

    pub(super) fn wants_change(&self) -> bool {
        self.stored.wish == Wish::Wanted && self.is_configured_otherwise()
    }

    pub(super) fn warnings(&self, peer: &Peer) -> impl Iterator<Item = String> {
        let (ours, theirs) = (self.configured().name().escape_debug(), peer.rules().name().escape_debug());
        let differs = self.is_configured_otherwise().then(|| {
            let prospect = match self.configured().can_follow(peer.rules(), &peer.card().ranges) {
                Err(reason) => format!("The cluster cannot change to them: {reason}"),
                Ok(()) if self.may_change() => {
                    "They take effect once every node has been restarted with them, or by `pgrid rules apply`".to_owned()
                }
                Ok(()) => "Change its settings to match, or go back with `pgrid rules apply`".to_owned(),
            };
            format!("this node runs the cluster's rules `{theirs}`, and was started with other rules or parameters (`{ours}`). {prospect}")
        });
        let left_out = &self.stored.in_force.left_out;
        let is_incomplete = (!left_out.is_empty()).then(|| {
            format!(
                "the rules `{theirs}` were converted for this release, without {}; `pgrid rules history` has the file as it was, and `pgrid rules check` on that says what to write instead",
                left_out.join(", ").escape_debug()
            )
        });
        differs.into_iter().chain(is_incomplete).chain(self.unusable.clone())
    }

    fn configured(&self) -> &Rules {
        self.preference.rules()
    }

    /// Whether the node would run its own rules in place of the cluster's, if all the others would.
    fn may_change(&self) -> bool {
        self.stored.wish != Wish::Overruled && self.preference.competes_with(&self.stored.in_force.file.name)
    }

    fn is_configured_otherwise(&self) -> bool {
        let is_content =
            self.preference.is_silent() && !self.preference.competes_with(&self.stored.in_force.file.name);
        self.stored.configured != self.edition().digest && !is_content
    }

    fn wish(&self, peer: &Peer) -> Option<u64> {
        let is_a_change = self.may_change() && self.is_configured_otherwise();
        let is_possible = self.configured().can_follow(peer.rules(), &peer.card().ranges).is_ok();
        (is_a_change && is_possible).then_some(self.stored.configured)
    }
}

impl NodeActor {
    /// Brings the edition and our listing up to date, and grants a wish that all nodes share.
    pub(in crate::net) fn review_rules(&mut self, context: &mut Context<Self>) {
        let (peer, governance) = (&self.peer, &mut self.home.governance);
        if governance.lags_behind(peer) {
            let edition = &mut governance.stored.in_force.edition;
            edition.origin = peer.overlay();
            if peer.is_founder() {
                edition.version = edition.version.max(1);
            } else {
                // What we brought with us yields to anything that the overlay has.
                (edition.version, edition.issued) = (0, Micros::MAX);
            }
            governance.is_unsaved = true;
        }
        let (peer, governance) = (&self.peer, &self.home.governance);
        let stance = Stance { edition: governance.edition(), wish: governance.wish(peer) };
        self.home.mesh.proclaim(&governance.stored.in_force, stance);
        if governance.is_unsaved {
            self.save(context);
        }
        if self.home.governance.wants_change() && self.is_unanimous(stance) {
            self.issue(self.home.governance.configured().clone(), context);
        }
    }

    fn is_unanimous(&self, ours: Stance) -> bool {
        let (peer, (others, forgotten)) = (&self.peer, self.home.mesh.others_and_forgotten());
        // If the whole cluster has been off, nodes look forgotten that are only late. Their ranges show it.
        let has_looked_round =
            self.home.clock.uptime() > peer.time_to_notice_loss() && peer.lost().is_empty();
        let all_agree = others.iter().all(|other| other.rules == Some(ours));
        ours.wish.is_some() && peer.has_joined() && all_agree && (forgotten.is_empty() || has_looked_round)
    }

    /// Takes the rules that another node has sent, if their edition is later than ours.
    pub(super) fn consider_cluster_rules(
        &mut self,
        cluster_rules: ClusterRules,
        context: &mut Context<Self>,
    ) {
        let peer = &self.peer;
        let is_foreign = peer.has_joined() && cluster_rules.edition.origin != peer.overlay();
        if is_foreign || !cluster_rules.edition.outranks(&self.home.governance.edition()) {
            return;
        }
        let present = &self.peer.rules();
        let compiled = present.compile_another(&cluster_rules.file).map_err(|error| error.to_string());
        // The node that issued it has judged the ranges.
        match compiled.and_then(|rules| rules.can_take_keys(present.key_space()).map(|()| rules)) {
            Ok(rules) => self.adopt(cluster_rules, rules, context),
            Err(reason) => {
                let reason = reason.lines().next().unwrap_or_default().escape_debug();
                let warning = format!(
                    "this node cannot run the cluster's rules, version {}: {reason}",
                    cluster_rules.edition.version
                );
                tracing::warn!("{warning}");
                self.home.governance.unusable = Some(warning);
            }
        }
    }

    /// Makes `file` the cluster's rules. Returns their version.
    pub(in crate::net) fn apply_rules(
        &mut self,
        file: &RuleFile,
        context: &mut Context<Self>,
    ) -> Result<u64, String> {
        let peer = &self.peer;
        let rules = peer.rules().compile_another(file).map_err(|error| error.to_string())?;
        if *self.home.phase.borrow() != Phase::Ready {
            return Err(
                "this node is not ready, so it may not know the cluster's rules; ask another".to_owned()
            );
        }
        rules
            .can_follow(peer.rules(), &peer.card().ranges)
            .map_err(|reason| format!("the cluster cannot follow: {reason}"))?;
        if rules.digest() != self.home.governance.edition().digest {
            self.issue(rules, context);
        }
        Ok(self.home.governance.edition().version)
    }

    fn issue(&mut self, rules: Rules, context: &mut Context<Self>) {
        let next = self.home.governance.stored.in_force.next(&rules, WallClock::date());
        self.home.governance.is_newly_configured = false;
        self.adopt(next, rules, context);
    }

    fn adopt(&mut self, cluster_rules: ClusterRules, rules: Rules, context: &mut Context<Self>) {
        let is_catching_up = *self.home.phase.borrow() == Phase::CatchingUp;
        let governance = &mut self.home.governance;
        let is_a_change = cluster_rules.edition.digest != governance.edition().digest;
        (governance.stored.in_force, governance.unusable, governance.is_unsaved) =
            (cluster_rules, None, true);
        if is_a_change {
            if !(governance.is_newly_configured && is_catching_up) {
                governance.stored.wish = Wish::Overruled;
            }
            let version = governance.edition().version;
            tracing::info!(version, "now running the rules `{}`", rules.name().escape_debug());
        }
        // Others must have the rules before anything that the peer says under them.
        let stance = Stance { edition: governance.edition(), wish: None };
        self.home.mesh.proclaim(&governance.stored.in_force, stance);
        if is_a_change {
            self.step(None, Event::Rules(rules), context);
            self.log_rule_warnings();
        }
        self.review_rules(context);
    }

    /// The present one first.
    pub(in crate::net) fn rule_versions(&self) -> Vec<Version> {
        self.home.governance.stored.in_force.versions().collect()
    }

    pub(in crate::net) fn log_rule_warnings(&self) {
        let peer = &self.peer;
        if peer.rules().settings().replicas == 1 {
            tracing::warn!(
                "the rules `{}` may keep only one copy of a key: a node that is lost for good takes its keys with it",
                peer.rules().name().escape_debug()
            );
        }
        self.home.governance.warnings(peer).for_each(|warning| tracing::warn!("{warning}"));
    }
}
