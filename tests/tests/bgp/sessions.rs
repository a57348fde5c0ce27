//! What no real peer does on demand.

use std::net::TcpListener;

use isis_lab::peers::raw::{self, DISCARD, IPV4, IPV6, NOTIFICATION};
use isis_lab::peers::{self, AGENT_ADDRESS, DETECTOR_ADDRESS, RawPeer};
use isis_lab::peers::{bgp_section, session, wait_for_session};
use isis_lab::{Agent, Namespace, PATIENCE, wait_for, wait_until};
use nix::sys::signal::Signal;

use crate::{NET, controller, wait_for_refusal, wait_for_rules};

pub const ASN: u32 = 65010;
pub const SECOND: &str = "192.0.2.3";
pub const NLRI: [&str; 2] = ["0120cb007107", "0120c6336407"];
pub const RULES: [&str; 2] = [
    "match destination 203.0.113.7/32 then discard",
    "match destination 198.51.100.7/32 then discard",
];

pub fn announce(peer: &mut RawPeer, nlri: &str) {
    peer.send(&raw::announcement(ASN, IPV4, nlri, DISCARD));
}

pub fn establish(detector: &Namespace) -> RawPeer {
    RawPeer::establish(detector, DETECTOR_ADDRESS, ASN)
}

pub fn reload(agent: &Agent, bgp: &str) {
    agent.configure(&format!("{NET}{bgp}"));
    agent.cli("reload");
}

pub fn second_peer(asn: u32) -> String {
    format!("\n[[bgp.peer]]\naddress = '{SECOND}'\nasn = {asn}\n")
}

#[test]
fn only_configured_peers_with_the_right_as_get_a_session() {
    let (agent, detector) = controller(&bgp_section(ASN));
    let mut stranger = RawPeer::connect(&detector, SECOND, AGENT_ADDRESS).unwrap();
    assert_eq!(stranger.receive(), None);

    let mut peer = RawPeer::connect(&detector, DETECTOR_ADDRESS, AGENT_ADDRESS).unwrap();
    peer.send(&raw::open(65011, DETECTOR_ADDRESS, 90));
    assert_eq!(peer.expect(NOTIFICATION), [2, 2]);
    wait_until("the status names the cause", || {
        session(&agent, DETECTOR_ADDRESS)["last_error"]
            .to_string()
            .contains("the peer is AS 65011")
    });
    wait_until("the stranger is logged", || agent.log().contains(SECOND));
}

#[test]
fn a_wildcard_listener_takes_both_ip_versions_and_drops_unsigned_segments() {
    let bgp = bgp_section(ASN).replace("192.0.2.1:179", "[::]:179")
        + "[[bgp.peer]]\naddress = '2001:db8:b::2'\nasn = 65010"
        + &second_peer(ASN);
    let (namespace, detector) = peers::peering();
    let agent = Agent::start(&namespace, &format!("{NET}{bgp}secret = 'sesame'"));
    let over_ipv6 = RawPeer::connect(&detector, "2001:db8:b::2", "2001:db8:b::1").unwrap();
    let mut peers = [
        establish(&detector),
        over_ipv6.handshake(ASN, SECOND).unwrap(),
    ];
    peers
        .iter_mut()
        .zip(NLRI)
        .for_each(|(peer, nlri)| announce(peer, nlri));
    wait_for_rules(&agent, &RULES);

    std::thread::scope(|scope| {
        let unsigned = scope.spawn(|| RawPeer::connect(&detector, SECOND, AGENT_ADDRESS));
        wait_until("the kernel drops the unsigned SYN", || {
            let mut nstat = namespace.command("nstat");
            isis_lab::stdout_of(nstat.args(["-ajs", "TcpExtTCPMD5NotFound"])).contains("NotFound")
        });
        reload(&agent, &bgp);
        assert!(
            unsigned.join().unwrap().is_ok(),
            "the key went with the reload"
        );
    });
}

