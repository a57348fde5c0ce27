//! Seeds for the targets that talk to a neighbour.

use isis_flowspec::Family;

use super::rules::{examples, tlv_seeds};
use crate::peers::DETECTOR_ADDRESS;
use crate::peers::raw::{self, IPV4, IPV6, octets};

/// The AS that the BGP target expects.
const ASN: u32 = 65010;
const BGP_HEADER: usize = 19;

/// In the form that [`isis_proto::sim::fuzz`] describes, for each combination of its settings.
pub fn isis_seeds() -> Vec<Vec<u8>> {
    const WAIT: u8 = 1;
    const ITEM: u8 = 2;
    const HELLO: u8 = 3;
    const CSNP: u8 = 4;
    const PSNP: u8 = 5;
    const LSP: u8 = 6;
    let flowspec = tlv_seeds().swap_remove(0);
    let flowspec = format!("c8{:02x}{}", flowspec.len(), hex::encode(flowspec));
    let conversation = |peer: u8| {
        let system = peer + 1;
        let entries =
            "0920 0050 0000000000010000 00000009 1234 0000 0000000000040000 00000001 0000";
        let steps = [
            (
                LSP,
                format!(
                    "{system:02x}030150 0104 03490001 8102 cc8e 8902 7231 e504 00000002 \
                     160b 00000000000100 00000a 00 8708 0000000a 18 c63364 \
                     ec0a 0000000a 00 20 20010db8 {flowspec}"
                ),
            ),
            (ITEM, "01010000 050102030405".into()),
            (CSNP, entries.into()),
            (WAIT, "10000000".into()),
            (PSNP, entries.into()),
            // A copy of the node's own LSP, and a purge.
            (LSP, "00037f50 0104 03490001".into()),
            (LSP, format!("{system:02x}030200 0d07 01000000000002")),
            (
                HELLO,
                "0104 03490001 8101 cc 8404 a9fe0002 0b0c 0000000000000001 00000001 \
                 f005 0100000007 0606 020000000101"
                    .into(),
            ),
            (WAIT, "ff000000".into()),
        ];
        steps.into_iter().flat_map(move |(kind, text)| {
            let bytes = octets(&text);
            [vec![kind << 1 | peer, bytes.len() as u8], bytes].concat()
        })
    };
    let seed = |settings: u8| {
        let steps = (0..2).flat_map(conversation);
        std::iter::once(settings).chain(steps).collect()
    };
    (0..32).map(seed).collect()
}

/// Whole sessions, the messages after a handshake, and the bodies of UPDATEs.
pub fn bgp_seeds() -> Vec<Vec<u8>> {
    let communities = [
        raw::DISCARD,
        "8006000047f42400 010cc00002090001",
        "800c0000461c4000 8007000000000003 800900000000000a",
        "0800000000000000",
        "8008fde800000001",
    ];
    let (mut announcements, mut withdrawals) = (Vec::new(), Vec::new());
    for (rule, communities) in examples().iter().zip(communities.iter().cycle()) {
        let is_ipv4 = rule.filter.family() == Family::Ipv4;
        let table = if is_ipv4 { IPV4 } else { IPV6 };
        let nlri = hex::encode(rule.filter.nlri());
        announcements.push(raw::announcement(ASN, table, &nlri, communities));
        withdrawals.push(raw::withdrawal(table, &nlri));
    }
    let updates = [&announcements[..], &withdrawals, &[raw::end_of_rib(IPV4)]].concat();
    let session = [
        raw::open(ASN, DETECTOR_ADDRESS, 90),
        raw::message(raw::KEEPALIVE, &[]),
        announcements[0].clone(),
        raw::message(raw::ROUTE_REFRESH, &[0, 1, 0, 133]),
        raw::message(raw::NOTIFICATION, b"\x06\x02\x03bye"),
    ];
    let bodies = updates.iter().map(|update| update[BGP_HEADER..].to_vec());
    bodies.chain([updates.concat(), session.concat()]).collect()
}
