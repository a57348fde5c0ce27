//! One peer's rules (its Adj-RIB-In), its policy, and the changes that the engine has yet to hear.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Instant;

use isis_flowspec::{Actions, Filter, OffsetEncoding, Rule, RuleId, community, tlv};

use super::config::Policy;
use super::message::{Table, Update};
use super::{Change, Refused};

/// Refused rules that are kept for `show rules`. Further ones are only counted.
pub const MAX_REFUSED: usize = 1000;
/// NLRI of one filter that differ only in bits that a receiver ignores.
const MAX_SPELLINGS: usize = 8;
/// Octets shown of an NLRI that is no filter.
const SHOWN_OCTETS: usize = 64;

/// One NLRI, as the peer announced it.
#[derive(Debug)]
struct Route {
    /// A hash of its exact bytes, by which the peer withdraws it.
    spelling: RuleId,
    actions: Result<Actions, String>,
    /// Set while it is left over from a lost session.
    held_until: Option<Instant>,
}

#[derive(Debug)]
struct Entry {
    table: Table,
    /// The filter, or a description of an NLRI that is none.
    filter: Result<Filter, String>,
    /// The last one counts.
    routes: Vec<Route>,
    accepted: bool,
}

pub struct Rib {
    policy: Policy,
    entries: BTreeMap<RuleId, Entry>,
    accepted: usize,
    held: usize,
    /// The earliest `held_until`, or earlier.
    next_expiry: Option<Instant>,
    /// Refused only for `max-rules`.
    waiting: BTreeSet<RuleId>,
    unlisted: u64,
    /// Something that the peer still announces is not kept here.
    incomplete: bool,
    /// The same, for a rule that only lacked room.
    crowded_out: bool,
    changes: BTreeMap<RuleId, Change>,
}

impl Rib {
    pub fn new(policy: Policy) -> Self {
        Self {
            policy,
            entries: BTreeMap::new(),
            accepted: 0,
            held: 0,
            next_expiry: None,
            waiting: BTreeSet::new(),
            unlisted: 0,
            incomplete: false,
            crowded_out: false,
            changes: BTreeMap::new(),
        }
    }

    pub fn accepted(&self) -> usize {
        self.accepted
    }

    pub fn refused(&self) -> usize {
        self.entries.len() - self.accepted
    }

    pub fn held(&self) -> usize {
        self.held
    }

    pub fn unlisted(&self) -> u64 {
        self.unlisted
    }

    pub fn next_expiry(&self) -> Option<Instant> {
        self.next_expiry
    }

    pub fn pending_changes(&self) -> usize {
        self.changes.len()
    }

    pub fn take_changes(&mut self) -> Vec<Change> {
        let mut changes: Vec<_> = std::mem::take(&mut self.changes).into_values().collect();
        // What frees room in the LSPs goes before what needs it.
        changes.sort_by_key(|change| matches!(change, Change::Announce(_)));
        changes
    }

    pub fn apply(&mut self, update: &Update<'_>, offsets: OffsetEncoding) {
        if let Some(withdrawn) = &update.withdrawn {
            for nlri in &withdrawn.nlri {
                let spelling = spelling(withdrawn.table, nlri);
                let id = decode(withdrawn.table, nlri, offsets).map_or(spelling, |f| f.id());
                self.remove_routes(id, |_, route| route.spelling == spelling);
            }
            self.fill_room();
        }
        if let Some(announced) = &update.announced {
            let actions = match &update.fault {
                Some(fault) => Err(format!("treated as withdrawn (RFC 7606): {fault}")),
                None => {
                    community::actions(update.communities, update.ipv6_communities, update.next_hop)
                        .map_err(|refusal| refusal.to_string())
                }
            };
            for nlri in &announced.nlri {
                self.announce(announced.table, nlri, offsets, &actions);
            }
        }
        if let Some(table) = update.end_of_rib {
            self.sweep(|of, route| of == table && route.held_until.is_some());
        }
        self.fill_room();
    }

