//! BGP FlowSpec into IS-IS, with real and scripted peers.

mod blackholes;
mod exabgp;
mod gobgp;
mod limits;
mod recipes;
mod restarts;
mod routers;
mod same_bytes;
mod sessions;
mod transport;

use isis_lab::peers::{Chain, peering};
use isis_lab::{Agent, Namespace, UdpSink, send_udp, wait_until};

const NET: &str = "net = '49.0001.0000.0000.0001.00'\n";

/// An agent with no IS-IS link and no dataplane, and the detector's namespace.
fn controller(bgp: &str) -> (Agent, Namespace) {
    let (namespace, detector) = peering();
    (Agent::start(&namespace, &format!("{NET}{bgp}")), detector)
}

/// Waits until the rules in force are exactly `expected`, in any order.
#[track_caller]
fn wait_for_rules(agent: &Agent, expected: &[&str]) {
    let mut expected = expected.to_vec();
    expected.sort_unstable();
    let mut seen = Vec::new();
    wait_until(&format!("the rules in force are {expected:#?}"), || {
        let rows = agent.rules();
        let in_force = rows
            .iter()
            .filter(|row| row["state"] == "installed" || row["state"] == "valid");
        let mut rules: Vec<_> = in_force
            .map(|row| row["rule"].as_str().unwrap().to_owned())
            .collect();
        rules.sort_unstable();
        if rules != seen {
            println!("in force: {rules:#?}");
        }
        seen = rules;
        seen == expected
    });
}

/// Waits until a rule from BGP is refused for a reason that has `words` in it.
#[track_caller]
fn wait_for_refusal(agent: &Agent, words: &str) {
    wait_until(&format!("a rule is refused with `{words}`"), || {
        agent.rules().iter().any(|row| {
            let reason = row["reason"].as_str().unwrap_or_default();
            row["state"] == "refused" && row["source"] == "bgp" && reason.contains(words)
        })
    });
}

/// How many of ten datagrams to port 4000 reach the edge, over IPv4 and over IPv6.
fn delivered(chain: &Chain) -> [usize; 2] {
    [
        ("203.0.113.9", "203.0.113.7"),
        ("[2001:db8:e::9]", "[2001:db8:e::7]"),
    ]
    .map(|(from, to)| {
        let mut sink = UdpSink::bind(&chain.inside, &format!("{to}:4000"));
        let mut marker = UdpSink::bind(&chain.inside, &format!("{to}:4001"));
        // Datagrams from one CPU arrive in order, so the marker shows that the ten have had their turn.
        chain.outside.enter(|| {
            let mut cpus = nix::sched::CpuSet::new();
            cpus.set(nix::sched::sched_getcpu().unwrap()).unwrap();
            nix::sched::sched_setaffinity(nix::unistd::Pid::from_raw(0), &cpus).unwrap();
            let mut send = |port, count, total| {
                send_udp(
                    &chain.outside,
                    &format!("{from}:0"),
                    &format!("{to}:{port}"),
                    100,
                    count,
                );
                wait_until("the marker arrives", || marker.received() >= total);
            };
            // The first also resolves the neighbour.
            send(4001, 1, 1);
            send(4000, 10, 1);
            send(4001, 1, 2);
        });
        sink.received()
    })
}
