//! The XDP filter in the real kernel.

mod comparison;
