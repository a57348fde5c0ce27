//! Our reading of GoBGP's syntax against GoBGP's own, by the bytes that each makes of a line.

use isis_flowspec::{Family, OffsetEncoding, Rule};
use isis_lab::peers::{DETECTOR_ADDRESS, GoBgp, RawPeer, peering, raw};
use isis_lab::{PATIENCE, wait_for};
use rand::prelude::*;

const MP_REACH_NLRI: u8 = 14;

struct Oracle {
    gobgp: GoBgp,
    listener: RawPeer,
    asked: u32,
}

impl Oracle {
    fn start() -> Self {
        let (ours, detector) = peering();
        let gobgp = GoBgp::start(&detector, 65010, &GoBgp::neighbor("192.0.2.1", 65001, ""));
        let listener = wait_for("GoBGP takes the session", PATIENCE, || {
            RawPeer::connect(&ours, "192.0.2.1", DETECTOR_ADDRESS)
                .ok()?
                .handshake(65001, "192.0.2.1")
        });
        Self {
            gobgp,
            listener,
            asked: 0,
        }
    }

    /// The NLRI value that GoBGP sends for `filter`, and the one that we make of it.
    fn compare(&mut self, family: Family, filter: &str) -> (String, Rule) {
        // A rate of its own makes each line news, and tells its UPDATE from others.
        self.asked += 1;
        let line = format!("match {filter} then rate-limit {}", self.asked);
        self.gobgp.add(family, &line);
        let rate = (self.asked as f32).to_be_bytes();
        let theirs = loop {
            let update = self.listener.expect(raw::UPDATE);
            if raw::find_attribute(&update, 16).is_some_and(|rates| rates.ends_with(&rate)) {
                let reach = raw::find_attribute(&update, MP_REACH_NLRI).unwrap();
                break hex::encode(&reach[6 + usize::from(reach[3])..]);
            }
        };
        let ours = format!("{family} {line}")
            .parse()
            .unwrap_or_else(|error| panic!("{line}: {error}"));
        (theirs, ours)
    }
}

