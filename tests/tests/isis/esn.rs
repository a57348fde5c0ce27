//! RFC 7602 on the wire.

use std::time::Duration;

use isis_proto::wire::{Esn, Pdu, Tlv};

use crate::support::*;

fn esn_of(pdu: &Pdu<'_>) -> Option<Esn> {
    pdu.tlvs().find_map(|tlv| match tlv.decode(Context::Hello) {
        Ok(Tlv::Esn(esn)) => Some(esn),
        _ => None,
    })
}

fn numbered_hello(neighbor: &Neighbor, session: u64, packet: u32) -> Vec<u8> {
    neighbor.hello(&[(ESN, &Esn { session, packet }.to_bytes())])
}

#[test]
fn agents_that_verify_join_and_a_recorded_hello_cannot_part_them() {
    let [near, far] = row();
    let mut tap = Tap::open(&far, "west");
    let link = format!("{KEYS}\nesn = 'verify'");
    let mut origin = Agent::start(&near, &(system(1, KEYS) + &lan("east", &link)));
    wait_until("it sends a hello that lists nobody", || {
        !tap.frames().is_empty()
    });
    let edge = Agent::start(&far, &(system(2, KEYS) + &lan("west", &link)));
    load_rules(&origin, 0..1);
    wait_for_rules(&edge, "valid", 1);

    isis_lab::PacketSocket::open(&near, "east").send(&tap.frames()[0]);
    wait_for_count(&edge, "esn_replayed", 1);
    assert!(!edge.log().contains("adjacency down"));

    // A restart is no replay.
    origin.stop(Signal::SIGKILL);
    origin.run();
    load_rules(&origin, 0..2);
    wait_for_rules(&edge, "valid", 2);
    assert_eq!(counter(&edge, "esn_replayed"), 1);
    assert!(!edge.log().contains("without HMAC"));
    tap.assert_sound();
    for pdu in tap.frames().iter().filter_map(|frame| pdu_of(frame)) {
        let is_lsp = matches!(pdu.header.context(), Context::Lsp | Context::Purge);
        assert_eq!(esn_of(&pdu).is_none(), is_lsp, "{:?}", pdu.header);
    }
}

#[test]
fn skipped_numbers_are_shown_and_verify_without_a_key_is_warned_of() {
    let Between { agent, west, .. } = &Between::strangers("", "esn = 'verify'");
    for (session, packet) in [(5, 1), (5, 2), (5, 7), (6, 100)] {
        west.send(&numbered_hello(west, session, packet));
    }
    west.send(&numbered_hello(west, 5, 8));
    wait_for_count(agent, "esn_replayed", 1);
    assert_eq!(rows(agent, "neighbors")[0]["esn_skipped"], 4);
    assert!(agent.cli("show neighbors").contains("ESN-SKIPPED"));
    assert!(
        agent
            .log()
            .contains("without HMAC authentication stops no replay")
    );
}

/// The sessions of the hellos so far, each once.
fn sessions(tap: &mut Tap) -> Vec<u64> {
    let pdus = tap.frames().iter().filter_map(|frame| pdu_of(frame));
    let mut sessions: Vec<_> = pdus.map(|pdu| esn_of(&pdu).unwrap().session).collect();
    sessions.dedup();
    sessions
}

#[test]
fn the_session_rises_across_restarts_kills_a_lost_folder_and_a_clock_set_back() {
    let Between { agent, tap, .. } = &mut Between::strangers("", "esn = 'send'");
    wait_until("it sends a hello", || !sessions(tap).is_empty());
    let mut restart = |agent: &mut Agent, signal, meanwhile: &dyn Fn(&Agent)| {
        agent.stop(signal);
        meanwhile(agent);
        let before = tap.frames().len();
        agent.run();
        wait_until("it sends a hello", || tap.frames().len() > before);
    };
    restart(agent, Signal::SIGTERM, &|_| {});
    restart(agent, Signal::SIGKILL, &|agent| {
        std::fs::remove_dir_all(agent.path("state")).unwrap()
    });
    // The last run's clock said 2128, so from here on only the file can make the number rise.
    let future = 5_000_000_000_000_000_000_u64;
    restart(agent, Signal::SIGKILL, &|agent| {
        let text = format!("isis-agent esn-session 1\n{future}\n");
        std::fs::write(agent.path("state/esn-session"), text).unwrap();
    });
    // Kills as close to the write as can be: each comes when the draft or the new number shows.
    let (file, draft) = (
        agent.path("state/esn-session"),
        agent.path("state/esn-session.new"),
    );
    for _ in 0..20 {
        agent.stop(Signal::SIGKILL);
        let _ = std::fs::remove_file(&draft);
        let old = std::fs::read(&file).unwrap();
        agent.spawn();
        while !draft.exists() && std::fs::read(&file).unwrap() == old {
            assert_eq!(agent.process().exit_status(), None);
            std::thread::sleep(Duration::from_micros(50));
        }
    }
    restart(agent, Signal::SIGKILL, &|_| {});

    let sessions = sessions(tap);
    assert!(
        sessions.len() >= 5 && sessions[3] > future && sessions.is_sorted(),
        "{sessions:?}"
    );
}
