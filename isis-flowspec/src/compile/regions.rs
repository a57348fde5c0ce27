//! Turns clauses into the boxes of [`Boxes`] nodes.

use isis_ebpf::boxes::{Boxes, Region, traits};
use isis_ebpf::graph::{Form, Ref};
use isis_ebpf::key::{Field, found, fragment, hidden};
use rustc_hash::FxHashMap;

use super::arena::{Arena, Target};
use super::clause::{Clause, DESTINATION_PORT, LENGTH, PROTOCOL, SOURCE_PORT, TCP, UDP};
use super::cost;
use super::values::{Interval, Pattern, Values};

/// A clause that needs more boxes is cheaper to test in other ways.
const MOST_A_CLAUSE: usize = 16;

/// The ports that have a trait bit of their own, so that a list of them takes one box. A box
/// forbids every class but its own, and so stays correct when more ports get a class.
#[derive(Clone, Debug, Default)]
pub struct PortClasses([FxHashMap<u16, u8>; 2]);

impl PortClasses {
    /// The tables of [`PORT_CLASSES`](isis_ebpf::graph::PORT_CLASSES).
    pub fn tables(&self) -> Vec<u64> {
        let mut tables = Vec::new();
        for (which, classes) in self.0.iter().enumerate() {
            // The other port's classes are not this one's to rule out.
            let others = traits::PORT_CLASSES[1 - which].clone();
            let mut halves = [[(1 << (others.end - 1)) - (1 << others.start); 256]; 2];
            for (port, class) in classes {
                for (table, octet) in halves.iter_mut().zip(port.to_be_bytes()) {
                    table[usize::from(octet)] |= 1 << traits::PORT_CLASSES[which].start << class;
                }
            }
            tables.extend(halves.as_flattened());
        }
        tables
    }

    /// The traits that ports outside `values` have, if that is a list for which there is room.
    fn forbid_others(&mut self, which: usize, values: &[Interval]) -> Option<u64> {
        let (bits, classes) = (traits::PORT_CLASSES[which].clone(), &mut self.0[which]);
        let ports = values.iter().map(|value| value.first as u16);
        let new = ports.clone().filter(|port| !classes.contains_key(port));
        if values.len() < 2
            || values.iter().any(|value| value.first != value.last)
            || classes.len() + new.count() >= bits.len()
        {
            return None;
        }
        let all = (1_u64 << bits.end) - (1 << bits.start);
        Some(ports.fold(all, |forbidden, port| {
            let next = classes.len() as u8;
            forbidden & !(1 << bits.start << *classes.entry(port).or_insert(next))
        }))
    }
}

/// One way to satisfy one condition of a clause: bounds for a ranged field, and forbidden traits.
type Choice = (Option<(usize, Interval)>, u64);

/// Adds boxes, perhaps overlapping, that together are `clause`. Returns `None`, and adds nothing, if
/// that takes too many or it asks for what boxes do not see.
pub fn add(clause: &Clause, classes: &mut PortClasses, out: &mut Vec<Region>) -> Option<()> {
    if clause.numbers[Field::RANGED.len()..]
        .iter()
        .any(Option::is_some)
    {
        return None;
    }
    let mut always = fragments(clause.fragment.as_ref())?;
    if clause.found.mask != 0 {
        always |= traits::NO_TRANSPORT;
    }
    for (hides, its_trait) in [
        (hidden::FLAGS, traits::HIDDEN_FLAGS),
        (hidden::TRANSPORT, traits::HIDDEN_TRANSPORT),
    ] {
        always |= if clause.needs(hides) { its_trait } else { 0 };
    }

    let mut boxes = vec![(Field::RANGED.map(|field| [0, field.max()]), always)];
    let mut require = |choices: Vec<Choice>| {
        if boxes.len() * choices.len() > MOST_A_CLAUSE {
            return None;
        }
        let narrowed = boxes.iter().flat_map(|&(bounds, forbidden)| {
            choices.iter().map(move |&(range, more)| {
                let mut bounds: [_; 4] = bounds;
                if let Some((lane, Interval { first, last })) = range {
                    bounds[lane] = [first, last];
                }
                (bounds, forbidden | more)
            })
        });
        boxes = narrowed.collect();
        Some(())
    };
    if let Some(pattern) = &clause.tcp_flags {
        require(flags(pattern)?)?;
    }
    let is_icmp = clause.found.value == found::ICMP;
    if is_icmp {
        require(icmp(clause)?)?;
    }
    for lane in [PROTOCOL, LENGTH, SOURCE_PORT, DESTINATION_PORT] {
        let is_port = lane <= DESTINATION_PORT;
        let Some(values) = clause.numbers[lane]
            .as_ref()
            .filter(|_| !(is_port && is_icmp))
        else {
            continue;
        };
        let (hull, values) = (values.hull()?, values.intervals());
        let is_tcp_or_udp = || values == [TCP, UDP].map(|first| Interval { first, last: first });
        let in_one = match lane {
            PROTOCOL => is_tcp_or_udp().then_some(traits::NEITHER_TCP_NOR_UDP),
            LENGTH => None,
            _ => classes.forbid_others(lane, values),
        };
        require(match in_one {
            Some(forbidden) => vec![(Some((lane, hull)), forbidden)],
            None => values
                .iter()
                .map(|&range| (Some((lane, range)), 0))
                .collect(),
        })?;
    }
    let region = |(bounds, forbidden)| Region::new(bounds, forbidden);
    out.extend(boxes.into_iter().map(region));
    Some(())
}

