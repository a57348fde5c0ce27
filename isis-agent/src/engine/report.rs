//! What the engine tells `show`, `top` and the metrics.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::SystemTime;

use isis_flowspec::compile::Policy;
use isis_flowspec::table::{Candidate, Invalid, Refusal, Source, Verdict};
use isis_flowspec::{Filter, Prefix, Rule, RuleId};
use isis_proto::SystemId;
use rustc_hash::{FxHashMap, FxHashSet};
use serde::{Serialize, Serializer};

use super::Engine;
use super::log::origin_name;
use crate::dataplane::{Dataplane, RuleCounts};
use crate::snapshot::{RuleCounters, RuleQuery, RuleRow, RuleState, RuleTraffic};

/// The answer to a [`RuleQuery`]. Its text is made as it is written out, away from the engine's thread.
pub struct RuleList(Vec<Listed>);

impl RuleList {
    /// The values of [`RuleRow::source`].
    pub const SOURCES: [&str; 6] = ["command", "local", "file", "bgp", "isis", "inherited"];

    pub fn rows(&self) -> impl Iterator<Item = RuleRow> {
        self.0.iter().map(Listed::row)
    }
}

impl Serialize for RuleList {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.rows())
    }
}

struct Listed {
    id: RuleId,
    content: Content,
    /// `None` for a rule that only the dataplane still has.
    from: Option<(Source, SystemId)>,
    state: RuleState,
    reason: Option<Box<Reason>>,
    expires: Option<SystemTime>,
    traffic: Option<RuleTraffic>,
}

enum Content {
    Rule(Rule),
    /// What could not become a rule, and its filter if that much could be read.
    Text(Option<Filter>, String),
}

enum Reason {
    Verdict(Verdict),
    Text(String),
}

impl Listed {
    fn new(
        id: RuleId,
        content: Content,
        from: Option<(Source, SystemId)>,
        state: RuleState,
    ) -> Self {
        Self {
            id,
            content,
            from,
            state,
            reason: None,
            expires: None,
            traffic: None,
        }
    }

    fn because(self, reason: Reason) -> Self {
        Self {
            reason: Some(Box::new(reason)),
            ..self
        }
    }

    fn filter(&self) -> Option<&Filter> {
        match &self.content {
            Content::Rule(rule) => Some(&rule.filter),
            Content::Text(filter, _) => filter.as_ref(),
        }
    }

    fn source_name(&self) -> &'static str {
        match self.from {
            None => "inherited",
            Some((Source::Local, _)) => "local",
            Some((Source::Command, _)) => "command",
            Some((Source::File, _)) => "file",
            Some((Source::Bgp(_), _)) => "bgp",
            Some((Source::Isis(_), _)) => "isis",
        }
    }

    fn row(&self) -> RuleRow {
        let source = self.from.map(|(source, _)| source);
        RuleRow {
            id: self.id,
            rule: match &self.content {
                Content::Rule(rule) => rule.to_string(),
                Content::Text(_, text) => text.clone(),
            },
            origin: origin_name(self.from.map(|(_, origin)| origin)),
            source: self.source_name().into(),
            via: match source {
                Some(Source::Bgp(peer)) => Some(peer.to_string()),
                Some(Source::Isis(from)) => Some(format!("{} {}", from.level, from.lsp)),
                _ => None,
            },
            state: self.state,
            reason: self.reason.as_deref().map(|reason| match reason {
                Reason::Verdict(verdict) => explain(verdict, source),
                Reason::Text(text) => text.clone(),
            }),
            expires: self
                .expires
                .map(|time| humantime::format_rfc3339_seconds(time).to_string()),
            packets: self.traffic.map_or(0, |traffic| traffic.packets),
            bytes: self.traffic.map_or(0, |traffic| traffic.bytes),
            dropped: self.traffic.map_or(0, |traffic| traffic.dropped),
        }
    }
}

