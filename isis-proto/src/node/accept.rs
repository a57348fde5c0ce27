//! The tests that a PDU passes before it has any effect.

use super::Node;
use crate::circuit::{Circuit, ReceivedHello};
use crate::counter::Finding;
use crate::event::Place;
use crate::wire::registry::{self, Context};
use crate::wire::{
    self, AuthError, Esn, Frame, Header, LspEntry, Pdu, PduError, Restart, SubTlvs, Tlv, TlvError,
    fletcher,
};
use crate::{
    CircuitId, Config, Counter, EsnMode, Key, Level, Mac, PurgeRule, SnpAuthentication, Time,
};

/// Where and when a PDU came in.
#[derive(Clone, Copy)]
pub(super) struct Arrival {
    pub now: Time,
    pub circuit: CircuitId,
    pub from: Mac,
}

impl Arrival {
    pub fn place(self) -> Place {
        Place {
            circuit: Some(self.circuit),
            from: Some(self.from),
        }
    }
}

impl From<PduError> for Finding {
    fn from(error: PduError) -> Self {
        match error {
            PduError::NotIsis => Counter::NotIsis.into(),
            PduError::Truncated => Counter::Truncated.into(),
            PduError::Version(_) => Counter::VersionSkew.because(error),
            PduError::IdLength(_) => Counter::IdLengthMismatch.because(error),
            PduError::Type(_) => Counter::UnknownPduType.because(error),
            PduError::Header(_) => Counter::BadHeader.because(error),
        }
    }
}

impl From<AuthError> for Counter {
    fn from(error: AuthError) -> Self {
        match error {
            AuthError::Missing => Self::AuthMissing,
            AuthError::UnknownKey => Self::AuthUnknownKey,
            AuthError::Failed => Self::AuthFailed,
        }
    }
}

/// Names a PDU in the log.
fn describe(header: &Header) -> String {
    match header {
        Header::Lsp { entry, .. } => format!("{} {}", header.pdu_type().name(), entry.id),
        _ => format!("{} of {}", header.pdu_type().name(), header.source()),
    }
}

fn explain(counter: Counter, header: &Header, keys: &[Key]) -> Finding {
    let remedy = match (counter, header) {
        (Counter::AuthMissing, Header::Snp { .. }) => {
            "; have the neighbour sign SNPs, or set snp-authentication = \"send\""
        }
        (Counter::AuthFailed, _) if keys.iter().any(Key::has_long_secret) => {
            "; systems differ on a secret of this length, so try the key's other `long-secret`: \"hmac\" or \"rfc5310\""
        }
        (Counter::EsnReplayed, _) => {
            "; if its numbers have started again, reload with esn = \"send\" and then with \"verify\""
        }
        _ => "",
    };
    counter.because(format_args!("{}{remedy}", describe(header)))
}

fn has_signature(pdu: &Pdu<'_>) -> bool {
    pdu.tlvs().any(|tlv| tlv.code == registry::AUTHENTICATION)
}

impl Node {
    /// Handles an untagged Ethernet frame. A bad frame is counted and discarded.
    pub fn handle_frame(&mut self, now: Time, circuit: CircuitId, bytes: &[u8]) {
        let Some(link) = self
            .circuits
            .get(&circuit)
            .and_then(|circuit| circuit.link.as_ref())
        else {
            return;
        };
        // Other instances have other groups (RFC 8202).
        let ours = [wire::ALL_L1_ISS, wire::ALL_L2_ISS, wire::ALL_ISS, link.mac];
        let Some(frame) = Frame::parse(bytes).filter(|frame| ours.contains(&frame.destination))
        else {
            let place = Place {
                circuit: Some(circuit),
                from: None,
            };
            return self.out.report(now, place, Counter::NotIsis.into());
        };
        let arrival = Arrival {
            now,
            circuit,
            from: frame.source,
        };
        if let Err(finding) = self.receive(arrival, frame.pdu) {
            self.out.report(now, arrival.place(), finding);
        }
        self.follow_circuits(now);
    }

