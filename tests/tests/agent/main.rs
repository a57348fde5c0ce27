//! The real binary as an operator meets it: commands, files, restarts, faults and limits.

mod check;
mod commands;
mod daemon;
mod demo;
mod docs;
mod limits;
mod network;
mod reload;
mod storage;

use std::io::Write;
use std::process::{Command, Stdio};

use isis_lab::{Agent, Namespace, wait_until};

const NET: &str = "net = \"49.0001.0000.0000.0001.00\"\n";

/// An agent with no interface and no dataplane.
fn controller(more: &str) -> Agent {
    Agent::start(&Namespace::new(), &format!("{NET}{more}"))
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
