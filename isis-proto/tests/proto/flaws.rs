//! Faults of the network that raise no counter, where the tests beside FRR do not reach.

use isis_proto::sim::Network;
use isis_proto::wire::IsReach;

use crate::support::*;

fn found(node: &Node, now: Time) -> Vec<(FlawKind, SystemId)> {
    let flaws = node.flaws(now).into_iter();
    flaws.map(|flaw| (flaw.key.1, flaw.key.2)).collect()
}

/// Makes `LEFT` announce fragment zero of a system, with links to these systems.
fn announce(rig: &mut Rig, index: usize, links: &[usize], more: &[(u8, &[u8])]) {
    let links = links
        .iter()
        .flat_map(|&to| IsReach::encode(sim::system(to).into(), 10));
    let links = Vec::from_iter(links);
    let tlvs = [&[(EXTENDED_IS_REACH, &links[..])], more].concat();
    rig.hear(LEFT, &pdu(&LEFT.lsp(id(index, 0), 1, 1200), None, &tlvs));
}

#[test]
fn a_gap_counts_only_where_the_originator_makes_larger_lsps_than_we_do() {
    for (lsp_mtu, expected) in [(1492, vec![]), (1397, vec![(FlawKind::Gap, LEFT.system)])] {
        let mut rig = relay(&p2p(), |config| config.lsp_mtu = lsp_mtu);
        announce(&mut rig, 1, &[0], &[(BUFFER_SIZE, &1492_u16.to_be_bytes())]);
        rig.hear(
            LEFT,
            &pdu(&LEFT.lsp(id(1, 9), 1, 1200), None, &[(200, &[0, 1])]),
        );
        assert_eq!(found(&rig.node, rig.now), expected);
    }
}

#[test]
fn a_distant_router_that_lists_nobody_counts_once_rules_are_cut_off() {
    let mut rig = relay(&p2p(), |_| {});
    announce(&mut rig, 1, &[0, 7], &[]);
    announce(&mut rig, 7, &[], &[]);
    assert_eq!(found(&rig.node, rig.now), []);
    announce(&mut rig, 8, &[7], &[(200, &[0, 1])]);
    assert_eq!(
        found(&rig.node, rig.now),
        [(FlawKind::Unlisted, sim::system(7))]
    );
}

#[test]
fn an_overdue_lsp_counts_until_it_comes_or_the_neighbour_drops_it() {
    for comes in [true, false] {
        let mut rig = relay(&p2p(), |_| {});
        let lsp = pdu(&LEFT.lsp(id(8, 3), 1, 1200), None, &[]);
        rig.hear(
            LEFT,
            &pdu(&LEFT.csnp(), None, &[(LSP_ENTRIES, &lsp[10..26])]),
        );
        assert_eq!(found(&rig.node, rig.now), []);
        rig.wait(seconds(15));
        assert_eq!(
            found(&rig.node, rig.now),
            [(FlawKind::Overdue, sim::system(8))]
        );
        let empty = pdu(&LEFT.csnp(), None, &[]);
        rig.hear(LEFT, if comes { &lsp } else { &empty });
        assert_eq!(found(&rig.node, rig.now), []);
    }
}

#[test]
fn no_router_is_blamed_for_a_dead_originator() {
    for kind in [NetworkType::Broadcast, NetworkType::PointToPoint] {
        let mut network = Network::new(1);
        let [edge, router, origin] = [0, 1, 2].map(|index| network.add_node(sim::config(index, 1)));
        network.connect(&[edge, router], kind, 10);
        network.connect(&[router, origin], kind, 10);
        network
            .node_mut(origin)
            .change_items(vec![set_item(1, 20)])
            .unwrap();
        network.run(seconds(20));
        network.stop(origin);
        network.run(seconds(20));
        for node in [edge, router] {
            assert_eq!(found(network.node(node), network.now()), []);
        }
    }
}
