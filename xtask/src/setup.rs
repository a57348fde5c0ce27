//! Installs what a Debian machine lacks. It says what first, removes nothing and starts no service.

use std::env;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, bail};
use isis_ebpf_builder::{Toolchain, linker};

use crate::shell::{as_root, cargo, run, succeeds};

const BPF_LINKER_VERSION: &str = "0.13.0";
const DEBIAN_RUST: &[&str] = &["rustc-web", "libstd-rust-web-dev-bpf"];

pub const DEMO: &[&str] = &["iproute2", "ethtool", "util-linux"];
pub const BENCH: &[&str] = &["xdp-tools", "nftables", "bpftool", "gobgpd"];
pub const PACKAGE: &[&str] = &["dpkg-dev", "binutils", "gzip"];
pub const PEERS: &[&str] = &[
    "bird2",
    "exabgp",
    "fastnetmon",
    "frr",
    "iputils-ping",
    "man-db",
    "prometheus",
    "systemd",
    "tmux",
    "tshark",
];

/// The programs that a package is needed for, unless it is the one of its own name.
const PROGRAMS: &[(&str, &str)] = &[
    ("binutils", "readelf strip"),
    ("bird2", "bird birdc"),
    ("dpkg-dev", "dpkg-architecture dpkg-deb dpkg-shlibdeps"),
    (
        "frr",
        "/usr/lib/frr/zebra /usr/lib/frr/isisd /usr/lib/frr/bgpd vtysh",
    ),
    ("gobgpd", "gobgpd gobgp"),
    ("iproute2", "ip tc"),
    ("iputils-ping", "ping"),
    ("man-db", "man"),
    ("nftables", "nft"),
    ("prometheus", "promtool"),
    ("systemd", "systemctl systemd-analyze"),
    ("util-linux", "nsenter prlimit setpriv unshare"),
    ("xdp-tools", "xdp-filter"),
    ("xz-utils", "xz"),
];

/// Installs the packages in "$@". Debian starts a daemon on installing it unless `policy-rc.d`
/// forbids that, and at the next boot unless its unit is disabled.
pub const INSTALL: &str = r#"set -e
export DEBIAN_FRONTEND=noninteractive SYSTEMD_OFFLINE=1
policy=/usr/sbin/policy-rc.d
if [ ! -e $policy ]; then
    trap 'rm -f $policy' EXIT
    trap 'exit 1' HUP INT TERM
    printf '#!/bin/sh\nexit 101\n' >$policy
    chmod +x $policy
fi
apt-get -qq update
apt-get -qq install --no-install-recommends --no-remove --no-upgrade "$@" >/dev/null
for package; do
    case $package in exabgp | fastnetmon | frr | gobgpd | prometheus)
        systemctl --quiet disable $package.service 2>/dev/null || true ;;
    bird2 | bird3)
        systemctl --quiet disable bird.service 2>/dev/null || true
    esac
done"#;

/// Makes sure of the BPF toolchain and of these Debian packages.
pub fn ensure(packages: &[&[&str]]) -> Result<Toolchain> {
    install(&packages.concat())?;
    let toolchain = compiler()?;
    if linker().is_none() {
        install_linker(&toolchain)?;
    }
    Ok(toolchain)
}

/// Makes sure of rustfmt and Clippy, for the host and for the XDP program.
pub fn ensure_linters(toolchain: &Toolchain) -> Result<()> {
    for (subcommand, component) in [("fmt", "rustfmt"), ("clippy", "clippy")] {
        if !succeeds(cargo().args([subcommand, "--version"])) {
            eprintln!("Installing {component} with rustup");
            run(Command::new("rustup").args(["component", "add", component]))?;
        }
    }
    if toolchain.is_debians() {
        install(&["rust-web-clippy"])?;
    }
    Ok(())
}

