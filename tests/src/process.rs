//! Child processes that never outlive the test.

use std::fs::File;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{LazyLock, mpsc};

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::{PATIENCE, wait_for};

/// Runs `command` to its end and returns its standard output; panics if it fails.
#[track_caller]
pub fn stdout_of(command: &mut Command) -> String {
    let output = match command.output() {
        Ok(output) => output,
        Err(error) => panic!("{command:?}: {error}; `cargo xtask test` installs what tests need"),
    };
    let (stdout, stderr) = (
        String::from_utf8_lossy(&output.stdout),
        String::from_utf8_lossy(&output.stderr),
    );
    assert!(
        output.status.success(),
        "{command:?}: {}\n{stdout}{stderr}",
        output.status
    );
    stdout.into_owned()
}

/// A running child, killed when dropped. If the test is failing, the end of its log is printed.
#[derive(Debug)]
pub struct Process {
    child: Child,
    log: PathBuf,
}

type Order = (Command, mpsc::Sender<Result<Child, String>>);

/// The parent-death signal comes when the spawning *thread* ends, so one lasting thread spawns all.
static SPAWNER: LazyLock<mpsc::Sender<Order>> = LazyLock::new(|| {
    let (sender, orders) = mpsc::channel::<Order>();
    std::thread::spawn(move || {
        for (mut command, reply) in orders {
            let _ = reply.send(
                command
                    .spawn()
                    .map_err(|error| format!("{command:?}: {error}")),
            );
        }
    });
    sender
});

impl Process {
    /// Starts `command` with both its outputs appended to `log`.
    pub fn spawn(mut command: Command, log: &Path) -> Self {
        let open = || {
            File::options()
                .create(true)
                .append(true)
                .open(log)
                .expect("the log opens")
        };
        command.stdin(Stdio::null()).stdout(open()).stderr(open());
        // SAFETY: between fork and exec this makes one system call and allocates nothing.
        unsafe { command.pre_exec(|| Ok(nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?)) };
        let (reply, child) = mpsc::channel();
        SPAWNER.send((command, reply)).expect("the spawner lives");
        let child = child
            .recv()
            .expect("the spawner answers")
            .unwrap_or_else(|e| panic!("{e}"));
        Self {
            child,
            log: log.to_owned(),
        }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// From now on it cannot allocate more than this in all.
    pub fn cap_memory(&self, mebibytes: u64) {
        let (process, cap) = (self.id().to_string(), format!("--data={}", mebibytes << 20));
        stdout_of(Command::new("prlimit").args(["--pid", &process, &cap]));
    }

    /// What each of its open descriptors refers to.
    pub fn descriptors(&self) -> Vec<PathBuf> {
        let open = std::fs::read_dir(format!("/proc/{}/fd", self.id())).expect("it runs");
        open.filter_map(|entry| std::fs::read_link(entry.ok()?.path()).ok())
            .collect()
    }

    pub fn signal(&mut self, signal: Signal) {
        // Once reaped, the ID may be someone else's.
        if self.exit_status().is_none() {
            kill(Pid::from_raw(self.id().cast_signed()), signal).expect("signalling our child");
        }
    }

    /// `None` while it runs.
    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().expect("asking after our child")
    }

    pub fn wait(&mut self) -> ExitStatus {
        wait_for("the process ends", PATIENCE, || self.exit_status())
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.log).unwrap_or_default()).into_owned()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            let tail = lines[lines.len().saturating_sub(40)..].join("\n");
            eprintln!("--- {}\n{tail}", self.log.display());
        }
    }
}

/// Runs `work` on the `nth` of the CPUs that we may use.
pub fn on_cpu<T>(nth: usize, work: impl FnOnce() -> T) -> T {
    let (this_thread, mut one) = (Pid::from_raw(0), CpuSet::new());
    let all = sched_getaffinity(this_thread).expect("our CPUs");
    let cpu = (0..CpuSet::count())
        .filter(|&cpu| all.is_set(cpu) == Ok(true))
        .nth(nth);
    one.set(cpu.expect("so many CPUs")).expect("a CPU");
    sched_setaffinity(this_thread, &one).expect("moving to one CPU");
    let result = work();
    sched_setaffinity(this_thread, &all).expect("moving back");
    result
}
