//! What SPF finds.

use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use smallvec::SmallVec;

use crate::{Level, PerLevel, SystemId};

/// Names one of a node's circuits. It is sent as the extended local circuit ID (RFC 5303), and as
/// the pseudonode number of a LAN, which is why it is never zero.
pub type CircuitId = std::num::NonZeroU8;

/// The first step of a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NextHop {
    pub circuit: CircuitId,
    pub neighbor: SystemId,
    /// The neighbour's address in the route's family, if its hellos give one.
    pub address: Option<IpAddr>,
}

/// The kinds of route, best first (RFC 5302 section 3.2, RFC 7775 section 3.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Preference {
    Level1,
    Level2,
    /// Carried down from level 2: the up/down bit is set.
    Level1Down,
    Level1ExternalMetric,
    Level2ExternalMetric,
    Level1DownExternalMetric,
    /// The default route toward the nearest attached routers.
    Attached,
}

/// The best way to one prefix within one level.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub prefix: IpNet,
    pub preference: Preference,
    pub metric: u32,
    /// Every reachable system that advertises the prefix, at any cost, in order. For the default
    /// route of level 1 these include the attached routers.
    pub originators: SmallVec<[SystemId; 2]>,
    /// All equal-cost first steps; none for a prefix of this node's own.
    pub next_hops: Arc<[NextHop]>,
}

impl Route {
    /// A route with no next hop, for a prefix that `originators` advertise.
    pub fn new(prefix: IpNet, preference: Preference, originators: &[SystemId]) -> Self {
        let mut originators = SmallVec::from_slice(originators);
        originators.sort_unstable();
        Self {
            prefix,
            preference,
            metric: 0,
            originators,
            next_hops: Arc::default(),
        }
    }

    pub fn level(&self) -> Level {
        match self.preference {
            Preference::Level2 | Preference::Level2ExternalMetric => Level::L2,
            _ => Level::L1,
        }
    }
}

/// The result of SPF in one level.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RouteTable {
    reachable: Vec<SystemId>,
    routes: Vec<Route>,
}

impl RouteTable {
    /// `routes` holds each prefix once.
    pub fn new(mut reachable: Vec<SystemId>, mut routes: Vec<Route>) -> Self {
        reachable.sort_unstable();
        routes.sort_unstable_by_key(|route| route.prefix);
        Self { reachable, routes }
    }

    /// The systems that pass the two-way check and have a fragment zero, this one included.
    pub fn reachable(&self) -> &[SystemId] {
        &self.reachable
    }

    pub fn reaches(&self, system: SystemId) -> bool {
        self.reachable.binary_search(&system).is_ok()
    }

    /// In order of prefix.
    pub fn routes(&self) -> &[Route] {
        &self.routes
    }

    pub fn get(&self, prefix: IpNet) -> Option<&Route> {
        let index = self
            .routes
            .binary_search_by_key(&prefix, |route| route.prefix);
        index.ok().map(|index| &self.routes[index])
    }

    /// The longest route that covers all of `prefix`.
    pub fn best_match(&self, prefix: IpNet) -> Option<&Route> {
        covering(prefix).find_map(|prefix| self.get(prefix))
    }
}

/// `prefix` and all that cover it, longest first.
fn covering(prefix: IpNet) -> impl Iterator<Item = IpNet> {
    std::iter::successors(Some(prefix.trunc()), IpNet::supernet)
}

/// The results of both levels. Cheap to clone.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Routing {
    /// A level that this node does not run is empty.
    pub levels: PerLevel<Arc<RouteTable>>,
}

impl Routing {
    /// The preferred route to exactly `prefix`.
    pub fn get(&self, prefix: IpNet) -> Option<&Route> {
        (self.levels.0.iter())
            .filter_map(|table| table.get(prefix))
            .min_by_key(|route| route.preference)
    }

    /// The route that traffic to all of `prefix` follows, whichever level it is from.
    pub fn best_match(&self, prefix: IpNet) -> Option<&Route> {
        covering(prefix).find_map(|prefix| self.get(prefix))
    }

    /// The preferred route to each prefix: level 1's in order, then level 2's.
    pub fn routes(&self) -> impl Iterator<Item = &Route> {
        Level::BOTH.into_iter().flat_map(move |level| {
            self.levels[level].routes.iter().filter(move |route| {
                let rival = self.levels[level.other()].get(route.prefix);
                rival.is_none_or(|rival| route.preference < rival.preference)
            })
        })
    }
}
