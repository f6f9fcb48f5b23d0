use crate::Shell;

const RULE: &str = "[[rule]]\non = \"invite\"\ndo = \"balSplit\"\n";

#[test]
fn every_built_in_file_checks_without_a_warning() {
    let shell = Shell::new();
    let list = shell.ok("rules list");
    assert!(list.starts_with("pgrid "));
    for name in list.lines().filter_map(|line| line.split(' ').next()) {
        let checked =
            shell.write("copy.toml", shell.ok(&format!("rules show {name}"))).run("rules check copy.toml");
        assert!(checked.status.success() && checked.stderr.is_empty(), "{name}: {checked:?}");
    }
}

#[test]
fn a_fault_is_named_with_its_place_and_the_nearest_valid_name() {
    let deep = format!("{RULE}if = \"{}true{}\"", "(".repeat(65), ")".repeat(65));
    let cases = [
        (format!("kyes = \"ordered\"\n{RULE}"), "r.toml:1:1: unknown key `kyes`; did you mean `keys`?"),
        (RULE.replace("invite", "invte"), "r.toml:2:6: unknown event `invte`; did you mean `invite`?"),
        (RULE.replace("balS", "balls"), "r.toml:3:6: unknown action `ballsplit`; did you mean `balSplit`?"),
        (
            format!("{RULE}if = \"1 < union_lod\""),
            "r.toml:4:11: unknown fact or parameter `union_lod`; did you mean `union_load`?",
        ),
        (format!("{RULE}if = \"p_load + 1\""), "r.toml:4:7: type error"),
        (format!("[params]\nalpha = 1.5\n{RULE}"), "r.toml:2:9: `alpha` is out of range"),
        (
            format!("[params]\nreplica = 3\n{RULE}"),
            "r.toml:2:1: unknown setting `replica`; did you mean `replicas`?",
        ),
        (RULE.replace("invite", "round"), "needs a partner"),
        (format!("{RULE}{}", RULE.replace("balSplit", "merge")), "cannot be mixed with `balSplit`"),
        (deep, "64"),
        (format!("{RULE}#{}", "x".repeat(1 << 20)), "1 MiB"),
        (String::new(), "there is no `[[rule]]`"),
    ];
    for (text, message) in cases {
        Shell::new().write("r.toml", text).refuses("rules check r.toml", message);
    }
}

#[test]
fn a_name_that_is_near_no_other_gets_the_valid_ones_and_no_guess() {
    for (condition, valid) in
        [("cbrt(8) > 1", "`min`"), ("p_region > 1", "`same_zone`"), ("alpha > 1", "`like`")]
    {
        let shell = Shell::new();
        let checked = shell
            .write("r.toml", format!("[params]\nlike = 1\n{RULE}if = \"{condition}\""))
            .run("rules check r.toml");
        let message = String::from_utf8_lossy(&checked.stderr);
        assert!(message.contains(valid) && !message.contains("did you mean"), "{message}");
    }
}

#[test]
fn the_reference_names_every_event_fact_and_action() {
    let reference = include_str!("../../docs/rules.md");
    let catalog = pgrid::rules::Catalog::standard();
    let missing: Vec<&str> =
        catalog.names().filter(|name| !reference.contains(&format!("`{name}`"))).collect();
    assert_eq!(missing, [""; 0]);
}

#[test]
fn a_papers_conditions_are_enforced() {
    let shell = Shell::new();
    shell.refuses("sim --rules items-ordered --set epsilon=0.25", "under 1/4");
    shell.refuses("sim --rules partitions --set p_min=24", "a power of two");
    shell.refuses("sim --rules buckets --set keys=hashed", "needs `keys = \"ordered\"`");
    let mixed = shell.ok("rules show hashing") + "[[rule]]\non = \"invite\"\ndo = \"compareRecords\"";
    shell.write("mixed.toml", mixed).refuses("rules check mixed.toml", "cannot be mixed");
}

const VARIANT: &str = r#"extends = "../base/mine.toml"
remove = ["swapMembers"]

[define]
keen = "0.1"
uneven = "keen * 2"   # in place of the parameter
patient = "p_calm > 2"
p_short = "p_members < replicas && patient"

