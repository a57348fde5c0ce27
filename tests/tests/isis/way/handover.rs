//! The DIS goes and comes, while another router is a path throughout.

use isis_lab::frr::Frr;
use isis_proto::NetworkType::{Broadcast, PointToPoint};

use super::lab::*;
use crate::support::*;

pub fn a_dis_that_restarts_takes_no_rule_away(_: Shape) {
    change_dis(false);
}

pub fn a_dis_that_stops_and_returns_takes_no_rule_away(_: Shape) {
    change_dis(true);
}

/// One agent links to two routers, which share a LAN with two more agents. Each has a rule.
fn change_dis(stays_away: bool) {
    let [first, second, other, dis, beyond] = &std::array::from_fn(|_| Namespace::new());
    let _switch = switch(&[first, second, other, dis]);
    join(1, (other, "down"), (beyond, "up1"));
    join(2, (dis, "down"), (beyond, "up2"));
    let router = |namespace, id: u8, is_quick: bool| {
        let frr = Frr::start(
            namespace,
            &format!("49.0001.0000.0000.00{id:x}.00"),
            LEVEL_2,
        );
        frr.set_default_timers(!is_quick);
        // A short holding time only spares us the wait for the router's death.
        frr.add_plain_interface("eth0", Broadcast, "isis hello-multiplier 4");
        frr.add_plain_interface("down", PointToPoint, "");
        frr
    };
    let routers = [router(other, 0xfe, true), router(dis, 0xff, true)];
    let link = |name| format!("[[interface]]\nname = '{name}'\nnetwork = 'point-to-point'\n");
    let on_lan = "[[interface]]\nname = 'eth0'";
    let agents = [
        Agent::start(first, &system(1, on_lan)),
        Agent::start(second, &system(2, on_lan)),
        Agent::start(beyond, &system(3, &(link("up1") + &link("up2")))),
    ];
    for (agent, host) in agents.iter().zip(1..) {
        agent.cli(&format!(
            "rule add match source 192.0.2.{host} then discard"
        ));
    }
    let wait_for_dis = |id: &str| {
        wait_long(&format!("{id} is the DIS"), || {
            agents[0].show("status")["interfaces"][0]["level_2_dis"] == id
        })
    };
    let wait_for_routes = || {
        wait_long("routes lead to all", || {
            agents.iter().all(|agent| reached(agent) == 5)
        })
    };
    wait_for_dis("0000.0000.00ff");
    wait_for_routes();
    agents.iter().for_each(|agent| wait_in_force(agent, 3));
    let before = agents.each_ref().map(arrived_and_departed);
    let [other, old] = routers;
    other.set_default_timers(true);

    drop(old);
    if stays_away {
        wait_for_dis("0000.0000.00fe");
    }
    let returned = router(dis, 0xff, false);
    wait_long("the router has routes across the LAN again", || {
        let topology = returned.vty("show isis topology");
        ["agent-1", "agent-2"]
            .iter()
            .all(|name| topology.contains(name))
    });
    wait_for_dis("0000.0000.00ff");
    wait_for_routes();
    assert_eq!(agents.each_ref().map(arrived_and_departed), before);
}
