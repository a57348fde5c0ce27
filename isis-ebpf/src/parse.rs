//! Parses an Ethernet frame into a [`Key`]. It reads every framing that Linux would deliver.

use network_types::eth::EthHdr;
use network_types::ip::{Ipv4Hdr, Ipv6Hdr};
use network_types::vlan::VlanHdr;

pub use crate::cursor::{Cursor, Frame};
use crate::key::{Field, Key, UNKNOWN_PROTOCOL, found, fragment, hidden, word};
use crate::plain::{Carried, carried};
use crate::{Loop, forget};

/// The most VLAN tags that the fast path handles. The full parser reads any number.
pub const MAX_VLAN_TAGS: usize = 2;
/// The most extension headers that an ordinary packet has (RFC 8200 section 4.1). The parser reads
/// any number.
pub const MAX_EXTENSION_HEADERS: usize = 8;
/// More tags or extension headers than the longest frame has room for.
const MAX_HEADERS: u32 = 1 << 15;

/// EtherTypes, in network byte order.
pub mod ether_type {
    /// An IPv4 packet follows.
    pub const IPV4: u16 = 0x0800_u16.to_be();
    /// An IPv6 packet follows.
    pub const IPV6: u16 = 0x86dd_u16.to_be();
    /// An IEEE 802.1Q VLAN tag follows.
    pub const CUSTOMER_TAG: u16 = 0x8100_u16.to_be();
    /// An IEEE 802.1ad outer VLAN tag follows.
    pub const SERVICE_TAG: u16 = 0x88a8_u16.to_be();
}

pub(crate) mod protocol {
    pub const HOP_BY_HOP: u8 = 0;
    pub const ICMP: u8 = 1;
    pub const TCP: u8 = 6;
    pub const UDP: u8 = 17;
    pub const ROUTING: u8 = 43;
    pub const FRAGMENT: u8 = 44;
    pub const AUTHENTICATION: u8 = 51;
    pub const ICMPV6: u8 = 58;
    pub const DESTINATION_OPTIONS: u8 = 60;
    pub const MOBILITY: u8 = 135;
    pub const HOST_IDENTITY: u8 = 139;
    pub const SHIM6: u8 = 140;
}

/// Router solicitation to redirect (RFC 4861).
const NEIGHBOR_DISCOVERY: core::ops::RangeInclusive<u32> = 133..=137;
pub(crate) const DONT_FRAGMENT: u32 = 0x4000;
pub(crate) const MORE_FRAGMENTS: u32 = 0x2000;
pub(crate) const FRAGMENT_OFFSET: u32 = 0x1fff;
pub(crate) const TCP_HEADER: u32 = 20;
pub(crate) const UDP_HEADER: u32 = 8;
const ICMP_HEADER: u32 = 4;

/// How far a frame could be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Parsed {
    /// No rule applies to it: anything but IP, and IPv6 neighbour discovery.
    Exempt,
    /// IP by its EtherType, but without a whole header of that version. The key is empty.
    Unreadable,
    /// The headers are malformed or cut short. The key holds the fields before the fault.
    Partial,
    /// Every header that a rule can look at was read.
    Whole,
}

/// An IP packet as the classifier and the actions see it.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Packet {
    /// The packet's fields, and its position in the frame.
    pub key: Key,
}

impl Default for Packet {
    #[inline(always)]
    fn default() -> Self {
        Self {
            key: Key([forget(0); _]),
        }
    }
}

impl Packet {
    /// The length that the IP header gives, the header included.
    #[inline(always)]
    pub fn length(&self) -> u32 {
        self.key.get(Field::LENGTH)
    }

    /// Whether the EtherType is that of IPv6.
    #[inline(always)]
    pub fn is_ipv6(&self) -> bool {
        self.key.get(Field::IS_IPV6) != 0
    }

    /// Where the IP header starts in the frame.
    #[inline(always)]
    pub fn ip_offset(&self) -> u32 {
        self.key.get(Field::IP_OFFSET)
    }

    /// The octets of the IP packet that arrived, which is what it is counted and charged for.
    #[inline(always)]
    pub fn octets(&self) -> u32 {
        self.length().wrapping_sub(self.key.get(Field::MISSING))
    }

