//! Everything that a circuit sends: hellos first, then PSNPs, and then CSNPs and LSPs at a limited
//! rate.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use super::{Circuit, Env, is_link_local_ipv6};
use crate::lsdb::Lsdb;
use crate::time::seconds;
use crate::wire::{
    self, Frame, Header, Hello, HelloKind, LspEntry, Pdu, PduBuilder, PduType, Restart,
    TopologyEntry, registry,
};
use crate::{Counter, EsnMode, Key, Level, Levels, LspId, NodeId, PerLevel, Transmit};

/// The most addresses that a hello lists.
const HELLO_IPV4_ADDRESSES: usize = 8;
const HELLO_IPV6_ADDRESSES: usize = 2;
/// The TLVs of an ESN and of a checksum.
const SNP_OPTIONS_LEN: usize = 14 + 4;

impl Circuit {
    pub fn transmit(&mut self, env: &mut Env<'_>, databases: &PerLevel<Lsdb>) {
        if self.link.is_none() {
            return;
        }
        if self.hello_due <= env.now {
            self.send_hellos(env, self.config.holding_time());
        }
        for level in Level::BOTH {
            self.retransmissions += self.level[level].flooding.retransmit(env.now);
        }
        if self.awaits_hello {
            return;
        }
        for level in Level::BOTH {
            while self.level[level].flooding.psnp_due() <= env.now {
                self.send_psnp(env, level, &databases[level]);
            }
        }
        // The levels take turns, and the one that goes first varies, so that neither starves.
        let first = Level::BOTH[env.random.next() as usize % 2];
        while self.send_paced(env, first, &databases[first])
            | self.send_paced(env, first.other(), &databases[first.other()])
        {}
    }

    fn emit(&self, env: &mut Env<'_>, level: Option<Level>, pdu: &[u8]) {
        let Some(link) = &self.link else { return };
        let destination = match level.filter(|_| self.is_lan()) {
            Some(Level::L1) => wire::ALL_L1_ISS,
            Some(Level::L2) => wire::ALL_L2_ISS,
            None => wire::ALL_ISS,
        };
        let frame = Frame {
            destination,
            source: link.mac,
            pdu,
        }
        .to_bytes();
        env.out.frames.push_back(Transmit {
            circuit: self.id,
            frame,
        });
    }

