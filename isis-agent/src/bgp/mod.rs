//! A receive-only BGP speaker for FlowSpec (RFC 8955 and 8956).
//!
//! `message`, `session` and `rib` do no I/O. `peer` runs them as one task a peer, and
//! [`Speaker`] keeps those tasks in step with the configuration.

mod config;
mod link;
mod message;
mod peer;
mod rib;
mod session;
mod socket;
mod speaker;
mod status;
#[cfg(test)]
mod tests;

use std::net::IpAddr;
use std::time::{Duration, Instant};

use isis_flowspec::{Filter, Rule, RuleId};

pub use config::{Asn, Config};
pub use speaker::Speaker;
pub use status::{SessionCounters, SessionState, SessionStatus};

/// What one peer has changed since its last batch. Withdrawals come first.
#[derive(Debug)]
pub struct Batch {
    pub peer: IpAddr,
    pub changes: Vec<Change>,
}

/// Replaces whatever the peer had under the same rule ID.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    Announce(Rule),
    Refuse(Refused),
    Withdraw(RuleId),
}

/// A rule that is shown and not enforced.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refused {
    pub id: RuleId,
    /// `None` for a malformed or VPN NLRI.
    pub filter: Option<Filter>,
    pub text: String,
    pub reason: String,
}

/// Runs `data` through a new session and through an established one, as bytes from the peer.
#[doc(hidden)]
pub fn fuzz(data: &[u8]) {
    let (settings, policy) = config::example();
    let now = Instant::now();
    let mirror = config::SessionSettings {
        local_asn: settings.peer_asn,
        ..settings.clone()
    };
    let mut handshake = session::Session::new(&mirror, now).take_output();
    message::put(&mut handshake, message::Kind::Keepalive, &[]);
    let mut as_update = Vec::new();
    message::put(&mut as_update, message::Kind::Update, data);

    for stream in [[data, &[]], [&handshake, data], [&handshake, &as_update]] {
        let mut session = session::Session::new(&settings, now);
        let mut rib = rib::Rib::new(policy.clone());
        session.input().extend_from_slice(&stream.concat());
        while let Ok(Some(event)) = session.poll_event(now) {
            if let session::Event::Update(body, context) = event
                && let Ok(update) = message::Update::decode(&body, context)
            {
                rib.apply(&update, settings.offsets);
            }
        }
        rib.hold_all(now);
        rib.expire(now + Duration::from_secs(3600));
        assert_eq!(
            (rib.accepted(), rib.refused()),
            (0, 0),
            "rules outlived their session"
        );
    }
}
