//! The `[bgp]` section of the configuration.

mod blackhole;
mod redirect;
mod zoned;

use std::collections::HashSet;
use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use ipnet::IpNet;
use isis_flowspec::OffsetEncoding;
use isis_flowspec::text::{self, Template};
use serde::{Deserialize, Deserializer, Serialize};

pub use self::blackhole::{Blackholing, Community};
pub use self::redirect::RedirectTable;
use self::zoned::{Zoned, is_link_local};
use crate::config::secret::Secret;

/// The kernel's limit on the key of TCP MD5.
pub const MAX_SECRET_LEN: usize = 80;
const PORT: u16 = 179;
const MAX_PEERS: usize = 256;

/// An autonomous system number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Asn(pub u32);

impl fmt::Display for Asn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The `[bgp]` section: this speaker's identity, its peers and its redirect table.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Config {
    #[serde(default, deserialize_with = "listen")]
    pub(crate) listen: Option<SocketAddr>,
    asn: Asn,
    router_id: Ipv4Addr,
    #[serde(default, rename = "peer")]
    pub(crate) peers: Vec<PeerConfig>,
    #[serde(default)]
    redirect: RedirectTable,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub(crate) struct PeerConfig {
    address: Zoned,
    asn: Asn,
    port: Option<u16>,
    local_address: Option<Zoned>,
    #[serde(default)]
    passive: bool,
    hold_time: Option<u16>,
    secret: Option<Secret>,
    secret_file: Option<PathBuf>,
    #[serde(default)]
    legacy_ipv6_offset: bool,
    #[serde(default)]
    destinations: Vec<IpNet>,
    max_rules: Option<usize>,
    max_rate: Option<u32>,
    #[serde(default)]
    strict: bool,
    #[serde(default)]
    leak: bool,
    #[serde(default, deserialize_with = "crate::config::duration")]
    rule_hold: Duration,
    #[serde(default)]
    ttl_security: bool,
    graceful_restart: Option<bool>,
    #[serde(default)]
    blackhole_communities: Vec<Community>,
    blackhole_rule: Option<String>,
    /// `blackhole_communities` and `blackhole_rule`, once they are loaded.
    #[serde(skip)]
    blackholing: Option<Blackholing>,
}

/// What cannot change under a running session.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct SessionSettings {
    pub address: SocketAddr,
    /// The interface of a link-local peer, by name or index.
    pub zone: Option<String>,
    pub local_address: Option<IpAddr>,
    pub local_asn: Asn,
    pub peer_asn: Asn,
    pub router_id: Ipv4Addr,
    pub hold_time: u16,
    pub secret: Option<Secret>,
    pub offsets: OffsetEncoding,
    pub ttl_security: bool,
    pub graceful_restart: bool,
    /// Offer the unicast families too.
    pub unicast: bool,
}

/// What becomes of a peer's rules.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Policy {
    pub destinations: Vec<IpNet>,
    pub max_rules: usize,
    pub strict: bool,
    pub leak: bool,
    pub rule_hold: Duration,
    pub blackholing: Option<Blackholing>,
    pub redirects: RedirectTable,
}

/// All that a peer's task needs to know, with the defaults filled in.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Settings {
    pub session: SessionSettings,
    pub policy: Policy,
    pub passive: bool,
    pub dial_from: Option<IpAddr>,
    pub max_rate: u32,
}

impl Config {
    /// Reads the secret files, whose paths are relative to `base`, and reports every fault.
    ///
    /// # Errors
    ///
    /// Returns a message for each invalid value, repeated peer and unreadable secret file.
    pub fn load(&mut self, base: &Path) -> Result<(), Vec<String>> {
        let mut faults = Vec::new();
        if self.asn.0 == 0 {
            faults.push("bgp: `asn` cannot be 0".into());
        }
        if self.router_id.is_unspecified() {
            faults.push("bgp: `router-id` cannot be 0.0.0.0; use an address of this host".into());
        }
        if self.peers.len() > MAX_PEERS {
            faults.push(format!(
                "bgp: {} peers, and the limit is {MAX_PEERS}",
                self.peers.len()
            ));
        }
        let mut addresses = HashSet::new();
        for peer in &mut self.peers {
            peer.address.ip = peer.address.ip.to_canonical();
            let mut own = Vec::from_iter(peer.read_secret(base).err());
            own.extend(peer.read_blackhole_rule(&self.redirect).err());
            own.extend(peer.faults(self.listen));
            if !addresses.insert(peer.address.ip) {
                own.push(match peer.address.zone {
                    Some(_) => {
                        "it is listed twice; peers on different links need different addresses too"
                            .into()
                    }
                    None => "it is listed twice".into(),
                });
            }
            faults.extend(
                own.iter()
                    .map(|fault| format!("bgp peer {}: {fault}", peer.address.ip)),
            );
        }
        if faults.is_empty() {
            Ok(())
        } else {
            Err(faults)
        }
    }

    /// `[bgp.redirect]`, which holds for rules that come as text too.
    pub fn redirects(&self) -> &RedirectTable {
        &self.redirect
    }

