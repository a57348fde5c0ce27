use std::collections::BTreeSet;
use std::fs::File;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::process::Command;

use isis_lab::{Agent, Namespace, PATIENCE, stdout_of, wait_until};

use crate::{DATAPLANE, Edge, LINK, NET, RULE, read_source, source};

const METRICS: &str = "[metrics]\nlisten = '127.0.0.1:9469'\n";

fn connect(namespace: &Namespace, port: u16) -> std::io::Result<TcpStream> {
    let stream = namespace.enter(|| TcpStream::connect(("127.0.0.1", port)))?;
    stream.set_read_timeout(Some(PATIENCE))?;
    Ok(stream)
}

/// The status code and the body.
fn answer(mut stream: TcpStream) -> (u16, String) {
    let mut text = String::new();
    stream.read_to_string(&mut text).unwrap();
    let (head, body) = text.split_once("\r\n\r\n").unwrap();
    (head[9..12].parse().unwrap(), body.to_owned())
}

fn ask(namespace: &Namespace, request: &str) -> (u16, String) {
    let mut stream = connect(namespace, 9469).unwrap();
    stream.write_all(request.as_bytes()).unwrap();
    answer(stream)
}

fn get(namespace: &Namespace, path: &str) -> (u16, String) {
    ask(
        namespace,
        &format!("GET {path} HTTP/1.1\r\nHost: edge\r\n\r\n"),
    )
}

/// The words of `text` that name one of our metrics.
fn metric_names(text: &str) -> BTreeSet<&str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words
        .filter(|word| {
            word.strip_prefix("isis_agent_")
                .is_some_and(|rest| !rest.is_empty())
        })
        .collect()
}

