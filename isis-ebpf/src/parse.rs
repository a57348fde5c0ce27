//! From an Ethernet frame to a [`Key`].

use core::marker::PhantomData;

use network_types::eth::EthHdr;
use network_types::ip::{Ipv4Hdr, Ipv6Hdr};
use network_types::vlan::VlanHdr;

use crate::key::{Field, Key, UNKNOWN_PROTOCOL, found, fragment, word};

pub const MAX_VLAN_TAGS: usize = 2;
pub const MAX_EXTENSION_HEADERS: usize = 8;

/// EtherTypes, in network byte order.
pub mod ether_type {
    pub const IPV4: u16 = 0x0800_u16.to_be();
    pub const IPV6: u16 = 0x86dd_u16.to_be();
    pub const CUSTOMER_TAG: u16 = 0x8100_u16.to_be();
    pub const SERVICE_TAG: u16 = 0x88a8_u16.to_be();
}

mod protocol {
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
const NEIGHBOUR_DISCOVERY: core::ops::RangeInclusive<u32> = 133..=137;
const TCP_HEADER: u32 = 20;
const UDP_HEADER: u32 = 8;
const ICMP_HEADER: u32 = 4;

/// A place in a frame. It compares pointers, since those are the checks that the verifier follows.
#[derive(Clone, Copy, Debug)]
pub struct Cursor<'a> {
    at: *const u8,
    end: *const u8,
    frame: PhantomData<&'a [u8]>,
}

/// A header that any bytes are a valid value of.
///
/// # Safety
/// The type must be `repr(C)`, without padding, and made of integers alone.
unsafe trait Header: Copy {}
// SAFETY: all of these are integers and arrays of integers.
unsafe impl Header for EthHdr {}
// SAFETY: as above.
unsafe impl Header for VlanHdr {}
// SAFETY: as above.
unsafe impl Header for Ipv4Hdr {}
// SAFETY: as above.
unsafe impl Header for Ipv6Hdr {}
// SAFETY: as above.
unsafe impl<const N: usize> Header for [u8; N] {}

impl<'a> Cursor<'a> {
    pub fn new(frame: &'a [u8]) -> Self {
        let range = frame.as_ptr_range();
        Self { at: range.start, end: range.end, frame: PhantomData }
    }

    /// # Safety
    /// `at..end` must be readable for `'a`.
    #[inline(always)]
    pub unsafe fn from_raw(at: *const u8, end: *const u8) -> Self {
        Self { at, end, frame: PhantomData }
    }

    #[inline(always)]
    fn peek<T: Header>(self) -> Option<T> {
        if self.at.wrapping_add(size_of::<T>()) > self.end {
            return None;
        }
        // SAFETY: the bytes are in the frame, and any bytes are a valid `T`.
        Some(unsafe { self.at.cast::<T>().read_unaligned() })
    }

    #[inline(always)]
    fn skip(self, octets: usize) -> Self {
        Self { at: self.at.wrapping_add(octets), ..self }
    }
}

/// How far a frame could be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Parsed {
    /// Never filtered: anything but IP, and IPv6 neighbour discovery.
    Exempt,
    /// IP by its EtherType, but without a whole header of that version. The key is empty.
    Unreadable,
    /// The key holds what was found before the packet stopped making sense.
    Partial,
    Whole,
}

/// An IP packet as the classifier and the actions see it.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Packet {
    pub key: Key,
    /// Where the IP header starts in the frame.
    pub ip_offset: u32,
    pub is_ipv6: bool,
}

impl Packet {
    /// The length that the IP header gives, the header included.
    #[inline(always)]
    pub fn length(&self) -> u32 {
        self.key.get(Field::LENGTH)
    }

    /// Fills in a packet that is still [`Packet::default`].
    #[inline(always)]
    pub fn parse(&mut self, frame: Cursor) -> Parsed {
        let Some(ethernet) = frame.peek::<EthHdr>() else { return Parsed::Exempt };
        let mut kind = ethernet.ether_type;
        let mut offset = EthHdr::LEN;
        for _ in 0..MAX_VLAN_TAGS {
            if !matches!(kind, ether_type::CUSTOMER_TAG | ether_type::SERVICE_TAG) {
                break;
            }
            let Some(tag) = frame.skip(offset).peek::<VlanHdr>() else { return Parsed::Exempt };
            kind = tag.ether_type;
            offset += VlanHdr::LEN;
        }
        self.ip_offset = offset as u32;
        match kind {
            ether_type::IPV4 => self.ipv4(frame.skip(offset)),
            ether_type::IPV6 => self.ipv6(frame.skip(offset)),
            _ => Parsed::Exempt,
        }
    }

    #[inline(always)]
    fn ipv4(&mut self, cursor: Cursor) -> Parsed {
        const DONT_FRAGMENT: u32 = 0x4000;
        const MORE_FRAGMENTS: u32 = 0x2000;
        const FRAGMENT_OFFSET: u32 = 0x1fff;

        let Some(header) = cursor.peek::<Ipv4Hdr>().filter(|header| header.vihl >> 4 == 4) else {
            return Parsed::Unreadable;
        };
        let (length, flags) = (be16(header.tot_len), be16(header.frags));
        let (destination, source) =
            (u32::from_be_bytes(header.dst_addr), u32::from_be_bytes(header.src_addr));
        let place = fragment_bits(flags & FRAGMENT_OFFSET != 0, flags & MORE_FRAGMENTS != 0);
        let dont = (flags & DONT_FRAGMENT) / DONT_FRAGMENT * fragment::DONT;
        self.key.0[word::ADDRESSES] = u64::from(destination) << 32 | u64::from(source);
        self.set(Field::LENGTH, length);
        self.set(Field::PROTOCOL, header.proto.into());
        self.set(Field::DSCP, u32::from(header.tos >> 2));
        self.set(Field::FRAGMENT, place | dont);

        let header_length = u32::from(header.vihl & 0x0f) * 4;
        if header_length < Ipv4Hdr::LEN as u32 || length < header_length {
            return Parsed::Partial;
        }
        if flags & FRAGMENT_OFFSET != 0 {
            return Parsed::Whole;
        }
        let payload = cursor.skip(header_length as usize);
        self.transport(payload, length - header_length, header.proto, protocol::ICMP)
    }

