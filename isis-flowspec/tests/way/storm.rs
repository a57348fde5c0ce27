//! Faults that overlap, where each area has two leakers: lost frames, partitions, flaps and crashes.

use std::collections::BTreeMap;
use std::time::Duration;

use isis_proto::{CircuitConfig, Levels, Time};
use rand::RngExt;
use rand::seq::{IndexedRandom, IteratorRandom};

use crate::domain::Domain;
use crate::watch::Returns;

const TICK: Duration = Duration::from_millis(500);
const TICKS: usize = 360;
const LONGEST_FAULT: Duration = Duration::from_secs(12);
const RECOVERY: Duration = Duration::from_secs(90);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Fault {
    Loss,
    Partition,
    Flap(usize),
    Crash(usize),
    RouterRestart(usize),
}

struct Storm {
    domain: Domain,
    links: usize,
    /// With the times at which each began and ends.
    faults: BTreeMap<Fault, (Time, Time)>,
}

impl Storm {
    /// An area has a LAN with its first leaker, and a ring through a router to its second. The
    /// backbone has a LAN with the first leakers, and a ring with the second ones.
    fn new(seed: u64, hold: Duration) -> Self {
        let mut domain = Domain::new(seed);
        let (mut links, mut lan, mut ring) = (Vec::new(), Vec::new(), Vec::new());
        let chain = |levels, nodes: &[usize]| {
            Vec::from_iter(nodes.windows(2).map(|pair| (levels, pair.to_vec())))
        };
        for area in 1..=3 {
            let [first, second] =
                [(); 2].map(|()| domain.add_agent(area, Levels::Both, false, hold));
            let [a, b, c] = [(); 3].map(|()| domain.add_agent(area, Levels::L1, false, hold));
            let router = domain.add_router(area, Levels::L1);
            links.push((Levels::L1, vec![first, a, b]));
            links.extend(chain(Levels::L1, &[b, router, c, second, a]));
            lan.push(first);
            ring.push(second);
        }
        let [a, b] = [(); 2].map(|()| domain.add_agent(9, Levels::L2, false, hold));
        let router = domain.add_router(9, Levels::L2);
        links.push((Levels::L2, [lan, vec![a, router]].concat()));
        links.extend(chain(
            Levels::L2,
            &[vec![a], ring, vec![b, router]].concat(),
        ));
        for (levels, ends) in &links {
            let settings = CircuitConfig {
                levels: *levels,
                hello_interval: 1,
                hello_multiplier: 5,
                ..CircuitConfig::default()
            };
            domain.connect(ends, &settings);
        }
        Self {
            domain,
            links: links.len(),
            faults: BTreeMap::new(),
        }
    }

    fn pick(&mut self) -> Option<Fault> {
        let Domain {
            random,
            holds,
            routers,
            ..
        } = &mut self.domain;
        match random.random_range(0..24) {
            0..2 => Some(Fault::Loss),
            2 => Some(Fault::Partition),
            3..6 => Some(Fault::Flap(random.random_range(0..self.links))),
            6..9 => holds.keys().copied().choose(random).map(Fault::Crash),
            9 => routers.choose(random).copied().map(Fault::RouterRestart),
            _ => None,
        }
    }

    fn cause(&mut self, fault: Fault) {
        let domain = &mut self.domain;
        let now = domain.network.now();
        let end = now + LONGEST_FAULT.mul_f64(domain.random.random());
        self.faults.insert(fault, (now, end));
        match fault {
            Fault::Loss => domain.network.faults.loss = domain.random.random_range(0.01..0.2),
            Fault::Partition => {
                let nodes = domain.holds.len() + domain.routers.len();
                let first = domain.random.random_range(0..nodes - 1);
                let island = first..first + domain.random.random_range(2..nodes / 2);
                domain.network.set_island(island);
            }
            Fault::Flap(link) => domain.network.set_carrier(link, false),
            Fault::Crash(agent) => domain.crash(agent),
            Fault::RouterRestart(router) => domain.network.stop(router),
        }
    }

    fn mend(&mut self, until: Time) {
        let domain = &mut self.domain;
        for (fault, (start, _)) in self.faults.extract_if(.., |_, (_, end)| *end <= until) {
            match fault {
                Fault::Loss => domain.network.faults.loss = 0.0,
                Fault::Partition => domain.network.set_island([]),
                Fault::Flap(link) => domain.network.set_carrier(link, true),
                Fault::Crash(agent) => {
                    domain.network.restart(agent);
                    domain.start(agent, domain.network.now() - start);
                    domain.peer_returns(agent);
                }
                Fault::RouterRestart(router) => domain.network.start(router),
            }
        }
    }

    fn rage(&mut self) {
        for _ in 0..TICKS {
            self.mend(self.domain.network.now());
            if let Some(fault) = self.pick().filter(|new| !self.faults.contains_key(new)) {
                self.cause(fault);
            }
            self.domain.withdraw(0.01);
            self.domain.announce(1);
            self.domain.run(TICK);
        }
        self.mend(Time::NEVER);
    }
}

fn weather(hold: Duration, returns: Returns) {
    for seed in crate::seeds(6) {
        let mut storm = Storm::new(seed, hold);
        let domain = &mut storm.domain;
        domain.watch.context = format!("seed {seed}");
        (domain.watch.routes_may_go, domain.watch.rules_may_depart) = (true, true);
        (0..30).for_each(|_| domain.announce(4));
        domain.run(RECOVERY);
        domain.assert_converged();
        (domain.watch.rules_may_depart, domain.watch.returns) = (hold.is_zero(), returns);
        storm.rage();
        storm.domain.run(RECOVERY);
        storm.domain.assert_converged();
    }
}

#[test]
fn with_a_hold_no_rule_departs_and_none_returns_unless_a_restart_forgot_its_withdrawal() {
    weather(Duration::from_secs(900), Returns::AfterRestart);
}

/// A lost system's rules go, and can come back with it before the news of their withdrawal does.
#[test]
fn without_a_hold_no_standing_rule_is_held_off_and_the_network_converges() {
    weather(Duration::ZERO, Returns::Freely);
}