# Only now and then
[[rule]]
name = "shift"
and = "round % 2 == 0"

[[rule]]
name = "relocate"
with = { slack = 0.1 }

[[rule]]
after = "refExchange"
on = "neighbour"
do = "refExchange"
"#;

fn family_of_files() -> Shell {
    let shell = Shell::new();
    ["base", "variant"].into_iter().for_each(|name| std::fs::create_dir(shell.0.path().join(name)).unwrap());
    shell.write("base/mine.toml", "extends = \"pgrid\"\n[params]\nheavy = 1.5\n");
    shell.write("variant/v.toml", VARIANT);
    shell
}

#[test]
fn a_variant_runs_as_the_flat_file_that_show_prints() {
    let shell = family_of_files();
    let flat = shell.ok("rules show variant/v.toml");
    for part in [
        "heavy = 1.5\n",
        "# in place of the parameter\n",
        "# Only now and then\n[[rule]]",
        ") && (round % 2 == 0)",
    ] {
        assert!(flat.contains(part), "{part}: {flat}");
    }
    let file: toml::Table = flat.parse().unwrap();
    let actions =
        Vec::from_iter(file["rule"].as_array().unwrap().iter().map(|rule| rule["do"].as_str().unwrap()));
    assert!(
        actions.starts_with(&["refExchange", "refExchange", "balDataExchange"])
            && !actions.contains(&"swapMembers")
    );
    assert!(!file.contains_key("extends") && file["params"].get("uneven").is_none());
    assert_eq!(shell.ok("rules show variant/v.toml --as-written"), VARIANT);

    let run = |rules| shell.json(&format!("sim --rules {rules} --peers 24 --json"))["messages"].clone();
    shell.write("flat.toml", flat);
    assert!(run("variant/v.toml") == run("flat.toml") && run("flat.toml") != run("base/mine.toml"));
}

#[test]
fn a_fault_is_shown_in_the_file_that_has_it() {
    let cases = [
        ("\"shift\"", "\"shfit\"", "v.toml:12:8: unknown rule `shfit`; did you mean `shift`?"),
        ("round %", "rond %", "v.toml:13:8: unknown fact or parameter `rond`"),
        ("\"swapMembers\"", "\"merge\"", "`mergeIfLight`, `mergeIfShort`"),
        ("mine.toml", "none.toml", "v.toml:1:11: cannot read the file"),
        ("base/mine.toml", "variant/v.toml", "in a circle"),
        ("../base/mine.toml", "pgird", "did you mean `pgrid`?"),
        (
            "[define]",
            "[params]\nheavvy = 2\n[define]",
            "v.toml:5:1: unknown parameter `heavvy`; did you mean `heavy`?",
        ),
        ("after =", "remove =", "`remove` belongs at the top"),
        // An inherited rule that the variant has broken
        ("\"p_calm > 2\"", "\"true\"\nfixed = \"q_calm > 2\"", "pgrid:"),
    ];
    for (right, wrong, message) in cases {
        family_of_files()
            .write("variant/v.toml", VARIANT.replace(right, wrong))
            .refuses("rules check variant/v.toml", message);
    }
    let shell = family_of_files();
    shell.write("base/mine.toml", "extends = \"pgrid\"\n[params]\nslack = 0.9");
    shell
        .write("variant/v.toml", "extends = \"../base/mine.toml\"")
        .refuses("rules check variant/v.toml", "base/mine.toml:3:1: `slack`");
}

#[test]
fn text_that_came_from_no_file_cannot_extend_one() {
    let shell = family_of_files();
    let text = format!("extends = {:?}", shell.0.path().join("base/mine.toml"));
    let refused = pgrid::Rules::parse("sent", &text, &pgrid::rules::Catalog::standard()).unwrap_err();
    assert!(refused.to_string().contains("only built-in ones"), "{refused}");
}

#[test]
fn no_built_in_set_takes_a_negative_parameter() {
    for name in pgrid::Rules::built_in_names() {
        let rules = pgrid::Rules::built_in(name).unwrap();
        let file: toml::Table = rules.text().parse().unwrap();
        for parameter in file["params"].as_table().unwrap().keys() {
            assert!(rules.set(parameter, -3).is_err(), "{name}: {parameter}");
        }
    }
    Shell::new().refuses("sim --rules hashing --set virtual_nodes=-3", "need `virtual_nodes > 0`");
}