    fn announce(
        &mut self,
        table: Table,
        nlri: &[u8],
        offsets: OffsetEncoding,
        actions: &Result<Actions, String>,
    ) {
        let spelling = spelling(table, nlri);
        let (id, filter, actions) = match decode(table, nlri, offsets) {
            Ok(filter) => (filter.id(), Ok(filter), actions.clone()),
            Err(reason) => {
                let shown = hex::encode(&nlri[..nlri.len().min(SHOWN_OCTETS)]);
                let more = if nlri.len() > SHOWN_OCTETS { "..." } else { "" };
                (
                    spelling,
                    Err(format!("{table} NLRI {shown}{more}")),
                    Err(reason),
                )
            }
        };
        let new = Entry {
            table,
            filter,
            routes: Vec::with_capacity(1),
            accepted: false,
        };
        let entry = self.entries.entry(id).or_insert(new);
        self.held -= usize::from(entry.is_held());
        entry
            .routes
            .retain(|route| route.spelling != spelling && route.held_until.is_none());
        if entry.routes.len() == MAX_SPELLINGS {
            entry.routes.remove(0);
        }
        entry.routes.push(Route {
            spelling,
            actions,
            held_until: None,
        });
        self.judge(id);
        self.trim_refused(id);
    }

    /// Keeps the refused rules bounded by forgetting `id`, if it is one too many.
    fn trim_refused(&mut self, id: RuleId) {
        if self.refused() > MAX_REFUSED && self.entries.get(&id).is_some_and(|e| !e.accepted) {
            self.unlisted += 1;
            self.incomplete = true;
            self.crowded_out |= self.waiting.contains(&id);
            self.remove_routes(id, |_, _| true);
        }
    }

    /// Decides what becomes of an entry, and tells the engine.
    fn judge(&mut self, id: RuleId) {
        let Some(entry) = self.entries.get_mut(&id) else {
            return;
        };
        self.accepted -= usize::from(entry.accepted);
        self.waiting.remove(&id);
        let mut verdict = entry.rule(&self.policy);
        if verdict.is_ok() && self.accepted >= self.policy.max_rules {
            self.waiting.insert(id);
            verdict = Err(format!(
                "the peer is at its max-rules of {}",
                self.policy.max_rules
            ));
        }
        entry.accepted = verdict.is_ok();
        self.accepted += usize::from(entry.accepted);
        let change = match verdict {
            Ok(rule) => Change::Announce(rule),
            Err(reason) => {
                let filter = entry.filter.clone().ok();
                Change::Refuse(Refused {
                    id,
                    filter,
                    text: entry.text(),
                    reason,
                })
            }
        };
        self.changes.insert(id, change);
    }

    fn fill_room(&mut self) {
        while self.accepted < self.policy.max_rules
            && let Some(id) = self.waiting.pop_first()
        {
            self.judge(id);
        }
    }

    fn remove_routes(&mut self, id: RuleId, gone: impl Fn(Table, &Route) -> bool) {
        let Some(entry) = self.entries.get_mut(&id) else {
            return;
        };
        let (table, before, was_held) = (entry.table, entry.routes.len(), entry.is_held());
        entry.routes.retain(|route| !gone(table, route));
        if entry.routes.is_empty() {
            self.accepted -= usize::from(entry.accepted);
            self.held -= usize::from(was_held);
            self.entries.remove(&id);
            self.waiting.remove(&id);
            self.changes.insert(id, Change::Withdraw(id));
        } else if entry.routes.len() < before {
            self.judge(id);
        }
    }

    /// Removes held routes.
    fn sweep(&mut self, gone: impl Fn(Table, &Route) -> bool) {
        if self.held == 0 {
            return;
        }
        let held = self.entries.iter().filter(|(_, entry)| entry.is_held());
        for id in held.map(|(id, _)| *id).collect::<Vec<_>>() {
            self.remove_routes(id, &gone);
        }
        self.fill_room();
    }

    /// The session is lost: its rules stay for `rule-hold`. A further loss extends no earlier hold.
    pub fn hold_all(&mut self, now: Instant) {
        for route in self
            .entries
            .values_mut()
            .flat_map(|entry| &mut entry.routes)
        {
            route.held_until.get_or_insert(now + self.policy.rule_hold);
        }
        self.held = self.entries.len();
        (self.incomplete, self.crowded_out) = (false, false);
        self.expire(now);
    }

