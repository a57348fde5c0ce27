//! What other systems' LSPs contribute to the table, within a bound.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use isis_proto::{Level, LspId, NodeId};
use rustc_hash::FxHashSet;

use super::presence::Member;
use super::validate::{Claim, Validity};
use super::{Candidate, Learned, Source, Table};
use crate::Filter;
use crate::tlv::{self, Codes, Malformed};

/// The most rules and malformed entries kept from the link-state database, in force or not. A full
/// database could hold ten times as many, each far larger here than on the wire.
pub const MOST_LEARNED: usize = 1_000_000;
/// How long an originator may take to lay its rules out anew: on a LAN, until the next CSNP.
const LONGEST_MOVE: Duration = Duration::from_secs(12);
/// Under steady change, a rule that is withdrawn and announced again within one version may come
/// in another fragment. A fragment that changed this recently therefore shows no new layout.
const STEADY_CHANGE: Duration = Duration::from_secs(1);

/// A rule of an LSP, and whether a leaker vouches for it.
type Listed = (Filter, Candidate, bool);

#[derive(Debug, Default)]
pub(super) struct Lsps {
    contents: BTreeMap<(Level, LspId), Content>,
    /// The sum of their sizes.
    learned: usize,
    /// The TLVs of each LSP that did not fit whole, to be read again when there is room.
    waiting: BTreeMap<(Level, LspId), Vec<Vec<u8>>>,
    moves: BTreeMap<Member, Move>,
}

/// An originator that is laying its rules out anew, as after a restart without its stored state.
/// Its fragments change one by one, so a rule that leaves one may be on its way to another.
#[derive(Debug)]
struct Move {
    end: Instant,
    /// The rules that have left, which stay in the table until then.
    under_way: FxHashSet<Listed>,
}

impl Lsps {
    pub fn has_any_of(&self, (level, system): Member) -> bool {
        let fragment = |number| (level, NodeId::from(system).fragment(number));
        let mut contents = self.contents.range(fragment(0)..=fragment(u8::MAX));
        contents.next().is_some()
    }

    pub fn next_timeout(&self) -> Option<Instant> {
        self.moves.values().map(|one| one.end).min()
    }
}

/// Whether two candidates of one filter are one originator's rule in two fragments of one system.
pub(super) fn is_elsewhere(one: &Candidate, other: &Candidate) -> bool {
    let place = |from: Learned| (from.originator, from.path, from.level, from.lsp.system);
    let both = one.source.learned().zip(other.source.learned());
    both.is_some_and(|(one, other)| place(one) == place(other) && one.lsp != other.lsp)
}

/// What one LSP contributes.
#[derive(Debug, Default)]
struct Content {
    rules: FxHashSet<Listed>,
    malformed: Vec<Malformed>,
    /// When it came, if the caller said.
    since: Option<Instant>,
}

impl Content {
    fn read(level: Level, lsp: LspId, tlvs: &[impl AsRef<[u8]>], codes: &Codes) -> Self {
        let mut content = Self::default();
        for entry in tlvs
            .iter()
            .flat_map(|value| tlv::decode_vouched(value.as_ref(), codes))
        {
            match entry {
                Err(malformed) if content.malformed.contains(&malformed) => {}
                Err(malformed) => content.malformed.push(malformed),
                Ok((entry, is_vouched)) => {
                    let source = Source::Isis(Learned::new(level, lsp, entry.leaked_from));
                    let rules = entry.rules.iter();
                    content.rules.extend(rules.map(|rule| {
                        (
                            rule.filter.clone(),
                            Candidate::new(source, rule),
                            is_vouched,
                        )
                    }));
                }
            }
        }
        content
    }

    fn size(&self) -> usize {
        self.rules.len() + self.malformed.len()
    }

    /// Keeps the filters that `old` has, and then others by precedence.
    fn cut_to(&mut self, room: usize, old: &Self) {
        let standing: FxHashSet<_> = old.rules.iter().map(|(filter, ..)| filter).collect();
        let mut rules = Vec::from_iter(std::mem::take(&mut self.rules));
        rules.sort_by_cached_key(|rule| (!standing.contains(&rule.0), rule.clone()));
        self.rules = rules.into_iter().take(room).collect();
        self.malformed.truncate(room - self.rules.len());
        self.malformed.shrink_to_fit();
    }
}

impl Table {
    /// Replaces what an LSP holds by the values of its FlowSpec TLVs, and returns the malformed
    /// entries that it did not hold before.
    pub fn set_lsp(
        &mut self,
        level: Level,
        lsp: LspId,
        tlvs: &[impl AsRef<[u8]>],
    ) -> Vec<Malformed> {
        self.replace_lsp(level, lsp, tlvs, None)
    }

    /// As [`set_lsp`](Self::set_lsp), but a rule stays in force while its originator is seen to
    /// move rules between fragments, though it leaves one before it comes in another.
    pub fn set_lsp_at(
        &mut self,
        level: Level,
        lsp: LspId,
        tlvs: &[impl AsRef<[u8]>],
        now: Instant,
    ) -> Vec<Malformed> {
        self.replace_lsp(level, lsp, tlvs, Some(now))
    }

    fn replace_lsp(
        &mut self,
        level: Level,
        lsp: LspId,
        tlvs: &[impl AsRef<[u8]>],
        now: Option<Instant>,
    ) -> Vec<Malformed> {
        let fresh = self.read_lsp(level, lsp, tlvs, now);
        while self.lsps.learned < MOST_LEARNED
            && let Some(((level, lsp), tlvs)) = self.lsps.waiting.pop_first()
        {
            self.read_lsp(level, lsp, &tlvs, now);
        }
        fresh
    }

