//! The state folder, which belongs to one agent at a time.

use std::fs::{DirBuilder, File, TryLockError};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use anyhow::{Context, bail};

/// Makes the folder if need be and locks it until the file is dropped or the process ends. The
/// lock is on the folder itself, so it works on a full or read-only disk.
pub fn lock(path: &Path) -> anyhow::Result<File> {
    let shown = path.display();
    let folder = (DirBuilder::new().recursive(true).mode(0o700).create(path))
        .and_then(|()| File::open(path))
        .with_context(|| format!("cannot use {shown} as the state folder (`state-dir`)"))?;
    match folder.try_lock() {
        Ok(()) => Ok(folder),
        Err(TryLockError::WouldBlock) => {
            bail!(
                "another agent is using the state folder {shown}; stop it, or give this one its own `state-dir`"
            )
        }
        Err(TryLockError::Error(error)) => Err(error).context(format!("cannot lock {shown}")),
    }
}
