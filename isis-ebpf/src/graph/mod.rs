//! The classifier: an acyclic decision graph in one block of memory.
//!
//! A search is a single [`Ref`] that moves from node to node until it names a rule or an end. Every
//! node says where to go on failure, so backtracking to a shorter prefix needs no stack.

mod nodes;
mod refs;
mod search;

pub use nodes::{Chain, Header, Intervals, Listed, Lookup, Ranges, Table, Test, Vectors};
pub use refs::{Form, Ref, action, kind};
pub use search::Graph;

/// The most that a [`Ref`] can address.
pub const MAX_BYTES: usize = 1 << 27;
/// Readable bytes past the end, so that a node at any masked offset is in bounds.
pub const SLACK: usize = 256;
/// After the [`Header`]: four tables of 256 words, for the four octets of the ports as they lie in the
/// packet. A word has the [traits](crate::boxes::traits::PORT_CLASSES) of the classes that its octet allows.
pub const PORT_CLASSES: core::ops::Range<usize> = 64..64 + 4 * 256 * 8;
/// The longest bit vector of a [`Vectors`] node, in 64-bit words.
pub const MAX_VECTOR_WORDS: usize = 16;
