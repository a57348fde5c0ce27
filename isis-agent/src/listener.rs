//! A TCP listener that follows the configuration.
