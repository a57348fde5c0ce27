//! Reads a graph, and moves a search through each kind of node.

use core::marker::PhantomData;

use bytemuck::Pod;

use super::{
    Chain, Form, Header, Intervals, Listed, Lookup, MAX_BYTES, MAX_VECTOR_WORDS, PORT_CLASSES,
    Ranges, Ref, SLACK, Table, Test, Vectors, kind,
};
use crate::boxes::{Boxes, Summary};
use crate::hashed::{Hashed, Ipv4Cell, Ipv6Cell};
use crate::key::{Field, Key, word};
use crate::{forget, shift};

/// The most nodes that one [`Graph::search`] visits, besides a [`Vectors`] node.
const STEPS_A_SEARCH: usize = 7;

/// A compiled rule set. Every offset is masked, so no contents can make it read out of bounds.
#[derive(Clone, Copy, Debug)]
pub struct Graph<'a> {
    base: *const u8,
    #[cfg_attr(target_arch = "bpf", expect(dead_code, reason = "see `link`"))]
    mask: u32,
    memory: PhantomData<&'a [u64]>,
}

impl<'a> Graph<'a> {
    /// `None` unless `memory` is a power of two of bytes, plus [`SLACK`].
    pub fn new(memory: &'a [u64]) -> Option<Self> {
        let size = size_of_val(memory).checked_sub(SLACK)?;
        let valid = size.is_power_of_two() && size <= MAX_BYTES;
        // SAFETY: the slice is aligned, and as long as the mask needs.
        valid.then(|| unsafe { Self::from_raw(memory.as_ptr().cast(), size as u32 - 1) })
    }

    /// A graph at `base`, whose offsets are masked with `mask`.
    ///
    /// # Safety
    ///
    /// `base` must be aligned to eight, with `mask + 1 + SLACK` bytes readable for `'a`.
    #[inline(always)]
    pub unsafe fn from_raw(base: *const u8, mask: u32) -> Self {
        Self {
            base,
            mask,
            memory: PhantomData,
        }
    }

