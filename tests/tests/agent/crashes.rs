//! Wherever a change is cut short, the next run has the old rules or the accepted new ones.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use isis_lab::classifier::{Packet, Program, UDP, Xdp};
use isis_lab::{Agent, Namespace, wait_until};
use nix::sys::signal::Signal;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::{NET, ask, column, discard, discards, speaker};

/// In the order in which a command passes them, each with whether the change is then accepted.
const POINTS: [(&str, bool); 7] = [
    ("journaled", false),
    ("checked", false),
    ("slots-filled", false),
    ("manifest-drafted", false),
    ("switched", false),
    ("installed", false),
    ("committed", true),
];
const HOSTS: usize = 40;

/// The hosts whose packets the XDP program drops.
fn dropped(agent: &Agent) -> BTreeSet<usize> {
    let program = Program::from_pin(&agent.pin_dir().join("program"));
    let drops = |host: &usize| {
        let packet = Packet::new(UDP, &format!("10.0.0.{host}:1"), "192.0.2.1:2");
        program.run(&packet.frame()).0 == Xdp::Drop
    };
    (0..HOSTS).filter(drops).collect()
}

fn text(hosts: &BTreeSet<usize>) -> Vec<String> {
    hosts.iter().copied().map(discard).collect()
}

/// Runs a command at whose `point` the daemon is killed, and starts the daemon again.
fn kill_at(agent: &mut Agent, point: &str, command: &str, input: &str, meanwhile: impl Fn(&Agent)) {
    agent.hold(point);
    let daemon = nix::unistd::Pid::from_raw(agent.process().id().cast_signed());
    std::thread::scope(|scope| {
        scope.spawn(|| ask(agent, command, input).is(1, &[]));
        wait_until(point, || agent.is_held(point));
        meanwhile(agent);
        nix::sys::signal::kill(daemon, Signal::SIGKILL).unwrap();
    });
    agent.process().wait();
    agent.release(point);
    agent.run();
}

#[test]
fn a_kill_at_each_point_of_a_change_leaves_the_old_rules_or_the_accepted_ones() {
    // The missing peer keeps `restart-hold` running, which must keep nothing of the change.
    let peer = "[bgp]\nasn = 1\nrouter-id = '192.0.2.1'\nlisten = '127.0.0.1:179'\n\
                [[bgp.peer]]\naddress = '127.0.0.2'\nasn = 2\npassive = true";
    let mut agent = Agent::start(&Namespace::new(), &format!("{NET}[dataplane]\n{peer}"));
    let seed = std::env::var("ISIS_CRASH_SEED").map_or(1, |seed| seed.parse().unwrap());
    let (mut rng, mut standing) = (StdRng::seed_from_u64(seed), BTreeSet::from([0, 1, 2]));
    ask(&agent, "rule load -", &text(&standing).join("\n")).is(0, &[]);
    for (turn, (point, is_accepted)) in (seed..).zip(POINTS) {
        let some = BTreeSet::from_iter((0..HOSTS).filter(|_| rng.random()));
        let scope = if rng.random() { "" } else { " --local" };
        let first = *standing.first().unwrap();
        let (command, new) = match turn % 3 {
            0 => (format!("rule load{scope} -"), some.clone()),
            1 => (format!("rule load --add{scope} -"), &standing | &some),
            _ => (
                format!("rule del {}", discard(first)),
                &standing - &[first].into(),
            ),
        };
        kill_at(
            &mut agent,
            point,
            &command,
            &text(&some).join("\n"),
            |agent| {
                assert!([&standing, &new].contains(&&dropped(agent)), "{point}");
            },
        );
        if is_accepted {
            standing = new;
        }
        assert_eq!(
            column(&agent, "rule"),
            text(&standing),
            "{point}: {command}"
        );
        assert_eq!(dropped(&agent), standing, "{point}: {command}");
        assert!(!agent.path("state/rules.journal.damaged-1").exists());
    }
}

#[test]
fn a_refused_command_is_never_stored() {
    let mut agent = crate::controller("[flowspec]\nmax-rules = 23000");
    ask(&agent, "rule load -", &discards(0..2)).is(0, &[]);
    // Too many for the LSPs, and too many with those that stand.
    for command in ["rule load -", "rule load --local --add -"] {
        let input = discards(2..22_999 + usize::from(command.contains("add")) * 2);
        for point in ["journaled", "checked"] {
            kill_at(&mut agent, point, command, &input, |_| ());
            assert_eq!(column(&agent, "rule"), [0, 1].map(discard));
        }
        ask(&agent, command, &input).is(1, &[]);
    }
}

#[test]
fn a_change_is_flooded_only_once_it_is_committed() {
    let hosts = [Namespace::new(), Namespace::new()];
    isis_lab::veth(
        (&hosts[0], "core", &["10.9.0.1/30"]),
        (&hosts[1], "core", &["10.9.0.2/30"]),
    );
    let [mut origin, edge] =
        [0, 1].map(|host| Agent::start(&hosts[host], &speaker(1, host as u8 + 1, "", &["core"])));
    origin.cli(&format!("rule add {}", discard(1)));
    crate::wait_for_states(&edge, &["valid"]);
    kill_at(&mut origin, "installed", "rule load -", &discard(2), |_| ());
    origin.cli(&format!("rule add {}", discard(3)));
    wait_until("the next rule has come", || {
        column(&edge, "rule") == [1, 3].map(discard)
    });
    let counters = &edge.show("counters")["rules"];
    assert_eq!([&counters["arrived"], &counters["departed"]], [2, 0]);
}

#[test]
fn after_rules_that_it_had_no_memory_for_the_agent_starts_with_the_old_ones() {
    let config = format!("{NET}[dataplane]\n[[list]]\nfile = 'list.txt'");
    let mut agent = Agent::stopped(&Namespace::new(), &config);
    std::fs::write(agent.path("list.txt"), "10.0.0.2").unwrap();
    agent.cap_memory(160);
    agent.run();
    agent.cli(&format!("rule add {}", discard(1)));
    let comes_back = |agent: &mut Agent| {
        assert!(!agent.process().wait().success());
        agent.run();
        assert_eq!(column(agent, "rule"), [1, 2].map(discard));
        assert_eq!(dropped(agent), [1, 2].into());
    };
    ask(&agent, "rule load --local -", &discards(3..240_000)).is(1, &[]);
    comes_back(&mut agent);

    let hosts = (3..240_000).map(|host| format!("{}\n", Ipv4Addr::from(10 << 24 | host)));
    std::fs::write(agent.path("list.txt"), String::from_iter(hosts)).unwrap();
    ask(&agent, "reload", "").is(1, &[]);
    comes_back(&mut agent);
    assert!(agent.cli("show status").contains("lack of memory"));

    std::fs::write(agent.path("list.txt"), "10.0.0.3").unwrap();
    agent.cli("reload");
    assert_eq!(dropped(&agent), [1, 3].into());
    assert!(!agent.path("state/lists/loading").exists());
}
