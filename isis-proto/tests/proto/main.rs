//! The speaker against scripted neighbours, other implementations' PDUs, and itself.

mod adjacency;
mod authentication;
mod checksum;
mod crowd;
mod esn;
mod flaws;
mod flooding;
mod handover;
mod invalid_tlvs;
mod items;
mod lifetime;
mod limits;
mod network;
mod options;
mod restart;
mod routes;
mod support;
mod vectors;
