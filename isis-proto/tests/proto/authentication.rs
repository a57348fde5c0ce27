//! RFC 5304 and RFC 5310.

use isis_proto::sim::Network;

use crate::support::*;

const ALGORITHMS: [Algorithm; 7] = [
    Algorithm::Cleartext,
    Algorithm::HmacMd5,
    Algorithm::HmacSha1,
    Algorithm::HmacSha224,
    Algorithm::HmacSha256,
    Algorithm::HmacSha384,
    Algorithm::HmacSha512,
];

/// The digests begin as Python's hmac module gives them for RFC 5310's steps. The key is longer
/// than the first three digests, so it is hashed for those.
#[test]
fn sha_digests_agree_with_another_implementation() {
    for (algorithm, digest) in [
        (Algorithm::HmacSha1, "1eb52574d5be92770cba0dd8"),
        (Algorithm::HmacSha224, "8e8645b38ba93295b904ee1a"),
        (Algorithm::HmacSha256, "f63391b9293ab14877684e3b"),
        (Algorithm::HmacSha384, "4c911ddf6395533fd649d39d"),
        (Algorithm::HmacSha512, "321c4873bbcee7598db5905e"),
    ] {
        let signed = pdu(
            &LEFT.psnp(),
            Some(&key(algorithm, 7, &"0123456789".repeat(4))),
            &[],
        );
        assert_eq!(hex::encode(&signed[22..34]), digest, "{algorithm:?}");
    }
}

#[test]
fn only_the_right_key_opens_each_kind_of_pdu() {
    for algorithm in ALGORITHMS {
        let (link_key, level_key) = (key(algorithm, 1, "link"), key(algorithm, 1, "area"));
        let circuit = CircuitConfig {
            keys: both(vec![link_key.clone()]),
            ..p2p()
        };
        let mut rig = relay(&circuit, |config| {
            config.keys = both(vec![level_key.clone()])
        });
        let stranger = key(Algorithm::HmacSha1, 2, "link");
        for (header, right, wrong) in [
            (LEFT.hello(NetworkType::PointToPoint), &link_key, &level_key),
            (LEFT.lsp(id(9, 0), 1, 1200), &level_key, &link_key),
            (LEFT.csnp(), &level_key, &link_key),
            (LEFT.psnp(), &level_key, &link_key),
        ] {
            let mut with = |key| verdict(&mut rig, LEFT, &pdu(&header, key, &[]));
            assert_eq!(with(None), Some(Counter::AuthMissing));
            assert_eq!(with(Some(wrong)), Some(Counter::AuthFailed));
            assert_eq!(with(Some(&stranger)), Some(Counter::AuthUnknownKey));
            assert_eq!(with(Some(right)), None, "{algorithm:?} {header:?}");
        }
    }
}

#[test]
fn an_hmac_covers_all_but_the_lifetime_and_the_checksum() {
    for algorithm in &ALGORITHMS[1..] {
        let keys = [key(*algorithm, 1, "secret")];
        let lsp = pdu(
            &LEFT.lsp(id(9, 0), 1, 1200),
            keys.first(),
            &[(200, b"a rule")],
        );
        for offset in 0..lsp.len() {
            let mut altered = lsp.clone();
            altered[offset] ^= 0x40;
            let passes =
                Pdu::parse(&altered).is_ok_and(|pdu| wire::authenticate(&pdu, &keys).is_ok());
            assert_eq!(
                passes,
                [10, 11, 24, 25].contains(&offset),
                "{algorithm:?}, octet {offset}"
            );
        }
    }
}

#[test]
fn a_password_must_match_to_its_end() {
    let keys = [key(Algorithm::Cleartext, 0, "secret")];
    for offered in [&b"\x01"[..], b"\x01secre", b"\x01secrets", b""] {
        let bytes = pdu(&LEFT.psnp(), None, &[(AUTHENTICATION, offered)]);
        assert!(wire::authenticate(&Pdu::parse(&bytes).unwrap(), &keys).is_err());
    }
    assert!(
        !format!("{keys:?}").contains("115"),
        "Debug shows no secret"
    );
}