#[test]
fn a_file_without_plumbing_is_told_what_to_add_and_fails_its_trial() {
    let shell = Shell::new();
    let bare = format!("{}{RULE}if = \"union_load > 100\"\n", RULE.replace("balSplit", "refExchange"));
    let tried = shell.write("bare.toml", &bare).run("rules check bare.toml --try");
    let advice = String::from_utf8_lossy(&tried.stderr).into_owned();
    assert!(tried.status.code() == Some(1) && String::from_utf8_lossy(&tried.stdout).contains("FAILED"));
    assert!(
        ["a peer join", "a peer leave", "repair a gap"].iter().all(|duty| advice.contains(duty)),
        "{advice}"
    );

    let rules = advice.lines().filter_map(|line| line.strip_prefix("    "));
    let rules = rules
        .map(|rule| format!("[[rule]]\n{}\n", rule.replace(", if =", "\nif =").replace(", do =", "\ndo =")));
    shell.write("mended.toml", format!("[params]\ndelta_max = 50\n{bare}{}", String::from_iter(rules)));
    let tried = shell.run("rules check mended.toml --try");
    assert!(tried.status.success() && tried.stderr.is_empty(), "{tried:?}");
}

#[test]
fn no_incident_is_tried_on_an_overlay_that_never_settled() {
    let shell = Shell::new();
    shell.write(
        "stuck.toml",
        "extends = 'pgrid-eager'\nremove = ['balDataExchange', 'balSplit', 'unbalSplit']",
    );
    let tried = shell.run("rules check stuck.toml --try");
    let table = String::from_utf8_lossy(&tried.stdout);
    assert!(table.contains("FAILED: it did not settle") && !table.contains("peers join"), "{table}");
}

#[test]
fn only_a_users_own_idle_rule_is_reported() {
    let shell = Shell::new();
    let warnings = |text: String| {
        String::from_utf8(shell.write("r.toml", text).run("sim --rules r.toml --peers 8").stderr)
    };
    let copy = shell.ok("rules show pgrid");
    assert_eq!(warnings(copy.clone()).unwrap(), "");
    let warned = warnings(copy + "[[rule]]\non = \"round\"\nif = \"p_load < 0\"\ndo = \"depart\"").unwrap();
    assert!(warned.lines().count() == 1 && warned.contains("(depart, line 1"), "{warned}");
}

#[test]
fn a_new_file_works_as_it_is_and_with_its_suggestions() {
    let shell = Shell::new();
    shell.ok("rules new mine.toml");
    shell.refuses("rules new mine.toml", "exists");
    let tried = shell.run("rules check mine.toml --try");
    assert!(tried.status.success() && tried.stderr.is_empty(), "{tried:?}");
    for name in pgrid::Rules::built_in_names() {
        let template = shell.ok(&format!("rules new --extends {name}"));
        let is_a_suggestion =
            |line: &&str| *line == "[[rule]]" || (line.contains(" = ") && !line.starts_with("remove"));
        let lines =
            template.lines().map(|line| line.strip_prefix("# ").filter(is_a_suggestion).unwrap_or(line));
        let checked = shell.write("all.toml", Vec::from_iter(lines).join("\n")).run("rules check all.toml");
        assert!(checked.status.success() && checked.stderr.is_empty(), "{name}: {checked:?}");
    }
}

