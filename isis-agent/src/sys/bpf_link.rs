//! BPF links as plain descriptors, which can be held and pinned more than once. Aya's cannot.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use aya_obj::generated::{
    BPF_F_BEFORE, XDP_FLAGS_DRV_MODE, XDP_FLAGS_SKB_MODE, bpf_attach_type, bpf_cmd, bpf_link_type,
};

use super::bpf::{bpf, bpf_fd, info_words, raw, zeroed};

/// Where on an interface a program runs.
#[derive(Clone, Copy, Debug)]
pub enum Place {
    NativeXdp,
    GenericXdp,
    /// At TC ingress by tcx, ahead of the programs that are there.
    FirstTcx,
}

/// What an XDP or a tcx link joins.
#[derive(Clone, Copy, Debug)]
pub struct Ends {
    pub program: u32,
    /// Its index, in a network namespace that the kernel does not name. Zero once detached.
    pub interface: u32,
    pub is_xdp: bool,
}

/// The program stays attached for as long as the link has a descriptor or a pin.
pub fn attach(program: BorrowedFd, interface: u32, place: Place) -> io::Result<OwnedFd> {
    let (kind, flags) = match place {
        Place::NativeXdp => (bpf_attach_type::BPF_XDP, XDP_FLAGS_DRV_MODE),
        Place::GenericXdp => (bpf_attach_type::BPF_XDP, XDP_FLAGS_SKB_MODE),
        Place::FirstTcx => (bpf_attach_type::BPF_TCX_INGRESS, BPF_F_BEFORE),
    };
    let mut attr = zeroed();
    attr.link_create.__bindgen_anon_1.prog_fd = raw(program);
    attr.link_create.__bindgen_anon_2.target_ifindex = interface;
    attr.link_create.attach_type = kind as u32;
    attr.link_create.flags = flags;
    // SAFETY: for these kinds the command takes no pointer.
    unsafe { bpf_fd(bpf_cmd::BPF_LINK_CREATE, &mut attr) }
}

/// Gives the link another program, in one step.
pub fn update(link: BorrowedFd, program: BorrowedFd) -> io::Result<()> {
    let mut attr = zeroed();
    attr.link_update.link_fd = raw(link);
    attr.link_update.__bindgen_anon_1.new_prog_fd = raw(program);
    // SAFETY: the command takes no pointer.
    unsafe { bpf(bpf_cmd::BPF_LINK_UPDATE, &mut attr) }.map(drop)
}

/// Detaches it now, whoever else holds it. Removing its last pin does so only some time later.
pub fn detach(link: BorrowedFd) -> io::Result<()> {
    let mut attr = zeroed();
    attr.link_detach.link_fd = raw(link);
    // SAFETY: the command takes no pointer.
    unsafe { bpf(bpf_cmd::BPF_LINK_DETACH, &mut attr) }.map(drop)
}

/// `None` for a link of another kind.
pub fn ends(link: BorrowedFd) -> Option<Ends> {
    let [kind, _id, program, _, interface] = info_words(link).ok()?;
    let is_xdp = kind == bpf_link_type::BPF_LINK_TYPE_XDP as u32;
    (is_xdp || kind == bpf_link_type::BPF_LINK_TYPE_TCX as u32).then_some(Ends {
        program,
        interface,
        is_xdp,
    })
}

/// The host's XDP and tcx links. Without `CAP_SYS_ADMIN` there are none.
pub fn all() -> impl Iterator<Item = (OwnedFd, Ends)> {
    let naming = |id| {
        let mut attr = zeroed();
        attr.__bindgen_anon_6.__bindgen_anon_1.start_id = id;
        attr
    };
    let next = move |&id: &u32| {
        let mut attr = naming(id);
        // SAFETY: the command takes no pointer, and all variants of the union are integers.
        unsafe {
            bpf(bpf_cmd::BPF_LINK_GET_NEXT_ID, &mut attr).ok()?;
            Some(attr.__bindgen_anon_6.next_id)
        }
    };
    std::iter::successors(next(&0), next).filter_map(move |id| {
        // SAFETY: the command takes no pointer.
        let link = unsafe { bpf_fd(bpf_cmd::BPF_LINK_GET_FD_BY_ID, &mut naming(id)) }.ok()?;
        ends(link.as_fd()).map(|ends| (link, ends))
    })
}
