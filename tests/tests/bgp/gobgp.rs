use isis_flowspec::Family::{Ipv4, Ipv6};
use isis_lab::peers::{self, AGENT_ADDRESS, AGENT_ASN, Chain, DETECTOR_ADDRESS, GoBgp, RawPeer};
use isis_lab::peers::{bgp_section, session, wait_for_session};
use isis_lab::wait_until;
use nix::sys::signal::Signal;

use crate::{NET, controller, delivered, wait_for_refusal, wait_for_rules};

const V4: &str = "match destination 203.0.113.7/32 protocol udp destination-port ==4000";
const V6: &str = "match destination 2001:db8:e::7/128 protocol udp destination-port ==4000";
/// Needs four octets.
const ASN: u32 = 4_200_000_010;

fn agent_as_neighbor(keys: &str) -> String {
    GoBgp::neighbor(AGENT_ADDRESS, AGENT_ASN, keys)
}

#[test]
fn gobgp_stops_and_resumes_traffic_two_hops_away() {
    let chain = Chain::start(&bgp_section(ASN));
    let mut gobgp = GoBgp::start(&chain.detector, ASN, &agent_as_neighbor(""));
    wait_for_session(&chain.controller, DETECTOR_ADDRESS);
    assert_eq!(delivered(&chain), [10, 10]);

    for (theirs, ours, arriving) in [
        ("then discard", "discard", 0),
        ("then accept", "accept", 10),
        ("then rate-limit 1250000 as 65010", "rate-limit 1250000", 10),
        ("then mark 10", "mark 10", 10),
        ("then action sample", "action sample", 10),
        ("then action terminal", "continue", 10),
        (
            "then rate-limit 0 action sample-terminal",
            "discard action sample continue",
            0,
        ),
    ] {
        gobgp.add(Ipv4, &format!("{V4} {theirs}"));
        gobgp.add(Ipv6, &format!("{V6} {theirs}"));
        wait_for_rules(
            &chain.edge,
            &[&format!("{V4} then {ours}"), &format!("{V6} then {ours}")],
        );
        assert_eq!(delivered(&chain), [arriving; 2], "{theirs}");
    }

    gobgp.delete(Ipv4, V4);
    chain.wait_for_installed(1);
    assert_eq!(delivered(&chain), [10, 0]);

    let advertised = gobgp.cli(&format!("neighbor {AGENT_ADDRESS} adj-in -a ipv6-flowspec"));
    assert!(advertised.contains("Network not in table"), "{advertised}");
    assert_eq!(
        session(&chain.controller, DETECTOR_ADDRESS)["counters"]["established"],
        1
    );

    gobgp.process.signal(Signal::SIGKILL);
    chain.wait_for_installed(0);
    assert_eq!(delivered(&chain), [10, 10]);
}

#[test]
fn what_cannot_be_honoured_is_refused_and_the_session_stays() {
    let (agent, detector) = controller(&(bgp_section(AGENT_ASN) + "legacy-ipv6-offset = true"));
    let gobgp = GoBgp::start(&detector, AGENT_ASN, &agent_as_neighbor(""));
    let kept = "match source ::1234:5678:9a00:0/104 64 then discard";
    gobgp.add(Ipv6, kept);
    gobgp.add(Ipv4, &format!("{V4} then discard"));
    wait_for_rules(&agent, &[kept, &format!("{V4} then discard")]);

    gobgp.add(Ipv4, &format!("{V4} then redirect 65000:1"));
    wait_for_refusal(&agent, "route target");
    gobgp.cli(&format!(
        "global rib add -a ipv4-l3vpn-flowspec rd 65000:1 {V4} then discard"
    ));
    wait_for_refusal(&agent, "VPN");
    gobgp.add(Ipv6, &format!("{V6} then redirect 2001:db8::1:5"));
    wait_until("three are refused", || {
        session(&agent, DETECTOR_ADDRESS)["refused"] == 3
    });
    wait_for_rules(&agent, &[kept]);

    gobgp.cli("global rib del all -a ipv4-l3vpn-flowspec");
    gobgp.delete(Ipv4, V4);
    gobgp.delete(Ipv6, V6);
    wait_until("refused rules can be withdrawn", || {
        agent.rules().len() == 1
    });
    assert_eq!(
        session(&agent, DETECTOR_ADDRESS)["counters"]["established"],
        1
    );
    assert!(agent.cli("show status").contains(DETECTOR_ADDRESS));
}

#[test]
fn we_connect_with_tcp_md5_only_when_the_secrets_agree() {
    let bgp = |secret| format!("{}secret = '{secret}'", bgp_section(ASN));
    let (namespace, detector) = peers::peering();
    let gobgp = GoBgp::start(
        &detector,
        ASN,
        &agent_as_neighbor("auth-password = 'sesame'"),
    );
    let agent = isis_lab::Agent::start(&namespace, &format!("{NET}{}", bgp("wrong")));
    wait_until("GoBGP's kernel drops our SYN", || {
        let counters = isis_lab::stdout_of(
            detector
                .command("nstat")
                .args(["-ajs", "TcpExtTCPMD5Failure"]),
        );
        counters.contains("TcpExtTCPMD5Failure")
    });
    assert_ne!(session(&agent, DETECTOR_ADDRESS)["state"], "established");

    agent.configure(&format!("{NET}{}", bgp("sesame")));
    agent.cli("reload");
    gobgp.add(Ipv4, &format!("{V4} then discard"));
    wait_for_rules(&agent, &[&format!("{V4} then discard")]);
    assert!(!(agent.log() + &agent.cli("show status --json")).contains("sesame"));
}

#[test]
fn ten_thousand_rules_from_gobgp_all_reach_the_edge() {
    const FEEDER_ASN: u32 = 65020;
    let chain = Chain::start(&bgp_section(ASN));
    let neighbors = agent_as_neighbor("") + &GoBgp::neighbor("192.0.2.3", FEEDER_ASN, "");
    let _gobgp = GoBgp::start(&chain.detector, ASN, &neighbors);
    // Its command line would take minutes, so GoBGP learns them from a peer of its own.
    let mut feeder = isis_lab::wait_for("GoBGP takes the session", isis_lab::PATIENCE, || {
        let peer = RawPeer::connect(&chain.detector, "192.0.2.3", DETECTOR_ADDRESS).ok()?;
        peer.handshake(FEEDER_ASN, "192.0.2.3")
    });
    feeder.send(&peers::burst(10_000, FEEDER_ASN));
    chain.wait_for_installed(10_000);
    drop(feeder);
    chain.wait_for_installed(0);
    assert_eq!(
        session(&chain.controller, DETECTOR_ADDRESS)["counters"]["established"],
        1
    );
}
