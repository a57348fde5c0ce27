//! Each row of `docs/conformance.md` names tests that exist, or says why there are none.

use std::collections::BTreeSet;
use std::path::Path;

/// What may stand in a row's last column in place of a test.
const REASONS: [&str; 2] = ["**Differs.**", "**Not for code.**"];

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// Adds the names of the tests under `path` that run without being asked for.
fn collect_tests(path: &Path, names: &mut BTreeSet<String>) {
    if path.is_dir() {
        let entries = path.read_dir().unwrap().map(|entry| entry.unwrap().path());
        let is_source = |entry: &Path| !["target", ".git"].iter().any(|name| entry.ends_with(name));
        entries
            .filter(|entry| is_source(entry))
            .for_each(|entry| collect_tests(&entry, names));
    } else if path.extension().is_some_and(|extension| extension == "rs") {
        let source = std::fs::read_to_string(path).unwrap();
        let lines = Vec::from_iter(source.lines().map(str::trim));
        names.extend(lines.windows(2).filter_map(|pair| {
            let rest = pair[1]
                .strip_prefix("fn ")
                .filter(|_| pair[0] == "#[test]")?;
            Some(rest.split_once('(')?.0.to_owned())
        }));
    }
}

/// The last column of each row. There, all that is in backquotes and has three or more underscores
/// is the name of a test.
fn proofs(page: &str) -> Vec<&str> {
    let rows = page
        .lines()
        .filter_map(|line| line.strip_suffix(" |")?.rsplit_once(" | "));
    rows.map(|(_, proof)| proof)
        .filter(|&proof| proof != "Proof")
        .collect()
}

fn faults(page: &str) -> Vec<String> {
    let mut tests = BTreeSet::new();
    collect_tests(root(), &mut tests);
    let mut faults = Vec::new();
    for proof in proofs(page) {
        let quoted = proof.split('`').skip(1).step_by(2);
        let named = Vec::from_iter(quoted.filter(|word| word.matches('_').count() >= 3));
        if named.is_empty() && !REASONS.iter().any(|reason| proof.starts_with(reason)) {
            faults.push(format!("neither a test nor a reason: {proof}"));
        }
        let missing = named.into_iter().filter(|&name| !tests.contains(name));
        faults.extend(missing.map(|name| format!("no such test: {name}")));
    }
    faults
}

#[test]
fn every_row_of_the_conformance_page_names_tests_that_exist() {
    let page = std::fs::read_to_string(root().join("docs/conformance.md")).unwrap();
    assert!(proofs(&page).len() > 50);
    assert_eq!(faults(&page), [""; 0]);
}

#[test]
fn a_row_with_a_missing_test_or_with_none_is_a_fault() {
    let page = "| 1 | MUST | `a_row_with_a_missing_test_or_with_none_is_a_fault`, `a_test_that_is_gone` |\n\
                | 2 | MUST | Surely |";
    let expected = [
        "no such test: a_test_that_is_gone",
        "neither a test nor a reason: Surely",
    ];
    assert_eq!(faults(page), expected);
}
