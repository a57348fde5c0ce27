//! What the tests of this target share.

pub use isis_lab::scripted::{Neighbor, Tap, pdu_of, tshark};
pub use isis_lab::{Agent, Namespace, veth, wait_until};
pub use isis_proto::wire::registry::*;
pub use nix::sys::signal::Signal;
pub use serde_json::Value;

/// The top of the configuration of system `number` in area 49.0001.
pub fn system(number: u16, more: &str) -> String {
    format!("net = '49.0001.0000.0000.{number:04x}.00'\nhostname = 'agent-{number}'\n{more}\n")
}

/// The section of a LAN interface. Its holding time outlasts a busy machine's pauses.
pub fn lan(name: &str, more: &str) -> String {
    format!("[[interface]]\nname = '{name}'\nhello-interval = 1\nhello-multiplier = 10\n{more}\n")
}

pub fn p2p(name: &str, more: &str) -> String {
    lan(name, &format!("network = 'point-to-point'\n{more}"))
}

/// Joins an interface of each namespace. Link `n` is 10.0.n.0/24 and 2001:db8:n::/64, and the near
/// end has address 1.
pub fn join(number: u8, near: (&Namespace, &str), far: (&Namespace, &str)) {
    let [a, c] = [1, 2].map(|host| format!("10.0.{number}.{host}/24"));
    let [b, d] = [1, 2].map(|host| format!("2001:db8:{number}::{host}/64"));
    veth((near.0, near.1, &[&a, &b]), (far.0, far.1, &[&c, &d]));
}

/// Namespaces in a row. Link `n`, from 1, goes from an `east` to the next one's `west`.
pub fn row<const N: usize>() -> [Namespace; N] {
    let all: [_; N] = std::array::from_fn(|_| Namespace::new());
    for (pair, number) in all.windows(2).zip(1..) {
        join(number, (&pair[0], "east"), (&pair[1], "west"));
    }
    all
}

/// Runs the cases at the same time, since they mostly wait.
pub fn side_by_side<T: Send + std::fmt::Debug>(
    cases: impl IntoIterator<Item = T>,
    run: impl Fn(T) + Sync,
) {
    std::thread::scope(|scope| {
        for case in cases {
            let thread = std::thread::Builder::new().name(format!("{case:?}"));
            thread.spawn_scoped(scope, || run(case)).unwrap();
        }
    });
}

/// The rows of `show WHAT --json`.
pub fn rows(agent: &Agent, what: &str) -> Vec<Value> {
    serde_json::from_value(agent.show(what)).unwrap()
}

pub fn counter(agent: &Agent, name: &str) -> u64 {
    let count = agent.show("counters")["isis"][name].as_u64();
    count.unwrap_or_else(|| panic!("there is no counter {name}"))
}

/// Waits until the agent has exactly `count` rules in `state`.
#[track_caller]
pub fn wait_for_rules(agent: &Agent, state: &str, count: u64) {
    wait_until(&format!("{count} rules are {state}"), || {
        agent.show("status")["rules"][state].as_u64().unwrap_or(0) == count
    });
}

/// Replaces the agent's rules with a discard for each of these hosts of 198.18.0.0/15.
pub fn load_rules(agent: &Agent, hosts: std::ops::Range<u32>) {
    let rule = |host| {
        let address = std::net::Ipv4Addr::from_bits(0xc612_0000 + host);
        format!("match destination {address} protocol udp source-port 53 then discard\n")
    };
    let file = agent.path("rules.txt");
    std::fs::write(&file, hosts.map(rule).collect::<String>()).unwrap();
    agent.cli(&format!("rule load {}", file.display()));
}
