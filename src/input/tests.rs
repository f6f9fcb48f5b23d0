use std::io::Cursor;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use super::*;

fn layout(format: impl Into<Option<Format>>, encoding: &str) -> Layout<'static> {
    let encoding = encoding.parse().unwrap();
    Layout {
        format: format.into(),
        encoding,
        quotes: None,
        key: None,
        value: ValueColumn::Evident,
        has_header: true,
    }
}

fn read(file: impl AsRef<[u8]>, layout: Layout<'_>) -> Result<(Vec<Row>, Notes), InputError> {
    let mut reader = Reader::new(Box::new(Cursor::new(file.as_ref().to_vec())), layout)?;
    let rows = std::iter::from_fn(|| reader.read().transpose()).collect::<Result<_, _>>()?;
    Ok((rows, reader.into_notes()))
}

/// Each row as `line key=value`, and then each remark with its lines.
#[track_caller]
fn shown(file: impl AsRef<[u8]>, layout: Layout<'_>) -> Vec<String> {
    let (rows, notes) = read(file, layout).unwrap();
    let text = |bytes: &[u8]| String::from_utf8(bytes.to_vec()).unwrap();
    let rows = rows.iter().map(|row| format!("{} {}={}", row.line, text(&row.key), text(&row.value)));
    rows.chain(notes.iter().map(|(remark, tally)| format!("{remark:?} {:?}", tally.first_lines))).collect()
}

#[track_caller]
fn assert_refused(file: impl AsRef<[u8]>, layout: Layout<'_>, line: u64, problem: &str) {
    let error = read(file, layout).unwrap_err();
    assert!(error.line == Some(line) && error.problem.contains(problem), "{error}");
}

fn utf_16(units: impl IntoIterator<Item = u16>) -> Vec<u8> {
    [0xfeff].into_iter().chain(units).flat_map(u16::to_le_bytes).collect()
}

#[test]
fn rows_have_their_lines_however_those_end() {
    for end in ["\n", "\r\n", "\r"] {
        let file = "key,value\na,1\nb,\"2\n2\"\n\nc,3\n\n".replace('\n', end);
        let layout = layout(None, "utf-8");
        assert_eq!(shown(&file, layout), ["2 a=1", &format!("3 b=2{end}2"), "6 c=3"]);
        assert_refused(format!("{file}\"d,4{end}e,5"), layout, 8, "never closed");
    }
}

#[test]
fn a_first_key_may_start_like_a_byte_order_mark() {
    assert_eq!(shown("key,value\n\u{feff}a,1\n", layout(None, "utf-8")), ["2 \u{feff}a=1"]);
}

#[test]
fn a_quote_that_opens_a_cell_of_tsv_is_refused_unless_it_is_said_what_it_is() {
    let with = |quotes| Layout { quotes, ..layout(None, "utf-8") };
    let file = "key\tvalue\na\t5\" disk\nk\t\"big\nl\tsmall\nm\t5 inch\"\nn\t\"big\"\n";
    assert_refused(file, with(None), 3, "--quotes");
    assert_eq!(
        shown(file, with(Some(Quotes::Keep))),
        ["2 a=5\" disk", "3 k=\"big", "4 l=small", "5 m=5 inch\"", "6 n=\"big\""]
    );
    assert_eq!(
        shown(file, with(Some(Quotes::Strip))),
        ["2 a=5\" disk", "3 k=big\nl\tsmall\nm\t5 inch", "6 n=big"]
    );
    assert_refused("key\tvalue\nk\t\"big\"\n", with(None), 2, "--quotes");
    assert_refused("key\tvalue\tmore\nk\tv\t\"open\nl\tv\t5\"\n", with(None), 2, "--quotes");
    assert_refused("key\tvalue\nk\t\"open\nl\tv\n", with(Some(Quotes::Strip)), 2, "never closed");
}

#[test]
fn an_open_quote_is_followed_no_further_than_the_longest_row() {
    let rows = format!("k,{}\n", "v".repeat(1 << 20)).repeat(13);
    assert_refused(format!("key,value\na,\"open\n{rows}z,5\"\n"), layout(None, "utf-8"), 2, "never closed");
}

