//! The NOTIFICATION message (RFC 4271 section 4.5).

use std::fmt;

/// An error code and subcode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reason(u8, u8);

impl Reason {
    pub const NOT_SYNCHRONIZED: Self = Self(1, 1);
    pub const BAD_MESSAGE_LENGTH: Self = Self(1, 2);
    pub const BAD_MESSAGE_TYPE: Self = Self(1, 3);
    pub const MALFORMED_OPEN: Self = Self(2, 0);
    pub const UNSUPPORTED_VERSION: Self = Self(2, 1);
    pub const BAD_PEER_AS: Self = Self(2, 2);
    pub const BAD_IDENTIFIER: Self = Self(2, 3);
    pub const UNSUPPORTED_PARAMETER: Self = Self(2, 4);
    pub const UNACCEPTABLE_HOLD_TIME: Self = Self(2, 6);
    pub const UNSUPPORTED_CAPABILITY: Self = Self(2, 7);
    pub const MALFORMED_ATTRIBUTE_LIST: Self = Self(3, 1);
    pub const UNRECOGNIZED_WELL_KNOWN: Self = Self(3, 2);
    pub const ATTRIBUTE_FLAGS: Self = Self(3, 4);
    pub const OPTIONAL_ATTRIBUTE: Self = Self(3, 9);
    pub const INVALID_NETWORK_FIELD: Self = Self(3, 10);
    pub const HOLD_TIMER_EXPIRED: Self = Self(4, 0);
    // RFC 6608
    pub const UNEXPECTED_IN_OPEN_SENT: Self = Self(5, 1);
    pub const UNEXPECTED_IN_OPEN_CONFIRM: Self = Self(5, 2);
    pub const UNEXPECTED_IN_ESTABLISHED: Self = Self(5, 3);
    // RFC 4486
    pub const SHUTDOWN: Self = Self(6, 2);
    pub const DECONFIGURED: Self = Self(6, 3);
    pub const RESET: Self = Self(6, 4);
    pub const CONFIGURATION_CHANGE: Self = Self(6, 6);
    pub const COLLISION: Self = Self(6, 7);

    pub fn with(self, data: &[u8]) -> Notification {
        Notification {
            reason: self,
            data: data.to_vec(),
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::NOT_SYNCHRONIZED => "not a BGP message",
            Self::BAD_MESSAGE_LENGTH => "bad message length",
            Self::BAD_MESSAGE_TYPE => "bad message type",
            Self(1, _) => "bad message header",
            Self::UNSUPPORTED_VERSION => "unsupported BGP version",
            Self::BAD_PEER_AS => "wrong AS number",
            Self::BAD_IDENTIFIER => "bad router ID",
            Self::UNSUPPORTED_PARAMETER => "unsupported optional parameter",
            Self::UNACCEPTABLE_HOLD_TIME => "unacceptable hold time",
            Self::UNSUPPORTED_CAPABILITY => "unsupported capability",
            Self(2, _) => "bad OPEN",
            Self::MALFORMED_ATTRIBUTE_LIST => "malformed attribute list",
            Self::UNRECOGNIZED_WELL_KNOWN => "unrecognized well-known attribute",
            Self::ATTRIBUTE_FLAGS => "wrong attribute flags",
            Self::OPTIONAL_ATTRIBUTE => "malformed optional attribute",
            Self::INVALID_NETWORK_FIELD => "invalid network field",
            Self(3, _) => "bad UPDATE",
            Self(4, _) => "hold timer expired",
            Self(5, _) => "unexpected message",
            Self::SHUTDOWN => "shut down",
            Self::DECONFIGURED => "peer removed from the configuration",
            Self::RESET => "reset by the operator",
            Self(6, 5) => "connection rejected",
            Self::CONFIGURATION_CHANGE => "configuration changed",
            Self::COLLISION => "connection collision",
            Self(6, _) => "cease",
            _ => "unknown error",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Notification {
    pub reason: Reason,
    data: Vec<u8>,
}

impl Notification {
    pub fn decode(body: &[u8]) -> Self {
        match *body {
            [code, subcode, ref data @ ..] => Reason(code, subcode).with(data),
            _ => Reason(0, 0).into(),
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        [&[self.reason.0, self.reason.1], &self.data[..]].concat()
    }
}

impl From<Reason> for Notification {
    fn from(reason: Reason) -> Self {
        reason.with(&[])
    }
}

impl fmt::Display for Notification {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Reason(code, subcode) = self.reason;
        write!(f, "{} ({code}/{subcode})", self.reason.name())?;
        // RFC 9003: the operator's own words. Debug formatting escapes control characters.
        if matches!(self.reason, Reason::SHUTDOWN | Reason::RESET)
            && let Some(words) = super::take_counted(&mut &self.data[..], 1)
            && !words.is_empty()
        {
            write!(f, ": {:?}", String::from_utf8_lossy(words))?;
        }
        Ok(())
    }
}
