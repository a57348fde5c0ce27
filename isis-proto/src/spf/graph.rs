//! The database as a graph.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::Exit;
use crate::NodeId;
use crate::lsdb::{Content, FragmentZero, Lsdb};
use crate::wire::Topology;

pub struct Vertex<'a> {
    pub id: NodeId,
    pub zero: &'a FragmentZero,
    pub fragments: Vec<&'a Content>,
}

impl Vertex<'_> {
    /// The nodes that it lists, in any topology.
    pub fn neighbors(&self) -> impl Iterator<Item = NodeId> {
        let links = self.fragments.iter().flat_map(|content| &content.neighbors);
        links.map(|link| link.neighbor)
    }

    /// The overload and attached bits. A pseudonode has neither (RFC 3719 section 12).
    pub fn bits(&self, topology: Topology) -> (bool, bool) {
        match self.zero.ipv6_topology {
            _ if self.id.is_pseudonode() => (false, false),
            _ if topology == Topology::STANDARD => {
                (self.zero.flags.overload(), self.zero.flags.attached())
            }
            Some(entry) => (entry.overload, entry.attached),
            None => (self.zero.flags.overload(), false),
        }
    }
}

/// The nodes that have a live fragment zero (ISO 10589 section 7.2.5), in order.
pub fn vertices(lsdb: &Lsdb) -> Vec<Vertex<'_>> {
    let mut vertices: Vec<Vertex<'_>> = Vec::new();
    for lsp in lsdb.range(..) {
        let id = lsp.received.id.node();
        if let Some(zero) = &lsp.content.zero {
            vertices.push(Vertex {
                id,
                zero,
                fragments: Vec::new(),
            });
        }
        if let Some(vertex) = vertices.last_mut().filter(|vertex| vertex.id == id) {
            vertex.fragments.push(&lsp.content);
        }
    }
    vertices
}

/// The links of one topology, or of all.
pub struct Graph {
    pub index: FxHashMap<NodeId, usize>,
    /// The far vertex and the metric; sorted within each vertex's span.
    edges: Vec<(usize, u32)>,
    spans: Vec<Range<usize>>,
}

impl Graph {
    pub fn new(vertices: &[Vertex<'_>], topology: Option<Topology>) -> Self {
        let index: FxHashMap<_, _> = vertices
            .iter()
            .zip(0..)
            .map(|(vertex, at)| (vertex.id, at))
            .collect();
        let (mut edges, mut spans) = (Vec::new(), Vec::with_capacity(vertices.len()));
        for vertex in vertices {
            // Pseudonode LSPs serve every topology (RFC 5120 section 6).
            let topology = if vertex.id.is_pseudonode() {
                Some(Topology::STANDARD)
            } else {
                topology
            };
            let start = edges.len();
            edges.extend(
                (vertex
                    .fragments
                    .iter()
                    .flat_map(|content| &content.neighbors))
                .filter(|link| topology.is_none_or(|only| link.topology == only))
                .filter_map(|link| Some((*index.get(&link.neighbor)?, link.metric))),
            );
            edges[start..].sort_unstable();
            spans.push(start..edges.len());
        }
        Self {
            index,
            edges,
            spans,
        }
    }

    pub fn edges(&self, from: usize) -> &[(usize, u32)] {
        &self.edges[self.spans[from].clone()]
    }

    /// The lowest metric that `from` advertises toward `to`.
    pub fn metric(&self, from: usize, to: usize) -> Option<u32> {
        let edges = self.edges(from);
        let &(far, metric) = edges.get(edges.partition_point(|&(far, _)| far < to))?;
        (far == to).then_some(metric)
    }

    /// The neighbour behind an exit and its cost, if the LSPs confirm the way back.
    pub fn follow(&self, root: usize, exit: &Exit) -> Option<(usize, u32)> {
        let neighbor = *self.index.get(&exit.ipv4.neighbor.into())?;
        let Some(lan) = exit.lan else {
            return self.metric(neighbor, root).map(|_| (neighbor, exit.metric));
        };
        let lan = *self.index.get(&lan)?;
        self.metric(lan, root).and(self.metric(neighbor, lan))?;
        Some((neighbor, exit.metric + self.metric(lan, neighbor)?))
    }
}
