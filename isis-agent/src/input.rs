//! Reads the files that users name.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use isis_flowspec::Rule;
use isis_flowspec::text::{Parsed, Source};

use crate::error::{BadInput, bad_input, tell};

/// Room for a million ordinary rules.
pub(crate) const MAX_RULES_FILE: u64 = 128 << 20;

/// The bytes of a file of at most `limit` bytes; `-` is standard input.
pub(crate) fn read_file(path: &Path, limit: u64) -> anyhow::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let mut read = |from: &mut dyn Read| from.take(limit + 1).read_to_end(&mut bytes);
    let outcome = match path.to_str() {
        Some("-") => read(&mut std::io::stdin()),
        _ => File::open(path).and_then(|mut file| read(&mut file)),
    };
    outcome.map_err(|error| bad_input(format!("cannot read {}: {error}", name(path))))?;
    if bytes.len() as u64 > limit {
        return Err(bad_input(format!(
            "{} is above the limit of {} MiB",
            name(path),
            limit >> 20
        )));
    }
    Ok(bytes)
}

pub(crate) fn read_source(path: &Path) -> anyhow::Result<Source> {
    Ok(Source::new(name(path), &read_file(path, MAX_RULES_FILE)?))
}

/// The rules of a file in order of precedence, each filter once. Warnings go to standard error.
pub fn read_rules(path: &Path) -> anyhow::Result<Vec<Rule>> {
    let source = read_source(path)?;
    let mut rules = accept(&source, source.parse(), tell)?;
    rules.sort_unstable();
    Ok(rules)
}

/// The rules, with any warnings given to `warn`; or every diagnostic as the error.
pub(crate) fn accept(
    source: &Source,
    parsed: Parsed,
    warn: impl FnOnce(String),
) -> Result<Vec<Rule>, BadInput> {
    let report = source.report(&parsed.diagnostics);
    let rules = parsed
        .into_rules()
        .map_err(|_| BadInput::Report(report.clone()))?;
    if !report.is_empty() {
        warn(report);
    }
    Ok(rules)
}

fn name(path: &Path) -> String {
    match path.to_str() {
        Some("-") => "standard input".into(),
        _ => path.display().to_string(),
    }
}
