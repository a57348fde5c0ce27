//! ExaBGP's words, statements and blocks, with no regard to their meaning.

use crate::text::{Diagnostic, LONGEST_RULE, Span, too_long};

/// A real configuration nests five deep.
const DEEPEST: usize = 16;

#[derive(Clone, Copy, Debug)]
pub struct Word<'a> {
    pub text: &'a str,
    start: usize,
}

impl<'a> Word<'a> {
    pub fn span(self) -> Span {
        self.start..self.start + self.text.len()
    }

    /// Like ExaBGP's names, ignores letter case and takes `_` for `-`.
    pub fn is(self, name: &str) -> bool {
        let plain = |byte: u8| {
            if byte == b'_' {
                b'-'
            } else {
                byte.to_ascii_lowercase()
            }
        };
        self.text.bytes().map(plain).eq(name.bytes())
    }

    pub fn look_up<T: Copy>(self, table: &[(&str, T)]) -> Option<T> {
        table
            .iter()
            .find(|(name, _)| self.is(name))
            .map(|(_, value)| *value)
    }

    pub fn strip(self, prefix: &str) -> Option<Self> {
        let (head, text) = self.text.split_at_checked(prefix.len())?;
        let start = self.start + prefix.len();
        head.eq_ignore_ascii_case(prefix)
            .then_some(Self { text, start })
    }

    /// `separator` is ASCII.
    pub fn split(self, separator: char) -> impl Iterator<Item = Self> + use<'a> {
        self.text.split(separator).scan(self.start, |next, text| {
            let start = std::mem::replace(next, *next + text.len() + 1);
            Some(Self { text, start })
        })
    }

    pub fn error(self, message: impl Into<String>) -> Diagnostic {
        Diagnostic::error(self.span(), message)
    }

    pub fn unknown<'k>(self, what: &str, known: impl IntoIterator<Item = &'k str>) -> Diagnostic {
        self.error(format!("`{}` is not {what}", self.text))
            .suggest(self.text, known)
    }
}

/// Some words, ended by a semicolon, a line break or a block.
pub struct Item<'a> {
    pub first: Word<'a>,
    pub span: Span,
    words: Vec<Word<'a>>,
    pub block: Option<Block<'a>>,
}

impl<'a> Item<'a> {
    pub fn words(&self) -> Words<'_, 'a> {
        Words {
            rest: &self.words,
            last: self.first,
        }
    }

    pub fn block(&self) -> Result<Block<'a>, Diagnostic> {
        let last = self.words.last().unwrap_or(&self.first);
        let missing = || last.error(format!("expected `{{` after `{}`", last.text));
        self.block.ok_or_else(missing)
    }
}

/// A cursor over the words of an item.
#[derive(Clone, Copy)]
pub struct Words<'w, 'a> {
    rest: &'w [Word<'a>],
    last: Word<'a>,
}

impl<'w, 'a> Words<'w, 'a> {
    pub fn is_empty(&self) -> bool {
        self.rest.is_empty()
    }

    pub fn take_if(&mut self, wanted: impl Fn(&Word<'a>) -> bool) -> Option<Word<'a>> {
        let (word, rest) = self.rest.split_first().filter(|(word, _)| wanted(word))?;
        (self.rest, self.last) = (rest, *word);
        Some(*word)
    }

    pub fn take(&mut self, name: &str) -> Option<Word<'a>> {
        self.take_if(|word| word.is(name))
    }

    pub fn take_any(&mut self) -> Option<Word<'a>> {
        self.take_if(|_| true)
    }

    /// Moves up to the first wanted word, if there is one.
    pub fn skip_to(&mut self, wanted: impl Fn(&Word<'a>) -> bool) -> bool {
        let at = self.rest.iter().position(wanted);
        self.rest = &self.rest[at.unwrap_or(0)..];
        at.is_some()
    }

    /// The next word, which must be there.
    pub fn value(&mut self, what: &str) -> Result<Word<'a>, Diagnostic> {
        let last = self.last;
        self.take_any()
            .ok_or_else(|| last.error(format!("expected {what} after `{}`", last.text)))
    }

