//! Carries out a packet's fate, and adds it to the totals.

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::programs::XdpContext;
use isis_ebpf::key::word;
use isis_ebpf::maps::{Totals, verdict};
use isis_ebpf::parse::Packet;
use isis_ebpf::walk::{Fate, RuleState, fate};

use crate::forward::Plan;
use crate::maps::Maps;
use crate::{mark, report, survey};

#[inline(always)]
pub fn act(
    ctx: &XdpContext,
    packet: &mut Packet,
    wanted: &Fate,
    totals: &mut Totals,
    enforce: bool,
) -> u32 {
    if wanted.has(fate::BROKEN) {
        report::missing_counters();
    }
    totals.protected += u64::from(wanted.has(fate::PROTECTED));
    totals.long_chains += u64::from(wanted.has(fate::LONG_CHAIN));

    let dropped = wanted.has(fate::DROP);
    let plan = if wanted.has(fate::REDIRECT) && !dropped {
        Plan::make(ctx, wanted.redirected_by, packet, totals)
    } else {
        None
    };
    let verdict = match plan {
        Some(plan) if !plan.is_copy() => verdict::REDIRECTED,
        _ if dropped => verdict::DROPPED,
        _ => verdict::PASSED,
    };
    survey::offer(ctx.ctx, totals, verdict * u8::from(enforce));
    if wanted.has(fate::SAMPLE) && !report::sample(ctx, wanted.sampled_by, verdict, false) {
        totals.samples_skipped += 1;
    }
    if wanted.has(fate::CAPTURE) && !report::sample(ctx, wanted.captured_by, verdict, true) {
        totals.samples_skipped += 1;
    }
    if dropped {
        totals.dropped += 1;
        return if enforce { XDP_DROP } else { XDP_PASS };
    }

    if wanted.has(fate::MARK)
        && let Some((actions, _)) = Maps.record(wanted.marked_by)
    {
        totals.marked += u64::from(!enforce || mark::set_dscp(ctx, packet, actions.dscp));
    }
    match plan {
        Some(plan) if enforce => plan.carry_out(ctx, packet, totals),
        Some(plan) => plan.only_count(totals),
        None => {
            totals.passed += 1;
            XDP_PASS
        }
    }
}

/// After [`act`], whether the packet passes only so that the companion can redirect it.
#[inline(always)]
pub fn is_left_to_companion(packet: &Packet) -> bool {
    packet.key.0[word::SPARE] != 0
}

/// A header of the frame, if it starts early and the first buffer holds all of it.
#[inline(always)]
pub fn header_at<const N: usize>(ctx: &XdpContext, offset: u32) -> Option<*mut [u8; N]> {
    const EARLY: u32 = 0xff;
    // The compiler must keep the mask, which tells the verifier the bound.
    let early = core::hint::black_box(offset) & EARLY;
    let start = ctx.data() + early as usize;
    (offset <= EARLY && start + N <= ctx.data_end()).then_some(start as *mut [u8; N])
}
