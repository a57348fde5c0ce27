//! Walks through JSON, or Python's way to print the same, and reports each plain value with the path
//! of keys that leads to it.

use std::borrow::Cow;
use std::cell::LazyCell;

use crate::list::address::{self, Block, Entry};
use crate::list::names::{self, Role, is_any};
use crate::list::stance::Stance;
use crate::list::{is_complaint, short};

const DEEPEST: usize = 32;
/// Members of one object that are looked at together.
const MOST_MEMBERS: usize = 256;
/// Stands in a path for a key that is itself data.
pub const ANY_KEY: &str = "*";

pub enum Event<'p, 'a> {
    Value(&'p [&'a str], Value<'a>),
    /// The text of a rule in the output of `nft -j`.
    NftRule(&'a str),
}

#[derive(Clone, Default)]
pub struct Value<'a> {
    pub entry: Option<Entry>,
    pub place: &'a str,
    /// What its own record says of it.
    pub stance: Stance,
    /// It is what a decision of CrowdSec's is about.
    pub is_decision: bool,
    /// It stands in an array, or is a key.
    pub is_in_collection: bool,
    /// The last of nft's sets before it.
    pub set: &'a str,
}

/// What the text is like as a whole.
#[derive(Default)]
pub struct Outline<'a> {
    pub documents: usize,
    /// How many of them give the status of a request that failed.
    pub failures: usize,
    /// Some record has a text for people, and some such text is a server's complaint.
    pub has_message: bool,
    pub has_complaint: bool,
    /// It has the form of a list, even if no entry is in it.
    pub is_a_list: bool,
    /// The keys of the first few.
    pub empty_arrays: Vec<&'a str>,
}

type Sink<'s, 'a> = &'s mut dyn FnMut(Event<'_, 'a>) -> Outcome<()>;

/// An error has its place. `sink` may end the walk with one.
pub fn walk<'a>(text: &'a str, sink: Sink<'_, 'a>) -> Result<Outline<'a>, (&'a str, &'static str)> {
    let mut reader = Reader {
        rest: text,
        path: Vec::new(),
        set: "",
        stance: Stance::Silent,
        has_failed: false,
        outline: Outline::default(),
        sink,
    };
    while reader.peek().is_some() {
        if let Err(why) = reader.value() {
            let last = || text.trim_end().rsplit('\n').next().unwrap_or(text);
            return Err((reader.rest.lines().next().unwrap_or_else(last), why));
        }
        reader.outline.documents += 1;
        reader.outline.failures += usize::from(std::mem::take(&mut reader.has_failed));
    }
    Ok(reader.outline)
}

struct Reader<'a, 's> {
    rest: &'a str,
    path: Vec<&'a str>,
    set: &'a str,
    /// That of the last record.
    stance: Stance,
    /// The document gives the status of a request that failed.
    has_failed: bool,
    outline: Outline<'a>,
    sink: Sink<'s, 'a>,
}

type Outcome<T> = Result<T, &'static str>;

