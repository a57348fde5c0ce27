//! The addresses and IP headers of sessions.

use std::time::Duration;

use isis_lab::peers::{self, session, wait_for_session};
use isis_lab::{Agent, Namespace, PacketSocket, veth, wait_until};

use crate::NET;

/// An agent of AS 6500`number`, which only listens or only dials. `peers` are each an address and
/// further keys.
fn speaker(namespace: &Namespace, number: u8, listens: bool, peers: &[(&str, &str)]) -> Agent {
    let listen = if listens { "listen = '[::]:179'" } else { "" };
    let mut config =
        format!("{NET}[bgp]\n{listen}\nasn = 6500{number}\nrouter-id = '192.0.2.{number}'\n");
    for (address, more) in peers {
        let asn = 65003 - u32::from(number);
        config += &format!(
            "[[bgp.peer]]\naddress = '{address}'\nasn = {asn}\npassive = {listens}\n{more}\n"
        );
    }
    Agent::start(namespace, &config)
}

#[test]
fn segments_are_network_control_whoever_dials() {
    let (near, far) = peers::peering();
    let taps = [&near, &far].map(|namespace| PacketSocket::open(namespace, "bgp0"));
    let theirs = [("192.0.2.2", ""), ("2001:db8:b::2", "")];
    let listener = speaker(&near, 1, true, &theirs);
    let _dialler = speaker(&far, 2, false, &[("192.0.2.1", ""), ("2001:db8:b::1", "")]);
    for (address, _) in theirs {
        wait_for_session(&listener, address);
    }
    for tap in taps {
        let frames = std::iter::from_fn(|| tap.receive(Duration::ZERO, |_| true));
        let mut seen = Vec::from_iter(frames.filter_map(|frame| match frame[12..] {
            [0x08, 0x00, _, class, ..] if frame[23] == 6 => Some((4, class >> 2)),
            [0x86, 0xdd, high, low, ..] if frame[20] == 6 => Some((6, (high & 15) << 2 | low >> 6)),
            _ => None,
        }));
        seen.sort_unstable();
        seen.dedup();
        assert_eq!(seen, [(4, 48), (6, 48)]);
    }
}

#[test]
fn a_link_local_peer_has_a_session_on_its_own_link_alone() {
    let [near, far, other] = &[(); 3].map(|()| Namespace::new());
    for (name, namespace) in [("eth0", far), ("eth1", other)] {
        veth(
            (near, name, &["fe80::1/64"]),
            (namespace, "up", &["fe80::2/64"]),
        );
    }
    let guarded = "secret = 'sesame'\nttl-security = true";
    let listener = speaker(near, 1, true, &[("fe80::2%eth0", guarded)]);
    let from = format!("local-address = 'fe80::2%up'\n{guarded}");
    let has_error = |agent: &Agent, peer, words: &str| {
        wait_until(&format!("the error has `{words}`"), || {
            session(agent, peer)["last_error"]
                .to_string()
                .contains(words)
        })
    };
    let _stranger = speaker(other, 2, false, &[("fe80::1%up", &from)]);
    has_error(&listener, "fe80::2", "did not come in on eth0");

    let others = [
        ("fe80::1%up", &*from),
        ("fe80::3", ""),
        ("fe80::4%gone", ""),
    ];
    let dialler = speaker(far, 2, false, &others);
    wait_for_session(&dialler, "fe80::1");
    has_error(&dialler, "fe80::3", "fe80::3%eth0");
    has_error(&dialler, "fe80::4", "no interface gone");
}
