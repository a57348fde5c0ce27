//! Messages that point at a place in a text.

use std::fmt::Write;
use std::ops::Range;

/// Byte offsets into the text that was parsed.
pub type Span = Range<usize>;

/// Characters shown on either side of the place, so that a huge line makes a small message.
const CONTEXT: usize = 120;

/// Whether a [`Diagnostic`] makes its text unusable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Severity {
    /// The text can be used, but may not do what its author meant.
    Warning,
    /// The text must not be used.
    Error,
}

/// What is wrong, where, and how to mend it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}{}", help.as_ref().map(|help| format!("; {help}")).unwrap_or_default())]
pub struct Diagnostic {
    /// Whether the text can still be used.
    pub severity: Severity,
    /// The part of the text that the caret marks.
    pub span: Span,
    /// What is wrong.
    pub message: String,
    /// How to mend it, if that is known.
    pub help: Option<String>,
}

impl Diagnostic {
    /// An error at `span`, with no help yet.
    pub fn error(span: Span, message: impl Into<String>) -> Self {
        Self {
            severity: Severity::Error,
            span,
            // It may quote a word of any length, and thousands may be kept.
            message: clip(&message.into(), 4 * CONTEXT).into(),
            help: None,
        }
    }

    /// A warning at `span`, with no help yet.
    pub fn warning(span: Span, message: impl Into<String>) -> Self {
        Self {
            severity: Severity::Warning,
            ..Self::error(span, message)
        }
    }

    /// Sets the advice on how to mend it, and replaces any earlier advice.
    pub fn help(self, help: impl Into<String>) -> Self {
        Self {
            help: Some(help.into()),
            ..self
        }
    }

    /// Suggests the known word nearest to `word`, if one is near; otherwise any help stays.
    pub fn suggest<'a>(self, word: &str, known: impl IntoIterator<Item = &'a str>) -> Self {
        match nearest(word, known) {
            Some(meant) => self.help(format!("did you mean `{meant}`?")),
            None => self,
        }
    }

    /// Whether it makes the text unusable.
    pub fn is_error(&self) -> bool {
        self.severity == Severity::Error
    }

    /// The message with the file's `name`, line `number` of `text`, and a caret under the place, which
    /// has `column` characters before it.
    pub(super) fn render(&self, name: &str, text: &str, number: usize, column: usize) -> String {
        let (before, rest) = text.split_at(text.floor_char_boundary(self.span.start));
        let shown = before.char_indices().rev().take(column.min(CONTEXT)).last();
        let lead = shown.map_or("", |(start, _)| &before[start..]);
        let rest = clip(rest, CONTEXT).lines().next().unwrap_or_default();
        let line = printable(&format!("{lead}{rest}"));
        let marked = &rest[..rest.floor_char_boundary(self.span.len())];

        let severity = match self.severity {
            Severity::Warning => "warning",
            Severity::Error => "error",
        };
        let margin = " ".repeat(number.to_string().len());
        let mut out = format!(
            "{}:{number}:{}: {severity}: {}\n {number} | {line}\n {margin} | {}{}",
            printable(name),
            column + 1,
            printable(clip(&self.message, 4 * CONTEXT)),
            " ".repeat(lead.chars().count()),
            "^".repeat(marked.chars().count().clamp(1, CONTEXT)),
        );
        if let Some(help) = &self.help {
            let _ = write!(
                out,
                "\n {margin} = help: {}",
                printable(clip(help, 4 * CONTEXT))
            );
        }
        out
    }
}

/// The known word of which `word` is most likely a misspelling.
pub fn nearest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word = clip(word, 64).to_ascii_lowercase().replace('_', "-");
    known
        .into_iter()
        .map(|candidate| (strsim::jaro_winkler(&word, candidate), candidate))
        .filter(|(likeness, _)| *likeness > 0.8)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, candidate)| candidate)
}

/// `text` with each character that a terminal would act on replaced by one harmless character.
pub fn printable(text: &str) -> String {
    text.chars()
        .map(|character| match character {
            '\t' => ' ',
            '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => char::REPLACEMENT_CHARACTER,
            control if control.is_control() => char::REPLACEMENT_CHARACTER,
            other => other,
        })
        .collect()
}

fn clip(text: &str, characters: usize) -> &str {
    text.char_indices()
        .nth(characters)
        .map_or(text, |(end, _)| &text[..end])
}
