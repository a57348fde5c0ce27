//! An IS-IS neighbour on a real link that says only what a test makes it say, and a tap whose
//! frames tshark judges.

mod tap;

use isis_proto::sim::{Peer, pdu};
use isis_proto::wire::{ALL_ISS, Frame, Header, IsReach, LspEntry, Pdu, registry};
use isis_proto::{Key, LspId, NetworkType, NodeId, SystemId};
pub use tap::{Tap, tshark, write_capture};

use crate::{Namespace, PATIENCE, PacketSocket};

/// A TLV's type and value.
pub type Tlv<'a> = (u8, &'a [u8]);

/// A level-2 system of area 49.0001 on a point-to-point link. Its hellos have the longest holding
/// time, so one lasts for any test.
#[derive(Debug)]
pub struct Neighbor {
    pub peer: Peer,
    /// Signs all that it builds.
    pub key: Option<Key>,
    pub socket: PacketSocket,
}

impl Neighbor {
    /// The three-way TLV of a system that hears us, which brings an adjacency up at once.
    pub const HEARS_US: Tlv<'static> = (registry::THREE_WAY, &[1, 0, 0, 0, 7]);

    /// The system whose ID ends in `number`, which is at least 1.
    pub fn new(namespace: &Namespace, interface: &str, number: u16) -> Self {
        Self {
            peer: Peer::new(number - 1, 1),
            key: None,
            socket: PacketSocket::open(namespace, interface),
        }
    }

    pub fn pdu(&self, header: &Header, tlvs: &[Tlv<'_>]) -> Vec<u8> {
        pdu(header, self.key.as_ref(), tlvs)
    }

    /// A hello with its area and these TLVs.
    pub fn hello(&self, tlvs: &[Tlv<'_>]) -> Vec<u8> {
        let tlvs = [&[(registry::AREAS, &Peer::AREA[..])], tlvs].concat();
        self.pdu(&self.peer.hello(NetworkType::PointToPoint), &tlvs)
    }

    /// The ID of one of its own fragments.
    pub fn fragment(&self, number: u8) -> LspId {
        NodeId::from(self.peer.system).fragment(number)
    }

    pub fn lsp(&self, id: LspId, sequence: u32, lifetime: u16, tlvs: &[Tlv<'_>]) -> Vec<u8> {
        self.pdu(&self.peer.lsp(id, sequence, lifetime), tlvs)
    }

    /// Its fragment zero, with a link to `system` and then these TLVs.
    pub fn fragment_zero(&self, system: SystemId, sequence: u32, tlvs: &[Tlv<'_>]) -> Vec<u8> {
        let link = IsReach::encode(system.into(), 10);
        let tlvs = [&[(registry::EXTENDED_IS_REACH, &link[..])], tlvs].concat();
        self.lsp(self.fragment(0), sequence, 1200, &tlvs)
    }

    pub fn frame(&self, pdu: &[u8]) -> Vec<u8> {
        let frame = Frame {
            destination: ALL_ISS,
            source: self.peer.mac,
            pdu,
        };
        frame.to_bytes()
    }

    pub fn send(&self, pdu: &[u8]) {
        self.socket.send(&self.frame(pdu));
    }

    /// Reads PDUs until `find` gives a value.
    #[track_caller]
    pub fn expect<T>(&self, what: &str, mut find: impl FnMut(&Pdu<'_>) -> Option<T>) -> T {
        let mut found = None;
        self.socket.receive(PATIENCE, |frame| {
            found = pdu_of(frame).and_then(|pdu| find(&pdu));
            found.is_some()
        });
        let Some(found) = found else {
            panic!("waited {PATIENCE:?} in vain for {what}");
        };
        found
    }

    /// The next version of an LSP for which `wanted` holds, and its bytes.
    #[track_caller]
    pub fn expect_lsp(&self, id: LspId, wanted: impl Fn(LspEntry) -> bool) -> (LspEntry, Vec<u8>) {
        self.expect(&format!("LSP {id}"), |pdu| match pdu.header {
            Header::Lsp { entry, .. } if entry.id == id && wanted(entry) => {
                Some((entry, pdu.bytes().to_vec()))
            }
            _ => None,
        })
    }
}

/// The IS-IS PDU of an untagged frame.
pub fn pdu_of(frame: &[u8]) -> Option<Pdu<'_>> {
    Pdu::parse(Frame::parse(frame)?.pdu).ok()
}