#[test]
fn a_key_roll_over_loses_no_adjacency_and_moves_no_item() {
    let (old, new) = (
        key(Algorithm::HmacMd5, 0, "old"),
        key(Algorithm::HmacSha512, 2, "new"),
    );
    let set_keys = |network: &mut Network, node, keys: &[&Key]| {
        let keys = both(keys.iter().copied().cloned().collect::<Vec<_>>());
        network.reconfigure(node, |config| {
            config
                .circuits
                .values_mut()
                .for_each(|circuit| circuit.keys = keys.clone());
            config.keys = keys;
        });
    };
    let mut network = Network::new(1);
    let nodes = [0, 1, 2].map(|index| network.add_node(sim::config(index, 1)));
    network.connect(&nodes[..2], NetworkType::PointToPoint, 10);
    network.connect(&nodes[1..], NetworkType::Broadcast, 10);
    nodes
        .into_iter()
        .for_each(|node| set_keys(&mut network, node, &[&old]));
    network
        .node_mut(0)
        .change_items((0..500).map(|key| set_item(key, 30)).collect())
        .unwrap();
    network.run(seconds(30));
    for keys in [&[&old, &new][..], &[&new, &old], &[&new]] {
        for node in nodes {
            set_keys(&mut network, node, keys);
            network.run_with(seconds(30), |_, _, event| {
                assert!(
                    matches!(&event, Event::Notice(notice) if notice.counter.is_routine()),
                    "{event:?}"
                );
            });
        }
    }
    // Every LSP has been signed anew, or a newcomer with the new key alone would refuse it.
    network.start(2);
    network.run(seconds(30));
    assert_eq!(
        network.node(2).database(network.now()).len(),
        network.node(0).database(network.now()).len()
    );
    assert!(network.node(2).routing().levels[Level::L2].reaches(sim::system(0)));
}

#[test]
fn an_old_lsp_under_a_dropped_key_is_outbid_on_a_signed_snp() {
    let new = key(Algorithm::HmacMd5, 0, "new");
    let mut rig = relay(&p2p(), |config| config.keys = both(vec![new.clone()]));
    let old = pdu(
        &LEFT.lsp(id(0, 0), 500, 1200),
        Some(&key(Algorithm::HmacMd5, 0, "old")),
        &[],
    );
    assert_eq!(verdict(&mut rig, LEFT, &old), Some(Counter::AuthFailed));
    assert!(held(&rig, id(0, 0)).unwrap().sequence < 500);
    let csnp = pdu(&LEFT.csnp(), Some(&new), &[(LSP_ENTRIES, &old[10..26])]);
    assert_eq!(verdict(&mut rig, LEFT, &csnp), Some(Counter::OwnLspOutbid));
    assert_eq!(held(&rig, id(0, 0)).unwrap().sequence, 501);
}

/// The digests begin as Python's hmac module gives them for the secret as it is.
#[test]
fn a_long_secret_can_go_to_hmac_as_it_is_and_a_failure_says_so() {
    for (algorithm, length, digest) in [
        (Algorithm::HmacSha256, 44, "99101bb2bed2565e7cebefa8"),
        (Algorithm::HmacSha512, 128, "cb8cbb5bb41e6fc069fbaf99"),
    ] {
        let usual = key(algorithm, 7, &"s".repeat(length));
        let plain = usual.clone().with_plain_hmac();
        let psnp = pdu(&LEFT.psnp(), Some(&plain), &[]);
        let octets = psnp[22..34].iter().map(|octet| format!("{octet:02x}"));
        assert_eq!(String::from_iter(octets), digest);

        let mut rig = relay(&p2p(), |config| config.keys = both(vec![usual]));
        assert_eq!(verdict(&mut rig, LEFT, &psnp), Some(Counter::AuthFailed));
        let problem = rig.node.status(rig.now).problems.remove(0);
        assert!(problem.message.contains("`long-secret`"), "{problem:?}");
        reconfigure(&mut rig, |config| config.keys = both(vec![plain]));
        assert_eq!(verdict(&mut rig, LEFT, &psnp), None);
    }
}
