//! Which candidates are valid (draft-you-isis-flowspec-extensions-02 section 4.1.2).

use std::time::{Duration, Instant};

use isis_proto::{Level, Route, Routing, SystemId};
use rustc_hash::FxHashMap;

use super::{Candidate, Invalid, Path, Verdict};
use crate::Filter;

/// Kept for each candidate, so it is small; [`Topology::explain`] gives the detail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Validity {
    Valid,
    Unreachable,
    Invalid,
}

/// What validation knows of the network.
#[derive(Debug)]
pub(super) struct Topology {
    pub own: SystemId,
    pub routing: Routing,
    /// Systems that were lost less than `unreachable-hold` ago, and when.
    lost: FxHashMap<(Level, SystemId), Instant>,
}

impl Topology {
    pub fn new(own: SystemId) -> Self {
        Self {
            own,
            routing: Routing::default(),
            lost: FxHashMap::default(),
        }
    }

    pub fn set_routing(&mut self, routing: Routing, now: Instant) {
        for level in Level::BOTH {
            let before = self.routing.levels[level].reachable().iter();
            let gone = before.filter(|&&system| !routing.levels[level].reaches(system));
            self.lost.extend(gone.map(|&system| ((level, system), now)));
        }
        self.lost
            .retain(|&(level, system), _| !routing.levels[level].reaches(system));
        self.routing = routing;
    }

    /// Returns whether any hold has ended.
    pub fn end_holds(&mut self, hold: Duration, now: Instant) -> bool {
        let before = self.lost.len();
        self.lost
            .retain(|_, since| now.saturating_duration_since(*since) < hold);
        self.lost.len() < before
    }

    pub fn next_hold_end(&self, hold: Duration) -> Option<Instant> {
        self.lost.values().min()?.checked_add(hold)
    }

    /// A held system's routes are gone, so its rules cannot be judged anew: they stay as they were `before`.
    pub fn validate(&self, filter: &Filter, candidate: &Candidate, before: Validity) -> Validity {
        if let Some(learned) = candidate.source.learned() {
            let (level, system) = (learned.level, learned.lsp.system);
            if self.lost.contains_key(&(level, system)) {
                return before;
            }
            if !self.routing.levels[level].reaches(system) {
                return Validity::Unreachable;
            }
        }
        match self.check(filter, candidate) {
            Ok(()) => Validity::Valid,
            Err(_) => Validity::Invalid,
        }
    }

    /// The verdict on a candidate that is not valid.
    pub fn explain(&self, filter: &Filter, candidate: &Candidate, validity: Validity) -> Verdict {
        match self.check(filter, candidate) {
            Err(Fault::Plain(invalid)) if validity == Validity::Invalid => {
                Verdict::Invalid(invalid)
            }
            Err(Fault::OthersRoute(route)) if validity == Validity::Invalid => {
                let originators = route.originators.to_vec();
                Verdict::Invalid(Invalid::OthersRoute {
                    route: route.prefix,
                    originators,
                })
            }
            _ => Verdict::Unreachable,
        }
    }

    fn check(&self, filter: &Filter, candidate: &Candidate) -> Result<(), Fault<'_>> {
        let learned = candidate.source.learned();
        if learned.is_some_and(|from| from.path != Path::Direct && from.originator == self.own) {
            return Err(Fault::Plain(Invalid::OwnEcho));
        }
        let Some(destination) = candidate.strict.then(|| filter.destination()).flatten() else {
            return Ok(());
        };
        let network = destination
            .network()
            .ok_or(Fault::Plain(Invalid::DestinationOffset))?;
        let route = self
            .routing
            .best_match(network)
            .ok_or(Fault::Plain(Invalid::NoRoute))?;
        // A leaked copy is checked against its leaker, which validated the original and is the
        // one that brings the route into this level.
        let advertiser = learned.map_or(self.own, |from| from.lsp.system);
        match route.originators.contains(&advertiser) {
            true => Ok(()),
            false => Err(Fault::OthersRoute(route)),
        }
    }
}

/// [`Invalid`] without the allocation, since every route change validates every rule.
enum Fault<'a> {
    Plain(Invalid),
    OthersRoute(&'a Route),
}
