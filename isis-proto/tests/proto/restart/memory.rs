//! What a node keeps across runs, and what it does without that.

use isis_proto::sim::Network;
use isis_proto::wire::IsReach;

use super::*;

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
