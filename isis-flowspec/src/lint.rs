//! Finds filters that are valid but cannot be what their author meant.

use isis_ebpf::parse::is_extension;

use crate::fragment::{DONT_FRAGMENT, FIRST_FRAGMENT, IS_FRAGMENT, LAST_FRAGMENT};
use crate::{Component, ComponentKind, Family, Filter, Operator, Terms};

const TCP: u64 = 6;
const UDP: u64 = 17;

impl Filter {
    /// Why no packet can match, if none can.
    pub fn never_matches(&self) -> Option<String> {
        let family = self.family();
        let mut protocols: Option<(ComponentKind, Vec<u64>)> = None;
        for (kind, terms) in self.expressions() {
            if !sample_values(kind, family, terms).any(|value| terms.holds(value)) {
                return Some(format!("no {family} packet satisfies its {kind} values"));
            }
            let Some(mut needed) = protocols_with(kind, family) else {
                continue;
            };
            if let Some((other, possible)) = &protocols {
                needed.retain(|protocol| possible.contains(protocol));
                if needed.is_empty() {
                    return Some(format!("no packet has both {other} and {kind}"));
                }
            }
            protocols = Some((kind, needed));
        }

        let (kind, possible) = protocols?;
        let excludes = |kind, values: &[u64]| {
            self.terms(kind)
                .is_some_and(|terms| !values.iter().any(|&value| terms.holds(value)))
        };
        if excludes(ComponentKind::Protocol, &possible) {
            return Some(format!("its protocol has no {kind} in {family}"));
        }
        let mut with_header = fragment_states(family);
        with_header.retain(|state| state & IS_FRAGMENT == 0);
        excludes(ComponentKind::Fragment, &with_header)
            .then(|| format!("only the first fragment has {kind}, and it matches later ones alone"))
    }

    /// A component of several comparisons that every value satisfies, as `>=80 <=90` does where
    /// `>=80&<=90` was meant.
    pub fn always_true_component(&self) -> Option<ComponentKind> {
        self.expressions().find_map(|(kind, terms)| {
            let by_accident = terms.iter().count() > 1
                && terms.iter().all(|term| term.operator != Operator::True)
                && sample_values(kind, self.family(), terms).all(|value| terms.holds(value));
            by_accident.then_some(kind)
        })
    }

    /// Internal: an IPv6 extension header that the filter takes for a protocol. It either names
    /// that number, or leaves room for nothing but extension headers.
    #[doc(hidden)]
    pub fn extension_header_as_protocol(&self) -> Option<u8> {
        let terms = self
            .terms(ComponentKind::Protocol)
            .filter(|_| self.family() == Family::Ipv6)?;
        let compared = terms
            .iter()
            .filter(|term| matches!(term.operator, Operator::Equal | Operator::NotEqual));
        let mut named = compared.filter_map(|term| u8::try_from(term.value).ok());
        let mut matched = (0..=u8::MAX).filter(|&number| terms.holds(number.into()));
        named
            .find(|&number| is_extension(number))
            .or_else(|| matched.clone().all(is_extension).then(|| matched.next())?)
    }

    fn expressions(&self) -> impl Iterator<Item = (ComponentKind, Terms<'_>)> {
        self.components().filter_map(|component| match component {
            Component::Terms(kind, terms) => Some((kind, terms)),
            Component::Prefix(..) => None,
        })
    }
}

/// Sample values that packets can have. Together they produce every outcome of the expression.
fn sample_values(kind: ComponentKind, family: Family, terms: Terms<'_>) -> std::vec::IntoIter<u64> {
    let least = match (kind, family) {
        (ComponentKind::PacketLength, Family::Ipv4) => 20,
        (ComponentKind::PacketLength, Family::Ipv6) => 40,
        _ => 0,
    };
    let mut values: Vec<u64> = match kind {
        ComponentKind::Fragment => fragment_states(family),
        ComponentKind::TcpFlags => {
            let tested = terms.iter().fold(0, |bits, term| bits | term.value) & kind.field_max();
            let next_subset = |&bits: &u64| bits.checked_sub(1).map(|less| less & tested);
            std::iter::successors(Some(tested), next_subset).collect()
        }
        _ => terms
            .iter()
            .map(|term| term.value & kind.value_mask())
            .flat_map(|value| [value, value.saturating_add(1)])
            .chain([least])
            .collect(),
    };
    values.retain(|value| (least..=kind.field_max()).contains(value));
    values.into_iter()
}

fn fragment_states(family: Family) -> Vec<u64> {
    let mut states = vec![0, FIRST_FRAGMENT, IS_FRAGMENT, IS_FRAGMENT | LAST_FRAGMENT];
    if family == Family::Ipv4 {
        states.extend(
            states
                .clone()
                .into_iter()
                .map(|state| state | DONT_FRAGMENT),
        );
    }
    states
}

/// The protocols whose header has this field; `None` for a field of the IP header.
pub(crate) fn protocols_with(kind: ComponentKind, family: Family) -> Option<Vec<u64>> {
    use ComponentKind::*;
    match (kind, family) {
        (Port | DestinationPort | SourcePort, _) => Some(vec![TCP, UDP]),
        (TcpFlags, _) => Some(vec![TCP]),
        (IcmpType | IcmpCode, Family::Ipv4) => Some(vec![1]),
        (IcmpType | IcmpCode, Family::Ipv6) => Some(vec![58]),
        _ => None,
    }
}
