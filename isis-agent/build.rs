//! Builds the XDP program, which `dataplane` embeds.

use std::path::{Path, PathBuf};

use isis_ebpf_builder::{ADVICE, Toolchain};

fn main() {
    for input in ["../isis-ebpf/src", "../isis-ebpf/Cargo.toml"] {
        println!("cargo::rerun-if-changed={input}");
    }
    if let Err(message) = build() {
        println!("cargo::error={message}");
    }
}

fn build() -> Result<(), String> {
    let toolchain = Toolchain::find()
        .ok_or_else(|| format!("the XDP program needs a Rust compiler for BPF: {ADVICE}"))?;
    let out_dir = PathBuf::from(std::env::var_os("OUT_DIR").ok_or("cargo did not set OUT_DIR")?);
    // All profiles share one build of the program, in `target/ebpf`.
    let target_dir = out_dir
        .ancestors()
        .find(|folder| folder.join("CACHEDIR.TAG").is_file());
    let object = toolchain.build(
        Path::new(".."),
        &target_dir.unwrap_or(&out_dir).join("ebpf"),
    )?;
    std::fs::copy(&object, out_dir.join("isis-xdp.o"))
        .map(drop)
        .map_err(|error| format!("cannot copy {}: {error}", object.display()))
}