#[test]
fn spaces_around_cells_go_if_the_header_has_them_too() {
    let any = layout(None, "utf-8");
    assert_eq!(shown("key, value\nk, v\nl,\" v\"\n", any), ["2 k=v", "3 l= v", "Trimmed [2]"]);
    assert_eq!(shown("key,value\nk, v\n", any), ["2 k= v"]);
    assert_refused("key, value\nk, \"v\"\n", any, 2, "a space beside it");
}

#[test]
fn columns_go_by_number_if_there_is_no_header() {
    let numbered = |key, value| Layout { key, value, has_header: false, ..layout(Format::Csv, "utf-8") };
    let file = "a,b,c,d,e,f,g\n1,2,3,4,5,6,7\n";
    assert_eq!(shown(file, numbered(Some("3"), ValueColumn::Named("7"))), ["1 c=g", "2 3=7"]);
    assert_eq!(shown("a;b;\n", numbered(Some("2"), ValueColumn::Evident)), ["1 b=a"]);
    assert_refused(format!("{file}1,2,3,4,5,6,7,8"), numbered(None, ValueColumn::Named("2")), 3, "8 cells");
    for (key, said) in
        [("3", "--value-column 2"), ("0", "from 1 to 7"), ("8", "from 1 to 7"), ("id", "from 1 to 7")]
    {
        let refusal = read(file, numbered(Some(key), ValueColumn::Evident)).unwrap_err();
        assert!(refusal.problem.contains(said), "{refusal}");
    }
}

#[test]
fn a_list_that_looks_like_a_table_is_refused_and_one_with_a_header_is_read() {
    let any = layout(None, "utf-8");
    for file in ["fig,sweet", "fig;sweet\nlime;sour\n", "fig\tsweet, soft\n", &"fig,sweet\n".repeat(1000)] {
        assert!(read(file, any).unwrap_err().problem.contains("--format lines"), "{file}");
    }
    assert_eq!(shown("fig,sweet", layout(Format::Lines, "utf-8")), ["1 fig,sweet=fig,sweet"]);
    assert_eq!(shown("a,b\nc\n", any), ["1 a,b=a,b", "2 c=c"]);
    assert_eq!(shown("Fruit\n\"Value\",\"Key\"\n1,a\n", any), ["3 a=1", "AboveHeader [1]"]);
}

#[test]
fn the_files_of_redis_are_refused_however_they_are_read() {
    let files: [&[u8]; 5] = [
        b"REDIS0010\xfa\x09redis-ver\x067.0.15",
        b"VALKEY080\xfa\x0avalkey-ver",
        b"*2\r\n$6\r\nSELECT\r\n$1\r\n0\r\n",
        b"#TS:1700000000\r\n*2\r\n$6\r\nSELECT\r\n",
        b"file appendonly.aof.1.base.rdb seq 1 type b\n",
    ];
    for (file, encoding) in
        files.into_iter().flat_map(|file| [(file, "utf-8"), (file, "bytes"), (file, "latin1")])
    {
        let refusal = read(file, layout(None, encoding)).unwrap_err();
        assert!(refusal.problem.contains("Moving from Redis"), "{encoding}: {refusal}");
    }
    assert_eq!(shown("REDIS0010\n*2\n", layout(None, "utf-8")).len(), 2);
}

#[test]
fn stray_quotes_in_csv_are_kept_unless_they_leave_the_cells_in_doubt() {
    let csv = layout(Format::Csv, "utf-8");
    assert_eq!(
        shown("key,value\na,\"big\" screen\nb,5\" disk\n\"c\"d,\"say \"hi\" now\"\n", csv),
        ["2 a=\"big\" screen", "3 b=5\" disk", "4 \"c\"d=\"say \"hi\" now\"", "StrayQuote [2, 4]"]
    );
    for (file, line) in [
        ("key,value\n\"a,b\" c\n", 2),
        ("key,value\na,\"open\nb,\"closed\"\n", 2),
        ("key,value,more\n\"a\nb\",1,\"open\n", 3),
        ("key,\"value\na,1\n", 1),
    ] {
        assert_refused(file, csv, line, "never closed");
    }
}

