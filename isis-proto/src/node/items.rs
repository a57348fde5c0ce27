//! The caller's items in our LSPs.

use std::collections::BTreeMap;

use super::Node;
use crate::own::{Entry, EntryKey, Packer};
use crate::{Full, ItemChange, ItemKey, Level};

/// Applies changes, withdrawals first, and calls `refused` for each item with no room until that
/// fails.
fn apply<E>(
    packer: &mut Packer,
    changes: BTreeMap<ItemKey, Option<Entry>>,
    mut refused: impl FnMut(ItemKey) -> Result<(), E>,
) -> Result<(), E> {
    for (&key, _) in changes.iter().filter(|(_, entry)| entry.is_none()) {
        packer.remove(EntryKey::Item(key));
    }
    packer.admit_waiting();
    for (key, entry) in changes {
        if entry.is_some_and(|entry| !packer.set(EntryKey::Item(key), &entry)) {
            refused(key)?;
        }
    }
    Ok(())
}

impl Node {
    /// Changes the items that we advertise: all of the changes, or none. Of several changes to one
    /// key the last counts, and changes to a level that the node does not run do nothing.
    ///
    /// # Errors
    ///
    /// Returns [`Full`], and changes nothing, if an item does not fit in the level's 256 fragments.
    pub fn change_items(&mut self, changes: Vec<ItemChange>) -> Result<(), Full> {
        let mut drafts = Vec::new();
        for (level, changes) in self.by_level(changes) {
            let mut draft = self.own.origin(&self.config, level, 0).packer.clone();
            apply(&mut draft, changes, |key| Err(Full { level, key }))?;
            drafts.push((level, draft));
        }
        for (level, draft) in drafts {
            self.own.origin(&self.config, level, 0).packer = draft;
        }
        Ok(())
    }

    /// Makes the changes that fit, and gives the keys of the rest. Those keys now have no item.
    pub fn offer_items(&mut self, changes: Vec<ItemChange>) -> Vec<(Level, ItemKey)> {
        let mut refused = Vec::new();
        for (level, changes) in self.by_level(changes) {
            let packer = &mut self.own.origin(&self.config, level, 0).packer;
            let Ok(()) = apply::<std::convert::Infallible>(packer, changes, |key| {
                refused.push((level, key));
                Ok(())
            });
        }
        refused
    }

    /// Internal: uses no fragment with a higher number than `last`. Returns the keys of the items
    /// that have lost their room, for this or any other reason, which now have no item.
    #[doc(hidden)]
    pub fn set_last_fragment(&mut self, last: u8) -> Vec<(Level, ItemKey)> {
        if std::mem::replace(&mut self.own.last_fragment, last) != last {
            self.own.reconfigure(&self.config, &self.config);
            self.own.stale = true;
        }
        let mut dropped = Vec::new();
        for level in self.config.levels.iter() {
            let packer = &mut self.own.origin(&self.config, level, 0).packer;
            dropped.extend(packer.drop_waiting_items().map(|key| (level, key)));
        }
        dropped
    }

    fn by_level(
        &self,
        changes: Vec<ItemChange>,
    ) -> BTreeMap<Level, BTreeMap<ItemKey, Option<Entry>>> {
        let mut levels: BTreeMap<_, BTreeMap<_, _>> = BTreeMap::new();
        for ItemChange { level, key, item } in changes {
            if self.config.levels.contains(level) {
                levels
                    .entry(level)
                    .or_default()
                    .insert(key, item.map(Entry::from));
            }
        }
        levels
    }
}
