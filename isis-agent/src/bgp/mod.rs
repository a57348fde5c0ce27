//! A receive-only BGP speaker for FlowSpec (RFC 8955 and 8956) and blackhole routes (RFC 7999).
//!
//! `message`, `session` and `rib` do no I/O. `peer` runs them as one task a peer, and
//! [`Speaker`] keeps those tasks in step with the configuration.

mod allowance;
mod blackhole;
mod fuzz;
mod link;
mod message;
mod peer;
mod rib;
mod room;
mod route;
mod session;
mod socket;
mod speaker;
mod status;
#[cfg(test)]
mod tests;

use std::net::IpAddr;

use isis_flowspec::{Filter, Rule, RuleId};

pub use crate::config::bgp::{Asn, Config, RedirectTable};
#[doc(hidden)]
pub use fuzz::fuzz;
pub use speaker::Speaker;
pub use status::{SessionCounters, SessionState, SessionStatus};

/// What one peer has changed since its last batch. Withdrawals come first.
#[derive(Debug)]
pub struct Batch {
    /// The address of the peer that the changes are from.
    pub peer: IpAddr,
    /// The changes, in the order in which to apply them.
    pub changes: Vec<Change>,
}

/// Replaces whatever the peer had under the same rule ID.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    /// The peer announces this rule, and its policy accepts it.
    Announce(Rule),
    /// The peer announces a rule that is malformed, or that its policy refuses.
    Refuse(Refused),
    /// The peer no longer has a rule with this ID.
    Withdraw(RuleId),
}

/// A rule that is shown and not enforced.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refused {
    /// The ID of its filter, or a hash of the NLRI if it has none.
    pub id: RuleId,
    /// `None` for a malformed or VPN NLRI.
    pub filter: Option<Filter>,
    /// The rule as text, as far as it could be decoded.
    pub text: String,
    /// Why it is refused, in words for the operator.
    pub reason: String,
}
