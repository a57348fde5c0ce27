//! Every JSON field and metric that the release reports is still reported, with the same type.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use isis_lab::peers::raw::{self, RawPeer};
use isis_lab::peers::{DETECTOR_ADDRESS, bgp_section};
use isis_lab::{
    Agent, Namespace, PacketSocket, agent_binary, released_binary, stdout_of, veth, wait_until,
};
use pcap_file::pcap::{PcapPacket, PcapWriter};
use serde_json::Value;

use crate::{DATAPLANE, Edge, RULE};

const LINK: &str = "[[interface]]\nname = 'core'\nnetwork = 'point-to-point'\n";
const METRICS: &str = "127.0.0.1:9469";
const PEER_ASN: u32 = 65010;
const RELEASED_SHOWS: [&str; 6] = [
    "status",
    "neighbors",
    "database",
    "routes",
    "rules",
    "counters",
];

/// An agent with something in every report: a neighbor, a BGP peer, rules of each kind and traffic.
struct Busy {
    edge: Edge,
    _neighbor: Agent,
    _peer: RawPeer,
}

impl Busy {
    fn start(binary: PathBuf) -> Self {
        let bgp = bgp_section(PEER_ASN);
        let config = format!("{LINK}{DATAPLANE}{bgp}[metrics]\nlisten = '{METRICS}'\n");
        let (mut edge, core) = (Edge::new(binary, &config), Namespace::new());
        veth(
            (&edge.inside, "core", &["192.0.2.1/24"]),
            (&core, "core", &["192.0.2.2/24"]),
        );
        let taps = [(&core, "core"), (&edge.outside, "wan")];
        let taps = taps.map(|(namespace, interface)| PacketSocket::open(namespace, interface));
        edge.agent.run();
        let config = "net = '49.0001.0000.0000.0002.00'\nprefixes = ['198.51.100.0/24']\n";
        let neighbor = Agent::start(&core, &format!("{config}{LINK}"));
        neighbor.cli("rule add match source 10.0.0.1 then rate-limit 1000");
        let mut peer = RawPeer::establish(&core, DETECTOR_ADDRESS, PEER_ASN);
        peer.send(&raw::announcement(
            PEER_ASN,
            raw::IPV4,
            "01180a0100",
            raw::DISCARD,
        ));
        edge.agent.cli(&format!("rule add --for 1h {RULE}"));
        edge.agent
            .cli("rule add match source 10.0.0.2 then redirect 203.0.113.9");
        edge.attack(3);
        wait_until("every report has something in it", || {
            let status = edge.agent.show("status");
            status["rules"]["installed"] == 4
                && edge.agent.cli("show status").contains("via 203.0.113.9")
                && edge.agent.cli("show routes").contains("198.51.100.0/24")
                && neighbor.rules().len() == 4
        });

        let file = std::fs::File::create(edge.agent.path("frames.pcap")).unwrap();
        let mut pcap = PcapWriter::new(file).unwrap();
        for tap in taps {
            while let Some(frame) = tap.receive(Duration::ZERO, |_| true) {
                let packet = PcapPacket::new(Duration::ZERO, frame.len() as u32, frame.as_slice());
                pcap.write_packet(&packet.unwrap()).unwrap();
            }
        }
        Self {
            edge,
            _neighbor: neighbor,
            _peer: peer,
        }
    }

    /// Each series without its number, and each family's type.
    fn metrics(&self) -> BTreeSet<String> {
        let mut stream = self
            .edge
            .inside
            .enter(|| TcpStream::connect(METRICS))
            .unwrap();
        stream.write_all(b"GET /metrics HTTP/1.1\r\n\r\n").unwrap();
        let mut page = String::new();
        stream.read_to_string(&mut page).unwrap();
        let series = page.lines().filter_map(|line| match line {
            _ if line.starts_with("# TYPE") => Some(line.to_owned()),
            _ if !line.starts_with("isis_agent_") => None,
            // The value of this label changes with each release.
            _ if line.contains("version=") => line.split("version=").next().map(String::from),
            _ => line.rsplit_once(' ').map(|(series, _)| series.to_owned()),
        });
        series.collect()
    }
}

/// Adds the path of each field under `value`, and its type unless it is null.
fn add_fields(path: &str, value: &Value, fields: &mut BTreeSet<String>) {
    let kind = match value {
        Value::Null => return fields.extend([path.to_owned()]),
        Value::Bool(_) => "boolean",
        Value::Number(_) => "number",
        Value::String(_) => "string",
        Value::Array(items) => {
            for item in items {
                add_fields(&format!("{path}[]"), item, fields);
            }
            "array"
        }
        Value::Object(members) => {
            for (key, member) in members {
                add_fields(&format!("{path}.{key}"), member, fields);
            }
            "object"
        }
    };
    fields.extend([path.to_owned(), format!("{path}: {kind}")]);
}

/// The fields of every `--json` report of `binary`. Those that read a capture read `source`'s.
fn fields(binary: PathBuf, busy: &Busy, source: &Busy) -> BTreeSet<String> {
    let mut reports = Vec::new();
    for what in RELEASED_SHOWS {
        reports.push((what, busy.edge.agent.cli(&format!("show {what} --json"))));
    }
    let explain = "explain --json udp 203.0.113.9:53 to 203.0.113.7:4000";
    reports.push(("explain", busy.edge.agent.cli(explain)));
    let rules = format!("{RULE}\nipv4 match packet-length >1 then discard");
    std::fs::write(source.edge.agent.path("rules"), rules).unwrap();
    for command in ["decode --json", "replay --json --rules rules"] {
        let mut offline = Command::new(&binary);
        offline.current_dir(source.edge.agent.path(""));
        reports.push((
            command,
            stdout_of(offline.args(command.split(' ')).arg("frames.pcap")),
        ));
    }

    let mut fields = BTreeSet::new();
    for (name, text) in reports {
        for value in serde_json::Deserializer::from_str(&text).into_iter() {
            add_fields(name, &value.unwrap(), &mut fields);
        }
    }
    fields
}

#[test]
fn every_released_json_field_and_metric_is_still_reported() {
    let [released, current] = [released_binary(), agent_binary()].map(Busy::start);
    let mut before = fields(released_binary(), &released, &released);
    let mut now = fields(agent_binary(), &current, &released);
    // An empty list would hide the fields of its elements.
    let lists = before
        .iter()
        .filter_map(|field| field.strip_suffix(": array"));
    let empty: Vec<_> = lists
        .filter(|list| !before.contains(&format!("{list}[]")))
        .collect();
    assert_eq!(empty, ["status.problems", "status.warnings"]);

    before.extend(released.metrics());
    now.extend(current.metrics());
    assert!(before.contains("isis_agent_packets_total{verdict=\"dropped\"}"));
    let gone: Vec<_> = before.difference(&now).collect();
    assert!(gone.is_empty(), "of {}: {gone:#?}", before.len());
    println!("{} fields, types and series are kept", before.len());

    // The released command line understands all of this daemon's answers too.
    for what in RELEASED_SHOWS {
        current.edge.released_cli(&format!("show {what}"));
    }
}
