//! Floods FlowSpec rules in IS-IS and enforces them in XDP.

pub mod bgp;
pub mod capture_file;
pub mod commands;
pub mod config;
pub mod control;
mod daemon;
pub mod dataplane;
mod engine;
pub mod error;
pub mod explanation;
mod input;
pub mod isis;
mod listener;
pub mod metrics;
mod netlink;
mod review;
mod secret;
pub mod snapshot;
mod store;
mod top;
