//! Each rule's record, counters and budgets.
//!
//! They live in segments that are added and removed whole, so those of an unchanged rule are never
//! copied: every graph and every program counts in the same place.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use bytemuck::Pod;
use isis_ebpf::maps::{Budget, Counter, RuleCounts, RuleRecord, SEGMENT_SLOTS, Slot};

use super::pins::{BUDGETS, DROPPED, PASSED, Pins, RULES, SEGMENTED, numbered};
use super::program::Object;
use super::sys::{Memory, possible_cpus};

/// A rule that needs a slot.
pub struct Newcomer {
    pub record: RuleRecord,
    /// The slot of the same filter with its former actions, whose counts it starts from.
    pub replaces: Option<Slot>,
}

pub struct Slots {
    pins: Arc<Pins>,
    /// They are opened from their pins when needed: a million rules would take a thousand files.
    segments: BTreeSet<u32>,
    /// By slot: whether a graph that a packet may be walking names it.
    taken: Vec<bool>,
    cpus: u32,
}

impl Slots {
    /// Takes over the segments of an earlier run, in which `taken` may be in use.
    pub fn open(pins: Arc<Pins>, object: &Object, taken: &[Slot]) -> Result<Self> {
        ensure!(
            taken.iter().all(|slot| slot.0 >> Slot::BITS == 0),
            "a slot is out of range"
        );
        let segments = taken.iter().map(|slot| slot.segment()).collect();
        let mut slots = Self {
            pins,
            segments,
            taken: Vec::new(),
            cpus: possible_cpus()? as u32,
        };
        slots.take(taken);
        // The first segment is always there, so that a first rule waits for no new maps.
        slots.add_segments([0].into_iter(), object)?;
        Ok(slots)
    }

    fn is_free(&self, slot: Slot) -> bool {
        self.taken.get(slot.0 as usize) != Some(&true)
    }

    fn take(&mut self, slots: &[Slot]) {
        for index in slots.iter().map(|slot| slot.0 as usize) {
            self.taken.resize(self.taken.len().max(index + 1), false);
            self.taken[index] = true;
        }
    }

    fn memory<T: Pod>(&self, stem: &str, segment: u32) -> Result<Memory<T>> {
        let name = numbered(stem, segment);
        self.pins
            .array(&name)?
            .memory()
            .with_context(|| format!("cannot map {name} into memory"))
    }

    /// Gives each of `newcomers` the lowest free slot, with all that the program needs there.
    pub fn allocate(&mut self, newcomers: &[Newcomer], object: &Object) -> Result<Vec<Slot>> {
        let free = (0..1 << Slot::BITS)
            .map(Slot)
            .filter(|&slot| self.is_free(slot));
        let slots: Vec<_> = free.take(newcomers.len()).collect();
        ensure!(
            slots.len() == newcomers.len(),
            "the maps have no room for so many rules"
        );
        self.add_segments(by_segment(&slots).map(|(segment, _)| segment), object)?;

        let mut waiting = newcomers;
        for (segment, here) in by_segment(&slots) {
            let newcomers = waiting.split_off(..here.len()).unwrap_or_default();
            let records = self.memory(RULES, segment)?;
            here.iter()
                .zip(newcomers)
                .for_each(|(slot, new)| records.set(slot.index(), new.record));
            self.clear::<Budget>(BUDGETS, segment, here)?;
            let replacing = here
                .iter()
                .zip(newcomers)
                .filter_map(|(&slot, new)| Some((new.replaces?, slot)));
            let mut moves: Vec<_> = replacing.collect();
            moves.sort_unstable();
            for stem in [PASSED, DROPPED] {
                self.clear::<Counter>(stem, segment, here)?;
                self.copy_counters(stem, &moves)?;
            }
        }
        self.take(&slots);
        Ok(slots)
    }

    fn clear<T: Pod>(&self, stem: &str, segment: u32, slots: &[Slot]) -> Result<()> {
        let memory = self.memory(stem, segment)?;
        for cpu in 0..self.cpus {
            slots
                .iter()
                .for_each(|slot| memory.set(slot.index_on(cpu), T::zeroed()));
        }
        Ok(())
    }

    /// Each move is from a slot to another; the latter are all in one segment.
    fn copy_counters(&self, stem: &str, moves: &[(Slot, Slot)]) -> Result<()> {
        for moves in moves.chunk_by(|a, b| a.0.segment() == b.0.segment()) {
            let old = self.memory::<Counter>(stem, moves[0].0.segment())?;
            let new = self.memory(stem, moves[0].1.segment())?;
            for cpu in 0..self.cpus {
                moves
                    .iter()
                    .for_each(|(from, to)| new.set(to.index_on(cpu), old.get(from.index_on(cpu))));
            }
        }
        Ok(())
    }

