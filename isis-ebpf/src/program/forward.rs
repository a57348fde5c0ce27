//! Redirect and copy. XDP sends what it can itself. It cannot clone a packet, nor send on every
//! kind of interface; for those it leaves a note in the metadata for the TC companion.

use aya_ebpf::bindings::xdp_action::{XDP_PASS, XDP_TX};
use aya_ebpf::bindings::{TC_ACT_UNSPEC, __sk_buff};
use aya_ebpf::helpers::generated::{
    bpf_clone_redirect, bpf_redirect, bpf_skb_load_bytes, bpf_skb_store_bytes, bpf_skb_vlan_pop,
    bpf_skb_vlan_push, bpf_xdp_adjust_head, bpf_xdp_adjust_meta,
};
use aya_ebpf::macros::classifier;
use aya_ebpf::programs::{TcContext, XdpContext};
use isis_ebpf::maps::{NextHop, Slot, Totals};
use isis_ebpf::parse::Packet;
use isis_ebpf::walk::RuleState;
use network_types::eth::EthHdr;

use crate::header_at;
use crate::maps::{self, Maps};

/// Arbitrary values that tell our metadata from another program's.
const COPY: u32 = 0x1515_c091;
const REDIRECT: u32 = 0x1515_4ed1;

#[repr(C)]
struct Note {
    order: u32,
    next_hop: u32,
}

/// A redirect or copy that can be made.
#[derive(Clone, Copy)]
pub struct Plan {
    pub copy: bool,
    key: u32,
    hop: &'static NextHop,
}

/// `None`, and a count, if the action must be skipped.
#[inline(always)]
pub fn plan(slot: Slot, packet: &Packet, totals: &mut Totals) -> Option<Plan> {
    let (actions, _) = Maps.record(slot)?;
    let Some(hop) = maps::next_hop(actions.next_hop).filter(|hop| hop.ifindex != 0) else {
        totals.unresolved += 1;
        return None;
    };
    if packet.length() > hop.mtu {
        totals.too_big += 1;
        return None;
    }
    Some(Plan { copy: actions.copy != 0, key: actions.next_hop, hop })
}

impl Plan {
    /// The XDP action, or `None` if the packet must go on as it is.
    #[inline(always)]
    pub fn carry_out(self, ctx: &XdpContext, packet: &Packet) -> Option<u32> {
        if self.copy || self.hop.through_tc != 0 {
            return self.leave_note(ctx);
        }
        // The tags belong to the link that the frame came in on. Cutting as much off the front
        // leaves the IP EtherType in its place.
        let tags = packet.ip_offset.wrapping_sub(EthHdr::LEN as u32);
        // SAFETY: no pointer into the frame is live, and `header_at` checks the new bounds.
        unsafe {
            if tags != 0 && bpf_xdp_adjust_head(ctx.ctx, tags.cast_signed()) != 0 {
                return None;
            }
            *header_at(ctx, 0)? = self.hop.addresses;
            if self.hop.ifindex == (*ctx.ctx).ingress_ifindex {
                return Some(XDP_TX);
            }
            Some(bpf_redirect(self.hop.ifindex, 0) as u32)
        }
    }

    #[inline(always)]
    fn leave_note(self, ctx: &XdpContext) -> Option<u32> {
        // SAFETY: no pointer into the frame is live, and the note's bounds are checked.
        unsafe {
            if bpf_xdp_adjust_meta(ctx.ctx, -(size_of::<Note>() as i32)) != 0 {
                return None;
            }
            let note = ctx.metadata();
            if note + size_of::<Note>() > ctx.metadata_end() {
                return None;
            }
            let order = if self.copy { COPY } else { REDIRECT };
            (note as *mut Note).write(Note { order, next_hop: self.key });
        }
        Some(XDP_PASS)
    }
}

/// The TC companion. It leaves every packet but a redirected one to the filters after it.
#[classifier]
pub fn isis_forward(ctx: TcContext) -> i32 {
    let skb = ctx.skb.skb;
    // SAFETY: `skb` is the program's context, and the note's bounds are checked.
    unsafe {
        let note = (&raw const (*skb).data_meta).read_volatile() as usize;
        if note + size_of::<Note>() > ctx.data() {
            return TC_ACT_UNSPEC;
        }
        let note = &mut *(note as *mut Note);
        let order = note.order;
        if order != COPY && order != REDIRECT {
            return TC_ACT_UNSPEC;
        }
        // Metadata can outlive a trip through a veth; the order must not.
        note.order = 0;
        match maps::next_hop(note.next_hop) {
            Some(hop) if hop.ifindex != 0 => send(skb, hop, order == COPY),
            _ => TC_ACT_UNSPEC,
        }
    }
}

/// # Safety
/// `skb` must be the program's context.
#[inline(always)]
unsafe fn send(skb: *mut __sk_buff, hop: &NextHop, copy: bool) -> i32 {
    let mut original = [0_u8; 12];
    // SAFETY: each buffer is as long as the length that goes with it.
    unsafe {
        if bpf_skb_load_bytes(skb.cast(), 0, original.as_mut_ptr().cast(), 12) != 0 {
            return TC_ACT_UNSPEC;
        }
        let outer = pop_tag(skb);
        let inner = pop_tag(skb);
        if bpf_skb_store_bytes(skb, 0, hop.addresses.as_ptr().cast(), 12, 0) == 0 {
            if !copy {
                return bpf_redirect(hop.ifindex, 0) as i32;
            }
            bpf_clone_redirect(skb, hop.ifindex, 0);
            bpf_skb_store_bytes(skb, 0, original.as_ptr().cast(), 12, 0);
        }
        for (protocol, control) in [inner, outer].into_iter().flatten() {
            bpf_skb_vlan_push(skb, protocol, control);
        }
    }
    TC_ACT_UNSPEC
}

/// # Safety
/// `skb` must be the program's context.
#[inline(always)]
unsafe fn pop_tag(skb: *mut __sk_buff) -> Option<(u16, u16)> {
    // SAFETY: by the caller. The reads are volatile because the verifier takes only whole fields.
    unsafe {
        if (*skb).vlan_present == 0 {
            return None;
        }
        let protocol = (&raw const (*skb).vlan_proto).read_volatile();
        let control = (&raw const (*skb).vlan_tci).read_volatile();
        (bpf_skb_vlan_pop(skb) == 0).then_some((protocol as u16, control as u16))
    }
}
