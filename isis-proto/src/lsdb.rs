//! The link-state database of one level.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeBounds;
use std::time::Duration;

use bytes::Bytes;

use crate::time::seconds;
use crate::wire::registry::Context;
use crate::wire::{
    IpReach, IsReach, LspEntry, LspFlags, PduType, RawTlv, Tlv, Topology, TopologyEntry,
};
use crate::{Area, CircuitId, Level, LspId, SystemId, Time};

/// How long a purge is kept.
pub const ZERO_AGE_LIFETIME: Duration = Duration::from_secs(60);
/// The database's memory limit is this many octets for each LSP: ISO 10589's ReceiveLSPBufferSize.
const OCTETS_PER_LSP: usize = 1492;
/// The most links and prefixes in a level. Decoded, each takes many times its size on the wire, and
/// SPF must get through them all between two hellos.
pub const MAX_ENTRIES: usize = 1_000_000;

/// What SPF needs of an LSP, decoded once.
#[derive(Debug, Default, PartialEq)]
pub struct Content {
    pub neighbors: Vec<IsReach>,
    pub prefixes: Vec<IpReach>,
    /// Only a live fragment zero has this.
    pub zero: Option<FragmentZero>,
}

impl Content {
    fn entries(&self) -> usize {
        self.neighbors.len() + self.prefixes.len()
    }
}

#[derive(Debug, Default, PartialEq)]
pub struct FragmentZero {
    pub flags: LspFlags,
    pub areas: Vec<Area>,
    pub ipv6_topology: Option<TopologyEntry>,
}

#[derive(Debug)]
pub struct Lsp {
    /// The PDU as it was received.
    pub bytes: Bytes,
    /// Its header, with the lifetime that it came with (RFC 7987 section 3.2).
    pub received: LspEntry,
    pub flags: LspFlags,
    pub content: Content,
    pub hostname: Option<Box<str>>,
    /// The circuit that it was received on; `None` if this node made it.
    pub came_by: Option<CircuitId>,
    /// When a live LSP becomes a purge, and a purge is forgotten.
    expires: Time,
}

impl Lsp {
    /// A live LSP is kept for at least `floor` seconds (RFC 7987 section 2).
    pub fn new(
        now: Time,
        bytes: Bytes,
        entry: LspEntry,
        flags: LspFlags,
        tlvs: Vec<Tlv<'_>>,
        floor: u16,
    ) -> Self {
        let mut lsp = Self {
            bytes,
            received: entry,
            flags,
            content: Content::default(),
            hostname: None,
            came_by: None,
            expires: now + ZERO_AGE_LIFETIME,
        };
        if entry.is_purge() {
            return lsp;
        }
        lsp.expires = now + seconds(entry.lifetime.max(floor));
        let mut zero = FragmentZero {
            flags,
            ..FragmentZero::default()
        };
        for tlv in tlvs {
            match tlv {
                Tlv::Neighbors(entries) => lsp.content.neighbors.extend(entries),
                Tlv::Prefixes(entries) => lsp.content.prefixes.extend(entries),
                Tlv::Areas(areas) => zero.areas.extend(areas),
                // In a pseudonode's LSP it names the LAN.
                Tlv::Hostname(name) if entry.id.pseudonode == 0 => lsp.hostname = Some(name.into()),
                Tlv::Topologies(entries) => {
                    let ipv6 = entries
                        .into_iter()
                        .find(|entry| entry.topology == Topology::IPV6);
                    zero.ipv6_topology = zero.ipv6_topology.or(ipv6);
                }
                _ => {}
            }
        }
        lsp.content.zero = (entry.id.fragment == 0).then_some(zero);
        lsp
    }

    pub fn is_purge(&self) -> bool {
        self.received.is_purge()
    }

    /// The header as of `now`. The lifetime is rounded down (ISO 10589 section 7.3.16.3), but never
    /// to zero: only [`Lsdb::pop_expired`] expires an LSP.
    pub fn entry(&self, now: Time) -> LspEntry {
        let left = (self.expires - now)
            .saturating_sub(Duration::from_nanos(1))
            .as_secs();
        let lifetime = if self.is_purge() {
            0
        } else {
            left.clamp(1, u16::MAX.into()) as u16
        };
        LspEntry {
            lifetime,
            ..self.received
        }
    }

