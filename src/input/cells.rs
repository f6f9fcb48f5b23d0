//! Cutting a row of a table into cells.
//!
//! A cell is quoted only if it starts with a quote, ends with one, and has every quote between them
//! doubled. Any other cell runs to the next delimiter or line end, and is taken as typed. The `csv` crate
//! cannot tell the two apart: it drops the quotes of `"big" screen`, and says nothing.

use std::io;
use std::ops::Range;

use super::InputError;
use super::text::{Text, is_line_end};
use crate::key::{MAX_KEY_LEN, MAX_VALUE_LEN};

/// Room for the longest key and value, even if they are all quotes.
const MAX_ROW_LEN: usize = 3 * (MAX_KEY_LEN + MAX_VALUE_LEN);
const MAX_CELLS: usize = 1 << 20;

pub(super) struct Cell {
    /// Where it lies in the text ahead, with its quotes.
    pub span: Range<usize>,
    pub quotes: Quotes,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Quotes {
    /// The cell does not start with a quote.
    None,
    Enclosing,
    /// It starts with a quote that does not enclose it.
    Stray,
}

impl Cell {
    pub(super) fn as_typed<'a>(&self, text: &'a Text) -> &'a [u8] {
        &text.ahead()[self.span.clone()]
    }

    pub(super) fn content(&self, text: &Text) -> Vec<u8> {
        match (self.quotes, self.as_typed(text)) {
            (Quotes::Enclosing, [_, inner @ .., _]) => {
                // Every second piece is the latter half of a doubled quote.
                let pieces = inner.split_inclusive(|&byte| byte == b'"').step_by(2);
                pieces.flatten().copied().collect()
            }
            (_, typed) => typed.to_vec(),
        }
    }
}

/// The cells of the next row, from offset `start` on. There is at least one. The text stays where it is.
pub(super) fn split(text: &mut Text, mut start: usize, delimiter: u8) -> Result<Vec<Cell>, InputError> {
    let mut cells = Vec::new();
    while cells.len() < MAX_CELLS {
        let Some(cell) = cell_at(text, start, delimiter)? else {
            return Err(InputError::at(text.line_at(0), "this row is longer than the longest key and value"));
        };
        let end = cell.span.end;
        cells.push(cell);
        if text.byte(end)? != Some(delimiter) {
            return Ok(cells);
        }
        start = end + 1;
    }
    Err(InputError::at(text.line_at(0), format!("this row has more than {MAX_CELLS} cells")))
}

/// Where the row of these cells ends.
pub(super) fn end_of(cells: &[Cell]) -> usize {
    cells.last().map_or(0, |cell| cell.span.end)
}

/// `None` if it would make the row too long.
fn cell_at(text: &mut Text, start: usize, delimiter: u8) -> io::Result<Option<Cell>> {
    let ends_a_cell = |byte| byte == delimiter || is_line_end(byte);
    let mut quotes = Quotes::None;
    if text.byte(start)? == Some(b'"') {
        if let Some(end) = after_closing_quote(text, start + 1)?
            && text.byte(end)?.is_none_or(ends_a_cell)
        {
            return Ok(Some(Cell { span: start..end, quotes: Quotes::Enclosing }));
        }
        quotes = Quotes::Stray;
    }
    Ok(text.find(start, MAX_ROW_LEN, ends_a_cell)?.map(|end| Cell { span: start..end, quotes }))
}

/// Just past the first quote that is not doubled, if the longest row has one.
fn after_closing_quote(text: &mut Text, mut from: usize) -> io::Result<Option<usize>> {
    while let Some(at) = text.find(from, MAX_ROW_LEN, |byte| byte == b'"')?
        && text.byte(at)?.is_some()
    {
        if text.byte(at + 1)? != Some(b'"') {
            return Ok(Some(at + 1));
        }
        from = at + 2;
    }
    Ok(None)
}
