//! From the start of a run until the node knows the network again.

use std::ops::Range;
use std::time::Duration;

use super::Node;
use super::awaited::Awaited;
use crate::circuit::{Adjacency, Circuit};
use crate::lsdb::Lsdb;
use crate::memory::{CircuitMemory, Layout, OriginMemory};
use crate::own::{EntryKey, Group};
use crate::time::seconds;
use crate::wire::{LspEntry, Topology};
use crate::{CircuitId, Config, Item, ItemKey, Level, Link, LspId, Memory, NodeId, PerLevel, Time};

/// RFC 8706's timer T2: the longest wait for the neighbours' database.
const T2: Duration = Duration::from_secs(60);
/// A run may crash after it issued versions of an LSP and before it stored their sequence numbers.
/// No number may be used twice, so a new run skips this many.
const SEQUENCE_GAP: u32 = 64;
/// Where a run with no memory takes its first number from.
const AFRESH_SEQUENCES: Range<u32> = 0x100..0x1_0000;

#[derive(Debug)]
pub(super) struct Recovery {
    /// Rises whenever [`Node::memory`] may have changed.
    pub revision: u64,
    phase: Phase,
    t2: Time,
    /// The last run's circuits, each until its link is up.
    circuits: Vec<CircuitMemory>,
    /// When the memory was recalled, and how long before that the last run ended.
    recalled: (Time, Duration),
    /// The topologies in which the last run reached another area.
    other_areas_in: Vec<Topology>,
    pub awaited: Awaited,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Phase {
    /// No neighbour is known to hold an adjacency from our last run.
    Starting,
    /// The neighbours still hold our adjacencies, and route by the last run's LSPs.
    Restarting,
    Running,
}

impl Recovery {
    pub fn new(now: Time) -> Self {
        Self {
            revision: 0,
            phase: Phase::Starting,
            t2: now + T2,
            circuits: Vec::new(),
            recalled: (now, Duration::ZERO),
            other_areas_in: Vec::new(),
            awaited: Awaited::default(),
        }
    }

    pub fn deadline(&self) -> Time {
        match self.phase {
            Phase::Running => Time::NEVER,
            _ => self.t2,
        }
    }

    /// Whether the last run's inter-level prefixes and attached bit are still used in place of
    /// SPF's results.
    pub fn is_restarting(&self) -> bool {
        self.phase == Phase::Restarting
    }

    pub fn was_attached(&self, topology: Topology) -> bool {
        self.is_restarting() && self.other_areas_in.contains(&topology)
    }

    /// The LSPs to request in PSNPs from a DIS that we have just met, whose next CSNP may be 10 s
    /// away. The DIS sends those of which it has a later version: LSPs whose opaque TLVs changed
    /// while we were away, and fragments of ours that we have forgotten.
    pub fn psnp_requests(&self, config: &Config, level: Level, lsdb: &Lsdb) -> Vec<LspEntry> {
        let us = NodeId::from(config.net.system);
        let ours = (1..=u8::MAX).map(|number| us.fragment(number));
        let unknown = (ours.filter(|_| self.phase == Phase::Starting))
            .chain(self.awaited.of(level).keys().copied())
            .filter(|&id| lsdb.get(id).is_none());
        let any_version = |id| LspEntry {
            lifetime: 0,
            id,
            sequence: 0,
            checksum: 0,
        };
        (carriers(config, lsdb).map(|(id, _)| id).chain(unknown))
            .map(any_version)
            .collect()
    }
}

/// Other systems' LSPs with opaque TLVs, and their sequence numbers.
fn carriers(config: &Config, lsdb: &Lsdb) -> impl Iterator<Item = (LspId, u32)> {
    (lsdb.range(..))
        .filter(|lsp| lsp.has(config.opaque_tlv))
        .map(|lsp| (lsp.received.id, lsp.received.sequence))
        .filter(|(id, _)| id.system != config.net.system && id.pseudonode == 0)
}

impl Node {
    /// What the next run needs to come back with the same LSPs and adjacencies.
    pub fn memory(&self) -> Memory {
        let mut origins = Vec::new();
        for level in Level::BOTH {
            origins.extend(self.own.origins[level].iter().map(|(&pseudonode, origin)| {
                let states = origin.states.iter();
                OriginMemory {
                    level,
                    pseudonode,
                    states: states
                        .map(|(&number, state)| {
                            let id = NodeId {
                                system: self.config.net.system,
                                pseudonode,
                            };
                            let held = self.databases[level].get(id.fragment(number));
                            (
                                number,
                                state.sequence,
                                held.is_some_and(|lsp| !lsp.is_purge()),
                            )
                        })
                        .collect(),
                    layout: Layout::Packed(origin.packer.fragments().to_vec()),
                }
            }));
        }
        Memory {
            system: self.config.net.system,
            origins,
            circuits: self.circuits.values().map(CircuitMemory::of).collect(),
            other_areas_in: [Topology::STANDARD, Topology::IPV6]
                .into_iter()
                .filter(|&topology| self.is_attached(topology))
                .collect(),
            carriers: PerLevel(Level::BOTH.map(|level| {
                let awaited = self.recovery.awaited.of(level).clone();
                carriers(&self.config, &self.databases[level])
                    .chain(awaited)
                    .collect()
            })),
        }
    }

    /// Changes whenever [`memory`](Self::memory) may have.
    pub fn memory_revision(&self) -> u64 {
        self.recovery.revision
    }

