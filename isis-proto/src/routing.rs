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
    /// The circuit to send on.
    pub circuit: CircuitId,
    /// The system to hand the packet to.
    pub neighbor: SystemId,
    /// The neighbour's address in the route's family, if its hellos give one.
    pub address: Option<IpAddr>,
}

/// The kinds of route, best first (RFC 5302 section 3.2, RFC 7775 section 3.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Preference {
    /// A route within the area, with an internal metric.
    Level1,
    /// A level-2 route with an internal metric.
    Level2,
    /// Carried down from level 2: the up/down bit is set.
    Level1Down,
    /// A route within the area, with an external metric.
    Level1ExternalMetric,
    /// A level-2 route with an external metric.
    Level2ExternalMetric,
    /// A route that was carried down from level 2, with an external metric.
    Level1DownExternalMetric,
    /// The default route toward the nearest attached routers.
    Attached,
}

/// The best way to one prefix within one level.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    /// The destination, with its host bits clear.
    pub prefix: IpNet,
    /// The kind of route, which is compared before the metric.
    pub preference: Preference,
    /// The cost of the path plus the prefix's metric. For an external metric, that metric alone.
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

    /// The level whose SPF found the route. One that was carried down counts as level 1.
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
    /// Systems that links connect, though overload bits or metrics leave no route to them.
    stranded: Vec<SystemId>,
    /// The prefixes that those advertise, each with all its connected originators.
    stranded_routes: Vec<Route>,
}

impl RouteTable {
    /// `routes` holds each prefix once.
    pub fn new(mut reachable: Vec<SystemId>, mut routes: Vec<Route>) -> Self {
        reachable.sort_unstable();
        routes.sort_unstable_by_key(|route| route.prefix);
        Self {
            reachable,
            routes,
            ..Self::default()
        }
    }

    /// Adds systems that are connected but have no route, and the prefixes that they advertise.
    #[must_use]
    pub fn with_stranded(mut self, mut systems: Vec<SystemId>, mut offers: Vec<Route>) -> Self {
        systems.sort_unstable();
        offers.sort_unstable_by_key(|offer| offer.prefix);
        let merge = |rivals: &[Route]| {
            let prefix = rivals[0].prefix;
            let all = || rivals.iter().chain(self.get(prefix));
            let preference = all()
                .map(|route| route.preference)
                .fold(rivals[0].preference, Ord::min);
            let originators: Vec<_> = all().flat_map(|route| route.originators.clone()).collect();
            let mut route = Route::new(prefix, preference, &originators);
            route.originators.dedup();
            route
        };
        self.stranded_routes = (offers.chunk_by(|a, b| a.prefix == b.prefix))
            .map(merge)
            .collect();
        self.stranded = systems;
        self
    }

    /// The systems that two-way links connect to this one, whatever overload bits and metrics lie
    /// between. Those steer traffic, and flooding ignores them. A LAN that is changing its DIS
    /// still connects its members.
    pub fn connected(&self) -> impl Iterator<Item = SystemId> {
        self.reachable.iter().chain(&self.stranded).copied()
    }

    /// Whether `system` is among the [`connected`](Self::connected).
    pub fn connects(&self, system: SystemId) -> bool {
        self.reaches(system) || self.stranded.binary_search(&system).is_ok()
    }

    /// The systems that pass the two-way check and have a fragment zero, this one included.
    pub fn reachable(&self) -> &[SystemId] {
        &self.reachable
    }

    /// Whether `system` is among the [`reachable`](Self::reachable) systems.
    pub fn reaches(&self, system: SystemId) -> bool {
        self.reachable.binary_search(&system).is_ok()
    }

    /// In order of prefix.
    pub fn routes(&self) -> &[Route] {
        &self.routes
    }

    /// The route to exactly `prefix`.
    pub fn get(&self, prefix: IpNet) -> Option<&Route> {
        find(&self.routes, prefix)
    }

    /// The longest route that covers all of `prefix`.
    pub fn best_match(&self, prefix: IpNet) -> Option<&Route> {
        covering(prefix).find_map(|prefix| self.get(prefix))
    }
}

fn find(routes: &[Route], prefix: IpNet) -> Option<&Route> {
    let index = routes.binary_search_by_key(&prefix, |route| route.prefix);
    index.ok().map(|index| &routes[index])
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

    /// As [`best_match`](Self::best_match), among all the [connected](RouteTable::connected)
    /// systems. It tells who advertises the prefix, and is not for forwarding.
    pub fn connected_match(&self, prefix: IpNet) -> Option<&Route> {
        covering(prefix).find_map(|prefix| {
            (self.levels.0.iter())
                .filter_map(|table| find(&table.stranded_routes, prefix).or(table.get(prefix)))
                .min_by_key(|route| route.preference)
        })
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
