//! Faults of the network that keep rules from arriving or from applying, and raise no counter.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::Node;
use super::snapshot::PROBLEM_MEMORY;
use crate::circuit::Circuit;
use crate::wire::LLC;
use crate::{Counter, Level, LspId, NodeId, SystemId, Time};

/// An LSP that we asked for after a CSNP is overdue once the next CSNP has passed too.
const OVERDUE: Duration = Duration::from_secs(12);
/// The most flaws of one kind in a level, which bounds the work and the report.
const MOST: usize = 8;

/// Internal: something that is wrong now, and a fault if it lasts.
#[doc(hidden)]
#[derive(Clone, Debug)]
pub struct Flaw {
    /// The same for as long as the flaw is.
    pub key: (Level, FlawKind, SystemId),
    /// What is wrong, where, and how to mend it.
    pub text: String,
}

/// Internal: the kinds of [`Flaw`].
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum FlawKind {
    /// A neighbour has LSPs of the system that do not reach us.
    Overdue,
    /// Some of the system's fragments are not here, and they may be too large to come.
    Gap,
    /// The router's LSPs leave out a link that is up.
    Unlisted,
}

impl FlawKind {
    /// How long a healthy network may show it.
    pub fn patience(self) -> Duration {
        match self {
            Self::Overdue => Duration::ZERO,
            Self::Gap => OVERDUE,
            // FRR changes an LSP at most once in 30 s.
            Self::Unlisted => Duration::from_secs(35),
        }
    }
}

/// One text for each system to blame.
type Findings = BTreeMap<SystemId, String>;

impl Node {
    /// Internal: what is wrong now. Most flaws pass within their [`FlawKind::patience`].
    #[doc(hidden)]
    pub fn flaws(&self, now: Time) -> Vec<Flaw> {
        let mut flaws = Vec::new();
        for level in self.config.levels.iter() {
            let overdue = self.overdue(now, level);
            let mut gaps = self.gaps(level);
            gaps.retain(|system, _| !overdue.contains_key(system));
            for (kind, findings) in [
                (FlawKind::Overdue, overdue),
                (FlawKind::Gap, gaps),
                (FlawKind::Unlisted, self.unlisted(level)),
            ] {
                flaws.extend(findings.into_iter().take(MOST).map(|(system, text)| Flaw {
                    key: (level, kind, system),
                    text,
                }));
            }
        }
        flaws
    }

    fn describe(&self, system: SystemId) -> String {
        match self.hostname(system) {
            Some(name) => format!("{name} ({system})"),
            None => system.to_string(),
        }
    }

    fn buffer_size(&self, level: Level, system: SystemId) -> Option<usize> {
        let zero = self.databases[level].get(NodeId::from(system).fragment(0))?;
        zero.buffer_size().map(usize::from)
    }

    fn overdue(&self, now: Time, level: Level) -> Findings {
        let mut findings = Findings::new();
        for circuit in self.circuits.values() {
            let ids = Vec::from_iter(circuit.level[level].missing.stalled_for(OVERDUE, now));
            for ids in ids.chunk_by(|a, b| a.system == b.system).take(MOST) {
                let (count, system) = (ids.len(), ids[0].system);
                let text = format!(
                    "this agent lacks {count} {level} LSPs of {}, and any rules in them, though a neighbour on {} has them: {}",
                    self.describe(system),
                    circuit.config.name,
                    self.likely_cause(now, level, circuit, system),
                );
                findings.insert(system, text);
            }
        }
        findings
    }

    fn likely_cause(&self, now: Time, level: Level, circuit: &Circuit, system: SystemId) -> String {
        let has_seen = |counter| {
            let problem = self.out.problems.get(&(Some(circuit.id), counter));
            problem.is_some_and(|problem| now - problem.last_seen < PROBLEM_MEMORY)
        };
        let refusals = [
            Counter::AuthMissing,
            Counter::AuthUnknownKey,
            Counter::AuthFailed,
        ];
        let (room, mtu) = (circuit.max_pdu(), circuit.max_pdu() + LLC.len());
        match self.buffer_size(level, system) {
            _ if self.own.waiting_until[level].is_some() => {
                "the database is full; raise `max-lsps`".into()
            }
            Some(size) if size > room => format!(
                "its LSPs have up to {size} octets, too many for an MTU of {mtu}; set `lsp-mtu` to {room} or less on every system"
            ),
            _ if has_seen(Counter::LspChecksum) => {
                "they arrive with a wrong checksum; if that system is FRR and the DIS of more than about 130 systems, split its LAN".into()
            }
            _ if refusals.into_iter().any(has_seen) => {
                "they probably fail authentication; give every system the same `keys`".into()
            }
            _ => format!(
                "they may be too large for the link, whose MTU is {mtu} here; check `lsp-mtu` on that system, and the link for loss"
            ),
        }
    }