    /// Fills in a packet that is still [`Packet::default`] from its headers. The frame may be cut
    /// short after them.
    #[inline(always)]
    pub fn parse(&mut self, frame: Cursor) -> Parsed {
        self.headers(&frame)
    }

    /// As [`Packet::parse`], but without the fast path for plain packets.
    #[inline(always)]
    pub fn parse_any(&mut self, frame: Cursor) -> Parsed {
        self.any_headers(&frame)
    }

    /// As [`Packet::parse_any`], but a packet that claims more octets than arrived is [`Parsed::Partial`].
    #[inline(always)]
    pub fn parse_arrived(&mut self, frame: &impl Frame) -> Parsed {
        let parsed = self.every_header(frame);
        let end = self.ip_offset() + self.length();
        if end <= frame.start().length() || !matches!(parsed, Parsed::Whole | Parsed::Partial) {
            return parsed;
        }
        let missing = end.saturating_sub(frame.length());
        self.set(Field::MISSING, forget(missing.into()) as u32);
        if missing == 0 {
            parsed
        } else {
            Parsed::Partial
        }
    }

    #[inline(always)]
    fn headers(&mut self, frame: &impl Frame) -> Parsed {
        let start = frame.start();
        match carried(start) {
            Some(Carried::Ipv4(packet)) => packet.fill(&mut self.key, start),
            Some(Carried::Ipv6(packet)) => packet.fill(&mut self.key, start),
            None => return self.any_headers(frame),
        }
        Parsed::Whole
    }

    #[inline(never)]
    fn any_headers(&mut self, frame: &impl Frame) -> Parsed {
        self.every_header(frame)
    }

    #[inline(always)]
    fn every_header(&mut self, frame: &impl Frame) -> Parsed {
        let parsed = self.ethernet(frame);
        for word in [word::RANGES, word::BITS, word::FRAME] {
            self.key.0[word] = forget(self.key.0[word]);
        }
        parsed
    }

    #[inline(always)]
    fn ethernet(&mut self, frame: &impl Frame) -> Parsed {
        let mut tags = Tags {
            frame,
            offset: forget((EthHdr::LEN - VlanHdr::LEN) as u64) as u32,
            kind: forget(0) as u32,
        };
        tags.run(MAX_HEADERS);
        let offset = forget(tags.offset.into()) as u32 & Field::IP_OFFSET.max();
        self.set(Field::IP_OFFSET, offset);
        match tags.kind as u16 {
            ether_type::IPV4 => self.ipv4(frame, offset),
            ether_type::IPV6 => self.ipv6(frame, offset),
            _ => Parsed::Exempt,
        }
    }

    #[inline(always)]
    fn ipv4(&mut self, frame: &impl Frame, offset: u32) -> Parsed {
        let Some(header) = frame.read::<{ Ipv4Hdr::LEN }>(offset) else {
            return Parsed::Unreadable;
        };
        if header[0] >> 4 != 4 {
            return Parsed::Unreadable;
        }
        let [_, _, _, source, destination]: [[u8; 4]; 5] = bytemuck::must_cast(header);
        self.key.0[word::ADDRESSES] = u64::from(u32::from_be_bytes(destination)) << 32
            | u64::from(u32::from_be_bytes(source));
        let (flags, number) = (be16([header[6], header[7]]), header[9]);
        let place = fragment_bits(flags & FRAGMENT_OFFSET != 0, flags & MORE_FRAGMENTS != 0);
        let dont = (flags & DONT_FRAGMENT) / DONT_FRAGMENT * fragment::DONT;
        self.set(Field::DSCP, u32::from(header[1] >> 2));
        self.set(Field::PROTOCOL, number.into());
        self.set(Field::FRAGMENT, forget((place | dont).into()) as u32);
        let header_length = u32::from(header[0] & 0x0f) * 4;
        let length = match be16([header[2], header[3]]) {
            0 => unstated_length(frame, offset, false).unwrap_or(0),
            length => length,
        };
        let length = forget(length.into()) as u32;
        self.set(Field::LENGTH, length);

        if header_length < Ipv4Hdr::LEN as u32 || length < header_length {
            return Parsed::Partial;
        }
        if self.key.get(Field::FRAGMENT) & fragment::LATER != 0 {
            return Parsed::Whole;
        }
        let (start, left) = (offset + header_length, length - header_length);
        self.transport(frame, start, left, protocol::ICMP)
    }

