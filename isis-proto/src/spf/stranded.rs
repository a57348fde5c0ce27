//! The systems that links connect, though SPF finds no way to them.
//!
//! A drained router still floods, so whoever is behind it is alive and its LSPs are current.

use ipnet::IpNet;

use super::graph::{Graph, Vertex};
use super::{Input, preference};
use crate::wire::{IpReach, Topology};
use crate::{Level, Preference, Route, RouteTable, SystemId};

/// What connects a vertex.
#[derive(Clone, Copy, PartialEq)]
enum Tie {
    /// Links that pass the two-way check lead to it.
    Links,
    /// It is among those that are `alive`, or such links lead to it from one of them.
    SignOfLife,
}

/// Adds them to `table`, and returns it with those that only a sign of life connects.
pub fn add(
    table: RouteTable,
    input: &Input<'_>,
    vertices: &[Vertex<'_>],
) -> (RouteTable, Vec<SystemId>) {
    let is_unrouted =
        |vertex: &Vertex<'_>| !vertex.id.is_pseudonode() && !table.reaches(vertex.id.system);
    if !vertices.iter().any(is_unrouted) {
        return (table, Vec::new());
    }
    let (mut systems, mut offers, mut vouched) = (Vec::new(), Vec::new(), Vec::new());
    for (vertex, tie) in vertices.iter().zip(ties(input, vertices)) {
        if tie.is_some() && is_unrouted(vertex) {
            systems.push(vertex.id.system);
            offers.extend(offers_of(input, vertex));
            vouched.extend((tie == Some(Tie::SignOfLife)).then_some(vertex.id.system));
        }
    }
    (table.with_stranded(systems, offers), vouched)
}

fn ties(input: &Input<'_>, vertices: &[Vertex<'_>]) -> Vec<Option<Tie>> {
    let graph = Graph::new(vertices, None);
    let mut found = vec![None; vertices.len()];
    let Some(&root) = graph.index.get(&input.root.into()) else {
        return found;
    };
    found[root] = Some(Tie::Links);
    let neighbors = (input.exits.iter()).filter_map(|exit| Some(graph.follow(root, exit)?.0));
    let alive = (input.alive.iter()).filter_map(|&system| graph.index.get(&system.into()).copied());
    for (tie, mut ahead) in [
        (Tie::Links, Vec::from_iter(neighbors)),
        (Tie::SignOfLife, Vec::from_iter(alive)),
    ] {
        while let Some(from) = ahead.pop() {
            if found[from].is_none() {
                found[from] = Some(tie);
                let far_ends = graph.edges(from).iter().map(|&(to, _)| to);
                let is_next = |&to: &usize| found[to].is_none() && graph.metric(to, from).is_some();
                ahead.extend(far_ends.filter(is_next));
            }
        }
    }
    found
}

/// What the system would offer if there were a route to it.
fn offers_of(input: &Input<'_>, vertex: &Vertex<'_>) -> Vec<Route> {
    let topology = |prefix: IpNet| match prefix {
        IpNet::V6(_) if input.multi_topology => Topology::IPV6,
        _ => Topology::STANDARD,
    };
    let defaults = [IpNet::V4(Default::default()), IpNet::V6(Default::default())]
        .into_iter()
        .filter(|&default| {
            input.level == Level::L1 && vertex.bits(topology(default)) == (false, true)
        })
        .map(|default| (default, Preference::Attached));
    (vertex.fragments.iter())
        .flat_map(|content| &content.prefixes)
        .filter(|reach| {
            reach.topology == topology(reach.prefix) && reach.metric <= IpReach::MAX_METRIC
        })
        .map(|reach| (reach.prefix, preference(input.level, reach)))
        .chain(defaults)
        .map(|(prefix, preference)| Route::new(prefix, preference, &[vertex.id.system]))
        .collect()
}
