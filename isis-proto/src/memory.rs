//! What a node keeps from one run to the next, and its form as bytes.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ipnet::IpNet;

use crate::circuit::{Adjacency, Circuit, RestartHelper};
use crate::own::{Entry, EntryKey, Fragment, Group};
use crate::time::seconds;
use crate::wire::{Reader, Restart, Topology};
use crate::{
    Area, CircuitId, ItemKey, Level, Levels, Link, LspId, Mac, NodeId, PerLevel, SystemId, Time,
};

/// Where each entry of a node's LSPs lies, their sequence numbers, and its adjacencies. It holds
/// no key. See [`Node::memory`](crate::Node::memory) and [`Node::recall`](crate::Node::recall).
#[derive(Clone, Debug)]
pub struct Memory {
    pub(crate) system: SystemId,
    pub(crate) origins: Vec<OriginMemory>,
    pub(crate) circuits: Vec<CircuitMemory>,
    pub(crate) other_areas_in: Vec<Topology>,
    /// Other systems' LSPs with opaque TLVs, and their sequence numbers.
    pub(crate) carriers: PerLevel<BTreeMap<LspId, u32>>,
}

#[derive(Clone, Debug)]
pub(crate) struct OriginMemory {
    pub level: Level,
    pub pseudonode: u8,
    /// Each fragment's number, its sequence number, and whether it is live.
    pub states: Vec<(u8, u32, bool)>,
    pub layout: Layout,
}

#[derive(Clone, Debug)]
pub(crate) enum Layout {
    /// The fragments are shared with the node, so that taking a snapshot copies nothing.
    Packed(Vec<Arc<Fragment>>),
    Listed(Vec<(u8, EntryKey, Entry)>),
}

impl Layout {
    /// Each with the number of its fragment.
    pub fn entries(&self) -> Vec<(u8, EntryKey, Entry)> {
        match self {
            Self::Listed(entries) => entries.clone(),
            Self::Packed(fragments) => (fragments.iter().zip(0..=u8::MAX))
                .flat_map(|(fragment, number)| {
                    fragment
                        .entries()
                        .map(move |(key, entry)| (number, key, entry))
                })
                .collect(),
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct CircuitMemory {
    pub id: CircuitId,
    name: String,
    identity: Identity,
    holding_time: u16,
    /// Those that were up.
    pub adjacencies: Vec<Adjacency>,
}

/// The properties of a circuit whose change brings its adjacencies down.
#[derive(Clone, Debug, PartialEq)]
struct Identity {
    is_lan: bool,
    levels: Option<Levels>,
    mac: Mac,
    mtu: u32,
}

impl Identity {
    fn new(circuit: &Circuit, link: Option<&Link>) -> Self {
        Self {
            is_lan: circuit.is_lan(),
            levels: circuit.levels,
            mac: link.map(|link| link.mac).unwrap_or_default(),
            mtu: link.map_or(0, |link| link.mtu as u32),
        }
    }
}

impl CircuitMemory {
    pub fn of(circuit: &Circuit) -> Self {
        let up = circuit.adjacencies.iter().filter(|adjacency| adjacency.up);
        Self {
            id: circuit.id,
            name: circuit.config.name.clone(),
            identity: Identity::new(circuit, circuit.link.as_ref()),
            holding_time: circuit.config.holding_time(),
            adjacencies: up
                .map(|adjacency| Adjacency {
                    presumed: true,
                    help: help(adjacency.help.capable),
                    ..adjacency.clone()
                })
                .collect(),
        }
    }

    /// Whether the neighbours would accept `circuit` as this one, and still hold their adjacencies.
    pub fn is_resumed_by(&self, circuit: &Circuit, link: &Link, downtime: Duration) -> bool {
        !self.adjacencies.is_empty()
            && self.name == circuit.config.name
            && self.identity == Identity::new(circuit, Some(link))
            && downtime < seconds(self.holding_time)
    }
}

fn help(capable: bool) -> RestartHelper {
    RestartHelper::new(capable.then_some(Restart::NORMAL))
}

impl Memory {
    /// The version of the form that [`to_bytes`](Self::to_bytes) gives. Store it with the bytes.
    pub const FORMAT: u32 = 2;

    /// The system that it is of.
    pub fn system(&self) -> SystemId {
        self.system
    }

    /// The name that each circuit had. A circuit resumes its adjacencies only under its old ID.
    pub fn circuit_names(&self) -> BTreeMap<CircuitId, String> {
        (self.circuits.iter())
            .map(|circuit| (circuit.id, circuit.name.clone()))
            .collect()
    }

    /// The bytes have no checksum of their own.
    pub fn to_bytes(&self) -> Vec<u8> {
        self.to_parts().into_values().flatten().collect()
    }

    /// Internal: the same bytes in parts, which join in the order of their keys. A part keeps its
    /// key from one memory to the next, so that a small change alters few of them.
    #[doc(hidden)]
    pub fn to_parts(&self) -> BTreeMap<[u8; 9], Vec<u8>> {
        let mut out = Writer::default();
        out.put(&self.system.0);
        out.list(&self.origins, Writer::origin);
        out.cut(Section::Circuits, &[]);
        out.list(&self.circuits, Writer::circuit);
        out.cut(Section::Areas, &[]);
        out.list(&self.other_areas_in, Writer::topology);
        for (section, carriers) in [Section::Level1, Section::Level2]
            .into_iter()
            .zip(&self.carriers.0)
        {
            out.cut(section, &[]);
            out.list(&Vec::from_iter(carriers), |out, (id, sequence)| {
                out.cut(section, &id.to_bytes());
                out.put(&id.to_bytes());
                out.put(&sequence.to_be_bytes());
            });
        }
        out.done.into_iter().chain([out.current]).collect()
    }

    /// `None` if `bytes` are not in the form that [`FORMAT`](Self::FORMAT) names.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        Self::from_bytes_in(Self::FORMAT, bytes)
    }

    /// As [`from_bytes`](Self::from_bytes), for bytes that were stored in this or an earlier format.
    pub fn from_bytes_in(format: u32, bytes: &[u8]) -> Option<Self> {
        let reader = &mut Reader(Some(bytes).filter(|_| (1..=Self::FORMAT).contains(&format))?);
        let carrier = |reader: &mut Reader<'_>| {
            let id = LspId::from_bytes(reader.array()?);
            Some((id, if format == 1 { 0 } else { reader.u32()? }))
        };
        let carriers = |reader: &mut Reader<'_>| list(reader, carrier).map(BTreeMap::from_iter);
        let memory = Self {
            system: SystemId(reader.array()?),
            origins: list(reader, origin)?,
            circuits: list(reader, circuit)?,
            other_areas_in: list(reader, topology)?,
            carriers: PerLevel([carriers(reader)?, carriers(reader)?]),
        };
        reader.0.is_empty().then_some(memory)
    }
}

/// Numbers are big-endian, and a list starts with its length in four octets.
#[derive(Default)]
struct Writer {
    done: Vec<([u8; 9], Vec<u8>)>,
    current: ([u8; 9], Vec<u8>),
}

/// The first octet of a part's key.
#[derive(Clone, Copy)]
enum Section {
    Origins = 1,
    Circuits,
    Areas,
    Level1,
    Level2,
}

impl Writer {
    /// Starts a part, unless its key would be out of order.
    fn cut(&mut self, section: Section, within: &[u8]) {
        let mut key = [section as u8, 0, 0, 0, 0, 0, 0, 0, 0];
        key[1..][..within.len()].copy_from_slice(within);
        if key > self.current.0 {
            (self.done).push(std::mem::replace(&mut self.current, (key, Vec::new())));
        }
    }

