//! Real nodes, as processes on loopback, and the clients that people use.
#![cfg(unix)]
#![allow(clippy::unwrap_used, reason = "helpers of tests")]

mod access;
mod durability;
mod files;
mod grid;
mod membership;
mod partition;
mod protocol;
