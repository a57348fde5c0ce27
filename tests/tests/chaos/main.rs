//! Fifty agents and four FRR routers, with 5,000 rules that change all the time, under packet loss,
//! partitions, link flaps, kill -9, drains, router restarts and FRR's default timers.

mod ledger;
mod network;
mod plan;
mod storm;
mod switch;
mod usage;
mod watch;

use std::time::Duration;

use isis_lab::wait_until;
use rand::prelude::*;

use crate::ledger::Ledger;
use crate::network::Network;
use crate::plan::Plan;
use crate::storm::{Storm, is_spared};
use crate::usage::Usage;
use crate::watch::Watch;

#[test]
fn every_agent_recovers_from_a_minute_of_chaos() {
    chaos(1, Duration::from_secs(60));
}

#[test]
#[ignore = "takes over ten minutes: cargo xtask test -- --test chaos -- --ignored --nocapture"]
fn every_agent_recovers_from_ten_minutes_of_chaos() {
    let seed = std::env::var("ISIS_CHAOS_SEED").map_or(10, |seed| seed.parse().unwrap());
    chaos(seed, Duration::from_secs(600));
}

fn chaos(seed: u64, span: Duration) {
    let mut random = StdRng::seed_from_u64(seed);
    let mut network = Network::start(Plan::fifty_agents());
    assert_eq!(network.agents.len(), 50);
    let mut ledger = Ledger::new(&network.plan, &mut random);
    for &node in ledger.0.keys() {
        network.load(node, &ledger);
    }
    println!("in force everywhere after {:.1?}", network.settle(&ledger));
    let before = network.usage();

    let mut watch = Watch::start(&network, &ledger);
    let tally = Storm::new(&mut network, &mut ledger, &mut random).rage(span, &mut watch);
    let [lost, cut] = network.switch.dropped();
    println!("{tally:?}; frames lost: {lost}, and cut off: {cut}");
    assert!(lost > 0 && cut > 0 && tally.flaps > 0 && tally.kills > 0);
    assert!(tally.drains > 0 && tally.router_restarts > 0 && tally.spells_of_default_timers > 0);

    let recovery = watch.during(&Plan::fifty_agents(), &ledger, || network.settle(&ledger));
    println!("right again after {recovery:.1?}");
    // The first pass may have seen an agent just before a last adjacency came or went.
    network.settle(&ledger);
    network.assert_enforced(&ledger);
    watch.finish();

    let after = network.usage();
    for (when, usage) in [("before", &before), ("after", &after)] {
        let spared = usage.iter().filter(|(node, _)| is_spared(**node));
        let total = Usage::total(spared.clone().map(|(_, usage)| usage));
        println!(
            "{when}, over the {} agents that were never killed: {total:?}",
            spared.count()
        );
    }
    for (node, agent) in &mut network.agents {
        let what = format!(
            "node {node} is back at {:?}, from {:?}",
            before[node], after[node]
        );
        wait_until(&what, || Usage::of(agent).is_back_at(&before[node]));
    }
}
