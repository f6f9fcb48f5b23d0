//! `import`, `export`, and the other commands for keys.

use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;

use redis::Commands;

use crate::grid::*;

fn nine_nodes_settle_into_three_ranges_and_give_back(words: &str) {
    let grid = Grid::new();
    grid.write("words", words);
    let nodes = grid.cluster(9, "--rules pgrid");
    grid.ok(&format!("import words --node {}", nodes[4].client));
    let sorted: BTreeSet<&str> = words.lines().collect();
    eventually("there are three even ranges", || {
        let ranges: BTreeSet<String> = nodes.iter().map(|node| node.status()["ranges"].to_string()).collect();
        ranges.len() == 3 && nodes.iter().all(|node| node.keys() <= sorted.len() as u64 / 2)
    });
    await_three_copies(&nodes, sorted.len());
    let expected: String = sorted.iter().map(|word| format!("{word}\t{word}\n")).collect();
    for node in &nodes {
        assert!(
            grid.ok(&format!("export --format tsv --node {}", node.client))
                == format!("key\tvalue\n{expected}")
        );
    }
}

#[test]
fn nine_nodes_take_a_list_and_export_it_in_order() {
    nine_nodes_settle_into_three_ranges_and_give_back(&String::from_iter(
        (0..9000).map(|nth| format!("naïve's-{}\n", nth * 7919 % 10_007)),
    ));
}

#[test]
#[ignore = "needs Debian's wamerican"]
fn nine_nodes_take_the_dictionary() {
    nine_nodes_settle_into_three_ranges_and_give_back(
        &std::fs::read_to_string("/usr/share/dict/american-english").unwrap(),
    );
}

#[test]
fn what_is_exported_is_imported_byte_for_byte() {
    let grid = Grid::new();
    let source = grid.start("source", "");
    let pairs: [(&[u8], &[u8]); 5] = [
        (b" a,\"b\" ", b"x\r\ny\t"),
        (b"=1+1", b""),
        (b"key", b"value"),
        ("é;".as_bytes(), b"\\n"),
        (b"\xff\0", b"\xfe"),
    ];
    let () = source.redis().mset(&pairs).unwrap();
    for (file, flags) in [
        ("all.jsonl", ""),
        ("all", ""),
        ("all.csv", "--encoding bytes"),
        ("all.tsv", "--encoding bytes --quotes strip"),
    ] {
        let copy = grid.start(&format!("from-{file}"), "");
        grid.ok(&format!("export {file} --node {}", source.client));
        assert_eq!(grid.ok(&format!("import {file} {flags} --node {}", copy.client)), "Stored 5 rows.\n");
        let stored: Vec<(Vec<u8>, Vec<u8>)> =
            redis::cmd("RANGE").arg("").arg("").query(&mut copy.redis()).unwrap();
        assert_eq!(stored, pairs.map(|(key, value)| (key.to_vec(), value.to_vec())), "{file}");
    }
    let shown = |line: &str| {
        String::from_utf8_lossy(&grid.run(&format!("{line} --node {}", source.client)).stdout).into_owned()
    };
    assert!(shown("export --format csv --spreadsheet").contains("\n'=1+1,\n"));
    assert_eq!(shown("range --limit 2"), " a,\"b\" \tx\\r\\ny\\t\n=1+1\t\n");
    assert_eq!(
        [shown("range --prefix k"), shown("range = k"), shown("del key other")],
        ["key\tvalue\n", "=1+1\t\n", "1\n"]
    );
    grid.fails(&format!("get key --node {}", source.client), 1, "not found");
}

