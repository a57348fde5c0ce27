//! The ways to install, each in a [`Machine`]. Those that make a release build run only when asked.

use std::path::Path;
use std::process::Command;

use isis_lab::{Agent, Namespace, agent_binary, stdout_of, wait_until};
use tempfile::TempDir;

use crate::machine::Machine;
use crate::{DATAPLANE, Edge, LINK, NET, RULE, source};

fn cargo(arguments: &str) -> Command {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(arguments.split(' ')).current_dir(source(""));
    // Build scripts that watch these would run again, and rebuild all that depends on them.
    let ours =
        |name: &String| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_");
    for name in std::env::vars().map(|(name, _)| name).filter(ours) {
        cargo.env_remove(name);
    }
    cargo
}

/// Somewhere that the machine sees too.
fn scratch() -> TempDir {
    TempDir::with_prefix_in("isis-install-", "/tmp").unwrap()
}

#[test]
fn the_package_filters_traffic_under_systemd() {
    let mut package = cargo("xtask package --binary");
    package.env("DPKG_DEB_COMPRESSOR_TYPE", "none");
    live_with(package.arg(agent_binary()));
}

#[test]
#[ignore = "makes a release build: cargo xtask test -- --test operate -- --ignored"]
fn the_release_package_filters_traffic_under_systemd() {
    live_with(&mut cargo("xtask package"));
}

/// From installing to purging, by the table in docs/install.md.
fn live_with(package: &mut Command) {
    let folder = scratch();
    let deb = stdout_of(package.arg("--out").arg(folder.path()));
    let (edge, core) = (Edge::new(), Namespace::new());
    edge.join(&core);
    let neighbor = Agent::start(&core, &format!("net = '49.0001.0000.0000.0002.00'\n{LINK}"));
    neighbor.cli(&format!("rule add {RULE}"));

    let machine = Machine::boot(&edge.inside);
    let install = format!("dpkg --install {deb}");
    machine.run(&install);
    assert_eq!(machine.run("dpkg --verify isis-agent"), "");
    assert!(machine.run("man isis-agent-rule-add").contains("--for"));
    assert_has_license_texts(&machine);
    let others = "[metrics]\nlisten = '127.0.0.1'\n\
                  [bgp]\nlisten = '127.0.0.1'\nasn = 1\nrouter-id = '10.0.0.1'\n";
    machine.run(&format!(
        "cd /usr/share
         ls fish/vendor_completions.d/isis-agent.fish zsh/vendor-completions/_isis-agent
         ls doc/isis-agent/docs/configuration.md doc/isis-agent/examples/alerts.yml
         ls isis-agent/isis-flowspec.lua
         bash -c '. bash-completion/completions/isis-agent && complete -p isis-agent'
         [ ! -e /run/isis-agent ]
         echo \"{LINK}{DATAPLANE}{others}\" >>/etc/isis-agent/config.toml
         isis-agent check
         systemctl start isis-agent
         isis-agent rule add --local match source 192.0.2.1 then copy 10.0.0.2 action sample"
    ));
    assert_filters(&edge, &machine);

    let process = || machine.run("systemctl show --property=MainPID --value isis-agent");
    let first = process();
    machine.run(&format!(
        "grep 'CapEff:.000000c000003400' /proc/{0}/status
         grep 'Seccomp:.2' /proc/{0}/status
         [ ! -w /proc/{0}/root/proc/sys/net/ipv4/ip_forward ]
         systemctl reload isis-agent
         echo nonsense >>/etc/isis-agent/config.toml
         if systemctl reload isis-agent; then exit 1; fi
         sed -i '$d' /etc/isis-agent/config.toml",
        first.trim()
    ));
    assert_eq!(process(), first);

    machine.run(&install);
    assert_ne!(process(), first, "an upgrade restarts the agent");
    assert_filters(&edge, &machine);
    assert!(machine.run("isis-agent show rules").contains("192.0.2.1"));

    let is_filtered = || !edge.inside.link("wan")["xdp"].is_null();
    machine.run("systemctl stop isis-agent");
    assert!(is_filtered());
    let log = machine.run("cat /run/agent.log");
    assert!(
        log.contains("the filter stays in force") && !log.contains("pin-dir"),
        "{log}"
    );
    machine.run("systemctl start isis-agent; dpkg --remove isis-agent");
    wait_until("the filter is gone", || !is_filtered());
    machine.run(
        "ls /var/lib/isis-agent/rules.journal
         dpkg --purge isis-agent
         [ ! -e /etc/isis-agent -a ! -e /var/lib/isis-agent -a ! -e /sys/fs/bpf/isis-agent ]",
    );
}

