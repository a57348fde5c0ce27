//! Graceful restart (RFC 8706), restarting and helping.

use isis_proto::wire::{IsReach, Restart, ThreeWayState};

use super::*;

const LSP: PduType = PduType::Lsp(Level::L2);
const CSNP: PduType = PduType::Csnp(Level::L2);
const RR: &[u8] = &[1];
const SA: &[u8] = &[4];

fn hellos(rig: &Rig) -> Vec<Pdu<'_>> {
    let kind = match network_of(rig) {
        NetworkType::Broadcast => PduType::LanHello(Level::L2),
        NetworkType::PointToPoint => PduType::P2pHello,
    };
    sent(rig, LEFT, kind)
}

/// The raw value of the Restart TLV in each hello sent to [`LEFT`].
fn signals(rig: &Rig) -> Vec<Vec<u8>> {
    let value =
        |hello: &Pdu<'_>| Some(hello.tlvs().find(|tlv| tlv.code == RESTART)?.value.to_vec());
    hellos(rig)
        .iter()
        .map(|hello| value(hello).unwrap_or_default())
        .collect()
}

/// Whether the last of our LSPs that went out lists [`LEFT`] or its LAN.
fn lists_left(rig: &Rig) -> bool {
    let (_, lsp) = flooded(rig, LEFT, id(0, 0)).pop().unwrap();
    let is_left = |link: &IsReach| link.neighbor.system == LEFT.system;
    (tlvs(&lsp).iter()).any(|tlv| matches!(tlv, Tlv::Neighbors(all) if all.iter().any(is_left)))
}

#[test]
fn the_restart_tlv_is_read_only_with_flags_that_go_together() {
    for flags in 0..=u8::MAX {
        let value = answer(flags, 9, LEFT.system);
        let read = Restart::read(&value);
        assert_eq!(
            read.is_some(),
            [0, 1, 2, 4, 5, 8, 16].contains(&(flags & 0x1f))
        );
        let known = answer(flags & 0x1f, 9, LEFT.system);
        assert!(read.is_none_or(|read| known.starts_with(&read.to_bytes())));
    }
    for cut in [&[][..], &[2], &[8, 0], &[16]] {
        assert_eq!(Restart::read(cut), None);
    }
}

#[test]
fn every_hello_has_the_restart_tlv_unless_the_feature_is_off() {
    for kind in KINDS {
        let mut rig = running(&kind(), Some(NORMAL));
        rig.wait(seconds(10));
        assert!(signals(&rig).len() > 2 && signals(&rig).iter().all(|value| value == NORMAL));

        rig.node.set_options(rig.now, Options::default());
        rig.sent.clear();
        say(&mut rig, LEFT, RR, false);
        assert!(!is_up(&rig, LEFT));
        assert!(!signals(&rig).is_empty() && signals(&rig).iter().all(Vec::is_empty));
    }
}

#[test]
fn a_helper_keeps_the_adjacency_answers_first_and_sends_its_database() {
    for kind in KINDS {
        let mut rig = running(&kind(), Some(NORMAL));
        let before = our_sequence(&rig);
        say(&mut rig, LEFT, RR, false);
        assert_eq!(signals(&rig), [answer(2, 30, LEFT.system)]);
        let first = Pdu::parse(Frame::parse(&rig.sent[0].frame).unwrap().pdu).unwrap();
        assert!(matches!(first.header, Header::Hello(_)));
        assert!(
            entries(&sent(&rig, LEFT, CSNP))
                .iter()
                .any(|lsp| lsp.id == id(9, 0))
        );
        assert_eq!(flooded(&rig, LEFT, id(9, 0)).len(), 1);
        for tlv in tlvs(&first) {
            if let Tlv::ThreeWay(ours) = tlv {
                assert_eq!(
                    (ours.state, ours.neighbor_circuit),
                    (Some(ThreeWayState::Up), Some(8))
                );
            }
        }
        assert!(is_up(&rig, LEFT) && our_sequence(&rig) == before);
    }
}

