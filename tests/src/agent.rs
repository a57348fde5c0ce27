//! The real `isis-agent` binary, run in a namespace and driven through its command line.

use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Output};

use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sys::signal::Signal;
use serde_json::Value;
use tempfile::TempDir;

use crate::{Namespace, Process, stdout_of, wait_until};

/// `ISIS_AGENT` if set, or else the agent that was built with the running program's profile.
pub fn agent_binary() -> PathBuf {
    if let Some(path) = std::env::var_os("ISIS_AGENT") {
        return path.into();
    }
    let program = std::env::current_exe().expect("our own path");
    let mut candidates = program
        .ancestors()
        .skip(1)
        .take(2)
        .map(|dir| dir.join("isis-agent"));
    candidates
        .find(|path| path.is_file())
        .expect("build the agent first: cargo build --workspace")
}

/// A BPF file system of its own. Dropping it releases everything pinned there.
#[derive(Debug)]
pub struct BpfFs(TempDir);

impl BpfFs {
    pub fn mount() -> Self {
        let folder = TempDir::with_prefix("isis-bpf-").expect("a temporary folder");
        mount(
            Some("bpf"),
            folder.path(),
            Some("bpf"),
            MsFlags::empty(),
            None::<&str>,
        )
        .expect("mounting a BPF file system needs root");
        Self(folder)
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }
}

impl Drop for BpfFs {
    fn drop(&mut self) {
        let _ = umount2(self.path(), MntFlags::MNT_DETACH);
    }
}

/// One agent with its own configuration, control socket, state folder and pin folder, all of which
/// last across its restarts.
#[derive(Debug)]
pub struct Agent {
    process: Option<Process>,
    namespace: Namespace,
    binary: PathBuf,
    /// In MiB.
    memory_cap: Option<u64>,
    bpf: BpfFs,
    folder: TempDir,
}

impl Agent {
    /// Starts an agent and waits until it answers. See [`Agent::configure`] for `config`.
    pub fn start(namespace: &Namespace, config: &str) -> Self {
        let mut agent = Self::stopped(namespace, config);
        agent.run();
        agent
    }

    /// An agent that is ready to [`run`](Agent::run).
    pub fn stopped(namespace: &Namespace, config: &str) -> Self {
        let agent = Self {
            process: None,
            namespace: namespace.clone(),
            binary: agent_binary(),
            memory_cap: None,
            bpf: BpfFs::mount(),
            folder: TempDir::with_prefix("isis-agent-").expect("a temporary folder"),
        };
        agent.configure(config);
        agent
    }

    /// Writes the configuration file: `config` plus `socket`, `state-dir` and, under a
    /// `[dataplane]` line, `pin-dir`.
    pub fn configure(&self, config: &str) {
        let pinned = format!("[dataplane]\npin-dir = {:?}", self.pin_dir());
        let text = format!(
            "socket = {:?}\nstate-dir = {:?}\n{}\n",
            self.path("control.sock"),
            self.path("state"),
            config.replace("[dataplane]", &pinned),
        );
        std::fs::write(self.path("config.toml"), text).expect("writing the configuration");
    }

    /// Uses another binary from now on.
    pub fn set_binary(&mut self, binary: PathBuf) {
        self.binary = binary;
    }

    /// From its next start, it cannot allocate more than this in all.
    pub fn cap_memory(&mut self, mebibytes: u64) {
        self.memory_cap = Some(mebibytes);
    }

    /// A file in the agent's folder, which holds `config.toml`, `control.sock`, `state` and `log`.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn pin_dir(&self) -> PathBuf {
        self.bpf.path().join("isis-agent")
    }

    /// Starts the daemon and returns at once.
    pub fn spawn(&mut self) -> &mut Process {
        let mut command = self.namespace.command(&self.binary);
        if let Some(mebibytes) = self.memory_cap {
            command = self.namespace.command("prlimit");
            let cap = format!("--data={}", mebibytes << 20);
            command.args(["--core=0", &cap]).arg(&self.binary);
        }
        command
            .env("ISIS_AGENT_FAIL_POINTS", self.path("points"))
            .arg("run")
            .arg("--config")
            .arg(self.path("config.toml"));
        self.process
            .insert(Process::spawn(command, &self.path("log")))
    }

    /// Starts the daemon and waits until it answers.
    pub fn run(&mut self) {
        self.spawn();
        wait_until("the agent answers", || {
            let status = self.process().exit_status();
            assert!(status.is_none(), "the agent ended with {status:?}");
            self.output(&["show", "status", "--json"]).status.success()
        });
    }

    /// Makes a debug build wait when it comes to the fail point `name`.
    pub fn hold(&self, name: &str) {
        std::fs::create_dir_all(self.path("points")).expect("a folder for fail points");
        std::fs::write(self.path(&format!("points/{name}.hold")), "").expect("a fail point");
    }

    /// Whether it has come to that point.
    pub fn is_held(&self, name: &str) -> bool {
        self.path(&format!("points/{name}.held")).exists()
    }

    pub fn release(&self, name: &str) {
        for state in ["hold", "held"] {
            let _ = std::fs::remove_file(self.path(&format!("points/{name}.{state}")));
        }
    }

    pub fn process(&mut self) -> &mut Process {
        self.process.as_mut().expect("the agent was started")
    }

    /// Sends `signal` and waits for the daemon to end.
    pub fn stop(&mut self, signal: Signal) -> ExitStatus {
        self.process().signal(signal);
        self.process().wait()
    }

    /// `isis-agent --socket …`, in the agent's namespace, for more arguments to be added.
    pub fn command(&self) -> Command {
        let mut command = self.namespace.command(&self.binary);
        command.arg("--socket").arg(self.path("control.sock"));
        command
    }

    /// Runs a command that may fail.
    pub fn output(&self, arguments: &[&str]) -> Output {
        self.command()
            .args(arguments)
            .output()
            .expect("the agent's binary runs")
    }

    /// Runs a command that must succeed, split at spaces, and returns its standard output.
    #[track_caller]
    pub fn cli(&self, arguments: &str) -> String {
        stdout_of(self.command().args(arguments.split_whitespace()))
    }

    /// `show WHAT --json`.
    #[track_caller]
    pub fn show(&self, what: &str) -> Value {
        serde_json::from_str(&self.cli(&format!("show {what} --json"))).expect("show prints JSON")
    }

    /// The rows of `show rules --json`.
    #[track_caller]
    pub fn rules(&self) -> Vec<Value> {
        serde_json::from_value(self.show("rules")).expect("an array of rules")
    }

    /// Everything that the daemon has logged, over all its runs.
    pub fn log(&self) -> String {
        self.process.as_ref().map(Process::log).unwrap_or_default()
    }
}
