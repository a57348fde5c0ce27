//! What the host must offer before the programs can be loaded.

use anyhow::{Result, anyhow, bail};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::utsname::uname;

const OLDEST_KERNEL: (u8, u8) = (6, 1);

/// Fails, in one sentence, unless this process may load and attach the programs.
pub fn check_privileges() -> Result<()> {
    const SYS_ADMIN: u32 = 21;
    const NEEDED: [(&str, u32); 3] = [("CAP_BPF", 39), ("CAP_PERFMON", 38), ("CAP_NET_ADMIN", 12)];
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let effective = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    // Where /proc says nothing, the kernel's own refusal must do.
    let held = effective
        .and_then(|hex| u64::from_str_radix(hex.trim(), 16).ok())
        .unwrap_or(u64::MAX);
    let holds = |bit: u32| held >> bit & 1 == 1 || bit > SYS_ADMIN && held >> SYS_ADMIN & 1 == 1;
    let missing: Vec<_> = NEEDED
        .iter()
        .filter(|(_, bit)| !holds(*bit))
        .map(|(name, _)| *name)
        .collect();
    if !missing.is_empty() {
        bail!(
            "the XDP filter needs privileges: run as root, or grant {}",
            missing.join(", ")
        );
    }
    Ok(())
}

/// The agent holds every pin open, and a million rules have 500. The usual soft limit is 1,024.
pub fn allow_many_files() {
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    }
}

/// Blames a failure to load on the kernel's age, if that is the likely cause. Older kernels are not
/// refused outright, since distributions port features back.
pub fn blame_old_kernel(error: anyhow::Error) -> anyhow::Error {
    let (major, minor) = OLDEST_KERNEL;
    match kernel_version() {
        Some((release, version)) if version < OLDEST_KERNEL => anyhow!(
            "Linux {release} is too old for the XDP filter: upgrade to {major}.{minor} or later \
             ({})",
            error.root_cause()
        ),
        _ => error,
    }
}

/// What `uname -r` prints, and its first two numbers.
fn kernel_version() -> Option<(String, (u8, u8))> {
    let release = uname().ok()?.release().to_str()?.to_owned();
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(str::parse);
    let version = (numbers.next()?.ok()?, numbers.next()?.ok()?);
    Some((release, version))
}
