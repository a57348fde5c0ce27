//! The XDP program in the real kernel.

mod actions;
mod bpftool;
mod bypasses;
mod comparison;
mod counting;
mod forwarding;
mod gaps;
mod interfaces;
mod next_program;
mod parsing;
mod pins;
mod rates;
mod readings;
mod refusals;
mod reviews;
mod shields;
mod steps;

use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use isis_agent::dataplane::Config;
use isis_lab::classifier::{Kernel, Packet, UDP};
use isis_lab::{Agent, Namespace, PATIENCE, PacketSocket, agent_binary, veth};

/// From the outside to the edge, for IPv4 and IPv6.
const ENDS: [(&str, &str); 2] = [
    ("203.0.113.9:5000", "203.0.113.7:4000"),
    ("[2001:db8:e::9]:5000", "[2001:db8:e::7]:4000"),
];

fn udp(family: usize) -> Packet {
    Packet::new(UDP, ENDS[family].0, ENDS[family].1)
}

/// A host to protect, with the link `wan` to the outside.
struct Edge {
    inside: Namespace,
    outside: Namespace,
}

impl Edge {
    fn new() -> Self {
        let edge = Self {
            inside: Namespace::new(),
            outside: Namespace::new(),
        };
        edge.connect();
        edge
    }

    fn connect(&self) {
        veth(
            (&self.inside, "wan", &["203.0.113.7/24", "2001:db8:e::7/64"]),
            (
                &self.outside,
                "wan",
                &["203.0.113.9/24", "2001:db8:e::9/64"],
            ),
        );
    }

    fn filter(&self, interfaces: &[&str]) -> Kernel {
        let interfaces = interfaces.iter().map(|&name| name.into()).collect();
        Kernel::open(
            &self.inside,
            Config {
                interfaces,
                ..Config::default()
            },
        )
    }

    fn addressed(&self, packet: Packet) -> Packet {
        let [destination_mac, source_mac] =
            [&self.inside, &self.outside].map(|host| host.mac("wan"));
        Packet {
            destination_mac,
            source_mac,
            ..packet
        }
    }
}

/// An agent with no neighbours. `dataplane` goes under that heading.
fn alone(dataplane: &str) -> String {
    format!("net = '49.0001.0000.0000.0002.00'\n[dataplane]\n{dataplane}")
}

/// The next frame whose payload is that of a [`Packet`], and so not the hosts' own chatter.
#[track_caller]
fn next_test_frame(socket: &PacketSocket) -> Vec<u8> {
    let frame = socket.receive(PATIENCE, |frame| frame.ends_with(&[4, 3, 2, 1]));
    frame.expect("a frame arrives")
}

/// A copy of the agent in whose XDP program the bound of `bpf_loop` is set by `instruction`.
fn patched_binary(agent: &Agent, instruction: [u8; 8]) -> PathBuf {
    let mut binary = std::fs::read(agent_binary()).unwrap();
    let bound = set_first_argument(1 << 23);
    let places: Vec<_> = (0..binary.len() - 8)
        .filter(|&at| binary[at..at + 8] == bound)
        .collect();
    assert_eq!(places.len(), 1, "the instruction is there once");
    binary[places[0]..][..8].copy_from_slice(&instruction);
    let (draft, path) = (agent.path("draft"), agent.path("patched"));
    std::fs::write(&draft, binary).unwrap();
    std::fs::set_permissions(&draft, PermissionsExt::from_mode(0o755)).unwrap();
    // A file that this process wrote could be open in a child of another test, and so not run.
    isis_lab::stdout_of(std::process::Command::new("cp").args([&draft, &path]));
    path
}

/// `w1 = value`
fn set_first_argument(value: u32) -> [u8; 8] {
    let register = if cfg!(target_endian = "little") {
        0x01
    } else {
        0x10
    };
    bytemuck::cast([[0xb4, register, 0, 0], value.to_ne_bytes()])
}
