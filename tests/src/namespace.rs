//! Network namespaces and the links between them.

use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Arc;

use nix::sched::{CloneFlags, setns, unshare};

use crate::stdout_of;

/// A network namespace with no name: it lasts as long as a handle or a process is in it, so not
/// even a killed test leaves one behind.
#[derive(Clone, Debug)]
pub struct Namespace(Arc<File>);

impl Namespace {
    /// A namespace with loopback up, and with no duplicate address detection to wait for.
    #[expect(
        clippy::new_without_default,
        reason = "making one needs root and may panic"
    )]
    pub fn new() -> Self {
        let file = std::thread::spawn(|| {
            unshare(CloneFlags::CLONE_NEWNET).expect("making a network namespace needs root");
            File::open("/proc/thread-self/ns/net").expect("the new namespace opens")
        });
        let namespace = Self(Arc::new(file.join().expect("no network namespace")));
        namespace.sysctl("net/ipv6/conf/default/accept_dad", "0");
        namespace.ip("link set lo up");
        namespace
    }

    /// Runs `work` on a thread inside. Sockets and threads that it makes stay inside.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let result = std::thread::scope(|scope| {
            let inside = scope.spawn(|| {
                setns(&*self.0, CloneFlags::CLONE_NEWNET).expect("entering the namespace");
                work()
            });
            inside.join()
        });
        result.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    /// A command that will run inside.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let file = Arc::clone(&self.0);
        let mut command = Command::new(program);
        // SAFETY: between fork and exec this makes one system call and allocates nothing.
        unsafe { command.pre_exec(move || Ok(setns(&*file, CloneFlags::CLONE_NEWNET)?)) };
        command
    }

    /// Runs `ip` with `arguments`, split at spaces, and returns what it printed.
    #[track_caller]
    pub fn ip(&self, arguments: &str) -> String {
        stdout_of(self.command("ip").args(arguments.split_whitespace()))
    }

    /// Sets a key such as `net/ipv4/ip_forward`.
    pub fn sysctl(&self, key: &str, value: &str) {
        self.enter(|| std::fs::write(format!("/proc/sys/{key}"), value))
            .unwrap_or_else(|error| panic!("setting {key}: {error}"));
    }

    /// What `ip -json -details link show` says of `interface`.
    pub fn link(&self, interface: &str) -> serde_json::Value {
        let links = self.ip(&format!("-json -details link show dev {interface}"));
        serde_json::from_str::<serde_json::Value>(&links).expect("ip prints JSON")[0].take()
    }

    /// The Ethernet address of `interface`.
    pub fn mac(&self, interface: &str) -> [u8; 6] {
        let text = self.link(interface)["address"]
            .as_str()
            .expect("an address")
            .replace(':', "");
        hex::FromHex::from_hex(text).expect("an Ethernet address")
    }

    /// A path that `ip link … netns` and `nsenter --net=` accept.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }
}

/// Joins two namespaces with a veth pair that is up. Each end is its namespace, its name and its
/// addresses, as in `(&edge, "eth0", &["192.0.2.1/24"])`.
pub fn veth(near: (&Namespace, &str, &[&str]), far: (&Namespace, &str, &[&str])) {
    let (near_name, far_name, far_path) = (near.1, far.1, far.0.path());
    near.0.ip(&format!(
        "link add name {near_name} type veth peer name {far_name} netns {far_path}"
    ));
    for (namespace, name, addresses) in [near, far] {
        for address in addresses {
            namespace.ip(&format!("address add {address} dev {name}"));
        }
        namespace.ip(&format!("link set dev {name} up"));
    }
    // The kernel starts a link's queue some time after its carrier; frames sent earlier are lost.
    for (namespace, name, _) in [near, far] {
        crate::wait_until("the link is up", || {
            namespace.link(name)["operstate"] == "UP"
        });
    }
}
