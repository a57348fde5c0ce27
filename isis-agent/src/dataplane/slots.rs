//! Each rule's record and counts.
//!
//! They live in segments that are added and removed whole, so those of an unchanged rule are never
//! copied: every graph and every program counts in the same place.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result, ensure};
use bytemuck::Pod;
use isis_ebpf::maps::{Counter, RuleRecord, SEGMENT_SLOTS, Slot};
use isis_ebpf::tally::Counts;

use super::grace::Grace;
use super::pins::{COUNTS, Pins, RULES, SEGMENTED, numbered};
use super::program::Object;
use super::tallies::Tallies;

/// Of passed and of dropped packets.
pub type Counters = [Counter; 2];

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Free,
    /// A graph that a packet may be walking names it.
    Taken,
    /// It has no rule, but CPUs may still hold counts for it.
    Draining,
}

pub struct Slots {
    pins: Arc<Pins>,
    segments: BTreeSet<u32>,
    /// By slot, up to the highest that is not free.
    states: Vec<State>,
    /// The draining slots in their two stages: those whose recent packets are voided, and those
    /// whose tallies are too.
    draining: [Vec<Slot>; 2],
    /// By slot: the most that has been read since it was filled. A reading can miss packets for a
    /// moment, and never has too many.
    highest: Mutex<Vec<Counters>>,
}

impl Slots {
    /// Takes over the segments of an earlier run. Packets can meet no slots but `taken`, and `grace`
    /// must finish before any is filled.
    pub fn open(
        pins: Arc<Pins>,
        object: &Object,
        taken: &[Slot],
        grace: &mut Grace,
    ) -> Result<Self> {
        let mut slots = Self {
            pins,
            segments: BTreeSet::new(),
            states: Vec::new(),
            draining: Default::default(),
            highest: Mutex::default(),
        };
        slots.set(taken, State::Taken);
        // The earlier run may have ended while it drained any other slot.
        let is_gone = |slot| slots.state(slot) != State::Taken;
        let tallies = Tallies::open(&slots.pins)?;
        tallies.void_recent(is_gone);
        grace.wait()?;
        tallies.disown(is_gone);
        grace.start();
        // The first segment is always there, so that a first rule waits for no new maps.
        let segments = BTreeSet::from_iter(taken.iter().map(|slot| slot.segment()).chain([0]));
        slots.add_segments(segments.into_iter(), object)?;
        Ok(slots)
    }

    fn state(&self, slot: Slot) -> State {
        *self.states.get(slot.0 as usize).unwrap_or(&State::Free)
    }

    fn set(&mut self, slots: &[Slot], state: State) {
        for index in slots.iter().map(|slot| slot.0 as usize) {
            self.states
                .resize(self.states.len().max(index + 1), State::Free);
            self.states[index] = state;
        }
    }

    fn memory<T: Pod>(&self, stem: &str, segment: u32) -> Result<crate::sys::bpf::Memory<T>> {
        let name = numbered(stem, segment);
        self.pins
            .array(&name)?
            .memory()
            .with_context(|| format!("cannot map {name} into memory"))
    }

    /// The `count` lowest free slots. They stay free until they are [filled](Self::fill).
    pub fn lowest_free(&self, count: usize) -> Result<Vec<Slot>> {
        let free = (0..1 << Slot::BITS)
            .map(Slot)
            .filter(|&slot| self.state(slot) == State::Free);
        let slots: Vec<_> = free.take(count).collect();
        ensure!(
            slots.len() == count,
            "the maps have no room for so many rules"
        );
        Ok(slots)
    }

    /// Takes the sorted `slots`, and gives each its record and counts of zero.
    pub fn fill(
        &mut self,
        slots: &[Slot],
        mut records: impl Iterator<Item = RuleRecord>,
        object: &Object,
    ) -> Result<()> {
        self.set(slots, State::Taken);
        self.add_segments(by_segment(slots).map(|(segment, _)| segment), object)?;
        let mut highest = self.highest();
        for (segment, here) in by_segment(slots) {
            let (rules, counts) = (self.memory(RULES, segment)?, self.memory(COUNTS, segment)?);
            for (slot, record) in here.iter().zip(&mut records) {
                rules.set(slot.index(), record);
                counts.set(slot.index(), Counts::default());
                if let Some(of_last_rule) = highest.get_mut(slot.0 as usize) {
                    *of_last_rule = Counters::default();
                }
            }
        }
        Ok(())
    }

