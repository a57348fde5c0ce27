//! The configuration file. Each section has a module, and this one joins them.

pub(crate) mod bgp;
pub(crate) mod dataplane;
mod document;
pub mod error;
mod flowspec;
pub(crate) mod input;
pub(crate) mod isis;
mod list;
pub(crate) mod metrics;
mod redact;
pub(crate) mod secret;

use std::cell::LazyCell;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use document::Document;
pub use flowspec::Flowspec;
use isis_flowspec::{Filter, RouteTarget, Rule, compile};
pub use list::ListConfig;
use serde::{Deserialize, Deserializer};

/// Where the configuration file is, unless `--config` says otherwise.
pub const DEFAULT_PATH: &str = "/etc/isis-agent/config.toml";
/// Where the control socket is, unless `socket` says otherwise.
pub const DEFAULT_SOCKET: &str = "/run/isis-agent/control.sock";

const MAX_FILE: u64 = 4 << 20;
/// Keeps sums with the time far from overflow.
const LONGEST_DURATION: Duration = Duration::from_secs(10 * 366 * 24 * 3600);
/// What `sockaddr_un` holds.
const LONGEST_SOCKET_PATH: usize = 107;

/// A whole configuration, checked, and with its paths resolved.
#[derive(Clone, Debug)]
pub struct Config {
    /// The top-level keys of IS-IS, and its `[[interface]]` tables.
    pub isis: isis::Config,
    /// The path of the control socket.
    pub socket: PathBuf,
    /// The folder for what the agent keeps across restarts, such as the rule journal.
    pub state_dir: PathBuf,
    /// `None` on a node that floods rules and enforces none.
    pub dataplane: Option<dataplane::Config>,
    /// Which rules this node accepts, and how they are encoded.
    pub flowspec: Flowspec,
    /// `None` if the node takes no rules from BGP.
    pub bgp: Option<bgp::Config>,
    /// `None` if the node serves no metrics.
    pub metrics: Option<metrics::Config>,
    /// In the order written.
    pub lists: Vec<ListConfig>,
}

/// The top level, less the keys of IS-IS.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct TopLevel {
    socket: Option<PathBuf>,
    state_dir: Option<PathBuf>,
    dataplane: Option<dataplane::Config>,
    #[serde(default)]
    flowspec: Flowspec,
    bgp: Option<bgp::Config>,
    metrics: Option<metrics::Config>,
    #[serde(default)]
    list: Vec<list::Written>,
}

impl TopLevel {
    const KEYS: [&str; 7] = [
        "socket",
        "state-dir",
        "dataplane",
        "flowspec",
        "bgp",
        "metrics",
        "list",
    ];
}

