//! Rule text, as it is typed, saved and mistyped.

use isis_flowspec::text::{self, Source};
use isis_flowspec::{ComponentKind, Rule};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::{filter, generate, rule};

const FILE: &str = "# café\nmatch destination 203.0.113.7 protocol udp packet-length '>=512&<=1500' then discard\n\n\
    ipv6 match tcp-flags =S&!A then rate-limit 10mbit with leak # SYN flood\n";

fn rules_of(bytes: &[u8]) -> Vec<Rule> {
    Source::new("rules.txt", bytes)
        .parse()
        .into_rules()
        .unwrap()
}

#[test]
fn every_rule_prints_as_text_that_reads_back_the_same() {
    for original in generate::rules(6, 10_000) {
        assert_eq!(rule(&original.to_string()), original);
    }
}

#[test]
fn other_spellings_print_in_the_usual_one() {
    for (typed, printed) in [
        (
            "port 1024-2048, =80 !22 & < 100",
            "port >=1024&<=2048 ==80 !=22&<100",
        ),
        ("port \\>=80\\&\\<=90 \"==8080\"", "port >=80&<=90 ==8080"),
        ("port &010 true", "port ==10 true"),
        ("port 0x00000050", "port ==0x00000050"),
        (
            "dscp 46 protocol ==6 UDP !=icmp 58",
            "protocol tcp udp !=icmp ==58 dscp ==46",
        ),
        (
            "tcp-flags = AS & ! U =!F ==R syn+ack ece",
            "tcp-flags =SA&!U !=F =R SA E",
        ),
        ("fragment =not-a-fragment", "fragment not-a-fragment"),
        (
            "fragment !not-a-fragment",
            "fragment is-fragment+first-fragment+last-fragment",
        ),
    ] {
        assert_eq!(
            filter(&format!("ipv4 match {typed}")).to_string(),
            format!("ipv4 match {printed}")
        );
    }
    for (typed, printed) in [
        ("rate-limit 10mbit", "rate-limit 1250000"),
        ("rate-limit 2.5 Kpps", "rate-limit 2500pps"),
        ("rate-limit 0", "discard"),
        ("rate-limit 1e6 as 65000", "rate-limit 1000000"),
        ("action terminal", "continue"),
        ("action sample-terminal accept", "action sample continue"),
        ("discard with leak, strict", "discard with strict leak"),
        ("mark 8 community 1:1 local-pref 5", "mark 8"),
    ] {
        let prefix = "match source 192.0.2.1/32 then";
        assert_eq!(
            rule(&format!("{prefix} {typed}")).to_string(),
            format!("{prefix} {printed}")
        );
    }
}

#[test]
fn a_list_may_have_commas_and_an_offset_the_notation_of_rfc_8956() {
    assert_eq!(
        filter("match source ::1234:5678:9a00:0/64-104 port 20-21,80,443"),
        filter("match source ::1234:5678:9a00:0/104 64 port >=20&<=21 80 443")
    );
}

#[test]
fn a_whole_gobgp_command_is_a_rule() {
    let expected = rule("ipv6 match port 53 then discard");
    assert_eq!(
        rule("gobgp global rib -a ipv6-flowspec add match port 53 then discard"),
        expected
    );
    assert_eq!(
        rule("global rib add match port 53 \\\n then discard -a ipv6-flowspec"),
        expected
    );
    assert_eq!(
        filter("match source ::1/128/120"),
        filter("match source ::1/128 120")
    );
}

#[test]
fn a_line_with_no_family_makes_a_rule_for_each() {
    let both = [
        "ipv4 match port 53 then discard",
        "ipv6 match port 53 then discard",
    ]
    .map(rule);
    assert_eq!(rules_of(b"match port 53 then discard"), both);
    assert_eq!(
        rules_of(b"match label 5 then discard"),
        [rule("ipv6 match label 5 then discard")]
    );
}

