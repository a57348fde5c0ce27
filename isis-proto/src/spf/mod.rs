//! Shortest paths (ISO 10589 annex C.2, RFC 1195 annex C.1) and the routes that follow from them.

mod graph;
mod handover;
mod stranded;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::net::IpAddr;
use std::sync::Arc;

use graph::{Graph, Vertex, vertices};
pub use handover::Handovers;
use ipnet::IpNet;
use smallvec::SmallVec;

use crate::lsdb::Lsdb;
use crate::wire::{IpReach, IsReach, Topology};
use crate::{Area, Level, NextHop, NodeId, Preference, Route, RouteTable, SystemId};

/// The most equal-cost paths that a route keeps.
const MAX_PATHS: usize = 64;
const UNREACHED: u32 = u32::MAX;

/// One of the root's adjacencies.
pub struct Exit {
    pub ipv4: NextHop,
    pub ipv6: NextHop,
    pub metric: u32,
    /// The pseudonode, if the neighbour is on a LAN.
    pub lan: Option<NodeId>,
    pub topologies: SmallVec<[Topology; 2]>,
}

pub struct Input<'a> {
    pub lsdb: &'a Lsdb,
    pub level: Level,
    pub root: SystemId,
    pub areas: &'a [&'a Area],
    pub exits: &'a [Exit],
    /// The root's own prefixes. Its LSPs will not do, as they hold other levels' too.
    pub local: &'a [IpNet],
    pub multi_topology: bool,
    /// Systems that count as connected whatever the links say; see [`Handovers`].
    pub alive: &'a [SystemId],
}

pub struct Output {
    pub table: RouteTable,
    /// The systems that are connected only through those that are `alive`, in order.
    pub vouched: Vec<SystemId>,
    /// The topologies in which a system of another area is reachable.
    pub other_areas_in: Vec<Topology>,
}

/// How one vertex is reached.
#[derive(Clone)]
struct Path {
    cost: u32,
    /// Indices into the exits, in order.
    exits: SmallVec<[usize; 4]>,
}

impl Path {
    /// Considers another path to this vertex, and returns whether the cost or the exits changed.
    fn offer(&mut self, cost: u32, exits: &[usize]) -> bool {
        if cost > self.cost {
            return false;
        }
        let before = self.clone();
        if cost < self.cost {
            self.exits.clear();
        }
        self.cost = cost;
        self.exits.extend_from_slice(exits);
        self.exits.sort_unstable();
        self.exits.dedup();
        self.exits.truncate(MAX_PATHS);
        before.cost != cost || before.exits != self.exits
    }
}

fn add(cost: u32, metric: u32) -> u32 {
    cost.saturating_add(metric).min(IpReach::MAX_METRIC)
}

fn shortest_paths(input: &Input<'_>, vertices: &[Vertex<'_>], topology: Topology) -> Vec<Path> {
    let graph = Graph::new(vertices, Some(topology));
    let mut paths = vec![
        Path {
            cost: UNREACHED,
            exits: SmallVec::new()
        };
        vertices.len()
    ];
    let Some(&root) = graph.index.get(&input.root.into()) else {
        return paths;
    };
    paths[root].cost = 0;

    // A vertex is queued again when it gains an exit, which links of metric zero can bring late.
    let mut queue = BinaryHeap::new();
    let mut queued = vec![false; vertices.len()];
    for (number, exit) in input.exits.iter().enumerate() {
        if exit.metric < IsReach::MAX_METRIC
            && exit.topologies.contains(&topology)
            && let Some((neighbor, cost)) = graph.follow(root, exit)
            && paths[neighbor].offer(cost, &[number])
        {
            queued[neighbor] = true;
            queue.push(Reverse((cost, neighbor)));
        }
    }
    while let Some(Reverse((_, from))) = queue.pop() {
        let (overload, _) = vertices[from].bits(topology);
        if !std::mem::take(&mut queued[from]) || overload {
            continue;
        }
        let Path { cost, exits } = paths[from].clone();
        for &(to, metric) in graph.edges(from) {
            let cost = add(cost, metric);
            if metric < IsReach::MAX_METRIC
                && to != root
                && cost <= paths[to].cost
                // The two-way check (ISO 10589 section 7.2.8.2).
                && graph.metric(to, from).is_some()
                && paths[to].offer(cost, &exits)
            {
                queued[to] = true;
                queue.push(Reverse((cost, to)));
            }
        }
    }
    paths
}

/// One system's offer of one prefix.
struct Candidate {
    prefix: IpNet,
    preference: Preference,
    /// An external metric outranks the distance to its originator (RFC 1195 section 3.10.2).
    cost: (u32, u32),
    vertex: usize,
}

fn preference(level: Level, reach: &IpReach) -> Preference {
    // The up/down bit means nothing in level 2 (RFC 7775 section 2).
    match (level, reach.down, reach.external_metric) {
        (Level::L1, false, false) => Preference::Level1,
        (Level::L1, true, false) => Preference::Level1Down,
        (Level::L1, false, true) => Preference::Level1ExternalMetric,
        (Level::L1, true, true) => Preference::Level1DownExternalMetric,
        (Level::L2, _, false) => Preference::Level2,
        (Level::L2, _, true) => Preference::Level2ExternalMetric,
    }
}

/// The shortest paths of one address family.
struct Tree<'a> {
    input: &'a Input<'a>,
    vertices: &'a [Vertex<'a>],
    paths: &'a [Path],
    topology: Topology,
    /// The family's default route.
    default: IpNet,
}

