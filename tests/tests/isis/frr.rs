//! Agents beside a real FRR.

use std::collections::BTreeSet;

use isis_lab::frr::{Frr, database_of};
use isis_lab::{UdpSink, send_udp};
use isis_proto::NetworkType::{self, Broadcast, PointToPoint};

use crate::support::*;

const FRR_NET: &str = "49.0001.0000.0000.00ff.00";
const LEVEL_2: &str = "is-type level-2-only";

/// FRR with `west` and `east`.
fn relay(namespace: &Namespace, network: NetworkType, settings: &str) -> Frr {
    let frr = Frr::start(namespace, FRR_NET, settings);
    frr.add_interface("west", network, "");
    frr.add_interface("east", network, "");
    frr
}

#[track_caller]
fn wait_for_same_database(frr: &Frr, agent: &Agent) {
    wait_until("FRR and the agent hold the same LSPs", || {
        let theirs = frr.database();
        !theirs.is_empty() && theirs == database_of(agent)
    });
}

#[test]
fn a_rule_crosses_frr_and_stops_real_traffic_until_it_is_withdrawn() {
    let [first, router, last, outside] = row();
    let mut taps = ["west", "east"].map(|name| Tap::open(&router, name));
    let frr = relay(&router, PointToPoint, LEVEL_2);
    let origin = Agent::start(&first, &(system(1, "") + &p2p("east", "")));
    let filtering = "[dataplane]\ninterfaces = ['east']";
    let edge = Agent::start(&last, &(system(2, "") + &p2p("west", filtering)));

    let ports = ["10.0.3.1:4000", "10.0.3.1:4001"];
    let mut sinks = ports.map(|port| UdpSink::bind(&last, port));
    let mut send_and_expect = |expected: [usize; 2]| {
        // One sender's packets keep their order, so the second port's arrival vouches for both.
        for port in ports {
            send_udp(&outside, "10.0.3.2:0", port, 100, 50);
        }
        wait_until(&format!("{expected:?} packets have arrived"), || {
            sinks.each_mut().map(UdpSink::received) == expected
        });
    };
    send_and_expect([50, 50]);

    let filter = "match destination 10.0.3.1/32 protocol udp destination-port ==4000";
    origin.cli(&format!("rule add {filter} then discard"));
    wait_for_rules(&edge, "installed", 1);
    send_and_expect([50, 100]);
    wait_until("all are counted", || edge.rules()[0]["packets"] == 50);
    let rule = &edge.rules()[0];
    assert_eq!(rule["id"], origin.rules()[0]["id"]);
    assert_eq!(rule["origin"], "0000.0000.0001");
    assert_eq!(rule["dropped"], 50);
    assert_eq!(rule["bytes"], 50 * (20 + 8 + 100));
    wait_for_same_database(&frr, &edge);

    origin.cli(&format!("rule del {filter}"));
    wait_for_rules(&edge, "installed", 0);
    send_and_expect([100, 150]);
    assert_eq!(edge.show("counters")["dataplane"]["dropped"], 50);
    wait_for_same_database(&frr, &origin);
    for tap in &mut taps {
        // Hellos, LSPs, CSNPs and PSNPs.
        assert_eq!(
            BTreeSet::from_iter(tap.assert_sound()),
            [17, 20, 25, 27].into()
        );
    }
}
