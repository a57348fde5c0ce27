//! `check`, and how the configuration file is read.

use std::process::Command;

use isis_lab::agent_binary;
use tempfile::TempDir;

use crate::{NET, Outcome};

/// Runs `check` in a folder that holds `files`.
fn check(arguments: &[&str], files: &[(&str, &[u8])]) -> Outcome {
    let folder = TempDir::new().unwrap();
    for (name, bytes) in files {
        std::fs::write(folder.path().join(name), bytes).unwrap();
    }
    Outcome::of(
        Command::new(agent_binary())
            .current_dir(&folder)
            .arg("check")
            .args(arguments),
        b"",
    )
}

fn check_config(text: impl AsRef<[u8]>) -> Outcome {
    check(&["--config", "c.toml"], &[("c.toml", text.as_ref())])
}

#[test]
fn a_configuration_reads_the_same_however_it_was_saved() {
    let clean = format!(
        "# café\n{NET}level = \"level-1-2\"\n[[interface]]\nname = \"eth0\"\nnetwork = \"point-to-point\"\n\
         [flowspec]\nrules-file = \"1\"\nunreachable-hold = \"10m\"\n"
    );
    let curly = clean.replace("= \"", "= “").replace("\"\n", "”\n");
    let mut variants = [
        format!("\u{feff}{clean}"),
        clean.replace('\n', "\r\n"),
        clean.to_uppercase(),
    ]
    .into_iter()
    .chain([
        clean.replace(' ', "\t"),
        clean.replace(' ', "\u{a0}"),
        curly,
    ])
    .map(String::into_bytes)
    .collect::<Vec<_>>();
    variants.push(
        format!("\u{feff}{clean}")
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect(),
    );
    variants.push(clean.chars().map(|latin1| latin1 as u8).collect());
    for variant in variants {
        let files: [(_, &[u8]); 2] = [("c.toml", &variant), ("1", b"match port 53 then discard")];
        let outcome = check(&["--config", "c.toml"], &files).is(0, &[]);
        assert!(outcome.stdout.ends_with("/1: ok, 2 rules\n"), "{outcome:?}");
    }
}

#[test]
fn every_fault_of_a_configuration_is_reported_at_once() {
    let outcome = check_config(
        "nett = \"49.0001.0000.0000.0001.00\"\nlevel = \"level-3\"\n\
         [[interface]]\nname = \"eth0\"\nhello_interval = 3\npriority = \"high\"\n\
         [flowspec]\nunreachable-hold = \"soon\"\noverload = false\n[dataplain]\n",
    )
    .is(2, &[
        "c.toml:1:1: error: unknown key `nett`",
        "did you mean `net`?",
        "c.toml:2:9: error: unknown value `level-3`",
        " 5 | hello_interval = 3\n   | ^^^^^^^^^^^^^^\n   = help: did you mean `hello-interval`?",
        "c.toml:6:12: error",
        "c.toml:8:20: error: `soon` is not a time",
        "`overload` belongs at the top",
        "did you mean `dataplane`?",
    ]);
    assert_eq!(
        outcome.stderr.matches("error:").count(),
        7,
        "{}",
        outcome.stderr
    );
}

#[test]
fn faults_of_syntax_and_of_meaning_are_bad_input() {
    check_config("").is(2, &["the key `net` is missing"]);
    check_config("net = 49.0001.0000.0000.0001.00").is(2, &["c.toml:1:", "double quotes"]);
    check_config(format!("{NET}[interface]\nname = \"eth0\"")).is(2, &["[[name]]"]);
    check_config(format!("{NET}NET = \"\"")).is(2, &["twice"]);
    check_config(format!("{NET}[flowspec.code-points]\npacket-rate = 3")).is(2, &["the code 3"]);
    check_config(format!("{NET}[flowspec.code-points]\ntlv = 135")).is(2, &["c.toml:3:7", "135"]);
    check_config(format!("{NET}[flowspec]\nrules-file = \"gone\"")).is(2, &["cannot read", "gone"]);
    check(&["--config", "absent.toml"], &[]).is(2, &["cannot read absent.toml"]);
}

#[test]
fn no_message_quotes_a_secret() {
    for line in [
        "keys = [{ algorithm = \"md6\", secret = \"hunter2\" }]",
        "keys = [{ secret = \"hunter2\", algorithm = \"hmac-sha-256\" }]",
        "keys = [{ algorithm = \"hmac-md5\", secrte = \"hunter2\" }]",
        "keys = [{ algorithm = \"hmac-md5\", password = \"hunter2\" }]",
        "keys = [{ algorithm = \"hmac-md5\", secret = hunter2 }]",
        "keys = [{ algorithm = \"hmac-md5\", secret = \"a\"hunter2\" }]",
        "keys = [{ algorithm = \"hmac-md5\", secret = \"\"\"\n\\qhunter2\"\"\" }]",
        "keys = [{ algorithm = \"hmac-md5\", secret = 20240229 }]",
        "keys = [\"hunter2\"]",
        "keys = \"hunter2\"",
    ] {
        let said = check_config(format!("{NET}{line}"))
            .is(2, &["c.toml:"])
            .stderr;
        assert!(
            !said.contains("hunter2") && !said.contains("20240229"),
            "{said}"
        );
    }
}

#[test]
fn rules_that_cannot_be_meant_are_warned_of() {
    let rules = b"match destination 10.0.0.1 protocol icmp port 80 then discard\n\
        match destination 10.0.0.2 port >=80 <=90 then discard\n\
        match source 192.0.2.0/24 protocol udp then discard\n\
        match destination 0.0.0.0/0 protocol udp then accept\n\
        match protocol icmp icmp-type 8 then discard\n\
        match destination 2001:db8::1 protocol icmp then discard\n";
    let outcome = check(&["r"], &[("r", rules)]).is(
        0,
        &[
            "r:1:1: warning: the rule can never match",
            "r:2:1: warning: every value satisfies this rule's port",
            "r:3:1: warning: the rule is shadowed",
            "r:6:1: warning: `icmp` is protocol 1",
        ],
    );
    assert_eq!(
        outcome.stdout, "r: ok, 7 rules, 4 warnings\n",
        "{}",
        outcome.stderr
    );
}

#[test]
fn rules_are_files_or_text() {
    let rule = "match source 192.0.2.0/24 then discard";
    assert_eq!(check(&[rule], &[]).is(0, &[]).stdout, "rule: ok, 1 rule\n");
    assert_eq!(
        check(&rule.split(' ').collect::<Vec<_>>(), &[])
            .is(0, &[])
            .stdout,
        "rule: ok, 1 rule\n"
    );
    check(
        &["a", "missing", "b"],
        &[("a", b"match x"), ("b", b"\nmatch y")],
    )
    .is(2, &["a:1:7", "missing", "b:2:7"]);
}

#[test]
fn what_cannot_be_announced_is_an_error() {
    let long = format!("ipv4 match port {}then discard", "1000 ".repeat(90));
    check(&[&long], &[]).is(2, &["entry holds 253"]);
    check(&["--local", &long], &[]).is(0, &[]);
}

#[test]
fn a_file_of_another_kind_is_named_and_not_quoted() {
    let config = format!("{NET}keys = [{{ algorithm = \"hmac-md5\", secret = \"hunter2\" }}]");
    let said = check(&["c"], &[("c", config.as_bytes())]).is(2, &["c is a configuration"]);
    assert!(!said.stderr.contains("hunter2"));
    let pcap = b"\xd4\xc3\xb2\xa1\x02\x00\x04\x00\x00\x00\x00\x00";
    check(&["p"], &[("p", pcap)]).is(2, &["p is not text"]);
}
