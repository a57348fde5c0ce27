//! Who gets the room in the LSPs.

use isis_lab::{Agent, Namespace};
use nix::sys::signal::Signal;

use crate::{NET, ask, controller, discards};

/// Few rules fill these LSPs. With an interface, even a missing one, the agent stores their layout.
const SMALL: &str = "max-fragments = 10\n[[interface]]\nname = 'eth0'\n";

fn with_state(agent: &Agent, state: &str) -> Vec<String> {
    let rows = agent.rules().into_iter();
    let rows = rows.filter(|row| row["state"] == state);
    rows.map(|row| row["rule"].as_str().unwrap().to_owned())
        .collect()
}

/// An agent whose list of hosts in 10.0.0.0/8 leaves no room for one more.
fn filled(action: &str) -> Agent {
    let list = format!(
        "[[list]]\nfile = 'list'\nannounce = true\nrule = 'match source {{}} then {action}'"
    );
    let mut agent = Agent::stopped(&Namespace::new(), &format!("{NET}{SMALL}{list}"));
    let fits = |count: usize| {
        let hosts = (0..count).map(|host| format!("10.0.{}.{}\n", host >> 8, host & 0xff));
        std::fs::write(agent.path("list"), String::from_iter(hosts)).unwrap();
        let config = agent.path("config.toml").display().to_string();
        agent
            .output(&["check", "--config", &config])
            .status
            .success()
    };
    let most = Vec::from_iter(1..1000).partition_point(|&count| fits(count));
    assert!(fits(most));
    agent.run();
    agent
}

#[test]
fn a_command_takes_the_room_of_list_entries_until_it_is_withdrawn() {
    let mut agent = filled("discard");
    let rule = "match destination 203.0.113.7/32 protocol udp source-port ==53 then discard";
    ask(&agent, &format!("rule add {rule}"), "").is(0, &["made way"]);
    let waiting = with_state(&agent, "refused");
    assert!((1..=2).contains(&waiting.len()), "{waiting:?}");
    assert!(agent.cli("show status").contains("do not fit"));

    let before = with_state(&agent, "valid");
    assert!(before.iter().any(|valid| valid == rule));
    ask(&agent, "rule load --add -", &discards(100_000..101_000)).is(1, &["10 LSP fragments"]);
    agent.cli("reload");
    assert!(agent.show("status")["lists"][0]["error"].is_null());
    assert!(with_state(&agent, "valid") == before);
    agent.stop(Signal::SIGTERM);
    agent.run();
    assert_eq!(with_state(&agent, "refused"), waiting);
    assert!(with_state(&agent, "valid") == before);

    agent.cli(&format!("rule del {rule}"));
    assert_eq!(with_state(&agent, "refused"), [""; 0]);
}

#[test]
fn an_entry_that_lets_packets_through_makes_way_only_if_no_rule_needs_it() {
    let agent = filled("accept");
    let rule = |source| format!("rule add match source {source} protocol udp port 53 then discard");
    ask(&agent, &rule("10.0.0.0/8"), "").is(1, &["LSP fragments"]);
    ask(&agent, &rule("192.0.2.0/24"), "").is(0, &["made way"]);
    // The entries that now wait would shield some of its packets.
    ask(&agent, &rule("10.0.0.0/8"), "");
    let valid = with_state(&agent, "valid");
    assert!(!valid.iter().any(|rule| rule.contains("10.0.0.0/8")));
    assert!(valid.iter().any(|rule| rule.contains("192.0.2.0/24")));
}

#[test]
fn max_fragments_bounds_the_lsps_and_a_reload_changes_it() {
    let mut agent = controller("max-fragments = 3");
    let highest = |agent: &Agent| {
        let database = agent.show("database");
        let lsps = database.as_array().unwrap().iter();
        let full = lsps.filter(|lsp| lsp["length"].as_u64() > Some(100));
        full.map(|lsp| lsp["lsp_id"].as_str().unwrap()[18..].to_owned())
            .max()
    };
    let wait_for = |agent: &Agent, number: &str| {
        isis_lab::wait_until(&format!("fragment {number} is the last with rules"), || {
            highest(agent).as_deref() == Some(number)
        })
    };
    let reload = |agent: &Agent, count: u16| {
        agent.configure(&format!("{NET}max-fragments = {count}"));
        agent.cli("reload");
    };
    ask(&agent, "rule load -", &discards(0..300)).is(1, &["3 LSP fragments"]);
    reload(&agent, 5);
    ask(&agent, "rule load -", &discards(0..300)).is(0, &[]);
    wait_for(&agent, "04");

    reload(&agent, 3);
    wait_for(&agent, "02");
    assert!(agent.cli("show rules").contains("3 LSP fragments are full"));
    reload(&agent, 5);
    assert_eq!(with_state(&agent, "valid").len(), 300);

    agent.stop(Signal::SIGTERM);
    agent.configure(&format!("{NET}max-fragments = 2"));
    agent.run();
    wait_for(&agent, "01");
}

#[test]
fn when_a_reload_shrinks_the_lsps_no_discard_stays_without_its_exception() {
    let agent = controller("max-fragments = 10");
    let pair = |host| {
        let filter = format!("match destination 10.0.0.{host}/32");
        format!("{filter} protocol ==17 then accept\n{filter} then discard\n")
    };
    ask(
        &agent,
        "rule load -",
        &String::from_iter((0..250).map(pair)),
    )
    .is(0, &[]);
    agent.configure(&format!("{NET}max-fragments = 10\nlsp-mtu = 640"));
    agent.cli("reload");
    let rows = agent.rules();
    let is_announced = |row: &serde_json::Value| row["reason"].is_null();
    assert!(!rows.iter().all(is_announced));
    for pair in rows.chunks(2) {
        assert!(
            is_announced(&pair[0]) || !is_announced(&pair[1]),
            "{pair:?}"
        );
    }

    agent.configure(&format!("{NET}max-fragments = 10"));
    agent.cli("reload");
    assert!(agent.rules().iter().all(is_announced));
}
