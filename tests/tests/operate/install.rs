//! The two ways to install. Each makes a release build, so they run only when asked for:
//! `cargo test --workspace --test operate -- --ignored`.

use std::path::{Path, PathBuf};
use std::process::Command;

use isis_lab::{Agent, stdout_of};

use crate::{DATAPLANE, Edge, NET, RULE, source};

fn assert_filters(binary: PathBuf) {
    let edge = Edge::new();
    let mut agent = Agent::stopped(&edge.inside, &format!("{NET}{DATAPLANE}"));
    agent.set_binary(binary);
    agent.run();
    agent.cli(&format!("rule add {RULE}"));
    edge.assert_filtered_by(&agent);
}

/// A wrapper that runs `binary` from `/`, in a mount namespace where the checkout is hidden.
fn without_checkout(binary: &Path, folder: &Path) -> PathBuf {
    let inner = format!(
        "mount -t tmpfs none {} && cd / && exec {} \"$@\"",
        source("").display(),
        binary.display()
    );
    let wrapper = folder.join("without-checkout");
    crate::write_script(
        &wrapper,
        &format!("exec unshare --mount sh -c '{inner}' sh \"$@\""),
    );
    wrapper
}

#[test]
#[ignore = "makes a release build"]
fn the_binary_from_the_deb_filters_traffic() {
    let printed = stdout_of(
        Command::new(env!("CARGO"))
            .args(["xtask", "package"])
            .current_dir(source("")),
    );
    let deb = printed.lines().last().unwrap();

    // dpkg installs into a root of our own, where the maintainer scripts touch no service.
    let folder = tempfile::tempdir().unwrap();
    let root = folder.path().join("root");
    std::fs::create_dir_all(root.join("var/lib/dpkg")).unwrap();
    let dpkg = |arguments: [&str; 2]| {
        let mut dpkg = Command::new("dpkg");
        dpkg.arg("--root").arg(&root).args([
            "--force-script-chrootless",
            "--force-depends",
            "--log=/dev/null",
        ]);
        stdout_of(dpkg.arg("--path-include=*").args(arguments))
    };
    dpkg(["--install", deb]);
    for file in [
        "etc/isis-agent/config.toml",
        "lib/systemd/system/isis-agent.service",
        "usr/share/bash-completion/completions/isis-agent",
        "usr/share/fish/vendor_completions.d/isis-agent.fish",
        "usr/share/zsh/vendor-completions/_isis-agent",
        "usr/share/doc/isis-agent/docs/configuration.md",
        "usr/share/doc/isis-agent/examples/alerts.yml",
    ] {
        assert!(root.join(file).is_file(), "{file}");
    }
    let page = root.join("usr/share/man/man1/isis-agent-rule-add.1.gz");
    assert!(stdout_of(Command::new("zcat").arg(page)).contains(r"\-\-for"));
    assert_eq!(dpkg(["--verify", "isis-agent"]), "");

    assert_filters(without_checkout(
        &root.join("usr/bin/isis-agent"),
        folder.path(),
    ));
    dpkg(["--purge", "isis-agent"]);
    assert!(!root.join("etc/isis-agent").exists());
}

#[test]
#[ignore = "makes a release build of the last commit"]
fn the_binary_from_cargo_install_filters_traffic() {
    let folder = tempfile::tempdir().unwrap();
    let mut install = Command::new(env!("CARGO"));
    install.args([
        "install",
        "--locked",
        "isis-agent",
        "--git",
        &format!("file://{}", source("").display()),
    ]);
    stdout_of(
        install
            .arg("--root")
            .arg(folder.path())
            .current_dir(&folder),
    );
    assert_filters(without_checkout(
        &folder.path().join("bin/isis-agent"),
        folder.path(),
    ));
}