#[test]
fn files_are_read_as_people_save_them() {
    let grid = Grid::new();
    let node = grid.start("a", "");
    let utf16: Vec<u8> =
        "\u{feff}key\tvalue\r\ncafé\t1.50\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    let cases: [(&str, &[u8], &str); 7] = [
        ("a.csv", "\u{feff}Prices\r\n\r\nKey;Value\r\ncafé;1.50\r\n\r\n;\r\n".as_bytes(), ""),
        ("a.txt", &utf16, ""),
        (
            "a.csv",
            b"id,name,price\n1,caf\xe9,1.50\n2,,0\n",
            "--column name --value-column price --encoding windows-1252",
        ),
        ("a.csv", "name,price\ncafé,9\ncafé,1.50".as_bytes(), "--column name"),
        ("a.tsv", "café\t1.50\n".as_bytes(), "--no-header"),
        (
            "a.jsonl",
            "\u{feff}{\"key\": \"caf\\u00e9\", \"value\": 1.50, \"more\": []}\r\n\r\n".as_bytes(),
            "",
        ),
        ("a.dat", "{\"n\": \"café\", \"p\": \"1.50\"}".as_bytes(), "--column n --value-column p"),
    ];
    for (name, content, flags) in cases {
        grid.write(name, content);
        grid.ok(&format!("import {name} {flags} --node {}", node.client));
        assert_eq!(grid.ok(&format!("range --node {}", node.client)), "café\t1.50\n", "{name} {flags}");
        let () = node.redis().del("café").unwrap();
    }
}

#[test]
fn a_bad_row_is_reported_with_its_line_and_what_was_stored() {
    let grid = Grid::new();
    let node = grid.start("a", "");
    let rows = String::from_iter((0..1500).map(|nth| format!("{nth},v\n")));
    let long = format!("{},v", "k".repeat(4097));
    for (bad, problem) in [
        (&b"only"[..], "1 cells"),
        (b"a,b,c", "3 cells"),
        (b"caf\xe9,v", "not UTF-8"),
        (b"\"open,v", "never closed"),
        (long.as_bytes(), "limit"),
    ] {
        grid.write("rows.csv", [b"key,value\n", rows.as_bytes(), bad, b"\nlater,v\n"].concat());
        for said in ["rows.csv:1502: ", problem, "Stored 1,500 rows up to line 1501, and nothing after"] {
            grid.fails(&format!("import rows.csv --node {}", node.client), 2, said);
        }
        assert_eq!(node.keys(), 1500);
    }
    grid.write("rows.jsonl", "\n{\"key\": \"a\"}\n");
    grid.fails(
        &format!("import rows.jsonl --node {}", node.client),
        2,
        "rows.jsonl:2: the object must have one of `value`",
    );
    grid.write("other.csv", "name,price\na,1\n");
    grid.fails(&format!("import other.csv --node {}", node.client), 2, "Nothing was stored");
}

/// Imports `content` into an empty node. Returns the notes, and what `range` then prints.
fn imported(name: &str, content: impl AsRef<[u8]>, flags: &str) -> (String, String) {
    let grid = Grid::new();
    let node = grid.start("a", "");
    grid.write(name, content);
    let output = grid.run(&format!("import {name} {flags} --node {}", node.client));
    let notes = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.success(), "{notes}");
    (notes, grid.ok(&format!("range --node {}", node.client)))
}

#[test]
fn quotes_in_tsv_are_stored_as_typed_if_that_is_asked_for() {
    let rows = "a\t\"big\" screen\nb\t\"open\nc\tplain\nd\t5\" disk\n";
    assert_eq!(
        imported("a.tsv", format!("key\tvalue\n{rows}"), "--quotes keep"),
        (String::new(), rows.to_owned())
    );
}

#[test]
fn columns_are_picked_by_number_or_by_name_and_the_others_are_named() {
    let flags = "--no-header --column 3 --value-column 7";
    assert_eq!(imported("a.csv", "a,b,c,d,e,f,g\n", flags), (String::new(), "c\tg\n".to_owned()));
    let (notes, stored) = imported("a.csv", "key, value, owner\nk, v, o\n", "");
    assert!(stored == "k\tv\n" && notes.contains("not used: `owner`"), "{stored}{notes}");
}

#[test]
fn a_byte_order_mark_wins_over_the_named_encoding() {
    let found = imported("a.csv", "\u{feff}key,value\ncafé,1\n", "--encoding windows-1252");
    assert_eq!(found, (String::new(), "café\t1\n".to_owned()));
}

