//! Starting and stopping, the log, and systemd.

use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;
use std::process::Command;

use isis_lab::{Agent, Namespace, PATIENCE, Process, wait_until};
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::{NET, Outcome, ask, controller, discard, discards, unprivileged};

fn run(agent: &Agent) -> Command {
    let mut command = agent.command();
    command
        .arg("run")
        .arg("--config")
        .arg(agent.path("config.toml"));
    command
}

#[test]
fn a_second_agent_takes_neither_the_state_folder_nor_the_socket() {
    let first = controller("");
    Outcome::of(&mut run(&first), b"").is(1, &["another agent is using the state folder"]);

    let second = Agent::stopped(&Namespace::new(), NET);
    let mut command = first.command();
    command
        .arg("run")
        .arg("--config")
        .arg(second.path("config.toml"));
    Outcome::of(&mut command, b"").is(1, &["another agent is listening"]);
    first.cli("show status");
}

#[test]
fn a_bad_configuration_stops_the_start_with_status_2() {
    let agent = Agent::stopped(&Namespace::new(), "net = \"49.0001\"");
    Outcome::of(&mut run(&agent), b"").is(2, &["config.toml:3:7"]);
    assert!(!agent.path("state").exists());
}

#[test]
fn the_control_socket_is_closed_to_other_users() {
    let agent = controller("");
    std::fs::set_permissions(agent.path(""), PermissionsExt::from_mode(0o755)).unwrap();
    let mut command = unprivileged();
    command
        .arg("--socket")
        .arg(agent.path("control.sock"))
        .args(["show", "status"]);
    Outcome::of(&mut command, b"").is(1, &["open only to the agent's own user"]);
}

#[test]
fn arrivals_and_departures_are_logged_and_a_burst_is_summed_up() {
    let agent = Agent::stopped(&Namespace::new(), NET);
    let mut command = run(&agent);
    command.args(["--log-format", "json"]);
    let mut daemon = Process::spawn(command, &agent.path("log"));
    wait_until("the agent answers", || {
        ask(&agent, "show status", "").status == 0
    });
    agent.cli(&format!("rule add {}", discard(5000)));
    agent.cli(&format!("rule del {}", discard(5000)));
    ask(&agent, "rule load -", &discards(0..1000)).is(0, &[]);
    daemon.signal(Signal::SIGTERM);
    assert!(daemon.wait().success());
    assert!(!agent.path("control.sock").exists());

    let lines: Vec<Value> = daemon
        .log()
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    let saying =
        |message: &'static str| lines.iter().filter(move |line| line["message"] == message);
    let departure = saying("rule departed").next().unwrap();
    assert_eq!(
        (&departure["rule"], &departure["origin"]),
        (&discard(5000).into(), &"0000.0000.0001".into())
    );
    let summed: u64 = saying("more rules changed")
        .map(|line| line["arrived"].as_u64().unwrap())
        .sum();
    assert_eq!(saying("rule arrived").count() as u64 + summed, 1001);
    assert!(lines.len() < 50, "{} lines", lines.len());
}

#[test]
fn systemd_hears_of_readiness_life_and_the_stop() {
    let agent = Agent::stopped(&Namespace::new(), NET);
    let systemd = UnixDatagram::bind(agent.path("notify")).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut command = Command::new("sh");
    command
        .env("NOTIFY_SOCKET", agent.path("notify"))
        .env("WATCHDOG_USEC", "200000");
    command.args(["-c", "WATCHDOG_PID=$$ exec \"$0\" run --config \"$1\""]);
    command
        .arg(isis_lab::agent_binary())
        .arg(agent.path("config.toml"));
    let mut daemon = Process::spawn(command, &agent.path("log"));
    let hear = || {
        let mut message = [0; 64];
        let length = systemd.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..length])
            .trim()
            .to_owned()
    };
    assert_eq!(
        [hear(), hear(), hear()],
        ["READY=1", "WATCHDOG=1", "WATCHDOG=1"]
    );
    daemon.signal(Signal::SIGINT);
    assert_eq!(
        std::iter::repeat_with(hear)
            .find(|message| message != "WATCHDOG=1")
            .unwrap(),
        "STOPPING=1"
    );
    assert!(daemon.wait().success());
}
