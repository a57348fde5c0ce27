//! The update process, on the wire.

use std::time::{Duration, Instant};

use isis_lab::wait_for;
use isis_proto::wire::{Header, LspEntry, Pdu, Tlv};
use isis_proto::{LspId, NodeId};

use crate::support::*;

fn agents_fragment(number: u8) -> LspId {
    NodeId::from(AGENT).fragment(number)
}

#[test]
fn fragment_one_is_flooded_at_once_and_used_when_fragment_zero_comes() {
    let Between {
        agent, west, east, ..
    } = &Between::adjacent("", "");
    let lsp = west.lsp(west.fragment(1), 1, 1200, &[(FLOWSPEC, ONE_RULE)]);
    west.send(&lsp);
    let (_, flooded) = east.expect_lsp(west.fragment(1), |_| true);
    // All but the remaining lifetime.
    assert_eq!((&flooded[..10], &flooded[12..]), (&lsp[..10], &lsp[12..]));
    wait_for_rules(agent, "unreachable", 1);
    west.send(&west.fragment_zero(AGENT, 1, &[]));
    wait_for_rules(agent, "valid", 1);
    assert_eq!(
        agent.rules()[0]["rule"],
        "match destination 192.0.2.0/24 then discard"
    );
}

/// What an SNP says of an LSP.
fn mention(pdu: &Pdu<'_>, id: LspId) -> Option<LspEntry> {
    pdu.tlvs()
        .find_map(|tlv| match tlv.decode(pdu.header.context()) {
            Ok(Tlv::LspEntries(entries)) => entries.into_iter().find(|entry| entry.id == id),
            _ => None,
        })
}

#[test]
fn a_csnp_entry_that_we_lack_is_requested_and_never_flooded_empty() {
    let Between {
        agent,
        west,
        east,
        tap,
        ..
    } = &mut Between::adjacent("", "");
    let id = west.fragment(0);
    let lsp = west.fragment_zero(AGENT, 5, &[]);
    let Header::Lsp { entry, .. } = Pdu::parse(&lsp).unwrap().header else {
        unreachable!()
    };
    west.send(&west.pdu(&west.peer.csnp(), &[(LSP_ENTRIES, &entry.to_bytes())]));
    assert_eq!(west.expect("a request", |pdu| mention(pdu, id)).sequence, 0);
    assert_eq!(held(agent, id), None);

    // An empty CSNP asks for all that the agent has.
    east.send(&east.pdu(&east.peer.csnp(), &[]));
    west.send(&lsp);
    let (_, first) = east.expect_lsp(id, |_| true);
    assert_eq!(first[12..], lsp[12..]);
    tap.assert_sound();
}

#[test]
fn a_purge_crosses_a_chain() {
    let [start, first, second, end] = row();
    let (source, sink) = (
        Neighbor::new(&start, "east", 8),
        Neighbor::new(&end, "west", 9),
    );
    let agents = [(&first, 1), (&second, 2)].map(|(namespace, number)| {
        let config = system(number, "overload = false") + &p2p("west", "") + &p2p("east", "");
        start_listening(namespace, &config)
    });
    [&source, &sink]
        .into_iter()
        .for_each(|end| end.send(&end.hello(&[])));
    agents
        .iter()
        .for_each(|agent| wait_for_adjacencies(agent, 2));
    let id = source.fragment(0);
    source.send(&source.fragment_zero(AGENT, 1, &[(FLOWSPEC, ONE_RULE)]));
    wait_for_rules(&agents[1], "valid", 1);

    let purge = source.lsp(id, 1, 0, &[(PURGE_ORIGINATOR, &[1, 0, 0, 0, 0, 0, 8])]);
    source.send(&purge);
    assert_eq!(sink.expect_lsp(id, |entry| entry.is_purge()).1, purge);
    for agent in &agents {
        wait_until("the rule is gone", || agent.rules().is_empty());
        assert_eq!(held(agent, id).unwrap()["purged_by"], "0000.0000.0008");
        assert!(
            agent
                .cli("show database")
                .contains("purged by 0000.0000.0008")
        );
    }
}

/// Shows the agent its fragment zero with the highest number, and checks that it withdraws it.
fn exhaust_the_sequence_numbers() -> Between {
    let lab = Between::adjacent("lsp-lifetime = 5", "");
    let id = agents_fragment(0);
    lab.west.send(&lab.west.lsp(id, u32::MAX - 1, 1200, &[]));
    let (last, _) = lab
        .east
        .expect_lsp(id, |entry| entry.sequence >= u32::MAX - 1);
    assert!(last.sequence == u32::MAX && !last.is_purge());
    // Its next refresh has no number left.
    let (purge, _) = lab.east.expect_lsp(id, |entry| entry.is_purge());
    assert_eq!(purge.sequence, u32::MAX);
    wait_for_count(&lab.agent, "sequence_exhausted", 1);
    lab
}

#[test]
fn at_the_maximum_sequence_number_the_lsp_is_withdrawn() {
    let lab = exhaust_the_sequence_numbers();
    assert!(
        lab.agent
            .cli("show status")
            .contains("0000.0000.0001.00-00 is withdrawn for 65 s")
    );
}

#[test]
#[ignore = "waits 65 s: cargo test --workspace --test isis -- --ignored"]
fn after_the_maximum_sequence_number_the_lsp_rests_and_starts_from_one() {
    let lab = exhaust_the_sequence_numbers();
    let withdrawn = Instant::now();
    let reborn = wait_for("the LSP is back", Duration::from_secs(120), || {
        held(&lab.agent, agents_fragment(0)).filter(|lsp| lsp["lifetime"] != 0)
    });
    assert!(withdrawn.elapsed() > Duration::from_secs(60));
    assert_eq!(reborn["sequence"], 1);
}

#[test]
fn a_key_roll_over_loses_no_adjacency_and_no_rule() {
    let namespaces = row::<2>();
    let old = "{ algorithm = 'hmac-md5', secret = 'old' }";
    let new = "{ algorithm = 'hmac-sha-512', id = 2, secret = 'new' }";
    let config = |index: usize, keys: &[&str]| {
        let keys = format!("keys = [{}]", keys.join(", "));
        system(index as u16 + 1, &keys) + &p2p(["east", "west"][index], &keys)
    };
    let agents = [0, 1].map(|index| Agent::start(&namespaces[index], &config(index, &[old])));
    let mut rules = 0;
    for keys in [&[old][..], &[old, new], &[new, old], &[new]] {
        for (index, agent) in agents.iter().enumerate() {
            agent.configure(&config(index, keys));
            agent.cli("reload");
            rules += 1;
            load_rules(&agents[0], 0..rules);
            wait_for_rules(&agents[1], "valid", rules.into());
        }
    }
    assert_eq!(agents[1].show("counters")["rules"]["departed"], 0);
    for agent in &agents {
        assert!(!agent.log().contains("adjacency down"));
        assert_eq!(
            counter(agent, "auth_failed") + counter(agent, "auth_unknown_key"),
            0
        );
    }
}
