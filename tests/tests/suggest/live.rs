//! Samples of the running XDP program's traffic, and the guide that uses them.

use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use isis_lab::classifier::{Packet, Program, UDP};
use isis_lab::demo::Flow;
use isis_lab::{Agent, Namespace, agent_binary, stdout_of, veth, wait_until};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::NET;

/// What `bpftool` prints of the first value of a pinned map.
fn first_value(agent: &Agent, pin: &str) -> Value {
    let mut dump = Command::new("bpftool");
    dump.args(["-j", "map", "dump", "pinned"]);
    let dump = stdout_of(dump.arg(agent.pin_dir().join(pin)));
    serde_json::from_str::<Value>(&dump).unwrap()[0]["formatted"]["value"].take()
}

fn is_sampling(agent: &Agent) -> bool {
    first_value(agent, "survey")["round"].as_u64().unwrap() != 0
}

/// A request on the control socket.
fn survey(agent: &Agent, position: &Value) -> Value {
    use std::io::Write;
    let mut socket = std::os::unix::net::UnixStream::connect(agent.path("control.sock")).unwrap();
    writeln!(socket, "{}", json!({ "survey": position })).unwrap();
    serde_json::from_slice::<Value>(std::io::read_to_string(socket).unwrap().as_bytes()).unwrap()["done"].take()
}

#[test]
fn samples_are_bounded_and_unbiased_and_end_with_their_last_reader() {
    let agent = Agent::start(&Namespace::new(), &format!("{NET}[dataplane]"));
    agent.cli("rule add match destination 203.0.113.8 then discard");
    let program = Program::from_pin(&agent.pin_dir().join("program"));
    let classifier = first_value(&agent, "filter");
    let mut position = survey(&agent, &Value::Null)["position"].take();
    assert!(is_sampling(&agent) && classifier.is_u64());
    assert_eq!(first_value(&agent, "filter"), classifier);

    // The first meets no rule, and comes three times as often.
    let frames =
        ["203.0.113.7:1", "203.0.113.8:1"].map(|to| Packet::new(UDP, "192.0.2.1:1", to).frame());
    let (mut samples, mut seconds, mut last_news) = (Vec::new(), 0.0, 0.0);
    let is_sent = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for _ in 0..40 {
                program.repeat(&frames[0], 30_000);
                program.repeat(&frames[1], 10_000);
            }
            is_sent.store(true, Relaxed);
        });
        wait_until("all samples have come", || {
            let mut batch = survey(&agent, &position);
            let new = batch["packets"].as_array_mut().unwrap();
            let is_quiet = is_sent.load(Relaxed) && new.is_empty();
            samples.append(new);
            assert_eq!(
                batch["position"]["run"], position["run"],
                "the lease ran out"
            );
            position = batch["position"].take();
            let elapsed: Duration = serde_json::from_value(position["elapsed"].clone()).unwrap();
            seconds = elapsed.as_secs_f64();
            if !is_quiet {
                last_news = seconds;
            }
            seconds > last_news + 1.5
        });
    });
    assert_eq!(agent.show("counters")["dataplane"]["samples_skipped"], 0);
    // Each halving of the chance allows 250 more, and the agent may undo some twice a second.
    let most = 10_000.0 * last_news + 1000.0 + 250.0 * 16.0 * (1.0 + 2.0 * last_news);
    assert!(
        (samples.len() as f64) < most,
        "{} in {seconds} s",
        samples.len()
    );
    for (verdict, sent) in [("passed", 1_200_000.0), ("dropped", 400_000.0)] {
        let own = samples.iter().filter(|sample| sample["verdict"] == verdict);
        let weights = Vec::from_iter(own.map(|sample| sample["one_in"].as_f64().unwrap()));
        let deviation = weights.iter().map(|w| w * w).sum::<f64>().sqrt();
        let estimate: f64 = weights.iter().sum();
        println!(
            "{verdict}: {estimate} of {sent}, ±{deviation:.0}, {} samples",
            weights.len()
        );
        assert!((estimate - sent).abs() < 5.0 * deviation && deviation < 0.1 * sent);
    }
    wait_until("the sampling ends", || !is_sampling(&agent));
}

#[test]
fn after_a_flood_each_packet_is_sampled_as_it_came_and_a_crash_ends_the_sampling() {
    let mut agent = Agent::start(&Namespace::new(), &format!("{NET}[dataplane]"));
    let program = Program::from_pin(&agent.pin_dir().join("program"));
    let frame = |host| Packet::new(UDP, "192.0.2.1:1", &format!("203.0.113.{host}:1")).frame();
    let kinds = [
        ("accept", "passed"),
        ("discard", "dropped"),
        ("mark 46", "passed"),
        ("discard action sample", "dropped"),
    ];
    for (host, (action, _)) in kinds.iter().enumerate() {
        agent.cli(&format!(
            "rule add match destination 203.0.113.{host} then {action}"
        ));
    }
    let halvings = || first_value(&agent, "survey")["survey"]["halvings"].take();
    wait_until("a flood makes samples rare", || {
        survey(&agent, &Value::Null);
        program.repeat(&frame(9), 1_000_000);
        halvings() != 0
    });
    let mut position = Value::Null;
    wait_until("they are frequent again", || {
        position = survey(&agent, &Value::Null)["position"].take();
        halvings() == 0
    });

    let mut expected = Vec::new();
    for (host, (_, verdict)) in kinds.iter().chain([&("no rule", "passed")]).enumerate() {
        program.run(&frame(host));
        expected.push(json!([hex::encode(frame(host)), verdict, 1]));
    }
    let mut samples = Vec::new();
    wait_until("the samples have come", || {
        let batch = survey(&agent, &position);
        let all = batch["packets"].as_array().unwrap().iter();
        samples = Vec::from_iter(all.map(|it| json!([it["start"], it["verdict"], it["one_in"]])));
        samples.len() >= expected.len()
    });
    assert_eq!(samples, expected);

    agent.stop(Signal::SIGKILL);
    assert!(is_sampling(&agent));
    wait_until("the program ends the sampling", || {
        assert_eq!(program.run(&frame(1)).0, isis_lab::classifier::Xdp::Drop);
        !is_sampling(&agent)
    });
}

