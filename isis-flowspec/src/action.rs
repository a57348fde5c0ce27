//! What a rule does to the packets that it matches.

use std::net::IpAddr;

/// A limit a second, as the IEEE float that the wire carries. Finite and never negative.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Rate(u32);

impl Rate {
    /// Discards everything.
    pub const ZERO: Self = Self(0);

    /// A negative rate is zero (RFC 8955 section 7.1), infinity is the largest float, and NaN is no rate.
    pub fn new(per_second: f32) -> Option<Self> {
        match per_second {
            rate if rate.is_nan() => None,
            rate if rate <= 0.0 => Some(Self::ZERO),
            rate => Some(Self(rate.min(f32::MAX).to_bits())),
        }
    }

    pub fn per_second(self) -> f32 {
        f32::from_bits(self.0)
    }
}

/// A six-bit Differentiated Services code point.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Dscp(u8);

impl Dscp {
    const MAX: u8 = 0x3f;

    pub fn new(value: u8) -> Option<Self> {
        (value <= Self::MAX).then_some(Self(value))
    }

    /// Ignores the two reserved bits above the code point.
    pub fn from_low_bits(octet: u8) -> Self {
        Self(octet & Self::MAX)
    }

    pub fn get(self) -> u8 {
        self.0
    }
}

/// Sends a packet, or a copy of it, to the next hop toward `target`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Redirect {
    pub target: IpAddr,
    pub copy: bool,
}

/// A rule's actions. The default has none, which accepts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Actions {
    pub byte_rate: Option<Rate>,
    pub packet_rate: Option<Rate>,
    pub mark: Option<Dscp>,
    pub redirect: Option<Redirect>,
    pub sample: bool,
    /// The T bit: go on to the next matching rule.
    pub continues: bool,
}

impl Actions {
    pub const ACCEPT: Self = Self {
        byte_rate: None,
        packet_rate: None,
        mark: None,
        redirect: None,
        sample: false,
        continues: false,
    };
    pub const DISCARD: Self = Self {
        byte_rate: Some(Rate::ZERO),
        ..Self::ACCEPT
    };

    /// Whether either rate is zero.
    pub fn discards(&self) -> bool {
        self.byte_rate == Some(Rate::ZERO) || self.packet_rate == Some(Rate::ZERO)
    }
}
