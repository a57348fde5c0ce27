//! FlowSpec rules: model, text, wire format, order, validation and compiler.

#![forbid(unsafe_code)]

mod action;
pub mod community;
pub mod compile;
mod component;
pub mod exabgp;
mod filter;
mod lint;
mod nlri;
mod prefix;
mod rule;
pub mod table;
mod term;
pub mod text;
pub mod tlv;

pub use action::{Actions, Dscp, Rate, Redirect};
pub use component::{Component, ComponentKind, fragment};
pub use filter::{Filter, FilterBuilder};
pub use nlri::{FilterError, OffsetEncoding};
pub use prefix::{Family, Prefix, PrefixError};
pub use rule::{Rule, RuleId};
pub use term::{Operator, Term, Terms, Width};