    #[inline(always)]
    fn ipv6(&mut self, frame: &impl Frame, offset: u32) -> Parsed {
        self.set(Field::IS_IPV6, 1);
        let Some(header) = frame.read::<{ Ipv6Hdr::LEN }>(offset) else {
            return Parsed::Unreadable;
        };
        if header[0] >> 4 != 6 {
            return Parsed::Unreadable;
        }
        let words: [[u8; 8]; 5] = bytemuck::must_cast(header);
        let word = |index: usize| u64::from_be_bytes(words[index]);
        [self.key.0[0], self.key.0[1]] = [word(3), word(4)];
        [self.key.0[2], self.key.0[3]] = [word(1), word(2)];
        let first = (word(0) >> 32) as u32;
        self.set(Field::DSCP, first >> 22 & Field::DSCP.max());
        self.set(Field::FLOW_LABEL, first & Field::FLOW_LABEL.max());
        let (next, hop_limit) = (header[6], header[7]);
        let length = match be16([header[4], header[5]]) {
            0 => unstated_length(frame, offset, next == protocol::HOP_BY_HOP),
            payload => Some(payload + Ipv6Hdr::LEN as u32),
        };
        let length = forget(length.unwrap_or(Ipv6Hdr::LEN as u32).into()) as u32;
        self.set(Field::LENGTH, length);

        let mut walk = Extensions {
            frame,
            offset: forget(u64::from(offset) + Ipv6Hdr::LEN as u64) as u32,
            end: offset.wrapping_add(length),
            next: next.into(),
            place: forget(0) as u32,
        };
        walk.run(MAX_HEADERS);
        let [start, next, place] = [walk.offset, walk.next, walk.place];
        self.set(Field::FRAGMENT, place);

        // RFC 8956 section 3.3: the protocol is the first Next Header that is no extension header.
        let known = !is_extension(next as u8);
        self.set(Field::PROTOCOL, if known { next } else { UNKNOWN_PROTOCOL });
        if place & fragment::LATER != 0 {
            return Parsed::Whole;
        }
        if !known {
            if place == fragment::FIRST {
                self.set(Field::HIDDEN, hidden::TRANSPORT);
            }
            return Parsed::Partial;
        }
        let parsed = self.transport(frame, start, walk.end.wrapping_sub(start), protocol::ICMPV6);
        // RFC 6980: a fragmented message is not neighbor discovery.
        if next == protocol::ICMPV6.into() && hop_limit == 255 && place == 0 {
            let icmp_type = self.key.get(Field::SOURCE_PORT);
            if NEIGHBOR_DISCOVERY.contains(&icmp_type) {
                return Parsed::Exempt;
            }
        }
        parsed
    }

    /// `left` is what the IP header says remains: Ethernet padding is never taken for a header.
    #[inline(always)]
    fn transport(&mut self, frame: &impl Frame, offset: u32, left: u32, icmp: u8) -> Parsed {
        const FLAGS_END: u32 = 14;
        let number = self.key.get(Field::PROTOCOL) as u8;
        let needed = match number {
            protocol::TCP => TCP_HEADER,
            protocol::UDP => UDP_HEADER,
            _ if number == icmp => ICMP_HEADER,
            _ => return Parsed::Whole,
        };
        let Some(start) = frame.read::<4>(offset).filter(|_| left >= ICMP_HEADER) else {
            return Parsed::Partial;
        };
        let start = u32::from_be_bytes(start);
        if number == icmp {
            self.set(Field::FOUND, found::ICMP);
            self.set(Field::SOURCE_PORT, start >> 24);
            self.set(Field::DESTINATION_PORT, start >> 16 & 0xff);
            return Parsed::Whole;
        }
        self.set(Field::FOUND, found::PORTS);
        self.set(Field::SOURCE_PORT, start >> 16);
        self.set(Field::DESTINATION_PORT, start & 0xffff);
        if number == protocol::TCP {
            // Reassembly keeps a multiple of eight octets, and takes the rest from the next fragment.
            let is_first = self.key.get(Field::FRAGMENT) & fragment::FIRST != 0;
            if is_first && left < FLAGS_END.next_multiple_of(8) {
                self.set(Field::HIDDEN, hidden::FLAGS);
            } else if left >= FLAGS_END
                && let Some(flags) = frame.read(offset.wrapping_add(FLAGS_END - 2))
            {
                self.set(Field::FOUND, found::PORTS_AND_FLAGS);
                self.set(Field::TCP_FLAGS, be16(flags) & Field::TCP_FLAGS.max());
            }
        }
        if left >= needed && frame.read::<2>(offset.wrapping_add(needed - 2)).is_some() {
            Parsed::Whole
        } else {
            Parsed::Partial
        }
    }

