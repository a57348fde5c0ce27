//! Block lists in the forms that publishers, firewalls and spreadsheets write.

use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use isis_flowspec::list;
use isis_flowspec::text::{Diagnostic, MOST_RULES, Source, Template};
use rand::prelude::*;

const HOST: &str = "192.0.2.1/32";
const TWO: &str = "192.0.2.1/32 198.51.100.0/24";
const THREE: &str = "192.0.2.1/32 198.51.100.0/24 2001:db8::/32";
const HOSTS: &str = "192.0.2.1/32 192.0.2.9/32";

/// Each text, and its entries.
#[rustfmt::skip]
const PLAIN: &[(&str, &str)] = &[
    ("#\n# level1\n#\n192.0.2.1\n198.51.100.0/24 # why\n\n2001:DB8::/32\n192.0.2.1/32\n", THREE),
    ("; DROP List 2026/12/21\n; Expires: Mon, 21 Dec 2026\n198.51.100.0/24 ; L1\n192.0.2.1/32 ; L2\n", TWO),
    ("198.51.100.0/24;L1\n192.0.2.1;L2\n", TWO),
    ("// mine\n192.0.2.1 // seen with 192.0.2.2\n198.51.100.0/24#like 10.0.0.0/8\n", TWO),
    ("192.0.2.1, 198.51.100.0/24, 2001:db8::/32", THREE),
    ("192.0.2.1 198.51.100.0/24 2001:db8::/32", THREE),
    ("\"192.0.2.1\",\n'198.51.100.0/24',\n", TWO),
    ("- 192.0.2.1\n- 198.51.100.0/24\n", TWO),
    ("blocked:\n  - \"192.0.2.1\"\n  - 198.51.100.0/24\n", TWO),
    ("192.0.2.1\t9\n192.0.2.9\t8\n", HOSTS),
    ("     12 192.0.2.1\n      3 192.0.2.9\n", HOSTS),
    ("192.0.2.1:8080\n192.0.2.9:3128\n", HOSTS),
    ("[2001:db8::1]:443\n::ffff:192.0.2.1\n", "192.0.2.1/32 2001:db8::1/128"),
    ("192.000.002.001\n192[.]0[.]2[.]9\n", HOSTS),
    ("http://192.0.2.1/bin.sh\nhxxps://192.0.2.9:8443/\n", HOSTS),
    ("198.51.100.0/255.255.255.0\n192.0.2.1 255.255.255.255\n", TWO),
    ("198.51.100.0 0.0.0.255\n192.0.2.1\n", TWO),
    ("198.51.100.*\n192.0.2.1\n", TWO),
    ("198.51.100.0-198.51.100.255\n192.0.2.1 - 192.0.2.1\n", TWO),
    ("192.0.2.1-6", "192.0.2.1/32 192.0.2.2/31 192.0.2.4/31 192.0.2.6/32"),
    ("2001:db8::-2001:db8::2", "2001:db8::/127 2001:db8::2/128"),
    ("0.0.0.0-255.255.255.255\n::/0", "0.0.0.0/0 ::/0"),
    ("255.255.255.254-255.255.255.255", "255.255.255.254/31"),
    ("", ""),
    ("# nothing today\n", ""),
];

