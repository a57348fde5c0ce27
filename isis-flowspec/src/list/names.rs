//! What the name of a column, a key or a set says of its values.

/// What a column holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// The entry, and nothing else: `ip`, `CIDR`, `IPv6 prefix`.
    Entry,
    /// Some address: `dst_ip`, `Reporter address`.
    SomeAddress,
    First,
    Last,
    /// A prefix length or a netmask.
    Length,
    Other,
}

const ADDRESS: [&str; 18] = [
    "ip",
    "ips",
    "addr",
    "address",
    "addresses",
    "ipaddr",
    "ipaddress",
    "cidr",
    "cidrs",
    "prefix",
    "prefixes",
    "network",
    "networks",
    "netblock",
    "subnet",
    "range",
    "ioc",
    "indicator",
];
/// Words that add nothing to one of `ADDRESS`.
const FILLER: [&str; 9] = [
    "value",
    "or",
    "block",
    "blocked",
    "banned",
    "bad",
    "malicious",
    "attacker",
    "host",
];
const VERSIONS: [&str; 4] = ["ipv4", "ipv6", "v4", "v6"];
const FIRST: [&str; 6] = ["start", "first", "from", "begin", "low", "startip"];
const LAST: [&str; 6] = ["end", "last", "to", "stop", "high", "endip"];
const LENGTH: [&str; 7] = [
    "mask",
    "netmask",
    "masklen",
    "prefixlen",
    "len",
    "length",
    "bits",
];
/// The whole name is one of these, as a run of letters.
const JOINED_ADDRESS: [&str; 5] = ["srcip", "dstip", "sourceip", "clientip", "remoteip"];

/// In lower case, split at punctuation and where a capital follows a small letter.
pub fn words(name: &str) -> Vec<String> {
    let mut words = vec![String::new()];
    let mut previous = ' ';
    for character in name.chars().take(200) {
        let is_hump =
            character.is_uppercase() && (previous.is_lowercase() || previous.is_numeric());
        if is_hump || !character.is_alphanumeric() {
            words.push(String::new());
        }
        if let (true, Some(word)) = (character.is_alphanumeric(), words.last_mut()) {
            word.extend(character.to_lowercase());
        }
        previous = character;
    }
    words.retain(|word| !word.is_empty());
    words
}

pub fn role(name: &str) -> Role {
    let words = words(name);
    let is = |word: &String, sets: &[&[&str]]| sets.iter().any(|set| set.contains(&word.as_str()));
    let any = |sets: &[&[&str]]| words.iter().any(|word| is(word, sets));
    let only = |own: &[&str]| {
        words
            .iter()
            .all(|word| is(word, &[own, &ADDRESS, &VERSIONS]))
    };
    let names_address = any(&[&ADDRESS, &VERSIONS, &JOINED_ADDRESS]);
    match () {
        () if any(&[&FIRST]) && only(&FIRST) => Role::First,
        () if any(&[&LAST]) && only(&LAST) => Role::Last,
        () if any(&[&LENGTH]) && only(&LENGTH) => Role::Length,
        () if words == ["scope", "value"] => Role::Entry,
        () if names_address && only(&FILLER) => Role::Entry,
        () if names_address && words.len() <= 3 => Role::SomeAddress,
        () => Role::Other,
    }
}

/// The name less its IP version, so that `ipv4_prefix` and `ipv6Prefix` are the same.
pub fn without_version(name: &str) -> String {
    let mut words = words(name);
    words.retain(|word| word != "ip" && !VERSIONS.contains(&word.as_str()));
    words.concat().replace(['4', '6'], "")
}

/// Whether a set of this name holds what is to pass.
pub fn is_allow_list(name: &str) -> bool {
    const STARTS: [&str; 9] = [
        "allow", "white", "trust", "permit", "exempt", "exclu", "ignore", "unblock", "unban",
    ];
    let allows = |word: &String| {
        STARTS.iter().any(|start| word.starts_with(start))
            || is_any(word, &["good", "safe", "safelist", "friends"])
    };
    words(name).iter().any(allows)
}

/// Whether a chain or a set of this name blocks, as `LOGDROP` and `ssh-blacklist` do, and `BANDWIDTH`,
/// `NO_DROP` and `BLOCK_CHECK` do not.
pub fn is_block_list(name: &str) -> bool {
    const BLOCKING: [&str; 16] = [
        "dropped",
        "drop",
        "rejected",
        "reject",
        "denied",
        "deny",
        "blocked",
        "block",
        "blackhole",
        "blacklisted",
        "blacklist",
        "banned",
        "bans",
        "ban",
        "tarpit",
        "bad",
    ];
    /// What may stand after one of those, or before it in the same word.
    const NEUTRAL: [&str; 21] = [
        "logging",
        "log",
        "and",
        "list",
        "chain",
        "set",
        "hosts",
        "nets",
        "ips",
        "ipv",
        "ip",
        "input",
        "in",
        "all",
        "auto",
        "addresses",
        "src",
        "it",
        "my",
        "v",
        "n",
    ];
    const NEGATIONS: [&str; 9] = [
        "no", "not", "non", "never", "dont", "un", "skip", "check", "maybe",
    ];
    let words = words(name);
    let mut parts = words.iter().rev().map(|word| {
        let (mut rest, mut blocks) = (word.trim_end_matches(|c: char| c.is_ascii_digit()), false);
        while let Some(part) = BLOCKING
            .iter()
            .chain(&NEUTRAL)
            .find(|part| rest.starts_with(**part))
        {
            (rest, blocks) = (&rest[part.len()..], blocks || BLOCKING.contains(part));
        }
        (rest.is_empty(), blocks)
    });
    parts.find(|part| *part != (true, false)) == Some((true, true))
        && !words.iter().any(|word| is_any(word, &NEGATIONS))
        && !is_allow_list(name)
}

/// Whether a word is the verdict that lets traffic pass.
pub fn allows(word: &str) -> bool {
    const WORDS: [&str; 8] = [
        "allow",
        "allowed",
        "permit",
        "accept",
        "pass",
        "whitelist",
        "allowlist",
        "nomatch",
    ];
    is_any(word, &WORDS)
}

pub fn is_any(word: &str, known: &[&str]) -> bool {
    known.iter().any(|known| word.eq_ignore_ascii_case(known))
}
