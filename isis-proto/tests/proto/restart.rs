//! Graceful restart (RFC 8706) against scripted neighbours, and what a node keeps across runs.

use std::time::Duration;

use isis_proto::sim::Network;
use isis_proto::wire::{IsReach, Restart, ThreeWayState};

use crate::support::*;

const LSP: PduType = PduType::Lsp(Level::L2);
const CSNP: PduType = PduType::Csnp(Level::L2);
const NORMAL: &[u8] = &[0];
const RR: &[u8] = &[1];
const SA: &[u8] = &[4];
const KINDS: [fn() -> CircuitConfig; 2] = [p2p, lan];

fn turn_on(options: &mut Options) {
    (options.graceful_restart, options.keep_emptied) = (true, true);
}

fn network_of(rig: &Rig) -> NetworkType {
    rig.node.config().circuits[&LEFT.circuit].network
}

/// A hello with a holding time of 30 s and this Restart TLV, from a system that hears us or not.
fn hello(rig: &Rig, peer: Peer, restart: Option<&[u8]>, hears_us: bool) -> Vec<u8> {
    let mut header = peer.hello(network_of(rig));
    if let Header::Hello(hello) = &mut header {
        hello.holding_time = 30;
    }
    let ours = sim::link(0, peer.circuit).mac.0;
    let handshake: (u8, &[u8]) = match (network_of(rig), hears_us) {
        (NetworkType::Broadcast, true) => (LAN_NEIGHBORS, &ours),
        (NetworkType::Broadcast, false) => (LAN_NEIGHBORS, &[]),
        (NetworkType::PointToPoint, true) => (THREE_WAY, &[1, 0, 0, 0, 7]),
        (NetworkType::PointToPoint, false) => (THREE_WAY, &[2, 0, 0, 0, 8]),
    };
    let mut tlvs = vec![(AREAS, &Peer::AREA[..]), handshake];
    tlvs.extend(restart.map(|value| (RESTART, value)));
    pdu(&header, None, &tlvs)
}

fn say(rig: &mut Rig, peer: Peer, restart: &[u8], hears_us: bool) {
    let hello = hello(rig, peer, Some(restart), hears_us);
    rig.hear(peer, &hello);
}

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

fn answer(flags: u8, remaining: u16, to: SystemId) -> Vec<u8> {
    [&[flags][..], &remaining.to_be_bytes(), &to.0].concat()
}

fn starting(circuit: &CircuitConfig) -> Rig {
    let mut rig = Rig::new(circuit, |_| {});
    let mut options = Options::default();
    turn_on(&mut options);
    rig.node.set_options(rig.now, options);
    rig.sent.clear();
    rig
}

/// Up with [`LEFT`], whose hellos have `restart`, and holding an LSP of system 9 and an item.
fn running(circuit: &CircuitConfig, restart: Option<&[u8]>) -> Rig {
    let mut rig = starting(circuit);
    rig.hear(LEFT, &hello(&rig, LEFT, restart, true));
    rig.hear(LEFT, &pdu(&LEFT.csnp(), None, &[]));
    rig.hear(
        LEFT,
        &pdu(&LEFT.lsp(id(9, 0), 1, 1200), None, &[(200, b"rule")]),
    );
    rig.node.change_items(vec![set_item(1, 20)]).unwrap();
    rig.wait(seconds(2));
    rig.sent.clear();
    rig.events.clear();
    rig
}

/// Replaces the node with its next run, after `downtime`.
fn restart(rig: &mut Rig, downtime: Duration) {
    let memory = Memory::from_bytes(&rig.node.memory().to_bytes()).unwrap();
    let seed = Seed {
        random: 2,
        esn_session: 1 << 30,
    };
    let mut node = Node::new(rig.now, rig.node.config().clone(), seed);
    node.set_options(rig.now, rig.node.options().clone());
    node.recall(rig.now, memory, downtime);
    node.set_link(rig.now, LEFT.circuit, Some(sim::link(0, LEFT.circuit)));
    rig.node = node;
    rig.sent.clear();
    rig.wait(Duration::from_millis(100));
}

