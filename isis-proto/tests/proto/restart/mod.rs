//! A node that starts again, beside a scripted neighbour.

mod graceful;
mod memory;

use std::time::Duration;

use crate::support::*;

const NORMAL: &[u8] = &[0];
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