/// Says what an operator can do about a verdict.
fn explain(verdict: &Verdict, source: Option<Source>) -> String {
    let advertiser = match source.and_then(Source::learned) {
        Some(from) => from.lsp.system.to_string(),
        None => "this node".into(),
    };
    match verdict {
        Verdict::InForce => String::new(),
        Verdict::Unreachable => format!(
            "SPF does not reach {advertiser}: it is cut off, or behind a node with `overload` on"
        ),
        Verdict::Invalid(Invalid::NoRoute) => {
            format!("strict, and no route covers the destination; {advertiser} must advertise one")
        }
        Verdict::Invalid(Invalid::OthersRoute { route, originators }) => {
            let originators: Vec<_> = originators.iter().map(SystemId::to_string).collect();
            format!(
                "strict, and the best match, {route}, is advertised by {}, not by {advertiser}",
                originators.join(", ")
            )
        }
        Verdict::Invalid(Invalid::DestinationOffset) => {
            "strict, and no route can cover a destination with an offset".into()
        }
        Verdict::Invalid(Invalid::OwnEcho) => {
            format!("{advertiser} leaks it as a rule of this node, which does not announce it")
        }
        Verdict::Superseded(winner) => match winner {
            Source::Local | Source::Command => {
                "a rule given here by command has the same filter".into()
            }
            Source::File => "a rule of the rules file has the same filter".into(),
            Source::Bgp(peer) => format!("a rule from BGP peer {peer} has the same filter"),
            Source::Isis(from) => format!("a rule from {} has the same filter", from.originator),
        },
        Verdict::Refused(refusal) => match refusal {
            Refusal::Originators => "its originator is not in `originators`",
            Refusal::RequireStrict => {
                "`require-strict` is set, so a rule needs `with strict` and a destination"
            }
            Refusal::MaxRules => "`max-rules` is reached by rules of higher precedence",
            Refusal::NoRoom => "this node's 256 LSP fragments are full",
        }
        .into(),
    }
}

/// Names bytes that are no filter, so that the row is the same on every node.
fn id_of_bytes(bytes: &[u8]) -> RuleId {
    RuleId(crc32fast::hash(bytes).into())
}

impl Engine {
    /// `origin` is the system that `query.origin` names, if it names one.
    pub fn list(&self, query: &RuleQuery, origin: Option<SystemId>) -> anyhow::Result<RuleList> {
        let traffic: FxHashMap<_, _> = self
            .traffic()?
            .into_iter()
            .map(|rule| (rule.id, rule))
            .collect();
        let ids: FxHashSet<_> = query.ids.iter().collect();
        let address = query.address.map(Prefix::from);
        let wanted = |listed: &Listed| {
            let touches = |address: Prefix| {
                let prefixes = listed
                    .filter()
                    .into_iter()
                    .flat_map(|filter| [filter.destination(), filter.source()]);
                prefixes.flatten().any(|prefix| prefix.overlaps(&address))
            };
            let is_from = |name: &String| match origin {
                Some(_) => listed.from.map(|(_, first)| first) == origin,
                None => name.eq_ignore_ascii_case(listed.source_name()),
            };
            (query.states.is_empty() || query.states.contains(&listed.state))
                && (ids.is_empty() || ids.contains(&listed.id))
                && query.origin.as_ref().is_none_or(is_from)
                && address.is_none_or(touches)
        };
        let mut found: Vec<_> = self.everything().filter(wanted).collect();
        for listed in &mut found {
            if listed.state == RuleState::Installed {
                listed.traffic = traffic.get(&listed.id).copied();
            }
            if let Some((Source::Local | Source::Command, _)) = listed.from {
                listed.expires = self.store.get(listed.id).and_then(|stored| stored.expires);
            }
        }
        // The table's rows are in order already; the few others are merged in.
        found.sort_by(|a, b| {
            (a.filter().is_none(), a.filter()).cmp(&(b.filter().is_none(), b.filter()))
        });
        if query.busiest {
            found.sort_by_key(|listed| Reverse(listed.traffic.map(|traffic| traffic.packets)));
        }
        found.truncate(query.limit.unwrap_or(usize::MAX));
        found.shrink_to_fit();
        Ok(RuleList(found))
    }

    fn everything(&self) -> impl Iterator<Item = Listed> {
        let from = |source| Some((source, self.table.originator(source)));
        let known = self
            .table
            .verdicts()
            .map(|(filter, candidate, verdict)| self.listed(filter, candidate, verdict));
        let refused = self
            .peers
            .refused
            .iter()
            .map(move |(&(peer, id), refused)| {
                let content = Content::Text(refused.filter.clone(), refused.text.clone());
                Listed::new(id, content, from(Source::Bgp(peer)), RuleState::Refused)
                    .because(Reason::Text(refused.reason.clone()))
            });
        let malformed = self.table.malformed().map(move |(source, entry)| {
            let content = Content::Text(
                None,
                format!("# malformed entry {}", hex::encode(&entry.bytes)),
            );
            Listed::new(
                id_of_bytes(&entry.bytes),
                content,
                from(source),
                RuleState::Invalid,
            )
            .because(Reason::Text(format!("malformed: {}", entry.reason)))
        });
        let left_over = self.left_over().into_iter().map(|rule| {
            Listed::new(
                rule.id(),
                Content::Rule(rule.clone()),
                None,
                RuleState::Installed,
            )
        });
        known.chain(left_over).chain(refused).chain(malformed)
    }

