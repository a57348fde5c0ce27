//! What happens on the way through a join, a drain or a restart, beside FRR with default timers.
//!
//! The agents count every rule that comes or goes, and the kernel reports every route, so not even
//! a moment's loss escapes these cases.

mod flaws;
mod handover;
mod lab;
mod releases;
mod restarts;
mod routers;

use lab::Shape::{self, Lan, Lans, Links};

type Case = (&'static str, fn(Shape), &'static [Shape]);

macro_rules! cases {
    ($($run:path: $shapes:expr,)*) => {
        &[$((stringify!($run), $run, &$shapes)),*]
    };
}

const CASES: &[Case] = cases![
    restarts::a_cut_off_edge_brings_no_rule_back: [Links, Lans, Lan],
    restarts::a_rule_deleted_during_a_stop_never_returns: [Links, Lans, Lan],
    restarts::a_held_controller_returns_with_every_rule: [Links, Lans, Lan],
    restarts::a_held_controller_returns_without_its_state: [Links, Lans],
    restarts::a_held_leaker_returns_with_its_copies: [Links, Lans, Lan],
    restarts::a_leaker_that_crashes_before_storing_a_withdrawal_does_not_undo_it: [Links, Lan],
    restarts::a_quick_restart_takes_no_rule_away: [Links, Lans, Lan],
    routers::a_join_and_a_restart_cost_routers_no_route: [Lan],
    routers::the_overload_bit_takes_no_rule_away: [Links, Lans],
    routers::the_highest_metric_takes_no_rule_away: [Links, Lans],
    routers::an_overloaded_leaker_vouches_for_a_strict_rule: [Links, Lans],
    routers::a_withdrawal_crosses_a_system_that_refuses_our_purges: [Links, Lans],
    routers::steady_change_backs_off: [Links, Lans],
    routers::unsigned_snps_are_named_and_then_accepted: [Links, Lans, Lan],
    routers::an_unnumbered_link_has_routes_both_ways: [Links],
    routers::a_second_area_joins_a_router_and_a_subnet_can_be_hidden: [Links, Lans],
    handover::a_dis_that_restarts_takes_no_rule_away: [Lan],
    handover::a_dis_that_stops_and_returns_takes_no_rule_away: [Lan],
    flaws::lsps_that_are_too_large_for_a_link_are_missed: [Links, Lans],
    flaws::a_router_that_lists_no_neighbours_is_named: [Links],
    flaws::a_dis_that_leaves_members_out_is_named: [Lan],
    releases::released_and_new_agents_share_a_domain: [Links, Lan],
];

/// The cases mostly wait, so all run at once. `ISIS_CASE` picks those whose name contains it.
#[test]
fn no_route_and_no_rule_is_lost_on_the_way() {
    let only = std::env::var("ISIS_CASE").unwrap_or_default();
    let chosen = Vec::from_iter(CASES.iter().filter(|(name, ..)| name.contains(&only)));
    assert!(!chosen.is_empty(), "no case has {only:?} in its name");
    std::thread::scope(|scope| {
        for &(name, run, shapes) in chosen {
            for &shape in shapes {
                let thread = std::thread::Builder::new().name(format!("{name} {shape:?}"));
                thread.spawn_scoped(scope, move || run(shape)).unwrap();
            }
        }
    });
}
