//! `install-routes` and the kernel's table.

use isis_proto::wire::{IpReach, IsReach};

use crate::support::*;

const ON: &str = "install-routes = true";
const PREFIXES: [&str; 2] = ["192.0.2.0/24", "2001:db8:a::/48"];

/// Makes `neighbor` adjacent with these addresses, and has it advertise `prefixes`.
fn advertise(neighbor: &Neighbor, ipv4: [u8; 4], sequence: u32, prefixes: &[&str]) {
    let link_local = std::net::Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, ipv4[2].into()).octets();
    neighbor.send(&neighbor.hello(&[(IPV4_ADDRESSES, &ipv4), (IPV6_ADDRESSES, &link_local)]));
    let mut tlvs = vec![(EXTENDED_IS_REACH, IsReach::encode(AGENT.into(), 10))];
    tlvs.extend(prefixes.iter().map(|prefix| {
        let code = if prefix.contains(':') {
            IPV6_REACH
        } else {
            EXTENDED_IP_REACH
        };
        (code, IpReach::encode(prefix.parse().unwrap(), 1))
    }));
    let tlvs: Vec<_> = tlvs
        .iter()
        .map(|(code, value)| (*code, &value[..]))
        .collect();
    neighbor.send(&neighbor.lsp(neighbor.fragment(0), sequence, 1200, &tlvs));
}

/// Waits until the kernel's routes of protocol `isis` are these, each a prefix and its gateways.
#[track_caller]
fn wait_for_routes(lab: &Between, expected: &[&str]) {
    let describe = |route: &Value| {
        let single = std::slice::from_ref(route);
        let hops = route["nexthops"].as_array().map_or(single, Vec::as_slice);
        let mut gateways: Vec<_> = hops
            .iter()
            .filter_map(|hop| hop["gateway"].as_str())
            .collect();
        gateways.sort_unstable();
        format!("{} {}", route["dst"].as_str().unwrap(), gateways.join(" "))
    };
    wait_until(&format!("the routes are {expected:?}"), || {
        let tables = ["-4", "-6"].map(|family| {
            let table = lab.namespaces[1].ip(&format!("{family} -json route show protocol isis"));
            serde_json::from_str::<Vec<Value>>(&table).unwrap()
        });
        tables
            .iter()
            .flatten()
            .map(describe)
            .eq(expected.iter().copied())
    });
}

#[test]
fn the_kernels_table_follows_spf_with_equal_cost_paths() {
    let mut lab = Between::strangers(ON, "");
    advertise(&lab.west, [10, 0, 1, 1], 1, &PREFIXES);
    wait_for_routes(&lab, &["192.0.2.0/24 10.0.1.1", "2001:db8:a::/48 fe80::1"]);
    // Its address is in no subnet of ours, as on an unnumbered link.
    advertise(&lab.east, [10, 9, 9, 9], 1, &PREFIXES);
    wait_for_routes(
        &lab,
        &[
            "192.0.2.0/24 10.0.1.1 10.9.9.9",
            "2001:db8:a::/48 fe80::1 fe80::9",
        ],
    );
    lab.namespaces[0].ip("link set east down");
    wait_for_routes(&lab, &["192.0.2.0/24 10.9.9.9", "2001:db8:a::/48 fe80::9"]);
    advertise(&lab.east, [10, 9, 9, 9], 2, &["0.0.0.0/0", "::/0"]);
    wait_for_routes(&lab, &["default 10.9.9.9", "default fe80::9"]);
    assert!(!lab.agent.log().contains("refused"));
    lab.agent.stop(Signal::SIGTERM);
    wait_for_routes(&lab, &[]);
}

#[test]
fn stale_routes_of_an_earlier_run_go_and_no_one_elses_are_touched() {
    let mut lab = Between::strangers(ON, "hello-padding = false");
    let host = lab.namespaces[1].clone();
    // FRR's route, and a static one with our very metric.
    host.ip("route add 198.51.100.0/24 via 10.0.2.2 protocol isis metric 20");
    host.ip("route add 203.0.113.0/24 via 10.0.2.2 metric 115");
    let frrs = "198.51.100.0/24 10.0.2.2";
    advertise(
        &lab.west,
        [10, 0, 1, 1],
        1,
        &[PREFIXES[0], PREFIXES[1], "203.0.113.0/24"],
    );
    let first_run = ["192.0.2.0/24 10.0.1.1", frrs, "2001:db8:a::/48 fe80::1"];
    wait_for_routes(&lab, &first_run);

    lab.agent.stop(Signal::SIGKILL);
    lab.agent.run();
    // They carry traffic until the agent knows better.
    wait_for_routes(&lab, &first_run);
    // With no carrier on `east`, the agent is in step as soon as `west` has told it all.
    lab.namespaces[2].ip("link set west down");
    wait_until("the agent has caught up", || {
        advertise(&lab.west, [10, 0, 1, 1], 2, &["10.1.0.0/16"]);
        lab.west.send(&lab.west.pdu(&lab.west.peer.csnp(), &[]));
        lab.agent.show("status")["in_step"] == true
    });
    wait_for_routes(&lab, &["10.1.0.0/16 10.0.1.1", frrs]);
    assert!(
        host.ip("route show 203.0.113.0/24")
            .contains("via 10.0.2.2")
    );
}

#[test]
fn a_learned_route_takes_no_traffic_from_a_connected_or_static_one() {
    let lab = Between::strangers(ON, "");
    let host = &lab.namespaces[1];
    veth(
        (host, "own", &["192.0.2.1/24", "2001:db8:a::1/48"]),
        (host, "far", &[]),
    );
    host.ip("route add 2001:db8:b::/48 via 2001:db8:a::2");
    advertise(
        &lab.west,
        [10, 0, 1, 1],
        1,
        &[PREFIXES[0], PREFIXES[1], "2001:db8:b::/48"],
    );
    wait_for_routes(
        &lab,
        &[
            "192.0.2.0/24 10.0.1.1",
            "2001:db8:a::/48 fe80::1",
            "2001:db8:b::/48 fe80::1",
        ],
    );
    for address in ["192.0.2.9", "2001:db8:a::9", "2001:db8:b::9"] {
        let route = host.ip(&format!("route get {address}"));
        assert!(route.contains("dev own"), "{route}");
    }
}

#[test]
fn a_route_that_someone_removes_comes_back() {
    let lab = Between::strangers(ON, "");
    advertise(&lab.west, [10, 0, 1, 1], 1, &PREFIXES[..1]);
    wait_for_routes(&lab, &["192.0.2.0/24 10.0.1.1"]);
    lab.namespaces[1].ip("route delete 192.0.2.0/24");
    wait_for_routes(&lab, &["192.0.2.0/24 10.0.1.1"]);
}