    fn put(&mut self, bytes: &[u8]) {
        self.current.1.extend_from_slice(bytes);
    }

    fn counted(&mut self, bytes: &[u8]) {
        let bytes = &bytes[..bytes.len().min(u8::MAX.into())];
        self.put(&[bytes.len() as u8]);
        self.put(bytes);
    }

    fn list<T>(&mut self, all: &[T], mut write: impl FnMut(&mut Self, &T)) {
        self.put(&(all.len() as u32).to_be_bytes());
        all.iter().for_each(|one| write(self, one));
    }

    fn topology(&mut self, topology: &Topology) {
        self.put(&topology.0.to_be_bytes());
    }

    fn address(&mut self, address: &IpAddr) {
        match address {
            IpAddr::V4(address) => self.counted(&address.octets()),
            IpAddr::V6(address) => self.counted(&address.octets()),
        }
    }

    fn origin(&mut self, origin: &OriginMemory) {
        let [level, pseudonode] = [origin.level.into(), origin.pseudonode];
        self.cut(Section::Origins, &[level, pseudonode]);
        self.put(&[level, pseudonode]);
        self.list(&origin.states, |out, &(number, sequence, is_live)| {
            out.put(&[number, is_live.into()]);
            out.put(&sequence.to_be_bytes());
        });
        self.list(&origin.layout.entries(), |out, entry| {
            out.cut(Section::Origins, &[level, pseudonode, 1, entry.0]);
            out.entry(entry);
        });
    }

    fn entry(&mut self, (number, key, entry): &(u8, EntryKey, Entry)) {
        self.put(&[*number]);
        match key {
            EntryKey::Neighbor(topology, node) => {
                self.put(&[0]);
                self.topology(topology);
                self.put(&node.to_bytes());
            }
            EntryKey::Prefix(prefix) => {
                self.put(&[1]);
                self.address(&prefix.addr());
                self.put(&[prefix.prefix_len()]);
            }
            EntryKey::Item(key) => {
                self.put(&[2]);
                self.put(&key.0.to_be_bytes());
            }
        }
        match entry.group {
            Group::Plain(code) => self.put(&[0, code]),
            Group::Flagged(code, flags) => self.put(&[1, code, flags]),
            Group::InTopology(code, topology) => {
                self.put(&[2, code]);
                self.topology(&topology);
            }
        }
        self.counted(&entry.bytes);
    }

