//! A throw-away copy of this machine, with a real systemd and without the checkout.

use std::path::{Path, PathBuf};
use std::process::Command;

use isis_lab::{Namespace, Process, stdout_of, wait_for, wait_until};
use tempfile::TempDir;

use crate::source;

pub struct Machine {
    /// The first process inside. All the others end with it.
    first: String,
    _unshare: Process,
    _group: ControlGroup,
    _folder: TempDir,
}

impl Machine {
    pub fn boot(network: &Namespace) -> Self {
        let folder = TempDir::with_prefix("isis-machine-").unwrap();
        let group = ControlGroup::new();
        let start = "echo $$ >\"$0/cgroup.procs\" && \
                     exec unshare --mount --pid --cgroup --kill-child --mount-proc sh \"$@\"";
        let mut command = network.command("sh");
        command.args(["-c", start]).arg(&group.0);
        command.args([source("tests/tests/operate/machine.sh"), source("")]);
        let unshare = Process::spawn(command, &folder.path().join("log"));
        let children = format!("/proc/{0}/task/{0}/children", unshare.id());
        let first = wait_for("the machine starts", isis_lab::PATIENCE, || {
            let children = std::fs::read_to_string(&children).unwrap();
            children.split_whitespace().next().map(str::to_owned)
        });
        // Until its own /run is there, `systemctl` would reach the host's manager.
        let inside = Path::new("/proc").join(&first).join("root/run");
        wait_until("systemd listens", || {
            inside.join("usr.work").exists() && inside.join("systemd/private").exists()
        });
        Self {
            first,
            _unshare: unshare,
            _group: group,
            _folder: folder,
        }
    }

    /// Runs a script that must succeed, and returns its standard output.
    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        let mut command = Command::new("nsenter");
        command.args(["--mount", "--pid", "--net", "--cgroup", "--target"]);
        let script = format!("trap '[ $? = 0 ] || cat /run/agent.log' EXIT\n{script}");
        stdout_of(command.args([&self.first, "sh", "-exc", &script]))
    }
}

/// A new control group, which is all that the machine's systemd sees.
struct ControlGroup(PathBuf);

impl ControlGroup {
    fn new() -> Self {
        let mounts = [
            "--noheadings",
            "--first-only",
            "--types=cgroup2",
            "--output=TARGET",
        ];
        let root = stdout_of(Command::new("findmnt").args(mounts));
        Self(
            TempDir::with_prefix_in("isis-lab-", root.trim())
                .unwrap()
                .keep(),
        )
    }
}

impl Drop for ControlGroup {
    fn drop(&mut self) {
        let mut remove = Command::new("find");
        remove.arg(&self.0).args(["-type", "d", "-delete"]);
        wait_until("the machine's processes have gone", || {
            remove.output().is_ok_and(|output| output.status.success())
        });
    }
}
