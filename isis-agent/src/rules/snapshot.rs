//! What the daemon reports of itself. `show`, `top` and the metrics all read these.

use std::collections::BTreeMap;
use std::fmt;

use ipnet::IpNet;
use isis_flowspec::RuleId;
use serde::{Deserialize, Serialize};

use crate::bgp;
use crate::dataplane;

/// `show status --json`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    /// The daemon's release.
    pub version: String,
    /// In seconds.
    pub uptime: u64,
    /// The IS-IS summary. In JSON its fields stand beside the others.
    #[serde(flatten)]
    pub isis: isis_proto::Status,
    /// How many rules are in each state.
    pub rules: BTreeMap<RuleState, usize>,
    /// Rules of the last run that only `restart-hold` keeps in force.
    pub inherited: usize,
    /// Changes of rules that wait for the compiler or the kernel's verifier, and have no state yet.
    #[serde(default)]
    pub undecided: usize,
    /// Everything that needs attention, one line for each.
    pub warnings: Vec<String>,
    /// Those of `warnings` about the pins and about other systems. They leave the agent healthy.
    #[serde(default)]
    pub notices: Vec<String>,
    /// `None` on a node without `[dataplane]`.
    pub dataplane: Option<dataplane::Status>,
    /// One entry for each configured peer, in order of address.
    pub bgp: Vec<bgp::SessionStatus>,
    /// In the order of the configuration.
    #[serde(default)]
    pub lists: Vec<ListStatus>,
    /// Twelve hexadecimal digits, equal on nodes that have the same announced rules in force.
    #[serde(default)]
    pub rules_digest: String,
    /// Log lines that were lost since the start, because the log was not being read.
    #[serde(default)]
    pub log_lines_dropped: u64,
}

/// One `[[list]]`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ListStatus {
    /// Its whole path.
    pub file: String,
    /// Whether its rules go into IS-IS.
    pub announce: bool,
    /// How many rules its entries make.
    pub rules: usize,
    /// Why it has its old entries, and not those that its file holds.
    pub error: Option<String>,
}

impl ListStatus {
    /// Its line among [`Status::warnings`].
    pub(crate) fn warning(&self) -> Option<String> {
        let outcome = match self.rules {
            0 => "and has no old entries to keep".into(),
            1 => "so it keeps its old entry".into(),
            count => format!("so it keeps its {count} old entries"),
        };
        Some(format!(
            "the list {} cannot be used, {outcome}: {}",
            self.file,
            self.error.as_ref()?
        ))
    }
}

/// `show counters --json`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Counters {
    /// How often IS-IS has discarded or ignored something, by the name of the reason.
    pub isis: BTreeMap<String, u64>,
    /// Changes of the rules in force, and failures of the rule engine.
    pub rules: RuleCounters,
    /// Packet counts; `None` on a node without `[dataplane]`.
    pub dataplane: Option<dataplane::Totals>,
}

/// Since the agent started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RuleCounters {
    /// Rules that came into force.
    pub arrived: u64,
    /// Rules in force whose actions changed.
    pub changed: u64,
    /// Rules that went out of force.
    pub departed: u64,
    /// Rules whose `--for` ended.
    pub expired: u64,
    /// FlowSpec entries of others' LSPs that were ignored.
    pub malformed_entries: u64,
    /// `rule` commands that were refused, and so changed nothing.
    pub refused_commands: u64,
    /// Writes to the state folder that failed.
    pub storage_errors: u64,
    /// Attempts to put a rule set in force that the dataplane failed.
    pub failed_installs: u64,
}

/// Whether a rule is in force on this node, and if not, why.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, clap::ValueEnum,
)]
#[serde(rename_all = "lowercase")]
pub enum RuleState {
    /// In force in XDP now
    Installed,
    /// Would be in force, but this node has no dataplane
    Valid,
    /// Malformed, or fails strict validation
    Invalid,
    /// Its originator cannot be reached
    Unreachable,
    /// Another rule with the same filter wins
    Superseded,
    /// Kept out by local policy or a limit
    Refused,
}

impl RuleState {
    /// Every state, with those in force first.
    pub const ALL: [Self; 6] = [
        Self::Installed,
        Self::Valid,
        Self::Invalid,
        Self::Unreachable,
        Self::Superseded,
        Self::Refused,
    ];

    /// The word that JSON, the metrics and `--state` use for it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Installed => "installed",
            Self::Valid => "valid",
            Self::Invalid => "invalid",
            Self::Unreachable => "unreachable",
            Self::Superseded => "superseded",
            Self::Refused => "refused",
        }
    }

    /// Whether the rule is installed, or would be if the node had a dataplane.
    pub fn is_in_force(self) -> bool {
        matches!(self, Self::Installed | Self::Valid)
    }
}

impl fmt::Display for RuleState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// One element of `show rules --json`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RuleRow {
    /// The ID of its filter, which `rule del` accepts.
    pub id: RuleId,
    /// Text that `rule add` accepts; for an entry that could not be read, a comment with its bytes.
    pub rule: String,
    /// The first originator's system ID.
    pub origin: String,
    /// `command`, `local`, `file`, `list`, `bgp`, `isis` or `inherited`.
    pub source: String,
    /// The list, the BGP peer, or the level and LSP, that brought it.
    pub via: Option<String>,
    /// Whether it is in force here.
    pub state: RuleState,
    /// Why it is not in force, or not announced.
    pub reason: Option<String>,
    /// When a rule added with `--for` ends, in RFC 3339 form.
    pub expires: Option<String>,
    /// The packets that it has matched, both passed and dropped.
    pub packets: u64,
    /// The octets of those IP packets.
    pub bytes: u64,
    /// The packets that it has dropped, by `discard` or by a rate limit.
    pub dropped: u64,
}

/// Which rules to report. The default is all of them, in order of precedence.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct RuleQuery {
    /// Any of these states; empty for all.
    pub states: Vec<RuleState>,
    /// Any of these IDs; empty for all.
    pub ids: Vec<RuleId>,
    /// A system ID, a hostname, or a [`RuleRow::source`].
    pub origin: Option<String>,
    /// The rules of the `[[list]]` whose file has this path or name.
    pub list: Option<String>,
    /// Rules whose destination or source overlaps this, and those of its IP version with neither.
    pub address: Option<IpNet>,
    /// Most packets first, in place of precedence.
    pub busiest: bool,
    /// Report at most this many rules.
    pub limit: Option<usize>,
}

/// The counters of one rule in force.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RuleTraffic {
    /// The rule that the counts belong to.
    pub id: RuleId,
    /// The packets that it has matched, both passed and dropped.
    pub packets: u64,
    /// The octets of those IP packets.
    pub bytes: u64,
    /// The packets that it has dropped, by `discard` or by a rate limit.
    pub dropped: u64,
}
