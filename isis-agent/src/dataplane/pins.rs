//! The pin folder: what it holds, and who may use it.
//!
//! The agent holds a descriptor of all that is pinned, and works with those. The folder is for the
//! next run, so whatever befalls it changes nothing for packets, and it can be [mended](Pins::mend).

mod covered;
mod folder;
mod mend;
mod private;

use std::collections::BTreeMap;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;
use std::{fs, io};

use anyhow::{Context, Result};
use aya::maps::MapData;

pub use self::covered::may_be_covered;
use self::folder::{Content, Folder, unless_gone};
use super::upgrade;
use crate::sys::bpf::{self, RawArray};

/// Maps that pass from one run to the next, each under its name in the program.
pub const LASTING: [&str; 11] = [
    FILTER, FILTER_ONE, NEXT, NEXT_ONE, RULES, COUNTS, RECENT, TALLIES, SHARES, SOURCES, TOTALS,
];
/// Arrays of maps, with one for each segment of slots.
pub const SEGMENTED: [&str; 2] = [RULES, COUNTS];
/// Maps that each run makes anew.
pub const FRESH: [&str; 4] = [CONTROL, SAMPLES, SURVEY, LOGS];

pub const FILTER: &str = "filter";
pub const FILTER_ONE: &str = "filter_one";
pub const NEXT: &str = "next";
pub const NEXT_ONE: &str = "next_one";
pub const RULES: &str = "rules";
pub const COUNTS: &str = "counts";
pub const RECENT: &str = "recent";
pub const TALLIES: &str = "tallies";
pub const SHARES: &str = "shares";
pub const SOURCES: &str = "sources";
pub const TOTALS: &str = "totals";
pub const CONTROL: &str = "control";
pub const SAMPLES: &str = "samples";
pub const SURVEY: &str = "survey";
pub const LOGS: &str = "logs";
pub const GRAPH: &str = "graph";
pub const MANIFEST: &str = "manifest";
pub const NEXT_MANIFEST: &str = "manifest_next";
pub const PROGRAM: &str = "program";
/// With an interface's index after it, as each of [`SEGMENTED`] has a segment's: its XDP link.
pub const LINK: &str = "link";
/// Likewise: its tcx link.
pub const COMPANION: &str = "companion";
/// Likewise: a note of why its driver refused native XDP.
pub const REFUSAL: &str = "refusal";

/// The pin folder, locked against other agents for as long as this lives.
#[derive(Debug)]
pub struct Pins {
    /// `pin-dir`.
    path: PathBuf,
    state: Mutex<State>,
}

#[derive(Debug)]
struct State {
    /// The one that was last found at `pin-dir`.
    folder: Arc<Folder>,
    held: BTreeMap<String, Pin>,
    /// How many pins have been made again, and when `pin-dir` last needed that.
    restored: u64,
    repaired: Option<Instant>,
    /// Why `pin-dir` cannot be mended.
    problem: Option<String>,
    /// Whether its file system would end with the agent.
    is_private: bool,
}

#[derive(Debug)]
struct Pin {
    content: Content,
    /// Tells it from another pin with its name. `None` if the folder was gone.
    inode: Option<u64>,
}

impl State {
    fn new(folder: Arc<Folder>) -> Self {
        Self {
            folder,
            held: BTreeMap::new(),
            restored: 0,
            repaired: None,
            problem: None,
            is_private: false,
        }
    }
}

