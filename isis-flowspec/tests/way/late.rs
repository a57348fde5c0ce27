//! A rule that comes by several ways, one of which is behind the others.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use isis_flowspec::Rule;
use isis_flowspec::table::{Announcer, Policy, Recovery, SETTLING, Source, Table, Verdict};
use isis_flowspec::tlv::{self, CodePoints, LeakedFrom};
use isis_proto::Level::{self, L1, L2};
use isis_proto::{Item, ItemKey, Levels, NodeId, RouteTable, Routing, sim};

const HOLD: Duration = Duration::from_secs(300);
const ORIGINATOR: usize = 1;
const FAST: usize = 2;
const SLOW: usize = 3;
const ALL: &[usize] = &[ORIGINATOR, FAST, SLOW];
const LEAKERS: &[usize] = &[FAST, SLOW];

/// System 0, at both levels, and the one rule of [`ORIGINATOR`].
struct Listener {
    table: Table,
    announcer: Announcer,
    /// What its own LSPs carry.
    items: BTreeMap<(Level, ItemKey), Item>,
    recovery: Recovery,
    now: Instant,
}

impl Listener {
    fn new(hold: Duration, level_1: &[usize], level_2: &[usize]) -> Self {
        let policy = Policy {
            unreachable_hold: hold,
            ..Policy::default()
        };
        let now = Instant::now();
        let mut listener = Self {
            table: Table::new(sim::system(0), Levels::Both, CodePoints::default(), policy),
            announcer: Announcer::default(),
            items: BTreeMap::new(),
            recovery: Recovery::new(now, Duration::ZERO),
            now,
        };
        listener.table.set_settling(SETTLING);
        listener.recovery.in_step_since = Some(now);
        listener.connect(level_1, level_2);
        listener
    }

    /// Its next run, which has the copies of this one.
    fn restart(self, level_1: &[usize], level_2: &[usize]) -> Self {
        let mut next = Self::new(HOLD, level_1, level_2);
        next.items = self.items;
        let items = (next.items.iter()).map(|(&(level, key), item)| (level, key, item.clone()));
        assert_eq!(next.announcer.recall(&mut next.table, items.collect()), []);
        next.wait(0);
        next
    }

    fn connect(&mut self, level_1: &[usize], level_2: &[usize]) {
        let mut routing = Routing::default();
        for (level, others) in [(L1, level_1), (L2, level_2)] {
            let systems = [0].iter().chain(others).map(|&index| sim::system(index));
            routing.levels[level] = Arc::new(RouteTable::new(systems.collect(), Vec::new()));
        }
        self.table.set_routing(routing, self.now);
        self.wait(0);
    }

    /// Whether the rule is in force after `system`'s LSP has come with it, or without.
    fn hear(&mut self, level: Level, system: usize, has_rule: bool) -> bool {
        let rule: Rule = "match source 192.0.2.1 then discard with leak"
            .parse()
            .unwrap();
        let from = (system != ORIGINATOR).then_some(LeakedFrom {
            down: level == L1,
            originator: sim::system(ORIGINATOR),
        });
        let entry = tlv::encode_entry(&rule, from, &CodePoints::default()).unwrap();
        let values = Vec::from_iter(has_rule.then(|| [vec![tlv::flags(&rule)], entry].concat()));
        let id = NodeId::from(sim::system(system)).fragment(1);
        assert_eq!(self.table.set_lsp_at(level, id, &values, self.now), []);
        self.wait(0)
    }

    /// Whether the rule is in force afterwards.
    fn wait(&mut self, seconds: u64) -> bool {
        self.now += Duration::from_secs(seconds);
        self.table.handle_timeout(self.now);
        (self.announcer).set_recovery(&mut self.table, &self.recovery, self.now);
        self.announcer.offer(&mut self.table, |changes| {
            for change in changes {
                match change.item {
                    Some(item) => self.items.insert((change.level, change.key), item),
                    None => self.items.remove(&(change.level, change.key)),
                };
            }
            Vec::new()
        });
        self.table.in_force().next().is_some()
    }

    /// The levels into which it leaks the rule.
    fn copies(&self) -> Vec<Level> {
        self.items.keys().map(|&(level, _)| level).collect()
    }
}

/// The rule has come and gone by the way of [`FAST`].
fn after_a_withdrawal(hold: Duration) -> Listener {
    let mut listener = Listener::new(hold, &[], LEAKERS);
    assert!(listener.hear(L2, FAST, true));
    assert!(!listener.hear(L2, FAST, false));
    listener
}

#[test]
fn a_late_copy_is_neither_enforced_nor_leaked_until_its_withdrawal_is_forgotten() {
    for (hold, memory) in [(HOLD, 60), (Duration::ZERO, 2)] {
        let mut listener = after_a_withdrawal(hold);
        assert!(!listener.hear(L2, SLOW, true));
        let verdicts = Vec::from_iter(listener.table.verdicts().map(|(.., verdict)| verdict));
        let [Verdict::Superseded(Source::Isis(place))] = verdicts[..] else {
            panic!("{verdicts:?}");
        };
        assert_eq!(place.lsp.system, sim::system(FAST));
        assert!(!listener.wait(memory - 1) && listener.copies().is_empty());
        assert!(listener.wait(1) && listener.copies() == [L1]);
        assert_eq!(listener.table.next_timeout(), None);
    }
}