impl<'a> Reader<'a, '_> {
    /// The next punctuation mark or first character of a value. Commas and comments are skipped.
    fn peek(&mut self) -> Option<u8> {
        loop {
            self.rest = self.rest.trim_start_matches([' ', '\t', '\n', ',']);
            match self.rest.as_bytes() {
                [b'#' | b'`', ..] | [b'/', b'/', ..] => {
                    self.take(self.rest.find('\n').unwrap_or(self.rest.len()));
                }
                bytes => return bytes.first().copied(),
            }
        }
    }

    fn take(&mut self, length: usize) -> &'a str {
        let taken;
        (taken, self.rest) = self.rest.split_at(length);
        taken
    }

    fn skip(&mut self, mark: u8) -> bool {
        let is_there = self.peek() == Some(mark);
        self.take(is_there.into());
        is_there
    }

    /// Reads an array or an object, or else returns the string, number or word.
    fn value(&mut self) -> Outcome<Option<&'a str>> {
        if self.path.len() > DEEPEST {
            return Err("the JSON nests too deep for a list");
        }
        match self.peek().ok_or("the JSON is cut short")? {
            b'[' => self.array(false).map(|()| None),
            b'{' => self.object().map(|()| None),
            b'"' | b'\'' => self.string().map(Some),
            _ => {
                let is_part = |c: char| c.is_ascii_alphanumeric() || "+-.".contains(c);
                let word =
                    &self.rest[..self.rest.len() - self.rest.trim_start_matches(is_part).len()];
                if word.parse::<f64>().is_err() && !is_any(word, &["true", "false", "null", "None"])
                {
                    return Err("this is not JSON");
                }
                Ok(Some(self.take(word.len())))
            }
        }
    }

    /// Without its quotes, and with its escapes as they are.
    fn string(&mut self) -> Outcome<&'a str> {
        let (quote, mut escaped) = (self.rest.as_bytes()[0], false);
        let is_end = |byte: u8| {
            let ends = byte == quote && !escaped;
            escaped = byte == b'\\' && !escaped;
            ends
        };
        let length = self.rest.bytes().skip(1).position(is_end);
        let length = length.ok_or("the JSON is cut short")?;
        Ok(&self.take(length + 2)[1..=length])
    }

    /// An array in an array is a row, and each place in it a field of its own.
    fn array(&mut self, is_row: bool) -> Outcome<()> {
        const PLACES: [&str; 9] = ["1", "2", "3", "4", "5", "6", "7", "8", "9"];
        self.take(1);
        let key = self.path.last().copied();
        let (mut count, mut held) = (0, None);
        while !self.skip(b']') {
            let is_array = self.peek() == Some(b'[') && self.path.len() <= DEEPEST;
            let place = if is_row { PLACES[count.min(8)] } else { "" };
            self.path.push(place);
            let scalar = match is_array {
                true => self.array(true).map(|()| None),
                false => self.value(),
            }?;
            match (scalar, count, key) {
                // This is how nft writes a range.
                (Some(first), 0, Some("range")) => held = Some(first),
                (Some(last), 1, _) if let Some(first) = held.take() => {
                    self.note(Some(range(first, last)), first)?;
                }
                (Some(text), ..) => self.note(entry(text), text)?,
                (None, ..) => {}
            }
            if let Some(only) = held.take_if(|_| self.rest.trim_start().starts_with(']')) {
                self.note(entry(only), only)?;
            }
            self.path.pop();
            count += 1;
        }
        if count == 0 && self.outline.empty_arrays.len() < MOST_MEMBERS {
            let holds_entries =
                |key| ["data", ANY_KEY].contains(&key) || names::role(key) == Role::Entry;
            self.outline.is_a_list |= key.is_none_or(holds_entries);
            self.outline.empty_arrays.extend(key);
        }
        Ok(())
    }

    fn object(&mut self) -> Outcome<()> {
        let start = self.rest;
        self.take(1);
        let mut members = Vec::new();
        while !self.skip(b'}') {
            let quote = self.peek();
            let key = match quote {
                Some(b'"' | b'\'') => self.string()?,
                Some(_) => return Err("this is not JSON"),
                None => return Err("the JSON is cut short"),
            };
            if !self.skip(b':') {
                return Err("this is not JSON");
            }
            if self.path.is_empty()
                && names::is_any(key, &["error", "errors"])
                && !self.is_nothing()
            {
                return Err("this is an error message, not a list");
            }
            let as_entry = entry(key);
            let is_data = as_entry.is_some() || key.starts_with(|c: char| c.is_ascii_digit());
            // `fail2ban-client banned` gives each jail's name as the key of its addresses.
            let is_jail = quote == Some(b'\'')
                && self.path == [""]
                && members.is_empty()
                && self.peek() == Some(b'[');
            self.path
                .push(if is_data || is_jail { ANY_KEY } else { key });
            self.stance = Stance::Silent;
            let scalar = self.value()?;
            self.path.pop();
            if is_data {
                let stance = scalar.map_or(self.stance, |scalar| Stance::of("", scalar));
                self.send(Value {
                    entry: as_entry,
                    place: key,
                    stance,
                    is_in_collection: true,
                    ..Value::default()
                })?;
            }
            if key == "name" && self.path == ["nftables", "", "set"] {
                self.set = scalar.unwrap_or_default();
            }
            members.extend(scalar.map(|scalar| (if is_data { ANY_KEY } else { key }, scalar)));
            if members.len() == MOST_MEMBERS {
                self.record(&std::mem::take(&mut members))?;
            }
        }
        if self.path == ["nftables", "", "rule"] {
            (self.sink)(Event::NftRule(&start[..start.len() - self.rest.len()]))?;
        }
        self.record(&members)
    }

    /// Whether the next value is empty or false.
    fn is_nothing(&mut self) -> bool {
        self.peek();
        let marks = self.rest.chars().filter(|c| !c.is_whitespace());
        let start: String = marks.take(5).collect();
        ["null", "false", "0", "[]", "{}", "\"\""]
            .iter()
            .any(|nothing| start.starts_with(nothing))
    }

    /// Notes the plain members of one object, which may give an entry between them.
    fn record(&mut self, members: &[(&'a str, &'a str)]) -> Outcome<()> {
        // The last line of Spamhaus's lists.
        if members.contains(&("type", "metadata")) {
            self.outline.is_a_list = true;
            return Ok(());
        }
        self.note_status(members);
        let decision = decision(members);
        let stance = LazyCell::new(|| {
            Stance::of_all(members.iter().copied()).max(decision.unwrap_or_default())
        });
        if self.path.last() == Some(&ANY_KEY) {
            self.stance = *stance;
        }
        let is_bare = |value: &str| address::address(value).is_some();
        let last =
            (members.iter()).find(|(key, value)| is_bare(value) && names::role(key) == Role::Last);
        let length = LazyCell::new(|| {
            members
                .iter()
                .find(|(key, value)| match address::number::<u8>(value) {
                    Some(_) => {
                        names::role(key) == Role::Length || names::is_any(key, &["prefix", "cidr"])
                    }
                    None => is_bare(value) && names::role(key) == Role::Length,
                })
        });
        for member @ &(key, value) in members {
            let entry = match (address::address(value), last) {
                (None, _) => entry(value),
                (Some(_), Some(&(_, last))) if names::role(key) == Role::First => {
                    Some(range(value, last))
                }
                (Some(_), Some(last))
                    if last == member
                        && members
                            .iter()
                            .any(|(key, _)| names::role(key) == Role::First) =>
                {
                    continue;
                }
                (Some(network), _) => match *length {
                    Some(length) if length == member => continue,
                    Some((_, length)) => Some(address::with_length(network, length)),
                    None => entry(value),
                },
            };
            self.path.push(key);
            self.send(Value {
                stance: entry.as_ref().map_or(Stance::Silent, |_| *stance),
                entry,
                place: value,
                is_decision: decision.is_some() && key == "value",
                ..Value::default()
            })?;
            self.path.pop();
        }
        Ok(())
    }

    /// Notes what a record says of the request that fetched it.
    fn note_status(&mut self, members: &[(&str, &str)]) {
        const STATUS: [&str; 7] = [
            "status",
            "code",
            "statuscode",
            "status_code",
            "http_status",
            "result",
            "query_status",
        ];
        const MESSAGE: [&str; 6] = [
            "message",
            "msg",
            "detail",
            "error",
            "error_message",
            "errormessage",
        ];
        let has_failed = |&(key, value): &(&str, &str)| match () {
            () if is_any(key, &STATUS) => {
                matches!(address::number::<u16>(value), Some(400..600))
                    || is_any(value, &["error", "fail", "failed", "failure"])
            }
            () => is_any(key, &["success", "ok"]) && is_any(value, &["false"]),
        };
        let has_failed = members.iter().any(has_failed);
        let mut messages = members
            .iter()
            .filter(|(key, value)| is_any(key, &MESSAGE) && !["", "null", "false"].contains(value));
        let has_message = messages.clone().next().is_some();
        self.has_failed |=
            has_failed && self.path.is_empty() && (has_message || self.outline.documents == 0);
        self.outline.has_message |= has_message;
        // In a list, a message may give the reason for an entry.
        let is_of_request = has_failed || !self.path.contains(&"");
        self.outline.has_complaint |= is_of_request
            && !self.outline.has_complaint
            && messages.any(|(_, text)| is_complaint(text));
    }

    fn note(&mut self, entry: Option<Entry>, place: &'a str) -> Outcome<()> {
        self.send(Value {
            entry,
            place,
            is_in_collection: true,
            ..Value::default()
        })
    }

    fn send(&mut self, mut value: Value<'a>) -> Outcome<()> {
        value.set = self.set;
        value.is_in_collection |= self.path.iter().any(|key| ["", ANY_KEY, "1"].contains(key));
        (self.sink)(Event::Value(&self.path, value))
    }
}

/// What the record decides, if it is a decision of CrowdSec's. Only a ban that has time left blocks.
fn decision(members: &[(&str, &str)]) -> Option<Stance> {
    let get = |wanted: &str| Some(members.iter().find(|(key, _)| *key == wanted)?.1);
    let (_, _, kind, time) = (get("scope")?, get("value")?, get("type")?, get("duration")?);
    Some(match is_any(kind, &["ban"]) && !time.starts_with('-') {
        true => Stance::Blocks,
        false => Stance::Spares,
    })
}

fn entry(text: &str) -> Option<Entry> {
    let text = match text == short(text) && text.contains('\\') {
        true => Cow::Owned(
            text.replace("\\/", "/")
                .replace("\\u002f", "/")
                .replace("\\u002F", "/"),
        ),
        false => Cow::Borrowed(text),
    };
    address::parse(text.trim())
}

fn range(first: &str, last: &str) -> Entry {
    match address::address(first).zip(address::address(last)) {
        Some((first, last)) => Block::range(first, last),
        None => Err(format!(
            "`{}` and `{}` are not the ends of a range",
            short(first),
            short(last)
        )),
    }
}
