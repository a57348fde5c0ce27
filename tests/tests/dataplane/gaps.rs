//! Under continuous traffic, no packet that both the old and the new rules drop may pass, and none
//! that both pass may be lost.

use std::net::UdpSocket;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use aya::programs::loaded_programs;
use isis_lab::classifier::{Program, Xdp, rules};
use isis_lab::{Agent, Namespace, PATIENCE, UdpSink, veth, wait_until};
use nix::sys::signal::Signal;

use crate::{Edge, patched_binary, set_first_argument};

const VICTIM: &str = "203.0.113.7";
/// It matches the attack in every test, and is never changed.
pub const STANDING: &str = "match destination 203.0.113.7/32 destination-port ==666";

/// Runs `work` while attack packets go to port 666 and honest ones to port 80. `work` is given a
/// function that waits for more traffic. Returns how many attack packets were sent.
pub fn under_traffic(edge: &Edge, work: impl FnOnce(&dyn Fn())) -> u64 {
    /// Few enough for the link's queue, so that only the XDP program can lose one.
    const BURST: u64 = 16;
    let sender = edge
        .outside
        .enter(|| UdpSocket::bind("203.0.113.9:5000"))
        .unwrap();
    let honest = edge.inside.enter(|| UdpSocket::bind((VICTIM, 80))).unwrap();
    honest.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut attacked = UdpSink::bind(&edge.inside, &format!("{VICTIM}:666"));
    let (stop, sent) = (AtomicBool::new(false), AtomicU64::new(0));
    std::thread::scope(|scope| {
        let traffic = scope.spawn(|| {
            while !stop.load(Relaxed) {
                for port in [666, 80].repeat(BURST as usize) {
                    sender.send_to(&[0], (VICTIM, port)).unwrap();
                }
                for _ in 0..BURST {
                    honest.recv(&mut [0]).expect("an honest packet was lost");
                }
                sent.fetch_add(BURST, Relaxed);
            }
        });
        let more = || {
            let before = sent.load(Relaxed);
            wait_until("traffic flows", || {
                traffic.is_finished() || sent.load(Relaxed) > before + BURST
            });
        };
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            more();
            work(&more);
            more();
        }));
        stop.store(true, Relaxed);
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
    });
    assert_eq!(attacked.received(), 0, "attack packets passed");
    sent.into_inner()
}

/// Each set drops the attack and passes the honest flow by other rules than the set before it, so
/// that a mixture of two would do neither. Some sets need more segments, and another program.
#[test]
fn a_thousand_changes_leave_no_gap() {
    let set = |number: usize| {
        let mut text = format!("{STANDING} then mark 1 continue\n");
        text += match number % 3 {
            0 => {
                "ipv4 match destination-port 80 then accept\nipv4 match packet-length 29 then discard\n"
            }
            1 => "match source 203.0.113.9 destination-port !=80 then discard\n",
            _ => {
                "match destination 203.0.113.0/24 port 666 then rate-limit 0\nipv4 match port 80 then mark 5\n"
            }
        };
        let padding = if number % 200 == 100 {
            30_000
        } else {
            number % 7
        };
        let other = |n| {
            format!(
                "match destination 10.{}.{}.1 packet-length =={} ==1100 ==1300 then discard\n",
                n / 256,
                n % 256,
                n % 999
            )
        };
        rules(&(text + &(0..padding).map(other).collect::<String>()))
    };
    let edge = Edge::new();
    let mut kernel = edge.filter(&["wan"]);
    kernel.dataplane.install(&set(0)).unwrap();
    let before = kernel.dataplane.status().installs;
    let sent = under_traffic(&edge, |_| {
        (1..=1000).for_each(|number| kernel.dataplane.install(&set(number)).unwrap())
    });
    assert_eq!(kernel.dataplane.status().installs - before, 1000);
    assert_eq!(kernel.counts(STANDING)[0], sent);
    assert_eq!(kernel.totals().dropped, sent);
}

