//! `rule` and `show`.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use isis_lab::wait_until;
use nix::sys::signal::Signal;

use crate::{Outcome, ask, column, controller, discard, discards};

#[test]
fn rules_are_added_replaced_and_withdrawn() {
    let agent = controller("");
    let id = agent.cli("rule add match destination 203.0.113.0/24 then discard");
    assert_eq!(
        agent.cli("rule add match destination 203.0.113.0/24 then mark 8"),
        id
    );
    agent.cli("rule add --local match destination 203.0.113.7 then accept");
    agent.cli("rule add announce flow route { match { source 192.0.2.1/32; } then { discard; } }");
    assert_eq!(
        agent
            .cli("rule add match port 53 then discard")
            .lines()
            .count(),
        2
    );

    assert_eq!(
        column(&agent, "rule"),
        [
            "match destination 203.0.113.7/32 then accept",
            "match destination 203.0.113.0/24 then mark 8",
            "match source 192.0.2.1/32 then discard",
            "ipv4 match port ==53 then discard",
            "ipv6 match port ==53 then discard",
        ]
    );
    assert_eq!(
        agent.rules()[1],
        serde_json::json!({
            "id": id.trim(), "rule": "match destination 203.0.113.0/24 then mark 8",
            "origin": "0000.0000.0001", "source": "command", "via": null, "state": "valid",
            "reason": null, "expires": null, "packets": 0, "bytes": 0, "dropped": 0,
        })
    );

    assert_eq!(agent.cli(&format!("rule del {id}")), id);
    assert_eq!(
        ask(&agent, "rule del match port 53", "").is(0, &[]).stderr,
        ""
    );
    agent.cli("rule del withdraw flow route { match { source 192.0.2.1/32; } }");
    assert_eq!(column(&agent, "source"), ["local"]);
    ask(&agent, "rule del match port 53", "").is(1, &["no such rule"]);
    ask(&agent, "rule del abc123", "").is(2, &["16 hexadecimal digits"]);
}

#[test]
fn a_bad_rule_changes_nothing() {
    let agent = controller("");
    agent.cli(&format!("rule add {}", discard(1)));
    ask(
        &agent,
        "rule add match destnation 10.0.0.1 then discard",
        "",
    )
    .is(2, &["|       ^^^^^^^^^^\n", "`destination`"]);
    ask(&agent, "rule add --for never match port 1 then discard", "").is(2, &["not a time"]);
    ask(
        &agent,
        "rule load -",
        "match port 1 then discard\nmatch x\nmatch port 2 then y\n",
    )
    .is(2, &["standard input:2:7", "standard input:3:19"]);
    assert_eq!(column(&agent, "rule"), [discard(1)]);
}

#[test]
fn load_replaces_the_rules_given_by_command_and_they_survive_a_crash() {
    let mut agent = controller("");
    agent.cli(&format!("rule add --local {}", discard(9)));
    ask(&agent, "rule load -", &discards(1..3)).is(0, &[]);
    agent.cli(&format!("rule add --local {}", discard(2)));
    let before = agent.rules();
    assert_eq!(column(&agent, "rule"), [discard(1), discard(2)]);
    assert_eq!(column(&agent, "source"), ["command", "local"]);
    agent.stop(Signal::SIGKILL);
    agent.run();
    assert_eq!(agent.rules(), before);
}

#[test]
fn load_warns_of_a_doubtful_line_and_of_an_empty_file() {
    let agent = controller("");
    ask(&agent, "rule load -", "\nmatch port 1").is(0, &["standard input:2:1: warning"]);
    ask(&agent, "rule load -", "# nothing").is(0, &["standard input holds no rule"]);
    assert_eq!(agent.rules().len(), 0);
}

