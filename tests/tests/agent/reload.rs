//! `reload` and SIGHUP.

use std::net::TcpListener;

use isis_lab::{Agent, Namespace, veth, wait_until};
use nix::sys::signal::Signal;

use crate::{NET, ask, column, discard, discards, speaker, wait_for_states};

const WITH_FILE: &str = "[flowspec]\nrules-file = \"rules.txt\"\n";

fn write_rules(agent: &Agent, text: &str) {
    std::fs::write(agent.path("rules.txt"), text).unwrap();
}

#[test]
fn the_rules_file_policy_keys_and_interfaces_change_under_a_standing_adjacency() {
    let (near, far) = (Namespace::new(), Namespace::new());
    veth(
        (&near, "a", &["192.0.2.1/30"]),
        (&far, "a", &["192.0.2.2/30"]),
    );
    let mut first = Agent::stopped(&near, &speaker(1, 1, WITH_FILE, &["a"]));
    write_rules(&first, &discards(1..3));
    first.run();
    let second = Agent::start(&far, &speaker(1, 2, "", &["a"]));
    wait_for_states(&second, &["valid"; 2]);

    write_rules(&first, &discards(2..5));
    first.process().signal(Signal::SIGHUP);
    wait_until("the new file has spread", || {
        column(&second, "rule") == [2, 3, 4].map(discard)
    });
    ask(&first, &format!("rule del {}", discard(2)), "").is(1, &["in the rules file"]);
    ask(&second, &format!("rule del {}", discard(2)), "").is(1, &["announced by 0000.0000.0001"]);

    let keys = "keys = [{ algorithm = \"hmac-md5\", secret = \"s\" }]\n";
    first.configure(&speaker(
        1,
        1,
        &format!("{keys}{WITH_FILE}"),
        &["later", "a"],
    ));
    second.configure(&speaker(
        1,
        2,
        &format!("{keys}[flowspec]\nmax-rules = 3"),
        &["a"],
    ));
    second.cli("reload");
    write_rules(&first, &discards(2..6));
    first.cli("reload");
    wait_for_states(&second, &["valid", "valid", "valid", "refused"]);
    assert_eq!(
        first.show("status")["interfaces"].as_array().unwrap().len(),
        2
    );
    for agent in [&first, &second] {
        assert_eq!(
            agent.log().matches("adjacency up").count(),
            1,
            "{}",
            agent.log()
        );
    }
}

#[test]
fn a_bad_reload_changes_nothing() {
    let namespace = Namespace::new();
    let mut agent = Agent::stopped(&namespace, &format!("{NET}hostname = \"old\"\n{WITH_FILE}"));
    write_rules(&agent, &discard(1));
    agent.run();
    let _taken = namespace
        .enter(|| TcpListener::bind("127.0.0.1:9469"))
        .unwrap();
    let listen = |port| format!("[metrics]\nlisten = \"127.0.0.1:{port}\"");
    agent.cli(&format!("rule add {}", discard(9)));

    for (more, rules, status, phrase) in [
        (
            "max-rule = 1".into(),
            discard(2),
            2,
            "did you mean `max-rules`?",
        ),
        (String::new(), "match x".into(), 2, "rules.txt:1:7"),
        (listen(9469), discard(2), 1, "127.0.0.1:9469"),
        (
            format!("max-rules = 2\n{}", listen(9470)),
            discards(2..4),
            2,
            "`max-rules` is 2",
        ),
    ] {
        agent.configure(&format!("{NET}hostname = \"new\"\n{WITH_FILE}{more}"));
        write_rules(&agent, &rules);
        ask(&agent, "reload", "").is(status, &[phrase]);
        assert_eq!(column(&agent, "rule"), [1, 9].map(discard));
        assert_eq!(agent.show("status")["hostname"], "old");
    }
    agent.cli(&format!("rule add {}", discard(10)));
    namespace
        .enter(|| TcpListener::bind("127.0.0.1:9470"))
        .expect("the listener was taken back");
}

#[test]
fn reload_says_what_needs_a_restart_and_applies_the_rest() {
    let agent = crate::controller("");
    agent.configure(&speaker(1, 2, "level = \"level-1\"\n[dataplane]", &[]));
    ask(&agent, "reload", "").is(0, &["`net` needs a restart", "`level`", "`dataplane`"]);
    let status = agent.show("status");
    assert_eq!(
        (&status["system_id"], &status["hostname"]),
        (&"0000.0000.0001".into(), &"node-2".into())
    );
}
