//! The SRM and SSN flags of ISO 10589, for one circuit in one level: the LSPs to send, and those to
//! list in a PSNP.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::time::Duration;

use crate::time::earliest;
use crate::wire::LspEntry;
use crate::{LspId, Time};

/// minimumLSPTransmissionInterval.
const RETRANSMIT_INTERVAL: Duration = Duration::from_secs(5);
/// A PSNP waits this long for more entries, unless it has [`PSNP_BATCH`] already.
const PSNP_DELAY: Duration = Duration::from_millis(20);
const PSNP_BATCH: usize = 8;
const CSNP_INTERVAL: Duration = Duration::from_secs(10);
/// The first CSNPs after a change are repeated soon, in case the neighbour was not ready.
const CSNP_REPEAT: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub struct Flooding {
    /// LSPs to send, oldest first, each once.
    queue: VecDeque<LspId>,
    /// The IDs in `queue`, and whether each is still to be sent.
    queued: HashMap<LspId, bool>,
    /// When each LSP that awaits an acknowledgement is sent again.
    unacknowledged: HashMap<LspId, Time>,
    /// The same in order of time, with entries that no longer apply.
    retransmissions: VecDeque<(Time, LspId)>,
    /// When each LSP is sent unless another member of the LAN has sent it by then.
    postponed: HashMap<LspId, Time>,
    /// The same in order of time.
    postponements: BTreeSet<(Time, LspId)>,
    /// The LSPs whose SSN flag is set. The next PSNP lists the database's version of each, or this
    /// entry if the database has none.
    ssn: BTreeMap<LspId, LspEntry>,
    ssn_due: Time,
    csnp: Option<CsnpRound>,
}

#[derive(Debug)]
struct CsnpRound {
    due: Time,
    /// Where the next CSNP starts.
    start: LspId,
    /// `None` if this set is the last.
    pause_after: Option<Duration>,
}

impl Flooding {
    /// Sets SRM and clears SSN.
    pub fn send(&mut self, id: LspId) {
        self.ssn.remove(&id);
        self.cancel(id);
        if self.queued.insert(id, true).is_none() {
            self.queue.push_back(id);
        }
    }

    /// Sets SRM at `due`, unless it is cleared first or is to be set anyway.
    pub fn send_at(&mut self, due: Time, id: LspId) {
        if self.queued.get(&id) != Some(&true) && !self.postponed.contains_key(&id) {
            self.postponed.insert(id, due);
            self.postponements.insert((due, id));
        }
    }

    /// Clears SRM, and says whether the LSP was awaiting this acknowledgement.
    pub fn cancel(&mut self, id: LspId) -> bool {
        if let Some(wanted) = self.queued.get_mut(&id) {
            *wanted = false;
        }
        if let Some(due) = self.postponed.remove(&id) {
            self.postponements.remove(&(due, id));
        }
        self.unacknowledged.remove(&id).is_some()
    }

    /// Sets SSN, so that the next PSNP acknowledges or requests the LSP. At most `limit` flags are
    /// set at a time.
    pub fn set_ssn(&mut self, now: Time, entry: LspEntry, limit: usize) {
        if self.ssn.is_empty() {
            self.ssn_due = now + PSNP_DELAY;
        }
        if self.ssn.len() < limit {
            self.ssn.insert(entry.id, entry);
        }
        if self.ssn.len() >= PSNP_BATCH {
            self.ssn_due = now;
        }
    }

    /// As [`set_ssn`](Self::set_ssn), and makes the PSNP due at once.
    pub fn set_ssn_now(&mut self, now: Time, entry: LspEntry, limit: usize) {
        self.set_ssn(now, entry, limit);
        self.ssn_due = now;
    }

    pub fn psnp_due(&self) -> Time {
        if self.ssn.is_empty() {
            Time::NEVER
        } else {
            self.ssn_due
        }
    }

    pub fn take_ssn(&mut self, most: usize) -> impl Iterator<Item = LspEntry> {
        std::iter::from_fn(|| Some(self.ssn.pop_first()?.1)).take(most)
    }

    /// The next LSP to send. It stays at the front until it is [`sent`](Self::sent) or cancelled.
    pub fn next_lsp(&mut self) -> Option<LspId> {
        while let Some(&id) = self.queue.front() {
            if self.queued.get(&id) == Some(&true) {
                return Some(id);
            }
            self.queue.pop_front();
            self.queued.remove(&id);
        }
        None
    }

    pub fn sent(&mut self, now: Time, id: LspId, awaits_acknowledgement: bool) {
        self.cancel(id);
        if awaits_acknowledgement {
            let due = now + RETRANSMIT_INTERVAL;
            self.unacknowledged.insert(id, due);
            self.retransmissions.push_back((due, id));
        }
    }

    /// Queues the LSPs whose acknowledgement is overdue, and counts them. Queues those that were
    /// postponed until `now` too.
    pub fn retransmit(&mut self, now: Time) -> u64 {
        while let Some(&(_, id)) = self.postponements.first().filter(|(due, _)| *due <= now) {
            self.send(id);
        }
        let mut count = 0;
        while let Some(&(due, id)) = self.retransmissions.front() {
            if self.unacknowledged.get(&id) == Some(&due) {
                if due > now {
                    break;
                }
                self.send(id);
                count += 1;
            }
            self.retransmissions.pop_front();
        }
        count
    }

    pub fn retransmission_due(&self) -> Time {
        let next = [self.retransmissions.front(), self.postponements.first()];
        earliest(next.into_iter().flatten().map(|&(due, _)| due))
    }

    /// Starts sending complete sets of CSNPs, the first at once.
    pub fn start_csnps(&mut self) {
        // A set that is under way goes on, or a stream of new neighbours would keep it from ending.
        let start = self.csnp.as_ref().map_or(LspId::FIRST, |round| round.start);
        self.csnp = Some(CsnpRound {
            due: Time::ZERO,
            start,
            pause_after: Some(CSNP_REPEAT),
        });
    }

    /// Sends one complete set at once. If sets are being sent anyway, they go on.
    pub fn send_csnps(&mut self) {
        let round = self.csnp.get_or_insert(CsnpRound {
            due: Time::ZERO,
            start: LspId::FIRST,
            pause_after: None,
        });
        round.due = Time::ZERO;
    }

    pub fn stop_csnps(&mut self) {
        self.csnp = None;
    }

    /// Where the next CSNP starts, if one is due.
    pub fn next_csnp(&self, now: Time) -> Option<LspId> {
        self.csnp
            .as_ref()
            .filter(|round| round.due <= now)
            .map(|round| round.start)
    }

    /// Notes a CSNP that reached up to `end`.
    pub fn csnp_sent(&mut self, now: Time, end: LspId) {
        let Some(round) = &mut self.csnp else { return };
        match (end.successor(), round.pause_after) {
            (Some(next), _) => round.start = next,
            (None, None) => self.csnp = None,
            (None, Some(pause)) => {
                (round.start, round.due) = (LspId::FIRST, now + pause);
                round.pause_after = Some(CSNP_INTERVAL);
            }
        }
    }

    /// When there is next a PDU to send.
    pub fn due(&self) -> Time {
        let lsp = if self.queue.is_empty() {
            Time::NEVER
        } else {
            Time::ZERO
        };
        lsp.min(self.csnp.as_ref().map_or(Time::NEVER, |round| round.due))
    }
}
