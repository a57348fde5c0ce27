//! Block lists by command and by configuration.

use std::process::Command;

use isis_lab::{Agent, Namespace, agent_binary, stdout_of, veth};
use nix::sys::signal::Signal;

use crate::{Edge, NET, Outcome, ask, column, controller, discard, speaker, wait_for_states};

const EACH: &str = "match source {} then discard";
const ERROR_PAGE: &str = "<html><title>503 Service Unavailable</title></html>\n";

fn load(agent: &Agent, options: &[&str], list: impl AsRef<[u8]>) -> Outcome {
    let mut command = agent.command();
    command.args(["rule", "load"]).args(options);
    Outcome::of(command.args(["--each", EACH, "-"]), list.as_ref())
}

fn write(agent: &Agent, file: &str, text: &str) {
    std::fs::write(agent.path(file), text).unwrap();
}

/// One field of each row of `show rules OPTIONS`.
fn selected(agent: &Agent, options: &str, field: &str) -> Vec<String> {
    let rows = agent.show(&format!("rules {options}"));
    let rows = rows.as_array().unwrap().iter();
    rows.map(|row| row[field].to_string().replace('"', ""))
        .collect()
}

#[test]
fn a_list_given_by_command_makes_a_rule_of_each_entry_or_changes_nothing() {
    let mut agent = controller("");
    let list = "# two\n10.0.0.1 ; L1\n10.0.0.1/32\n10.0.0.2-10.0.0.4\n2001:db8::/32\n";
    let rules = ["10.0.0.1/32", "10.0.0.2/31", "10.0.0.4/32", "2001:db8::/32"]
        .map(|entry| EACH.replace("{}", entry));
    assert_eq!(load(&agent, &[], list).is(0, &[]).stderr, "");
    assert_eq!(column(&agent, "rule"), rules);

    load(&agent, &[], "10.0.0.9\n10.0.0.256\n").is(2, &["standard input:2", "10.0.0.256"]);
    load(&agent, &[], ERROR_PAGE).is(2, &["not a list"]);
    load(&agent, &[], b"PK\x03\x04").is(2, &["save it as CSV"]);
    agent.stop(Signal::SIGKILL);
    agent.run();
    assert_eq!(column(&agent, "rule"), rules);

    write(&agent, "list", "10.0.0.7\n");
    let packed = Command::new("gzip")
        .arg("-c")
        .arg(agent.path("list"))
        .output()
        .unwrap();
    load(&agent, &["--local"], packed.stdout).is(0, &[]);
    assert_eq!(column(&agent, "rule"), [discard(7)]);
    assert_eq!(column(&agent, "source"), ["local"]);
}

#[test]
fn check_warns_of_entries_that_cover_this_hosts_addresses_and_gateways() {
    let (host, router) = (Namespace::new(), Namespace::new());
    veth(
        (&host, "eth0", &["10.1.0.2/24", "2001:db8::2/64"]),
        (&router, "eth0", &[]),
    );
    host.ip("route add default via 10.1.0.1");
    let check = |list: &str| {
        let mut command = host.command(agent_binary());
        Outcome::of(
            command.args(["check", "--each", EACH, "-"]),
            list.as_bytes(),
        )
    };
    let outcome = check("10.1.0.1\n2001:db8::/32\n198.51.100.0/24\n").is(
        0,
        &[
            "10.1.0.1/32 covers this host's gateway 10.1.0.1",
            "address 2001:db8::2",
            "`protect`",
        ],
    );
    assert_eq!(outcome.stdout, "standard input: ok, 3 rules, 2 warnings\n");
    check("0.0.0.0/0\n").is(0, &["address 10.1.0.2"]);
    assert_eq!(check("198.51.100.0/24\n").is(0, &[]).stderr, "");

    let agent = Agent::start(&host, NET);
    load(&agent, &["--local"], "10.0.0.0/8\n").is(0, &["gateway 10.1.0.1", "`protect`"]);
}

