//! The file with which a restarted agent comes back with the same LSPs and adjacencies.
//!
//! It is a line with the format's version, and the node's [`Memory`]: in format 3 as a
//! [`parts_file`], and in the earlier ones whole, after its CRC-32. The file's time of modification
//! is kept current, and so tells the next run how long the agent was stopped.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::BorrowedFd;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

use isis_proto::{Memory, SystemId};
use tracing::{info, warn};

use super::lock;
use super::parts_file::{self, PartsFile};
use super::worker::Work;

const FILE: &str = "isis-state";
const FORMAT: u32 = 3;
/// Several times what the largest configuration gives.
const MAX_SIZE: u64 = 256 << 20;
/// How often the file's time is set, and a write that failed is tried again.
const HEARTBEAT: Duration = Duration::from_secs(1);

/// How long a damaged file is warned of. The network has long converged by then.
const DAMAGE_WARNING: Duration = Duration::from_secs(300);

fn header(format: u32) -> String {
    format!("isis-agent isis-state {format}\n")
}

/// The memory, and how long ago its run ended.
fn read(path: &Path) -> io::Result<(Memory, Duration)> {
    let file = File::open(path)?;
    // A time ahead of the clock shows only that the clock was set back.
    let downtime = file.metadata()?.modified()?.elapsed().unwrap_or_default();
    let mut content = Vec::new();
    file.take(MAX_SIZE).read_to_end(&mut content)?;
    let read_in = |format| {
        let rest = content.strip_prefix(header(format).as_bytes())?;
        if format == FORMAT {
            let parts = parts_file::read(rest)?.into_values();
            return Memory::from_bytes_in(2, &Vec::from_iter(parts.flatten()));
        }
        let (sum, body) = rest.split_first_chunk()?;
        let is_sound = u32::from_be_bytes(*sum) == crc32fast::hash(body);
        Memory::from_bytes_in(format, is_sound.then_some(body)?)
    };
    let memory = (1..=FORMAT)
        .find_map(read_in)
        .ok_or_else(|| io::Error::other("it is damaged, or from a later release"))?;
    Ok((memory, downtime))
}

/// What `show status` says about the file.
#[derive(Default)]
pub(super) struct Warnings {
    /// The warning about reading the file, and when to stop showing it.
    reading: Option<(String, Instant)>,
    writing: Option<String>,
}

impl Warnings {
    pub fn current(&self) -> Vec<String> {
        let reading = self.reading.iter().filter(|(_, end)| Instant::now() < *end);
        let reading = reading.map(|(warning, _)| warning);
        reading.chain(&self.writing).cloned().collect()
    }
}

/// Writes the file on a thread of its own, so that neither a hello nor a rule waits for the disk.
pub(super) struct StateFile {
    path: PathBuf,
    /// The latest memory, until it is written. A slow disk skips those between.
    pub unwritten: Arc<Mutex<Option<Memory>>>,
    pub warnings: Arc<Mutex<Warnings>>,
    file: Option<PartsFile>,
    /// `None` before the first write, and once the agent has stopped.
    next_beat: Option<Instant>,
}

impl StateFile {
    pub fn new(state_dir: &Path) -> Self {
        Self {
            path: state_dir.join(FILE),
            unwritten: Arc::default(),
            warnings: Arc::default(),
            file: None,
            next_beat: None,
        }
    }

    /// What the last run of `system` stored, and how long ago that run ended.
    pub fn load(&self, system: SystemId) -> Option<(Memory, Duration)> {
        let path = self.path.display();
        match read(&self.path) {
            Ok((memory, downtime)) if memory.system() == system => return Some((memory, downtime)),
            Ok(_) => info!("{path} is of another system ID, so IS-IS starts afresh"),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                info!("{path} is missing, so IS-IS starts afresh")
            }
            Err(error) => {
                let _ = fs::rename(&self.path, self.path.with_extension("damaged"));
                let warning = format!("cannot read {path}: {error}; IS-IS started afresh");
                warn!("{warning}");
                lock(&self.warnings).reading = Some((warning, Instant::now() + DAMAGE_WARNING));
            }
        }
        None
    }

    /// Writes the latest memory, if that has not been done.
    pub fn write(&mut self) {
        let Some(memory) = lock(&self.unwritten).take() else {
            return;
        };
        if memory.circuit_names().is_empty() {
            // An agent without IS-IS interfaces has no adjacency to resume.
            let _ = fs::remove_file(&self.path);
            (self.file, self.next_beat) = (None, None);
            lock(&self.warnings).writing = None;
            return;
        }
        self.next_beat = Some(Instant::now() + HEARTBEAT);
        let written = PartsFile::store(
            self.file.take(),
            &self.path,
            &header(FORMAT),
            memory.to_parts(),
        );
        let warning = written.as_ref().err().map(|error| {
            let path = self.path.display();
            format!("cannot write {path}: {error}; the next restart may briefly disturb rules and adjacencies")
        });
        self.file = written.ok();
        let was_sound =
            std::mem::replace(&mut lock(&self.warnings).writing, warning.clone()).is_none();
        if let Some(warning) = warning {
            lock(&self.unwritten).get_or_insert(memory);
            if was_sound {
                warn!("{warning}");
                // The old content would bring back rules that have gone since.
                let _ = fs::remove_file(&self.path);
            }
        }
    }

    /// Writes for the last time.
    pub fn finish(&mut self) {
        self.write();
        self.next_beat = None;
    }
}