#[test]
fn only_the_first_request_refreshes_the_holding_time() {
    for kind in KINDS {
        let mut rig = running(&kind(), Some(NORMAL));
        say(&mut rig, LEFT, RR, false);
        rig.wait(seconds(20));
        rig.sent.clear();
        say(&mut rig, LEFT, RR, false);
        assert!(signals(&rig).contains(&answer(2, 9, LEFT.system)));
        rig.wait(seconds(10));
        assert_eq!(state(&rig, LEFT), None);
    }
}

#[test]
fn a_stream_of_requests_draws_the_database_once_a_second() {
    let mut rig = running(&p2p(), Some(NORMAL));
    (0..25).for_each(|_| say(&mut rig, LEFT, RR, false));
    assert_eq!(flooded(&rig, LEFT, id(9, 0)).len(), 3);
}

#[test]
fn a_request_without_an_adjacency_is_answered_and_keeps_nothing_up() {
    for kind in KINDS {
        let mut rig = running(&kind(), Some(NORMAL));
        rig.wait(seconds(31));
        rig.sent.clear();
        say(&mut rig, LEFT, RR, false);
        assert_eq!(state(&rig, LEFT), Some(AdjacencyState::Initializing));
        assert!(signals(&rig).iter().any(|value| value[0] == 2));
    }
}

#[test]
fn on_a_lan_only_the_best_capable_neighbor_sends_the_database_and_the_lan_id_stays() {
    let better = Peer::new(5, 1);
    for (its_tlv, we_send) in [(Some(NORMAL), false), (Some(RR), true), (None, true)] {
        let mut rig = running(&lan(), Some(NORMAL));
        for _ in 0..2 {
            rig.hear(better, &hello(&rig, better, its_tlv, true));
        }
        rig.wait(seconds(2));
        rig.sent.clear();
        say(&mut rig, LEFT, RR, false);
        assert_eq!(!sent(&rig, LEFT, CSNP).is_empty(), we_send, "{its_tlv:?}");
    }

    let mut rig = running(&lan(), Some(NORMAL));
    let mut request = hello(&rig, LEFT, Some(RR), false);
    // The pseudonode number of its LAN ID.
    request[26] = 77;
    rig.hear(LEFT, &request);
    assert!(rig.events.is_empty(), "{:?}", rig.events);
}

#[test]
fn a_suppressed_adjacency_is_neither_advertised_nor_used() {
    let mut rig = running(&p2p(), Some(NORMAL));
    let link = IsReach::encode(Rig::system().into(), 10);
    rig.hear(
        LEFT,
        &pdu(
            &LEFT.lsp(id(1, 0), 1, 1200),
            None,
            &[(EXTENDED_IS_REACH, &link)],
        ),
    );
    for (value, is_used) in [(SA, false), (&[5], false), (NORMAL, true)] {
        say(&mut rig, LEFT, value, true);
        assert!(is_up(&rig, LEFT));
        assert_eq!(lists_left(&rig), is_used);
        assert_eq!(
            rig.node.routing().levels[Level::L2].connects(LEFT.system),
            is_used
        );
    }
}

#[test]
fn a_planned_restart_is_acknowledged_and_held_for_the_time_that_it_asks() {
    for kind in KINDS {
        let mut rig = running(&kind(), Some(NORMAL));
        say(&mut rig, LEFT, &[8, 0, 200], true);
        assert_eq!(signals(&rig), [answer(16, 200, LEFT.system)]);
        rig.wait(seconds(150));
        say(&mut rig, LEFT, &[8, 0, 200], true);
        assert!(signals(&rig).contains(&answer(16, 49, LEFT.system)));
        say(&mut rig, LEFT, NORMAL, true);
        assert_eq!(rig.node.neighbors(rig.now)[0].holdtime, 29);
    }
}

