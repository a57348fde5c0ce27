//! Faults of the disk lose no acknowledged rule, and acknowledge none that was not stored.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::Duration;

use isis_agent::control::{Changed, Client, Request};
use isis_lab::{Agent, Namespace, wait_until};
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sys::signal::Signal;

use crate::{NET, ask, column, controller, discard, discards};

/// A small file system at an agent's state folder.
struct Disk(PathBuf);

impl Disk {
    fn under(agent: &Agent) -> Self {
        let disk = Self(agent.path("state"));
        std::fs::create_dir(&disk.0).unwrap();
        disk.mount(MsFlags::empty());
        disk
    }

    fn mount(&self, flags: MsFlags) {
        mount(
            Some("tmpfs"),
            &self.0,
            Some("tmpfs"),
            flags,
            Some("size=64k"),
        )
        .unwrap();
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        let _ = umount2(&self.0, MntFlags::MNT_DETACH);
    }
}

#[test]
fn a_full_disk_refuses_the_change_and_keeps_the_rest() {
    let mut agent = Agent::stopped(&Namespace::new(), NET);
    let disk = Disk::under(&agent);
    agent.run();
    agent.cli(&format!("rule add {}", discard(0)));
    ask(&agent, "rule load -", &discards(1..5000)).is(1, &["No space left", "nothing was changed"]);

    std::fs::write(disk.0.join("ballast"), [0; 1 << 16]).unwrap_err();
    let refused =
        (1..200).find(|&host| ask(&agent, &format!("rule add {}", discard(host)), "").status == 1);
    let acknowledged: Vec<_> = (0..refused.expect("the last block fills up"))
        .map(discard)
        .collect();
    assert_eq!(column(&agent, "rule"), acknowledged);
    agent.stop(Signal::SIGKILL);
    agent.run();
    assert_eq!(column(&agent, "rule"), acknowledged);
    assert_eq!(agent.show("status")["warnings"], serde_json::json!([]));

    std::fs::remove_file(disk.0.join("ballast")).unwrap();
    agent.cli(&format!("rule add {}", discard(999)));
}

#[test]
fn a_read_only_folder_refuses_changes_and_still_starts() {
    let mut agent = Agent::stopped(&Namespace::new(), NET);
    let disk = Disk::under(&agent);
    agent.run();
    agent.cli(&format!("rule add {}", discard(1)));
    disk.mount(MsFlags::MS_REMOUNT | MsFlags::MS_RDONLY);
    for _ in 0..2 {
        ask(&agent, &format!("rule add {}", discard(2)), "").is(1, &["Read-only"]);
        ask(&agent, &format!("rule del {}", discard(1)), "").is(1, &["Read-only"]);
        assert_eq!(column(&agent, "rule"), [discard(1)]);
        agent.stop(Signal::SIGKILL);
        agent.run();
    }
    disk.mount(MsFlags::MS_REMOUNT);
    agent.cli(&format!("rule del {}", discard(1)));
}

#[test]
fn a_kill_at_any_moment_loses_no_acknowledged_rule() {
    const WRITERS: usize = 4;
    let mut agent = controller("");
    let client = Client::new(Some(&agent.path("control.sock")));
    let mut acknowledged = BTreeSet::new();
    for round in 0..15 {
        // Each change is of two rules, which must be there together or not at all.
        let write = |writer: usize| {
            let first = (round * WRITERS + writer) << 12;
            let hosts = (first..first + 4096).step_by(2).take_while(|&host| {
                let request = Request::Add {
                    text: discards(host..host + 2),
                    local: true,
                    lifetime: None,
                };
                client.request::<Changed>(&request).is_ok()
            });
            hosts.map(discard).collect::<Vec<_>>()
        };
        std::thread::scope(|scope| {
            let writers: Vec<_> = (0..WRITERS)
                .map(|writer| scope.spawn(move || write(writer)))
                .collect();
            // The moment of the kill is the variable under test.
            std::thread::sleep(Duration::from_micros(20_000 + 3_100 * round as u64));
            agent.stop(Signal::SIGKILL);
            acknowledged.extend(
                writers
                    .into_iter()
                    .flat_map(|writer| writer.join().unwrap()),
            );
        });
        agent.run();
        let kept = BTreeSet::from_iter(column(&agent, "rule"));
        assert!(
            kept.is_superset(&acknowledged) && kept.len() % 2 == 0,
            "round {round}"
        );
    }
    assert!(!acknowledged.is_empty());
}

#[test]
fn a_damaged_journal_is_kept_aside_and_reported() {
    let mut agent = controller("");
    ask(&agent, "rule load -", &discards(1..4)).is(0, &[]);
    agent.stop(Signal::SIGTERM);
    let journal = agent.path("state/rules.journal");
    let damaged = std::fs::read_to_string(&journal)
        .unwrap()
        .replace("10.0.0.2/32", "10.0.0.0/30");
    std::fs::write(&journal, &damaged).unwrap();

    agent.run();
    assert_eq!(column(&agent, "rule"), [discard(1), discard(3)]);
    assert_eq!(
        std::fs::read_to_string(agent.path("state/rules.journal.damaged-1")).unwrap(),
        damaged
    );
    assert!(agent.cli("show status").contains("rules.journal.damaged-1"));
    wait_until("the damage is logged", || {
        agent.log().contains("2 rules were recovered")
    });
}
