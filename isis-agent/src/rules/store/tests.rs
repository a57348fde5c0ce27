use std::time::Duration;

use tempfile::TempDir;

use super::*;

const FORMAT_1: &[u8] = include_bytes!("format-1.journal");

fn stored(host: usize) -> Stored {
    let text = format!(
        "match destination 10.0.{}.{} then discard",
        host / 256,
        host % 256
    );
    Stored {
        rule: text.parse().unwrap(),
        local: false,
        expires: None,
    }
}

fn put(host: usize) -> Edit {
    Edit::Put(stored(host).into())
}

fn commit(store: &mut Store, edits: Vec<Edit>) {
    store.begin().unwrap();
    store.append(&edits).unwrap();
    store.commit().unwrap();
    edits.into_iter().for_each(|edit| drop(store.apply(edit)));
}

fn contents(store: &Store) -> Vec<Stored> {
    let mut all: Vec<_> = store.rules().cloned().collect();
    all.sort_by(|a, b| a.rule.cmp(&b.rule));
    all
}

fn open_bytes(bytes: &[u8]) -> (TempDir, anyhow::Result<Store>) {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join(FILE_NAME), bytes).unwrap();
    let store = Store::open(folder.path());
    (folder, store)
}

#[test]
fn format_1_opens() {
    let (_folder, store) = open_bytes(FORMAT_1);
    let store = store.unwrap();
    let expected = [
        (
            "match destination 203.0.113.7/32 protocol udp then rate-limit 125000",
            false,
            None,
        ),
        (
            "ipv4 match fragment is-fragment then rate-limit 5000pps continue with leak",
            false,
            None,
        ),
        (
            "match source 2001:db8::/32 then mark 8",
            true,
            Some(4_102_444_800),
        ),
    ];
    let expected = expected.map(|(rule, local, expires)| Stored {
        rule: rule.parse().unwrap(),
        local,
        expires: expires.map(|seconds| SystemTime::UNIX_EPOCH + Duration::from_secs(seconds)),
    });
    assert_eq!(store.damage(), None);
    assert_eq!(contents(&store), expected);
}

#[test]
fn a_write_cut_at_any_byte_leaves_whole_changes_only() {
    let folder = TempDir::new().unwrap();
    let mut store = Store::open(folder.path()).unwrap();
    let swap = vec![Edit::Remove(stored(1).rule.id()), put(2), put(3)];
    let mut states = vec![(0, Vec::new())];
    for edits in [vec![put(1)], swap, vec![Edit::Remove(stored(2).rule.id())]] {
        commit(&mut store, edits);
        states.push((fs::read(store.path()).unwrap().len(), contents(&store)));
    }
    let whole = fs::read(store.path()).unwrap();
    for length in 0..=whole.len() {
        let (_folder, cut) = open_bytes(&whole[..length]);
        let (_, expected) = states.iter().rfind(|(end, _)| *end <= length).unwrap();
        assert_eq!(contents(&cut.unwrap()), *expected, "cut at {length}");
    }
}

#[test]
fn a_change_that_was_never_committed_is_left_out_and_is_no_damage() {
    let folder = TempDir::new().unwrap();
    let mut store = Store::open(folder.path()).unwrap();
    commit(&mut store, vec![put(1)]);
    let committed = fs::read(store.path()).unwrap();
    store.begin().unwrap();
    store.append(&[Edit::Remove(stored(1).rule.id())]).unwrap();
    store.append(&[put(2)]).unwrap();

    let mut again = Store::open(folder.path()).unwrap();
    assert_eq!((again.damage(), contents(&again)), (None, vec![stored(1)]));
    assert_eq!(again.unfinished().unwrap(), [stored(2).rule.filter]);
    again.forget_unfinished();
    assert_eq!(fs::read(store.path()).unwrap(), committed);
}

#[test]
fn damage_to_any_byte_is_reported_and_the_file_kept() {
    for at in 0..FORMAT_1.len() {
        let mut bytes = FORMAT_1.to_vec();
        bytes[at] ^= 0x04;
        let (folder, store) = open_bytes(&bytes);
        let store = store.unwrap();
        assert!(store.damage().is_some(), "byte {at}");
        assert!(store.rules().count() >= 1, "byte {at}");
        assert_eq!(
            fs::read(folder.path().join("rules.journal.damaged-1")).unwrap(),
            bytes
        );

        let again = Store::open(folder.path()).unwrap();
        assert_eq!((again.damage(), contents(&again)), (None, contents(&store)));
    }
}

#[test]
fn an_emptied_file_is_damage() {
    assert!(
        open_bytes(b"")
            .1
            .unwrap()
            .damage()
            .unwrap()
            .contains("cut short")
    );
}

#[test]
fn a_later_format_is_left_alone() {
    let header = "isis-agent rules 2 0";
    let text = format!("{:08x} {header}\n", crc32fast::hash(header.as_bytes()));
    let (folder, store) = open_bytes(text.as_bytes());
    assert!(format!("{:#}", store.unwrap_err()).contains("later release"));
    assert_eq!(
        fs::read_to_string(folder.path().join(FILE_NAME)).unwrap(),
        text
    );
}

#[test]
fn history_is_dropped_and_the_rules_kept() {
    let folder = TempDir::new().unwrap();
    let mut store = Store::open(folder.path()).unwrap();
    commit(&mut store, (0..2000).map(put).collect());
    commit(
        &mut store,
        (2..2000)
            .map(|host| Edit::Remove(stored(host).rule.id()))
            .collect(),
    );
    store.compact().unwrap();
    commit(&mut store, vec![put(7)]);
    assert_eq!(fs::read_to_string(store.path()).unwrap().lines().count(), 5);
    assert_eq!(
        contents(&Store::open(folder.path()).unwrap()),
        [0, 1, 7].map(stored)
    );
}

#[test]
fn a_journal_deleted_under_the_daemon_is_written_again() {
    let folder = TempDir::new().unwrap();
    let mut store = Store::open(folder.path()).unwrap();
    commit(&mut store, vec![put(1)]);
    fs::remove_file(store.path()).unwrap();
    commit(&mut store, vec![put(2)]);
    assert_eq!(
        contents(&Store::open(folder.path()).unwrap()),
        [1, 2].map(stored)
    );
}

#[test]
fn a_failure_to_compact_loses_nothing_and_is_not_repeated_at_once() {
    let folder = TempDir::new().unwrap();
    let mut store = Store::open(folder.path()).unwrap();
    let churn = |store: &mut Store| commit(store, vec![put(1); 2 * SLACK]);
    churn(&mut store);
    let obstacle = store.path().with_added_extension("new");
    fs::create_dir(&obstacle).unwrap();
    store.compact().unwrap_err();
    store.compact().unwrap();
    assert_eq!(contents(&Store::open(folder.path()).unwrap()), [stored(1)]);

    fs::remove_dir(&obstacle).unwrap();
    churn(&mut store);
    store.compact().unwrap();
    assert_eq!(fs::read_to_string(store.path()).unwrap().lines().count(), 2);
}
