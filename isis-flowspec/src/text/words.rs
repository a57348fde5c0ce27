//! Splits a rule into words that remember their place.

use super::{Diagnostic, Span};

/// A piece of the text.
#[derive(Clone, Copy, Debug)]
pub(super) struct Word<'a> {
    pub text: &'a str,
    pub start: usize,
}

impl<'a> Word<'a> {
    pub fn end(self) -> usize {
        self.start + self.text.len()
    }

    pub fn span(self) -> Span {
        self.start..self.end()
    }

    pub fn is(self, keyword: &str) -> bool {
        self.text.eq_ignore_ascii_case(keyword)
    }

    pub fn is_any(self, keywords: &[&str]) -> bool {
        keywords.iter().any(|keyword| self.is(keyword))
    }

    pub fn error(self, message: impl Into<String>) -> Diagnostic {
        Diagnostic::error(self.span(), message)
    }

    /// Takes the leading ASCII characters that `wanted` accepts; there may be none.
    pub fn take_while(&mut self, wanted: impl Fn(u8) -> bool) -> Word<'a> {
        let stop = self.text.bytes().position(|byte| !wanted(byte));
        let (taken, rest) = self.text.split_at(stop.unwrap_or(self.text.len()));
        let taken = Word {
            text: taken,
            start: self.start,
        };
        *self = Word {
            text: rest,
            start: taken.end(),
        };
        taken
    }
}

/// Quotes and backslashes protect operators from a shell, and mean nothing here.
pub(super) fn is_gap(byte: u8) -> bool {
    byte.is_ascii_whitespace() || matches!(byte, b'\'' | b'"' | b'\\')
}

/// The words of one rule that are still to be read.
#[derive(Clone, Copy, Debug)]
pub(super) struct Words<'a>(pub Word<'a>);

impl<'a> Words<'a> {
    pub fn peek(mut self) -> Option<Word<'a>> {
        self.next()
    }

    pub fn next_if(&mut self, wanted: impl FnOnce(Word<'a>) -> bool) -> Option<Word<'a>> {
        let mut ahead = *self;
        let word = ahead.next().filter(|word| wanted(*word))?;
        *self = ahead;
        Some(word)
    }

    /// The word after `keyword`, which must be there.
    pub fn argument(&mut self, keyword: Word<'_>, what: &str) -> Result<Word<'a>, Diagnostic> {
        self.next()
            .ok_or_else(|| keyword.error(format!("`{}` needs {what}", keyword.text)))
    }

    /// Takes every word before the first that `stop` accepts, as one piece.
    pub fn until(&mut self, stop: impl Fn(Word<'a>) -> bool) -> Word<'a> {
        let all = self.0;
        while self.next_if(|word| !stop(word)).is_some() {}
        Word {
            text: &all.text[..self.0.start - all.start],
            start: all.start,
        }
    }
}

impl<'a> Iterator for Words<'a> {
    type Item = Word<'a>;

    fn next(&mut self) -> Option<Word<'a>> {
        self.0.take_while(is_gap);
        Some(self.0.take_while(|byte| !is_gap(byte))).filter(|word| !word.text.is_empty())
    }
}