    /// `LOW_BITS` are those of the offset's lowest three that count.
    #[inline(always)]
    fn at<T: Pod, const LOW_BITS: u32>(self, offset: impl Into<u64>) -> &'a T {
        const { assert!(size_of::<T>() <= SLACK && (align_of::<T>() - 1) & LOW_BITS as usize == 0) };
        #[cfg(target_arch = "bpf")]
        let offset = crate::link::and::<{ crate::link::GRAPH_MASK }, LOW_BITS>(offset.into());
        #[cfg(not(target_arch = "bpf"))]
        let offset = offset.into() & u64::from(self.mask & (!7 | LOW_BITS));
        // SAFETY: the offset is masked and aligned, a `T` fits in the slack, and any bytes are a `T`.
        unsafe { &*self.address(offset).cast() }
    }

    #[inline(always)]
    fn address(self, offset: u64) -> *const u8 {
        #[cfg(target_arch = "bpf")]
        return crate::link::add(self.base, offset);
        #[cfg(not(target_arch = "bpf"))]
        self.base.wrapping_add(offset as usize)
    }

    #[inline(always)]
    fn node<T: Pod>(self, at: Ref) -> &'a T {
        self.at::<T, 0>(at.0)
    }

    #[inline(always)]
    fn element<T: Pod>(self, array: u32, index: u32) -> T {
        let offset = array.wrapping_add(index.wrapping_mul(size_of::<T>() as u32));
        *self.at::<T, 4>(offset)
    }

    /// The roots of the search, and whether the rules are enforced.
    #[inline(always)]
    pub fn header(self) -> &'a Header {
        // SAFETY: it fits in the slack, and any bytes are a header.
        unsafe { &*self.base.cast() }
    }

    /// The word of [`PORT_CLASSES`] for the octet with this `PLACE`.
    #[inline(always)]
    pub(crate) fn port_classes<const PLACE: usize>(self, octet: u8) -> u64 {
        let table = PORT_CLASSES.start + PLACE * 256 * 8;
        if cfg!(target_arch = "bpf") {
            // SAFETY: the verifier refuses the program unless the graph has room for the tables.
            return unsafe { *self.address(u64::from(octet) * 8).add(table).cast() };
        }
        *self.at::<_, 0>(table as u64 + u64::from(octet) * 8)
    }

    #[inline(always)]
    pub(crate) fn boxes(self, at: Ref) -> &'a Boxes {
        self.node(at)
    }

    #[inline(always)]
    pub(crate) fn hashed<const IPV6: bool>(self, at: Ref, address: [u64; 2]) -> Ref {
        let node: &Hashed = self.node(at);
        let masked = node.masked(address);
        let hash = node.hash(masked, IPV6);
        // The kind bits stay in the offset, so the index of the sieves is lowered to make up for
        // them.
        const SIEVES: usize = (size_of::<Hashed>() - kind::TEST as usize).div_ceil(4);
        let bucket = node.bucket(hash);
        let sieve =
            self.at::<[u32; 16], 4>(bucket.wrapping_mul(4).wrapping_add(at.0.into()))[SIEVES];
        let [first, second] = node.sieve_bits(hash);
        if shift::right32(sieve, first) & shift::right32(sieve, second) & 1 == 0 {
            return node.miss;
        }
        let pilot = *self.at::<u8, 7>(bucket.wrapping_add(node.pilots.into()));
        let index = node.cell(hash, pilot);
        let place = |size: usize| {
            index
                .wrapping_mul(size as u64)
                .wrapping_add(node.cells.into())
        };
        if IPV6 {
            let cell = self.at::<Ipv6Cell, 0>(place(size_of::<Ipv6Cell>()));
            let different = cell.masked[0] ^ masked[0] | cell.masked[1] ^ masked[1];
            if crate::opaque(different) == 0 {
                return cell.next;
            }
        } else {
            let cell = self.at::<Ipv4Cell, 0>(place(size_of::<Ipv4Cell>()));
            if cell.masked == masked[0] as u32 {
                return cell.next;
            }
        }
        node.miss
    }

    /// The node that `at` names, which must be of [`kind::CHAIN`].
    #[inline(always)]
    pub fn chain(self, at: Ref) -> &'a Chain {
        self.node(at)
    }

    /// Goes a bounded way from `at` toward a result.
    #[inline(always)]
    pub fn search(self, at: Ref, key: &Key) -> Ref {
        self.search_rounds::<1>(at, key, &Summary::of(key, self))
    }

    /// As [`search`](Self::search), `ROUNDS` times over.
    #[inline(always)]
    pub fn search_rounds<const ROUNDS: usize>(
        self,
        mut at: Ref,
        key: &Key,
        summary: &Summary,
    ) -> Ref {
        for _ in 0..ROUNDS {
            at = self.round(at, key, summary);
            if at.is_result() {
                break;
            }
        }
        at
    }

    #[inline(always)]
    fn round(self, mut at: Ref, key: &Key, summary: &Summary) -> Ref {
        for _ in 0..STEPS_A_SEARCH {
            match self.light_step(at, key, summary) {
                Some(next) => at = next,
                None => break,
            }
        }
        // Outside the loop, or the verifier would go through it once for each round.
        if at.kind() == kind::VECTORS {
            self.call_vectors(Ref(forget(at.0.into()) as u32), key)
        } else {
            at
        }
    }

    /// Moves on through a [`Vectors`] node, if `at` is one or a [`Test`] in front of one. Unlike a
    /// search, it needs no [`Summary`] and makes no call.
    #[inline(always)]
    pub fn by_vectors(self, mut at: Ref, key: &Key) -> Ref {
        if at.is(Form::TEST) {
            at = self.test(at, key);
        }
        if at.kind() == kind::VECTORS {
            at = self.vectors(Ref(forget(at.0.into()) as u32), key);
        }
        Ref(forget(at.0.into()) as u32)
    }

    /// Moves on from a node by one step. A result stays as it is.
    pub fn step(self, at: Ref, key: &Key) -> Ref {
        self.light_step(at, key, &Summary::of(key, self))
            .unwrap_or_else(|| self.search(at, key))
    }

    #[inline(always)]
    fn light_step(self, at: Ref, key: &Key, summary: &Summary) -> Option<Ref> {
        match at.kind() {
            kind::TABLE => Some(self.table(at, key.0[at.part()])),
            kind::LIST => {
                let halves: &[u32; 16] = bytemuck::must_cast_ref(&key.0);
                Some(self.list(at, halves[at.part()]))
            }
            kind::TEST if at.is(Form::BOXES) => Some(self.boxes(at).choose(*summary)),
            kind::TEST if at.is(Form::TEST) => Some(self.test(at, key)),
            kind::TEST => Some(self.hashed_in_key(at, key)),
            kind::RANGES => Some(self.ranges(at, key)),
            _ => None,
        }
    }

    /// Moves on by one step in the graph for IPv4, if the node needs no more than `addresses`, which
    /// is the key's first word.
    #[inline(always)]
    pub(crate) fn address_step(self, at: Ref, addresses: u64) -> Option<Ref> {
        if at.0 & !(MAX_BYTES as u32 - 8) == Ref::node(kind::TABLE, 0, word::ADDRESSES).0 {
            Some(self.table(at, addresses))
        } else if at.kind() == kind::LIST {
            let nth = Listed::part(at.part() & 1);
            Some(self.list(at, (addresses << (32 * nth) >> 32) as u32))
        } else if at.is(Form::hashed(false, true)) {
            Some(self.hashed::<false>(at, [addresses & u64::from(u32::MAX), 0]))
        } else {
            None
        }
    }

    #[inline(always)]
    fn hashed_in_key(self, at: Ref, key: &Key) -> Ref {
        let source = at.part() & 1;
        if at.part() < Form::hashed(true, false).0 as usize {
            let address = key.0[word::ADDRESSES] << (32 * source) >> 32;
            self.hashed::<false>(at, [address, 0])
        } else {
            self.hashed::<true>(at, [key.0[2 * source], key.0[2 * source + 1]])
        }
    }

    #[inline(always)]
    fn table(self, at: Ref, word: u64) -> Ref {
        let table: &Table = self.node(at);
        let (word, down) = (shift::left(word, table.up.into()), u64::from(table.down));
        let mut cell = shift::right(word, down)
            .wrapping_sub(table.first)
            .min(table.cells.into()) as u32;
        // The kind bits are not cleared; aligning the sum drops them.
        const { assert!(kind::TABLE < 4) };
        let refs = at.0.wrapping_add(size_of::<Table>() as u32);
        if table.has_sieve != 0 {
            let sieve: u32 = self.element(refs, table.cells.wrapping_add(cell).wrapping_add(1));
            let next_bits = shift::right(word, down.wrapping_sub(Table::SIEVE_BITS.into())) as u32;
            if shift::right32(sieve, next_bits) & 1 == 0 {
                cell = table.cells;
            }
        }
        self.element(refs, cell)
    }

    #[inline(always)]
    fn list(self, at: Ref, half: u32) -> Ref {
        let list: &[Listed; Listed::MOST] = self.node(at);
        let bits = u64::from(half) << 1;
        // By value: the verifier would follow each of the pointers by itself.
        let mut found = 0;
        for &Listed(listed) in list {
            found = listed;
            let marked = listed >> 31;
            if bits ^ marked <= marked ^ marked.wrapping_sub(1) {
                break;
            }
        }
        Ref(found as u32 % (1 << Ref::BITS))
    }

    #[inline(always)]
    fn test(self, at: Ref, key: &Key) -> Ref {
        let test: &Test = self.node(at);
        let (ranges, bits) = (key.0[word::RANGES], key.0[word::BITS] as u32);
        let inside = test.from.wrapping_add(ranges) & test.to.wrapping_sub(ranges);
        let wrong = !inside & Field::CARRIES | u64::from((bits ^ test.value) & test.mask);
        if wrong == 0 { test.yes } else { test.no }
    }

    #[inline(always)]
    fn ranges(self, at: Ref, key: &Key) -> Ref {
        let node: &Ranges = self.node(at);
        let Intervals {
            shift,
            mask,
            from,
            to,
        } = self.at::<_, 0>(node.intervals);
        let value = key.0[at.part()].wrapping_shr(*shift) as u32 & mask;
        let lanes = u64::from(value).wrapping_mul(Intervals::LANES);
        let inside = |half: usize| from[half].wrapping_add(lanes) & to[half].wrapping_sub(lanes);
        if (inside(0) | inside(1)) & Intervals::CARRIES != 0 {
            node.yes
        } else {
            node.no
        }
    }

    /// Not inlined, so that the registers that it needs are not taken from every search.
    #[inline(never)]
    fn call_vectors(self, at: Ref, key: &Key) -> Ref {
        self.vectors(at, key)
    }

    #[inline(always)]
    fn vectors(self, at: Ref, key: &Key) -> Ref {
        let node: &Vectors = self.node(at);
        let vectors = [
            self.vector::<0>(node, key),
            self.vector::<1>(node, key),
            self.vector::<2>(node, key),
            self.vector::<3>(node, key),
            self.vector::<4>(node, key),
            self.vector::<5>(node, key),
            self.vector::<6>(node, key),
        ];
        // Unrolled by hand: in a loop LLVM would step seven pointers, all of them on the stack.
        macro_rules! first_shared {
            ($($word:literal)*) => {'found: {
                $(
                    let live = if $word == 0 { node.live } else { u64::MAX };
                    let shared = vectors.iter().fold(live, |shared, vector| shared & vector[$word]);
                    if shared != 0 {
                        break 'found ($word, shared);
                    }
                    if node.words as usize == $word + 1 {
                        return node.no;
                    }
                )*
                return node.no;
            }};
        }
        let (word, shared): (u32, _) = first_shared!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15);
        self.element(node.targets, word * 64 + Vectors::target_index(shared))
    }

    #[inline(always)]
    fn vector<const N: usize>(self, node: &Vectors, key: &Key) -> &'a [u64; MAX_VECTOR_WORDS] {
        let (field, lookup) = (Vectors::FIELDS[N], &node.lookups[N]);
        let mut index = lookup.pages;
        if lookup.mask != 0 {
            let value = (key.0[field.word] >> field.shift) as u32 & lookup.mask;
            let page: u32 = self.element(lookup.pages, value >> 8);
            let cell = (value & 0xff) >> (page >> Lookup::COARSENESS_SHIFT);
            index = (*self.at::<u16, 6>(page.wrapping_add(cell * 2))).into();
        }
        self.at::<_, 0>(node.pool.wrapping_add(index.wrapping_mul(8)))
    }
}
