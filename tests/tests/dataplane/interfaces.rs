//! Interfaces as real servers have them.

mod fallback;

use isis_agent::dataplane::{Config, Dataplane, InterfaceState, Mode, detach};
use isis_lab::classifier::{Kernel, LAB_OBJECT, Packet, Xdp};
use isis_lab::{Agent, BpfFs, Namespace, PacketSocket, stdout_of, veth, wait_until};

use crate::{Edge, alone, next_test_frame, udp};

const RULE: &str = "ipv4 match destination-port 4000";

fn states(kernel: &Kernel) -> Vec<InterfaceState> {
    kernel
        .dataplane
        .status()
        .interfaces
        .iter()
        .map(|status| status.state)
        .collect()
}

fn program_on(host: &Namespace, link: &str) -> Option<u64> {
    host.link(link)["xdp"]["prog"]["id"].as_u64()
}

/// Sends a packet for [`RULE`] and then another on the outside's `link`, and says whether the first came.
fn passes(edge: &Edge, link: &str) -> bool {
    let (sender, tap) = (
        PacketSocket::open(&edge.outside, link),
        PacketSocket::open(&edge.inside, link),
    );
    // Generic XDP tells the sender of its drop.
    let _ = sender.try_send(&udp(0).frame());
    sender.send(
        &Packet {
            destination_port: 1,
            ..udp(0)
        }
        .frame(),
    );
    next_test_frame(&tap) == udp(0).frame()
}

#[test]
fn one_program_serves_several_interfaces_and_leaves_those_taken_out() {
    let edge = Edge::new();
    veth((&edge.inside, "wan2", &[]), (&edge.outside, "wan2", &[]));
    let mut kernel = edge.filter(&["wan", "wan2"]);
    kernel.install(&format!("{RULE} then discard"));
    assert_eq!(states(&kernel), [InterfaceState::Native; 2]);
    let id = Some(kernel.dataplane.status().program_id.into());
    assert_eq!(
        ["wan", "wan2"].map(|link| program_on(&edge.inside, link)),
        [id; 2]
    );
    assert_eq!(["wan", "wan2"].map(|link| passes(&edge, link)), [false; 2]);
    assert_eq!(kernel.counts(RULE)[2], 2);

    kernel
        .reconfigure(|config| config.interfaces.truncate(1))
        .unwrap();
    assert_eq!(
        ["wan", "wan2"].map(|link| passes(&edge, link)),
        [false, true]
    );
    kernel.restart(|config| {
        assert!(!passes(&edge, "wan"));
        assert!(edge.inside.enter(|| detach(config)).unwrap());
        assert!(passes(&edge, "wan") && !config.pin_dir.exists());
    });
}

#[test]
fn an_interface_may_appear_vanish_and_come_back() {
    let edge = Edge {
        inside: Namespace::new(),
        outside: Namespace::new(),
    };
    let mut kernel = edge.filter(&["wan"]);
    kernel.install(&format!("{RULE} then discard"));
    for _ in 0..3 {
        wait_until("it is missing", || {
            states(&kernel) == [InterfaceState::Missing]
        });
        edge.connect();
        wait_until("it is filtered", || {
            states(&kernel) == [InterfaceState::Native]
        });
        assert!(!passes(&edge, "wan"));
        edge.inside.ip("link delete wan");
    }
    edge.connect();
    kernel = kernel.restart(|_| {
        edge.inside.ip("link delete wan");
        edge.connect();
    });
    assert!(!passes(&edge, "wan"));
    assert_eq!(kernel.counts(RULE)[2], 4);
    let pins = std::fs::read_dir(&kernel.config.pin_dir).unwrap().flatten();
    assert_eq!(
        pins.filter(|pin| pin.file_name().to_string_lossy().starts_with("link_"))
            .count(),
        1
    );
}

#[test]
fn jumbo_frames_in_several_buffers_are_matched_and_marked() {
    let edge = Edge::new();
    for host in [&edge.inside, &edge.outside] {
        host.ip("link set wan mtu 9000");
    }
    let mut kernel = edge.filter(&["wan"]);
    assert_eq!(states(&kernel), [InterfaceState::Native]);
    kernel
        .install("match packet-length ==9000 then discard\nmatch packet-length ==8999 then mark 7");
    let (sender, tap) = (
        PacketSocket::open(&edge.outside, "wan"),
        PacketSocket::open(&edge.inside, "wan"),
    );
    for family in 0..2 {
        let [dropped, packet] = [9000, 8999].map(|wanted_length| Packet {
            wanted_length,
            ..udp(family)
        });
        let marked = Packet {
            dscp: 7,
            ..packet.clone()
        }
        .frame();
        assert_eq!(kernel.verdict(&dropped), Xdp::Drop);
        assert_eq!(
            kernel.program.run(&packet.frame()),
            (Xdp::Pass, marked.clone())
        );
        sender.send(&dropped.frame());
        sender.send(&packet.frame());
        assert_eq!(next_test_frame(&tap), marked);
    }
    assert_eq!(
        kernel.counts("ipv6 match packet-length ==9000"),
        [2, 18_000, 2]
    );
}

