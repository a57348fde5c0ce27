//! Installing, monitoring and watching the agent.

mod fastnetmon;
mod install;
mod machine;
mod metrics;
mod service;
mod top;

use std::path::{Path, PathBuf};

use isis_lab::{Agent, Namespace, UdpSink, send_udp, veth, wait_until};

const NET: &str = "net = '49.0001.0000.0000.0001.00'\n";
const DATAPLANE: &str = "[dataplane]\ninterfaces = ['wan']\n";
const LINK: &str = "[[interface]]\nname = 'core'\nnetwork = 'point-to-point'\n";
const RULE: &str =
    "match destination 203.0.113.7/32 protocol udp destination-port ==4000 then discard";

/// A path in the checkout.
fn source(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .parent()
        .unwrap()
        .join(path)
}

fn read_source(path: &str) -> String {
    std::fs::read_to_string(source(path)).unwrap()
}

/// Has another process write it: while a forked child of ours holds it open, it cannot be run.
fn write_script(path: &Path, body: &str) {
    let write = r#"printf '#!/bin/sh\n%s\n' "$0" >"$1" && chmod +x "$1""#;
    isis_lab::stdout_of(
        std::process::Command::new("sh")
            .args(["-c", write, body])
            .arg(path),
    );
}

/// A server at 203.0.113.7, and the outside at 203.0.113.9.
struct Edge {
    inside: Namespace,
    outside: Namespace,
}

impl Edge {
    fn new() -> Self {
        let (inside, outside) = (Namespace::new(), Namespace::new());
        veth(
            (&inside, "wan", &["203.0.113.7/24"]),
            (&outside, "wan", &["203.0.113.9/24"]),
        );
        Self { inside, outside }
    }

    /// Makes the link that [`LINK`] names.
    fn join(&self, core: &Namespace) {
        veth(
            (&self.inside, "core", &["10.0.0.1/30"]),
            (core, "core", &["10.0.0.2/30"]),
        );
    }

    fn send(&self, port: u16, count: usize) {
        send_udp(
            &self.outside,
            "203.0.113.9:0",
            &format!("203.0.113.7:{port}"),
            100,
            count,
        );
    }

    /// Sends ten datagrams that [`RULE`] matches, and ten that it does not.
    #[track_caller]
    fn assert_filtered_by(&self, agent: &Agent) {
        self.assert_filtered(|| agent.rules());
    }

    /// The same, with `rules` for the rows of `show rules`.
    #[track_caller]
    fn assert_filtered(&self, rules: impl Fn() -> Vec<serde_json::Value>) {
        let dropped = || {
            let rules = rules();
            let mut installed = rules.iter().filter(|row| row["state"] == "installed");
            let row = installed.find(|row| row["rule"] == RULE);
            row.expect("the rule is in force")["dropped"]
                .as_u64()
                .unwrap()
        };
        let before = dropped();
        let [mut attack, mut honest] =
            [4000, 4001].map(|port| UdpSink::bind(&self.inside, &format!("0.0.0.0:{port}")));
        self.send(4001, 10);
        wait_until("other traffic passes", || honest.received() == 10);
        self.send(4000, 10);
        wait_until("the rule counts its drops", || dropped() == before + 10);
        assert_eq!(attack.received(), 0);
    }
}