#[test]
fn a_silent_peer_gets_keepalives_and_then_loses_its_rules() {
    let (agent, detector) = controller(&(bgp_section(ASN) + "hold-time = 3"));
    let mut peer = RawPeer::connect(&detector, DETECTOR_ADDRESS, AGENT_ADDRESS).unwrap();
    let announcement = raw::announcement(ASN, IPV4, NLRI[0], DISCARD);
    peer.send(
        &[
            raw::open(ASN, DETECTOR_ADDRESS, 90),
            raw::message(raw::KEEPALIVE, &[]),
            announcement,
        ]
        .concat(),
    );
    let heard: Vec<_> = std::iter::from_fn(|| peer.receive()).collect();

    let of_kind = |wanted| {
        heard
            .iter()
            .filter(move |(kind, _)| *kind == wanted)
            .map(|(_, body)| body)
    };
    assert!(of_kind(raw::KEEPALIVE).count() >= 2);
    assert_eq!(heard.last(), Some(&(NOTIFICATION, vec![4, 0])));
    // Nothing but End-of-RIB is ever advertised.
    let updates: Vec<_> = of_kind(raw::UPDATE).map(hex::encode).collect();
    assert_eq!(updates, ["00000006800f03000185", "00000006800f03000285"]);
    wait_until("the rule came and went", || {
        let status = session(&agent, DETECTOR_ADDRESS);
        status["counters"]["updates"] == 1 && status["accepted"] == 0 && agent.rules().is_empty()
    });
}

#[test]
fn rule_hold_bridges_a_restart_of_the_peer() {
    let (agent, detector) = controller(&(bgp_section(ASN) + "rule-hold = '1h'"));
    let mut peer = establish(&detector);
    NLRI.iter().for_each(|nlri| announce(&mut peer, nlri));
    wait_for_rules(&agent, &RULES);
    drop(peer);
    wait_until("both are held", || {
        session(&agent, DETECTOR_ADDRESS)["held"] == 2
    });
    wait_for_rules(&agent, &RULES);

    let mut peer = establish(&detector);
    announce(&mut peer, NLRI[0]);
    peer.send(&[raw::end_of_rib(IPV4), raw::end_of_rib(IPV6)].concat());
    wait_for_rules(&agent, &RULES[..1]);

    reload(&agent, &(bgp_section(ASN) + "rule-hold = '200ms'"));
    drop(peer);
    wait_for_rules(&agent, &[]);
}

#[test]
fn reload_resets_only_the_sessions_that_it_must() {
    let (agent, detector) = controller(&(bgp_section(ASN) + &second_peer(ASN)));
    let (mut first, mut second) = (
        establish(&detector),
        RawPeer::establish(&detector, SECOND, ASN),
    );
    announce(&mut first, NLRI[0]);
    announce(&mut second, NLRI[1]);
    wait_for_rules(&agent, &RULES);

    // An address that this host lacks: nothing changes, and the old listener still answers.
    let elsewhere = bgp_section(ASN).replace("192.0.2.1:179", "192.0.2.99:179");
    agent.configure(&format!("{NET}{elsewhere}"));
    let refused = agent.output(&["reload"]);
    assert!(!refused.status.success());
    assert!(String::from_utf8_lossy(&refused.stderr).contains("cannot listen on 192.0.2.99"));
    let mut extra = RawPeer::connect(&detector, SECOND, AGENT_ADDRESS).unwrap();
    assert_eq!(extra.expect(NOTIFICATION), [6, 7]);
    wait_for_rules(&agent, &RULES);

    let wildcard = bgp_section(ASN).replace("192.0.2.1:179", "0.0.0.0:179");
    reload(
        &agent,
        &format!(
            "{wildcard}destinations = ['10.0.0.0/8']{}",
            second_peer(65011)
        ),
    );
    assert_eq!(second.expect(NOTIFICATION), [6, 6]);
    wait_for_refusal(&agent, "outside this peer's `destinations`");
    wait_for_rules(&agent, &[]);

    let mut second = RawPeer::establish(&detector, SECOND, 65011);
    announce(&mut second, NLRI[1]);
    wait_for_rules(&agent, &RULES[1..]);
    reload(&agent, &(wildcard + "leak = true"));
    assert_eq!(second.expect(NOTIFICATION), [6, 3]);
    wait_for_rules(&agent, &[&format!("{} with leak", RULES[0])]);
    assert_eq!(
        session(&agent, DETECTOR_ADDRESS)["counters"]["established"],
        1
    );

    reload(&agent, "");
    assert_eq!(first.expect(NOTIFICATION), [6, 3]);
    wait_for_rules(&agent, &[]);
    assert!(RawPeer::connect(&detector, DETECTOR_ADDRESS, AGENT_ADDRESS).is_err());
}

