//! The daemon works on, and ends, whether or not anybody reads its log.

use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::fs::OpenOptionsExt;

use isis_lab::{Agent, Namespace, PATIENCE, Process, wait_for, wait_until};
use nix::fcntl::OFlag;
use nix::sys::signal::Signal;

use crate::{NET, ask, column, discard};

/// A daemon whose log is a pipe, which is full.
struct Unread {
    agent: Agent,
    daemon: Process,
    pipe: File,
    log: Vec<u8>,
}

impl Unread {
    fn start(config: &str) -> Self {
        let agent = Agent::stopped(&Namespace::new(), &format!("{NET}{config}"));
        // Each reload logs a thousand warnings.
        let rules = "match destination 203.0.113.7 protocol udp source-port 53\n".repeat(1000);
        std::fs::write(agent.path("rules"), rules).unwrap();
        let path = agent.path("pipe");
        isis_lab::stdout_of(std::process::Command::new("mkfifo").arg(&path));
        let mut options = File::options();
        let options = options
            .read(true)
            .write(true)
            .custom_flags(OFlag::O_NONBLOCK.bits());
        let mut pipe = options.open(&path).unwrap();
        while pipe.write(&[b'\n'; 4096]).is_ok() {}
        let mut command = agent.command();
        std::fs::create_dir(agent.path("fail")).unwrap();
        command.env("ISIS_AGENT_FAIL_POINTS", agent.path("fail"));
        command
            .args(["run", "--config"])
            .arg(agent.path("config.toml"));
        let daemon = Process::spawn(command, &path);
        // A failing test prints the log, which must not wait for the pipe.
        std::fs::remove_file(path).unwrap();
        Self {
            agent,
            daemon,
            pipe,
            log: Vec::new(),
        }
    }

    /// Returns once lines are being dropped.
    fn overflowing() -> Self {
        let this = Self::start("[flowspec]\nrules-file = 'rules'\n");
        wait_until("lines are dropped", || {
            ask(&this.agent, "reload", "").status == 0
                && this.agent.show("status")["log_lines_dropped"] != 0
        });
        this
    }

    fn read_until(&mut self, words: &str) {
        let mut piece = vec![0; 1 << 16];
        let mut searched = 0;
        while !String::from_utf8_lossy(&self.log[searched..]).contains(words) {
            searched = self.log.len().saturating_sub(words.len());
            let count = wait_for(words, PATIENCE, || self.pipe.read(&mut piece).ok());
            self.log.extend_from_slice(&piece[..count]);
        }
    }
}

#[test]
fn rules_are_added_while_the_pipe_is_full_and_the_lost_lines_are_counted() {
    let mut unread = Unread::overflowing();
    unread.agent.cli(&format!("rule add {}", discard(1)));
    assert!(column(&unread.agent, "rule").contains(&discard(1)));
    assert!(unread.agent.cli("show status").contains("lines dropped"));
    unread.read_until("lines were dropped");
    let dropped = &unread.agent.show("status")["log_lines_dropped"];
    unread.read_until(&format!("lines={dropped}\n"));
}

#[test]
fn the_last_lines_follow_a_full_queue() {
    let mut stopped = Unread::overflowing();
    stopped.daemon.signal(Signal::SIGTERM);
    wait_until("the socket is closed", || {
        ask(&stopped.agent, "show status", "").status != 0
    });
    stopped.read_until("stopping");
    assert!(stopped.daemon.wait().success());

    let mut failed = Unread::start("no-such-key = 1\n");
    failed.read_until("no-such-key");
    assert_eq!(failed.daemon.wait().code(), Some(2));
}

#[test]
fn the_daemon_ends_though_the_pipe_stays_full() {
    let [mut stopped, mut panicked, mut failed] = ["", "", "no-such-key = 1\n"].map(Unread::start);
    wait_until("the agent answers", || {
        ask(&stopped.agent, "show status", "").status == 0
    });
    stopped.daemon.signal(Signal::SIGTERM);
    std::fs::write(panicked.agent.path("fail/isis"), "").unwrap();
    wait_until("it panics", || {
        ask(&panicked.agent, "show status", "");
        panicked.daemon.exit_status().is_some()
    });
    let codes = [&mut stopped, &mut panicked, &mut failed].map(|one| one.daemon.wait().code());
    assert_eq!(codes, [0, 1, 2].map(Some));
}
