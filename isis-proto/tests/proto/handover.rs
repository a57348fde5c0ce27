//! Who stays connected while a LAN changes its DIS, beside routers that are slow to say so.

use isis_proto::sim::Network;

use crate::support::*;

const EDGE: usize = 0;
const CONTROLLER: usize = 1;
/// The last is the DIS.
const ROUTERS: [usize; 3] = [2, 3, 4];
const DIS: usize = 4;

#[derive(Clone, Copy, Debug)]
enum Shape {
    EdgeOnLan,
    ControllerOnLan,
    BothOnLan,
    LanBetween,
}

const SHAPES: [Shape; 4] = [
    Shape::EdgeOnLan,
    Shape::ControllerOnLan,
    Shape::BothOnLan,
    Shape::LanBetween,
];

fn network(shape: Shape) -> Network {
    let mut network = Network::new(1);
    for index in 0..5 {
        network.add_node(sim::config(index, 1));
    }
    let (on_lan, links): (&[usize], &[[usize; 2]]) = match shape {
        Shape::EdgeOnLan => (&[EDGE], &[[CONTROLLER, 2], [CONTROLLER, DIS]]),
        Shape::ControllerOnLan => (&[CONTROLLER], &[[EDGE, 2], [EDGE, DIS]]),
        Shape::BothOnLan => (&[EDGE, CONTROLLER], &[]),
        Shape::LanBetween => (&[], &[[EDGE, 2], [CONTROLLER, 3]]),
    };
    network.connect(&[on_lan, &ROUTERS].concat(), NetworkType::Broadcast, 10);
    for ends in links {
        network.connect(ends, NetworkType::PointToPoint, 10);
    }
    for router in ROUTERS {
        network.change_options(router, |options| {
            (options.lsp_gen_interval, options.lsp_gen_burst) = (seconds(30), 1)
        });
    }
    let controller = network.node_mut(CONTROLLER);
    controller.change_items(vec![set_item(1, 20)]).unwrap();
    network.run(seconds(150));
    network
}

fn is_connected(network: &Network) -> bool {
    network.node(EDGE).routing().levels[Level::L2].connects(sim::system(CONTROLLER))
}

/// Runs for `span` seconds, and returns the tenths of a second for which the edge had lost the controller.
fn outage(network: &mut Network, span: u64) -> usize {
    let step = |_: &u64| {
        network.run(seconds(1) / 10);
        !is_connected(network)
    };
    (0..10 * span).filter(step).count()
}

#[test]
fn the_dis_may_restart_or_stay_away_for_any_time() {
    for shape in SHAPES {
        for away in [0, 5, 12, 25, 45, 100] {
            let mut network = network(shape);
            network.stop(DIS);
            let before = outage(&mut network, away);
            network.start(DIS);
            let after = outage(&mut network, 100);
            // The rules outlast a loss of 2 s.
            assert!(before.max(after) < 15, "{shape:?} {away}: {before} {after}");
        }
    }
}

#[test]
fn a_dead_originator_goes_with_its_adjacency_even_just_after_a_handover() {
    for shape in SHAPES {
        for has_handover in [false, true] {
            let mut network = network(shape);
            if has_handover {
                network.stop(DIS);
                network.run(seconds(40));
            }
            // Only the agent's own delay is of interest.
            for router in ROUTERS {
                network.change_options(router, |options| options.lsp_gen_interval = seconds(0));
            }
            network.stop(CONTROLLER);
            network.run(seconds(10));
            assert!(!is_connected(&network), "{shape:?} {has_handover}");
        }
    }
}

#[test]
fn an_originator_that_dies_with_the_dis_is_not_kept() {
    for shape in [Shape::ControllerOnLan, Shape::BothOnLan] {
        let mut network = network(shape);
        network.stop(DIS);
        network.stop(CONTROLLER);
        network.run(seconds(10));
        assert_eq!(outage(&mut network, 100), 1000, "{shape:?}");
    }
}
