//! Keeping text from becoming a formula when a CSV file is opened in a spreadsheet.

use std::borrow::Cow;

const SIGNS: [char; 8] = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];
/// A spreadsheet that expects another delimiter than ours ignores the quotes, and starts a cell after any of these.
const BREAKS: &[u8] = b",;\t\r\n";

pub(crate) fn looks_like_a_formula(cell: &[u8]) -> bool {
    pieces(cell).any(is_formula)
}

/// With an apostrophe wherever it needs one.
pub(crate) fn as_text(cell: &[u8]) -> Cow<'_, [u8]> {
    if !looks_like_a_formula(cell) {
        return cell.into();
    }
    // The apostrophe at the very start is the one that a spreadsheet which reads the cell whole goes by.
    let is_hidden = cell.first().is_some_and(|first| b"\t\r\n".contains(first));
    let guard = |is_needed: bool| if is_needed { &b"'"[..] } else { b"" };
    let guarded = pieces(cell).flat_map(|piece| [guard(is_formula(piece)), piece]);
    [guard(is_hidden)].into_iter().chain(guarded).flatten().copied().collect()
}

fn pieces(cell: &[u8]) -> impl Iterator<Item = &[u8]> {
    cell.split_inclusive(|byte| BREAKS.contains(byte))
}

fn is_formula(piece: &[u8]) -> bool {
    let text = String::from_utf8_lossy(piece);
    let text = text.trim_start_matches(|it: char| {
        it.is_whitespace() || it.is_control() || ['"', '\u{feff}'].contains(&it)
    });
    // Not one that goes on after a break, as `-1,2+A1` does where a comma is the decimal point.
    text.starts_with(SIGNS) && !text.parse().is_ok_and(f64::is_finite)
}

#[test]
fn a_formula_is_guarded_wherever_a_cell_may_start() {
    for (cell, guarded) in [
        ("=1+1", "'=1+1"),
        ("x;=1+1", "x;'=1+1"),
        ("x,\"@A1", "x,'\"@A1"),
        ("\n=1+1", "'\n'=1+1"),
        (" \u{3000}=1+1", "' \u{3000}=1+1"),
        ("＝1+1", "'＝1+1"),
        ("-1,2+A1", "'-1,2+A1"),
        ("-1.5", "-1.5"),
        ("a=1; b, -2", "a=1; b, -2"),
    ] {
        assert_eq!(as_text(cell.as_bytes()), guarded.as_bytes(), "{cell}");
    }
}
