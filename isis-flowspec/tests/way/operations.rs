//! Routine operations, one at a time, on agents that hang off a ring of routers.

use std::time::Duration;

use isis_proto::wire::IsReach;
use isis_proto::{CircuitConfig, Config, Levels};
use rand::RngExt;
use rand::seq::SliceRandom;

use crate::domain::Domain;

const ROUTERS: usize = 4;
/// Each agent's levels, and its router. Routers 0 and 1 are area 1, and 2 and 3 are area 2.
const AGENTS: [(Levels, usize); 7] = [
    (Levels::L1, 0),
    (Levels::Both, 1),
    (Levels::L1, 1),
    (Levels::L2, 0),
    (Levels::L2, 2),
    (Levels::Both, 2),
    (Levels::L1, 3),
];
/// Longer than a router takes to tell of two changes, and a LAN to exchange its CSNPs.
const RECOVERY: Duration = Duration::from_secs(75);

#[derive(Clone, Copy, Debug)]
enum Fault {
    Overload,
    HighestMetric,
    QuickRestart,
    LongStop,
    LostState,
    CutOff,
    RouterRestart,
}

/// Each node's link has the node's index.
fn domain(seed: u64, hold: Duration) -> Domain {
    let mut domain = Domain::new(seed);
    let area = |router: usize| 1 + router as u16 / 2;
    for router in 0..ROUTERS {
        domain.add_router(area(router), Levels::Both);
    }
    for router in 0..ROUTERS {
        domain.connect(&[router, (router + 1) % ROUTERS], &CircuitConfig::default());
    }
    for (levels, router) in AGENTS {
        let agent = domain.add_agent(area(router), levels, true, hold);
        domain.connect(&[router, agent], &CircuitConfig::default());
        domain.network.reconfigure(agent, |config| {
            (config.circuits.values_mut()).for_each(|circuit| circuit.priority = 0);
        });
    }
    domain
}

fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// Lets time pass, with a change of rules at its start.
fn change_and_run(domain: &mut Domain, span: Duration) {
    domain.withdraw(0.05);
    domain.announce(15);
    domain.run(span);
}

fn drain(domain: &mut Domain, router: usize, set: fn(&mut Config, bool)) {
    domain.watch.in_maintenance.insert(router);
    domain
        .network
        .reconfigure(router, |config| set(config, true));
    change_and_run(domain, seconds(40));
    domain.assert_converged();
    domain
        .network
        .reconfigure(router, |config| set(config, false));
}

fn cause(domain: &mut Domain, fault: Fault, is_held: bool) {
    let router = domain.random.random_range(0..ROUTERS);
    let agent = ROUTERS + domain.random.random_range(0..AGENTS.len());
    domain.watch.context += &format!(", {fault:?} (router {router} or agent {agent})");
    match fault {
        Fault::Overload => drain(domain, router, |config, on| config.overload = on),
        Fault::HighestMetric => drain(domain, router, |config, on| {
            let metric = if on { IsReach::MAX_METRIC } else { 10 };
            config
                .circuits
                .values_mut()
                .for_each(|circuit| circuit.metric = metric);
        }),
        Fault::QuickRestart | Fault::LongStop => {
            let is_long = matches!(fault, Fault::LongStop);
            let downtime = seconds(if is_long { 12 } else { 2 });
            domain.watch.rules_may_depart = is_long && !is_held;
            domain.stop(agent);
            change_and_run(domain, downtime);
            domain.network.restart(agent);
            domain.start(agent, downtime);
            domain.run(seconds(10));
            domain.peer_returns(agent);
        }
        Fault::LostState => {
            // Nothing bridges this: it must only converge.
            domain.watch.rules_may_depart = true;
            domain.stop(agent);
            domain.network.start(agent);
            domain.start(agent, Duration::MAX);
            domain.peer_returns(agent);
        }
        Fault::CutOff => {
            domain.watch.rules_may_depart = !is_held;
            domain.network.set_cut(agent, true);
            change_and_run(domain, seconds(100));
            domain.network.set_cut(agent, false);
        }
        Fault::RouterRestart => {
            domain.watch.rules_may_depart = !is_held;
            domain.watch.in_maintenance.insert(router);
            domain.network.stop(router);
            change_and_run(domain, seconds(5));
            domain.network.start(router);
        }
    }
}

fn watch_the_way(hold: Duration) {
    for seed in crate::seeds(6) {
        let mut domain = domain(seed, hold);
        (domain.watch.routes_may_go, domain.watch.rules_may_depart) = (true, true);
        (0..8).for_each(|_| domain.announce(30));
        domain.run(RECOVERY);
        use Fault::*;
        let mut faults = [
            Overload,
            HighestMetric,
            QuickRestart,
            QuickRestart,
            LongStop,
            LongStop,
            LostState,
            CutOff,
            RouterRestart,
        ];
        faults.shuffle(&mut domain.random);
        for fault in faults {
            domain.watch.context = format!("seed {seed}");
            (domain.watch.routes_may_go, domain.watch.rules_may_depart) = (false, false);
            domain.watch.in_maintenance.clear();
            cause(&mut domain, fault, !hold.is_zero());
            domain.run(RECOVERY);
            domain.assert_converged();
        }
    }
}

#[test]
fn with_a_hold_no_operation_takes_a_rule_away_or_brings_one_back() {
    watch_the_way(seconds(300));
}

#[test]
fn without_a_hold_rules_go_only_while_a_system_is_gone_and_no_withdrawn_one_returns() {
    watch_the_way(Duration::ZERO);
}
