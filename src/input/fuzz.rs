//! Fuzzing the files that keys and values are read from.

use std::io::{self, Cursor, Read};

use super::{Encoding, Format, Layout, Quotes, Reader, Row, ValueColumn};
use crate::key::{MAX_KEY_LEN, MAX_VALUE_LEN};

const FORMATS: [Option<Format>; 5] =
    [None, Some(Format::Csv), Some(Format::Tsv), Some(Format::Jsonl), Some(Format::Lines)];
const ENCODINGS: [&str; 6] = ["utf-8", "bytes", "windows-1252", "utf-16le", "shift_jis", "iso-2022-jp"];

/// A file, after four digits that pick its format, its encoding, its columns and how much one read returns.
pub fn tables(data: &[u8]) {
    let Some((choices, file)) = data.split_first_chunk() else { return };
    let [format, encoding, columns, piece] = choices.map(|digit| usize::from(digit.wrapping_sub(b'0')));
    let label = ENCODINGS[encoding % ENCODINGS.len()];
    let layout = Layout {
        format: FORMATS[format % FORMATS.len()],
        encoding: label.parse().expect("a known label"),
        quotes: [None, Some(Quotes::Keep), Some(Quotes::Strip)][(columns >> 3) % 3],
        key: (columns & 1 != 0).then_some(if columns & 4 == 0 { "k" } else { "2" }),
        value: if columns & 2 == 0 { ValueColumn::Evident } else { ValueColumn::Named("v") },
        has_header: columns & 4 == 0,
    };
    let rows = read(file, usize::MAX, &layout);
    assert_eq!(read(file, 1 + piece, &layout), rows, "it matters how the file arrives");
    // JSON lines can give any bytes in hex.
    let is_text = label != "bytes" && !matches!(layout.format, None | Some(Format::Jsonl));
    for Row { key, value, .. } in rows.iter().flatten() {
        assert!(key.len() <= MAX_KEY_LEN && value.len() <= MAX_VALUE_LEN);
        assert!(!is_text || [key, value].iter().all(|text| str::from_utf8(text).is_ok()));
    }

    let text = str::from_utf8(file).ok().filter(|text| !text.is_empty() && !text.starts_with('\u{feff}'));
    // A guess at the format goes by a fixed number of bytes, which hold fewer lines if they end in CRLF.
    if let Some(text) = text.filter(|_| label != "bytes" && layout.format.is_some()) {
        let plain = read(file, usize::MAX, &Layout { encoding: Encoding::default(), ..layout });
        for (how, saved) in other_ways_to_save(text) {
            assert_eq!(read(&saved, usize::MAX, &layout), plain, "it matters that the file has {how}");
        }
    }
    if let Some(format) = layout.format.filter(|_| label == "bytes") {
        read_back(file, format);
    }
}

/// The rows, and the error that ends them.
fn read(file: &[u8], piece: usize, layout: &Layout<'_>) -> Vec<Result<Row, String>> {
    let source = Box::new(Pieces(Cursor::new(file.to_vec()), piece));
    let mut rows = Vec::new();
    let outcome = Reader::new(source, *layout).and_then(|mut reader| {
        while let Some(row) = reader.read()? {
            rows.push(Ok(row));
        }
        Ok(())
    });
    rows.extend(outcome.err().map(|error| Err(error.to_string())));
    rows
}

/// Each has a byte-order mark, which overrides the encoding that was asked for.
fn other_ways_to_save(text: &str) -> Vec<(&'static str, Vec<u8>)> {
    let marked = format!("\u{feff}{text}");
    let mut ways = vec![
        ("UTF-16LE", marked.encode_utf16().flat_map(u16::to_le_bytes).collect()),
        ("UTF-16BE", marked.encode_utf16().flat_map(u16::to_be_bytes).collect()),
        ("a byte-order mark", marked.clone().into_bytes()),
    ];
    // Within quotes a line end is data, and a NUL counts only among the first few bytes.
    if !text.contains(['"', '\r', '\0']) {
        ways.extend(
            [("CRLF", "\r\n"), ("CR", "\r")].map(|(how, end)| (how, marked.replace('\n', end).into())),
        );
    }
    ways
}

/// Cuts `data` into keys and values, writes them as `export` does, and expects them back.
fn read_back(data: &[u8], format: Format) {
    let cells: Vec<&[u8]> = data.split(|&byte| byte == b'|').collect();
    let is_storable = |[key, _]: &[&[u8]; 2]| key.len() <= MAX_KEY_LEN && !key.trim_ascii().is_empty();
    let pairs: Vec<[&[u8]; 2]> = cells.as_chunks().0.iter().copied().filter(is_storable).collect();
    let file = match format {
        Format::Csv => as_table(&pairs, b','),
        Format::Tsv => as_table(&pairs, b'\t'),
        Format::Jsonl => pairs.iter().flat_map(|&pair| as_json_line(pair).into_bytes()).collect(),
        Format::Lines => return,
    };
    let encoding = "bytes".parse().expect("a known label");
    let layout = Layout {
        format: None,
        encoding,
        quotes: Some(Quotes::Strip),
        key: None,
        value: ValueColumn::Evident,
        has_header: true,
    };
    let without_line = |row: Result<Row, String>| row.map(|row| (row.key, row.value));
    let found: Vec<_> = read(&file, usize::MAX, &layout).into_iter().map(without_line).collect();
    let written: Vec<_> = pairs.iter().map(|&[key, value]| Ok((key.into(), value.into()))).collect();
    assert_eq!(found, written, "an export does not come back");
}

fn as_table(pairs: &[[&[u8]; 2]], delimiter: u8) -> Vec<u8> {
    let mut table = csv::WriterBuilder::new().delimiter(delimiter).from_writer(Vec::new());
    for row in [[&b"key"[..], b"value"]].iter().chain(pairs) {
        table.write_record(row).expect("memory does not fail");
    }
    table.into_inner().expect("memory does not fail")
}

fn as_json_line([key, value]: [&[u8]; 2]) -> String {
    let field = |name, bytes| match str::from_utf8(bytes) {
        Ok(text) => format!("\"{name}\":{}", serde_json::Value::from(text)),
        Err(_) => format!("\"{name}_hex\":\"{}\"", hex::encode(bytes)),
    };
    format!("{{{},{}}}\n", field("key", key), field("value", value))
}

/// Returns so many bytes at a time at most, as a pipe may.
struct Pieces(Cursor<Vec<u8>>, usize);

impl Read for Pieces {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = buffer.len().min(self.1);
        self.0.read(&mut buffer[..len])
    }
}
