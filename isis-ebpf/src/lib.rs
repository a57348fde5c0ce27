//! The packet path, written once for the kernel and the host.
//!
//! [`parse`] turns a frame into a [`key::Key`], [`graph`] finds the rules that the key matches,
//! and [`walk`] applies their actions. [`maps`] holds the layouts that the agent shares with the
//! program. The program itself, in `program/`, adds only what needs the kernel.
//!
//! Nothing here allocates or panics, and every loop has a constant bound for the verifier.

#![no_std]

pub mod graph;
pub mod key;
pub mod limit;
pub mod maps;
pub mod parse;
pub mod walk;
