//! Extended sequence numbers on one link (RFC 7602).

use std::collections::BTreeMap;

use crate::wire::{Esn, PduType};
use crate::{Counter, SystemId};

/// The most systems remembered on a link: several times the neighbours that it can have.
const MAX_SYSTEMS: usize = 1024;

/// Hands out session numbers, each higher than the last.
#[derive(Debug)]
pub struct Sessions(pub u64);

impl Sessions {
    fn open(&mut self) -> Esn {
        self.0 = self.0.saturating_add(1);
        Esn {
            session: self.0,
            packet: 1,
        }
    }
}

#[derive(Debug, Default)]
struct Heard {
    latest: BTreeMap<PduType, Esn>,
    skipped: u64,
    /// The value of `EsnState::accepted` when this system was last heard.
    turn: u64,
}

/// The numbers sent and received on one link. They are kept when an adjacency or the carrier goes
/// down, since a replay is most harmful just then.
#[derive(Debug, Default)]
pub struct EsnState {
    sent: BTreeMap<PduType, Esn>,
    heard: BTreeMap<SystemId, Heard>,
    accepted: u64,
}

impl EsnState {
    /// The number for the next PDU. A wrap opens a higher session (section 3.1).
    pub fn next(&mut self, kind: PduType, sessions: &mut Sessions) -> Esn {
        let following = |last: &Esn| {
            Some(Esn {
                packet: last.packet.checked_add(1)?,
                ..*last
            })
        };
        let esn = self
            .sent
            .get(&kind)
            .and_then(following)
            .unwrap_or_else(|| sessions.open());
        self.sent.insert(kind, esn);
        esn
    }

    pub fn check(&self, source: SystemId, kind: PduType, esn: Option<Esn>) -> Result<Esn, Counter> {
        let latest = self
            .heard
            .get(&source)
            .and_then(|heard| heard.latest.get(&kind));
        match esn {
            None => Err(Counter::EsnMissing),
            Some(Esn { session: 0, .. }) => Err(Counter::EsnZeroSession),
            Some(esn) if latest.is_some_and(|latest| esn <= *latest) => Err(Counter::EsnReplayed),
            Some(esn) => Ok(esn),
        }
    }

    /// Stores the number of a PDU that passed [`check`](Self::check) and every other test.
    pub fn accept(
        &mut self,
        source: SystemId,
        kind: PduType,
        esn: Esn,
        is_adjacent: impl Fn(SystemId) -> bool,
    ) {
        if self.heard.len() >= MAX_SYSTEMS && !self.heard.contains_key(&source) {
            let mut by_age: Vec<_> = self
                .heard
                .iter()
                .map(|(&system, heard)| (heard.turn, system))
                .collect();
            by_age.sort_unstable();
            // Forgetting many systems at once keeps a flood of new system IDs cheap to handle.
            let strangers = by_age
                .into_iter()
                .filter(|&(_, system)| !is_adjacent(system));
            for (_, system) in strangers.take(MAX_SYSTEMS / 8) {
                self.heard.remove(&system);
            }
        }
        self.accepted += 1;
        let heard = self.heard.entry(source).or_default();
        heard.turn = self.accepted;
        // Appendix B.
        if let Some(last) = heard
            .latest
            .insert(kind, esn)
            .filter(|last| last.session == esn.session)
        {
            heard.skipped += u64::from(esn.packet.saturating_sub(last.packet).saturating_sub(1));
        }
    }

    /// Forgets the numbers heard in each type of PDU that is no longer verified. That is how an
    /// operator lets in a neighbour whose numbers have started again.
    pub fn keep_only(&mut self, is_verified: impl Fn(PduType) -> bool) {
        for heard in self.heard.values_mut() {
            heard.latest.retain(|&kind, _| is_verified(kind));
        }
    }

    /// How many of a system's packet numbers never arrived.
    pub fn skipped(&self, system: SystemId) -> u64 {
        self.heard.get(&system).map_or(0, |heard| heard.skipped)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HELLO: PduType = PduType::P2pHello;

    #[test]
    fn the_session_rises_when_the_packet_number_wraps() {
        let (mut state, mut sessions) = (EsnState::default(), Sessions(7));
        let first = state.next(HELLO, &mut sessions);
        state.sent.insert(
            HELLO,
            Esn {
                packet: u32::MAX - 1,
                ..first
            },
        );
        assert_eq!(
            state.next(HELLO, &mut sessions),
            Esn {
                session: 8,
                packet: u32::MAX
            }
        );
        assert_eq!(
            state.next(HELLO, &mut sessions),
            Esn {
                session: 9,
                packet: 1
            }
        );
    }

    #[test]
    fn esn_state_is_bounded_and_keeps_the_neighbors() {
        let mut state = EsnState::default();
        let system = |number: u16| SystemId([0, 0, 0, 0, (number >> 8) as u8, number as u8]);
        let esn = Esn {
            session: 1,
            packet: 1,
        };
        for number in 0..10_000 {
            state.accept(system(number), HELLO, esn, |other| other == system(0));
        }
        assert!(state.heard.len() <= MAX_SYSTEMS);
        assert_eq!(
            state.check(system(0), HELLO, Some(esn)),
            Err(Counter::EsnReplayed)
        );
    }
}
