//! BGP messages (RFC 4271 section 4), as far as a FlowSpec listener needs them.
//!
//! General BGP codecs parse a whole UPDATE or nothing. Here each FlowSpec NLRI stays as bytes, so
//! that one bad rule costs neither its siblings nor the session.

mod notification;
mod open;
mod update;

use std::fmt;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use isis_flowspec::Family;

pub use notification::{Notification, Reason};
pub use open::Open;
pub use update::{Update, UpdateContext};

const MARKER: [u8; 16] = [0xff; 16];
const HEADER_LEN: usize = 19;
const MAX_LEN: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Open = 1,
    Update = 2,
    Notification = 3,
    Keepalive = 4,
    RouteRefresh = 5,
}

/// Takes the next whole message from `input`, as its kind and its body (RFC 4271 section 6.1).
pub fn take(input: &mut BytesMut) -> Result<Option<(Kind, Bytes)>, Notification> {
    let Some(&[ref marker @ .., high, low, kind]) = input.first_chunk::<HEADER_LEN>() else {
        return Ok(None);
    };
    if *marker != MARKER {
        return Err(Reason::NOT_SYNCHRONIZED.into());
    }
    let (kind, lengths) = match kind {
        1 => (Kind::Open, 29..=MAX_LEN),
        2 => (Kind::Update, 23..=MAX_LEN),
        3 => (Kind::Notification, 21..=MAX_LEN),
        4 => (Kind::Keepalive, HEADER_LEN..=HEADER_LEN),
        5 => (Kind::RouteRefresh, 23..=MAX_LEN),
        _ => return Err(Reason::BAD_MESSAGE_TYPE.with(&[kind])),
    };
    let length = usize::from(u16::from_be_bytes([high, low]));
    if !lengths.contains(&length) {
        return Err(Reason::BAD_MESSAGE_LENGTH.with(&[high, low]));
    }
    if input.len() < length {
        return Ok(None);
    }
    input.advance(HEADER_LEN);
    Ok(Some((kind, input.split_to(length - HEADER_LEN).freeze())))
}

/// Appends one message to `output`.
pub fn put(output: &mut Vec<u8>, kind: Kind, body: &[u8]) {
    let body = &body[..body.len().min(MAX_LEN - HEADER_LEN)];
    output.put_slice(&MARKER);
    output.put_u16((HEADER_LEN + body.len()) as u16);
    output.put_u8(kind as u8);
    output.put_slice(body);
}

/// An AFI and SAFI that carry FlowSpec.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Table {
    pub family: Family,
    /// VPN rules are negotiated only so that they can be shown as refused.
    pub vpn: bool,
}

impl Table {
    pub const ALL: [Self; 4] = [
        Self::new(Family::Ipv4, false),
        Self::new(Family::Ipv6, false),
        Self::new(Family::Ipv4, true),
        Self::new(Family::Ipv6, true),
    ];

    const fn new(family: Family, vpn: bool) -> Self {
        Self { family, vpn }
    }

    fn from_wire(afi_safi: [u8; 3]) -> Option<Self> {
        Self::ALL.into_iter().find(|t| t.to_wire() == afi_safi)
    }

    pub fn to_wire(self) -> [u8; 3] {
        let afi = match self.family {
            Family::Ipv4 => 1,
            Family::Ipv6 => 2,
        };
        [0, afi, if self.vpn { 134 } else { 133 }]
    }

    /// With a reserved octet in the middle, as in a capability (RFC 4760) or ROUTE-REFRESH (RFC 2918).
    pub fn to_padded_wire(self) -> [u8; 4] {
        let [high, low, safi] = self.to_wire();
        [high, low, 0, safi]
    }

    /// The body of the UPDATE that marks the end of this table (RFC 4724 section 2).
    pub fn end_of_rib(self) -> [u8; 10] {
        let [high, low, safi] = self.to_wire();
        [
            0,
            0,
            0,
            6,
            0x80,
            update::MP_UNREACH_NLRI,
            3,
            high,
            low,
            safi,
        ]
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let vpn = if self.vpn { "-vpn" } else { "" };
        write!(f, "{}{vpn}", self.family)
    }
}

/// Splits off a field whose length is in the `width` octets before it.
fn take_counted<'a>(input: &mut &'a [u8], width: usize) -> Option<&'a [u8]> {
    let length = input.split_off(..width)?.get_uint(width);
    input.split_off(..length as usize)
}
