//! Gathers what the readers find, within bounds, and judges the list as a whole.

use std::collections::BTreeSet;

use ipnet::IpNet;

use super::address::{Block, Entry};
use super::stance::Stance;
use super::{FIELD_HELP, List, short, span_in};
use crate::text::{Diagnostic, MOST_RULES, Span};

/// Reading stops after this many errors, since the text is then no list at all.
const MOST_ERRORS: usize = 100;
/// Prefixes that are kept before repeats are taken out.
const MOST_GATHERED: usize = 2 * MOST_RULES;
/// Prefixes in all, with their repeats, of which a few ranges can make very many.
const MOST_READ: usize = 4 * MOST_RULES;
const MOST_LIFTED: usize = MOST_RULES / 4;
const PROGRESS_STEP: usize = 1 << 18;

/// Why something in the file makes no rule.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Omission {
    Allowed,
    NotBlocked,
    Destination,
    NoAddress,
    NotInColumn,
    Lifted,
    UnusedSet,
    NotDelegated,
}

impl Omission {
    fn reason(self) -> &'static str {
        match self {
            Self::Allowed => "the file lets this address pass",
            Self::NotBlocked => "the file does not block this address",
            Self::Destination => "the file blocks this as a destination, and others as sources",
            Self::NoAddress => "there is no IP address here",
            Self::NotInColumn => "the column that was named holds no address here",
            Self::Lifted => "the file lifts the ban of this address",
            Self::UnusedSet => "no rule of the file blocks the set that holds this address",
            Self::NotDelegated => "the registry has given this block to nobody",
        }
    }
}

pub struct Found<'a> {
    text: &'a str,
    progress: &'a dyn Fn(usize),
    reported: usize,
    entries: Vec<IpNet>,
    read: usize,
    /// Entries that a later line has taken back.
    lifted: BTreeSet<IpNet>,
    /// What the file lets pass, with the start and the length of its place.
    exceptions: Vec<(IpNet, usize, u16)>,
    /// The first place of each kind, and how many there are.
    omissions: Vec<(Omission, Span, usize)>,
    diagnostics: Vec<Diagnostic>,
    errors: usize,
    /// The first thing in the file that is neither an entry nor a comment.
    other_text: Option<Span>,
    may_be_empty: bool,
}

impl<'a> Found<'a> {
    pub fn new(text: &'a str, progress: &'a dyn Fn(usize)) -> Self {
        Self {
            text,
            progress,
            reported: 0,
            entries: Vec::new(),
            read: 0,
            lifted: BTreeSet::new(),
            exceptions: Vec::new(),
            omissions: Vec::new(),
            diagnostics: Vec::new(),
            errors: 0,
            other_text: None,
            may_be_empty: false,
        }
    }

    /// Every `place` here is a slice of the text.
    pub fn span(&self, place: &str) -> Span {
        span_in(self.text, place)
    }

    /// Says whether it is worth reading on from `place`.
    pub fn reaches(&mut self, place: &str) -> bool {
        let at = self.span(place).start;
        if at >= self.reported + PROGRESS_STEP {
            self.reported = at;
            (self.progress)(at);
        }
        self.errors < MOST_ERRORS
    }

    pub fn count(&self) -> usize {
        self.entries.len()
    }

    /// Puts the entries so far in order for [`holds`](Self::holds), and says whether there has been
    /// no error.
    pub fn settle(&mut self) -> bool {
        self.entries.sort_unstable();
        self.errors == 0
    }

    pub fn holds(&self, block: Block) -> bool {
        (block.prefixes()).all(|net| self.entries.binary_search(&net).is_ok())
    }

    pub fn entry(&mut self, entry: Entry, place: &str) {
        match entry {
            _ if self.errors >= MOST_ERRORS => {}
            Ok(block) => block.prefixes().for_each(|net| {
                self.lifted.remove(&net);
                self.entries.push(net);
                self.read += 1;
            }),
            Err(message) => self.error(place, message, None),
        }
        if self.entries.len() > MOST_GATHERED {
            self.drop_repeats(place);
        }
        if self.read > MOST_READ {
            let message = format!(
                "the list has more than {MOST_READ} entries with their repeats, which is the limit"
            );
            self.give_up(place, message, "take the repeats out");
        }
    }

    /// An address of which the file says more than that it is there.
    pub fn judged(&mut self, stance: Stance, entry: Entry, place: &str) {
        match stance {
            Stance::Silent | Stance::Blocks => self.entry(entry, place),
            Stance::Spares => self.omit(Omission::NotBlocked, place),
            Stance::Allows => self.exception(entry, place),
            Stance::Lifts => {
                self.lifted
                    .extend(entry.into_iter().flat_map(Block::prefixes));
                self.omit(Omission::Lifted, place);
                if self.lifted.len() > MOST_LIFTED {
                    let message =
                        format!("the list lifts more than {MOST_LIFTED} bans, which is the limit");
                    self.give_up(place, message, "keep only the addresses to block");
                }
            }
        }
    }

    pub fn too_many(&mut self, place: &str, what: &str) {
        let message = format!("the list has more than {MOST_RULES} {what}, which is the limit");
        self.give_up(place, message, "merge neighboring entries into prefixes");
    }

    /// An error after which there is no use in reading on.
    pub fn give_up(&mut self, place: &str, message: String, help: &str) {
        self.error(place, message, Some(help));
        (self.entries, self.errors) = (Vec::new(), MOST_ERRORS);
    }

