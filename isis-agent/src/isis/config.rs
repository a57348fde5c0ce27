//! The keys of the configuration file that concern IS-IS.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::RangeInclusive;
use std::path::Path;
use std::time::Duration;

use isis_proto::{
    CircuitConfig, CircuitId, EsnMode, Level, Levels, Net, NetworkType, PerLevel, PurgeRule,
    SystemId,
};
use serde::Deserialize;

use super::keys::{self, KeyConfig};
use super::values::{Esn, Prefix};

/// A circuit ID is one octet, and never zero.
const MAX_INTERFACES: usize = 255;
/// Well within what 256 fragments hold.
const MAX_PREFIXES: usize = 15_000;

/// A fault in the configuration.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    /// Where, as in `interface.0.keys.1.id`.
    pub key: String,
    pub message: String,
}

impl Problem {
    pub(super) fn new(key: impl Into<String>, message: impl Into<String>) -> Self {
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
    pub net: Net,
    #[serde(default)]
    pub level: Levels,
    hostname: Option<String>,
    overload: Option<bool>,
    #[serde(default)]
    prefixes: Vec<Prefix>,
    #[serde(default)]
    pub(super) install_routes: bool,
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
}

/// Collects the faults under one path.
struct Checker<'a> {
    path: String,
    problems: &'a mut Vec<Problem>,
}

impl Checker<'_> {
    fn refuse(&mut self, faulty: bool, key: &str, message: impl Into<String>) {
        if faulty {
            self.problems
                .push(Problem::new(format!("{}{key}", self.path), message));
        }
    }

    fn range<T: PartialOrd + fmt::Display>(
        &mut self,
        key: &str,
        value: Option<T>,
        range: RangeInclusive<T>,
    ) {
        let message = format!("`{key}` is from {} to {}", range.start(), range.end());
        self.refuse(
            value.is_some_and(|value| !range.contains(&value)),
            key,
            message,
        );
    }
}

impl Config {
    /// Its top-level keys.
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

    pub fn system_id(&self) -> SystemId {
        self.net.system
    }

    /// Reads the files of secrets, whose paths are relative to `folder`, and reports every fault.
    pub fn load(&mut self, folder: &Path) -> Result<(), Vec<Problem>> {
        let mut problems = Vec::new();
        self.check(&mut Checker {
            path: String::new(),
            problems: &mut problems,
        });
        keys::load(&mut self.keys, folder, "keys", &mut problems);
        for index in 0..self.interfaces.len().min(MAX_INTERFACES) {
            let path = format!("interface.{index}.");
            keys::load(
                &mut self.interfaces[index].keys,
                folder,
                &format!("{path}keys"),
                &mut problems,
            );
            self.check_interface(
                index,
                &mut Checker {
                    path,
                    problems: &mut problems,
                },
            );
        }
        if problems.is_empty() {
            Ok(())
        } else {
            Err(problems)
        }
    }

    fn check(&self, checker: &mut Checker<'_>) {
        checker.refuse(
            self.net.system == SystemId::default(),
            "net",
            "the system ID cannot be all zeros",
        );
        checker.refuse(
            self.hostname
                .as_ref()
                .is_some_and(|name| name.len() > 255 || name.contains(char::is_control)),
            "hostname",
            "a hostname has at most 255 bytes, and no control characters",
        );
        checker.range("lsp-lifetime", self.lsp_lifetime, 5..=u16::MAX);
        let lifetime = self
            .lsp_lifetime
            .unwrap_or(isis_proto::Config::new(self.net.clone()).lsp_lifetime);
        // RFC 7987 section 3.1.
        checker.refuse(
            self.min_remaining_lifetime
                .is_some_and(|floor| floor < lifetime),
            "min-remaining-lifetime",
            format!(
                "`min-remaining-lifetime` cannot be lower than `lsp-lifetime`, which is {lifetime}"
            ),
        );
        checker.range(
            "lsp-mtu",
            self.lsp_mtu,
            isis_proto::Config::MIN_LSP_MTU..=9216,
        );
        checker.range("max-lsps", self.max_lsps, 1..=1_000_000);
        checker.refuse(
            self.prefixes.len() > MAX_PREFIXES,
            "prefixes",
            format!("the limit is {MAX_PREFIXES} prefixes"),
        );
        let too_many = self.interfaces.len() > MAX_INTERFACES;
        checker.refuse(
            too_many,
            "interface",
            format!("the limit is {MAX_INTERFACES} interfaces"),
        );
    }

    fn check_interface(&self, index: usize, checker: &mut Checker<'_>) {
        let interface = &self.interfaces[index];
        let name = &interface.name;
        let is_odd = |c: char| c.is_whitespace() || c.is_control() || c == '/' || c == ':';
        checker.refuse(
            !(1..libc::IFNAMSIZ).contains(&name.len()) || name.contains(is_odd),
            "name",
            "an interface's name has 1 to 15 bytes, and no spaces, `/` or `:`",
        );
        let repeated = self.interfaces[..index]
            .iter()
            .any(|earlier| earlier.name == *name);
        checker.refuse(repeated, "name", "this interface is listed twice");
        checker.refuse(
            interface
                .level
                .is_some_and(|level| level.intersection(self.level).is_none()),
            "level",
            format!(
                "this system runs {} only; change `level` at the top",
                self.level
            ),
        );
        checker.range("hello-interval", interface.hello_interval, 1..=600);
        checker.range("hello-multiplier", interface.hello_multiplier, 2..=100);
        checker.range("priority", interface.priority, 0..=127);
        checker.range("metric", interface.metric, 1..=0xff_ffff);
        checker.range("lsp-rate", interface.lsp_rate, 1..=100_000);
        let [level_1, level_2] = self.circuit(interface).esn.0;
        checker.refuse(
            interface.network == NetworkType::PointToPoint && level_1 != level_2,
            "esn",
            "a point-to-point link has one hello for both levels, so give `esn` one value",
        );
    }