#[test]
fn any_system_that_withdrew_a_rule_brings_it_back_at_once() {
    for first in [FAST, SLOW] {
        let mut listener = Listener::new(HOLD, &[], LEAKERS);
        for has_rule in [true, false] {
            listener.hear(L2, FAST, has_rule);
            assert_eq!(listener.hear(L2, SLOW, has_rule), has_rule);
        }
        assert!(listener.hear(L2, first, true));
    }
    let mut listener = after_a_withdrawal(HOLD);
    assert!(!listener.hear(L2, SLOW, true));
    assert!(listener.hear(L2, FAST, true));
    assert!(listener.hear(L2, FAST, false), "the other copy counts too");
}

#[test]
fn a_copy_that_was_unreachable_at_the_withdrawal_does_not_bring_the_rule_back() {
    let mut listener = Listener::new(HOLD, &[], &[FAST]);
    listener.hear(L2, SLOW, true);
    assert!(listener.hear(L2, FAST, true));
    assert!(!listener.hear(L2, FAST, false));
    listener.connect(&[], LEAKERS);
    assert!(!listener.wait(5));
}

#[test]
fn only_so_many_withdrawals_of_one_filter_are_remembered() {
    let leakers = Vec::from_iter(10..75);
    for (leaker, is_remembered) in [(73, true), (74, false)] {
        let mut listener = Listener::new(HOLD, &[], &leakers);
        for has_rule in [true, false] {
            for &leaker in &leakers {
                listener.hear(L2, leaker, has_rule);
            }
        }
        assert_eq!(listener.hear(L2, leaker, true), is_remembered);
    }
}

#[test]
fn leakers_may_take_over_from_each_other() {
    let mut listener = Listener::new(HOLD, &[], &[FAST, SLOW, 4]);
    let steps = [
        (FAST, true),
        (SLOW, true),
        (FAST, false),
        (4, true),
        (SLOW, false),
    ];
    for (leaker, has_rule) in steps {
        assert!(listener.hear(L2, leaker, has_rule));
    }
}

#[test]
fn what_the_originator_has_withdrawn_comes_back_by_no_other_way() {
    for (level, system) in [(L1, SLOW), (L2, SLOW), (L2, ORIGINATOR)] {
        let mut listener = Listener::new(Duration::ZERO, ALL, ALL);
        assert!(listener.hear(L1, ORIGINATOR, true));
        assert!(!listener.hear(L1, ORIGINATOR, false));
        listener.wait(50);
        assert!(!listener.hear(level, system, true));
        assert!(listener.hear(L1, ORIGINATOR, true));
    }
}

/// Otherwise two leakers would each wait for the other.
#[test]
fn a_lost_originator_that_returns_does_not_wait_for_the_leakers_that_gave_it_up() {
    let mut listener = Listener::new(HOLD, ALL, LEAKERS);
    listener.hear(L1, ORIGINATOR, true);
    listener.hear(L2, FAST, true);
    listener.connect(LEAKERS, LEAKERS);
    listener.wait(HOLD.as_secs());
    assert!(!listener.hear(L2, FAST, false));
    listener.connect(ALL, LEAKERS);
    assert!(listener.wait(2) && listener.copies() == [L2]);
}

#[test]
fn a_copy_stays_until_the_original_has_had_the_time_to_reach_everyone() {
    for is_withdrawn in [false, true] {
        let mut listener = Listener::new(HOLD, ALL, LEAKERS);
        listener.hear(L1, ORIGINATOR, true);
        listener.hear(L2, ORIGINATOR, true);
        listener.connect(ALL, ALL);
        listener.wait(29);
        assert_eq!(listener.copies(), [L2]);
        match is_withdrawn {
            true => listener.hear(L2, ORIGINATOR, false),
            false => listener.wait(1),
        };
        assert_eq!(listener.copies(), []);
    }
}

#[test]
fn a_restarted_leaker_brings_no_rule_of_its_own_area_down() {
    let mut listener = Listener::new(HOLD, ALL, LEAKERS);
    listener.hear(L1, ORIGINATOR, true);
    let mut listener = listener.restart(LEAKERS, LEAKERS);
    listener.hear(L2, SLOW, true);
    assert!(!listener.copies().contains(&L1));
    // The area has stayed split.
    listener.wait(HOLD.as_secs());
    assert_eq!(listener.copies(), [L1]);
}

#[test]
fn a_leaker_that_restarts_cut_off_from_a_level_checks_its_copies_when_that_returns() {
    let mut listener = Listener::new(HOLD, LEAKERS, ALL);
    listener.hear(L2, ORIGINATOR, true);
    let mut listener = listener.restart(LEAKERS, &[]);
    assert_eq!(listener.copies(), [L1]);
    listener.connect(LEAKERS, ALL);
    assert_eq!(listener.copies(), []);
}
