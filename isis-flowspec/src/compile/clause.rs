//! What a filter asks of a packet besides its addresses, as one condition for each field.

use std::ops::Range;

use isis_ebpf::graph::Test;
use isis_ebpf::key::{Field, found, word};
use rustc_hash::FxHashMap;

use super::arena::{Arena, Target};
use super::values::{Interval, Literal, Pattern, Values};
use crate::{Component, ComponentKind, Family, Filter};

/// The fields of [`Clause::numbers`]. The first four are [`Field::RANGED`].
pub const NUMBERS: [Field; 6] = [
    Field::SOURCE_PORT,
    Field::DESTINATION_PORT,
    Field::LENGTH,
    Field::PROTOCOL,
    Field::DSCP,
    Field::FLOW_LABEL,
];
const SOURCE_PORT: usize = 0;
const DESTINATION_PORT: usize = 1;
const LENGTH: usize = 2;
const PROTOCOL: usize = 3;
pub const DSCP: usize = 4;
const FLOW_LABEL: usize = 5;

const TCP: u32 = 6;
const UDP: u32 = 17;

/// A packet satisfies a clause if each field satisfies its condition. `None` allows anything.
#[derive(Clone, Debug)]
pub struct Clause {
    pub numbers: [Option<Values>; 6],
    /// On [`Field::FOUND`].
    pub found: Literal,
    pub fragment: Option<Pattern>,
    pub tcp_flags: Option<Pattern>,
    /// The half of a `port` component that matches the destination port.
    pub mirrored: bool,
}

impl Clause {
    pub const ANYTHING: Self = Self {
        numbers: [const { None }; 6],
        found: Literal {
            mask: 0,
            value: 0,
            equal: true,
        },
        fragment: None,
        tcp_flags: None,
        mirrored: false,
    };

    /// Clauses that no packet satisfies two of, and that together say what `filter` says: two for
    /// `port`, none if nothing can match, and otherwise one.
    pub fn of(filter: &Filter) -> Vec<Self> {
        let mut clause = Self::ANYTHING;
        let mut either_port = None;
        let (mut ports, mut icmp) = (false, false);
        for component in filter.components() {
            let Component::Terms(kind, terms) = component else {
                continue;
            };
            let (index, max) = match kind {
                ComponentKind::Fragment => {
                    clause.fragment = Some(Pattern::of(kind, terms, Field::FRAGMENT));
                    continue;
                }
                ComponentKind::TcpFlags => {
                    clause.tcp_flags = Some(Pattern::of(kind, terms, Field::TCP_FLAGS));
                    continue;
                }
                ComponentKind::Port => {
                    either_port = Some(Values::of(kind, terms, 0xffff));
                    ports = true;
                    continue;
                }
                ComponentKind::Destination | ComponentKind::Source => continue,
                ComponentKind::Protocol => (PROTOCOL, 0xff),
                ComponentKind::SourcePort => (SOURCE_PORT, 0xffff),
                ComponentKind::DestinationPort => (DESTINATION_PORT, 0xffff),
                ComponentKind::IcmpType => (SOURCE_PORT, 0xff),
                ComponentKind::IcmpCode => (DESTINATION_PORT, 0xff),
                ComponentKind::PacketLength => (LENGTH, Field::LENGTH.max()),
                ComponentKind::Dscp => (DSCP, Field::DSCP.max()),
                ComponentKind::FlowLabel => (FLOW_LABEL, Field::FLOW_LABEL.max()),
            };
            ports |= matches!(
                kind,
                ComponentKind::SourcePort | ComponentKind::DestinationPort
            );
            icmp |= matches!(kind, ComponentKind::IcmpType | ComponentKind::IcmpCode);
            clause.narrow(index, &Values::of(kind, terms, max));
        }

        if icmp {
            let number = if filter.family() == Family::Ipv4 {
                1
            } else {
                58
            };
            clause.need_header(Field::FOUND.max(), found::ICMP, &[number]);
        }
        if clause.tcp_flags.is_some() {
            clause.need_header(Field::FOUND.max(), found::PORTS_AND_FLAGS, &[TCP]);
        } else if ports {
            clause.need_header(found::PORTS, found::PORTS, &[TCP, UDP]);
        }

        let mut clauses = vec![clause];
        if let Some(port) = either_port {
            let mut mirror = Self {
                mirrored: true,
                ..clauses[0].clone()
            };
            clauses[0].narrow(SOURCE_PORT, &port);
            mirror.narrow(SOURCE_PORT, &port.complement(0xffff));
            mirror.narrow(DESTINATION_PORT, &port);
            clauses.push(mirror);
        }
        clauses.retain(|clause| clause.numbers.iter().flatten().all(|v| v.hull().is_some()));
        clauses
    }

