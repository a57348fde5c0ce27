//! Leaving rules out, for any limit, never drops a packet that the whole set passes.

use std::collections::BTreeMap;
use std::time::Instant;

use isis_ebpf::maps::Slot;
use isis_flowspec::compile::{Compiler, Edit, Policy};
use isis_flowspec::table::{self, Announcer, Source, Table};
use isis_flowspec::tlv::{self, CodePoints};
use isis_flowspec::{Actions, Rule};
use isis_lab::classifier::random::{Generator, Shape};
use isis_lab::classifier::{Plain, costly, rules};
use isis_proto::{Item, ItemChange, ItemKey, Level, Levels, NodeId, RouteTable, Routing, SystemId};
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

const OWN: SystemId = SystemId([0, 0, 0, 0, 0, 1]);
const OTHER: SystemId = SystemId([0, 0, 0, 0, 0, 2]);

fn any_actions(rng: &mut StdRng) -> Actions {
    let all = [
        "discard",
        "discard",
        "discard",
        "accept",
        "mark 1",
        "rate-limit 1000",
        "redirect 192.0.2.9",
        "mark 2 continue",
        "rate-limit 10pps continue",
    ];
    rules(&format!(
        "match source ::1 then {}",
        all.choose(rng).unwrap()
    ))[0]
        .actions
}

/// Checks the rules that `keep` leaves of many random sets.
fn holds_for(keep: impl Fn(&[Rule], &mut StdRng) -> Vec<Rule>) {
    let mut unshielded = 0;
    for seed in 0..60 {
        let shape = Shape {
            rules: [12, 60, 300][seed as usize % 3],
            addresses: [0, 2, 6, 40][seed as usize % 4],
            narrow: 0.7,
        };
        let mut generator = Generator::new(seed, shape);
        let mut all = generator.rules(any_actions);
        all.retain(|rule| tlv::check_fits(rule).is_ok());
        let kept = keep(&all, &mut generator.rng);
        let (whole, part) = (Plain::new(&all), Plain::new(&kept));
        for _ in 0..400 {
            let packet = generator.packet(&all);
            let wanted = whole.expect(&packet);
            if wanted.dropped || wanted.long_chain {
                continue;
            }
            let wanted = Vec::from_iter(wanted.met.iter().map(|&place| &all[place]));
            unshielded += usize::from(wanted.iter().any(|rule| !kept.contains(rule)));
            for rule in part.expect(&packet).met.iter().map(|&place| &kept[place]) {
                let Actions {
                    byte_rate,
                    packet_rate,
                    redirect,
                    ..
                } = rule.actions;
                let is_harmless = byte_rate.or(packet_rate).is_none() && redirect.is_none();
                assert!(
                    is_harmless || wanted.contains(&rule),
                    "seed {seed}: {packet:?} meets `{rule}`, and not only {wanted:?}"
                );
            }
        }
    }
    assert!(unshielded > 500, "only {unshielded} packets lost a rule");
}

fn within_steps(all: &[Rule], max_steps: u32) -> Vec<Rule> {
    let mut compiler = Compiler::default();
    let puts = (0..)
        .zip(all)
        .map(|(slot, rule)| Edit::Put(rule.clone(), Slot(slot)));
    compiler.edit(&Vec::from_iter(puts)).unwrap();
    let out = compiler.offenders(&Policy::default(), max_steps, |_| false);
    let removals = out
        .iter()
        .map(|&place| Edit::Remove(all[place].filter.clone()));
    compiler.edit(&Vec::from_iter(removals)).unwrap();
    assert!(compiler.compile(&Policy::default()).unwrap().worst_steps <= max_steps);
    compiler.rules().to_vec()
}

fn table(max_rules: usize) -> Table {
    let policy = table::Policy {
        max_rules,
        ..table::Policy::default()
    };
    let mut table = Table::new(OWN, Levels::L2, CodePoints::default(), policy);
    let mut routing = Routing::default();
    routing.levels[Level::L2] = RouteTable::new(vec![OWN, OTHER], Vec::new()).into();
    table.set_routing(routing, Instant::now());
    table
}

/// Gives `table` these TLV values as another system's.
fn hear(table: &mut Table, values: &[Vec<u8>]) {
    let lsp = NodeId::from(OTHER).fragment(1);
    assert_eq!(table.set_lsp_at(Level::L2, lsp, values, Instant::now()), []);
}

fn value(rule: &Rule) -> Vec<u8> {
    let entry = tlv::encode_entry(rule, None, &CodePoints::default()).unwrap();
    [vec![tlv::flags(rule)], entry].concat()
}

fn in_force(table: &Table) -> Vec<Rule> {
    let rules = table.in_force().map(|(filter, winner)| winner.rule(filter));
    rules.collect()
}

/// An originator whose LSPs hold so many octets of entries.
struct Originator {
    table: Table,
    announcer: Announcer,
    items: BTreeMap<ItemKey, Item>,
    room: usize,
}

impl Originator {
    fn new(room: usize) -> Self {
        Self {
            table: table(usize::MAX),
            announcer: Announcer::default(),
            items: BTreeMap::new(),
            room,
        }
    }

    fn offer(&mut self) {
        self.announcer.offer(&mut self.table, |changes| {
            let mut left_out = Vec::new();
            for ItemChange { level, key, item } in changes {
                self.items.remove(&key);
                let used: usize = self.items.values().map(|item| item.bytes.len()).sum();
                match item {
                    Some(item) if used + item.bytes.len() > self.room => {
                        left_out.push((level, key))
                    }
                    item => self.items.extend(item.map(|item| (key, item))),
                }
            }
            left_out
        });
    }

