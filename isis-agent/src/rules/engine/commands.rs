//! `rule add`, `rule del` and `rule load`. Each takes effect whole or not at all.

use std::cmp::Reverse;
use std::sync::mpsc::Sender;
use std::time::{Duration, SystemTime};

use anyhow::{anyhow, bail};
use isis_flowspec::table::Source;
use isis_flowspec::{Filter, Rule, RuleId};
use rustc_hash::FxHashSet;

use super::answers::Pending;
use super::isis::lsps_full;
use super::rehearse::Rehearsed;
use super::{Changed, Engine};
use crate::config::error::bad_input;
use crate::rules::store::{Edit, Mark, Stored};
use crate::sys::supervision::fail_point;

/// Rules are in order of precedence.
pub enum Command {
    Add {
        rules: Vec<Rule>,
        local: bool,
        lifetime: Option<Duration>,
    },
    Delete(Vec<RuleId>),
    Load {
        rules: Vec<Rule>,
        local: bool,
        lifetime: Option<Duration>,
        /// The rules join those that stand, in place of replacing them.
        add: bool,
    },
}

#[derive(Default)]
pub(super) struct Undo {
    /// Where the journal ended, if anything was appended.
    mark: Option<Mark>,
    /// Each edited filter, with the rule that it had.
    pub before: Vec<(Filter, Option<Box<Stored>>)>,
    /// List entries have left the LSPs to make room. They return by themselves when there is some.
    pub took_room: bool,
}

fn source_of(stored: &Stored) -> Source {
    if stored.local {
        Source::Local
    } else {
        Source::Command
    }
}

impl Engine {
    /// Puts the stored rules into the table. Any that no longer fit the LSPs show as refused.
    pub(super) fn restore_commands(&mut self) {
        let mut rules: Vec<_> = self.store.rules().collect();
        rules.sort_unstable_by_key(|stored| Reverse(&stored.rule.filter));
        for stored in rules {
            self.table.set_own(source_of(stored), &stored.rule);
        }
    }

    /// Gives the stored rules and the rules file their room in the LSPs. Unlike an offer, this does
    /// not withdraw what the last run announced and this one has yet to read.
    pub(super) fn announce_commands(&mut self) {
        let announced = self.store.rules().filter(|stored| !stored.local);
        let mut filters: Vec<_> = announced.map(|stored| stored.rule.filter.clone()).collect();
        filters.extend(
            self.configured
                .file_rules
                .iter()
                .map(|rule| rule.filter.clone()),
        );
        filters.sort_unstable();
        filters.dedup();
        // If they do not all fit, the first offer places those that do.
        let _ = self.announce_before_lists(&filters);
    }

    pub(super) fn command(
        &mut self,
        command: Command,
        rehearsed: anyhow::Result<Rehearsed>,
        reply: Sender<anyhow::Result<Changed>>,
    ) {
        let filters = |rules: &[Rule]| rules.iter().map(|rule| rule.filter.clone()).collect();
        let (ids, added) = match &command {
            Command::Add { rules, .. } => (rules.iter().map(Rule::id).collect(), filters(rules)),
            Command::Load { rules, .. } => (Vec::new(), filters(rules)),
            Command::Delete(ids) => (
                ids.iter()
                    .copied()
                    .filter(|&id| self.store.get(id).is_some())
                    .collect(),
                Vec::new(),
            ),
        };
        let warning = self.cuts_short(&command);
        match rehearsed.and_then(|rehearsed| self.transact(self.edits(command)?, rehearsed)) {
            Ok(undo) => self.pending.push(Pending {
                reply,
                ids,
                added,
                warning,
                undo,
            }),
            Err(error) => {
                self.counters.refused_commands += 1;
                let _ = reply.send(Err(error));
            }
        }
    }

    /// Warns of standing rules that rules with a time replace, since they do not come back.
    fn cuts_short(&self, command: &Command) -> Option<String> {
        let (what, rules, local, keeps_longer) = match command {
            Command::Add {
                rules,
                local,
                lifetime: Some(_),
            } => ("the rule", rules, local, false),
            Command::Load {
                rules,
                local,
                lifetime: Some(_),
                add,
            } => ("the file", rules, local, *add),
            _ => return None,
        };
        let mut replaced = rules.iter().filter_map(|rule| {
            let old = self.store.get(rule.id())?;
            let stays = keeps_longer && (&old.rule, old.local) == (rule, *local);
            (old.expires.is_none() && !stays).then_some(&old.rule)
        });
        let (first, more) = (replaced.next()?, replaced.count());
        let others = if more > 0 {
            format!(" and {more} more")
        } else {
            String::new()
        };
        Some(format!(
            "warning: {what} replaces `{first}`{others}, which will not come back when the time is over"
        ))
    }

