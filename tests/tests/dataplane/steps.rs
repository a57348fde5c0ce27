//! `max-steps`: no accepted rule set makes any packet costly.

use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::IpNet;
use isis_agent::dataplane::Config;
use isis_flowspec::compile::{HostClassifier, Policy};
use isis_lab::classifier::costly::{Shape, costliest};
use isis_lab::classifier::random::{self, Generator};
use isis_lab::classifier::{Packet, Plain, UDP, Xdp, rules};
use isis_lab::{Agent, Namespace, wait_until};
use isis_test_data::{needs_test_data, test_data};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::reviews::{load, pair, verdict};

const HONEST: &str = "match destination 203.0.113.7/32 protocol udp";

fn rng() -> StdRng {
    StdRng::seed_from_u64(1)
}

fn steps(agent: &Agent) -> u64 {
    agent.show("status")["dataplane"]["worst_case_steps"]
        .as_u64()
        .unwrap()
}

fn file(agent: &Agent, text: &str) -> String {
    std::fs::write(agent.path("load.txt"), text).unwrap();
    agent.path("load.txt").display().to_string()
}

#[test]
fn long_expressions_and_a_detectors_signatures_are_cheap() {
    for (shape, count) in [(Shape::LongFlags, 1200), (Shape::Signatures, 20_000)] {
        let host = HostClassifier::new(&rules(&shape.text(count, &mut rng())), &Policy::default());
        let steps = host.unwrap().compiled().worst_steps;
        assert!(
            steps <= Config::default().max_steps / 2,
            "{shape:?}: {steps}"
        );
    }
}

#[test]
fn the_costliest_packets_keep_within_the_bound_and_get_the_right_verdict() {
    for (shape, count) in Shape::ALL
        .into_iter()
        .flat_map(|shape| [(shape, 30), (shape, 1500)])
    {
        let rng = &mut rng();
        let rules = rules(&shape.text(count, rng));
        let (mut host, plain) = (
            HostClassifier::new(&rules, &Policy::default()).unwrap(),
            Plain::new(&rules),
        );
        let packets = costliest(&rules, &host, 100, rng);
        let bound = host.compiled().worst_steps;
        assert!(
            (1..=bound).contains(&packets[0].0),
            "{shape:?}: {} of {bound}",
            packets[0].0
        );
        for (_, packet) in packets {
            assert_eq!(
                host.run(&packet.frame(), Duration::ZERO).met,
                plain.expect(&packet).met,
                "{shape:?}"
            );
        }
    }
}

#[test]
fn a_command_that_would_pass_the_bound_fails_whole() {
    let agent = Agent::start(&Namespace::new(), &crate::alone(""));
    agent.cli(&format!("rule add {HONEST} then discard"));
    let text = Shape::Offsets.text(900, &mut rng()) + "match source 192.0.2.1 then discard";
    let load = ["rule", "load", "--local", &file(&agent, &text)];
    let output = agent.output(&load);
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(
        !output.status.success() && message.contains("`max-steps` is"),
        "{message}"
    );
    assert_eq!(agent.rules().len(), 1);

    agent.configure(&crate::alone("max-steps = 10000"));
    agent.cli("reload");
    assert!(agent.output(&load).status.success());
    assert!(
        agent
            .rules()
            .iter()
            .all(|rule| rule["state"] == "installed")
    );

    // A lower bound refuses rules that stand, and they do not stand in the way of the next command.
    agent.configure(&crate::alone("max-steps = 100"));
    agent.cli("reload");
    agent.cli("rule add --local match source 192.0.2.2 then discard");
    assert!((50..=100).contains(&steps(&agent)));
    assert!(agent.cli("show status").contains("`max-steps` is 100"));
}

