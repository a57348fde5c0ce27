//! Each fuzz target on its seeds, and on seeded damage to them.

use isis_lab::fuzz::{self, Target};
use rand::prelude::*;

fn damage(input: &mut Vec<u8>, donor: &[u8], random: &mut StdRng) {
    let at = random.random_range(0..=input.len());
    let end = input.len().min(at + random.random_range(0..8));
    match (random.random_range(0..8), input.get_mut(at)) {
        (0..3, Some(octet)) => *octet ^= 1 << random.random_range(0..8),
        (3, Some(octet)) => *octet = *[0, 1, 0x7f, 0x80, 0xff].choose(random).unwrap(),
        (4, _) => input.truncate(at),
        (5, _) => drop(input.drain(at..end)),
        _ => {
            let piece = &donor[random.random_range(0..donor.len())..];
            let piece = piece.iter().copied().take(random.random_range(1..12));
            input.splice(at..end, piece);
        }
    }
}

fn survives(target: &Target, rounds: usize) {
    let (seeds, mut random) = ((target.seeds)(), StdRng::seed_from_u64(1));
    let damaged = (0..rounds).map(|_| {
        let mut input = seeds.choose(&mut random).unwrap().clone();
        for _ in 0..random.random_range(1..4) {
            damage(&mut input, seeds.choose(&mut random).unwrap(), &mut random);
        }
        input
    });
    for input in seeds.iter().cloned().chain(damaged) {
        let outcome = std::panic::catch_unwind(|| (target.run)(&input));
        assert!(outcome.is_ok(), "on b\"{}\"", input.escape_ascii());
    }
}

#[test]
fn a_running_node_survives_damaged_pdus() {
    survives(&fuzz::ISIS, 1000);
}

#[test]
fn damaged_bgp_input_leaves_no_rule_behind() {
    survives(&fuzz::BGP, 20_000);
}

#[test]
fn what_a_damaged_tlv_holds_is_sound() {
    survives(&fuzz::TLV, 30_000);
}

#[test]
fn what_damaged_lines_hold_is_sound() {
    survives(&fuzz::RULES, 20_000);
}

#[test]
fn what_damaged_exabgp_text_holds_is_sound() {
    survives(&fuzz::EXABGP, 20_000);
}

#[test]
fn what_a_damaged_list_holds_is_sound() {
    survives(&fuzz::LIST, 20_000);
}

#[test]
fn both_ways_through_the_parser_agree_on_damaged_frames() {
    survives(&fuzz::FRAME, 300_000);
}

#[test]
fn damaged_rules_give_the_plain_matchers_verdicts() {
    survives(&fuzz::CLASSIFIER, 400);
}