    /// What `command` changes, less what is so already.
    fn edits(&self, command: Command) -> anyhow::Result<Vec<Edit>> {
        let (mut edits, mut rules, local, lifetime, keeps_longer) = match command {
            Command::Delete(mut ids) => {
                let first = ids.first().copied();
                ids.retain(|&id| self.store.get(id).is_some());
                return match first {
                    Some(id) if ids.is_empty() => Err(self.not_by_command(id)),
                    _ => Ok(ids.into_iter().map(Edit::Remove).collect()),
                };
            }
            Command::Add {
                rules,
                local,
                lifetime,
            } => (Vec::new(), rules, local, lifetime, false),
            Command::Load {
                rules,
                local,
                lifetime,
                add: true,
            } => (Vec::new(), rules, local, lifetime, true),
            Command::Load {
                rules,
                local,
                lifetime,
                add: false,
            } => {
                let kept: FxHashSet<_> = rules.iter().map(Rule::id).collect();
                let old = self.store.rules().map(|stored| &stored.rule.filter);
                let mut gone: Vec<_> = old.filter(|old| !kept.contains(&old.id())).collect();
                gone.sort_unstable();
                let removals = gone.iter().map(|filter| Edit::Remove(filter.id()));
                (removals.collect(), rules, local, lifetime, false)
            }
        };
        self.check_count(rules.len(), self.table.own_filters())?;
        let expiry = |lifetime| {
            SystemTime::now()
                .checked_add(lifetime)
                .ok_or(bad_input("the time is too long"))
        };
        let expires = lifetime.map(expiry).transpose()?;
        if let (true, Some(end)) = (keeps_longer, expires) {
            let outlasts =
                |old: &Stored| old.local == local && old.expires.is_none_or(|old| old > end);
            rules.retain(|rule| {
                !self
                    .store
                    .get(rule.id())
                    .is_some_and(|old| old.rule == *rule && outlasts(old))
            });
        }
        edits.reserve_exact(rules.len());
        // A B-tree searches each of its nodes from the front, so inserting in reverse order is
        // quickest.
        let new = rules.into_iter().rev().map(|rule| Stored {
            rule,
            local,
            expires,
        });
        edits.extend(
            new.filter(|new| self.store.get(new.rule.id()) != Some(new))
                .map(|new| Edit::Put(new.into())),
        );
        Ok(edits)
    }

    fn not_by_command(&self, id: RuleId) -> anyhow::Error {
        let known = self.table.verdicts().find(|(filter, ..)| filter.id() == id);
        let known = known.map(|(filter, candidate, _)| (filter, candidate.source));
        if let Some(list) = known.and_then(|(filter, source)| self.list_of(filter, source)) {
            let list = super::lists::name(list);
            return anyhow!(
                "rule {id} is from the list {list}; remove its entry there and run `reload`"
            );
        }
        match known.map(|(_, source)| source) {
            Some(Source::File) => {
                anyhow!("rule {id} is in the rules file; remove it there and run `reload`")
            }
            Some(Source::Bgp(peer)) => {
                anyhow!("rule {id} is from BGP peer {peer}; withdraw it there")
            }
            Some(Source::Isis(from)) => anyhow!(
                "rule {id} is announced by {}; withdraw it there",
                from.originator
            ),
            _ => anyhow!("no such rule was given by command; `show rules` lists the rules"),
        }
    }

    /// Applies `edits` to memory, the journal and the LSPs. Neither the next run nor the network
    /// sees them until the engine has settled.
    fn transact(&mut self, edits: Vec<Edit>, rehearsed: Rehearsed) -> anyhow::Result<Undo> {
        if edits.is_empty() {
            return Ok(Undo::default());
        }
        let mark = self
            .store
            .begin()
            .map_err(|error| self.storage_error(&error))?;
        self.store
            .append(&edits)
            .map_err(|error| self.storage_error(&error))?;
        fail_point("journaled");
        let own_before = self.table.own_filters();
        let (mut before, mut announced) = (Vec::with_capacity(edits.len()), Vec::new());
        for edit in edits {
            let is_announced = matches!(&edit, Edit::Put(new) if !new.local);
            if let Some((filter, old)) = self.apply(edit) {
                if is_announced || old.as_ref().is_some_and(|old| !old.local) {
                    announced.push(filter.clone());
                }
                before.push((filter, old));
            }
        }
        announced.reverse();
        let undo = Undo {
            mark: Some(mark),
            before,
            took_room: false,
        };
        let checked = self.check_max_rules(own_before).and_then(|()| {
            if !rehearsed.keeps_max_steps {
                self.enforcer.admit(&mut self.table)?;
            }
            self.announce_before_lists(&announced)
        });
        fail_point("checked");
        match checked {
            Ok(took_room) => {
                self.enforcer.keep_spare(rehearsed.spare);
                Ok(Undo { took_room, ..undo })
            }
            Err(error) => {
                self.take_back(undo);
                Err(error)
            }
        }
    }

