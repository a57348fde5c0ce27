//! What keeps a LAN of many members quiet.
//!
//! Every member hears a newcomer, or a CSNP that lacks an LSP, at the same moment. If all answered
//! at once, the frames to read would grow with the cube of their number, or faster.

use std::time::Duration;

use super::Circuit;
use crate::lsdb::Lsp;
use crate::time::Random;
use crate::{Level, LspId, Time};

/// The least time between hellos, however often they are triggered, grows by this for each
/// neighbour, within these bounds.
const HELLO_GAP_A_NEIGHBOR: Duration = Duration::from_millis(4);
const SHORTEST_HELLO_GAP: Duration = Duration::from_millis(10);
const LONGEST_HELLO_GAP: Duration = Duration::from_millis(750);
/// The longest wait before an LSP is repeated grows by this for each other member. On the largest LAN
/// it still ends before the next CSNP.
const WAIT_A_MEMBER: Duration = Duration::from_millis(40);

impl Circuit {
    pub(super) fn hello_gap(&self) -> Duration {
        let gap = HELLO_GAP_A_NEIGHBOR * self.adjacencies.len() as u32;
        gap.clamp(SHORTEST_HELLO_GAP, LONGEST_HELLO_GAP)
    }

    /// Sends an LSP that the link has carried before. With several neighbours it waits for a random
    /// time, in which requests merge and another member may send it (ISO 10589 section 7.3.15.5 has
    /// the same aim).
    pub fn repeat(&mut self, now: Time, random: &mut Random, level: Level, id: LspId) {
        match self.neighbors(level).count() as u32 {
            0 | 1 => self.level[level].flooding.send(id),
            count => {
                let wait = (WAIT_A_MEMBER * (count - 1)).mul_f64(0.25 + 0.75 * random.fraction());
                self.level[level].flooding.send_at(now + wait, id);
            }
        }
    }

    /// Sends an LSP that a neighbour has shown the whole link it lacks. Whoever brought the LSP to
    /// the link answers first.
    pub fn supply(&mut self, now: Time, random: &mut Random, level: Level, lsp: &Lsp) {
        match lsp.came_by == Some(self.id) {
            true => self.repeat(now, random, level, lsp.received.id),
            false => self.level[level].flooding.send(lsp.received.id),
        }
    }
}