#[test]
fn metrics_tell_the_truth_and_pass_promtool() {
    let (edge, core) = (Edge::new(), Namespace::new());
    edge.join(&core);
    let bgp = "[bgp]\nlisten = '127.0.0.1'\nasn = 1\nrouter-id = '10.0.0.1'\n\
               [[bgp.peer]]\naddress = '127.0.0.2'\nasn = 2\npassive = true\n";
    let list = "[[list]]\nfile = '/absent/list'\n";
    let config =
        format!("{NET}hostname = 'a\"b\\c'\n{LINK}{DATAPLANE}{bgp}{list}{METRICS}max-rules = 3");
    let agent = Agent::start(&edge.inside, &config);
    assert_eq!(
        get(&edge.inside, "/health"),
        (503, "no IS-IS adjacency is up\n".into())
    );
    let _neighbor = Agent::start(&core, &format!("net = '49.0001.0000.0000.0002.00'\n{LINK}"));
    wait_until("the agent is healthy", || {
        get(&edge.inside, "/health") == (200, "ok\n".into())
    });

    // The busy rule is the last in order of precedence.
    let idle: String = (1..=50)
        .map(|host| format!("match destination 198.51.100.{host} then discard\n"))
        .collect();
    std::fs::write(agent.path("rules"), idle + RULE).unwrap();
    agent.cli(&format!("rule load {}", agent.path("rules").display()));
    edge.assert_filtered_by(&agent);
    let id = agent.rules()[50]["id"].as_str().unwrap().to_owned();

    let (code, page) = get(&edge.inside, "/metrics?x=1");
    assert_eq!(code, 200);
    for expected in [
        r#"isis_agent_packets_total{verdict="dropped"} 10"#,
        &format!(r#"isis_agent_rule_packets_total{{id="{id}"}} 10"#),
        &format!(r#"isis_agent_rule_bytes_total{{id="{id}"}} 1280"#),
        &format!(r#"isis_agent_rule_dropped_packets_total{{id="{id}"}} 10"#),
        r#"isis_agent_rules{state="installed"} 51"#,
        r#"isis_agent_adjacencies{interface="core"} 1"#,
        r#"isis_agent_filter_interface{interface="wan",state="native"} 1"#,
        r#"isis_agent_bgp_session_up{peer="127.0.0.2"} 0"#,
        r#"isis_agent_list_stale{file="/absent/list"} 1"#,
    ] {
        assert!(
            page.lines()
                .any(|line| line.trim_end_matches(".0") == expected),
            "{expected}\n{page}"
        );
    }
    assert_eq!(page.matches("isis_agent_rule_packets_total{").count(), 3);
    let digest = agent.show("status")["rules_digest"].take();
    let digest = u64::from_str_radix(digest.as_str().unwrap(), 16).unwrap();
    assert!(page.contains(&format!("\nisis_agent_rules_digest {digest}")));
    for reason in agent.show("counters")["isis"].as_object().unwrap().keys() {
        assert!(
            page.contains(&format!("{{reason=\"{reason}\"}}")),
            "{reason}"
        );
    }

    std::fs::write(agent.path("page"), &page).unwrap();
    stdout_of(
        Command::new("promtool")
            .args(["check", "metrics"])
            .stdin(File::open(agent.path("page")).unwrap()),
    );
    assert_eq!(
        metric_names(&read_source("docs/monitoring.md")),
        metric_names(&page)
    );
    assert!(
        metric_names(&read_source("packaging/examples/alerts.yml")).is_subset(&metric_names(&page))
    );

    edge.inside.ip("link del wan");
    wait_until("a lost interface is unhealthy", || {
        get(&edge.inside, "/healthz")
            .1
            .contains("wan is not filtered")
    });
}

#[test]
fn the_text_the_json_and_the_health_check_give_the_same_warnings() {
    let (edge, core) = (Edge::new(), Namespace::new());
    edge.join(&core);
    let bgp = "[bgp]\nlisten = '127.0.0.1'\nasn = 1\nrouter-id = '10.0.0.1'\n\
               [[bgp.peer]]\naddress = '127.0.0.2'\nasn = 2\n";
    let list = "[[list]]\nfile = '/absent/list'\n";
    let config = format!("{NET}{LINK}{DATAPLANE}{bgp}{list}{METRICS}");
    let agent = Agent::start(&edge.inside, &config);
    agent.cli("rule add --local match port 9 then redirect 198.51.100.1");
    std::fs::remove_file(agent.pin_dir().join("totals")).unwrap();
    edge.inside.ip("link set wan down");
    edge.inside.ip("link set wan name renamed");

    let faults = ["no IS-IS adjacency", "wan: there is no such", "redirect to"];
    let others = ["pin-dir", "the list /absent/list", "BGP peer 127.0.0.2"];
    let json = || -> Vec<String> {
        serde_json::from_value(agent.show("status")["warnings"].take()).unwrap()
    };
    let mut warnings = Vec::new();
    wait_until("the JSON has every warning, and the text the same", || {
        warnings = json();
        let text = agent.cli("show status");
        let text = text.lines().filter_map(|line| line.strip_prefix("Warning"));
        let is_there = |start: &&str| warnings.iter().any(|line| line.starts_with(start));
        faults.iter().chain(&others).all(is_there) && text.map(str::trim).eq(&warnings)
    });
    warnings.retain(|line| faults.iter().any(|start| line.starts_with(start)));
    assert_eq!(
        get(&edge.inside, "/health"),
        (503, warnings.join("\n") + "\n")
    );
}

#[test]
fn the_example_alerts_pass_promtool_and_fire() {
    let promtool = |action, file| {
        stdout_of(
            Command::new("promtool")
                .args([action, "rules"])
                .arg(source(file)),
        )
    };
    promtool("check", "packaging/examples/alerts.yml");
    promtool("test", "tests/tests/operate/alerts.test.yml");
}

#[test]
fn idle_and_bad_clients_keep_nobody_out() {
    let namespace = Namespace::new();
    let _agent = Agent::start(&namespace, &format!("{NET}{METRICS}"));
    let mut idle: Vec<_> = (0..100)
        .map(|_| connect(&namespace, 9469).unwrap())
        .collect();
    let mut slow = idle.pop().unwrap();
    slow.write_all(b"GET /metr").unwrap();

    assert_eq!(get(&namespace, "/metrics").0, 200);
    let (code, why) = answer(idle.remove(0));
    assert!(
        code == 408 || why.contains("over 64 clients"),
        "{code} {why}"
    );

    assert_eq!(get(&namespace, "/").0, 404);
    assert_eq!(
        ask(&namespace, "HEAD /metrics HTTP/1.0\r\n\r\n"),
        (200, String::new())
    );
    assert_eq!(ask(&namespace, "POST /metrics HTTP/1.1\r\n\r\n").0, 405);
    assert_eq!(ask(&namespace, "\x16\x03\x01 hello\r\n\r\n").0, 400);
    assert_eq!(get(&namespace, &"/long".repeat(10_000)).0, 431);
    assert_eq!(answer(slow).0, 408);
}

#[test]
fn clients_that_never_read_the_largest_page_are_cut_off_within_a_memory_cap() {
    let edge = Edge::new();
    let config = format!("{NET}{DATAPLANE}{METRICS}max-rules = 10000");
    let mut agent = Agent::start(&edge.inside, &config);
    let ports: String = (1000..1080).map(|port| format!("{port} ")).collect();
    let rule = |host| {
        format!(
            "match source {} port {ports}then discard\n",
            Ipv4Addr::from(host)
        )
    };
    std::fs::write(
        agent.path("rules"),
        String::from_iter((0..10_000).map(rule)),
    )
    .unwrap();
    agent.cli(&format!(
        "rule load --local {}",
        agent.path("rules").display()
    ));
    agent.process().cap_memory(256);
    let before = agent.process().descriptors().len();

    let mut deaf: Vec<_> = (0..63)
        .map(|_| connect(&edge.inside, 9469).unwrap())
        .collect();
    for client in &mut deaf {
        client.write_all(b"GET /metrics HTTP/1.1\r\n\r\n").unwrap();
    }
    let (code, page) = get(&edge.inside, "/metrics");
    assert_eq!((code, page.matches("_rule_info{").count()), (200, 10_000));
    wait_until("they are cut off", || {
        agent.process().descriptors().len() <= before
    });
    assert_eq!(get(&edge.inside, "/health").0, 200);
}

#[test]
fn the_listener_follows_reloads() {
    let namespace = Namespace::new();
    let agent = Agent::start(&namespace, &format!("{NET}{METRICS}"));
    let reload = |metrics: &str| {
        agent.configure(&format!("{NET}{metrics}"));
        agent.output(&["reload"]).status.success()
    };
    let listening = || [9469, 9470].map(|port| connect(&namespace, port).is_ok());
    assert!(!reload(&METRICS.replace("127.0.0.1", "192.0.2.99")));
    assert_eq!(get(&namespace, "/health").0, 200);
    assert!(reload(&METRICS.replace("9469", "9470")));
    assert_eq!(listening(), [false, true]);
    assert!(reload(""));
    assert_eq!(listening(), [false, false]);
}