    fn drop_repeats(&mut self, place: &str) {
        self.entries.sort_unstable();
        self.entries.dedup();
        if self.entries.len() > MOST_RULES {
            self.too_many(place, "entries");
        }
    }

    /// An address that the file lets pass.
    pub fn exception(&mut self, entry: Entry, place: &str) {
        match entry {
            Ok(block) if block.is_everything() => {}
            Ok(_) if self.exceptions.len() >= MOST_RULES => {
                self.error(
                    place,
                    format!("the list has over {MOST_RULES} exceptions"),
                    None,
                );
            }
            Ok(block) => {
                let Span { start, end } = self.span(short(place));
                (self.exceptions).extend(
                    block
                        .prefixes()
                        .map(|net| (net, start, (end - start) as u16)),
                );
                self.omit(Omission::Allowed, place);
            }
            Err(message) => self.error(place, message, None),
        }
    }

    pub fn omit(&mut self, why: Omission, place: &str) {
        match self.omissions.iter_mut().find(|(kind, ..)| *kind == why) {
            Some((.., count)) => *count += 1,
            None => self.omissions.push((why, self.span(place), 1)),
        }
    }

    /// Notes text that is no entry. It is harmless beside entries, but in a file without any it
    /// shows that the file is no list.
    pub fn other_text(&mut self, place: &str) {
        let span = self.span(place);
        self.other_text.get_or_insert(span);
    }

    /// Notes that the text has the structure of a list, so that it may be empty.
    pub fn is_a_list(&mut self) {
        self.other_text = None;
    }

    /// Notes that the text is a report of the bans that stand, of which there may be none.
    pub fn may_be_empty(&mut self) {
        self.may_be_empty = true;
    }

    pub fn damaged(&mut self, place: &str) {
        let place = short(place);
        // Logs have this where they know no address, and lists that are made from logs keep it.
        if place
            .split(|c: char| c.is_whitespace() || ",;|#\"".contains(c))
            .any(|word| word == "::")
        {
            return self.omit(Omission::NoAddress, place);
        }
        let help = "mend it, or make the line a comment with `#`";
        self.error(
            place,
            format!("`{place}` is not an address, a prefix or a range"),
            Some(help),
        );
    }

    pub fn unclear(&mut self, place: &str, why: &str) {
        let help = format!(
            "{FIELD_HELP}: by its name in the header, by its number, or as `1-2` for the ends of a \
             range; a first line may also name the columns `ip` and `length`"
        );
        self.error(
            place,
            format!("it is unclear which field is the address: {why}"),
            Some(&help),
        );
    }

    pub fn not_a_list(&mut self, place: &str, why: &str) {
        let help = "if it was downloaded, the server may have sent an error page";
        self.give_up(place, why.into(), help);
    }

    pub fn error(&mut self, place: &str, message: String, help: Option<&str>) {
        if self.errors < MOST_ERRORS {
            self.errors += 1;
            self.diagnostics.push(Diagnostic {
                help: help.map(String::from),
                ..Diagnostic::error(self.span(place), message)
            });
        }
    }

    pub fn warn(&mut self, place: &str, message: String) {
        self.diagnostics
            .push(Diagnostic::warning(self.span(place), message));
    }

    pub fn finish(mut self) -> List {
        let text = self.text;
        self.drop_repeats(text.trim_end().rsplit('\n').next().unwrap_or(text));
        self.may_be_empty |= !self.entries.is_empty();
        self.entries.retain(|net| !self.lifted.contains(net));
        self.check_exceptions();
        if !self.may_be_empty && self.errors == 0 {
            if let Some((why, span, _)) = self.omissions.first() {
                let message = format!(
                    "nothing in the file is an address to block: {}",
                    why.reason()
                );
                self.error(&text[span.clone()], message, None);
            } else if let Some(span) = self.other_text.clone() {
                self.not_a_list(&text[span], "the file has text, but no address");
            }
        }
        for (why, span, count) in self.omissions.iter().filter(|_| self.errors == 0) {
            let others = match count - 1 {
                0 => String::new(),
                more => format!(", with {more} more like it"),
            };
            let message = format!("{}, so it is left out{others}", why.reason());
            self.diagnostics
                .push(Diagnostic::warning(span.clone(), message));
        }
        self.entries.shrink_to_fit();
        List {
            entries: self.entries,
            diagnostics: self.diagnostics,
        }
    }

    /// An exception inside an entry cannot just be left out: the entry would then block it.
    fn check_exceptions(&mut self) {
        let text = self.text;
        let lengths = BTreeSet::from_iter(self.entries.iter().map(IpNet::prefix_len));
        for (net, start, length) in std::mem::take(&mut self.exceptions) {
            let shorter = lengths.range(..=net.prefix_len()).rev();
            let mut around =
                shorter.filter_map(|&bits| Some(IpNet::new(net.addr(), bits).ok()?.trunc()));
            let span = start..start + usize::from(length);
            if let Some(entry) = around.find(|net| self.entries.binary_search(net).is_ok()) {
                let message = format!("this is an exception to {entry}, and a list can have none");
                let help = "take it out, and let it pass with `protect` or a rule that accepts it";
                self.error(&text[span], message, Some(help));
            }
        }
    }
}
