//! A node's state as plain data, for `show` and metrics. Times are in seconds.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::Node;
use crate::circuit::Circuit;
use crate::wire::Topology;
use crate::{
    Area, CircuitId, Counter, Level, Levels, LspId, Mac, Net, NetworkType, Preference, SystemId,
    Time,
};

/// How long a problem is shown after it was last seen.
pub(super) const PROBLEM_MEMORY: Duration = Duration::from_secs(60);

/// A summary of the node, as [`Node::status`] returns it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Status {
    /// The configured network entity title.
    pub net: Net,
    /// The system ID within the NET.
    pub system_id: SystemId,
    /// The name that our LSPs announce; empty if there is none.
    pub hostname: String,
    /// The levels that the node runs.
    pub level: Levels,
    /// Our LSP has the overload bit in some level: by configuration, while the node starts, or
    /// because the database was full.
    pub overload: bool,
    /// Our level-1 LSP offers a way to other areas.
    pub attached: bool,
    /// The database has been synchronized with the neighbours' at some time since the start.
    pub in_step: bool,
    /// One entry for each level that the node runs.
    pub levels: Vec<LevelStatus>,
    /// Every configured circuit, whether it is up or not.
    pub interfaces: Vec<InterfaceStatus>,
    /// What has gone wrong in the last minute.
    pub problems: Vec<ProblemStatus>,
}

/// The size of one level's database and routing table.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LevelStatus {
    /// The level that these figures describe.
    pub level: Level,
    /// The number of LSPs in the database, purges included.
    pub lsps: usize,
    /// The number of systems that SPF reaches, this one included.
    pub reachable_systems: usize,
    /// The number of prefixes that have a route.
    pub routes: usize,
    /// How often SPF has run since the start.
    pub spf_runs: u64,
    /// How much of the fragments that we may use is in use.
    pub own_octets: usize,
    /// The octets of TLVs that those fragments can hold.
    pub own_octets_max: usize,
    /// Entries that are not advertised, for lack of room.
    pub own_waiting: usize,
}

/// The state of one circuit.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct InterfaceStatus {
    /// The name in its [`CircuitConfig`](crate::CircuitConfig).
    pub name: String,
    /// The configured network type.
    pub network: NetworkType,
    /// The interface exists, is up and has carrier.
    pub up: bool,
    /// `None` while the interface is down.
    pub mtu: Option<usize>,
    /// Adjacencies that are up.
    pub adjacencies: usize,
    /// The LAN's designated IS in level 1, if one is elected.
    pub level_1_dis: Option<SystemId>,
    /// The LAN's designated IS in level 2, if one is elected.
    pub level_2_dis: Option<SystemId>,
    /// LSPs sent again because no acknowledgement came.
    pub retransmissions: u64,
}

/// One kind of problem that was recently seen on one circuit.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ProblemStatus {
    /// `None` if the problem is in the node itself.
    pub interface: Option<String>,
    /// The source address of the frame that caused the latest notice.
    pub from: Option<Mac>,
    /// The name of its counter.
    pub kind: String,
    /// The text of the latest notice.
    pub message: String,
    /// How often it has happened on this circuit since the start.
    pub count: u64,
    /// The time since it last happened.
    pub seconds_ago: u64,
}

/// How far the handshake with a neighbour has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum AdjacencyState {
    /// We hear the neighbour, but it does not hear us. Or it was up before we restarted, and has not
    /// been heard since.
    Initializing,
    /// Each side hears the other.
    Up,
}

/// One adjacency. A neighbour on a LAN has one for each level.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NeighborStatus {
    /// The name of the circuit that the neighbour is on.
    pub interface: String,
    /// The source ID in its hellos.
    pub system_id: SystemId,
    /// The name in its LSPs, once we hold them.
    pub hostname: Option<String>,
    /// The levels of the adjacency.
    pub level: Levels,
    /// Only an adjacency that is up takes part in flooding.
    pub state: AdjacencyState,
    /// The time in that state.
    pub uptime: u64,
    /// What is left of the holding time.
    pub holdtime: u64,
    /// The source address of its hellos.
    pub mac: Mac,
    /// The area addresses in its hellos.
    pub areas: Vec<Area>,
    /// The interface addresses in its hellos.
    pub addresses: Vec<IpAddr>,
    /// On a LAN only.
    pub priority: Option<u8>,
    /// It is the LAN's designated IS in the level of this adjacency.
    pub dis: bool,
    /// Its extended sequence numbers that never arrived (RFC 7602 appendix B).
    pub esn_skipped: u64,
}