    fn add_segments(&mut self, wanted: impl Iterator<Item = u32>, object: &Object) -> Result<()> {
        let new: Vec<_> = wanted
            .filter(|segment| !self.segments.contains(segment))
            .collect();
        for (&segment, stem) in new
            .iter()
            .flat_map(|segment| SEGMENTED.map(|stem| (segment, stem)))
        {
            let name = numbered(stem, segment);
            self.pins
                .replace(&name, &object.create_segment(stem, &name)?)?;
        }
        self.point(&new, |segment| segment)?;
        self.segments.extend(new);
        Ok(())
    }

    /// Points the `entries` of each array of maps at the segments that `to` names. Each call of the
    /// kernel waits for running packets, so they are few, and wait side by side.
    fn point(&self, entries: &[u32], to: fn(u32) -> u32) -> Result<()> {
        const OPEN_AT_ONCE: usize = 64;
        let point = |stem: &str, entries: &[u32]| {
            let maps = entries
                .iter()
                .map(|&entry| self.pins.array(&numbered(stem, to(entry))));
            let maps = maps.collect::<Result<Vec<_>>>()?;
            let set = self
                .pins
                .array(stem)?
                .set_maps(entries.iter().copied().zip(&maps));
            set.with_context(|| format!("cannot change the map {stem}"))
        };
        entries.chunks(OPEN_AT_ONCE).try_for_each(|entries| {
            std::thread::scope(|scope| {
                let spawn = |stem| {
                    std::thread::Builder::new().spawn_scoped(scope, move || point(stem, entries))
                };
                let mut threads = SEGMENTED.map(spawn).into_iter();
                threads.try_for_each(|thread| {
                    thread?
                        .join()
                        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
                })
            })
        })
    }

    /// Frees every slot but `in_use`, and the segments that this leaves empty. No packet may be
    /// walking a graph that names another.
    pub fn keep_only(&mut self, in_use: &[Slot]) -> Result<()> {
        let before = std::mem::take(&mut self.taken);
        self.take(in_use);
        let freed = (0..)
            .map(Slot)
            .zip(before)
            .filter(|&(slot, was_taken)| was_taken && self.is_free(slot));
        for (segment, here) in by_segment(&freed.map(|(slot, _)| slot).collect::<Vec<_>>()) {
            // Someone with bpftool must find only the record that is in force.
            let records = self.memory(RULES, segment)?;
            here.iter()
                .for_each(|slot| records.set(slot.index(), RuleRecord::default()));
        }

        let is_needed = |&segment: &u32| {
            let mut slots = self
                .taken
                .iter()
                .skip(segment as usize * SEGMENT_SLOTS)
                .take(SEGMENT_SLOTS);
            segment == 0 || slots.any(|taken| *taken)
        };
        self.segments.retain(is_needed);
        let mut spare = self.pins.numbers(RULES)?;
        spare.retain(|segment| !self.segments.contains(segment));
        // Entries can be overwritten in a batch, but deleted only one by one, with a wait for each.
        self.point(&spare, |_| 0)?;
        spare
            .into_iter()
            .try_for_each(|segment| self.pins.remove_segment(segment))
    }

    /// The key of the next hop in the record of each slot up to the highest in use.
    pub fn next_hops(&self) -> Result<Vec<u32>> {
        let mut keys = vec![0; self.taken.len()];
        for (segment, keys) in self.in_segments(&mut keys) {
            let records = self.memory::<RuleRecord>(RULES, segment)?;
            (0..)
                .zip(keys)
                .for_each(|(index, key)| *key = records.get(index).actions.next_hop);
        }
        Ok(keys)
    }

    /// The counts of every slot up to the highest in use.
    pub fn counts(&self) -> Result<Vec<RuleCounts>> {
        let mut counts = vec![RuleCounts::default(); self.taken.len()];
        for (segment, counts) in self.in_segments(&mut counts) {
            let [passed, dropped] = [
                self.memory::<Counter>(PASSED, segment)?,
                self.memory(DROPPED, segment)?,
            ];
            for cpu in 0..self.cpus {
                for (index, sum) in (0..).zip(&mut *counts) {
                    let index = Slot(index).index_on(cpu);
                    sum.add(passed.get(index), dropped.get(index));
                }
            }
        }
        Ok(counts)
    }

    /// The parts of `by_slot` that lie in a segment, each with its number.
    fn in_segments<'a, T>(&self, by_slot: &'a mut [T]) -> impl Iterator<Item = (u32, &'a mut [T])> {
        (0..)
            .zip(by_slot.chunks_mut(SEGMENT_SLOTS))
            .filter(|(segment, _)| self.segments.contains(segment))
    }

    /// The kernel memory of all segments.
    pub fn map_bytes(&self) -> usize {
        let each_cpu = 2 * size_of::<Counter>() + size_of::<Budget>();
        self.segments.len()
            * SEGMENT_SLOTS
            * (size_of::<RuleRecord>() + each_cpu * self.cpus as usize)
    }
}

/// The runs of sorted `slots` that share a segment.
fn by_segment(slots: &[Slot]) -> impl Iterator<Item = (u32, &[Slot])> {
    slots
        .chunk_by(|a, b| a.segment() == b.segment())
        .map(|here| (here[0].segment(), here))
}
