//! Past each limit comes a clear refusal, and what was running keeps running.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::process::Command;

use isis_lab::{Agent, Namespace, PATIENCE, agent_binary, wait_until};

use crate::{NET, Outcome, ask, column, controller, discard, discards};

fn connect(agent: &Agent) -> UnixStream {
    let stream = UnixStream::connect(agent.path("control.sock")).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

fn answer(mut stream: UnixStream) -> String {
    let mut reply = Vec::new();
    // Closing with input unread resets the connection, after the answer.
    let _ = stream.read_to_end(&mut reply);
    String::from_utf8(reply).unwrap()
}

#[test]
fn max_rules_refuses_a_whole_command() {
    let agent = controller("[flowspec]\nmax-rules = 3");
    ask(&agent, "rule load --local -", &discards(0..3)).is(0, &[]);
    ask(&agent, &format!("rule add {}", discard(3)), "").is(1, &["`max-rules` is 3"]);
    ask(&agent, "rule load -", &discards(5..9)).is(1, &["`max-rules` is 3"]);
    assert_eq!(column(&agent, "rule"), [0, 1, 2].map(discard));
    ask(&agent, "rule load -", &discards(5..8)).is(0, &[]);
}

#[test]
fn rules_that_overflow_the_lsps_change_nothing() {
    let mut agent = controller("");
    ask(&agent, "rule load -", &discards(0..2)).is(0, &[]);
    let own_octets = |agent: &Agent| agent.show("status")["levels"][0]["own_octets"].clone();
    let before = own_octets(&agent);
    ask(&agent, "rule load -", &discards(1..30_000)).is(1, &["256 LSP fragments", "--local"]);
    assert_eq!(column(&agent, "rule"), [0, 1].map(discard));
    assert_eq!(own_octets(&agent).as_u64().unwrap(), before);
    agent.stop(nix::sys::signal::Signal::SIGKILL);
    agent.run();
    assert_eq!(column(&agent, "rule"), [0, 1].map(discard));
    ask(&agent, "rule load -", &discards(0..20_000)).is(0, &[]);
}

#[test]
fn the_most_rules_fit_a_bounded_memory() {
    let mut agent = controller("");
    ask(&agent, "rule load --local -", &discards(0..250_000)).is(0, &[]);
    ask(
        &agent,
        &format!("rule add --local {}", discard(250_000)),
        "",
    )
    .is(1, &["`max-rules` is 250000"]);
    assert_eq!(agent.show("status")["rules"]["valid"], 250_000);
    let status = std::fs::read_to_string(format!("/proc/{}/status", agent.process().id())).unwrap();
    let peak = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:"))
        .unwrap();
    assert!(
        peak.trim_end_matches("kB").trim().parse::<usize>().unwrap() < 375 << 10,
        "{peak}"
    );
}

#[test]
fn endless_or_huge_input_is_refused_within_a_memory_cap() {
    let capped = |arguments: &str, input: &str| {
        let script = format!("ulimit -v 1000000; exec \"$0\" {arguments}");
        Outcome::of(
            Command::new("sh").args(["-c", &script]).arg(agent_binary()),
            input.as_bytes(),
        )
    };
    capped("check /dev/zero", "").is(2, &["limit of 128 MiB"]);
    capped("check --config /dev/zero", "").is(2, &["limit of 4 MiB"]);
    capped(
        "check --local -",
        &format!("match port {}then discard", "1 ".repeat(5_000_000)),
    )
    .is(2, &["4095"]);
    let report = capped("check -", &"junk\n".repeat(2_000_000))
        .is(2, &["more"])
        .stderr;
    assert!(report.len() < 1 << 20);
    let two_rules = |n| format!("match port {} {} then discard\n", n / 1000, n % 1000);
    capped("check -", &String::from_iter((0..600_000).map(two_rules)))
        .is(2, &["input:500001:1: error", "more than 1000000 rules"]);
    capped("check -", &"match source ::1\n".repeat(200_000)).is(0, &["more"]);
}

#[test]
fn junk_and_oversized_requests_are_answered() {
    let agent = controller("");
    let mut junk = connect(&agent);
    junk.write_all(b"\xff{\n").unwrap();
    assert!(answer(junk).contains("does not know this request"));

    let mut endless = connect(&agent);
    let megabyte = vec![b' '; 1 << 20];
    assert!((0..200).any(|_| endless.write_all(&megabyte).is_err()));
    assert!(answer(endless).contains("at most 160 MiB"));
    agent.cli("show status");
}

#[test]
fn silent_clients_are_limited_in_number_and_in_time() {
    let agent = controller("");
    let mut silent: Vec<_> = (0..100).map(|_| connect(&agent)).collect();
    agent.cli(&format!("rule add {}", discard(1)));
    silent.extend((0..50).map(|_| connect(&agent)));
    let answers: Vec<_> = silent.into_iter().map(answer).collect();
    let saying = |phrase| {
        answers
            .iter()
            .filter(|answer| answer.contains(phrase))
            .count()
    };
    assert!(saying("limit of 128 clients") > 0);
    assert_eq!(
        saying("limit of 128 clients") + saying("no whole request came within 10s"),
        150
    );
    wait_until("there is room again", || {
        ask(&agent, "show status", "").status == 0
    });
}

#[test]
fn clients_that_trickle_or_never_read_are_cut_off_and_hold_up_no_change() {
    let agent = controller("");
    ask(&agent, "rule load --local -", &discards(0..20_000)).is(0, &[]);
    let mut deaf = connect(&agent);
    deaf.write_all(b"{\"rules\":{}}\n").unwrap();
    let mut trickling = connect(&agent);
    agent.cli(&format!("rule del {}", discard(1)));
    wait_until("both are cut off", || {
        trickling.write_all(b" ").is_err() & deaf.write_all(b" ").is_err()
    });
    assert!(answer(trickling).contains("no whole request came within 10s"));
    assert!(!answer(deaf).ends_with('\n'));
}

#[test]
fn check_and_the_daemon_agree_on_how_many_rules_fit_the_lsps() {
    let config = format!("{NET}[flowspec]\nrules-file = \"rules.txt\"");
    let mut agent = Agent::stopped(&Namespace::new(), &config);
    let check = |count| {
        std::fs::write(agent.path("rules.txt"), discards(0..count)).unwrap();
        let config = agent.path("config.toml");
        ask(&agent, &format!("check --config {}", config.display()), "")
    };
    let said = check(30_000).is(2, &["256 LSP fragments"]).stderr;
    let too_many = said.split(' ').nth(2).unwrap().parse::<usize>().unwrap();
    let most = 30_000 - too_many;
    // As docs/limits.md says.
    assert!((21_000..23_000).contains(&most), "{most}");
    check(most).is(0, &[]);
    agent.run();
    assert_eq!(agent.show("status")["rules"]["valid"], most);
    ask(&agent, &format!("rule add {}", discard(most)), "").is(1, &["256 LSP fragments"]);
}
