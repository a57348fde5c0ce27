//! IS-IS without I/O: bytes and the time go in; frames, deadlines and events come out.
#![forbid(unsafe_code)]

mod id;
mod level;
mod routing;

pub use id::{Area, LspId, Mac, Net, NodeId, ParseIdError, SystemId};
pub use level::{Level, Levels, PerLevel};
pub use routing::{CircuitId, NextHop, Preference, Route, RouteTable, Routing};
