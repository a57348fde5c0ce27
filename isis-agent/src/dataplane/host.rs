//! What the host must offer before the programs can be loaded.

use anyhow::{Result, anyhow, bail};
use aya::programs::ProgramType;
use aya::sys::{BpfHelper, is_helper_supported};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

const OLDEST_KERNEL: &str = "6.1";
/// From Linux 5.17 and 5.18. The second came together with frames in several buffers.
const YOUNGEST_HELPERS: [(&str, BpfHelper); 2] = [
    ("bpf_loop", BpfHelper::BPF_FUNC_loop),
    ("bpf_xdp_load_bytes", BpfHelper::BPF_FUNC_xdp_load_bytes),
];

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

/// Blames a failure to load on the kernel's age, if it lacks something that the programs need. Its
/// version does not tell, since distributions port features back.
pub fn blame_old_kernel(error: anyhow::Error) -> anyhow::Error {
    blame(error, |helper| {
        is_helper_supported(ProgramType::Xdp, helper).unwrap_or(true)
    })
}

fn blame(error: anyhow::Error, has: impl Fn(BpfHelper) -> bool) -> anyhow::Error {
    let Some((name, _)) = YOUNGEST_HELPERS.iter().find(|(_, helper)| !has(*helper)) else {
        return error;
    };
    anyhow!(
        "this Linux is too old for the XDP filter, as it lacks {name}: upgrade to \
         {OLDEST_KERNEL} or later ({})",
        error.root_cause()
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missing_helper_is_named() {
        let error = blame(anyhow!("refused"), |helper| {
            helper != BpfHelper::BPF_FUNC_loop
        });
        assert!(
            error
                .to_string()
                .contains("too old for the XDP filter, as it lacks bpf_loop")
        );
    }
}
