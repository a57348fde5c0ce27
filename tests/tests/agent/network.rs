//! Rules between real agents: validation, leaking and restarts.

use isis_lab::{Agent, Namespace, UdpSink, send_udp, veth, wait_until};
use nix::sys::signal::Signal;

use crate::{ask, column, discard, speaker, wait_for_states};

const TRANSIT: &str = "overload = false\n";

/// Namespaces in a row, each with `left` and `right` as far as it has neighbours.
fn chain<const N: usize>() -> [Namespace; N] {
    let all: [_; N] = std::array::from_fn(|_| Namespace::new());
    for (link, pair) in all.windows(2).enumerate() {
        let (near, far) = (format!("192.0.{link}.1/24"), format!("192.0.{link}.2/24"));
        veth((&pair[0], "right", &[&near]), (&pair[1], "left", &[&far]));
    }
    all
}

#[test]
fn a_rule_that_is_invalid_or_refused_here_is_still_flooded() {
    let [a, b, c] = chain();
    let origin = Agent::start(
        &a,
        &speaker(1, 1, "prefixes = [\"203.0.113.0/24\"]", &["right"]),
    );
    let policy = format!("{TRANSIT}[flowspec]\nrequire-strict = true");
    let relay = Agent::start(&b, &speaker(1, 2, &policy, &["left", "right"]));
    let edge = Agent::start(&c, &speaker(1, 3, "", &["left"]));
    origin.cli("rule add match destination 203.0.113.7 then discard with strict");
    origin.cli(&format!("rule add {}", discard(1)));
    wait_for_states(&edge, &["valid", "valid"]);
    wait_for_states(&relay, &["valid", "refused"]);
    assert_eq!(column(&edge, "id"), column(&origin, "id"));
    assert!(
        edge.cli("show rules --origin node-1")
            .lines()
            .nth(2)
            .unwrap()
            .contains("node-1")
    );

    // A more specific route elsewhere makes the strict rule invalid, and its end makes it valid again.
    edge.configure(&speaker(1, 3, "prefixes = [\"203.0.113.0/25\"]", &["left"]));
    edge.cli("reload");
    wait_for_states(&relay, &["invalid", "refused"]);
    assert_eq!(
        column(&relay, "reason")[0],
        "strict, and the best match, 203.0.113.0/25, is advertised by 0000.0000.0003, not by 0000.0000.0001"
    );
    origin.cli("rule add match destination 203.0.113.8 then discard with strict");
    wait_for_states(&edge, &["invalid", "invalid", "valid"]);
    edge.configure(&speaker(1, 3, "", &["left"]));
    edge.cli("reload");
    wait_for_states(&relay, &["valid", "valid", "refused"]);
}

#[test]
fn a_second_originator_takes_over_and_a_hold_keeps_a_lost_one() {
    let [a, b, c] = chain();
    let first = Agent::start(&a, &speaker(1, 1, "", &["right"]));
    let edge = Agent::start(
        &b,
        &speaker(
            1,
            2,
            "[flowspec]\nunreachable-hold = \"1h\"",
            &["left", "right"],
        ),
    );
    let second = Agent::start(&c, &speaker(1, 3, "", &["left"]));
    second.cli("rule add match source 10.0.0.1 then mark 3");
    first.cli("rule add match source 10.0.0.1 then mark 1");
    wait_for_states(&edge, &["valid", "superseded"]);
    assert_eq!(
        column(&edge, "origin"),
        ["0000.0000.0001", "0000.0000.0003"]
    );

    edge.cli("rule add --local match source 10.0.0.1 then accept");
    ask(&edge, "rule del match source 10.0.0.1", "").is(0, &["then mark 1` is still in force"]);

    a.ip("link set right down");
    wait_until("the first is lost", || {
        edge.show("status")["levels"][0]["reachable_systems"] == 2
    });
    assert_eq!(column(&edge, "state"), ["valid", "superseded"]);
    edge.configure(&speaker(1, 2, "", &["left", "right"]));
    edge.cli("reload");
    wait_for_states(&edge, &["unreachable", "valid"]);
}

#[test]
fn a_rule_leaks_from_one_area_through_the_backbone_into_another() {
    let [a, b, c, d] = chain();
    let both = format!("{TRANSIT}level = \"level-1-2\"");
    let origin = Agent::start(&a, &speaker(1, 1, "level = \"level-1\"", &["right"]));
    let up = Agent::start(&b, &speaker(1, 2, &both, &["left", "right"]));
    let _down = Agent::start(&c, &speaker(2, 3, &both, &["left", "right"]));
    let edge = Agent::start(&d, &speaker(2, 4, "level = \"level-1\"", &["left"]));
    let leaking = format!("{} with leak", discard(2));
    origin.cli(&format!("rule add {}", discard(1)));
    origin.cli(&format!("rule add {leaking}"));
    wait_for_states(&up, &["valid", "valid"]);
    wait_for_states(&edge, &["valid"]);
    assert_eq!(
        (column(&edge, "rule"), column(&edge, "origin")),
        (vec![leaking], vec!["0000.0000.0001".into()])
    );
    origin.cli(&format!("rule del {}", discard(2)));
    wait_for_states(&edge, &[]);
}

