use std::process::Stdio;

use crate::Shell;

const EXPERIMENT: &str = "rules = [\"pgrid\", \"=mine.toml\"]
seeds = 3
[setup]
peers = 24
[workload]
keys = \"keys.txt\"
[grid]
alpha = [0.1, 1.0]
crash_share = [0.1, 0.2]
[[timeline]]
event = \"crash\"
share = 0.1
";

fn laboratory() -> Shell {
    let shell = Shell::new();
    shell.write("keys.txt", String::from_iter((0..900).map(|nth| format!("{}<b>\n", nth * 7919 % 1000))));
    shell.write("=mine.toml", shell.ok("rules show pgrid-paper")).write("e.toml", EXPERIMENT);
    shell
}

#[test]
fn a_sweep_gives_the_same_files_plain_resumed_sharded_or_repeated() {
    let shell = laboratory();
    shell.ok("sweep e.toml --out plain --report r.html");
    let mut killed = shell.command("sweep e.toml --out resumed").stdout(Stdio::null()).spawn().unwrap();
    while !shell.0.path().join("resumed/runs/000003.json").exists() && killed.try_wait().unwrap().is_none() {
        std::thread::yield_now();
    }
    killed.kill().and_then(|()| killed.wait()).unwrap();
    shell.write("resumed/runs/000003.json", "{\"finger");
    assert!(shell.ok("sweep e.toml --out shared --shard 0/2").contains("9 of 18 runs are not in"));
    let commands = [
        "e.toml --out resumed",
        "e.toml --out shared --shard 1/2",
        "e.toml --out one --shard 1/2",
        "e.toml --out two --shard 2/2",
        "e.toml --out merged --merge one --merge two",
        "plain/experiment.toml --out repeated",
    ];
    commands.into_iter().for_each(|line| drop(shell.ok(&format!("sweep {line}"))));
    for file in ["runs.csv", "summary.csv", "results.json"] {
        for directory in ["resumed", "shared", "merged", "repeated"] {
            assert!(
                shell.read(&format!("{directory}/{file}")) == shell.read(&format!("plain/{file}")),
                "{directory}/{file}"
            );
        }
    }
    let runs = shell.read("plain/runs.csv");
    assert!(
        runs.starts_with("rules,alpha,crash_share,seed,")
            && runs.contains("\npgrid,,0.2,3,")
            && runs.contains("\n'=mine,1.0,0.1,1,")
    );
    assert!(runs.lines().count() == 19 && shell.read("r.html").matches("<svg").count() >= 7);

    shell.write(
        "=mine.toml",
        shell.ok("rules show pgrid-eager")
            + "[[rule]]\non = \"round\"\nif = \"p_load > 1e9\"\ndo = \"depart\"",
    );
    shell
        .write("e.toml", EXPERIMENT.replace("alpha = [0.1, 1.0]", ""))
        .refuses("sweep e.toml --out plain", "another experiment");
    assert_eq!(shell.read("plain/runs.csv"), runs);
}

#[test]
fn an_experiment_is_checked_whole_before_anything_runs() {
    let shell = laboratory();
    let cases = [
        ("seeds", "sedes", "e.toml:2:1: unknown setting `sedes`; did you mean `seeds`?"),
        ("\"pgrid\"", "\"pgird\"", "e.toml:1:10: unknown rule set `pgird`; did you mean `pgrid`?"),
        (
            "peers = 24",
            "peers = \"many\"",
            "e.toml:4:9: invalid type: string \"many\", expected a whole number",
        ),
        ("peers = 24", "loss = 2", "e.toml:4:8: loss must be from 0 to below 1"),
        ("peers = 24", "items = 24", "e.toml:4:1: `items` belongs under `[workload]`"),
        ("keys.txt", "none.txt", "e.toml:6:8: none.txt"),
        ("alpha", "alpah", "e.toml:8:1: unknown parameter or setting `alpah`; did you mean `alpha`?"),
        ("1.0]", "1.5]", "e.toml:8:15: cannot set `alpha`: `alpha` is out of range"),
        ("0.2]", "1.2]", "e.toml:9:21: crash: a share of the peers must be"),
        ("\"crash\"", "\"crush\"", "e.toml:11:10: unknown value `crush`; did you mean `crash`?"),
        ("= 3", "= 999999999999", "e.toml:2:9: `seeds` must be"),
    ];
    for (right, wrong, message) in cases {
        shell.write("e.toml", EXPERIMENT.replace(right, wrong)).refuses("sweep e.toml --out out", message);
    }
    assert!(!shell.0.path().join("out").exists());
    shell
        .write("e.toml", EXPERIMENT)
        .write("runs.csv", "precious")
        .refuses("sweep e.toml --out .", "would be overwritten");
}

#[test]
fn the_example_experiments_are_valid() {
    for text in [
        include_str!("../../examples/alpha.toml"),
        include_str!("../../examples/crashes.toml"),
        include_str!("../../examples/upheaval.toml"),
    ] {
        assert!(
            Shell::new()
                .write("e.toml", text)
                .ok("sweep e.toml --out out --shard 999/1000")
                .contains("This shard is done")
        );
    }
}

