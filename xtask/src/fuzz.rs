//! `cargo xtask fuzz`: the targets of `fuzz/` under libFuzzer.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};

use crate::setup;
use crate::shell::{cargo, output, run, succeeds, target_dir, workspace};

const CARGO_FUZZ_VERSION: &str = "0.13.2";
const MANIFEST: &str = "--manifest-path=fuzz/Cargo.toml";

/// Runs each of `targets`, or all of them, and stops at the first finding.
pub fn fuzz(targets: &[String], seconds: u32) -> Result<()> {
    setup::ensure(&[&["g++"]])?;
    if !succeeds(cargo().args(["fuzz", "--version"])) {
        eprintln!("Installing cargo-fuzz {CARGO_FUZZ_VERSION} with cargo");
        let install = ["install", "cargo-fuzz", "--locked", "--version"];
        run(cargo().args(install).arg(CARGO_FUZZ_VERSION))?;
    }
    let all = output(locked_cargo()?.args(["fuzz", "list"]))?;
    let mut targets: Vec<&str> = targets.iter().map(String::as_str).collect();
    if targets.is_empty() {
        targets.extend(all.lines());
    }
    for target in targets {
        // The sanitizers need a nightly compiler, and little here is unsafe.
        run(cargo()
            .args(["fuzz", "run", "--sanitizer=none", "--target-dir"])
            .arg(target_dir())
            .args([target, "--", "-timeout=10", "-print_final_stats=1"])
            .arg("-entropic_scale_per_exec_time=1")
            .arg(format!("-max_total_time={seconds}")))?;
    }
    Ok(())
}

/// The fuzz crate is outside the workspace, so the workspace's lint passes it by.
pub fn lint() -> Result<()> {
    run(locked_cargo()?.args(["fmt", MANIFEST, "--check"]))?;
    run(cargo()
        .args(["clippy", MANIFEST, "--no-default-features", "--target-dir"])
        .arg(target_dir())
        .args(["--", "-D", "warnings"]))
}

/// Cargo, once the fuzz crate has the workspace's versions of everything that the two share.
fn locked_cargo() -> Result<Command> {
    let [from, to] = ["Cargo.lock", "fuzz/Cargo.lock"].map(|path| workspace().join(path));
    let modified = |path: &Path| path.metadata().and_then(|file| file.modified()).ok();
    // After a copy, Cargo asks the registry about libFuzzer again.
    if modified(&from) > modified(&to) {
        std::fs::copy(from, to).context("cannot copy Cargo.lock into fuzz/")?;
    }
    Ok(cargo())
}
