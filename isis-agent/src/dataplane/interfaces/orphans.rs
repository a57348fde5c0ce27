//! Finds the links of an earlier run whose pins are out of reach, by the program that they hold.

use anyhow::Result;
use aya::programs::{ProgramType, loaded_programs};
use tracing::warn;

use crate::dataplane::network::{Link, Network};
use crate::dataplane::pins::{COMPANION, LINK, PROGRAM, Pins, numbered};
use crate::dataplane::program::is_entry;
use crate::sys::bpf_link::{self, Ends};

/// Gets back what an agent that no longer runs has left on the interfaces `names`.
pub fn reclaim(names: &[String], pins: &Pins) -> Result<()> {
    let (mut network, mut links) = (Network::open()?, Vec::new());
    for name in names {
        links.extend(network.link_named(name)?);
    }
    let is_on = |link: &Link, ends: Ends| link.xdp_programs.contains(&ends.program);
    pins.uncover(|ends| links.iter().any(|link| is_on(link, ends)))?;
    let pinned = pins.id(PROGRAM);
    for link in &links {
        let held = super::held_link(LINK, link.index, pins);
        let is_held = held.is_some_and(|(_, ends)| is_on(link, ends));
        if let Some(&program) = link.xdp_programs.first()
            && !(is_held && pinned == Some(program))
        {
            adopt(link, program, is_held, pinned, pins)?;
        }
    }
    Ok(())
}

/// Pins the links of `program` if it is a stopped agent's. `pinned` is the program in our folder.
///
/// An agent loads its programs together, so they share their BTF, and only while it runs does it
/// keep those that are attached nowhere. Seeing that takes `CAP_SYS_ADMIN`.
fn adopt(link: &Link, program: u32, is_held: bool, pinned: Option<u32>, pins: &Pins) -> Result<()> {
    let mut family = Vec::from_iter(loaded_programs().flatten());
    let entry = family.iter().find(|info| info.id() == program);
    let entry = entry.filter(|info| info.name_as_str().is_some_and(is_entry));
    let Some(btf) = entry.and_then(|info| info.btf_id()) else {
        return Ok(());
    };
    family.retain(|info| info.btf_id() == Some(btf));
    let is_member = |id| family.iter().any(|info| info.id() == id);
    let links = Vec::from_iter(bpf_link::all().filter(|(_, ends)| is_member(ends.program)));
    let mut spare = family.iter().filter(|info| {
        Some(info.id()) != pinned && links.iter().all(|(_, ends)| ends.program != info.id())
    });
    if is_held {
        // An agent on another folder has adopted our link. A companion proves nothing here, since
        // before Linux 6.6 it is attached without a link.
        let is_taken = !pinned.is_some_and(is_member)
            && spare.any(|info| info.program_type() == ProgramType::Xdp.into());
        let mut stems = [LINK, COMPANION].into_iter().filter(|_| is_taken);
        return stems.try_for_each(|stem| pins.remove(&numbered(stem, link.index)));
    }
    if spare.next().is_some() {
        return Ok(());
    }
    for (fd, ends) in links
        .iter()
        .filter(|(_, ends)| ends.interface == link.index)
    {
        let stem = if ends.is_xdp { LINK } else { COMPANION };
        pins.replace(&numbered(stem, link.index), fd)?;
        warn!(
            interface = link.name,
            program = ends.program,
            "taking over a stopped agent's program, whose pins are not in pin-dir"
        );
    }
    Ok(())
}