    /// A DIS gets no CSNPs, and a neighbour behind a small link lacks the LSPs itself. What shows
    /// then is that only an originator's last, short fragment arrives.
    fn gaps(&self, level: Level) -> Findings {
        let (lsdb, ours) = (&self.databases[level], usize::from(self.config.lsp_mtu));
        let mut findings = Findings::new();
        for system in self.decision.routing.levels[level].connected() {
            let node = NodeId::from(system);
            let held = || lsdb.range(node.fragment(0)..=node.fragment(u8::MAX));
            let last = held().filter(|lsp| lsp.has(self.config.opaque_tlv)).last();
            let Some(LspId { fragment, .. }) = last.map(|lsp| lsp.received.id) else {
                continue;
            };
            let before = held().take_while(|lsp| lsp.received.id.fragment < fragment);
            let count = usize::from(fragment) - before.count();
            // Fragments that were emptied leave gaps too. If a large one has come, size is not the cause.
            if count > 0
                && held().all(|lsp| lsp.bytes.len() <= ours)
                && let Some(size) = self.buffer_size(level, system).filter(|&size| size > ours)
            {
                let text = format!(
                    "this agent probably lacks {count} {level} LSPs of {}, and their rules: its LSPs have up to {size} octets, \
                     and `lsp-mtu` is {ours} here; set `lsp-mtu` on every system to what the smallest MTU allows",
                    self.describe(system),
                );
                findings.insert(system, text);
            }
        }
        findings
    }

    /// The nodes that a node's LSPs list; `None` without its fragment zero.
    fn listed_by(&self, level: Level, node: NodeId) -> Option<BTreeSet<NodeId>> {
        let lsdb = &self.databases[level];
        lsdb.get(node.fragment(0)).filter(|lsp| !lsp.is_purge())?;
        let lsps = lsdb.range(node.fragment(0)..=node.fragment(u8::MAX));
        let links = lsps.flat_map(|lsp| &lsp.content.neighbors);
        Some(links.map(|link| link.neighbor).collect())
    }

    /// The routers whose LSPs leave out links, if some system's rules may not apply for that.
    fn unlisted(&self, level: Level) -> Findings {
        let (us, table) = (self.config.net.system, &self.decision.routing.levels[level]);
        let lsdb = &self.databases[level];
        let has_rules =
            |system| (lsdb.of_system(system)).any(|lsp| lsp.has(self.config.opaque_tlv));
        let misses_rules = lsdb
            .range(..)
            .any(|lsp| !table.connects(lsp.received.id.system) && lsp.has(self.config.opaque_tlv));
        let mut findings = Findings::new();
        if !misses_rules && !has_rules(us) {
            return findings;
        }
        let lists_nobody = |router| {
            format!(
                "the {level} LSP of {} lists no neighbours, so no rule applies across that router; \
                 have it advertise its adjacencies: on FRR, turn `advertise-passive-only` off",
                self.describe(router)
            )
        };
        for circuit in self.circuits.values() {
            let name = &circuit.config.name;
            let neighbors = || circuit.advertised(level).map(|adjacency| adjacency.system);
            let lan = circuit.level[level].election.lan_id;
            let Some(link) = lan.or((!circuit.is_lan()).then_some(us.into())) else {
                continue;
            };
            for router in neighbors() {
                let text = match self.listed_by(level, router.into()) {
                    Some(listed) if listed.is_empty() => lists_nobody(router),
                    Some(listed) if !listed.contains(&link) => format!(
                        "the {level} LSP of {} does not list its link to this agent on {name}, so no rule applies across \
                         that link; have it advertise all its adjacencies, and shorten its `lsp-gen-interval`",
                        self.describe(router)
                    ),
                    _ => continue,
                };
                findings.insert(router, text);
            }
            if let Some(lan) = lan
                // FRR's pseudonode LSP is corrupt once it overflows, so there may be none.
                && let listed = self.listed_by(level, lan).unwrap_or_default()
                && let Some(text) = self.left_out_by(lan, name, &listed, neighbors().chain([us]))
            {
                findings.insert(lan.system, text);
            }
        }
        // Further away, a link that only one end lists is what a dead system leaves behind. But a
        // live neighbour stops listing a dead router, so one that it lists has links.
        let is_live = |id: LspId| misses_rules && table.connects(id.system);
        let live = lsdb.range(..).filter(|lsp| is_live(lsp.received.id));
        let beyond = live
            .flat_map(|lsp| &lsp.content.neighbors)
            .map(|link| link.neighbor);
        let beyond = beyond.filter(|node| !node.is_pseudonode() && !table.connects(node.system));
        for router in BTreeSet::from_iter(beyond) {
            if self
                .listed_by(level, router)
                .is_some_and(|listed| listed.is_empty())
            {
                findings.insert(router.system, lists_nobody(router.system));
            }
        }
        findings
    }

    /// What to say if the pseudonode `lan` has not `listed` all its `members`.
    fn left_out_by(
        &self,
        lan: NodeId,
        interface: &str,
        listed: &BTreeSet<NodeId>,
        members: impl Iterator<Item = SystemId>,
    ) -> Option<String> {
        let (present, left_out): (Vec<_>, Vec<_>) =
            members.partition(|&member| listed.contains(&member.into()));
        Some(format!(
            "{}, the DIS on {interface}, leaves {} of the LAN's {} systems out of its pseudonode LSP, such as {}, so no rule \
             applies to or from those; FRR lists about 130 at most, so split the LAN, or make another system the DIS",
            self.describe(lan.system),
            left_out.len(),
            present.len() + left_out.len(),
            self.describe(*left_out.first()?),
        ))
    }
}