/// One LSP of the database.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LspStatus {
    /// The level whose database holds it.
    pub level: Level,
    /// Its originator, pseudonode and fragment.
    pub lsp_id: LspId,
    /// The name of its originator, from any of that system's LSPs.
    pub hostname: Option<String>,
    /// The sequence number, which rises with each version.
    pub sequence: u32,
    /// The Fletcher checksum, which covers the LSP from its ID on.
    pub checksum: u16,
    /// Zero for a purge.
    pub lifetime: u16,
    /// The remaining lifetime that it came with (RFC 7987 section 3.2).
    pub received_lifetime: u16,
    /// The size of the PDU in octets.
    pub length: usize,
    /// This node originates it.
    pub own: bool,
    /// The ATT bit: the originator can reach other areas.
    pub attached: bool,
    /// The overload bit: the originator takes no transit traffic.
    pub overload: bool,
    /// The system that a purge names as its maker.
    pub purged_by: Option<SystemId>,
}

/// The preferred route to one prefix.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RouteStatus {
    /// The destination, with its host bits clear.
    pub prefix: IpNet,
    /// The level whose SPF found the route.
    pub level: Level,
    /// The cost of the path plus the prefix's metric. For an external metric, that metric alone.
    pub metric: u32,
    /// It came down from level 2.
    pub down: bool,
    /// Every reachable system that advertises the prefix in that level.
    pub originators: Vec<SystemId>,
    /// None for a prefix of our own.
    pub next_hops: Vec<NextHopStatus>,
}

/// One of a route's equal-cost next hops.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NextHopStatus {
    /// The name of the circuit that the neighbour is on.
    pub interface: String,
    /// The system to hand the packet to.
    pub neighbor: SystemId,
    /// The neighbour's address in the route's family, if its hellos give one.
    pub address: Option<IpAddr>,
}

impl Node {
    fn interface_name(&self, circuit: CircuitId) -> String {
        self.circuits
            .get(&circuit)
            .map(|circuit| circuit.config.name.clone())
            .unwrap_or_default()
    }

    /// The systems' names (RFC 5301), with all but printable ASCII escaped.
    pub fn hostnames(&self) -> BTreeMap<SystemId, String> {
        let lsps = self.databases.0.iter().flat_map(|lsdb| lsdb.range(..));
        lsps.filter_map(|lsp| Some((lsp.received.id.system, lsp.hostname.as_deref()?.to_owned())))
            .collect()
    }

    pub(super) fn hostname(&self, system: SystemId) -> Option<String> {
        let mut lsps = self
            .databases
            .0
            .iter()
            .flat_map(|lsdb| lsdb.of_system(system));
        lsps.find_map(|lsp| lsp.hostname.as_deref().map(str::to_owned))
    }

    /// A summary of the node's levels, circuits and recent problems.
    pub fn status(&self, now: Time) -> Status {
        let config = &self.config;
        Status {
            net: config.net.clone(),
            system_id: config.net.system,
            hostname: config.hostname.clone(),
            level: config.levels,
            overload: config.levels.iter().any(|level| self.is_overloaded(level)),
            attached: self.is_attached(Topology::STANDARD),
            in_step: self.decision.in_step,
            levels: config
                .levels
                .iter()
                .map(|level| self.level_status(level))
                .collect(),
            interfaces: self.circuits.values().map(interface_status).collect(),
            problems: self.problems(now),
        }
    }

    fn level_status(&self, level: Level) -> LevelStatus {
        let packer = self.own.origins[level].get(&0).map(|origin| &origin.packer);
        let (own_octets, own_octets_max) = packer.map(|packer| packer.usage()).unwrap_or_default();
        let table = &self.decision.routing.levels[level];
        LevelStatus {
            level,
            lsps: self.databases[level].len(),
            reachable_systems: table.reachable().len(),
            routes: table.routes().len(),
            spf_runs: self.decision.runs[level],
            own_octets,
            own_octets_max,
            own_waiting: packer.map_or(0, |packer| packer.waiting()),
        }
    }

