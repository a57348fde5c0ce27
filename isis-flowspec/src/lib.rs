//! FlowSpec rules: model, text, wire format, order, validation and compiler.

#![forbid(unsafe_code)]

pub mod compile;
pub mod exabgp;
