//! The real binary as an operator meets it: commands, files, restarts, faults and limits.

mod capture;
mod check;
mod commands;
mod crashes;
mod daemon;
mod demo;
mod docs;
mod explain;
mod limits;
mod links;
mod lists;
mod log;
mod network;
mod reload;
mod replay;
mod reports;
mod room;
mod storage;
mod supervision;
mod tutorial;
mod xdp;

use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::LazyLock;

use isis_lab::{Agent, Namespace, UdpSink, agent_binary, send_udp, stdout_of, veth, wait_until};

const NET: &str = "net = \"49.0001.0000.0000.0001.00\"\n";

/// An agent with no interface and no dataplane.
fn controller(more: &str) -> Agent {
    Agent::start(&Namespace::new(), &format!("{NET}{more}"))
}

/// A stand-alone agent on `eth0` at 192.0.2.1, and a sender at 192.0.2.2.
struct Edge {
    agent: Agent,
    inside: Namespace,
    outside: Namespace,
}

impl Edge {
    /// `more` goes under `[dataplane]`.
    fn start(more: &str) -> Self {
        let (inside, outside) = (Namespace::new(), Namespace::new());
        veth(
            (&inside, "eth0", &["192.0.2.1/24"]),
            (&outside, "eth0", &["192.0.2.2/24"]),
        );
        let config = format!("{NET}[dataplane]\ninterfaces = [\"eth0\"]\n{more}");
        Self {
            agent: Agent::start(&inside, &config),
            inside,
            outside,
        }
    }

    fn send(&self, port: u16, payload: usize, count: usize) {
        let to = format!("192.0.2.1:{port}");
        send_udp(&self.outside, "192.0.2.2:5353", &to, payload, count);
    }

    /// Whether a datagram to `port` gets through the XDP program, which must be running.
    fn passes(&self, port: u16) -> bool {
        let dropped = || self.agent.show("counters")["dataplane"]["dropped"].clone();
        let before = dropped();
        let mut sink = UdpSink::bind(&self.inside, &format!("192.0.2.1:{port}"));
        self.send(port, 10, 1);
        wait_until("the datagram arrives or is dropped", || {
            sink.received() == 1 || dropped() != before
        });
        sink.received() == 1
    }
}

/// The agent's binary, run by a user with no rights.
fn unprivileged() -> Command {
    const NOBODY: u32 = 65534;
    // The build folder may be closed to that user; an open descriptor is not.
    static BINARY: LazyLock<std::fs::File> =
        LazyLock::new(|| std::fs::File::open(agent_binary()).unwrap());
    let mut command = Command::new(format!("/proc/self/fd/{}", BINARY.as_raw_fd()));
    command.uid(NOBODY).gid(NOBODY);
    command
}

/// What tshark finds in each packet of a capture: `fields`, with tabs between them.
fn tshark(capture: &Path, fields: &[&str]) -> Vec<String> {
    let mut command = Command::new("tshark");
    command.arg("-nr").arg(capture).arg("-Tfields");
    command.args(fields.iter().map(|field| format!("-e{field}")));
    stdout_of(&mut command).lines().map(String::from).collect()
}

/// System `number` of `area`, with a point-to-point interface of each name. `more` goes between
/// the top-level keys and the interfaces.
fn speaker(area: u8, number: u8, more: &str, interfaces: &[&str]) -> String {
    let section = |name| format!("[[interface]]\nname = {name:?}\nnetwork = \"point-to-point\"\n");
    let sections: String = interfaces.iter().map(section).collect();
    format!(
        "net = \"49.{area:04}.0000.0000.{number:04}.00\"\nhostname = \"node-{number}\"\n{more}\n{sections}"
    )
}

/// A rule as `show` prints it.
fn discard(host: usize) -> String {
    format!(
        "match source 10.{}.{}.{}/32 then discard",
        host >> 16,
        host >> 8 & 0xff,
        host & 0xff
    )
}

fn discards(hosts: std::ops::Range<usize>) -> String {
    hosts.map(|host| discard(host) + "\n").collect()
}

/// One field of each row of `show rules --json`.
fn column(agent: &Agent, field: &str) -> Vec<String> {
    agent
        .rules()
        .iter()
        .map(|row| row[field].as_str().unwrap_or_default().to_owned())
        .collect()
}

#[track_caller]
fn wait_for_states(agent: &Agent, states: &[&str]) {
    wait_until(&format!("the rules are {states:?}"), || {
        column(agent, "state") == states
    });
}

#[derive(Debug)]
struct Outcome {
    status: i32,
    stdout: String,
    stderr: String,
}

impl Outcome {
    fn of(command: &mut Command, input: &[u8]) -> Self {
        let piped = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        let mut child = piped.spawn().unwrap();
        // A command may refuse its input before the end of it.
        let _ = child.stdin.take().unwrap().write_all(input);
        let output = child.wait_with_output().unwrap();
        Self {
            status: output.status.code().expect("no signal ended it"),
            stdout: String::from_utf8(output.stdout).unwrap(),
            stderr: String::from_utf8(output.stderr).unwrap(),
        }
    }

    /// Checks the exit status, and that standard error has each of `phrases`.
    #[track_caller]
    fn is(self, status: i32, phrases: &[&str]) -> Self {
        assert_eq!(self.status, status, "{self:#?}");
        for phrase in phrases {
            assert!(
                self.stderr.contains(phrase),
                "no {phrase:?} in\n{}",
                self.stderr
            );
        }
        self
    }
}

/// Runs a command, split at spaces, with `input` on standard input.
fn ask(agent: &Agent, arguments: &str, input: &str) -> Outcome {
    Outcome::of(agent.command().args(arguments.split(' ')), input.as_bytes())
}