#[test]
fn not_a_fragment_matches_whole_packets_with_or_without_df() {
    let filter = filter("ipv4 match fragment not-a-fragment");
    let terms = filter.terms(ComponentKind::Fragment).unwrap();
    assert_eq!(
        (0..16)
            .filter(|&bits| terms.holds(bits))
            .collect::<Vec<_>>(),
        [0, 1]
    );
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let clean = rules_of(FILE.as_bytes());
    assert_eq!(clean.len(), 2);
    let marked = format!("\u{feff}{FILE}");
    let mut variants: Vec<Vec<u8>> = [
        marked.clone(),
        FILE.replace('\n', "\r\n") + "\u{1a}",
        FILE.replace('\n', "\r"),
        FILE.to_uppercase(),
        FILE.replace(' ', "\t "),
        FILE.replace(' ', "\u{a0}\u{200b}"),
        FILE.replacen('\'', "‘", 1)
            .replace('\'', "’")
            .replace(">=", "≥")
            .replace('-', "‑"),
    ]
    .map(String::into_bytes)
    .into();
    for text in [FILE, &marked] {
        variants.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
        variants.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
        variants.push(
            text.chars()
                .flat_map(|c| u32::from(c).to_le_bytes())
                .collect(),
        );
    }
    variants.push(FILE.chars().map(|latin1| latin1 as u8).collect());
    for variant in variants {
        assert_eq!(
            rules_of(&variant),
            clean,
            "{}",
            String::from_utf8_lossy(&variant)
        );
    }
}

#[test]
fn an_error_points_at_the_word_and_says_how_to_mend_it() {
    for (line, word, says) in [
        (
            "match destnation 10.0.0.1 then discard",
            "destnation",
            "mean `destination`",
        ),
        (
            "match port 80 protocl tcp then discard",
            "protocl",
            "mean `protocol`",
        ),
        ("match protocol udpp then discard", "udpp", "mean `udp`"),
        (
            "match destination 10.0.0.1/24 then discard",
            "10.0.0.1/24",
            "`10.0.0.0/24`",
        ),
        (
            "match destination 10.0.0.0/33 then discard",
            "10.0.0.0/33",
            "above 32",
        ),
        (
            "match destination 10.0.0.256 then discard",
            "10.0.0.256",
            "not an IP prefix",
        ),
        (
            "match destination 10.0.0.1 source ::1 then discard",
            "::1",
            "is ipv6",
        ),
        (
            "match source ::/64 64 then discard",
            "::/64 64",
            "not below",
        ),
        ("ipv4 match label 5 then discard", "label", "is ipv6"),
        ("match port 1,024 then discard", "024", "thousands"),
        ("match port >=32,768 then discard", "768", "thousands"),
        ("match packet-length 1,500 then discard", "500", "thousands"),
        (
            "match source ::1 ::2/128 then discard",
            "::2/128",
            "one prefix",
        ),
        ("\x1b[31mmatch port 1", "\x1b[31mmatch", "colour codes"),
        (
            "match fragment =dont-fragment+is-fragment then discard",
            "fragment",
            "put `ipv4`",
        ),
        ("match port 65536 then discard", "65536", "0 to 65535"),
        ("match port 90-80 then discard", "90-80", "`80-90`"),
        ("match port !=80-90 then discard", "!=80-90", "range"),
        ("match port >=80<=90 then discard", "<=90", "`&`"),
        ("match port =>80 then discard", "=>80", "not an operator"),
        ("match port 80& then discard", "&", "must follow"),
        ("match port then discard", "port", "no value"),
        ("match port 1 port 2 then discard", "port", "twice"),
        ("match tcp-flags SX then discard", "SX", "F, S, R"),
        ("match port 80 discard", "discard", "`then` is missing"),
        ("match then discard", "match", "needs a component"),
        ("match port 80 then", "then", "needs an action"),
        ("match port 80 then drop", "drop", "mean `discard`"),
        ("match port 80 then accept discard", "accept", "both"),
        (
            "match port 80 then discard rate-limit 5",
            "rate-limit",
            "at most one",
        ),
        ("match port 80 then rate-limit 10mbps", "10mbps", "mbit"),
        ("match port 80 then rate-limit -5", "-5", "not a rate"),
        ("match port 80 then rate-limit 1e60", "1e60", "out of range"),
        ("match port 80 then mark 64", "64", "0 to 63"),
        (
            "match port 80 then redirect 65000:100",
            "65000:100",
            "route target",
        ),
        (
            "match port 80 then redirect 10.0.0.1:100",
            "10.0.0.1:100",
            "route target",
        ),
        (
            "match port 80 then discard with strct",
            "strct",
            "mean `strict`",
        ),
        ("mach port 80 then discard", "mach", "mean `match`"),
    ] {
        let error = text::parse(line).into_rules().expect_err(line);
        assert_eq!(&line[error.span.clone()], word, "{line}");
        assert!(error.to_string().contains(says), "{line}: {error}");
    }
}

