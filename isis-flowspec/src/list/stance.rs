//! What the other fields of a row or a record say of its address.

use super::names::{self, is_any};

/// Where fields differ, the greatest stance holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stance {
    #[default]
    Silent,
    Blocks,
    /// It is not blocked: it gets a captcha, say, or its ban has expired.
    Spares,
    /// An earlier ban of it is lifted.
    Lifts,
    /// It is to pass.
    Allows,
}

const BLOCKS: [&str; 6] = ["ban", "banned", "block", "blocked", "deny", "drop"];
pub const LIFTS: [&str; 7] = [
    "unban",
    "unbanned",
    "unbanning",
    "unblock",
    "unblocked",
    "unblocking",
    "delisted",
];
const ALLOWED: [&str; 4] = ["whitelisted", "allowlisted", "trusted", "ignoreip"];
/// These spare an address under a name of `VERDICTS`, or in a table that has no names.
const SPARES: [&str; 5] = ["captcha", "throttle", "ignore", "ignored", "expired"];
/// These do so only under such a name.
const MAY_SPARE: [&str; 12] = [
    "challenge",
    "js_challenge",
    "managed_challenge",
    "bypass",
    "log",
    "monitor",
    "found",
    "removed",
    "deleted",
    "revoked",
    "disabled",
    "inactive",
];
const VERDICTS: [&str; 10] = [
    "action",
    "type",
    "status",
    "state",
    "verdict",
    "decision",
    "mode",
    "policy",
    "remediation",
    "event",
];
/// Names of flags that spare an address when they are set, and of those that do when they are not.
const SPARING_FLAGS: [&str; 8] = [
    "whitelisted",
    "allowlisted",
    "allowed",
    "trusted",
    "simulated",
    "disabled",
    "expired",
    "deleted",
];
const BLOCKING_FLAGS: [&str; 6] = [
    "blocked",
    "banned",
    "blacklisted",
    "listed",
    "active",
    "enabled",
];

impl Stance {
    /// Of one field, whose `name` is empty if it has none.
    pub fn of(name: &str, value: &str) -> Self {
        let is_verdict = || {
            names::words(name)
                .last()
                .is_some_and(|word| is_any(word, &VERDICTS))
        };
        match () {
            () if names::allows(value) || is_any(value, &ALLOWED) => Self::Allows,
            () if is_any(value, &LIFTS) => Self::Lifts,
            () if is_any(value, &BLOCKS) => Self::Blocks,
            () if is_any(value, &SPARES) && (name.is_empty() || is_verdict()) => Self::Spares,
            () if is_any(value, &MAY_SPARE) && is_verdict() => Self::Spares,
            () if is_any(value, &["true", "yes", "1"]) => Self::of_flag(name, value, true),
            () if is_any(value, &["false", "no", "0"]) => Self::of_flag(name, value, false),
            () => Self::Silent,
        }
    }

    fn of_flag(name: &str, value: &str, is_set: bool) -> Self {
        let words = names::words(name);
        let flag = match &words[..] {
            // `blocked` and `allowed` may count packets.
            [flag] if value.len() == 1 && is_any(flag, &["blocked", "allowed"]) => "",
            [flag] => flag,
            [is, flag] if is == "is" => flag,
            _ => "",
        };
        match is_set {
            true if is_any(flag, &SPARING_FLAGS) => Self::Spares,
            true if is_any(flag, &BLOCKS) => Self::Blocks,
            false if is_any(flag, &BLOCKING_FLAGS) => Self::Spares,
            _ => Self::Silent,
        }
    }

    /// Of all the fields of a row or a record, each with its name.
    pub fn of_all<'a>(fields: impl IntoIterator<Item = (&'a str, &'a str)>) -> Self {
        let stances = fields
            .into_iter()
            .map(|(name, value)| Self::of(name, value));
        stances.max().unwrap_or_default()
    }
}