    fn circuit(&mut self, circuit: &CircuitMemory) {
        let identity = &circuit.identity;
        self.cut(Section::Circuits, &[circuit.id.get()]);
        self.put(&[circuit.id.get()]);
        self.counted(circuit.name.as_bytes());
        let levels = identity.levels.map_or(0, |levels| levels as u8);
        self.put(&[identity.is_lan.into(), levels]);
        self.put(&identity.mac.0);
        self.put(&identity.mtu.to_be_bytes());
        self.put(&circuit.holding_time.to_be_bytes());
        self.list(&circuit.adjacencies, Self::adjacency);
    }

    fn adjacency(&mut self, adjacency: &Adjacency) {
        self.put(&adjacency.system.0);
        self.put(&adjacency.mac.0);
        self.put(&[adjacency.levels as u8]);
        self.list(&adjacency.areas, |out, area| {
            out.put(&area.to_counted_bytes())
        });
        self.list(&adjacency.addresses, Self::address);
        self.list(&adjacency.topologies, Self::topology);
        self.put(&[adjacency.priority]);
        self.put(&adjacency.lan_id.to_bytes());
        self.list(adjacency.circuit.as_slice(), |out, id| {
            out.put(&id.to_be_bytes())
        });
        self.put(&[adjacency.help.capable.into()]);
    }
}

fn list<'a, T>(
    reader: &mut Reader<'a>,
    mut read: impl FnMut(&mut Reader<'a>) -> Option<T>,
) -> Option<Vec<T>> {
    (0..reader.u32()?).map(|_| read(reader)).collect()
}

fn topology(reader: &mut Reader<'_>) -> Option<Topology> {
    reader.u16().map(Topology)
}

fn address(reader: &mut Reader<'_>) -> Option<IpAddr> {
    let octets = reader.counted()?;
    let ipv4 = <[u8; 4]>::try_from(octets).map(IpAddr::from);
    ipv4.or(<[u8; 16]>::try_from(octets).map(IpAddr::from)).ok()
}

fn origin(reader: &mut Reader<'_>) -> Option<OriginMemory> {
    Some(OriginMemory {
        level: reader.u8()?.try_into().ok()?,
        pseudonode: reader.u8()?,
        states: list(reader, |reader| {
            let [number, is_live] = reader.array()?;
            Some((number, reader.u32()?, is_live != 0))
        })?,
        layout: Layout::Listed(list(reader, entry)?),
    })
}

fn entry(reader: &mut Reader<'_>) -> Option<(u8, EntryKey, Entry)> {
    let [number, kind] = reader.array()?;
    let key = match kind {
        0 => EntryKey::Neighbor(topology(reader)?, NodeId::from_bytes(reader.array()?)),
        1 => EntryKey::Prefix(IpNet::new(address(reader)?, reader.u8()?).ok()?),
        2 => EntryKey::Item(ItemKey(u64::from_be_bytes(reader.array()?))),
        _ => return None,
    };
    let group = match reader.array()? {
        [0, code] => Group::Plain(code),
        [1, code] => Group::Flagged(code, reader.u8()?),
        [2, code] => Group::InTopology(code, topology(reader)?),
        _ => return None,
    };
    let bytes = Bytes::copy_from_slice(reader.counted()?);
    Some((number, key, Entry { group, bytes }))
}

fn circuit(reader: &mut Reader<'_>) -> Option<CircuitMemory> {
    Some(CircuitMemory {
        id: CircuitId::new(reader.u8()?)?,
        name: String::from_utf8_lossy(reader.counted()?).into_owned(),
        identity: Identity {
            is_lan: reader.u8()? != 0,
            levels: Levels::from_bits(reader.u8()?),
            mac: Mac(reader.array()?),
            mtu: reader.u32()?,
        },
        holding_time: reader.u16()?,
        adjacencies: list(reader, adjacency)?,
    })
}

fn adjacency(reader: &mut Reader<'_>) -> Option<Adjacency> {
    Some(Adjacency {
        system: SystemId(reader.array()?),
        mac: Mac(reader.array()?),
        levels: Levels::from_bits(reader.u8()?)?,
        areas: list(reader, |reader| Area::new(reader.counted()?))?,
        addresses: list(reader, address)?,
        topologies: list(reader, topology)?.into(),
        priority: reader.u8()?,
        lan_id: NodeId::from_bytes(reader.array()?),
        circuit: list(reader, Reader::u32)?.pop(),
        help: help(reader.u8()? != 0),
        up: true,
        presumed: true,
        since: Time::ZERO,
        expires: Time::ZERO,
    })
}
