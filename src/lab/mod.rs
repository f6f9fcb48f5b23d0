//! The experiment bench: comparisons, sweeps, reproductions of the papers, and their reports.

pub(crate) mod chart;
pub(crate) mod reproduce;
