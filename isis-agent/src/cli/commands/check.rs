//! `check`: validates a configuration and rules without a daemon.

use std::io::Write;
use std::path::{Path, PathBuf};

use isis_flowspec::text::{Parsed, Source, gobgp};
use isis_flowspec::{Redirects, Rule};
use rustc_hash::FxHashSet;

use crate::cli::progress::Progress;
use crate::config::error::{BadInput, bad_input, tell};
use crate::config::input;
use crate::config::{Config, DEFAULT_PATH};
use crate::rules::list::{self, List};
use crate::rules::{bypass, review};

#[derive(clap::Args)]
pub struct Args {
    /// The configuration, with its rules file and lists [default: /etc/isis-agent/config.toml, if no rules are given]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The rules will not be announced, so they need not fit a TLV
    #[arg(long)]
    local: bool,
    /// The files are block lists: make this rule of each entry, which `{}` stands for
    #[arg(long, value_name = "TEMPLATE", requires = "rules")]
    each: Option<String>,
    /// With --each: the column or JSON field that holds the addresses, by its name or number
    #[arg(long, value_name = "NAME", requires = "each")]
    field: Option<String>,
    /// With --each: print the rules, in place of their count
    #[arg(long, requires = "each")]
    print: bool,
    /// Files of rules (`-` is standard input), or the text of a rule
    rules: Vec<PathBuf>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let (mut outcomes, mut config, mut lists) = (Vec::new(), None, Vec::new());
    let default = || args.rules.is_empty().then(|| DEFAULT_PATH.into());
    if let Some(path) = args.config.clone().or_else(default) {
        match Config::load(&path) {
            Err(error) => outcomes.push(Err(error)),
            Ok(loaded) => outcomes = check_config(&path, config.insert(loaded), &mut lists),
        }
    }
    let redirects = |target| config.as_ref()?.redirect(target);
    match &args.each {
        Some(rule) => {
            let template = list::template(rule, args.local, &redirects, tell)?;
            let protect = config.as_ref().map_or(&[][..], Config::protect);
            outcomes.extend(args.rules.iter().map(|path| {
                let source = list::read_source(path)?;
                let entries = Progress::of(&source).entries(&source, args.field.as_deref())?;
                let rules = list::rules(&entries, &template);
                let warnings =
                    list::warnings(source.name(), &entries, rules.len(), &template, protect);
                warnings.iter().for_each(tell);
                Ok(match args.print {
                    true => rules
                        .iter()
                        .map(Rule::to_string)
                        .collect::<Vec<_>>()
                        .join("\n"),
                    false => summary(source.name(), rules.len(), warnings.len()),
                })
            }));
        }
        None => outcomes.extend(sources(&args.rules).into_iter().map(|source| {
            check(&source?, args.local, &redirects, &lists, |_| ()).map(|(summary, _)| summary)
        })),
    }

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

/// A line that sums up, or an error, for the configuration and for each file that it names. The
/// lists that can be read go into `lists`.
fn check_config(
    path: &Path,
    config: &Config,
    lists: &mut Vec<List>,
) -> Vec<anyhow::Result<String>> {
    let unwise = config.isis.warnings();
    unwise
        .iter()
        .for_each(|warning| tell(format_args!("warning: {warning}")));
    let mut outcomes = vec![Ok(format!("{}: ok", path.display()))];
    let mut announced = Vec::new();
    outcomes.extend(config.flowspec.rules_file.as_ref().map(|file| {
        let capacity = |parsed: &mut Parsed| review::capacity(parsed, config);
        let summary;
        (summary, announced) = check(
            &input::read_source(file)?,
            false,
            &|target| config.redirect(target),
            &[],
            capacity,
        )?;
        Ok(summary)
    }));

    let file_rules = announced.len();
    let mut own: FxHashSet<_> = announced.iter().map(Rule::id).collect();
    outcomes.extend(config.lists.iter().map(|list| {
        let (name, mut warnings) = (list.file.display().to_string(), Vec::new());
        let list = List::read(list, config, &mut warnings)?;
        warnings.extend(bypass::of_lists(announced[..file_rules].iter(), [&list]));
        warnings.iter().for_each(tell);
        own.extend(list.rules.iter().map(Rule::id));
        let most = config.flowspec.policy().max_rules;
        if own.len() > most {
            let count = own.len();
            return Err(bad_input(format!("with {name} this node would have {count} rules of its own, and `max-rules` is {most}")));
        }
        if list.announce {
            announced.extend_from_slice(&list.rules);
            if !review::left_out(announced.iter(), config).is_empty() {
                let fragments = config.isis.max_fragments();
                return Err(bad_input(format!("{name} does not fit this node's {fragments} LSP fragments; set `announce = false`, and give each edge the list")));
            }
        }
        let count = list.rules.len();
        lists.push(list);
        Ok(summary(&name, count, warnings.len()))
    }));
    outcomes
}

/// Arguments are files, unless they are plainly rules: each one whole, or all the words of one.
fn sources(arguments: &[PathBuf]) -> Vec<anyhow::Result<Source>> {
    let is_file = |path: &Path| path.exists() || path == Path::new("-");
    let as_text = |text: &str| Ok(Source::new("rule", text));
    let words: Vec<_> = arguments
        .iter()
        .map(|word| word.to_string_lossy())
        .collect();
    let opens_a_rule = |word: &str| {
        gobgp::is_program(word)
            || ["match", "ipv4", "ipv6", "announce"].contains(&&*word.to_lowercase())
    };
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

/// Returns a line that sums up, and the rules.
fn check(
    source: &Source,
    local: bool,
    redirects: Redirects<'_>,
    lists: &[List],
    also: impl FnOnce(&mut Parsed),
) -> anyhow::Result<(String, Vec<Rule>)> {
    let mut parsed = review::parse(source, local, redirects);
    review::single_rules(&mut parsed);
    review::shadowing(&mut parsed);
    also(&mut parsed);
    let warnings = parsed.diagnostics.len();
    let rules = input::accept(source, parsed, tell)?;
    let bypasses = bypass::of_lists(rules.iter(), lists);
    bypasses.iter().for_each(tell);
    Ok((
        summary(source.name(), rules.len(), warnings + bypasses.len()),
        rules,
    ))
}

fn summary(name: &str, rules: usize, warnings: usize) -> String {
    let plural = |count: usize| if count == 1 { "" } else { "s" };
    let mut summary = format!("{name}: ok, {rules} rule{}", plural(rules));
    if warnings > 0 {
        summary += &format!(", {warnings} warning{}", plural(warnings));
    }
    summary
}
