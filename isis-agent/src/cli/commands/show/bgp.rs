//! The lines of `show status` on where rules come from: BGP peers and lists.

use super::span;
use super::status::Summary;
use crate::bgp;
use crate::rules::snapshot::ListStatus;

impl Summary {
    pub fn lists_and_digest(&mut self, lists: &[ListStatus], digest: &str) {
        // A daemon of release 0.1.0 sends no digest.
        if !digest.is_empty() {
            self.line(
                "Digest",
                format!("{digest}, of the announced rules in force"),
            );
        }
        for list in lists {
            let scope = if list.announce { "announced" } else { "local" };
            self.line(
                "List",
                format!("{}: rules {}, {scope}", list.file, list.rules),
            );
        }
    }

    pub fn session(&mut self, session: &bgp::SessionStatus) {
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
    }
}
