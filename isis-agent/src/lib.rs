//! Floods FlowSpec rules in IS-IS and enforces them in XDP.

pub mod bgp;
pub mod dataplane;
pub mod isis;
pub mod metrics;
