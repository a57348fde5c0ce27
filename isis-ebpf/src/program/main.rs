//! The programs that run in the kernel.
//!
//! `isis_agent` is what interfaces run. It only jumps to `isis_filter`, which the verifier checks
//! against one size of graph, so the agent can load a larger one and switch all interfaces at once.
//!
//! With a `next-program`, `isis_chain` takes the place of `isis_filter`. Programs that jump to each
//! other must agree on `frags`, so for a next program without it there are those that end in `_one`.

#![no_std]
#![no_main]
#![feature(core_intrinsics)]
#![expect(internal_features, reason = "the BPF target has no other atomic add")]

mod act;
mod companion;
mod forward;
mod frame;
mod maps;
mod mark;
mod report;
mod sources;
mod survey;

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::bindings::xdp_md;
use aya_ebpf::btf_maps::ProgramArray;
use aya_ebpf::helpers::generated::bpf_loop;
use aya_ebpf::macros::xdp;
use aya_ebpf::programs::XdpContext;
use isis_ebpf::boxes::Summary;
use isis_ebpf::graph::{Graph, Header, Ref, action, kind};
use isis_ebpf::maps::verdict;
use isis_ebpf::opaque;
use isis_ebpf::parse::{Frame, Packet, Parsed};
use isis_ebpf::shortcut::{self, Reached};
use isis_ebpf::tally::Owner;
use isis_ebpf::walk::{Walk, fate, over_limit, root};

use crate::act::act;
use crate::frame::XdpFrame;
use crate::maps::Maps;

/// How many search rounds run inline before `bpf_loop` takes over, which is slower for a packet and
/// easier for the verifier.
const SEARCHES: usize = 3;
/// The most that `bpf_loop` allows. The graph is acyclic and ends every search far sooner.
const MAX_ROUNDS: u32 = 1 << 23;
/// Added to `XDP_PASS` for a packet that goes to the stack only so that TC can redirect it.
const FOR_TC: u32 = 1 << 8;

#[xdp(frags)]
pub fn isis_agent(ctx: XdpContext) -> u32 {
    enter(&ctx, &maps::CLASSIFIER)
}

#[xdp]
pub fn isis_agent_one(ctx: XdpContext) -> u32 {
    enter(&ctx, &maps::CLASSIFIER_ONE)
}

#[inline(always)]
fn enter(ctx: &XdpContext, classifier: &ProgramArray<1>) -> u32 {
    // SAFETY: the stack holds nothing that the jump could leave behind.
    unsafe { classifier.tail_call(ctx, 0) };
    XDP_PASS
}

#[xdp(frags)]
pub fn isis_filter(ctx: XdpContext) -> u32 {
    classify(ctx.ctx) % FOR_TC
}

#[xdp(frags)]
pub fn isis_chain(ctx: XdpContext) -> u32 {
    chain(&ctx, &maps::NEXT)
}

#[xdp]
pub fn isis_chain_one(ctx: XdpContext) -> u32 {
    chain(&ctx, &maps::NEXT_ONE)
}

#[inline(always)]
fn chain(ctx: &XdpContext, next: &ProgramArray<1>) -> u32 {
    let verdict = classify(ctx.ctx);
    if verdict == XDP_PASS {
        // SAFETY: as in `enter`.
        unsafe { next.tail_call(ctx, 0) };
    }
    verdict % FOR_TC
}

/// Function calls are slow where returns are guarded against speculation, so the usual packet makes
/// none.
#[inline(always)]
fn classify(ctx: *mut xdp_md) -> u32 {
    let graph = maps::graph();
    let (at, length) = 'found: {
        let frame = XdpFrame(ctx);
        let reached = match shortcut::take(graph, frame.start()) {
            Some(Reached::Nothing) => return pass(ctx),
            Some(Reached::At(at, length)) if is_plain(at) => break 'found (at, length),
            Some(Reached::At(at, _)) => Some(at),
            None => None,
        };
        let mut packet = Packet::default();
        let at = match reached {
            Some(at) if shortcut::fill(&mut packet.key, frame.start()).is_some() => at,
            _ => parse_odd(ctx, graph.header(), &mut packet),
        };
        let at = graph.by_vectors(at, &packet.key);
        if is_plain(at) {
            break 'found (at, packet.octets());
        }
        let summary = Summary::of(&packet.key, graph);
        let at = graph.search_rounds::<SEARCHES>(at, &packet.key, &summary);
        if !is_plain(at) {
            return follow(ctx, &mut packet, &summary, at, graph.header());
        }
        (at, packet.octets())
    };
    conclude(ctx, graph, at, length)
}

