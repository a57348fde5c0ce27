//! RFC 3358.

use crate::support::*;

/// ISO 8473's test, written apart from the code that it checks.
fn sums_to_zero(bytes: &[u8]) -> bool {
    let (mut c0, mut c1) = (0u32, 0u32);
    for &byte in bytes {
        c0 = (c0 + u32::from(byte)) % 255;
        c1 = (c1 + c0) % 255;
    }
    (c0, c1) == (0, 0)
}

fn headers() -> [Header; 3] {
    [
        LEFT.hello(NetworkType::PointToPoint),
        LEFT.csnp(),
        LEFT.psnp(),
    ]
}

/// Makes the rig send a hello, a CSNP, a PSNP and an LSP.
fn one_of_each(circuit: &CircuitConfig, keys: &[Key]) -> Rig {
    let mut rig = Rig::new(circuit, |config| config.keys = both(keys.to_vec()));
    rig.bring_up(LEFT);
    rig.hear(LEFT, &pdu(&LEFT.lsp(id(9, 0), 1, 1200), keys.first(), &[]));
    rig
}

const KINDS: [PduType; 3] = [
    PduType::P2pHello,
    PduType::Csnp(Level::L2),
    PduType::Psnp(Level::L2),
];

#[test]
fn the_checksum_covers_the_whole_pdu_with_its_padding() {
    let rig = one_of_each(
        &CircuitConfig {
            checksum: true,
            ..p2p()
        },
        &[],
    );
    for kind in KINDS {
        let pdu = &sent(&rig, LEFT, kind)[0];
        assert!(
            matches!(tlvs(pdu)[0], Tlv::Checksum(1..)) && sums_to_zero(pdu.bytes()),
            "{kind:?}"
        );
    }
    assert_eq!(sent(&rig, LEFT, PduType::P2pHello)[0].bytes().len(), 1497);
    assert!(!codes(&flooded(&rig, LEFT, id(0, 0))[0].1).contains(&CHECKSUM));
}

#[test]
fn the_checksum_is_never_sent_beside_an_hmac() {
    for (algorithm, expected) in [
        (Algorithm::HmacMd5, false),
        (Algorithm::HmacSha256, false),
        (Algorithm::Cleartext, true),
    ] {
        let keys = vec![key(algorithm, 1, "secret")];
        let rig = one_of_each(
            &CircuitConfig {
                checksum: true,
                keys: both(keys.clone()),
                ..p2p()
            },
            &keys,
        );
        for kind in KINDS {
            let pdu = &sent(&rig, LEFT, kind)[0];
            assert_eq!(
                codes(pdu).contains(&CHECKSUM),
                expected,
                "{algorithm:?} {kind:?}"
            );
            assert!(!expected || sums_to_zero(pdu.bytes()));
        }
    }
}

#[test]
fn a_right_zero_or_absent_checksum_is_accepted() {
    let mut rig = relay(
        &CircuitConfig {
            checksum: true,
            ..p2p()
        },
        |_| {},
    );
    for header in headers() {
        let right = PduBuilder::new(&header, None).checksum().finish();
        for good in [
            right,
            pdu(&header, None, &[(CHECKSUM, &[0, 0])]),
            pdu(&header, None, &[]),
        ] {
            assert_eq!(verdict(&mut rig, LEFT, &good), None);
        }
    }
}

#[test]
fn a_wrong_checksum_discards_the_pdu() {
    let mut rig = Rig::new(&p2p(), |_| {});
    let mut hello = PduBuilder::new(&headers()[0], None)
        .checksum()
        .pad_to(1497)
        .finish();
    hello[1496] = 1;
    assert_eq!(
        verdict(&mut rig, LEFT, &hello),
        Some(Counter::ChecksumWrong)
    );
    assert_eq!(state(&rig, LEFT), None);
    rig.bring_up(LEFT);
    for header in headers() {
        let wrong = pdu(&header, None, &[(CHECKSUM, &[1, 2])]);
        assert_eq!(
            verdict(&mut rig, LEFT, &wrong),
            Some(Counter::ChecksumWrong)
        );
    }
}

#[test]
fn a_doubled_checksum_discards_the_pdu() {
    let mut rig = relay(&p2p(), |_| {});
    for header in headers() {
        let doubled = PduBuilder::new(&header, None)
            .tlv(CHECKSUM, &[0, 0])
            .checksum()
            .finish();
        assert_eq!(
            verdict(&mut rig, LEFT, &doubled),
            Some(Counter::ChecksumDoubled)
        );
    }
}

#[test]
fn an_lsp_with_the_checksum_tlv_is_discarded_only_on_request() {
    for (strict, counter) in [
        (false, Counter::TlvDisallowed),
        (true, Counter::ChecksumInLsp),
    ] {
        let mut rig = relay(&p2p(), |config| {
            config.discard_lsp_with_checksum_tlv = strict
        });
        let lsp = pdu(&LEFT.lsp(id(9, 0), 1, 1200), None, &[(CHECKSUM, &[1, 2])]);
        assert_eq!(verdict(&mut rig, LEFT, &lsp), Some(counter));
        assert_eq!(held(&rig, id(9, 0)).is_none(), strict);
    }
}
