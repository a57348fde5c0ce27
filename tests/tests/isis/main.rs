//! IS-IS on real links: beside FRR, against scripted neighbours, and in tshark's eyes.

mod frr;
mod support;
