use std::time::{Duration, Instant};

use super::*;
use crate::bgp::message::{Restart, Table};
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
    assert!(!rib.take_refresh_needed());
    rib.set_policy(
        Policy {
            max_rules: 5000,
            ..policy()
        },
        Instant::now(),
    );
    assert_eq!((rib.accepted(), rib.refused()), (MAX_REFUSED + 4, 0));
    assert!(rib.take_refresh_needed() && !rib.take_refresh_needed());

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
    rib.hold_all(Instant::now(), None);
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
    rib.hold_all(at(0), None);
    announce(&mut rib, &port(1002));
    rib.hold_all(at(30), None);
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

#[test]
fn a_graceful_restart_follows_rfc_4724() {
    let start = Instant::now();
    let at = |seconds| start + Duration::from_secs(seconds);
    let (time, ipv4) = (Duration::from_secs(100), Tables::from_iter([Table::ALL[0]]));
    let restart = Some(Restart {
        time,
        tables: ipv4,
        preserved: ipv4,
    });
    let lost = |rule_hold| {
        let mut rib = Rib::new(Policy {
            rule_hold: Duration::from_secs(rule_hold),
            ..policy()
        });
        announce(&mut rib, &port(1001));
        apply(
            &mut rib,
            &(attribute("900e", "000285 00 00 03 0b8101") + MANDATORY),
        )
        .unwrap();
        rib.hold_all(at(0), restart);
        rib
    };

    let mut rib = lost(0);
    assert_eq!(
        (rib.held(), rib.next_expiry()),
        (1, Some(at(100))),
        "IPv6 was not named"
    );
    rib.end_restart(ipv4, time, at(90));
    assert_eq!(
        (rib.held(), rib.next_expiry()),
        (1, Some(at(190))),
        "the wait for End-of-RIB"
    );
    rib.hold_all(at(95), restart);
    assert_eq!(rib.accepted(), 0, "a second restart");

    let mut rib = lost(0);
    rib.end_restart(Tables::default(), time, at(5));
    assert_eq!(rib.accepted(), 0, "the peer preserved nothing");

    let mut rib = lost(30);
    rib.end_restart(Tables::default(), time, at(5));
    assert_eq!(
        (rib.held(), rib.next_expiry()),
        (2, Some(at(30))),
        "`rule-hold` still counts"
    );
}

#[test]
fn each_form_of_route_target_redirects_once_the_table_has_it() {
    let table = "'65000:666' = '192.0.2.9'\n'1.10:5' = '192.0.2.10'\n\
                 '192.0.2.1:7' = '192.0.2.11'\n'2001:db8::9:100' = '2001:db8::99'";
    let ipv6 = "20010db8000000000000000000000009";
    for (community, name, address) in [
        (
            attribute("d010", "8008fde80000029a"),
            "65000:666",
            "192.0.2.9",
        ),
        (
            attribute("d010", "82080000fde8029a"),
            "65000:666",
            "192.0.2.9",
        ),
        (
            attribute("d010", "82080001000a0005"),
            "65546:5",
            "192.0.2.10",
        ),
        (
            attribute("d010", "8108c00002010007"),
            "192.0.2.1:7",
            "192.0.2.11",
        ),
        (
            attribute("d019", &format!("000d{ipv6}0064")),
            "[2001:db8::9]:100",
            "2001:db8::99",
        ),
        (
            attribute("d019", &format!("800b{ipv6}0064")),
            "[2001:db8::9]:100",
            "2001:db8::99",
        ),
    ] {
        let mut rib = Rib::new(policy());
        assert_eq!(
            apply(&mut rib, &(reach(&["0b8101"]) + MANDATORY + &community)).unwrap(),
            [format!(
                "refused: the route target {name} has no address in `[bgp.redirect]`"
            )]
        );
        let redirects = toml::from_str(table).unwrap();
        rib.set_policy(
            Policy {
                redirects,
                ..policy()
            },
            Instant::now(),
        );
        assert_eq!(
            changes(&mut rib),
            [format!("ipv4 match dscp ==1 then redirect {address}")]
        );
    }
}

#[test]
fn at_max_rules_no_discard_has_a_place_while_a_rule_that_lets_packets_through_has_none() {
    const MARK: &str = "8009000000000001";
    let mut rib = Rib::new(policy());
    (1001..1005).for_each(|number| drop(announce(&mut rib, &port(number))));
    let mark = |rib: &mut Rib, number| apply(rib, &announcing(&[&port(number)], MARK)).unwrap();
    let mut changes = mark(&mut rib, 2000);
    changes.sort();
    assert_eq!(
        changes,
        [
            "ipv4 match destination-port ==2000 then mark 1",
            "refused: the peer is at its max-rules of 4"
        ]
    );

    // Nor when the RIB has had to forget that rule.
    let marks = 2000..2010 + MAX_REFUSED;
    marks
        .clone()
        .for_each(|number| drop(mark(&mut rib, number)));
    for number in marks.take(MAX_REFUSED + 5) {
        let changes = withdraw(&mut rib, &port(number));
        assert!(changes.iter().all(|change| !change.contains("discard")));
    }
    assert_eq!(rib.accepted(), 0);
    assert!(rib.take_refresh_needed());
}
