//! What our LSPs say (ISO 10589 sections 7.3.7 to 7.3.10).

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;

use super::Node;
use crate::circuit::is_link_local_ipv6;
use crate::event::Place;
use crate::own::{Entry, EntryKey, Group};
use crate::wire::{IpReach, IsReach, LspFlags, Topology, TopologyEntry, registry};
use crate::{Config, Counter, Level, Levels, LspId, NodeId, Preference, Time};

type Entries = BTreeMap<EntryKey, Entry>;

fn neighbor_entry(topology: Topology, neighbor: NodeId, metric: u32) -> (EntryKey, Entry) {
    let group = match topology {
        Topology::STANDARD => Group::Plain(registry::EXTENDED_IS_REACH),
        _ => Group::InTopology(registry::MT_IS_REACH, topology),
    };
    (
        EntryKey::Neighbor(topology, neighbor),
        Entry {
            group,
            bytes: IsReach::encode(neighbor, metric).into(),
        },
    )
}

fn prefix_entry(config: &Config, prefix: IpNet, metric: u32) -> (EntryKey, Entry) {
    let group = match prefix {
        IpNet::V4(_) => Group::Plain(registry::EXTENDED_IP_REACH),
        IpNet::V6(_) if config.multi_topology => {
            Group::InTopology(registry::MT_IPV6_REACH, Topology::IPV6)
        }
        IpNet::V6(_) => Group::Plain(registry::IPV6_REACH),
    };
    (
        EntryKey::Prefix(prefix),
        Entry {
            group,
            bytes: IpReach::encode(prefix, metric).into(),
        },
    )
}

/// Keeps the lowest metric of each key.
fn cheapest<K: Ord>(offers: impl IntoIterator<Item = (K, u32)>) -> BTreeMap<K, u32> {
    let mut best = BTreeMap::new();
    for (key, metric) in offers {
        best.entry(key)
            .and_modify(|lowest: &mut u32| *lowest = metric.min(*lowest))
            .or_insert(metric);
    }
    best
}

impl Node {
    /// Brings the neighbours and prefixes of a level up to date.
    pub(super) fn lay_out(&mut self, now: Time, level: Level) {
        let us = self.config.net.system;
        let mut wanted: BTreeMap<u8, Entries> = self.own.origins[level]
            .keys()
            .map(|&number| (number, Entries::new()))
            .collect();
        wanted.insert(0, self.system_entries(level));
        for circuit in self.circuits.values() {
            for lan in circuit.level[level]
                .election
                .pseudonodes()
                .filter(|lan| lan.system == us)
            {
                // Section 7.3.8.
                let members = circuit
                    .advertised(level)
                    .map(|adjacency| adjacency.system)
                    .chain([us]);
                let entries =
                    members.map(|system| neighbor_entry(Topology::STANDARD, system.into(), 0));
                wanted.insert(lan.pseudonode, entries.collect());
            }
        }
        // During a restart we keep advertising the level-1 prefixes in level 2 until SPF has run
        // (RFC 8706 section 3.4.1.1).
        let keeps_carried = self.recovery.is_restarting()
            && (level, self.config.levels) == (Level::L2, Levels::Both)
            && !self.is_overloaded(level);
        for (pseudonode, entries) in wanted {
            let packer = &mut self.own.origin(&self.config, level, pseudonode).packer;
            packer.set_topology(entries, keeps_carried);
            packer.touch(0);
            if let waiting @ 1.. = packer.waiting() {
                let fragments = usize::from(self.own.last_fragment) + 1;
                let finding = Counter::OwnLspsFull.because(format_args!(
                    "our {fragments} LSP fragments are full; {waiting} entries wait for room in {level}"
                ));
                self.out.report(now, Place::default(), finding);
            }
        }
    }