#[test]
fn a_long_list_shows_its_progress_only_on_a_terminal() {
    let agent = controller("");
    let line = |host: u32| format!("{}\n", std::net::Ipv4Addr::from_bits(0xc612_0000 + host));
    let list: String = (0..30_000).map(line).collect();
    write(&agent, "list", &list);
    let command = format!(
        "{:?} --socket control.sock rule load --local --each '{EACH}' list",
        agent_binary()
    );
    let mut terminal = Command::new("script");
    terminal
        .args(["-qec", &command, "/dev/null"])
        .env("TERM", "xterm");
    let shown = stdout_of(terminal.current_dir(agent.path("")));
    assert!(
        shown.contains("reading") && shown.contains("putting 30000 entries in force"),
        "{shown}"
    );
    assert_eq!(load(&agent, &["--local"], list).is(0, &[]).stderr, "");
}

#[test]
fn a_reload_keeps_counters_and_a_list_that_cannot_be_read_keeps_its_entries() {
    let mut edge = Edge::start("");
    edge.agent.configure(&format!(
        "{NET}[dataplane]\ninterfaces = ['eth0']\n[[list]]\nfile = 'a.netset'\n[[list]]\nfile = 'b.txt'\n"
    ));
    let reload = |agent: &Agent, a, b| {
        write(agent, "a.netset", a);
        write(agent, "b.txt", b);
        ask(agent, "reload", "")
    };
    assert!(edge.passes(4000));
    reload(&edge.agent, "192.0.2.2\n10.0.0.1\n", "10.0.0.2\n").is(0, &[]);
    assert!(!edge.passes(4000));
    reload(&edge.agent, "10.0.0.3\n192.0.2.2\n", "10.0.0.2\n").is(0, &[]);
    assert_eq!(
        selected(&edge.agent, "--list a.netset", "packets"),
        ["0", "1"]
    );
    assert_eq!(selected(&edge.agent, "--list b.txt", "rule"), [discard(2)]);
    assert_eq!(
        selected(&edge.agent, "--origin list", "source"),
        ["list"; 3]
    );
    ask(&edge.agent, "show rules --list c.txt", "").is(2, &["no [[list]]"]);
    ask(&edge.agent, "rule del match source 10.0.0.2", "").is(1, &["b.txt"]);

    reload(&edge.agent, ERROR_PAGE, "10.0.0.4\n").is(0, &["a.netset", "keeps its 2 old entries"]);
    assert_eq!(selected(&edge.agent, "--list b.txt", "rule"), [discard(4)]);
    assert!(!edge.passes(4000));

    edge.agent.stop(Signal::SIGKILL);
    std::fs::remove_file(edge.agent.path("a.netset")).unwrap();
    edge.agent.run();
    assert_eq!(
        selected(&edge.agent, "--list a.netset", "state"),
        ["installed"; 2]
    );
    assert!(
        edge.agent
            .cli("show status")
            .contains("keeps its 2 old entries")
    );

    reload(&edge.agent, "# none today\n", "10.0.0.4\n").is(0, &["holds no entry"]);
    assert!(edge.passes(4000));
    assert_eq!(edge.agent.show("status")["warnings"], serde_json::json!([]));
}

#[test]
fn a_list_past_max_rules_keeps_its_entries_and_holds_up_no_other() {
    let config =
        format!("{NET}[flowspec]\nmax-rules = 3\n[[list]]\nfile = 'a'\n[[list]]\nfile = 'b'\n");
    let mut agent = Agent::stopped(&Namespace::new(), &config);
    write(&agent, "a", "10.0.0.1\n");
    write(&agent, "b", "10.0.0.2\n");
    agent.run();
    write(&agent, "a", "10.0.1.1\n10.0.1.2\n10.0.1.3\n");
    write(&agent, "b", "10.0.0.3\n");
    ask(&agent, "reload", "").is(0, &["keeps its old entry", "`max-rules` is 3"]);
    assert_eq!(column(&agent, "rule"), [discard(1), discard(3)]);
    load(&agent, &["--local"], "10.0.1.1\n10.0.1.2\n").is(1, &["`max-rules` is 3"]);
    let config = agent.path("config.toml");
    ask(&agent, &format!("check --config {}", config.display()), "").is(2, &["`max-rules` is 3"]);
}

