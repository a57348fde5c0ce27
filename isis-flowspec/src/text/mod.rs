//! Rule text: GoBGP's syntax with additions, and the way in to ExaBGP's.

mod diagnostic;

pub use diagnostic::{Diagnostic, Severity, Span, nearest, printable};

use crate::Rule;

/// What a text holds. Its rules are to be used only if no diagnostic is an error.
#[derive(Clone, Debug, Default)]
pub struct Parsed {
    /// In the order written, each with the place that made it.
    pub rules: Vec<(Rule, Span)>,
    pub diagnostics: Vec<Diagnostic>,
}