#[rustfmt::skip]
const PUBLISHED: &[(&str, &str)] = &[
    // DShield, with its header and without.
    ("# top\nStart\tEnd\tNetmask\tAttacks\tName\tCountry\temail\n198.51.100.0\t198.51.100.255\t24\t342\tAN AS\tUS\tabuse@example.com\n", "198.51.100.0/24"),
    ("#   Columns (tab delimited):\n#    (1) start of netblock\n198.51.100.0\t198.51.100.255\t24\t342\t-\t-\t-\n", "198.51.100.0/24"),
    // Feodo Tracker and SSLBL.
    ("####\n\"first_seen_utc\",\"dst_ip\",\"dst_port\",\"c2_status\"\n\"2026-06-04 21:24:53\",\"192.0.2.1\",\"8080\",\"offline\"\n# END 1 entries\n", HOST),
    ("# Firstseen,DstIP,DstPort\n2026-01-02 03:04:05,192.0.2.1,443\n2026-01-02 03:04:06,192.0.2.9,443\n", HOSTS),
    // AlienVault, DataPlane.org and Bambenek.
    ("192.0.2.1#4#2#Malicious Host#US##38.0,-97.0#3\n", HOST),
    ("64496  |  AN-AS, US  |  192.0.2.1  |  2026-12-20 01:02:03  |  sshpwauth\n", HOST),
    ("192.0.2.1,IP used by a C&C,2026-12-20 01:02,http://example.com/manual/a.txt\n", HOST),
    ("A name, Inc:198.51.100.0-198.51.100.255\nOther:192.0.2.1-192.0.2.1\n", TWO),
    ("198.051.100.000 - 198.051.100.255 , 000 , Name\n203.000.113.000 - 203.000.113.255 , 200 , Good\n", "198.51.100.0/24"),
    ("ExitNode 0011BD2485AD45D984EC4159C88FC066E5E3300E\nPublished 2026-12-20 10:00:00\nLastStatus 2026-12-20 11:00:00\nExitAddress 192.0.2.1 2026-12-20 11:05:00\n", HOST),
    ("2|ripencc|1|3|19830705|20261220|+0100\nripencc|*|ipv4|*|1|summary\nripencc|NL|ipv4|198.51.100.0|256|20260101|allocated\nripencc|NL|ipv6|2001:db8::|32|20260101|allocated\n", "198.51.100.0/24 2001:db8::/32"),
    ("{\"cidr\":\"198.51.100.0/24\",\"sblid\":\"SBL1\",\"rir\":\"apnic\"}\n{\"type\":\"metadata\",\"records\":1}\n", "198.51.100.0/24"),
    ("[\"192.0.2.1\", \"198.51.100.0\\/24\"]", TWO),
    ("{\"meta\":{\"generatedAt\":\"2026-12-21T09:00:00+00:00\"},\"data\":[{\"ipAddress\":\"192.0.2.1\",\"abuseConfidenceScore\":100}]}", HOST),
    ("{\"prefixes\":[{\"ip_prefix\":\"198.51.100.0/24\"}],\"ipv6_prefixes\":[{\"ipv6_prefix\":\"2001:db8::/32\"}]}", "198.51.100.0/24 2001:db8::/32"),
    ("[]", ""),
];

#[rustfmt::skip]
const SPREADSHEETS: &[(&str, &str)] = &[
    ("IP Address\n192.0.2.1\n192.0.2.9\n", HOSTS),
    ("sep=;\nBlocked hosts;;\n;;\nDate;IP;Note\n21.12.2026;192.0.2.1;\"a; b\"\n;192.0.2.9;\nTotal;2;\n", HOSTS),
    ("id,ip,reporter\n1,192.0.2.1,203.0.113.1\n2,192.0.2.9,203.0.113.1\n", HOSTS),
    ("ip,note\n192.0.2.1,\"two\nlines, 203.0.113.1\"\n192.0.2.9,\n", HOSTS),
    ("network,mask\n198.51.100.0,24\n192.0.2.1,255.255.255.255\n", TWO),
    ("start_ip,end_ip\n198.51.100.0,198.51.100.255\n192.0.2.1,192.0.2.1\n", TWO),
    ("#TYPE System.Management.Automation.PSCustomObject\n\"IP\",\"Count\"\n\"192.0.2.1\",\"3\"\n", HOST),
    ("| ip | why |\n|---|---|\n| 192.0.2.1 | scan |\n", HOST),
    ("=\"192.0.2.1\"\n=\"192.0.2.9\"\n", HOSTS),
    ("ip,action\n192.0.2.1,block\n192.0.2.9,allow\n", HOST),
    ("ip,note\n", ""),
];

