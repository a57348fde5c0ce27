//! The rule model through its public face: wire format, order, text, validation and leaking.

mod generate;
mod leak;
mod list;
mod list_tools;
mod nlri;
mod order;
mod packet;
mod per_source;
mod senders;
mod table;
mod text;
mod tlv;

use isis_flowspec::{Filter, Rule};

#[track_caller]
fn rule(text: &str) -> Rule {
    text.parse()
        .unwrap_or_else(|error| panic!("{text}: {error}"))
}

#[track_caller]
fn filter(text: &str) -> Filter {
    text.parse()
        .unwrap_or_else(|error| panic!("{text}: {error}"))
}

/// Hexadecimal, with spaces where they help.
fn bytes(text: &str) -> Vec<u8> {
    hex::decode(text.replace(' ', "")).unwrap()
}
