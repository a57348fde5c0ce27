//! One flow route, as blocks or as a single line.

use super::matching::{self, COMPONENTS, Operand};
use super::syntax::{Item, Word, Words};
use super::then::{ACTIONS, Then};
use crate::text::{Diagnostic, LONGEST_RULE, Span, too_long};
use crate::{Actions, ComponentKind, Family, Filter, FilterBuilder, Prefix, Redirects, Term};

const ROUTE_WORDS: [&str; 4] = ["rd", "route-distinguisher", "next-hop", "interface-set"];

/// Where a keyword stands.
#[derive(Clone, Copy, PartialEq)]
enum Place {
    /// A route on one line, where every keyword is allowed.
    Line,
    Route,
    Match,
    Then,
}

impl Place {
    /// Whether `word` ends values that have no brackets. In a block they run to the semicolon, or
    /// to the block's next keyword. On one line, as in ExaBGP, there is just one.
    fn ends_values(self, word: &Word<'_>) -> bool {
        let is_keyword = match self {
            Self::Line => true,
            Self::Route => false,
            Self::Match => word.look_up(&COMPONENTS).is_some(),
            Self::Then => word.look_up(&ACTIONS).is_some(),
        };
        is_keyword || ROUTE_WORDS.iter().any(|name| word.is(name))
    }
}

#[derive(Default)]
pub struct Draft<'a> {
    prefixes: Vec<(ComponentKind, Prefix)>,
    /// A repeated keyword adds alternatives, as in ExaBGP.
    terms: Vec<(ComponentKind, Vec<Term>)>,
    /// A keyword that ExaBGP has for IPv6 alone was used.
    ipv6_keyword: bool,
    icmp_name: Option<Word<'a>>,
    then: Then,
    /// The first thing that is good ExaBGP, but that a rule cannot express.
    unsupported: Option<Diagnostic>,
    pub has_actions: bool,
    pub errors: Vec<Diagnostic>,
    pub warnings: Vec<Diagnostic>,
}

impl<'a> Draft<'a> {
    /// `words` are those after `route`: a name if a block follows, and otherwise the whole route.
    pub fn read(&mut self, item: &Item<'a>, mut words: Words<'_, 'a>) {
        if item.span.len() > LONGEST_RULE {
            return self.errors.push(too_long(item.span.clone()));
        }
        let Some(block) = item.block else {
            return self.keywords(words, Place::Line);
        };
        if let (_name, Some(extra)) = (words.take_any(), words.take_any()) {
            self.errors
                .push(extra.error("expected `{` after the route's name"));
        }
        for part in block {
            let Some(lines) = part.block else {
                self.keywords(part.words(), Place::Route);
                continue;
            };
            let places = [
                ("match", Place::Match),
                ("then", Place::Then),
                ("scope", Place::Route),
            ];
            let mut heading = part.words();
            let place = heading.take_any().and_then(|name| name.look_up(&places));
            let (Some(place), None) = (place, heading.take_any()) else {
                let error = part
                    .first
                    .error("expected `match {`, `then {` or `scope {`");
                self.errors
                    .push(error.suggest(part.first.text, places.map(|(name, _)| name)));
                continue;
            };
            for line in lines {
                match line.block {
                    None => self.keywords(line.words(), place),
                    Some(_) => self.errors.push(line.first.error("no block belongs here")),
                }
            }
        }
    }

    fn keywords(&mut self, mut words: Words<'_, 'a>, place: Place) {
        while let Some(keyword) = words.take_any() {
            if let Err(error) = self.keyword(keyword, &mut words, place) {
                return self.errors.push(error);
            }
        }
    }

