//! Routers with default timers and agents, watched at every event.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use isis_flowspec::Rule;
use isis_flowspec::table::Source;
use isis_proto::sim::{self, Network};
use isis_proto::{CircuitConfig, Config, Event, Level, Levels, NetworkType};
use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};

use crate::agent::Agent;
use crate::watch::Watch;

const STEP: Duration = Duration::from_millis(100);
const PEER: Source = Source::Bgp(std::net::IpAddr::V4(std::net::Ipv4Addr::LOCALHOST));

pub struct Domain {
    pub network: Network,
    pub random: StdRng,
    pub watch: Watch,
    /// Those that run.
    agents: BTreeMap<usize, Agent>,
    /// Each agent's `unreachable-hold`.
    pub holds: BTreeMap<usize, Duration>,
    pub routers: Vec<usize>,
    origin: Instant,
    rules_made: u16,
}

impl Domain {
    pub fn new(seed: u64) -> Self {
        Self {
            network: Network::new(seed),
            random: StdRng::seed_from_u64(seed),
            watch: Watch::default(),
            agents: BTreeMap::new(),
            holds: BTreeMap::new(),
            routers: Vec::new(),
            origin: Instant::now(),
            rules_made: 0,
        }
    }

    fn add(&mut self, area: u16, levels: Levels, overload: bool) -> usize {
        let index = self.routers.len() + self.holds.len();
        self.network.add_node(Config {
            levels,
            overload,
            prefixes: vec![format!("10.{index}.0.0/16").parse().unwrap()],
            ..sim::config(index, area)
        })
    }

    /// As FRR: no graceful restart, and one version of an LSP in 30 s.
    pub fn add_router(&mut self, area: u16, levels: Levels) -> usize {
        let index = self.add(area, levels, false);
        (self.network).change_options(index, |options| {
            options.lsp_gen_interval = Duration::from_secs(30)
        });
        self.routers.push(index);
        index
    }

    pub fn add_agent(
        &mut self,
        area: u16,
        levels: Levels,
        overload: bool,
        hold: Duration,
    ) -> usize {
        let index = self.add(area, levels, overload);
        let graceful_restart = self.random.random();
        self.network.change_options(index, |options| {
            (options.lsp_gen_interval, options.lsp_gen_burst) = (Duration::from_millis(500), 6);
            (options.keep_emptied, options.graceful_restart) = (true, graceful_restart);
        });
        self.holds.insert(index, hold);
        self.start(index, Duration::MAX);
        index
    }

    /// Two nodes get a point-to-point link or a LAN, by chance.
    pub fn connect(&mut self, ends: &[usize], settings: &CircuitConfig) -> usize {
        let network = match ends.len() > 2 || self.random.random() {
            true => NetworkType::Broadcast,
            false => NetworkType::PointToPoint,
        };
        let settings = CircuitConfig {
            network,
            hello_padding: false,
            ..settings.clone()
        };
        self.network.connect_with(ends, &settings)
    }

    fn now(&self) -> Instant {
        self.origin + self.network.now().0
    }

    pub fn stop(&mut self, index: usize) {
        self.network.stop(index);
        self.agents.remove(&index);
    }

    /// Kills an agent, which loses what it had not yet stored.
    pub fn crash(&mut self, index: usize) {
        let agent = self.agents.remove(&index).unwrap();
        self.network.crash(index, &agent.stored);
    }

    /// Gives a node that has just been started its table. Its BGP peer is not back yet.
    pub fn start(&mut self, index: usize, downtime: Duration) {
        let now = self.now();
        let stored = (self.watch.announced.values())
            .filter(|&&(_, originator, is_peers)| originator == index && !is_peers)
            .map(|(rule, ..)| rule);
        let clock = self.network.now();
        let node = self.network.node_mut(index);
        let mut agent = Agent::start(node, (now, clock), self.holds[&index], downtime, stored);
        agent.publish(node, now);
        self.agents.insert(index, agent);
    }

