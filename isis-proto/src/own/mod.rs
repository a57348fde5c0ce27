//! The LSPs that a node originates.

mod packer;

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
pub(crate) use packer::{Entry, EntryKey, Fragment, Group, Packer, Part};

use crate::time::earliest;
use crate::wire::{LspFlags, PduType};
use crate::{Config, Key, Level, Options, Pacer, Time};

/// The caller's name for an [`Item`] within a level.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ItemKey(pub u64);

/// Something to advertise that IS-IS does not look into.
///
/// Items of one `tlv` type and `flags` share TLVs, whose value is the flags octet and then the
/// items' bytes. So an item has at most 254 octets.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Item {
    /// The type of the TLV that carries it.
    pub tlv: u8,
    /// The first octet of that TLV's value.
    pub flags: u8,
    /// The content, which is never split between TLVs.
    pub bytes: Bytes,
}

/// Sets an item or, with `None`, withdraws it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ItemChange {
    /// The level whose LSPs carry the item.
    pub level: Level,
    /// An item that already has this key is replaced.
    pub key: ItemKey,
    /// The new content, or `None` to withdraw the item.
    pub item: Option<Item>,
}

/// An item found no room.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the 256 LSP fragments that a system has in {level} are full")]
pub struct Full {
    /// The level whose LSPs are full.
    pub level: Level,
    /// The first that did not fit.
    pub key: ItemKey,
}

impl From<Item> for Entry {
    fn from(item: Item) -> Self {
        Self {
            group: Group::Flagged(item.tlv, item.flags),
            bytes: item.bytes,
        }
    }
}

/// The fragments that may be used, and the octets of TLVs that each takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Capacity {
    /// The limit that is tried first. It leaves room for a longer key, so that a key rollover moves
    /// no entry.
    pub usual: usize,
    pub most: usize,
    /// The highest fragment number.
    pub last: u8,
}

impl Capacity {
    pub fn fragments(self) -> usize {
        usize::from(self.last) + 1
    }

    pub fn new(config: &Config, level: Level, last: u8) -> Self {
        let body =
            usize::from(config.lsp_mtu.max(Config::MIN_LSP_MTU)) - PduType::Lsp(level).header_len();
        let signature = config.keys[level].first().map_or(0, Key::tlv_len);
        Self {
            usual: body - signature.max(Key::LONGEST_HMAC_TLV),
            most: body - signature,
            last,
        }
    }
}

/// The origination state of one of our fragments.
#[derive(Debug, Default)]
pub(crate) struct FragmentState {
    /// The highest sequence number that it is known to have had.
    pub sequence: u32,
    /// The flags and TLVs last issued; `None` if the network is not known to hold them.
    pub current: Option<(LspFlags, Vec<u8>)>,
    /// When to issue it again though nothing changed.
    pub refresh_at: Option<Time>,
    /// It may not be issued before this.
    pub silent_until: Time,
    /// Its last version had entries, or the network may hold one that has.
    pub has_entries: bool,
    /// Until then a system that was cut off may hold a version with entries, so an empty one stays.
    pub empty_until: Time,
    outbids: u32,
    last_outbid: Time,
}

impl FragmentState {
    /// A restart explains a few newer copies of our LSP. This many in a row mean that another
    /// system has our ID.
    const OUTBIDS_OF_A_DUPLICATE: u32 = 5;
    const OUTBID_MEMORY: Duration = Duration::from_secs(60);
    /// The pause before we supersede a duplicate system's copy again, so that the routers are not
    /// flooded.
    const CONTEST_PAUSE: Duration = Duration::from_secs(2);

    /// Keeps it silent until `end`, when its sequence numbers start again.
    pub fn suspend(&mut self, end: Time) {
        *self = Self {
            silent_until: end,
            refresh_at: Some(end),
            ..Self::default()
        };
    }

    pub fn is_suspended(&self, now: Time) -> bool {
        self.sequence == 0 && now < self.silent_until
    }

    /// Notes that the network holds a copy that we did not issue, and says whether that has
    /// happened so often that another system must be using our ID.
    pub fn supersede(&mut self, now: Time, sequence: u32) -> bool {
        self.sequence = self.sequence.max(sequence);
        if self.current.take().is_none() {
            return false;
        }
        if now - self.last_outbid > Self::OUTBID_MEMORY {
            self.outbids = 0;
        }
        self.outbids = self.outbids.saturating_add(1);
        self.last_outbid = now;
        let contested = self.outbids >= Self::OUTBIDS_OF_A_DUPLICATE;
        if contested {
            self.silent_until = now + Self::CONTEST_PAUSE;
        }
        contested
    }
}

/// The LSPs of the system itself, or of one of its pseudonodes, in one level.
#[derive(Debug)]
pub(crate) struct Origin {
    pub packer: Packer,
    pub states: BTreeMap<u8, FragmentState>,
    /// For each [`Part`].
    pub paces: [Pacer; 2],
}

impl Origin {
    pub fn new(capacity: Capacity, options: &Options) -> Self {
        Self {
            packer: Packer::new(capacity),
            states: BTreeMap::new(),
            paces: Part::BOTH.map(|_| Pacer::new(options.lsp_gen_interval, options.lsp_gen_burst)),
        }
    }

    /// Leaves out the numbers up to `sequence` in the fragments after the first that are in use.
    pub fn skip_to(&mut self, sequence: u32) {
        for number in (0..=u8::MAX).take(self.packer.fragments().len()).skip(1) {
            let state = self.states.entry(number).or_default();
            state.sequence = state.sequence.max(sequence);
        }
    }

    /// When `part` may next be issued. The later fragments wait at least until `rest_from`.
    pub fn ready_at(&self, part: Part, rest_from: Time) -> Time {
        let paced = self.paces[part as usize].ready_at();
        match part {
            Part::Zero => paced,
            Part::Rest => paced.max(rest_from),
        }
    }

    /// When the next changed fragment may go.
    pub fn next_change(&self, rest_from: Time) -> Time {
        let changed = Part::BOTH
            .into_iter()
            .filter(|&part| self.packer.has_changes(part));
        earliest(changed.map(|part| self.ready_at(part, rest_from)))
    }

    pub fn next_refresh(&self) -> Time {
        earliest(self.states.values().filter_map(|state| state.refresh_at))
    }

    /// Marks the fragments whose refresh is due by `time`.
    pub fn refresh(&mut self, time: Time) {
        for (&number, state) in &mut self.states {
            if state.refresh_at.take_if(|due| *due <= time).is_some() {
                state.current = None;
                self.packer.touch(number);
            }
        }
    }
}
