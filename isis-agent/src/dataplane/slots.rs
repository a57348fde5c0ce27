//! Each rule's record and counters.
//!
//! They live in segments that are added and removed whole, so an unchanged rule's counters and
//! budgets are never copied: every graph and every program counts in the same place.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use anyhow::{Context, Result, ensure};
use isis_ebpf::maps::{RuleCounters, RuleRecord, SEGMENT_SLOTS, Slot};
use rustc_hash::FxHashSet;
use serde::{Deserialize, Serialize};

use super::pins::{COUNTERS, Pins, RULES, numbered};
use super::program::Object;
use super::sys::{RawArray, possible_cpus};

/// What a rule has matched, over all CPUs and interfaces.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RuleCounts {
    pub packets: u64,
    pub bytes: u64,
    pub dropped: u64,
}

/// A rule that needs a slot.
pub struct Newcomer {
    pub record: RuleRecord,
    /// The slot of the same filter with its former actions, whose counts it starts from.
    pub replaces: Option<Slot>,
}

struct Segment {
    records: RawArray,
    counters: RawArray,
}

pub struct Slots {
    /// The arrays of maps that the program looks in.
    outer: Segment,
    segments: BTreeMap<u32, Segment>,
    /// By slot: whether a graph that a packet may be walking names it.
    taken: Vec<bool>,
    cpus: u32,
}

impl Slots {
    /// Takes over the segments of an earlier run, in which `taken` may be in use.
    pub fn open(pins: &Pins, taken: impl Iterator<Item = Slot>) -> Result<Self> {
        let outer = Segment {
            records: pins.array(RULES)?,
            counters: pins.array(COUNTERS)?,
        };
        let mut slots = Self {
            outer,
            segments: BTreeMap::new(),
            taken: Vec::new(),
            cpus: possible_cpus()? as u32,
        };
        for slot in taken {
            ensure!(slot.0 >> Slot::BITS == 0, "slot {} is out of range", slot.0);
            slots.take(slot);
            if let Entry::Vacant(place) = slots.segments.entry(slot.segment()) {
                let [records, counters] =
                    [RULES, COUNTERS].map(|stem| pins.array(&numbered(stem, slot.segment())));
                place.insert(Segment {
                    records: records?,
                    counters: counters?,
                });
            }
        }
        Ok(slots)
    }

    fn is_free(&self, slot: Slot) -> bool {
        self.taken.get(slot.0 as usize) != Some(&true)
    }

    fn take(&mut self, slot: Slot) {
        let index = slot.0 as usize;
        self.taken.resize(self.taken.len().max(index + 1), false);
        self.taken[index] = true;
    }

    /// Gives each of `newcomers` the lowest free slot, with its record and counters ready.
    pub fn allocate(
        &mut self,
        newcomers: &[Newcomer],
        pins: &Pins,
        object: &Object,
    ) -> Result<Vec<Slot>> {
        let free = (0..1 << Slot::BITS)
            .map(Slot)
            .filter(|&slot| self.is_free(slot));
        let slots: Vec<_> = free.take(newcomers.len()).collect();
        ensure!(
            slots.len() == newcomers.len(),
            "the maps have no room for so many rules"
        );

        let mut before = BTreeMap::new();
        for old in newcomers.iter().filter_map(|newcomer| newcomer.replaces) {
            if let Entry::Vacant(place) = before.entry(old.segment()) {
                place.insert(
                    self.segments[&old.segment()]
                        .counters
                        .memory::<RuleCounters>()?,
                );
            }
        }
        let mut added = BTreeMap::new();
        let mut waiting = newcomers;
        for here in slots.chunk_by(|a, b| a.segment() == b.segment()) {
            let (number, newcomers) = (here[0].segment(), waiting.split_off(..here.len()));
            let newcomers = newcomers.unwrap_or_default();
            let segment = match self.segments.get(&number) {
                Some(segment) => segment,
                None => added
                    .entry(number)
                    .or_insert(new_segment(number, pins, object)?),
            };
            let (records, counters) = (segment.records.memory()?, segment.counters.memory()?);
            for (slot, newcomer) in here.iter().zip(newcomers) {
                records.set(slot.index(), newcomer.record);
                for cpu in 0..self.cpus {
                    // The counts carry on; what was bought or owed at the old rate does not.
                    let old = newcomer
                        .replaces
                        .and_then(|old| Some(before.get(&old.segment())?.get(old.index_on(cpu))));
                    let counts = RuleCounters {
                        blocked_until: 0,
                        credit: [0; 2],
                        ..old.unwrap_or_default()
                    };
                    counters.set(slot.index_on(cpu), counts);
                }
            }
        }
        let added_maps =
            |pick: fn(&Segment) -> &RawArray| added.iter().map(move |(&n, s)| (n, pick(s)));
        self.outer
            .records
            .set_maps(added_maps(|segment| &segment.records))?;
        self.outer
            .counters
            .set_maps(added_maps(|segment| &segment.counters))?;
        self.segments.append(&mut added);
        slots.iter().for_each(|&slot| self.take(slot));
        Ok(slots)
    }

