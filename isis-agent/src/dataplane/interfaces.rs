//! Keeps the program on the configured interfaces, and on no others, as they come and go.

mod companions;
mod orphans;
mod tc;
mod xdp;

use std::collections::BTreeSet;
use std::os::fd::{AsFd, OwnedFd};

use anyhow::Result;
use serde::{Deserialize, Serialize};
use tracing::{error, info, warn};

use self::companions::Companions;
pub use self::companions::{Need, PORTS};
pub use self::orphans::reclaim;
use self::xdp::Attachment;
use super::network::{Link, Network};
use super::pins::{LINK, Pins, numbered};
use super::program::Attachable;
use crate::config::dataplane::Mode;
use crate::sys::bpf_link::{self, Ends};

/// Whether the XDP program runs on a configured interface, and in which mode.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum InterfaceState {
    /// The program runs in the driver.
    Native,
    /// The program runs in the kernel's generic hook, which is slower.
    Generic,
    /// It does not exist. The program is attached as soon as it does.
    Missing,
    /// It exists, and the program could not be attached.
    Failed,
}

impl InterfaceState {
    /// The word that JSON and the metrics use for it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Native => "native",
            Self::Generic => "generic",
            Self::Missing => "missing",
            Self::Failed => "failed",
        }
    }

    /// Whether the XDP program runs on the interface, in either mode.
    pub fn is_filtered(self) -> bool {
        matches!(self, Self::Native | Self::Generic)
    }
}

/// One of the interfaces in `dataplane.interfaces`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct InterfaceStatus {
    /// Its name in the configuration.
    pub name: String,
    /// Whether the program runs there.
    pub state: InterfaceState,
    /// Why the program is not attached, or what else is wrong there, such as a fallback to generic
    /// mode.
    pub problem: Option<String>,
}

pub struct Interfaces {
    programs: Attachable,
    program_id: u32,
    /// `None` until configured: the links of an earlier run must not be let go before that.
    names: Option<Vec<String>>,
    mode: Mode,
    status: Vec<InterfaceStatus>,
    companions: Companions,
}

impl Interfaces {
    /// Starts with the interfaces on which an earlier run left the program.
    pub fn new(mut programs: Attachable, network: &mut Network, pins: &Pins) -> Result<Self> {
        let mut companions = Companions::open(programs.companion(), pins)?;
        companions.find_sites(attached(network, pins)?, &[], network, pins)?;
        Ok(Self {
            program_id: programs.entry().info()?.id(),
            programs,
            names: None,
            mode: Mode::Auto,
            status: Vec::new(),
            companions,
        })
    }

    /// Attaches the program to `names` and detaches it from all others. If it cannot be attached to
    /// one that exists, it is detached from none.
    pub fn configure(
        &mut self,
        names: &[String],
        mode: Mode,
        network: &mut Network,
        pins: &Pins,
    ) -> Result<()> {
        for name in names {
            // An interface that failed before is no reason to refuse another change.
            let failed = |status: &InterfaceStatus| {
                status.name == *name && status.state == InterfaceState::Failed
            };
            if let Some(link) = network.link_named(name)?
                && !self.status.iter().any(failed)
            {
                self.filter(&link, mode, true, network, pins)?;
            }
        }
        (self.names, self.mode) = (Some(names.to_vec()), mode);
        self.refresh(network, pins)
    }

    pub fn refresh(&mut self, network: &mut Network, pins: &Pins) -> Result<()> {
        let Some(names) = self.names.clone() else {
            return Ok(());
        };
        let (mut all, mut wanted) = (Vec::new(), BTreeSet::new());
        for name in names {
            let (state, problem) = match network.link_named(&name)? {
                Some(link) => {
                    wanted.insert(link.index);
                    self.keep_attached(&link, network, pins)
                }
                None => (InterfaceState::Missing, None),
            };
            let status = InterfaceStatus {
                name,
                state,
                problem,
            };
            if !self.status.contains(&status) {
                status.log();
            }
            all.push(status);
        }
        self.status = all;
        let mut released = pins.numbers(LINK);
        released.retain(|index| !wanted.contains(index));
        for &index in &released {
            xdp::release(index, pins)?;
        }
        self.companions
            .find_sites(attached(network, pins)?, &released, network, pins)
    }

