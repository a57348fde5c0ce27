//! When our LSPs are issued, refreshed and purged (ISO 10589 sections 7.3.4 to 7.3.6 and 7.3.16).

use std::collections::BTreeMap;
use std::time::Duration;

use super::Node;
use super::accept::Arrival;
use crate::event::Place;
use crate::lsdb::{Lsp, ZERO_AGE_LIFETIME};
use crate::own::{Capacity, Origin, Part};
use crate::time::{earliest, seconds};
use crate::wire::{Header, LspEntry, LspFlags, Pdu, PduBuilder, registry};
use crate::{Config, Counter, Level, LspId, NodeId, Options, Pacer, PerLevel, PurgeRule, Time};

/// Changes are issued at once, until this many rounds in quick succession make us batch them.
const ROUND_BURST: u32 = 20;
const ROUND_INTERVAL: Duration = Duration::from_millis(20);
/// How long the overload bit stays after the database was last full (section 7.3.19).
const WAITING_TIME: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub(super) struct Origination {
    /// By pseudonode number; zero is the system itself.
    pub origins: PerLevel<BTreeMap<u8, Origin>>,
    /// The neighbours, prefixes or flags to advertise may have changed.
    pub stale: bool,
    pub waiting_until: PerLevel<Option<Time>>,
    /// No LSP is issued, because the caller has not yet said what they must hold.
    pub paused: bool,
    /// The sequence number that fragments after zero start from in the first round, if it is not 1.
    pub first_sequence: Option<u32>,
    /// No fragment after the first is issued before this.
    pub rest_from: Time,
    /// The highest fragment number that may be used.
    pub last_fragment: u8,
    rounds: Pacer,
    /// For the pace of the origins.
    options: Options,
}

impl Origination {
    pub fn new() -> Self {
        Self {
            origins: PerLevel::default(),
            stale: true,
            waiting_until: PerLevel::default(),
            paused: false,
            first_sequence: None,
            rest_from: Time::ZERO,
            last_fragment: u8::MAX,
            rounds: Pacer::new(ROUND_INTERVAL, ROUND_BURST),
            options: Options::default(),
        }
    }

    fn all(&self) -> impl Iterator<Item = &Origin> {
        self.origins.0.iter().flat_map(BTreeMap::values)
    }

    pub fn origin(&mut self, config: &Config, level: Level, pseudonode: u8) -> &mut Origin {
        self.origins[level].entry(pseudonode).or_insert_with(|| {
            Origin::new(
                Capacity::new(config, level, self.last_fragment),
                &self.options,
            )
        })
    }

    /// When there is next something to lay out or to issue.
    fn next_round(&self) -> Time {
        let work = match (self.paused, self.stale) {
            (true, _) => Time::NEVER,
            (false, true) => Time::ZERO,
            (false, false) => earliest(self.all().map(|origin| origin.next_change(self.rest_from))),
        };
        work.max(self.rounds.ready_at())
    }

    pub fn deadline(&self) -> Time {
        let waiting = self.waiting_until.0.into_iter().flatten();
        earliest(
            self.all()
                .map(Origin::next_refresh)
                .chain([self.next_round()])
                .chain(waiting),
        )
    }

    pub fn reconfigure(&mut self, old: &Config, new: &Config) {
        for level in Level::BOTH {
            let signing =
                |config: &Config| (config.keys[level].first().cloned(), config.lsp_lifetime);
            for origin in self.origins[level].values_mut() {
                origin
                    .packer
                    .set_capacity(Capacity::new(new, level, self.last_fragment));
                if signing(old) != signing(new) {
                    origin.refresh(Time::NEVER);
                }
            }
        }
    }

    pub fn set_options(&mut self, now: Time, options: &Options) {
        self.options = options.clone();
        let origins = self.origins.0.iter_mut().flat_map(BTreeMap::values_mut);
        for pace in origins.flat_map(|origin| &mut origin.paces) {
            pace.set_pace(now, options.lsp_gen_interval, options.lsp_gen_burst);
        }
    }

