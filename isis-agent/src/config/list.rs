//! `[[list]]`.

use std::path::{Path, PathBuf};

use isis_flowspec::text::{self, Template};
use isis_flowspec::{Redirects, tlv};
use serde::Deserialize;

use super::document::Document;

const DEFAULT_RULE: &str = "match source {} then discard";
const MOST_LISTS: usize = 64;

/// A block list, and the rule that each of its entries makes.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ListConfig {
    /// Where the list is.
    pub file: PathBuf,
    /// The rule, with `{}` for the entry.
    pub rule: Template,
    /// Whether the rules go into IS-IS, or are enforced here alone.
    pub announce: bool,
    /// The column or the JSON field that holds the addresses, if the file leaves that unclear.
    pub field: Option<String>,
    /// What its old entries are known by: its file, with a number if an earlier list reads that too.
    pub(crate) key: PathBuf,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct Written {
    file: PathBuf,
    rule: Option<String>,
    field: Option<Field>,
    #[serde(default)]
    announce: bool,
}

#[derive(Deserialize)]
#[serde(
    untagged,
    expecting = "expected the name of a column or a field, or a column's number"
)]
enum Field {
    Name(String),
    Number(u16),
}

/// Notes every fault in `document`, and returns the lists that have none.
pub(super) fn load(
    lists: Vec<Written>,
    folder: &Path,
    redirects: Redirects<'_>,
    document: &mut Document<'_>,
) -> Vec<ListConfig> {
    if lists.len() > MOST_LISTS {
        let message = format!(
            "there are {} lists, and the limit is {MOST_LISTS}",
            lists.len()
        );
        document.fault(&format!("list.{MOST_LISTS}"), message);
    }
    let mut files = Vec::new();
    let load = |(index, list): (usize, Written)| {
        let file = folder.join(&list.file);
        let key = match files.iter().filter(|other| **other == file).count() {
            0 => file.clone(),
            earlier => file.join(earlier.to_string()),
        };
        files.extend((index < MOST_LISTS).then(|| file.clone()));
        let rule = list.template(redirects);
        let rule = rule.map_err(|why| document.fault(&format!("list.{index}.rule"), why));
        Some(ListConfig {
            file,
            key,
            field: list.field.map(|field| match field {
                Field::Name(name) => name,
                Field::Number(number) => number.to_string(),
            }),
            rule: rule.ok()?,
            announce: list.announce,
        })
    };
    lists.into_iter().enumerate().filter_map(load).collect()
}

impl Written {
    fn template(&self, redirects: Redirects<'_>) -> Result<Template, String> {
        let text = text::plain(self.rule.as_deref().unwrap_or(DEFAULT_RULE));
        let template = Template::parse(&text, redirects).map_err(|error| error.to_string())?;
        // Such as a missing action, which would make a block list accept.
        if let Some(warning) = template.warnings().first() {
            return Err(warning.to_string());
        }
        if self.announce {
            (template.samples().try_for_each(tlv::check_fits))
                .map_err(|error| error.to_string())?;
        }
        Ok(template)
    }
}
