//! The metric families. Their names and labels are an interface: add, but never change.

use std::collections::BTreeMap;
use std::fmt::{Display, Result};

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

use super::Sample;
use crate::bgp::{SessionState, SessionStatus};
use crate::daemon::warnings;
use crate::dataplane::{self, Totals};
use crate::rules::snapshot::{ListStatus, RuleRow, RuleState};

/// Characters of a rule's text in its label.
const LONGEST_RULE: usize = 512;

pub fn encode(sample: Sample) -> std::result::Result<String, std::fmt::Error> {
    let mut registry = Registry::with_prefix("isis_agent");
    registry.register_collector(Box::new(sample));
    let mut text = String::new();
    prometheus_text::encode(&mut text, &registry)?;
    Ok(text)
}

impl Collector for Sample {
    fn encode(&self, encoder: DescriptorEncoder<'_>) -> Result {
        let page = &mut Page(encoder);
        let status = &self.status;
        let identity = vec![
            label("version", &status.version),
            label("system_id", status.isis.system_id),
            label("hostname", &status.isis.hostname),
        ];
        page.gauges("info", "Which agent this is.", [(identity, 1.0)])?;
        page.gauge(
            "uptime_seconds",
            "Time since the agent started.",
            status.uptime as f64,
        )?;
        let healthy = warnings::faults(status).is_empty();
        page.gauge(
            "healthy",
            "Whether the health route answers 200.",
            healthy.into(),
        )?;
        page.counters(
            "log_lines_dropped",
            "Log lines that were lost because the log was not being read.",
            [(Vec::new(), status.log_lines_dropped)],
        )?;

        rules(page, self)?;
        if let (Some(dataplane), Some(totals)) = (&status.dataplane, &self.counters.dataplane) {
            filter(page, dataplane)?;
            packets(page, totals, &self.rules)?;
        }
        isis(page, self)?;
        bgp(page, &status.bgp)
    }
}

fn rules(page: &mut Page<'_>, sample: &Sample) -> Result {
    let count = |state| sample.status.rules.get(&state).copied().unwrap_or(0) as f64;
    let states = RuleState::ALL.map(|state| (by("state", state), count(state)));
    page.gauges("rules", "Rules in each state.", states)?;
    let inherited = sample.status.inherited as f64;
    page.gauge(
        "inherited_rules",
        "Rules that only restart-hold keeps in force.",
        inherited,
    )?;

    let digest = u64::from_str_radix(&sample.status.rules_digest, 16).unwrap_or(0);
    page.gauge(
        "rules_digest",
        "Equal on nodes that have the same announced rules in force.",
        digest as f64,
    )?;
    lists(page, &sample.status.lists)?;

    let counts = &sample.counters.rules;
    let events = [
        ("arrived", counts.arrived),
        ("changed", counts.changed),
        ("departed", counts.departed),
        ("expired", counts.expired),
    ];
    page.counters(
        "rule_events",
        "Changes to the rules in force.",
        named("event", events),
    )?;
    let errors = [
        ("malformed_entry", counts.malformed_entries),
        ("refused_command", counts.refused_commands),
        ("storage", counts.storage_errors),
        ("install", counts.failed_installs),
    ];
    page.counters(
        "rule_errors",
        "Failures to read, store or install rules.",
        named("kind", errors),
    )
}

fn lists(page: &mut Page<'_>, lists: &[ListStatus]) -> Result {
    // Several lists may have one file, and a series must not come twice.
    let mut files = BTreeMap::<&str, (usize, bool)>::new();
    for list in lists {
        let (rules, is_stale) = files.entry(&list.file).or_default();
        *rules += list.rules;
        *is_stale |= list.error.is_some();
    }
    let rules = files
        .iter()
        .map(|(file, (rules, _))| (by("file", file), *rules as f64));
    page.gauges("list_rules", "Rules that the list makes.", rules)?;
    let stale = files
        .iter()
        .map(|(file, (_, stale))| (by("file", file), f64::from(*stale)));
    page.gauges(
        "list_stale",
        "Whether the list's file could not be used, so that it keeps its old entries.",
        stale,
    )
}

