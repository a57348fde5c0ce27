//! Rules that let packets through before a block list is tried.
//!
//! FlowSpec puts every rule with a destination before every rule without one. So a rate limit for a
//! victim lets the sources of a block list reach that victim again.

use isis_flowspec::compile::shields::{is_shield, share_fields};
use isis_flowspec::text::printable;
use isis_flowspec::{Actions, Filter, Rule};

use super::list::List;

/// How many rules are compared with a list, which keeps the work linear.
const MOST_COMPARED: usize = 32;
/// A list's rules differ only in an address, so a rule whose other components miss this many of
/// them misses them all.
const MOST_MISSES: usize = 64;
const MOST_NAMED: usize = 3;

/// Whether it is a rule such as `rule load --each` makes of a block list's entry.
pub fn blocks_a_source(filter: &Filter, actions: Actions) -> bool {
    actions.discards() && filter.destination().is_none() && filter.source().is_some()
}

/// Warnings for those of `rules` that let packets past one of the `lists`.
pub fn of_lists<'a>(
    rules: impl Iterator<Item = &'a Rule> + Clone,
    lists: impl IntoIterator<Item = &'a List>,
) -> Vec<String> {
    let of_list = |list: &'a List| {
        let name = format!("the list {}", printable(&list.file.display().to_string()));
        let blocking = list.rules.iter().take_while(|rule| rule.actions.discards());
        warnings(rules.clone(), blocking.map(|rule| &rule.filter), &name)
    };
    lists.into_iter().flat_map(of_list).collect()
}

/// Warnings for those of `rules` that let through packets which a later filter of `blocking` would
/// drop. `name` is what to call those filters.
pub fn warnings<'a, 'b>(
    rules: impl Iterator<Item = &'a Rule> + Clone,
    mut blocking: impl Iterator<Item = &'b Filter>,
    name: &str,
) -> Vec<String> {
    // Those for every source let the most through, so they are the first to be compared.
    let passing = rules.filter(|rule| is_shield(&rule.actions));
    let wide = passing
        .clone()
        .filter(|rule| rule.filter.source().is_none());
    let narrow = passing.filter(|rule| rule.filter.source().is_some());
    let compared = wide.chain(narrow).take(MOST_COMPARED);
    let mut open = Vec::from_iter(compared.map(|rule| (rule, prefixes(&rule.filter), 0)));
    let mut found = Vec::new();
    while !open.is_empty()
        && let Some(filter) = blocking.next()
    {
        let (family, theirs) = (filter.family(), prefixes(filter));
        open.retain_mut(|(rule, ours, misses)| {
            let apart = (ours.iter().zip(theirs))
                .any(|(ours, theirs)| ours.zip(theirs).is_some_and(|(a, b)| !a.overlaps(&b)));
            if apart || rule.filter.family() != family || rule.filter >= *filter {
                return true;
            }
            if share_fields(&rule.filter, filter) {
                found.push((*rule, filter));
                return false;
            }
            *misses += 1;
            *misses < MOST_MISSES
        });
    }
    let warning = |(rule, filter): &(&Rule, &Filter)| {
        format!(
            "warning: `{rule}` comes before {name} in FlowSpec's order, so it lets block-listed \
             traffic through, such as `{filter}`; if that is not meant, add `continue` to its actions"
        )
    };
    let mut warnings = Vec::from_iter(found.iter().take(MOST_NAMED).map(warning));
    if found.len() > MOST_NAMED {
        warnings.push(format!(
            "warning: further rules let packets past {name} too"
        ));
    }
    warnings
}

fn prefixes(filter: &Filter) -> [Option<isis_flowspec::Prefix>; 2] {
    [filter.destination(), filter.source()]
}
