//! Seeded rules that use every corner of the encoding.

use std::net::IpAddr;

use isis_flowspec::{Actions, Dscp, Family, Filter, OffsetEncoding, Rate, Redirect, Rule};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

pub fn rules(seed: u64, count: usize) -> Vec<Rule> {
    let random = &mut StdRng::seed_from_u64(seed);
    let one = |_| Rule {
        filter: filter(random),
        actions: actions(random),
        strict: random.random(),
        leak: random.random(),
    };
    (0..count).map(one).collect()
}

/// Mostly from a few values, so that filters often tie or nest.
fn octet(random: &mut StdRng) -> u8 {
    [0, 0, 0, 1, 6, 0x0e, 0x80, 0xff, random.random()][random.random_range(0..9)]
}

fn filter(random: &mut StdRng) -> Filter {
    let family = Family::ALL[random.random_range(0..2)];
    let mut nlri = Vec::new();
    while nlri.is_empty() {
        for code in 1..=12 + family as u8 {
            if !random.random_bool(if code <= 2 { 0.6 } else { 0.2 }) {
                continue;
            }
            nlri.push(code);
            match code {
                1 | 2 => prefix(random, family, &mut nlri),
                9 => terms(random, 1, &mut nlri),
                11 | 12 => terms(random, 0, &mut nlri),
                _ => terms(random, 3, &mut nlri),
            }
        }
    }
    Filter::decode(family, &nlri, OffsetEncoding::Rfc8956).unwrap()
}

fn prefix(random: &mut StdRng, family: Family, nlri: &mut Vec<u8>) {
    let length = random.random_range(0..=family.address_bits());
    nlri.push(length);
    let mut offset = 0;
    if family == Family::Ipv6 {
        if length > 0 && random.random_bool(0.3) {
            offset = octet(random) % length;
        }
        nlri.push(offset);
    }
    nlri.extend((0..(length - offset).div_ceil(8)).map(|_| octet(random)));
}

fn terms(random: &mut StdRng, widest: u8, nlri: &mut Vec<u8>) {
    for left in (0..random.random_range(1..=3)).rev() {
        let width = random
            .random_range(0..=widest)
            .min(random.random_range(0..=widest));
        nlri.push(u8::from(left == 0) << 7 | width << 4 | random.random::<u8>() & 0x4f);
        nlri.extend((0..1 << width).map(|_| octet(random)));
    }
}

fn actions(random: &mut StdRng) -> Actions {
    let mut rate =
        || Rate::new(f32::from_bits(random.random())).filter(|_| random.random_bool(0.3));
    let (byte_rate, packet_rate) = (rate(), rate());
    let targets = [
        IpAddr::from(random.random::<[u8; 4]>()),
        random.random::<[u8; 16]>().into(),
    ];
    let redirect = Redirect {
        target: targets[random.random_range(0..2)],
        copy: random.random(),
    };
    Actions {
        byte_rate,
        packet_rate,
        mark: Dscp::new(random.random()),
        redirect: random.random_bool(0.3).then_some(redirect),
        sample: random.random_bool(0.2),
        continues: random.random_bool(0.2),
    }
}