    /// With an incomplete database we cannot route for others (section 7.3.19).
    pub fn enter_waiting_state(&mut self, now: Time, level: Level) {
        self.stale |= self.waiting_until[level]
            .replace(now + WAITING_TIME)
            .is_none();
    }
}

impl Node {
    /// Issues the fragments that changed or need a refresh.
    pub(super) fn originate(&mut self, now: Time) {
        for level in Level::BOTH {
            self.own.origins[level]
                .values_mut()
                .for_each(|origin| origin.refresh(now));
            self.own.stale |= self.own.waiting_until[level]
                .take_if(|end| *end <= now)
                .is_some();
        }
        if self.own.next_round() > now || !self.own.rounds.take(now) {
            return;
        }
        if let Some(sequence) = self.own.first_sequence.take() {
            let origins = self.own.origins.0.iter_mut().flat_map(BTreeMap::values_mut);
            origins.for_each(|origin| origin.skip_to(sequence));
        }
        let stale = std::mem::take(&mut self.own.stale);
        for level in self.config.levels.iter() {
            if stale {
                self.lay_out(now, level);
            }
            let pseudonodes: Vec<_> = self.own.origins[level].keys().copied().collect();
            for pseudonode in pseudonodes {
                let system = self.config.net.system;
                for part in Part::BOTH {
                    self.issue_part(now, level, NodeId { system, pseudonode }, part);
                }
            }
        }
    }

    /// Issues what has changed in `part`, unless `lsp-gen-interval` holds it back.
    fn issue_part(&mut self, now: Time, level: Level, node: NodeId, part: Part) {
        let rest_from = self.own.rest_from;
        let origin = self.own.origin(&self.config, level, node.pseudonode);
        if origin.ready_at(part, rest_from) > now {
            return;
        }
        let mut has_issued = false;
        for number in origin.packer.take_changes(part) {
            has_issued |= self.issue(now, level, node.fragment(number));
        }
        if has_issued {
            let origin = self.own.origin(&self.config, level, node.pseudonode);
            origin.paces[part as usize].take(now);
            self.recovery.revision += 1;
        }
    }

    /// Issues or purges one of our fragments if its content has changed, and returns whether it
    /// did.
    fn issue(&mut self, now: Time, level: Level, id: LspId) -> bool {
        let mut wanted = self.wanted(level, id);
        let is_live = self.databases[level]
            .get(id)
            .is_some_and(|lsp| !lsp.is_purge());
        let refresh = self
            .random
            .jitter(seconds(self.config.lsp_lifetime) * 3 / 4);
        let origin = self.own.origin(&self.config, level, id.pseudonode);
        let state = origin.states.entry(id.fragment).or_default();
        let mut refresh_at = now + refresh;
        if std::mem::replace(&mut state.has_entries, wanted.is_some()) {
            state.empty_until = now + seconds(self.config.lifetime_floor());
        }
        let may_stay_empty = self.options.keep_emptied && id.pseudonode == 0;
        if wanted.is_none() && may_stay_empty && now < state.empty_until {
            wanted = Some((LspFlags::new(self.config.levels, false, false), Vec::new()));
            if now + seconds(self.config.lsp_lifetime) >= state.empty_until {
                refresh_at = state.empty_until;
            }
        }
        let Some((flags, body)) = wanted else {
            (state.current, state.refresh_at) = (None, None);
            if is_live {
                state.sequence = state.sequence.saturating_add(1);
                let sequence = state.sequence;
                self.purge(now, level, id, sequence);
            }
            return is_live;
        };
        if state
            .current
            .as_ref()
            .is_some_and(|current| (current.0, &current.1) == (flags, &body))
        {
            return false;
        }
        if now < state.silent_until {
            state.refresh_at = Some(state.silent_until);
            return false;
        }
        let Some(sequence) = state.sequence.checked_add(1) else {
            // Section 7.3.16.1: wait until every copy has gone, and start again from 1.
            let pause = seconds(self.config.lifetime_floor()) + ZERO_AGE_LIFETIME;
            state.suspend(now + pause);
            let finding = Counter::SequenceExhausted
                .because(format_args!("{id} is withdrawn for {} s", pause.as_secs()));
            self.out.report(now, Place::default(), finding);
            self.purge(now, level, id, u32::MAX);
            return true;
        };
        let entry = LspEntry {
            lifetime: self.config.lsp_lifetime.max(1),
            id,
            sequence,
            checksum: 0,
        };
        let header = Header::Lsp {
            level,
            entry,
            flags,
        };
        let bytes = PduBuilder::new(&header, self.config.keys[level].first())
            .raw(&body)
            .finish();
        (state.sequence, state.current, state.refresh_at) =
            (sequence, Some((flags, body)), Some(refresh_at));
        self.store_built(now, bytes);
        true
    }