/// An edge that learns [`STANDING`] from its neighbour, the origin.
fn neighbors(edge: &Edge, dataplane: &str) -> (Agent, Agent) {
    let far = Namespace::new();
    veth(
        (&edge.inside, "core", &["10.0.0.2/30"]),
        (&far, "core", &["10.0.0.1/30"]),
    );
    let (origin, agent) = (
        Agent::start(&far, &config(1, "")),
        Agent::start(&edge.inside, &config(2, dataplane)),
    );
    origin.cli(&format!("rule add {STANDING} then discard"));
    wait_for_source(&agent, "isis");
    (origin, agent)
}

fn config(number: u8, dataplane: &str) -> String {
    let link = "[[interface]]\nname = 'core'\nnetwork = 'point-to-point'\nhello-interval = 1\nhello-multiplier = 60";
    format!("net = '49.0001.0000.0000.000{number}.00'\n{link}\n{dataplane}")
}

fn wait_for_source(agent: &Agent, source: &str) {
    wait_until(&format!("the rule is in force from {source}"), || {
        agent
            .rules()
            .iter()
            .any(|rule| rule["source"] == source && rule["state"] == "installed")
    });
}

/// What tells the code of one classifier program from another's.
fn classifier_tag(agent: &Agent) -> u64 {
    let dump = isis_lab::stdout_of(
        std::process::Command::new("bpftool")
            .args(["-j", "map", "dump", "pinned"])
            .arg(agent.pin_dir().join("filter")),
    );
    let id =
        serde_json::from_str::<serde_json::Value>(&dump).unwrap()[0]["formatted"]["value"].clone();
    loaded_programs()
        .flatten()
        .find(|program| program.id() == id)
        .expect("the filter runs")
        .tag()
}

#[test]
fn reload_stop_kill_restart_and_upgrade_leave_no_gap() {
    let (edge, dataplane) = (
        Edge::new(),
        "[dataplane]\ninterfaces = ['wan']\nrestart-hold = '1h'\n",
    );
    let (mut origin, mut agent) = neighbors(&edge, dataplane);
    let sent = under_traffic(&edge, |more| {
        agent.configure(&config(
            2,
            &format!("{dataplane}protect = ['match port 22']\nunparsable = 'discard'"),
        ));
        agent.cli("reload");
        more();
        for signal in [Signal::SIGTERM, Signal::SIGKILL] {
            agent.stop(signal);
            more();
            agent.run();
            wait_for_source(&agent, "isis");
        }

        // With the origin silent the database stays empty, and only the hold keeps the rule.
        origin.process().signal(Signal::SIGSTOP);
        agent.stop(Signal::SIGKILL);
        agent.run();
        agent.cli("rule add --local match source 192.0.2.1 then discard");
        wait_for_source(&agent, "inherited");
        more();
        origin.process().signal(Signal::SIGCONT);
        wait_for_source(&agent, "isis");

        let old = classifier_tag(&agent);
        agent.set_binary(patched_binary(&agent, set_first_argument(1 << 22)));
        agent.stop(Signal::SIGTERM);
        agent.run();
        wait_for_source(&agent, "isis");
        assert_ne!(classifier_tag(&agent), old);
    });
    let rule = &agent.rules()[0];
    assert_eq!([&rule["packets"], &rule["dropped"]], [sent; 2]);
}

