//! Runs IS-IS on real interfaces.
//!
//! The protocol has a thread to itself, which never waits for the kernel's locks or for rule work,
//! so that no hello is late. Three more threads follow the interfaces, install routes and store
//! what the next run needs.

mod driver;
mod flaws;
mod links;
mod parts_file;
mod port;
mod routes;
mod session;
mod speaker;
mod state;
mod worker;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use crate::config::isis::{Config, Problem};
pub use speaker::{Speaker, Updates};

/// A panic on any of these threads ends the process, so a poisoned lock means nothing.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
