//! A leaked copy that comes after its withdrawal, from scripted leakers.

use crate::support::*;

/// [`ONE_RULE`] with the L flag, leaked up from system 9.
const COPY: &[u8] = &[
    1, 23, 1, 6, 0, 1, 24, 192, 0, 2, 3, 4, 0, 0, 0, 0, 129, 7, 0, 0, 0, 0, 0, 0, 9,
];

#[test]
fn a_late_copy_is_shown_as_superseded_until_the_rule_is_announced_again() {
    let lab = Between::adjacent("[flowspec]\nunreachable-hold = '5m'", "");
    let (agent, fast, slow) = (&lab.agent, &lab.west, &lab.east);
    slow.send(&slow.fragment_zero(AGENT, 1, &[]));
    fast.send(&fast.fragment_zero(AGENT, 1, &[(FLOWSPEC, COPY)]));
    wait_for_rules(agent, "valid", 1);
    fast.send(&fast.fragment_zero(AGENT, 2, &[]));
    wait_for_rules(agent, "valid", 0);

    slow.send(&slow.fragment_zero(AGENT, 2, &[(FLOWSPEC, COPY)]));
    wait_for_rules(agent, "superseded", 1);
    let shown = agent.cli("show rules");
    assert!(
        shown.contains("0000.0000.0002 has just withdrawn it"),
        "{shown}"
    );
    assert_eq!(agent.show("counters")["rules"]["arrived"], 1);

    fast.send(&fast.fragment_zero(AGENT, 3, &[(FLOWSPEC, COPY)]));
    wait_for_rules(agent, "valid", 1);
}
