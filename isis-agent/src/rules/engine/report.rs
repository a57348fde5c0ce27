//! What the engine tells `show`, `top` and the metrics.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use isis_flowspec::compile::Policy;
use isis_flowspec::table::{Candidate, MOST_LEARNED, Refusal, Source, Verdict};
use isis_flowspec::{Filter, Prefix, Rule, RuleId, RulesDigest};
use isis_proto::SystemId;
use rustc_hash::{FxHashMap, FxHashSet};

use super::Engine;
use super::isis::{no_room, withdrawn};
use super::rows::{Content, Listed, Reason, RuleList};
use crate::config::error::bad_input;
use crate::dataplane::Dataplane;
use crate::rules::list::List;
use crate::rules::snapshot::{ListStatus, RuleCounters, RuleQuery, RuleState, RuleTraffic};

const NOT_ANNOUNCED: &str = "it is in force here alone, since this node's LSPs have no room for it";

/// An ID for bytes that are no filter, which is the same on every node.
fn id_of_bytes(bytes: &[u8]) -> RuleId {
    RuleId(crc32fast::hash(bytes).into())
}

fn by_list(list: &List) -> String {
    format!(
        "a rule of the list {} has the same filter",
        super::lists::name(list)
    )
}

impl Engine {
    /// `origin` is the system that `query.origin` names, if it names one.
    pub fn list(&self, query: &RuleQuery, origin: Option<SystemId>) -> anyhow::Result<RuleList> {
        if let Some(name) = &query.list
            && !self
                .configured
                .lists
                .iter()
                .any(|list| list.is_called(name))
        {
            let name = isis_flowspec::text::printable(name);
            return Err(bad_input(format!(
                "no [[list]] has the file `{name}`; `show status` names them"
            )));
        }
        let traffic: FxHashMap<_, _> = self
            .traffic()?
            .into_iter()
            .map(|rule| (rule.id, rule))
            .collect();
        let ids: FxHashSet<_> = query.ids.iter().collect();
        let address = query.address.map(Prefix::from);
        let wanted = |listed: &Listed| {
            let touches = |address: Prefix| {
                listed.filter().is_some_and(|filter| {
                    match [filter.destination(), filter.source()] {
                        [None, None] => filter.family() == address.family(),
                        prefixes => prefixes
                            .iter()
                            .flatten()
                            .any(|prefix| prefix.overlaps(&address)),
                    }
                })
            };
            let is_from = |name: &String| match origin {
                Some(_) => listed.from.map(|(_, first)| first) == origin,
                None => name.eq_ignore_ascii_case(listed.source_name()),
            };
            (query.states.is_empty() || query.states.contains(&listed.state))
                && (ids.is_empty() || ids.contains(&listed.id))
                && query.origin.as_ref().is_none_or(is_from)
                && (query.list.as_ref()).is_none_or(|name| {
                    listed
                        .list
                        .as_ref()
                        .is_some_and(|list| list.is_called(name))
                })
                && address.is_none_or(touches)
        };
        let mut found: Vec<_> = self.everything().filter(wanted).collect();
        for listed in &mut found {
            if listed.state == RuleState::Installed {
                listed.traffic = traffic.get(&listed.id).copied();
            }
            if let (Some((Source::Local | Source::Command, _)), None) = (listed.from, &listed.list)
            {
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
        self.blame_routers(&mut found);
        Ok(RuleList(found))
    }

    fn everything(&self) -> impl Iterator<Item = Listed> {
        let from = |source| Some((source, self.table.originator(source)));
        let known = self
            .table
            .verdicts()
            .filter(|(filter, _, verdict)| !self.is_undecided(filter, verdict))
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
        let outranked = (self.lists.contested.iter()).flat_map(|filter| self.outranked(filter));
        known
            .chain(outranked)
            .chain(left_over)
            .chain(refused)
            .chain(malformed)
    }

    /// Whether the rule waits for a review, and so has no state yet.
    fn is_undecided(&self, filter: &Filter, verdict: &Verdict) -> bool {
        *verdict == Verdict::InForce
            && self.enforcer.failure().is_none()
            && self.enforcer.is_waiting(filter)
    }

    /// The rules of lists that have no place in the table, because another has their filter.
    fn outranked(&self, filter: &Filter) -> impl Iterator<Item = Listed> {
        let has_command = self.store.get(filter.id()).is_some();
        let places = self.configured.places(filter, has_command);
        let winner = places.local.or(places.file).filter(|_| !has_command);
        let reason = move || match winner.map(|claim| claim.list) {
            Some(Some(list)) => Reason::Text(by_list(list)),
            Some(None) => Reason::Verdict(Verdict::Superseded(Source::File)),
            None => Reason::Verdict(Verdict::Superseded(Source::Command)),
        };
        let from = Some((Source::Local, self.table.originator(Source::Local)));
        places.left_out.into_iter().map(move |claim| {
            let mut listed = Listed::new(
                claim.rule.id(),
                Content::Rule(claim.rule.clone()),
                from,
                RuleState::Superseded,
            );
            listed.list = claim.list.cloned();
            listed.because(reason())
        })
    }

    fn listed(&self, filter: &Filter, candidate: &Candidate, verdict: Verdict) -> Listed {
        let mut listed = self.judged(filter, candidate, verdict);
        listed.list = self.list_of(filter, candidate.source).cloned();
        listed
    }

    fn judged(&self, filter: &Filter, candidate: &Candidate, verdict: Verdict) -> Listed {
        let from = Some((candidate.source, self.table.originator(candidate.source)));
        let listed = |state| {
            Listed::new(
                filter.id(),
                Content::Rule(candidate.rule(filter)),
                from,
                state,
            )
        };
        let in_force = |state| {
            if candidate.source.is_announced() && self.announcer.is_waiting(filter) {
                return listed(state).because(Reason::Text(NOT_ANNOUNCED.into()));
            }
            listed(state)
        };
        let is_installed = || {
            self.enforcer
                .get(filter)
                .is_some_and(|rule| rule.actions == candidate.actions)
        };
        let state = match (&verdict, self.enforcer.failure()) {
            (Verdict::InForce, _) if self.enforcer.dataplane.is_none() => {
                return in_force(RuleState::Valid);
            }
            (Verdict::InForce, _) if let Some(why) = self.enforcer.refusal(filter) => {
                return listed(RuleState::Refused).because(Reason::Text(why));
            }
            (Verdict::InForce, Some(why)) if !is_installed() => {
                return listed(RuleState::Refused)
                    .because(Reason::Text(format!("the install failed: {why}")));
            }
            (Verdict::InForce, _) => return in_force(RuleState::Installed),
            (Verdict::Unreachable, _) => RuleState::Unreachable,
            (Verdict::Invalid(_), _) => RuleState::Invalid,
            _ if let Some(place) = self.table.withdrawn_from(filter, candidate) => {
                return listed(RuleState::Superseded).because(Reason::Text(withdrawn(place)));
            }
            (Verdict::Superseded(winner), _) if let Some(list) = self.list_of(filter, *winner) => {
                return listed(RuleState::Superseded).because(Reason::Text(by_list(list)));
            }
            (Verdict::Superseded(_), _) => RuleState::Superseded,
            (Verdict::Refused(Refusal::NoRoom), _) => {
                let why = no_room(self.isis.max_fragments());
                return listed(RuleState::Refused).because(Reason::Text(why));
            }
            (Verdict::Refused(_), _) => RuleState::Refused,
        };
        listed(state).because(Reason::Verdict(verdict))
    }

    /// Rules that `restart-hold`, a failed install or the wait for a review keeps in the dataplane.
    fn left_over(&self) -> Vec<&Rule> {
        if self.enforcer.inherited() == 0 && self.enforcer.failure().is_none() {
            let has_waiting = self.enforcer.waiting() != 0;
            let rules = self.enforcer.rules().take_while(|_| has_waiting);
            return rules
                .filter(|rule| self.enforcer.is_waiting(&rule.filter))
                .collect();
        }
        let wanted: FxHashSet<_> = self
            .table
            .in_force()
            .map(|(filter, winner)| (filter, winner.actions))
            .collect();
        self.enforcer
            .rules()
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
        let traffic = counts.map(|(id, counts)| RuleTraffic {
            id,
            packets: counts.packets,
            bytes: counts.bytes,
            dropped: counts.dropped,
        });
        Ok(traffic.collect())
    }

    /// The rules in force, in order of precedence, and their guard rails.
    pub fn in_force(&self) -> (Vec<Rule>, Policy) {
        (
            self.enforcer.rules().cloned().collect(),
            self.enforcer.policy.clone(),
        )
    }

    pub fn dataplane(&self) -> Option<&Dataplane> {
        self.enforcer.dataplane.as_ref()
    }

    pub fn dataplane_mut(&mut self) -> Option<&mut Dataplane> {
        self.enforcer.dataplane.as_mut()
    }

    /// How many rules are in each state, and the digest of the announced ones in force.
    pub fn states(&self) -> (BTreeMap<RuleState, usize>, String) {
        let (mut counts, mut digest) = (
            RuleState::ALL.map(|state| (state, 0)),
            RulesDigest::default(),
        );
        for listed in self.everything() {
            counts[listed.state as usize].1 += 1;
            listed
                .announced()
                .into_iter()
                .for_each(|rule| digest.add(rule));
        }
        (counts.into(), digest.finish())
    }

    pub fn inherited(&self) -> usize {
        self.enforcer.inherited()
    }

    pub fn undecided(&self) -> usize {
        self.enforcer.waiting()
    }

    pub fn warnings(&self) -> Vec<String> {
        let damage = self.store.damage().map(String::from);
        [damage, self.install_failure(), self.enforcer.warning()]
            .into_iter()
            .flatten()
            .chain(self.list_statuses().iter().filter_map(ListStatus::warning))
            .chain(self.isis_warnings())
            .collect()
    }

    /// Warnings that must not take this host out of service. A router's or an originator's fault
    /// shows on every edge at once.
    pub fn notices(&self) -> Vec<String> {
        let of_pins = self.dataplane().map(Dataplane::pin_warnings);
        let flaws = self.speaker.flaws().into_iter().map(|flaw| flaw.text);
        of_pins.into_iter().flatten().chain(flaws).collect()
    }

    pub(super) fn install_failure(&self) -> Option<String> {
        let why = self.enforcer.failure()?;
        Some(format!(
            "the last install failed, so older rules are in force: {why}"
        ))
    }

    pub(super) fn overflow(&self) -> Option<String> {
        let mut lsps = self.table.overflowing();
        let (count, first) = (lsps.len(), lsps.next()?);
        Some(format!(
            "the database holds more than {MOST_LEARNED} rules, so some of {count} LSPs are left \
             out, such as {first}"
        ))
    }

    pub fn counters(&self) -> RuleCounters {
        self.counters
    }
}
