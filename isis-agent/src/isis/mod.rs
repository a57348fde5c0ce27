//! Runs IS-IS on real interfaces.
//!
//! The protocol has a thread to itself, which never waits for the kernel's locks or for rule work,
//! so that no hello is late. Two more threads follow the interfaces and install routes.

mod config;
mod driver;
mod keys;
mod links;
mod port;
mod routes;
mod session;
mod speaker;
mod values;
mod worker;

pub use config::{Config, Problem};
pub use speaker::{Speaker, Updates};