    fn problems(&self, now: Time) -> Vec<ProblemStatus> {
        (self.out.problems.values())
            .filter(|problem| !problem.notice.counter.is_routine() && !problem.resolved)
            .filter(|problem| now - problem.last_seen < PROBLEM_MEMORY)
            .map(|problem| ProblemStatus {
                interface: problem
                    .notice
                    .circuit
                    .map(|circuit| self.interface_name(circuit)),
                from: problem.notice.from,
                kind: problem.notice.counter.name().to_owned(),
                message: problem.notice.to_string(),
                count: problem.count,
                seconds_ago: (now - problem.last_seen).as_secs(),
            })
            .collect()
    }

    /// Every adjacency, sorted by interface, system ID and level.
    pub fn neighbors(&self, now: Time) -> Vec<NeighborStatus> {
        let mut all = Vec::new();
        for circuit in self.circuits.values() {
            all.extend(circuit.adjacencies.iter().map(|adjacency| {
                NeighborStatus {
                    interface: circuit.config.name.clone(),
                    system_id: adjacency.system,
                    hostname: self.hostname(adjacency.system),
                    level: adjacency.levels,
                    state: if adjacency.up && !adjacency.presumed {
                        AdjacencyState::Up
                    } else {
                        AdjacencyState::Initializing
                    },
                    uptime: (now - adjacency.since).as_secs(),
                    holdtime: (adjacency.expires - now).as_secs(),
                    mac: adjacency.mac,
                    areas: adjacency.areas.clone(),
                    addresses: adjacency.addresses.clone(),
                    priority: circuit.is_lan().then_some(adjacency.priority),
                    dis: adjacency
                        .levels
                        .iter()
                        .any(|level| dis(circuit, level) == Some(adjacency.system)),
                    esn_skipped: circuit.esn.skipped(adjacency.system),
                }
            }));
        }
        all.sort_by_key(|one| (one.interface.clone(), one.system_id, one.level as u8));
        all
    }

    /// In order of level and ID.
    pub fn database(&self, now: Time) -> Vec<LspStatus> {
        let mut all = Vec::new();
        let names = self.hostnames();
        for level in Level::BOTH {
            all.extend(self.databases[level].range(..).map(|lsp| {
                let entry = lsp.entry(now);
                let system = entry.id.system;
                LspStatus {
                    level,
                    lsp_id: entry.id,
                    hostname: names.get(&system).cloned(),
                    sequence: entry.sequence,
                    checksum: entry.checksum,
                    lifetime: entry.lifetime,
                    received_lifetime: lsp.received.lifetime,
                    length: lsp.bytes.len(),
                    own: system == self.config.net.system,
                    attached: lsp.flags.attached(),
                    overload: lsp.flags.overload(),
                    purged_by: lsp.purged_by(),
                }
            }));
        }
        all
    }

    /// The preferred route to each prefix, in order.
    pub fn routes(&self) -> Vec<RouteStatus> {
        let mut all: Vec<_> = (self.decision.routing.routes())
            .map(|route| RouteStatus {
                prefix: route.prefix,
                level: route.level(),
                metric: route.metric,
                down: matches!(
                    route.preference,
                    Preference::Level1Down | Preference::Level1DownExternalMetric
                ),
                originators: route.originators.to_vec(),
                next_hops: (route.next_hops.iter())
                    .map(|hop| NextHopStatus {
                        interface: self.interface_name(hop.circuit),
                        neighbor: hop.neighbor,
                        address: hop.address,
                    })
                    .collect(),
            })
            .collect();
        all.sort_by_key(|route| route.prefix);
        all
    }

    /// How often `counter` has been raised since the start, on all circuits together.
    pub fn count(&self, counter: Counter) -> u64 {
        self.out.counts[counter as usize]
    }
}

fn dis(circuit: &Circuit, level: Level) -> Option<SystemId> {
    circuit.level[level].election.lan_id.map(|lan| lan.system)
}

fn interface_status(circuit: &Circuit) -> InterfaceStatus {
    InterfaceStatus {
        name: circuit.config.name.clone(),
        network: circuit.config.network,
        up: circuit.link.is_some(),
        mtu: circuit.link.as_ref().map(|link| link.mtu),
        adjacencies: circuit
            .adjacencies
            .iter()
            .filter(|adjacency| adjacency.up && !adjacency.presumed)
            .count(),
        level_1_dis: dis(circuit, Level::L1),
        level_2_dis: dis(circuit, Level::L2),
        retransmissions: circuit.retransmissions,
    }
}
