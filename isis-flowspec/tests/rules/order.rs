//! The order of RFC 8955 section 5.1 and RFC 8956 section 4.

use std::cmp::Ordering;

use isis_flowspec::{Component, Filter};

use crate::{filter, generate};

/// The RFC's prose, step by step.
fn by_the_book(a: &Filter, b: &Filter) -> Ordering {
    let (mut left, mut right) = (a.components(), b.components());
    loop {
        let order = match (left.next(), right.next()) {
            (None, None) => return Ordering::Equal,
            (Some(_), None) => Ordering::Less,
            (None, Some(_)) => Ordering::Greater,
            (Some(a), Some(b)) if a.kind() != b.kind() => a.kind().cmp(&b.kind()),
            (Some(Component::Prefix(_, a)), Some(Component::Prefix(_, b))) => {
                let nested = a.contains(b.address()) || b.contains(a.address());
                let same_offset = match nested {
                    true => b.length().cmp(&a.length()),
                    false => a.address().cmp(&b.address()),
                };
                a.offset().cmp(&b.offset()).then(same_offset)
            }
            (Some(Component::Terms(_, a)), Some(Component::Terms(_, b))) => {
                let (a, b) = (a.as_bytes(), b.as_bytes());
                let common = a.len().min(b.len());
                a[..common].cmp(&b[..common]).then(b.len().cmp(&a.len()))
            }
            _ => unreachable!("one type has one shape"),
        };
        if order.is_ne() {
            return order;
        }
    }
}

#[test]
fn filters_compare_as_the_rfc_describes() {
    let rules = generate::rules(2, 1000);
    for a in rules.iter().map(|rule| &rule.filter) {
        for b in rules.iter().map(|rule| &rule.filter) {
            let expected = a.family().cmp(&b.family()).then_with(|| by_the_book(a, b));
            assert_eq!(a.cmp(b), expected, "{a} against {b}");
        }
    }
}

#[test]
fn a_worked_order() {
    let filters = [
        "match destination 10.0.0.0/25",
        "match destination 10.0.0.255/32",
        "match destination 10.0.0.0/24 source 192.0.2.0/24",
        "match destination 10.0.0.0/24 protocol tcp udp",
        "match destination 10.0.0.0/24 protocol tcp port 80",
        "match destination 10.0.0.0/24 protocol tcp",
        "match destination 10.0.0.0/24",
        "match destination 11.0.0.0/8",
        "match destination 0.0.0.0/0",
        "match source 192.0.2.1/32",
        "ipv4 match protocol tcp",
        "match destination 2001:db8::/32",
        "match destination ::/0",
        "match destination ::1/128 64",
    ]
    .map(filter);
    assert!(filters.is_sorted_by(|a, b| a < b));
}
