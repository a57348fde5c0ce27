//! The keys of the configuration file that concern IS-IS.

mod check;
mod keys;
#[cfg(test)]
mod tests;
mod values;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use isis_proto::{
    Area, CircuitConfig, CircuitId, EsnMode, Level, Levels, Net, NetworkType, Options, PerLevel,
    PurgeRule, SnpAuthentication, SystemId,
};
use serde::Deserialize;

use self::keys::KeyConfig;
use self::values::{AreaAddress, Esn, Prefix, Span};

const LSP_GEN_INTERVAL: Duration = Duration::from_millis(500);
/// How many versions of an LSP may go out at once, so that a few commands in a row are not delayed.
const LSP_GEN_BURST: u32 = 6;

/// A fault in the configuration.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    /// Where, as in `interface.0.keys.1.id`.
    pub key: String,
    /// What is wrong with the value there.
    pub message: String,
}

impl Problem {
    pub(crate) fn new(key: impl Into<String>, message: impl Into<String>) -> Self {
        Self {
            key: key.into(),
            message: message.into(),
        }
    }
}

/// Absent keys take the defaults of [`isis_proto::Config`] and [`CircuitConfig`].
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Config {
    /// This node's area and system ID. A change needs a restart.
    pub net: Net,
    /// The levels that this node runs. A change needs a restart.
    #[serde(default)]
    pub level: Levels,
    hostname: Option<String>,
    overload: Option<bool>,
    #[serde(default)]
    prefixes: Vec<Prefix>,
    #[serde(default)]
    pub(crate) install_routes: bool,
    #[serde(default)]
    multi_topology: bool,
    lsp_lifetime: Option<u16>,
    min_remaining_lifetime: Option<u16>,
    lsp_mtu: Option<u16>,
    max_lsps: Option<usize>,
    #[serde(default)]
    keys: Vec<KeyConfig>,
    #[serde(default)]
    purges: PurgeRule,
    #[serde(default)]
    discard_lsp_with_checksum_tlv: bool,
    /// For the interfaces that do not say.
    #[serde(default)]
    esn: EsnMode,
    #[serde(default, rename = "interface")]
    interfaces: Vec<Interface>,
    #[serde(default)]
    areas: Vec<AreaAddress>,
    #[serde(default)]
    snp_authentication: SnpAuthentication,
    lsp_gen_interval: Option<Span>,
    graceful_restart: Option<bool>,
    max_fragments: Option<u16>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct Interface {
    name: String,
    #[serde(default)]
    network: NetworkType,
    level: Option<Levels>,
    hello_interval: Option<u16>,
    hello_multiplier: Option<u16>,
    hello_padding: Option<bool>,
    priority: Option<u8>,
    metric: Option<u32>,
    /// LSPs a second.
    lsp_rate: Option<u32>,
    #[serde(default)]
    keys: Vec<KeyConfig>,
    #[serde(default)]
    checksum: bool,
    esn: Option<Esn>,
    address_from: Option<String>,
    advertise_subnets: Option<bool>,
}

impl Config {
    /// Some of its top-level keys. The length is part of the type, so [`keys`](Self::keys) has the rest.
    pub const KEYS: [&str; 16] = [
        "net",
        "level",
        "hostname",
        "overload",
        "prefixes",
        "install-routes",
        "multi-topology",
        "lsp-lifetime",
        "min-remaining-lifetime",
        "lsp-mtu",
        "max-lsps",
        "keys",
        "purges",
        "discard-lsp-with-checksum-tlv",
        "esn",
        "interface",
    ];

    /// Its top-level keys.
    pub fn keys() -> impl Iterator<Item = &'static str> + Clone {
        Self::KEYS.into_iter().chain([
            "areas",
            "snp-authentication",
            "lsp-gen-interval",
            "graceful-restart",
            "max-fragments",
        ])
    }

    /// The system ID within `net`.
    pub fn system_id(&self) -> SystemId {
        self.net.system
    }

    pub(crate) fn lsp_mtu(&self) -> u16 {
        let default = || isis_proto::Config::new(self.net.clone()).lsp_mtu;
        self.lsp_mtu.unwrap_or_else(default)
    }

    /// The highest fragment number that `max-fragments` allows.
    pub(crate) fn last_fragment(&self) -> u8 {
        let last = self.max_fragments.map(|count| count.saturating_sub(1));
        last.and_then(|last| last.try_into().ok())
            .unwrap_or(u8::MAX)
    }

    pub(crate) fn max_fragments(&self) -> usize {
        usize::from(self.last_fragment()) + 1
    }

    fn is_overloaded(&self) -> bool {
        self.overload.unwrap_or(true)
    }

    fn other_areas(&self) -> BTreeSet<&Area> {
        let areas = self.areas.iter().map(|area| &area.0);
        areas.filter(|&area| *area != self.net.area).collect()
    }

    fn circuit(&self, interface: &Interface) -> CircuitConfig {
        let default = CircuitConfig::default();
        let esn = interface.esn.unwrap_or_default();
        // Routers lose their routes to each other whenever the DIS changes, and servers restart.
        let priority = if self.is_overloaded() {
            0
        } else {
            default.priority
        };
        CircuitConfig {
            name: interface.name.clone(),
            network: interface.network,
            levels: interface.level.unwrap_or(default.levels),
            hello_interval: interface.hello_interval.unwrap_or(default.hello_interval),
            hello_multiplier: interface
                .hello_multiplier
                .unwrap_or(default.hello_multiplier),
            hello_padding: interface.hello_padding.unwrap_or(default.hello_padding),
            priority: interface.priority.unwrap_or(priority),
            metric: interface.metric.unwrap_or(default.metric),
            lsp_interval: interface
                .lsp_rate
                .and_then(|rate| Duration::from_secs(1).checked_div(rate))
                .unwrap_or(default.lsp_interval),
            keys: keys::by_level(&interface.keys),
            checksum: interface.checksum,
            esn: PerLevel([esn.level_1, esn.level_2].map(|mode| mode.unwrap_or(self.esn))),
        }
    }

    /// The protocol's settings. An interface that is in `old` keeps its circuit ID.
    pub(crate) fn for_node(
        &self,
        opaque_tlv: u8,
        old: &BTreeMap<CircuitId, String>,
    ) -> isis_proto::Config {
        let is_kept = |name: &String| {
            self.interfaces
                .iter()
                .any(|interface| interface.name == *name)
        };
        let unused = (1..=u8::MAX)
            .filter_map(CircuitId::new)
            .filter(|id| !old.contains_key(id));
        let mut free = unused.chain(
            old.iter()
                .filter(|(_, name)| !is_kept(name))
                .map(|(&id, _)| id),
        );
        let circuits = self.interfaces.iter().filter_map(|interface| {
            let kept = old
                .iter()
                .find(|(_, name)| **name == interface.name)
                .map(|(&id, _)| id);
            Some((kept.or_else(|| free.next())?, self.circuit(interface)))
        });
        let host = || nix::unistd::gethostname().ok()?.into_string().ok();
        let default = isis_proto::Config::new(self.net.clone());
        isis_proto::Config {
            levels: self.level,
            hostname: self.hostname.clone().or_else(host).unwrap_or_default(),
            overload: self.is_overloaded(),
            prefixes: self.prefixes.iter().map(|prefix| prefix.0).collect(),
            multi_topology: self.multi_topology,
            lsp_lifetime: self.lsp_lifetime.unwrap_or(default.lsp_lifetime),
            min_remaining_lifetime: self
                .min_remaining_lifetime
                .unwrap_or(default.min_remaining_lifetime),
            lsp_mtu: self.lsp_mtu(),
            max_lsps: self.max_lsps.unwrap_or(default.max_lsps),
            keys: keys::by_level(&self.keys),
            purges: self.purges,
            discard_lsp_with_checksum_tlv: self.discard_lsp_with_checksum_tlv,
            opaque_tlv,
            circuits: circuits.collect(),
            net: default.net,
        }
    }

    /// Each interface with the circuit ID that it has in `settings`.
    fn circuits<'a>(
        &'a self,
        settings: &'a isis_proto::Config,
    ) -> impl Iterator<Item = (CircuitId, &'a Interface)> {
        settings.circuits.iter().filter_map(|(&id, circuit)| {
            let mut interfaces = self.interfaces.iter();
            Some((
                id,
                interfaces.find(|interface| interface.name == circuit.name)?,
            ))
        })
    }

    /// The interfaces behind the circuits of `settings`, which [`for_node`](Self::for_node) gave.
    pub(crate) fn names(&self, settings: &isis_proto::Config) -> BTreeMap<CircuitId, Names> {
        let names = |interface: &Interface| Names {
            interface: interface.name.clone(),
            address_from: interface.address_from.clone(),
        };
        (self.circuits(settings))
            .map(|(id, interface)| (id, names(interface)))
            .collect()
    }

    /// The options that go with `settings`.
    pub(crate) fn options(&self, settings: &isis_proto::Config) -> Options {
        let mut options = Options::default();
        options.areas = self.other_areas().into_iter().cloned().collect();
        options.snp_authentication = self.snp_authentication;
        options.lsp_gen_interval = self
            .lsp_gen_interval
            .map_or(LSP_GEN_INTERVAL, |span| span.0);
        options.lsp_gen_burst = LSP_GEN_BURST;
        options.keep_emptied = true;
        options.graceful_restart = self.graceful_restart.unwrap_or(true);
        options.hidden_subnets = (self.circuits(settings))
            .filter(|(_, interface)| interface.advertise_subnets == Some(false))
            .map(|(id, _)| id)
            .collect();
        options
    }

    /// What is allowed but unwise.
    pub fn warnings(&self) -> Vec<String> {
        let lsp_keys = keys::by_level(&self.keys);
        let has_hmac =
            |keys: &[isis_proto::Key]| !keys.is_empty() && keys.iter().all(|key| key.is_hmac());
        let mut warnings = Vec::from_iter(self.keys.iter().filter_map(KeyConfig::warning));
        for interface in &self.interfaces {
            let of_keys = interface.keys.iter().filter_map(KeyConfig::warning);
            warnings.extend(of_keys.map(|what| format!("{}: {what}", interface.name)));
            let circuit = self.circuit(interface);
            let mut warn = |holds: &dyn Fn(Level) -> bool, what: &str| {
                if self
                    .level
                    .iter()
                    .any(|level| circuit.levels.contains(level) && holds(level))
                {
                    warnings.push(format!("{}: {what}", interface.name));
                }
            };
            warn(
                &|level| lsp_keys[level].is_empty(),
                "no authentication key for LSPs, so any host on the link can announce a rule; set `keys`",
            );
            warn(
                &|level| !lsp_keys[level].is_empty() && circuit.keys[level].is_empty(),
                "no authentication key for hellos, so any host on the link can disturb its adjacencies; set the interface's `keys`",
            );
            warn(
                &|level| {
                    circuit.esn[level] == EsnMode::Verify
                        && !(has_hmac(&circuit.keys[level]) && has_hmac(&lsp_keys[level]))
                },
                "`esn = \"verify\"` without HMAC authentication stops no replay, and lets a forged number lock a neighbour out",
            );
        }
        warnings
    }
}

/// The interfaces that make up a circuit.
#[derive(Clone)]
pub(crate) struct Names {
    pub interface: String,
    /// The interface whose addresses an unnumbered link borrows.
    pub address_from: Option<String>,
}