    /// Takes up where a run left off that ended `downtime` ago. Call it first on a new node. The
    /// memory of another system is ignored.
    ///
    /// The node then issues no LSP until a link is up or [`begin`](Self::begin) is called. By then
    /// the caller should have set or withdrawn each of the [`recalled_items`](Self::recalled_items).
    pub fn recall(&mut self, now: Time, memory: Memory, downtime: Duration) {
        if memory.system != self.config.net.system {
            return;
        }
        self.own.paused = true;
        let may_linger = downtime < seconds(self.config.lifetime_floor());
        for old in memory.origins {
            if !self.config.levels.contains(old.level) {
                continue;
            }
            let origin = self.own.origin(&self.config, old.level, old.pseudonode);
            for (number, sequence, is_live) in old.states {
                let state = origin.states.entry(number).or_default();
                let with_room = sequence.checked_add(2 * SEQUENCE_GAP);
                state.sequence = with_room.map_or(sequence, |sum| sum - SEQUENCE_GAP);
                state.has_entries = is_live && may_linger;
                origin.packer.touch(number);
            }
            for (number, key, entry) in old.layout.entries() {
                origin.packer.recall(number, key, &entry);
            }
        }
        let recovery = &mut self.recovery;
        (recovery.circuits, recovery.recalled) = (memory.circuits, (now, downtime));
        recovery.other_areas_in = memory.other_areas_in;
        let mut awaited = PerLevel::default();
        for level in self.config.levels.iter() {
            let carriers = memory.carriers[level].clone().into_iter();
            awaited[level] = carriers.take(self.config.max_lsps).collect();
        }
        recovery.awaited = Awaited::new(awaited, downtime);
    }

    /// Call it first on a new node, in place of [`recall`](Self::recall), if an earlier run may have
    /// left no memory. The node then waits in the same way.
    ///
    /// The network may hold that run's fragments, laid out differently, and a router purges a
    /// fragment that comes with other content under the same number (ISO 10589 section 7.3.16.2).
    /// The items that are set by the end of the wait therefore start at a random number.
    pub fn start_afresh(&mut self) {
        self.own.paused = true;
        let offset = self.random.next() % u64::from(AFRESH_SEQUENCES.end - AFRESH_SEQUENCES.start);
        self.own.first_sequence = Some(AFRESH_SEQUENCES.start + offset as u32);
    }

    /// Ends the wait that [`recall`](Self::recall) began, though no link is up.
    pub fn begin(&mut self) {
        self.own.paused = false;
    }

    /// Issues no fragment with items before `until`, so the network keeps the versions that it has.
    /// After a crash those may be newer than the memory. A later call replaces an earlier one.
    pub fn defer_items(&mut self, until: Time) {
        self.own.rest_from = until;
    }

    /// The items of the last run that this one has neither set nor withdrawn. They are advertised
    /// as before, and give way to any other that needs their room.
    pub fn recalled_items(&self) -> Vec<(Level, ItemKey, Item)> {
        let mut items = Vec::new();
        for level in Level::BOTH {
            let origin = self.own.origins[level].get(&0);
            for (key, entry) in origin.iter().flat_map(|origin| origin.packer.recalled()) {
                if let (EntryKey::Item(key), Group::Flagged(tlv, flags)) = (key, entry.group) {
                    let bytes = entry.bytes;
                    items.push((level, key, Item { tlv, flags, bytes }));
                }
            }
        }
        items
    }

    /// Whether every LSP that had opaque TLVs in the last run has been heard again in that version
    /// or a later one, or is taken to be gone. That is often long before [`Event::InStep`](crate::Event::InStep).
    pub fn has_relearned(&self) -> bool {
        self.recovery.awaited.is_empty()
    }

    /// The last run's adjacencies on a link that has come up, if the neighbours still hold them.
    pub(super) fn last_adjacencies(
        &mut self,
        now: Time,
        id: CircuitId,
        link: &Link,
    ) -> Option<Vec<Adjacency>> {
        let recovery = &mut self.recovery;
        let index = recovery.circuits.iter().position(|old| old.id == id)?;
        let old = recovery.circuits.swap_remove(index);
        let (recalled_at, downtime) = recovery.recalled;
        let downtime = downtime.saturating_add(now - recalled_at);
        if !old.is_resumed_by(self.circuits.get(&id)?, link, downtime) {
            return None;
        }
        if recovery.phase == Phase::Starting {
            recovery.phase = Phase::Restarting;
        }
        Some(old.adjacencies)
    }

    pub(super) fn is_starting(&self) -> bool {
        self.options.graceful_restart && self.recovery.phase == Phase::Starting
    }

    pub(super) fn has_neighbor(&self) -> bool {
        let mut adjacencies = self
            .circuits
            .values()
            .flat_map(|circuit| &circuit.adjacencies);
        adjacencies.any(|adjacency| adjacency.up)
    }

    /// Ends a start when the database is synchronized (RFC 8706 section 3.4), and a restart when
    /// SPF has run on it too.
    pub(super) fn recover(&mut self, now: Time) {
        if self.decision.in_step {
            self.recovery.awaited = Awaited::default();
        }
        self.review_awaited(now);
        let is_synchronized = || {
            let mut levels = self.circuits.values().flat_map(|circuit| &circuit.level.0);
            self.has_neighbor()
                && levels.all(|level| level.request.is_none() && !level.catch_up.lacks_any())
        };
        let is_over = match self.recovery.phase {
            Phase::Running => return,
            Phase::Starting => self.is_starting() && is_synchronized(),
            Phase::Restarting => false,
        };
        if is_over || self.decision.in_step || now >= self.recovery.t2 {
            if self.is_starting() {
                self.circuits.values_mut().for_each(Circuit::hello_soon);
            }
            self.own.stale |= self.is_starting() || self.recovery.is_restarting();
            self.recovery.phase = Phase::Running;
        }
    }
}