fn filter(page: &mut Page<'_>, status: &dataplane::Status) -> Result {
    let interfaces = status.interfaces.iter().map(|interface| {
        (
            vec![
                label("interface", &interface.name),
                label("state", interface.state.name()),
            ],
            1.0,
        )
    });
    page.gauges(
        "filter_interface",
        "Each filtered interface's XDP mode, or why it has none.",
        interfaces,
    )?;
    page.gauge(
        "enforcing",
        "0 when the XDP program only counts.",
        status.enforce.into(),
    )?;
    page.counters(
        "installs",
        "Rule sets put in force.",
        [(Vec::new(), status.installs)],
    )?;
    for (name, help, value) in [
        (
            "compile_seconds",
            "Time to compile the last rule set.",
            status.compile_seconds,
        ),
        (
            "install_seconds",
            "Time to put the last rule set in force.",
            status.install_seconds,
        ),
        (
            "table_bytes",
            "Size of the compiled rules.",
            status.table_bytes as f64,
        ),
        (
            "map_bytes",
            "Kernel memory in the XDP program's maps.",
            status.map_bytes as f64,
        ),
        (
            "worst_case_steps",
            "Most steps that a packet takes through the rules.",
            status.worst_case_steps.into(),
        ),
    ] {
        page.gauge(name, help, value)?;
    }
    let unresolved = status.next_hops.iter().filter(|hop| !hop.resolved).count();
    page.gauge(
        "unresolved_targets",
        "Redirect targets with no next hop.",
        unresolved as f64,
    )
}

fn packets(page: &mut Page<'_>, totals: &Totals, rules: &[RuleRow]) -> Result {
    let is_verdict = |(name, _): &(&str, u64)| ["passed", "dropped", "redirected"].contains(name);
    let (verdicts, events): (Vec<_>, Vec<_>) = totals.named().partition(is_verdict);
    page.counters(
        "packets",
        "Frames on the filtered interfaces.",
        named("verdict", verdicts),
    )?;
    page.counters(
        "packet_events",
        "What else befell those frames.",
        named("event", events),
    )?;

    let descriptions = rules.iter().map(|rule| {
        let text: String = rule.rule.chars().take(LONGEST_RULE).collect();
        let labels = [
            label("id", rule.id),
            label("rule", text),
            label("origin", &rule.origin),
        ];
        (labels.into(), 1.0)
    });
    page.gauges(
        "rule_info",
        "The text and origin of each of the busiest rules.",
        descriptions,
    )?;
    let each = |value: fn(&RuleRow) -> u64| {
        rules
            .iter()
            .map(move |rule| (by("id", rule.id), value(rule)))
    };
    page.counters(
        "rule_packets",
        "Packets that the rule matched.",
        each(|rule| rule.packets),
    )?;
    page.counters(
        "rule_bytes",
        "Bytes that the rule matched.",
        each(|rule| rule.bytes),
    )?;
    page.counters(
        "rule_dropped_packets",
        "Packets that the rule dropped.",
        each(|rule| rule.dropped),
    )
}