    #[inline(always)]
    fn set(&mut self, field: Field, value: u32) {
        self.key.0[field.word] |= field.place(value);
    }
}

/// The length of a packet whose header says zero, if Linux goes by the frame: for what GRO has
/// merged beyond 64 KiB, and behind an IPv6 Hop-by-Hop header, with or without a Jumbo option.
#[inline(always)]
fn unstated_length(frame: &impl Frame, offset: u32, has_hop_by_hop: bool) -> Option<u32> {
    let length = frame.length().wrapping_sub(offset);
    (has_hop_by_hop || length > u16::MAX.into()).then_some(length.min(Field::LENGTH.max()))
}

/// Passes over VLAN tags. Linux takes off any number whose ID is zero.
struct Tags<'a, F> {
    frame: &'a F,
    /// Where the header after `kind` starts.
    offset: u32,
    /// The last EtherType, or zero where the frame ended.
    kind: u32,
}

impl<F: Frame> Loop for Tags<'_, F> {
    #[inline(always)]
    fn step(&mut self) -> bool {
        self.offset = forget(u64::from(self.offset) + VlanHdr::LEN as u64) as u32;
        let kind = self.frame.read(self.offset.wrapping_sub(2));
        self.kind = forget(kind.map_or(0, u16::from_ne_bytes).into()) as u32;
        !matches!(
            self.kind as u16,
            ether_type::CUSTOMER_TAG | ether_type::SERVICE_TAG
        )
    }
}

/// Passes over IPv6 extension headers.
struct Extensions<'a, F> {
    frame: &'a F,
    /// Where the header `next` starts.
    offset: u32,
    /// Where the packet ends.
    end: u32,
    next: u32,
    /// The bits of [`fragment`].
    place: u32,
}

impl<F: Frame> Loop for Extensions<'_, F> {
    #[inline(always)]
    fn step(&mut self) -> bool {
        let kind = self.next as u8;
        if !is_extension(kind) || self.place & fragment::LATER != 0 {
            return true;
        }
        let Some(header) = self.frame.read::<4>(self.offset) else {
            return true;
        };
        let end = self.offset.wrapping_add(match kind {
            protocol::FRAGMENT => 8,
            protocol::AUTHENTICATION => (u32::from(header[1]) + 2) * 4,
            _ => (u32::from(header[1]) + 1) * 8,
        });
        if self.end < end {
            return true;
        }
        // Of several Fragment headers, the first that really fragments the packet counts.
        if kind == protocol::FRAGMENT && self.place == 0 {
            let flags = be16([header[2], header[3]]);
            self.place = fragment_bits(flags >> 3 != 0, flags & 1 != 0);
        }
        self.place = forget(self.place.into()) as u32;
        self.offset = forget(end.into()) as u32;
        self.next = forget(header[0].into()) as u32;
        false
    }
}

#[inline(always)]
fn be16(octets: [u8; 2]) -> u32 {
    u16::from_be_bytes(octets).into()
}

#[inline(always)]
pub(crate) fn fragment_bits(has_offset: bool, has_more: bool) -> u32 {
    match (has_offset, has_more) {
        (false, false) => 0,
        (false, true) => fragment::FIRST,
        (true, true) => fragment::LATER,
        (true, false) => fragment::LATER | fragment::LAST,
    }
}

/// Internal: whether the parser passes over this IPv6 header. ESP is left out: RFC 8200 section 4.5
/// counts it as an upper-layer header.
#[doc(hidden)]
#[inline(always)]
pub fn is_extension(number: u8) -> bool {
    use protocol::*;
    number != TCP
        && number != UDP
        && matches!(
            number,
            HOP_BY_HOP
                | ROUTING
                | FRAGMENT
                | AUTHENTICATION
                | DESTINATION_OPTIONS
                | MOBILITY
                | HOST_IDENTITY
                | SHIM6
        )
}
