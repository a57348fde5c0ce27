//! The rules in force and their slots, pinned beside the graph. From it a later run, of any release,
//! takes over the rules and their counters without having to read the graph.
//!
//! It is a log of [entries](entry), so that a small change to a large set writes little. The
//! [`FIELDS`] come first, as 32-bit words in host order. Format 1 lacks the last of them.

mod entry;

use std::sync::atomic::Ordering::Release;

use anyhow::{Context, Result, bail, ensure};
use bytes::Buf;
use isis_ebpf::maps::Slot;
use isis_flowspec::Rule;
use isis_flowspec::compile::Compiler;
use rustc_hash::FxHashMap;

use super::blob;
use super::pins::{self, Pins};
use crate::sys::bpf::{Memory, RawArray};

/// The version of everything in the pin folder that one run leaves for the next.
pub const FORMAT: u32 = 2;
/// `octets` is the length of the entries that are in force. During a switch, `next_octets` is greater.
const FIELDS: [&str; 4] = ["format", "rules", "octets", "next_octets"];
const HEADER: usize = size_of::<[u32; FIELDS.len()]>();
/// Room for changes: this much, and an eighth of the rules' own size.
const SPARE_OCTETS: usize = 16 << 10;

/// What an earlier run left in force.
#[derive(Default)]
pub struct EarlierRun {
    /// `None` if it left nothing.
    pub format: Option<u32>,
    /// In order of precedence.
    pub rules: Vec<(Rule, Slot)>,
    /// After a crash in the middle of a switch, the slots of both sets.
    pub maybe_in_use: Vec<Slot>,
}

impl EarlierRun {
    pub fn read(pins: &Pins) -> Result<Self> {
        let mut earlier = Self::default();
        for name in [pins::MANIFEST, pins::NEXT_MANIFEST] {
            if pins.has(name) {
                let map = pins.array(name)?;
                let mut bytes = vec![0_u8; map.element_size()];
                map.read(0, &mut bytes)?;
                earlier.decode(&bytes)?;
            }
        }
        Ok(earlier)
    }

    fn decode(&mut self, mut bytes: &[u8]) -> Result<()> {
        let format = bytes.try_get_u32_ne()?;
        if !(1..=FORMAT).contains(&format) {
            bail!("its format is {format}, and this release reads formats 1 to {FORMAT}");
        }
        let (_rules, octets) = (bytes.try_get_u32_ne()?, bytes.try_get_u32_ne()?);
        let next_octets = if format == 1 {
            octets
        } else {
            bytes.try_get_u32_ne()?
        };
        let parts = bytes
            .get(..next_octets as usize)
            .and_then(|all| all.split_at_checked(octets as usize));
        let (mut rules, mut places) = (Vec::new(), FxHashMap::default());
        for mut part in <[_; 2]>::from(parts.context("it is cut short")?) {
            while !part.is_empty() {
                let (slot, rule) = entry::decode(&mut part)?;
                ensure!(slot.0 >> Slot::BITS == 0, "a slot is out of range");
                if let Some(earlier) = places.insert(slot, rules.len()) {
                    rules[earlier] = None;
                }
                rules.push(rule.map(|rule| (rule, slot)));
            }
            self.maybe_in_use
                .extend(rules.iter().flatten().map(|(_, slot)| *slot));
        }
        self.rules = rules.into_iter().flatten().collect();
        self.rules.sort();
        self.format = Some(format);
        Ok(())
    }
}

/// The pinned manifest.
pub struct Manifest {
    map: RawArray,
    octets: usize,
}

/// A manifest that has the next set too. A run that starts after a crash completes the switch.
pub enum Draft {
    Appended { memory: Memory<u8>, octets: usize },
    Rewritten(Manifest),
}

impl Manifest {
    /// Notes that the rules are to become those of `all`. That takes the slots `gone` away, and
    /// gives others the `new` rules.
    pub fn draft<'a>(
        current: Option<&Self>,
        all: &Compiler,
        gone: &[Slot],
        new: impl Iterator<Item = (&'a Rule, Slot)>,
        pins: &Pins,
    ) -> Result<Draft> {
        let gone = gone.iter().map(|&slot| (slot, None));
        let mut entries = gone.chain(new.map(|(rule, slot)| (slot, Some(rule))));
        let mut bytes = Vec::new();
        if let Some(current) = current {
            let room = current.map_bytes() - HEADER - current.octets;
            if entries.all(|(slot, rule)| {
                entry::encode(slot, rule, &mut bytes);
                bytes.len() <= room
            }) {
                let (memory, octets) = (current.map.memory()?, current.octets + bytes.len());
                memory.fill(HEADER + current.octets, &bytes);
                set(&memory, "next_octets", octets);
                return Ok(Draft::Appended { memory, octets });
            }
            bytes.clear();
        }
        for (rule, slot) in all.rules().iter().zip(all.slots()) {
            entry::encode(slot, Some(rule), &mut bytes);
        }
        let size = (HEADER + bytes.len() + bytes.len() / 8 + SPARE_OCTETS).next_multiple_of(8);
        let map = blob::create(pins::MANIFEST, &FIELDS, "encoded", size)?;
        let (memory, octets) = (map.memory()?, bytes.len());
        let header = [
            FORMAT,
            all.rules().len() as u32,
            octets as u32,
            octets as u32,
        ];
        memory.fill(0, bytemuck::bytes_of(&header));
        memory.fill(HEADER, &bytes);
        pins.replace(pins::NEXT_MANIFEST, &map)?;
        Ok(Draft::Rewritten(Self { map, octets }))
    }

