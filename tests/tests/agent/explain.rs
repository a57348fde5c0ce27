//! `explain`.

use std::os::unix::fs::PermissionsExt;

use tempfile::TempDir;

use crate::{Edge, NET, Outcome, ask, unprivileged};

const RULES: &str = "\
    match destination 203.0.113.0/24 protocol udp then rate-limit 10mbit mark 2 copy 192.0.2.8
    match destination 203.0.113.7 source-port 53 packet-length >=512 then mark 8 continue
    match destination 203.0.113.9 then redirect 192.0.2.9 action sample
    match destination 2001:db8::/32 tcp-flags =S&!A then discard
    match fragment is-fragment then discard";

fn explain(arguments: &str) -> Outcome {
    let folder = TempDir::new().unwrap();
    std::fs::set_permissions(&folder, PermissionsExt::from_mode(0o755)).unwrap();
    let config = format!("{NET}[dataplane]\nprotect = [\"match source 198.51.100.1\"]");
    std::fs::write(folder.path().join("c.toml"), config).unwrap();
    let mut command = unprivileged();
    command
        .current_dir(&folder)
        .args(["explain", "--rules", "-"]);
    Outcome::of(command.args(arguments.split(' ')), RULES.as_bytes())
}

#[test]
fn the_rules_that_a_packet_meets_come_in_order_and_then_its_fate() {
    let said = explain("udp 198.51.100.9:53 > 203.0.113.7:4000 length 900").is(0, &[]);
    let lines: Vec<_> = said.stdout.lines().collect();
    assert_eq!(lines.len(), 4, "{said:?}");
    assert_eq!(
        lines[0],
        "Packet  udp 198.51.100.9:53 > 203.0.113.7:4000 length 900"
    );
    assert!(lines[1].ends_with("then mark 8 continue") && lines[2].ends_with("copy 192.0.2.8"));
    assert_eq!(
        lines[3],
        "Fate    passed, with a copy to 192.0.2.8, marked with DSCP 8, but dropped above the rate limit"
    );
}

#[test]
fn each_fate_is_told() {
    for (packet, rules, fate) in [
        (
            "icmp 192.0.2.1 > 203.0.113.9",
            1,
            "redirected to 192.0.2.9; sampled",
        ),
        ("tcp ::1 > [2001:db8::1]:80 tcp-flags S", 1, "dropped"),
        (
            "tcp ::1 > [2001:db8::1]:80 tcp-flags SA",
            0,
            "passed: no rule matches",
        ),
        ("udp ::1 > ::2 fragment last-fragment", 1, "dropped"),
        (
            "udp ::1 > ::2 fragment first-fragment",
            0,
            "passed: no rule matches",
        ),
        (
            "--config c.toml gre 198.51.100.1 > 203.0.113.9",
            0,
            "passed: `protect` matches it",
        ),
    ] {
        let said = explain(&format!("--json {packet}")).is(0, &[]).stdout;
        let said: serde_json::Value = serde_json::from_str(&said).unwrap();
        assert_eq!(said["fate"], fate, "{packet}");
        assert_eq!(said["rules"].as_array().unwrap().len(), rules, "{packet}");
        assert!(fate.starts_with(said["verdict"].as_str().unwrap()));
    }
    explain("udp ::1 > ::2 lenght 90").is(2, &["|               ^^^^^^\n", "`length`"]);
}

#[test]
fn the_daemon_explains_by_its_rules_and_guard_rails_as_they_are_now() {
    let edge = Edge::start("protect = [\"match destination-port 22\"]");
    let id = edge
        .agent
        .cli("rule add match source 192.0.2.2 then discard");
    let explain = |port| {
        let packet = format!("explain udp 192.0.2.2:5353 to 192.0.2.1:{port}");
        ask(&edge.agent, &packet, "").is(0, &[]).stdout
    };
    assert!(explain(22).ends_with("passed: `protect` matches it\n") && edge.passes(22));
    assert!(explain(23).ends_with("Fate    dropped\n") && !edge.passes(23));
    assert!(explain(23).contains(id.trim()));

    edge.agent
        .configure(&format!("{NET}[dataplane]\nenforce = false"));
    edge.agent.cli("reload");
    assert!(explain(22).contains("dropped; but `enforce` is off"));
}
