//! `show status` and `show counters`.

use std::fmt::Display;
use std::io::{self, Write};

use isis_proto::{InterfaceStatus, LevelStatus};

use super::{flags, list, span, word};
use crate::commands::table::Table;
use crate::snapshot::{Counters, Status};
use crate::{bgp, dataplane};

/// Labelled lines, and then everything that needs attention.
struct Summary {
    lines: Table,
    warnings: Vec<String>,
}

pub fn status(status: Status, out: &mut dyn Write) -> io::Result<()> {
    let mut summary = Summary {
        lines: Table::new(&["", ""]),
        warnings: status.warnings,
    };
    summary.line(
        "Version",
        format!("{}, up {}", status.version, span(status.uptime)),
    );
    summary.isis(&status.isis);

    let counts = status.rules.iter().filter(|(_, count)| **count > 0);
    let mut rules: Vec<_> = counts
        .map(|(state, count)| format!("{count} {state}"))
        .collect();
    if status.inherited > 0 {
        rules.push(format!("{} of them kept by restart-hold", status.inherited));
    }
    summary.line(
        "Rules",
        if rules.is_empty() {
            "none".into()
        } else {
            list(rules)
        },
    );
    match &status.dataplane {
        Some(dataplane) => summary.dataplane(dataplane),
        None => summary.line("Dataplane", "none: this node filters nothing"),
    }
    status
        .bgp
        .iter()
        .for_each(|session| summary.session(session));

    for warning in std::mem::take(&mut summary.warnings) {
        summary.line("Warning", warning);
    }
    summary.lines.write(out)
}

impl Summary {
    fn line(&mut self, label: impl Display, text: impl Display) {
        self.lines.row(&[&label, &text]);
    }

    fn isis(&mut self, isis: &isis_proto::Status) {
        let traits = flags([
            (true, &isis.level.to_string()),
            (isis.overload, "overload"),
            (isis.attached, "attached"),
            (!isis.in_step, "catching up with the neighbours"),
        ]);
        self.line(
            "System",
            format!("{} ({}), {traits}", isis.hostname, isis.net),
        );
        isis.levels.iter().for_each(|level| self.level(level));
        isis.interfaces
            .iter()
            .for_each(|interface| self.interface(interface));
        self.warnings
            .extend(isis.problems.iter().map(super::problem));
    }

    fn level(&mut self, level: &LevelStatus) {
        let LevelStatus {
            lsps,
            reachable_systems,
            routes,
            ..
        } = level;
        let full = 100 * level.own_octets / level.own_octets_max.max(1);
        self.line(
            format!("Level {}", u8::from(level.level)),
            format!("LSPs {lsps}, reachable systems {reachable_systems}, routes {routes}, own fragments {full}% full"),
        );
    }

    fn interface(&mut self, interface: &InterfaceStatus) {
        let mut parts = vec![word(interface.network)];
        parts.push(if interface.up {
            format!("up, adjacencies {}", interface.adjacencies)
        } else {
            "down".into()
        });
        parts.extend(
            interface
                .level_1_dis
                .map(|system| format!("level-1 DIS {system}")),
        );
        parts.extend(
            interface
                .level_2_dis
                .map(|system| format!("level-2 DIS {system}")),
        );
        self.line("Interface", format!("{}: {}", interface.name, list(parts)));
    }

    fn dataplane(&mut self, dataplane: &dataplane::Status) {
        let mode = if dataplane.enforce {
            "enforcing"
        } else {
            "counting only (enforce = false)"
        };
        self.line(
            "Dataplane",
            format!(
                "{mode}, table {} KiB, at most {} steps a packet, last install {:.1} ms",
                dataplane.table_bytes.div_ceil(1024),
                dataplane.worst_case_steps,
                dataplane.install_seconds * 1e3,
            ),
        );
        for interface in &dataplane.interfaces {
            self.line(
                "XDP",
                format!("{}: {}", interface.name, interface.state.name()),
            );
            let is_missing = interface.state == dataplane::InterfaceState::Missing;
            let missing =
                is_missing.then_some("there is no such interface, so nothing is filtered there");
            let problem = interface.problem.as_deref().or(missing);
            self.warnings
                .extend(problem.map(|problem| format!("{}: {problem}", interface.name)));
        }
        for hop in &dataplane.next_hops {
            let way = match (&hop.interface, hop.via) {
                _ if !hop.resolved => "unresolved".into(),
                (Some(interface), Some(via)) => format!("via {via} on {interface}"),
                (interface, _) => format!("on {}", list(interface)),
            };
            self.line("Redirect", format!("{}: {way}", hop.target));
            self.warnings.extend(
                hop.problem
                    .iter()
                    .map(|problem| format!("redirect to {}: {problem}", hop.target)),
            );
        }
    }

    fn session(&mut self, session: &bgp::SessionStatus) {
        let bgp::SessionStatus {
            address,
            state,
            accepted,
            refused,
            ..
        } = session;
        let (asn, time) = (session.asn.0, span(session.seconds_in_state));
        let held = if session.held > 0 {
            format!(", held {}", session.held)
        } else {
            String::new()
        };
        self.line("BGP peer", format!("{address} (AS {asn}): {state} for {time}, accepted {accepted}, refused {refused}{held}"));
        if *state != bgp::SessionState::Established {
            self.warnings.extend(
                session
                    .last_error
                    .iter()
                    .map(|error| format!("BGP peer {address}: {error}")),
            );
        }
    }
}

pub fn counters(counters: Counters, out: &mut dyn Write) -> io::Result<()> {
    let mut table = Table::new(&["PART", "COUNTER", ">COUNT"]);
    for (name, count) in counters.dataplane.iter().flat_map(dataplane::Totals::named) {
        table.row(&[&"dataplane", &name, &count]);
    }
    for (name, count) in serde_json::to_value(counters.rules)?
        .as_object()
        .into_iter()
        .flatten()
    {
        table.row(&[&"rules", name, count]);
    }
    for (name, count) in &counters.isis {
        table.row(&[&"isis", name, count]);
    }
    table.write(out)
}