#[test]
fn of_learned_rules_only_the_offenders_are_refused_until_there_is_room() {
    let [origin, edge] = pair("");
    let honest =
        format!("{HONEST} then discard\nmatch destination 2001:db8::7 protocol udp then discard\n");
    let costly = Shape::Offsets.text(900, &mut rng());
    load(&origin, "", &(honest.clone() + &costly));
    wait_until("all rules have arrived", || edge.rules().len() == 902);
    let all = edge.rules();
    let refused = Vec::from_iter(all.iter().filter(|rule| rule["state"] != "installed"));
    assert!((1..900).contains(&refused.len()), "{}", refused.len());
    for rule in &refused {
        assert_eq!(rule["state"], "refused");
        assert!(
            rule["reason"].as_str().unwrap().contains("`max-steps`"),
            "{rule}"
        );
        assert!(
            !rule["rule"].as_str().unwrap().contains("protocol"),
            "{rule}"
        );
    }
    assert!(steps(&edge) <= Config::default().max_steps.into());

    let kept = format!("{honest}{}", refused[0]["rule"].as_str().unwrap());
    load(&origin, "", &kept);
    wait_until("the refused rule has room", || {
        let all = edge.rules();
        all.len() == 3 && all.iter().all(|rule| rule["state"] == "installed")
    });
}

fn bound(text: &str) -> u32 {
    let host = HostClassifier::new(&rules(text), &Policy::default());
    host.unwrap().compiled().worst_steps
}

/// Rules that mark and continue, with each number from 1 to `count` for the `N` in `filter`.
fn marks(filter: &str, count: u32) -> String {
    let filter = |number: u32| filter.replace('N', &number.to_string());
    (1..=count)
        .map(|number| format!("match {} then mark 1 continue\n", filter(number)))
        .collect()
}

#[test]
fn the_bound_counts_only_the_rules_with_continue_that_one_packet_can_meet() {
    const DETOUR: u32 = 14;
    let both_ports = marks("destination-port N", 20) + &marks("source-port N", 20);
    let nested = (12..32).map(|length| {
        format!("match destination 16.0.0.0/{length} port {length} then mark 1 continue\n")
    });
    for (text, met) in [
        (
            marks(
                "destination 203.0.113.7 protocol tcp destination-port N",
                20,
            ),
            1,
        ),
        (marks("destination 2001:db8::7 destination-port N", 500), 1),
        (marks("packet-length N00-N99", 20), 1),
        (marks("dscp N", 20), 1),
        (marks("icmp-type N", 20), 1),
        (marks("port N", 20), 2),
        (both_ports, 2),
        (String::from_iter(nested), 2),
        (marks("destination-port >=N", 9), 9),
    ] {
        let text = text + "match fragment not-a-fragment then discard";
        let plain = bound(&text.replace(" continue", ""));
        let added = bound(&text) - plain;
        let first = text.lines().next().unwrap();
        assert_eq!(added.div_ceil(DETOUR), met, "{first}: {plain} and {added}");
    }
    // An IPv6 fragment that hides its ports meets every limit.
    let limits = marks("destination 2001:db8::7 destination-port N", 9) + "match source ::/0";
    assert!(bound(&limits.replace("mark 1", "rate-limit 1000")) > 9 * DETOUR);
}

#[test]
fn no_packet_takes_more_steps_than_the_bound_when_many_rules_continue() {
    let actions = ["mark 1 continue", "rate-limit 1gbit continue", "discard"];
    let actions = actions.map(|then| rules(&format!("match source ::1 then {then}"))[0].actions);
    for seed in 0..90 {
        let shape = random::Shape {
            rules: [6, 25, 200][seed as usize % 3],
            addresses: [0, 1, 3, 5, 30][seed as usize % 5],
            narrow: [0.3, 0.9][seed as usize % 2],
        };
        let mut generator = Generator::new(seed, shape);
        let rules = generator.rules(|rng| *actions.choose(rng).unwrap());
        let host = HostClassifier::new(&rules, &Policy::default()).unwrap();
        let most = costliest(&rules, &host, 60, &mut generator.rng)[0].0;
        assert!(most <= host.compiled().worst_steps, "seed {seed}");
    }
}

