//! ExaBGP's rule text: API lines, `flow` blocks and whole configuration files.
//!
//! `syntax` finds the statements and their blocks, this module finds the routes among them, and
//! `route` reads each one.

mod matching;
mod names;
mod route;
mod syntax;
#[cfg(test)]
mod tests;
mod then;

use route::Draft;
use syntax::{Block, Item, Word, Words};

use crate::text::{Diagnostic, MOST_ERRORS, MOST_RULES, MOST_WARNINGS, Severity, Span};
use crate::{Family, Redirects, Rule};

const OPENING_WORDS: [&str; 7] = [
    "announce", "withdraw", "flow", "route", "neighbor", "process", "template",
];
/// Blocks of a neighbour that hold no FlowSpec.
const OTHER_BLOCKS: [&str; 9] = [
    "family",
    "capability",
    "api",
    "static",
    "l2vpn",
    "operational",
    "nexthop",
    "add-path",
    "tcp-ao",
];

/// What one line, with the blocks that it opens, holds.
pub(crate) struct Statement<'r> {
    redirects: Redirects<'r>,
    /// The offset after it.
    pub end: usize,
    pub routes: Vec<Route>,
    /// Warnings too.
    pub errors: Vec<Diagnostic>,
    /// There is no use in reading on.
    is_hopeless: bool,
}

#[derive(Debug)]
pub(crate) struct Route {
    pub span: Span,
    pub withdraw: bool,
    pub has_actions: bool,
    pub rules: Vec<Rule>,
}

/// Whether `line` opens a statement of ExaBGP's.
pub(crate) fn starts(line: &str) -> bool {
    let line = line.trim_start_matches(['"', '\'']);
    let first = line
        .split(|c: char| !c.is_ascii_alphabetic())
        .next()
        .unwrap_or_default();
    OPENING_WORDS
        .iter()
        .any(|word| word.eq_ignore_ascii_case(first))
}

/// Reads the statement at `start`.
pub(crate) fn parse<'r>(text: &str, start: usize, redirects: Redirects<'r>) -> Statement<'r> {
    let (end, items) = syntax::read_line(text, start);
    let mut statement = Statement {
        redirects,
        end,
        routes: Vec::new(),
        errors: Vec::new(),
        is_hopeless: false,
    };
    let outcome = items.and_then(|items| statement.each(items, Statement::top_level));
    statement.errors.extend(outcome.err());
    statement
}

/// What the surrounding words and blocks say about a route.
#[derive(Clone, Copy, Default)]
struct Context {
    withdraw: bool,
    family: Option<Family>,
    /// The route is part of a whole configuration, which may be written for routers too.
    in_neighbor: bool,
}

type Outcome = Result<(), Diagnostic>;