#[test]
fn an_upgrade_from_the_released_agent_leaves_no_gap_and_loses_nothing() {
    const LIMITED: &str = "match destination 203.0.113.7/32 destination-port ==4000";
    let edge = Edge::new();
    let mut agent = Agent::stopped(&edge.inside, &crate::alone("interfaces = ['wan']"));
    agent.set_binary(isis_lab::released_binary());
    agent.run();
    let other = |n| {
        format!(
            "match destination 10.{}.{}.1 then discard\n",
            n / 256,
            n % 256
        )
    };
    let others: String = (0..5000).map(other).collect();
    let file = agent.path("rules.txt");
    let text = format!("{others}{STANDING} then discard\n{LIMITED} then rate-limit 0.001pps");
    std::fs::write(&file, text).unwrap();
    agent.cli(&format!("rule load --local {}", file.display()));
    let verdict = |agent: &Agent| {
        Program::from_pin(&agent.pin_dir().join("program"))
            .run(&crate::udp(0).frame())
            .0
    };
    assert_eq!([verdict(&agent), verdict(&agent)], [Xdp::Pass, Xdp::Drop]);

    let sent = under_traffic(&edge, |more| {
        agent.stop(Signal::SIGTERM);
        agent.set_binary(isis_lab::agent_binary());
        // The first try is killed between the switch and the end of the upgrade, or soon after.
        let (manifest, graph) = (
            agent.pin_dir().join("manifest"),
            agent.pin_dir().join("graph"),
        );
        let before = [&manifest, &graph].map(|pin| identity(pin));
        agent.spawn();
        while [&manifest, &graph].map(|pin| identity(pin)) == before {
            assert!(agent.process().exit_status().is_none(), "{}", agent.log());
            std::thread::yield_now();
        }
        agent.stop(Signal::SIGKILL);
        more();
        agent.run();
    });
    assert_eq!(verdict(&agent), Xdp::Drop, "the budget is still spent");
    let rules = agent.rules();
    assert_eq!(rules.len(), 5002);
    assert!(
        rules
            .iter()
            .all(|rule| rule["state"] == "installed" && rule["source"] == "local")
    );
    let counts = |rule: usize| ["packets", "dropped"].map(|name| rules[rule][name].clone());
    assert_eq!(counts(5000), [sent; 2]);
    assert_eq!(counts(5001), [3, 2]);
    assert!(!agent.pin_dir().join("passed_0").exists());
    agent.stop(Signal::SIGTERM);
    let config = agent.path("config.toml");
    agent.cli(&format!("detach --config {}", config.display()));
    assert!(!agent.pin_dir().exists());
}

fn identity(pin: &Path) -> Option<u64> {
    std::fs::metadata(pin).map(|pin| pin.ino()).ok()
}

#[test]
fn a_kill_in_the_middle_of_a_start_or_a_change_leaves_no_gap() {
    let edge = Edge::new();
    let mut agent = Agent::start(&edge.inside, &crate::alone("interfaces = ['wan']"));
    let files = [1, 30_000].map(|others| {
        let other = |n| {
            format!(
                "match destination 10.{}.{}.1 port {n} packet-length ==90 ==99 then discard\n",
                n / 256,
                n % 256
            )
        };
        let file = agent.path(&format!("{others}.txt"));
        std::fs::write(
            &file,
            (0..others).map(other).collect::<String>() + STANDING + " then discard",
        )
        .unwrap();
        file.display().to_string()
    });
    agent.cli(&format!("rule load --local {}", files[0]));
    // The pins that a switch makes, in their order. Each one's change is a moment to be killed at.
    let moments = ["rules_1", "manifest_next", "graph", "manifest"];
    let sent = under_traffic(&edge, |more| {
        for pin in moments.map(|name| agent.pin_dir().join(name)) {
            let before = identity(&pin);
            let mut command = agent.command();
            command.args(["rule", "load", "--local", &files[1]]);
            let mut load = isis_lab::Process::spawn(command, &agent.path("load.log"));
            while identity(&pin) == before && load.exit_status().is_none() {
                std::thread::yield_now();
            }
            agent.stop(Signal::SIGKILL);
            more();
            let graph = agent.pin_dir().join("graph");
            let before = identity(&graph);
            agent.spawn();
            wait_until("the start is under way", || identity(&graph) != before);
            agent.stop(Signal::SIGKILL);
            agent.run();
            agent.cli(&format!("rule load --local {}", files[0]));
        }
    });
    assert_eq!(agent.rules()[1]["dropped"], sent);
}

#[test]
fn the_hold_ends_by_the_clock_when_no_neighbor_answers() {
    let edge = Edge::new();
    let (mut origin, mut agent) = neighbors(
        &edge,
        "[dataplane]\ninterfaces = ['wan']\nrestart-hold = '2s'",
    );
    agent.stop(Signal::SIGKILL);
    origin.stop(Signal::SIGKILL);
    agent.run();
    let mut sink = UdpSink::bind(&edge.inside, &format!("{VICTIM}:666"));
    wait_until("the traffic passes again", || {
        isis_lab::send_udp(
            &edge.outside,
            "203.0.113.9:0",
            &format!("{VICTIM}:666"),
            1,
            1,
        );
        sink.received() > 0
    });
    assert!(agent.rules().is_empty());
}
