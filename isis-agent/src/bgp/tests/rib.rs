use std::time::{Duration, Instant};

use super::*;
use crate::bgp::rib::MAX_REFUSED;

fn port(number: usize) -> String {
    format!("0591{number:04x}")
}

fn announce(rib: &mut Rib, nlri: &str) -> Vec<String> {
    apply(rib, &announcing(&[nlri], DISCARD)).unwrap()
}

fn withdraw(rib: &mut Rib, nlri: &str) -> Vec<String> {
    apply(rib, &unreach(&[nlri])).unwrap()
}

#[test]
fn a_peer_may_filter_only_its_own_destinations() {
    let destinations = vec!["203.0.113.0/25".parse().unwrap(), "::/0".parse().unwrap()];
    let mut rib = Rib::new(Policy {
        destinations,
        strict: true,
        leak: true,
        ..policy()
    });
    assert_eq!(
        announce(&mut rib, "0120cb007107"),
        ["match destination 203.0.113.7/32 then discard with strict leak"]
    );
    // A neighbour, a prefix that covers more, the default route, a source alone, and no prefix.
    for nlri in [
        "0120cb007180",
        "0118cb0071",
        "0100",
        "0220cb007107",
        "038111",
    ] {
        assert!(
            announce(&mut rib, nlri)[0].contains("`destinations`"),
            "{nlri}"
        );
    }
    let with_offset = attribute("900e", "000285 00 00 04 01807801") + MANDATORY;
    assert!(apply(&mut rib, &with_offset).unwrap()[0].contains("`destinations`"));

    rib.set_policy(policy(), Instant::now());
    assert_eq!((rib.accepted(), rib.refused()), (4, 3));
}

#[test]
fn a_rule_past_max_rules_waits_for_room() {
    let mut rib = Rib::new(Policy {
        max_rules: 1,
        ..policy()
    });
    announce(&mut rib, &port(1001));
    assert_eq!(
        announce(&mut rib, &port(1002)),
        ["refused: the peer is at its max-rules of 1"]
    );
    assert!(
        announce(&mut rib, &port(1001))[0].ends_with("then discard"),
        "a change needs no room"
    );
    assert_eq!(
        withdraw(&mut rib, &port(1001)),
        [
            "withdrawn",
            "ipv4 match destination-port ==1002 then discard"
        ]
    );
}

#[test]
fn refused_rules_are_bounded_and_asked_for_again() {
    let mut rib = Rib::new(policy());
    for number in 0..2 * MAX_REFUSED {
        announce(&mut rib, &port(number));
    }
    assert_eq!((rib.accepted(), rib.refused()), (4, MAX_REFUSED));
    assert_eq!(rib.unlisted() as usize, MAX_REFUSED - 4);
    assert!(!rib.take_refresh_wish());
    rib.set_policy(
        Policy {
            max_rules: 5000,
            ..policy()
        },
        Instant::now(),
    );
    assert_eq!((rib.accepted(), rib.refused()), (MAX_REFUSED + 4, 0));
    assert!(rib.take_refresh_wish() && !rib.take_refresh_wish());

    // Nor can accepted rules be turned into refused ones without end.
    for number in 0..2 * MAX_REFUSED {
        announce(&mut rib, &port(number));
        apply(&mut rib, &announcing(&[&port(number)], "8008fde800000001")).unwrap();
    }
    assert_eq!((rib.accepted(), rib.refused()), (0, MAX_REFUSED));
}

#[test]
fn two_spellings_of_one_filter_are_withdrawn_separately() {
    let mut rib = Rib::new(policy());
    announce(&mut rib, "058150");
    apply(&mut rib, &announcing(&["05c150"], "8009000000000001")).unwrap();
    assert_eq!(
        withdraw(&mut rib, "05c150"),
        ["ipv4 match destination-port ==80 then discard"]
    );
    assert_eq!(withdraw(&mut rib, "05c150"), [""; 0]);
    assert_eq!(withdraw(&mut rib, "058150"), ["withdrawn"]);
}

#[test]
fn held_rules_go_at_end_of_rib_unless_announced_again() {
    let mut rib = Rib::new(policy());
    announce(&mut rib, &port(1001));
    announce(&mut rib, &port(1002));
    rib.hold_all(Instant::now());
    assert_eq!((changes(&mut rib).len(), rib.held()), (0, 2));
    announce(&mut rib, &port(1001));
    assert_eq!(
        apply(&mut rib, "800f03000285").unwrap(),
        [""; 0],
        "another family's End-of-RIB"
    );
    assert_eq!(apply(&mut rib, "800f03000185").unwrap(), ["withdrawn"]);
    assert_eq!((rib.accepted(), rib.held()), (1, 0));
}

#[test]
fn a_flapping_session_extends_no_hold() {
    let start = Instant::now();
    let at = |seconds| start + Duration::from_secs(seconds);
    let mut rib = Rib::new(policy());
    announce(&mut rib, &port(1001));
    rib.hold_all(at(0));
    announce(&mut rib, &port(1002));
    rib.hold_all(at(30));
    assert_eq!(rib.next_expiry(), Some(at(60)));
    rib.expire(at(60));
    assert_eq!((rib.accepted(), rib.next_expiry()), (1, Some(at(90))));
    rib.set_policy(
        Policy {
            rule_hold: Duration::ZERO,
            ..policy()
        },
        at(61),
    );
    assert_eq!(
        (rib.accepted(), rib.held(), rib.next_expiry()),
        (0, 0, None)
    );
}
