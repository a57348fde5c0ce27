//! Whole networks under loss, duplication, reordering, partition and restart.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ipnet::IpNet;
use isis_proto::sim::{Faults, Network};
use rand::rngs::StdRng;
use rand::seq::index::sample;
use rand::{RngExt, SeedableRng};

use crate::support::*;

/// A random connected network. Area 0 is the backbone; a node of any other runs level 1, or both.
struct World {
    network: Network,
    random: StdRng,
    nodes: Vec<Config>,
    links: Vec<(Vec<usize>, u32)>,
}

fn own_prefix(index: usize) -> IpNet {
    format!("10.{}.{}.0/24", index / 256, index % 256)
        .parse()
        .unwrap()
}

impl World {
    fn new(seed: u64, backbone: usize, areas: u16) -> Self {
        let random = StdRng::seed_from_u64(seed);
        let mut world = Self {
            network: Network::new(seed),
            random,
            nodes: Vec::new(),
            links: Vec::new(),
        };
        let core: Vec<_> = (0..backbone).map(|_| world.add(0, Levels::L2)).collect();
        world.mesh(&core);
        for area in 1..=areas {
            let levels = [
                Levels::Both,
                Levels::Both,
                Levels::L1,
                Levels::L1,
                Levels::L1,
            ];
            let members = levels.map(|levels| world.add(area, levels));
            world.mesh(&members);
            for &border in &members[..2] {
                let uplink = world.random.random_range(0..backbone);
                world.join(vec![border, uplink]);
            }
        }
        world
    }

    fn add(&mut self, area: u16, levels: Levels) -> usize {
        let index = self.nodes.len();
        let overload = levels != Levels::Both && self.random.random_bool(0.1);
        self.nodes.push(Config {
            levels,
            overload,
            prefixes: vec![own_prefix(index)],
            ..sim::config(index, area)
        });
        self.network.add_node(self.nodes[index].clone())
    }

    /// A tree, and half as many links again, some of them LANs of several nodes.
    fn mesh(&mut self, members: &[usize]) {
        for later in 1..members.len() {
            let earlier = self.random.random_range(0..later);
            self.join(vec![members[earlier], members[later]]);
        }
        for _ in 0..members.len() / 2 {
            let size = [2, 2, 2, 3, 4][self.random.random_range(0..5)];
            let chosen = sample(&mut self.random, members.len(), size);
            self.join(chosen.iter().map(|index| members[index]).collect());
        }
    }

    fn join(&mut self, ends: Vec<usize>) {
        let is_lan = ends.len() > 2 || self.random.random_bool(0.2);
        let metric = self.random.random_range(1..4);
        self.network.connect(
            &ends,
            if is_lan {
                NetworkType::Broadcast
            } else {
                NetworkType::PointToPoint
            },
            metric,
        );
        self.links.push((ends, metric));
    }

    fn disturb(&mut self) {
        let node = self.random.random_range(0..self.nodes.len());
        let link = self.random.random_range(0..self.links.len());
        match self.random.random_range(0..7) {
            0 => self.network.stop(node),
            1 => self.network.start(node),
            2 => self.network.set_cut(link, self.random.random()),
            3 => self.network.set_carrier(link, self.random.random()),
            4 => {
                // A partition: every link that joins this node, or a later one, to an earlier.
                for (link, (ends, _)) in self.links.iter().enumerate() {
                    self.network.set_cut(
                        link,
                        ends.iter().any(|&end| end < node) && ends.iter().any(|&end| end >= node),
                    );
                }
            }
            _ if self.network.is_running(node) => {
                let (count, size) = (
                    self.random.random_range(0..30),
                    self.random.random_range(9..250),
                );
                let level = self.nodes[node].levels.iter().next().unwrap();
                let changes = (0..30).map(|key| ItemChange {
                    level,
                    ..if key < count {
                        set_item(key, size)
                    } else {
                        drop_item(key)
                    }
                });
                self.network
                    .node_mut(node)
                    .change_items(changes.collect())
                    .unwrap();
            }
            _ => {}
        }
    }