    fn receive(&mut self, arrival: Arrival, bytes: &[u8]) -> Result<(), Finding> {
        let pdu = Pdu::parse(bytes)?;
        let esn = self.check(arrival, &pdu).map_err(|counter| {
            let keys = self.circuits[&arrival.circuit].keys(&self.config, pdu.header.pdu_type());
            explain(counter, &pdu.header, keys)
        })?;
        match pdu.header {
            Header::Hello(hello) => {
                let tlvs = self.decode_tlvs(arrival, &pdu);
                let hello = ReceivedHello {
                    restart: Restart::of(&pdu).filter(|_| self.options.graceful_restart),
                    ..ReceivedHello::new(hello, arrival.from, pdu.bytes().len(), tlvs)
                };
                let (circuits, mut env) = self.parts(arrival.now);
                if let Some(circuit) = circuits.get_mut(&arrival.circuit) {
                    circuit.receive_hello(&mut env, &hello)?;
                }
            }
            Header::Lsp {
                level,
                entry,
                flags,
            } => self.receive_lsp(arrival, level, entry, flags, &pdu)?,
            Header::Snp {
                level, ref range, ..
            } => {
                let entries =
                    self.decode_tlvs(arrival, &pdu)
                        .into_iter()
                        .flat_map(|tlv| match tlv {
                            Tlv::LspEntries(entries) => entries,
                            _ => Vec::new(),
                        });
                let is_signed = has_signature(&pdu);
                self.receive_snp(arrival, level, range.clone(), entries.collect(), is_signed);
            }
        }
        // RFC 7602 section 4: only a PDU that was accepted moves the stored number.
        if let (Some(esn), Some(circuit)) = (esn, self.circuits.get_mut(&arrival.circuit)) {
            let is_adjacent = |system| {
                circuit
                    .adjacencies
                    .iter()
                    .any(|other| other.up && other.system == system)
            };
            circuit
                .esn
                .accept(pdu.header.source(), pdu.header.pdu_type(), esn, is_adjacent);
        }
        Ok(())
    }

    /// The tests that change nothing, cheapest first. Gives the ESN if the link verifies them.
    fn check(&self, arrival: Arrival, pdu: &Pdu<'_>) -> Result<Option<Esn>, Counter> {
        let circuit = &self.circuits[&arrival.circuit];
        let (kind, source) = (pdu.header.pdu_type(), pdu.header.source());
        // RFC 3719 section 3.2.
        if pdu.max_areas() != 3 {
            return Err(Counter::MaxAreasMismatch);
        }
        if let Some(level) = kind.level().filter(|&level| !circuit.runs(level)) {
            // Routers run both levels by default, and on a LAN they send both for ever.
            let neighbor = circuit.sender(level.other(), arrival.from);
            return Err(neighbor.map_or(Counter::LevelMismatch, |_| Counter::OtherLevel));
        }
        let keys = circuit.keys(&self.config, kind);
        if let Header::Lsp { level, entry, .. } = pdu.header {
            circuit
                .sender(level, arrival.from)
                .ok_or(Counter::NoAdjacency)?;
            check_lsp_header(pdu, entry)?;
            wire::authenticate(pdu, keys)?;
            return check_lsp_tlvs(&self.config, level, pdu).map(|()| None);
        }
        if let Header::Snp { level, .. } = pdu.header {
            let sender = circuit.sender(level, arrival.from);
            sender
                .filter(|sender| sender.system == source)
                .ok_or(Counter::NoAdjacency)?;
        }
        check_optional_checksum(pdu)?;
        let may_be_unsigned = matches!(pdu.header, Header::Snp { .. })
            && self.options.snp_authentication == SnpAuthentication::Send;
        if !may_be_unsigned || has_signature(pdu) {
            wire::authenticate(pdu, keys)?;
        }
        if source == self.config.net.system {
            let mut links = self
                .circuits
                .values()
                .filter_map(|circuit| circuit.link.as_ref());
            let looped = links.any(|link| link.mac == arrival.from);
            return Err(if looped {
                Counter::OwnPdu
            } else {
                Counter::DuplicateSystemId
            });
        }
        check_esn(circuit, pdu)
    }