    fn circuit(&self, interface: &Interface) -> CircuitConfig {
        let default = CircuitConfig::default();
        let esn = interface.esn.unwrap_or_default();
        CircuitConfig {
            name: interface.name.clone(),
            network: interface.network,
            levels: interface.level.unwrap_or(default.levels),
            hello_interval: interface.hello_interval.unwrap_or(default.hello_interval),
            hello_multiplier: interface
                .hello_multiplier
                .unwrap_or(default.hello_multiplier),
            hello_padding: interface.hello_padding.unwrap_or(default.hello_padding),
            priority: interface.priority.unwrap_or(default.priority),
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
            overload: self.overload.unwrap_or(default.overload),
            prefixes: self.prefixes.iter().map(|prefix| prefix.0).collect(),
            multi_topology: self.multi_topology,
            lsp_lifetime: self.lsp_lifetime.unwrap_or(default.lsp_lifetime),
            min_remaining_lifetime: self
                .min_remaining_lifetime
                .unwrap_or(default.min_remaining_lifetime),
            lsp_mtu: self.lsp_mtu.unwrap_or(default.lsp_mtu),
            max_lsps: self.max_lsps.unwrap_or(default.max_lsps),
            keys: keys::by_level(&self.keys),
            purges: self.purges,
            discard_lsp_with_checksum_tlv: self.discard_lsp_with_checksum_tlv,
            opaque_tlv,
            circuits: circuits.collect(),
            net: default.net,
        }
    }

    /// What is allowed but unwise.
    pub fn warnings(&self) -> Vec<String> {
        let lsp_keys = keys::by_level(&self.keys);
        let has_hmac =
            |keys: &[isis_proto::Key]| !keys.is_empty() && keys.iter().all(|key| key.is_hmac());
        let mut warnings = Vec::new();
        for interface in &self.interfaces {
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

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<Config, String> {
        let text = format!("net = \"49.0001.0000.0000.0002.00\"\n{text}");
        let mut config: Config =
            toml::from_str(&text).map_err(|error| error.message().to_owned())?;
        config
            .load(Path::new("/nonexistent"))
            .map_err(|problems| problems[0].key.clone())?;
        Ok(config)
    }

    #[test]
    fn the_list_of_keys_is_the_one_that_serde_knows() {
        let message = read("surprise = 1").unwrap_err();
        assert_eq!(
            message.split('`').skip(3).step_by(2).collect::<Vec<_>>(),
            Config::KEYS
        );
    }

    #[test]
    fn the_minimum_lifetime_may_not_be_below_max_age() {
        assert_eq!(
            read("min-remaining-lifetime = 1199").unwrap_err(),
            "min-remaining-lifetime"
        );
        assert!(read("min-remaining-lifetime = 600\nlsp-lifetime = 600").is_ok());
    }

    #[test]
    fn faults_name_their_key() {
        let interface = "[[interface]]\nname = \"eth0\"\n";
        for (text, key) in [
            (
                "keys = [{ algorithm = \"hmac-sha-1\", secret = \"x\" }]".to_owned(),
                "keys.0.algorithm",
            ),
            (
                "keys = [{ algorithm = \"hmac-md5\", secret = \"\" }]".to_owned(),
                "keys.0.secret",
            ),
            (
                "keys = [{ algorithm = \"hmac-md5\", secret-file = \"x\" }]".to_owned(),
                "keys.0.secret-file",
            ),
            (format!("{interface}{interface}"), "interface.1.name"),
            (interface.repeat(MAX_INTERFACES + 1), "interface"),
            (format!("{interface}priority = 128"), "interface.0.priority"),
            (format!("{interface}lsp-rate = 0"), "interface.0.lsp-rate"),
            (
                format!("{interface}level = \"level-1\""),
                "interface.0.level",
            ),
        ] {
            assert_eq!(read(&text).unwrap_err(), key, "{text}");
        }
        assert!(
            read("prefixes = [\"192.0.2.1/24\"]")
                .unwrap_err()
                .contains("did you mean 192.0.2.0/24")
        );
    }

    #[test]
    fn esn_is_set_for_the_node_the_link_or_the_level() {
        use EsnMode::{Off, Send, Verify};
        let config = read(
            "esn = \"send\"\ninterface = [{ name = \"a\" }, { name = \"b\", esn = \"off\" },
                { name = \"c\", esn = { level-2 = \"verify\" } }]",
        );
        let circuits = config.unwrap().for_node(200, &BTreeMap::new()).circuits;
        let modes: Vec<_> = circuits.values().map(|circuit| circuit.esn.0).collect();
        assert_eq!(modes, [[Send, Send], [Off, Off], [Send, Verify]]);
    }

    #[test]
    fn an_interface_keeps_its_circuit_id_across_a_reload() {
        let id = |number| CircuitId::new(number).unwrap();
        let old = BTreeMap::from([(id(1), "gone".to_owned()), (id(2), "kept".to_owned())]);
        let config = read("interface = [{ name = \"new\" }, { name = \"kept\" }]").unwrap();
        let circuits = config.for_node(200, &old).circuits;
        let names: Vec<_> = circuits
            .iter()
            .map(|(id, circuit)| (id.get(), &*circuit.name))
            .collect();
        assert_eq!(names, [(2, "kept"), (3, "new")]);
    }
}