#[test]
fn a_report_has_every_error_with_its_line_and_a_caret() {
    let source = Source::new(
        "r.txt",
        b"match port 1 then discrd\n# fine\n\tmatch port \x1b[2J\xa0 then discard\n",
    );
    let expected = "\
r.txt:1:19: error: `discrd` is not an action
 1 | match port 1 then discrd
   |                   ^^^^^^
   = help: did you mean `discard`?
r.txt:3:13: error: `\u{fffd}[2J\u{fffd}` is not a value of port
 3 |  match port \u{fffd}[2J\u{fffd} then discard
   |             ^^^^^
   = help: the line has bytes that are not UTF-8 text; save the file as UTF-8";
    assert_eq!(source.report(&source.parse().diagnostics), expected);
}

#[test]
fn a_repeated_filter_and_a_missing_action_warn() {
    let parsed = text::parse("match source ::1 then discard\nmatch source ::1");
    assert_eq!(parsed.diagnostics.len(), 2);
    assert_eq!(
        parsed.into_rules().unwrap(),
        [rule("match source ::1 then accept")]
    );
    assert_eq!(text::parse_filters("match source ::1").diagnostics, []);
}

#[test]
fn filters_that_cannot_be_meant_are_found() {
    for (text, never) in [
        ("ipv4 match port >90&<80", true),
        ("ipv4 match port >79&<81", false),
        ("ipv4 match port >65535", true),
        ("ipv4 match protocol icmp port 80", true),
        ("ipv4 match protocol udp tcp-flags S", true),
        ("ipv4 match port 80 icmp-type 8", true),
        ("ipv6 match protocol icmp icmp-type 128", true),
        ("ipv6 match protocol icmpv6 icmp-type 128", false),
        ("ipv4 match port 53 fragment is-fragment", true),
        (
            "ipv4 match port 53 fragment is-fragment first-fragment",
            false,
        ),
        ("ipv4 match fragment 0x00", true),
        ("ipv4 match tcp-flags =S&!S", true),
        ("ipv4 match tcp-flags =S&!A", false),
        ("ipv6 match packet-length <40", true),
    ] {
        assert_eq!(filter(text).never_matches().is_some(), never, "{text}");
    }
    assert_eq!(
        filter("ipv4 match port >=80 <=90").always_true_component(),
        Some(ComponentKind::Port)
    );
    assert_eq!(
        filter("ipv4 match port >=80&<=90").always_true_component(),
        None
    );
}

#[test]
fn mangled_text_gives_rules_or_errors_that_can_be_shown() {
    let random = &mut StdRng::seed_from_u64(7);
    let noise: Vec<char> = " \n#&=<>!-+:/\\'\",0x9é\u{0}{};".chars().collect();
    let mut refused = 0;
    for original in generate::rules(7, 5000) {
        let mut text: Vec<char> = original.to_string().chars().collect();
        for _ in 0..random.random_range(1..4) {
            let at = random.random_range(0..text.len());
            text[at] = noise[random.random_range(0..noise.len())];
        }
        let source = Source::new("noise", String::from_iter(text).as_bytes());
        let parsed = source.parse();
        refused += usize::from(source.report(&parsed.diagnostics).contains("error"));
        for (read, _) in parsed.rules {
            assert_eq!(rule(&read.to_string()), read);
        }
    }
    assert!(refused > 2500, "{refused}");
}

#[test]
fn a_huge_line_or_block_gives_few_and_small_errors() {
    for (start, filling, end) in [
        ("match ", "a", ""),
        ("announce flow route ", "a ", ""),
        ("flow { route { match { ", "port 1; ", "} } }"),
        ("flow { ", "a; ", "}"),
    ] {
        let text = format!("{start}{}{end}", filling.repeat(200_000));
        let parsed = isis_flowspec::text::parse(&text);
        assert!(
            parsed.has_errors() && parsed.diagnostics.len() <= 20_000,
            "{start}"
        );
        assert!(
            parsed
                .diagnostics
                .iter()
                .all(|found| found.message.len() < 100),
            "{start}"
        );
    }
}