    /// For each pair, lets the second slot start from the counts of the first. They are sorted by the second.
    pub fn carry(&self, moves: &[[Slot; 2]]) -> Result<()> {
        const MOST_READINGS: usize = 8;
        if moves.is_empty() {
            return Ok(());
        }
        let read = || {
            let all = self.read_again()?;
            anyhow::Ok(Vec::from_iter(
                moves.iter().map(|[from, _]| all[from.0 as usize]),
            ))
        };
        let mut carried = read()?;
        for _ in 1..MOST_READINGS {
            let before = std::mem::replace(&mut carried, read()?);
            if before == carried {
                break;
            }
        }
        let mut carried = carried.into_iter();
        for here in moves.chunk_by(|a, b| a[1].segment() == b[1].segment()) {
            let counters = self.memory(COUNTS, here[0][1].segment())?;
            for ([_, to], pair) in here.iter().zip(&mut carried) {
                (0..)
                    .zip(pair)
                    .for_each(|(kind, one)| counters.set(carried_at(to.index(), kind), one));
            }
        }
        Ok(())
    }

    /// Lets the slots of `segment` start from `counters`, which are of dropped packets if `kind` is one.
    pub fn carry_segment(&self, segment: u32, kind: usize, counters: &[Counter]) -> Result<()> {
        if self.segments.contains(&segment) {
            let memory = self.memory(COUNTS, segment)?;
            (0..)
                .zip(counters)
                .for_each(|(index, one)| memory.set(carried_at(index, kind), *one));
        }
        Ok(())
    }

