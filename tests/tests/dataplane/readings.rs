//! What the agent reports of a count never falls, and is never another rule's.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use isis_lab::classifier::{Packet, Program};
use isis_lab::{Agent, Namespace};
use nix::sys::signal::Signal;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::{alone, udp};

fn filter(port: u16) -> String {
    format!("ipv4 match destination-port =={port}")
}

fn frame(destination_port: u16) -> Vec<u8> {
    let packet = Packet {
        destination_port,
        ..udp(0)
    };
    packet.frame()
}

/// The packets, bytes and drops of each rule, by its filter.
fn counts(agent: &Agent) -> BTreeMap<String, [u64; 3]> {
    let row = |row: serde_json::Value| {
        let (filter, _) = row["rule"].as_str().unwrap().split_once(" then").unwrap();
        let counts = ["packets", "bytes", "dropped"].map(|name| row[name].as_u64().unwrap());
        (filter.to_owned(), counts)
    };
    agent.rules().into_iter().map(row).collect()
}

#[test]
fn a_new_rule_shows_nothing_of_the_rule_that_had_its_slot() {
    let agent = Agent::start(&Namespace::new(), &alone(""));
    let add = |port, action| agent.cli(&format!("rule add {} then {action}", filter(port)));
    let delete = |port| agent.cli(&format!("rule del {}", filter(port)));
    for port in 1..=4 {
        add(port, "discard");
    }
    Program::from_pin(&agent.pin_dir().join("program")).repeat(&frame(1), 1000);
    add(1, "mark 1");
    add(9, "discard");
    assert_eq!(counts(&agent)[&filter(1)], [1000, 100_000, 1000]);
    // A slot is free two changes later, and is read while it is.
    for port in [1, 2, 3, 5, 6, 7, 8] {
        match port {
            ..4 => delete(port),
            _ => add(port, "discard"),
        };
        let counts = counts(&agent);
        assert!(counts.values().all(|all| *all == [0; 3]), "{counts:?}");
    }
}

#[test]
fn no_count_falls_or_exceeds_what_was_sent_while_rules_change_and_the_agent_restarts() {
    const PORTS: u16 = 6;
    const STEPS: usize = 100;
    const ACTIONS: [&str; 4] = ["discard", "accept", "mark 1", "rate-limit 1000pps"];
    let mut random = StdRng::seed_from_u64(21);
    let mut agent = Agent::start(&Namespace::new(), &alone(""));
    // It outlasts restarts, since it leads to whichever classifier is in force.
    let program = Program::from_pin(&agent.pin_dir().join("program"));
    // A burst is in the first before it is sent, and in the second after.
    let [begun, done] = [(); 2].map(|()| [(); PORTS as usize].map(|()| AtomicU64::new(0)));
    let change_and_read = || {
        // For each rule, what had been sent before it came, and its last reading.
        let (mut rules, mut totals) = (BTreeMap::new(), BTreeMap::new());
        for step in 0..STEPS {
            let port = random.random_range(0..PORTS);
            if step == STEPS / 2 {
                agent.stop(Signal::SIGKILL);
                agent.run();
            } else if random.random_ratio(1, 4) && rules.remove(&port).is_some() {
                agent.cli(&format!("rule del {}", filter(port)));
            } else {
                (rules.entry(port)).or_insert((done[port as usize].load(SeqCst), [0; 3]));
                let action = ACTIONS[random.random_range(0..ACTIONS.len())];
                agent.cli(&format!("rule add {} then {action}", filter(port)));
            }
            let counts = counts(&agent);
            for (&port, (earlier, before)) in &mut rules {
                let now = counts[&filter(port)];
                let most = begun[port as usize].load(SeqCst) - *earlier;
                assert!(
                    now[0] <= most && now.iter().zip(&*before).all(|(now, before)| now >= before),
                    "step {step}, port {port}: {before:?}, and then {now:?} of {most}"
                );
                *before = now;
            }
            for (name, now) in agent.show("counters")["dataplane"].as_object().unwrap() {
                let now = now.as_u64().unwrap();
                assert!(totals.insert(name.clone(), now) <= Some(now), "{name}");
            }
        }
        assert!(rules.values().any(|(_, [packets, ..])| *packets > 0));
    };
    std::thread::scope(|scope| {
        let reader = scope.spawn(change_and_read);
        while !reader.is_finished() {
            // Each port gets more than the one before, and the first nothing.
            for port in 1..PORTS {
                let burst = 4_u32.pow(port.into());
                begun[port as usize].fetch_add(burst.into(), SeqCst);
                program.repeat(&frame(port), burst);
                done[port as usize].fetch_add(burst.into(), SeqCst);
            }
        }
    });
}