    fn system_entries(&self, level: Level) -> Entries {
        let mut links = Vec::new();
        for exit in self.exits(level) {
            let neighbor = exit.lan.unwrap_or(exit.ipv4.neighbor.into());
            links.extend(
                exit.topologies
                    .iter()
                    .map(|&topology| ((topology, neighbor), exit.metric)),
            );
        }
        let mut prefixes = self.local_prefixes(level);
        // Level-1 routes are advertised in level 2 (RFC 1195 section 3.1), except those that came
        // down from it (RFC 5302 section 2). An overloaded system advertises none, since they would
        // attract transit traffic.
        if level == Level::L2 && !self.is_overloaded(level) {
            let area = self.decision.routing.levels[Level::L1].routes().iter();
            prefixes.extend(
                area.filter(|route| {
                    matches!(
                        route.preference,
                        Preference::Level1 | Preference::Level1ExternalMetric
                    )
                })
                .filter(|route| !route.next_hops.is_empty())
                .map(|route| (route.prefix, route.metric)),
            );
        }
        if level == Level::L2 {
            prefixes.extend(self.local_prefixes(Level::L1));
        }
        let links = cheapest(links)
            .into_iter()
            .map(|((topology, id), metric)| neighbor_entry(topology, id, metric));
        let prefixes = cheapest(prefixes)
            .into_iter()
            .map(|(prefix, metric)| prefix_entry(&self.config, prefix, metric));
        links.chain(prefixes).collect()
    }

    /// The configured prefixes, and the subnets of the level's circuits, with their metrics.
    pub(super) fn local_prefixes(&self, level: Level) -> Vec<(IpNet, u32)> {
        let mut prefixes: Vec<_> = self
            .config
            .prefixes
            .iter()
            .map(|prefix| (prefix.trunc(), 0))
            .collect();
        let shown = (self.circuits.values())
            .filter(|circuit| !self.options.hidden_subnets.contains(&circuit.id));
        for circuit in shown.filter(|circuit| circuit.runs(level)) {
            let subnets = circuit.link.iter().flat_map(|link| &link.addresses);
            let routable = subnets.filter(|subnet| is_routable(subnet.addr()));
            prefixes.extend(routable.map(|subnet| (subnet.trunc(), circuit.config.metric)));
        }
        prefixes
    }

    pub(super) fn is_overloaded(&self, level: Level) -> bool {
        self.config.overload
            || self.own.waiting_until[level].is_some()
            // RFC 8706 section 3.4.1.2.
            || (self.is_starting() && self.has_neighbor())
    }

    /// Section 7.2.9.2. An overloaded system is no way out of its area.
    pub(super) fn is_attached(&self, topology: Topology) -> bool {
        self.config.levels == Levels::Both
            && (self.decision.other_areas_in.contains(&topology)
                || self.recovery.was_attached(topology))
            && !Level::BOTH
                .into_iter()
                .any(|level| self.is_overloaded(level))
    }

    /// The flags and TLVs that a fragment should have; `None` if it should not exist.
    pub(super) fn wanted(&self, level: Level, id: LspId) -> Option<(LspFlags, Vec<u8>)> {
        let config = &self.config;
        let entries = self.own.origins[level]
            .get(&id.pseudonode)?
            .packer
            .encode(id.fragment);
        if (id.pseudonode, id.fragment) != (0, 0) {
            return (!entries.is_empty())
                .then_some((LspFlags::new(config.levels, false, false), entries));
        }
        let overload = self.is_overloaded(level);
        let attached = |topology| level == Level::L1 && self.is_attached(topology);
        let mut body = Vec::new();
        let mut add =
            |code: u8, value: &[u8]| body.extend([&[code, value.len() as u8], value].concat());
        add(registry::AREAS, &self.options.areas_tlv(config));
        add(
            registry::PROTOCOLS,
            &[registry::NLPID_IPV4, registry::NLPID_IPV6],
        );
        add(registry::BUFFER_SIZE, &config.lsp_mtu.to_be_bytes());
        if let Some(name) = config.hostname_tlv() {
            add(registry::HOSTNAME, name);
        }
        if config.multi_topology {
            add(
                registry::TOPOLOGIES,
                &TopologyEntry::standard_and_ipv6(overload, attached(Topology::IPV6)),
            );
        }
        // RFC 1195 section 4.2 asks for at least one address.
        let links = self
            .circuits
            .values()
            .filter_map(|circuit| circuit.link.as_ref());
        let addresses = links.flat_map(|link| &link.addresses).map(IpNet::addr);
        if let Some(IpAddr::V4(address)) = addresses.filter(|&address| is_routable(address)).min() {
            add(registry::IPV4_ADDRESSES, &address.octets());
        }
        body.extend(entries);
        Some((
            LspFlags::new(config.levels, attached(Topology::STANDARD), overload),
            body,
        ))
    }
}

fn is_routable(address: IpAddr) -> bool {
    let link_local = matches!(address, IpAddr::V4(address) if address.is_link_local());
    !(link_local || is_link_local_ipv6(address) || address.is_loopback())
}
