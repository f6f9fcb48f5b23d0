//! Keys with their values, read a row at a time.

use std::io::{Cursor, Read};
use std::path::Path;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Encoding, InputError, Lines, Table, has_extension, to_key};
use crate::key::{Bytes, Key, MAX_KEY_LEN, MAX_VALUE_LEN};

/// Room for the longest key and value, even if every byte is escaped.
const MAX_JSON_LEN: usize = 7 * (MAX_KEY_LEN + MAX_VALUE_LEN);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Format {
    Csv,
    Tsv,
    Jsonl,
    /// A key on each line, which is also its value.
    Lines,
}

/// How to read a file. What is not given follows from the file.
pub(crate) struct Layout<'a> {
    pub format: Option<Format>,
    pub encoding: Encoding,
    pub key: Option<&'a str>,
    pub value: Option<&'a str>,
    pub has_header: bool,
}

/// A row's line, its key and its value. A table's row without a key has `None`.
pub(crate) type Row = (u64, Option<Key>, Bytes);
type Rows = Box<dyn Iterator<Item = Result<Row, InputError>>>;

impl Format {
    pub(crate) fn of_path(path: &Path) -> Option<Self> {
        let known: [(Self, &[&str]); 3] = [
            (Self::Csv, &["csv"]),
            (Self::Tsv, &["tsv", "tab"]),
            (Self::Jsonl, &["jsonl", "ndjson", "json"]),
        ];
        known.into_iter().find(|(_, extensions)| has_extension(path, extensions)).map(|(format, _)| format)
    }

    /// Tells what `export` writes from a plain list, for files with no telling name.
    fn of_start(start: &[u8], encoding: Encoding) -> Self {
        let first = Lines::open(Box::new(Cursor::new(start.to_vec())), encoding, start.len() * 4)
            .ok()
            .and_then(|mut lines| lines.next());
        match first
            .and_then(Result::ok)
            .map(|(_, line)| line.to_ascii_lowercase())
            .unwrap_or_default()
            .trim_ascii()
        {
            b"key,value" | b"key;value" | b"key\tvalue" => Self::Csv,
            [b'{', ..] => Self::Jsonl,
            _ if start.starts_with(b"{\"") => Self::Jsonl,
            _ => Self::Lines,
        }
    }
}

pub(crate) fn read_pairs(path: &Path, layout: &Layout<'_>) -> Result<Rows, InputError> {
    pairs_in(super::open(path)?, &Layout { format: layout.format.or(Format::of_path(path)), ..*layout })
}

pub(super) fn pairs_in(mut source: Box<dyn Read>, layout: &Layout<'_>) -> Result<Rows, InputError> {
    let mut start = Vec::new();
    source.by_ref().take(256).read_to_end(&mut start)?;
    let Layout { encoding, key, value, .. } = *layout;
    let format = layout.format.unwrap_or_else(|| match Format::of_start(&start, encoding) {
        Format::Lines if key.or(value).is_some() || !layout.has_header => Format::Csv,
        evident => evident,
    });
    let source: Box<dyn Read> = Box::new(Cursor::new(start).chain(source));
    Ok(match format {
        Format::Lines => Box::new(
            Lines::open(source, encoding, MAX_KEY_LEN)?
                .map(|line| line.and_then(|(line, key)| row(line, &key, &key))),
        ),
        Format::Jsonl => {
            let names = [key.unwrap_or("key"), value.unwrap_or("value")].map(str::to_owned);
            Box::new(
                Lines::open(source, encoding, MAX_JSON_LEN)?
                    .map(move |line| line.and_then(|(line, text)| json_row(line, &text, &names))),
            )
        }
        _ if layout.has_header => rows_of(open_table(source, encoding, key.unwrap_or("key"), value)?),
        _ => rows_of(Table::of_pairs(source, encoding, if format == Format::Tsv { b'\t' } else { b',' })?),
    })
}

/// Unless it is named, the value is the column `value`, or else the only other one, or else the key.
fn open_table(
    source: Box<dyn Read>,
    encoding: Encoding,
    key: &str,
    value: Option<&str>,
) -> Result<Table, InputError> {
    let advice = "name the columns with --column and --value-column, or give --no-header";
    let mut table =
        Table::open(source, encoding, &[key]).map_err(|error| error.advising("unknown column", advice))?;
    let others: Vec<String> = table
        .header()
        .iter()
        .filter(|name| !name.is_empty() && name.to_lowercase() != key.to_lowercase())
        .cloned()
        .collect();
    let value = value.unwrap_or(match &others[..] {
        [] => key,
        [only] => only,
        _ => "value",
    });
    table.select(value).map(|()| table).map_err(|error| error.advising("unknown column", advice))
}

fn rows_of(table: Table) -> Rows {
    let without_blank_key =
        |(line, key, value): Row| (line, key.filter(|key| !key.trim_ascii().is_empty()), value);
    Box::new(table.map(move |cells| {
        cells.and_then(|(line, cells)| row(line, &cells[0], &cells[1])).map(without_blank_key)
    }))
}

/// Bytes that are not UTF-8 come in hex, under the field's name with `_hex` added. A value that is
/// not a string is stored as the JSON that it is.
fn json_row(line: u64, text: &[u8], names: &[String; 2]) -> Result<Row, InputError> {
    let refuse = |problem: String| InputError::at(line, problem);
    let fields: std::collections::BTreeMap<String, &serde_json::value::RawValue> =
        serde_json::from_slice(text).map_err(|error| {
            refuse(format!("this is not a JSON object on one line (see column {})", error.column()))
        })?;
    let field = |name: &String| match (fields.get(name), fields.get(&format!("{name}_hex"))) {
        (Some(raw), None) => match serde_json::from_str(raw.get()) {
            Ok(Value::String(text)) => Ok(text.into_bytes()),
            Ok(Value::Null) | Err(_) => Err(refuse(format!("`{name}` is null or not valid text"))),
            Ok(_) => Ok(raw.get().into()),
        },
        (None, Some(raw)) => {
            hex::decode(raw.get().trim_matches('"')).map_err(|_| refuse(format!("`{name}_hex` is not hex")))
        }
        _ => Err(refuse(format!("the object must have one of `{name}` and `{name}_hex`"))),
    };
    row(line, &field(&names[0])?, &field(&names[1])?)
}

fn row(line: u64, key: &[u8], value: &[u8]) -> Result<Row, InputError> {
    if value.len() > MAX_VALUE_LEN {
        return Err(InputError::at(
            line,
            format!("this value is longer than the limit of {MAX_VALUE_LEN} bytes"),
        ));
    }
    Ok((line, Some(to_key(line, key)?), value.into()))
}