impl Statement<'_> {
    fn top_level(&mut self, item: &Item<'_>) -> Outcome {
        let mut words = item.words();
        let is_verb = |word: &Word<'_>| word.is("announce") || word.is("withdraw");
        if words.take("process").is_some() {
            return item.block().map(drop);
        }
        if words.take("template").is_some() {
            return refuse_flows_in(item);
        }
        if words.take("neighbor").is_some() {
            // On an API line the words up to the verb choose ExaBGP's peers.
            if !words.skip_to(is_verb) {
                return self.each(item.block()?, Self::in_neighbor);
            }
        }
        let verb = words.take_if(is_verb);
        let withdraw = verb.is_some_and(|verb| verb.is("withdraw"));
        let context = Context {
            withdraw,
            ..Context::default()
        };
        if verb.is_none() && words.take("route").is_some() {
            return self.route(item, words, context);
        }
        if verb.is_some() && words.is_empty() {
            return self.families(item, context);
        }
        let family = take_family(&mut words);
        self.flow(item, words, Context { family, ..context })
    }

    fn in_neighbor(&mut self, item: &Item<'_>) -> Outcome {
        let context = Context {
            in_neighbor: true,
            ..Context::default()
        };
        let name = item.first;
        if name.is("flow") {
            self.flow(item, item.words(), context)
        } else if name.is("announce") {
            self.families(item, context)
        } else if item.block.is_none() || OTHER_BLOCKS.iter().any(|other| name.is(other)) {
            refuse_flows_in(item)
        } else {
            let known = OTHER_BLOCKS.into_iter().chain(["flow", "announce"]);
            Err(name.unknown("a section of a neighbor", known))
        }
    }

    /// `announce { ipv4 { flow …; unicast …; } }`
    fn families(&mut self, item: &Item<'_>, context: Context) -> Outcome {
        self.each(item.block()?, |this, section| {
            let family = take_family(&mut section.words());
            this.each(section.block()?, |this, line| {
                if context.in_neighbor && !line.first.is("flow") && !line.first.is("flow-vpn") {
                    return Ok(());
                }
                this.flow(line, line.words(), Context { family, ..context })
            })
        })
    }

    /// `flow { route … }`, `flow route …` or `flow …`
    fn flow(&mut self, item: &Item<'_>, mut words: Words<'_, '_>, context: Context) -> Outcome {
        let keyword = words.value("`flow`")?;
        if keyword.is("flow-vpn") {
            return self.cannot_carry(route::vpn(keyword), context);
        }
        if !keyword.is("flow") {
            let error = keyword.error(format!("expected `flow`, not `{}`", keyword.text));
            return Err(error.help("only ExaBGP's flow routes can be read"));
        }
        if words.is_empty() {
            return self.each(item.block()?, |this, route| {
                let mut words = route.words();
                words
                    .take("route")
                    .ok_or_else(|| route.first.unknown("`route`", ["route"]))?;
                this.route(route, words, context)
            });
        }
        words.take("route");
        self.route(item, words, context)
    }

    fn route(&mut self, item: &Item<'_>, words: Words<'_, '_>, context: Context) -> Outcome {
        let mut draft = Draft::default();
        draft.read(item, words);
        self.errors.append(&mut draft.warnings);
        if !draft.errors.is_empty() {
            self.errors.append(&mut draft.errors);
            return Ok(());
        }
        let span = item.span.clone();
        let filter = draft.filter(context.family, &span, &mut self.errors)?;
        match draft.actions(&span, self.redirects) {
            Ok(actions) => self.routes.push(Route {
                span,
                withdraw: context.withdraw,
                has_actions: draft.has_actions,
                rules: vec![Rule::new(filter, actions)],
            }),
            Err(error) => self.cannot_carry(error, context)?,
        }
        Ok(())
    }

    /// A whole configuration loads as it would over BGP: a route that cannot be honoured is
    /// reported and left out. Anywhere else it is an error.
    fn cannot_carry(&mut self, mut error: Diagnostic, context: Context) -> Outcome {
        if !context.in_neighbor {
            return Err(error);
        }
        error.severity = Severity::Warning;
        error.message.insert_str(0, "this route is left out: ");
        self.errors.push(error);
        Ok(())
    }

    /// Reads every item, whatever the faults of those before it.
    fn each<'a>(
        &mut self,
        items: Block<'a>,
        mut read: impl FnMut(&mut Self, &Item<'a>) -> Outcome,
    ) -> Outcome {
        for item in items {
            let result = read(self, &item);
            self.errors.extend(result.err());
            if self.errors.len() > 2 * (MOST_ERRORS + MOST_WARNINGS) {
                self.errors.sort_by_key(|error| !error.is_error());
                self.errors.truncate(MOST_ERRORS + MOST_WARNINGS);
                self.is_hopeless = self.errors[MOST_ERRORS].is_error();
            }
            if self.routes.len() > MOST_RULES && !std::mem::replace(&mut self.is_hopeless, true) {
                return Err(item.first.error(format!(
                    "from here on there are more than {MOST_RULES} rules"
                )));
            }
            if self.is_hopeless {
                break;
            }
        }
        Ok(())
    }
}

fn take_family(words: &mut Words<'_, '_>) -> Option<Family> {
    (words.take("ipv4").map(|_| Family::Ipv4)).or_else(|| words.take("ipv6").map(|_| Family::Ipv6))
}

/// Makes sure that a part of a configuration which is skipped hides no rule.
fn refuse_flows_in(item: &Item<'_>) -> Outcome {
    let mut words = item.words();
    // `family { ipv4 flow; }` and `ipv4 { flow; }` only name the family.
    if words.take("flow").is_some() && (item.block.is_some() || !words.is_empty()) {
        let error = item.first.error("flow routes cannot be read from here");
        return Err(error.help("put them directly in a `neighbor` block, or on their own"));
    }
    (item.block.into_iter().flatten()).try_for_each(|item| refuse_flows_in(&item))
}
