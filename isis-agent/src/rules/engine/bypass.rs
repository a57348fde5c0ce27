//! Finds where a command lets packets past a block list.

use isis_flowspec::Filter;
use isis_flowspec::compile::shields::is_shield;

use super::Engine;
use crate::rules::bypass::{self, blocks_a_source};

impl Engine {
    /// Warnings for a command that has put the filters `added` in force.
    pub(super) fn bypasses(&self, added: &[Filter]) -> Vec<String> {
        let added = added.iter().filter_map(|filter| self.enforcer.get(filter));
        let (mut passing, mut blocked) = (Vec::new(), 0);
        for rule in added {
            passing.extend(is_shield(&rule.actions).then_some(rule));
            blocked += usize::from(blocks_a_source(&rule.filter, rule.actions));
        }
        let lists = self.configured.lists.iter().map(|list| &**list);
        let warnings = bypass::of_lists(passing.iter().copied(), lists);
        if !warnings.is_empty() {
            return warnings;
        }
        // A list that comes by command or by IS-IS is only so many rules. If this command brings
        // one, the rules that stood before it matter too.
        if blocked > 1 {
            passing = Vec::from_iter(
                self.enforcer
                    .rules()
                    .filter(|rule| is_shield(&rule.actions)),
            );
        }
        // Among such rules, one that names a source is an exception that was meant.
        passing.retain(|rule| rule.filter.source().is_none());
        let blocking =
            (self.enforcer.rules()).filter(|rule| blocks_a_source(&rule.filter, rule.actions));
        let filters = blocking.map(|rule| &rule.filter);
        bypass::warnings(
            passing.into_iter(),
            filters,
            "the rules that discard by source",
        )
    }
}