    pub fn expire(&mut self, now: Instant) {
        self.sweep(|_, route| route.held_until.is_some_and(|until| until <= now));
        let routes = self.entries.values().flat_map(|entry| &entry.routes);
        self.next_expiry = routes.filter_map(|route| route.held_until).min();
    }

    pub fn clear(&mut self) {
        while let Some((&id, _)) = self.entries.first_key_value() {
            self.remove_routes(id, |_, _| true);
        }
    }

    /// Judges every rule anew. Those in force keep their place under `max-rules`.
    pub fn set_policy(&mut self, policy: Policy, now: Instant) {
        if policy == self.policy {
            return;
        }
        self.policy = policy;
        self.crowded_out |= self.incomplete;
        let mut order: Vec<_> = self
            .entries
            .iter()
            .map(|(id, e)| (!e.accepted, *id))
            .collect();
        order.sort_unstable();
        let limit = now + self.policy.rule_hold;
        for entry in self.entries.values_mut() {
            entry.accepted = false;
            for route in &mut entry.routes {
                route.held_until = route.held_until.map(|until| until.min(limit));
            }
        }
        self.accepted = 0;
        for (_, id) in order {
            self.judge(id);
        }
        self.expire(now);
    }

    /// Whether to ask the peer for its rules again, since one that was not kept may now pass.
    pub fn take_refresh_wish(&mut self) -> bool {
        let wish = self.crowded_out && self.accepted < self.policy.max_rules;
        if wish {
            (self.incomplete, self.crowded_out) = (false, false);
        }
        wish
    }
}

impl Entry {
    /// All of an entry's routes are held, or none is.
    fn is_held(&self) -> bool {
        self.routes
            .last()
            .is_some_and(|route| route.held_until.is_some())
    }

    fn actions(&self) -> Result<Actions, String> {
        self.routes
            .last()
            .map_or_else(|| Err("withdrawn".into()), |route| route.actions.clone())
    }

    fn rule(&self, policy: &Policy) -> Result<Rule, String> {
        let actions = self.actions()?;
        let filter = self.filter.clone()?;
        if !policy.destinations.is_empty() {
            let destination = (filter.destination().and_then(|prefix| prefix.network()))
                .ok_or("this peer's rules need a destination prefix within its `destinations`")?;
            if !policy
                .destinations
                .iter()
                .any(|allowed| allowed.contains(&destination))
            {
                return Err(format!(
                    "{destination} is outside this peer's `destinations`"
                ));
            }
        }
        let rule = Rule {
            filter,
            actions,
            strict: policy.strict,
            leak: policy.leak,
        };
        tlv::check_fits(&rule).map_err(|error| error.to_string())?;
        Ok(rule)
    }

    fn text(&self) -> String {
        match (&self.filter, self.actions()) {
            (Ok(filter), Ok(actions)) => Rule::new(filter.clone(), actions).to_string(),
            (Ok(filter), Err(_)) => filter.to_string(),
            (Err(description), _) => description.clone(),
        }
    }
}

fn decode(table: Table, nlri: &[u8], offsets: OffsetEncoding) -> Result<Filter, String> {
    if table.vpn {
        return Err("VPN FlowSpec (SAFI 134) cannot be carried in IS-IS".into());
    }
    Filter::decode(table.family, nlri, offsets).map_err(|error| {
        let (other, setting) = match offsets {
            OffsetEncoding::Rfc8956 => (OffsetEncoding::Legacy, true),
            OffsetEncoding::Legacy => (OffsetEncoding::Rfc8956, false),
        };
        match Filter::decode(table.family, nlri, other) {
            Ok(_) => {
                format!("malformed: {error}; try `legacy-ipv6-offset = {setting}` for this peer")
            }
            Err(_) => format!("malformed: {error}"),
        }
    })
}

/// Also serves as the ID of an NLRI that is no filter, which never leaves this node.
fn spelling(table: Table, nlri: &[u8]) -> RuleId {
    let mut hasher = DefaultHasher::new();
    (table.to_wire(), nlri).hash(&mut hasher);
    RuleId(hasher.finish())
}
