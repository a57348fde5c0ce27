//! Reads what follows a component's keyword: a prefix or an expression.

use std::net::IpAddr;

use super::words::{Word, Words, is_gap};
use super::{Diagnostic, names};
use crate::{ComponentKind, Family, Operator, Prefix, PrefixError, Term, Width, fragment, nlri};

/// Reads `ADDRESS[/LENGTH[/OFFSET]] [OFFSET]`, or RFC 8956's `ADDRESS/OFFSET-LENGTH`.
pub(super) fn prefix(
    word: Word<'_>,
    words: &mut Words<'_>,
    warnings: &mut Vec<Diagnostic>,
) -> Result<Prefix, Diagnostic> {
    let malformed = || {
        word.error(format!("`{}` is not an IP prefix", word.text))
            .help("write one like 203.0.113.0/24, 203.0.113.7 or 2001:db8::/32")
    };
    let mut parts = word.text.splitn(3, '/');
    let address: IpAddr = parts
        .next()
        .and_then(|text| text.parse().ok())
        .ok_or_else(malformed)?;
    let bit_count = |text: &str| text.parse::<u8>().map_err(|_| malformed());
    let (length, offset) = match (parts.next(), parts.next()) {
        (Some(bits), None) if let Some((offset, length)) = bits.split_once('-') => {
            (Some(length), Some(offset))
        }
        other => other,
    };
    let length = length.map_or(Ok(Family::of(address).address_bits()), bit_count)?;
    let mut span = word.span();
    let offset = match offset {
        Some(text) => bit_count(text)?,
        None => match words.next_if(|next| is_decimal(next.text)) {
            Some(next) => {
                span.end = next.end();
                next.text
                    .parse()
                    .map_err(|_| next.error("an offset is below 128"))?
            }
            None => 0,
        },
    };
    match Prefix::new(address, length, offset) {
        Ok(prefix) => Ok(prefix),
        // Only skipped bits are set, as is usual in GoBGP's whole-prefix notation.
        Err(PrefixError::HostBits { network }) if Prefix::new(address, length, 0).is_ok() => {
            let message = format!("the first {offset} bits are skipped, so this is `{network}`");
            warnings.push(Diagnostic::warning(span, message));
            Ok(network)
        }
        Err(PrefixError::HostBits { network }) => {
            Err(
                Diagnostic::error(span, format!("`{}` has host bits set", word.text)).help(
                    format!("did you mean the network `{network}`, or the host `{address}`?"),
                ),
            )
        }
        Err(error) => Err(Diagnostic::error(span, error.to_string())),
    }
}

/// Reads terms such as `==53 >=512&<=1500`, `1024-2048` or `=S&!A`.
pub(super) fn terms(kind: ComponentKind, mut rest: Word<'_>) -> Result<Vec<Term>, Diagnostic> {
    let is_sign = |byte| matches!(byte, b'=' | b'<' | b'>' | b'!');
    let is_separator = |byte| is_gap(byte) || byte == b',';
    let (mut terms, mut was_bound) = (Vec::new(), false);
    loop {
        let separator = rest.take_while(is_separator);
        if rest.text.is_empty() {
            return Ok(terms);
        }
        let start = rest.start;
        let and = !rest.take_while(|byte| byte == b'&').text.is_empty();
        let signs = rest
            .take_while(|byte| is_sign(byte) || is_gap(byte))
            .text
            .bytes();
        let sign: String = signs
            .filter(|&byte| is_sign(byte))
            .map(char::from)
            .collect();
        let value = rest.take_while(|byte| !(is_separator(byte) || is_sign(byte) || byte == b'&'));
        let fault = |message: String| Diagnostic::error(start..value.end(), message);
        if value.text.is_empty() {
            return Err(fault("a value must follow the operator".into()));
        }
        if !and && separator.text.is_empty() && !terms.is_empty() {
            return Err(fault("two comparisons run together".into())
                .help("put `&` between them if both must hold, or a space if either may"));
        }
        let digits = value.text.bytes().take_while(u8::is_ascii_digit).count();
        // `80,443` is a list, but `>=1,500` read as one would match every packet.
        if (separator.text, digits, value.start) == (",", 3, start)
            && (was_bound || value.text.starts_with('0') || kind == ComponentKind::PacketLength)
        {
            return Err(fault("the comma may part two values, or thousands".into())
                .help("write a number without one, and put a space between values"));
        }
        was_bound = sign.contains(['<', '>', '!']);
        let operator = operator(kind, &sign).ok_or_else(|| {
            let known = if kind.is_bitmask() {
                "=, ! and !="
            } else {
                "==, !=, <, <=, > and >="
            };
            fault(format!("`{sign}` is not an operator of {kind}")).help(format!("it has {known}"))
        })?;
        let first = terms.len();
        // Each takes at least two octets.
        if 2 * first > nlri::MAX_LENGTH {
            return Err(fault(format!(
                "too many values: a filter is at most {} octets",
                nlri::MAX_LENGTH
            )));
        }
        match value
            .text
            .split_once('-')
            .filter(|(low, high)| is_decimal(low) && is_decimal(high))
        {
            Some(_) if kind.is_bitmask() || operator != Operator::Equal => {
                return Err(fault("a range cannot stand here".into())
                    .help("to exclude one, write what lies outside it: `<1024 >2048`"));
            }
            Some(ends) => terms.extend(range(kind, value, ends)?),
            None => terms.push(term(kind, operator, value)?),
        }
        terms[first].and = and;
    }
}

