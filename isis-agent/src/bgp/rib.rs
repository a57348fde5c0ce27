//! One peer's rules (its Adj-RIB-In), its policy, and the changes that the engine has yet to hear.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use isis_flowspec::community::Requested;
use isis_flowspec::{Filter, OffsetEncoding, RuleId};

use super::blackhole;
use super::message::{Reach, Restart, Safi, Table, Tables, Update};
use super::room::{Rank, Room};
use super::route::{Hold, NoFilter, Purpose, Route, RouteKey};
use super::{Change, Refused};
use crate::config::bgp::Policy;

/// Refused rules that are kept for `show rules`. Further ones are only counted.
pub const MAX_REFUSED: usize = 1000;
/// The most NLRI that are kept for one filter. They differ only in bits that a receiver ignores.
const MAX_ENCODINGS: usize = 8;

#[derive(Debug)]
struct Entry {
    filter: Result<Filter, NoFilter>,
    /// The last one counts.
    routes: Vec<Route>,
    /// `None` if the policy refuses it for another reason than `max-rules`.
    rank: Option<Rank>,
}

pub struct Rib {
    policy: Policy,
    entries: BTreeMap<RuleId, Entry>,
    room: Room,
    held: usize,
    /// The earliest end of a hold, or earlier; `None` only if no route has one.
    next_expiry: Option<Instant>,
    unlisted: u64,
    /// The peer still announces a route that was not kept here.
    incomplete: bool,
    /// The same, for a rule that only lacked room.
    dropped_routes: bool,
    changes: BTreeMap<RuleId, Change>,
}

impl Rib {
    pub fn new(policy: Policy) -> Self {
        Self {
            policy,
            entries: BTreeMap::new(),
            room: Room::default(),
            held: 0,
            next_expiry: None,
            unlisted: 0,
            incomplete: false,
            dropped_routes: false,
            changes: BTreeMap::new(),
        }
    }

    pub fn accepted(&self) -> usize {
        self.room.placed()
    }

    pub fn refused(&self) -> usize {
        self.entries.len() - self.accepted()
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
        // Withdrawals go first, since they free room in the LSPs for the announcements.
        changes.sort_by_key(|change| matches!(change, Change::Announce(_)));
        changes
    }

    /// Returns how many of the routes are rules or their withdrawals.
    pub fn apply(&mut self, update: &Update<'_>, offsets: OffsetEncoding) -> usize {
        let mut rules = 0;
        for withdrawn in &update.withdrawn {
            rules += self.withdraw(withdrawn, offsets);
        }
        self.fill_room();
        for announced in &update.announced {
            rules += match announced.table.safi {
                Safi::Unicast => self.announce_unicast(announced, update, offsets),
                _ => self.announce_flowspec(announced, update, offsets),
            };
        }
        if let Some(table) = update.end_of_rib {
            self.sweep(|route| route.table == table && route.hold.is_some());
        }
        self.fill_room();
        rules
    }

    fn key(&self, table: Table, nlri: &[u8], offsets: OffsetEncoding) -> Option<RouteKey> {
        if table.safi != Safi::Unicast {
            return Some(RouteKey::flowspec(table, nlri, offsets));
        }
        let template = &self.policy.blackholing.as_ref()?.rule;
        Some(RouteKey::blackhole(
            blackhole::prefix(table.family, nlri)?,
            template,
        ))
    }

    fn withdraw(&mut self, reach: &Reach<'_>, offsets: OffsetEncoding) -> usize {
        let before = self.entries.len();
        for nlri in &reach.nlri {
            if !self.entries.is_empty()
                && let Some(key) = self.key(reach.table, nlri, offsets)
            {
                self.remove_routes(key.id, |route| route.nlri_hash == key.nlri_hash);
            }
        }
        match reach.table.safi {
            Safi::Unicast => before - self.entries.len(),
            _ => reach.nlri.len(),
        }
    }

    fn announce_flowspec(
        &mut self,
        reach: &Reach<'_>,
        update: &Update<'_>,
        offsets: OffsetEncoding,
    ) -> usize {
        let requested = match &update.fault {
            Some(fault) => Err(format!("treated as withdrawn (RFC 7606): {fault}")),
            None => Requested::read(update.communities, update.ipv6_communities, update.next_hop)
                .map_err(|refusal| refusal.to_string()),
        };
        for nlri in &reach.nlri {
            let key = RouteKey::flowspec(reach.table, nlri, offsets);
            self.announce(key, reach.table, Purpose::FlowSpec(requested.clone()), None);
        }
        reach.nlri.len()
    }

