//! Keys with their values, read a row at a time from a file of any format.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use super::json::Objects;
use super::table::Table;
use super::text::Text;
use super::{Deadline, Format, InputError, Layout, Notes, Remark, Row, ValueColumn};
use crate::key::MAX_KEY_LEN;

pub(crate) struct Reader {
    source: Source,
    notes: Notes,
}

enum Source {
    List(Text),
    Json(Objects),
    Table(Box<Table>),
}

impl Reader {
    /// The file at `path`, or standard input for `-`.
    pub(crate) fn open(path: &Path, layout: Layout<'_>) -> Result<Self, InputError> {
        let file: Box<dyn Read> =
            if path == Path::new("-") { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
        Self::new(file, Layout { format: layout.format.or(Format::of_path(path)), ..layout })
    }

    pub(super) fn new(file: Box<dyn Read>, layout: Layout<'_>) -> Result<Self, InputError> {
        let (mut text, mut notes) = (Text::open(file, layout.encoding)?, Notes::default());
        let format = match layout.format {
            Some(format) => format,
            None => layout.format_of(text.peek(Layout::TELLING_LEN)?)?,
        };
        let source = match format.delimiter() {
            Some(likely) => {
                let table = Table::open(text, &layout, likely, &mut notes);
                Source::Table(Box::new(
                    table.map_err(|error| error.advising("unknown column", advice(&layout)))?,
                ))
            }
            None if format == Format::Jsonl => Source::Json(Objects::new(text, &layout)),
            None => Source::List(text),
        };
        Ok(Self { source, notes })
    }

    /// The next row, if there is one. An error ends the file.
    pub(crate) fn read(&mut self) -> Result<Option<Row>, InputError> {
        let row = match &mut self.source {
            Source::List(text) => list_row(text, &mut self.notes)?,
            Source::Json(objects) => objects.read_row(&mut self.notes)?,
            Source::Table(table) => table.read_row(&mut self.notes)?,
        };
        if let Some(Row { line, key, deadline, .. }) = &row {
            if key.trim_ascii().len() < key.len() {
                self.notes.add(Remark::PaddedKey, *line);
            }
            if matches!(deadline, Some(Deadline::After(_))) {
                self.notes.add(Remark::TimeToLive, *line);
            }
        }
        Ok(row)
    }

    /// About the rows that have been read.
    pub(crate) fn into_notes(self) -> Notes {
        self.notes
    }
}

fn advice(layout: &Layout<'_>) -> &'static str {
    match layout.value {
        ValueColumn::Unwanted => "say which column holds the keys, with --column NAME",
        _ => "name the columns with --column and --value-column, or give --no-header",
    }
}

fn list_row(text: &mut Text, notes: &mut Notes) -> Result<Option<Row>, InputError> {
    let Some((line, key)) = text.read_line(MAX_KEY_LEN)? else { return Ok(None) };
    if key.contains(&b'\t') {
        notes.add(Remark::TabInList, line);
    }
    Row::new(line, &key, &key).map(Some)
}
