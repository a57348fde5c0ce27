//! Which systems count as alive: those that links connect, and for a while those that were.

use std::time::{Duration, Instant};

use isis_proto::{Level, Routing, SystemId};
use rustc_hash::FxHashMap;

/// How long LSPs take to settle after a link changes, for
/// [`Table::set_settling`](super::Table::set_settling). It covers the repeat of a lost CSNP.
pub const SETTLING: Duration = Duration::from_secs(2);
/// How long a system's LSPs may take to reach everyone once it is connected: lost frames, and a few
/// intervals between CSNPs.
const HANDOVER: Duration = Duration::from_secs(30);

/// A system in one level.
pub(super) type Member = (Level, SystemId);

/// The state of a system that is not simply connected or unknown.
#[derive(Debug)]
enum Absence {
    /// Lost at this time. Its strict rules are judged by the last routes that had it.
    Held(Instant, Option<Routing>),
    /// Its hold has ended, and its rules are still in the database.
    Gone,
    /// Connected again at this time. Our copies of its LSPs may still be out of date.
    Returning(Instant),
}

#[derive(Debug, Default)]
pub(super) struct Presence {
    pub routing: Routing,
    /// The least hold, and the wait after a return.
    pub settling: Duration,
    absences: FxHashMap<Member, Absence>,
    /// Lately connected, and with rules in their other level. Each until this time.
    newcomers: FxHashMap<Member, Instant>,
}

impl Presence {
    /// `has_rules` says whether the table holds any of a system.
    pub fn set_routing(&mut self, new: Routing, now: Instant, has_rules: impl Fn(Member) -> bool) {
        let is_connected = |(level, system): Member| new.levels[level].connects(system);
        self.absences.retain(|&member, absence| {
            match (&*absence, is_connected(member)) {
                (Absence::Held(..), is_connected) => return !is_connected,
                (Absence::Gone, true) => *absence = Absence::Returning(now),
                (Absence::Returning(_), false) => *absence = Absence::Gone,
                _ => {}
            }
            has_rules(member)
        });
        for level in Level::BOTH {
            let before = self.routing.levels[level].connected();
            for member in before.map(|system| (level, system)) {
                if !is_connected(member) {
                    let routes = || has_rules(member).then(|| self.routing.clone());
                    (self.absences.entry(member)).or_insert_with(|| Absence::Held(now, routes()));
                }
            }
            let (before, after) = (&self.routing.levels[level], &new.levels[level]);
            for system in after.connected().filter(|&system| !before.connects(system)) {
                if has_rules((level.other(), system)) {
                    self.newcomers.insert((level, system), now + HANDOVER);
                }
            }
        }
        self.routing = new;
    }

    fn end(&self, absence: &Absence, hold: Duration) -> Option<Instant> {
        match absence {
            Absence::Held(since, _) => since.checked_add(hold.max(self.settling)),
            Absence::Returning(since) => since.checked_add(self.settling),
            Absence::Gone => None,
        }
    }

    pub fn next_timeout(&self, hold: Duration) -> Option<Instant> {
        let absences = self.absences.values();
        let ends = absences.filter_map(|absence| self.end(absence, hold));
        ends.chain(self.newcomers.values().copied()).min()
    }

    /// Ends the holds and waits that are over, and returns whether there were any.
    pub fn handle_timeout(&mut self, hold: Duration, now: Instant) -> bool {
        let over: Vec<Member> = (self.absences.iter())
            .filter(|(_, absence)| self.end(absence, hold).is_some_and(|end| end <= now))
            .map(|(&member, _)| member)
            .collect();
        for member in &over {
            if let Some(Absence::Held(_, Some(_))) = self.absences.remove(member) {
                self.absences.insert(*member, Absence::Gone);
            }
        }
        let settled = self.newcomers.extract_if(|_, end| *end <= now).count();
        !over.is_empty() || settled > 0
    }

    /// Whether others may not yet have the system's LSPs, or a way to it.
    pub fn is_newcomer(&self, member @ (level, system): Member) -> bool {
        self.newcomers.contains_key(&member) || !self.routing.levels[level].connects(system)
    }

    /// Whether the system's hold has ended, and its rules are not back in force.
    pub fn is_lost(&self, member: Member) -> bool {
        matches!(
            self.absences.get(&member),
            Some(Absence::Gone | Absence::Returning(_))
        )
    }

    /// Whether no other system of `level` is connected.
    pub fn is_alone_in(&self, level: Level) -> bool {
        self.routing.levels[level].connected().nth(1).is_none()
    }

    /// The routes to judge a system's rules by; `None` if it does not count as alive.
    pub fn routing_for(&self, member @ (level, system): Member) -> Option<&Routing> {
        match self.absences.get(&member) {
            Some(Absence::Held(_, then)) => then.as_ref().or(Some(&self.routing)),
            Some(Absence::Gone | Absence::Returning(_)) => None,
            None => Some(&self.routing).filter(|now| now.levels[level].connects(system)),
        }
    }
}
