//! IS-IS without I/O: bytes and the time go in; frames, deadlines and events come out.
//!
//! [`Node`] is the speaker. It carries opaque [`Item`]s in its LSPs and reports those of other
//! systems, without knowing what they mean. [`wire`] is the codec, and [`sim`] runs many nodes on
//! a virtual clock.
#![warn(missing_docs, clippy::missing_errors_doc)]
#![forbid(unsafe_code)]

mod circuit;
mod config;
mod counter;
mod event;
mod id;
mod level;
mod lsdb;
mod memory;
mod node;
mod own;
mod routing;
pub mod sim;
mod spf;
mod time;
pub mod wire;

pub use config::{
    CircuitConfig, Config, EsnMode, Link, NetworkType, Options, PurgeRule, SnpAuthentication,
};
pub use counter::Counter;
pub use event::{Event, Notice, Transmit};
pub use id::{Area, LspId, Mac, Net, NodeId, ParseIdError, SystemId};
pub use level::{Level, Levels, PerLevel};
pub use memory::Memory;
pub use node::{
    AdjacencyState, InterfaceStatus, LevelStatus, LspStatus, NeighborStatus, NextHopStatus, Node,
    ProblemStatus, RouteStatus, Seed, Status,
};
#[doc(hidden)]
pub use node::{Flaw, FlawKind};
pub use own::{Full, Item, ItemChange, ItemKey};
pub use routing::{CircuitId, NextHop, Preference, Route, RouteTable, Routing};
pub use time::{Pacer, Time};
pub use wire::{Algorithm, Key};
