//! One folder on a BPF file system, and the pins in it.

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, symlink};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use super::is_ours;
use crate::sys::bpf;

/// What a pin keeps.
#[derive(Debug)]
pub enum Content {
    /// A map, a program or a link.
    Object(OwnedFd),
    /// The text of a symbolic link. A BPF file system holds no plain files.
    Note(PathBuf),
}

/// It is locked against other agents for as long as this lives.
#[derive(Debug)]
pub struct Folder {
    lock: File,
    /// Leads to this very folder, even once it is covered, renamed or unmounted.
    way: PathBuf,
}

impl Drop for Folder {
    /// Closing is not enough: a child that another thread is starting has a copy until its `exec`.
    fn drop(&mut self) {
        let _ = self.lock.unlock();
    }
}

impl Folder {
    /// Makes it if it is missing.
    pub fn open(path: &Path) -> Result<Self> {
        let shown = path.display();
        ensure!(
            bpf::can_pin_in(path).with_context(|| format!("cannot look at pin-dir {shown}"))?,
            "pin-dir {shown} is not on a BPF file system: mount one with \
             `mount -t bpf bpf /sys/fs/bpf`, or set pin-dir to where one is"
        );
        let made = fs::DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(path);
        let file = made
            .and_then(|()| File::open(path))
            .with_context(|| format!("cannot open pin-dir {shown}"))?;
        Self::lock(file, path)
    }

    /// `file` is the folder that is or was at `path`.
    pub fn lock(file: File, path: &Path) -> Result<Self> {
        let shown = path.display();
        match file.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => bail!(
                "another isis-agent is running on pin-dir {shown}: stop it first, or give each \
                 agent a pin-dir of its own"
            ),
            Err(TryLockError::Error(error)) => {
                return Err(error).context(format!("cannot lock {shown}"));
            }
        }
        let by_descriptor = PathBuf::from(format!("/proc/self/fd/{}", file.as_raw_fd()));
        let way = Some(by_descriptor).filter(|way| way.exists());
        Ok(Self {
            lock: file,
            way: way.unwrap_or(path.into()),
        })
    }

    pub fn metadata(&self) -> io::Result<fs::Metadata> {
        self.lock.metadata()
    }

    pub fn is_at(&self, path: &Path) -> bool {
        matches!((self.metadata(), fs::metadata(path)),
            (Ok(this), Ok(that)) if (this.dev(), this.ino()) == (that.dev(), that.ino()))
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.way.join(name)
    }

    /// The pins that have one of our names, each with its inode.
    pub fn list(&self) -> io::Result<BTreeMap<String, u64>> {
        use std::os::unix::fs::DirEntryExt;
        let mut pins = BTreeMap::new();
        for entry in fs::read_dir(&self.way)? {
            let entry = entry?;
            let name = entry.file_name().into_string().ok();
            pins.extend(name.filter(|name| is_ours(name)).zip(Some(entry.ino())));
        }
        Ok(pins)
    }

    pub fn get(&self, name: &str) -> io::Result<Content> {
        match fs::read_link(self.path(name)) {
            Ok(text) => Ok(Content::Note(text)),
            Err(_) => bpf::open_pin(&self.path(name)).map(Content::Object),
        }
    }

    /// Pins `content` in place of whatever was there, and returns the pin's inode.
    pub fn put(&self, name: &str, content: &Content) -> io::Result<u64> {
        self.remove(name)?;
        let path = self.path(name);
        match content {
            Content::Object(object) => bpf::pin(object.as_fd(), &path)?,
            Content::Note(text) => symlink(text, &path)?,
        }
        Ok(fs::symlink_metadata(path)?.ino())
    }

    pub fn remove(&self, name: &str) -> io::Result<()> {
        unless_gone(fs::remove_file(self.path(name))).map(drop)
    }

    /// Removes all our pins. The manifests go first, so that a run after an interruption inherits
    /// no rule.
    pub fn clear(&self) -> io::Result<()> {
        let mut names = Vec::from_iter(self.list()?.into_keys());
        names.sort_by_key(|name| !super::is_manifest(name));
        names.iter().try_for_each(|name| self.remove(name))
    }
}

/// `None` if a pin or its folder has been deleted.
pub fn unless_gone<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        result => result.map(Some),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_of_the_descriptor_does_not_keep_the_folder_locked() {
        let scratch = tempfile::tempdir().unwrap();
        let [lock, next] = [(); 2].map(|()| File::open(&scratch).unwrap());
        let _inherited = lock.try_clone().unwrap();
        let folder = Folder::lock(lock, scratch.path()).unwrap();
        assert!(next.try_lock().is_err());
        drop(folder);
        next.try_lock().unwrap();
    }
}
