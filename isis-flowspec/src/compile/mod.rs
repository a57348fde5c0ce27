//! Compiles ordered rules to the tables that the XDP program reads.
