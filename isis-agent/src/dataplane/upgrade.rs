//! Takes over a pin folder of format 1, in which each CPU had its own counters for every slot.
//!
//! The records, with their token buckets, stay where they are. Each step can be repeated after a
//! crash.

use anyhow::Result;
use isis_ebpf::maps::{Counter, SEGMENT_SLOTS, Slot};

use super::manifest::{EarlierRun, FORMAT};
use super::pins::{self, Pins, numbered};
use super::slots::{Slots, add};

/// For passed and for dropped packets.
const COUNTERS: [&str; 2] = ["passed", "dropped"];
const OTHER_MAPS: [&str; 2] = ["budgets", "current_graph"];

/// Unless the folder has the current format, its counts are left over from before a downgrade.
pub fn remove_stale_counts(earlier: &EarlierRun, pins: &Pins) -> Result<()> {
    if earlier.format != Some(FORMAT) {
        for stem in [pins::COUNTS, pins::RECENT, pins::TALLIES, pins::SHARES] {
            pins.remove_segmented(stem)?;
        }
    }
    Ok(())
}

/// Whether a program of format 1 has counted here.
pub fn is_due(pins: &Pins) -> bool {
    COUNTERS.iter().any(|stem| pins.has(stem))
}

/// Lets each slot start from what that program has counted for it.
pub fn carry_counts(slots: &Slots, pins: &Pins) -> Result<()> {
    for (kind, stem) in COUNTERS.into_iter().enumerate() {
        for segment in pins.numbers(stem) {
            let old = pins.array(&numbered(stem, segment))?.memory::<Counter>()?;
            let mut sums = vec![Counter::default(); SEGMENT_SLOTS];
            for index in 0..old.len() {
                add(&mut sums[Slot(index).index() as usize], old.get(index));
            }
            slots.carry_segment(segment, kind, &sums)?;
        }
    }
    Ok(())
}

/// The maps that only format 1 has. The counters come last, since they show that the work is not done.
pub fn old_maps() -> impl Iterator<Item = &'static str> {
    OTHER_MAPS.into_iter().chain(COUNTERS)
}

pub fn remove_old_maps(pins: &Pins) -> Result<()> {
    old_maps().try_for_each(|stem| pins.remove_segmented(stem))
}
