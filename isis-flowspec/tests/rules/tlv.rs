//! The FlowSpec Reachability TLV, against bytes written from the draft's figures.

use isis_flowspec::tlv::{self, CodePoints, Entry, EntryError, LeakedFrom, TooLong};
use isis_flowspec::{ComponentKind, FilterError, Rule};
use isis_proto::SystemId;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::{bytes, generate, rule};

/// The filters sub-TLV for `destination 10.0.0.0/8`.
const FILTER: &str = "01 04 00 01080a";
const DISCARD: &str = "03 04 00000000";

fn value(flags: u8, entries: &[&str]) -> Vec<u8> {
    let with_length = |hex: &&str| [vec![bytes(hex).len() as u8], bytes(hex)].concat();
    [flags]
        .into_iter()
        .chain(entries.iter().flat_map(with_length))
        .collect()
}

fn encode(rule: &Rule, from: Option<LeakedFrom>, codes: &CodePoints) -> Vec<u8> {
    [
        vec![tlv::flags(rule)],
        tlv::encode_entry(rule, from, codes).unwrap(),
    ]
    .concat()
}

fn decode(value: &[u8]) -> Vec<Result<Vec<Rule>, EntryError>> {
    let entries = tlv::decode(value, &CodePoints::default()).into_iter();
    entries
        .map(|entry| entry.map(|entry| entry.rules).map_err(|bad| bad.reason))
        .collect()
}

#[test]
fn every_action_has_the_drafts_layout() {
    for (actions, hex) in [
        ("discard", DISCARD),
        ("rate-limit 125000", "03 04 47f42400"),
        ("rate-limit 1000pps", "80 04 447a0000"),
        ("accept", "04 02 0000"),
        ("continue", "04 02 0001"),
        ("action sample", "04 02 0002"),
        ("mark 46", "05 02 002e"),
        ("redirect 192.0.2.9", "06 06 0000 c0000209"),
        (
            "copy 2001:db8::9",
            "07 12 0001 20010db8000000000000000000000009",
        ),
    ] {
        let rule = rule(&format!("match destination 10.0.0.0/8 then {actions}"));
        let wire = value(0, &[&format!("{FILTER} {hex}")]);
        assert_eq!(
            encode(&rule, None, &CodePoints::default()),
            wire,
            "{actions}"
        );
        assert_eq!(decode(&wire), [Ok(vec![rule])]);
    }
}

#[test]
fn flags_and_the_first_originator_have_their_places() {
    let rule = rule("match destination 2001::/16 then discard with strict leak");
    let from = LeakedFrom {
        down: true,
        originator: SystemId([0, 0, 0, 0, 0, 0xa]),
    };
    let wire = value(
        1,
        &[&format!(
            "02 06 01 0110002001 {DISCARD} 81 07 01 00000000000a"
        )],
    );
    assert_eq!(encode(&rule, Some(from), &CodePoints::default()), wire);
    let entry = Entry {
        rules: vec![rule],
        leaked_from: Some(from),
    };
    assert_eq!(tlv::decode(&wire, &CodePoints::default()), [Ok(entry)]);
}

#[test]
fn every_rule_survives_the_wire_under_any_code_points() {
    let codes = CodePoints {
        ipv4_filters: 9,
        traffic_rate: 1,
        packet_rate: 3,
        ..CodePoints::default()
    };
    for rule in generate::rules(3, 2000) {
        let wire = encode(&rule, None, &codes);
        assert_eq!(
            tlv::decode(&wire, &codes),
            [Ok(Entry {
                rules: vec![rule],
                leaked_from: None
            })]
        );
    }
}

#[test]
fn each_filter_of_an_entry_is_a_rule_and_unknown_parts_are_skipped() {
    let wire = value(
        0xfe,
        &[&format!(
            "63 02 ffff 05 02 ffc8 {FILTER} 02 04 ff 038111 04 02 fffc"
        )],
    );
    let rules = [
        "match destination 10.0.0.0/8 then mark 8",
        "ipv6 match protocol udp then mark 8 with strict",
    ];
    assert_eq!(decode(&wire), [Ok(rules.map(rule).to_vec())]);
}

