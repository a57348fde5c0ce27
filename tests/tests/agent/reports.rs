//! What the agent says of rules that may not do what their author thinks.

use isis_lab::{Agent, Namespace};

use crate::{NET, ask, controller};

const LIMIT: &str = "match destination 203.0.113.7 protocol tcp then rate-limit 100pps per-source";
const BYPASS: &str = "lets block-listed traffic through";

#[test]
fn an_address_shows_the_rules_that_name_it_and_those_for_any_address() {
    let agent = controller("");
    let rules = "match destination 203.0.113.0/24 then discard\nmatch destination 198.51.100.0/24 then discard\n\
                 match source 192.0.2.1 then discard\nmatch source 203.0.113.8 then discard\n\
                 match protocol udp source-port 53 then discard\n";
    ask(&agent, "rule load -", rules).is(0, &[]);
    let shown = |address| {
        let rows = agent.show(&format!("rules --address {address}"));
        Vec::from_iter(
            rows.as_array()
                .unwrap()
                .iter()
                .map(|row| row["rule"].clone()),
        )
    };
    let dns = |family| format!("{family} match protocol udp source-port ==53 then discard");
    assert_eq!(
        shown("203.0.113.8"),
        [
            "match destination 203.0.113.0/24 then discard",
            "match source 203.0.113.8/32 then discard",
            &dns("ipv4")
        ]
    );
    assert_eq!(shown("2001:db8::1"), [dns("ipv6")]);
}

#[test]
fn a_rule_that_lets_packets_past_a_list_gets_a_warning() {
    let config = format!(
        "{NET}[[list]]\nfile = 'bad'\nrule = 'match source {{}} protocol tcp then discard'\n"
    );
    let mut agent = Agent::stopped(&Namespace::new(), &config);
    std::fs::write(agent.path("bad"), "198.51.100.0/24\n").unwrap();
    agent.run();
    let check = format!("check --config {} -", agent.path("config.toml").display());
    for (rule, warns) in [
        (LIMIT, true),
        ("match destination 203.0.113.8 then accept", true),
        ("match source 198.51.100.7 then mark 1", true),
        (&format!("{LIMIT} continue"), false),
        ("match destination 203.0.113.9 then discard", false),
        (
            "match destination 203.0.113.9 protocol udp then accept",
            false,
        ),
        (
            "match destination 203.0.113.9 source 192.0.2.1 then accept",
            false,
        ),
        ("match destination 2001:db8::1 then accept", false),
        ("match source 198.51.0.0/16 then accept", false),
        ("match protocol tcp then accept", false),
    ] {
        for command in [&format!("rule add {rule}"), "rule load -", &check] {
            let stderr = ask(&agent, command, rule).is(0, &[]).stderr;
            assert_eq!(
                stderr.contains(BYPASS),
                warns,
                "{command}, {rule}: {stderr}"
            );
        }
    }
}

#[test]
fn so_does_a_list_given_by_command_whichever_comes_first() {
    let agent = controller("");
    assert_eq!(ask(&agent, &format!("rule add {LIMIT}"), "").stderr, "");
    ask(&agent, "rule load --add -", &crate::discards(1..3)).is(0, &[BYPASS, "per-source"]);
    ask(&agent, &format!("rule add {LIMIT}"), "").is(0, &[BYPASS, "`continue`"]);
}

#[test]
fn check_warns_of_an_extension_header_given_as_a_protocol() {
    let agent = Agent::stopped(&Namespace::new(), NET);
    let warns = |filter: &str| {
        let outcome = ask(&agent, "check -", &format!("{filter} then discard")).is(0, &[]);
        outcome.stderr.contains("is an extension header")
    };
    for values in [
        "0", "43", "44", "ah", "60", "135", "139", "140", "udp 44", "43-44", "!=44",
    ] {
        assert!(warns(&format!("ipv6 match protocol {values}")), "{values}");
    }
    assert!(warns("match protocol 44"));
    for filter in [
        "ipv4 match protocol 44",
        "ipv6 match protocol esp 59",
        "ipv6 match protocol >17",
    ] {
        assert!(!warns(filter), "{filter}");
    }
}
