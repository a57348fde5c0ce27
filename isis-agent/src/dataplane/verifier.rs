//! Finds out why the kernel refused a program.

use anyhow::anyhow;
use aya::programs::ProgramError;

/// The verifier's log is long, so the error has only the reason from it.
pub fn refusal(error: ProgramError) -> anyhow::Error {
    let ProgramError::LoadError {
        io_error,
        verifier_log,
    } = error
    else {
        return error.into();
    };
    let log = verifier_log.to_string();
    tracing::debug!(%log, "verifier");
    match reason(&log) {
        Some(reason) => anyhow!(
            "the kernel's verifier refuses the XDP program ({reason}): please report this with \
             the output of `uname -a`"
        ),
        None => anyhow!("the kernel refuses to load the XDP program: {io_error}"),
    }
}

/// The last line before the statistics. Kernels keep adding to those, so only their start is looked
/// for. A log without them was cut short, and one that ends in an instruction has no complaint.
fn reason(log: &str) -> Option<&str> {
    let starts = ["verification time ", "stack depth ", "processed "];
    let before = |start: &&str| Some(log.rsplit_once(&format!("\n{start}"))?.0);
    let trace = starts.iter().find_map(before)?;
    let last = trace.trim_end().lines().next_back()?;
    let is_instruction = last
        .split_once(": ")
        .is_some_and(|(place, _)| place.parse::<u32>().is_ok());
    (!is_instruction).then_some(last)
}

#[cfg(test)]
mod tests {
    use super::reason;

    const TRACE: &str = "3681: (07) r3 += -72\n3682: (79) r1 = *(u64 *)(r0 +28672)\n";
    const TIME: &str = "verification time 4071405 usec\n";
    const TOTAL: &str = "processed 429496 insns (limit 1000000) max_states_per_insn 48\n";

    #[test]
    fn the_reason_is_found_whatever_statistics_follow() {
        let subprograms = "stack depth max 0\n\
                           subprog 0 (isis_filter) main insns_self 242419 insns_total 429272 stack 168\n\
                           subprog 25 (count_batch) global insns_self 154 insns_total 224 stack 0\n";
        for statistics in [
            format!("{TIME}stack depth 168+96+0\n{TOTAL}"),
            format!("{TIME}{subprograms}{TOTAL}"),
            format!("{TIME}something new\n{subprograms}{TOTAL}\nand more: 7\n"),
            TOTAL.into(),
        ] {
            for why in [
                "R0 !read_ok",
                "BPF program is too large. Processed 1000001 insn",
                "combined stack size of 3 calls is 544. Too large",
            ] {
                assert_eq!(reason(&format!("{TRACE}{why}\n{statistics}")), Some(why));
            }
            assert_eq!(reason(&format!("{TRACE}{statistics}")), None);
        }
    }

    #[test]
    fn a_log_that_is_cut_short_gives_no_reason() {
        assert_eq!(reason(&format!("{TRACE}; let graph = ma")), None);
        assert_eq!(reason(""), None);
    }
}
