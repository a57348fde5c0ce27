//! When our LSPs are issued, refreshed and purged (ISO 10589 sections 7.3.4 to 7.3.6 and 7.3.16).

use std::collections::BTreeMap;
use std::time::Duration;

use super::Node;
use super::accept::Arrival;
use crate::event::Place;
use crate::lsdb::{Lsp, ZERO_AGE_LIFETIME};
use crate::own::{Capacity, Entry, EntryKey, Origin, Packer};
use crate::time::{earliest, seconds};
use crate::wire::{Header, LspEntry, LspFlags, Pdu, PduBuilder, registry};
use crate::{
    Config, Counter, Full, ItemChange, ItemKey, Level, LspId, NodeId, Pacer, PerLevel, PurgeRule,
    Time,
};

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
    rounds: Pacer,
}

impl Origination {
    pub fn new() -> Self {
        Self {
            origins: PerLevel::default(),
            stale: true,
            waiting_until: PerLevel::default(),
            rounds: Pacer::new(ROUND_INTERVAL, ROUND_BURST),
        }
    }

    fn all(&self) -> impl Iterator<Item = &Origin> {
        self.origins.0.iter().flat_map(BTreeMap::values)
    }

    pub fn origin(&mut self, config: &Config, level: Level, pseudonode: u8) -> &mut Origin {
        self.origins[level]
            .entry(pseudonode)
            .or_insert_with(|| Origin::new(Capacity::new(config, level)))
    }

    pub fn has_work(&self) -> bool {
        self.stale || self.all().any(|origin| origin.packer.has_changes())
    }

    pub fn deadline(&self) -> Time {
        let round = self.has_work().then(|| self.rounds.ready_at());
        let waiting = self.waiting_until.0.into_iter().flatten();
        earliest(
            self.all()
                .map(Origin::next_refresh)
                .chain(round)
                .chain(waiting),
        )
    }

    pub fn reconfigure(&mut self, old: &Config, new: &Config) {
        for level in Level::BOTH {
            let signing =
                |config: &Config| (config.keys[level].first().cloned(), config.lsp_lifetime);
            for origin in self.origins[level].values_mut() {
                origin.packer.set_capacity(Capacity::new(new, level));
                if signing(old) != signing(new) {
                    origin.refresh(Time::NEVER);
                }
            }
        }
    }

    /// With an incomplete database we cannot route for others (section 7.3.19).
    pub fn enter_waiting_state(&mut self, now: Time, level: Level) {
        self.stale |= self.waiting_until[level]
            .replace(now + WAITING_TIME)
            .is_none();
    }
}

/// Applies changes, withdrawals first, and calls `refused` for each item with no room until that
/// fails.
fn apply<E>(
    packer: &mut Packer,
    changes: BTreeMap<ItemKey, Option<Entry>>,
    mut refused: impl FnMut(ItemKey) -> Result<(), E>,
) -> Result<(), E> {
    for (&key, _) in changes.iter().filter(|(_, entry)| entry.is_none()) {
        packer.remove(EntryKey::Item(key));
    }
    packer.admit_waiting();
    for (key, entry) in changes {
        if entry.is_some_and(|entry| !packer.set(EntryKey::Item(key), &entry)) {
            refused(key)?;
        }
    }
    Ok(())
}

impl Node {
    /// Changes the items that we advertise: all of the changes, or none. Of several changes to one
    /// key the last counts, and changes to a level that the node does not run do nothing.
    pub fn change_items(&mut self, changes: Vec<ItemChange>) -> Result<(), Full> {
        let mut drafts = Vec::new();
        for (level, changes) in self.by_level(changes) {
            let mut draft = self.own.origin(&self.config, level, 0).packer.clone();
            apply(&mut draft, changes, |key| Err(Full { level, key }))?;
            drafts.push((level, draft));
        }
        for (level, draft) in drafts {
            self.own.origin(&self.config, level, 0).packer = draft;
        }
        Ok(())
    }