#[rustfmt::skip]
const FIREWALLS: &[(&str, &str)] = &[
    ("create bad hash:net family inet hashsize 1024 maxelem 65536\nadd bad 192.0.2.1 timeout 300\nadd bad 198.51.100.0/24 comment \"like 10.0.0.1\"\n", TWO),
    ("Name: bad\nType: hash:net\nRevision: 7\nHeader: family inet hashsize 1024 maxelem 65536\nSize in memory: 504\nNumber of entries: 2\nMembers:\n192.0.2.1\n198.51.100.0/24\n", TWO),
    ("*filter\n:INPUT ACCEPT [0:0]\n-A INPUT -s 203.0.113.5/32 -j ACCEPT\n-A INPUT -s 192.0.2.1/32 -j DROP\n-A INPUT -s 198.51.100.0/24 -j REJECT --reject-with icmp-port-unreachable\nCOMMIT\n", TWO),
    ("Chain INPUT (policy ACCEPT)\ntarget     prot opt source               destination\nDROP       all  --  192.0.2.1            0.0.0.0/0\nDROP       all  --  198.51.100.0/24      0.0.0.0/0\n", TWO),
    ("table inet filter {\n\tset bad {\n\t\ttype ipv4_addr\n\t\tflags interval\n\t\telements = { 192.0.2.1,\n\t\t\t     198.51.100.0/24 }\n\t}\n}\n", TWO),
    ("define bad = {\n 192.0.2.1,\n 198.51.100.0/24,\n}\n", TWO),
    ("add element inet filter bad { 192.0.2.1, 198.51.100.0/24 }\n", TWO),
    ("table <bad> persist { 192.0.2.1, 198.51.100.0/24 }\nblock in quick from <bad>\n", TWO),
    ("/ip firewall address-list\nadd address=192.0.2.1 comment=\"by 203.0.113.1\" list=bad\nadd address=198.51.100.0/24 list=bad\n", TWO),
    ("access-list 101 remark from 203.0.113.1\naccess-list 101 deny ip host 192.0.2.1 any\naccess-list 101 deny ip 198.51.100.0 0.0.0.255 any\naccess-list 101 permit ip any any\n", TWO),
    ("ip prefix-list bad seq 5 deny 192.0.2.1/32\nip prefix-list bad seq 10 deny 198.51.100.0/24 le 32\n", TWO),
    ("ip route 192.0.2.1 255.255.255.255 Null0\nip route add blackhole 198.51.100.0/24\n", TWO),
    ("set policy-options prefix-list bad 192.0.2.1/32\nset policy-options prefix-list bad 198.51.100.0/24\n", TWO),
    ("deny 192.0.2.1;\ndeny 198.51.100.0/24;\nallow all;\n", TWO),
    ("<RequireAll>\nRequire all granted\nRequire not ip 192.0.2.1 198.51.100.0/24\n</RequireAll>\n", TWO),
    ("order allow,deny\ndeny from 192.0.2.1\ndeny from 198.51.100.0/24\nallow from all\n", TWO),
    ("ALL: 192.0.2.1\nsshd: 198.51.100.\n", TWO),
    ("Status: active\n\nTo          Action   From\n--          ------   ----\n22/tcp      ALLOW    203.0.113.5\nAnywhere    DENY     192.0.2.1\nAnywhere    DENY IN  198.51.100.0/24\n", TWO),
    ("ufw deny from 192.0.2.1 to any\nsudo ufw insert 1 deny from 198.51.100.0/24\n", TWO),
];

