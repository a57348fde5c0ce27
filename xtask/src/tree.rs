//! `cargo xtask test --debian`: the tests of routers and BGP peers, against another release's.
//!
//! The peers are installed in a tree under `target/trees`. The tests are built as usual, and run
//! there in a mount and network namespace of their own.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use clap::ValueEnum;

use crate::shell::{as_root, cargo, is_root, output, run, target_dir, workspace};
use crate::{released, setup};

const PACKAGES: &str = "bird3 bpftool ethtool exabgp fastnetmon frr gobgpd iproute2 iputils-ping \
                        nftables tshark util-linux";
/// Each target, with the filters for those of its tests that run a peer.
const TESTS: [(&str, &[&str]); 3] = [
    ("isis", &["frr::", "way::"]),
    ("bgp", &[]),
    ("operate", &["fastnetmon::"]),
];

/// Runs the command after the arguments `TREE FOLDER... --` in the tree, where those folders are
/// as they are outside. It must be in a mount namespace of its own.
const ENTER: &str = r#"set -e
tree=$1; shift
mount --bind "$tree" "$tree"
mount -t proc proc "$tree/proc"
mount -t sysfs sysfs "$tree/sys"
mount --rbind /dev "$tree/dev"
for folder; do
    shift
    [ "$folder" != -- ] || break
    mkdir -p "$tree$folder"
    mount --bind "$folder" "$tree$folder"
done
exec chroot "$tree" env -C "$PWD" PATH=/usr/bin:/usr/sbin "$@""#;

#[derive(Clone, Copy, ValueEnum)]
pub enum Release {
    #[value(name = "13")]
    Trixie,
}

/// `filters`, if there are any, take the place of the usual ones.
pub fn test(Release::Trixie: Release, filters: &[String]) -> Result<()> {
    let tree = make("trixie")?;
    released::build()?;
    run(cargo().args(["build", "--workspace", "--bins"]))?;
    let sudo = ["sudo", "--preserve-env"].into_iter();
    let mut runner = Vec::from_iter(sudo.filter(|_| !is_root()).map(String::from));
    runner.extend(["unshare".into(), "--net".into()]);
    runner.extend(entering(&tree)?);
    let runner = format!("target.'cfg(all())'.runner = {runner:?}");
    let run_target = |(target, usual): (&str, &[&str])| {
        let mut test = cargo();
        test.args(["test", "--workspace", "--config", &runner]);
        test.args(["--test", target, "--"]).args(filters);
        run(test.args(usual.iter().filter(|_| filters.is_empty())))
    };
    // All run, whichever fails.
    TESTS.map(run_target).into_iter().collect()
}

/// The arguments of `unshare` for a command in `tree`.
fn entering(tree: &Path) -> Result<Vec<String>> {
    let script = tree.with_extension("sh");
    std::fs::write(&script, ENTER)?;
    let data = std::env::var_os("ISIS_TEST_DATA").map(PathBuf::from);
    let paths = [script, tree.into(), workspace().into(), target_dir()];
    let paths = paths.into_iter().chain(data);
    let mut words = Vec::from(["--mount", "sh"].map(String::from));
    words.extend(paths.map(|path| path.display().to_string()));
    words.push("--".into());
    Ok(words)
}

/// The tree of `suite` with the peers in it, from the mirror that apt uses.
fn make(suite: &str) -> Result<PathBuf> {
    let tree = target_dir().join("trees").join(suite);
    let stamp = tree.with_extension("stamp");
    if std::fs::read_to_string(&stamp).is_ok_and(|packages| packages == PACKAGES) {
        return Ok(tree);
    }
    setup::install(&["debootstrap", "debian-archive-keyring"])?;
    let mut mirrors = Command::new("apt-get");
    mirrors.args(["indextargets", "--format", "$(REPO_URI)", "Label: Debian"]);
    let mirrors = output(&mut mirrors)?;
    let mirror = mirrors.lines().next();
    let mirror = mirror.context("apt knows no mirror of Debian; try `apt-get update`")?;
    let place = tree.display();
    eprintln!("Installing Debian {suite} in {place}, which takes a few minutes once");
    std::fs::create_dir_all(target_dir().join("trees"))?;
    run(as_root("rm").args(["-rf", "--one-file-system"]).arg(&tree))?;
    let mut debootstrap = as_root("unshare");
    debootstrap.args(["--mount", "debootstrap", "--variant=minbase", suite]);
    output(debootstrap.arg(&tree).arg(mirror))?;
    run(as_root("unshare")
        .args(entering(&tree)?)
        .args(["sh", "-c", setup::INSTALL, "install"])
        .args(PACKAGES.split_whitespace()))?;
    std::fs::write(stamp, PACKAGES)?;
    Ok(tree)
}
