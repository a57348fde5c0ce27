//! Runs IS-IS on real interfaces.
