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
    /// Given by command, and announced to the domain.
    Command,
    /// Read from a file that the configuration names.
    File,
    /// Received from the BGP peer with this address.
    Bgp(IpAddr),
    /// Found in another system's LSP.
    Isis(Learned),
}

impl Source {
    /// Whether this node got the rule by any means other than IS-IS.
    pub fn is_own(self) -> bool {
        self.learned().is_none()
    }

    /// Whether it goes into this node's LSPs as its own.
    pub fn is_announced(self) -> bool {
        self.is_own() && self != Self::Local
    }

    /// Where the rule is in the link-state database; `None` for a rule of this node's own.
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
    /// Whether it is the original or a leaked copy.
    pub path: Path,
    /// The level of the LSP that carries it.
    pub level: Level,
    /// The LSP that carries it. For a leaked copy, that is the leaker's.
    pub lsp: LspId,
}

/// How a rule reached a level.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Path {
    /// Its originator announces it in this level.
    Direct,
    /// A level-1-2 node copied it from level 1 into level 2.
    LeakedUp,
    /// A level-1-2 node copied it from level 2 into level 1.
    LeakedDown,
}

impl Learned {
    /// Whether it is what `originator` itself announces in `level`.
    pub(super) fn is_original(self, level: Level, originator: SystemId) -> bool {
        (self.path, self.level, self.originator) == (Path::Direct, level, originator)
    }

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
    /// Where this version comes from, which decides among versions with one filter.
    pub source: Source,
    /// What this version does to matching packets.
    pub actions: Actions,
    /// The S bit; see [`Rule::strict`].
    pub strict: bool,
    /// The L bit; see [`Rule::leak`].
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

    /// Whether the two are one originator's own announcements in its two levels.
    pub(super) fn is_twin_of(&self, other: &Self) -> bool {
        let both = self.source.learned().zip(other.source.learned());
        both.is_some_and(|(one, other)| {
            [one.path, other.path] == [Path::Direct; 2]
                && one.originator == other.originator
                && one.level != other.level
        })
    }

    /// The whole rule, given the filter that this is a candidate for.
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
    /// It is the rule that this node enforces for its filter.
    InForce,
    /// The system whose LSP carries it does not count as alive.
    Unreachable,
    /// It fails validation.
    Invalid(Invalid),
    /// The rule from this source has the same filter and takes precedence, or its withdrawal does;
    /// see [`Table::withdrawn_from`](super::Table::withdrawn_from).
    Superseded(Source),
    /// Local policy or a limit keeps it out.
    Refused(Refusal),
}

/// Why validation fails.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Invalid {
    /// Strict, and no route covers the destination.
    NoRoute,
    /// Strict, and the destination's best match is the route of other systems.
    OthersRoute {
        /// The best-match route for the rule's destination.
        route: IpNet,
        /// The systems that advertise that route.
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
    /// Its first originator is not in [`Policy::originators`](super::Policy::originators).
    Originators,
    /// [`Policy::require_strict`](super::Policy::require_strict) is set, and the rule lacks the S
    /// bit or a destination.
    RequireStrict,
    /// Other rules already fill [`Policy::max_rules`](super::Policy::max_rules).
    MaxRules,
    /// This node's LSPs have no room for it.
    NoRoom,
}
