//! What `rule add`, `rule del` and `rule load` are told.

use std::sync::mpsc::Sender;

use anyhow::anyhow;
use isis_flowspec::{Filter, RuleId};

use super::Engine;
use super::commands::Undo;

/// A command's warnings name at most this many rules.
const MOST_WARNINGS: usize = 10;

/// The outcome of a `rule` command.
#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct Changed {
    /// The rules added or withdrawn; empty for a load.
    pub ids: Vec<RuleId>,
    /// Each is printed as it is.
    pub warnings: Vec<String>,
}

pub(super) struct Pending {
    pub reply: Sender<anyhow::Result<Changed>>,
    /// The rules to name in the answer.
    pub ids: Vec<RuleId>,
    /// The filters that are expected to be in force, in order of precedence.
    pub added: Vec<Filter>,
    pub warning: Option<String>,
    pub undo: Undo,
}

impl Engine {
    pub(super) fn take_back_pending(&mut self, error: &anyhow::Error) {
        while let Some(pending) = self.pending.pop() {
            self.take_back(pending.undo);
            self.counters.refused_commands += 1;
            let _ = pending.reply.send(Err(anyhow!("{error:#}")));
        }
    }

    /// Answers the committed commands of which no change waits for a review.
    pub(super) fn answer_commands(&mut self) {
        let is_decided = |pending: &mut Pending| {
            let edited = pending.undo.before.iter().map(|(filter, _)| filter);
            let mut filters = edited.chain(&pending.added);
            self.enforcer.waiting() == 0 || !filters.any(|filter| self.enforcer.is_waiting(filter))
        };
        for pending in Vec::from_iter(self.unanswered.extract_if(.., is_decided)) {
            let (ids, mut added) = (pending.ids, pending.added);
            let bypasses = self.bypasses(&added);
            self.enforcer.keep_missing(&mut added);
            let mut warnings = self.reasons(&added[..added.len().min(MOST_WARNINGS)]);
            if added.len() > MOST_WARNINGS {
                warnings.push(format!(
                    "warning: {} rules in all are not in force here; see `show rules`",
                    added.len()
                ));
            }
            warnings.extend(pending.warning);
            warnings.extend(bypasses);
            if let (true, waiting @ 1..) = (pending.undo.took_room, self.announcer.waiting()) {
                warnings.push(format!(
                    "warning: this node's LSPs are full, so entries of an announced list made way; \
                     {waiting} rules wait for room, and `show rules` has them as refused"
                ));
            }
            warnings.extend(self.survivors(&ids, &pending.undo));
            warnings.extend(self.install_failure().map(|why| format!("warning: {why}")));
            let _ = pending.reply.send(Ok(Changed { ids, warnings }));
        }
    }

    /// Warnings for the withdrawn rules among `ids` whose filter another source keeps in force.
    fn survivors(&self, ids: &[RuleId], undo: &Undo) -> impl Iterator<Item = String> {
        let edited = undo.before.iter().take(ids.len()).map(|(filter, _)| filter);
        let withdrawn = edited.filter(|filter| self.store.get(filter.id()).is_none());
        let survivors = withdrawn.filter_map(|filter| self.enforcer.get(filter));
        survivors.take(MOST_WARNINGS).map(|rule| {
            let id = rule.id();
            format!("warning: `{rule}` is still in force; `show rules --id {id}` says from where")
        })
    }
}