    fn keep_attached(
        &mut self,
        link: &Link,
        network: &mut Network,
        pins: &Pins,
    ) -> (InterfaceState, Option<String>) {
        match self.filter(link, self.mode, false, network, pins) {
            Ok(state @ InterfaceState::Generic) if self.mode == Mode::Auto => {
                (state, xdp::fallback_warning(link, pins))
            }
            Ok(state) => (state, None),
            Err(error) => (InterfaceState::Failed, Some(format!("{error:#}"))),
        }
    }

    fn filter(
        &mut self,
        link: &Link,
        mode: Mode,
        try_native: bool,
        network: &mut Network,
        pins: &Pins,
    ) -> Result<InterfaceState> {
        let mut attachment = Attachment {
            program: self.programs.entry(),
            link,
            network,
            pins,
        };
        attachment.ensure(self.program_id, mode, try_native)
    }

    pub fn update_companions(&mut self, need: Need, network: &mut Network, pins: &Pins) {
        self.companions
            .update(self.programs.companion(), need, network, pins);
    }

    /// Why some interface lacks a companion that it needs.
    pub fn companion_problem(&self) -> Option<&str> {
        self.companions.any_problem()
    }

    /// The interfaces whose packets meet our program.
    pub fn attached(&self) -> BTreeSet<u32> {
        self.companions.attached()
    }

    pub fn programs(&mut self) -> &mut Attachable {
        &mut self.programs
    }

    /// The interfaces get the entry for `buffers` when they are next configured or refreshed.
    pub fn choose_entry(&mut self, buffers: super::program::Buffers, pins: &Pins) -> Result<()> {
        self.programs.choose(buffers, pins)?;
        self.program_id = self.programs.entry().info()?.id();
        Ok(())
    }

    pub fn program_id(&self) -> u32 {
        self.program_id
    }

    pub fn status(&self) -> Vec<InterfaceStatus> {
        let mut all = self.status.clone();
        for status in &mut all {
            let lacks = self.companions.problem_on(&status.name).cloned();
            status.problem = status.problem.take().or(lacks);
        }
        all
    }
}

impl InterfaceStatus {
    fn log(&self) {
        let interface = self.name.as_str();
        match self.state {
            InterfaceState::Missing => {
                warn!(interface, "the interface to filter does not exist yet")
            }
            InterfaceState::Failed => error!(interface, problem = self.problem, "not filtering"),
            state => info!(interface, mode = state.name(), "filtering"),
        }
    }
}

/// The interfaces that a pinned link keeps our program on.
fn attached(network: &mut Network, pins: &Pins) -> Result<Vec<Link>> {
    let mut links = Vec::new();
    for index in pins.numbers(LINK) {
        let link = network.link(index)?;
        links.extend(link.filter(|link| !link.xdp_programs.is_empty()));
    }
    Ok(links)
}

/// The link that is pinned as `stem` for the interface `index`.
fn held_link(stem: &str, index: u32, pins: &Pins) -> Option<(OwnedFd, Ends)> {
    let link = pins.object(&numbered(stem, index)).ok()?;
    bpf_link::ends(link.as_fd()).map(|ends| (link, ends))
}

/// Takes that link off its interface, which may be gone, and removes its pin.
fn remove_link(stem: &str, index: u32, pins: &Pins) -> Result<()> {
    if let Some((link, _)) = held_link(stem, index, pins) {
        bpf_link::detach(link.as_fd())?;
    }
    pins.remove(&numbered(stem, index))
}

/// Takes our programs off every interface, and removes their links' pins.
pub fn release_all(network: &mut Network, pins: &Pins) -> Result<()> {
    let attached = pins.numbers(LINK);
    companions::remove_all(&attached, network, pins)?;
    attached
        .into_iter()
        .try_for_each(|index| xdp::release(index, pins))
}
