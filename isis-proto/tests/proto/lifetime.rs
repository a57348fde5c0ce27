//! RFC 7987.

use crate::support::*;

fn lsp(sequence: u32, lifetime: u16) -> Vec<u8> {
    pdu(&LEFT.lsp(id(9, 0), sequence, lifetime), None, &[])
}

#[test]
fn a_short_lifetime_is_raised_and_the_received_one_kept() {
    for (floor, received, stored) in [
        (0, 5, 1200),
        (0, 1199, 1200),
        (0, 65_535, 65_535),
        (3000, 1200, 3000),
        (100, 5, 1200),
    ] {
        let mut rig = relay(&p2p(), |config| config.min_remaining_lifetime = floor);
        rig.hear(LEFT, &lsp(1, received));
        let lsp = held(&rig, id(9, 0)).unwrap();
        assert_eq!(
            (lsp.lifetime, lsp.received_lifetime),
            (stored - 1, received)
        );
        assert_eq!(flooded(&rig, RIGHT, id(9, 0))[0].0.lifetime, stored - 1);
    }
}

#[test]
fn a_corrupt_lifetime_causes_no_early_purge() {
    let mut rig = relay(&p2p(), |_| {});
    rig.hear(LEFT, &lsp(1, 1));
    rig.wait(seconds(1000));
    rig.hear(LEFT, &lsp(1, 1));
    assert_eq!(
        held(&rig, id(9, 0)).unwrap().lifetime,
        199,
        "the same LSP again renews nothing"
    );
}

#[test]
fn a_purge_keeps_its_zero_lifetime() {
    let mut rig = relay(&p2p(), |_| {});
    rig.hear(LEFT, &lsp(1, 1200));
    assert_eq!(verdict(&mut rig, LEFT, &lsp(1, 0)), None);
    assert_eq!(held(&rig, id(9, 0)).unwrap().lifetime, 0);
}

#[test]
fn corrupt_remaining_lifetime_needs_all_four_conditions() {
    let mut bad_checksum = lsp(6, 59);
    bad_checksum[25] ^= 1;
    for (case, adjacency_age, pdu, expected) in [
        ("all four", 60, lsp(6, 59), 1),
        (
            "an LSP that we lacked",
            60,
            pdu(&LEFT.lsp(id(8, 0), 1, 1), None, &[]),
            1,
        ),
        ("not accepted", 60, bad_checksum, 0),
        ("the same", 60, lsp(5, 59), 0),
        ("older", 60, lsp(4, 59), 0),
        ("long enough", 60, lsp(6, 60), 0),
        ("a purge", 60, lsp(6, 0), 0),
        ("a young adjacency", 59, lsp(6, 59), 0),
    ] {
        let mut rig = Rig::new(&p2p(), |_| {});
        // An old adjacency on another link must not count.
        rig.bring_up(RIGHT);
        rig.wait(seconds(100));
        rig.bring_up(LEFT);
        rig.hear(LEFT, &lsp(5, 1200));
        rig.wait(seconds(adjacency_age));
        rig.hear(LEFT, &pdu);
        assert_eq!(rig.node.count(Counter::CorruptLifetime), expected, "{case}");
    }
}
