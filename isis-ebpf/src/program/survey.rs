//! Samples all arriving packets, while the agent asks for that.

use aya_ebpf::bindings::xdp_md;
use aya_ebpf::btf_maps::Array;
use aya_ebpf::helpers::generated::bpf_get_prandom_u32;
use aya_ebpf::macros::btf_map;
use isis_ebpf::limit::spend;
use isis_ebpf::link;
use isis_ebpf::maps::Totals;
use isis_ebpf::survey::{SURVEYED, SURVEYED_PER_SECOND, Sampling};
use isis_ebpf::walk::RuleState;

use crate::maps::{self, Maps, SharedClock};
use crate::report;

/// Samples may come this many nanoseconds ahead of their rate.
const BURST: u64 = 100_000_000;
const PRICE: u64 = 1_000_000_000 / SURVEYED_PER_SECOND;
const MOST_HALVINGS: u64 = 31;
/// How long sampling outlasts an agent that has died.
const LEASE: u64 = 3_000_000_000;

/// The program has its address from [`link::SURVEY`].
#[btf_map(name = "survey")]
static SURVEY: Array<Sampling, 1> = Array::new();

/// One CPU's way to its next sample. It lies in [`Totals::reserved`], which every packet has at hand.
#[repr(C)]
struct Countdown {
    /// The [`Sampling::round`] that the rest belongs to.
    round: u64,
    /// How many packets come before the next sample.
    before: u64,
    /// How many come after it in its block, and how many the block has.
    after: u64,
    block: u64,
}

impl Countdown {
    #[inline(always)]
    fn of(totals: &mut Totals) -> &mut Self {
        const { assert!(size_of::<Self>() == size_of::<[u64; 4]>()) };
        // SAFETY: both are four words.
        unsafe { &mut *(&raw mut totals.reserved).cast() }
    }

    /// Returns whether this packet is to be skipped.
    #[inline(always)]
    fn skips(&mut self) -> bool {
        let skips = self.before != 0;
        if skips {
            self.before -= 1;
        }
        skips
    }

    /// Chooses a packet of the next block.
    #[inline(always)]
    fn choose(&mut self, halvings: u64) {
        self.block = 1 << halvings;
        // SAFETY: the helper has no preconditions.
        let place = u64::from(unsafe { bpf_get_prandom_u32() }) & (self.block - 1);
        (self.before, self.after) = (self.after + place, self.block - 1 - place);
    }
}

#[inline(always)]
fn sampling() -> *mut Sampling {
    link::address::<{ link::SURVEY }>().cast()
}

/// Samples the frame if it is its turn. It must still be as it arrived.
#[inline(always)]
pub fn offer(ctx: *mut xdp_md, totals: &mut Totals, verdict: u8) {
    // SAFETY: the pointer is to a map value.
    let round = unsafe { (&raw const (*sampling()).round).read_volatile() };
    if round != 0 {
        core::hint::cold_path();
        let countdown = Countdown::of(totals);
        if countdown.round != round || !countdown.skips() {
            core::hint::cold_path();
            take(ctx, totals, round, verdict);
        }
    }
}

/// For the packet whose turn it is, and for a CPU's first packet of a round.
#[inline(never)]
fn take(ctx: *mut xdp_md, totals: &mut Totals, round: u64, verdict: u8) {
    let (now, countdown) = (Maps.now(), Countdown::of(totals));
    // SAFETY: the pointers are to a map value, and to a sample that is reserved for us.
    unsafe {
        match (&raw const (*sampling()).until).read_volatile() {
            0 => (&raw mut (*sampling()).until).write_volatile(now + LEASE),
            until if now > until => return (&raw mut (*sampling()).round).write_volatile(0),
            _ => {}
        }
        let survey = &raw mut (*sampling()).survey;
        let halvings = (&raw const (*survey).halvings).read_volatile() & MOST_HALVINGS;
        if countdown.round != round {
            (countdown.round, countdown.after) = (round, 0);
            countdown.choose(halvings);
            if countdown.skips() {
                return;
            }
        }
        let stands_for = countdown.block;
        countdown.choose(halvings);

        // To skip this sample would be a bias, so later blocks are made larger instead.
        let clock = &raw mut (*survey).spent_until;
        if spend(&SharedClock::new(clock), now, BURST, PRICE).is_err() {
            (&raw mut (*survey).halvings).write_volatile((halvings + 1).min(MOST_HALVINGS));
            clock.write_volatile(now.wrapping_sub(BURST / 4));
        }
        let Some(mut entry) = maps::SAMPLES.reserve(0) else {
            totals.samples_skipped += 1;
            return;
        };
        let sample = entry.as_mut_ptr();
        report::describe(ctx, sample);
        (*sample).rule_id = stands_for;
        (*sample).verdict = verdict;
        (*sample).captured = SURVEYED;
        entry.submit(0);
    }
}