    /// A route that is no blackhole is not kept. It only withdraws an earlier blackhole for its
    /// prefix.
    fn announce_unicast(
        &mut self,
        reach: &Reach<'_>,
        update: &Update<'_>,
        offsets: OffsetEncoding,
    ) -> usize {
        let blackholing = self.policy.blackholing.as_ref();
        let marks = blackholing.map(|b| b.marks(update)).unwrap_or_default();
        if marks.is_empty() || update.fault.is_some() {
            return self.withdraw(reach, offsets);
        }
        for nlri in &reach.nlri {
            if let Some(prefix) = blackhole::prefix(reach.table.family, nlri)
                && let Some(key) = self.key(reach.table, nlri, offsets)
            {
                self.announce(
                    key,
                    reach.table,
                    Purpose::Blackhole(prefix, marks.clone()),
                    None,
                );
            }
        }
        reach.nlri.len()
    }

    fn announce(&mut self, key: RouteKey, table: Table, purpose: Purpose, hold: Option<Hold>) {
        let RouteKey {
            id,
            nlri_hash,
            filter,
        } = key;
        let entry = self.entries.entry(id).or_insert_with(|| Entry {
            filter,
            routes: Vec::with_capacity(1),
            rank: None,
        });
        self.held -= usize::from(entry.is_held());
        entry.routes.retain(|route| route.nlri_hash != nlri_hash);
        if entry.routes.len() == MAX_ENCODINGS {
            entry.routes.remove(0);
        }
        entry.routes.push(Route {
            table,
            nlri_hash,
            purpose,
            hold,
        });
        // What the present session has announced goes before what is left over.
        entry.routes.sort_by_key(|route| route.hold.is_none());
        self.held += usize::from(entry.is_held());
        self.apply_policy(id);
        self.trim_refused(id);
        self.fill_room();
    }

    /// Keeps the refused rules bounded by forgetting `id`, if it is one too many.
    fn trim_refused(&mut self, id: RuleId) {
        let entry = self.entries.get(&id);
        let Some(entry) = entry.filter(|entry| !entry.is_accepted(&self.room)) else {
            return;
        };
        if self.refused() > MAX_REFUSED {
            self.unlisted += 1;
            self.incomplete = true;
            self.dropped_routes |= entry.rank.is_some();
            entry.rank.iter().for_each(|rank| self.room.forget(rank));
            self.remove_routes(id, |_| true);
        }
    }

    /// Applies the policy to an entry, and queues the result for the engine.
    fn apply_policy(&mut self, id: RuleId) {
        let Some(entry) = self.entries.get_mut(&id) else {
            return;
        };
        let Some(route) = entry.routes.last() else {
            return;
        };
        let verdict = route.rule(&entry.filter, &self.policy);
        entry.rank.iter().for_each(|old| self.room.remove(old));
        entry.rank = verdict.as_ref().ok().map(Rank::of);
        let add = |rank| self.room.add(rank, self.policy.max_rules);
        let displaced = entry.rank.clone().and_then(add);
        match verdict {
            Ok(rule) if entry.is_accepted(&self.room) => {
                self.changes.insert(id, Change::Announce(rule));
            }
            verdict => self.refuse(id, verdict.err()),
        }
        if let Some(displaced) = displaced {
            self.refuse(displaced, None);
            self.trim_refused(displaced);
        }
    }

    /// Tells the engine that an entry is refused for `reason`, or else for `max-rules`.
    fn refuse(&mut self, id: RuleId, reason: Option<String>) {
        let entry = self.entries.get(&id);
        let Some((entry, route)) = entry.zip(entry.and_then(|entry| entry.routes.last())) else {
            return;
        };
        let most = self.policy.max_rules;
        let refused = Refused {
            id,
            filter: entry.filter.clone().ok(),
            text: route.text(&entry.filter, &self.policy),
            reason: reason.unwrap_or_else(|| format!("the peer is at its max-rules of {most}")),
        };
        self.changes.insert(id, Change::Refuse(refused));
    }

    fn fill_room(&mut self) {
        while let Some(id) = self.room.next(self.policy.max_rules) {
            self.apply_policy(id);
        }
    }

    fn remove_routes(&mut self, id: RuleId, gone: impl Fn(&Route) -> bool) {
        let Some(entry) = self.entries.get_mut(&id) else {
            return;
        };
        let before = entry.routes.len();
        self.held -= usize::from(entry.is_held());
        entry.routes.retain(|route| !gone(route));
        self.held += usize::from(entry.is_held());
        if entry.routes.is_empty() {
            entry.rank.iter().for_each(|rank| self.room.remove(rank));
            self.entries.remove(&id);
            self.changes.insert(id, Change::Withdraw(id));
        } else if entry.routes.len() < before {
            self.apply_policy(id);
        }
    }

    /// Removes routes that have a hold.
    fn sweep(&mut self, gone: impl Fn(&Route) -> bool) {
        if self.next_expiry.is_none() {
            return;
        }
        let entries = self.entries.iter();
        let affected = entries.filter(|(_, entry)| entry.routes.iter().any(&gone));
        for id in affected.map(|(id, _)| *id).collect::<Vec<_>>() {
            self.remove_routes(id, &gone);
        }
        self.fill_room();
        self.next_expiry = self
            .routes()
            .filter_map(|route| Some(route.hold?.end()))
            .min();
    }

