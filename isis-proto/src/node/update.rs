//! The update process: LSPs and SNPs from neighbours (ISO 10589 sections 7.3.15 and 7.3.16).

use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use bytes::Bytes;

use super::Node;
use super::accept::Arrival;
use crate::circuit::Mode;
use crate::counter::Finding;
use crate::lsdb::{Content, Lsp, MAX_ENTRIES, ZERO_AGE_LIFETIME};
use crate::wire::{LspEntry, LspFlags, Pdu};
use crate::{Counter, Event, Level, LspId, Time};

impl Node {
    /// How a neighbour's version compares with the database's; `None` if that has none.
    fn recency(&self, level: Level, entry: &LspEntry) -> Option<Ordering> {
        let held = &self.databases[level].get(entry.id)?.received;
        // Two different LSPs of ours have the same sequence number, so we must supersede both
        // (section 7.3.16.2).
        let confused = entry.id.system == self.config.net.system
            && entry.sequence == held.sequence
            && !held.is_purge()
            && entry.checksum != held.checksum;
        Some(if confused {
            Ordering::Greater
        } else {
            entry.recency(held)
        })
    }

    pub(super) fn receive_lsp(
        &mut self,
        arrival: Arrival,
        level: Level,
        entry: LspEntry,
        flags: LspFlags,
        pdu: &Pdu<'_>,
    ) -> Result<(), Finding> {
        let is_ours = entry.id.system == self.config.net.system;
        let mut recency = self.recency(level, &entry);
        match recency {
            Some(Ordering::Less | Ordering::Equal) => {}
            // Section 7.3.16.4: a purge of what we never had is only acknowledged.
            None if entry.is_purge() => {
                self.recovery.awaited.accept(level, &entry);
            }
            _ if is_ours && self.supersede(arrival, level, entry) => {
                recency = Some(Ordering::Greater)
            }
            _ => {
                self.admit(arrival, level, entry, flags, pdu)?;
                recency = Some(Ordering::Equal);
            }
        }

        for circuit in self.circuits.values_mut() {
            circuit.level[level].catch_up.arrived(&entry);
        }
        let Some(circuit) = self.circuits.get_mut(&arrival.circuit) else {
            return Ok(());
        };
        let is_lan = circuit.is_lan();
        let flooding = &mut circuit.level[level].flooding;
        match recency {
            // We are already issuing a version that supersedes it.
            Some(Ordering::Greater) => {}
            Some(Ordering::Less) => {
                if let Some(newer) = self.databases[level].get(entry.id) {
                    circuit.supply(arrival.now, &mut self.random, level, newer);
                }
            }
            Some(Ordering::Equal) | None => {
                flooding.cancel(entry.id);
                if !is_lan {
                    flooding.set_ssn(arrival.now, entry, self.config.max_lsps);
                }
            }
        }
        Ok(())
    }

    /// Stores an LSP that is newer than the database's.
    fn admit(
        &mut self,
        arrival: Arrival,
        level: Level,
        entry: LspEntry,
        flags: LspFlags,
        pdu: &Pdu<'_>,
    ) -> Result<(), Finding> {
        let Arrival { now, circuit, from } = arrival;
        if !self.databases[level].has_room(entry.id, pdu.bytes().len(), self.config.max_lsps) {
            self.own.enter_waiting_state(now, level);
            return Err(Counter::DatabaseFull.because(format_args!("{}; see max-lsps", entry.id)));
        }
        let (floor, tlvs) = (self.config.lifetime_floor(), self.decode_tlvs(arrival, pdu));
        let mut lsp = Lsp::new(
            now,
            Bytes::copy_from_slice(pdu.bytes()),
            entry,
            flags,
            tlvs,
            floor,
        );
        lsp.came_by = Some(circuit);
        if !self.databases[level].has_room_for_entries(&lsp) {
            self.own.enter_waiting_state(now, level);
            return Err(Counter::DatabaseFull.because(format_args!(
                "{}; a level holds {MAX_ENTRIES} links and prefixes",
                entry.id
            )));
        }
        if self.databases[level].get(entry.id).is_none() {
            self.decision.last_discovery = now;
        }
        if (1..floor).contains(&entry.lifetime) {
            let detail = || format!("{} came with {} s", entry.id, entry.lifetime);
            self.out
                .report_many(now, arrival.place(), Counter::LifetimeRaised, 1, detail);
        }
        // RFC 7987 section 3.2. The callers have seen to its first two conditions.
        let sender = self.circuits[&circuit].sender(level, from);
        if (1..ZERO_AGE_LIFETIME.as_secs()).contains(&entry.lifetime.into())
            && sender.is_some_and(|sender| now - sender.since >= ZERO_AGE_LIFETIME)
        {
            let finding = Counter::CorruptLifetime
                .because(format_args!("{} came with {} s", entry.id, entry.lifetime));
            self.out.report(now, arrival.place(), finding);
        }
        self.store(now, level, lsp);
        Ok(())
    }

