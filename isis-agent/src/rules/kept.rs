//! The last good entries of each `[[list]]`, for a start at which its file cannot be used.
//!
//! Format 1 is a line `isis-agent list 1 COUNT`, and then COUNT prefixes, one on each line. The
//! empty file `loading` is there while the agent puts lists in force, and stays if it dies of that.

use std::fmt::Write as _;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use ipnet::IpNet;

use crate::config::ListConfig;

const FOLDER: &str = "lists";
const LOADING: &str = "loading";
const HEADER: &str = "isis-agent list 1 ";

pub struct SavedLists(PathBuf);

/// Dropping it notes that the agent has outlived the loading of its lists.
pub struct Loading(PathBuf);

impl Drop for Loading {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

impl SavedLists {
    pub fn new(state_dir: &Path) -> Self {
        Self(state_dir.join(FOLDER))
    }

    fn path(&self, list: &Path) -> PathBuf {
        let number = crc32fast::hash(list.as_os_str().as_encoded_bytes());
        self.0.join(format!("{number:08x}.list"))
    }

    /// Leaves a note for the next run, in case this one runs out of memory. `None` if it cannot.
    pub fn begin_loading(&self) -> Option<Loading> {
        let note = self.0.join(LOADING);
        fs::create_dir_all(&self.0).ok()?;
        File::create(&note).ok().map(|_| Loading(note))
    }

    /// Whether a run died while it loaded the file of `list` as that is now, and never had it in force.
    pub fn may_have_ended_a_run(&self, list: &ListConfig) -> bool {
        // A download may set any modification time, but not this one.
        let changed = |path: &Path| {
            fs::metadata(path)
                .map(|it| (it.ctime(), it.ctime_nsec()))
                .ok()
        };
        let file = changed(&list.file);
        changed(&self.path(&list.key)) < file && file <= changed(&self.0.join(LOADING))
    }

    /// `None` unless a whole copy is there.
    pub fn load(&self, list: &Path) -> Option<Vec<IpNet>> {
        let text = fs::read_to_string(self.path(list)).ok()?;
        let (count, lines) = text.strip_prefix(HEADER)?.split_once('\n')?;
        let entries: Vec<_> = lines
            .lines()
            .map(|line| line.parse().ok())
            .collect::<Option<_>>()?;
        (count.parse() == Ok(entries.len()) && text.ends_with('\n')).then_some(entries)
    }

    /// A failure leaves the earlier copy.
    pub fn save(&self, list: &Path, entries: &[IpNet]) -> io::Result<()> {
        let mut text = format!("{HEADER}{}\n", entries.len());
        for entry in entries {
            // Writing to a string cannot fail.
            let _ = writeln!(text, "{entry}");
        }
        let path = self.path(list);
        if fs::read(&path).is_ok_and(|old| old == text.as_bytes()) {
            // Only `may_have_ended_a_run` needs the time.
            let _ = File::open(&path).and_then(|copy| copy.set_modified(SystemTime::now()));
            return Ok(());
        }
        fs::create_dir_all(&self.0)?;
        let draft = path.with_extension("new");
        let written = File::create(&draft).and_then(|mut file| {
            file.write_all(text.as_bytes())?;
            file.sync_data()?;
            fs::rename(&draft, &path)
        });
        written.inspect_err(|_| drop(fs::remove_file(&draft)))
    }

    /// Removes the copies of all other lists.
    pub fn retain<'a>(&self, lists: impl Iterator<Item = &'a Path>) {
        let wanted: Vec<_> = lists.map(|list| self.path(list)).collect();
        for copy in fs::read_dir(&self.0).into_iter().flatten().flatten() {
            let path = copy.path();
            if path
                .extension()
                .is_some_and(|extension| extension == "list")
                && !wanted.contains(&path)
            {
                // If this fails, the copy only wastes disk space.
                let _ = fs::remove_file(path);
            }
        }
    }
}
