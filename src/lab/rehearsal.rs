//! Trying rules on a small overlay: it is built, and peers join it, leave it and crash.

use rayon::prelude::*;

use crate::rules::Rules;
use crate::sim::{Distribution, Incident, Report, SetupError, Simulation, Workload};

pub(crate) const PEERS: usize = 24;
pub(crate) const KEYS: usize = 1000;
/// For rules that ask which zone a peer is in.
const ZONES: usize = 3;

/// One thing that was tried, on an overlay of its own.
pub(crate) struct Act {
    pub name: &'static str,
    pub report: Report,
}

/// Each incident needs a settled overlay, so none is tried if the build gives none.
pub(crate) fn rehearse(rules: &Rules) -> Result<Vec<Act>, SetupError> {
    let workload = Workload::generated(Distribution::Uniform, KEYS);
    let built = Simulation::new(rules.clone()).peers(PEERS).workload(workload).lookups(KEYS);
    let built = built.zones(rules.reads_fact("p_zone").then_some(ZONES));
    let build = Act { name: "Build", report: built.run()?.report };
    if build.report.unsettled.is_some() {
        return Ok(vec![build]);
    }
    let incidents = [
        ("4 peers join", built.clone().then(Incident::Join { peers: 4 })),
        ("4 peers leave", built.clone().then(Incident::Leave { share: 4.0 / PEERS as f64 })),
        ("2 peers crash", built.then(Incident::Crash { share: 2.0 / PEERS as f64 })),
    ];
    let acts =
        incidents.par_iter().map(|(name, simulation)| Ok(Act { name, report: simulation.run()?.report }));
    rayon::iter::once(Ok(build)).chain(acts).collect()
}

impl Act {
    /// What went wrong. Keys that had no copy left after the crash are not looked up, and are no fault.
    pub(crate) fn fault(&self) -> Option<String> {
        let Report { unsettled, lookups, load, items_lost, incidents, .. } = &self.report;
        let destroyed: usize = incidents.iter().map(|cost| cost.items_destroyed).sum();
        if let Some(why) = unsettled {
            Some(format!("it did not settle: {why}"))
        } else if *items_lost > destroyed {
            Some(format!("{} keys were lost", items_lost - destroyed))
        } else if lookups.found < lookups.count {
            Some(format!("{} of {} lookups failed", lookups.count - lookups.found, lookups.count))
        } else if incidents.iter().any(|cost| cost.items_moved == 0 && cost.least_moved > 0) && load.min == 0
        {
            Some("no peer was given any keys".to_owned())
        } else {
            None
        }
    }
}
