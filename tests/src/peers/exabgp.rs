//! The real `exabgp`, driven through its text API.

use std::fs::File;
use std::io::Write;

use nix::sys::stat::Mode;
use tempfile::TempDir;

use super::{AGENT_ADDRESS, AGENT_ASN, DETECTOR_ADDRESS};
use crate::{Namespace, Process};

#[derive(Debug)]
pub struct ExaBgp {
    pub process: Process,
    /// Closed after ExaBGP has gone, which ends its `cat`.
    api: File,
    _folder: TempDir,
}

impl ExaBgp {
    /// Connects from the detector's address to the agent. `lines` go in its `neighbor` block.
    pub fn start(namespace: &Namespace, asn: u32, lines: &str) -> Self {
        let neighbor = format!(
            "neighbor {AGENT_ADDRESS} {{\n router-id {DETECTOR_ADDRESS};\n\
             local-address {DETECTOR_ADDRESS};\n local-as {asn};\n peer-as {AGENT_ASN};\n\
             family {{\n ipv4 flow;\n ipv6 flow;\n ipv4 flow-vpn;\n }}\n\
             api {{\n processes [ test ];\n }}\n {lines}\n}}\n"
        );
        Self::with_config(namespace, &neighbor)
    }

    /// `config` may use the API process named `test`.
    pub fn with_config(namespace: &Namespace, config: &str) -> Self {
        let folder = TempDir::with_prefix("isis-exabgp-").expect("a temporary folder");
        let (pipe, path) = (folder.path().join("api"), folder.path().join("exabgp.conf"));
        nix::unistd::mkfifo(&pipe, Mode::S_IRWXU).expect("a named pipe");
        let api = File::options()
            .read(true)
            .write(true)
            .open(&pipe)
            .expect("the pipe opens");
        let process = format!(
            "process test {{\n run /bin/cat {};\n encoder text;\n}}\n",
            pipe.display()
        );
        std::fs::write(&path, process + config).expect("writing the configuration");
        let mut command = namespace.command("/usr/sbin/exabgp");
        // A change of user would clear the signal that ends it with the test.
        command.arg(path).envs([
            ("exabgp_daemon_user", "root"),
            ("exabgp_daemon_drop", "false"),
            ("exabgp_api_cli", "false"),
            ("exabgp_api_ack", "false"),
        ]);
        let process = Process::spawn(command, &folder.path().join("log"));
        Self {
            process,
            api,
            _folder: folder,
        }
    }

    pub fn send(&mut self, line: &str) {
        self.api
            .write_all(format!("{line}\n").as_bytes())
            .expect("writing to ExaBGP's API");
    }
}
