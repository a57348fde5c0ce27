//! `capture`.

use isis_lab::{Process, wait_until};
use nix::sys::signal::Signal;

use crate::{Edge, ask, controller, tshark};

/// A capture that has begun. Its messages go to `name`, and its packets to `name.pcapng`.
fn capture(edge: &Edge, name: &str, options: &str) -> Process {
    let mut command = edge.agent.command();
    command.arg("capture").args(options.split_whitespace());
    command
        .arg("--write")
        .arg(edge.agent.path(&format!("{name}.pcapng")));
    let process = Process::spawn(command, &edge.agent.path(name));
    wait_until("the capture has begun", || {
        process.log().contains("capturing")
    });
    process
}

#[test]
fn packets_are_saved_with_their_rule_and_verdict() {
    let edge = Edge::start("");
    let add = |rule| {
        edge.agent
            .cli(&format!("rule add ipv4 match {rule}"))
            .trim()
            .to_owned()
    };
    let (drops, marks) = (add("port 1 then discard"), add("port 2 then mark 8"));
    let fields = ["udp.dstport", "frame.len", "frame.cap_len", "frame.comment"];
    let dropped = format!("1\t1042\t256\tdropped, rule {drops}: ipv4 match port ==1");
    let passed = format!("2\t52\t52\tpassed, rule {marks}: ipv4 match port ==2");
    edge.send(1, 1000, 5);
    wait_until("those are counted", || {
        edge.agent.rules()[0]["packets"] == 5
    });

    let mut one_rule = capture(&edge, "one", &format!("--rule {marks} --count 3"));
    let second = format!(
        "capture --write {}",
        edge.agent.path("one.pcapng").display()
    );
    ask(&edge.agent, &second, "").is(1, &["another capture is running"]);
    edge.send(1, 1000, 5);
    edge.send(2, 10, 5);
    assert!(one_rule.wait().success());
    assert_eq!(
        tshark(&edge.agent.path("one.pcapng"), &fields),
        [&*passed; 3]
    );

    let mut all_rules = capture(&edge, "all", "");
    let file = edge.agent.path("all.pcapng");
    for port in [3, 1, 2] {
        edge.send(port, if port == 1 { 1000 } else { 10 }, 1);
    }
    wait_until("both packets are written", || {
        let written = String::from_utf8_lossy(&std::fs::read(&file).unwrap()).into_owned();
        written.contains(&drops) && written.contains(&marks)
    });
    all_rules.signal(Signal::SIGINT);
    assert!(all_rules.wait().success());
    assert_eq!(tshark(&file, &fields), [dropped, passed]);
}

#[test]
fn a_killed_capture_makes_way_and_a_refused_one_makes_no_file() {
    let edge = Edge::start("");
    let file = edge.agent.path("refused.pcapng");
    let unknown = format!("capture --rule 0123456789abcdef --write {}", file.display());
    ask(&edge.agent, &unknown, "").is(1, &["not in force"]);
    ask(&controller(""), &unknown, "").is(1, &["no [dataplane]"]);
    assert!(!file.exists());

    drop(capture(&edge, "killed", ""));
    wait_until("the next gets as far as its file", || {
        let next = ask(&edge.agent, "capture --write /dev/full", "");
        next.stderr.contains("cannot write /dev/full")
    });
}