#[test]
fn a_rule_is_announced_only_while_it_is_not_local() {
    let agent = controller("");
    let own_octets = || {
        agent.show("status")["levels"][0]["own_octets"]
            .as_u64()
            .unwrap()
    };
    let bare = own_octets();
    for (option, is_announced) in [("--local", false), ("", true), ("--local", false)] {
        agent.cli(&format!("rule add {option} {}", discard(1)));
        assert_eq!(own_octets() > bare, is_announced);
    }
}

#[test]
fn a_lifetime_ends_on_time_across_a_restart() {
    let mut agent = controller("");
    agent.cli(&format!("rule add --for 1h {}", discard(1)));
    let lasting = agent.rules();
    assert!(lasting[0]["expires"].is_string());
    agent.cli(&format!("rule add --for 1s {}", discard(2)));
    agent.stop(Signal::SIGKILL);
    agent.run();
    agent.cli(&format!("rule add --for 100ms {}", discard(3)));
    wait_until("the short rules have ended", || agent.rules() == lasting);

    agent.cli(&format!("rule add {}", discard(1)));
    assert!(agent.rules()[0]["expires"].is_null());
}

#[test]
fn an_own_rule_that_is_not_in_force_is_warned_of() {
    let agent = controller("prefixes = [\"203.0.113.0/24\"]");
    wait_until("SPF has run", || {
        agent.show("routes") != serde_json::json!([])
    });
    let ours = ask(
        &agent,
        "rule add match destination 203.0.113.7 then discard with strict",
        "",
    )
    .is(0, &[]);
    assert_eq!(ours.stderr, "");
    ask(
        &agent,
        "rule add match destination 192.0.2.1 then discard with strict",
        "",
    )
    .is(0, &["invalid here", "no route"]);
}

#[test]
fn show_rules_filters_and_survives_head() {
    let agent = controller("");
    ask(&agent, "rule load --local -", &discards(0..5000)).is(0, &[]);
    let id = agent.cli("rule add match destination 10.0.0.0/8 then discard with strict");
    for (options, rows) in [
        ("--state invalid", 1),
        ("--state valid,invalid", 5001),
        ("--origin local", 5000),
        ("--origin 0000.0000.0001 --limit 7", 7),
        ("--origin 0000.0000.0002", 0),
        ("--address 10.0.1.0/24", 257),
        ("--address 192.0.2.1", 0),
        (&format!("--id {id}"), 1),
    ] {
        assert_eq!(
            agent.cli(&format!("show rules {options}")).lines().count(),
            1 + rows,
            "{options}"
        );
    }
    ask(&agent, "show rules --origin nobody", "").is(2, &["`nobody`"]);

    for arguments in [&["show", "rules"][..], &["show", "rules", "--json"]] {
        let mut command = agent.command();
        let mut child = command
            .args(arguments)
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        BufReader::new(child.stdout.take().unwrap())
            .lines()
            .next()
            .unwrap()
            .unwrap();
        let output = child.wait_with_output().unwrap();
        assert_eq!((output.status.code(), output.stderr), (Some(0), Vec::new()));
    }
}

#[test]
fn without_a_daemon_a_command_fails_and_a_bad_rule_is_still_bad_input() {
    let mut agent = controller("");
    agent.stop(Signal::SIGTERM);
    ask(&agent, "show status", "").is(1, &["no agent is listening"]);
    ask(&agent, "rule load -", "match x").is(2, &["standard input:1:7"]);
    ask(&agent, "rule add match x", "").is(2, &["not a component"]);
    Outcome::of(agent.command().args(["rule", "add", ""]), b"").is(2, &["no rule"]);
}

#[test]
fn a_rule_with_a_time_warns_of_the_lasting_rule_that_it_replaces() {
    let agent = controller("");
    let timed = |rule: &str| ask(&agent, &format!("rule add --for 1h {rule}"), "");
    for rule in [discard(1), discard(1).replace("discard", "mark 1")] {
        agent.cli(&format!("rule add {}", discard(1)));
        timed(&rule).is(0, &[&discard(1), "will not come back"]);
        assert_eq!(timed(&rule).is(0, &[]).stderr, "");
    }
}