/// Every crate that the copyright file lists has a text, those of the XDP program included.
fn assert_has_license_texts(machine: &Machine) {
    let read = |name| machine.run(&format!("cat /usr/share/doc/isis-agent/{name}"));
    let (copyright, texts) = (read("copyright"), read("third-party-licenses"));
    let listed = copyright
        .lines()
        .filter_map(|line| line.strip_prefix("  ")?.split_once(':'));
    for (name, _) in listed {
        assert!(texts.lines().any(|line| line == name), "{name}");
    }
    assert!(copyright.contains("  tokio v") && copyright.contains("  aya-ebpf v"));
    assert!(texts.contains("Tokio Contributors"));
}

#[track_caller]
fn assert_filters(edge: &Edge, machine: &Machine) {
    let rules = || machine.run("isis-agent show rules --state installed --json");
    wait_until("the rule is in force", || rules().contains(RULE));
    edge.assert_filtered(|| serde_json::from_str(&rules()).unwrap());
}

#[test]
#[ignore = "makes a release build of the last commit: cargo xtask test -- --test operate -- --ignored"]
fn the_binary_from_cargo_install_filters_traffic() {
    let folder = scratch();
    let mut install = cargo("install --locked isis-agent --git");
    install.arg(format!("file://{}", source("").display()));
    // This shares the compiled dependencies with the package.
    let target = Path::new(env!("CARGO_TARGET_TMPDIR")).parent().unwrap();
    install.arg("--target-dir").arg(target);
    stdout_of(
        install
            .arg("--root")
            .arg(folder.path())
            .current_dir(&folder),
    );
    let unit = source("packaging/isis-agent.service");
    std::fs::copy(unit, folder.path().join("isis-agent.service")).unwrap();

    let edge = Edge::new();
    let machine = Machine::boot(&edge.inside);
    machine.run(&format!(
        "cd {}
         cp bin/isis-agent /usr/bin
         cp isis-agent.service /lib/systemd/system
         mkdir /etc/isis-agent
         echo \"{NET}{DATAPLANE}\" >/etc/isis-agent/config.toml
         systemctl daemon-reload
         systemctl start isis-agent
         isis-agent rule add {RULE}",
        folder.path().display()
    ));
    assert_filters(&edge, &machine);
}

/// Runs the build script as Cargo does, but where it finds no compiler for BPF or no linker.
#[test]
fn a_build_without_the_toolchain_says_what_to_run() {
    let scripts = std::fs::read_dir(agent_binary().with_file_name("build")).unwrap();
    let script = (scripts.map(|entry| entry.unwrap()))
        .filter(|entry| {
            entry
                .file_name()
                .to_string_lossy()
                .starts_with("isis-agent-")
        })
        .map(|entry| entry.path().join("build-script-build"))
        .filter_map(|path| Some((path.metadata().ok()?.modified().ok()?, path)))
        .max();
    let (script, empty) = (script.unwrap().1, scratch());
    let rustc = Path::new(env!("CARGO")).with_file_name("rustc");
    let hide_debians = "[ ! -e /usr/bin/rustc ] || mount --bind /dev/null /usr/bin/rustc";
    for (hide, rustc, lacking) in [
        ("", &*rustc, "bpf-linker"),
        (hide_debians, empty.path(), "a Rust compiler for BPF"),
    ] {
        let mut build = Command::new("unshare");
        let run = format!("{hide}\nPATH=$CARGO_HOME exec \"$0\"");
        build.args(["--mount", "sh", "-ec", &run]).arg(&script);
        build.envs(["CARGO_HOME", "OUT_DIR"].map(|name| (name, empty.path())));
        let said = stdout_of(build.env("RUSTC", rustc));
        let error =
            format!("cargo::error=the XDP program needs {lacking}: run `cargo xtask setup`");
        assert!(said.contains(&error), "{said}");
    }
}
