//! How the header and the nodes lie in memory.

use bytemuck::{Pod, Zeroable};

use super::Ref;
use crate::key::Field;

/// The start of a graph, at offset zero: the roots of the search.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Header {
    /// Where a search starts, for IPv4 and for IPv6.
    pub whole: [Ref; 2],
    /// The same for packets that could be parsed only in part.
    pub partial: [Ref; 2],
    /// The result for packets without an IP header.
    pub unreadable: Ref,
    /// If zero, the program counts what would happen and passes every packet.
    pub enforce: u32,
}

/// A rule with `continue`: its hit, and where the search goes on.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Chain {
    /// The rule's slot and action bits.
    pub hit: Ref,
    /// The node or result that follows the rule.
    pub next: Ref,
}

/// Takes some bits of a word of the key as a number. The refs after the node are for the `cells`
/// numbers from `first` on, and then one for all other numbers. With one cell it is a comparison.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Table {
    /// The number that the first cell stands for.
    pub first: u64,
    /// How many numbers have a cell.
    pub cells: u32,
    /// How far the word is shifted left, to drop the bits above the number.
    pub up: u8,
    /// How far it is then shifted right, to drop the bits below the number.
    pub down: u8,
    /// If not zero, the refs are followed by one sieve for each cell: a word with a bit for each
    /// value of the next [`Table::SIEVE_BITS`] bits of the key. If that bit is clear, the packet
    /// takes the last ref, as if it had no cell.
    pub has_sieve: u16,
}

impl Table {
    /// How many bits of the key select one of a sieve's 32 bits.
    pub const SIEVE_BITS: u32 = 5;
}

/// A prefix of one 32-bit half of a word of the key, and where it leads. A [`LIST`](super::kind::LIST) node is
/// up to [`Listed::MOST`] of them, of which the first that matches counts, and the last matches all.
///
/// It is as small as it can be, since large sets are mostly these and their cost is cache misses:
/// the prefix's bits, a one that marks their end, zeros, and the [`Ref`] in the low 31 bits.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(transparent)]
pub struct Listed(pub(super) u64);

impl Listed {
    /// The longest list, with the last entry that matches every address.
    pub const MOST: usize = 9;

    /// A prefix of `length` bits that leads to `to`. `bits` must have none set past `length`.
    pub const fn new(bits: u32, length: u32, to: Ref) -> Self {
        Self((bits as u64) << 32 | 1 << (63 - length) | to.0 as u64)
    }

    /// The part of the key, for [`Ref::node`], that is its `nth` 32 bits from the left.
    pub const fn part(nth: usize) -> usize {
        nth ^ cfg!(target_endian = "little") as usize
    }
}

/// Checks a range on each of [`Field::RANGED`], and the low half of [`BITS`](crate::key::word::BITS) under a mask.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Test {
    /// The carry bits minus the lower bounds. Adding a field at or above its bound sets its carry
    /// bit.
    pub from: u64,
    /// The carry bits plus the upper bounds. Subtracting a field at or below its bound leaves its
    /// carry bit set.
    pub to: u64,
    /// What the bits under `mask` must be.
    pub value: u32,
    /// The bits of the low half of [`BITS`](crate::key::word::BITS) that are compared.
    pub mask: u32,
    /// Where a packet goes that passes the whole test.
    pub yes: Ref,
    /// Where any other packet goes.
    pub no: Ref,
}

impl Test {
    /// A test that every packet passes, to be narrowed. Both its targets are [`Ref::END`].
    pub const ANYTHING: Self = Self {
        from: Field::CARRIES,
        to: (2 << Field::CARRIES.ilog2()) - 1,
        value: 0,
        mask: 0,
        yes: Ref::END,
        no: Ref::END,
    };
}

/// Checks that a field is in one of a few [`Intervals`], which rules may share.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Ranges {
    /// The offset of the [`Intervals`] in the graph.
    pub intervals: u32,
    /// Where a packet goes whose field is in one of them.
    pub yes: Ref,
    /// Where any other packet goes.
    pub no: Ref,
}

/// Up to six intervals of one field. They are compared as the ranges of a [`Test`] are, with a copy
/// of the field in each of three lanes of a word.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(C)]
pub struct Intervals {
    /// The position of the field's lowest bit in its word of the key.
    pub shift: u32,
    /// The field's bits, after that shift.
    pub mask: u32,
    /// The lower bounds, three to a word, encoded as in [`Test::from`].
    pub from: [u64; 2],
    /// The upper bounds, three to a word, encoded as in [`Test::to`].
    pub to: [u64; 2],
}

impl Intervals {
    /// How many intervals fit: three lanes in each of two words.
    pub const MOST: usize = 6;
    /// The widest field, and a carry.
    pub const LANE_BITS: u32 = Field::FLOW_LABEL.width + 1;
    pub(super) const LANES: u64 = 1 | 1 << Self::LANE_BITS | 1 << (2 * Self::LANE_BITS);
    /// The top bit of each lane, which takes the carry.
    pub const CARRIES: u64 = Self::LANES << (Self::LANE_BITS - 1);
}

/// Checks many candidates at once. Each field's value leads to a vector with a bit for every
/// candidate that allows it; the lowest bit that all the vectors share is the match.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Vectors {
    /// The candidates of the first word that are still in play; fewer after a `continue`.
    pub live: u64,
    /// One for each of [`Vectors::FIELDS`].
    pub lookups: [Lookup; 7],
    /// The offset of the vectors.
    pub pool: u32,
    /// The length of each vector in 64-bit words, at most [`MAX_VECTOR_WORDS`](super::MAX_VECTOR_WORDS).
    pub words: u32,
    /// The offset of 64 refs a word, each at its [`Vectors::target_index`].
    pub targets: u32,
    /// Where a packet goes that matches no candidate.
    pub no: Ref,
}

/// From a field's value to its vector, in two steps of which the second takes the low octet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Lookup {
    /// The bits of the field that some candidate looks at.
    pub mask: u32,
    /// The offset of one [`Lookup::page`] for each value of the higher bits. If the mask is zero,
    /// the index of the only vector.
    pub pages: u32,
}

impl Lookup {
    pub(super) const COARSENESS_SHIFT: u32 = 28;

    /// A page at `offset` with one `u16` for every `1 << coarseness` values. Each is the index of
    /// a vector's first word in the pool.
    pub const fn page(offset: u32, coarseness: u32) -> u32 {
        offset | coarseness << Self::COARSENESS_SHIFT
    }
}

impl Vectors {
    /// The fields that select a vector, in the order of [`Vectors::lookups`].
    pub const FIELDS: [Field; 7] = [
        Field::SOURCE_PORT,
        Field::DESTINATION_PORT,
        Field::LENGTH,
        Field::PROTOCOL,
        Field::SMALL_FIELDS,
        Field::TCP_FLAGS,
        Field::FLOW_LABEL,
    ];

    /// A distinct number below 64 for each lowest set bit; BPF has no instruction to count zeros.
    #[inline(always)]
    pub const fn target_index(bits: u64) -> u32 {
        const DE_BRUIJN: u64 = 0x03f7_9d71_b4cb_0a89;
        ((bits & bits.wrapping_neg()).wrapping_mul(DE_BRUIJN) >> 58) as u32
    }
}
