//! The ways to write one entry.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv4Subnets, Ipv6Subnets};

/// No entry is longer, so nothing longer is searched.
const LONGEST: usize = 2048;

/// The addresses from `first` to `last`, which are of one IP version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Block {
    pub first: IpAddr,
    pub last: IpAddr,
}

/// An entry, or the error for text that was clearly meant as one.
pub type Entry = Result<Block, String>;

impl Block {
    fn host(address: IpAddr) -> Self {
        // A dual-stack server logs IPv4 clients as `::ffff:192.0.2.1`.
        let address = address.to_canonical();
        Self {
            first: address,
            last: address,
        }
    }

    pub fn range(first: IpAddr, last: IpAddr) -> Entry {
        if first.is_ipv4() != last.is_ipv4() {
            return Err("the range has one end in each IP version".into());
        }
        if first > last {
            return Err("the range ends before it starts".into());
        }
        Ok(Self { first, last })
    }

    pub fn prefix(address: IpAddr, length: u8) -> Entry {
        let network = IpNet::new(address, length)
            .map_err(|_| format!("the prefix length {length} is too long"))?;
        if network.network() != address {
            let meant = network.trunc();
            return Err(format!(
                "{network} has host bits set; write the network {meant}, or the host {address}"
            ));
        }
        match length == network.max_prefix_len() {
            true => Ok(Self::host(address)),
            false => Self::range(address, network.broadcast()),
        }
    }

    pub fn is_host(self) -> bool {
        self.first == self.last
    }

    /// Whether it is a whole IP version.
    pub fn is_everything(self) -> bool {
        self.first.is_unspecified() && self.prefixes().any(|net| net.prefix_len() == 0)
    }

    /// The fewest prefixes that make it up.
    pub fn prefixes(self) -> impl Iterator<Item = IpNet> {
        let (host, v4, v6) = match (self.first, self.last) {
            (first, last) if first == last => (Some(IpNet::from(first)), None, None),
            (IpAddr::V4(first), IpAddr::V4(last)) => {
                (None, Some(Ipv4Subnets::new(first, last, 0)), None)
            }
            (IpAddr::V6(first), IpAddr::V6(last)) => {
                (None, None, Some(Ipv6Subnets::new(first, last, 0)))
            }
            _ => (None, None, None),
        };
        (host.into_iter())
            .chain(v4.into_iter().flatten().map(IpNet::V4))
            .chain(v6.into_iter().flatten().map(IpNet::V6))
    }
}

/// Reads an address, a prefix or a range, in any of the forms that `docs/lists.md` shows. `None`
/// if `text` is something else.
pub fn parse(text: &str) -> Option<Entry> {
    if let Ok(address) = text.parse::<IpAddr>() {
        // Alone, `::` is more likely punctuation.
        return (text != "::").then_some(Ok(Block::host(address)));
    }
    if text.len() > LONGEST || !text.contains(['.', ':']) {
        return None;
    }
    // Reports write addresses so that they cannot be clicked.
    if text.contains("[.]") || text.contains("(.)") || text.contains("[:]") {
        return written(
            &text
                .replace("[.]", ".")
                .replace("(.)", ".")
                .replace("[:]", ":"),
        );
    }
    written(text)
}

fn written(text: &str) -> Option<Entry> {
    if let Some((scheme, rest)) = text.split_once("://") {
        let host = rest.split(['/', '?']).next()?;
        let is_scheme = scheme.bytes().all(|byte| byte.is_ascii_alphanumeric());
        return endpoint(host)
            .filter(|_| is_scheme)
            .map(|address| Ok(Block::host(address)));
    }
    if let Some((first, last)) = text.split_once('-').or_else(|| text.split_once(" to ")) {
        let (first, last) = (address(first.trim())?, last.trim());
        let last = match (first, number::<u8>(last)) {
            (IpAddr::V4(first), Some(octet)) => {
                let [a, b, c, _] = first.octets();
                IpAddr::from([a, b, c, octet])
            }
            _ => address(last)?,
        };
        return Some(Block::range(first, last));
    }
    if let Some((network, mask)) = text.split_once('/') {
        let (network, mask) = (address(network.trim_end())?, mask.trim_start());
        let length =
            number(mask).or_else(|| netmask_length(ipv4(mask)?).filter(|_| network.is_ipv4()));
        return Some(Block::prefix(network, length?));
    }
    if let Some((network, mask)) = text.split_once(' ') {
        return with_mask(address(network)?, mask.trim_start());
    }
    if text.ends_with(".*") {
        let fixed = text.trim_end_matches(".*");
        return leading_octets(fixed).filter(|_| text.matches('.').count() <= 3);
    }
    endpoint(text).map(|address| Ok(Block::host(address)))
}

