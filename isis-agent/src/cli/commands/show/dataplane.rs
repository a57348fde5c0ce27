//! The dataplane's lines of `show status`.

use super::list;
use super::status::Summary;
use crate::dataplane;

impl Summary {
    pub fn dataplane(&mut self, dataplane: &dataplane::Status) {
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
        }
        for hop in &dataplane.next_hops {
            let way = match (&hop.interface, hop.via) {
                _ if hop.skipped => "skipped".into(),
                _ if !hop.resolved => "unresolved".into(),
                (Some(interface), Some(via)) => format!("via {via} on {interface}"),
                (interface, _) => format!("on {}", list(interface)),
            };
            let tunnel = hop.gre_source.filter(|_| hop.resolved);
            let tunnel = tunnel.map_or(String::new(), |source| format!(", in GRE from {source}"));
            self.line("Redirect", format!("{}: {way}{tunnel}", hop.target));
        }
    }
}
