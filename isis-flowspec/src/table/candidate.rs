//! One originator's version of a rule, and what is decided about it.

use std::net::IpAddr;

use ipnet::IpNet;
use isis_proto::{Level, LspId, SystemId};

use crate::tlv::LeakedFrom;
use crate::{Actions, Filter, Rule};

/// Where a rule comes from. Among rules with one filter, the lowest source wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Source {
    /// Given by command, for this node alone.
    Local,
    Command,
    File,
    Bgp(IpAddr),
    Isis(Learned),
}

impl Source {
    pub fn is_own(self) -> bool {
        self.learned().is_none()
    }

    /// Whether it goes into this node's LSPs as its own.
    pub fn is_announced(self) -> bool {
        self.is_own() && self != Self::Local
    }

    pub fn learned(self) -> Option<Learned> {
        match self {
            Self::Isis(learned) => Some(learned),
            _ => None,
        }
    }
}

/// The place of a rule in the link-state database. The order of the fields is their precedence.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Learned {
    /// The system that announced the rule first.
    pub originator: SystemId,
    pub path: Path,
    pub level: Level,
    pub lsp: LspId,
}

/// How a rule reached a level.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Path {
    Direct,
    LeakedUp,
    LeakedDown,
}

impl Learned {
    pub(super) fn new(level: Level, lsp: LspId, leaked_from: Option<LeakedFrom>) -> Self {
        let (originator, path) = match leaked_from {
            None => (lsp.system, Path::Direct),
            Some(LeakedFrom {
                down: false,
                originator,
            }) => (originator, Path::LeakedUp),
            Some(LeakedFrom {
                down: true,
                originator,
            }) => (originator, Path::LeakedDown),
        };
        Self {
            originator,
            path,
            level,
            lsp,
        }
    }
}

/// A rule less its filter. The order makes every node choose alike, even between two entries of one LSP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Candidate {
    pub source: Source,
    pub actions: Actions,
    pub strict: bool,
    pub leak: bool,
}

impl Candidate {
    pub(super) fn new(source: Source, rule: &Rule) -> Self {
        Self {
            source,
            actions: rule.actions,
            strict: rule.strict,
            leak: rule.leak,
        }
    }

    pub fn rule(&self, filter: &Filter) -> Rule {
        Rule {
            filter: filter.clone(),
            actions: self.actions,
            strict: self.strict,
            leak: self.leak,
        }
    }
}

/// What becomes of a candidate on this node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    InForce,
    Unreachable,
    Invalid(Invalid),
    /// By the rule from this source.
    Superseded(Source),
    Refused(Refusal),
}

/// Why validation fails.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Invalid {
    /// Strict, and no route covers the destination.
    NoRoute,
    /// Strict, and the destination's best match is the route of other systems.
    OthersRoute {
        route: IpNet,
        originators: Vec<SystemId>,
    },
    /// Strict, and the destination has an offset (RFC 8956 section 5).
    DestinationOffset,
    /// A leaked copy that names this node as its first originator.
    OwnEcho,
}

/// Which part of local policy, or which limit, keeps a rule out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    Originators,
    RequireStrict,
    MaxRules,
    /// This node's LSPs have no room for it.
    NoRoom,
}
