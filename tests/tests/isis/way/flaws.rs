//! Faults of the network that keep rules away, and that the agent must name.

use isis_lab::frr::Frr;
use isis_proto::NetworkType::Broadcast;
use isis_proto::NodeId;
use isis_proto::sim::{Peer, pdu};
use isis_proto::wire::{ALL_L2_ISS, Frame, IsReach};

use super::lab::*;
use crate::support::*;

#[track_caller]
fn wait_for_warning(agent: &Agent, words: &[&str]) {
    wait_long(&format!("a warning has {words:?}"), || {
        let warnings = agent.show("status")["warnings"].to_string();
        words.iter().all(|word| warnings.contains(word))
    });
    assert!(agent.log().contains(words[0]));
}

pub fn lsps_that_are_too_large_for_a_link_are_missed(shape: Shape) {
    let lab = Lab::<2>::new(shape, LEVEL_2);
    lab.router.ip("link set port2 mtu 1400");
    lab.servers[1].ip("link set eth0 mtu 1400");
    lab.frr.set_default_timers(true);
    let controller = lab.agent(0, "", "");
    let edge = lab.agent(1, "lsp-mtu = 1397", "");
    load_rules(&controller, 0..1000);
    wait_for_warning(
        &edge,
        &["agent-1 (0000.0000.0001)", "lacks", "`lsp-mtu` to 1397"],
    );

    controller.configure(&lab.config(0, "lsp-mtu = 1397", ""));
    controller.cli("reload");
    wait_in_force(&edge, 1000);
    wait_long("the warning has gone", || {
        edge.show("status")["warnings"] == serde_json::json!([])
    });
}

/// The scripted router does what FRR 10 does with `advertise-passive-only`.
pub fn a_router_that_lists_no_neighbours_is_named(_: Shape) {
    let Between { agent, west, .. } = &Between::adjacent("", "");
    west.send(&west.lsp(west.fragment(0), 1, 1200, &[(HOSTNAME, b"passive")]));
    let controller = NodeId::from(isis_proto::sim::system(8)).fragment(0);
    let link = IsReach::encode(west.peer.system.into(), 10);
    west.send(&west.lsp(
        controller,
        1,
        1200,
        &[(EXTENDED_IS_REACH, &link), (FLOWSPEC, ONE_RULE)],
    ));
    wait_for_warning(
        agent,
        &["passive (0000.0000.0002)", "`advertise-passive-only`"],
    );
    let reason = agent.rules()[0]["reason"].to_string();
    assert!(reason.contains("the router 0000.0000.0002"), "{reason}");
}

pub fn a_dis_that_leaves_members_out_is_named(_: Shape) {
    let [router, server, crowd] = &std::array::from_fn(|_| Namespace::new());
    let _switch = switch(&[router, server, crowd]);
    let frr = Frr::start(router, "49.0001.0000.0000.00ff.00", LEVEL_2);
    frr.set_default_timers(true);
    frr.add_plain_interface("eth0", Broadcast, "isis priority 100");
    let agent = Agent::start(server, &system(1, "[[interface]]\nname = 'eth0'"));
    agent.cli("rule add match source 192.0.2.1 then discard");
    let socket = isis_lab::PacketSocket::open(crowd, "eth0");
    let heard = [router.mac("eth0"), server.mac("eth0")].concat();
    // Both may miss some of a burst, so the crowd greets until both have heard all of it.
    wait_long("the router and the agent have 150 more neighbours", || {
        for number in 0..150 {
            let peer = Peer::new(0x100 + u16::from(number), 1);
            let tlvs: [(u8, &[u8]); 4] = [
                (AREAS, &Peer::AREA),
                (PROTOCOLS, &[NLPID_IPV4]),
                (IPV4_ADDRESSES, &[10, 0, 0, 10 + number]),
                (LAN_NEIGHBORS, &heard),
            ];
            let frame = Frame {
                destination: ALL_L2_ISS,
                source: peer.mac,
                pdu: &pdu(&peer.hello(Broadcast), None, &tlvs),
            };
            socket.send(&frame.to_bytes());
        }
        frr.vty("show isis neighbor").matches(" Up ").count() == 151
            && agent.show("status")["interfaces"][0]["adjacencies"] == 151
    });
    wait_for_warning(
        &agent,
        &[
            "(0000.0000.00ff), the DIS on eth0",
            "152 systems",
            "split the LAN",
        ],
    );
}
