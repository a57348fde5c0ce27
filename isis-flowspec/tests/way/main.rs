//! Simulated networks, checked all along and not only at the end:
//!
//! - a rule that nobody withdrew, whose originator is connected or held, never departs;
//! - a withdrawn rule never returns;
//! - routers keep their routes to each other.

mod agent;
mod domain;
mod late;
mod moves;
mod operations;
mod storm;
mod watch;

/// The seeds to run: `usual` of them, unless `ISIS_SIM_SEEDS` gives another count.
fn seeds(usual: u64) -> std::ops::Range<u64> {
    0..std::env::var("ISIS_SIM_SEEDS").map_or(usual, |count| count.parse().unwrap())
}
