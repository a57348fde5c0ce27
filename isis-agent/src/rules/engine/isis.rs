//! The engine's side of IS-IS: the rules that it learns there, and those that it announces.

use std::time::{Duration, Instant};

use isis_flowspec::table::{LONGEST_CHECK, Learned, Recovery, SETTLING, WITHDRAWAL_MEMORY};
use isis_proto::FlawKind;

use super::Engine;
use super::rows::{Listed, Reason};
use crate::config::Config;
use crate::isis::{self, Speaker};
use crate::rules::snapshot::RuleState;

/// How often to look whether the last run's rules are still waited for.
const REVIEW_INTERVAL: Duration = Duration::from_secs(1);

/// No batch of changes takes this long. If one hangs, the LSPs are refreshed again after it.
const LONGEST_HOLD: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct IsisSide {
    /// Whether all that an earlier run had learned can have been learned again.
    pub in_step: bool,
    /// `None` until the first configuration.
    recovery: Option<Recovery>,
    last_review: Option<Instant>,
    /// The LSPs wait until then, or until the stored copies have been checked against their originals.
    check_end: Option<Instant>,
    /// The LSPs wait for the end of a batch of changes.
    holds_lsps: bool,
    /// More than one level's LSPs can hold.
    pub lsp_octets: usize,
    /// The highest fragment number that `max-fragments` allows.
    pub last_fragment: u8,
}

impl IsisSide {
    pub fn new(config: &Config) -> Self {
        Self {
            last_fragment: config.isis.last_fragment(),
            ..Self::default()
        }
    }

    pub fn max_fragments(&self) -> usize {
        usize::from(self.last_fragment) + 1
    }

    /// Keeps the network from seeing a change that is half made, or not yet committed.
    pub fn hold_lsps(&mut self, speaker: &Speaker) {
        if !std::mem::replace(&mut self.holds_lsps, true) {
            speaker.defer_items(LONGEST_HOLD);
        }
    }

    pub fn release_lsps(&mut self, speaker: &Speaker) {
        if std::mem::take(&mut self.holds_lsps) {
            let left = self
                .check_end
                .map(|end| end.saturating_duration_since(Instant::now()));
            speaker.defer_items(left.unwrap_or_default());
        }
    }
}

impl Engine {
    pub(super) fn configure_isis(&mut self, config: &Config) {
        self.table.set_leaking(config.flowspec.leak);
        self.isis.lsp_octets = config.isis.max_fragments() * usize::from(config.isis.lsp_mtu());
        if self.isis.recovery.is_none() {
            self.table.set_settling(SETTLING);
            self.isis.recovery = Some(Recovery::new(Instant::now(), self.speaker.downtime()));
            let items = self.speaker.recalled_items();
            let unreadable = self.announcer.recall(&mut self.table, items);
            self.speaker.offer_items(unreadable);
            if self.announcer.has_recalled_copies() {
                self.isis.check_end = Some(Instant::now() + LONGEST_CHECK);
                self.isis.hold_lsps(&self.speaker);
            }
        }
    }

    /// Applies the settings of IS-IS. Smaller LSPs may lose rules, so the network sees nothing of
    /// that until the room is shared out again.
    pub(super) fn reconfigure_speaker(&mut self, config: &isis::Config) -> anyhow::Result<()> {
        self.isis.hold_lsps(&self.speaker);
        self.speaker.reconfigure(config)?;
        self.isis.last_fragment = config.last_fragment();
        let dropped = self.speaker.set_last_fragment(config.last_fragment());
        let has_shrunk = !dropped.is_empty();
        self.announcer.resize(&mut self.table, dropped);
        if has_shrunk {
            self.announce_commands();
        }
        Ok(())
    }

    /// Takes what IS-IS has learned since the last call.
    pub fn hear_isis(&mut self) {
        // Read this first, so that the updates hold every LSP that it refers to.
        let has_relearned = self.speaker.has_relearned();
        let (updates, now) = (self.speaker.take_updates(), Instant::now());
        if let Some(routing) = updates.routing {
            self.table.set_routing(routing, now);
        }
        for ((level, lsp), tlvs) in updates.lsps {
            for entry in self.table.set_lsp_at(level, lsp, &tlvs, now) {
                self.counters.malformed_entries += 1;
                self.log.malformed(level, lsp, &entry);
            }
        }
        if let Some(overflow) = self.overflow() {
            self.log.warn(format_args!("{overflow}"));
        }
        if let Some(recovery) = &mut self.isis.recovery {
            recovery.has_relearned = has_relearned;
            recovery.in_step_since = recovery.in_step_since.or(updates.in_step.then_some(now));
        }
    }