fn operator(kind: ComponentKind, sign: &str) -> Option<Operator> {
    Some(match (kind.is_bitmask(), sign) {
        (true, "") => Operator::AnyOf,
        (true, "=" | "==") => Operator::AllOf,
        (true, "!") => Operator::NoneOf,
        (true, "!=" | "=!") => Operator::NotAllOf,
        (false, "" | "=" | "==") => Operator::Equal,
        (false, "!" | "!=" | "=!") => Operator::NotEqual,
        (false, "<") => Operator::Less,
        (false, "<=") => Operator::LessOrEqual,
        (false, ">") => Operator::Greater,
        (false, ">=") => Operator::GreaterOrEqual,
        _ => return None,
    })
}

fn range(kind: ComponentKind, word: Word<'_>, ends: (&str, &str)) -> Result<[Term; 2], Diagnostic> {
    let low = term(
        kind,
        Operator::GreaterOrEqual,
        Word {
            text: ends.0,
            ..word
        },
    )?;
    let high_word = Word {
        text: ends.1,
        start: word.end() - ends.1.len(),
    };
    let high = term(kind, Operator::LessOrEqual, high_word)?;
    if low.value > high.value {
        return Err(word
            .error("the range runs backwards")
            .help(format!("did you mean `{}-{}`?", high.value, low.value)));
    }
    Ok([low, high.and()])
}

fn term(kind: ComponentKind, operator: Operator, word: Word<'_>) -> Result<Term, Diagnostic> {
    if is_decimal(word.text) {
        let most = kind.field_max();
        let value = word.text.parse().ok().filter(|value| *value <= most);
        return value
            .map(|value| Term::new(operator, value))
            .ok_or_else(|| {
                word.error(format!(
                    "{kind} goes from 0 to {most}, not to {}",
                    word.text
                ))
            });
    }
    if let Some(digits) = word
        .text
        .strip_prefix("0x")
        .or_else(|| word.text.strip_prefix("0X"))
    {
        // Hexadecimal says exactly what is on the wire: the number of digits gives the width.
        let width = Width::ALL
            .into_iter()
            .find(|width| 2 * width.octets() >= digits.len());
        let value = u64::from_str_radix(digits, 16)
            .ok()
            .filter(|_| !digits.starts_with('+'));
        return match (value, width.filter(|width| *width <= kind.widest())) {
            (Some(value), Some(width)) => Ok(Term {
                width,
                ..Term::new(operator, value)
            }),
            _ => Err(word.error(format!(
                "{kind} takes at most {} hexadecimal digits",
                2 * kind.widest().octets()
            ))),
        };
    }
    if kind == ComponentKind::Fragment && word.is(names::NOT_A_FRAGMENT) {
        let negated = matches!(operator, Operator::NoneOf | Operator::NotAllOf);
        return Ok(Term::new(
            Operator::bitmask(!negated, false),
            fragment::ANY_FRAGMENT,
        ));
    }
    if kind.is_bitmask() {
        let mask = word
            .text
            .split('+')
            .try_fold(0, |mask, name| Some(mask | flags(kind, name)?));
        return mask
            .map(|mask| Term::new(operator, mask))
            .ok_or_else(|| unknown(kind, word));
    }
    let (name, ignored) = word.text.split_once(':').unwrap_or((word.text, "0"));
    for constant in [Operator::True, Operator::False] {
        if name.eq_ignore_ascii_case(names::sign(constant))
            && operator == Operator::Equal
            && !ignored.contains(':')
        {
            return term(
                kind,
                constant,
                Word {
                    text: ignored,
                    start: word.start,
                },
            );
        }
    }
    named(kind, word.text)
        .map(|value| Term::new(operator, value))
        .ok_or_else(|| unknown(kind, word))
}

fn named(kind: ComponentKind, word: &str) -> Option<u64> {
    names::of(kind)
        .find(|(name, _)| name.eq_ignore_ascii_case(word))
        .map(|(_, value)| value)
}

/// A flag's name, or TCP flags by their letters.
fn flags(kind: ComponentKind, word: &str) -> Option<u64> {
    named(kind, word).or_else(|| {
        let bit = |letter: char| names::TCP_FLAG_LETTERS.find(letter.to_ascii_uppercase());
        word.chars()
            .try_fold(0, |mask, letter| Some(mask | 1 << bit(letter)?))
            .filter(|mask| kind == ComponentKind::TcpFlags && *mask != 0)
    })
}

/// The word may as well be a misspelt keyword as a bad value.
fn unknown(kind: ComponentKind, word: Word<'_>) -> Diagnostic {
    let values = names::of(kind)
        .map(|(name, _)| name)
        .chain((kind == ComponentKind::Fragment).then_some(names::NOT_A_FRAGMENT));
    let values: Vec<_> = values.collect();
    let help = match kind {
        ComponentKind::TcpFlags => "the flags are F, S, R, P, A, U, E and C".into(),
        ComponentKind::Fragment => format!("it takes {}", values.join(", ")),
        ComponentKind::Protocol => format!("it takes a number or {}", values.join(", ")),
        _ => "it takes numbers, comparisons and ranges, as in `53 >=512&<=1500 1024-2048`".into(),
    };
    let error = word
        .error(format!("`{}` is not a value of {kind}", word.text))
        .help(help);
    super::line::misplaced(word).unwrap_or_else(|| {
        error.suggest(
            word.text,
            values.into_iter().chain(super::line::match_keywords()),
        )
    })
}

pub(super) fn is_decimal(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}