fn isis(page: &mut Page<'_>, sample: &Sample) -> Result {
    let status = &sample.status.isis;
    page.gauge(
        "database_in_step",
        "Whether the database has caught up since the start.",
        status.in_step.into(),
    )?;

    let links = || {
        status
            .interfaces
            .iter()
            .map(|link| (by("interface", &link.name), link))
    };
    page.gauges(
        "link_up",
        "Whether the IS-IS interface is up.",
        links().map(|(l, link)| (l, link.up.into())),
    )?;
    let adjacencies = links().map(|(labels, link)| (labels, link.adjacencies as f64));
    page.gauges("adjacencies", "Adjacencies that are up.", adjacencies)?;
    let repeats = links().map(|(labels, link)| (labels, link.retransmissions));
    page.counters(
        "lsp_retransmissions",
        "LSPs sent again for want of an acknowledgement.",
        repeats,
    )?;

    let levels = || {
        status
            .levels
            .iter()
            .map(|level| (by("level", u8::from(level.level)), level))
    };
    let each = |value: fn(&isis_proto::LevelStatus) -> usize| {
        levels().map(move |(labels, level)| (labels, value(level) as f64))
    };
    page.gauges("lsps", "LSPs in the database.", each(|level| level.lsps))?;
    page.gauges(
        "reachable_systems",
        "Systems that SPF reaches.",
        each(|level| level.reachable_systems),
    )?;
    page.gauges(
        "routes",
        "Prefixes that SPF reaches.",
        each(|level| level.routes),
    )?;
    page.gauges(
        "own_lsp_bytes",
        "Room used in our own LSPs.",
        each(|level| level.own_octets),
    )?;
    page.gauges(
        "own_lsp_capacity_bytes",
        "Room in our own LSPs.",
        each(|level| level.own_octets_max),
    )?;
    page.counters(
        "spf_runs",
        "Route computations.",
        levels().map(|(l, level)| (l, level.spf_runs)),
    )?;

    let events = named(
        "reason",
        sample
            .counters
            .isis
            .iter()
            .map(|(name, count)| (name, *count)),
    );
    page.counters(
        "isis_events",
        "IS-IS PDUs and TLVs discarded, and other events, by reason.",
        events,
    )
}

fn bgp(page: &mut Page<'_>, sessions: &[SessionStatus]) -> Result {
    let up = sessions.iter().map(|session| {
        (
            by("peer", session.address),
            (session.state == SessionState::Established).into(),
        )
    });
    page.gauges("bgp_session_up", "Whether the session is established.", up)?;
    let rules = sessions.iter().flat_map(|session| {
        [("accepted", session.accepted), ("refused", session.refused)].map(|(state, count)| {
            (
                vec![label("peer", session.address), label("state", state)],
                count as f64,
            )
        })
    });
    page.gauges(
        "bgp_rules",
        "The peer's rules, by the verdict of its policy.",
        rules,
    )?;
    let events = sessions.iter().flat_map(|session| {
        let counts = session.counters;
        [
            ("established", counts.established),
            ("message", counts.messages),
            ("update", counts.updates),
            ("malformed_update", counts.malformed_updates),
            ("unlisted_rule", counts.unlisted_rules),
            ("throttled", counts.throttled),
            ("unnegotiated_route", counts.unnegotiated_routes),
        ]
        .map(|(event, count)| {
            (
                vec![label("peer", session.address), label("event", event)],
                count,
            )
        })
    });
    page.counters(
        "bgp_events",
        "What has happened on the peer's sessions.",
        events,
    )
}

type Labels = Vec<(&'static str, String)>;

fn label(name: &'static str, value: impl Display) -> (&'static str, String) {
    (name, value.to_string())
}

fn by(name: &'static str, value: impl Display) -> Labels {
    vec![label(name, value)]
}

fn named(
    name: &'static str,
    counts: impl IntoIterator<Item = (impl Display, u64)>,
) -> impl Iterator<Item = (Labels, u64)> {
    counts
        .into_iter()
        .map(move |(value, count)| (by(name, value), count))
}

struct Page<'a>(DescriptorEncoder<'a>);

impl Page<'_> {
    fn gauge(&mut self, name: &str, help: &str, value: f64) -> Result {
        self.0
            .encode_descriptor(name, help, None, MetricType::Gauge)?
            .encode_gauge(&value)
    }

    fn gauges(
        &mut self,
        name: &str,
        help: &str,
        series: impl IntoIterator<Item = (Labels, f64)>,
    ) -> Result {
        let mut family = self
            .0
            .encode_descriptor(name, help, None, MetricType::Gauge)?;
        (series.into_iter())
            .try_for_each(|(labels, value)| family.encode_family(&labels)?.encode_gauge(&value))
    }

    fn counters(
        &mut self,
        name: &str,
        help: &str,
        series: impl IntoIterator<Item = (Labels, u64)>,
    ) -> Result {
        let mut family = self
            .0
            .encode_descriptor(name, help, None, MetricType::Counter)?;
        series.into_iter().try_for_each(|(labels, value)| {
            family
                .encode_family(&labels)?
                .encode_counter::<NoLabelSet, _, u64>(&value, None)
        })
    }
}