/// The traits of the fragments that `pattern` excludes, unless it looks at Don't Fragment.
fn fragments(pattern: Option<&Pattern>) -> Option<u64> {
    let Some(pattern) = pattern else {
        return Some(0);
    };
    let places = [
        0,
        fragment::FIRST,
        fragment::LATER,
        fragment::LATER | fragment::LAST,
    ];
    let excluded = places.into_iter().filter(|&place| !pattern.holds(place));
    (pattern.mask() & fragment::DONT == 0).then(|| excluded.map(traits::of_fragment).sum())
}

fn flags(pattern: &Pattern) -> Option<Vec<Choice>> {
    let mut choices = Vec::new();
    for literals in &pattern.0 {
        let mut forbidden = vec![0];
        for literal in literals {
            let mask = u8::try_from(literal.mask).ok().filter(|mask| *mask != 0)?;
            let differ = |mask: u8, value: u8| traits::flags(mask & !value, mask & value);
            // A value is unequal if it differs in at least one bit, so each bit is one alternative.
            let ways: Vec<_> = match literal.equal {
                true => vec![differ(mask, literal.value as u8)],
                false => (0..8)
                    .filter(|bit| mask >> bit & 1 == 1)
                    .map(|bit| differ(1 << bit, !literal.value as u8))
                    .collect(),
            };
            if choices.len() + forbidden.len() * ways.len() > MOST_A_CLAUSE {
                return None;
            }
            let both = |so_far: &u64| Vec::from_iter(ways.iter().map(|way| so_far | way));
            forbidden = forbidden.iter().flat_map(both).collect();
        }
        choices.extend(forbidden.into_iter().map(|forbidden| (None, forbidden)));
    }
    Some(choices)
}

/// A box sees the type and the code as one number, in the place of the source port.
fn icmp(clause: &Clause) -> Option<Vec<Choice>> {
    let any = Values::range(0, 0xff);
    let [kinds, codes] =
        [SOURCE_PORT, DESTINATION_PORT].map(|lane| clause.numbers[lane].as_ref().unwrap_or(&any));
    let choice = |first, last| (Some((SOURCE_PORT, Interval { first, last })), 0);
    if *codes == any {
        let whole = |kinds: &Interval| choice(kinds.first << 8, kinds.last << 8 | 0xff);
        return Some(kinds.intervals().iter().map(whole).collect());
    }
    let each = kinds
        .intervals()
        .iter()
        .flat_map(|kinds| kinds.first..=kinds.last);
    let pairs = each.flat_map(|kind| {
        let with = move |codes: &Interval| choice(kind << 8 | codes.first, kind << 8 | codes.last);
        codes.intervals().iter().map(with)
    });
    let pairs: Vec<_> = pairs.take(MOST_A_CLAUSE + 1).collect();
    (pairs.len() <= MOST_A_CLAUSE).then_some(pairs)
}

/// Writes a chain of [`Boxes`] nodes, from its end to its start.
pub struct Chain {
    /// The node that is being filled, with its last `filled` places taken.
    node: Boxes,
    filled: usize,
    /// Where it leads if no box holds.
    miss: Target,
    detours: u32,
    /// What stands for the chain so far, unless boxes were added since.
    written: Option<Target>,
}

impl Chain {
    /// An empty chain, which leads to `miss`.
    pub fn new(miss: Target) -> Self {
        Self {
            node: Boxes {
                next: [miss.at; _],
                regions: [Region::EMPTY; _],
            },
            filled: 0,
            miss,
            detours: miss.detours,
            written: Some(miss),
        }
    }

    /// Puts `regions` in front of all that the chain has. Packets in them go to `result`. A rule
    /// that `restricts` takes hidden fields to match.
    pub fn prepend(
        &mut self,
        arena: &mut Arena,
        regions: impl Iterator<Item = Region>,
        result: Target,
        restricts: bool,
    ) {
        for mut region in regions {
            if restricts {
                region.forbidden &= !(traits::HIDDEN_FLAGS | traits::HIDDEN_TRANSPORT);
            }
            if self.filled == Boxes::REGIONS {
                *self = Self::new(self.target(arena));
            }
            self.filled += 1;
            let place = Boxes::REGIONS - self.filled;
            (self.node.regions[place], self.node.next[place]) = (region, result.at);
            self.detours = self.detours.max(result.detours);
            self.written = None;
        }
    }

    /// The start of the chain as it is now.
    pub fn target(&mut self, arena: &mut Arena) -> Target {
        *self.written.get_or_insert_with(|| {
            let (mut node, unused) = (self.node, Boxes::REGIONS - self.filled);
            node.regions.rotate_left(unused);
            node.next.copy_within(unused.., 0);
            node.next[self.filled..].fill(self.miss.at);
            if unused == 0 {
                // So that it lies in two cache lines, and never in three.
                arena.align(32);
            }
            let length = size_of::<Boxes>() - unused * size_of::<Region>();
            let at: Ref = Form::BOXES.at(arena.add(&bytemuck::bytes_of(&node)[..length]));
            Target {
                detours: self.detours,
                ..Target::before(at, cost::BOXES, [self.miss])
            }
        })
    }
}
