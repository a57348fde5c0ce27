//! Keeps the next hop toward each redirect target in step with the kernel's routes and neighbours.

mod outcomes;
mod resolve;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv6Addr};
use std::time::Instant;

use anyhow::{Context, Result};
use aya::maps::{HashMap, Map, MapData};
use isis_ebpf::maps::{MAX_NEXT_HOPS, NextHop};
use isis_ebpf::redirect::{Tunnel, way};
use serde::{Deserialize, Serialize};
use tracing::{info, warn};

pub use self::outcomes::SETTLING_TIME;
use self::outcomes::{OutcomeMap, RecentFailures};
use self::resolve::Resolver;
use super::RedirectViaRouter;
use super::interfaces::PORTS;
use super::network::Network;
use super::pins::Pins;

const NEXT_HOPS: &str = "next_hops";
const TUNNELS: &str = "tunnels";
const OUTCOMES: &str = "outcomes";
/// The maps of redirects and copies that pass from one run to the next.
pub const PINS: &[&str] = &[NEXT_HOPS, TUNNELS, OUTCOMES, PORTS, "orders"];

/// Half the map, so that an old and a new rule set fit together. Further targets do not resolve.
pub const MAX_TARGETS: usize = MAX_NEXT_HOPS / 2;

/// How packets reach one redirect target, or why they do not.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NextHopStatus {
    /// The address that rules redirect or copy to.
    pub target: IpAddr,
    /// It has a next hop, so packets can be sent to it.
    pub resolved: bool,
    /// The outgoing interface, if a route was found.
    pub interface: Option<String>,
    /// The neighbour that packets are sent to: the target itself, or a router.
    pub via: Option<IpAddr>,
    /// Why it does not resolve, or why packets have lately not been sent to it.
    pub problem: Option<String>,
    /// It has a route, which `redirect-via-router` rules out.
    #[serde(default)]
    pub skipped: bool,
    /// Packets travel in GRE, from this address.
    #[serde(default)]
    pub gre_source: Option<IpAddr>,
}

/// How packets reach a target: the entry for the program's map, and its status for people.
pub struct Way {
    hop: NextHop,
    status: NextHopStatus,
}

impl Way {
    fn unresolved(target: IpAddr) -> Self {
        Self {
            hop: NextHop {
                target: octets(target),
                ..NextHop::default()
            },
            status: NextHopStatus {
                target,
                resolved: false,
                interface: None,
                via: None,
                problem: None,
                skipped: false,
                gre_source: None,
            },
        }
    }

    /// Whether packets of a usual shape need it, wherever they come in.
    pub fn needs_companion(&self) -> bool {
        /// Any driver puts a packet of this size in one buffer.
        const USUAL_MTU: u32 = 1500;
        let has = |flag| self.hop.through_tc & flag != 0;
        has(way::COMPANION) || has(way::ONE_BUFFER) && self.hop.mtu > USUAL_MTU
    }
}

struct Tracked {
    key: u32,
    /// As the maps have it.
    way: Way,
    failures: RecentFailures,
}

pub struct NextHops {
    hops: HashMap<MapData, u32, [u8; size_of::<NextHop>()]>,
    tunnels: HashMap<MapData, u32, [u8; size_of::<Tunnel>()]>,
    outcome_map: OutcomeMap,
    targets: BTreeMap<IpAddr, Tracked>,
    /// Those that there is no room for.
    left_out: Vec<IpAddr>,
}

impl NextHops {
    /// Takes over the entries of an earlier run, whose keys its rules' records hold.
    pub fn open(pins: &Pins) -> Result<Self> {
        let map = |name| pins.map(name).map(Map::HashMap);
        let mut this = Self {
            hops: map(NEXT_HOPS)?.try_into()?,
            tunnels: map(TUNNELS)?.try_into()?,
            outcome_map: OutcomeMap::new(pins.array(OUTCOMES)?.memory()?),
            targets: BTreeMap::new(),
            left_out: Vec::new(),
        };
        for (key, bytes) in this.hops.iter().collect::<Result<Vec<_>, _>>()? {
            let hop: NextHop = bytemuck::cast(bytes);
            let way = Way::unresolved(Ipv6Addr::from(hop.target).to_canonical());
            this.track(key, Way { hop, ..way });
        }
        Ok(this)
    }

    fn track(&mut self, key: u32, way: Way) {
        self.outcome_map.watch(key);
        let failures = RecentFailures::new(&self.outcome_map.outcomes(key));
        self.targets
            .insert(way.status.target, Tracked { key, way, failures });
    }

