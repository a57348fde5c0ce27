//! Slow work on some rules holds up no others, and drops nothing meanwhile that should pass.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use isis_flowspec::{Rule, tlv};
use isis_lab::classifier::costly::Shape;
use isis_lab::classifier::{Packet, Plain, Program, UDP, Xdp, random, rules};
use isis_lab::{Agent, Namespace, veth, wait_until};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

/// A controller, and an edge with `dataplane` under that heading.
pub fn pair(dataplane: &str) -> [Agent; 2] {
    let hosts = [Namespace::new(), Namespace::new()];
    veth(
        (&hosts[0], "core", &["10.0.0.1/30"]),
        (&hosts[1], "core", &["10.0.0.2/30"]),
    );
    let link = "[[interface]]\nname = 'core'\nnetwork = 'point-to-point'";
    let edge = format!("[dataplane]\n{dataplane}");
    [(0, ""), (1, &edge[..])].map(|(host, rest)| {
        let net = format!("net = '49.0001.0000.0000.000{}.00'", host + 1);
        Agent::start(&hosts[host], &format!("{net}\n{link}\n{rest}"))
    })
}

/// `rule load` with `flags`.
pub fn load(agent: &Agent, flags: &str, text: &str) {
    let file = agent.path("load.txt");
    std::fs::write(&file, text).unwrap();
    agent.cli(&format!("rule load {flags} {}", file.display()));
}

pub fn verdict(agent: &Agent, packet: &Packet) -> Xdp {
    let program = Program::from_pin(&agent.pin_dir().join("program"));
    program.run(&packet.frame()).0
}

fn from_port(port: u16) -> Packet {
    Packet::new(UDP, &format!("192.0.2.1:{port}"), "203.0.113.7:4000")
}

fn discard(port: u16) -> String {
    format!("match destination 203.0.113.7 source-port {port} then discard")
}

fn count(agent: &Agent, state: &str) -> u64 {
    agent.show("status")["rules"][state].as_u64().unwrap()
}

fn wide_ranges(count: usize) -> String {
    Shape::WideRanges.text(count, &mut StdRng::seed_from_u64(1))
}

#[test]
fn new_rules_go_past_a_search_for_offenders_and_past_its_repeat() {
    let [origin, edge] = pair("");
    let goes_past = |port| {
        wait_until("the search has begun", || edge.is_held("review"));
        origin.cli(&format!("rule add {}", discard(port)));
        edge.cli(&format!("rule add --local {}", discard(port + 1)));
        assert_eq!(verdict(&edge, &from_port(port + 1)), Xdp::Drop);
        wait_until("the learned rule is in force", || {
            verdict(&edge, &from_port(port)) == Xdp::Drop
        });
        edge.release("review");
    };
    edge.hold("review");
    load(&origin, "", &wide_ranges(6000));
    goes_past(10);
    wait_until("all are decided", || {
        count(&edge, "installed") + count(&edge, "refused") == 6002
    });
    assert!(count(&edge, "refused") > 0);

    edge.hold("review");
    edge.cli(&format!("rule del {}", discard(11)));
    goes_past(20);
}

#[test]
fn new_rules_go_past_the_verifier_of_a_larger_classifier() {
    let agent = Agent::start(&Namespace::new(), &crate::alone(""));
    // Too few to be tried ahead, and then many.
    let lists = |host: u32| {
        let ports = (0..600).map(|port| format!(" {}", 1 + host % 97 + 100 * port));
        let host = Ipv4Addr::from(0x0a00_0000 + host);
        format!(
            "match destination {host} port{} then discard\n",
            String::from_iter(ports)
        )
    };
    for (port, rules) in [(1, 400), (2, 1600)] {
        let text = String::from_iter((0..rules).map(lists));
        let before = count(&agent, "installed");
        agent.hold("verifier");
        std::thread::scope(|scope| {
            scope.spawn(|| load(&agent, "--local --add", &text));
            wait_until("the verifier is needed", || agent.is_held("verifier"));
            agent.cli(&format!("rule add --local {}", discard(port)));
            assert_eq!(verdict(&agent, &from_port(port)), Xdp::Drop);
            assert_eq!(count(&agent, "installed"), before + 1);
            agent.release("verifier");
        });
        assert_eq!(
            count(&agent, "installed"),
            u64::from(rules) + u64::from(port)
        );
    }

    let bytes = || {
        agent.show("status")["dataplane"]["map_bytes"]
            .as_u64()
            .unwrap()
    };
    let large = bytes();
    load(&agent, "--local", &discard(1));
    wait_until("the map is small again", || bytes() < large - (8 << 20));
    assert_eq!(verdict(&agent, &from_port(1)), Xdp::Drop);
}