#[test]
fn compare_runs_what_sim_would_and_says_what_is_not_comparable() {
    let shell = laboratory();
    let options = "--peers 24 --keys keys.txt --loss 0.02 --seed 5";
    let runs = shell.json(&format!("compare pgrid hashing --set virtual_nodes=2 {options} --json"));
    assert_eq!(runs[0], shell.json(&format!("sim {options} --json")));
    assert_eq!(runs[1], shell.json(&format!("sim --rules hashing --set virtual_nodes=2 {options} --json")));
    shell.write("<b>.toml", shell.ok("rules show items"));
    let table = shell.ok(&format!("compare pgrid <b>.toml {options} --seeds 2 --report r.html --charts svg"));
    assert!(table.contains("one copy under <b>.toml") && table.contains('±'), "{table}");
    let page = shell.read("r.html");
    assert!(
        page.contains("&lt;b&gt;.toml")
            && !page.contains("<b>.toml")
            && !page.contains("<script")
            && !page.contains("src=")
    );
    assert!(shell.read("svg/05-balance-against-movement.svg").starts_with("<svg"));
    shell.refuses("compare pgrid hashing --set virtual_node=2", "did you mean `virtual_nodes`?");
}

#[test]
fn balance_is_judged_for_each_unit_of_capacity() {
    let table =
        Shell::new().ok("compare pgrid-cluster --peers 8 --items 4000 --capacities 1,2 --set replicas=1");
    let row = table.lines().find(|line| line.starts_with("  pgrid-cluster")).unwrap();
    // By loads alone, perfect balance would be 1.33.
    let imbalance: f64 = row.split_whitespace().nth(1).unwrap().parse().unwrap();
    assert!((1.0..1.2).contains(&imbalance), "{table}");
}

#[test]
fn a_report_has_the_variant_the_losses_the_costs_and_real_keys() {
    let shell = laboratory();
    shell.write("v.toml", "extends = \"pgrid\"\nremove = [\"shift\"]");
    let options = "--peers 24 --keys keys.txt --crash 0.1 --report r.html";
    let table = shell.ok(&format!("compare pgrid v.toml {options}"));
    assert!(
        ["Found%", "Lost", "crash, under v.toml", "Over the least"].iter().all(|it| table.contains(it)),
        "{table}"
    );
    assert!(shell.read("r.html").contains("remove = [&quot;shift&quot;]"));
    shell.ok(&format!("sim {options} --charts svg"));
    assert!(
        ["2,000 of 2,000</b>lookups found", "0</b>keys lost"]
            .iter()
            .all(|it| shell.read("r.html").contains(it))
    );
    assert!(shell.read("svg/02-load-across-the-key-space.svg").matches("&lt;b&gt;").count() >= 4);
}

#[test]
fn tracing_explains_a_run_without_changing_it() {
    let shell = laboratory();
    let line = "sim --rules =mine.toml --peers 24 --keys keys.txt --json";
    let traced = shell.run(&format!("{line} --trace-peer 3 --trace-all --trace-key 7<b> --report r.html"));
    assert_eq!(String::from_utf8_lossy(&traced.stdout), shell.ok(line));
    let trace = String::from_utf8_lossy(&traced.stderr);
    let expected = [
        "): its condition is false",
        "saw alpha = 0.1, delta_max = 50, union_load = ",
        "now owns [",
        "which is where the key belongs\n  Found",
    ];
    for said in expected {
        assert!(trace.contains(said), "{said}");
    }
    assert_eq!(shell.read("r.html").matches("<svg").count(), 8);
}

#[test]
fn a_trace_gives_reasons_and_counts_for_the_rules_and_rounds_asked_for() {
    let shell = Shell::new();
    let line = "sim --rules pgrid-cluster --peers 4 --items 400 --trace-peer 0 --trace-all";
    let trace = shell
        .ok(&format!("{line} --trace-rule cutAtPrefixes --trace-rule shedToLighter --trace-rounds 2-40"));
    let traced = Vec::from_iter(trace.lines().filter_map(|line| line.strip_prefix("round ")));
    let round = |line: &str| line.split('.').next().unwrap().parse::<u64>().unwrap();
    assert!(traced.iter().all(|line| (2..=40).contains(&round(line))));
    assert!(traced.iter().all(|line| line.contains("(cutAtPrefixes,") || line.contains("(shedToLighter,")));
    assert!(trace.contains("does not apply: no prefix that the rules name starts or ends inside the range"));
    let moves = traced.iter().filter(|line| line.ends_with("asks its leader for the change")).count();
    let row = trace.lines().find(|line| line.starts_with("  ") && line.contains(" shedToLighter  ")).unwrap();
    assert!(moves > 0 && row.split_whitespace().nth(2) == Some(&moves.to_string()), "{moves} and {row}");

    let eager =
        shell.ok("sim --rules pgrid-eager --peers 8 --trace-peer 0 --trace-all --trace-rule unbalSplit");
    assert!(eager.contains("does not apply: it needs one path to be a prefix of the other"));
    shell.refuses(&format!("{line} --trace-rule shedToLigter"), "did you mean `shedToLighter`?");
    shell.refuses(&format!("{line} --trace-rounds 9-2"), "in order");
}

#[test]
fn reproduced_figures_follow_the_seed_unless_they_are_deterministic() {
    let shell = Shell::new();
    let measured = |line: &str| {
        [1, 2].map(|seed| shell.json(&format!("reproduce {line} --json --seed {seed}"))[0].clone())
    };
    let ([first, second], [exact, again]) =
        (measured("pgrid --only theorem-1"), measured("partitions --only table-3"));
    assert!(
        first["measured"] != second["measured"] && first["holds"] == true && first["default"].is_number()
    );
    assert!(exact == again && exact["measured"] == exact["published"] && exact["paper"] == "partitions");
    let claims = shell.json("reproduce pgrid --only table-1 --json");
    assert!(claims[0]["holds"] == true && claims[3]["holds"] == false && claims[3]["reason"].is_string());
    // The cause of that miss is a figure too, and it is the published one.
    assert!(claims[3]["reason"].as_str().unwrap().ends_with(" 24.00."), "{}", claims[3]);
    assert!(
        first["method"] == "actors" && claims[0]["method"] == "formula" && claims[0]["source"] == "paper"
    );
}