    /// A part that is pinned already is an earlier run's, or was made in an attempt that failed.
    fn add_segments(&mut self, wanted: impl Iterator<Item = u32>, object: &Object) -> Result<()> {
        let new: Vec<_> = wanted
            .filter(|segment| !self.segments.contains(segment))
            .collect();
        for (&segment, stem) in new
            .iter()
            .flat_map(|segment| SEGMENTED.map(|stem| (segment, stem)))
        {
            let name = numbered(stem, segment);
            if !self.pins.has(&name) {
                self.pins
                    .replace(&name, &object.create_segment(stem, &name)?)?;
            }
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

    /// The taken slots that are not `in_use`.
    pub fn all_but(&self, in_use: impl Iterator<Item = Slot>) -> Vec<Slot> {
        let mut states = self.states.clone();
        in_use.for_each(|slot| states[slot.0 as usize] = State::Free);
        let taken = (0..)
            .map(Slot)
            .zip(states)
            .filter(|(_, state)| *state == State::Taken);
        taken.map(|(slot, _)| slot).collect()
    }

    /// Gives up the sorted `slots`, which no packet can meet any more. They are free after two
    /// [steps](Self::drain_further).
    pub fn drain(&mut self, slots: &[Slot]) -> Result<()> {
        let tallies = Tallies::open(&self.pins)?;
        self.set(slots, State::Draining);
        self.draining[0].extend(slots);
        tallies.void_recent(|slot| self.state(slot) != State::Taken);
        for (segment, here) in
            by_segment(slots).filter(|(segment, _)| self.segments.contains(segment))
        {
            // Someone with bpftool must find only the record that is in force.
            let records = self.memory(RULES, segment)?;
            here.iter()
                .for_each(|slot| records.set(slot.index(), RuleRecord::default()));
        }
        Ok(())
    }

    /// A grace period must have passed since the last call, and since the last [`drain`](Self::drain).
    pub fn drain_further(&mut self) -> Result<()> {
        if !self.draining[0].is_empty() {
            Tallies::open(&self.pins)?.disown(|slot| self.state(slot) != State::Taken);
        }
        let drained = std::mem::take(&mut self.draining[1]);
        self.draining.swap(0, 1);
        self.set(&drained, State::Free);
        while self.states.pop_if(|state| *state == State::Free).is_some() {}
        self.highest().truncate(self.states.len());
        Ok(())
    }

    pub fn is_draining(&self) -> bool {
        self.draining.iter().any(|slots| !slots.is_empty())
    }

    /// Removes the segments in which every slot is free.
    pub fn remove_empty_segments(&mut self) -> Result<()> {
        self.segments.retain(|&segment| {
            let states = self
                .states
                .chunks(SEGMENT_SLOTS)
                .nth(segment as usize)
                .unwrap_or_default();
            segment == 0 || states.iter().any(|state| *state != State::Free)
        });
        let mut spare = self.pins.numbers(RULES);
        spare.retain(|segment| !self.segments.contains(segment));
        // Entries can be overwritten in a batch, but deleted only one by one, with a wait for each.
        self.point(&spare, |_| 0)?;
        spare
            .into_iter()
            .try_for_each(|segment| self.pins.remove_segment(segment))
    }

    /// The key of the next hop in the record of each slot up to the highest in use.
    pub fn next_hops(&self) -> Result<Vec<u32>> {
        self.of_records(|record| record.actions.next_hop)
    }

    /// For the same slots, whether there is a record. It is lost if its segment's pin was deleted.
    pub fn have_records(&self) -> Result<Vec<bool>> {
        self.of_records(|record| record.id != 0)
    }

    fn of_records<T: Clone + Default>(&self, part: fn(RuleRecord) -> T) -> Result<Vec<T>> {
        let mut parts = vec![T::default(); self.states.len()];
        for (segment, parts) in self.in_segments(&mut parts) {
            let records = self.memory(RULES, segment)?;
            (0..)
                .zip(parts)
                .for_each(|(index, one)| *one = part(records.get(index)));
        }
        Ok(parts)
    }

    /// The counts of every slot up to the highest in use. None is less than at the last call, be that
    /// an earlier run's or for the slot that the counts were [carried](Self::carry) from.
    pub fn counts(&self) -> Result<Vec<Counters>> {
        /// A packet moves twice at most: from the recent ones to a tally, and on to the counts.
        const MOVES: usize = 2;
        // What an earlier run has reported is not known, so the first reading must miss nothing.
        if self.highest().is_empty() {
            (0..MOVES).try_for_each(|_| self.read_again().map(drop))?;
        }
        Ok(self.read_again()?.clone())
    }

    fn highest(&self) -> MutexGuard<'_, Vec<Counters>> {
        self.highest.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The highest of each count, after one more reading.
    fn read_again(&self) -> Result<MutexGuard<'_, Vec<Counters>>> {
        let mut highest = self.highest();
        let mut counts = self.read()?;
        let pairs = counts.as_flattened_mut().iter_mut();
        for (now, before) in pairs.zip(highest.as_flattened()) {
            (now.packets, now.bytes) =
                (now.packets.max(before.packets), now.bytes.max(before.bytes));
        }
        *highest = counts;
        Ok(highest)
    }

    /// Reads the tallies last. A tally that a CPU flushes meanwhile is then missed, but never
    /// counted twice.
    fn read(&self) -> Result<Vec<Counters>> {
        let mut sums = vec![Counters::default(); self.states.len()];
        for (segment, sums) in self.in_segments(&mut sums) {
            let counts = self.memory::<Counts>(COUNTS, segment)?;
            for (index, sum) in (0..).zip(sums) {
                let Counts { settled, carried } = counts.get(index);
                *sum = settled;
                sum.iter_mut()
                    .zip(carried)
                    .for_each(|(sum, more)| add(sum, more));
            }
        }
        for (owner, counter) in Tallies::open(&self.pins)?.read() {
            if let Some(sum) = sums.get_mut(owner.slot().0 as usize) {
                add(&mut sum[usize::from(owner.is_dropped())], counter);
            }
        }
        Ok(sums)
    }

    /// The parts of `by_slot` that lie in a segment, each with its number.
    fn in_segments<'a, T>(&self, by_slot: &'a mut [T]) -> impl Iterator<Item = (u32, &'a mut [T])> {
        (0..)
            .zip(by_slot.chunks_mut(SEGMENT_SLOTS))
            .filter(|(segment, _)| self.segments.contains(segment))
    }

    /// The kernel memory of all segments.
    pub fn map_bytes(&self) -> usize {
        self.segments.len() * SEGMENT_SLOTS * (size_of::<RuleRecord>() + size_of::<Counts>())
    }
}

pub fn add(sum: &mut Counter, more: Counter) {
    sum.packets = sum.packets.wrapping_add(more.packets);
    sum.bytes = sum.bytes.wrapping_add(more.bytes);
}

/// Where one of [`Counts::carried`] lies in a segment that is seen as counters. The CPUs write its neighbors.
fn carried_at(index: u32, kind: usize) -> u32 {
    let octets = index as usize * size_of::<Counts>() + std::mem::offset_of!(Counts, carried);
    (octets / size_of::<Counter>() + kind) as u32
}

/// The runs of sorted `slots` that share a segment.
fn by_segment(slots: &[Slot]) -> impl Iterator<Item = (u32, &[Slot])> {
    slots
        .chunk_by(|a, b| a.segment() == b.segment())
        .map(|here| (here[0].segment(), here))
}
