//! The addresses and IP headers of sessions.

use std::time::Duration;

use isis_lab::peers::{self, wait_for_session};
use isis_lab::{Agent, Namespace, PacketSocket};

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
