//! RFC 7602.

use isis_proto::wire::Esn;

use crate::support::*;

fn value(session: u64, packet: u32) -> Vec<u8> {
    [&session.to_be_bytes()[..], &packet.to_be_bytes()].concat()
}

fn verifying(circuit: CircuitConfig) -> Rig {
    Rig::new(
        &CircuitConfig {
            esn: both(EsnMode::Verify),
            ..circuit
        },
        |config| config.levels = Levels::Both,
    )
}

fn hello(rig: &mut Rig, peer: Peer, session: u64, packet: u32) -> Option<Counter> {
    let hello = rig.greeting(peer, &[(ESN, &value(session, packet))]);
    verdict(rig, peer, &hello)
}

fn numbers(pdus: &[Pdu<'_>]) -> Vec<Esn> {
    pdus.iter()
        .flat_map(tlvs)
        .filter_map(|tlv| {
            if let Tlv::Esn(esn) = tlv {
                Some(esn)
            } else {
                None
            }
        })
        .collect()
}

#[test]
fn every_hello_and_snp_has_a_rising_number_and_no_lsp_has_one() {
    for mode in [EsnMode::Send, EsnMode::Verify] {
        let mut rig = Rig::new(
            &CircuitConfig {
                esn: both(mode),
                ..p2p()
            },
            |_| {},
        );
        for round in 1..=3 {
            hello(&mut rig, LEFT, 1, round);
            rig.hear(LEFT, &pdu(&LEFT.lsp(id(9, 0), round, 1200), None, &[]));
            // Not even a circuit that is removed and added again goes back.
            let config = rig.node.config().clone();
            reconfigure(&mut rig, |config| config.circuits.clear());
            rig.node.reconfigure(rig.now, config);
            rig.node
                .set_link(rig.now, LEFT.circuit, Some(sim::link(0, LEFT.circuit)));
        }
        for kind in [
            PduType::P2pHello,
            PduType::Csnp(Level::L2),
            PduType::Psnp(Level::L2),
        ] {
            let pdus = sent(&rig, LEFT, kind);
            let numbers = numbers(&pdus);
            assert!(numbers.len() == pdus.len() && pdus.len() >= 3 && numbers[0].session != 0);
            assert!(numbers.is_sorted_by(|a, b| a < b), "{numbers:?}");
        }
        assert!(!codes(&flooded(&rig, LEFT, id(0, 0))[0].1).contains(&ESN));
    }
}

#[test]
fn a_number_that_is_not_greater_is_a_replay() {
    let mut rig = verifying(p2p());
    let replayed = Some(Counter::EsnReplayed);
    for (session, packet, expected) in [
        (5, 10, None),
        (5, 10, replayed),
        (5, 9, replayed),
        (4, 99, replayed),
        (5, 11, None),
        (6, 0, None),
        (5, 12, replayed),
    ] {
        assert_eq!(
            hello(&mut rig, LEFT, session, packet),
            expected,
            "{session} {packet}"
        );
    }
}

#[test]
fn verify_discards_a_pdu_with_no_usable_number() {
    let mut rig = verifying(p2p());
    hello(&mut rig, LEFT, 1, 1);
    for header in [
        LEFT.hello(NetworkType::PointToPoint),
        LEFT.csnp(),
        LEFT.psnp(),
    ] {
        let mut with = |tlvs: &[(u8, &[u8])]| verdict(&mut rig, LEFT, &pdu(&header, None, tlvs));
        assert_eq!(with(&[]), Some(Counter::EsnMissing));
        assert_eq!(
            with(&[(ESN, &value(9, 9)[..11])]),
            Some(Counter::EsnMissing)
        );
        assert_eq!(with(&[(ESN, &value(0, 9))]), Some(Counter::EsnZeroSession));
    }
}

#[test]
fn two_numbers_discard_a_pdu_in_every_mode() {
    for mode in [EsnMode::Off, EsnMode::Send, EsnMode::Verify] {
        let mut rig = Rig::new(
            &CircuitConfig {
                esn: both(mode),
                ..p2p()
            },
            |_| {},
        );
        let doubled = rig.greeting(LEFT, &[(ESN, &value(1, 1)), (ESN, &value(1, 2))]);
        assert_eq!(verdict(&mut rig, LEFT, &doubled), Some(Counter::EsnDoubled));
        assert_eq!(state(&rig, LEFT), None);
    }
}

#[test]
fn numbers_are_kept_for_each_originator_pdu_type_and_link() {
    let mut rig = verifying(lan());
    let peer = Peer {
        priority: 0,
        ..LEFT
    };
    let others = [
        Peer {
            level: Level::L1,
            ..peer
        },
        Peer {
            priority: 0,
            ..Peer::new(5, 1)
        },
        Peer {
            circuit: RIGHT.circuit,
            ..peer
        },
    ];
    let snp = |header, packet| pdu(&header, None, &[(ESN, &value(1, packet))]);
    assert_eq!(hello(&mut rig, peer, 9, 9), None);
    for expected in [None, Some(Counter::EsnReplayed)] {
        others
            .into_iter()
            .for_each(|other| assert_eq!(hello(&mut rig, other, 1, 1), expected));
        assert_eq!(verdict(&mut rig, peer, &snp(peer.csnp(), 5)), expected);
        assert_eq!(verdict(&mut rig, peer, &snp(peer.psnp(), 2)), expected);
    }
}

#[test]
fn numbers_outlive_the_adjacency_and_the_carrier() {
    let mut rig = verifying(p2p());
    hello(&mut rig, LEFT, 5, 5);
    rig.node.set_link(rig.now, LEFT.circuit, None);
    rig.node
        .set_link(rig.now, LEFT.circuit, Some(sim::link(0, LEFT.circuit)));
    reconfigure(&mut rig, |config| config.overload = true);
    assert_eq!(hello(&mut rig, LEFT, 5, 5), Some(Counter::EsnReplayed));
    assert_eq!(state(&rig, LEFT), None);
}

#[test]
fn only_an_accepted_pdu_moves_the_stored_number() {
    let right = key(Algorithm::HmacSha256, 1, "right");
    let mut rig = verifying(CircuitConfig {
        keys: both(vec![right.clone()]),
        ..p2p()
    });
    let (header, high) = (LEFT.hello(NetworkType::PointToPoint), value(u64::MAX, 0));
    let forged = pdu(
        &header,
        Some(&key(Algorithm::HmacSha256, 1, "wrong")),
        &[(ESN, &high)],
    );
    assert_eq!(verdict(&mut rig, LEFT, &forged), Some(Counter::AuthFailed));
    let refused_later = pdu(&header, Some(&right), &[(ESN, &high), (THREE_WAY, &[9])]);
    assert_eq!(
        verdict(&mut rig, LEFT, &refused_later),
        Some(Counter::ThreeWayInvalid)
    );
    assert_eq!(hello(&mut rig, LEFT, 1, 1), None);
}

#[test]
fn each_level_of_a_lan_has_its_own_mode() {
    let circuit = CircuitConfig {
        esn: PerLevel([EsnMode::Off, EsnMode::Verify]),
        ..lan()
    };
    let mut rig = Rig::new(&circuit, |config| config.levels = Levels::Both);
    for (level, expected) in [(Level::L1, None), (Level::L2, Some(Counter::EsnMissing))] {
        let peer = Peer { level, ..LEFT };
        let bare = rig.greeting(peer, &[]);
        assert_eq!(verdict(&mut rig, peer, &bare), expected);
        assert_eq!(
            numbers(&sent(&rig, peer, PduType::LanHello(level))).is_empty(),
            level == Level::L1
        );
    }
}

#[test]
fn send_mode_checks_nothing() {
    let mut rig = relay(
        &CircuitConfig {
            esn: both(EsnMode::Send),
            ..p2p()
        },
        |_| {},
    );
    assert!(is_up(&rig, LEFT));
    assert_eq!(
        [5, 5, 0].map(|session| hello(&mut rig, LEFT, session, 1)),
        [None; 3]
    );
}

#[test]
fn a_number_in_an_lsp_is_ignored() {
    let mut rig = verifying(p2p());
    hello(&mut rig, LEFT, 1, 1);
    let lsp = pdu(
        &LEFT.lsp(id(1, 0), 1, 1200),
        None,
        &[(ESN, &value(0, 0)), (ESN, &value(9, 9))],
    );
    assert_eq!(verdict(&mut rig, LEFT, &lsp), Some(Counter::TlvDisallowed));
    assert!(held(&rig, id(1, 0)).is_some());
}

#[test]
fn skipped_numbers_are_counted_for_each_neighbor() {
    let mut rig = verifying(p2p());
    for (session, packet) in [(1, 10), (1, 11), (1, 15), (2, 100), (2, 102)] {
        hello(&mut rig, LEFT, session, packet);
    }
    hello(&mut rig, RIGHT, 1, 50);
    let skipped: Vec<_> = rig
        .node
        .neighbors(rig.now)
        .iter()
        .map(|one| one.esn_skipped)
        .collect();
    assert_eq!(skipped, [4, 0]);
}

#[test]
fn verifying_starts_afresh_after_a_spell_of_sending_and_only_then() {
    let set = |rig: &mut Rig, modes| {
        reconfigure(rig, |config| {
            (config.circuits.values_mut()).for_each(|circuit| circuit.esn = PerLevel(modes))
        })
    };
    let mut rig = verifying(lan());
    assert_eq!(hello(&mut rig, LEFT, 5, 100), None);
    // The neighbour speaks in level 2.
    set(&mut rig, [EsnMode::Send, EsnMode::Verify]);
    assert_eq!(hello(&mut rig, LEFT, 5, 1), Some(Counter::EsnReplayed));
    set(&mut rig, [EsnMode::Send; 2]);
    set(&mut rig, [EsnMode::Verify; 2]);
    assert_eq!(hello(&mut rig, LEFT, 5, 2), None);
    assert_eq!(hello(&mut rig, LEFT, 5, 2), Some(Counter::EsnReplayed));
}