fn compiler() -> Result<Toolchain> {
    if let Some(toolchain) = Toolchain::find() {
        return Ok(toolchain);
    }
    eprintln!(
        "The XDP program needs Rust's `core` for BPF. Trying `rustup component add rust-src`"
    );
    if !succeeds(Command::new("rustup").args(["component", "add", "rust-src"])) {
        eprintln!("rustup cannot add it, so Debian's compiler will build the XDP program");
        install(DEBIAN_RUST)?;
    }
    Toolchain::find().context("no compiler for BPF: run `rustup component add rust-src`")
}

fn install_linker(toolchain: &Toolchain) -> Result<()> {
    let llvm = toolchain.llvm_major();
    let llvm = llvm.context("`rustc -vV` does not name its LLVM version")?;
    let tools = PathBuf::from(format!("/usr/lib/llvm-{llvm}/bin"));
    let arguments = format!(
        "install bpf-linker --version {BPF_LINKER_VERSION} --locked --no-default-features \
         --features llvm-{llvm}"
    );
    let by_hand = format!("    PATH={}:$PATH cargo {arguments}", tools.display());
    install(&[&format!("llvm-{llvm}-dev")])
        .with_context(|| format!("after that, run\n{by_hand}"))?;

    eprintln!("Installing bpf-linker {BPF_LINKER_VERSION} with cargo, which takes a few minutes");
    let path = env::var_os("PATH").unwrap_or_default();
    let path = env::join_paths([tools].into_iter().chain(env::split_paths(&path)))?;
    run(cargo()
        .args(arguments.split(' '))
        .arg("--quiet")
        .env("PATH", path))
    .with_context(|| format!("cannot install bpf-linker; run\n{by_hand}"))
}

pub fn install(packages: &[&str]) -> Result<()> {
    let missing: Vec<&str> = packages.iter().copied().filter(|name| !has(name)).collect();
    if missing.is_empty() {
        return Ok(());
    }
    let names = missing.join(" ");
    let is_debian = is_installed("apt");
    if is_debian {
        eprintln!("Installing with apt-get, starting no service: {names}");
        let mut install = as_root("sh");
        if run(install.args(["-c", INSTALL, "install"]).args(&missing)).is_ok() {
            return Ok(());
        }
    }
    let needs = missing
        .iter()
        .map(|package| format!("    {} (Debian's {package})\n", need(package)));
    let by_hand = match is_debian {
        true => format!("Run `sudo apt-get install --no-install-recommends {names}`. "),
        false => String::new(),
    };
    bail!(
        "cannot install what is missing:\n{}{by_hand}If you have these in another place, set {SKIP}=1",
        String::from_iter(needs)
    )
}

/// Set where the tools come from elsewhere than Debian's packages.
const SKIP: &str = "ISIS_SKIP_PACKAGES";

fn programs(package: &str) -> &str {
    let known = PROGRAMS.iter().find(|(name, _)| *name == package);
    known.map_or(package, |(_, programs)| programs)
}

/// What `package` is needed for, in words that hold on any distribution.
fn need(package: &str) -> String {
    match package.strip_prefix("llvm-") {
        Some(rest) => format!(
            "the libraries and headers of LLVM {}, with its llvm-config on the path",
            rest.trim_end_matches("-dev")
        ),
        None if package.contains("rust") => "Rust with its rust-src and Clippy".into(),
        None => programs(package).replace(' ', ", "),
    }
}

fn has(package: &str) -> bool {
    // Either version of BIRD will do, and each displaces the other.
    let is_packaged = || is_installed(package) || package == "bird2" && is_installed("bird3");
    let is_elsewhere = || !is_installed("apt") && programs(package).split(' ').all(is_on_path);
    env::var_os(SKIP).is_some() || is_packaged() || is_elsewhere()
}

fn is_installed(package: &str) -> bool {
    let mut query = Command::new("dpkg-query");
    query.args(["--show", "--showformat=${db:Status-Status}", package]);
    query
        .output()
        .is_ok_and(|found| found.stdout == b"installed")
}

fn is_on_path(program: &str) -> bool {
    let path = env::var_os("PATH").unwrap_or_default();
    let mut folders = env::split_paths(&path).chain(["/usr/sbin".into()]);
    folders.any(|folder| folder.join(program).is_file())
}
