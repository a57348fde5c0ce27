//! The rules of the rules file and of the lists.
//!
//! The table takes one rule for each filter and source. Lists have no source of their own there:
//! an announced one shares `File` with the rules file, and any other shares `Local` with
//! `rule add --local`. So this module settles who has each of the two places. A command goes
//! first, then the rules file, and then the lists in their order.

use std::cmp::Ordering;
use std::sync::Arc;

use isis_flowspec::table::Source;
use isis_flowspec::{Filter, Rule};

use super::Engine;
use crate::rules::list::List;

/// Cheap to clone.
#[derive(Clone, Default)]
pub(super) struct Configured {
    /// In order of precedence.
    pub file_rules: Arc<[Rule]>,
    pub lists: Vec<Arc<List>>,
}

/// A rule, and the list that it is from if it is not from the rules file.
#[derive(Clone, Copy)]
pub(super) struct Claim<'a> {
    pub rule: &'a Rule,
    pub list: Option<&'a Arc<List>>,
}

/// Which of the configured rules for one filter get a place in the table.
#[derive(Default)]
pub(super) struct Places<'a> {
    pub local: Option<Claim<'a>>,
    pub file: Option<Claim<'a>>,
    /// Those that get no place in the table.
    pub left_out: Vec<Claim<'a>>,
}

impl Configured {
    pub fn places(&self, filter: &Filter, has_command: bool) -> Places<'_> {
        let from_file = find(&self.file_rules, filter).map(|rule| Claim { rule, list: None });
        let mut places = Places {
            file: from_file,
            ..Places::default()
        };
        let mut is_first = !has_command && from_file.is_none();
        for list in &self.lists {
            let Some(rule) = find(&list.rules, filter) else {
                continue;
            };
            let claim = Claim {
                rule,
                list: Some(list),
            };
            match list.announce {
                true if places.file.is_none() => places.file = Some(claim),
                false if is_first => places.local = Some(claim),
                _ => places.left_out.push(claim),
            }
            is_first = false;
        }
        places
    }

    /// Whether the place `File` is a list's.
    pub fn announces_from_list(&self, filter: &Filter) -> bool {
        let place = self.places(filter, false).file;
        place.is_some_and(|claim| claim.list.is_some())
    }

    /// The filters whose places may differ in `new`, in order of precedence.
    fn differences(&self, new: &Self) -> Vec<Filter> {
        let mut filters = Vec::new();
        add_differences(&self.file_rules, &new.file_rules, &mut filters);
        for at in 0..self.lists.len().max(new.lists.len()) {
            match (self.lists.get(at), new.lists.get(at)) {
                (Some(old), Some(new)) if old.announce == new.announce => {
                    add_differences(&old.rules, &new.rules, &mut filters);
                }
                (old, new) => {
                    let rules = old.into_iter().chain(new).flat_map(|list| &list.rules);
                    filters.extend(rules.map(|rule| rule.filter.clone()));
                }
            }
        }
        filters.sort();
        filters.dedup();
        filters
    }
}

fn find<'a>(rules: &'a [Rule], filter: &Filter) -> Option<&'a Rule> {
    let place = rules.binary_search_by(|rule| rule.filter.cmp(filter));
    place.ok().map(|place| &rules[place])
}

fn add_differences(mut old: &[Rule], mut new: &[Rule], filters: &mut Vec<Filter>) {
    if std::ptr::eq(old, new) {
        return;
    }
    while let (Some(was), Some(is)) = (old.first(), new.first()) {
        let order = was.filter.cmp(&is.filter);
        match order {
            Ordering::Equal if was == is => {}
            Ordering::Less => filters.push(was.filter.clone()),
            _ => filters.push(is.filter.clone()),
        }
        old = &old[usize::from(order.is_le())..];
        new = &new[usize::from(order.is_ge())..];
    }
    filters.extend(old.iter().chain(new).map(|rule| rule.filter.clone()));
}

/// What becomes of list entries for which the LSPs have no room.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Surplus {
    Refused,
    /// For entries that were accepted before, and may have made way for a command since.
    Waits,
}

impl Engine {
    /// Replaces the configured rules, all or none.
    pub(super) fn set_configured(
        &mut self,
        new: Configured,
        surplus: Surplus,
    ) -> anyhow::Result<()> {
        let filters = self.configured.differences(&new);
        if filters.is_empty() {
            self.configured = new;
            return Ok(());
        }
        let own_before = self.table.own_filters();
        let sizes = new.lists.iter().map(|list| list.rules.len());
        self.check_count(sizes.max().unwrap_or(0), own_before)?;
        let (old, mut announced) = self.swap_configured(new, &filters);
        if surplus == Surplus::Waits {
            // The next offer sees to the others.
            announced.retain(|filter| {
                self.announcer.is_placed(filter) || !self.configured.announces_from_list(filter)
            });
        }
        let outcome = (self.check_max_rules(own_before))
            .and_then(|()| self.enforcer.admit(&mut self.table))
            .and_then(|()| self.announce(announced.iter().rev()));
        if outcome.is_err() {
            self.swap_configured(old, &filters);
        }
        outcome
    }

    /// Returns the old rules, and the filters whose announcement changes, last first.
    fn swap_configured(
        &mut self,
        new: Configured,
        filters: &[Filter],
    ) -> (Configured, Vec<Filter>) {
        let old = std::mem::replace(&mut self.configured, new);
        let mut announced = Vec::new();
        // A B-tree searches each of its nodes from the front, so inserting in reverse order is
        // quickest.
        for filter in filters.iter().rev() {
            let has_command = self.store.get(filter.id()).is_some();
            let was = old.places(filter, has_command);
            let is = self.configured.places(filter, has_command);
            for (source, was, is) in [
                (Source::Local, was.local, is.local),
                (Source::File, was.file, is.file),
            ] {
                match (was.map(|claim| claim.rule), is.map(|claim| claim.rule)) {
                    (was, is) if was == is => continue,
                    (_, Some(rule)) => self.table.set_own(source, rule),
                    (_, None) => self.table.remove_own(source, filter),
                }
                announced.extend((source == Source::File).then(|| filter.clone()));
            }
            match is.left_out.is_empty() {
                true => self.lists.contested.remove(filter),
                false => self.lists.contested.insert(filter.clone()),
            };
        }
        (old, announced)
    }

    /// Gives the place `Local` to a list or takes it away, now that a command has come or gone.
    pub(super) fn follow_command(&mut self, filter: &Filter) {
        if self.configured.lists.is_empty() {
            return;
        }
        let command = self.store.get(filter.id());
        let places = self.configured.places(filter, command.is_some());
        match places.local {
            Some(claim) => self.table.set_own(Source::Local, claim.rule),
            None if places.left_out.is_empty() || command.is_some_and(|stored| stored.local) => {}
            None => self.table.remove_own(Source::Local, filter),
        }
        match places.left_out.is_empty() {
            true => self.lists.contested.remove(filter),
            false => self.lists.contested.insert(filter.clone()),
        };
    }

    /// The list whose rule the table has for `filter` from `source`.
    pub(super) fn list_of(&self, filter: &Filter, source: Source) -> Option<&Arc<List>> {
        if self.configured.lists.is_empty() {
            return None;
        }
        let claim = match source {
            Source::Local if self.store.get(filter.id()).is_some() => None,
            // With a million entries, the search is worth saving.
            Source::Local if let [only] = &self.configured.lists[..] => return Some(only),
            Source::Local => self.configured.places(filter, false).local,
            Source::File => self.configured.places(filter, false).file,
            _ => None,
        };
        claim?.list
    }
}