impl Pins {
    pub fn open(path: &Path) -> Result<Self> {
        let pins = Self {
            path: path.to_owned(),
            state: Mutex::new(State::new(Arc::new(Folder::open(path)?))),
        };
        pins.hold_all(&mut pins.state())?;
        pins.look_at_file_system(&mut pins.state());
        Ok(pins)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Takes hold of those of our pins that are in the folder and not held yet.
    fn hold_all(&self, state: &mut State) -> Result<()> {
        let mut found = (state.folder.list()).with_context(|| self.cannot("list", ""))?;
        found.retain(|name, _| !state.held.contains_key(name));
        for (name, inode) in found {
            let content = state.folder.get(&name);
            let content = content.with_context(|| self.cannot("open", &name))?;
            let inode = Some(inode);
            state.held.insert(name, Pin { content, inode });
        }
        Ok(())
    }

    pub fn folder(&self) -> &Path {
        &self.path
    }

    pub fn has(&self, name: &str) -> bool {
        self.state().held.contains_key(name)
    }

    pub fn object(&self, name: &str) -> Result<OwnedFd> {
        match self.state().held.get(name).map(|pin| &pin.content) {
            Some(Content::Object(object)) => object.try_clone(),
            _ => Err(io::ErrorKind::NotFound.into()),
        }
        .with_context(|| self.cannot("open", name))
    }

    pub fn map(&self, name: &str) -> Result<MapData> {
        MapData::from_fd(self.object(name)?).with_context(|| self.cannot("open", name))
    }

    pub fn array(&self, name: &str) -> Result<RawArray> {
        RawArray::new(self.map(name)?).with_context(|| self.cannot("open", name))
    }

    /// The kernel's ID of what is pinned as `name`.
    pub fn id(&self, name: &str) -> Option<u32> {
        let [_kind, id, ..] = bpf::info_words(self.object(name).ok()?.as_fd()).ok()?;
        Some(id)
    }

    pub fn note(&self, name: &str) -> Option<String> {
        match &self.state().held.get(name)?.content {
            Content::Note(text) => Some(text.to_string_lossy().into_owned()),
            Content::Object(_) => None,
        }
    }

    /// Pins `object` as `name`, in place of whatever was there.
    pub fn replace(&self, name: &str, object: &impl AsFd) -> Result<()> {
        let object = object.as_fd().try_clone_to_owned();
        let object = object.with_context(|| self.cannot("pin", name))?;
        self.put(name, Content::Object(object))
    }

    pub fn replace_note(&self, name: &str, text: &str) -> Result<()> {
        self.put(name, Content::Note(text.into()))
    }

    fn put(&self, name: &str, content: Content) -> Result<()> {
        let mut state = self.state();
        let inode = unless_gone(state.folder.put(name, &content));
        let inode = inode.with_context(|| self.cannot("pin", name))?;
        state.held.insert(name.into(), Pin { content, inode });
        Ok(())
    }

    pub fn rename(&self, from: &str, to: &str) -> Result<()> {
        let mut state = self.state();
        if let Some(pin) = state.held.remove(from) {
            state.held.insert(to.into(), pin);
        }
        let renamed = fs::rename(state.folder.path(from), state.folder.path(to));
        (unless_gone(renamed).map(drop)).with_context(|| self.cannot("rename", from))
    }

    pub fn remove(&self, name: &str) -> Result<()> {
        let mut state = self.state();
        (state.folder.remove(name)).with_context(|| self.cannot("remove", name))?;
        state.held.remove(name);
        Ok(())
    }

    /// Each `N` for which there is a pin called [`numbered`]`(stem, N)`.
    pub fn numbers(&self, stem: &str) -> Vec<u32> {
        let state = self.state();
        let all = state.held.keys().filter_map(|name| split_number(name));
        all.filter_map(|(found, number)| (found == stem).then_some(number))
            .collect()
    }

    /// The pin in [`RULES`] is made first and removed last, so it shows whether any part is there.
    pub fn remove_segment(&self, segment: u32) -> Result<()> {
        SEGMENTED
            .iter()
            .rev()
            .try_for_each(|stem| self.remove(&numbered(stem, segment)))
    }

    /// Removes the array of maps `stem` and all its segments.
    pub fn remove_segmented(&self, stem: &str) -> Result<()> {
        for number in self.numbers(stem) {
            self.remove(&numbered(stem, number))?;
        }
        self.remove(stem)
    }

    /// The kernel memory of the maps whose size does not follow the rules.
    pub fn fixed_bytes(&self) -> usize {
        let bytes = |name| bpf::locked_bytes(self.object(name).ok()?.as_fd());
        in_program().filter_map(bytes).sum()
    }

    /// Removes our pins, and the folder if nobody else has put anything there.
    pub fn remove_all(self) -> Result<()> {
        (self.state().folder.clear()).with_context(|| self.cannot("empty", ""))?;
        let _ = fs::remove_dir(&self.path);
        Ok(())
    }

    fn cannot(&self, verb: &str, name: &str) -> String {
        format!("cannot {verb} {}", self.path.join(name).display())
    }
}

/// The pins of the maps that the program names.
pub fn in_program() -> impl Iterator<Item = &'static str> {
    let of_redirects = super::next_hops::PINS.iter().copied();
    LASTING.into_iter().chain(of_redirects).chain(FRESH)
}

pub fn numbered(stem: &str, number: u32) -> String {
    format!("{stem}_{number}")
}

fn split_number(name: &str) -> Option<(&str, u32)> {
    let (stem, number) = name.rsplit_once('_')?;
    Some((stem, number.parse().ok()?))
}

/// Whether some release makes a pin with this name. Others may pin things in the same folder.
fn is_ours(name: &str) -> bool {
    let mut old = upgrade::old_maps();
    match split_number(name) {
        Some((stem, _)) => {
            (old.chain(SEGMENTED).chain([LINK, COMPANION, REFUSAL])).any(|ours| ours == stem)
        }
        None => {
            old.any(|ours| ours == name)
                || is_manifest(name)
                || (in_program().chain([GRAPH, PROGRAM])).any(|ours| ours == name)
        }
    }
}

fn is_manifest(name: &str) -> bool {
    [MANIFEST, NEXT_MANIFEST].contains(&name)
}
