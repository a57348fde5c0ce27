//! Rule text: GoBGP's syntax with additions. Statements in ExaBGP's syntax are passed to
//! [`crate::exabgp`].

mod actions;
mod diagnostic;
pub mod gobgp;
mod line;
mod names;
pub mod packet;
mod print;
mod source;
mod template;
mod values;
mod words;

use std::net::{IpAddr, Ipv4Addr};
use std::str::FromStr;

pub use diagnostic::{Diagnostic, Severity, Span, nearest, printable};
use rustc_hash::FxHashMap;
pub use source::{Source, decode, plain, report};
pub use template::Template;
use words::{Word, is_gap};

use crate::nlri::MAX_LENGTH;
use crate::{Filter, Redirects, RouteTarget, Rule, exabgp};

/// The most rules that a text may hold, which bounds the memory that reading it takes.
pub const MOST_RULES: usize = 1_000_000;
/// Several times the text of the longest filter.
pub(crate) const LONGEST_RULE: usize = 128 << 10;
/// Reading stops after this many errors, since the text is then no rule file at all.
pub(crate) const MOST_ERRORS: usize = 10_000;
/// The most warnings that are kept.
pub(crate) const MOST_WARNINGS: usize = 10_000;

/// What a text holds. Its rules are to be used only if no diagnostic is an error.
#[derive(Clone, Debug, Default)]
pub struct Parsed {
    /// In the order written and each filter once, with the place that made it.
    pub rules: Vec<(Rule, Span)>,
    /// The errors and warnings, with their places in the text.
    pub diagnostics: Vec<Diagnostic>,
}

impl Parsed {
    /// Whether any diagnostic is an error, so that the rules must not be used.
    pub fn has_errors(&self) -> bool {
        self.diagnostics.iter().any(Diagnostic::is_error)
    }

    /// The rules without their places. Warnings are dropped.
    ///
    /// # Errors
    ///
    /// Returns the first diagnostic that is an error.
    pub fn into_rules(self) -> Result<Vec<Rule>, Diagnostic> {
        match self.diagnostics.into_iter().find(Diagnostic::is_error) {
            Some(error) => Err(error),
            None => Ok(self.rules.into_iter().map(|(rule, _)| rule).collect()),
        }
    }
}

/// Reads rules in either syntax. A filter written twice keeps its later actions.
/// Text from outside goes through [`Source`] first.
pub fn parse(text: &str) -> Parsed {
    parse_with(text, &|_| None)
}

/// As [`parse`], where a redirect may name a route target that `redirects` knows.
pub fn parse_with(text: &str, redirects: Redirects<'_>) -> Parsed {
    Collector::new(Purpose::Rules, redirects).read(text)
}

/// [`Redirects`] for text that is only being checked: every route target has some address.
pub fn anywhere(_: RouteTarget) -> Option<IpAddr> {
    Some(Ipv4Addr::new(192, 0, 2, 1).into())
}

/// Reads text of which only the filters matter, so that `then` may be left out.
pub fn parse_filters(text: &str) -> Parsed {
    Collector::new(Purpose::Filters, &anywhere).read(text)
}

#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    Rules,
    Filters,
}

struct Collector<'r> {
    purpose: Purpose,
    redirects: Redirects<'r>,
    /// `None` where a rule was withdrawn.
    rules: Vec<Option<(Rule, Span)>>,
    places: FxHashMap<Filter, usize>,
    diagnostics: Vec<Diagnostic>,
    errors: usize,
}

impl<'r> Collector<'r> {
    fn new(purpose: Purpose, redirects: Redirects<'r>) -> Self {
        let places = FxHashMap::default();
        Self {
            purpose,
            redirects,
            rules: Vec::new(),
            places,
            diagnostics: Vec::new(),
            errors: 0,
        }
    }

    fn read(mut self, text: &str) -> Parsed {
        let mut rest = Word { text, start: 0 };
        while self.errors < MOST_ERRORS {
            rest.take_while(is_gap);
            let end = match rest.text.bytes().next() {
                None => break,
                Some(b'#') => rest.take_while(|byte| byte != b'\n').end(),
                Some(_) => self.statement(text, rest),
            };
            if self.rules.len() > MOST_RULES {
                let message = format!("from here on there are more than {MOST_RULES} rules");
                self.note(Diagnostic::error(rest.start..end, message));
                break;
            }
            rest = Word {
                text: &text[end..],
                start: end,
            };
        }
        Parsed {
            // Unlike `flatten`, this uses the same memory again.
            #[expect(clippy::filter_map_identity)]
            rules: self.rules.into_iter().filter_map(|rule| rule).collect(),
            diagnostics: self.diagnostics,
        }
    }

