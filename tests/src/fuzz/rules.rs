//! Whatever is read as a rule, from a TLV or from text, must survive being written both ways.

use isis_flowspec::text::{self, Diagnostic, Source};
use isis_flowspec::tlv::{self, CodePoints, Entry, LeakedFrom};
use isis_flowspec::{Filter, OffsetEncoding, Rule};
use isis_proto::SystemId;

const LINES: [&str; 9] = [
    "match destination 203.0.113.7/32 protocol udp source-port ==53 ==123 packet-length >=512&<=1500 then discard",
    "match destination 203.0.113.8 protocol tcp tcp-flags =S&!A !=FP syn+ack then rate-limit 125000 as 65000",
    "match destination 2001:db8::/32 source ::1234:5678:9a00:0/104 64 label 5 then mark 8 action sample",
    "ipv4 match fragment is-fragment =first-fragment+dont-fragment not-a-fragment then rate-limit 5000pps continue with leak",
    "match destination 203.0.113.0/24 source 198.51.100.0/25 then redirect 192.0.2.9 with strict",
    "ipv6 match icmp-type <3 !=128 icmp-code true false dscp 46 then copy 2001:db8::9 rate-limit 1.5mbit",
    "match port 1024-2048, '>80 & <90' 0x00000050 \\\n destination-port \"==8080\" then accept # a comment",
    "MATCH\tsource ::1/128/120 protocol ==6 !=icmp 58 then action sample-terminal rate-limit 1e9",
    "\u{feff}match source\u{a0}192.0.2.0/24 port “≥1024” then discard\r\nmatch dscp 1 then mark 2\r\n",
];

const EXABGP: [&str; 8] = [
    "announce flow route { match { destination 203.0.113.7/32; tcp-flags [ syn&!ack =fin+push ]; } then { discard; } }",
    "announce flow route source 10.0.0.0/8 protocol [ udp tcp ] port [ =53 >=8000&<=8100 http ] rate-limit 9600\n\
     withdraw flow route source 10.0.0.0/8 protocol [ udp tcp ] port [ =53 >=8000&<=8100 http ]",
    "announce ipv6 flow source ::1/128/120 next-header udp flow-label >5 traffic-class 46 rate-limit 1000 packets",
    "flow {\n route ping {\n match { icmp-type echo-request; icmp-code 0; }\n then { mark 8; action sample-terminal; }\n }\n}",
    "neighbor 192.0.2.1 announce flow route fragment [ not-a-fragment !is-fragment ] next-hop 192.0.2.9 copy-to-nexthop",
    "announce flow route dscp 10 extended-community [ 0x800c0000461c4000 rate-limit:5:bytes target:1:1 ] \
     attribute [ 0x10 0xc0 0x8009000000000001 ] redirect [2001:db8::9] community [ 1:1 ]",
    "process p { run \"/bin/cat {\"; }\ntemplate { neighbor t { family { ipv4 flow; } } }\n\
     neighbor 192.0.2.1 {\n description 'x';\n flow { route a { rd 1:1; scope { interface-set [ x ]; } \
     match { packet-length <9; } then { redirect 65000:1; } } }\n \
     announce { ipv4 { flow destination-port 1 redirect-to-nexthop-ietf 192.0.2.9; unicast 10.0.0.0/8; } }\n}",
    "'announce flow route {\\n match {\\n source-port !=0;\\n }\\n then {\\n copy 192.0.2.9;\\n }\\n }'",
];

pub fn read_tlv(value: &[u8]) {
    for entry in tlv::decode(value, &CodePoints::default()) {
        match entry {
            Ok(Entry { rules, leaked_from }) => {
                rules.iter().for_each(|rule| check(rule, leaked_from));
            }
            Err(malformed) => assert!(!malformed.reason.to_string().is_empty()),
        }
    }
}

pub fn read_file(bytes: &[u8]) {
    let source = Source::new("rules", bytes);
    let parsed = source.parse();
    let filters = text::parse_filters(source.text());
    check_report(&source, &parsed.diagnostics);
    check_report(&source, &filters.diagnostics);
    for (rule, span) in &parsed.rules {
        assert!(source.text().get(span.clone()).is_some(), "{span:?}");
        check(rule, None);
    }
}

pub fn check_report(source: &Source, diagnostics: &[Diagnostic]) {
    for Diagnostic { span, .. } in diagnostics {
        assert!(source.text().get(span.clone()).is_some(), "{span:?}");
    }
    let report = source.report(diagnostics);
    assert!(
        !report.contains(|c: char| c.is_control() && c != '\n'),
        "{report:?} could drive a terminal"
    );
}

fn check(rule: &Rule, leaked_from: Option<LeakedFrom>) {
    let (filter, line) = (&rule.filter, rule.to_string());
    assert_eq!(line.parse().as_ref().ok(), Some(rule), "{line}");
    for offsets in [OffsetEncoding::Rfc8956, OffsetEncoding::Legacy] {
        let again = Filter::decode(filter.family(), &filter.encode(offsets), offsets);
        assert_eq!(again.as_ref(), Ok(filter), "{line}");
    }
    if let Some(value) = encode(rule, leaked_from) {
        let rules = vec![rule.clone()];
        let again = tlv::decode(&value, &CodePoints::default());
        assert_eq!(again, [Ok(Entry { rules, leaked_from })], "{line}");
    }
}

/// The value of a TLV that holds `rule` alone, if it fits.
pub fn encode(rule: &Rule, leaked_from: Option<LeakedFrom>) -> Option<Vec<u8>> {
    let entry = tlv::encode_entry(rule, leaked_from, &CodePoints::default()).ok()?;
    Some([&[tlv::flags(rule)], &entry[..]].concat())
}

/// Between them they have every component and action.
pub fn examples() -> Vec<Rule> {
    let source = Source::new("examples", LINES.join("\n").as_bytes());
    source.parse().into_rules().expect("sound examples")
}

pub fn tlv_seeds() -> Vec<Vec<u8>> {
    let leaked_from = LeakedFrom {
        down: true,
        originator: SystemId([7; 6]),
    };
    let seed = |rule: &Rule| encode(rule, rule.leak.then_some(leaked_from));
    examples().iter().filter_map(seed).collect()
}

pub fn line_seeds() -> Vec<Vec<u8>> {
    let utf16 = LINES[8].encode_utf16().flat_map(u16::to_le_bytes).collect();
    LINES.map(Vec::from).into_iter().chain([utf16]).collect()
}

pub fn exabgp_seeds() -> Vec<Vec<u8>> {
    EXABGP.map(Vec::from).into()
}
