//! The words that stand for numbers.

use crate::{ComponentKind, Operator, fragment};

/// GoBGP's names, which are also the ones printed.
pub(super) const PROTOCOLS: &[(&str, u64)] = &[
    ("icmp", 1),
    ("igmp", 2),
    ("tcp", 6),
    ("egp", 8),
    ("igp", 9),
    ("udp", 17),
    ("rsvp", 46),
    ("gre", 47),
    ("ospf", 89),
    ("ipip", 94),
    ("pim", 103),
    ("sctp", 132),
];
const MORE_PROTOCOLS: &[(&str, u64)] = &[
    ("unknown", 0),
    ("esp", 50),
    ("ah", 51),
    ("icmpv6", 58),
    ("ipv6-icmp", 58),
    ("vrrp", 112),
];

/// From the lowest bit up.
pub(super) const TCP_FLAG_LETTERS: &str = "FSRPAUEC";
const TCP_FLAGS: &[(&str, u64)] = &[
    ("fin", 0x01),
    ("syn", 0x02),
    ("rst", 0x04),
    ("push", 0x08),
    ("psh", 0x08),
    ("ack", 0x10),
    ("urgent", 0x20),
    ("urg", 0x20),
    ("ece", 0x40),
    ("cwr", 0x80),
];

pub(super) const FRAGMENTS: &[(&str, u64)] = &[
    ("dont-fragment", fragment::DONT_FRAGMENT),
    ("is-fragment", fragment::IS_FRAGMENT),
    ("first-fragment", fragment::FIRST_FRAGMENT),
    ("last-fragment", fragment::LAST_FRAGMENT),
];
pub(super) const NOT_A_FRAGMENT: &str = "not-a-fragment";

/// Every name that a value of `kind` can have.
pub(super) fn of(kind: ComponentKind) -> impl Iterator<Item = (&'static str, u64)> {
    let tables: &[&[_]] = match kind {
        ComponentKind::Protocol => &[PROTOCOLS, MORE_PROTOCOLS],
        ComponentKind::TcpFlags => &[TCP_FLAGS],
        ComponentKind::Fragment => &[FRAGMENTS],
        _ => &[],
    };
    tables.iter().copied().flatten().copied()
}

/// An operator as it is printed.
pub(super) fn sign(operator: Operator) -> &'static str {
    match operator {
        Operator::False => "false",
        Operator::Equal => "==",
        Operator::Greater => ">",
        Operator::GreaterOrEqual => ">=",
        Operator::Less => "<",
        Operator::LessOrEqual => "<=",
        Operator::NotEqual | Operator::NotAllOf => "!=",
        Operator::True => "true",
        Operator::AnyOf => "",
        Operator::AllOf => "=",
        Operator::NoneOf => "!",
    }
}