    /// Reads the statement that `rest` starts with, and returns where it ends.
    fn statement(&mut self, text: &str, rest: Word<'_>) -> usize {
        let line = first_line(rest);
        if exabgp::starts(line.text) {
            return self.exabgp(exabgp::parse(text, line.start, self.redirects));
        }
        if line.text.len() > LONGEST_RULE {
            self.note(too_long(line.span()));
            return line.end();
        }
        let mut warnings = Vec::new();
        let outcome = line::parse(line, self.redirects, &mut warnings);
        warnings.into_iter().for_each(|warning| self.note(warning));
        match outcome {
            Ok(parsed) if parsed.withdraws && self.purpose == Purpose::Rules => {
                self.withdraw(&parsed.rules);
            }
            Ok(parsed) => self.announce(parsed.rules, parsed.has_actions, line.span()),
            Err(error) => self.note(name_bad_encoding(error, line)),
        }
        line.end()
    }

    fn exabgp(&mut self, statement: exabgp::Statement<'_>) -> usize {
        statement
            .errors
            .into_iter()
            .for_each(|diagnostic| self.note(diagnostic));
        for route in statement.routes {
            if route.withdraw && self.purpose == Purpose::Rules {
                self.withdraw(&route.rules);
            } else {
                self.announce(route.rules, route.has_actions, route.span);
            }
        }
        statement.end
    }

    fn withdraw(&mut self, rules: &[Rule]) {
        let places = rules
            .iter()
            .filter_map(|rule| self.places.get(&rule.filter));
        places.for_each(|&place| self.rules[place] = None);
    }

    fn note(&mut self, diagnostic: Diagnostic) {
        if diagnostic.is_error() || self.diagnostics.len() - self.errors < MOST_WARNINGS {
            self.errors += usize::from(diagnostic.is_error());
            self.diagnostics.push(diagnostic);
        }
    }

    fn announce(&mut self, rules: Vec<Rule>, has_actions: bool, span: Span) {
        let mut replaces = false;
        for rule in rules {
            let place = *self
                .places
                .entry(rule.filter.clone())
                .or_insert(self.rules.len());
            if place == self.rules.len() {
                self.rules.push(None);
            }
            replaces |= self.rules[place]
                .as_ref()
                .is_some_and(|(earlier, _)| *earlier != rule);
            self.rules[place] = Some((rule, span.clone()));
        }
        if self.purpose == Purpose::Filters {
            return;
        }
        if replaces {
            let message = "this rule replaces an earlier one with the same filter";
            self.note(Diagnostic::warning(span.clone(), message));
        }
        if !has_actions {
            let warning = Diagnostic::warning(span, "the rule has no action, so it accepts");
            self.note(warning.help("add `then discard`, or `then accept` if that is meant"));
        }
    }
}

pub(crate) fn too_long(span: Span) -> Diagnostic {
    let message = format!(
        "this is over {} KiB long, which no rule is",
        LONGEST_RULE >> 10
    );
    Diagnostic::error(span, message).help(format!(
        "a file of rules has one a line, and a filter is at most {MAX_LENGTH} octets"
    ))
}

/// The text up to a comment or the end of the line; a backslash at its end continues a line.
fn first_line(rest: Word<'_>) -> Word<'_> {
    let bytes = rest.text.as_bytes();
    let end = (1..bytes.len())
        .find(|&at| bytes[at] == b'#' || (bytes[at] == b'\n' && bytes[at - 1] != b'\\'))
        .unwrap_or(bytes.len());
    Word {
        text: rest.text[..end].trim_ascii_end(),
        ..rest
    }
}

fn name_bad_encoding(error: Diagnostic, line: Word<'_>) -> Diagnostic {
    if line.text.contains([char::REPLACEMENT_CHARACTER, '\0']) {
        return error.help("the line has bytes that are not UTF-8 text; save the file as UTF-8");
    }
    if line.text.contains("\x1b[") {
        return error.help("the line has a terminal's colour codes; make the file with colour off");
    }
    error
}

fn only(parsed: Parsed, text: &str) -> Result<Rule, Diagnostic> {
    let [rule] = <[Rule; 1]>::try_from(parsed.into_rules()?).map_err(|rules| {
        Diagnostic::error(
            0..text.len(),
            format!("this makes {} rules, not one", rules.len()),
        )
        .help("a rule without a prefix needs `ipv4` or `ipv6` before `match`")
    })?;
    Ok(rule)
}

impl FromStr for Rule {
    type Err = Diagnostic;

    /// Reads text that makes exactly one rule.
    fn from_str(text: &str) -> Result<Self, Diagnostic> {
        only(parse(text), text)
    }
}

impl FromStr for Filter {
    type Err = Diagnostic;

    /// Reads text that makes exactly one filter.
    fn from_str(text: &str) -> Result<Self, Diagnostic> {
        only(parse_filters(text), text).map(|rule| rule.filter)
    }
}