/// Each text, the line of its first error, and words of that.
#[rustfmt::skip]
const REFUSED: &[(&str, usize, &str)] = &[
    ("192.0.2.1\n192.0.2.256\n", 2, "not an address"),
    ("192.0.2\n192.0.2.1\n", 1, "not an address"),
    ("192.0.2.1\n192.0.2.1.5\n", 2, "not an address"),
    ("192.0.2.1\n192.0.2.O\n", 2, "not an address"),
    ("192.0.2.1\n192.0.2.010\n", 2, "not an address"),
    ("192.0.2.1\n198.51.100.0/\n", 2, "not an address"),
    ("192.0.2.1\n198.51.", 2, "not an address"),
    ("192.0.2.1\n192,0,2,9\n", 2, "not an address"),
    ("192.0.2.1\n1.92002E+11\n", 2, "not an address"),
    ("192.0.2.1\nexample.com\n", 2, "not an address"),
    ("2001:db8::1\n2001:db8:::2\n", 2, "not an address"),
    ("2001:db8::g\n2001:db8::1\n", 1, "not an address"),
    ("ip,note\n192.0.2.1,a\n192.0.2,b\n", 3, "not an address"),
    ("192.0.2.0/33\n", 1, "too long"),
    ("192.0.2.7/24\n", 1, "host bits"),
    ("192.0.2.9-192.0.2.1\n", 1, "ends before"),
    ("192.0.2.1-2001:db8::1\n", 1, "each IP version"),
    ("192.0.2.1,203.0.113.1\n192.0.2.9,203.0.113.1\n", 1, "unclear"),
    ("192.0.2.1,192.0.2.9\n", 1, "unclear"),
    ("src_ip,dst_ip\n192.0.2.1,203.0.113.1\n", 2, "unclear"),
    ("198.51.100.0,24\n203.0.113.0,24\n", 1, "unclear"),
    ("[{\"src\":\"192.0.2.1\",\"dst\":\"203.0.113.1\"}]", 1, "unclear"),
    ("-A INPUT -s 192.0.2.1 -d 203.0.113.1 -j DROP\n", 1, "unclear"),
    ("198.51.100.0/24\n!198.51.100.7\n", 2, "exception"),
    ("0.0.0.0 ads.example.com\n", 1, "hosts file"),
    ("<!DOCTYPE html>\n<html><body>Your IP is 192.0.2.1</body></html>\n", 1, "web page"),
    ("<?xml version=\"1.0\"?>\n<Error><Code>AccessDenied</Code></Error>", 1, "web page"),
    ("404: Not Found", 1, "not a list"),
    ("; Rate limit exceeded\n", 1, "not a list"),
    ("Service Unavailable\n", 1, "not a list"),
    ("Too many requests from 192.0.2.1, try again later\n", 1, "not an entry"),
    ("Access denied\nYour IP:\n192.0.2.1\n", 1, "not a list"),
    ("{\"errors\":[{\"detail\":\"Daily limit exceeded\",\"status\":429}]}", 1, "not a list"),
    ("{\"message\":\"Not Found\"}", 1, "no address"),
    ("[\"192.0.2.1\",\n\"192.0.", 2, "cut short"),
    ("match source 192.0.2.1 then accept\n", 1, "not an entry"),
];

fn readable() -> impl Iterator<Item = (&'static str, &'static str)> {
    [PLAIN, PUBLISHED, SPREADSHEETS, FIREWALLS]
        .concat()
        .into_iter()
}

/// The entries with blanks between them, or the first error with its line.
fn read(bytes: impl Into<Vec<u8>>) -> Result<String, (usize, String)> {
    let source = Source::new("list", bytes);
    let list = list::parse(source.text(), &|_| ());
    for diagnostic in &list.diagnostics {
        assert!(source.text().get(diagnostic.span.clone()).is_some());
    }
    match list.diagnostics.into_iter().find(Diagnostic::is_error) {
        Some(error) => {
            let before = &source.text()[..error.span.start];
            Err((before.matches('\n').count() + 1, error.message))
        }
        None => Ok(Vec::from_iter(list.entries.iter().map(IpNet::to_string)).join(" ")),
    }
}