    /// The system that a purge names as its maker (RFC 6232).
    pub fn purged_by(&self) -> Option<SystemId> {
        let mut tlvs = self.tlvs().take_while(|_| self.is_purge());
        tlvs.find_map(|tlv| match tlv.decode(Context::Purge) {
            Ok(Tlv::PurgeOriginator(systems)) => systems.first().copied(),
            _ => None,
        })
    }

    /// The largest LSP that its originator says it makes.
    pub fn buffer_size(&self) -> Option<u16> {
        self.tlvs().find_map(|tlv| match tlv.decode(Context::Lsp) {
            Ok(Tlv::BufferSize(size)) => Some(size),
            _ => None,
        })
    }

    fn tlvs(&self) -> impl Iterator<Item = RawTlv<'_>> {
        RawTlv::split(&self.bytes, PduType::Lsp(Level::L1).header_len())
    }

    /// Whether it has any [`values`](Self::values) of this type.
    pub fn has(&self, code: u8) -> bool {
        !self.is_purge() && self.tlvs().any(|tlv| tlv.code == code && !tlv.truncated)
    }

    /// The values of the whole TLVs of one type. A purge has none.
    pub fn values(&self, code: u8) -> Vec<Bytes> {
        self.tlvs()
            .filter(|tlv| tlv.code == code && !tlv.truncated && !self.is_purge())
            .map(|tlv| self.bytes.slice_ref(tlv.value))
            .collect()
    }
}

#[derive(Debug, Default)]
pub struct Lsdb {
    lsps: BTreeMap<LspId, Lsp>,
    expiries: BTreeSet<(Time, LspId)>,
    octets: usize,
    entries: usize,
}

impl Lsdb {
    pub fn get(&self, id: LspId) -> Option<&Lsp> {
        self.lsps.get(&id)
    }

    pub fn len(&self) -> usize {
        self.lsps.len()
    }

    /// In order of ID.
    pub fn range(&self, range: impl RangeBounds<LspId>) -> impl Iterator<Item = &Lsp> {
        self.lsps.range(range).map(|(_, lsp)| lsp)
    }

    /// A system's own LSPs and its pseudonodes'.
    pub fn of_system(&self, system: SystemId) -> impl Iterator<Item = &Lsp> {
        self.range(
            LspId {
                system,
                ..LspId::FIRST
            }..=LspId {
                system,
                ..LspId::LAST
            },
        )
    }

    /// A version no longer than the one it replaces always fits (ISO 10589 section 7.3.15.1).
    pub fn has_room(&self, id: LspId, size: usize, max_lsps: usize) -> bool {
        let fits = |growth| self.octets + growth <= max_lsps.saturating_mul(OCTETS_PER_LSP);
        match self.get(id) {
            Some(old) => size <= old.bytes.len() || fits(size - old.bytes.len()),
            None => self.len() < max_lsps && fits(size),
        }
    }

    /// Whether its links and prefixes fit beside those of the other LSPs.
    pub fn has_room_for_entries(&self, lsp: &Lsp) -> bool {
        let old = self
            .get(lsp.received.id)
            .map_or(0, |old| old.content.entries());
        let growth = lsp.content.entries().saturating_sub(old);
        growth == 0 || self.entries + growth <= MAX_ENTRIES
    }

    /// Gives back the version that it replaces.
    pub fn insert(&mut self, lsp: Lsp) -> Option<Lsp> {
        let id = lsp.received.id;
        let old = self.remove(id);
        self.octets += lsp.bytes.len();
        self.entries += lsp.content.entries();
        self.expiries.insert((lsp.expires, id));
        self.lsps.insert(id, lsp);
        old
    }

    fn remove(&mut self, id: LspId) -> Option<Lsp> {
        let lsp = self.lsps.remove(&id)?;
        self.octets -= lsp.bytes.len();
        self.entries -= lsp.content.entries();
        self.expiries.remove(&(lsp.expires, id));
        Some(lsp)
    }

    pub fn next_expiry(&self) -> Time {
        self.expiries.first().map_or(Time::NEVER, |&(time, _)| time)
    }

    /// Forgets old purges, and gives the next live LSP whose time is up. The caller replaces it.
    pub fn pop_expired(&mut self, now: Time) -> Option<LspEntry> {
        while self.next_expiry() <= now {
            let (_, id) = self.expiries.pop_first()?;
            match self.get(id) {
                Some(lsp) if !lsp.is_purge() => return Some(lsp.received),
                _ => self.remove(id),
            };
        }
        None
    }
}
