//! Which candidates are valid (draft-you-isis-flowspec-extensions-02 section 4.1.2).

use isis_proto::{Route, Routing, SystemId};

use super::presence::Presence;
use super::{Candidate, Invalid, Learned, Path, Verdict};
use crate::Filter;

/// A candidate as the table keeps it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Claim {
    pub candidate: Candidate,
    /// A leaked copy whose leaker says that the original passed strict validation.
    pub is_vouched: bool,
    pub validity: Validity,
    /// Its originator announced it in the other level too, or links led there when it came.
    pub came_from_both_levels: bool,
    /// It came after its withdrawal had come by another way.
    pub is_late: bool,
}

impl Claim {
    /// Not yet validated.
    pub fn new(candidate: Candidate, is_vouched: bool) -> Self {
        Self {
            candidate,
            is_vouched,
            validity: Validity::Unreachable,
            came_from_both_levels: false,
            is_late: false,
        }
    }

    /// Where it lies, if it is valid and another system's.
    pub fn valid_place(&self) -> Option<Learned> {
        (self.candidate.source.learned()).filter(|_| self.validity == Validity::Valid)
    }

    /// Out of force for a reason that may pass by itself.
    pub fn is_in_doubt(&self) -> bool {
        matches!(self.validity, Validity::Unreachable | Validity::Late)
    }
}

/// Kept for each candidate, so it is small; [`Topology::explain`] gives the detail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Validity {
    Valid,
    Unreachable,
    Invalid,
    /// Valid, but for [`Claim::is_late`].
    Late,
}

/// What validation knows of the network.
#[derive(Debug)]
pub(super) struct Topology {
    pub own: SystemId,
    pub presence: Presence,
}

impl Topology {
    pub fn new(own: SystemId) -> Self {
        Self {
            own,
            presence: Presence::default(),
        }
    }

    pub fn validate(&self, filter: &Filter, claim: &Claim) -> Validity {
        match self.check(filter, claim) {
            Ok(()) if claim.is_late => Validity::Late,
            Ok(()) => Validity::Valid,
            Err(Fault::Unreachable) => Validity::Unreachable,
            Err(_) => Validity::Invalid,
        }
    }

    /// The verdict on a candidate that is not valid.
    pub fn explain(&self, filter: &Filter, claim: &Claim) -> Verdict {
        match self.check(filter, claim) {
            Err(Fault::Plain(invalid)) => Verdict::Invalid(invalid),
            Err(Fault::OthersRoute(route)) => Verdict::Invalid(Invalid::OthersRoute {
                route: route.prefix,
                originators: route.originators.to_vec(),
            }),
            Err(Fault::Unreachable) | Ok(()) => Verdict::Unreachable,
        }
    }

    fn check(&self, filter: &Filter, claim: &Claim) -> Result<(), Fault<'_>> {
        let learned = claim.candidate.source.learned();
        let routing: &Routing = match learned {
            None => &self.presence.routing,
            Some(from) => (self.presence.routing_for((from.level, from.lsp.system)))
                .ok_or(Fault::Unreachable)?,
        };
        if learned.is_some_and(|from| from.path != Path::Direct && from.originator == self.own) {
            return Err(Fault::Plain(Invalid::OwnEcho));
        }
        let strict = claim.candidate.strict;
        let Some(destination) = strict.then(|| filter.destination()).flatten() else {
            return Ok(());
        };
        let network = destination
            .network()
            .ok_or(Fault::Plain(Invalid::DestinationOffset))?;
        // The leaker sees the routes of both levels, and an overloaded one carries none across.
        if claim.is_vouched {
            return Ok(());
        }
        // Any other copy is checked against its leaker, as the one that brings the route here.
        let advertiser = learned.map_or(self.own, |from| from.lsp.system);
        let is_advertisers = |route: &Route| route.originators.contains(&advertiser);
        // A drain takes routes away, and must not take the rules with them.
        let route = (routing.connected_match(network)).ok_or(Fault::Plain(Invalid::NoRoute))?;
        match is_advertisers(route) || routing.best_match(network).is_some_and(is_advertisers) {
            true => Ok(()),
            false => Err(Fault::OthersRoute(route)),
        }
    }
}

/// [`Invalid`] without the allocation, since every route change validates every rule.
enum Fault<'a> {
    Unreachable,
    Plain(Invalid),
    OthersRoute(&'a Route),
}