#[test]
fn what_range_prints_can_be_read_as_a_table() {
    let (printed, flags) = ("fig\tsweet, soft\nlime\tsour\n", "--format tsv --no-header");
    assert_eq!(imported("r.txt", printed, flags), (String::new(), printed.to_owned()));
}

#[test]
fn what_would_be_changed_is_refused_with_its_line() {
    let grid = Grid::new();
    let node = grid.start("a", "");
    let cases: [(&str, &[u8], &str, &str); 9] = [
        ("a.tsv", b"key\tvalue\nk\t\"big\"\n", "", "a.tsv:2: a cell opens with a quote"),
        ("piped", b"fig,sweet\n", "", "--format csv --no-header"),
        ("dump.rdb", b"REDIS0010\xfa\x09redis-ver", "--encoding bytes", "Moving from Redis"),
        ("appendonly.aof", b"*2\r\n$6\r\nSELECT\r\n$1\r\n0\r\n", "", "Moving from Redis"),
        (
            "a.txt",
            b"a\xff\na\xfe\n",
            "--encoding shift_jis",
            "a.txt:1: the bytes after `a` are not Shift_JIS",
        ),
        ("a.csv", b"key,value\n\"a,b\" c,1\n", "", "a.csv:2: a quote opens here"),
        ("a.jsonl", br#"{"key":"a","key":"b","value":1}"#, "", "a.jsonl:1: two fields"),
        ("a.jsonl", br#"{"key":"a","value":1,"expires_at_ms":0}"#, "", "a.jsonl:1: `expires_at_ms` must"),
        ("a.json", br#"[{"key":"a","value":1}]"#, "", "the formats are JSON Lines"),
    ];
    for (name, content, flags, problem) in cases {
        grid.write(name, content);
        grid.fails(&format!("import {name} {flags} --node {}", node.client), 2, problem);
    }
    assert_eq!(node.keys(), 0);
}

#[test]
fn repeated_keys_are_counted_and_the_last_value_is_kept() {
    let others = String::from_iter((0..1500).map(|nth| format!("k{nth},v\n")));
    let (notes, stored) = imported("a.csv", format!("key,value\na,1\na,2\n{others}a,3\n"), "");
    assert_eq!(notes, "note: a.csv: rows that repeat a key, and replace its value: 2 (line 3, 1504)\n");
    assert!(stored.starts_with("a\t3\n"));
}

#[test]
fn an_export_does_not_pass_for_another_format() {
    let grid = Grid::new();
    let node = grid.start("a", "");
    let formats = "JSON Lines (.jsonl), CSV (.csv) or TSV (.tsv)";
    for name in ["out.xlsx", "out.XLS", "out.csv.gz"] {
        grid.fails(&format!("export {name} --node {}", node.client), 2, formats);
        assert!(!grid.path(name).exists());
    }
    let noted = grid.run(&format!("export out.bak --node {}", node.client));
    assert!(noted.status.success() && String::from_utf8_lossy(&noted.stderr).contains(formats));
    assert_eq!(grid.ok(&format!("export out.xls --format tsv --node {}", node.client)), "Wrote 0 rows.\n");
}

#[test]
fn an_export_is_private_and_one_to_a_stream_is_whole_and_appended() {
    let grid = Grid::new();
    let node = grid.start("a", "");
    store(&node, &numbered("key", 3));
    let export = format!("{PGRID} export --node {}", node.client);
    let script = format!(
        "umask 022; {export} /dev/stdout > f; {export} /dev/stdout >> f; {export} /dev/fd/3 3>> f; echo > old; {export} old; {export} new"
    );
    assert!(grid.command("sh", "-ec").arg(script).output().unwrap().status.success());
    let rows = grid.ok(&format!("export --node {}", node.client));
    assert_eq!(std::fs::read_to_string(grid.path("f")).unwrap(), rows.repeat(3));
    assert_eq!(["old", "new"].map(|file| grid.path(file).metadata().unwrap().mode() & 0o777), [0o600; 2]);
}
