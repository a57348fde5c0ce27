//! What the agent and the program share. The names of these fields are what `bpftool` prints.
//!
//! [`RuleRecord`], [`Counter`], [`Budget`], [`Totals`], [`NextHop`] and [`Order`] are pinned and
//! pass from one release's program to the next: they are part of the pinned format.

use bytemuck::{Pod, Zeroable};

/// Records and counters come in segments of this many slots, so that they grow without moving.
pub const SEGMENT_SLOTS: usize = 4096;
/// Enough segments for every [`Slot`].
pub const MAX_SEGMENTS: usize = (1 << Slot::BITS) / SEGMENT_SLOTS;
/// The most redirect targets that the `next_hops` map holds.
pub const MAX_NEXT_HOPS: usize = 4096;
/// The offset of the first graph in the `graph` map. The map holds two graphs, and the agent writes
/// the one that is not in use. The map's first word is the distance from here to the one in use.
pub const FIRST_GRAPH: usize = 64;
/// The offset in that map of a word that is one if CPUs are to count in [batches](crate::tally::Recent).
pub const COUNTS_IN_BATCHES: usize = 4;
/// How much of a sampled frame is kept.
pub const SAMPLE_OCTETS: usize = 256;
/// The most samples that the host takes in a second, which is also the burst.
pub const SAMPLES_PER_SECOND: u64 = 1000;

/// Where a rule's record and counters are. A rule keeps its slot for as long as it is unchanged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(transparent)]
pub struct Slot(pub u32);

impl Slot {
    /// The width of a slot number, which is what a hit in the graph has room for.
    pub const BITS: u32 = 21;

    /// The key of the slot's segment in the `rules` and `counts` maps.
    #[inline(always)]
    pub const fn segment(self) -> u32 {
        self.0 / SEGMENT_SLOTS as u32
    }

    /// The slot's index within its segment.
    #[inline(always)]
    pub const fn index(self) -> u32 {
        self.0 % SEGMENT_SLOTS as u32
    }

    /// In format 1 of the pin folder, the index of the counters for `cpu` in their segment.
    #[inline(always)]
    pub const fn index_on(self, cpu: u32) -> u32 {
        cpu.wrapping_mul(SEGMENT_SLOTS as u32) | self.index()
    }
}

/// A rule's actions. They never change while a graph names the slot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct RuleActions {
    /// The tokens that one byte costs; see [`crate::limit::price`].
    pub byte_price: u64,
    /// The tokens that one packet costs.
    pub packet_price: u64,
    /// The byte rate, rounded, for people who read the map. The program uses the prices.
    pub bytes_per_second: u64,
    /// The packet rate, likewise for people.
    pub packets_per_second: u32,
    /// A key of the `next_hops` map; zero for none.
    pub next_hop: u32,
    /// One if the rule drops every packet.
    pub discard: u8,
    /// One if the rule rewrites the DSCP.
    pub mark: u8,
    /// The DSCP to write, if `mark` is set.
    pub dscp: u8,
    /// One if the next hop gets a copy, and the packet itself goes on.
    pub copy: u8,
    /// One if the rule's packets are sampled.
    pub sample: u8,
    /// One if the search goes on to later rules.
    pub continues: u8,
    /// The filter looks at neither length nor TCP flags, which change when GRO merges packets.
    pub whole_flow: u8,
    /// Unused. It keeps the size of the layout.
    pub reserved: u8,
}

/// What all CPUs share of one rule. It fills one cache line, so that the token buckets of two rules
/// never share one.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct RuleRecord {
    /// The rule's ID, as `show rules` prints it.
    pub id: u64,
    /// What the rule does to its packets.
    pub actions: RuleActions,
    /// The token buckets of the byte and the packet rate. For a rate that is [per source](crate::per_source),
    /// the low octet is the prefix length.
    pub spent_until: [u64; 2],
}

const _: () = assert!(size_of::<RuleRecord>() == 64);

/// Packets that a rule has passed, or has dropped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Counter {
    /// The number of frames.
    pub packets: u64,
    /// The octets of their IP packets, as far as those arrived.
    pub bytes: u64,
}

/// What a rule has matched: the sum of its [`Counter`]s.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RuleCounts {
    /// The packets that it matched, both passed and dropped.
    pub packets: u64,
    /// The octets of those IP packets.
    pub bytes: u64,
    /// The packets that it dropped, by `discard` or by a rate limit.
    pub dropped: u64,
}

