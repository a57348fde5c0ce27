//! The OPEN message (RFC 4271 section 4.2) and its capabilities (RFC 5492).

use std::net::Ipv4Addr;

use bytes::{Buf, BufMut};

use super::{Notification, Reason, Table, take_counted};
use crate::bgp::config::Asn;

const VERSION: u8 = 4;
/// Stands for a four-octet AS number in a two-octet field (RFC 6793).
const AS_TRANS: u16 = 23456;

const PARAMETER_CAPABILITIES: u8 = 2;
/// Announces two-octet parameter lengths (RFC 9072).
const PARAMETER_EXTENDED_LENGTH: u8 = 255;

const MULTIPROTOCOL: u8 = 1;
const ROUTE_REFRESH: u8 = 2;
const FOUR_OCTET_AS: u8 = 65;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Open {
    pub asn: Asn,
    pub hold_time: u16,
    pub router_id: Ipv4Addr,
    pub tables: Vec<Table>,
    pub four_octet_as: bool,
    pub route_refresh: bool,
}

impl Open {
    pub fn decode(body: &[u8]) -> Result<Self, Notification> {
        let (fixed, rest) = body
            .split_first_chunk::<9>()
            .ok_or(Reason::MALFORMED_OPEN)?;
        let mut fixed = &fixed[..];
        if fixed.get_u8() != VERSION {
            return Err(Reason::UNSUPPORTED_VERSION.with(&[0, VERSION]));
        }
        let mut open = Self {
            asn: Asn(fixed.get_u16().into()),
            hold_time: fixed.get_u16(),
            router_id: fixed.get_u32().into(),
            tables: Vec::new(),
            four_octet_as: false,
            route_refresh: false,
        };
        let (mut rest, width) = match rest {
            [1..=255, PARAMETER_EXTENDED_LENGTH, extended @ ..] => (extended, 2),
            _ => (rest, 1),
        };
        let mut parameters = take_counted(&mut rest, width)
            .filter(|_| rest.is_empty())
            .ok_or(Reason::MALFORMED_OPEN)?;
        while let Some(&kind) = parameters.split_off_first() {
            let value = take_counted(&mut parameters, width).ok_or(Reason::MALFORMED_OPEN)?;
            if kind != PARAMETER_CAPABILITIES {
                return Err(Reason::UNSUPPORTED_PARAMETER.into());
            }
            open.read_capabilities(value)
                .ok_or(Reason::MALFORMED_OPEN)?;
        }
        Ok(open)
    }

    fn read_capabilities(&mut self, mut list: &[u8]) -> Option<()> {
        while let Some(&code) = list.split_off_first() {
            let value = take_counted(&mut list, 1)?;
            match code {
                MULTIPROTOCOL => {
                    let [high, low, _, safi] = value.try_into().ok()?;
                    let table = Table::from_wire([high, low, safi]);
                    let new = table.filter(|table| !self.tables.contains(table));
                    self.tables.extend(new);
                }
                ROUTE_REFRESH => self.route_refresh = true,
                FOUR_OCTET_AS => {
                    self.asn = Asn(u32::from_be_bytes(value.try_into().ok()?));
                    self.four_octet_as = true;
                }
                _ => {}
            }
        }
        Some(())
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut capabilities = self.table_capabilities();
        if self.route_refresh {
            capabilities.extend([ROUTE_REFRESH, 0]);
        }
        if self.four_octet_as {
            capabilities.extend([FOUR_OCTET_AS, 4]);
            capabilities.put_u32(self.asn.0);
        }
        let mut body = vec![VERSION];
        body.put_u16(self.asn.0.try_into().unwrap_or(AS_TRANS));
        body.put_u16(self.hold_time);
        body.put_u32(self.router_id.into());
        let length = capabilities.len() as u8;
        body.extend([length + 2, PARAMETER_CAPABILITIES, length]);
        body.extend(capabilities);
        body
    }

    /// The multiprotocol capabilities alone.
    pub fn table_capabilities(&self) -> Vec<u8> {
        let mut capabilities = Vec::new();
        for table in &self.tables {
            capabilities.extend([MULTIPROTOCOL, 4]);
            capabilities.extend(table.to_padded_wire());
        }
        capabilities
    }
}