#[test]
fn a_restarting_node_asks_and_sends_its_lsps_once_it_has_the_database() {
    for kind in KINDS {
        let mut rig = running(&kind(), Some(NORMAL));
        let before = our_sequence(&rig);
        restart(&mut rig, seconds(1));
        assert_eq!(signals(&rig), [RR]);
        let is_handshake = |tlv: &Tlv<'_>| match tlv {
            Tlv::ThreeWay(ours) => ours.state == Some(ThreeWayState::Initializing),
            other => *other == Tlv::LanNeighbors(vec![LEFT.mac]),
        };
        assert!(tlvs(&hellos(&rig)[0]).iter().any(is_handshake));

        let lsp = pdu(&LEFT.lsp(id(9, 0), 1, 1200), None, &[(200, b"rule")]);
        let Header::Lsp { entry, .. } = Pdu::parse(&lsp).unwrap().header else {
            unreachable!()
        };
        say(&mut rig, LEFT, &answer(2, 8, Rig::system()), true);
        rig.hear(
            LEFT,
            &pdu(&LEFT.csnp(), None, &[(LSP_ENTRIES, &entry.to_bytes())]),
        );
        assert!(sent(&rig, LEFT, LSP).is_empty() && !rig.node.has_relearned());
        rig.hear(LEFT, &lsp);
        assert!(rig.node.has_relearned());
        assert_eq!(signals(&rig).last().unwrap(), NORMAL);
        assert!(our_sequence(&rig) > before && lists_left(&rig));
        assert!(codes(&flooded(&rig, LEFT, id(0, 1))[0].1).contains(&200));
    }
}

#[test]
fn a_request_that_nobody_answers_is_repeated_and_given_up_within_the_holding_time() {
    for kind in KINDS {
        let mut rig = running(&kind(), Some(NORMAL));
        restart(&mut rig, seconds(1));
        if network_of(&rig) == NetworkType::Broadcast {
            say(&mut rig, LEFT, &answer(2, 8, RIGHT.system), true);
            rig.hear(LEFT, &pdu(&LEFT.csnp(), None, &[]));
        }
        rig.wait(seconds(4));
        assert!(signals(&rig).len() > 1 && signals(&rig).iter().all(|value| value == RR));
        rig.wait(seconds(1));
        assert_eq!(signals(&rig).last().unwrap(), NORMAL);
        assert!(lists_left(&rig));
    }
}

#[test]
fn a_neighbor_that_cannot_help_sees_no_restart_and_is_sent_csnps() {
    let mut rig = running(&p2p(), None);
    restart(&mut rig, seconds(1));
    assert!(lists_left(&rig) && !sent(&rig, LEFT, CSNP).is_empty());
    assert_eq!(state(&rig, LEFT), Some(AdjacencyState::Initializing));
    rig.hear(LEFT, &hello(&rig, LEFT, None, true));
    assert_eq!(signals(&rig).last().unwrap(), NORMAL);
    let is_down = |tlv: &Tlv<'_>| matches!(tlv, Tlv::ThreeWay(ours) if ours.state == Some(ThreeWayState::Down));
    assert!(is_up(&rig, LEFT) && !hellos(&rig).iter().flat_map(tlvs).any(|tlv| is_down(&tlv)));
}

#[test]
fn an_adjacency_of_the_last_run_ends_if_the_stop_was_long_or_no_hello_comes() {
    let mut rig = running(&p2p(), Some(NORMAL));
    restart(&mut rig, seconds(9));
    assert_eq!(
        (state(&rig, LEFT), signals(&rig)),
        (None, vec![SA.to_vec()])
    );

    let mut rig = running(&p2p(), Some(NORMAL));
    restart(&mut rig, seconds(8));
    rig.wait(seconds(30));
    assert_eq!(state(&rig, LEFT), None);
}

#[test]
fn a_starting_node_is_suppressed_and_overloaded_until_it_has_the_database() {
    for kind in KINDS {
        let mut rig = starting(&kind());
        say(&mut rig, LEFT, NORMAL, true);
        assert!(signals(&rig).iter().all(|value| value == SA));
        assert!(held(&rig, id(0, 0)).unwrap().overload);
        rig.wait(seconds(6));
        assert_eq!(signals(&rig).last().unwrap(), &[5]);
        rig.hear(LEFT, &pdu(&LEFT.csnp(), None, &[]));
        assert_eq!(signals(&rig).last().unwrap(), NORMAL);
        assert!(!held(&rig, id(0, 0)).unwrap().overload);
    }
}
