//! Real nodes, as processes on loopback, and the clients that people use.
#![cfg(unix)]
#![allow(clippy::unwrap_used, reason = "helpers of tests")]

mod access;
mod balance;
mod clocks;
mod consistency;
mod damage;
mod differential;
mod directories;
mod durability;
mod expiry;
mod files;
mod grid;
mod identity;
mod leaving;
mod load;
mod membership;
mod operations;
mod outages;
mod partition;
mod policies;
mod protocol;
mod ranges;
mod resp;
mod rules;
mod space;
mod upgrade;
