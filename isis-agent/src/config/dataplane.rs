//! The `[dataplane]` section of the configuration.

use std::path::{Path, PathBuf};
use std::time::Duration;

use isis_flowspec::compile::Policy;
use isis_flowspec::{Filter, text};
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use crate::sys::bpf::can_pin_in;

/// `IFNAMSIZ`, less the final zero.
const MAX_NAME: usize = 15;
/// `docs/performance.md` has the measurement that it comes from.
const DEFAULT_MAX_STEPS: u32 = 256;
/// One rule takes a few steps.
const FEWEST_STEPS: u32 = 8;

/// The `[dataplane]` section. Without it, the agent only floods rules.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, rename_all = "kebab-case", deny_unknown_fields)]
pub struct Config {
    /// The interfaces to attach the XDP program to. They need not exist yet.
    #[serde(deserialize_with = "interface_names")]
    pub interfaces: Vec<String>,
    /// Whether the program runs in the driver or in the kernel's generic hook.
    pub mode: Mode,
    /// The folder, on a BPF file system, whose pins keep the program in force without the agent.
    pub pin_dir: PathBuf,
    /// If false, the program counts what would happen and passes every packet.
    pub enforce: bool,
    /// Packets that match one of these filters meet no rule.
    #[serde(deserialize_with = "filters")]
    pub protect: Vec<Filter>,
    /// What happens to IP packets whose headers are malformed or cut short.
    pub unparsable: Unparsable,
    /// The longest time that the last run's rules stay in force while this run learns them again.
    #[serde(deserialize_with = "crate::config::duration")]
    pub restart_hold: Duration,
    /// How to reach a redirect target that lies behind a router.
    pub redirect_via_router: RedirectViaRouter,
    /// The pin of an XDP program that gets every packet that passes.
    pub next_program: Option<PathBuf>,
    /// The longest path that the rules may give a packet.
    #[serde(deserialize_with = "steps")]
    pub max_steps: u32,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            interfaces: Vec::new(),
            mode: Mode::Auto,
            pin_dir: "/sys/fs/bpf/isis-agent".into(),
            enforce: true,
            protect: Vec::new(),
            unparsable: Unparsable::Match,
            restart_hold: Duration::from_secs(60),
            redirect_via_router: RedirectViaRouter::Skip,
            next_program: None,
            max_steps: DEFAULT_MAX_STEPS,
        }
    }
}

impl Config {
    /// Makes the paths relative to `folder`, that of the file. Released agents took them from the
    /// working directory, so a path that fits better there stays as it is written.
    pub(super) fn resolve_paths(&mut self, folder: &Path) {
        fn resolve<T: Ord>(path: &mut PathBuf, folder: &Path, fitness: impl Fn(&Path) -> T) {
            let beside_file = folder.join(&path);
            if fitness(&beside_file) >= fitness(path) {
                *path = beside_file;
            }
        }
        resolve(&mut self.pin_dir, folder, |pin_dir| {
            let can_pin = can_pin_in(pin_dir).unwrap_or(false);
            (can_pin, pin_dir.join("manifest").exists())
        });
        if let Some(pin) = &mut self.next_program {
            resolve(pin, folder, Path::exists);
        }
    }

    /// The settings that are compiled together with the rules.
    pub fn policy(&self) -> Policy {
        Policy {
            protect: self.protect.clone(),
            discard_unparsable: self.unparsable == Unparsable::Discard,
            enforce: self.enforce,
        }
    }
}

/// How the XDP program is attached to an interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Mode {
    /// Native where the driver allows it, and otherwise generic with a warning.
    Auto,
    /// In the driver only. An interface whose driver refuses is not attached to.
    Native,
    /// In the kernel's generic hook, which works with any driver and is slower.
    Generic,
}

/// What happens to an IP packet whose headers cannot be read to their end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Unparsable {
    /// It is matched on the fields that could be read.
    Match,
    /// It is dropped.
    Discard,
}

/// What happens to a redirect whose target lies behind a gateway on an interface that runs the XDP
/// program.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum RedirectViaRouter {
    /// Leave the action out, since the router would send the packet back.
    Skip,
    /// Send the packet to the target inside GRE.
    Gre,
    /// Hand the packet to the gateway as it is, for routers that steer by policy.
    Plain,
}

fn interface_names<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<String>, D::Error> {
    let names = Vec::<String>::deserialize(input)?;
    for (index, name) in names.iter().enumerate() {
        let odd = |c: char| c.is_whitespace() || c.is_control() || c == '/' || c == ':';
        if name.is_empty() || name.len() > MAX_NAME || name.contains(odd) {
            return Err(D::Error::custom(format!(
                "{name:?} is no interface name; give it as `ip link` prints it"
            )));
        }
        if names[..index].contains(name) {
            return Err(D::Error::custom(format!("{name} is listed twice")));
        }
    }
    Ok(names)
}

fn steps<'de, D: Deserializer<'de>>(input: D) -> Result<u32, D::Error> {
    match u32::deserialize(input)? {
        ..FEWEST_STEPS => Err(D::Error::custom(format!(
            "it must be at least {FEWEST_STEPS}, or hardly any rule fits; the default is {DEFAULT_MAX_STEPS}"
        ))),
        steps => Ok(steps),
    }
}

fn filters<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<Filter>, D::Error> {
    let mut filters = Vec::new();
    for line in Vec::<String>::deserialize(input)? {
        match text::parse_filters(&line).into_rules() {
            Ok(rules) if rules.is_empty() => {
                return Err(D::Error::custom(format!("{line:?} holds no filter")));
            }
            Ok(rules) => filters.extend(rules.into_iter().map(|rule| rule.filter)),
            Err(fault) => return Err(D::Error::custom(format!("in {line:?}: {fault}"))),
        }
    }
    Ok(filters)
}
