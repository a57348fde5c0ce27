//! Keeps the members of a LAN connected while it changes its DIS.
//!
//! A router may take 30 s to list the new pseudonode, and a new DIS as long to list every member.
//! The two-way check fails meanwhile, though the LAN floods as before. So a system that was
//! connected stays so while there is a sign that it lives: we are adjacent to it on a LAN, its LSP
//! has just left a pseudonode, or a pseudonode that has just appeared lists it. A dead system gives
//! none of these.

use std::time::Duration;

use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use super::graph::{Vertex, vertices};
use crate::lsdb::Lsdb;
use crate::time::earliest;
use crate::{NodeId, RouteTable, SystemId, Time};

/// How long a sign of life counts: FRR's least time between two versions of an LSP, and an election.
const GRACE: Duration = Duration::from_secs(45);
/// A sign that comes this long after a system was lost may be old news, from the end of a partition.
const LATEST_SIGN: Duration = Duration::from_secs(10);

type Lans = SmallVec<[NodeId; 2]>;

/// A system on a LAN that is connected, or was until lately.
#[derive(Debug, Default)]
struct Member {
    /// The pseudonodes that its LSPs list.
    lans: Lans,
    is_adjacent: bool,
    alive_until: Time,
    lost_at: Option<Time>,
    /// SPF has yet to say whether it is connected.
    is_new: bool,
}

#[derive(Debug, Default)]
pub struct Handovers {
    members: FxHashMap<SystemId, Member>,
    pseudonodes: FxHashSet<NodeId>,
    /// When the first sign that a connection rests on stops counting.
    deadline: Option<Time>,
}

impl Handovers {
    /// Before SPF: looks for signs of life, and returns the systems that have one. `adjacent` are
    /// our neighbours on LANs.
    pub fn alive(
        &mut self,
        now: Time,
        lsdb: &Lsdb,
        adjacent: &FxHashSet<SystemId>,
    ) -> Vec<SystemId> {
        self.members
            .retain(|_, member| member.lost_at.is_none_or(|time| now - time < LATEST_SIGN));
        let (pseudonodes, systems): (Vec<_>, Vec<_>) =
            (vertices(lsdb).into_iter()).partition(|vertex| vertex.id.is_pseudonode());
        let ids = pseudonodes.iter().map(|vertex| vertex.id).collect();
        let known = std::mem::replace(&mut self.pseudonodes, ids);
        let new = pseudonodes.iter().filter(|lan| !known.contains(&lan.id));
        let greeted = FxHashSet::from_iter(new.flat_map(Vertex::neighbors).map(|id| id.system));

        let mut alive = Vec::new();
        for vertex in &systems {
            let system = vertex.id.system;
            let mut lans = Lans::from_iter(vertex.neighbors().filter(|id| id.is_pseudonode()));
            lans.sort_unstable();
            let Some(member) = self.members.get_mut(&system) else {
                if !lans.is_empty() {
                    let member = Member {
                        lans,
                        is_adjacent: adjacent.contains(&system),
                        is_new: true,
                        ..Member::default()
                    };
                    self.members.insert(system, member);
                }
                continue;
            };
            let has_left = (member.lans.iter()).any(|lan| lans.binary_search(lan).is_err());
            let is_moving = now < member.alive_until && lans != member.lans;
            let is_adjacent = adjacent.contains(&system);
            if has_left || is_moving || greeted.contains(&system) {
                member.alive_until = now + GRACE;
            } else if member.is_adjacent && !is_adjacent {
                member.alive_until = Time::ZERO;
            }
            (member.lans, member.is_adjacent) = (lans, is_adjacent);
            alive.extend((is_adjacent || now < member.alive_until).then_some(system));
        }
        alive
    }

    /// After SPF. `vouched` are the systems that only a sign of life connects, in order.
    ///
    /// A system for which `is_prompt` holds changes its LSPs without delay. Its handover is thus
    /// over once links connect it, and from then on its death shows as soon as ever.
    pub fn note(
        &mut self,
        now: Time,
        table: &RouteTable,
        vouched: &[SystemId],
        is_prompt: impl Fn(SystemId) -> bool,
    ) {
        let mut ends = Vec::new();
        self.members.retain(|&system, member| {
            let is_new = std::mem::take(&mut member.is_new);
            if !table.connects(system) {
                member.lost_at.get_or_insert(now);
                return !is_new;
            }
            member.lost_at = None;
            if now < member.alive_until {
                if vouched.binary_search(&system).is_ok() {
                    ends.push(member.alive_until);
                } else if is_prompt(system) {
                    member.alive_until = Time::ZERO;
                }
            }
            true
        });
        self.deadline = Some(earliest(ends));
    }

    /// When SPF must run again.
    pub fn deadline(&self) -> Time {
        self.deadline.unwrap_or(Time::NEVER)
    }

    /// Whether the [`deadline`](Self::deadline) has come. It says so once.
    pub fn fire(&mut self, now: Time) -> bool {
        self.deadline.take_if(|end| *end <= now).is_some()
    }
}
