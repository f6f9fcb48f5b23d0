//! How the P-Grid paper's splitting probability affects the spread of replicas.

use std::error::Error;

use pgrid::Rules;
use pgrid::sim::Simulation;

fn main() -> Result<(), Box<dyn Error>> {
    println!("alpha  paths  replica variance  mean hops");
    for alpha in [0.05, 0.5, 1.0] {
        let rules = Rules::built_in("pgrid-paper")?.set("alpha", alpha)?.set("xi", 0)?;
        let outcome = Simulation::new(rules).peers(256).seed(1).run()?;
        let report = outcome.report();
        let (variance, hops) = (report.replicas.variance, report.lookups.mean_hops);
        println!("{alpha:<5}  {:>5}  {variance:>16.1}  {hops:>9.2}", report.ranges);
    }
    Ok(())
}
