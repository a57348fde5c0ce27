//! From a block list's file to its rules.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use flate2::read::MultiGzDecoder;
use ipnet::IpNet;
use isis_flowspec::text::{Diagnostic, Source, Template, printable};
use isis_flowspec::{Family, Filter, Redirects, Rule, list, tlv};

use super::{hazards, review};
use crate::config::error::{BadInput, bad_input};
use crate::config::input::{self, MAX_RULES_FILE};
use crate::config::{Config, ListConfig};

/// The text of a list, which may be compressed with gzip; `-` is standard input.
pub fn read_source(path: &Path) -> anyhow::Result<Source> {
    let name = input::name(path);
    let refuse =
        |what: &dyn std::fmt::Display| Err(bad_input(format!("{} {what}", printable(&name))));
    let (mut file, mut start) = (input::open(path)?, Vec::new());
    let sniffed = file.by_ref().take(4).read_to_end(&mut start);
    sniffed.map_err(|error| input::unreadable(path, &error))?;
    if start == b"PK\x03\x04" || start == b"\xd0\xcf\x11\xe0" {
        return refuse(&"is a workbook or a zip file; save it as CSV, or unpack it");
    }
    let (file, limit) = (
        start.as_slice().chain(file).take(MAX_RULES_FILE + 1),
        MAX_RULES_FILE as usize,
    );
    let source = if start.starts_with(&[0x1f, 0x8b]) {
        match Source::read(name.clone(), MultiGzDecoder::new(file), limit) {
            Ok(Some(source)) => source,
            Ok(None) => {
                return refuse(&format_args!(
                    "unpacks to more than the limit of {} MiB",
                    limit >> 20
                ));
            }
            Err(error) => return refuse(&format_args!("is a damaged gzip file: {error}")),
        }
    } else {
        Source::read(name.clone(), file, limit)
            .map_err(|error| input::unreadable(path, &error))?
            .ok_or_else(|| input::too_large(path, MAX_RULES_FILE))?
    };
    if input::is_configuration(&source) {
        return refuse(&"is a configuration, not a list");
    }
    if source.text().contains('\0') {
        return refuse(&"is not text; if it is compressed, unpack it");
    }
    Ok(source)
}

/// The sorted entries, with any warnings given to `warn`; or every diagnostic as the error.
pub fn entries(
    source: &Source,
    field: Option<&str>,
    progress: &dyn Fn(usize),
    warn: impl FnOnce(String),
) -> Result<Vec<IpNet>, BadInput> {
    let list = list::parse_field(source.text(), field, progress);
    let report = source.report(&list.diagnostics);
    if list.diagnostics.iter().any(Diagnostic::is_error) {
        return Err(BadInput::Report(report));
    }
    if !report.is_empty() {
        warn(report);
    }
    Ok(list.entries)
}

/// Reads the rule that each entry is to make. Unless it is `local`, it must fit a TLV.
pub fn template(
    text: &str,
    local: bool,
    redirects: Redirects<'_>,
    warn: impl FnOnce(String),
) -> Result<Template, BadInput> {
    let source = Source::new("--each", text);
    let refuse = |error| BadInput::Report(source.report(&[error]));
    let template = Template::parse(source.text(), redirects).map_err(refuse)?;
    let whole = 0..source.text().len();
    if let Some(error) = template
        .samples()
        .find_map(|rule| tlv::check_fits(rule).err())
        .filter(|_| !local)
    {
        return Err(refuse(
            Diagnostic::error(whole, error.to_string()).help("enforce it here alone with --local"),
        ));
    }
    let mut warnings = template.warnings().to_vec();
    warnings.extend(review::extension_header(template.samples(), &whole));
    let reasons: Option<Vec<_>> = template
        .samples()
        .map(|rule| rule.filter.never_matches())
        .collect();
    let never = reasons.iter().flatten().next();
    warnings.extend(
        never.map(|why| Diagnostic::warning(whole, format!("the rule can never match: {why}"))),
    );
    if !warnings.is_empty() {
        warn(source.report(&warnings));
    }
    Ok(template)
}

/// The rules of `entries`, in order of precedence.
pub fn rules(entries: &[IpNet], template: &Template) -> Vec<Rule> {
    let mut rules = Vec::with_capacity(entries.len());
    rules.extend(entries.iter().filter_map(|entry| template.rule(*entry)));
    // They are in long runs already, which this sort makes use of.
    rules.sort_by(|a, b| a.filter.cmp(&b.filter));
    rules
}

/// What is doubtful about a list whose `entries` made so many `rules`.
pub fn warnings(
    name: &str,
    entries: &[IpNet],
    rules: usize,
    template: &Template,
    protect: &[Filter],
) -> Vec<String> {
    let name = printable(name);
    let mut warnings = hazards::warnings(&name, entries, template, protect);
    if entries.is_empty() {
        warnings.push(format!("warning: {name} holds no entry"));
    } else if rules < entries.len() {
        warnings.push(format!(
            "warning: {name}: the rule is for one IP version, so the {} entries of the other are left out",
            entries.len() - rules
        ));
    }
    warnings
}

/// The entries of a `[[list]]`, and their rules.
#[derive(Debug)]
pub struct List {
    pub file: PathBuf,
    /// See [`ListConfig::key`].
    pub key: PathBuf,
    pub announce: bool,
    pub entries: Arc<[IpNet]>,
    /// In order of precedence.
    pub rules: Vec<Rule>,
}

impl List {
    pub fn new(config: &ListConfig, entries: Arc<[IpNet]>) -> Self {
        Self {
            file: config.file.clone(),
            key: config.key.clone(),
            announce: config.announce,
            rules: rules(&entries, &config.rule),
            entries,
        }
    }

    /// Reads its file, and adds to `warnings`.
    pub fn read(
        config: &ListConfig,
        node: &Config,
        warnings: &mut Vec<String>,
    ) -> anyhow::Result<Self> {
        let source = read_source(&config.file)?;
        let field = config.field.as_deref();
        let entries = entries(&source, field, &|_| (), |report| warnings.push(report))?;
        // The rules take as much memory again as the text, so they are made only once that is
        // freed, and only if they can be used.
        let name = source.name().to_owned();
        drop(source);
        let families = Vec::from_iter(config.rule.samples().map(|rule| rule.filter.family()));
        let suited = entries
            .iter()
            .filter(|entry| families.contains(&Family::of(entry.addr())));
        let (count, most) = (suited.count(), node.flowspec.policy().max_rules);
        if count > most {
            let name = printable(&name);
            return Err(bad_input(format!(
                "{name} makes {count} rules, and `max-rules` is {most}"
            )));
        }
        let list = Self::new(config, entries.into());
        warnings.extend(self::warnings(
            &name,
            &list.entries,
            list.rules.len(),
            &config.rule,
            node.protect(),
        ));
        Ok(list)
    }

    /// Whether `name` is its path, the end of that, or its file's name less the extension.
    pub fn is_called(&self, name: &str) -> bool {
        !name.is_empty()
            && (self.file.ends_with(name) || self.file.file_stem().is_some_and(|stem| stem == name))
    }
}

/// A `[[list]]`, and what came of reading its file.
pub struct Reading {
    pub config: ListConfig,
    pub outcome: Result<Arc<List>, String>,
}
