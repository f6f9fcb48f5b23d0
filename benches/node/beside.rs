//! Three pgrid nodes, and six, beside three etcd members.

use std::collections::BTreeMap;

use crate::client::{Protocol, Target, block_on};
use crate::cluster::Cluster;
use crate::figures::{Figures, ratio};
use crate::load::{self, CLIENTS, Load};
use crate::rivals::Rival;
use crate::words::{Words, names};
use crate::workload::{Request, Workload};

const KEYS: u64 = 50_000;

#[derive(Clone, Copy)]
enum Servers {
    Etcd,
    Pgrid(usize),
    Redis,
}

/// etcd is first, so that each later row can be printed with its ratios.
const SERVERS: [(&str, Servers); 4] = [
    ("etcd", Servers::Etcd),
    ("pgrid", Servers::Pgrid(3)),
    ("pgrid6", Servers::Pgrid(6)),
    ("redis", Servers::Redis),
];

/// YCSB E is last, since it adds keys.
const LOADS: [(&str, Load); 8] = [
    ("put", load(Workload::Put, CLIENTS)),
    ("get", load(Workload::Get, CLIENTS)),
    ("scan", load(Workload::Scan, CLIENTS)),
    ("lone-put", load(Workload::Put, 1)),
    ("lone-get", load(Workload::Get, 1)),
    ("ycsb-a", load(Workload::YcsbA, CLIENTS)),
    ("ycsb-b", load(Workload::YcsbB, CLIENTS)),
    ("ycsb-e", load(Workload::YcsbE, CLIENTS)),
];

const fn load(workload: Workload, clients: usize) -> Load {
    Load { workload, clients, keys: KEYS }
}

struct Table {
    loads: Vec<(&'static str, Load)>,
    /// By the load's name, and whether reads were serializable.
    etcd: BTreeMap<(&'static str, bool), Figures>,
}

pub(crate) fn words() -> Vec<&'static str> {
    [names(&SERVERS), names(&LOADS)].concat()
}

pub(crate) fn run(words: &Words) {
    println!("{:56}{:>20}{:>20}", "", "over linearizable", "over serializable");
    println!("{:27}{}{}", "", Figures::HEADING, "        rate     p99".repeat(2));
    let mut table = Table { loads: words.choose(&LOADS), etcd: BTreeMap::new() };
    for (name, servers) in words.choose(&SERVERS) {
        match servers {
            Servers::Etcd => table.add_etcd(),
            Servers::Pgrid(size) => table.add_pgrid(name, size),
            Servers::Redis => table.add_redis(),
        }
    }
}

impl Table {
    fn add_etcd(&mut self) {
        let etcd = Rival::etcd();
        let target = |serializable| Target {
            protocol: Protocol::Etcd { serializable },
            addresses: etcd.addresses.clone(),
        };
        load::fill(&target(false), 0..KEYS);
        catch_up(&target(false));
        for &(name, load) in &self.loads {
            for (servers, serializable) in [("etcd", false), ("etcd serializable", true)] {
                if !serializable || load.workload != Workload::Put {
                    let figures = load.measure(&target(serializable));
                    println!("{servers:<18}{name:<9}{figures}");
                    self.etcd.insert((name, serializable), figures);
                }
            }
        }
    }

    fn add_pgrid(&self, servers: &str, size: usize) {
        let cluster = Cluster::start(size, "");
        load::fill(&cluster.target(), 0..KEYS);
        // Three nodes each hold everything.
        if size > 3 {
            cluster.await_spread(KEYS);
        }
        for &(name, load) in &self.loads {
            self.print(servers, name, load.measure(&cluster.target()));
        }
    }

    /// With no replica, it is the ceiling for puts and gets.
    fn add_redis(&self) {
        let Some(redis) = Rival::redis() else { return println!("redis-server is not installed.") };
        let target = Target { protocol: Protocol::Redis, addresses: redis.addresses.clone() };
        load::fill(&target, 0..KEYS);
        for (name, load) in
            self.loads.iter().filter(|(_, load)| [Workload::Put, Workload::Get].contains(&load.workload))
        {
            self.print("redis", name, load.measure(&target));
        }
    }

    fn print(&self, servers: &str, name: &'static str, figures: Figures) {
        let ratios = [false, true].map(|serializable| {
            let etcd = self.etcd.get(&(name, serializable));
            let rate = ratio(etcd.map(|etcd| figures.rate / etcd.rate));
            format!("{rate:>12}{:>8}", ratio(etcd.map(|etcd| figures.p99_ms / etcd.p99_ms)))
        });
        println!("{servers:<18}{name:<9}{figures}{}", ratios.concat());
    }
}

/// After a linearizable read a member has every key, so its serializable reads can be checked too.
fn catch_up(etcd: &Target) {
    block_on(async {
        for nth in 0..etcd.addresses.len() {
            let mut client = etcd.connect(nth).await.expect("a connection");
            Request::Get(0).send(&mut client).await.expect("a read");
        }
    });
}
