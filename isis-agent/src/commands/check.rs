//! `check`: validates a configuration and rules without a daemon.

use std::io::Write;
use std::path::{Path, PathBuf};

use isis_flowspec::text::{Parsed, Source};

use crate::config::{Config, DEFAULT_PATH};
use crate::error::{BadInput, tell};
use crate::{input, review};

#[derive(clap::Args)]
pub struct Args {
    /// The configuration, with its rules file [default: /etc/isis-agent/config.toml, if no rules are given]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The rules will not be announced, so they need not fit a TLV
    #[arg(long)]
    local: bool,
    /// Files of rules (`-` is standard input), or the text of a rule
    rules: Vec<PathBuf>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let (config, local, rules) = (args.config, args.local, args.rules);
    let mut outcomes = Vec::new();
    if let Some(path) = config.or_else(|| rules.is_empty().then(|| DEFAULT_PATH.into())) {
        match Config::load(&path) {
            Err(error) => outcomes.push(Err(error)),
            Ok(config) => {
                config
                    .isis
                    .warnings()
                    .iter()
                    .for_each(|warning| tell(format_args!("warning: {warning}")));
                outcomes.push(Ok(format!("{}: ok", path.display())));
                outcomes.extend(config.flowspec.rules_file.as_ref().map(|file| {
                    check(&input::read_source(file)?, false, |parsed| {
                        review::capacity(parsed, &config)
                    })
                }));
            }
        }
    }
    outcomes.extend(
        sources(&rules)
            .into_iter()
            .map(|source| check(&source?, local, |_| ())),
    );

    let mut reports = Vec::new();
    for outcome in outcomes {
        match outcome.map_err(|error| error.downcast()) {
            Ok(summary) => writeln!(std::io::stdout(), "{summary}").unwrap_or_default(),
            Err(Ok(BadInput::Report(report))) => reports.push(report),
            Err(Ok(BadInput::Message(message))) => reports.push(format!("error: {message}")),
            Err(Err(error)) => return Err(error),
        }
    }
    if reports.is_empty() {
        Ok(())
    } else {
        Err(BadInput::Report(reports.join("\n")).into())
    }
}

/// Arguments are files, unless they are plainly rules: each one whole, or all the words of one.
fn sources(arguments: &[PathBuf]) -> Vec<anyhow::Result<Source>> {
    let is_file = |path: &Path| path.exists() || path == Path::new("-");
    let as_text = |text: &str| Ok(Source::new("rule", text));
    let words: Vec<_> = arguments
        .iter()
        .map(|word| word.to_string_lossy())
        .collect();
    let opens_a_rule =
        |word: &str| ["match", "ipv4", "ipv6", "announce"].contains(&&*word.to_lowercase());
    if arguments
        .first()
        .is_some_and(|first| !is_file(first) && opens_a_rule(&words[0]))
    {
        return vec![as_text(&words.join(" "))];
    }
    let source = |(path, word): (&PathBuf, &str)| {
        let first = word.split_whitespace().next().unwrap_or_default();
        match !is_file(path) && first != word && !first.contains(['/', '.']) {
            true => as_text(word),
            false => input::read_source(path),
        }
    };
    arguments
        .iter()
        .zip(words.iter().map(AsRef::as_ref))
        .map(source)
        .collect()
}

/// Returns a line that sums up.
fn check(source: &Source, local: bool, also: impl FnOnce(&mut Parsed)) -> anyhow::Result<String> {
    let mut parsed = review::parse(source, local);
    review::single_rules(&mut parsed);
    review::shadowing(&mut parsed);
    also(&mut parsed);
    let warnings = parsed.diagnostics.len();
    let rules = input::accept(source, parsed, tell)?.len();
    let plural = |count: usize| if count == 1 { "" } else { "s" };
    let mut summary = format!("{}: ok, {rules} rule{}", source.name(), plural(rules));
    if warnings > 0 {
        summary += &format!(", {warnings} warning{}", plural(warnings));
    }
    Ok(summary)
}