#[test]
fn sampling_follows_the_rules_into_a_larger_program() {
    let agent = Agent::start(&Namespace::new(), &format!("{NET}[dataplane]"));
    let mut command = agent.command();
    let command = command
        .args(["suggest", "--live", "2s"])
        .stdout(Stdio::piped());
    let suggest = command.spawn().unwrap();
    wait_until("it samples", || is_sampling(&agent));
    let rule = |host: u32| {
        format!(
            "match source {} then discard\n",
            std::net::Ipv4Addr::from_bits(host * 7919)
        )
    };
    std::fs::write(
        agent.path("rules.txt"),
        String::from_iter((1..20_000).map(rule)),
    )
    .unwrap();
    agent.cli(&format!(
        "rule load --local {}",
        agent.path("rules.txt").display()
    ));
    let output = suggest.wait_with_output().unwrap();
    assert!(output.status.success() && output.stdout.ends_with(b"# No attack found.\n"));

    let program = Program::from_pin(&agent.pin_dir().join("program"));
    let frame = Packet::new(UDP, "0.0.30.239:1", "203.0.113.7:1").frame();
    wait_until("the sampling ends", || !is_sampling(&agent));
    assert_eq!(program.run(&frame).0, isis_lab::classifier::Xdp::Drop);
}

#[test]
fn live_needs_a_dataplane_and_a_sensible_time() {
    let agent = Agent::start(&Namespace::new(), NET);
    for (arguments, status, phrase) in [
        ("--live 1s", 1, "no [dataplane]"),
        ("--live 0s", 2, "from 100ms to 10m"),
        ("--live 1s attack.pcap", 2, "cannot be used with"),
        ("--json", 2, "required"),
    ] {
        let output = agent.output(&Vec::from_iter(
            ["suggest"].into_iter().chain(arguments.split(' ')),
        ));
        let complaint = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(status) && complaint.contains(phrase),
            "{complaint}"
        );
    }
}

#[test]
fn the_guide_stops_an_attack_and_spares_the_customer() {
    let guide = include_str!("../../../docs/under-attack.md");
    let blocks = guide.split("```sh\n").skip(1);
    let blocks = Vec::from_iter(blocks.map(|rest| rest.split("```").next().unwrap()));
    let [baseline, suggest, announce, watch, per_source, withdraw] = blocks[..] else {
        panic!("the guide has {} blocks of commands", blocks.len());
    };

    let (inside, outside) = (Namespace::new(), Namespace::new());
    veth(
        (&inside, "eth0", &["203.0.113.7/24"]),
        (&outside, "eth0", &["203.0.113.10/24", "203.0.113.66/24"]),
    );
    let agent = Agent::start(&inside, &format!("{NET}[dataplane]\ninterfaces = ['eth0']"));
    agent.cli("rule add match destination 198.51.100.1 then discard");
    let run = |block: &str| {
        let (binary, socket) = (agent_binary(), agent.path("control.sock"));
        let command = format!("{} --socket {} ", binary.display(), socket.display());
        let script = block.replace("isis-agent ", &command);
        let script = script
            .replace("duration:60", "duration:3")
            .replace("--live 5s", "--live 2s");
        let mut shell = inside.command("sh");
        stdout_of(shell.current_dir(agent.path("")).args(["-ec", &script]))
    };
    let flow =
        |from, to, rate, payload| Flow::start((&outside, from), (&inside, to), rate, payload);

    let mut customer = flow("203.0.113.10:40000", "203.0.113.7:443", 400, 200);
    run(baseline);
    let flood = flow("203.0.113.66:123", "203.0.113.7:4000", 5000, 440);
    let suggested = run(suggest);
    assert!(
        suggested.contains("NTP amplification") && suggested.contains("then discard"),
        "{suggested}"
    );
    assert_eq!(agent.rules().len(), 1);
    run(announce);
    assert_eq!(agent.rules().len(), 2);
    let mut before = (flood.sent(), flood.received());
    wait_until("a thousand packets of the flood are lost in a row", || {
        if flood.received() != before.1 {
            before = (flood.sent(), flood.received());
        }
        flood.sent() > before.0 + 1000
    });
    assert!(run(watch).contains("source-port ==123"));
    customer.stop();
    wait_until("all the customer's packets arrive", || {
        customer.received() == customer.sent()
    });

    run(per_source);
    run(withdraw);
    let left = Vec::from_iter(agent.rules().iter().map(|row| row["rule"].to_string()));
    assert!(
        left.len() == 2 && !left.concat().contains("source-port"),
        "{left:?}"
    );
}