    fn listed(&self, filter: &Filter, candidate: &Candidate, verdict: Verdict) -> Listed {
        let from = Some((candidate.source, self.table.originator(candidate.source)));
        let listed = |state| {
            Listed::new(
                filter.id(),
                Content::Rule(candidate.rule(filter)),
                from,
                state,
            )
        };
        let is_installed = || {
            self.enforcer
                .get(filter)
                .is_some_and(|rule| rule.actions == candidate.actions)
        };
        let state = match (&verdict, self.enforcer.failure()) {
            (Verdict::InForce, _) if self.enforcer.dataplane.is_none() => {
                return listed(RuleState::Valid);
            }
            (Verdict::InForce, Some(why)) if !is_installed() => {
                return listed(RuleState::Refused)
                    .because(Reason::Text(format!("the install failed: {why}")));
            }
            (Verdict::InForce, _) => return listed(RuleState::Installed),
            (Verdict::Unreachable, _) => RuleState::Unreachable,
            (Verdict::Invalid(_), _) => RuleState::Invalid,
            (Verdict::Superseded(_), _) => RuleState::Superseded,
            (Verdict::Refused(_), _) => RuleState::Refused,
        };
        listed(state).because(Reason::Verdict(verdict))
    }

    /// Rules that `restart-hold` or a failed install keeps in the dataplane.
    fn left_over(&self) -> Vec<&Rule> {
        if self.enforcer.inherited() == 0 && self.enforcer.failure().is_none() {
            return Vec::new();
        }
        let wanted: FxHashSet<_> = self
            .table
            .in_force()
            .map(|(filter, winner)| (filter, winner.actions))
            .collect();
        self.enforcer
            .rules()
            .iter()
            .filter(|rule| !wanted.contains(&(&rule.filter, rule.actions)))
            .collect()
    }

    /// Why the own rules with these filters are not in force.
    pub(super) fn reasons(&self, filters: &[Filter]) -> Vec<String> {
        if filters.is_empty() {
            return Vec::new();
        }
        let own = self.table.verdicts().filter(|(filter, candidate, _)| {
            candidate.source <= Source::Command && filters.contains(filter)
        });
        let rows =
            own.map(|(filter, candidate, verdict)| self.listed(filter, candidate, verdict).row());
        rows.filter_map(|row| {
            Some(format!(
                "warning: rule {} is {} here: {}",
                row.id, row.state, row.reason?
            ))
        })
        .collect()
    }

    /// The counters of the rules that have met a packet.
    pub fn traffic(&self) -> anyhow::Result<Vec<RuleTraffic>> {
        let counts = self
            .dataplane()
            .map(Dataplane::counters)
            .transpose()?
            .into_iter()
            .flatten();
        let traffic = |(
            id,
            RuleCounts {
                packets,
                bytes,
                dropped,
                ..
            },
        )| RuleTraffic {
            id,
            packets,
            bytes,
            dropped,
        };
        Ok(counts.map(traffic).collect())
    }

    /// The rules in force, in order of precedence, and their guard rails.
    pub fn in_force(&self) -> (Vec<Rule>, Policy) {
        (self.enforcer.rules().to_vec(), self.enforcer.policy.clone())
    }

    pub fn dataplane(&self) -> Option<&Dataplane> {
        self.enforcer.dataplane.as_ref()
    }

    /// How many rules are in each state.
    pub fn states(&self) -> BTreeMap<RuleState, usize> {
        let mut counts = RuleState::ALL.map(|state| (state, 0));
        self.everything()
            .for_each(|listed| counts[listed.state as usize].1 += 1);
        counts.into()
    }

    pub fn inherited(&self) -> usize {
        self.enforcer.inherited()
    }

    pub fn warnings(&self) -> Vec<String> {
        let failure = self
            .enforcer
            .failure()
            .map(|why| format!("the last install failed, so older rules are in force: {why}"));
        let waiting = self.announcer.waiting();
        let full = (waiting > 0)
            .then(|| format!("{waiting} rules or leaked copies do not fit this node's LSPs"));
        [self.store.damage().map(String::from), failure, full]
            .into_iter()
            .flatten()
            .collect()
    }

    pub fn counters(&self) -> RuleCounters {
        self.counters
    }
}