    fn routes(&mut self) -> impl Iterator<Item = &mut Route> {
        (self.entries.values_mut()).flat_map(|entry| &mut entry.routes)
    }

    /// The session is lost. Its rules stay for `rule-hold`, or through a graceful `restart`. A
    /// further loss extends no hold, and ends an earlier restart (RFC 4724 section 4.2).
    pub fn hold_all(&mut self, now: Instant, restart: Option<Restart>) {
        let rule_hold = now + self.policy.rule_hold;
        for route in self.routes() {
            let restart = restart.filter(|restart| restart.tables.contains(route.table));
            route.hold = Some(match route.hold {
                Some(earlier) => Hold {
                    restart: None,
                    ..earlier
                },
                None => Hold {
                    rule_hold,
                    restart: restart.map(|restart| now + restart.time),
                },
            });
        }
        self.held = self.entries.len();
        self.expect_all();
        self.next_expiry = Some(now);
        self.expire(now);
    }

    /// Ends a graceful restart but for the `preserved` tables, whose End-of-RIB may take `time`.
    pub fn end_restart(&mut self, preserved: Tables, time: Duration, now: Instant) {
        for route in self.routes() {
            if let Some(hold) = &mut route.hold {
                let goes_on = hold.restart.is_some() && preserved.contains(route.table);
                hold.restart = goes_on.then(|| now + time);
            }
        }
        self.expire(now);
    }

    pub fn expire(&mut self, now: Instant) {
        self.sweep(|route| route.hold.is_some_and(|hold| hold.end() <= now));
    }

    pub fn clear(&mut self) {
        while let Some((&id, _)) = self.entries.first_key_value() {
            self.remove_routes(id, |_| true);
        }
    }

    /// Applies a new policy to every rule. Those in force keep their place under `max-rules`.
    pub fn set_policy(&mut self, policy: Policy, now: Instant) {
        if policy == self.policy {
            return;
        }
        let old = std::mem::replace(&mut self.policy, policy);
        self.dropped_routes |= self.incomplete;
        let mut order: Vec<_> = self
            .entries
            .iter()
            .map(|(id, e)| (!e.is_accepted(&self.room), *id))
            .collect();
        order.sort_unstable();
        let limit = now + self.policy.rule_hold;
        for entry in self.entries.values_mut() {
            for hold in entry.routes.iter_mut().flat_map(|route| &mut route.hold) {
                hold.rule_hold = hold.rule_hold.min(limit);
            }
        }
        self.room.clear();
        for (_, id) in order {
            self.apply_policy(id);
        }
        if old.blackholing != self.policy.blackholing {
            self.remake_blackholes(&old);
        }
        self.expire(now);
    }

    /// Makes each blackhole's rule anew, and forgets those whose communities no longer count.
    fn remake_blackholes(&mut self, old: &Policy) {
        let is_blackhole = |route: &Route| route.table.safi == Safi::Unicast;
        let mut routes = Vec::new();
        for (id, entry) in &self.entries {
            let own = entry.routes.iter().filter(|route| is_blackhole(route));
            routes.extend(own.map(|route| (!entry.is_accepted(&self.room), *id, route.clone())));
        }
        routes.sort_by_key(|(is_refused, ..)| *is_refused);
        for (_, id, _) in &routes {
            self.remove_routes(*id, is_blackhole);
        }
        if let Some(new) = self.policy.blackholing.clone() {
            for (.., route) in routes {
                if let Purpose::Blackhole(prefix, marks) = &route.purpose
                    && marks.iter().any(|mark| new.communities.contains(mark))
                {
                    let key = RouteKey::blackhole(*prefix, &new.rule);
                    self.announce(key, route.table, route.purpose, route.hold);
                }
            }
            // Routes with a community that counts only now were not kept.
            self.dropped_routes |= (old.blackholing.as_ref())
                .is_some_and(|old| new.communities.iter().any(|c| !old.communities.contains(c)));
        }
        self.fill_room();
    }

    /// Whether to ask the peer for its rules again, since one that was not kept may now pass.
    pub fn take_refresh_needed(&mut self) -> bool {
        let is_needed = self.dropped_routes && self.accepted() < self.policy.max_rules;
        if is_needed {
            self.expect_all();
        }
        is_needed
    }

    fn expect_all(&mut self) {
        (self.incomplete, self.dropped_routes) = (false, false);
        self.room.expect_forgotten();
    }
}

impl Entry {
    fn is_accepted(&self, room: &Room) -> bool {
        self.rank.as_ref().is_some_and(|rank| room.has_placed(rank))
    }

    fn is_held(&self) -> bool {
        self.routes.last().is_some_and(|route| route.hold.is_some())
    }
}