    pub fn map_bytes(&self) -> usize {
        self.map.element_size()
    }
}

impl Draft {
    /// The switch was made, and `rules` rules are in force.
    pub fn commit(self, current: &mut Option<Manifest>, rules: usize, pins: &Pins) -> Result<()> {
        match (self, &mut *current) {
            (Self::Rewritten(manifest), _) => {
                *current = Some(manifest);
                return pins.rename(pins::NEXT_MANIFEST, pins::MANIFEST);
            }
            (Self::Appended { memory, octets }, Some(manifest)) => {
                manifest.octets = octets;
                set(&memory, "octets", octets);
                set(&memory, "rules", rules);
            }
            (Self::Appended { .. }, None) => {}
        }
        Ok(())
    }

    /// The switch failed.
    pub fn discard(self, current: Option<&Manifest>, pins: &Pins) {
        match (self, current) {
            (Self::Appended { memory, .. }, Some(manifest)) => {
                set(&memory, "next_octets", manifest.octets)
            }
            _ => drop(pins.remove(pins::NEXT_MANIFEST)),
        }
    }
}

fn set(manifest: &Memory<u8>, field: &str, value: usize) {
    let place = FIELDS.iter().take_while(|name| **name != field).count();
    manifest
        .word(0, place * size_of::<u32>())
        .store(value as u32, Release);
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Format 1 as released. Later releases must go on reading these very octets.
    #[rustfmt::skip]
    fn fixture() -> Vec<u8> {
        let rules = hex::decode(concat!(
            "00000007", "0022", "0005", "0118c00002", "00000000",
            "00001000", "05fd", "0003", "038111", "47f42400", "447a0000", "2e", "c0000209",
            "00000000", "0200", "0003", "038106", "20010db8000000000000000000000001",
        ));
        let rules = rules.unwrap();
        [bytemuck::bytes_of(&[1, 3, rules.len() as u32]), &rules].concat()
    }

    fn decode(bytes: &[u8]) -> Result<EarlierRun> {
        let mut earlier = EarlierRun::default();
        earlier.decode(bytes).map(|()| earlier)
    }

    #[test]
    fn format_one_is_read_and_its_entries_are_written() {
        let expected = [
            "match destination 192.0.2.0/24 then discard with strict",
            "ipv6 match protocol udp then rate-limit 125000 rate-limit 1000pps mark 46 \
             copy 192.0.2.9 action sample continue with leak",
            "ipv4 match protocol tcp then redirect 2001:db8::1",
        ];
        let rules = expected.map(|line| line.parse::<Rule>().unwrap());
        let mut expected = Vec::from_iter(rules.into_iter().zip([7, 4096, 0].map(Slot)));
        let mut written = Vec::new();
        for (rule, slot) in &expected {
            entry::encode(*slot, Some(rule), &mut written);
        }
        assert_eq!(written, fixture()[12..]);
        expected.sort();
        assert_eq!(decode(&fixture()).unwrap().rules, expected);
    }

    /// Later releases must go on reading these very octets, too.
    #[test]
    fn a_switch_under_way_gives_the_next_rules_and_the_slots_of_both_sets() {
        let in_force = concat!(
            "00000001", "0000", "0003", "038111", // slot 1: protocol udp
            "00000002", "0000", "0003", "038106", // slot 2: protocol tcp
            "00000001", "8000", "0000", // slot 1 is gone
        );
        let next = concat!(
            "00000002", "8000", "0000", "00000003", "0000", "0003", "038101"
        );
        let entries = hex::decode([in_force, next].concat()).unwrap();
        let header = [2, 1, in_force.len() as u32 / 2, entries.len() as u32];
        let earlier = decode(&[bytemuck::bytes_of(&header), &entries].concat()).unwrap();
        let icmp = "ipv4 match protocol icmp then accept".parse().unwrap();
        assert_eq!(earlier.rules, [(icmp, Slot(3))]);
        assert_eq!(earlier.maybe_in_use, [Slot(2), Slot(3)]);
    }

    #[test]
    fn another_format_or_a_short_manifest_is_refused() {
        let fixture = fixture();
        assert!((0..fixture.len()).all(|length| decode(&fixture[..length]).is_err()));
        let error = decode(bytemuck::bytes_of(&[3_u32, 0, 0])).err().unwrap();
        assert!(error.to_string().contains("format is 3"), "{error}");
    }
}
