//! Keeps secrets out of messages that quote the configuration file.
//!
//! It works on the text, since a file that is being quoted may not parse.

use isis_flowspec::text::{Diagnostic, Span, nearest};

const SECRET_KEYS: [&str; 5] = ["secret", "password", "key", "keys", "md5"];

/// `text` with its secrets starred out, byte for byte, and `faults` without the values that they quote.
pub(super) fn secrets(text: &str, faults: &[Diagnostic]) -> (String, Vec<Diagnostic>) {
    let mut shown = String::with_capacity(text.len());
    let mut hidden: Vec<Span> = Vec::new();
    for (equals, _) in text.match_indices('=') {
        if equals < shown.len() {
            continue;
        }
        if let Some(span) = secret_after(text, equals) {
            shown.push_str(&text[shown.len()..span.start]);
            shown.extend(
                text[span.clone()]
                    .bytes()
                    .map(|byte| if byte == b'\n' { '\n' } else { '*' }),
            );
            hidden.push(span);
        }
    }
    shown.push_str(&text[shown.len()..]);

    let faults = faults.iter().cloned().map(|mut fault| {
        let touches =
            |secret: &Span| fault.span.start < secret.end && secret.start < fault.span.end;
        if let Some((_, expected)) = fault.message.rsplit_once(", expected ")
            && hidden.iter().any(touches)
        {
            fault.message = format!("expected {expected}");
        }
        fault
    });
    (shown, faults.collect())
}

/// The value after the `=` at `equals`, if its key is a secret's or looks like a slip for one.
fn secret_after(text: &str, equals: usize) -> Option<Span> {
    let before = text[..equals].trim_end_matches([' ', '\t', '"', '\'']);
    let key = before
        .rsplit(|c: char| !(c.is_alphanumeric() || c == '-' || c == '_'))
        .next()?;
    let key = key.to_ascii_lowercase();
    let is_secret =
        nearest(&key, SECRET_KEYS).is_some() || key.contains("secret") || key.contains("pass");
    if !is_secret || key.ends_with("file") || key.ends_with("id") || key == "passive" {
        return None;
    }
    let value = text[equals + 1..].trim_start_matches([' ', '\t']);
    let item = value
        .trim_start_matches(|c: char| c == '[' || (value.starts_with('[') && c.is_whitespace()));
    if item.starts_with(['{', ']']) {
        return None;
    }
    let start = text.len() - item.len();
    // A quote within the secret may be the very fault, so nothing on the line is trusted to end it.
    let closing = ["\"\"\"", "'''"].into_iter().find_map(|quotes| {
        let inside = item.strip_prefix(quotes)?;
        Some(inside.find(quotes).unwrap_or(inside.len()) + quotes.len())
    });
    let from = closing.unwrap_or(0);
    Some(start..start + item[from..].find('\n').map_or(item.len(), |end| from + end))
}