#[test]
fn a_negative_rate_discards_and_the_lower_of_two_holds() {
    for (hex, actions) in [
        ("03 04 bf800000", "discard"),
        ("03 04 40000000 03 04 3f800000", "rate-limit 1"),
    ] {
        let expected = rule(&format!("match destination 10.0.0.0/8 then {actions}"));
        assert_eq!(
            decode(&value(0, &[&format!("{FILTER} {hex}")])),
            [Ok(vec![expected])]
        );
    }
}

#[test]
fn a_malformed_entry_is_ignored_whole_and_spares_its_siblings() {
    use EntryError::*;
    let good = format!("{FILTER} {DISCARD}");
    let sibling = Ok(vec![rule("match destination 10.0.0.0/8 then discard")]);
    let from = "81 07 00 000000000001";
    for (entry, reason) in [
        (String::new(), NoFilter),
        (DISCARD.into(), NoFilter),
        (FILTER.into(), NoAction),
        (format!("{FILTER} 63 00 {from}"), NoAction),
        (format!("01 00 {DISCARD}"), Filter(FilterError::Empty)),
        (format!("01 01 00 {DISCARD}"), Filter(FilterError::Empty)),
        (
            format!("01 07 00 01080a 0e8100 {DISCARD}"),
            Filter(FilterError::UnknownComponent(14)),
        ),
        (
            format!("{good} 01 06 00 01080a 0301"),
            Filter(FilterError::Truncated(ComponentKind::Protocol)),
        ),
        (format!("{good} 05"), SubTlvOverrun(5)),
        (format!("{good} 63 09 00"), SubTlvOverrun(0x63)),
        (format!("{FILTER} 03 04 7fc00000"), RateNotANumber),
        (format!("{good} 80 04 ffc00000"), RateNotANumber),
        (
            format!("{FILTER} 03 03 000000"),
            BadLength { code: 3, length: 3 },
        ),
        (format!("{good} 04 01 01"), BadLength { code: 4, length: 1 }),
        (
            format!("{good} 05 03 000008"),
            BadLength { code: 5, length: 3 },
        ),
        (
            format!("{good} 07 06 0000 c0000209"),
            BadLength { code: 7, length: 6 },
        ),
        (
            format!("{good} 81 01 00"),
            BadLength {
                code: 129,
                length: 1,
            },
        ),
        (format!("{good} {from} {from}"), TwoOriginators),
    ] {
        let entries = decode(&value(0, &[&good, &entry, &good]));
        assert_eq!(
            entries,
            [sibling.clone(), Err(reason), sibling.clone()],
            "{entry}"
        );
    }
    assert_eq!(decode(&[]), [Err(EmptyTlv)]);
    assert_eq!(decode(&[0]), [Err(EmptyTlv)]);
}

#[test]
fn a_tlv_cut_anywhere_yields_no_wider_rule() {
    let rules = generate::rules(4, 300);
    for rule in rules {
        let wire = encode(&rule, None, &CodePoints::default());
        for length in 2..wire.len() {
            assert_eq!(decode(&wire[..length]), [Err(EntryError::EntryOverrun)]);
        }
    }
}

#[test]
fn whatever_decodes_from_damaged_bytes_is_a_sound_rule() {
    let random = &mut StdRng::seed_from_u64(5);
    let mut survivors = 0;
    for original in generate::rules(5, 10_000) {
        let mut wire = encode(&original, None, &CodePoints::default());
        let at = random.random_range(0..wire.len());
        wire[at] = random.random();
        for decoded in decode(&wire).into_iter().flatten().flatten() {
            assert_eq!(rule(&decoded.to_string()), decoded);
            survivors += 1;
        }
    }
    assert!((1000..9000).contains(&survivors), "{survivors}");
}

#[test]
fn an_entry_holds_253_octets_or_244_with_leak() {
    // Nine octets of sub-TLVs, the component's type, three for the first port and two for each other.
    let sized = |octets: usize, with: &str| {
        let first = if octets.is_multiple_of(2) {
            "1 1"
        } else {
            "256"
        };
        let ports = " 1".repeat((octets - 13) / 2);
        tlv::check_fits(&rule(&format!(
            "ipv4 match port {first}{ports} then discard {with}"
        )))
    };
    assert_eq!(sized(253, ""), Ok(()));
    assert_eq!(
        sized(254, ""),
        Err(TooLong {
            length: 254,
            most: 253
        })
    );
    assert_eq!(sized(244, "with leak"), Ok(()));
    assert_eq!(
        sized(245, "with leak"),
        Err(TooLong {
            length: 245,
            most: 244
        })
    );
}
