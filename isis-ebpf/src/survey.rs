//! Samples of all arriving packets, for `suggest --live` and `top`.
//!
//! Each CPU cuts its packets into blocks, whose size is a power of two, and takes one packet of each
//! block at random. A sample says how large its block is, so sums over the samples have no bias. The
//! other packets only count down to the next sample.

use bytemuck::{Pod, Zeroable};

/// The most samples a second for the host.
pub const SURVEYED_PER_SECOND: u64 = 10_000;
/// In [`Sample::captured`](crate::maps::Sample::captured). The sample's `rule_id` then says how many
/// packets it stands for.
pub const SURVEYED: u8 = 2;

/// How often packets are sampled.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Survey {
    /// One packet in two to this power is taken. The program raises it when samples come too fast,
    /// and the agent lowers it.
    pub halvings: u64,
    /// The clock that bounds the samples.
    pub spent_until: u64,
}

/// The `survey` map. It is internal to the agent and its program.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Sampling {
    /// Zero while nothing is sampled. Whenever it changes, each CPU starts a new block.
    pub round: u64,
    /// Every packet reads `round`, so it has a cache line to itself.
    pub padding: [u64; 7],
    /// When the program ends the sampling by itself. The agent keeps clearing it, and the program
    /// then sets it anew, so the two need no common clock.
    pub until: u64,
    pub survey: Survey,
}