    fn read_lsp(
        &mut self,
        level: Level,
        lsp: LspId,
        tlvs: &[impl AsRef<[u8]>],
        now: Option<Instant>,
    ) -> Vec<Malformed> {
        let key = (level, lsp);
        let old = self.lsps.contents.remove(&key).unwrap_or_default();
        let mut new = Content::read(level, lsp, tlvs, &self.codes);
        let mut fresh = new.malformed.clone();
        fresh.retain(|entry| !old.malformed.contains(entry));

        self.lsps.learned -= old.size();
        self.lsps.waiting.remove(&key);
        let room = MOST_LEARNED - self.lsps.learned;
        if new.size() > room {
            new.cut_to(room, &old);
            let values = tlvs.iter().map(|value| value.as_ref().to_vec());
            self.lsps.waiting.insert(key, values.collect());
        }
        self.lsps.learned += new.size();

        let member = (level, lsp.system);
        new.since = now;
        let is_laid_out_anew = self.shows_new_layout(&old, &new);
        if let Some(now) = now.filter(|_| is_laid_out_anew) {
            self.lsps.moves.entry(member).or_insert_with(|| Move {
                end: now + LONGEST_MOVE,
                under_way: FxHashSet::default(),
            });
        }
        let is_connected = self.topology.presence.routing.levels[level].connects(lsp.system);
        let may_have_expired = !is_connected && new.rules.is_empty();
        for gone in old.rules.difference(&new.rules) {
            if let Some(now) = now.filter(|_| !may_have_expired) {
                self.note_withdrawal(&gone.0, &gone.1, now);
            }
            // A new layout may need fewer fragments. Any other loss is a plain withdrawal.
            match is_laid_out_anew || new.rules.is_empty() {
                true => self.depart(member, gone),
                false => self.forget(gone),
            }
        }
        for arrived in new.rules.difference(&old.rules) {
            self.arrive(member, arrived);
        }
        if new.size() > 0 {
            self.lsps.contents.insert(key, new);
        }
        fresh
    }

    /// Whether a fragment that was at rest gains mostly rules that another fragment has just so. A
    /// running originator moves a rule only when the rule changes.
    fn shows_new_layout(&self, old: &Content, new: &Content) -> bool {
        let is_moved = |(filter, arrived, _): &&Listed| {
            self.claims(filter).any(|Claim { candidate, .. }| {
                let source = arrived.source;
                is_elsewhere(candidate, arrived)
                    && Candidate {
                        source,
                        ..*candidate
                    } == *arrived
            })
        };
        let age = old.since.zip(new.since).map(|(then, now)| now - then);
        if age.is_none_or(|age| age < STEADY_CHANGE) || old.rules.is_subset(&new.rules) {
            return false;
        }
        let gained = || new.rules.difference(&old.rules);
        let moved = gained().filter(is_moved).count();
        moved > 1 && 2 * moved >= gained().count()
    }

    fn depart(&mut self, member: Member, gone: &Listed) {
        let (filter, candidate, _) = gone;
        let may_be_under_way = self.lsps.moves.contains_key(&member)
            && self.lsps.learned < MOST_LEARNED
            && (self.claims(filter))
                .any(|claim| claim.candidate == *candidate && claim.validity == Validity::Valid)
            && !self
                .claims(filter)
                .any(|claim| is_elsewhere(&claim.candidate, candidate));
        match self
            .lsps
            .moves
            .get_mut(&member)
            .filter(|_| may_be_under_way)
        {
            Some(moving) => self.lsps.learned += usize::from(moving.under_way.insert(gone.clone())),
            None => self.forget(gone),
        }
    }

    fn arrive(&mut self, member: Member, (filter, arrived, is_vouched): &Listed) {
        if self.lsps.moves.contains_key(&member) {
            let left_behind: Vec<Listed> = (self.claims(filter))
                .filter(|old| {
                    old.candidate.source == arrived.source || is_elsewhere(&old.candidate, arrived)
                })
                .map(|old| (filter.clone(), old.candidate, old.is_vouched))
                .collect();
            for old in left_behind {
                let moving = self.lsps.moves.get_mut(&member);
                if moving.is_some_and(|moving| moving.under_way.remove(&old)) {
                    self.lsps.learned -= 1;
                    self.forget(&old);
                }
            }
        }
        let mut claim = Claim::new(*arrived, *is_vouched);
        claim.is_late =
            (arrived.source.learned()).is_some_and(|from| self.comes_late(filter, from));
        self.edit(filter, |_| false, Some(claim));
    }

    fn forget(&mut self, (filter, candidate, is_vouched): &Listed) {
        let is_it =
            |claim: &Claim| (claim.candidate, claim.is_vouched) == (*candidate, *is_vouched);
        self.edit(filter, is_it, None);
    }

    /// What has not come in another fragment by the end of a move was withdrawn.
    pub(super) fn end_moves(&mut self, now: Instant) {
        let ended: Vec<_> = (self.lsps.moves.extract_if(.., |_, one| one.end <= now)).collect();
        for gone in ended.iter().flat_map(|(_, one)| &one.under_way) {
            self.lsps.learned -= 1;
            self.forget(gone);
        }
    }

    /// The LSPs with entries that are left out, because [`MOST_LEARNED`] is reached.
    pub fn overflowing(&self) -> impl ExactSizeIterator<Item = LspId> {
        self.lsps.waiting.keys().map(|&(_, lsp)| lsp)
    }

    /// The entries that are ignored, and where they are.
    pub fn malformed(&self) -> impl Iterator<Item = (Source, &Malformed)> {
        self.lsps
            .contents
            .iter()
            .flat_map(|(&(level, lsp), content)| {
                let source = Source::Isis(Learned::new(level, lsp, None));
                content.malformed.iter().map(move |entry| (source, entry))
            })
    }
}