    /// Sends a hello or SNP with the signature, ESN and checksum that the circuit calls for.
    fn send(
        &mut self,
        env: &mut Env<'_>,
        header: &Header,
        body: impl FnOnce(&Self, &mut PduBuilder<'_>),
    ) {
        let kind = header.pdu_type();
        let esn = (self.esn_mode(kind) != EsnMode::Off).then(|| self.esn.next(kind, env.sessions));
        let mut pdu = PduBuilder::new(header, self.keys(env.config, kind).first());
        if let Some(esn) = esn {
            pdu.tlv(registry::ESN, &esn.to_bytes());
        }
        if self.config.checksum {
            pdu.checksum();
        }
        body(self, &mut pdu);
        self.emit(env, kind.level(), &pdu.finish());
    }

    pub(super) fn send_hellos(&mut self, env: &mut Env<'_>, holding_time: u16) {
        self.hello_allowed = env.now + self.hello_gap();
        self.hello_due = env.now
            + env
                .random
                .jitter(seconds(self.config.hello_interval.max(1)));
        self.awaits_hello = false;
        let Some(levels) = self.levels.filter(|_| self.link.is_some()) else {
            return;
        };
        if let Err(finding) = self.check_mtu(env.config) {
            env.out.report(env.now, self.place(None), finding);
        }
        if !self.is_lan() {
            return self.send_hello(
                env,
                levels,
                holding_time,
                HelloKind::P2p {
                    circuit: self.id.get(),
                },
            );
        }
        for level in levels.iter() {
            // Until the election we name ourselves (ISO 10589 section 8.4.1).
            let ours = NodeId {
                system: env.config.net.system,
                pseudonode: self.id.get(),
            };
            let lan_id = self.level[level].election.lan_id.unwrap_or(ours);
            self.send_hello(
                env,
                levels,
                holding_time,
                HelloKind::Lan {
                    level,
                    priority: self.config.priority,
                    lan_id,
                },
            );
        }
    }

    fn send_hello(
        &mut self,
        env: &mut Env<'_>,
        levels: Levels,
        holding_time: u16,
        kind: HelloKind,
    ) {
        let hello = Hello {
            levels,
            source: env.config.net.system,
            holding_time,
            kind,
        };
        for restart in self.restart_tlvs(env, kind) {
            self.send_hello_with(env, hello, restart);
        }
    }

    fn send_hello_with(&mut self, env: &mut Env<'_>, hello: Hello, restart: Option<Restart>) {
        let (node, options, kind) = (env.config, env.options, hello.kind);
        self.send(env, &Header::Hello(hello), |circuit, pdu| {
            pdu.tlv(registry::AREAS, &options.areas_tlv(node));
            if let Some(restart) = restart {
                pdu.tlv(registry::RESTART, &restart.to_bytes());
            }
            circuit.add_addresses(pdu);
            if node.multi_topology {
                pdu.tlv(
                    registry::TOPOLOGIES,
                    &TopologyEntry::standard_and_ipv6(false, false),
                );
            }
            if let HelloKind::Lan { level, .. } = kind {
                let heard = circuit
                    .adjacencies
                    .iter()
                    .filter(|other| other.levels.contains(level));
                pdu.list(registry::LAN_NEIGHBORS, heard.map(|other| other.mac.0));
            } else {
                pdu.tlv(registry::THREE_WAY, &circuit.three_way().to_bytes());
            }
            if circuit.config.hello_padding {
                pdu.pad_to(circuit.max_pdu());
            }
        });
    }

    /// Routers refuse a neighbour that claims a protocol and has no address for it.
    fn add_addresses(&self, pdu: &mut PduBuilder<'_>) {
        let (mut ipv4, mut ipv6) = (Vec::new(), Vec::new());
        for subnet in self.link.iter().flat_map(|link| &link.addresses) {
            match subnet.addr() {
                IpAddr::V4(address) => ipv4.push(address.octets()),
                IpAddr::V6(address) if is_link_local_ipv6(subnet.addr()) => {
                    ipv6.push(address.octets())
                }
                IpAddr::V6(_) => {}
            }
        }
        let protocols: &[u8] = match (ipv4.is_empty(), ipv6.is_empty()) {
            (_, true) => &[registry::NLPID_IPV4],
            (true, false) => &[registry::NLPID_IPV6],
            (false, false) => &[registry::NLPID_IPV4, registry::NLPID_IPV6],
        };
        pdu.tlv(registry::PROTOCOLS, protocols)
            .list(
                registry::IPV4_ADDRESSES,
                ipv4.into_iter().take(HELLO_IPV4_ADDRESSES),
            )
            .list(
                registry::IPV6_ADDRESSES,
                ipv6.into_iter().take(HELLO_IPV6_ADDRESSES),
            );
    }

    /// How many entries an SNP holds. It is no larger than an LSP (ISO 10589 section 7.3.15.3).
    fn snp_capacity(&self, env: &Env<'_>, kind: PduType) -> usize {
        let signature = self.keys(env.config, kind).first().map_or(0, Key::tlv_len);
        let size = self.max_pdu().min(env.config.lsp_mtu.into());
        let room = size.saturating_sub(kind.header_len() + signature + SNP_OPTIONS_LEN);
        PduBuilder::list_capacity(room, LspEntry::LEN).max(1)
    }

    fn send_snp(
        &mut self,
        env: &mut Env<'_>,
        level: Level,
        range: Option<RangeInclusive<LspId>>,
        entries: Vec<LspEntry>,
    ) {
        let header = Header::Snp {
            level,
            source: env.config.net.system,
            range,
        };
        self.send(env, &header, |_, pdu| {
            pdu.list(
                registry::LSP_ENTRIES,
                entries.into_iter().map(LspEntry::to_bytes),
            );
        });
    }

    fn send_psnp(&mut self, env: &mut Env<'_>, level: Level, lsdb: &Lsdb) {
        let capacity = self.snp_capacity(env, PduType::Psnp(level));
        let entries = (self.level[level].flooding.take_ssn(capacity))
            .map(|entry| lsdb.get(entry.id).map_or(entry, |lsp| lsp.entry(env.now)))
            .collect();
        self.send_snp(env, level, None, entries);
    }

    /// The ranges of a set leave no gap (RFC 3719 section 11).
    fn send_csnp(&mut self, env: &mut Env<'_>, level: Level, lsdb: &Lsdb, start: LspId) {
        let capacity = self.snp_capacity(env, PduType::Csnp(level));
        let mut rest = lsdb.range(start..).map(|lsp| lsp.entry(env.now));
        let entries: Vec<_> = rest.by_ref().take(capacity).collect();
        let end = rest
            .next()
            .and(entries.last())
            .map_or(LspId::LAST, |last| last.id);
        self.level[level].flooding.csnp_sent(env.now, end);
        self.send_snp(env, level, Some(start..=end), entries);
    }

    /// Sends one CSNP or LSP if one is due and the pace allows, and says whether it did.
    fn send_paced(&mut self, env: &mut Env<'_>, level: Level, lsdb: &Lsdb) -> bool {
        if self.level[level].is_quiet() {
            return false;
        }
        let flooding = &mut self.level[level].flooding;
        let (csnp, id) = (flooding.next_csnp(env.now), flooding.next_lsp());
        if (csnp, id) == (None, None) || !self.pacer.take(env.now) {
            return false;
        }
        if let Some(start) = csnp {
            self.send_csnp(env, level, lsdb, start);
        } else if let Some(id) = id {
            let sent = self.send_lsp(env, level, lsdb, id);
            let awaits_acknowledgement = sent && !self.is_lan();
            self.level[level]
                .flooding
                .sent(env.now, id, awaits_acknowledgement);
        }
        true
    }

    fn send_lsp(&self, env: &mut Env<'_>, level: Level, lsdb: &Lsdb, id: LspId) -> bool {
        let Some(lsp) = lsdb.get(id) else {
            return false;
        };
        if lsp.bytes.len() > self.max_pdu() {
            let finding =
                Counter::LspTooLarge.because(format_args!("{id} has {} octets", lsp.bytes.len()));
            env.out.report(env.now, self.place(None), finding);
            return false;
        }
        self.emit(
            env,
            Some(level),
            &Pdu::with_lifetime(&lsp.bytes, lsp.entry(env.now).lifetime),
        );
        true
    }
}
