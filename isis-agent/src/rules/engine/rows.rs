//! The rows of `show rules`, and their words.

use std::sync::Arc;
use std::time::SystemTime;

use isis_flowspec::table::{Invalid, Refusal, Source, Verdict};
use isis_flowspec::{Filter, Rule, RuleId};
use isis_proto::SystemId;
use serde::{Serialize, Serializer};

use super::log::origin_name;
use crate::rules::list::List;
use crate::rules::snapshot::{RuleRow, RuleState, RuleTraffic};

/// The answer to a [`RuleQuery`]. Its text is made as it is written out, away from the engine's thread.
pub struct RuleList(pub(super) Vec<Listed>);

impl RuleList {
    /// The values of [`RuleRow::source`].
    pub const SOURCES: [&str; 7] = [
        "command",
        "local",
        "file",
        "list",
        "bgp",
        "isis",
        "inherited",
    ];

    pub fn rows(&self) -> impl Iterator<Item = RuleRow> {
        self.0.iter().map(Listed::row)
    }
}

impl Serialize for RuleList {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.rows())
    }
}

pub(super) struct Listed {
    pub id: RuleId,
    content: Content,
    /// `None` for a rule that only the dataplane still has.
    pub from: Option<(Source, SystemId)>,
    pub list: Option<Arc<List>>,
    pub state: RuleState,
    pub reason: Option<Box<Reason>>,
    pub expires: Option<SystemTime>,
    pub traffic: Option<RuleTraffic>,
}

pub(super) enum Content {
    Rule(Rule),
    /// What could not become a rule, and its filter if that much could be read.
    Text(Option<Filter>, String),
}

pub(super) enum Reason {
    Verdict(Verdict),
    Text(String),
}

impl Listed {
    pub fn new(
        id: RuleId,
        content: Content,
        from: Option<(Source, SystemId)>,
        state: RuleState,
    ) -> Self {
        Self {
            id,
            content,
            from,
            list: None,
            state,
            reason: None,
            expires: None,
            traffic: None,
        }
    }

    pub fn because(self, reason: Reason) -> Self {
        Self {
            reason: Some(Box::new(reason)),
            ..self
        }
    }

    pub fn filter(&self) -> Option<&Filter> {
        match &self.content {
            Content::Rule(rule) => Some(&rule.filter),
            Content::Text(filter, _) => filter.as_ref(),
        }
    }

    /// The rule, if it is in force here and this node or another announces it.
    pub fn announced(&self) -> Option<&Rule> {
        let is_announced = self.from.is_some_and(|(source, _)| source != Source::Local);
        match &self.content {
            Content::Rule(rule) if is_announced && self.state.is_in_force() => Some(rule),
            _ => None,
        }
    }

    pub fn source_name(&self) -> &'static str {
        match self.from {
            _ if self.list.is_some() => "list",
            None => "inherited",
            Some((Source::Local, _)) => "local",
            Some((Source::Command, _)) => "command",
            Some((Source::File, _)) => "file",
            Some((Source::Bgp(_), _)) => "bgp",
            Some((Source::Isis(_), _)) => "isis",
        }
    }

    pub fn row(&self) -> RuleRow {
        let source = self.from.map(|(source, _)| source);
        RuleRow {
            id: self.id,
            rule: match &self.content {
                Content::Rule(rule) => rule.to_string(),
                Content::Text(_, text) => text.clone(),
            },
            origin: origin_name(self.from.map(|(_, origin)| origin)),
            source: self.source_name().into(),
            via: match source {
                _ if let Some(list) = &self.list => Some(list.file.display().to_string()),
                Some(Source::Bgp(peer)) => Some(peer.to_string()),
                Some(Source::Isis(from)) => Some(format!("{} {}", from.level, from.lsp)),
                _ => None,
            },
            state: self.state,
            reason: self.reason.as_deref().map(|reason| match reason {
                Reason::Verdict(verdict) => explain(verdict, source),
                Reason::Text(text) => text.clone(),
            }),
            expires: self
                .expires
                .map(|time| humantime::format_rfc3339_seconds(time).to_string()),
            packets: self.traffic.map_or(0, |traffic| traffic.packets),
            bytes: self.traffic.map_or(0, |traffic| traffic.bytes),
            dropped: self.traffic.map_or(0, |traffic| traffic.dropped),
        }
    }
}

/// Says what an operator can do about a verdict.
fn explain(verdict: &Verdict, source: Option<Source>) -> String {
    let advertiser = match source.and_then(Source::learned) {
        Some(from) => from.lsp.system.to_string(),
        None => "this node".into(),
    };
    match verdict {
        Verdict::InForce => String::new(),
        Verdict::Unreachable => super::isis::unreachable(&advertiser),
        Verdict::Invalid(Invalid::NoRoute) => {
            format!("strict, and no route covers the destination; {advertiser} must advertise one")
        }
        Verdict::Invalid(Invalid::OthersRoute { route, originators }) => {
            let originators: Vec<_> = originators.iter().map(SystemId::to_string).collect();
            format!(
                "strict, and the best match, {route}, is advertised by {}, not by {advertiser}",
                originators.join(", ")
            )
        }
        Verdict::Invalid(Invalid::DestinationOffset) => {
            "strict, and no route can cover a destination with an offset".into()
        }
        Verdict::Invalid(Invalid::OwnEcho) => {
            format!("{advertiser} leaks it as a rule of this node, which does not announce it")
        }
        Verdict::Superseded(winner) => match winner {
            Source::Local | Source::Command => {
                "a rule given here by command has the same filter".into()
            }
            Source::File => "a rule of the rules file has the same filter".into(),
            Source::Bgp(peer) => format!("a rule from BGP peer {peer} has the same filter"),
            Source::Isis(from) => format!("a rule from {} has the same filter", from.originator),
        },
        Verdict::Refused(refusal) => match refusal {
            Refusal::Originators => "its originator is not in `originators`",
            Refusal::RequireStrict => {
                "`require-strict` is set, so a rule needs `with strict` and a destination"
            }
            Refusal::MaxRules => "`max-rules` is reached by rules that come first, or that let some of its packets through",
            Refusal::NoRoom => "this node's LSPs have no room for it",
        }
        .into(),
    }
}