#[test]
fn a_driver_without_xdp_gets_generic_mode_with_a_warning_unless_native_is_asked() {
    let edge = Edge::new();
    edge.inside.ip("link add name bridge up type bridge");
    let mut agent = Agent::stopped(
        &edge.inside,
        &alone("interfaces = ['bridge']\nmode = 'native'"),
    );
    assert_eq!(agent.spawn().wait().code(), Some(1));
    assert!(
        agent
            .log()
            .contains("bridge refuses native XDP; set mode = \"auto\"")
    );

    agent.configure(&alone("interfaces = ['bridge']"));
    agent.run();
    assert!(agent.log().contains("falling back to generic mode"));
    assert_eq!(
        agent.show("status")["dataplane"]["interfaces"][0]["state"],
        "generic"
    );
}

#[test]
fn the_mode_can_be_changed() {
    let edge = Edge::new();
    let mut kernel = edge.filter(&["wan"]);
    kernel.install(&format!("{RULE} then discard"));
    for (mode, state) in [
        (Mode::Generic, InterfaceState::Generic),
        (Mode::Native, InterfaceState::Native),
    ] {
        kernel.reconfigure(|config| config.mode = mode).unwrap();
        assert_eq!(states(&kernel), [state]);
        assert!(!passes(&edge, "wan"));
    }
}

#[test]
fn another_xdp_program_is_named_and_never_replaced() {
    let (edge, bpf) = (Edge::new(), BpfFs::mount());
    let mut ebpf = aya::EbpfLoader::new().btf(None).load(LAB_OBJECT).unwrap();
    let other: &mut aya::programs::Xdp = ebpf.program_mut("empty").unwrap().try_into().unwrap();
    other.load().unwrap();
    other.pin(bpf.path().join("other")).unwrap();
    let id = other.info().unwrap().id();
    for mode in ["xdpdrv", "xdpgeneric"] {
        stdout_of(
            edge.inside
                .command("ip")
                .args(["link", "set", "wan", mode, "pinned"])
                .arg(bpf.path().join("other")),
        );
        let config = Config {
            interfaces: vec!["wan".into()],
            pin_dir: bpf.path().join("ours"),
            ..Config::default()
        };
        let error = edge
            .inside
            .enter(|| Dataplane::open(&config).map(drop))
            .unwrap_err()
            .to_string();
        assert!(
            error.contains(&format!("wan already runs the XDP program empty (ID {id})")),
            "{error}"
        );
        edge.inside.enter(|| detach(&config)).unwrap();
        assert_eq!(program_on(&edge.inside, "wan"), Some(id.into()));
        edge.inside.ip(&format!("link set wan {mode} off"));
    }
}

#[test]
fn an_alias_or_a_label_that_is_not_utf_8_stops_nothing() {
    use std::os::unix::ffi::OsStrExt;
    let edge = Edge::new();
    for (command, text) in [
        ("link set wan alias", &b"Z\xfcrich"[..]),
        ("link property add dev wan altname", b"Z\xfcrich"),
        ("address add 203.0.113.8/24 dev wan label", b"wan:\xfc"),
    ] {
        let mut ip = edge.inside.command("ip");
        ip.args(command.split(' '));
        stdout_of(ip.arg(std::ffi::OsStr::from_bytes(text)));
    }
    let config = alone("interfaces = ['wan']\n[[interface]]\nname = 'wan'");
    let agent = Agent::start(&edge.inside, &config);
    agent.cli(&format!("rule add {RULE} then discard"));
    assert!(!passes(&edge, "wan"));
    assert_eq!(
        agent.show("status")["dataplane"]["interfaces"][0]["state"],
        "native"
    );
    wait_until("IS-IS runs there", || {
        agent.log().contains("IS-IS runs on the interface")
    });
}

#[test]
fn a_redirect_targets_neighbor_entry_keeps_the_flags_of_others() {
    let edge = Edge::new();
    let mac = edge.outside.link("wan")["address"]
        .as_str()
        .unwrap()
        .to_owned();
    let entry = format!("203.0.113.9 dev wan lladdr {mac} nud stale extern_learn");
    edge.inside.ip(&format!("neighbour replace {entry}"));
    let mut kernel = edge.filter(&["wan"]);
    kernel.install(&format!("{RULE} then redirect 203.0.113.9"));
    let shown = || {
        stdout_of(
            edge.inside
                .command("ip")
                .args(["neighbour", "show", "203.0.113.9"]),
        )
    };
    wait_until("the agent has had it confirmed", || {
        !shown().contains("STALE")
    });
    assert!(shown().contains("extern_learn"), "{}", shown());
}
