//! The ESN session number, which must rise from each run to the next (RFC 7602 section 3.1).
//!
//! It is the later of the clock and the stored number, so it takes the loss of both to set it back.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;
use std::time::SystemTime;

use isis_proto::Seed;

const FILE: &str = "esn-session";
const HEADER: &str = "isis-agent esn-session 1\n";

/// Chooses this run's first session number and stores it.
pub(super) fn begin(state_dir: &Path, clock: SystemTime) -> u64 {
    let path = state_dir.join(FILE);
    let stored = read(&path).unwrap_or_else(|error| {
        let aside = path.with_extension("damaged");
        let _ = fs::rename(&path, &aside);
        tracing::warn!(
            "cannot read {}: {error}; kept it as {}, and took the ESN session from the clock",
            path.display(),
            aside.display()
        );
        None
    });
    let nanoseconds = clock
        .duration_since(SystemTime::UNIX_EPOCH)
        .unwrap_or_default()
        .as_nanos();
    let session = u64::try_from(nanoseconds)
        .unwrap_or(0)
        .max(stored.map_or(0, |last| last + Seed::SESSIONS_PER_RUN));
    if let Err(error) = write(&path, session) {
        tracing::warn!(
            "cannot write {}: {error}; ESN sessions now rise only if the clock does",
            path.display()
        );
    }
    session
}

fn read(path: &Path) -> io::Result<Option<u64>> {
    let mut text = String::new();
    match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        file => file?.take(256).read_to_string(&mut text)?,
    };
    let number = text
        .strip_prefix(HEADER)
        .and_then(|rest| rest.strip_suffix('\n')?.parse().ok());
    let sound = number.filter(|&number: &u64| number < u64::MAX - 2 * Seed::SESSIONS_PER_RUN);
    sound
        .map(Some)
        .ok_or_else(|| io::Error::other("it is damaged, or from a later release"))
}

/// A crash at any point leaves the old number or the new, and no PDU has used the new one yet.
fn write(path: &Path, session: u64) -> io::Result<()> {
    fs::create_dir_all(path.parent().unwrap_or(path))?;
    super::parts_file::replace(path, format!("{HEADER}{session}\n").as_bytes())
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn clock(seconds: u64) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000 + seconds)
    }

    fn assert_follows(earlier: u64, later: u64) {
        assert!(
            later >= earlier + Seed::SESSIONS_PER_RUN,
            "{earlier} then {later}"
        );
    }

    #[test]
    fn the_session_rises_though_the_clock_is_set_back() {
        let folder = tempfile::tempdir().unwrap();
        let runs = [clock(100), clock(100), clock(0), SystemTime::UNIX_EPOCH]
            .map(|clock| begin(folder.path(), clock));
        runs.windows(2)
            .for_each(|pair| assert_follows(pair[0], pair[1]));
    }

    #[test]
    fn the_session_rises_though_the_state_folder_is_lost() {
        let folder = tempfile::tempdir().unwrap();
        let first = begin(folder.path(), clock(0));
        fs::remove_dir_all(folder.path()).unwrap();
        assert_follows(first, begin(folder.path(), clock(1)));
    }

    #[test]
    fn the_session_rises_after_a_write_that_was_cut_short() {
        let folder = tempfile::tempdir().unwrap();
        let mut last = begin(folder.path(), clock(100));
        let whole = format!("{HEADER}{}\n", last + 1);
        for length in 0..=whole.len() {
            fs::write(folder.path().join("esn-session.new"), &whole[..length]).unwrap();
            let next = begin(folder.path(), clock(0));
            assert_follows(std::mem::replace(&mut last, next), next);
        }
    }

    #[test]
    fn a_damaged_session_file_is_kept_aside() {
        let folder = tempfile::tempdir().unwrap();
        let first = begin(folder.path(), clock(0));
        fs::write(folder.path().join(FILE), "isis-agent esn-session 1\n17").unwrap();
        assert_follows(first, begin(folder.path(), clock(1)));
        assert!(
            fs::read_to_string(folder.path().join("esn-session.damaged"))
                .unwrap()
                .ends_with("17")
        );
    }

    #[test]
    fn format_1_of_the_session_file_is_read() {
        let folder = tempfile::tempdir().unwrap();
        fs::write(
            folder.path().join("esn-session"),
            "isis-agent esn-session 1\n5000000000000000000\n",
        )
        .unwrap();
        assert_follows(5_000_000_000_000_000_000, begin(folder.path(), clock(0)));
    }
}