#[test]
fn every_form_gives_its_entries_however_it_is_saved() {
    let mut wrong = Vec::new();
    for (text, entries) in readable() {
        let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let padded = format!("\n{}\n\n", text.replace('\n', " \n"));
        let outcomes = [
            text.into(),
            windows.into_bytes(),
            utf16,
            padded.into_bytes(),
        ]
        .map(read);
        let other = outcomes
            .iter()
            .find(|found| found.as_deref() != Ok(entries));
        wrong.extend(other.map(|found| format!("{text:?} gives {found:?}")));
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
fn what_is_damaged_unclear_or_no_list_is_refused_with_its_line() {
    let mut wrong = Vec::new();
    for &(text, line, words) in REFUSED {
        let found = read(text);
        if !matches!(&found, Err((at, message)) if *at == line && message.contains(words)) {
            wrong.push(format!("{text:?} gives {found:?}"));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
fn a_firewall_line_that_is_left_out_or_widened_gets_a_warning() {
    for (line, words) in [
        ("-A INPUT -s 192.0.2.9 -j ACCEPT", "left out"),
        ("-A INPUT -s 192.0.2.9 -j LOG", "left out"),
        ("-A OUTPUT -d 192.0.2.9 -j DROP", "left out"),
        (
            "-A INPUT -s 192.0.2.1 -p tcp --dport 22 -j DROP",
            "only some ports",
        ),
    ] {
        let text = format!("-A INPUT -s 192.0.2.1 -j DROP\n{line}\n");
        assert_eq!(read(text.as_str()).as_deref(), Ok(HOST), "{line}");
        let warnings = list::parse(&text, &|_| ()).diagnostics;
        assert!(warnings[0].message.contains(words), "{line}");
    }
}

#[test]
fn a_range_becomes_the_fewest_prefixes_that_cover_it_exactly() {
    let mut random = StdRng::seed_from_u64(1);
    for _ in 0..2000 {
        let first: u32 = random.random::<u32>() << random.random_range(0..32);
        let last = first.saturating_add(random.random::<u32>() >> random.random_range(0..32));
        let text = format!("{}-{}", Ipv4Addr::from(first), Ipv4Addr::from(last));
        let entries = list::parse(&text, &|_| ()).entries;
        let mut next = u64::from(first);
        for entry in &entries {
            assert_eq!(
                entry.network(),
                IpAddr::from((next as u32).to_be_bytes()),
                "{text}"
            );
            next += 1 << (32 - entry.prefix_len());
        }
        assert_eq!(next, u64::from(last) + 1, "{text}");
        assert!(
            !entries.windows(2).any(|pair| pair[0].is_sibling(&pair[1])),
            "{text}"
        );
    }
}

#[test]
fn damage_to_a_list_never_panics() {
    let mut random = StdRng::seed_from_u64(2);
    let texts: Vec<_> = (readable().map(|(text, _)| text))
        .chain(REFUSED.iter().map(|case| case.0))
        .chain(crate::list_tools::texts())
        .collect();
    let marks: Vec<_> = "\n\t \"'\\{}[]():;,|#!=-/.*<0é".chars().collect();
    for _ in 0..40_000 {
        let mut text: Vec<_> = texts.choose(&mut random).unwrap().chars().collect();
        for _ in 0..random.random_range(1..5) {
            let at = random.random_range(0..=text.len());
            let end = text.len().min(at + random.random_range(0..6));
            let donor = texts.choose(&mut random).unwrap();
            match random.random_range(0..6) {
                0 => text.truncate(at),
                1 => drop(text.drain(..at)),
                2 => drop(text.splice(
                    at..end,
                    donor.chars().skip(random.random_range(0..40)).take(20),
                )),
                _ => drop(text.splice(at..end, marks.choose(&mut random).copied())),
            }
        }
        let text = String::from_iter(text);
        let field = ["ip", "2", "1-2"].choose(&mut random).copied();
        assert!(
            std::panic::catch_unwind(|| {
                list::parse_field(&text, field, &|_| ());
                read(text.as_str())
            })
            .is_ok(),
            "{text:?}"
        );
    }
}

#[test]
fn a_list_past_the_limit_is_refused() {
    // Each range is 126 prefixes.
    let line = |net| format!("2001:db8:{net:x}::1-2001:db8:{net:x}:0:ffff:ffff:ffff:fffe\n");
    let text: String = (0..MOST_RULES / 125).map(line).collect();
    assert!(read(text).unwrap_err().1.contains("which is the limit"));
}

#[test]
fn a_template_makes_the_rule_that_its_text_would() {
    let template = |text| Template::parse(text, &|_| None);
    for text in [
        "match source {} then discard",
        "match destination {} protocol udp source-port 53 then rate-limit 1mbit with leak",
        "announce flow route { match { source {}; } then { discard; } }",
    ] {
        for entry in THREE.split(' ') {
            let made = template(text).unwrap().rule(entry.parse().unwrap());
            assert_eq!(made, Some(crate::rule(&text.replace("{}", entry))));
        }
    }
    let ipv4_only = template("match source {} destination 203.0.113.7 then discard").unwrap();
    assert_eq!(ipv4_only.rule("2001:db8::/32".parse().unwrap()), None);
    for text in [
        "match source 192.0.2.1 then discard",
        "match source {} destination {} then discard",
        "match dscp 1 then redirect {}",
        "match source {} then discard\nmatch dscp 1 then discard",
    ] {
        assert!(template(text).is_err(), "{text}");
    }
}