    /// One word, or several in brackets.
    pub fn list(&mut self) -> Result<Self, Diagnostic> {
        self.list_until(|_| true)
    }

    /// Words in brackets, or else one word and all after it up to the first that `ends` accepts.
    pub fn list_until(&mut self, ends: impl Fn(&Word<'a>) -> bool) -> Result<Self, Diagnostic> {
        let (all, last) = (self.rest, self.last);
        let open = self.value("a value")?;
        if open.text != "[" {
            while self.take_if(|word| !ends(word)).is_some() {}
            return Ok(Self {
                rest: &all[..all.len() - self.rest.len()],
                last,
            });
        }
        match self.rest.iter().position(|word| word.text == "]") {
            None => Err(open.error("this `[` is never closed")),
            // ExaBGP would drop the component, and so match more.
            Some(0) => Err(open.error("the list is empty")),
            Some(close) => {
                let inside = &self.rest[..close];
                self.rest = &self.rest[close + 1..];
                Ok(Self {
                    rest: inside,
                    last: open,
                })
            }
        }
    }
}

/// Reads the items from `start` to the first line break outside a block, and says where they end.
pub fn read_line(text: &str, start: usize) -> (usize, Result<Block<'_>, Diagnostic>) {
    let reader = Reader {
        text,
        at: start,
        depth: 0,
    };
    let (mut end, outcome) = Block::new(reader, None).check();
    if outcome.is_err() {
        end.skip_rest();
    }
    (end.at, outcome)
}

/// Items that are read only when they are asked for, since a block may hold millions.
#[derive(Clone, Copy)]
pub struct Block<'a> {
    reader: Reader<'a>,
    /// The brace that the items are inside.
    opening: Option<Word<'a>>,
    /// Its syntax is known to be sound, with that of the blocks in it.
    is_checked: bool,
    has_ended: bool,
}

impl<'a> Iterator for Block<'a> {
    type Item = Item<'a>;

    fn next(&mut self) -> Option<Item<'a>> {
        self.item().ok()?
    }
}

impl<'a> Block<'a> {
    fn new(reader: Reader<'a>, opening: Option<Word<'a>>) -> Self {
        Self {
            reader,
            opening,
            is_checked: false,
            has_ended: false,
        }
    }

    /// Reads to its end or its first fault, and gives a reader that stands there.
    fn check(self) -> (Reader<'a>, Result<Self, Diagnostic>) {
        let mut rest = self;
        let fault = std::iter::from_fn(|| rest.item().transpose()).find_map(Result::err);
        (
            rest.reader,
            fault.map_or(
                Ok(Self {
                    is_checked: true,
                    ..self
                }),
                Err,
            ),
        )
    }

    /// Passes the block that `opening` has just opened.
    fn inner(&mut self, opening: Word<'a>) -> Result<Self, Diagnostic> {
        let inner = Self::new(self.reader, Some(opening));
        if !self.is_checked {
            let outcome;
            (self.reader, outcome) = inner.check();
            return outcome;
        }
        while self.reader.depth >= inner.reader.depth && !self.reader.word().text.is_empty() {}
        Ok(Self {
            is_checked: true,
            ..inner
        })
    }

