use crate::Shell;

/// The keys, in hex, that a one-peer overlay holds after reading `content`.
fn keys_of(name: &str, content: &[u8], options: &str) -> serde_json::Value {
    let shell = Shell::new();
    shell.write(name, content).ok(&format!("sim --peers 1 --keys {name} --dump out {options}"));
    serde_json::from_str::<serde_json::Value>(&shell.read("out")).unwrap()["keys"].take()
}

#[test]
fn a_file_gives_the_same_keys_however_it_was_saved() {
    let utf16: Vec<u8> = "\u{feff}café\r\nfig\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    let exported =
        "{\"key\":\"café\",\"value\":\"1\"}\n{\"key_hex\":\"666967\",\"value\":\"2\",\"expires_at_ms\":1}\n";
    let cases: [(&str, &[u8], &str); 17] = [
        ("k.txt", "café\nfig".as_bytes(), ""),
        ("k.txt", "\u{feff}café\r\n\r\nfig\r\n\r\n".as_bytes(), ""),
        ("k.txt", &utf16, ""),
        ("k.txt", b"caf\xe9\nfig\n", "--encoding windows-1252"),
        ("k.csv", "n,word\n1,café\n2,\"fig\"\n".as_bytes(), "--column word"),
        ("k.csv", "n;word\n1,5;café\n;\n2;fig\n".as_bytes(), "--column word"),
        ("k.csv", "Things to eat\n\nn,word\n1,café\n2,fig\n".as_bytes(), "--column word"),
        ("k.tsv", "word\tn\ncafé\t1\nfig\t2\n".as_bytes(), "--column word"),
        ("k.txt", "\u{feff}café\nfig".as_bytes(), "--encoding windows-1252"),
        ("k.csv", b"word,unused\ncaf\xc3\xa9,\xff\nfig\n", "--column word"),
        ("k.csv", "key,value\ncafé,1\nfig,2\n".as_bytes(), ""),
        ("k.txt", "key\tvalue\ncafé\t1\nfig\t2\n".as_bytes(), ""),
        ("k.txt", "café\t1\nfig\t2\n".as_bytes(), "--format tsv --no-header"),
        ("k.csv", "café\nfig\n".as_bytes(), "--format lines"),
        ("k.jsonl", exported.as_bytes(), ""),
        ("k", exported.as_bytes(), ""),
        ("k.jsonl", "{\"word\":\"café\"}\n{\"word\":\"fig\"}".as_bytes(), "--column word"),
    ];
    for (name, content, options) in cases {
        assert_eq!(
            keys_of(name, content, options),
            serde_json::json!(["636166c3a9", "666967"]),
            "{content:?}"
        );
    }
}

#[test]
fn what_cannot_be_read_is_refused_with_its_cause() {
    let shell = Shell::new();
    shell.write("k.txt", b"fig\ncaf\xe9\n").refuses("sim --keys k.txt", "k.txt:2:");
    shell.refuses("sim --keys k.txt", "--encoding");
    shell.write("k.txt", "x".repeat(4097)).refuses("sim --keys k.txt", "4096");
    shell.write("k.txt", "\n\n").refuses("sim --keys k.txt", "no keys");
    shell.write("k.csv", "n,word\n1,fig\n").refuses("sim --keys k.csv", "--column");
    shell.refuses("sim --keys k.csv --column wrod", "word");
    shell.write("k.txt", b"a\xff\na\xfe\n").refuses("sim --keys k.txt --encoding shift_jis", "k.txt:1:");
    shell.write("k.json", "[\"fig\"]").refuses("sim --keys k.json", "JSON Lines");
    shell.refuses("sim --keys absent.txt", "absent.txt");
}

#[test]
fn duplicates_are_counted_and_the_longest_key_is_taken() {
    let shell = Shell::new();
    shell.write("k.txt", format!("a\nb\na\n{}\na\n", "x".repeat(4096)));
    let report = shell.json("sim --peers 3 --keys k.txt --json");
    assert_eq!((&report["items"], &report["duplicates"]), (&3.into(), &2.into()));
}

#[test]
fn a_list_may_start_with_a_brace() {
    assert_eq!(keys_of("k.txt", b"{a}b\n", ""), serde_json::json!(["7b617d62"]));
}
