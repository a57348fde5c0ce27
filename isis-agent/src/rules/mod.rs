//! Which rules there are, and from where.

pub mod bypass;
pub mod engine;
pub mod explanation;
pub mod hazards;
pub mod kept;
pub mod list;
pub mod review;
pub mod snapshot;
pub mod store;