#[test]
fn a_rule_of_two_peers_outlives_either() {
    let (mut agent, detector) = controller(&(bgp_section(ASN) + &second_peer(ASN)));
    let (mut first, mut second) = (
        establish(&detector),
        RawPeer::establish(&detector, SECOND, ASN),
    );
    announce(&mut first, NLRI[0]);
    second.send(&raw::announcement(ASN, IPV4, NLRI[0], ""));
    wait_until("both are listed", || agent.rules().len() == 2);
    wait_for_rules(&agent, &RULES[..1]);
    first.send(&raw::withdrawal(IPV4, NLRI[0]));
    wait_for_rules(&agent, &["match destination 203.0.113.7/32 then accept"]);

    assert!(agent.stop(Signal::SIGTERM).success());
    assert_eq!(second.expect(NOTIFICATION), [6, 2]);
}

#[test]
fn of_two_colliding_connections_the_higher_router_ids_stays() {
    for (router_id, ours_stays) in [("192.0.2.2", false), ("10.0.0.1", true)] {
        let (namespace, detector) = peers::peering();
        let listener = detector
            .enter(|| TcpListener::bind((DETECTOR_ADDRESS, 179)))
            .unwrap();
        listener.set_nonblocking(true).unwrap();
        let agent = Agent::start(&namespace, &format!("{NET}{}", bgp_section(ASN)));
        let mut ours =
            RawPeer::over(wait_for("the agent connects", PATIENCE, || listener.accept().ok()).0);
        let mut theirs = RawPeer::connect(&detector, DETECTOR_ADDRESS, AGENT_ADDRESS).unwrap();
        for connection in [&mut ours, &mut theirs] {
            connection.expect(raw::OPEN);
        }
        for connection in [&mut ours, &mut theirs] {
            connection.send(&raw::open(ASN, router_id, 0));
        }
        let (mut winner, mut loser) = if ours_stays {
            (ours, theirs)
        } else {
            (theirs, ours)
        };
        assert_eq!(loser.expect(NOTIFICATION), [6, 7]);
        winner.send(&raw::message(raw::KEEPALIVE, &[]));
        wait_for_session(&agent, DETECTOR_ADDRESS);
    }
}

#[test]
fn a_bad_section_is_explained_without_its_secret() {
    let agent = Agent::stopped(&Namespace::new(), NET);
    let peer = |host| format!("[[bgp.peer]]\naddress = '10.0.0.{host}'\nasn = 1\n");
    let crowd: String = (0..=u8::MAX).map(peer).collect();
    for (keys, expected) in [
        ("hold-time = 2", "0 or at least 3"),
        ("destinations = ['203.0.113.7/24']", "203.0.113.0/24"),
        ("max-rule = 5", "max-rules"),
        ("rule-hold = 'soon'", "rule-hold"),
        (&crowd, "the limit is 256"),
        ("secret = 7355608", "secret"),
        ("secret = '7355608'\nsecret-file = 'key'", "not both"),
        ("secret-file = 'missing'", "missing"),
        (
            "[[bgp.peer]]\naddress = '::ffff:192.0.2.2'\nasn = 1",
            "twice",
        ),
        (
            "[[bgp.peer]]\naddress = '2001:db8::2'\nasn = 1\npassive = true",
            "`listen`",
        ),
    ] {
        agent.configure(&format!("{NET}{}{keys}", bgp_section(ASN)));
        let output = agent.output(&[
            "check",
            "--config",
            agent.path("config.toml").to_str().unwrap(),
        ]);
        let said = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(2), "{keys}");
        assert!(
            said.contains(expected) && !said.contains("7355608"),
            "{said}"
        );
    }
}