/// `192.0.2` as 192.0.2.0/24.
pub fn leading_octets(text: &str) -> Option<Entry> {
    let count = text.split('.').count();
    let rest = ".0".repeat(4_usize.checked_sub(count)?);
    Some(Block::prefix(
        ipv4(&format!("{text}{rest}"))?.into(),
        8 * count as u8,
    ))
}

/// An address and its netmask, or its wildcard mask as in Cisco's access lists.
pub fn with_mask(network: IpAddr, mask: &str) -> Option<Entry> {
    let mask = ipv4(mask).filter(|_| network.is_ipv4())?;
    let length = match mask.to_bits() {
        // Each of these means one host as one kind of mask, and all addresses as the other kind.
        0 | u32::MAX if network.is_unspecified() => 0,
        0 | u32::MAX => 32,
        _ => netmask_length(mask).or_else(|| netmask_length(!mask))?,
    };
    Some(Block::prefix(network, length))
}

/// An address with the length or the mask that another field gives.
pub fn with_length(network: IpAddr, length: &str) -> Entry {
    let whole = length
        .strip_suffix(".0")
        .filter(|whole| !whole.contains('.'));
    let bits = number(whole.unwrap_or(length).trim_start_matches('/'));
    (bits.map(|bits| Block::prefix(network, bits)))
        .or_else(|| with_mask(network, length))
        .unwrap_or_else(|| {
            Err(format!(
                "`{}` is no prefix length and no netmask",
                super::short(length)
            ))
        })
}

fn netmask_length(mask: Ipv4Addr) -> Option<u8> {
    ipnet::ipv4_mask_to_prefix(mask).ok()
}

/// An address that may have a port.
fn endpoint(text: &str) -> Option<IpAddr> {
    address(text).or_else(|| {
        let (host, port) = text.rsplit_once(':')?;
        let is_clear = host.ends_with(']') || !host.contains(':');
        number::<u16>(port).filter(|_| is_clear).and(address(host))
    })
}

pub fn address(text: &str) -> Option<IpAddr> {
    let bare = text
        .strip_prefix('[')
        .and_then(|text| text.strip_suffix(']'));
    let text = bare.unwrap_or(text);
    (ipv4(text).map(IpAddr::V4)).or_else(|| text.parse::<Ipv6Addr>().ok().map(IpAddr::V6))
}

/// Many lists pad every octet to three digits. Elsewhere a leading zero may mean octal, so it is
/// taken only where that makes no difference.
fn ipv4(text: &str) -> Option<Ipv4Addr> {
    let is_padded = text.len() == "000.000.000.000".len();
    let mut parts = text.split('.');
    let mut octets = [0; 4];
    for octet in &mut octets {
        let part = parts.next().filter(|part| part.len() <= 3)?;
        *octet = number(part).filter(|&value| is_padded || value < 8 || !part.starts_with('0'))?;
    }
    parts.next().is_none().then(|| octets.into())
}

pub fn number<T: std::str::FromStr>(text: &str) -> Option<T> {
    text.parse().ok().filter(|_| !text.starts_with('+'))
}

/// Whether a word that is no entry looks as if it was meant as one.
pub fn looks_damaged(word: &str) -> bool {
    let start = super::short(word).trim_start_matches(['[', '|', '!', '.']);
    let numbers = |separator| {
        let parts = start.split(separator);
        parts
            .filter(|part| part.starts_with(|c: char| c.is_ascii_digit()))
            .count()
    };
    let groups = || {
        start
            .split(['/', '%', ']', '-'])
            .next()
            .unwrap_or_default()
            .split(':')
    };
    let is_hexadecimal = |group: &&str| group.bytes().all(|byte| byte.is_ascii_hexdigit());
    let is_mac = groups().count() == 6 && groups().all(|group| group.len() == 2);
    let like_ipv6 = (start.contains("::") || groups().count() > 3)
        && groups().filter(is_hexadecimal).count() >= 3
        && start.contains(|c: char| c.is_ascii_digit());
    (numbers('.') >= 3 && !is_date(start)) || (like_ipv6 && !is_mac)
}

/// `21.12.2026`, `2026-12-21` and the like, whatever follows.
pub fn is_date(word: &str) -> bool {
    let mut lengths = word.split(|c: char| !c.is_ascii_digit()).map(str::len);
    matches!(
        [lengths.next(), lengths.next(), lengths.next()],
        [Some(4), Some(1 | 2), Some(1 | 2)] | [Some(1 | 2), Some(1 | 2), Some(4)]
    )
}

/// `example.com` and the like, also in a URL.
pub fn is_host_name(word: &str) -> bool {
    let host = word.split_once("://").map_or(word, |(_, rest)| rest);
    let host = host.split(['/', ':']).next().unwrap_or_default();
    host.rsplit_once('.').is_some_and(|(_, top)| {
        top.len() >= 2 && top.bytes().all(|byte| byte.is_ascii_alphabetic())
    })
}
