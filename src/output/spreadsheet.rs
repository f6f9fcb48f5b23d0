//! Keeping text from becoming a formula when a CSV file is opened in a spreadsheet.

use std::borrow::Cow;

pub(crate) fn looks_like_a_formula(cell: &[u8]) -> bool {
    let is_number = || str::from_utf8(cell).is_ok_and(|text| text.parse().is_ok_and(f64::is_finite));
    cell.first().is_some_and(|first| b"=+-@\t\r".contains(first)) && !is_number()
}

/// With an apostrophe in front, if it needs one.
pub(crate) fn as_text(cell: &[u8]) -> Cow<'_, [u8]> {
    if looks_like_a_formula(cell) { [b"'", cell].concat().into() } else { cell.into() }
}