#[test]
fn a_rule_waits_with_its_exception() {
    const ACCEPT: &str = "match destination 203.0.113.7 source-port 53 then accept";
    const DISCARD: &str = "match destination 203.0.113.0/24 then discard";
    let [origin, edge] = pair("");
    let undecided = || edge.show("status")["undecided"].as_u64().unwrap();
    let many = |count| {
        let rule = |host| format!("match destination {} then discard\n", Ipv4Addr::from(host));
        String::from_iter((1..=count).map(rule))
    };
    edge.hold("review");
    load(&origin, "", &many(3000));
    wait_until("a review has begun", || edge.is_held("review"));
    let accepts = (53..253).map(|port| ACCEPT.replace("53", &port.to_string()) + "\n");
    wait_until("all have come", || {
        undecided() + count(&edge, "installed") == 3000
    });
    load(&origin, "--add", &String::from_iter(accepts));
    wait_until("all have come", || {
        undecided() + count(&edge, "installed") == 3200
    });
    let waiting = undecided();
    std::thread::scope(|scope| {
        scope.spawn(|| edge.cli(&format!("rule add --local {DISCARD}")));
        wait_until("the discard waits", || undecided() == waiting + 1);
        assert_eq!(verdict(&edge, &from_port(53)), Xdp::Pass);
        edge.release("review");
    });
    let verdicts = [53, 1].map(|port| verdict(&edge, &from_port(port)));
    assert_eq!(verdicts, [Xdp::Pass, Xdp::Drop]);

    // Rules that only pass to another origin need no review.
    load(&edge, "--local", &many(3000));
    edge.hold("review");
    load(&edge, "--local", "");
    assert_eq!([undecided(), count(&edge, "installed")], [0, 3200]);
}

#[test]
fn through_random_changes_an_edge_enforces_what_it_shows_and_drops_nothing_that_all_rules_pass() {
    let [origin, edge] = pair("max-steps = 40");
    let program = Program::from_pin(&edge.pin_dir().join("program"));
    let actions = ["discard", "discard", "accept", "mark 1", "mark 2 continue"];
    let actions = actions.map(|then| rules(&format!("match source ::1 then {then}"))[0].actions);
    let shown = |states: &[&str]| {
        let rows = edge.rules().into_iter();
        let rows = rows.filter(|row| states.iter().any(|state| row["state"] == *state));
        rules(&String::from_iter(
            rows.map(|row| format!("{}\n", row["rule"].as_str().unwrap())),
        ))
    };
    let (mut whole, mut refusals) = (BTreeMap::new(), 0);
    for seed in 0..16 {
        let shape = random::Shape {
            rules: [300, 8, 1500, 40][seed as usize % 4],
            addresses: [0, 3, 10][seed as usize % 3],
            narrow: 0.7,
        };
        let mut generator = random::Generator::new(seed, shape);
        let mut new = generator.rules(|rng| *actions.choose(rng).unwrap());
        new.retain(|rule| tlv::check_fits(rule).is_ok());
        let rng = &mut generator.rng;
        // Some rules go, and some get other actions.
        let share = [1.0, 0.9, 0.3][rng.random_range(0..3)];
        whole.retain(|_, _| rng.random_bool(share));
        for old in whole.values_mut().step_by(7) {
            *old = *actions.choose(rng).unwrap();
        }
        whole.extend(new.into_iter().map(|rule| (rule.filter, rule.actions)));
        let all = whole
            .iter()
            .map(|(filter, then)| Rule::new(filter.clone(), *then));
        let all = Vec::from_iter(all);
        load(
            &origin,
            "",
            &String::from_iter(all.iter().map(|rule| format!("{rule}\n"))),
        );
        wait_until("all are decided", || {
            shown(&["installed", "refused"]) == all
        });

        let packets = Vec::from_iter((0..300).map(|_| generator.packet(&all)));
        let drops = |packet: &Packet| program.run(&packet.frame()).0 == Xdp::Drop;
        let plain = Plain::new(&all);
        for packet in packets.iter().filter(|packet| drops(packet)) {
            let wanted = plain.expect(packet);
            assert!(
                wanted.dropped || wanted.long_chain,
                "seed {seed}: {packet:?}"
            );
        }
        // Refused rules may get another try meanwhile.
        wait_until("the rules that it shows are in force", || {
            let plain = Plain::new(&shown(&["installed"]));
            packets
                .iter()
                .all(|packet| drops(packet) == plain.expect(packet).dropped)
        });
        refusals += usize::from(count(&edge, "refused") > 0);
    }
    assert!(refusals >= 8, "{refusals}");
}
