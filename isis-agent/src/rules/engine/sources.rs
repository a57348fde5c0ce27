//! The rules of BGP peers.

use std::collections::BTreeMap;
use std::net::IpAddr;

use isis_flowspec::compile::shields::is_shield;
use isis_flowspec::table::Source;
use isis_flowspec::{Filter, RuleId, tlv};
use rustc_hash::FxHashMap;

use super::Engine;
use crate::bgp::{Batch, Change, Refused};

/// What each BGP peer has announced.
#[derive(Default)]
pub(super) struct Peers {
    accepted: FxHashMap<(IpAddr, RuleId), Filter>,
    pub refused: BTreeMap<(IpAddr, RuleId), Refused>,
}

impl Engine {
    pub fn hear_bgp(&mut self, Batch { peer, changes }: Batch) {
        for change in changes {
            let id = match &change {
                Change::Announce(rule) => rule.id(),
                Change::Refuse(refused) => refused.id,
                Change::Withdraw(id) => *id,
            };
            self.peers.refused.remove(&(peer, id));
            if let Some(old) = self.peers.accepted.remove(&(peer, id)) {
                self.table.remove_own(Source::Bgp(peer), &old);
            }
            let refused = match change {
                Change::Withdraw(_) => continue,
                Change::Refuse(refused) => refused,
                // A shield is enforced here all the same, and keeps what it shields out of the LSPs.
                Change::Announce(rule) => match tlv::check_fits(&rule) {
                    Err(error) if !is_shield(&rule.actions) => Refused {
                        id,
                        text: rule.to_string(),
                        filter: Some(rule.filter),
                        reason: format!("too long for a TLV: {error}"),
                    },
                    _ => {
                        self.table.set_own(Source::Bgp(peer), &rule);
                        self.peers.accepted.insert((peer, id), rule.filter);
                        continue;
                    }
                },
            };
            self.peers.refused.insert((peer, id), refused);
        }
    }
}