    /// Returns the edited filter and the rule that it had.
    fn apply(&mut self, edit: Edit) -> Option<(Filter, Option<Box<Stored>>)> {
        let new = match &edit {
            Edit::Put(new) => Some(Stored::clone(new)),
            Edit::Remove(_) => None,
        };
        let old = self.store.apply(edit);
        if let Some(old) = &old {
            self.table.remove_own(source_of(old), &old.rule.filter);
            self.enforcer.disinherit(&old.rule.filter);
        }
        if let Some(new) = &new {
            self.table.set_own(source_of(new), &new.rule);
        }
        let filter = new.as_ref().or(old.as_deref())?.rule.filter.clone();
        self.follow_command(&filter);
        Some((filter, old))
    }

    pub(super) fn take_back(&mut self, undo: Undo) {
        for (filter, old) in undo.before.into_iter().rev() {
            self.apply(old.map_or(Edit::Remove(filter.id()), Edit::Put));
        }
        if let Some(mark) = undo.mark {
            self.store.cut_back(mark);
        }
    }

    /// Checks `max-rules`. A change that adds no filter always passes, so that the operator can get
    /// back under a lowered limit.
    pub(super) fn check_max_rules(&self, own_before: usize) -> anyhow::Result<()> {
        self.check_count(self.table.own_filters(), own_before)
    }

    /// The same for a count of own rules that is known before the work is done.
    pub(super) fn check_count(&self, own: usize, own_before: usize) -> anyhow::Result<()> {
        let most = self.table.policy().max_rules;
        if own > most.max(own_before) {
            bail!("this node would have {own} rules of its own, and `max-rules` is {most}");
        }
        Ok(())
    }

    pub(super) fn announce<'a>(
        &mut self,
        filters: impl Iterator<Item = &'a Filter>,
    ) -> anyhow::Result<()> {
        let change = |changes| {
            self.isis.hold_lsps(&self.speaker);
            self.speaker.change_items(changes)
        };
        let outcome = self.announcer.commit(&self.table, filters, change);
        outcome.map_err(|_| lsps_full(self.isis.max_fragments()))
    }

    /// As [`announce`](Self::announce), but list entries make way. Returns whether any did.
    fn announce_before_lists(&mut self, filters: &[Filter]) -> anyhow::Result<bool> {
        let change = |changes| {
            self.isis.hold_lsps(&self.speaker);
            self.speaker.change_items(changes)
        };
        let is_listed = |filter: &Filter| self.configured.announces_from_list(filter);
        let outcome =
            (self.announcer).commit_before_lists(&mut self.table, filters, is_listed, change);
        outcome.map_err(|_| lsps_full(self.isis.max_fragments()))
    }

    pub(super) fn storage_error(&mut self, error: &std::io::Error) -> anyhow::Error {
        let message = format!("cannot write {}: {error}", self.store.path().display());
        self.counters.storage_errors += 1;
        self.log.warn(format_args!("{message}"));
        anyhow!("{message}; nothing was changed")
    }

    /// Withdraws the rules whose time is up. The journal holds the expiry time, so a restart would
    /// withdraw them too. The withdrawal is still written, in case the clock is behind after a
    /// restart.
    pub(super) fn expire_commands(&mut self, now: SystemTime) {
        let due = self.store.expiries().take_while(|(time, _)| *time <= now);
        let edits: Vec<_> = due.map(|(_, id)| Edit::Remove(id)).collect();
        if edits.is_empty() {
            return;
        }
        if let Err(error) = self.store.begin().and_then(|_| self.store.append(&edits)) {
            self.storage_error(&error);
        }
        self.counters.expired += edits.len() as u64;
        edits.into_iter().for_each(|edit| drop(self.apply(edit)));
    }
}