#[test]
fn a_list_past_max_steps_keeps_its_entries_until_the_bound_is_raised() {
    let config = |max_steps: u32| {
        format!(
            "{NET}[dataplane]\nmax-steps = {max_steps}\n[[list]]\nfile = 'a'\nrule = 'match source {{}} protocol udp then mark 1 continue'\n"
        )
    };
    let mut agent = Agent::stopped(&Namespace::new(), &config(8));
    write(&agent, "a", "10.0.0.1\n");
    agent.run();
    // One packet would meet them all.
    let nested: String = (17..=32)
        .map(|length| format!("10.0.0.0/{length}\n"))
        .collect();
    write(&agent, "a", &nested);
    ask(&agent, "reload", "").is(0, &["keeps its old entry", "`max-steps`"]);
    assert_eq!(column(&agent, "state"), ["installed"]);
    agent.stop(Signal::SIGTERM);
    agent.run();
    assert_eq!(column(&agent, "state"), ["installed"]);
    assert!(agent.cli("show status").contains("keeps its old entry"));

    agent.configure(&config(1000));
    assert_eq!(ask(&agent, "reload", "").is(0, &[]).stderr, "");
    assert_eq!(column(&agent, "state"), ["installed"; 16]);
}

#[test]
fn an_entry_outlives_a_command_and_another_list_with_its_filter() {
    let config = format!(
        "{NET}[[list]]\nfile = 'a'\n[[list]]\nfile = 'b'\nrule = 'match source {{}} then mark 1'\n"
    );
    let mut agent = Agent::stopped(&Namespace::new(), &config);
    write(&agent, "a", "10.0.0.1\n");
    write(&agent, "b", "10.0.0.1\n");
    agent.run();
    let in_force = |action: &str| {
        assert_eq!(
            selected(&agent, "--state valid", "rule"),
            [format!("match source 10.0.0.1/32 then {action}")]
        );
    };
    in_force("discard");
    for options in ["--local ", ""] {
        agent.cli(&format!(
            "rule add {options}match source 10.0.0.1 then accept"
        ));
        in_force("accept");
        assert_eq!(
            selected(&agent, "--origin list", "state"),
            ["superseded"; 2]
        );
        agent.cli("rule del match source 10.0.0.1");
        in_force("discard");
    }
    ask(&agent, "rule load -", "").is(0, &[]);
    in_force("discard");
    write(&agent, "a", "");
    agent.cli("reload");
    in_force("mark 1");
}

#[test]
fn only_announced_rules_travel_and_count_in_the_digest() {
    let (near, far) = (Namespace::new(), Namespace::new());
    veth(
        (&near, "eth0", &["192.0.2.1/24"]),
        (&far, "eth0", &["192.0.2.2/24"]),
    );
    let lists = "[[list]]\nfile = 'all'\nannounce = true\n[[list]]\nfile = 'own'\n";
    let mut origin = Agent::stopped(&near, &speaker(1, 1, lists, &["eth0"]));
    write(&origin, "all", "10.0.0.1\n");
    write(&origin, "own", "10.0.0.2\n");
    origin.run();
    let edge = Agent::start(&far, &speaker(1, 2, "[dataplane]", &["eth0"]));
    let digest = |agent: &Agent| {
        agent.show("status")["rules_digest"]
            .as_str()
            .unwrap()
            .to_owned()
    };
    wait_for_states(&edge, &["installed"]);
    let first = digest(&origin);
    assert_eq!((digest(&edge), first.len()), (first.clone(), 12));
    assert!(edge.cli("show status").contains(&first));

    origin.stop(Signal::SIGTERM);
    origin.run();
    origin.cli(&format!("rule add {}", discard(3)));
    wait_for_states(&edge, &["installed"; 2]);
    assert_eq!(edge.show("counters")["rules"]["departed"], 0);
    origin.cli(&format!("rule del {}", discard(3)));

    origin.cli("rule add match source 10.0.0.1 then mark 1");
    assert_ne!(digest(&origin), first, "the actions count");
    isis_lab::wait_until("the edge agrees", || digest(&edge) == digest(&origin));
    edge.cli("rule add --local match source 10.0.0.1 then accept");
    assert_ne!(
        digest(&edge),
        digest(&origin),
        "a local rule has displaced an announced one"
    );
    origin.cli("rule del match source 10.0.0.1");
    assert_eq!(digest(&origin), first);
}