impl RuleCounts {
    /// Adds one pair of counters. The sums wrap.
    pub fn add(&mut self, passed: Counter, dropped: Counter) {
        self.packets = self
            .packets
            .wrapping_add(passed.packets)
            .wrapping_add(dropped.packets);
        self.bytes = self
            .bytes
            .wrapping_add(passed.bytes)
            .wrapping_add(dropped.bytes);
        self.dropped = self.dropped.wrapping_add(dropped.packets);
    }
}

/// One CPU's own state for a rule's rate limits.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Budget {
    /// One of the rule's token buckets is empty until this time, so this CPU drops without reading
    /// it.
    pub blocked_until: u64,
    /// The tokens that this CPU has taken from the byte and the packet bucket and not yet used.
    pub credit: [u32; 2],
}

/// One CPU's counts over all rules. Each frame is `passed`, `dropped` or `redirected`.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Totals {
    /// Frames that went on to the stack, or to the next program.
    pub passed: u64,
    /// Frames that a rule dropped, or that were dropped as unparsable.
    pub dropped: u64,
    /// Frames that were sent to a redirect target and not to the stack.
    pub redirected: u64,
    /// Copies that were sent to a redirect target.
    pub copied: u64,
    /// Packets whose DSCP a rule set.
    pub marked: u64,
    /// Packets that matched a `protect` filter, and so met no rule.
    pub protected: u64,
    /// IP packets whose headers could be read only in part, or not at all.
    pub unparsable: u64,
    /// Packets that matched more than [`MAX_CHAIN`](crate::walk::MAX_CHAIN) rules.
    pub long_chains: u64,
    /// Redirects and copies that were skipped because the target had no next hop.
    pub unresolved: u64,
    /// Redirects and copies that were skipped because the packet exceeded the next hop's MTU.
    pub too_big: u64,
    /// Redirects and copies that failed for any other reason.
    pub forward_failed: u64,
    /// Samples and captures that were lost to their rate limit or to a full ring buffer.
    pub samples_skipped: u64,
    /// No counts. The program keeps this CPU's countdown to its next [sample](crate::survey) here.
    pub reserved: [u64; 4],
}

/// Where packets for a redirect target go.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct NextHop {
    /// IPv4 as `::ffff:a.b.c.d`.
    pub target: [u8; 16],
    /// Zero while the target does not resolve.
    pub ifindex: u32,
    /// The largest IP packet that can be sent this way, in octets.
    pub mtu: u32,
    /// The destination and then the source Ethernet address.
    pub addresses: [u8; 12],
    /// The bits of [`way`](crate::redirect::way): whether the TC companion sends, whether GRE is
    /// used, and more.
    pub through_tc: u32,
}

/// A request from XDP to the TC companion, to redirect or copy the packets that have a given key.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Order {
    /// How many of those packets XDP has passed and the companion has not yet seen.
    pub pending: i64,
    /// After this time the order is void.
    pub until: u64,
    /// The key of the target in the `next_hops` map.
    pub next_hop: u32,
    /// The bits of [`order`](crate::redirect::order).
    pub copy: u32,
}

/// The one value of the `control` map: what to capture, and the rate limits of the program's
/// reports.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Control {
    /// Packets of the `capture_count` slots from `capture_first` on are captured.
    pub capture_first: u32,
    /// How many slots are captured; zero while no capture runs.
    pub capture_count: u32,
    /// The token bucket that limits samples; see [`crate::limit::Clock`].
    pub samples_until: u64,
    /// The token bucket that limits captured packets.
    pub captures_until: u64,
    /// The token bucket that limits the program's log lines.
    pub logs_until: u64,
}

/// The values of [`Sample::verdict`].
pub mod verdict {
    /// The packet goes on to the stack. It may have been marked or copied.
    pub const PASSED: u8 = 0;
    /// The rules drop the packet.
    pub const DROPPED: u8 = 1;
    /// The rules send the packet to a redirect target.
    pub const REDIRECTED: u8 = 2;
}

/// A frame as it arrived, in the `samples` ring buffer.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Sample {
    /// The ID of the first matching rule that asked for the frame.
    pub rule_id: u64,
    /// `CLOCK_MONOTONIC`, in nanoseconds.
    pub time: u64,
    /// The interface that the frame arrived on.
    pub ifindex: u32,
    /// The length of the whole frame, which may exceed what `frame` holds.
    pub frame_length: u32,
    /// One of the constants in [`verdict`].
    pub verdict: u8,
    /// One if the frame was taken for `capture`, and zero if for a rule's `sample` action.
    pub captured: u8,
    /// Unused. It keeps the size of the layout.
    pub reserved: [u8; 6],
    /// The start of the frame. The octets past `frame_length` are not written.
    pub frame: [u8; SAMPLE_OCTETS],
}
