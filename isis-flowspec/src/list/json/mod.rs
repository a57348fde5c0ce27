//! Lists in JSON: one value, or one on each line.
//!
//! A first walk notes each path of keys that leads to an address. The paths then say which of them
//! are the list, and a second walk takes those. So nothing but the entries is ever held.

mod walk;

use walk::{ANY_KEY, Event, Outline, Value, walk};

use super::address;
use super::firewall::{Standing, Survey, Uses};
use super::found::{Found, Omission};
use super::names::{self, Role};
use super::stance::Stance;
use super::{FIELD_HELP, short};

const MOST_PATHS: usize = 64;
/// What is under one of these keys has been taken off the list, or only repeats the request.
const ASIDE: [&str; 6] = [
    "headers", "deleted", "removed", "expired", "unbanned", "delisted",
];

pub fn starts(text: &str) -> bool {
    let mut marks = text.bytes().filter(|byte| !byte.is_ascii_whitespace());
    matches!(
        (marks.next(), marks.next()),
        (Some(b'{'), Some(b'"' | b'\'' | b'}'))
            | (Some(b'['), Some(b'"' | b'\'' | b'{' | b'[' | b']'))
    )
}

/// The values at one path.
struct Field<'a> {
    path: Vec<&'a str>,
    /// The first that is an address, or was meant as one.
    first: Value<'a>,
    /// How many are addresses that their records do not let pass.
    entries: usize,
    /// What the keys of the path say of them all.
    stance: Stance,
    is_decision: bool,
    is_chosen: bool,
}

pub fn read<'a>(text: &'a str, name: Option<&str>, found: &mut Found<'a>) {
    let (mut fields, mut survey) = (Vec::<Field<'a>>::new(), Survey::default());
    let outline = walk(text, &mut |event| {
        match event {
            Event::Value(path, value) => note(&mut fields, path, value, name)?,
            Event::NftRule(rule) => survey.json_rule(rule),
        }
        Ok(())
    });
    let outline = match outline {
        Ok(outline) => outline,
        Err((place, why)) => return found.not_a_list(place, why),
    };
    let start = text.lines().next().unwrap_or(text);
    if !outline.is_a_list {
        found.other_text(start);
    }
    let has_failed = outline.failures == outline.documents;
    if has_failed
        || (outline.has_complaint && fields.is_empty() && !outline.empty_arrays.is_empty())
    {
        return found.not_a_list(start, "this is an error message, not a list");
    }
    if let Some(name) = name {
        let is_empty = outline
            .empty_arrays
            .iter()
            .any(|key| is_named(&[key], name));
        if is_empty {
            found.is_a_list();
        } else if let (Some(other), false) =
            (fields.first(), fields.iter().any(|field| field.is_chosen))
        {
            let message = format!("no field called `{}` holds an address", short(name));
            let help = format!("there is one in `{}`", other.full_name());
            return found.error(other.first.place, message, Some(&help));
        }
    }
    if choose(&mut fields, found) && is_a_list(&fields, &outline, name.is_some(), found) {
        take(text, &fields, &survey.finish(), found);
    }
}

fn note<'a>(
    fields: &mut Vec<Field<'a>>,
    path: &[&'a str],
    value: Value<'a>,
    name: Option<&str>,
) -> Result<(), &'static str> {
    // A list's first value may be the damaged one.
    if value.entry.is_none() && !address::looks_damaged(value.place) {
        return Ok(());
    }
    let at = fields.iter().position(|field| field.path == path);
    let at = at.unwrap_or(fields.len());
    if at == MOST_PATHS {
        return Err("the JSON has addresses under too many keys for a list");
    }
    if at == fields.len() {
        // Whoever names a key wants what is under it.
        let keys = || {
            path.iter()
                .filter(|key| name.is_none_or(|name| !is_named(&[key], name)))
        };
        fields.push(Field {
            path: path.into(),
            first: value.clone(),
            entries: 0,
            stance: match () {
                () if keys().any(|key| names::is_allow_list(key)) => Stance::Allows,
                () if keys().any(|key| names::is_any(key, &ASIDE)) => Stance::Spares,
                () if path.first() == Some(&"nftables") && !is_element(path) => Stance::Spares,
                () => Stance::Silent,
            },
            is_decision: false,
            is_chosen: name.is_none_or(|name| is_named(path, name)),
        });
    }
    fields[at].entries += usize::from(value.entry.is_some() && value.stance != Stance::Allows);
    fields[at].is_decision |= value.is_decision;
    Ok(())
}

/// Whether `name` is a key of the path, or several in a row with dots between them.
fn is_named(path: &[&str], name: &str) -> bool {
    let keys = Vec::from_iter(path.iter().filter(|key| !["", ANY_KEY].contains(key)));
    let is_run = |run: &[&&str]| {
        (run.iter().zip(name.split('.'))).all(|(key, part)| key.eq_ignore_ascii_case(part))
    };
    keys.iter().any(|key| key.eq_ignore_ascii_case(name))
        || keys.windows(name.split('.').count()).any(is_run)
}

/// Whether the path leads into one of nft's sets.
fn is_element(path: &[&str]) -> bool {
    path.starts_with(&["nftables", "", "set", "elem"])
}