impl Config {
    /// Reads and checks the file, and the files of secrets that it names. The error holds every
    /// fault found, and is bad input.
    ///
    /// # Errors
    ///
    /// Fails if a file cannot be read, or if the configuration has any fault.
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        let text = document::decode(input::read_file(path, MAX_FILE)?);
        let folder = std::path::absolute(path)?
            .parent()
            .map(Path::to_owned)
            .unwrap_or_default();
        let keys = isis::Config::keys().chain(TopLevel::KEYS).collect();
        let mut document = Document::parse(path.display().to_string(), &text, keys)?;
        let config = Self::read(&mut document, &folder);
        document.verdict()?;
        config.ok_or_else(|| {
            crate::config::error::bad_input(format!("{} is incomplete", path.display()))
        })
    }

    /// The address that `[bgp.redirect]` gives a route target.
    pub fn redirect(&self, target: RouteTarget) -> Option<IpAddr> {
        self.bgp.as_ref()?.redirects().address(target)
    }

    /// The filters of `dataplane.protect`.
    pub fn protect(&self) -> &[Filter] {
        self.dataplane
            .as_ref()
            .map_or(&[], |dataplane| &dataplane.protect)
    }

    fn read(document: &mut Document<'_>, folder: &Path) -> Option<Self> {
        let is_isis = |key: &str| isis::Config::keys().any(|known| known == key);
        // Unknown keys come first, so that a misspelt `net` is not also called missing.
        let top = document.read::<TopLevel>(|key| !is_isis(key));
        let isis = document.read::<isis::Config>(is_isis);
        let (mut top, mut isis) = (top?, isis?);

        // With keys left out, these checks would find faults that are not in the file.
        if !document.is_sound() {
            return None;
        }
        for problem in isis.load(folder).err().unwrap_or_default() {
            document.fault(&problem.key, problem.message);
        }
        for message in top
            .bgp
            .as_mut()
            .and_then(|bgp| bgp.load(folder).err())
            .unwrap_or_default()
        {
            document.fault("bgp", message);
        }
        top.flowspec.check(document);
        top.flowspec.rules_file = top.flowspec.rules_file.map(|file| folder.join(file));
        if let Some(dataplane) = &mut top.dataplane {
            dataplane.resolve_paths(folder);
        }
        let redirects = |target| top.bgp.as_ref()?.redirects().address(target);
        let lists = list::load(top.list, folder, &redirects, document);
        let socket = folder.join(top.socket.unwrap_or(DEFAULT_SOCKET.into()));
        if socket.as_os_str().len() > LONGEST_SOCKET_PATH {
            let message = format!("a socket's path is at most {LONGEST_SOCKET_PATH} bytes long");
            document.fault("socket", message);
        }
        Some(Self {
            isis,
            socket,
            state_dir: folder.join(top.state_dir.unwrap_or("/var/lib/isis-agent".into())),
            dataplane: top.dataplane,
            flowspec: top.flowspec.completed(),
            bgp: top.bgp,
            metrics: top.metrics,
            lists,
        })
    }
}

/// The `protect` and `unparsable` settings of the configuration at `path`, or the defaults, for
/// trying rules out. `enforce` is always on.
///
/// # Errors
///
/// Fails as [`Config::load`] does.
pub fn guard_rails(path: Option<&Path>) -> anyhow::Result<compile::Policy> {
    let config = path.map(Config::load).transpose()?;
    let dataplane = config.and_then(|config| config.dataplane);
    Ok(compile::Policy {
        enforce: true,
        ..dataplane.unwrap_or_default().policy()
    })
}

/// The rules of `file`, whose route targets the configuration at `path` resolves, if one is given.
pub(crate) fn read_rules(file: &Path, path: Option<&Path>) -> anyhow::Result<Vec<Rule>> {
    // `guard_rails` reports its faults, and a pipe can be read only once.
    let config = LazyCell::new(|| Config::load(path?).ok());
    input::read_rules(file, &|target| config.as_ref()?.redirect(target))
}

/// Reads a time such as `90s`, `10m` or `1h 30m`.
///
/// # Errors
///
/// Returns a message for the user if `text` is no such time, or is more than ten years.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    // To humantime `M` is months, which nobody who types `10M` here means.
    match humantime::parse_duration(&text.to_lowercase()) {
        Ok(duration) if duration <= LONGEST_DURATION => Ok(duration),
        Ok(_) => Err(format!("`{text}` is more than ten years")),
        Err(_) => Err(format!("`{text}` is not a time such as 90s, 10m or 1h30m")),
    }
}

/// For `#[serde(deserialize_with)]`: a string for [`parse_duration`], or a number of seconds.
///
/// # Errors
///
/// Fails for any other value, and for a time of more than ten years.
pub fn duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "expected a time such as \"90s\" or \"10m\"")]
    enum Written {
        Seconds(u32),
        Text(String),
    }
    match Written::deserialize(deserializer)? {
        Written::Seconds(seconds) => parse_duration(&format!("{seconds}s")),
        Written::Text(text) => parse_duration(&text),
    }
    .map_err(serde::de::Error::custom)
}