    fn keyword(
        &mut self,
        keyword: Word<'a>,
        words: &mut Words<'_, 'a>,
        place: Place,
    ) -> Result<(), Diagnostic> {
        let belongs = |home: Place, name: &str| {
            let misplaced = || keyword.error(format!("`{}` belongs in `{name}`", keyword.text));
            (place == home || place == Place::Line)
                .then_some(())
                .ok_or_else(misplaced)
        };
        if let Some((kind, only)) = keyword.look_up(&COMPONENTS) {
            belongs(Place::Match, "match { }")?;
            self.ipv6_keyword |= only == Some(Family::Ipv6);
            return self.component(keyword, kind, words, place);
        }
        if let Some(action) = keyword.look_up(&ACTIONS) {
            belongs(Place::Then, "then { }")?;
            self.has_actions = true;
            return (self.then).read(action, keyword, words, &|word| place.ends_values(word));
        }
        if keyword.is("next-hop") {
            return self.then.read_next_hop(words);
        }
        let unsupported = if keyword.is("rd") || keyword.is("route-distinguisher") {
            vpn(keyword)
        } else if keyword.is("interface-set") {
            keyword.error(crate::community::Refusal::InterfaceSet.to_string())
        } else {
            let known = COMPONENTS.map(|(name, _)| name).into_iter();
            let known = known
                .chain(ACTIONS.map(|(name, _)| name))
                .chain(ROUTE_WORDS);
            let mut error = keyword.unknown("a keyword of a flow route", known);
            error
                .help
                .get_or_insert("several values go in brackets, as in `port [ 80 443 ]`".into());
            return Err(error);
        };
        self.unsupported.get_or_insert(unsupported);
        words.list_until(|word| place.ends_values(word)).map(drop)
    }

    fn component(
        &mut self,
        keyword: Word<'a>,
        kind: ComponentKind,
        words: &mut Words<'_, 'a>,
        place: Place,
    ) -> Result<(), Diagnostic> {
        if kind.is_prefix() {
            if self.prefixes.iter().any(|(other, _)| *other == kind) {
                let error = keyword.error(format!("a rule can have only one {kind}"));
                return Err(error.help("write a route for each prefix"));
            }
            self.prefixes
                .push((kind, matching::prefix(words.value("a prefix")?)?));
            return Ok(());
        }
        let operand = Operand {
            kind,
            is_traffic_class: keyword.is("traffic-class"),
        };
        let mut list = words.list_until(|word| place.ends_values(word))?;
        let mut terms = Vec::new();
        while let Some(word) = list.take_any() {
            terms.extend(operand.terms(word, &mut self.warnings)?);
            let is_icmp = matches!(kind, ComponentKind::IcmpType | ComponentKind::IcmpCode);
            if is_icmp && !word.text.contains(|c: char| c.is_ascii_digit()) {
                self.icmp_name = Some(word);
            }
        }
        match self.terms.iter_mut().find(|(other, _)| *other == kind) {
            Some((_, earlier)) => earlier.append(&mut terms),
            None => self.terms.push((kind, terms)),
        }
        Ok(())
    }

    /// A route that says nothing of its family is IPv4, as in ExaBGP.
    pub fn filter(
        &self,
        family: Option<Family>,
        span: &Span,
        warnings: &mut Vec<Diagnostic>,
    ) -> Result<Filter, Diagnostic> {
        let mut builder = FilterBuilder::new();
        for &(kind, prefix) in &self.prefixes {
            builder.prefix(kind, prefix);
        }
        for (kind, terms) in &self.terms {
            builder.terms(*kind, terms.iter().copied());
        }
        let fallback = if self.ipv6_keyword {
            Family::Ipv6
        } else {
            Family::Ipv4
        };
        let family = family.or(builder.family()).unwrap_or(fallback);
        if let (Family::Ipv6, Some(name)) = (family, self.icmp_name) {
            let message = "ExaBGP's ICMP names stand for IPv4's numbers, in an IPv6 rule too";
            warnings
                .push(Diagnostic::warning(name.span(), message).help("write the ICMPv6 number"));
        }
        builder
            .build(family)
            .map_err(|error| Diagnostic::error(span.clone(), error.to_string()))
    }

    /// An error names what cannot be carried over.
    pub fn actions(
        &mut self,
        span: &Span,
        redirects: Redirects<'_>,
    ) -> Result<Actions, Diagnostic> {
        self.unsupported
            .take()
            .map_or_else(|| self.then.actions(span, redirects), Err)
    }
}

pub fn vpn(word: Word<'_>) -> Diagnostic {
    word.error(format!(
        "`{}` makes it VPN FlowSpec, which IS-IS cannot carry",
        word.text
    ))
}