impl Field<'_> {
    fn name(&self) -> &str {
        let mut keys = self.path.iter().rev();
        keys.find(|key| !key.is_empty())
            .copied()
            .unwrap_or_default()
    }

    /// As `--field` takes it.
    fn full_name(&self) -> String {
        let keys = self.path.iter().filter(|key| !["", ANY_KEY].contains(key));
        Vec::from_iter(keys.map(|key| short(key))).join(".")
    }

    /// Is the same for fields that differ only in their IP version, and for all elements of nft's sets.
    fn kind(&self) -> String {
        if is_element(&self.path) {
            return "elem".into();
        }
        let keys = self.path.iter().map(|&key| match key.len() {
            // A column number in a row must not be taken for an IP version.
            ..=1 => key.to_owned(),
            _ => names::without_version(key),
        });
        keys.collect::<Vec<_>>().join("/")
    }
}

/// Leaves chosen the one kind of field that has addresses, or the one whose name says that it is
/// the entry. False if that is unclear.
fn choose(fields: &mut [Field<'_>], found: &mut Found<'_>) -> bool {
    fn prefer(fields: &mut [&mut Field<'_>], wanted: impl Fn(&Field<'_>) -> bool) {
        if fields.iter().any(|field| field.is_chosen && wanted(field)) {
            fields
                .iter_mut()
                .for_each(|field| field.is_chosen &= wanted(field));
        }
    }
    let open = fields
        .iter_mut()
        .filter(|field| field.stance == Stance::Silent);
    let mut open = Vec::from_iter(open);
    prefer(&mut open, |field| field.entries > 0);
    // Beside its decisions, CrowdSec gives the alerts that led to them.
    prefer(&mut open, |field| field.is_decision);
    open.retain(|field| field.is_chosen);
    // A name decides only among the members of one record.
    let record = |field: &Field<'_>| field.path.len().saturating_sub(1);
    if (open.iter()).all(|field| field.path[..record(field)] == open[0].path[..record(open[0])]) {
        prefer(&mut open, |field| names::role(field.name()) == Role::Entry);
    }
    open.retain(|field| field.is_chosen && field.entries > 0);
    let Some(other) = open.iter().find(|field| field.kind() != open[0].kind()) else {
        return true;
    };
    let message = format!(
        "it is unclear which field is the address: both `{}` and `{}` hold one",
        open[0].full_name(),
        other.full_name()
    );
    found.error(other.first.place, message, Some(FIELD_HELP));
    false
}

/// A server that refuses a request, or that tells who is asking, names just the client's address.
fn is_a_list(
    fields: &[Field<'_>],
    outline: &Outline<'_>,
    is_named: bool,
    found: &mut Found<'_>,
) -> bool {
    let mut chosen = fields
        .iter()
        .filter(|field| field.is_chosen && field.entries > 0);
    let Some(field) = chosen.clone().next() else {
        return true;
    };
    let first = &field.first;
    let is_one = chosen.clone().count() == 1 && field.entries == 1;
    let is_alone = outline.documents == 1
        && !outline.is_a_list
        && chosen.all(|field| !field.first.is_in_collection);
    if outline.has_complaint && (is_one || is_alone) {
        found.not_a_list(first.place, "this is an error message, not a list");
        return false;
    }
    let is_network = matches!(first.entry, Some(Ok(block)) if !block.is_host());
    let is_entry = field.path.len() == 1
        && names::role(field.name()) == Role::Entry
        && !outline.has_message
        && (is_network || first.stance == Stance::Blocks);
    let is_said = is_named
        || is_entry
        || field.is_decision
        || field.path.iter().any(|key| names::is_block_list(key));
    let is_beside_a_list = outline.documents == 1 && outline.is_a_list && !first.is_in_collection;
    if (is_alone || is_beside_a_list) && !is_said {
        let message = "this is one record with an address in it, not a list";
        let help = "a server may have sent its status, or your own address; if it is an entry, \
                    name its field with `--field`, or with `field` in [[list]]";
        found.error(first.place, message.into(), Some(help));
        return false;
    }
    true
}

fn take<'a>(text: &'a str, fields: &[Field<'a>], uses: &Uses<'a>, found: &mut Found<'a>) {
    let mut standing = ("", Standing::Source);
    // The text is sound, so the walk ends early only when there have been errors enough.
    let _ = walk(text, &mut |event| {
        let Event::Value(path, value) = event else {
            return Ok(());
        };
        let place = value.place;
        let Some(field) = fields.iter().find(|field| field.path == path) else {
            return Ok(());
        };
        if is_element(path) && standing.0 != value.set {
            standing = (value.set, uses.standing(value.set));
        }
        let stance = match standing.1 {
            Standing::Allowed if is_element(path) => Stance::Allows,
            Standing::Unused | Standing::Destination if is_element(path) => Stance::Spares,
            _ => value.stance.max(field.stance),
        };
        match value.entry {
            Some(entry) if field.is_chosen || stance == Stance::Allows => {
                found.judged(stance, entry, place)
            }
            Some(_) => {}
            // A row of column names may come first.
            None if !field.is_chosen
                || field.stance != Stance::Silent
                || place.as_ptr() < field.first.place.as_ptr() => {}
            None if value.is_decision
                || ["", "null"].contains(&place)
                || address::is_host_name(place) =>
            {
                found.omit(Omission::NoAddress, place);
            }
            None => found.damaged(place),
        }
        found.reaches(place).then_some(()).ok_or("")
    });
}