    /// The TLVs that can be used. The others are counted and ignored (RFC 8918 sections 3 and 4).
    pub(super) fn decode_tlvs<'a>(&mut self, arrival: Arrival, pdu: &Pdu<'a>) -> Vec<Tlv<'a>> {
        let context = pdu.header.context();
        let mut tlvs = Vec::new();
        for raw in pdu.tlvs() {
            let mut report = |counter: Counter, times: u64| {
                let detail = || format!("TLV {} in {}", raw.code, describe(&pdu.header));
                self.out
                    .report_many(arrival.now, arrival.place(), counter, times, detail);
            };
            let mut count_sub_tlvs = |found: SubTlvs| {
                report(Counter::SubTlvUnknown, found.skipped.into());
                report(Counter::SubTlvMalformed, found.malformed.into());
            };
            match raw.decode(context) {
                Ok(tlv) => {
                    match &tlv {
                        Tlv::Neighbors(all) => {
                            all.iter().for_each(|one| count_sub_tlvs(one.sub_tlvs))
                        }
                        Tlv::Prefixes(all) => {
                            all.iter().for_each(|one| count_sub_tlvs(one.sub_tlvs))
                        }
                        _ => {}
                    }
                    tlvs.push(tlv);
                }
                Err(TlvError::Unknown) if raw.code != self.config.opaque_tlv => {
                    report(Counter::TlvUnknown, 1)
                }
                Err(TlvError::Unknown) if context == Context::Lsp => {}
                Err(TlvError::Unknown | TlvError::Disallowed) => report(Counter::TlvDisallowed, 1),
                Err(TlvError::Malformed) => report(Counter::TlvMalformed, 1),
            }
        }
        tlvs
    }
}

/// RFC 3719 sections 7 and 8. Systems differ in what checksum they give a purge, so any will do.
fn check_lsp_header(pdu: &Pdu<'_>, entry: LspEntry) -> Result<(), Counter> {
    if !entry.is_purge() && !pdu.lsp_checksum_is_right() {
        return Err(Counter::LspChecksum);
    }
    if entry.sequence == 0 {
        return Err(Counter::LspZeroSequence);
    }
    Ok(())
}

/// The only two cases in which a TLV makes us reject an LSP.
fn check_lsp_tlvs(config: &Config, level: Level, pdu: &Pdu<'_>) -> Result<(), Counter> {
    if config.discard_lsp_with_checksum_tlv && pdu.tlvs().any(|tlv| tlv.code == registry::CHECKSUM)
    {
        return Err(Counter::ChecksumInLsp);
    }
    // RFC 8918 section 3.2. The lifetime is not signed, so anyone can turn a signed LSP into a
    // purge by zeroing it. Such a forgery still has TLVs that no purge may carry.
    if pdu.header.context() != Context::Purge || config.keys[level].is_empty() {
        return Ok(());
    }
    let has_originator = pdu
        .tlvs()
        .any(|tlv| matches!(tlv.decode(Context::Purge), Ok(Tlv::PurgeOriginator(_))));
    let is_acceptable = |code| match config.purges {
        PurgeRule::Rfc5304 => code == registry::AUTHENTICATION,
        PurgeRule::Rfc6233 => registry::allows(code, Context::Purge).unwrap_or(has_originator),
    };
    if pdu.tlvs().all(|tlv| is_acceptable(tlv.code)) {
        Ok(())
    } else {
        Err(Counter::PurgeRefused)
    }
}

/// The TLV of a type that a PDU may have only one of, if it is there and well formed.
fn only<'a>(pdu: &Pdu<'a>, code: u8, doubled: Counter) -> Result<Option<Tlv<'a>>, Counter> {
    let mut found = pdu.tlvs().filter(|tlv| tlv.code == code);
    match (found.next(), found.next()) {
        (first, None) => Ok(first.and_then(|tlv| tlv.decode(pdu.header.context()).ok())),
        _ => Err(doubled),
    }
}

/// RFC 3358 section 2.
fn check_optional_checksum(pdu: &Pdu<'_>) -> Result<(), Counter> {
    match only(pdu, registry::CHECKSUM, Counter::ChecksumDoubled)? {
        Some(Tlv::Checksum(1..)) if !fletcher::is_right(pdu.bytes()) => Err(Counter::ChecksumWrong),
        _ => Ok(()),
    }
}

/// RFC 7602 sections 3 and 5.1.
fn check_esn(circuit: &Circuit, pdu: &Pdu<'_>) -> Result<Option<Esn>, Counter> {
    let esn = match only(pdu, registry::ESN, Counter::EsnDoubled)? {
        Some(Tlv::Esn(esn)) => Some(esn),
        _ => None,
    };
    let kind = pdu.header.pdu_type();
    (circuit.esn_mode(kind) == EsnMode::Verify)
        .then(|| circuit.esn.check(pdu.header.source(), kind, esn))
        .transpose()
}