    fn item(&mut self) -> Result<Option<Item<'a>>, Diagnostic> {
        let mut words: Vec<Word<'a>> = Vec::new();
        let (mut in_list, mut length) = (false, 0);
        while !self.has_ended {
            let word = self.reader.word();
            let mut block = None;
            match (word.text, self.opening) {
                ("\n", Some(_)) if in_list => continue,
                ("\n", _) if !words.is_empty() && self.reader.skip_to_brace() => continue,
                ("{", _) if words.is_empty() => return Err(word.error("this block has no name")),
                ("{", _) if self.reader.depth > DEEPEST => {
                    return Err(word.error("blocks nest too deep"));
                }
                ("{", _) => block = Some(self.inner(word)?),
                ("}", None) => return Err(word.error("this `}` closes nothing")),
                ("", Some(opening)) => return Err(opening.error("this `{` is never closed")),
                ("" | "\n", None) | ("}", _) => self.has_ended = true,
                ("\n" | ";", _) => {}
                (text, _) => {
                    in_list = text == "[" || (in_list && text != "]");
                    words.push(word);
                    length += text.len();
                    if length > LONGEST_RULE {
                        return Err(too_long(words[0].start..self.reader.at));
                    }
                    continue;
                }
            }
            if let (Some(&first), Some(last)) = (words.first(), words.last()) {
                let span = first.start..block.map_or(last.span().end, |_| self.reader.at);
                return Ok(Some(Item {
                    first,
                    span,
                    words,
                    block,
                }));
            }
        }
        Ok(None)
    }
}

#[derive(Clone, Copy)]
struct Reader<'a> {
    text: &'a str,
    at: usize,
    depth: usize,
}

impl<'a> Reader<'a> {
    /// Passes blank lines if an opening brace comes after them.
    fn skip_to_brace(&mut self) -> bool {
        let mut ahead = *self;
        loop {
            let before = ahead;
            match ahead.word().text {
                "\n" => {}
                "{" => break *self = before,
                _ => return false,
            }
        }
        true
    }

    /// After an error, passes the open blocks, so that their lines are not taken for rules.
    fn skip_rest(&mut self) {
        while !matches!((self.word().text, self.depth), ("", _) | ("\n", 0)) {}
    }

    /// The next word or punctuation mark; empty at the end of the text.
    fn word(&mut self) -> Word<'a> {
        let bytes = self.text.as_bytes();
        let line_end = |from: usize| {
            from + bytes[from..]
                .iter()
                .take_while(|&&byte| byte != b'\n')
                .count()
        };
        loop {
            self.at = match bytes[self.at..] {
                [b'#', ..] => line_end(self.at),
                // A continued line, or a line break as an API program escapes it.
                [b'\\', b'\n' | b'n' | b't', ..] => self.at + 2,
                [b' ' | b'\t' | b'\r' | b',', ..] => self.at + 1,
                [quote @ (b'"' | b'\''), ..] => match self.free_text(quote) {
                    Some(word) => return word,
                    None => self.at + 1,
                },
                _ => break,
            };
        }
        let is_mark = |byte: u8| b"{}[];\n".contains(&byte);
        let length = match bytes[self.at..] {
            [] => 0,
            [first, ..] if is_mark(first) => 1,
            [_, ref rest @ ..] => {
                let inside = |&&byte: &&u8| !is_mark(byte) && !b" \t\r,#\"'\\".contains(&byte);
                1 + rest.iter().take_while(inside).count()
            }
        };
        let word = self.advance(length);
        match word.text {
            "{" => self.depth += 1,
            "}" => self.depth = self.depth.saturating_sub(1),
            _ => {}
        }
        word
    }

    /// A quoted description, password or name is one word, whatever is in it. Other quotes were
    /// meant for a shell, and count as blanks.
    fn free_text(&mut self, quote: u8) -> Option<Word<'a>> {
        const BEFORE: [&str; 6] = [
            "description",
            "password",
            "name",
            "run",
            "route",
            "shutdown",
        ];
        let before = self.text[..self.at].trim_end_matches([' ', '\t']);
        let ends_with = |keyword: &&str| {
            let tail = before.get(before.len().saturating_sub(keyword.len())..);
            tail.is_some_and(|tail| tail.eq_ignore_ascii_case(keyword))
        };
        if !BEFORE.iter().any(ends_with) {
            return None;
        }
        let inside = &self.text.as_bytes()[self.at + 1..];
        let close = inside
            .iter()
            .position(|&byte| byte == quote || byte == b'\n')?;
        (inside[close] == quote).then(|| self.advance(close + 2))
    }

    fn advance(&mut self, length: usize) -> Word<'a> {
        let start = self.at;
        self.at += length;
        Word {
            text: &self.text[start..self.at],
            start,
        }
    }
}
