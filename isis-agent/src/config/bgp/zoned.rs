//! An address with the interface that a link-local one needs, as in `fe80::2%eth0` (RFC 4007 section 11).

use std::net::IpAddr;

use serde::Deserialize;

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub(super) struct Zoned {
    pub ip: IpAddr,
    /// An interface's name or index.
    pub zone: Option<String>,
}

pub(super) fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}

impl TryFrom<String> for Zoned {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let (ip, zone) = match text.split_once('%') {
            Some((ip, zone)) => (ip, Some(zone)),
            None => (&*text, None),
        };
        let ip = ip.parse().map_err(|_| "invalid IP address syntax")?;
        let is_name = |zone: &str| {
            let is_odd = |c: char| c.is_whitespace() || c.is_control() || c == '/' || c == ':';
            (1..libc::IFNAMSIZ).contains(&zone.len()) && !zone.contains(is_odd)
        };
        match zone {
            Some(_) if !is_link_local(ip) => Err(
                "only a link-local IPv6 address takes an interface; remove the `%` and what follows",
            ),
            Some(zone) if !is_name(zone) => {
                Err("expected an interface's name after the `%`, as in \"fe80::2%eth0\"")
            }
            _ => Ok(Self {
                ip,
                zone: zone.map(String::from),
            }),
        }
    }
}
