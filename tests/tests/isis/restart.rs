//! Graceful restart (RFC 8706) on real links, and the state file behind every restart.

use isis_proto::wire::Restart;

use crate::support::*;

const REQUEST: Restart = Restart::State {
    request: true,
    suppress: false,
};

fn signals(tap: &mut Tap) -> Vec<Restart> {
    let pdus = tap.frames().iter().filter_map(|frame| pdu_of(frame));
    pdus.filter_map(|pdu| Restart::of(&pdu)).collect()
}

fn wait_in_step(agent: &Agent) {
    wait_until("the agent is in step", || {
        agent.show("status")["in_step"] == true
    });
}

#[test]
fn agents_help_a_relay_through_a_crash_and_nothing_changes_for_them() {
    side_by_side(["", "network = 'point-to-point'"], |network| {
        let [left, middle, right] = &row();
        let controller = Agent::start(left, &(system(1, "") + &lan("east", network)));
        let links = lan("west", network) + &lan("east", network);
        let mut relay = Agent::start(middle, &(system(2, "overload = false") + &links));
        let edge = Agent::start(right, &(system(3, "") + &lan("west", network)));
        load_rules(&controller, 0..300);
        wait_for_rules(&edge, "valid", 300);
        [&controller, &relay, &edge]
            .into_iter()
            .for_each(wait_in_step);
        wait_until_stored(&relay);

        let (mut asked, mut answered) = (Tap::open(right, "west"), Tap::open(middle, "east"));
        relay.stop(Signal::SIGKILL);
        relay.run();
        wait_for_rules(&relay, "valid", 300);
        load_rules(&controller, 0..301);
        wait_for_rules(&edge, "valid", 301);
        wait_until("the relay's hellos are normal again", || {
            signals(&mut asked).ends_with(&[Restart::NORMAL])
        });
        assert!(signals(&mut asked).contains(&REQUEST));
        let is_answer = |signal: &Restart| matches!(signal, Restart::Acknowledgement { .. });
        assert!(signals(&mut answered).iter().any(is_answer));
        for agent in [&controller, &edge] {
            assert!(!agent.log().contains("adjacency down"), "{}", agent.log());
            assert_eq!(agent.show("counters")["rules"]["departed"], 0);
        }
        for (tap, flag) in [(&mut asked, "rr"), (&mut answered, "ra")] {
            tap.assert_sound();
            let field = format!("isis.hello.clv_restart_flags.{flag}");
            let rows = tshark(tap.save().path(), &[], &[&field]);
            assert!(rows.iter().any(|row| ["1", "True"].contains(&&*row[0])));
        }
    });
}

#[test]
fn a_scripted_neighbor_is_helped_unless_graceful_restart_is_off() {
    side_by_side([true, false], |is_on| {
        let lab = Between::adjacent(&format!("graceful-restart = {is_on}"), "");
        let Between {
            agent, west, east, ..
        } = &lab;
        east.send(&east.fragment_zero(AGENT, 1, &[]));
        west.expect_lsp(east.fragment(0), |_| true);

        // It has forgotten the adjacency.
        west.send(&west.hello(&[(RESTART, &[1]), (THREE_WAY, &[2, 0, 0, 0, 7])]));
        if is_on {
            let helped = west.expect("an acknowledgement", |pdu| match Restart::of(pdu)? {
                Restart::Acknowledgement { neighbor, .. } => neighbor,
                _ => None,
            });
            assert_eq!(helped, west.peer.system);
            west.expect_lsp(east.fragment(0), |_| true);
        }
        wait_for_adjacencies(agent, 1 + usize::from(is_on));
    });
}

#[test]
fn an_agent_that_cannot_store_its_state_says_so_and_still_converges() {
    let [left, right] = &row();
    let mut controller = Agent::stopped(left, &(system(1, "") + &p2p("east", "")));
    // Nothing can be written where a folder is in the way.
    let obstacle = controller.path("state/isis-state.new");
    std::fs::create_dir_all(&obstacle).unwrap();
    controller.run();
    let edge = Agent::start(right, &(system(2, "") + &p2p("west", "")));
    let warns = |agent: &Agent| agent.cli("show status").contains("cannot write");
    for count in [200, 100] {
        load_rules(&controller, 0..count);
        controller.stop(Signal::SIGKILL);
        controller.run();
        assert!(controller.log().contains("isis-state is missing"));
        wait_for_rules(&edge, "valid", count.into());
        wait_until("it warns", || warns(&controller));
    }
    std::fs::remove_dir(obstacle).unwrap();
    wait_until("the warning is gone", || !warns(&controller));
    assert!(controller.path("state/isis-state").is_file());
}

#[test]
fn a_small_change_writes_little_of_a_large_state() {
    let [left, right] = &row();
    let mut controller = Agent::start(left, &(system(1, "") + &p2p("east", "")));
    let other = Agent::start(right, &(system(2, "") + &p2p("west", "")));
    load_rules(&controller, 0..5000);
    wait_for_rules(&other, "valid", 5000);
    wait_until_stored(&controller);
    let path = controller.path("state/isis-state");
    let identity = || {
        let metadata = std::fs::metadata(&path).unwrap();
        (
            std::os::unix::fs::MetadataExt::ino(&metadata),
            metadata.len(),
        )
    };
    assert!(identity().1 > 128_000);
    for (agent, host) in [(&other, 1), (&controller, 2)] {
        let (file, length) = identity();
        agent.cli(&format!(
            "rule add match destination 203.0.113.{host} then discard"
        ));
        wait_until("the change is stored", || identity() != (file, length));
        assert!(identity().0 == file && identity().1 < length + 8000);
    }
    controller.stop(Signal::SIGKILL);
    controller.run();
    assert!(!controller.log().contains("damaged"));
    wait_for_rules(&controller, "valid", 5002);
}
