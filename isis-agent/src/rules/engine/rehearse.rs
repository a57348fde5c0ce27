//! What a large command goes through on its client's thread, before the engine spends time on it.

use std::sync::{Mutex, PoisonError};

use anyhow::{Result, ensure};
use isis_flowspec::{Rule, tlv};

use super::enforce::{MANY, Rehearsal};
use super::isis::lsps_full;
use super::{Command, Engine, Handle};
use crate::dataplane::Spare;
use crate::sys::heap;

#[derive(Default)]
pub(super) struct Rehearsed {
    /// That has been checked already.
    pub keeps_max_steps: bool,
    pub spare: Option<Spare>,
}

impl Handle {
    pub(super) fn rehearse(&self, command: &Command) -> Result<Rehearsed> {
        let (rules, local, replaces) = match command {
            Command::Add { rules, local, .. } => (rules, local, false),
            Command::Load {
                rules, local, add, ..
            } => (rules, local, !add),
            Command::Delete(_) => return Ok(Rehearsed::default()),
        };
        let count = rules.len();
        if count <= MANY {
            return Ok(Rehearsed::default());
        }
        let (lsp_octets, fragments) = self.ask(move |engine| {
            engine.check_count(count, engine.table.own_filters())?;
            anyhow::Ok((engine.isis.lsp_octets, engine.isis.max_fragments()))
        })??;
        ensure!(*local || may_fit(rules, lsp_octets), lsps_full(fragments));
        // Each holds a copy of all the rules.
        static TURN: Mutex<()> = Mutex::new(());
        let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        let Some(rehearsal) = self.ask(move |engine| engine.rehearsal(replaces))? else {
            return Ok(Rehearsed::default());
        };
        let spare = rehearsal.run(rules)?;
        heap::trim();
        Ok(Rehearsed {
            keeps_max_steps: true,
            spare,
        })
    }
}

impl Engine {
    fn rehearsal(&self, replaces: bool) -> Option<Rehearsal> {
        (self.enforcer).rehearsal(|filter| replaces && self.store.get(filter.id()).is_some())
    }
}

/// Whether the entries of `rules` have at most so many `octets`.
fn may_fit(rules: &[Rule], octets: usize) -> bool {
    let mut sizes = rules
        .iter()
        .map(|rule| tlv::encode_entry(rule, None, &Default::default()));
    let left = sizes.try_fold(octets, |left, entry| {
        left.checked_sub(entry.map_or(0, |entry| entry.len()))
    });
    left.is_some()
}
