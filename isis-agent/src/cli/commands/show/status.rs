//! `show status` and `show counters`.

use std::fmt::Display;
use std::io::{self, Write};

use isis_proto::{InterfaceStatus, LevelStatus};

use super::{flags, list, span, word};
use crate::cli::commands::table::Table;
use crate::daemon::warnings;
use crate::dataplane;
use crate::rules::snapshot::{Counters, Status};

/// Labelled lines, and then everything that needs attention.
pub(super) struct Summary {
    lines: Table,
}

pub fn status(status: Status, out: &mut dyn Write) -> io::Result<()> {
    // An older daemon leaves some out of its list.
    let warnings = warnings::all(&status);
    let mut summary = Summary {
        lines: Table::new(&["", ""]),
    };
    summary.line(
        "Version",
        format!("{}, up {}", status.version, span(status.uptime)),
    );
    if let lines @ 1.. = status.log_lines_dropped {
        summary.line(
            "Log",
            format!("lines dropped while it was not read: {lines}"),
        );
    }
    summary.isis(&status.isis);

    let counts = status.rules.iter().filter(|(_, count)| **count > 0);
    let mut rules: Vec<_> = counts
        .map(|(state, count)| format!("{count} {state}"))
        .collect();
    if status.inherited > 0 {
        rules.push(format!("{} of them kept by restart-hold", status.inherited));
    }
    if status.undecided > 0 {
        rules.push(format!("{} not yet decided", status.undecided));
    }
    summary.line(
        "Rules",
        if rules.is_empty() {
            "none".into()
        } else {
            list(rules)
        },
    );
    summary.lists_and_digest(&status.lists, &status.rules_digest);
    match &status.dataplane {
        Some(dataplane) => summary.dataplane(dataplane),
        None => summary.line("Dataplane", "none: this node filters nothing"),
    }
    status
        .bgp
        .iter()
        .for_each(|session| summary.session(session));

    for warning in warnings {
        summary.line("Warning", warning);
    }
    summary.lines.write(out)
}

impl Summary {
    pub fn line(&mut self, label: impl Display, text: impl Display) {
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
