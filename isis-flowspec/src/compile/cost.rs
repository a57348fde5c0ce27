//! What a packet can cost, in steps.
//!
//! A step is about the work of the simplest node. `docs/performance.md` shows how steps predict time.

use isis_ebpf::graph::{Form, Ref, kind};

pub const TEST: u32 = 1;
pub const RANGES: u32 = 1;
pub const LIST: u32 = 2;
/// These two read memory that depends on the packet, and often miss the cache.
pub const TABLE: u32 = 2;
pub const HASHED: u32 = 2;
pub const BOXES: u32 = 2;
/// Counting and charging a rule with `continue`, and taking up the search again.
pub const DETOUR: u32 = 14;

/// Long vectors are many, and seldom in the cache.
pub fn vectors(words: usize) -> u32 {
    10 + 2 * words as u32
}

/// The steps of the node `at`. `words` says how many a [`kind::VECTORS`] node has.
pub fn of(at: Ref, words: impl FnOnce() -> usize) -> u32 {
    match at.kind() {
        kind::TABLE => TABLE,
        kind::LIST => LIST,
        kind::RANGES => RANGES,
        kind::VECTORS => vectors(words()),
        _ if at.is(Form::TEST) => TEST,
        _ if at.is(Form::BOXES) => BOXES,
        _ => HASHED,
    }
}