#[test]
fn a_header_is_found_whatever_its_quotes_and_titles() {
    let csv = layout(Format::Csv, "utf-8");
    assert_eq!(shown("\"Prices\n\"key\" ;\"in\neuros\"\na;1\n", csv), ["4 a=1", "AboveHeader [1]"]);
    assert_eq!(shown("\u{feff}\"key\",value\na,1\n", layout(Format::Csv, "bytes")), ["2 a=1"]);
    assert_eq!(shown("key\na,\n", layout(Format::Tsv, "utf-8")), ["2 a,=a,"]);
}

#[test]
fn column_names_that_differ_in_a_bad_byte_stay_apart() {
    let layout = Layout { value: ValueColumn::Named("v\\xfe"), ..layout(Format::Csv, "bytes") };
    assert_eq!(shown(b"key,v\xff,v\xfe\na,1,2\n", layout), ["2 a=2"]);
}

#[test]
fn a_bad_byte_is_refused_with_its_line_in_every_encoding_and_format() {
    let places = [
        (Format::Lines, "a\nb", "\n", 2),
        (Format::Csv, "key,value\na,\"1\n", "\"\n", 3),
        (Format::Csv, "key,value", "\na,1\n", 1),
        (Format::Csv, "key,\"value\n", "\"\na,1\n", 2),
        (Format::Tsv, "key\tvalue\na", "\t1\n", 2),
        (Format::Jsonl, "\n{\"key\":\"a", "\",\"value\":1}\n", 2),
    ];
    for (format, before, after, line) in places {
        for name in
            ["UTF-8", "Shift_JIS", "EUC-JP", "EUC-KR", "Big5", "gb18030", "ISO-2022-JP", "windows-1253"]
        {
            let file = [before.as_bytes(), b"\xff", after.as_bytes()].concat();
            assert_refused(file, layout(format, name), line, &format!("not {name}"));
        }
        for surrogate in [0xd800, 0xdc00] {
            let file = utf_16(before.encode_utf16().chain([surrogate]).chain(after.encode_utf16()));
            assert_refused(file, layout(format, "utf-8"), line, "not UTF-16LE");
        }
    }
}

#[test]
fn a_last_character_that_is_cut_short_is_refused() {
    let odd = [utf_16("a\nb".encode_utf16()), vec![b'c']].concat();
    assert_refused(odd, layout(None, "utf-8"), 2, "after `b` are not UTF-16LE");
    assert_refused(b"a\n\x83", layout(None, "shift_jis"), 2, "at the start of this line");
}

#[test]
fn a_bad_byte_in_another_column_matters_only_if_it_could_hide_a_row() {
    assert_eq!(shown(b"key,value,more\na,1,\xff\n", layout(Format::Csv, "utf-8")), ["2 a=1"]);
    let hides_a_row = b"key,value,more\na,1,\x1b$B\nbb\x1b(B\n";
    assert_refused(hides_a_row, layout(Format::Csv, "iso-2022-jp"), 2, "not ISO-2022-JP");
}

#[test]
fn a_replacement_character_that_is_in_the_file_is_legal() {
    let files = [
        ("utf-8", "\u{fffd}".into()),
        ("utf-8", utf_16([0xfffd])),
        ("gb18030", b"\x84\x31\xa4\x37".to_vec()),
    ];
    for (encoding, file) in files {
        assert_eq!(shown(file, layout(None, encoding)), ["1 \u{fffd}=\u{fffd}"]);
    }
}

#[test]
fn the_mark_of_utf_8_overrides_a_code_page() {
    assert_eq!(shown("\u{feff}café", layout(None, "windows-1252")), ["1 café=café"]);
    assert_refused(b"\xef\xbb\xbfcaf\xe9", layout(None, "windows-1252"), 1, "not UTF-8");
}