    fn storm(&mut self, disturbances: usize) {
        self.network.faults = Faults {
            loss: 0.15,
            duplication: 0.1,
            jitter: Duration::from_millis(30),
        };
        for _ in 0..disturbances {
            self.disturb();
            self.network
                .run(Duration::from_millis(self.random.random_range(0..4000)));
        }
        self.network.faults = Faults::default();
        for link in 0..self.links.len() {
            self.network.set_cut(link, false);
            self.network.set_carrier(link, true);
        }
        for node in 0..self.nodes.len() {
            if !self.network.is_running(node) {
                self.network.start(node);
            }
        }
    }

    fn are_adjacent(&self, level: Level, a: usize, b: usize) -> bool {
        let (a, b) = (&self.nodes[a], &self.nodes[b]);
        a.levels.contains(level)
            && b.levels.contains(level)
            && (level == Level::L2 || a.net.area == b.net.area)
    }

    /// Bellman-Ford on the plan of the network: the cost of each node, and its first steps.
    fn shortest(&self, level: Level, root: usize) -> BTreeMap<usize, (u32, BTreeSet<usize>)> {
        let mut best = BTreeMap::from([(root, (0, BTreeSet::new()))]);
        loop {
            let before = best.clone();
            for (ends, metric) in &self.links {
                for (&from, &to) in ends
                    .iter()
                    .flat_map(|from| ends.iter().map(move |to| (from, to)))
                {
                    let is_transit = from == root || !self.nodes[from].overload;
                    let Some((cost, steps)) = best
                        .get(&from)
                        .filter(|_| is_transit && self.are_adjacent(level, from, to))
                    else {
                        continue;
                    };
                    let (cost, steps) = (
                        cost + metric,
                        if from == root {
                            BTreeSet::from([to])
                        } else {
                            steps.clone()
                        },
                    );
                    let known = best.entry(to).or_insert((u32::MAX, BTreeSet::new()));
                    if cost < known.0 {
                        *known = (cost, steps);
                    } else if cost == known.0 {
                        known.1.extend(steps);
                    }
                }
            }
            if best == before {
                return best;
            }
        }
    }

    fn expected_routes(
        &self,
        level: Level,
        root: usize,
    ) -> BTreeMap<IpNet, (u32, BTreeSet<SystemId>)> {
        let mut routes = BTreeMap::new();
        for (node, (cost, steps)) in self.shortest(level, root) {
            let mut offers = vec![(node, 0)];
            if level == Level::L2 && node != root && self.nodes[node].levels == Levels::Both {
                offers.extend(
                    self.shortest(Level::L1, node)
                        .into_iter()
                        .map(|(inner, (cost, _))| (inner, cost)),
                );
            }
            for (owner, metric) in offers {
                let known = routes
                    .entry(own_prefix(owner))
                    .or_insert((u32::MAX, BTreeSet::new()));
                if cost + metric < known.0 {
                    *known = (cost + metric, BTreeSet::new());
                }
                if cost + metric == known.0 {
                    known.1.extend(steps.iter().map(|&step| sim::system(step)));
                }
            }
        }
        routes
    }

    fn check(&self, what: &str, roots: impl Iterator<Item = usize>) {
        let mut databases = BTreeMap::new();
        for (index, config) in self.nodes.iter().enumerate() {
            let node = self.network.node(index);
            assert!(
                node.status(self.network.now()).in_step,
                "{what}: node {index}"
            );
            let all = node.database(self.network.now());
            for level in config.levels.iter() {
                let live = all
                    .iter()
                    .filter(|lsp| lsp.level == level && lsp.lifetime > 0);
                let live: Vec<_> = live
                    .map(|lsp| (lsp.lsp_id, lsp.sequence, lsp.checksum))
                    .collect();
                let scope = (level, (level == Level::L1).then_some(&config.net.area));
                assert_eq!(
                    *databases.entry(scope).or_insert_with(|| live.clone()),
                    live,
                    "{what}: node {index}, {level}"
                );
            }
        }
        for root in roots {
            for level in self.nodes[root].levels.iter() {
                let routes = self.network.node(root).routing().levels[level]
                    .routes()
                    .iter();
                let found: BTreeMap<_, _> = (routes
                    .filter(|route| route.preference != Preference::Attached))
                .map(|route| {
                    (
                        route.prefix,
                        (
                            route.metric,
                            route.next_hops.iter().map(|hop| hop.neighbor).collect(),
                        ),
                    )
                })
                .collect();
                assert_eq!(
                    found,
                    self.expected_routes(level, root),
                    "{what}: node {root}, {level}"
                );
            }
        }
    }
}