#[test]
#[ignore = "takes up to half a minute; `.ci/run` has it"]
fn every_rule_file_in_the_docs_passes_its_trial() {
    let root = std::path::Path::new(env!("CARGO_MANIFEST_DIR"));
    let pages = std::fs::read_dir(root.join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let mut files: Vec<String> = Vec::new();
    for page in
        pages.filter(|path| path.extension().is_some_and(|it| it == "md")).chain([root.join("README.md")])
    {
        let text = std::fs::read_to_string(page).unwrap();
        let blocks = text.split("```toml\n").skip(1).filter_map(|block| Some(block.split_once("```")?.0));
        for block in
            blocks.filter(|block| ["extends =", "[define]", "[[rule]]"].iter().any(|it| block.contains(it)))
        {
            // One that extends nothing goes on from the one before.
            let before = files.last().filter(|_| !block.contains("extends =")).cloned().unwrap_or_default();
            files.push(before + block);
        }
    }
    assert!(files.len() >= 3);
    for file in files {
        let tried = Shell::new().write("r.toml", &file).run("rules check r.toml --try");
        assert!(
            tried.status.success() && !String::from_utf8_lossy(&tried.stderr).contains("plumbing"),
            "{file}: {tried:?}"
        );
    }
}

#[test]
fn a_fault_in_a_rule_about_a_range_is_named() {
    let on_range = |rest: &str| format!("extends = 'pgrid-cluster'\n[[rule]]\non = 'range'\n{rest}");
    let cases = [
        (on_range("do = 'split'"), "does not work on `range`, which takes `splitRange`, `mergeRange`"),
        (on_range("do = 'addCopy'\nif = 'q_usage < 1'"), "`q_usage` is about a candidate, so it belongs in"),
        (
            on_range("do = 'addCopy'\nif = 'r_under(p_zone)'"),
            "in `r_under(p_zone)`, the prefix cannot depend on facts",
        ),
        (on_range("do = 'addCopy'\nif = 'r_under'"), "`r_under` is asked about a text"),
        (on_range("do = 'addCopy'\nif = 'r_under(eu)'"), "unknown fact or parameter `eu`"),
        (on_range("do = 'addCopy'\nwith.where = 'q_zone == 1'"), "expected text, but this is a number"),
        (on_range("do = 'addCopy'\nwith.best = 'q_zone'"), "a score is a number"),
        (on_range("do = 'addCopy'\nwith.best = [1, 2, 3, 4, 5]"), "4 expressions at most"),
        (
            on_range(&format!(
                "do = 'addCopy'\nwith.best = [{}]",
                vec![format!("'{}0'", "q_load+".repeat(6000)); 4].join(",")
            )),
            "20000 terms",
        ),
        (on_range("do = 'addCopy'\nwith.choices = 0"), "must be 1 or more"),
        (on_range("do = 'splitRange'\nwith.by = 'rates'"), "did you mean `rate`?"),
        (on_range("do = 'shedLoad'"), "`shedLoad` is gone; write `on = \"range\"` and `do = \"moveCopy\"`"),
        ("[[rule]]\non = 'range'\ndo = 'addCopy'".to_owned(), "needs `consistency = \"agreed\"`"),
        (format!("{RULE}if = 'r_load > 1'"), "`r_load` is about a range"),
        (
            format!("keys = 'hashed'\n{}", on_range("do = 'addCopy'\nif = 'r_under(\"a\")'")),
            "a prefix needs `keys",
        ),
    ];
    for (text, message) in cases {
        Shell::new().write("r.toml", text).refuses("rules check r.toml", message);
    }
}

#[test]
#[ignore = "takes up to half a minute; `.ci/run` has it"]
fn the_example_policies_pass_their_trial_and_take_text_from_the_command_line() {
    let examples = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("examples/rules");
    let shell = Shell::new();
    for name in ["pinned", "more-copies", "by-count", "two-choices"] {
        shell.write(name, std::fs::read_to_string(examples.join(format!("{name}.toml"))).unwrap());
        let tried = shell.run(&format!("rules check {name} --try"));
        assert!(tried.status.success() && tried.stderr.is_empty(), "{name}: {tried:?}");
    }
    shell.write(
        "keys.txt",
        String::from_iter((0..300).map(|nth| format!("{}/{nth}\n", ["7", "é", "x"][nth % 3]))),
    );
    for (prefix, zone) in [("7", "2"), ("é/", "0")] {
        shell.ok(&format!("sim --rules pinned --set prefix={prefix} --set zone={zone} --peers 9 --zones 3 --keys keys.txt --dump d"));
        let start = hex::encode(prefix);
        let has_some = |peer: &&str| peer.contains(&format!("[\"{start}\","));
        let keepers = Vec::from_iter(
            shell.read("d").lines().filter(has_some).map(|peer| peer.contains(&format!("\"zone\":{zone}"))),
        );
        assert_eq!(keepers, [true; 3], "{prefix}");
    }
}
