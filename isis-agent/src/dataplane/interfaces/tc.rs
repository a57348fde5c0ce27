//! Puts the TC companion on one interface, ahead of everything else there.
//!
//! From Linux 6.6 that is by tcx, whose programs run before any TC filter and need no qdisc. On
//! older kernels, and in release 0.1.0, the companion is a filter of the `clsact` qdisc.

use std::io;
use std::ops::RangeInclusive;
use std::os::fd::AsFd;

use anyhow::{Result, anyhow};
use aya::programs::links::Link as _;
use aya::programs::tc::{self, NlOptions, SchedClassifierLink, TcAttachOptions, TcHandle};
use aya::programs::{SchedClassifier, TcAttachType};
use aya_obj::generated::{bpf_attach_type, bpf_cmd};

use super::{held_link, remove_link};
use crate::dataplane::network::{Link, Network};
use crate::dataplane::pins::{COMPANION, Pins, numbered};
use crate::sys::bpf::{bpf, zeroed};
use crate::sys::bpf_link::{self, Place};

/// Our TC filter takes the first of these priorities that no TC filter of another kind holds.
const PRIORITIES: RangeInclusive<u16> = 1..=4;
/// The handle that marks a TC filter as ours.
const HANDLE: TcHandle = TcHandle::new(0, 0x1515);
/// The kernel's limit for one interface.
const MAX_TCX_PROGRAMS: usize = 64;

/// The TC ingress of one interface.
pub struct Hook<'a> {
    pub link: &'a Link,
    pub network: &'a mut Network,
    pub pins: &'a Pins,
}

impl Hook<'_> {
    /// Whether this run or an earlier one has put a companion there.
    pub fn has_companion(&mut self) -> bool {
        self.pins.has(&self.pin_name()) || self.priority().is_some()
    }

    /// Makes sure of `program`, whose ID is `id`. `is_new` says that a companion which is there
    /// may be an earlier run's.
    pub fn ensure(&mut self, program: &mut SchedClassifier, id: u32, is_new: bool) -> Result<()> {
        match first_tcx_program(self.link.index) {
            Ok(first) if first == Some(id) => Ok(()),
            Ok(first) => {
                self.put_first(program, first)?;
                self.remove_filter();
                Ok(())
            }
            Err(error) if error.raw_os_error() != Some(libc::EINVAL) => Err(error.into()),
            Err(_) => match self.priority() {
                Some(_) if !is_new => Ok(()),
                Some(priority) => {
                    let id = program.attach_to_link(self.filter(priority)?)?;
                    leave_attached(program, id)
                }
                None => self.add_filter(program),
            },
        }
    }

    pub fn remove(&mut self) -> Result<()> {
        self.remove_filter();
        remove_link(COMPANION, self.link.index, self.pins)
    }

    fn put_first(&self, program: &SchedClassifier, first: Option<u32>) -> Result<()> {
        let (program, index) = (program.fd()?.as_fd(), self.link.index);
        let earlier = held_link(COMPANION, index, self.pins);
        if let Some((earlier, _)) = earlier.filter(|(_, ends)| Some(ends.program) == first) {
            return Ok(bpf_link::update(earlier.as_fd(), program)?);
        }
        // A link cannot be moved, and a program cannot be there twice.
        remove_link(COMPANION, index, self.pins)?;
        let link = bpf_link::attach(program, index, Place::FirstTcx)?;
        self.pins.replace(&self.pin_name(), &link)
    }

    fn add_filter(&self, program: &mut SchedClassifier) -> Result<()> {
        let name = &self.link.name;
        // If this fails for another reason than that the qdisc is there, so does the next step.
        let _ = tc::qdisc_add_clsact(name);
        let mut refusal = anyhow!("no priority is free");
        for priority in PRIORITIES {
            let options = TcAttachOptions::Netlink(NlOptions {
                priority,
                handle: HANDLE,
                classid: None,
            });
            match program.attach_with_options(name, TcAttachType::Ingress, options) {
                Ok(id) => return leave_attached(program, id),
                Err(error) => refusal = error.into(),
            }
        }
        Err(refusal.context(format!(
            "other TC filters may hold the priorities up to {}",
            PRIORITIES.end()
        )))
    }

    fn remove_filter(&mut self) {
        if let Some(priority) = self.priority() {
            // It fails if somebody else was quicker.
            let _ = self.filter(priority).map(SchedClassifierLink::detach);
        }
    }

    /// The priority of our TC filter, if there is one.
    fn priority(&mut self) -> Option<u16> {
        let index = self.link.index;
        { PRIORITIES }.find(|&at| self.network.has_tc_filter(index, at, HANDLE.into()))
    }

    fn filter(&self, priority: u16) -> io::Result<SchedClassifierLink> {
        let name = &self.link.name;
        SchedClassifierLink::attached(name, TcAttachType::Ingress, priority, HANDLE, None)
    }

    fn pin_name(&self) -> String {
        numbered(COMPANION, self.link.index)
    }
}

fn leave_attached(program: &mut SchedClassifier, id: tc::SchedClassifierLinkId) -> Result<()> {
    // Dropping the link would detach the TC filter, which must outlive the agent. The link owns no
    // resource.
    std::mem::forget(program.take_link(id)?);
    Ok(())
}

/// Fails with `EINVAL` on a kernel without tcx. Aya's query opens each program, which takes
/// `CAP_SYS_ADMIN`.
fn first_tcx_program(index: u32) -> io::Result<Option<u32>> {
    let (mut attr, mut ids) = (zeroed(), [0_u32; MAX_TCX_PROGRAMS]);
    attr.query.__bindgen_anon_1.target_ifindex = index;
    attr.query.attach_type = bpf_attach_type::BPF_TCX_INGRESS as u32;
    attr.query.prog_ids = ids.as_mut_ptr() as u64;
    attr.query.__bindgen_anon_2.count = MAX_TCX_PROGRAMS as u32;
    // SAFETY: the buffer has room for `count` IDs.
    unsafe { bpf(bpf_cmd::BPF_PROG_QUERY, &mut attr) }?;
    Ok(Some(ids[0]).filter(|&id| id != 0))
}