    /// Starts to follow those of `wanted` that there is room for. Returns whether any was new.
    pub fn add(&mut self, wanted: &BTreeSet<IpAddr>) -> Result<bool> {
        let taken: BTreeSet<_> = self.targets.values().map(|tracked| tracked.key).collect();
        let (known, new): (Vec<IpAddr>, Vec<_>) =
            wanted.iter().partition(|target| self.key(**target) != 0);
        let room = MAX_TARGETS.saturating_sub(known.len());
        if new.len() > room {
            warn!(
                limit = MAX_TARGETS,
                "too many redirect targets; redirects to the rest are skipped"
            );
        }
        let keys = (1..).filter(|key| !taken.contains(key));
        for (&target, key) in new.iter().take(room).zip(keys) {
            let way = Way::unresolved(target);
            self.hops
                .insert(key, bytemuck::cast::<_, [u8; _]>(way.hop), 0)
                .context("cannot add a next hop")?;
            self.track(key, way);
        }
        Ok(!new.is_empty())
    }

    /// Forgets all targets but `wanted`.
    pub fn keep_only(&mut self, wanted: &BTreeSet<IpAddr>) {
        self.targets.retain(|target, tracked| {
            if wanted.contains(target) {
                return true;
            }
            // It fails where there is none.
            let _ = self.tunnels.remove(&tracked.key);
            self.hops.remove(&tracked.key).is_err()
        });
        let left_out = wanted.iter().filter(|target| self.key(**target) == 0);
        self.left_out = left_out.take(MAX_TARGETS).copied().collect();
    }

    /// The key for a rule's record; zero for a target that is not followed.
    pub fn key(&self, target: IpAddr) -> u32 {
        self.targets
            .get(&target.to_canonical())
            .map_or(0, |tracked| tracked.key)
    }

    /// The way to every target as things are now. `attached` are the interfaces whose packets meet
    /// our program.
    pub fn resolve(
        &self,
        network: &mut Network,
        attached: &BTreeSet<u32>,
        via_router: RedirectViaRouter,
    ) -> Vec<Way> {
        let mut resolver = Resolver::new(network, attached, via_router);
        let targets = self.targets.keys();
        targets.map(|&target| resolver.way_to(target)).collect()
    }

    /// Sends packets on the `ways` that [`resolve`](Self::resolve) has just found.
    pub fn take(&mut self, ways: Vec<Way>) -> Result<()> {
        for (tracked, way) in self.targets.values_mut().zip(ways) {
            let (old, new) = (&tracked.way.status, &way.status);
            if let Some(source) = new.gre_source.filter(|_| new.gre_source != old.gre_source) {
                self.tunnels.insert(tracked.key, octets(source), 0)?;
            }
            if way.hop != tracked.way.hop {
                self.hops
                    .insert(tracked.key, bytemuck::cast::<_, [u8; _]>(way.hop), 0)?;
                tracked.failures.forget();
            }
            let target = new.target;
            match &new.problem {
                _ if new == old => {}
                None => info!(%target, interface = new.interface, "redirect target resolves"),
                Some(problem) if new.skipped => warn!(%target, problem, "redirects are skipped"),
                Some(problem) => warn!(%target, problem, "redirect target does not resolve"),
            }
            tracked.way = way;
        }
        Ok(())
    }

    /// Catches up with what became of packets. Returns whether some have just missed the companion.
    pub fn settle(&mut self, now: Instant) -> bool {
        if !self.outcome_map.settle(now) {
            return false;
        }
        let mut went_astray = false;
        for (target, tracked) in &mut self.targets {
            let (failures, mtu) = (&mut tracked.failures, tracked.way.hop.mtu);
            let before = failures.reasons(mtu);
            went_astray |= failures.note(&self.outcome_map.outcomes(tracked.key), now);
            for problem in failures.reasons(mtu) {
                if !before.contains(&problem) {
                    warn!(%target, problem, "redirects or copies fail");
                }
            }
        }
        went_astray
    }

    /// How many redirects and how many copies have never reached the companion.
    pub fn lost(&self) -> [u64; 2] {
        self.outcome_map.lost()
    }

    pub fn is_empty(&self) -> bool {
        self.targets.is_empty()
    }

    pub fn need_companion(&self) -> bool {
        let mut all = self.targets.values();
        all.any(|tracked| tracked.way.needs_companion())
    }

    /// `companion_problem` says why an interface that needs the companion has none.
    pub fn status(&self, companion_problem: Option<&str>) -> Vec<NextHopStatus> {
        let followed = self.targets.values().map(|tracked| {
            let mut status = tracked.way.status.clone();
            let mut reasons = tracked.failures.reasons(tracked.way.hop.mtu);
            reasons.extend(companion_problem.map(String::from));
            if status.problem.is_none() && !reasons.is_empty() {
                status.problem = Some(reasons.join("; "));
            }
            status
        });
        let left_out = self.left_out.iter().map(|&target| NextHopStatus {
            problem: Some(format!("the rules have more than {MAX_TARGETS} targets")),
            ..Way::unresolved(target).status
        });
        followed.chain(left_out).collect()
    }
}

/// IPv4 as `::ffff:a.b.c.d`.
fn octets(address: IpAddr) -> [u8; 16] {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
        IpAddr::V6(address) => address.octets(),
    }
}
