//! Puts the XDP program on one interface, in the best mode that its driver allows.

use std::os::fd::AsFd;

use anyhow::{Context, Result, bail};
use aya::programs::{Xdp, loaded_programs};
use rtnetlink::packet_route::link::InfoKind;
use tracing::warn;

use super::{InterfaceState, held_link, remove_link};
use crate::config::dataplane::Mode;
use crate::dataplane::network::{Link, Network};
use crate::dataplane::pins::{LINK, Pins, REFUSAL, numbered};
use crate::dataplane::program::is_entry;
use crate::sys::bpf_link::{self, Place};

/// The kernel's words for a driver that no setting will help.
const NO_SUPPORT: &str = "Underlying driver does not support XDP in native mode";

/// The work on one interface.
pub struct Attachment<'a> {
    pub program: &'a mut Xdp,
    pub link: &'a Link,
    pub network: &'a mut Network,
    pub pins: &'a Pins,
}

impl Attachment<'_> {
    /// Makes sure that the interface runs our program, whose ID is `id`. With `try_native`, one that
    /// has fallen back to generic mode is offered native mode again.
    pub fn ensure(&mut self, id: u32, mode: Mode, try_native: bool) -> Result<InterfaceState> {
        let Link { name, index, .. } = self.link;
        let (current, old_mode) = match self.link.xdp_is_generic {
            true => (InterfaceState::Generic, Mode::Generic),
            false => (InterfaceState::Native, Mode::Native),
        };
        let mode_fits = match mode {
            Mode::Auto => !(try_native && self.link.xdp_is_generic && self.may_go_native()),
            _ => mode == old_mode,
        };
        if self.link.xdp_programs.contains(&id) && mode_fits {
            return Ok(current);
        }

        // The pin may hold a link of an earlier run or of the other mode. It counts only if its
        // program is on this interface.
        let ours = held_link(LINK, *index, self.pins);
        let ours = ours.filter(|(_, ends)| self.link.xdp_programs.contains(&ends.program));
        match (ours, self.link.xdp_programs.first()) {
            (Some((ours, _)), _) if mode_fits => {
                bpf_link::update(ours.as_fd(), self.program.fd()?.as_fd())
                    .with_context(|| format!("cannot replace the XDP program on {name}"))?;
                Ok(current)
            }
            (Some((ours, _)), _) => {
                // The kernel does not even ask the driver while the other mode runs, so this leaves
                // a short gap.
                bpf_link::detach(ours.as_fd())?;
                self.attach(mode)
                    .inspect_err(|_| drop(self.attach(old_mode)))
            }
            (None, Some(&other)) => bail!(occupied(name, other)),
            (None, None) => self.attach(mode),
        }
    }

    /// Whether native mode is worth trying. A try leaves the interface without the program for a
    /// moment, so it is skipped where the answer is known.
    fn may_go_native(&mut self) -> bool {
        let refusal = refusal(self.link, self.pins);
        if refusal.as_deref() == Some(NO_SUPPORT) {
            return false;
        }
        // A NIC's driver may have XDP and not say so.
        let says_no = self.link.kind.is_some()
            && (self.network.xdp_features(self.link.index)).is_some_and(|can| !can.runs_programs());
        !says_no || refusal.is_none()
    }

    fn attach(&mut self, mode: Mode) -> Result<InterfaceState> {
        let name = &self.link.name;
        self.link
            .mac
            .with_context(|| format!("{name} is not an Ethernet interface"))?;
        let refusal = match mode {
            Mode::Generic => None,
            _ => match self.attach_natively()? {
                None => return self.note(None).map(|()| InterfaceState::Native),
                Some(reason) if mode == Mode::Native => bail!(
                    "{name} refuses native XDP; set mode = \"auto\" to fall back to generic: {reason}"
                ),
                reason => reason,
            },
        };
        let program = self.program.fd()?.as_fd();
        let link = bpf_link::attach(program, self.link.index, Place::GenericXdp)
            .with_context(|| format!("cannot attach the XDP program to {name}"))?;
        self.pins.replace(&numbered(LINK, self.link.index), &link)?;
        if let Some(reason) = &refusal {
            warn!(
                interface = name,
                reason,
                "the driver refuses native XDP; falling back to generic mode, which is slower"
            );
        }
        self.note(refusal).map(|()| InterfaceState::Generic)
    }

    /// Gives the driver's reason if it refuses.
    fn attach_natively(&mut self) -> Result<Option<String>> {
        let (program, index) = (self.program.fd()?.as_fd(), self.link.index);
        match bpf_link::attach(program, index, Place::NativeXdp) {
            Ok(link) => (self.pins.replace(&numbered(LINK, index), &link)).map(|()| None),
            Err(error) => {
                let words = self.network.native_refusal(index, program);
                let words = words.filter(|words| !words.is_empty());
                Ok(words.or_else(|| Some(format!("{error}; the kernel's log may say more"))))
            }
        }
    }

    fn note(&self, refusal: Option<String>) -> Result<()> {
        let name = numbered(REFUSAL, self.link.index);
        match refusal {
            Some(reason) => self.pins.replace_note(&name, &reason),
            None => self.pins.remove(&name),
        }
    }
}

/// Why the driver last refused native XDP, in this run or an earlier one.
pub fn refusal(link: &Link, pins: &Pins) -> Option<String> {
    use InfoKind::{Bridge, IpVlan, MacVlan, Vlan, Vxlan};
    if let Some(Bridge | IpVlan | MacVlan | Vlan | Vxlan) = link.kind {
        return Some(NO_SUPPORT.into());
    }
    pins.note(&numbered(REFUSAL, link.index))
}

/// What `show status` says of an interface that has fallen back to generic mode.
pub fn fallback_warning(link: &Link, pins: &Pins) -> Option<String> {
    let reason = refusal(link, pins)?;
    let advice = match reason.as_str() {
        NO_SUPPORT => "filter the device below it, or set mode = \"generic\"",
        _ => "mend that and reload",
    };
    Some(format!(
        "in the slower generic mode, as the driver refuses native XDP ({reason}); {advice}"
    ))
}

/// Takes the program off an interface, which may be gone, and removes its pins.
pub fn release(index: u32, pins: &Pins) -> Result<()> {
    pins.remove(&numbered(REFUSAL, index))?;
    remove_link(LINK, index, pins).context("cannot detach the XDP program")
}

/// What to tell someone whose `interface` runs a program that is not ours.
fn occupied(interface: &str, id: u32) -> String {
    // Reading another's name needs CAP_SYS_ADMIN, which the agent may not have.
    let info = loaded_programs().flatten().find(|info| info.id() == id);
    let name = info.as_ref().and_then(|info| info.name_as_str());
    let program = match name {
        Some(name) => format!("{} (ID {id})", name.escape_debug()),
        None => format!("with ID {id} (see `bpftool prog show id {id}`)"),
    };
    let usual = format!(
        "remove it, or take {interface} out of `interfaces` and have it tail-call the pinned \
         `program`"
    );
    let advice = match name {
        Some(name) if is_entry(name) => "stop the other isis-agent that is using it".into(),
        Some(_) => usual,
        None => format!(
            "{usual}. If it is this agent's own, and pin-dir was covered or moved, run the agent \
             once with CAP_SYS_ADMIN, so that it can take it over"
        ),
    };
    format!(
        "{interface} already runs the XDP program {program}, which isis-agent will not replace: \
         {advice}"
    )
}