    #[inline(always)]
    fn ipv6(&mut self, cursor: Cursor) -> Parsed {
        self.is_ipv6 = true;
        let Some(header) = cursor.peek::<Ipv6Hdr>().filter(|header| header.vcf[0] >> 4 == 6) else {
            return Parsed::Unreadable;
        };
        let [destination, source]: [[[u8; 8]; 2]; 2] =
            [bytemuck::cast(header.dst_addr), bytemuck::cast(header.src_addr)];
        self.key.0[word::ADDRESSES] = u64::from_be_bytes(destination[0]);
        self.key.0[word::ADDRESSES + 1] = u64::from_be_bytes(destination[1]);
        self.key.0[word::ADDRESSES + 2] = u64::from_be_bytes(source[0]);
        self.key.0[word::ADDRESSES + 3] = u64::from_be_bytes(source[1]);
        let first_word = u32::from_be_bytes(header.vcf);
        let mut left = be16(header.payload_len);
        self.set(Field::LENGTH, left + Ipv6Hdr::LEN as u32);
        self.set(Field::DSCP, first_word >> 22 & Field::DSCP.max());
        self.set(Field::FLOW_LABEL, first_word & Field::FLOW_LABEL.max());

        let mut cursor = cursor.skip(Ipv6Hdr::LEN);
        let mut next = header.next_hdr;
        let mut place = 0;
        for _ in 0..MAX_EXTENSION_HEADERS {
            if !is_extension(next) || place & fragment::LATER != 0 {
                break;
            }
            let Some(extension) = cursor.peek::<[u8; 8]>() else { break };
            let length = match next {
                protocol::FRAGMENT => 8,
                protocol::AUTHENTICATION => (u32::from(extension[1]) + 2) * 4,
                _ => (u32::from(extension[1]) + 1) * 8,
            };
            if left < length {
                break;
            }
            // Of several Fragment headers, the first that really fragments the packet counts.
            if next == protocol::FRAGMENT && place == 0 {
                let flags = be16([extension[2], extension[3]]);
                place = fragment_bits(flags >> 3 != 0, flags & 1 != 0);
            }
            left -= length;
            cursor = cursor.skip(length as usize);
            next = extension[0];
        }
        self.set(Field::FRAGMENT, place);

        // RFC 8956 section 3.3: the protocol is the first Next Header that is no extension header.
        let known = !is_extension(next);
        self.set(Field::PROTOCOL, if known { next.into() } else { UNKNOWN_PROTOCOL });
        if place & fragment::LATER != 0 {
            return Parsed::Whole;
        }
        if !known {
            return Parsed::Partial;
        }
        let parsed = self.transport(cursor, left, next, protocol::ICMPV6);
        // RFC 6980: a fragmented message is not neighbour discovery.
        if next == protocol::ICMPV6 && header.hop_limit == 255 && place == 0 {
            let icmp_type = self.key.get(Field::SOURCE_PORT);
            if NEIGHBOUR_DISCOVERY.contains(&icmp_type) {
                return Parsed::Exempt;
            }
        }
        parsed
    }

    /// `left` is what the IP header says remains: Ethernet padding is never taken for a header.
    #[inline(always)]
    fn transport(&mut self, cursor: Cursor, left: u32, number: u8, icmp: u8) -> Parsed {
        if number != protocol::TCP && number != protocol::UDP && number != icmp {
            return Parsed::Whole;
        }
        let Some(start) = cursor.peek::<[u8; 4]>().filter(|_| left >= ICMP_HEADER) else {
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
        let whole = if number == protocol::UDP {
            left >= UDP_HEADER && cursor.peek::<[u8; UDP_HEADER as usize]>().is_some()
        } else {
            const FLAGS_END: usize = 14;
            if let Some(tcp) = cursor.peek::<[u8; FLAGS_END]>().filter(|_| left >= FLAGS_END as u32)
            {
                self.set(Field::FOUND, found::PORTS_AND_FLAGS);
                self.set(Field::TCP_FLAGS, be16([tcp[12], tcp[13]]) & Field::TCP_FLAGS.max());
            }
            left >= TCP_HEADER && cursor.peek::<[u8; TCP_HEADER as usize]>().is_some()
        };
        if whole { Parsed::Whole } else { Parsed::Partial }
    }

    #[inline(always)]
    fn set(&mut self, field: Field, value: u32) {
        self.key.0[field.word] |= field.place(value);
    }
}

#[inline(always)]
fn be16(octets: [u8; 2]) -> u32 {
    u16::from_be_bytes(octets).into()
}

#[inline(always)]
fn fragment_bits(has_offset: bool, has_more: bool) -> u32 {
    match (has_offset, has_more) {
        (false, false) => 0,
        (false, true) => fragment::FIRST,
        (true, true) => fragment::LATER,
        (true, false) => fragment::LATER | fragment::LAST,
    }
}

/// ESP is left out: RFC 8200 section 4.5 counts it as an upper-layer header.
#[inline(always)]
fn is_extension(number: u8) -> bool {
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