#[test]
fn a_spreadsheet_is_told_from_text() {
    for file in [&b"PK\x03\x04\x14\0"[..], b"\xd0\xcf\x11\xe0\xa1\xb1"] {
        let refusal = read(file, layout(None, "utf-8")).unwrap_err();
        assert!(refusal.problem.starts_with("this is a spreadsheet"), "{refusal}");
    }
}

#[test]
fn json_that_has_no_one_meaning_is_refused() {
    for (row, problem) in [
        (r#"{"key":"a","key":"b","value":1}"#, "two fields are called `key`"),
        (r#"{"key":"a","value":1,"\u0076alue":2}"#, "two fields are called `value`"),
        (r#"{"key_hex":"61","key_hex":"62","value":1}"#, "two fields are called `key_hex`"),
        (r#"{"key":"a\ud800","value":1}"#, "surrogate"),
        (r#"{"key":"a","value":["\udc00"]}"#, "surrogate"),
        (r#"{"key":"a","value":1,"\ud800":2}"#, "not a JSON object"),
        (r#"{"key":"a","value":1} {"key":"b","value":2}"#, "trailing characters at column 23"),
    ] {
        assert_refused(format!("\n{row}"), layout(None, "utf-8"), 2, problem);
    }
}

#[test]
fn a_json_array_is_refused_and_a_list_with_brackets_is_not() {
    for array in [r#"[{"key":"a","value":1}]"#, "[\n  {\n    \"key\": \"a\"\n  }\n]", r#"["a", "b"]"#] {
        assert_refused(array, layout(None, "utf-8"), 1, "array, and the formats are JSON Lines");
    }
    for key in ["{user1}:name", "[::1]", "[[page]]"] {
        assert_eq!(shown(key, layout(None, "utf-8")), [format!("1 {key}={key}")]);
    }
}

#[test]
fn a_deadline_is_a_positive_whole_number_or_none() {
    let files = |name: &str, typed: &str| {
        [
            format!("\n{{\"key\":\"a\",\"value\":1,\"{name}\": {typed} }}"),
            format!("key,value,{name}\na,1,{typed}"),
        ]
    };
    for (name, typed, expected) in [
        ("expires_at_ms", "null", None),
        ("expires_at_ms", "\"2\"", Some(Deadline::At(2))),
        ("expires_at_ms", "1", Some(Deadline::At(1))),
        ("expires_at_ms", "4102444800000.0", Some(Deadline::At(4_102_444_800_000))),
        ("expires_at_ms", "4.1024448e12", Some(Deadline::At(4_102_444_800_000))),
        ("expires_at_ms", "9223372036854775807", Some(Deadline::At(i64::MAX as u64))),
        ("ttl", "60", Some(Deadline::After(60_000))),
        ("ttl", "0.5", Some(Deadline::After(500))),
        ("ttl", "-1", None),
    ] {
        for file in files(name, typed) {
            let file = file.replace(",expires_at_ms", ",Expires At Ms");
            assert_eq!(read(&file, layout(None, "utf-8")).unwrap().0[0].deadline, expected, "{file}");
        }
    }
    let bad_dates =
        ["0", "-1", "1.5", "true", "[]", "9223372036854775808"].map(|typed| ("expires_at_ms", typed));
    for (name, typed) in bad_dates.into_iter().chain(["0", "-2", "4102444800"].map(|typed| ("ttl", typed))) {
        files(name, typed)
            .iter()
            .for_each(|file| assert_refused(file, layout(None, "utf-8"), 2, &format!("`{name}`")));
    }
    assert_refused(&files("expires_at_ms", "4.10244E+12")[1], layout(None, "utf-8"), 2, "spreadsheet");
    assert_refused(
        &files("expires_at_ms", "1,\"expires_at_ms\":2")[0],
        layout(None, "utf-8"),
        2,
        "two fields",
    );
}

#[test]
fn fields_that_are_not_used_are_named_and_a_ttl_is_one_if_the_values_are_named() {
    let named = Layout { value: ValueColumn::Named("value"), ..layout(None, "utf-8") };
    for file in [r#"{"key":"a","value":1,"ttl":60,"owner":"b"}"#, "key,value,ttl,owner\na,1,60,b"] {
        for (layout, unused, expires) in [(layout(None, "utf-8"), "owner", true), (named, "owner ttl", false)]
        {
            let (rows, notes) = read(file, layout).unwrap();
            assert_eq!(
                (&*Vec::from_iter(notes.unused()).join(" "), rows[0].deadline.is_some()),
                (unused, expires)
            );
        }
    }
}

fn awkward_bytes(max_len: usize) -> impl Strategy<Value = Vec<u8>> {
    vec(select(&b"ab \"\"\",;\t\r\n\\\0\xff"[..]), 0..max_len)
}

proptest! {
    #![proptest_config(crate::seeded_cases(2000))]

    #[test]
    fn what_the_csv_crate_writes_comes_back(
        mut pairs in vec([awkward_bytes(6), awkward_bytes(6)], 0..6),
        delimiter in select(&b",\t"[..]),
        style in select(&[csv::QuoteStyle::Necessary, csv::QuoteStyle::Always][..]),
    ) {
        pairs.retain(|[key, _]| !key.trim_ascii().is_empty());
        let mut table = csv::WriterBuilder::new().delimiter(delimiter).quote_style(style).from_writer(Vec::new());
        table.write_record(["key", "value"]).unwrap();
        pairs.iter().for_each(|pair| table.write_record(pair).unwrap());
        let (rows, _) = read(table.into_inner().unwrap(), Layout { quotes: Some(Quotes::Strip), ..layout(Format::Csv, "bytes") }).unwrap();
        prop_assert_eq!(Vec::from_iter(rows.iter().map(|row| [row.key.to_vec(), row.value.to_vec()])), pairs);
    }

    /// The rows that come out, each cell either bare or properly quoted, spell the file that went in.
    #[test]
    fn no_quote_is_lost_or_moved(
        cells in vec(["[\"a]{0,3}k[\"a ]{0,3}", "[\"a ]{0,3}v[\"a ]{0,3}"], 1..5),
        (format, delimiter) in select(&[(Format::Csv, ","), (Format::Tsv, "\t")][..]),
        quotes in select(&[None, Some(Quotes::Keep), Some(Quotes::Strip)][..]),
    ) {
        let file = String::from_iter(cells.iter().map(|pair| pair.join(delimiter) + "\n"));
        match read(&file, Layout { has_header: false, quotes, ..layout(format, "utf-8") }) {
            Err(error) => prop_assert!(error.line.is_some(), "{}", error),
            Ok((rows, _)) => {
                let mut rest = Some(file.as_str());
                for (cell, end) in rows.iter().flat_map(|row| [(&row.key, delimiter), (&row.value, "\n")]) {
                    let cell = str::from_utf8(cell).unwrap();
                    let spellings = [format!("\"{}\"{end}", cell.replace('"', "\"\"")), format!("{cell}{end}")];
                    rest = spellings.iter().find_map(|spelling| rest?.strip_prefix(spelling));
                }
                prop_assert_eq!(rest, Some(""));
            }
        }
    }

    #[test]
    fn a_key_is_decoded_exactly_or_refused(
        bytes in vec(any::<u8>().prop_filter("one line", |byte| *byte > b' '), 1..8),
        label in select(&["utf-8", "shift_jis", "euc-kr", "gb18030", "big5", "windows-1253", "utf-16be"][..]),
    ) {
        let file = [b"k", &bytes[..]].concat();
        let encoding = encoding_rs::Encoding::for_label(label.as_bytes()).unwrap();
        let exact = encoding.decode_without_bom_handling_and_without_replacement(&file);
        let found = read(&file, layout(Format::Lines, label)).ok().map(|(rows, _)| rows[0].key.to_vec());
        prop_assert_eq!(found, exact.map(|text| text.as_bytes().to_vec()));
    }
}
