//! Writing for people and their programs: whole files, pages, and cells that stay text.

#[cfg(feature = "cli")]
mod file;
#[cfg(feature = "node")]
mod page;
pub(crate) mod spreadsheet;

#[cfg(feature = "cli")]
pub(crate) use file::{WholeFile, open_options, standard_output_at};
#[cfg(feature = "node")]
pub(crate) use page::page;
