//! IS-IS on real links: beside FRR, against scripted neighbours, and in tshark's eyes.

mod conformance;
mod counters;
mod decode;
mod dissector;
mod esn;
mod flooding;
mod frr;
mod hardening;
mod late;
mod limits;
mod links;
mod restart;
mod routes;
mod support;
mod way;