    /// Supersedes a copy of our own LSP that is newer than the database's (sections 7.3.15.1 c and
    /// 7.3.16.1). Returns `false` if the copy purges a fragment that we do not want either.
    pub(super) fn supersede(&mut self, arrival: Arrival, level: Level, entry: LspEntry) -> bool {
        let (now, id) = (arrival.now, entry.id);
        let is_wanted = self.wanted(level, id).is_some();
        let origin = self.own.origin(&self.config, level, id.pseudonode);
        let state = origin.states.entry(id.fragment).or_default();
        let is_suspended = state.is_suspended(now);
        if !is_suspended && state.supersede(now, entry.sequence) {
            let finding =
                Counter::DuplicateSystemId.because(format_args!("{id} keeps being replaced"));
            self.out.report(now, arrival.place(), finding);
        }
        state.has_entries |= !entry.is_purge();
        let stays_empty = self.options.keep_emptied && id.pseudonode == 0 && state.has_entries;
        if (is_wanted || stays_empty) && !is_suspended {
            origin.packer.touch(id.fragment);
        } else if entry.is_purge() {
            return false;
        } else {
            self.purge(now, level, id, entry.sequence);
        }
        self.out
            .report(now, arrival.place(), Counter::OwnLspOutbid.because(id));
        true
    }

    /// Section 7.3.16.4, RFC 6232 and RFC 6233 section 3.
    pub(super) fn purge(&mut self, now: Time, level: Level, id: LspId, sequence: u32) {
        let config = &self.config;
        let entry = LspEntry {
            lifetime: 0,
            id,
            sequence,
            checksum: 0,
        };
        let header = Header::Lsp {
            level,
            entry,
            flags: LspFlags::new(config.levels, false, false),
        };
        let mut pdu = PduBuilder::new(&header, config.keys[level].first());
        if config.purges == PurgeRule::Rfc6233 {
            pdu.tlv(
                registry::PURGE_ORIGINATOR,
                &[&[1][..], &config.net.system.0].concat(),
            );
            if let Some(name) = config.hostname_tlv() {
                pdu.tlv(registry::HOSTNAME, name);
            }
        }
        let bytes = pdu.finish();
        self.store_built(now, bytes);
    }

    fn store_built(&mut self, now: Time, bytes: Vec<u8>) {
        let bytes = bytes::Bytes::from(bytes);
        let pdu = Pdu::parse(&bytes).expect("the builder makes sound PDUs");
        if let Header::Lsp {
            level,
            entry,
            flags,
        } = pdu.header
        {
            let tlvs = pdu
                .tlvs()
                .filter_map(|tlv| tlv.decode(pdu.header.context()).ok());
            self.store(
                now,
                level,
                Lsp::new(now, bytes.clone(), entry, flags, tlvs.collect(), 0),
            );
        }
    }
}
