//! The papers' experiments, run again on our peers.

mod buckets;
mod claim;
mod karger_ruhl;
mod partitions;
mod pgrid;
mod size;
mod virtual_servers;

use rayon::prelude::*;

pub(crate) use claim::{Claim, Experiment, Findings};
pub(crate) use size::Size;

use super::document::Document;

pub(crate) struct Paper {
    pub name: &'static str,
    pub citation: &'static str,
    pub experiments: &'static [Experiment],
}

pub(crate) const PAPERS: [Paper; 5] = [
    Paper {
        name: "pgrid",
        citation: "Aberer, Datta and Hauswirth, \"Multifaceted Simultaneous Load Balancing in DHT-based P2P systems\"",
        experiments: pgrid::EXPERIMENTS,
    },
    Paper {
        name: "karger-ruhl",
        citation: "Karger and Ruhl, \"Simple Efficient Load Balancing Algorithms for Peer-to-Peer Systems\"",
        experiments: karger_ruhl::EXPERIMENTS,
    },
    Paper {
        name: "virtual-servers",
        citation: "Godfrey, Lakshminarayanan, Surana, Karp and Stoica, \"Load Balancing in Dynamic Structured P2P Systems\"",
        experiments: virtual_servers::EXPERIMENTS,
    },
    Paper {
        name: "partitions",
        citation: "Rufino, Pina, Alves and Exposto, \"Toward a Dynamically Balanced Cluster Oriented DHT\"",
        experiments: partitions::EXPERIMENTS,
    },
    Paper {
        name: "buckets",
        citation: "Aspnes, Kirsch and Krishnamurthy, \"Load Balancing and Locality in Range-Queriable Data Structures\"",
        experiments: buckets::EXPERIMENTS,
    },
];

impl Paper {
    /// Runs, on all cores, the experiments that `wanted` picks by name, and calls `done` after each.
    pub(crate) fn reproduce(
        &self,
        size: Size,
        wanted: &(dyn Fn(&str) -> bool + Sync),
        done: &(dyn Fn() + Sync),
    ) -> Findings {
        let run = |(_, experiment): &Experiment| (experiment(size), done()).0;
        let each: Vec<Findings> =
            self.experiments.par_iter().filter(|(name, _)| wanted(name)).map(run).collect();
        let mut all = Findings::default();
        for Findings { claims, charts } in each {
            all.claims.extend(claims.into_iter().map(|claim| Claim { paper: self.name, ..claim }));
            all.charts.extend(charts);
        }
        all
    }
}

pub(crate) fn verdict(results: &[(&Paper, Findings)], size: Size) -> String {
    let claims = || results.iter().flat_map(|(_, found)| &found.claims);
    let (holding, sizes) =
        (claims().filter(|claim| claim.holds).count(), if size.full { "the papers'" } else { "reduced" });
    format!("{holding} of {} claims hold, at {sizes} sizes with seed {}.", claims().count(), size.seed)
}

pub(crate) fn document(results: &[(&Paper, Findings)], size: Size) -> Document {
    let mut document = Document::new("The papers, reproduced");
    document.text(&verdict(results, size));
    for (paper, found) in results {
        let (table, reasons) = found.table();
        document.heading(paper.citation).table(&table);
        (1..)
            .zip(reasons)
            .for_each(|(nth, reason)| _ = document.text(&format!("({nth}) Likely reason: {reason}.")));
        document.charts(&found.charts);
    }
    document
}