fn our_sequence(rig: &Rig) -> u32 {
    held(rig, id(0, 0)).unwrap().sequence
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

/// The values of system 9's LSP that the node has told of, and whether it has come into step.
fn told(rig: &Rig) -> (Vec<&[u8]>, bool) {
    let values = rig.events.iter().filter_map(|event| match event {
        Event::Opaque { values, .. } => Some(&values[0][..]),
        _ => None,
    });
    (
        values.collect(),
        rig.events
            .iter()
            .any(|event| matches!(event, Event::InStep)),
    )
}

/// It had version 5 of system 9's LSP, and has come back beside a neighbour that has `sequence`.
fn restarted_beside(sequence: Option<u32>, downtime: Duration) -> Rig {
    let mut rig = running(&p2p(), Some(NORMAL));
    hear_version(&mut rig, 5);
    restart(&mut rig, downtime);
    rig.events.clear();
    say(&mut rig, LEFT, &answer(2, 8, Rig::system()), true);
    let link = IsReach::encode(Rig::system().into(), 10);
    let tlvs = [(AREAS, &Peer::AREA[..]), (EXTENDED_IS_REACH, &link)];
    let own = NodeId::from(LEFT.system).fragment(0);
    rig.hear(LEFT, &pdu(&LEFT.lsp(own, 1, 1200), None, &tlvs));
    if let Some(sequence) = sequence {
        hear_version(&mut rig, sequence);
    }
    rig.hear(LEFT, &pdu(&LEFT.csnp(), None, &[]));
    rig.wait(seconds(15));
    rig
}

fn hear_version(rig: &mut Rig, sequence: u32) {
    let (header, value) = (LEFT.lsp(id(9, 0), sequence, 1200), sequence.to_string());
    rig.hear(LEFT, &pdu(&header, None, &[(200, value.as_bytes())]));
}

#[test]
fn a_restarted_node_waits_a_while_for_the_versions_that_it_had() {
    for sequence in [None, Some(4)] {
        let mut rig = restarted_beside(sequence, seconds(1));
        assert_eq!(told(&rig), (vec![], false));
        hear_version(&mut rig, 5);
        rig.wait(seconds(1));
        assert_eq!(told(&rig), (vec![&b"5"[..]], true));
    }
    let mut rig = restarted_beside(Some(4), seconds(1));
    rig.wait(seconds(6));
    assert_eq!(told(&rig), (vec![&b"4"[..]], true));
}

#[test]
fn an_lsp_that_was_purged_or_may_have_been_is_not_waited_for() {
    let mut rig = restarted_beside(None, seconds(1));
    rig.hear(LEFT, &pdu(&LEFT.lsp(id(9, 0), 5, 0), None, &[]));
    rig.wait(seconds(1));
    assert_eq!(told(&rig), (vec![], true));
    let rig = restarted_beside(Some(1), seconds(60));
    assert_eq!(told(&rig), (vec![&b"1"[..]], true));
}

#[test]
fn memory_of_format_1_names_the_lsps_without_their_versions() {
    let mut bytes = running(&p2p(), None).node.memory().to_bytes();
    let sequence = bytes.split_off(bytes.len() - 4);
    assert_eq!(sequence, 1_u32.to_be_bytes());
    let read = Memory::from_bytes_in(1, &bytes).unwrap();
    assert_eq!(read.to_bytes(), [&bytes[..], &[0; 4]].concat());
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

#[test]
fn a_restart_of_any_node_changes_no_other_nodes_lsps_routes_or_items() {
    for (graceful, restarted) in [true, false]
        .into_iter()
        .flat_map(|on| (0..5).map(move |node| (on, node)))
    {
        let mut network = Network::new(restarted as u64);
        let levels = [Levels::L1, Levels::L1, Levels::Both, Levels::L2, Levels::L2];
        for (index, levels) in levels.into_iter().enumerate() {
            network.add_node(Config {
                levels,
                prefixes: vec![format!("10.{index}.0.0/16").parse().unwrap()],
                ..sim::config(index, 1 + u16::from(index > 2))
            });
            network.change_options(index, |options| options.graceful_restart = graceful);
            for batch in (0..4).rev() {
                let items = (0..40).map(|key| set_item(key * 4 + batch, 30));
                network
                    .node_mut(index)
                    .change_items(items.collect())
                    .unwrap();
            }
        }
        network.connect(&[0, 1, 2], NetworkType::Broadcast, 10);
        network.connect(&[2, 3], NetworkType::PointToPoint, 10);
        network.connect(&[3, 4], NetworkType::Broadcast, 10);
        network.run(seconds(30));

        network.stop(restarted);
        network.run(seconds(2));
        network.restart(restarted);
        network.run_with(seconds(90), |index, _, event| {
            let is_news = !matches!(event, Event::Notice(_));
            assert!(
                index == restarted || !is_news,
                "{graceful}, {restarted}, node {index}: {event:?}"
            );
        });
        assert!(network.node(restarted).status(network.now()).in_step);
    }
}

#[test]
fn recalled_items_give_way_to_new_ones() {
    let mut rig = running(&p2p(), None);
    let count = 50_000
        - rig
            .node
            .offer_items((0..50_000).map(|key| set_item(key, 30)).collect())
            .len();
    restart(&mut rig, seconds(1));
    assert_eq!(rig.node.recalled_items().len(), count);
    let others = (0..count as u64).map(|key| set_item(key + 100_000, 30));
    assert_eq!(rig.node.change_items(others.collect()), Ok(()));
}

#[test]
fn memory_that_is_altered_anywhere_is_refused_or_harmless() {
    let bytes = running(&lan(), Some(NORMAL)).node.memory().to_bytes();
    for (at, change) in (0..bytes.len()).flat_map(|at| [(at, 1), (at, 0xff)]) {
        assert!(Memory::from_bytes(&bytes[..at]).is_none());
        let mut altered = bytes.clone();
        altered[at] ^= change;
        if let Some(memory) = Memory::from_bytes(&altered) {
            let mut rig = starting(&lan());
            rig.node.recall(rig.now, memory, Duration::ZERO);
            for link in [None, Some(sim::link(0, LEFT.circuit))] {
                rig.node.set_link(rig.now, LEFT.circuit, link);
            }
            rig.wait(seconds(40));
            say(&mut rig, LEFT, NORMAL, true);
            assert!(is_up(&rig, LEFT));
        }
    }
}

#[test]
fn without_memory_only_the_first_items_start_at_a_high_number() {
    let mut rig = starting(&p2p());
    rig.node.start_afresh();
    rig.node.change_items(vec![set_item(0, 200)]).unwrap();
    rig.wait(seconds(1));
    assert!(held(&rig, id(0, 1)).is_none());
    rig.node.begin();
    rig.wait(seconds(1));
    let more = (1..10).map(|key| set_item(key, 200));
    rig.node.change_items(more.collect()).unwrap();
    rig.wait(seconds(1));
    let [first, later] = [1, 2].map(|number| held(&rig, id(0, number)).unwrap().sequence);
    assert!(first > 0x100 && later == 1 && our_sequence(&rig) < 5);
}

#[test]
fn deferred_items_leave_the_networks_version_alone_until_their_time() {
    let mut rig = running(&p2p(), None);
    rig.node.defer_items(rig.now + seconds(10));
    let newer = pdu(&LEFT.lsp(id(0, 1), 70, 1200), None, &[(200, b"newer")]);
    rig.hear(LEFT, &newer);
    assert!(flooded(&rig, LEFT, id(0, 1)).is_empty());
    rig.wait(seconds(10));
    assert_eq!(held(&rig, id(0, 1)).unwrap().sequence, 71);
}
