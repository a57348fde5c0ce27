//! Finds out whether the pins' file system would end with the agent, as a container's own does.
//!
//! The kernel does not say who else has a file system mounted. So it is taken for private only if
//! nothing shows that it came from outside, and no process is seen that would keep it.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::folder::Folder;
use crate::sys::mounts;

/// The inode of the host's own PID namespace.
const FIRST_PID_NAMESPACE: u64 = 0xefff_fffc;

pub fn is_private(folder: &Folder) -> bool {
    let Ok(device) = folder.metadata().map(|folder| folder.dev()) else {
        return false;
    };
    let mut ours = mounts::of_bpf("thread-self");
    ours.retain(|mount| mount.device == device);
    let is_from_outside =
        (ours.iter()).any(|mount| mount.is_derived || is_older_than_container(&mount.place));
    !ours.is_empty() && !is_from_outside && !is_kept_by_another(device)
}

/// In a container the host's processes cannot be seen, and a plain bind mount looks like a new one.
/// But a file system that was there before the container's `/proc` is not of its making.
fn is_older_than_container(root: &Path) -> bool {
    let age = |path: &Path| {
        let root = fs::metadata(path).ok()?;
        Some(root.accessed().ok()?.min(root.modified().ok()?))
    };
    is_contained() && (age(root).zip(age("/proc".as_ref()))).is_some_and(|(it, proc)| it < proc)
}

/// Whether a process has the file system mounted, other than the agent and its wrappers.
fn is_kept_by_another(device: u64) -> bool {
    let Ok(processes) = fs::read_dir("/proc") else {
        return true;
    };
    let (family, mut looked_at) = (agent_and_wrappers(), Vec::new());
    let names = processes.filter_map(|entry| entry.ok()?.file_name().into_string().ok());
    names
        .filter(|name| name.parse::<u32>().is_ok() && !family.contains(name))
        .any(|process| {
            let mounts = namespace(&process, "mnt");
            if mounts.is_some_and(|mounts| looked_at.contains(&mounts)) {
                return false;
            }
            looked_at.extend(mounts);
            (mounts::of_bpf(&process).iter()).any(|mount| mount.device == device)
        })
}

/// A wrapper, such as a shell or a container's init, only waits for the agent and ends with it. It
/// is an ancestor with one thread, in the same mount namespace, other than the host's init.
fn agent_and_wrappers() -> Vec<String> {
    let field = |process: &str, name: &str| {
        let status = fs::read_to_string(format!("/proc/{process}/status")).ok()?;
        let value = status.lines().find_map(|line| line.strip_prefix(name))?;
        Some(value.trim().to_owned())
    };
    let ours = namespace("thread-self", "mnt");
    let wrapper = |child: &String| {
        let parent = field(child, "PPid:").filter(|parent| parent != "1" || is_contained())?;
        (field(&parent, "Threads:")? == "1" && namespace(&parent, "mnt") == ours).then_some(parent)
    };
    std::iter::successors(field("self", "Pid:"), wrapper).collect()
}

fn is_contained() -> bool {
    namespace("self", "pid").is_some_and(|ours| ours != FIRST_PID_NAMESPACE)
}

fn namespace(process: &str, kind: &str) -> Option<u64> {
    let namespace = fs::metadata(format!("/proc/{process}/ns/{kind}"));
    namespace.ok().map(|namespace| namespace.ino())
}