    /// The engine settles at least once a second, so the recovery needs no timer of its own.
    pub(super) fn offer_to_isis(&mut self) {
        if let Some(recovery) = &mut self.isis.recovery {
            recovery.awaits_peers = !self.bgp_in_step;
            self.announcer
                .set_recovery(&mut self.table, recovery, Instant::now());
        }
        self.announcer.offer(&mut self.table, |changes| {
            self.isis.hold_lsps(&self.speaker);
            self.speaker.offer_items(changes)
        });
        let has_relearned = (self.isis.recovery).is_some_and(|recovery| recovery.has_relearned);
        if has_relearned && self.isis.check_end.take().is_some() {
            self.isis.hold_lsps(&self.speaker);
        }
    }

    /// Once the database is in step, the rules that the last run left in the dataplane are let go,
    /// but for those of unreachable originators: a restart must not cut `unreachable-hold` short.
    fn review_inherited(&mut self, now: Instant) {
        let is_due = (self.isis.last_review).is_none_or(|last| now - last >= REVIEW_INTERVAL);
        let recovery = self.isis.recovery.filter(|_| is_due && !self.isis.in_step);
        let Some(recovery) = recovery.filter(|recovery| recovery.in_step_since.is_some()) else {
            return;
        };
        self.isis.last_review = Some(now);
        if self.enforcer.inherited() == 0 || !recovery.may_hold(&self.table, now) {
            self.isis.in_step = true;
            return;
        }
        let filters = self.enforcer.rules().map(|rule| &rule.filter);
        let (held, withdrawn): (Vec<_>, Vec<_>) = filters
            .filter(|filter| self.table.winner_of(filter).is_none())
            .cloned()
            .partition(|filter| self.table.has_unreachable(filter));
        self.isis.in_step = held.is_empty();
        if self.bgp_in_step && !self.isis.in_step {
            withdrawn
                .iter()
                .for_each(|filter| self.enforcer.disinherit(filter));
        }
    }

    pub(super) fn isis_timeout(&self) -> Option<Instant> {
        self.table.next_timeout()
    }

    pub(super) fn handle_isis_timeout(&mut self, now: Instant) {
        self.table.handle_timeout(now);
        self.review_inherited(now);
    }

    pub(super) fn isis_warnings(&self) -> impl Iterator<Item = String> {
        let waiting = self.announcer.waiting();
        let full = (waiting > 0)
            .then(|| format!("{waiting} rules or leaked copies do not fit this node's LSPs"));
        (full.into_iter().chain(self.overflow())).chain(self.speaker.warnings())
    }

    /// Names the router that may be to blame for each of `rules` that is unreachable.
    pub(super) fn blame_routers(&self, rules: &mut [Listed]) {
        let flaws = self.speaker.flaws();
        for rule in rules
            .iter_mut()
            .filter(|rule| rule.state == RuleState::Unreachable)
        {
            let Some(from) = rule.from.and_then(|(source, _)| source.learned()) else {
                continue;
            };
            let mut routers = flaws.iter().map(|flaw| flaw.key);
            if let Some((.., router)) =
                routers.find(|key| (key.0, key.1) == (from.level, FlawKind::Unlisted))
            {
                rule.reason = Some(Box::new(Reason::Text(format!(
                    "no two-way links lead to {}, probably because the router {router} leaves links out of its LSPs; see `show status`",
                    from.lsp.system
                ))));
            }
        }
    }
}

/// Why the rules of `advertiser` are in the state `unreachable`.
pub(super) fn unreachable(advertiser: &str) -> String {
    format!(
        "no two-way links lead to {advertiser}: it is stopped or cut off, or has only just returned"
    )
}

/// Why a rule that came after its withdrawal from `place` is in the state `superseded`.
pub(super) fn withdrawn(place: Learned) -> String {
    format!(
        "{} has just withdrawn it, so this copy may be out of date; it waits at most {} s",
        place.lsp.system,
        WITHDRAWAL_MEMORY.as_secs()
    )
}

/// Why a change is refused.
pub(super) fn lsps_full(fragments: usize) -> anyhow::Error {
    anyhow::anyhow!(
        "the rules do not fit this node's {fragments} LSP fragments; withdraw some, announce them \
         from another node, or enforce them here alone with --local or `announce = false`"
    )
}

/// Why an own rule is in the state `refused`.
pub(super) fn no_room(fragments: usize) -> String {
    format!(
        "this node's {fragments} LSP fragments are full, or a rule that lets some of its packets through has no room"
    )
}
