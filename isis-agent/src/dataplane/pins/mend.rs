//! Keeps the folder in step with what the agent holds, whatever others do to it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use tracing::{info, warn};

use super::folder::{Folder, unless_gone};
use super::{Pins, State, is_manifest, private};

/// How long `show status` tells of a repair.
const MEMORY: Duration = Duration::from_secs(300);
/// How often a load is tried while pins keep vanishing.
const ATTEMPTS: usize = 3;

impl Pins {
    /// Pins again whatever is no longer in `pin-dir`, as far as that can be done.
    pub fn mend(&self) {
        let state = &mut *self.state();
        let outcome = match state.folder.is_at(&self.path) {
            true => restore(state, Arc::clone(&state.folder)),
            false => self.move_in(state),
        };
        let pin_dir = self.path.display();
        if let Ok(pins @ 1..) = outcome {
            state.repaired = Some(Instant::now());
            warn!(%pin_dir, pins, "pins were deleted or covered, and are pinned again");
        }
        let problem = outcome.err().map(|error| format!("{error:#}"));
        match &problem {
            _ if problem == state.problem => {}
            Some(problem) => warn!(problem, "the filter runs, but cannot be pinned"),
            None => info!(%pin_dir, "the filter is pinned"),
        }
        state.problem = problem;
    }

    /// Moves to the folder that `pin-dir` names now. The old pins go, or they would keep old
    /// programs and maps in the kernel, and give old rules to a run that saw them again.
    fn move_in(&self, state: &mut State) -> Result<usize> {
        let old = Arc::clone(&state.folder);
        let moved = Folder::open(&self.path).and_then(|new| {
            new.clear().context("cannot empty pin-dir")?;
            restore(state, Arc::new(new))
        });
        if moved.is_ok() {
            let _ = old.clear();
            self.look_at_file_system(state);
        } else {
            // Programs are loaded from the pins, and the old folder may still serve for that.
            let _ = restore(state, old);
        }
        moved
    }

    pub(super) fn look_at_file_system(&self, state: &mut State) {
        state.is_private = private::is_private(&state.folder);
        if state.is_private {
            warn!("{}", self.private_warning());
        }
    }

    /// Calls `load`, which opens pins by their paths and makes those that are missing. If a pin
    /// vanishes meanwhile, `load` may have made another map in its place, so it is called again.
    pub fn lend<T>(&self, mut load: impl FnMut(&Folder) -> Result<T>) -> Result<T> {
        for _ in 0..ATTEMPTS {
            self.mend();
            let (folder, before) = {
                let state = self.state();
                (Arc::clone(&state.folder), state.restored)
            };
            let loaded = load(&folder);
            self.mend();
            let state = &mut *self.state();
            if state.restored == before {
                let loaded = loaded.map_err(|error| match &state.problem {
                    Some(problem) => error.context(problem.clone()),
                    None => error,
                })?;
                return self.hold_all(state).map(|()| loaded);
            }
        }
        bail!("something keeps deleting pins in {}", self.path.display())
    }

    /// Why the filter would not outlast the agent, if it would not.
    pub fn why_not_lasting(&self) -> Option<String> {
        let state = self.state();
        match &state.problem {
            Some(problem) => Some(format!(
                "pin-dir {} has lost the filter's pins, so the filter may end with the \
                 agent: {problem}",
                self.path.display()
            )),
            None => state.is_private.then(|| self.private_warning()),
        }
    }

    fn private_warning(&self) -> String {
        format!(
            "pin-dir {} is on a private BPF file system, so the filter is gone when this \
             container or mount namespace ends: mount the host's /sys/fs/bpf there instead",
            self.path.display()
        )
    }

    pub fn warnings(&self) -> Vec<String> {
        let repaired = self.state().repaired;
        let repair = repaired.filter(|time| time.elapsed() < MEMORY).map(|_| {
            format!(
                "pin-dir {} lost pins in the last {} minutes, and the agent has pinned \
                 them again: find out what deletes, unmounts or covers them",
                self.path.display(),
                MEMORY.as_secs() / 60
            )
        });
        self.why_not_lasting().into_iter().chain(repair).collect()
    }
}

/// Pins in `folder` whatever is not there, makes it the folder in use, and returns how many pins
/// that took. The manifests come last, since they tell a later run that the rest is there.
fn restore(state: &mut State, folder: Arc<Folder>) -> Result<usize> {
    let found = unless_gone(folder.list()).context("cannot list pin-dir")?;
    let found = found.unwrap_or_default();
    let mut lost = Vec::from_iter(state.held.iter_mut().filter(|(name, pin)| {
        pin.inode
            .is_none_or(|inode| found.get(*name) != Some(&inode))
    }));
    lost.sort_by_key(|(name, _)| is_manifest(name));
    let count = lost.len();
    for (name, pin) in lost {
        let inode = folder.put(name, &pin.content);
        pin.inode = Some(inode.with_context(|| format!("cannot pin {name}"))?);
        state.restored += 1;
    }
    state.folder = folder;
    Ok(count)
}