    /// Puts an LSP in the database, floods it, and tells whoever depends on what changed.
    pub(super) fn store(&mut self, now: Time, level: Level, lsp: Lsp) {
        let id = lsp.received.id;
        let old = self.databases[level].get(id);
        if lsp.content != *old.map_or(&Content::default(), |old| &old.content) {
            self.decision.spf[level].request(now);
        }
        if id.system != self.config.net.system && id.pseudonode == 0 {
            let code = self.config.opaque_tlv;
            let values = lsp.values(code);
            let awaited = &mut self.recovery.awaited;
            // Nobody has been told of a version that was too old.
            let told = old.filter(|_| !awaited.of(level).contains_key(&id));
            let before = told.map(|old| old.values(code)).unwrap_or_default();
            if awaited.accept(level, &lsp.received) && values != before {
                self.recovery.revision += 1;
                self.out
                    .events
                    .push_back(Event::Opaque { level, id, values });
            }
        }
        self.databases[level].insert(lsp);
        for circuit in self
            .circuits
            .values_mut()
            .filter(|circuit| circuit.has_neighbors(level))
        {
            circuit.level[level].flooding.send(id);
            circuit.level[level].missing.arrived(now, id);
        }
    }

    /// Section 7.3.15.2.
    pub(super) fn receive_snp(
        &mut self,
        arrival: Arrival,
        level: Level,
        range: Option<RangeInclusive<LspId>>,
        entries: Vec<LspEntry>,
        is_signed: bool,
    ) {
        let circuit = &self.circuits[&arrival.circuit];
        let is_lan = circuit.is_lan();
        if is_lan && range.is_none() && !circuit.level[level].election.is_dis {
            return;
        }
        let (us, limit) = (self.config.net.system, self.config.max_lsps);
        let mut lacking = Vec::new();
        for entry in &entries {
            let recency = self.recency(level, entry);
            if recency.is_none() && entry.is_purge() {
                self.recovery.awaited.accept(level, entry);
            }
            let is_news = match recency {
                Some(recency) => recency == Ordering::Greater,
                None => entry.lifetime != 0 && entry.sequence != 0 && entry.checksum != 0,
            };
            if is_news
                && entry.id.system == us
                && self.trusts_snp_entry(level, entry, is_signed)
                && self.supersede(arrival, level, *entry)
            {
                continue;
            }
            let Some(circuit) = self.circuits.get_mut(&arrival.circuit) else {
                return;
            };
            if is_news {
                // Sequence number zero asks for any version. Nothing enters the database, so no
                // empty LSP can ever be flooded.
                let flooding = &mut circuit.level[level].flooding;
                flooding.cancel(entry.id);
                flooding.set_ssn(
                    arrival.now,
                    LspEntry {
                        sequence: 0,
                        ..*entry
                    },
                    limit,
                );
                lacking.extend((entry.id.system != us).then_some(*entry));
            } else if recency == Some(Ordering::Less) {
                // Only the DIS answers a PSNP, so it need not wait for others.
                match self.databases[level]
                    .get(entry.id)
                    .filter(|_| range.is_some())
                {
                    Some(newer) => circuit.supply(arrival.now, &mut self.random, level, newer),
                    None => circuit.level[level].flooding.send(entry.id),
                }
            } else if recency.is_some() && !is_lan {
                circuit.acknowledged(level, entry.id);
            }
        }

        let Some(range) = range.filter(|range| !range.is_empty()) else {
            return;
        };
        let Some(circuit) = self.circuits.get_mut(&arrival.circuit) else {
            return;
        };
        let listed: BTreeSet<LspId> = entries.iter().map(|entry| entry.id).collect();
        for lsp in self.databases[level].range(range.clone()) {
            if !lsp.is_purge() && !listed.contains(&lsp.received.id) {
                circuit.supply(arrival.now, &mut self.random, level, lsp);
            }
        }
        // RFC 8706 section 3.4: on a LAN, a restarting system's CSNPs show too little.
        let sender = circuit.sender(level, arrival.from);
        let is_partial =
            is_lan && sender.is_some_and(|sender| sender.help.mode == Mode::Restarting);
        (circuit.level[level].missing).csnp(arrival.now, &range, &lacking, limit);
        if !self.decision.in_step && !is_partial {
            circuit.level[level].catch_up.csnp(&range, &lacking, limit);
        }
    }

    /// Whether an SNP entry is enough to make us supersede our own LSP, without fetching that LSP.
    /// A corrupt entry could use up our sequence numbers, but one under an HMAC is sound, and the
    /// LSP itself may be signed with a key that we have since dropped (RFC 5304 section 2.1).
    fn trusts_snp_entry(&self, level: Level, entry: &LspEntry, is_signed: bool) -> bool {
        let held = self.databases[level].get(entry.id);
        self.config.keys[level]
            .first()
            .is_some_and(|key| key.is_hmac() && is_signed)
            || held.is_some_and(|held| held.received.sequence == entry.sequence)
    }

    /// Purges the LSPs whose lifetime is over (section 7.3.16.4).
    pub(super) fn age(&mut self, now: Time) {
        for level in Level::BOTH {
            while let Some(entry) = self.databases[level].pop_expired(now) {
                self.purge(now, level, entry.id, entry.sequence);
            }
        }
    }
}
