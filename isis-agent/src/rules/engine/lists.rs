//! Takes the lists as they have been read. One that cannot be used keeps its old entries, and
//! holds up neither the other lists nor the rest of the configuration.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use isis_flowspec::text::printable;
use isis_flowspec::{Filter, Rule};

use super::Engine;
use super::configured::{Configured, Surplus};
use crate::config::ListConfig;
use crate::config::error::bad_input;
use crate::rules::kept::SavedLists;
use crate::rules::list::{List, Reading};
use crate::rules::snapshot::ListStatus;

pub(super) struct Lists {
    kept: SavedLists,
    /// For each list, why it does not have the entries of its file.
    pub faults: Vec<Option<String>>,
    /// The filters for which some list's rule has no place in the table.
    pub contested: BTreeSet<Filter>,
}

impl Lists {
    pub fn new(state_dir: &Path) -> Self {
        Self {
            kept: SavedLists::new(state_dir),
            faults: Vec::new(),
            contested: BTreeSet::new(),
        }
    }
}

impl Engine {
    /// Puts the rules file and the lists in force, and returns each list's fault. An error is the
    /// rules file's, and changes nothing.
    pub(super) fn configure_rules(
        &mut self,
        file_rules: Arc<[Rule]>,
        readings: &[Reading],
    ) -> anyhow::Result<Vec<Option<String>>> {
        let with = |lists| Configured {
            file_rules: file_rules.clone(),
            lists,
        };
        let mut faults: Vec<_> = readings
            .iter()
            .map(|reading| reading.outcome.clone().err())
            .collect();
        let newest = |reading: &Reading| {
            reading
                .outcome
                .clone()
                .unwrap_or_else(|_| self.old_list(&reading.config))
        };
        let newest: Vec<_> = readings.iter().map(newest).collect();
        let Err(error) = self.set_configured(with(newest.clone()), Surplus::Refused) else {
            return Ok(faults);
        };
        let refused = |error| bad_input(format!("the rules file is refused: {error}"));
        if readings.is_empty() {
            return Err(refused(error));
        }

        // Some limit is exceeded. Go back to the old entries, and then apply one list at a time.
        let mut lists: Vec<_> = readings
            .iter()
            .map(|reading| self.old_list(&reading.config))
            .collect();
        // A running list may have a new template or be announced now, and then it must fit.
        let surplus = match self.configured.lists.is_empty() {
            true => Surplus::Waits,
            false => Surplus::Refused,
        };
        if let Err(error) = self.set_configured(with(lists.clone()), surplus) {
            // Entries in force are never given up to make room.
            if self
                .configured
                .lists
                .iter()
                .any(|list| !list.rules.is_empty())
            {
                return Err(bad_input(format!(
                    "the rules file and the lists are refused: {error}"
                )));
            }
            let empty = |reading: &Reading| Arc::new(List::new(&reading.config, Arc::default()));
            lists = readings.iter().map(empty).collect();
            self.set_configured(with(lists.clone()), Surplus::Refused)
                .map_err(refused)?;
        }
        for (at, list) in newest.into_iter().enumerate() {
            let old = std::mem::replace(&mut lists[at], list);
            if let Err(error) = self.set_configured(with(lists.clone()), Surplus::Refused) {
                lists[at] = old;
                faults[at].get_or_insert(error.to_string());
            }
        }
        Ok(faults)
    }

    /// With the entries that it has now, or else had in the run before.
    fn old_list(&self, config: &ListConfig) -> Arc<List> {
        let running = self
            .configured
            .lists
            .iter()
            .find(|list| list.key == config.key);
        let entries = match running {
            Some(list) => list.entries.clone(),
            None => self.lists.kept.load(&config.key).unwrap_or_default().into(),
        };
        Arc::new(List::new(config, entries))
    }

    /// Saves the entries that are now in force, and returns warnings for whoever reloaded.
    pub(super) fn keep_lists(&mut self) -> Vec<String> {
        let mut warnings = Vec::new();
        for (list, fault) in self.configured.lists.iter().zip(&self.lists.faults) {
            match fault {
                Some(_) => warnings.extend(
                    status(list, fault.clone())
                        .warning()
                        .map(|text| format!("warning: {text}")),
                ),
                None if let Err(error) = self.lists.kept.save(&list.key, &list.entries) => {
                    self.counters.storage_errors += 1;
                    warnings.push(format!(
                        "warning: cannot keep a copy of {} in `state-dir`: {error}",
                        name(list)
                    ));
                }
                None => {}
            }
        }
        (self.lists.kept).retain(self.configured.lists.iter().map(|list| &*list.key));
        warnings
    }

    /// In the order of the configuration.
    pub fn list_statuses(&self) -> Vec<ListStatus> {
        let lists = self.configured.lists.iter().zip(&self.lists.faults);
        let first_line = |fault: &Option<String>| Some(fault.as_ref()?.lines().next()?.to_owned());
        lists
            .map(|(list, fault)| status(list, first_line(fault)))
            .collect()
    }
}

fn status(list: &List, error: Option<String>) -> ListStatus {
    ListStatus {
        file: name(list),
        announce: list.announce,
        rules: list.rules.len(),
        error,
    }
}

pub(super) fn name(list: &List) -> String {
    printable(&list.file.display().to_string())
}