impl Tree<'_> {
    fn is_ipv4(&self) -> bool {
        self.default.addr().is_ipv4()
    }

    fn candidates(&self) -> Vec<Candidate> {
        let Input {
            level, root, local, ..
        } = *self.input;
        let in_family = |prefix: IpNet| prefix.addr().is_ipv4() == self.is_ipv4();
        let mut candidates = Vec::new();
        for (vertex, node, path) in reached_systems(self.vertices, self.paths) {
            let mut offer = |prefix, preference, cost| {
                candidates.push(Candidate {
                    prefix,
                    preference,
                    cost,
                    vertex,
                })
            };
            if level == Level::L1 && node.bits(self.topology) == (false, true) {
                offer(self.default, Preference::Attached, (path.cost, 0));
            }
            if node.id.system == root {
                let preference = if level == Level::L1 {
                    Preference::Level1
                } else {
                    Preference::Level2
                };
                for &prefix in local.iter().filter(|&&prefix| in_family(prefix)) {
                    offer(prefix, preference, (0, 0));
                }
                continue;
            }
            for reach in node.fragments.iter().flat_map(|content| &content.prefixes) {
                if reach.topology == self.topology
                    && in_family(reach.prefix)
                    && reach.metric <= IpReach::MAX_METRIC
                {
                    let cost = match reach.external_metric {
                        true => (reach.metric, path.cost),
                        false => (add(path.cost, reach.metric), 0),
                    };
                    offer(reach.prefix, preference(level, reach), cost);
                }
            }
        }
        candidates
    }

    fn next_hops(&self, path: &Path) -> Arc<[NextHop]> {
        let exits = path.exits.iter().map(|&number| &self.input.exits[number]);
        let mut hops: Vec<_> = exits
            .map(|exit| if self.is_ipv4() { exit.ipv4 } else { exit.ipv6 })
            .collect();
        hops.sort_unstable();
        hops.dedup();
        hops.into()
    }

    /// Appends the family's routes in order of prefix.
    fn routes(&self, routes: &mut Vec<Route>) {
        let mut candidates = self.candidates();
        // As integers, prefixes sort several times faster.
        candidates.sort_by_cached_key(|candidate| match candidate.prefix.addr() {
            IpAddr::V4(address) => (u128::from(address.to_bits()), candidate.prefix.prefix_len()),
            IpAddr::V6(address) => (address.to_bits(), candidate.prefix.prefix_len()),
        });
        routes.reserve(candidates.len());
        let mut shared: Vec<Option<Arc<[NextHop]>>> = vec![None; self.paths.len()];
        for rivals in candidates.chunk_by_mut(|a, b| a.prefix == b.prefix) {
            // The sort was stable, so these are in order of system.
            let mut originators: SmallVec<_> = rivals
                .iter()
                .map(|rival| self.vertices[rival.vertex].id.system)
                .collect();
            originators.dedup();
            let rank = |rival: &Candidate| {
                (
                    rival.preference,
                    rival.cost,
                    !self.paths[rival.vertex].exits.is_empty(),
                )
            };
            rivals.sort_unstable_by_key(rank);
            let best = &rivals[0];
            let path = &self.paths[best.vertex];
            let equals = &rivals[1..rivals.partition_point(|rival| rank(rival) == rank(best))];
            let next_hops = if equals.is_empty() {
                shared[best.vertex]
                    .get_or_insert_with(|| self.next_hops(path))
                    .clone()
            } else {
                let mut merged = path.clone();
                for rival in equals {
                    merged.offer(path.cost, &self.paths[rival.vertex].exits);
                }
                self.next_hops(&merged)
            };
            let Candidate {
                prefix,
                preference,
                cost: (metric, _),
                ..
            } = *best;
            routes.push(Route {
                prefix,
                preference,
                metric,
                originators,
                next_hops,
            });
        }
    }
}

fn reached_systems<'a>(
    vertices: &'a [Vertex<'a>],
    paths: &'a [Path],
) -> impl Iterator<Item = (usize, &'a Vertex<'a>, &'a Path)> {
    (vertices.iter().zip(paths).enumerate())
        .filter(|(_, (vertex, path))| path.cost != UNREACHED && !vertex.id.is_pseudonode())
        .map(|(index, (vertex, path))| (index, vertex, path))
}

pub fn run(input: &Input<'_>) -> Output {
    let vertices = &vertices(input.lsdb);
    let standard = shortest_paths(input, vertices, Topology::STANDARD);
    let separate = input
        .multi_topology
        .then(|| shortest_paths(input, vertices, Topology::IPV6));
    let ipv4 = Tree {
        input,
        vertices,
        paths: &standard,
        topology: Topology::STANDARD,
        default: IpNet::V4(Default::default()),
    };
    let mut ipv6 = Tree {
        default: IpNet::V6(Default::default()),
        ..ipv4
    };
    if let Some(paths) = &separate {
        (ipv6.paths, ipv6.topology) = (paths, Topology::IPV6);
    }

    let (mut reachable, mut routes, mut other_areas_in) =
        (vec![input.root], Vec::new(), Vec::new());
    for tree in [ipv4, ipv6] {
        tree.routes(&mut routes);
        let systems = || reached_systems(vertices, tree.paths).map(|(_, vertex, _)| vertex);
        reachable.extend(systems().map(|vertex| vertex.id.system));
        let is_other = |areas: &[Area]| {
            !areas.is_empty() && !areas.iter().any(|area| input.areas.contains(&area))
        };
        if systems().any(|vertex| is_other(&vertex.zero.areas)) {
            other_areas_in.push(tree.topology);
        }
    }
    reachable.sort_unstable();
    reachable.dedup();
    let (table, vouched) = stranded::add(RouteTable::new(reachable, routes), input, vertices);
    Output {
        table,
        vouched,
        other_areas_in,
    }
}
