//! Checks of rules that parse: what cannot be announced, and what cannot be meant.

use std::collections::BTreeMap;

use isis_flowspec::table::{self, Announcer, Policy, Refusal, Table, Verdict};
use isis_flowspec::text::{self, Diagnostic, Parsed, Source, Span};
use isis_flowspec::{ComponentKind, Family, Filter, Redirects, Rule, RuleId, compile, tlv};
use isis_proto::{Node, Seed, Time};
use rustc_hash::FxHashSet;

use crate::config::Config;

/// Reads rules, with an error for each that is too long for a TLV unless they are `local`.
pub fn parse(source: &Source, local: bool, redirects: Redirects<'_>) -> Parsed {
    let mut parsed = text::parse_with(source.text(), redirects);
    if !local {
        fit(&mut parsed);
    }
    parsed
}

fn fit(parsed: &mut Parsed) {
    for written in parsed.rules.chunk_by(|a, b| a.1 == b.1) {
        let (rule, span) = &written[0];
        if let Err(error) = tlv::check_fits(rule) {
            let help = "split its values over several rules, or enforce it here alone with --local";
            parsed
                .diagnostics
                .push(Diagnostic::error(span.clone(), error.to_string()).help(help));
        }
    }
}

/// Adds the warnings that apply to each rule on its own.
pub fn single_rules(parsed: &mut Parsed) {
    // A line with no family makes two rules, and it is enough that one of them can match.
    for written in parsed.rules.chunk_by(|a, b| a.1 == b.1) {
        let (rule, span) = &written[0];
        let warning = |message| Diagnostic::warning(span.clone(), message);
        let reasons: Option<Vec<_>> = written
            .iter()
            .map(|(rule, _)| rule.filter.never_matches())
            .collect();
        if let Some(reasons) = reasons {
            parsed
                .diagnostics
                .push(warning(format!("the rule can never match: {}", reasons[0])));
        } else if written.len() == 1 && names_the_wrong_icmp(&rule.filter) {
            let wrong = warning("`icmp` is protocol 1, which IPv6 does not use".into());
            parsed
                .diagnostics
                .push(wrong.help("did you mean `icmpv6`?"));
        } else if let Some(warning) = extension_header(written.iter().map(|(rule, _)| rule), span) {
            parsed.diagnostics.push(warning);
        } else if let Some(kind) = rule.filter.always_true_component() {
            let always = warning(format!("every value satisfies this rule's {kind}"));
            parsed
                .diagnostics
                .push(always.help("a space means OR; `&` means AND, as in `>=80&<=90`"));
        }
    }
}

/// A warning at `span` if one of the rules that it makes takes an extension header for a protocol.
pub fn extension_header<'a>(
    mut rules: impl Iterator<Item = &'a Rule>,
    span: &Span,
) -> Option<Diagnostic> {
    const FRAGMENT: u8 = 44;
    let number = rules.find_map(|rule| rule.filter.extension_header_as_protocol())?;
    let message = format!(
        "no IPv6 packet has protocol {number}: that is an extension header, and `protocol` is the header that follows those"
    );
    Some(
        Diagnostic::warning(span.clone(), message).help(match number {
            FRAGMENT => "match fragments with `fragment is-fragment first-fragment`",
            _ => "name the upper-layer protocol, or put `ipv4` before `match`",
        }),
    )
}

fn names_the_wrong_icmp(filter: &Filter) -> bool {
    const ICMP: u64 = 1;
    const ICMPV6: u64 = 58;
    let protocols = filter.terms(ComponentKind::Protocol);
    filter.family() == Family::Ipv6
        && protocols.is_some_and(|terms| {
            terms.iter().any(|term| term.value == ICMP) && terms.holds(ICMP) && !terms.holds(ICMPV6)
        })
}

/// Adds a warning for each rule whose packets all go to a rule of higher precedence. It does
/// nothing if `parsed` has errors.
pub fn shadowing(parsed: &mut Parsed) {
    if parsed.has_errors() {
        return;
    }
    let mut ordered: Vec<_> = parsed.rules.iter().collect();
    ordered.sort_unstable_by_key(|(rule, _)| rule);
    let rules: Vec<_> = ordered.iter().map(|(rule, _)| rule.clone()).collect();
    let mut warned = FxHashSet::default();
    for (shadowed, by) in compile::shadowed(&rules) {
        let span = &ordered[shadowed].1;
        if rules[shadowed].filter.never_matches().is_none() && warned.insert(span.clone()) {
            let message = format!(
                "the rule is shadowed: its packets all stop at `{}`",
                rules[by]
            );
            let help = "FlowSpec orders rules by their filters, not by their place in the file";
            parsed
                .diagnostics
                .push(Diagnostic::warning(span.clone(), message).help(help));
        }
    }
}

/// Adds an error at the first rule of a rules file that is beyond `max-rules`, or that the LSPs
/// could not hold even with no other rule in them.
pub fn capacity(parsed: &mut Parsed, config: &Config) {
    let most = config.flowspec.policy().max_rules;
    if let Some((_, span)) = parsed.rules.get(most) {
        let message = format!("from here on the rules exceed `max-rules`, which is {most}");
        parsed
            .diagnostics
            .push(Diagnostic::error(span.clone(), message));
        return;
    }
    if parsed.has_errors() {
        return;
    }
    let left_out = left_out(parsed.rules.iter().map(|(rule, _)| rule), config);
    let mut rules = parsed.rules.iter();
    if let Some((_, span)) = rules.find(|(rule, _)| left_out.contains(&rule.id())) {
        let message = format!(
            "{} rules, such as this one, do not fit this node's {} LSP fragments",
            left_out.len(),
            config.isis.max_fragments()
        );
        let help = "announce some from another node, or enforce them here with `rule load --local`";
        parsed
            .diagnostics
            .push(Diagnostic::error(span.clone(), message).help(help));
    }
}

/// Packs the rules as the daemon would, into the LSPs of a node with no link.
pub fn left_out<'a>(rules: impl Iterator<Item = &'a Rule>, config: &Config) -> FxHashSet<RuleId> {
    let (isis, codes) = (&config.isis, config.flowspec.codes);
    let seed = Seed {
        random: 0,
        esn_session: 1,
    };
    let mut node = Node::new(Time::ZERO, isis.for_node(codes.tlv, &BTreeMap::new()), seed);
    node.set_last_fragment(isis.last_fragment());
    let mut table = Table::with_codes(isis.system_id(), isis.level, codes, Policy::default());
    for rule in rules {
        // Validity has no bearing on the room, and would hide a refusal.
        let rule = Rule {
            strict: false,
            ..rule.clone()
        };
        table.set_own(table::Source::File, &rule);
    }
    let mut announcer = Announcer::default();
    announcer.offer(&mut table, |changes| node.offer_items(changes));
    // A rule that lets packets through is not refused while it waits.
    let left_out = table.verdicts().filter(|(filter, _, verdict)| {
        *verdict == Verdict::Refused(Refusal::NoRoom) || announcer.is_waiting(filter)
    });
    left_out.map(|(filter, ..)| filter.id()).collect()
}
