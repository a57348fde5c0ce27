//! The `graph` map: the graph that packets walk, and room for the next one.

use std::sync::atomic::Ordering::{Relaxed, Release};

use anyhow::{Context, Result};
use isis_ebpf::graph::{MAX_BYTES, SLACK};
use isis_ebpf::maps::{COUNTS_IN_BATCHES, FIRST_GRAPH};
use isis_flowspec::compile::Compiled;

use super::{blob, pins};
use crate::sys::bpf::RawArray;

/// Another size needs another program, which takes the verifier a moment. This holds
/// 50,000 rules, or a list of 150,000 addresses.
const SMALLEST: usize = 2 << 20;
/// The tallies of more rules do not stay in the cache. Batches then save more than they cost.
const MANY_RULES: usize = 1 << 14;

pub struct Graphs {
    map: RawArray,
    size: usize,
}

impl Graphs {
    /// With room for `compiled` to grow a little.
    pub fn for_size_of(compiled: &Compiled) -> Result<Self> {
        let roomy = (compiled.bytes().len() / 8 * 9).next_power_of_two();
        let size = roomy.clamp(SMALLEST.max(compiled.size()), MAX_BYTES);
        let map = blob::create(
            pins::GRAPH,
            &["in_use", "counts_in_batches"],
            "graphs",
            FIRST_GRAPH + 2 * size + SLACK,
        )
        .context("cannot make the map for the compiled rules")?;
        Ok(Self { map, size })
    }

    pub fn map(&self) -> &RawArray {
        &self.map
    }

    /// Of one graph.
    pub fn size(&self) -> usize {
        self.size
    }

    /// Puts `compiled` in force in one step. No packet may still be in the spare graph, which this
    /// overwrites.
    pub fn switch_to(&mut self, compiled: &Compiled, rules: usize) -> Result<()> {
        let memory = self
            .map
            .memory::<u8>()
            .context("cannot write the compiled rules")?;
        memory
            .word(0, COUNTS_IN_BATCHES)
            .store((rules > MANY_RULES).into(), Relaxed);
        let in_use = memory.word(0, 0);
        let spare = if in_use.load(Relaxed) == 0 {
            self.size
        } else {
            0
        };
        memory.fill(FIRST_GRAPH + spare, compiled.bytes());
        in_use.store(spare as u32, Release);
        Ok(())
    }
}

/// Whether `compiled` fits a graph of `size`, and does not leave nearly all of it empty.
pub fn suits(size: usize, compiled: &Compiled) -> bool {
    (compiled.size()..=SMALLEST.max(compiled.size() * 4)).contains(&size)
}
