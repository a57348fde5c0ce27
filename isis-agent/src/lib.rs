//! Floods FlowSpec rules in IS-IS and enforces them in XDP.

pub mod bgp;
pub mod capture_file;
pub mod commands;
pub mod control;
pub mod dataplane;
pub mod error;
pub mod input;
pub mod isis;
mod listener;
pub mod metrics;
mod netlink;
pub mod snapshot;
mod top;