#[test]
fn malformed_entries_are_shown_spare_their_siblings_and_are_flooded_on() {
    // With these code points the ends agree, and the relay between them reads nonsense.
    let codes = "[flowspec.code-points]\ntraffic-marking = 6\nredirect-ipv4 = 5\n\
                 packet-rate = 77\nipv6-filters = 78";
    let [a, b, c] = chain();
    let origin = Agent::start(&a, &speaker(1, 1, codes, &["right"]));
    let relay = Agent::start(&b, &speaker(1, 2, TRANSIT, &["left", "right"]));
    let edge = Agent::start(&c, &speaker(1, 3, codes, &["left"]));
    let rules = "match source 10.0.0.1 then discard mark 8\n\
                 match source 10.0.0.2 then discard\n\
                 match source 10.0.0.3 then rate-limit 5pps\n\
                 match source 2001:db8::1 then discard";
    ask(&origin, "rule load -", rules).is(0, &[]);
    wait_for_states(&edge, &["valid"; 4]);
    wait_for_states(&relay, &["valid", "invalid", "invalid", "invalid"]);
    assert_eq!(column(&relay, "rule")[0], discard(2));
    let mut reasons = column(&relay, "reason");
    reasons.sort();
    assert_eq!(
        reasons[1..],
        [
            "malformed: sub-TLV 6 cannot be 2 octets long",
            "malformed: the entry has no filter",
            "malformed: the entry has no known action",
        ]
    );
    assert_eq!(relay.show("counters")["rules"]["malformed_entries"], 3);
    assert!(relay.log().contains("ignoring a malformed FlowSpec entry"));

    ask(&origin, "rule load -", "").is(0, &[]);
    wait_for_states(&relay, &[]);
}

#[test]
fn two_leakers_do_not_keep_a_withdrawn_rule_alive() {
    let [a, b, backbone, c] = chain();
    veth(
        (&c, "right", &["192.0.9.1/24"]),
        (&a, "left", &["192.0.9.2/24"]),
    );
    let (both, ring) = (format!("{TRANSIT}level = \"level-1-2\""), ["left", "right"]);
    let agents = [
        Agent::start(
            &a,
            &speaker(1, 1, &format!("{TRANSIT}level = \"level-1\""), &ring),
        ),
        Agent::start(&backbone, &speaker(2, 3, TRANSIT, &ring)),
        Agent::start(&b, &speaker(1, 2, &both, &ring)),
        Agent::start(&c, &speaker(1, 4, &both, &ring)),
    ];
    for origin in &agents[..2] {
        wait_until("both leakers are reached", || {
            origin.show("status")["levels"][0]["reachable_systems"] == 3
        });
    }
    for origin in &agents[..2] {
        origin.cli(&format!("rule add {} with leak", discard(1)));
        agents
            .iter()
            .for_each(|agent| wait_for_states(agent, &["valid"]));
        origin.cli(&format!("rule del {}", discard(1)));
        agents.iter().for_each(|agent| wait_for_states(agent, &[]));
    }
}

#[test]
fn restart_hold_keeps_the_old_rules_until_the_database_is_in_step_or_it_ends() {
    let [a, b, outside] = chain();
    let config = |hold| {
        speaker(
            1,
            2,
            &format!("[dataplane]\ninterfaces = [\"right\"]\nrestart-hold = \"{hold}\""),
            &["left"],
        )
    };
    let mut origin = Agent::start(&a, &speaker(1, 1, "", &["right"]));
    let mut edge = Agent::start(&b, &config("1h"));
    let port = |port| format!("ipv4 match destination-port {port} then discard");
    origin.cli(&format!("rule add {}", port(1)));
    origin.cli(&format!("rule add {}", port(2)));
    edge.cli(&format!("rule add --local {}", port(3)));
    wait_for_states(&edge, &["installed"; 3]);

    // The origin withdraws a rule while the edge is away, and is silent when it returns.
    edge.stop(Signal::SIGTERM);
    origin.cli(&format!("rule del {}", port(2)));
    origin.stop(Signal::SIGKILL);
    edge.run();
    assert_eq!(column(&edge, "source"), ["inherited", "inherited", "local"]);
    edge.cli(&format!("rule del {}", port(3)));
    let mut sinks = [1, 2, 3].map(|port| UdpSink::bind(&b, &format!("192.0.1.1:{port}")));
    for port in 1..=3 {
        send_udp(&outside, "192.0.1.2:0", &format!("192.0.1.1:{port}"), 10, 5);
    }
    wait_until("the packets are through", || {
        sinks[2].received() == 5 && edge.show("counters")["dataplane"]["dropped"] == 10
    });
    assert_eq!(sinks.each_mut().map(UdpSink::received), [0, 0, 5]);

    origin.run();
    wait_until("the hold gives way to the database", || {
        column(&edge, "source") == ["isis"]
    });
    assert_eq!(edge.rules()[0]["dropped"], 5);

    edge.stop(Signal::SIGKILL);
    origin.stop(Signal::SIGKILL);
    edge.configure(&config("200ms"));
    edge.run();
    wait_for_states(&edge, &[]);
}
