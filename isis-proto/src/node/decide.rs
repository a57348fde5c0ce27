//! The decision process: when SPF runs, and when its result can first be trusted.

use std::sync::Arc;
use std::time::Duration;

use super::Node;
use crate::circuit::Circuit;
use crate::spf::{self, Exit, Handovers};
use crate::time::{Backoff, earliest, seconds};
use crate::wire::Topology;
use crate::{Event, Level, Levels, NextHop, PerLevel, RouteTable, Routing, SystemId, Time};

/// A DIS receives no CSNPs. It counts as synchronized when no unknown LSP has arrived for this
/// long.
const DIS_QUIET: Duration = Duration::from_secs(1);
/// How long a resumed point-to-point circuit waits for a CSNP. We have sent three sets of our own
/// by then.
const RESUMED_WAIT: Duration = Duration::from_secs(12);
/// How often to check whether the database is synchronized yet.
const IN_STEP_POLL: Duration = Duration::from_millis(250);

#[derive(Debug, Default)]
pub(super) struct Decision {
    pub spf: PerLevel<Backoff>,
    pub runs: PerLevel<u64>,
    pub routing: Routing,
    pub other_areas_in: Vec<Topology>,
    pub in_step: bool,
    /// When an LSP with a new ID last came.
    pub last_discovery: Time,
    handovers: PerLevel<Handovers>,
    poll_at: Option<Time>,
}

impl Decision {
    fn spf_deadline(&self) -> Time {
        earliest(self.spf.0.iter().map(Backoff::deadline))
    }

    pub fn deadline(&self) -> Time {
        let handovers = self.handovers.0.iter().map(Handovers::deadline);
        earliest(handovers.chain(self.poll_at)).min(self.spf_deadline())
    }
}

impl Node {
    /// The latest result of SPF.
    pub fn routing(&self) -> &Routing {
        &self.decision.routing
    }

    /// Runs SPF over the database as it is, and changes nothing. For benchmarks.
    pub fn compute_routes(&self, level: Level) -> RouteTable {
        self.run_spf(level, &[]).table
    }

    fn run_spf(&self, level: Level, alive: &[SystemId]) -> spf::Output {
        let local: Vec<_> = self
            .local_prefixes(level)
            .into_iter()
            .map(|(prefix, _)| prefix)
            .collect();
        spf::run(&spf::Input {
            lsdb: &self.databases[level],
            level,
            root: self.config.net.system,
            areas: &self.options.areas(&self.config).collect::<Vec<_>>(),
            exits: &self.exits(level),
            local: &local,
            multi_topology: self.config.multi_topology,
            alive,
        })
    }

    /// SPF, with the members of a LAN kept connected while it changes its DIS.
    fn run_spf_with_handovers(&mut self, now: Time, level: Level) -> spf::Output {
        let lans = self.circuits.values().filter(|circuit| circuit.is_lan());
        let adjacent = lans.flat_map(|circuit| circuit.neighbors(level));
        let adjacent = adjacent.map(|adjacency| adjacency.system).collect();
        let lsdb = &self.databases[level];
        let mut alive = self.decision.handovers[level].alive(now, lsdb, &adjacent);
        if !(self.circuits.values()).any(|circuit| circuit.has_neighbors(level)) {
            alive.clear();
        }
        let output = self.run_spf(level, &alive);
        // Only agents have opaque TLVs.
        let is_agent = |system| (lsdb.of_system(system)).any(|lsp| lsp.has(self.config.opaque_tlv));
        self.decision.handovers[level].note(now, &output.table, &output.vouched, is_agent);
        output
    }

    /// The adjacencies that we advertise; those of a LAN once for each of its pseudonodes.
    pub(super) fn exits(&self, level: Level) -> Vec<Exit> {
        let mut exits = Vec::new();
        for circuit in self.circuits.values() {
            let Some(link) = &circuit.link else { continue };
            let pseudonodes = circuit.level[level].election.pseudonodes().map(Some);
            for lan in pseudonodes.chain((!circuit.is_lan()).then_some(None)) {
                exits.extend(circuit.advertised(level).map(|adjacency| {
                    let hop = |address| NextHop {
                        circuit: circuit.id,
                        neighbor: adjacency.system,
                        address,
                    };
                    let mut topologies = adjacency.topologies.clone();
                    topologies.retain(|id| *id == Topology::STANDARD || self.config.multi_topology);
                    let (ipv4, ipv6) =
                        (hop(adjacency.ipv4(&link.addresses)), hop(adjacency.ipv6()));
                    Exit {
                        ipv4,
                        ipv6,
                        metric: circuit.config.metric,
                        lan,
                        topologies,
                    }
                }));
            }
        }
        exits
    }