    pub(crate) fn settings(&self, peer: &PeerConfig) -> Settings {
        let kind = |ip: IpAddr| (ip.is_ipv4(), is_link_local(ip));
        let listening_on = (self.listen.map(|listen| listen.ip()))
            .filter(|&ip| !ip.is_unspecified() && kind(ip) == kind(peer.address.ip));
        let local_address = peer.local_address.as_ref().map(|local| local.ip);
        Settings {
            session: SessionSettings {
                address: SocketAddr::new(peer.address.ip, peer.port.unwrap_or(PORT)),
                zone: peer.address.zone.clone(),
                local_address,
                local_asn: self.asn,
                peer_asn: peer.asn,
                router_id: self.router_id,
                hold_time: peer.hold_time.unwrap_or(90),
                secret: peer.secret.clone(),
                offsets: if peer.legacy_ipv6_offset {
                    OffsetEncoding::Legacy
                } else {
                    OffsetEncoding::Rfc8956
                },
                ttl_security: peer.ttl_security,
                graceful_restart: peer.graceful_restart.unwrap_or(true),
                unicast: peer.blackholing.is_some(),
            },
            policy: Policy {
                destinations: peer.destinations.clone(),
                max_rules: peer.max_rules.unwrap_or(100_000),
                strict: peer.strict,
                leak: peer.leak,
                rule_hold: peer.rule_hold,
                blackholing: peer.blackholing.clone(),
                redirects: self.redirect.clone(),
            },
            passive: peer.passive,
            dial_from: local_address.or(listening_on),
            max_rate: peer.max_rate.unwrap_or(100_000),
        }
    }
}

impl PeerConfig {
    fn read_secret(&mut self, base: &Path) -> Result<(), String> {
        let file = self.secret_file.take().map(|path| base.join(path));
        self.secret = Secret::given(self.secret.as_ref(), file.as_deref())?;
        Ok(())
    }

    fn read_blackhole_rule(&mut self, redirects: &RedirectTable) -> Result<(), String> {
        let written = self.blackhole_rule.as_deref();
        let text = text::plain(written.unwrap_or(blackhole::DEFAULT_RULE));
        let fault = |why: &dyn fmt::Display| format!("`blackhole-rule`: {why}");
        let rule = Template::parse(&text, &|target| redirects.address(target))
            .map_err(|error| fault(&error))?;
        // A warning counts as an error, since nobody would see it before the first attack.
        if let Some(warning) = rule.warnings().first() {
            return Err(fault(warning));
        }
        let communities = self.blackhole_communities.clone();
        self.blackholing = (!communities.is_empty()).then_some(Blackholing { communities, rule });
        Ok(())
    }

    fn faults(&self, listen: Option<SocketAddr>) -> Vec<String> {
        let (address, local) = (self.address.ip, self.local_address.as_ref());
        let can_reach_listener = listen.is_some_and(|listen| match listen.ip() {
            IpAddr::V4(_) => address.is_ipv4(),
            IpAddr::V6(ip) => ip.is_unspecified() || address.is_ipv6(),
        });
        let secret_length = self
            .secret
            .as_ref()
            .map_or(1, |secret| secret.bytes().len());
        let checks = [
            (
                address.is_unspecified() || address.is_multicast(),
                "`address` must be one host's",
            ),
            (self.asn.0 == 0, "`asn` cannot be 0"),
            (self.port == Some(0), "`port` cannot be 0"),
            (self.max_rate == Some(0), "`max-rate` cannot be 0"),
            (
                self.max_rules == Some(0),
                "`max-rules` cannot be 0; leave it out for the default",
            ),
            (
                matches!(self.hold_time, Some(1 | 2)),
                "`hold-time` must be 0 or at least 3",
            ),
            (
                !(1..=MAX_SECRET_LEN).contains(&secret_length),
                "a secret has 1 to 80 bytes",
            ),
            (
                local.is_some_and(|local| local.ip.is_ipv4() != address.is_ipv4()),
                "`local-address` must be of the peer's IP version",
            ),
            (
                local.is_some_and(|local| local.zone.is_some() && local.zone != self.address.zone),
                "`local-address` can name only the interface that `address` names",
            ),
            (
                self.passive && !can_reach_listener,
                "it is `passive`, so `listen` must be an address of its IP version",
            ),
        ];
        let failed = checks.into_iter().filter(|(failed, _)| *failed);
        let host_bits = self
            .destinations
            .iter()
            .filter(|net| **net != net.trunc())
            .map(|net| {
                format!(
                    "destination {net} has host bits set; did you mean {}?",
                    net.trunc()
                )
            });
        failed
            .map(|(_, fault)| fault.into())
            .chain(host_bits)
            .collect()
    }
}

fn listen<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<SocketAddr>, D::Error> {
    crate::sys::listener::address::<_, PORT>(deserializer).map(Some)
}

/// An external peer with a tight policy, for fuzzing and tests.
pub(crate) fn example() -> (SessionSettings, Policy) {
    let session = SessionSettings {
        address: (Ipv4Addr::new(192, 0, 2, 2), PORT).into(),
        zone: None,
        local_address: None,
        local_asn: Asn(65001),
        peer_asn: Asn(65010),
        router_id: Ipv4Addr::new(192, 0, 2, 1),
        hold_time: 90,
        secret: None,
        offsets: OffsetEncoding::Rfc8956,
        ttl_security: false,
        graceful_restart: true,
        unicast: true,
    };
    let rule = Template::parse(blackhole::DEFAULT_RULE, &|_| None).ok();
    let policy = Policy {
        destinations: Vec::new(),
        max_rules: 4,
        strict: false,
        leak: false,
        rule_hold: Duration::from_secs(60),
        blackholing: rule.map(|rule| Blackholing {
            communities: vec![Community::BLACKHOLE],
            rule,
        }),
        redirects: RedirectTable::default(),
    };
    (session, policy)
}
