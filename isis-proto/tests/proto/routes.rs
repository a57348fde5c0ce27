//! SPF, the two levels, and the kinds of reachability.

use std::time::Duration;

use isis_proto::sim::Network;
use isis_proto::wire::{IpReach, IsReach};

use crate::support::*;

type Tlvs = Vec<(u8, Vec<u8>)>;

fn link(index: usize, metric: u32) -> (u8, Vec<u8>) {
    (
        EXTENDED_IS_REACH,
        IsReach::encode(sim::system(index).into(), metric),
    )
}

fn prefix(text: &str, metric: u32) -> (u8, Vec<u8>) {
    let code = if text.contains(':') {
        IPV6_REACH
    } else {
        EXTENDED_IP_REACH
    };
    (code, IpReach::encode(text.parse().unwrap(), metric))
}

fn in_ipv6_topology((code, value): (u8, Vec<u8>)) -> (u8, Vec<u8>) {
    (
        if code == IPV6_REACH {
            MT_IPV6_REACH
        } else {
            MT_IS_REACH
        },
        [vec![0, 2], value].concat(),
    )
}

/// Gives the rig fragment zero of a system, with these bits in the last octet of its header.
fn advertise(rig: &mut Rig, peer: Peer, index: usize, bits: u8, tlvs: Tlvs) {
    let sequence = rig.now.0.as_secs() as u32 + 1;
    let mut header = peer.lsp(id(index, 0), sequence, 1200);
    if let Header::Lsp { flags, .. } = &mut header {
        flags.0 |= bits;
    }
    let tlvs: Vec<_> = tlvs
        .iter()
        .map(|(code, value)| (*code, &value[..]))
        .collect();
    rig.hear(peer, &pdu(&header, None, &tlvs));
    rig.wait(seconds(1));
}

/// The metric, and the indices of the next hops and of the originators.
fn route(node: &Node, prefix: &str) -> Option<(u32, Vec<u8>, Vec<u8>)> {
    let route = node.routing().get(prefix.parse().unwrap())?;
    let index = |system: &SystemId| system.0[5] - 1;
    let hops = route
        .next_hops
        .iter()
        .map(|hop| index(&hop.neighbor))
        .collect();
    Some((
        route.metric,
        hops,
        route.originators.iter().map(index).collect(),
    ))
}

const OVERLOAD: u8 = 0x04;
const ATTACHED: u8 = 0x08;

#[test]
fn a_link_counts_only_if_both_ends_advertise_it() {
    let mut rig = relay(&p2p(), |_| {});
    advertise(
        &mut rig,
        LEFT,
        1,
        0,
        vec![link(5, 1), prefix("10.1.0.0/16", 0)],
    );
    assert_eq!(route(&rig.node, "10.1.0.0/16"), None);
    advertise(
        &mut rig,
        LEFT,
        1,
        0,
        vec![link(0, 99), link(5, 1), prefix("10.1.0.0/16", 0)],
    );
    advertise(&mut rig, LEFT, 5, 0, vec![prefix("10.5.0.0/16", 2)]);
    assert_eq!(
        route(&rig.node, "10.1.0.0/16"),
        Some((10, vec![1], vec![1]))
    );
    assert_eq!(route(&rig.node, "10.5.0.0/16"), None);
    advertise(
        &mut rig,
        LEFT,
        5,
        0,
        vec![link(1, 7), prefix("10.5.0.0/16", 2)],
    );
    assert_eq!(
        route(&rig.node, "10.5.0.0/16"),
        Some((13, vec![1], vec![5]))
    );
}

#[test]
fn equal_paths_are_kept_and_every_advertiser_is_an_originator() {
    let mut rig = relay(&p2p(), |_| {});
    advertise(
        &mut rig,
        LEFT,
        1,
        0,
        vec![
            link(0, 1),
            link(5, 1),
            prefix("10.0.0.0/8", 5),
            prefix("2001:db8::/32", 5),
        ],
    );
    advertise(
        &mut rig,
        LEFT,
        2,
        0,
        vec![
            link(0, 1),
            link(5, 1),
            prefix("10.0.0.0/8", 5),
            prefix("2001:db8::/32", 6),
        ],
    );
    advertise(
        &mut rig,
        LEFT,
        5,
        0,
        vec![
            link(1, 1),
            link(2, 1),
            prefix("10.0.0.0/8", 50),
            prefix("10.5.0.0/16", 0),
        ],
    );
    assert_eq!(
        route(&rig.node, "10.5.0.0/16"),
        Some((11, vec![1, 2], vec![5]))
    );
    assert_eq!(
        route(&rig.node, "10.0.0.0/8"),
        Some((15, vec![1, 2], vec![1, 2, 5]))
    );
    assert_eq!(
        route(&rig.node, "2001:db8::/32"),
        Some((15, vec![1], vec![1, 2]))
    );
    let best = |text: &str| {
        rig.node
            .routing()
            .best_match(text.parse().unwrap())
            .map(|route| route.prefix.to_string())
    };
    assert_eq!(
        ["10.5.1.1/32", "10.4.0.0/15", "8.0.0.0/6"].map(best),
        [Some("10.5.0.0/16".into()), Some("10.0.0.0/8".into()), None]
    );
}

