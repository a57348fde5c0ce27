//! `cargo xtask`: builds, tests and packages isis-agent.

mod api;
mod fuzz;
mod kernel;
mod package;
mod released;
mod setup;
mod shell;
mod tree;

use std::process::ExitCode;

use anyhow::{Result, anyhow};
use clap::{Parser, Subcommand};

use crate::setup::{BENCH, DEMO, PACKAGE, PEERS};
use crate::shell::{as_root, cargo, is_root, run, target_dir, workspace};

/// Builds, tests and packages isis-agent. Each task first installs what it lacks.
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
struct Arguments {
    #[command(subcommand)]
    task: Task,
}

#[derive(Subcommand)]
enum Task {
    /// Install the toolchain for the XDP program
    Setup,
    /// Build the agent, with the XDP program inside it
    Build {
        #[arg(long)]
        release: bool,
    },
    /// Build the XDP program alone
    BuildEbpf,
    /// Stop a flood with one rule, in network namespaces
    Demo,
    /// Run the tests, as root
    Test {
        /// Run the dataplane's tests alone, under QEMU on Debian's kernel of this version, such as
        /// 6.1; from 6.12, on emulated NICs too
        #[arg(long, value_name = "VERSION")]
        kernel: Option<String>,
        /// With --kernel, build for and emulate this architecture [default: this machine's]
        #[arg(long, requires = "kernel")]
        arch: Option<kernel::Arch>,
        /// Run the tests of FRR and the BGP peers alone, against those of this release of Debian
        #[arg(long, value_name = "RELEASE", conflicts_with = "kernel")]
        debian: Option<tree::Release>,
        /// Passed to `cargo test`, as in `-- --test dataplane`; with --kernel or --debian, to the
        /// test harness
        #[arg(last = true)]
        cargo_arguments: Vec<String>,
    },
    /// Check formatting and run Clippy, on the XDP program too
    Lint,
    /// Check that the crates still offer every public item of the release
    Api,
    /// Fuzz the parsers and the classifier
    Fuzz {
        /// Names from fuzz/fuzz_targets [default: all]
        targets: Vec<String>,
        /// How long each runs
        #[arg(long, default_value_t = 300)]
        seconds: u32,
    },
    /// Make the Debian package, in target/debian
    Package(package::Options),
    /// Measure the cost of a packet and of a rule change
    Bench {
        /// Passed to the benchmark, as in `-- --help`
        #[arg(last = true)]
        arguments: Vec<String>,
    },
}

fn main() -> ExitCode {
    match perform(Arguments::parse().task) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            error.chain().rev().for_each(|cause| eprintln!("{cause}"));
            ExitCode::FAILURE
        }
    }
}

fn perform(task: Task) -> Result<()> {
    match task {
        Task::Setup => setup::ensure(&[]).map(drop),
        Task::Build { release } => {
            setup::ensure(&[])?;
            run(cargo().arg("build").args(release.then_some("--release")))
        }
        Task::BuildEbpf => {
            let built =
                setup::ensure(&[])?.build("isis-xdp", workspace(), &target_dir().join("ebpf"));
            println!("{}", built.map_err(|message| anyhow!(message))?.display());
            Ok(())
        }
        Task::Demo => {
            setup::ensure(&[DEMO])?;
            run_lab("demo", "dev", &[])
        }
        Task::Test {
            kernel: Some(version),
            arch,
            cargo_arguments,
            ..
        } => {
            setup::ensure(&[DEMO, &["binutils", "bpftool", "cpio", "xz-utils"]])?;
            kernel::test(&version, arch, &cargo_arguments)
        }
        Task::Test {
            debian: Some(release),
            cargo_arguments,
            ..
        } => {
            setup::ensure(&[DEMO])?;
            tree::test(release, &cargo_arguments)
        }
        Task::Test {
            cargo_arguments, ..
        } => {
            setup::ensure(&[DEMO, BENCH, PACKAGE, PEERS])?;
            test(&cargo_arguments)
        }
        Task::Lint => lint(),
        Task::Api => {
            setup::ensure(&[])?;
            api::check()
        }
        Task::Fuzz { targets, seconds } => fuzz::fuzz(&targets, seconds),
        Task::Package(options) => {
            setup::ensure(&[PACKAGE])?;
            package::package(options)
        }
        Task::Bench { arguments } => {
            setup::ensure(&[DEMO, BENCH])?;
            run_lab("bench", "release", &arguments)
        }
    }
}

/// Builds the agent and one of the lab's programs, and runs that as root.
fn run_lab(program: &str, profile: &str, arguments: &[String]) -> Result<()> {
    let binaries = ["--bin", "isis-agent", "--bin", program];
    run(cargo()
        .args(["build", "--workspace", "--profile", profile])
        .args(binaries))?;
    let folder = target_dir().join(if profile == "dev" { "debug" } else { profile });
    run(as_root(folder.join(program)).args(arguments))
}

fn test(cargo_arguments: &[String]) -> Result<()> {
    released::build()?;
    // The whole-system tests run the agent's binary, which `cargo test` alone does not build.
    run(cargo().args(["build", "--workspace", "--bins", "--tests"]))?;
    let mut test = cargo();
    test.args(["test", "--workspace", "--no-fail-fast"]);
    if !is_root() {
        // sudo replaces PATH, and some tests run the user's Cargo and rustdoc.
        let path = format!("PATH={}:/usr/sbin:/sbin", std::env::var("PATH")?);
        let runner = ["sudo", "--preserve-env", "env", &path];
        test.args([
            "--config",
            &format!("target.'cfg(all())'.runner = {runner:?}"),
        ]);
    }
    run(test.args(cargo_arguments))
}

fn lint() -> Result<()> {
    let toolchain = setup::ensure(&[])?;
    setup::ensure_linters(&toolchain)?;
    run(cargo().args(["fmt", "--all", "--check"]))?;
    run(cargo().args([
        "clippy",
        "--workspace",
        "--all-targets",
        "--",
        "-D",
        "warnings",
    ]))?;
    fuzz::lint()?;
    let linted = toolchain.lint(workspace(), &target_dir().join("ebpf"));
    linted.map_err(|message| anyhow!(message))
}
