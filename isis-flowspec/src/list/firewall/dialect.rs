//! Tells a firewall's statements from other text.

use super::scope::VARIABLES;
use super::words::Statement;
use crate::list::names::{self, is_any};
use crate::list::{MOST_TITLES, address, rows, short};

/// What a statement may start with.
const OPENERS: [&str; 58] = [
    "-a",
    "-i",
    "-d",
    "iptables",
    "ip6tables",
    "ipset",
    "nft",
    "ufw",
    "firewall-cmd",
    "ipfw",
    "pfctl",
    "netsh",
    "add",
    "del",
    "delete",
    "remove",
    "insert",
    "create",
    "set",
    "define",
    "table",
    "elements",
    "ip",
    "ip6",
    "ipv6",
    "iifname",
    "iif",
    "tcp",
    "udp",
    "meta",
    "rule",
    "deny",
    "drop",
    "reject",
    "block",
    "blackhole",
    "unreachable",
    "prohibit",
    "allow",
    "permit",
    "accept",
    "pass",
    "return",
    "require",
    "route",
    "access-list",
    "prefix-list",
    "network-object",
    "host",
    "subnet",
    "range",
    "acl",
    "alert",
    "no",
    "anywhere",
    "seq",
    "shun",
    "chain",
];

/// Whether the first line that has an address, or a declaration before it, is a firewall's.
pub fn starts(mut text: &str) -> bool {
    let mut others = 0;
    while !text.is_empty() && others < MOST_TITLES {
        let statement = Statement::take(&mut text);
        let (line, words) = (short(statement.first_line()), statement.words);
        let first = line.split_whitespace().next().unwrap_or_default();
        if words.is_empty() {
            continue;
        }
        others += 1;
        if declares(&words) {
            return true;
        }
        if words
            .iter()
            .any(|word| address::parse(word).is_some() || address::looks_damaged(word))
        {
            let is_cell = first.contains([',', ';']) && !is_host_access(line);
            return !is_cell
                && !rows::is_peer_guardian(line)
                && (opener(&words).is_some()
                    || (is_host_access(line) && !rows::is_sentence(line)));
        }
        if is_host_access(line) && line.starts_with("ALL") {
            return true;
        }
        if opener(&words).is_none() && rows::is_header(line) {
            return false;
        }
    }
    false
}

/// Whether the statement shows a firewall's listing, even one with no address in it.
fn declares(words: &[&str]) -> bool {
    match words {
        ["*filter" | "*raw" | "*mangle" | "*nat"] | ["/ip" | "/ipv6", "firewall", ..] => true,
        ["create" | "Type:", .., _] => words.iter().any(|word| word.starts_with("hash:")),
        ["table", "ip" | "ip6" | "inet" | "netdev" | "bridge", _] | ["Chain", _, "policy", ..] => {
            true
        }
        ["Chain", _, _, "references"] | [":foreach", ..] => true,
        [keyword, _, ..] if VARIABLES.contains(keyword) => true,
        ["object-group" | "object", "network", _] | ["Status:", "active"] => true,
        _ => false,
    }
}

/// The statement from its keyword on: line numbers, counters and `sudo` may come first.
pub fn opener<'w, 'a>(words: &'w [&'a str]) -> Option<&'w [&'a str]> {
    let is_number = |word: &str| {
        word.trim_end_matches(['K', 'M', 'G'])
            .bytes()
            .all(|b| b.is_ascii_digit() || b == b':')
    };
    let at = words
        .iter()
        .position(|word| !is_number(word) && *word != "sudo")?;
    let program = words[at].rsplit('/').next()?.trim_start_matches('$');
    // RouterOS has `/ip firewall ...` and `:do { add ... }`.
    let is_script = words[at].starts_with(['/', ':']) && address::parse(words[at]).is_none();
    (is_script || is_opener(program)).then_some(&words[at..])
}

pub fn is_opener(word: &str) -> bool {
    is_any(word, &OPENERS)
}

/// `ALL: 192.0.2.1` or `sshd, vsftpd : 192.0.2.`, as in `hosts.deny`.
pub fn is_host_access(line: &str) -> bool {
    short(line)
        .split_once(':')
        .is_some_and(|(names, _)| are_daemons(names))
}

pub fn are_daemons(names: &str) -> bool {
    let is_daemon = |name: &str| {
        let is_name = name
            .bytes()
            .all(|b| b.is_ascii_lowercase() || b.is_ascii_digit() || b"._-".contains(&b));
        // `allowed:` and `found:` are labels.
        let is_label = (name.ends_with("ed") && !names::is_block_list(name)) || name == "found";
        let is_known = (name.ends_with('d') && !is_label)
            || is_any(name, &["ssh", "sendmail", "dovecot", "portmap"]);
        name.eq_ignore_ascii_case("all")
            || (is_name && is_known && name.starts_with(char::is_alphabetic))
    };
    names.split(',').map(str::trim).all(is_daemon)
}