    /// Frees every slot but `in_use`, and the segments that this leaves empty. No packet may be
    /// walking a graph that names another.
    pub fn keep_only(&mut self, in_use: &[Slot], pins: &Pins) -> Result<()> {
        let before = std::mem::take(&mut self.taken);
        in_use.iter().for_each(|&slot| self.take(slot));
        let freed = (0..)
            .map(Slot)
            .zip(before)
            .filter(|(slot, was_taken)| *was_taken && self.is_free(*slot));
        let freed: Vec<_> = freed.map(|(slot, _)| slot).collect();
        for here in freed.chunk_by(|a, b| a.segment() == b.segment()) {
            // Someone with bpftool must find only the record that is in force.
            let records = self.segments[&here[0].segment()].records.memory()?;
            here.iter()
                .for_each(|slot| records.set(slot.index(), RuleRecord::default()));
        }
        // The first segment stays, so that a first rule waits for no new maps.
        let needed: FxHashSet<_> = in_use
            .iter()
            .map(|slot| slot.segment())
            .chain([0])
            .collect();
        for number in pins
            .numbers(RULES)?
            .into_iter()
            .filter(|number| !needed.contains(number))
        {
            self.segments.remove(&number);
            self.outer.records.clear(number)?;
            self.outer.counters.clear(number)?;
            pins.remove(&numbered(COUNTERS, number))?;
            pins.remove(&numbered(RULES, number))?;
        }
        Ok(())
    }

    /// The key of the next hop in the record of `slot`.
    pub fn next_hop(&self, slot: Slot) -> Option<u32> {
        let mut record = [RuleRecord::default()];
        self.segments
            .get(&slot.segment())?
            .records
            .read(slot.index(), &mut record)
            .ok()?;
        Some(record[0].actions.next_hop)
    }

    /// The counts of every slot up to the highest in use.
    pub fn counts(&self) -> Result<Vec<RuleCounts>> {
        let mut counts = vec![RuleCounts::default(); self.taken.len()];
        for (&number, segment) in &self.segments {
            let memory = segment
                .counters
                .memory::<RuleCounters>()
                .context("cannot read the rules' counters")?;
            for cpu in 0..self.cpus {
                let here = counts
                    .iter_mut()
                    .skip(number as usize * SEGMENT_SLOTS)
                    .take(SEGMENT_SLOTS);
                for (index, sum) in (0..).zip(here) {
                    let share = memory.get(Slot(index).index_on(cpu));
                    sum.packets = sum.packets.wrapping_add(share.packets);
                    sum.bytes = sum.bytes.wrapping_add(share.bytes);
                    sum.dropped = sum.dropped.wrapping_add(share.dropped);
                }
            }
        }
        Ok(counts)
    }

    /// The kernel memory of all segments.
    pub fn map_bytes(&self) -> usize {
        let slot = size_of::<RuleRecord>() + size_of::<RuleCounters>() * self.cpus as usize;
        self.segments.len() * SEGMENT_SLOTS * slot
    }
}

fn new_segment(number: u32, pins: &Pins, object: &Object) -> Result<Segment> {
    let [records, counters] = [RULES, COUNTERS].map(|stem| {
        let name = numbered(stem, number);
        let map = object.create_segment(stem, &name)?;
        pins.replace(&name, &map).map(|()| map)
    });
    Ok(Segment {
        records: records?,
        counters: counters?,
    })
}
