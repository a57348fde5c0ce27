//! The prefixes and expressions of a `match` block.

use std::net::IpAddr;

use super::names;
use super::syntax::Word;
use crate::text::Diagnostic;
use crate::{ComponentKind as Kind, Family, Operator, Prefix, PrefixError, Term, fragment};

/// Each keyword's component, and the family that the keyword itself implies.
pub const COMPONENTS: [(&str, (Kind, Option<Family>)); 19] = [
    ("destination", (Kind::Destination, None)),
    ("destination-ipv4", (Kind::Destination, None)),
    ("destination-ipv6", (Kind::Destination, None)),
    ("source", (Kind::Source, None)),
    ("source-ipv4", (Kind::Source, None)),
    ("source-ipv6", (Kind::Source, None)),
    ("protocol", (Kind::Protocol, None)),
    ("next-header", (Kind::Protocol, Some(Family::Ipv6))),
    ("port", (Kind::Port, None)),
    ("destination-port", (Kind::DestinationPort, None)),
    ("source-port", (Kind::SourcePort, None)),
    ("icmp-type", (Kind::IcmpType, None)),
    ("icmp-code", (Kind::IcmpCode, None)),
    ("tcp-flags", (Kind::TcpFlags, None)),
    ("packet-length", (Kind::PacketLength, None)),
    ("dscp", (Kind::Dscp, None)),
    ("traffic-class", (Kind::Dscp, Some(Family::Ipv6))),
    ("fragment", (Kind::Fragment, None)),
    ("flow-label", (Kind::FlowLabel, Some(Family::Ipv6))),
];

/// Longest first, and the empty one last.
const NUMERIC_OPERATORS: [(&str, Operator); 10] = [
    ("false", Operator::False),
    ("true", Operator::True),
    (">=", Operator::GreaterOrEqual),
    ("<=", Operator::LessOrEqual),
    ("!=", Operator::NotEqual),
    ("==", Operator::Equal),
    ("=", Operator::Equal),
    (">", Operator::Greater),
    ("<", Operator::Less),
    ("", Operator::Equal),
];
const BITMASK_OPERATORS: [(&str, Operator); 4] = [
    ("!=", Operator::NotAllOf),
    ("!", Operator::NoneOf),
    ("=", Operator::AllOf),
    ("", Operator::AnyOf),
];

/// `ADDRESS`, `ADDRESS/LENGTH` or `ADDRESS/LENGTH/OFFSET`.
pub fn prefix(word: Word<'_>) -> Result<Prefix, Diagnostic> {
    let bad = || {
        let error = word.error(format!("`{}` is not a prefix", word.text));
        error.help("write it as 192.0.2.0/24, 2001:db8::/32 or, with an offset, ::1/128/120")
    };
    let mut parts = word.text.split('/');
    let address: IpAddr = parts
        .next()
        .and_then(|part| part.parse().ok())
        .ok_or_else(bad)?;
    let mut number = |default| {
        parts
            .next()
            .map_or(Ok(default), str::parse)
            .map_err(|_| bad())
    };
    let (length, offset) = (number(Family::of(address).address_bits())?, number(0)?);
    if parts.next().is_some() {
        return Err(bad());
    }
    Prefix::new(address, length, offset).map_err(|error| {
        let diagnostic = word.error(error.to_string());
        match error {
            PrefixError::HostBits { network } => {
                let meant = network.to_string().replace(' ', "/");
                diagnostic.help(format!("did you mean `{meant}`?"))
            }
            _ => diagnostic,
        }
    })
}

/// How the values after a keyword are read.
#[derive(Clone, Copy)]
pub struct Operand {
    pub kind: Kind,
    /// ExaBGP puts a whole octet where FlowSpec has six bits of DSCP.
    pub is_traffic_class: bool,
}

impl Operand {
    /// Reads terms joined by `&`, as in `>200&<300`.
    pub fn terms(
        self,
        word: Word<'_>,
        warnings: &mut Vec<Diagnostic>,
    ) -> Result<Vec<Term>, Diagnostic> {
        let mut terms = Vec::new();
        for part in word.split('&') {
            if part.text.is_empty() {
                return Err(word.error("`&` needs a term on each side, with no spaces"));
            }
            let term = self.term(part)?;
            if term.value > self.kind.field_max() {
                let dscp = term.value & self.kind.value_mask();
                let message = format!("FlowSpec compares only six bits, so this means DSCP {dscp}");
                warnings.push(Diagnostic::warning(part.span(), message));
            }
            terms.push(if terms.is_empty() { term } else { term.and() });
        }
        Ok(terms)
    }

    fn term(self, word: Word<'_>) -> Result<Term, Diagnostic> {
        let operators: &[_] = if self.kind.is_bitmask() {
            &BITMASK_OPERATORS
        } else {
            &NUMERIC_OPERATORS
        };
        let (operator, value) = (operators.iter())
            .find_map(|&(sign, operator)| Some((operator, word.strip(sign)?)))
            .unwrap_or((Operator::Equal, word));
        if value.text.is_empty() {
            return match operator {
                Operator::True | Operator::False => Ok(Term::new(operator, 0)),
                _ => Err(word.error(format!("`{}` needs a value, with no space", word.text))),
            };
        }
        // ExaBGP sends an empty mask for this, which never matches.
        if self.kind == Kind::Fragment && value.is("not-a-fragment") {
            let negated = matches!(operator, Operator::NoneOf | Operator::NotAllOf);
            return Ok(Term::new(
                Operator::bitmask(!negated, false),
                fragment::ANY_FRAGMENT,
            ));
        }
        let value = if self.kind.is_bitmask() {
            value
                .split('+')
                .try_fold(0, |mask, bit| self.value(bit).map(|bit| mask | bit))?
        } else {
            self.value(value)?
        };
        Ok(Term::new(operator, value))
    }

    fn value(self, word: Word<'_>) -> Result<u64, Diagnostic> {
        let (kind, names) = (self.kind, names::of(self.kind));
        if let Some(value) = word.look_up(names) {
            return Ok(value);
        }
        let most = if self.is_traffic_class {
            0xff
        } else {
            kind.field_max()
        };
        match number(word) {
            Some(value) if value <= most => Ok(value),
            Some(_) => Err(word.error(format!("{kind} goes up to {most}"))),
            None => {
                let error = word.error(format!("`{}` is not a value of {kind}", word.text));
                let error = error.help(format!("write a number from 0 to {most}"));
                Err(error.suggest(word.text, names.iter().map(|(name, _)| *name)))
            }
        }
    }
}

/// Decimal, or hexadecimal after `0x`.
pub fn number(word: Word<'_>) -> Option<u64> {
    let (digits, radix) = word
        .strip("0x")
        .map_or((word.text, 10), |hex| (hex.text, 16));
    u64::from_str_radix(digits, radix)
        .ok()
        .filter(|_| !digits.starts_with('+'))
}