    /// Makes the changes that fit, and gives the keys of the rest. Those keys now have no item.
    pub fn offer_items(&mut self, changes: Vec<ItemChange>) -> Vec<(Level, ItemKey)> {
        let mut refused = Vec::new();
        for (level, changes) in self.by_level(changes) {
            let packer = &mut self.own.origin(&self.config, level, 0).packer;
            let Ok(()) = apply::<std::convert::Infallible>(packer, changes, |key| {
                refused.push((level, key));
                Ok(())
            });
        }
        refused
    }

    fn by_level(
        &self,
        changes: Vec<ItemChange>,
    ) -> BTreeMap<Level, BTreeMap<ItemKey, Option<Entry>>> {
        let mut levels: BTreeMap<_, BTreeMap<_, _>> = BTreeMap::new();
        for ItemChange { level, key, item } in changes {
            if self.config.levels.contains(level) {
                levels
                    .entry(level)
                    .or_default()
                    .insert(key, item.map(Entry::from));
            }
        }
        levels
    }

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
        if !self.own.has_work() || !self.own.rounds.take(now) {
            return;
        }
        let stale = std::mem::take(&mut self.own.stale);
        for level in self.config.levels.iter() {
            if stale {
                self.lay_out(now, level);
            }
            let changes: Vec<_> = (self.own.origins[level].iter_mut())
                .flat_map(|(&pseudonode, origin)| {
                    let node = NodeId {
                        system: self.config.net.system,
                        pseudonode,
                    };
                    origin
                        .packer
                        .take_changes()
                        .into_iter()
                        .map(move |number| node.fragment(number))
                })
                .collect();
            changes
                .into_iter()
                .for_each(|id| self.issue(now, level, id));
        }
    }

    /// Makes the network's copy of one of our fragments what it should be.
    fn issue(&mut self, now: Time, level: Level, id: LspId) {
        let wanted = self.wanted(level, id);
        let is_live = self.databases[level]
            .get(id)
            .is_some_and(|lsp| !lsp.is_purge());
        let refresh = self
            .random
            .jitter(seconds(self.config.lsp_lifetime) * 3 / 4);
        let origin = self.own.origin(&self.config, level, id.pseudonode);
        let issue = origin.issues.entry(id.fragment).or_default();
        let Some((flags, body)) = wanted else {
            (issue.current, issue.refresh_at) = (None, None);
            if is_live {
                issue.sequence = issue.sequence.saturating_add(1);
                let sequence = issue.sequence;
                self.purge(now, level, id, sequence);
            }
            return;
        };
        if issue
            .current
            .as_ref()
            .is_some_and(|current| (current.0, &current.1) == (flags, &body))
        {
            return;
        }
        if now < issue.silent_until {
            issue.refresh_at = Some(issue.silent_until);
            return;
        }
        let Some(sequence) = issue.sequence.checked_add(1) else {
            // Section 7.3.16.1: wait until every copy has gone, and start again from 1.
            let pause = seconds(self.config.lifetime_floor()) + ZERO_AGE_LIFETIME;
            issue.suspend(now + pause);
            let finding = Counter::SequenceExhausted
                .because(format_args!("{id} is withdrawn for {} s", pause.as_secs()));
            self.out.report(now, Place::default(), finding);
            return self.purge(now, level, id, u32::MAX);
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
        (issue.sequence, issue.current, issue.refresh_at) =
            (sequence, Some((flags, body)), Some(now + refresh));
        self.store_built(now, bytes);
    }

    /// Answers a version of our own LSP that is newer than the database's (sections 7.3.15.1 c and
    /// 7.3.16.1). `false` if it needs no answer, being a purge of what we do not want either.
    pub(super) fn outbid(&mut self, arrival: Arrival, level: Level, entry: LspEntry) -> bool {
        let (now, id) = (arrival.now, entry.id);
        let is_wanted = self.wanted(level, id).is_some();
        let origin = self.own.origin(&self.config, level, id.pseudonode);
        let issue = origin.issues.entry(id.fragment).or_default();
        let is_suspended = issue.is_suspended(now);
        if !is_suspended && issue.outbid(now, entry.sequence) {
            let finding =
                Counter::DuplicateSystemId.because(format_args!("{id} keeps being replaced"));
            self.out.report(now, arrival.place(), finding);
        }
        if is_wanted && !is_suspended {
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