#[test]
fn an_exception_outlasts_odd_rules_or_goes_with_the_rules_that_it_shields_from() {
    const HOST: &str = "destination 203.0.113.7/32";
    let [origin, edge] = pair("max-steps = 200");
    let reply = Packet::new(UDP, "192.0.2.53:53", "203.0.113.7:40000");
    let other = Packet::new(UDP, "192.0.2.53:54", "203.0.113.7:40000");
    let mut plain = format!(
        "match {HOST} protocol udp source-port 53 destination-port >=1024 packet-length <=1232 \
         then accept\nmatch {HOST} protocol udp then discard\n"
    );
    for port in 100..112 {
        plain += &format!("match destination 203.0.113.0/24 source-port {port} then discard\n");
    }
    let refused = |all: usize| {
        wait_until("all rules have arrived", || edge.rules().len() == all);
        let rows = edge.rules().into_iter();
        Vec::from_iter(rows.filter(|row| row["state"] != "installed"))
    };
    let tcp = format!("{HOST} protocol tcp destination-port");
    load(
        &origin,
        "",
        &(plain.clone() + &marks(&format!("{tcp} N"), 20)),
    );
    assert_eq!(refused(34), [(); 0].map(|()| serde_json::Value::Null));

    load(
        &origin,
        "",
        &(plain.clone() + &marks(&format!("{tcp} >=N"), 21) + &marks(&format!("{tcp} <N000"), 20)),
    );
    let odd = refused(55);
    let is_mark = |row: &serde_json::Value| row["rule"].as_str().unwrap().contains("mark");
    assert!(!odd.is_empty() && odd.iter().all(is_mark), "{odd:?}");
    assert_eq!(
        [&reply, &other].map(|it| verdict(&edge, it)),
        [Xdp::Pass, Xdp::Drop]
    );

    let exceptions = Shape::Offsets
        .text(900, &mut rng())
        .replace("discard", "accept");
    load(&origin, "", &(plain + &exceptions));
    assert!(!refused(914).is_empty());
    let add = "rule add --local ipv6 match protocol udp then discard";
    let output = edge.output(&Vec::from_iter(add.split(' ')));
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(
        said.contains("refused here: it could drop packets that rule"),
        "{said}"
    );
    assert_eq!(
        [&reply, &other].map(|it| verdict(&edge, it)),
        [Xdp::Pass, Xdp::Drop]
    );

    load(&origin, "", "");
    wait_until("the discard is in force", || {
        edge.rules()
            .iter()
            .map(|row| &row["state"])
            .eq(["installed"])
    });
}

#[needs_test_data]
#[test]
fn twenty_marks_fit_beside_a_firewall_a_list_and_mitigation_rules() {
    let firewall = std::fs::read_to_string(test_data!("classbench/acl3_10k")).unwrap();
    let mut text = String::new();
    for line in firewall.lines() {
        let words = Vec::from_iter(line.trim_start_matches('@').split_whitespace());
        let [from, to] = [0, 1].map(|at| words[at].parse::<IpNet>().unwrap().trunc());
        let [from_ports, to_ports] = [2, 5].map(|at| format!("{}-{}", words[at], words[at + 2]));
        text += &format!(
            "match destination {to} source {from} source-port {from_ports} \
             destination-port {to_ports} then discard\n"
        );
    }
    let rng = &mut rng();
    for _ in 0..20_000 {
        let length = *[32, 32, 32, 24, 20].choose(rng).unwrap();
        let source = IpNet::new(Ipv4Addr::from_bits(rng.random()).into(), length).unwrap();
        text += &format!("match source {} then discard\n", source.trunc());
    }
    for number in 0..3000 {
        let (victim, port) = (Ipv4Addr::from_bits(0xcb00_7000 + number / 3), number % 3);
        text += &format!("match destination {victim} source-port {port} then discard\n");
    }
    text += &marks(
        "destination 203.0.113.7 protocol tcp destination-port N",
        20,
    );
    let steps = bound(&text);
    assert!(steps <= Config::default().max_steps / 4 * 3, "{steps}");
}
