//! The rows of JSON Lines.

use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::Value;
use serde_json::error::Category;
use serde_json::value::RawValue;

use super::deadline::{Deadline, EXPIRES_AT, TTL};
use super::text::Text;
use super::{InputError, Layout, Notes, Row, ValueColumn};
use crate::key::{MAX_KEY_LEN, MAX_VALUE_LEN};

/// Room for the longest key and value, even if every byte is escaped.
const MAX_LINE_LEN: usize = 7 * (MAX_KEY_LEN + MAX_VALUE_LEN);
const FORMATS: &str = "the formats are JSON Lines (an object on each line), CSV, TSV and a list of keys";

pub(super) struct Objects {
    text: Text,
    key: String,
    /// `None` if only keys are wanted.
    value: Option<String>,
    reads_ttl: bool,
}

impl Objects {
    pub(super) fn new(text: Text, layout: &Layout<'_>) -> Self {
        let value = match layout.value {
            ValueColumn::Named(name) => Some(name.to_owned()),
            ValueColumn::Evident => Some("value".to_owned()),
            ValueColumn::Unwanted => None,
        };
        Self { text, key: layout.key_name().to_owned(), value, reads_ttl: layout.reads_ttl() }
    }

    pub(super) fn read_row(&mut self, notes: &mut Notes) -> Result<Option<Row>, InputError> {
        let Some((line, typed)) = self.text.read_line(MAX_LINE_LEN)? else { return Ok(None) };
        let refuse = |problem: String| InputError::at(line, problem);
        let object = Object::parse(&typed).map_err(refuse)?;
        let key = object.bytes(&self.key).map_err(refuse)?;
        let Some(value) = &self.value else { return Row::new(line, &key, &key).map(Some) };
        let row = Row::new(line, &key, &object.bytes(value).map_err(refuse)?)?;
        let is_data = |name: &str| {
            [&self.key, value].iter().any(|it| [Some(name), name.strip_suffix("_hex")].contains(&Some(it)))
        };
        let is_deadline =
            |name: &str| !is_data(name) && (name == EXPIRES_AT || (name == TTL && self.reads_ttl));
        let field = |name| if is_deadline(name) { object.field(name) } else { Ok(None) };
        let deadline = field(EXPIRES_AT).and_then(|at| Deadline::read(at, field(TTL)?)).map_err(refuse)?;
        let unused = object.0.iter().filter(|(name, _)| !is_data(name) && !is_deadline(name));
        unused.for_each(|(name, _)| notes.add_unused(name));
        Ok(Some(Row { deadline, ..row }))
    }
}

/// Fields as they were typed. A map would keep only the last of two with one name.
struct Object<'a>(Vec<(String, &'a RawValue)>);

impl<'a> Object<'a> {
    fn parse(line: &'a [u8]) -> Result<Self, String> {
        if line.trim_ascii_start().starts_with(b"[") {
            return Err(format!(
                "this is a JSON array, and {FORMATS}; `jq -c '.[]'` turns an array into JSON Lines"
            ));
        }
        serde_json::from_slice(line).map_err(|error| {
            let cause = match error.classify() {
                Category::Eof => "it is cut short".to_owned(),
                Category::Data => "it does not start with `{`".to_owned(),
                // The parser sees one line, so its own line number would mislead.
                _ => error.to_string().replace(" at line 1 column ", " at column "),
            };
            format!("this is not a JSON object on one line ({cause}); {FORMATS}")
        })
    }

    /// Bytes that are not UTF-8 come in hex, under the field's name with `_hex` added. What is not a
    /// string is taken as the JSON that it is.
    fn bytes(&self, name: &str) -> Result<Vec<u8>, String> {
        match (self.field(name)?, self.field(&format!("{name}_hex"))?) {
            (Some(typed), None) => match serde_json::from_str(typed) {
                Ok(Value::String(text)) => Ok(text.into_bytes()),
                Ok(Value::Null) => Err(format!("`{name}` is null")),
                Ok(_) => Ok(typed.into()),
                Err(_) => Err(format!(
                    "`{name}` has half of a surrogate pair, as in \\ud800, a number out of range or too many \
                     levels; give such bytes in `{name}_hex`"
                )),
            },
            (None, Some(typed)) => {
                hex::decode(typed.trim_matches('"')).map_err(|_| format!("`{name}_hex` is not hex"))
            }
            _ => Err(format!("the object must have one of `{name}` and `{name}_hex`")),
        }
    }

    fn field(&self, name: &str) -> Result<Option<&'a str>, String> {
        let mut found = self.0.iter().filter(|(field, _)| field == name).map(|(_, typed)| typed.get());
        match (found.next(), found.next()) {
            (only, None) => Ok(only),
            _ => Err(format!("two fields are called `{name}`")),
        }
    }
}

impl<'a> Deserialize<'a> for Object<'a> {
    fn deserialize<D: Deserializer<'a>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(ObjectVisitor)
    }
}

struct ObjectVisitor;

impl<'a> Visitor<'a> for ObjectVisitor {
    type Value = Object<'a>;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(self, mut map: M) -> Result<Object<'a>, M::Error> {
        std::iter::from_fn(|| map.next_entry().transpose()).collect::<Result<_, _>>().map(Object)
    }
}