    pub(super) fn decide(&mut self, now: Time) {
        let mut changed = false;
        for level in self.config.levels.iter() {
            if self.decision.handovers[level].fire(now) {
                self.decision.spf[level].request(now);
            }
            if !self.decision.spf[level].fire(now) {
                continue;
            }
            let spf::Output {
                table,
                other_areas_in,
                ..
            } = self.run_spf_with_handovers(now, level);
            let decision = &mut self.decision;
            decision.runs[level] += 1;
            let differs = table != *decision.routing.levels[level];
            if differs {
                decision.routing.levels[level] = Arc::new(table);
            }
            changed |= differs;
            // Each level's result shapes the other's LSP: its prefixes, or its attached bit.
            let shapes_other = match level {
                Level::L1 => differs,
                Level::L2 => {
                    std::mem::replace(&mut decision.other_areas_in, other_areas_in)
                        != decision.other_areas_in
                }
            };
            self.own.stale |= shapes_other && self.config.levels == Levels::Both;
        }
        if changed {
            self.out
                .events
                .push_back(Event::Routing(self.decision.routing.clone()));
        }
        if !self.decision.in_step {
            self.decision.in_step = self.is_in_step(now);
            self.decision.poll_at = (!self.decision.in_step).then_some(now + IN_STEP_POLL);
            self.out
                .events
                .extend(self.decision.in_step.then_some(Event::InStep));
        }
    }

    /// Whether [`routing`](Self::routing) and the database now describe the whole network. A node
    /// with circuits needs at least one neighbour for that.
    fn is_in_step(&self, now: Time) -> bool {
        let mut live = self
            .circuits
            .values()
            .filter(|circuit| circuit.link.is_some());
        self.decision.spf_deadline() == Time::NEVER
            && !self.own.stale
            && (self.circuits.is_empty() || !self.recovery.awaited.insists())
            && (self.circuits.is_empty() || self.has_neighbor())
            && live.all(|circuit| {
                Level::BOTH
                    .into_iter()
                    .all(|level| self.is_in_step_on(now, circuit, level))
            })
    }

    fn is_in_step_on(&self, now: Time, circuit: &Circuit, level: Level) -> bool {
        // By then everyone on the link has had the time to come up.
        let everyone_heard = now - circuit.link_since >= seconds(circuit.config.holding_time());
        if !circuit.has_neighbors(level) {
            let other_level_only = !circuit.is_lan() && circuit.has_neighbors(level.other());
            return everyone_heard || other_level_only || !circuit.runs(level);
        }
        let state = &circuit.level[level];
        let caught_up = if state.election.is_dis {
            let newest = circuit.neighbors(level).map(|adjacency| adjacency.since);
            let last_news = newest.fold(self.decision.last_discovery, Time::max);
            now >= circuit.listening_until() && now - last_news >= DIS_QUIET
        } else if state.resumed && !circuit.is_lan() && !state.catch_up.has_csnps() {
            // The neighbour saw no restart and may never send a CSNP, but it answers ours.
            now - state.opened_at >= RESUMED_WAIT && now - self.decision.last_discovery >= DIS_QUIET
        } else {
            state.catch_up.is_done()
        };
        // A neighbour's LSP may be slow to list us, and until it does SPF finds nothing behind it.
        let table = &self.decision.routing.levels[level];
        let mut members = (state.election.lan_id.into_iter())
            .flat_map(|lan| self.databases[level].range(lan.fragment(0)..=lan.fragment(u8::MAX)))
            .flat_map(|lsp| &lsp.content.neighbors);
        caught_up
            && circuit
                .neighbors(level)
                .all(|adjacency| table.connects(adjacency.system))
            && (everyone_heard || members.all(|member| table.connects(member.neighbor.system)))
    }
}
