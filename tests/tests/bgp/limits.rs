//! Peers that send too much, or nothing.

use isis_lab::peers::raw::{self, DISCARD, IPV4, NOTIFICATION};
use isis_lab::peers::{self, AGENT_ADDRESS, DETECTOR_ADDRESS, RawPeer, bgp_section, session};
use isis_lab::wait_until;

use crate::sessions::{ASN, NLRI, RULES, SECOND, announce, establish, reload, second_peer};
use crate::{controller, wait_for_refusal, wait_for_rules};

#[test]
fn a_peer_past_its_limits_is_slowed_and_refused_while_others_carry_on() {
    let limited = |limits: &str| format!("{}{limits}{}", bgp_section(ASN), second_peer(ASN));
    let (agent, detector) = controller(&limited("max-rules = 100\nmax-rate = 10"));
    let mut peer = establish(&detector);
    peer.send(&peers::burst(1200, ASN));
    wait_until("it is slowed", || {
        session(&agent, DETECTOR_ADDRESS)["counters"]["throttled"] != 0
    });
    let mut honest = RawPeer::establish(&detector, SECOND, ASN);
    announce(&mut honest, NLRI[0]);
    wait_until("the other peer is heard", || {
        agent.cli("show rules --json").contains(RULES[0])
    });
    assert!(session(&agent, DETECTOR_ADDRESS)["counters"]["updates"].as_u64() < Some(1200));

    reload(&agent, &limited("max-rules = 100"));
    wait_until("nothing was lost", || {
        session(&agent, DETECTOR_ADDRESS)["counters"]["updates"] == 1200
    });
    let status = session(&agent, DETECTOR_ADDRESS);
    assert_eq!(
        [
            &status["accepted"],
            &status["refused"],
            &status["counters"]["unlisted_rules"]
        ],
        [100, 1000, 100]
    );
    wait_for_refusal(&agent, "max-rules of 100");

    reload(&agent, &limited(""));
    assert_eq!(peer.expect(raw::ROUTE_REFRESH), [0, 1, 0, 133]);
    peer.send(&peers::burst(1200, ASN));
    wait_until("all are in force", || {
        agent.show("status")["rules"]["valid"] == 1201
    });
}

#[test]
fn malformed_updates_neither_end_the_session_nor_fill_the_log() {
    let (agent, detector) = controller(&bgp_section(ASN));
    let mut peer = establish(&detector);
    NLRI.iter().for_each(|nlri| announce(&mut peer, nlri));
    peer.send(&raw::announcement(ASN, IPV4, "0c8000", DISCARD));
    wait_until("an empty fragment mask warns", || {
        agent.log().contains("can never match")
    });
    peer.send(&raw::withdrawal(IPV4, "0c8000"));

    peer.send(&raw::announcement(ASN, IPV4, NLRI[1], "800600").repeat(5000));
    wait_until("all are counted", || {
        session(&agent, DETECTOR_ADDRESS)["counters"]["malformed_updates"] == 5000
    });
    wait_for_refusal(&agent, "treated as withdrawn");
    wait_for_rules(&agent, &RULES[..1]);
    assert!(agent.log().matches("malformed BGP UPDATE").count() <= 40);

    peer.send(&[0; 19]);
    assert_eq!(peer.expect(NOTIFICATION), [1, 1]);
    wait_for_rules(&agent, &[]);
}

#[test]
fn a_flood_past_every_default_fits_a_memory_cap_and_displaces_nothing() {
    let (mut agent, detector) = controller(&bgp_section(ASN));
    agent.process().cap_memory(256);
    agent.cli(&format!("rule add {}", RULES[0]));
    let mut peer = establish(&detector);
    peer.send(&raw::message(raw::KEEPALIVE, &[]).repeat(300_000));
    peer.send(&peers::burst(120_000, ASN));
    wait_until("every rule has been judged", || {
        let status = agent.show("status");
        let count = |state: &str| status["rules"][state].as_u64().unwrap_or(0);
        status["bgp"][0]["counters"]["updates"] == 120_000
            && count("valid") + count("refused") == 1 + 100_000 + 1000
    });
    let status = session(&agent, DETECTOR_ADDRESS);
    assert!(
        status["accepted"] == 100_000 && status["counters"]["established"] == 1,
        "{status}"
    );
    let own = agent.cli("show rules --origin command --state valid --json");
    assert!(own.contains(RULES[0]));
    assert!(agent.log().lines().count() < 500);

    drop(peer);
    wait_until("only the command's rule is left", || {
        agent.show("status")["rules"]["valid"] == 1
    });
}

#[test]
fn a_peer_that_connects_again_and_again_and_says_nothing_holds_one_socket() {
    let (mut agent, detector) = controller(&(bgp_section(ASN) + &second_peer(ASN)));
    let mut honest = establish(&detector);
    let before = agent.process().descriptors().len();
    let silent: Vec<_> = (0..100)
        .map(|_| RawPeer::connect(&detector, SECOND, AGENT_ADDRESS).unwrap())
        .collect();
    announce(&mut honest, NLRI[0]);
    wait_for_rules(&agent, &RULES[..1]);
    // The other is that of its own attempt to connect.
    wait_until("the surplus is closed", || {
        agent.process().descriptors().len() <= before + 2
    });
    let mut latest = RawPeer::establish(&detector, SECOND, ASN);
    announce(&mut latest, NLRI[1]);
    wait_for_rules(&agent, &RULES);
    drop(silent);
}