    /// What an edge enforces.
    fn announced(&self) -> Vec<Rule> {
        let mut edge = table(usize::MAX);
        let value = |item: &Item| [&[item.flags][..], &item.bytes].concat();
        hear(&mut edge, &Vec::from_iter(self.items.values().map(value)));
        in_force(&edge)
    }

    /// Gets `all` in any order and in batches, by command and from a peer, with room for a part.
    fn crowded(all: &[Rule], rng: &mut StdRng) -> Self {
        let octets: usize = all.iter().map(|rule| value(rule).len()).sum();
        let mut originator = Self::new(rng.random_range(0..octets));
        let mut order = Vec::from_iter(all);
        order.shuffle(rng);
        for batch in order.chunks(rng.random_range(1..all.len())) {
            for rule in batch {
                let source = [Source::Command, PEER, PEER].choose(rng).unwrap();
                originator.table.set_own(*source, rule);
            }
            originator.offer();
        }
        originator
    }
}

const PEER: Source = Source::Bgp(std::net::IpAddr::V4(std::net::Ipv4Addr::LOCALHOST));

#[test]
fn for_max_steps() {
    holds_for(|all, rng| within_steps(all, rng.random_range(4..60)));
}

#[test]
fn for_max_rules() {
    holds_for(|all, rng| {
        let most = rng.random_range(1..all.len());
        let mut table = table(most);
        let (own, others): (Vec<_>, Vec<_>) = all.iter().partition(|_| rng.random_bool(0.3));
        own.iter()
            .for_each(|rule| table.set_own(Source::Local, rule));
        hear(&mut table, &Vec::from_iter(others.into_iter().map(value)));
        let kept = in_force(&table);
        assert_eq!(kept.len(), most);
        kept
    });
}

#[test]
fn for_room_in_the_lsps_at_an_edge_and_at_the_originator() {
    holds_for(|all, rng| Originator::crowded(all, rng).announced());
    let has_all_shields = |all: &[Rule], rng: &mut StdRng| {
        let kept = in_force(&Originator::crowded(all, rng).table);
        let mut shields = all.iter().filter(|rule| !rule.actions.discards());
        assert!(shields.all(|rule| rule.actions.continues || kept.contains(rule)));
        kept
    };
    holds_for(has_all_shields);
}

#[test]
fn an_exception_takes_the_room_of_two_shorter_discards_and_all_return_when_there_is_room() {
    let discard = |host| format!("match destination 10.0.0.{host} then discard\n");
    let discards = rules(&String::from_iter((0..100).map(discard)));
    let accept = &rules("match destination 10.0.0.7 protocol udp then accept")[0];
    let mut originator = Originator::new(discards.iter().map(|it| value(it).len() - 1).sum());
    (discards.iter()).for_each(|rule| originator.table.set_own(PEER, rule));
    originator.offer();
    originator.table.set_own(PEER, accept);
    originator.offer();
    let announced = originator.announced();
    assert_eq!((announced.contains(accept), announced.len()), (true, 99));

    originator.table.remove_own(PEER, &accept.filter);
    originator.offer();
    assert_eq!(originator.announced(), discards);
}

#[test]
fn under_max_rules_an_own_rule_brings_only_the_shields_that_it_needs() {
    let mut table = table(3);
    let learned = rules(
        "match destination 10.0.0.1 then discard
         match destination 10.0.0.2 then discard
         match destination 10.0.0.3 protocol tcp then accept
         match destination 10.0.0.4 protocol udp then accept",
    );
    let own = &rules("match source 192.0.2.1 protocol udp then discard")[0];
    hear(&mut table, &Vec::from_iter(learned.iter().map(value)));
    table.set_own(Source::Local, own);
    let expected = [&learned[0], &learned[3], own].map(Rule::clone);
    assert_eq!(in_force(&table), expected);
}

#[test]
fn odd_rules_push_out_no_plain_ones() {
    let mut plain = String::from(
        "match destination 198.51.100.7 protocol udp source-port 53 destination-port >=1024 \
             packet-length <=1232 then accept
         match destination 198.51.100.7 protocol udp then discard
         match destination 2001:db8::7 protocol udp then discard
         match protocol udp source-port 17 19 69 111 123 137 161 389 1900 3702 5353 11211 then discard
         match fragment is-fragment then rate-limit 5000pps\n",
    );
    for number in 0..12 {
        plain += &format!("match destination 198.51.100.0/24 source-port {number} then discard\n");
    }
    for host in 0..200 {
        plain += &format!("match source 10.0.0.{host} then discard\n");
    }
    let plain_rules = rules(&plain);
    let marks = |to: &str| {
        let mark = |port| format!("match {to} destination-port >={port} then mark 1 continue\n");
        String::from_iter((1..=40).map(mark))
    };
    let rng = &mut StdRng::seed_from_u64(1);
    let wide = costly::Shape::WideRanges.text(6000, rng);
    for odd in [
        marks("destination 198.51.100.7 protocol tcp"),
        marks("destination 198.51.0.0/16"),
        wide.replace("ipv4 match", "match destination 198.51.0.0/16"),
        wide.replace("ipv4 match", "match destination 198.51.100.7"),
        wide,
        costly::Shape::Offsets.text(900, rng),
        costly::Shape::Nested.text(1024, rng),
        costly::Shape::Continuing.text(300, rng),
    ] {
        let all = rules(&(odd.clone() + &plain));
        let kept = within_steps(&all, 224);
        let lost = Vec::from_iter(plain_rules.iter().filter(|rule| !kept.contains(rule)));
        let first = odd.lines().next().unwrap();
        assert!(lost.is_empty(), "`{first}` and its like push out {lost:?}");
        assert!(
            (plain_rules.len() + 1..all.len()).contains(&kept.len()),
            "{first}"
        );
    }
}
