//! The Prometheus listener.
