//! Many agents on one LAN.

use std::time::Duration;

use isis_proto::sim::{Faults, Network};

use crate::support::*;

/// Starts the agents 20 ms apart, each of them the new DIS, and returns the PDUs that each has
/// sent on average when all are in step.
fn pdus_to_converge(count: usize, faults: Faults) -> u64 {
    let mut network = Network::new(1);
    network.faults = faults;
    let nodes = Vec::from_iter((0..count).map(|index| network.add_node(sim::config(index, 1))));
    network.connect(&nodes, NetworkType::Broadcast, 10);
    for &node in &nodes {
        network.stop(node);
        network.reconfigure(node, |config| config.overload = true);
        network.change_options(node, |options| {
            (options.graceful_restart, options.keep_emptied) = (true, true);
            (options.lsp_gen_interval, options.lsp_gen_burst) = (seconds(1) / 2, 6);
        });
    }
    for &node in &nodes {
        network.start(node);
        network.node_mut(node).start_afresh();
        network.node_mut(node).begin();
        network.run(Duration::from_millis(20));
    }
    let has_converged = |_: &u64| {
        network.run(seconds(1));
        nodes.iter().map(|&node| network.node(node)).all(|node| {
            node.routing().levels[Level::L2].reachable().len() == count
                && node.status(network.now()).in_step
        })
    };
    let time = (1..=60).find(has_converged).expect("convergence");
    let sent = network.take_sent();
    println!("{count} agents: {time} s after the last start, with {sent:?}");
    sent.values().sum::<u64>() / count as u64
}

/// As on a host that is too busy to read its frames at once.
fn slow(milliseconds: u64, loss: f64) -> Faults {
    Faults {
        jitter: Duration::from_millis(milliseconds),
        loss,
        ..Faults::default()
    }
}

#[test]
fn what_an_agent_sends_does_not_grow_with_the_crowd() {
    for count in [20, 80] {
        let pdus = pdus_to_converge(count, slow(100, 0.0));
        assert!(pdus < 50, "{count}: {pdus}");
    }
}

#[test]
#[ignore = "takes a minute"]
fn the_largest_lans_converge() {
    for (count, faults) in [
        (150, slow(0, 0.0)),
        (200, slow(0, 0.0)),
        (150, slow(500, 0.1)),
    ] {
        let pdus = pdus_to_converge(count, faults);
        assert!(pdus < 100, "{count}: {pdus}");
    }
}