fn pick(random: &mut StdRng, choices: &[&'static str]) -> &'static str {
    choices.choose(random).unwrap()
}

fn prefix(random: &mut StdRng, family: Family) -> String {
    let length = random.random_range(0..=family.address_bits());
    let bits = random.random::<u128>() & !u128::MAX.checked_shr(length.into()).unwrap_or(0);
    if family == Family::Ipv4 {
        return format!("{}/{length}", std::net::Ipv4Addr::from((bits >> 96) as u32));
    }
    let offset = if random.random_bool(0.7) {
        0
    } else {
        random.random_range(0..length.max(1))
    };
    let address = std::net::Ipv6Addr::from(bits & u128::MAX >> offset);
    match (offset, random.random()) {
        (0, _) => format!("{address}/{length}"),
        (_, true) => format!("{address}/{length} {offset}"),
        (_, false) => format!("{address}/{length}/{offset}"),
    }
}

/// One to four terms, joined in each of the ways that GoBGP allows.
fn terms(
    random: &mut StdRng,
    signs: &[&'static str],
    value: impl Fn(&mut StdRng) -> String,
) -> String {
    let mut text = String::new();
    for index in 0..random.random_range(1..=4) {
        if index > 0 {
            text += pick(random, &[" ", " ", "&", " &"]);
        }
        text += pick(random, signs);
        text += &value(random);
    }
    text
}

fn filter(random: &mut StdRng, family: Family) -> String {
    const NUMERIC: &[&str] = &["", "==", "=", ">", ">=", "<", "<=", "!="];
    const BITMASK: &[&str] = &["", "=", "!", "!="];
    const PROTOCOLS: &[&str] = &[
        "egp", "gre", "icmp", "igmp", "igp", "ipip", "ospf", "pim", "rsvp", "sctp", "tcp", "udp",
        "58",
    ];
    const FRAGMENTS: &[&str] = &[
        "is-fragment",
        "first-fragment",
        "last-fragment",
        "dont-fragment",
    ];
    let up_to = |bits: u32| {
        move |random: &mut StdRng| {
            let value: u32 = random.random_range(0..1 << bits);
            (value >> random.random_range(0..bits)).to_string()
        }
    };
    let mut keywords = vec![
        "destination",
        "source",
        "protocol",
        "port",
        "destination-port",
        "source-port",
        "icmp-type",
        "icmp-code",
        "tcp-flags",
        "packet-length",
        "dscp",
        "fragment",
    ];
    keywords.extend((family == Family::Ipv6).then_some("label"));
    keywords.shuffle(random);
    keywords.truncate(random.random_range(1..=6));
    let component = |keyword: &str| {
        let value = match keyword {
            "destination" | "source" => prefix(random, family),
            "protocol" => terms(random, NUMERIC, |r| pick(r, PROTOCOLS).into()),
            "icmp-type" | "icmp-code" => terms(random, NUMERIC, up_to(8)),
            "dscp" => terms(random, NUMERIC, up_to(6)),
            "label" => terms(random, NUMERIC, up_to(20)),
            "tcp-flags" => terms(random, BITMASK, |random| {
                let count = random.random_range(1..=3);
                ['F', 'S', 'R', 'P', 'A', 'U', 'E', 'C']
                    .sample(random, count)
                    .collect()
            }),
            "fragment" => terms(random, BITMASK, |random| {
                let known = &FRAGMENTS[..if family == Family::Ipv4 { 4 } else { 3 }];
                let count = random.random_range(1..=2);
                known
                    .sample(random, count)
                    .copied()
                    .collect::<Vec<_>>()
                    .join("+")
            }),
            _ => terms(random, NUMERIC, up_to(16)),
        };
        format!("{keyword} {value}")
    };
    keywords
        .into_iter()
        .map(component)
        .collect::<Vec<_>>()
        .join(" ")
}

#[test]
fn generated_lines_give_the_same_nlri_as_gobgp() {
    let mut oracle = Oracle::start();
    let mut random = StdRng::seed_from_u64(8955);
    let mut differences = Vec::new();
    for family in [Family::Ipv4, Family::Ipv6].repeat(200) {
        let filter = filter(&mut random, family);
        let (theirs, ours) = oracle.compare(family, &filter);
        let ours = hex::encode(ours.filter.encode(OffsetEncoding::Legacy));
        if theirs != ours {
            differences.push(format!(
                "{family} {filter}\n  GoBGP {theirs}\n  ours  {ours}"
            ));
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

/// docs/bgp.md gives the RFC's verdict on each.
#[test]
fn the_known_differences_from_gobgp() {
    let mut oracle = Oracle::start();
    let mut wrong = Vec::new();
    for (family, filter, gobgp, expected) in [
        (
            Family::Ipv6,
            "source ::1/128 120",
            "02807800000000000000000000000000000001",
            "02807801",
        ),
        (
            Family::Ipv6,
            "source ::ffff:1.2.3.4/128",
            "028000000000000000000000000000000000",
            "02800000000000000000000000ffff01020304",
        ),
        (Family::Ipv4, "port 1-5", "048101", "040301c505"),
        (Family::Ipv4, "port true", "048000", "048700"),
        (Family::Ipv4, "port false", "048700", "048000"),
        (Family::Ipv4, "fragment not-a-fragment", "0c8000", "0c820e"),
        (Family::Ipv6, "fragment dont-fragment", "0c8001", "0c8000"),
    ] {
        let (theirs, ours) = oracle.compare(family, filter);
        let ours = hex::encode(ours.filter.nlri());
        if (&*theirs, &*ours) != (gobgp, expected) {
            wrong.push(format!("{filter}: GoBGP {theirs}, ours {ours}"));
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}