    /// The agent's BGP peer sends its rules again, and End-of-RIB.
    pub fn peer_returns(&mut self, index: usize) {
        let agent = self.agents.get_mut(&index).unwrap();
        for (rule, originator, is_peers) in self.watch.announced.values() {
            if *originator == index && *is_peers {
                agent.table.set_own(PEER, rule);
            }
        }
        agent.recovery.awaits_peers = false;
    }

    /// Gives an agent that runs some new rules, each with a filter of its own.
    pub fn announce(&mut self, count: usize) {
        let (&index, agent) = self.agents.iter_mut().choose(&mut self.random).unwrap();
        for _ in 0..count {
            self.rules_made += 1;
            let [high, low] = self.rules_made.to_be_bytes();
            let strict = ["", "strict"][self.random.random_range(0..2)];
            let text = format!(
                "match destination 10.{index}.{high}.{low} then discard with {strict} leak"
            );
            let (rule, is_peers): (Rule, _) = (text.parse().unwrap(), self.random.random_bool(0.2));
            agent
                .table
                .set_own(if is_peers { PEER } else { Source::Command }, &rule);
            self.watch
                .announced
                .insert(rule.filter.clone(), (rule, index, is_peers));
        }
    }

    /// Withdraws a share of the rules. A stopped agent's are deleted from its file.
    pub fn withdraw(&mut self, share: f64) {
        let now = self.now();
        let withdrawn = &mut self.watch.withdrawn;
        self.watch
            .announced
            .retain(|filter, &mut (_, originator, is_peers)| {
                let agent = self.agents.get_mut(&originator);
                let is_peer_away = agent
                    .as_ref()
                    .is_none_or(|agent| agent.recovery.awaits_peers);
                if (is_peers && is_peer_away) || !self.random.random_bool(share) {
                    return true;
                }
                if let Some(agent) = agent {
                    agent
                        .table
                        .remove_own(if is_peers { PEER } else { Source::Command }, filter);
                }
                withdrawn.insert(filter.clone(), now);
                false
            });
    }

    pub fn run(&mut self, span: Duration) {
        for step in 0..span.div_duration_f64(STEP) as usize {
            let now = self.now();
            let Self {
                network,
                agents,
                watch,
                routers,
                ..
            } = self;
            for (&index, agent) in agents.iter_mut() {
                let node = network.node_mut(index);
                agent.stored = node.memory();
                agent.recovery.has_relearned = node.has_relearned();
                agent.publish(node, now);
                if agent.table.take_changed() {
                    watch.look(index, agent, now);
                }
                if step % 10 == 0 {
                    watch.look(index, agent, now);
                    watch.look_for_waits(index, agent, now);
                }
            }
            network.run_with(STEP, |index, node, event| {
                if let Some(agent) = agents.get_mut(&index) {
                    agent.hear(event, now);
                    agent.publish(node, now);
                    watch.look(index, agent, now);
                } else if let Event::Routing(routing) = event {
                    let is_serving = |router: &usize| !watch.in_maintenance.contains(router);
                    let has_route = |to| routing.levels[Level::L2].reaches(sim::system(to));
                    let is_whole = routers.iter().copied().filter(is_serving).all(has_route);
                    let is_excused = watch.routes_may_go || !is_serving(&index);
                    assert!(
                        is_whole || is_excused,
                        "{}: router {index} lost a route",
                        watch.context
                    );
                }
            });
        }
    }

    /// Every rule has `leak`, so every agent must have them all.
    pub fn assert_converged(&mut self) {
        let (now, all) = (
            self.now(),
            BTreeSet::from_iter(self.watch.announced.keys().cloned()),
        );
        for (&index, agent) in &mut self.agents {
            self.watch.look(index, agent, now);
            let wrong = Vec::from_iter(self.watch.enforced[&index].symmetric_difference(&all));
            assert!(
                wrong.is_empty(),
                "{}: agent {index} differs in {wrong:?}",
                self.watch.context
            );
        }
    }
}
