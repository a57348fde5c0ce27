//! An agent's rule table beside its simulated IS-IS node, joined as the daemon joins them.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use isis_flowspec::table::{Announcer, LONGEST_CHECK, Policy, Recovery, SETTLING, Source, Table};
use isis_flowspec::tlv::CodePoints;
use isis_flowspec::{Filter, Rule};
use isis_proto::{Event, Memory, Node, Time};

pub struct Agent {
    pub table: Table,
    announcer: Announcer,
    pub recovery: Recovery,
    pub start: Instant,
    /// What a crash would leave.
    pub stored: Memory,
    /// The LSPs wait until the stored copies have been checked against their originals.
    checks_copies: bool,
}

impl Agent {
    /// Starts a run on a new node, with the rules that it has stored.
    pub fn start<'a>(
        node: &mut Node,
        (start, clock): (Instant, Time),
        hold: Duration,
        downtime: Duration,
        stored: impl Iterator<Item = &'a Rule>,
    ) -> Self {
        let mut recovery = Recovery::new(start, downtime);
        recovery.awaits_peers = downtime != Duration::MAX;
        let policy = Policy {
            unreachable_hold: hold,
            ..Policy::default()
        };
        let config = node.config();
        let mut table = Table::new(
            config.net.system,
            config.levels,
            CodePoints::default(),
            policy,
        );
        table.set_settling(SETTLING);
        let mut announcer = Announcer::default();
        assert_eq!(announcer.recall(&mut table, node.recalled_items()), []);
        stored.for_each(|rule| table.set_own(Source::Command, rule));
        let checks_copies = announcer.has_recalled_copies();
        if checks_copies {
            node.defer_items(clock + LONGEST_CHECK);
        }
        Self {
            start,
            stored: node.memory(),
            checks_copies,
            table,
            announcer,
            recovery,
        }
    }

    pub fn hear(&mut self, event: Event, now: Instant) {
        match event {
            Event::Opaque { level, id, values } => {
                assert_eq!(self.table.set_lsp_at(level, id, &values, now), []);
            }
            Event::Routing(routing) => self.table.set_routing(routing, now),
            Event::InStep => self.recovery.in_step_since = Some(now),
            _ => {}
        }
    }

    pub fn publish(&mut self, node: &mut Node, now: Instant) {
        self.table.handle_timeout(now);
        self.announcer
            .set_recovery(&mut self.table, &self.recovery, now);
        (self.announcer).offer(&mut self.table, |changes| node.offer_items(changes));
        if self.recovery.has_relearned && std::mem::take(&mut self.checks_copies) {
            node.defer_items(Time::ZERO);
        }
    }

    pub fn in_force(&self) -> BTreeSet<Filter> {
        self.table
            .in_force()
            .map(|(filter, _)| filter.clone())
            .collect()
    }
}
