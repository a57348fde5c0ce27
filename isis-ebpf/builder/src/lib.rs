//! Finds a BPF toolchain and builds the XDP program with it, for the agent's build script and for
//! `cargo xtask`. It has no dependencies, so that set-up can start before anything else builds.

use std::env;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;

const TARGET_LITTLE: &str = "bpfel-unknown-none";
const TARGET_BIG: &str = "bpfeb-unknown-none";
const DEBIAN_RUSTC: &str = "/usr/bin/rustc";

/// What to tell someone whose toolchain is missing.
const ADVICE: &str = "run `cargo xtask setup` in a checkout of isis-agent to install it";

/// A compiler that can produce BPF.
#[derive(Clone, Debug)]
pub struct Toolchain {
    rustc: PathBuf,
    /// `core` must be compiled from `rust-src`; otherwise it comes prebuilt.
    builds_core: bool,
    target: &'static str,
    arch: String,
}

impl Toolchain {
    /// The current compiler if it has `rust-src` or a BPF `core`, or else Debian's.
    pub fn find() -> Option<Self> {
        let is_big = env::var("CARGO_CFG_TARGET_ENDIAN")
            .map_or(cfg!(target_endian = "big"), |endian| endian == "big");
        let target = if is_big { TARGET_BIG } else { TARGET_LITTLE };
        let arch = env::var("CARGO_CFG_TARGET_ARCH").unwrap_or(env::consts::ARCH.into());
        let current = env::var_os("RUSTC").unwrap_or("rustc".into());
        [current.into(), PathBuf::from(DEBIAN_RUSTC)]
            .into_iter()
            .find_map(|rustc: PathBuf| {
                let sysroot = output(Command::new(&rustc).args(["--print", "sysroot"]))?;
                let libraries = Path::new(sysroot.trim()).join("lib/rustlib");
                let builds_core = !libraries.join(target).join("lib").is_dir();
                let usable = !builds_core || libraries.join("src/rust/library/core").is_dir();
                usable.then(|| Self {
                    rustc,
                    builds_core,
                    target,
                    arch: arch.clone(),
                })
            })
    }

    /// The major version of the compiler's LLVM, which bpf-linker must be able to read.
    pub fn llvm_major(&self) -> Option<u32> {
        let version = output(Command::new(&self.rustc).arg("-vV"))?;
        let line = version
            .lines()
            .find_map(|line| line.strip_prefix("LLVM version: "))?;
        line.split('.').next()?.parse().ok()
    }

    pub fn is_debians(&self) -> bool {
        self.rustc == Path::new(DEBIAN_RUSTC)
    }

    /// Builds `program` of `workspace` under `target_dir` and returns the object's path.
    pub fn build(
        &self,
        program: &str,
        workspace: &Path,
        target_dir: &Path,
    ) -> Result<PathBuf, String> {
        if linker().is_none() {
            return Err(format!("the XDP program needs bpf-linker: {ADVICE}"));
        }
        run(self
            .cargo("build", workspace, target_dir)
            .args(["--bin", program]))?;
        Ok(target_dir.join(self.target).join("bpf").join(program))
    }

    /// Runs Clippy on the program, with warnings denied.
    pub fn lint(&self, workspace: &Path, target_dir: &Path) -> Result<(), String> {
        let driver = self.rustc.with_file_name("clippy-driver");
        let mut check = self.cargo("check", workspace, target_dir);
        run(check
            .env("RUSTC_WORKSPACE_WRAPPER", driver)
            .env("CLIPPY_ARGS", "-Dwarnings"))
    }

    fn cargo(&self, subcommand: &str, workspace: &Path, target_dir: &Path) -> Command {
        let mut flags = vec![
            OsString::from(format!("--cfg=bpf_target_arch=\"{}\"", self.arch)),
            "-Clink-arg=--btf".into(),
            "-Ctarget-cpu=v3".into(),
            // Or clearing a key becomes a call that writes one octet at a time.
            "-Clink-arg=--disable-expand-memcpy-in-order".into(),
        ];
        if let Some(linker) = linker() {
            flags.push(
                [OsString::from("-Clinker="), linker.into()]
                    .into_iter()
                    .collect(),
            );
        }
        let mut cargo = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
        cargo
            .current_dir(workspace)
            .args([subcommand, "--package=isis-ebpf", "--features=program"])
            .args(["--profile=bpf", "--target", self.target, "--target-dir"])
            .arg(target_dir)
            .args(self.builds_core.then_some("-Zbuild-std=core"))
            .env("RUSTC", &self.rustc)
            // BPF atomics and `build-std` are unstable features.
            .env("RUSTC_BOOTSTRAP", "1")
            .env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f".as_ref()))
            // Settings of an outer build are for the host's compiler.
            .env_remove("RUSTC_WORKSPACE_WRAPPER")
            .env_remove("CARGO_BUILD_BUILD_DIR");
        if self.is_debians() {
            // Or Debian's compiler would load the libraries of the one that runs the outer build.
            cargo.env_remove("LD_LIBRARY_PATH");
        }
        cargo
    }
}

/// All of a build script for a crate of this workspace: leaves `program`.o in `OUT_DIR`.
pub fn embed(program: &str) {
    for input in ["../isis-ebpf/src", "../isis-ebpf/Cargo.toml"] {
        println!("cargo::rerun-if-changed={input}");
    }
    if let Err(message) = build_into_out_dir(program) {
        println!("cargo::error={message}");
    }
}

fn build_into_out_dir(program: &str) -> Result<(), String> {
    let toolchain = Toolchain::find()
        .ok_or_else(|| format!("the XDP program needs a Rust compiler for BPF: {ADVICE}"))?;
    let out_dir = PathBuf::from(env::var_os("OUT_DIR").ok_or("cargo did not set OUT_DIR")?);
    // All profiles share one build of the program, in `target/ebpf`.
    let target_dir = out_dir
        .ancestors()
        .find(|folder| folder.join("CACHEDIR.TAG").is_file());
    let object = toolchain.build(
        program,
        Path::new(".."),
        &target_dir.unwrap_or(&out_dir).join("ebpf"),
    )?;
    std::fs::copy(&object, out_dir.join(program).with_extension("o"))
        .map(drop)
        .map_err(|error| format!("cannot copy {}: {error}", object.display()))
}

/// bpf-linker, on the path or where `cargo install` puts it.
pub fn linker() -> Option<PathBuf> {
    let cargo_home = env::var_os("CARGO_HOME")
        .map(PathBuf::from)
        .or_else(|| Some(env::home_dir()?.join(".cargo")));
    env::split_paths(&env::var_os("PATH").unwrap_or_default())
        .chain(cargo_home.map(|home| home.join("bin")))
        .map(|folder| folder.join("bpf-linker"))
        .find(|path| path.is_file())
}

fn output(command: &mut Command) -> Option<String> {
    let output = command
        .output()
        .ok()
        .filter(|output| output.status.success())?;
    String::from_utf8(output.stdout).ok()
}

fn run(command: &mut Command) -> Result<(), String> {
    match command.status() {
        Ok(status) if status.success() => Ok(()),
        Ok(status) => Err(format!("cargo failed on the XDP program ({status})")),
        Err(error) => Err(format!("cannot run cargo: {error}")),
    }
}
