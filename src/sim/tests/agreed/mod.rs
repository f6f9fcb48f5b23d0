//! Agreed ranges: the fault simulation, and a short script for each case of the protocol.

mod caprice;
mod cases;
mod clients;
mod storm;
mod trials;
mod verdict;