#[test]
fn a_file_can_be_added_to_the_rules_that_stand_for_a_time() {
    let mut agent = controller("");
    agent.cli(&format!("rule add {}", discard(1)));
    ask(&agent, "rule load --add --for 1h -", &crate::discards(1..3)).is(0, &[]);
    load(&agent, &["--add"], "10.0.0.3\n").is(0, &[]);
    agent.stop(Signal::SIGKILL);
    agent.run();
    let expires = column(&agent, "expires")
        .into_iter()
        .map(|time| !time.is_empty());
    assert_eq!(
        Vec::from_iter(expires),
        [false, true, false],
        "a lasting rule is not cut short"
    );

    let replacing = "match source 10.0.0.3 then mark 1\nmatch source 10.0.0.4 then discard\n";
    ask(&agent, "rule load --add --for 1s -", replacing).is(0, &["will not come back"]);
    wait_for_states(&agent, &["valid"; 2]);
    assert_eq!(column(&agent, "rule"), [discard(1), discard(2)]);

    stdout_of(agent.command().args(["rule", "load", "--add", "/dev/null"]));
    assert_eq!(agent.rules().len(), 2);
    ask(&agent, "rule load --for 1s -", &discard(5)).is(0, &[]);
    wait_for_states(&agent, &[]);
}

#[test]
fn a_field_names_the_column_and_each_list_of_one_file_keeps_its_own_entries() {
    let lists = "[[list]]\nfile = 'a'\nfield = 'src_ip'\n[[list]]\nfile = 'a'\nfield = 2\n";
    let mut agent = Agent::stopped(&Namespace::new(), &format!("{NET}{lists}"));
    let table = "src_ip,dst_ip\n10.0.0.1,10.0.0.2\n";
    write(&agent, "a", table);
    agent.run();
    assert_eq!(column(&agent, "rule"), [discard(1), discard(2)]);
    agent.stop(Signal::SIGKILL);
    write(&agent, "a", ERROR_PAGE);
    agent.run();
    assert_eq!(column(&agent, "rule"), [discard(1), discard(2)]);

    let other = table.replace("10.0.0.2", "10.0.0.3");
    load(&agent, &[], &other).is(2, &["--field"]);
    load(&agent, &["--field", "dst_ip"], &other).is(0, &[]);
    assert_eq!(selected(&agent, "--origin command", "rule"), [discard(3)]);
    let mut check = agent.command();
    check.args(["check", "--each", EACH, "--print", "--field", "1", "-"]);
    assert_eq!(
        Outcome::of(&mut check, table.as_bytes()).stdout,
        discard(1) + "\n"
    );
}

#[test]
fn a_small_gzip_of_filling_is_refused_in_little_memory() {
    let gzip = |agent: &Agent, bytes: &[u8]| {
        std::fs::write(agent.path("plain"), bytes).unwrap();
        let mut command = Command::new("gzip");
        command
            .arg("-c")
            .arg(agent.path("plain"))
            .output()
            .unwrap()
            .stdout
    };
    let shapes: [(&str, &[u8]); 4] = [
        ("10.0.0.9", b","),
        ("10.0.0.9", b" a"),
        ("[", b"0,"),
        ("#", b"\xe9"),
    ];
    let lists = String::from_iter((0..shapes.len()).map(|at| format!("[[list]]\nfile = '{at}'\n")));
    let mut agent = Agent::stopped(&Namespace::new(), &format!("{NET}{lists}"));
    (0..shapes.len()).for_each(|at| write(&agent, &at.to_string(), &format!("10.0.0.{at}\n")));
    agent.run();
    for (at, (start, filling)) in shapes.into_iter().enumerate() {
        let mebibyte = gzip(&agent, &filling.repeat((1 << 20) / filling.len()));
        let packed = [gzip(&agent, start.as_bytes()), mebibyte.repeat(127)].concat();
        std::fs::write(agent.path(&at.to_string()), packed).unwrap();
    }
    agent.process().cap_memory(256);
    let warnings = ask(&agent, "reload", "").is(0, &[]).stderr;
    assert_eq!(
        warnings.matches("keeps its old entry").count(),
        shapes.len(),
        "{warnings}"
    );
    assert_eq!(column(&agent, "rule"), [0, 1, 2, 3].map(discard));
}
