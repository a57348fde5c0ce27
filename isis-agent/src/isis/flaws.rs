//! Watches the node's flaws, and warns of those that last.

use std::collections::BTreeMap;
use std::time::Duration;

use isis_proto::{Flaw, FlawKind, Level, Node, SystemId, Time};

const INTERVAL: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct FlawWatch {
    /// When each was first seen, and whether it has been logged.
    seen: BTreeMap<(Level, FlawKind, SystemId), (Time, bool)>,
    pub due: Time,
}

impl FlawWatch {
    /// Returns the flaws that have lasted.
    pub fn look(&mut self, node: &Node, now: Time) -> Vec<Flaw> {
        self.due = now + INTERVAL;
        let before = std::mem::take(&mut self.seen);
        let mut flaws = node.flaws(now);
        flaws.retain(|Flaw { key, text }| {
            let (since, is_logged) = before.get(key).copied().unwrap_or((now, false));
            let has_lasted = now - since >= key.1.patience();
            if has_lasted && !is_logged {
                tracing::warn!("{text}");
            }
            self.seen.insert(*key, (since, has_lasted));
            has_lasted
        });
        flaws
    }
}
