//! Lays a node's content out over its fragments.
//!
//! An entry stays in the fragment where it was put, so that one change refloods one LSP.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::sync::Arc;

use bytes::Bytes;
use ipnet::IpNet;
use rustc_hash::FxHashMap;

use super::Capacity;
use crate::wire::Topology;
use crate::{ItemKey, NodeId};

const MAX_VALUE_LEN: usize = 255;
/// Kept free in fragment zero for the TLVs that must be there: areas, protocols, hostname, ...
pub const ZERO_RESERVE: usize = 321;

/// Names an entry. When room runs out, an earlier kind displaces a later one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum EntryKey {
    Neighbor(Topology, NodeId),
    Prefix(IpNet),
    Item(ItemKey),
}

impl EntryKey {
    const ITEM_RANK: u8 = 2;

    fn rank(self) -> u8 {
        match self {
            Self::Neighbor(..) => 0,
            Self::Prefix(_) => 1,
            Self::Item(_) => Self::ITEM_RANK,
        }
    }

    fn is_item(self) -> bool {
        self.rank() == Self::ITEM_RANK
    }
}

/// What entries that share a TLV have in common: its type, and the octets that open its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Group {
    Plain(u8),
    Flagged(u8, u8),
    InTopology(u8, Topology),
}

impl Group {
    fn opening_len(self) -> usize {
        match self {
            Self::Plain(_) => 0,
            Self::Flagged(..) => 1,
            Self::InTopology(..) => 2,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub group: Group,
    pub bytes: Bytes,
}

#[derive(Clone, Debug)]
struct PackedTlv {
    group: Group,
    value_len: usize,
    entries: Vec<(EntryKey, Bytes)>,
}

#[derive(Clone, Debug, Default)]
pub struct Fragment {
    tlvs: Vec<PackedTlv>,
    used: usize,
}

impl Fragment {
    /// The TLV that would take the entry within `limit` octets; one past the last for a new TLV.
    fn slot(&self, entry: &Entry, limit: usize) -> Option<usize> {
        let size = entry.bytes.len();
        let spare = limit.checked_sub(self.used + size)?;
        let opening = entry.group.opening_len();
        (self.tlvs.iter())
            .position(|tlv| tlv.group == entry.group && tlv.value_len + size <= MAX_VALUE_LEN)
            .or((spare >= 2 + opening && opening + size <= MAX_VALUE_LEN)
                .then_some(self.tlvs.len()))
    }

    fn insert(&mut self, slot: usize, key: EntryKey, Entry { group, bytes }: Entry) {
        if slot == self.tlvs.len() {
            self.tlvs.push(PackedTlv {
                group,
                value_len: group.opening_len(),
                entries: Vec::new(),
            });
            self.used += 2 + group.opening_len();
        }
        self.used += bytes.len();
        self.tlvs[slot].value_len += bytes.len();
        self.tlvs[slot].entries.push((key, bytes));
    }

    fn find(&self, key: EntryKey) -> Option<(usize, usize)> {
        (self.tlvs.iter().enumerate()).find_map(|(slot, tlv)| {
            Some((slot, tlv.entries.iter().position(|entry| entry.0 == key)?))
        })
    }

    fn remove(&mut self, key: EntryKey) -> Option<Entry> {
        let (slot, index) = self.find(key)?;
        let tlv = &mut self.tlvs[slot];
        let entry = Entry {
            group: tlv.group,
            bytes: tlv.entries.remove(index).1,
        };
        tlv.value_len -= entry.bytes.len();
        self.used -= entry.bytes.len();
        if tlv.entries.is_empty() {
            self.used -= 2 + self.tlvs.remove(slot).value_len;
        }
        Some(entry)
    }

    /// In the order in which they are sent.
    pub fn entries(&self) -> impl Iterator<Item = (EntryKey, Entry)> {
        self.tlvs.iter().flat_map(|tlv| {
            tlv.entries.iter().map(|(key, bytes)| {
                let (group, bytes) = (tlv.group, bytes.clone());
                (*key, Entry { group, bytes })
            })
        })
    }

    fn keys(&self) -> impl DoubleEndedIterator<Item = EntryKey> {
        self.tlvs
            .iter()
            .flat_map(|tlv| &tlv.entries)
            .map(|entry| entry.0)
    }
}

/// A group of fragments that is issued together and has its own rate limit. A stream of item
/// changes therefore never delays a link change, and when an entry moves between later fragments,
/// both go out at once.
#[derive(Clone, Copy, Debug)]
pub enum Part {
    Zero,
    Rest,
}

impl Part {
    /// Zero goes first, since some routers drop the others without it.
    pub const BOTH: [Self; 2] = [Self::Zero, Self::Rest];

    fn numbers(self) -> RangeInclusive<u8> {
        match self {
            Self::Zero => 0..=0,
            Self::Rest => 1..=u8::MAX,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Packer {
    capacity: Capacity,
    /// Shared, so that a draft of the packer copies only the fragments that it changes.
    fragments: Vec<Arc<Fragment>>,
    homes: FxHashMap<EntryKey, u8>,
    /// Entries that were displaced or never fitted. They go in when there is room.
    waiting: BTreeMap<EntryKey, Entry>,
    /// The fragments that changed, and whether each gained an entry.
    changed: BTreeMap<u8, bool>,
    /// For each group, the shortest entry that found no room since room was last made. It makes
    /// refusing a great many entries quick.
    refused: FxHashMap<(Group, u8), usize>,
    /// Entries of the last run that this one has not set. They are the first to give up their room.
    recalled: BTreeSet<EntryKey>,
}

impl Packer {
    pub fn new(capacity: Capacity) -> Self {
        Self {
            capacity,
            fragments: vec![Arc::default()],
            homes: FxHashMap::default(),
            waiting: BTreeMap::new(),
            changed: BTreeMap::new(),
            refused: FxHashMap::default(),
            recalled: BTreeSet::new(),
        }
    }

    fn limit(number: u8, capacity: usize) -> usize {
        if number == 0 {
            capacity.saturating_sub(ZERO_RESERVE)
        } else {
            capacity
        }
    }

    fn put_in(&mut self, number: u8, capacity: usize, key: EntryKey, entry: &Entry) -> bool {
        if number > self.capacity.last {
            return false;
        }
        while usize::from(number) >= self.fragments.len() {
            self.fragments.push(Arc::default());
        }
        let fragment = &mut self.fragments[usize::from(number)];
        let Some(slot) = fragment.slot(entry, Self::limit(number, capacity)) else {
            return false;
        };
        Arc::make_mut(fragment).insert(slot, key, entry.clone());
        self.homes.insert(key, number);
        self.changed.insert(number, true);
        true
    }

    /// Items stay out of fragment zero, which holds the topology of all but the largest nodes.
    fn put_anywhere(&mut self, key: EntryKey, entry: &Entry) -> bool {
        [self.capacity.usual, self.capacity.most]
            .into_iter()
            .any(|capacity| {
                (u8::from(key.is_item())..=self.capacity.last)
                    .any(|number| self.put_in(number, capacity, key, entry))
            })
    }

    /// Makes room by displacing entries of a later kind, from the last fragment backward.
    fn put_displacing(&mut self, key: EntryKey, entry: &Entry) -> bool {
        for rank in (key.rank() + 1..=EntryKey::ITEM_RANK).rev() {
            for number in (0..self.fragments.len()).rev() {
                while let Some(victim) = {
                    self.fragments[number]
                        .keys()
                        .rfind(|key| key.rank() == rank)
                } {
                    self.displace(victim);
                    if self.put_in(number as u8, self.capacity.most, key, entry) {
                        return true;
                    }
                }
            }
        }
        false
    }

    fn put(&mut self, key: EntryKey, entry: &Entry) -> bool {
        let kind = (entry.group, key.rank());
        if self
            .refused
            .get(&kind)
            .is_some_and(|&size| size <= entry.bytes.len())
        {
            return false;
        }
        let placed = self.put_anywhere(key, entry)
            || (self.drop_recalled() && self.put_anywhere(key, entry))
            || self.put_displacing(key, entry);
        if !placed {
            self.refused.insert(kind, entry.bytes.len());
        }
        placed
    }

    /// Says whether there were any.
    fn drop_recalled(&mut self) -> bool {
        let recalled = std::mem::take(&mut self.recalled);
        recalled.iter().for_each(|&key| self.remove(key));
        !recalled.is_empty()
    }

    fn take(&mut self, key: EntryKey) -> Option<(u8, Entry)> {
        self.recalled.remove(&key);
        let number = self.homes.remove(&key)?;
        self.changed.entry(number).or_insert(false);
        self.refused.clear();
        let fragment = Arc::make_mut(&mut self.fragments[usize::from(number)]);
        Some((number, fragment.remove(key)?))
    }

    fn displace(&mut self, key: EntryKey) {
        if let Some((_, entry)) = self.take(key) {
            self.waiting.insert(key, entry);
        }
    }

    fn holds(&self, key: EntryKey, entry: &Entry) -> bool {
        self.homes.get(&key).is_some_and(|&number| {
            let fragment = &self.fragments[usize::from(number)];
            fragment.find(key).is_some_and(|(slot, index)| {
                let tlv = &fragment.tlvs[slot];
                tlv.group == entry.group && tlv.entries[index].1 == entry.bytes
            })
        })
    }

    pub fn remove(&mut self, key: EntryKey) {
        self.waiting.remove(&key);
        self.take(key);
    }

    /// Adds or replaces an entry. If there is no room, the key is left with no entry.
    pub fn set(&mut self, key: EntryKey, entry: &Entry) -> bool {
        self.recalled.remove(&key);
        if self.holds(key, entry) || self.waiting.get(&key) == Some(entry) {
            return true;
        }
        self.waiting.remove(&key);
        let home = self.take(key).map(|(number, _)| number);
        home.is_some_and(|number| self.put_in(number, self.capacity.most, key, entry))
            || self.put(key, entry)
    }

    /// Puts an entry back where the last run had it, if it still fits there.
    pub fn recall(&mut self, number: u8, key: EntryKey, entry: &Entry) {
        if !self.homes.contains_key(&key) && self.put_in(number, self.capacity.most, key, entry) {
            self.recalled.insert(key);
            // The network already has the entry in this fragment, so the fragment has not gained
            // one.
            self.changed.insert(number, false);
        }
    }

    /// The entries of the last run that this one has not set.
    pub fn recalled(&self) -> impl Iterator<Item = (EntryKey, Entry)> {
        (self.fragments.iter())
            .flat_map(|fragment| fragment.entries())
            .filter(|(key, _)| self.recalled.contains(key))
    }

    /// In order of number.
    pub fn fragments(&self) -> &[Arc<Fragment>] {
        &self.fragments
    }

    /// Replaces everything but the items and, if `keeps_recalled`, the last run's prefixes.
    pub fn set_topology(&mut self, wanted: BTreeMap<EntryKey, Entry>, keeps_recalled: bool) {
        let is_kept = |key: &EntryKey| {
            keeps_recalled && matches!(key, EntryKey::Prefix(_)) && self.recalled.contains(key)
        };
        let stale: BTreeSet<EntryKey> = (self.homes.keys().chain(self.waiting.keys()))
            .filter(|key| !key.is_item() && !wanted.contains_key(key) && !is_kept(key))
            .copied()
            .collect();
        stale.into_iter().for_each(|key| self.remove(key));
        for (key, entry) in wanted {
            if !self.set(key, &entry) {
                self.waiting.insert(key, entry);
            } else if !self.waiting.is_empty() {
                self.bring_home(key, &entry);
            }
        }
        self.admit_waiting();
    }

    /// Moves an entry into fragment zero if that has room, which no item can use.
    fn bring_home(&mut self, key: EntryKey, entry: &Entry) {
        let limit = Self::limit(0, self.capacity.most);
        let is_away = self.homes.get(&key).is_some_and(|&number| number != 0);
        if is_away && self.fragments[0].slot(entry, limit).is_some() {
            self.take(key);
            self.put_in(0, self.capacity.most, key, entry);
        }
    }

    pub fn admit_waiting(&mut self) {
        for (key, entry) in std::mem::take(&mut self.waiting) {
            if !self.put(key, &entry) {
                self.waiting.insert(key, entry);
            }
        }
    }

    pub fn set_capacity(&mut self, capacity: Capacity) {
        self.capacity = capacity;
        self.refused.clear();
        for number in 0..self.fragments.len() {
            let limit = match number as u8 {
                number if number > capacity.last => 0,
                number => Self::limit(number, capacity.most),
            };
            while self.fragments[number].used > limit {
                let Some(last) = self.fragments[number].keys().next_back() else {
                    break;
                };
                self.displace(last);
            }
        }
        self.admit_waiting();
    }

    /// Drops the items that wait for room, and returns their keys.
    pub fn drop_waiting_items(&mut self) -> impl Iterator<Item = ItemKey> {
        let items = self.waiting.split_off(&EntryKey::Item(ItemKey(0)));
        items.into_keys().filter_map(|key| match key {
            EntryKey::Item(key) => Some(key),
            _ => None,
        })
    }

    /// The TLVs of one fragment.
    pub fn encode(&self, number: u8) -> Vec<u8> {
        let mut bytes = Vec::new();
        for tlv in self
            .fragments
            .get(usize::from(number))
            .into_iter()
            .flat_map(|f| &f.tlvs)
        {
            let length = tlv.value_len as u8;
            match tlv.group {
                Group::Plain(code) => bytes.extend([code, length]),
                Group::Flagged(code, flags) => bytes.extend([code, length, flags]),
                Group::InTopology(code, topology) => {
                    bytes.extend([code, length]);
                    bytes.extend(topology.0.to_be_bytes());
                }
            }
            tlv.entries
                .iter()
                .for_each(|(_, entry)| bytes.extend_from_slice(entry));
        }
        bytes
    }

    /// Marks a fragment to be looked at again.
    pub fn touch(&mut self, number: u8) {
        self.changed.entry(number).or_insert(false);
    }

    pub fn has_changes(&self, part: Part) -> bool {
        self.changed.range(part.numbers()).next().is_some()
    }

    /// The changed fragments of `part` in the order to flood them: first those that gained, so
    /// that an entry that moved is never missing.
    pub fn take_changes(&mut self, part: Part) -> Vec<u8> {
        let mut changes: Vec<_> = self
            .changed
            .extract_if(part.numbers(), |_, _| true)
            .collect();
        changes.sort_by_key(|&(_, gained)| !gained);
        changes.into_iter().map(|(number, _)| number).collect()
    }

    pub fn waiting(&self) -> usize {
        self.waiting.len()
    }

    /// The octets in use, and those that there are.
    pub fn usage(&self) -> (usize, usize) {
        let used = self.fragments.iter().map(|fragment| fragment.used).sum();
        (
            used,
            (self.capacity.fragments() * self.capacity.most).saturating_sub(ZERO_RESERVE),
        )
    }
}
