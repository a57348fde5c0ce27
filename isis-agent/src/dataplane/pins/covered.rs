//! Finds the pins that an earlier run left, after another file system was mounted over them.

use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sched::{CloneFlags, unshare};

use super::folder::{Content, Folder};
use super::{LINK, MANIFEST, Pins, State};
use crate::sys::bpf_link::{self, Ends};
use crate::sys::mounts;

/// How many file systems are looked under.
const MOST_COVERS: usize = 16;

impl Pins {
    /// If the folder has no filter, moves in that of a covered folder which no agent is running on.
    /// One of its links must be `is_ours`, since a container may cover the folder of the host's agent.
    pub fn uncover(&self, mut is_ours: impl FnMut(Ends) -> bool) -> Result<()> {
        if self.has(MANIFEST) || !may_be_covered(&self.path) {
            return Ok(());
        }
        for file in folders_under(&self.path) {
            let Ok(folder) = Folder::lock(file, &self.path) else {
                continue;
            };
            let mut found = State::new(Arc::new(folder));
            self.hold_all(&mut found)?;
            let mut links = found
                .held
                .iter()
                .filter_map(|(name, pin)| match &pin.content {
                    Content::Object(link) if name.starts_with(LINK) => bpf_link::ends(link.as_fd()),
                    _ => None,
                });
            if links.any(&mut is_ours) {
                *self.state() = found;
                self.mend();
                break;
            }
        }
        Ok(())
    }
}

/// Whether a BPF file system lies on the way to `path`, other than the one that it leads to.
pub fn may_be_covered(path: &Path) -> bool {
    let existing = path.ancestors().find_map(|path| path.canonicalize().ok());
    existing.is_some_and(|path| {
        let device = path.metadata().map(|folder| folder.dev()).ok();
        (mounts::of_bpf("thread-self").iter())
            .any(|mount| path.starts_with(&mount.place) && Some(mount.device) != device)
    })
}

/// The folders that `path` would name without the mounts on top. A thread takes those away in a
/// copy of the mounts that only it sees. Without `CAP_SYS_ADMIN` it finds nothing.
fn folders_under(path: &Path) -> Vec<File> {
    let peel = || {
        let path = path.canonicalize().ok()?;
        unshare(CloneFlags::CLONE_NEWNS).ok()?;
        // Or the unmounts would spread to the host.
        let (nothing, private) = (None::<&str>, MsFlags::MS_REC | MsFlags::MS_PRIVATE);
        mount(nothing, "/", nothing, private, nothing).ok()?;
        let mut folders = Vec::new();
        for _ in 0..MOST_COVERS {
            let mut places = path.ancestors().filter(|place| place.parent().is_some());
            if !places.any(|place| umount2(place, MntFlags::MNT_DETACH).is_ok()) {
                break;
            }
            if crate::sys::bpf::can_pin_in(&path).unwrap_or(false) {
                folders.extend(File::open(&path));
            }
        }
        Some(folders)
    };
    let folders = std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().spawn_scoped(scope, peel);
        thread.ok()?.join().ok()?
    });
    folders.unwrap_or_default()
}