#[test]
fn every_storm_ends_with_equal_databases_and_the_shortest_paths() {
    let seeds = std::env::var("ISIS_SIM_SEEDS").map_or(30, |count| count.parse().unwrap());
    for seed in 0..seeds {
        let mut world = World::new(seed, 6 + seed as usize % 10, seed as u16 % 3);
        world.storm(50);
        world.network.run(seconds(40));
        world.check(&format!("seed {seed}"), 0..world.nodes.len());
    }
}

#[test]
#[ignore = "takes minutes and a gigabyte"]
fn a_thousand_nodes_converge() {
    let mut world = World::new(1, 950, 10);
    world.network.run(seconds(10));
    world.storm(5);
    world.network.run(seconds(40));
    world.check("1,000 nodes", (0..1000).step_by(7));
}

fn chain(length: usize) -> Network {
    let mut network = Network::new(1);
    for index in 0..length {
        network.add_node(sim::config(index, 1));
    }
    for (index, kind) in (1..length).zip(
        [NetworkType::PointToPoint, NetworkType::Broadcast]
            .into_iter()
            .cycle(),
    ) {
        network.connect(&[index - 1, index], kind, 10);
    }
    network
}

#[test]
fn a_restart_with_fewer_items_leaves_no_stale_fragment_along_a_chain() {
    let mut network = chain(6);
    let fragments_at_the_far_end = |network: &Network| {
        let lsps = network.node(5).database(network.now());
        lsps.iter()
            .filter(|lsp| lsp.lsp_id.system == sim::system(0) && lsp.lifetime > 0)
            .count()
    };
    network
        .node_mut(0)
        .change_items((0..100).map(|key| set_item(key, 250)).collect())
        .unwrap();
    network.run(seconds(5));
    assert_eq!(fragments_at_the_far_end(&network), 21);
    network.start(0);
    network
        .node_mut(0)
        .change_items(vec![set_item(77, 250)])
        .unwrap();
    network.run(seconds(1));
    assert_eq!(fragments_at_the_far_end(&network), 2);
    assert_eq!(network.node(0).count(Counter::DuplicateSystemId), 0);
}

#[test]
fn after_a_restart_a_node_is_in_step_only_with_the_whole_picture() {
    for restarted in 0..6 {
        let mut network = chain(6);
        for index in 0..6 {
            network
                .node_mut(index)
                .change_items((0..100).map(|key| set_item(key, 250)).collect())
                .unwrap();
        }
        network.run(seconds(30));
        network.start(restarted);
        let (mut fragments, mut reached, mut when_in_step) = (0, 0, None);
        network.run_with(seconds(8), |index, _, event| match event {
            _ if index != restarted => {}
            Event::Opaque { .. } => fragments += 1,
            Event::Routing(routing) => reached = routing.levels[Level::L2].reachable().len(),
            Event::InStep => when_in_step = Some((fragments, reached)),
            _ => {}
        });
        assert_eq!(when_in_step, Some((100, 6)), "node {restarted}");
    }
}

#[test]
fn a_distant_duplicate_system_id_is_reported_and_fought_slowly() {
    let mut network = chain(3);
    let twin = network.add_node(Config {
        hostname: "twin".into(),
        ..sim::config(0, 1)
    });
    network.connect(&[2, twin], NetworkType::PointToPoint, 10);
    network.run(seconds(100));
    for node in [0, twin] {
        let status = network.node(node).status(network.now());
        assert!(
            status
                .problems
                .iter()
                .any(|problem| problem.kind == "duplicate_system_id"),
            "{status:?}"
        );
    }
    assert!(network.node(1).database(network.now())[0].sequence < 150);
}