    /// The smallest clause of plain ranges that holds wherever one of `clauses` does.
    pub fn around<'c>(clauses: impl Iterator<Item = &'c Self>) -> Option<Self> {
        let wider = |a: Interval, b: Interval| Interval {
            first: a.first.min(b.first),
            last: a.last.max(b.last),
        };
        let hulls = clauses
            .map(|clause| std::array::from_fn::<_, 6, _>(|index| clause.hull(index)))
            .reduce(|a, b| std::array::from_fn(|index| wider(a[index], b[index])))?;
        let mut around = Self::ANYTHING;
        for (index, hull) in hulls.into_iter().enumerate() {
            around.narrow(index, &Values::range(hull.first, hull.last));
        }
        Some(around)
    }

    fn hull(&self, index: usize) -> Interval {
        let hull = self.numbers[index].as_ref().and_then(Values::hull);
        hull.unwrap_or(Interval {
            first: 0,
            last: NUMBERS[index].max(),
        })
    }

    fn narrow(&mut self, index: usize, allowed: &Values) {
        let values = match &self.numbers[index] {
            Some(values) => values.intersection(allowed),
            None => allowed.clone(),
        };
        let everything = [Interval {
            first: 0,
            last: NUMBERS[index].max(),
        }];
        self.numbers[index] = (values.intervals() != everything).then_some(values);
    }

    /// Asks for a transport header, which only packets of `protocols` can have.
    fn need_header(&mut self, mask: u32, value: u32, protocols: &[u32]) {
        self.found = Literal {
            mask,
            value,
            equal: true,
        };
        let singles = protocols
            .iter()
            .map(|&first| Interval { first, last: first });
        self.narrow(PROTOCOL, &Values::union(singles.collect()));
    }

    /// Nodes that lead to `yes` if the clause holds and to `no` if not. One [`Test`] settles the
    /// usual clause; nodes behind it check whatever is neither a single range nor a single mask.
    pub fn emit(&self, arena: &mut Arena, mut yes: Target, no: Target) -> Target {
        let mut test = Test::ANYTHING;
        let mut needs_test = false;
        let mut require = |field: Field, literal: Literal| {
            test.mask |= field.place(literal.mask) as u32;
            test.value |= field.place(literal.value) as u32;
        };
        require(Field::FOUND, self.found);

        for (field, pattern) in [
            (Field::FRAGMENT, &self.fragment),
            (Field::TCP_FLAGS, &self.tcp_flags),
        ] {
            let Some(pattern) = pattern else { continue };
            match pattern.as_literal() {
                Some(literal) => require(field, literal),
                None => yes = emit_pattern(arena, field, pattern, yes, no),
            }
        }
        for (field, values) in NUMBERS.into_iter().zip(&self.numbers) {
            let Some(values) = values else { continue };
            needs_test |= field.word == word::RANGES;
            match *values.intervals() {
                [_] if field.word == word::RANGES => {}
                // Having ports already says "TCP or UDP".
                [_, _] if field == Field::PROTOCOL && self.found.mask != 0 => {}
                [Interval { first, last }] if field == Field::DSCP && first == last => {
                    require(
                        field,
                        Literal {
                            mask: field.max(),
                            value: first,
                            equal: true,
                        },
                    );
                }
                _ => yes = arena.ranges(field, values.intervals(), yes, no),
            }
        }
        for (index, field) in Field::RANGED.into_iter().enumerate() {
            let hull = self.hull(index);
            test.from -= field.place(hull.first);
            test.to -= field.place(field.max() - hull.last);
        }
        if needs_test || test.mask != 0 {
            arena.test(test, yes, no)
        } else {
            yes
        }
    }
}

fn emit_pattern(
    arena: &mut Arena,
    field: Field,
    pattern: &Pattern,
    yes: Target,
    no: Target,
) -> Target {
    pattern.0.iter().rev().fold(no, |otherwise, literals| {
        literals.iter().rev().fold(yes, |then, literal| {
            let [mask, value] = [literal.mask, literal.value].map(|bits| field.place(bits) as u32);
            let (equal, unequal) = if literal.equal {
                (then, otherwise)
            } else {
                (otherwise, then)
            };
            arena.test(
                Test {
                    mask,
                    value,
                    ..Test::ANYTHING
                },
                equal,
                unequal,
            )
        })
    })
}

/// An index into [`Clauses`].
pub type ClauseId = u32;

/// The clauses of a rule set. Rules that differ only in their addresses share them.
#[derive(Default)]
pub struct Clauses<'a> {
    all: Vec<Clause>,
    known: FxHashMap<(Family, &'a [u8]), Range<ClauseId>>,
}

impl<'a> Clauses<'a> {
    /// The clauses of `filter`, whose NLRI ends in `rest` after its prefixes.
    pub fn intern(&mut self, filter: &Filter, rest: &'a [u8]) -> Range<ClauseId> {
        let known = self
            .known
            .entry((filter.family(), rest))
            .or_insert_with(|| {
                let start = self.all.len() as ClauseId;
                self.all.extend(Clause::of(filter));
                start..self.all.len() as ClauseId
            });
        known.clone()
    }

    pub fn get(&self, id: ClauseId) -> &Clause {
        &self.all[id as usize]
    }
}
