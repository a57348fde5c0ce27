//! Reads the files that users name.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use isis_flowspec::text::{Parsed, Source, parse_with};
use isis_flowspec::{Redirects, Rule};

use crate::config::error::{BadInput, bad_input, tell};

/// Room for a million ordinary rules.
pub(crate) const MAX_RULES_FILE: u64 = 128 << 20;
/// How much of a file is looked at to tell that it is of another kind.
const SNIFFED: usize = 64 << 10;

/// `-` is standard input.
pub(crate) fn open(path: &Path) -> anyhow::Result<Box<dyn Read>> {
    Ok(match path.to_str() {
        Some("-") => Box::new(std::io::stdin()),
        _ => Box::new(File::open(path).map_err(|error| unreadable(path, &error))?),
    })
}

pub(crate) fn unreadable(path: &Path, error: &std::io::Error) -> anyhow::Error {
    bad_input(format!("cannot read {}: {error}", name(path)))
}

pub(crate) fn too_large(path: &Path, limit: u64) -> anyhow::Error {
    bad_input(format!(
        "{} is above the limit of {} MiB",
        name(path),
        limit >> 20
    ))
}

/// The bytes of a file of at most `limit` bytes.
pub(crate) fn read_file(path: &Path, limit: u64) -> anyhow::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let outcome = open(path)?.take(limit + 1).read_to_end(&mut bytes);
    outcome.map_err(|error| unreadable(path, &error))?;
    if bytes.len() as u64 > limit {
        return Err(too_large(path, limit));
    }
    Ok(bytes)
}

/// The text of a file of rules.
pub(crate) fn read_source(path: &Path) -> anyhow::Result<Source> {
    let source = Source::read(name(path), open(path)?, MAX_RULES_FILE as usize)
        .map_err(|error| unreadable(path, &error))?
        .ok_or_else(|| too_large(path, MAX_RULES_FILE))?;
    let refuse = |what| Err(bad_input(format!("{} {what}", source.name())));
    let start = start(&source);
    if is_configuration(&source) {
        return refuse("is a configuration, not a file of rules; give it with --config");
    }
    if start.contains("\0\0") || start.starts_with("PK\x03\x04") {
        return refuse("is not text; a file of rules has one a line");
    }
    Ok(source)
}

fn start(source: &Source) -> &str {
    &source.text()[..source.text().floor_char_boundary(SNIFFED)]
}

/// Whether `source` is a configuration file. If that is given in place of a rules file, error
/// messages would quote its lines and so its secrets.
pub(crate) fn is_configuration(source: &Source) -> bool {
    start(source).lines().any(is_setting)
}

/// Whether the line sets a key that every configuration has, or one that holds a secret.
fn is_setting(line: &str) -> bool {
    line.split_once('=').is_some_and(|(key, _)| {
        let is_key = |known: &str| key.trim().eq_ignore_ascii_case(known);
        ["net", "keys", "secret", "password"]
            .into_iter()
            .any(is_key)
    })
}

/// The rules of a file in order of precedence, each filter once. Warnings go to standard error.
pub(crate) fn read_rules(path: &Path, redirects: Redirects<'_>) -> anyhow::Result<Vec<Rule>> {
    let source = read_source(path)?;
    let parsed = parse_with(source.text(), redirects);
    Ok(accept(&source, parsed, tell)?)
}

/// The rules in order of precedence, with any warnings given to `warn`; or every diagnostic as the
/// error.
pub(crate) fn accept(
    source: &Source,
    parsed: Parsed,
    warn: impl FnOnce(String),
) -> Result<Vec<Rule>, BadInput> {
    let report = source.report(&parsed.diagnostics);
    let mut rules = parsed
        .into_rules()
        .map_err(|_| BadInput::Report(report.clone()))?;
    if !report.is_empty() {
        warn(report);
    }
    rules.sort_unstable_by(|a, b| a.filter.cmp(&b.filter));
    Ok(rules)
}

/// What messages call a file.
pub(crate) fn name(path: &Path) -> String {
    match path.to_str() {
        Some("-") => "standard input".into(),
        _ => path.display().to_string(),
    }
}
