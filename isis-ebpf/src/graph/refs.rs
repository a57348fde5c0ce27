//! The word that names a node or a result.

use bytemuck::{Pod, Zeroable};

use super::MAX_BYTES;
use crate::maps::Slot;

/// What a [`Ref`] stands for. The first three stop a search.
pub mod kind {
    /// The search is over, with no further rule to apply.
    pub const END: u32 = 0;
    /// A rule matches, and the search ends with it.
    pub const HIT: u32 = 1;
    /// A rule with `continue` matches; see [`Chain`](crate::graph::Chain).
    pub const CHAIN: u32 = 2;
    /// A [`Table`](crate::graph::Table), which is indexed by some bits of the key.
    pub const TABLE: u32 = 3;
    /// A short list of prefixes; see [`Listed`](crate::graph::Listed).
    pub const LIST: u32 = 4;
    /// A [`Test`](crate::graph::Test), or a node of another [`Form`](crate::graph::Form).
    pub const TEST: u32 = 5;
    /// A [`Ranges`](crate::graph::Ranges) node, which tests one field against several intervals.
    pub const RANGES: u32 = 6;
    /// A [`Vectors`](crate::graph::Vectors) node, which tests many rules at once.
    pub const VECTORS: u32 = 7;
}

/// The actions that a hit calls for, so that discard and accept need not read the rule's record.
pub mod action {
    /// Drop every packet.
    pub const DISCARD: u32 = 1 << 3;
    /// Drop the packets above the rule's byte rate.
    pub const LIMIT_BYTES: u32 = 1 << 4;
    /// Drop the packets above the rule's packet rate.
    pub const LIMIT_PACKETS: u32 = 1 << 5;
    /// Rewrite the DSCP.
    pub const MARK: u32 = 1 << 6;
    /// Redirect the packet, or a copy of it.
    pub const REDIRECT: u32 = 1 << 7;
    /// Send the start of the frame to the agent.
    pub const SAMPLE: u32 = 1 << 8;
    /// Both of these, which no other rule has together, stand for a rate for each source. The limits
    /// above are then those for all sources, and the rule's record says whether it marks.
    pub const LIMIT_SOURCES: u32 = DISCARD | MARK;
}

/// The nodes that share [`kind::TEST`]. A [`Ref`] has their number where others have a part of the key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Form(pub(super) u32);

impl Form {
    /// A [`Test`](super::Test).
    pub const TEST: Self = Self(0);
    /// A [`Boxes`](crate::boxes::Boxes).
    pub const BOXES: Self = Self(1);

    /// A [`Hashed`](crate::hashed::Hashed) on the destination or the source.
    #[inline(always)]
    pub const fn hashed(is_ipv6: bool, is_source: bool) -> Self {
        Self(4 + 2 * is_ipv6 as u32 + is_source as u32)
    }

    /// The node of this form at `offset`, a multiple of eight.
    #[inline(always)]
    pub const fn at(self, offset: u32) -> Ref {
        Ref::node(kind::TEST, offset, self.0 as usize)
    }
}

/// A node or a result, in 30 bits. The low three are the [`kind`]. Above them a node has its offset,
/// and three bits that pick the part of the key that it reads; a hit has [`action`] bits and a slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(transparent)]
pub struct Ref(pub(super) u32);

impl Ref {
    /// No further rule matches.
    pub const END: Self = Self(kind::END);
    /// A `protect` filter matches. This and the next have the bit of a rare action, so that one test
    /// finds all results that need more than counting.
    pub const PROTECTED: Self = Self(kind::END | action::MARK);
    /// The packet is discarded for being unparsable.
    pub const UNPARSABLE: Self = Self(kind::END | action::REDIRECT);

    pub(super) const BITS: u32 = 30;
    const PART_SHIFT: u32 = MAX_BYTES.ilog2();
    const SLOT_SHIFT: u32 = Self::BITS - Slot::BITS;

    /// `offset` is a multiple of eight below [`MAX_BYTES`].
    pub const fn node(kind: u32, offset: u32, part: usize) -> Self {
        Self(kind | offset | (part as u32) << Self::PART_SHIFT)
    }

    /// The result for the rule in `slot`, with its [`action`] bits.
    pub const fn hit(slot: Slot, actions: u32) -> Self {
        Self(kind::HIT | actions | slot.0 << Self::SLOT_SHIFT)
    }

    /// One of the constants in [`kind`].
    #[inline(always)]
    pub const fn kind(self) -> u32 {
        self.0 & 7
    }

    /// Whether it is a node of `form`.
    #[inline(always)]
    pub const fn is(self, form: Form) -> bool {
        self.0 & !(MAX_BYTES as u32 - 8) == form.at(0).0
    }

    /// Where a node lies in the graph.
    #[inline(always)]
    pub const fn offset(self) -> u32 {
        self.0 & (MAX_BYTES as u32 - 8)
    }

    /// Whether it is an end, a hit or a chain, at which [`Graph::search`](super::Graph::search) stops.
    #[inline(always)]
    pub const fn is_result(self) -> bool {
        self.kind() <= kind::CHAIN
    }

    #[inline(always)]
    pub(super) const fn part(self) -> usize {
        (self.0 >> Self::PART_SHIFT) as usize % 8
    }

    /// The slot of a hit's rule. It means nothing for other kinds.
    #[inline(always)]
    pub const fn slot(self) -> Slot {
        Slot(self.0 >> Self::SLOT_SHIFT)
    }

    /// The [`action`] bits of a hit.
    #[inline(always)]
    pub const fn actions(self) -> u32 {
        self.0 & ((1 << Self::SLOT_SHIFT) - 8)
    }

    /// Whether a hit calls for any of `actions`.
    #[inline(always)]
    pub const fn has(self, actions: u32) -> bool {
        self.0 & actions != 0
    }
}