#[test]
fn an_overloaded_system_is_reached_but_not_crossed() {
    let mut rig = relay(&p2p(), |config| config.overload = true);
    advertise(
        &mut rig,
        LEFT,
        1,
        OVERLOAD,
        vec![link(0, 1), link(5, 1), prefix("10.1.0.0/16", 0)],
    );
    advertise(&mut rig, LEFT, 5, 0, vec![link(1, 1)]);
    assert!(route(&rig.node, "10.1.0.0/16").is_some());
    assert!(!rig.node.routing().levels[Level::L2].reaches(sim::system(5)));
    assert!(held(&rig, id(0, 0)).unwrap().overload);
}

#[test]
fn maximum_metrics_keep_links_and_prefixes_out_of_spf() {
    let mut rig = relay(&p2p(), |_| {});
    let too_far = (EXTENDED_IP_REACH, vec![0xfe, 0, 0, 1, 8, 11]);
    advertise(
        &mut rig,
        LEFT,
        1,
        0,
        vec![
            link(0, 1),
            link(5, 0xff_ffff),
            prefix("10.0.0.0/8", 0xfe00_0000),
            too_far,
        ],
    );
    advertise(
        &mut rig,
        LEFT,
        5,
        0,
        vec![link(1, 1), prefix("12.0.0.0/8", 0)],
    );
    let routes: Vec<_> = rig
        .node
        .routes()
        .iter()
        .map(|route| (route.prefix.to_string(), route.metric))
        .collect();
    assert_eq!(routes, [("10.0.0.0/8".to_owned(), 0xfe00_0000)]);
}

#[test]
fn narrow_metrics_are_read_and_external_ones_lose() {
    let mut rig = relay(&p2p(), |_| {});
    let narrow_link = (
        IS_REACH,
        [&[0, 5, 0x80, 0x80, 0x80][..], &Rig::system().0, &[0]].concat(),
    );
    let narrow = |code, metric, network| {
        (
            code,
            vec![metric, 0x80, 0x80, 0x80, network, 0, 0, 0, 255, 0, 0, 0],
        )
    };
    let tlvs = vec![
        narrow_link,
        narrow(IP_INTERNAL_REACH, 3, 10),
        narrow(IP_EXTERNAL_REACH, 0x41, 11),
        narrow(IP_EXTERNAL_REACH, 0x42, 12),
    ];
    advertise(&mut rig, LEFT, 1, 0, tlvs);
    advertise(
        &mut rig,
        LEFT,
        2,
        0,
        vec![link(0, 1), prefix("11.0.0.0/8", 500)],
    );
    assert_eq!(route(&rig.node, "10.0.0.0/8"), Some((13, vec![1], vec![1])));
    assert_eq!(
        route(&rig.node, "11.0.0.0/8"),
        Some((510, vec![2], vec![1, 2]))
    );
    assert_eq!(route(&rig.node, "12.0.0.0/8"), Some((2, vec![1], vec![1])));
}

#[test]
fn level_1_beats_level_2_unless_it_came_down_and_then_never_goes_up() {
    let mut rig = Rig::new(&p2p(), |config| config.levels = Levels::Both);
    let inner = Peer {
        level: Level::L1,
        ..LEFT
    };
    rig.bring_up(inner);
    rig.bring_up(RIGHT);
    let down = |network| (EXTENDED_IP_REACH, vec![0, 0, 0, 1, 0x88, network]);
    advertise(
        &mut rig,
        inner,
        1,
        ATTACHED,
        vec![link(0, 1), prefix("10.0.0.0/8", 900), down(11), down(12)],
    );
    // In level 2 the bit means nothing.
    advertise(
        &mut rig,
        RIGHT,
        2,
        0,
        vec![
            link(0, 1),
            prefix("10.0.0.0/8", 1),
            (EXTENDED_IP_REACH, vec![0, 0, 0, 90, 0x88, 11]),
        ],
    );
    let hops = ["10.0.0.0/8", "11.0.0.0/8", "12.0.0.0/8"]
        .map(|prefix| route(&rig.node, prefix).unwrap().1);
    assert_eq!(hops, [[1], [2], [1]]);
    let (_, ours) = flooded(&rig, RIGHT, id(0, 0)).pop().unwrap();
    let carried = tlvs(&ours).into_iter().flat_map(|tlv| {
        if let Tlv::Prefixes(all) = tlv {
            all
        } else {
            Vec::new()
        }
    });
    assert_eq!(
        carried
            .map(|one| (one.prefix.to_string(), one.metric))
            .collect::<Vec<_>>(),
        [("10.0.0.0/8".to_owned(), 910)]
    );
}