/// Whether `at` is the end, or a hit that needs no more than counting and charging. Which of the two
/// cannot be predicted, so it does not branch on that.
#[inline(always)]
fn is_plain(at: Ref) -> bool {
    const OTHERS: u32 = 7 & !kind::HIT | fate::MARK | fate::REDIRECT | fate::SAMPLE;
    opaque((bytemuck::must_cast::<_, u32>(at) & OTHERS | maps::capture_count()).into()) == 0
}

#[inline(always)]
fn pass(ctx: *mut xdp_md) -> u32 {
    if let Some(totals) = maps::totals() {
        totals.passed += 1;
        survey::offer(ctx, totals, verdict::PASSED);
    }
    XDP_PASS
}

/// Counts a packet whose result [is plain](is_plain), and gives its verdict.
#[inline(always)]
fn conclude(ctx: *mut xdp_md, graph: Graph, at: Ref, length: u32) -> u32 {
    let bits = u64::from(bytemuck::must_cast::<_, u32>(at));
    // One for a discard, and zero for the end or any other hit.
    let mut dropped = opaque(bits / u64::from(action::DISCARD) % 2);
    if at.has(action::LIMIT_BYTES | action::LIMIT_PACKETS) {
        dropped = over_limit(at, length, &Maps).into();
    }
    maps::count(
        Owner(Owner::new(at.slot(), false).0 | dropped as u32),
        bits % 2,
        length,
    );
    const { assert!(XDP_DROP == XDP_PASS - 1 && verdict::PASSED == 0 && verdict::DROPPED == 1) };
    let enforced = graph.header().enforce & dropped as u32;
    if let Some(totals) = maps::totals() {
        totals.dropped += dropped;
        totals.passed += 1 - dropped;
        survey::offer(ctx, totals, enforced as u8);
    }
    XDP_PASS - enforced
}

/// Parses a frame that is not plain, and gives the start of its search.
#[inline(never)]
fn parse_odd(ctx: *mut xdp_md, header: *const Header, packet: &mut Packet) -> Ref {
    let parsed = packet.parse_arrived(&XdpFrame(ctx));
    if matches!(parsed, Parsed::Partial | Parsed::Unreadable)
        && let Some(totals) = maps::totals()
    {
        totals.unparsable += 1;
    }
    // SAFETY: the header is that of `maps::graph`.
    root(unsafe { Graph::from_raw(header.cast(), 0) }, packet, parsed)
}

#[repr(C)]
struct Search<'a> {
    walk: Walk,
    packet: &'a Packet,
    summary: &'a Summary,
    graph: *const u8,
}

/// Goes on from `at` for as long as it takes, and carries out whatever the rules ask.
#[inline(never)]
fn follow(
    ctx: *mut xdp_md,
    packet: &mut Packet,
    summary: &Summary,
    at: Ref,
    header: *const Header,
) -> u32 {
    let graph = header.cast();
    let mut search = Search {
        walk: Walk::start(at),
        packet,
        summary,
        graph,
    };
    // SAFETY: `go_on` takes a `Search`, and this one outlives the call.
    unsafe { bpf_loop(MAX_ROUNDS, go_on as _, (&raw mut search).cast(), 0) };
    // SAFETY: the pointer is that of `maps::graph`.
    let enforce = unsafe { Graph::from_raw(graph, 0) }.header().enforce != 0;
    let fate = search.walk.fate;
    let Some(totals) = maps::totals() else {
        return XDP_PASS;
    };
    match act(&XdpContext::new(ctx), packet, &fate, totals, enforce) {
        XDP_PASS if act::is_left_to_companion(packet) => XDP_PASS + FOR_TC,
        verdict => verdict,
    }
}

/// The body of `bpf_loop`, which stops at a result of one.
extern "C" fn go_on(_round: u64, search: &mut Search) -> u64 {
    // SAFETY: the pointer is that of `maps::graph`. The whole search sees this one rule set.
    let graph = unsafe { Graph::from_raw(search.graph, 0) };
    search
        .walk
        .advance_with(graph, search.packet, search.summary, &Maps)
        .into()
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier refuses an endless loop, so a program that could panic does not load.
    loop {}
}