impl Work for StateFile {
    fn interest(&self) -> (Vec<BorrowedFd<'_>>, Duration) {
        let until = |time: Instant| time.saturating_duration_since(Instant::now());
        (Vec::new(), self.next_beat.map_or(Duration::MAX, until))
    }

    fn round(&mut self) {
        let now = Instant::now();
        if self.next_beat.is_some_and(|time| time <= now) {
            self.next_beat = Some(now + HEARTBEAT);
            self.write();
            // If this fails, the next run only takes the stop for longer than it was.
            let _ = (self.file.as_ref()).map(|stored| stored.file.set_modified(SystemTime::now()));
        }
    }
}

#[cfg(test)]
mod tests {
    use isis_proto::sim::{self, Rig};
    use isis_proto::{CircuitConfig, Item, ItemChange, ItemKey, Level};

    use super::*;

    /// A node with a neighbour and an item.
    fn memory() -> Memory {
        let mut rig = Rig::new(&CircuitConfig::default(), |_| {});
        rig.bring_up(sim::Peer::new(1, 1));
        let item = Item {
            tlv: 200,
            flags: 0,
            bytes: "rule".into(),
        };
        rig.node.offer_items(vec![ItemChange {
            level: Level::L2,
            key: ItemKey(7),
            item: Some(item),
        }]);
        rig.wait(Duration::from_secs(1));
        rig.node.memory()
    }

    fn stored(folder: &Path) -> StateFile {
        let mut state_file = StateFile::new(folder);
        *lock(&state_file.unwritten) = Some(memory());
        state_file.write();
        state_file
    }

    #[test]
    fn every_format_of_the_state_file_is_read_and_the_last_is_written() {
        let folder = tempfile::tempdir().unwrap();
        let state_file = stored(folder.path());
        let formats: [&[u8]; 3] = [
            include_bytes!("format-1.state"),
            include_bytes!("format-2.state"),
            include_bytes!("format-3.state"),
        ];
        assert_eq!(fs::read(&state_file.path).unwrap(), formats[2]);
        for content in formats {
            fs::write(&state_file.path, content).unwrap();
            let (read, _) = state_file.load(Rig::system()).unwrap();
            assert_eq!(read.to_bytes(), memory().to_bytes());
        }
        assert!(state_file.load(sim::system(5)).is_none());
    }

    #[test]
    fn a_state_file_that_is_cut_or_altered_anywhere_is_reported_and_kept_aside() {
        let folder = tempfile::tempdir().unwrap();
        let whole = fs::read(stored(folder.path()).path).unwrap();
        for at in 0..whole.len() {
            let mut altered = whole.clone();
            altered[at] ^= 2;
            for content in [&whole[..at], &altered] {
                let state_file = StateFile::new(folder.path());
                fs::write(&state_file.path, content).unwrap();
                assert!(state_file.load(Rig::system()).is_none());
                assert!(lock(&state_file.warnings).reading.is_some());
                assert_eq!(
                    fs::read(state_file.path.with_extension("damaged")).unwrap(),
                    content
                );
            }
        }
    }

    #[test]
    fn a_write_that_failed_is_reported_until_it_is_made_good() {
        let folder = tempfile::tempdir().unwrap();
        let missing = folder.path().join("state");
        let mut state_file = stored(&missing);
        assert!(lock(&state_file.warnings).writing.is_some());
        fs::create_dir(&missing).unwrap();
        state_file.write();
        assert_eq!(lock(&state_file.warnings).writing, None);
        assert!(state_file.load(Rig::system()).is_some());
    }
}