#[test]
fn an_area_reaches_the_rest_through_its_attached_routers() {
    for multi_topology in [false, true] {
        let mut network = Network::new(1);
        for (index, (area, levels)) in [
            (1, Levels::L1),
            (1, Levels::Both),
            (1, Levels::Both),
            (2, Levels::L2),
        ]
        .into_iter()
        .enumerate()
        {
            let prefixes = [
                format!("10.{index}.0.0/16"),
                format!("2001:db8:{index}::/48"),
            ]
            .map(|text| text.parse().unwrap())
            .into();
            network.add_node(Config {
                levels,
                prefixes,
                multi_topology,
                ..sim::config(index, area)
            });
        }
        network.connect(&[0, 1], NetworkType::PointToPoint, 10);
        network.connect(&[0, 2], NetworkType::Broadcast, 20);
        let backbone = network.connect(&[1, 2, 3], NetworkType::Broadcast, 5);
        network.run(seconds(10));
        for default in ["0.0.0.0/0", "::/0"] {
            assert_eq!(
                route(network.node(0), default),
                Some((10, vec![1], vec![1, 2]))
            );
            assert_eq!(
                route(network.node(1), default),
                Some((0, vec![], vec![1, 2])),
                "no default through the other"
            );
        }
        assert_eq!(route(network.node(0), "10.3.0.0/16"), None);
        for inner in ["10.0.0.0/16", "2001:db8::/48"] {
            assert_eq!(
                route(network.node(3), inner),
                Some((15, vec![1], vec![1, 2]))
            );
        }
        network.reconfigure(1, |config| config.overload = true);
        network.run(seconds(2));
        assert_eq!(route(network.node(0), "::/0"), Some((20, vec![2], vec![2])));
        assert_eq!(
            route(network.node(3), "10.0.0.0/16"),
            Some((25, vec![2], vec![2]))
        );
        network.set_carrier(backbone, false);
        network.run(seconds(2));
        assert_eq!(route(network.node(0), "0.0.0.0/0"), None);
    }
}

#[test]
fn with_multi_topology_ipv6_has_paths_of_its_own() {
    let mut rig = Rig::new(&p2p(), |config| config.multi_topology = true);
    rig.bring_up(LEFT);
    rig.hear(RIGHT, &rig.greeting(RIGHT, &[(TOPOLOGIES, &[0, 0, 0, 2])]));
    let ipv6 = |tlvs: Tlvs| tlvs.into_iter().map(in_ipv6_topology).collect::<Tlvs>();
    advertise(
        &mut rig,
        LEFT,
        1,
        0,
        [
            vec![link(0, 1), link(5, 1)],
            ipv6(vec![link(0, 1), link(5, 1)]),
        ]
        .concat(),
    );
    let right = [
        vec![link(0, 1), link(5, 9)],
        ipv6(vec![link(0, 1), link(5, 9)]),
    ]
    .concat();
    advertise(&mut rig, LEFT, 2, 0, right.clone());
    let far = ipv6(vec![link(1, 1), link(2, 1), prefix("2001:db8::/32", 0)]);
    advertise(
        &mut rig,
        LEFT,
        5,
        0,
        [
            vec![
                link(1, 1),
                link(2, 1),
                prefix("10.0.0.0/8", 0),
                prefix("3fff::/20", 0),
            ],
            far,
        ]
        .concat(),
    );
    assert_eq!(route(&rig.node, "10.0.0.0/8"), Some((11, vec![1], vec![5])));
    assert_eq!(
        route(&rig.node, "2001:db8::/32"),
        Some((19, vec![2], vec![5])),
        "LEFT's hello lacks the topology"
    );
    assert_eq!(route(&rig.node, "3fff::/20"), None);
    advertise(
        &mut rig,
        LEFT,
        2,
        0,
        [right, vec![(TOPOLOGIES, vec![0, 0, 0x80, 2])]].concat(),
    );
    assert_eq!(
        route(&rig.node, "2001:db8::/32"),
        None,
        "overloaded in that topology"
    );
}

#[test]
fn a_new_dis_makes_nobody_unreachable() {
    let mut network = Network::new(1);
    let nodes: Vec<_> = (0..4)
        .map(|index| network.add_node(sim::config(index, 1)))
        .collect();
    network.connect(&nodes, NetworkType::Broadcast, 10);
    network.faults.jitter = Duration::from_millis(5);
    network.run(seconds(30));
    for (node, priority) in [(0, 100), (1, 110), (1, 0), (2, 120)] {
        network.reconfigure(node, |config| {
            config
                .circuits
                .values_mut()
                .for_each(|circuit| circuit.priority = priority)
        });
        let mut elections = 0;
        network.run_with(seconds(10), |_, _, event| match event {
            Event::Routing(routing) => assert_eq!(routing.levels[Level::L2].reachable().len(), 4),
            _ => elections += 1,
        });
        assert!(elections >= 4);
    }
}

#[test]
fn a_thousand_systems_and_50_000_prefixes_are_all_reached() {
    let table = sim::large_database(1000, 50_000).compute_routes(Level::L2);
    assert_eq!(
        (table.reachable().len(), table.routes().len()),
        (1001, 50_000)
    );
}
