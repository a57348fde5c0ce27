//! Keeps the TC companion wherever packets need it, and tells the program where that is.
//!
//! The companion costs every packet that passes a little, so it is there only while needed.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use aya::maps::{HashMap, Map, MapData};
use aya::programs::SchedClassifier;
use isis_ebpf::redirect::{Port, port};
use rtnetlink::packet_route::link::InfoKind;
use tracing::{error, info};

use super::tc::Hook;
use crate::dataplane::network::{Link, Network};
use crate::dataplane::pins::{COMPANION, Pins};

/// The map of the interfaces on which the program sees packets.
pub const PORTS: &str = "ports";

/// Where the rules in force need the companion.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    Nowhere,
    /// In generic mode, and where the program has found it lacking.
    WhereLacking,
    /// There, and wherever an earlier run left it.
    AsBefore,
    Everywhere,
}

/// An interface whose packets go through our XDP program.
struct Site {
    link: Link,
    /// The indexes that the program sees: its own, and those of a bond's members.
    ports: Vec<u32>,
}

pub struct Companions {
    ports: HashMap<MapData, u32, [u32; 2]>,
    program_id: u32,
    sites: BTreeMap<u32, Site>,
    /// Whether a site has this run's companion or none. Any other may have an earlier run's.
    present: BTreeMap<u32, bool>,
    /// By the interface's name, why it lacks a companion that it needs.
    problems: BTreeMap<String, String>,
}

impl Companions {
    pub fn open(program: &SchedClassifier, pins: &Pins) -> Result<Self> {
        Ok(Self {
            ports: open_ports(pins)?,
            program_id: program.info()?.id(),
            sites: BTreeMap::new(),
            present: BTreeMap::new(),
            problems: BTreeMap::new(),
        })
    }

    /// Finds the sites: the interfaces that we are attached to, and those whose own XDP program has
    /// been seen to call ours. `released` are interfaces that we have just detached from.
    pub fn find_sites(
        &mut self,
        attached: Vec<Link>,
        released: &[u32],
        network: &mut Network,
        pins: &Pins,
    ) -> Result<()> {
        let mut sites = BTreeMap::new();
        for link in attached {
            sites.insert(link.index, Site::of(link, network)?);
        }
        let mut gone = BTreeSet::from_iter(pins.numbers(COMPANION));
        gone.extend(released);
        for index in self.ports.keys().collect::<Result<Vec<_>, _>>()? {
            if sites.values().any(|site| site.ports.contains(&index)) {
                continue;
            }
            let Some(link) = caller_on(index, network)? else {
                self.ports.remove(&index)?;
                gone.insert(index);
                continue;
            };
            if !self.sites.contains_key(&link.index) {
                info!(interface = link.name, "another XDP program calls ours");
            }
            sites.insert(link.index, Site::of(link, network)?);
        }
        for &index in gone.iter().filter(|index| !sites.contains_key(index)) {
            remove(index, network, pins)?;
        }
        self.present.retain(|index, _| sites.contains_key(index));
        self.sites = sites;
        Ok(())
    }

    /// Adds, mends and removes companions. A failure is left in [`problem_on`](Self::problem_on).
    pub fn update(
        &mut self,
        program: &mut SchedClassifier,
        need: Need,
        network: &mut Network,
        pins: &Pins,
    ) {
        let (sites, mut problems) = (std::mem::take(&mut self.sites), BTreeMap::new());
        for site @ Site { link, .. } in sites.values() {
            let hook = Hook {
                link,
                network,
                pins,
            };
            if let Err(error) = self.update_site(site, hook, program, need) {
                let problem = format!("cannot keep the TC program on {}: {error:#}", link.name);
                if self.problems.get(&link.name) != Some(&problem) {
                    error!(problem, "no TC companion");
                }
                problems.insert(link.name.clone(), problem);
            }
        }
        (self.sites, self.problems) = (sites, problems);
    }

    fn update_site(
        &mut self,
        site: &Site,
        mut hook: Hook,
        program: &mut SchedClassifier,
        need: Need,
    ) -> Result<()> {
        let (index, is_generic) = (site.link.index, site.link.xdp_is_generic);
        let has_lacked = |&index: &u32| self.port(index).lacked_companion != 0;
        let lacked = need != Need::Nowhere && site.ports.iter().any(has_lacked);
        let is_wanted = match need {
            Need::Nowhere => false,
            Need::WhereLacking => is_generic || lacked,
            Need::AsBefore => is_generic || lacked || hook.has_companion(),
            Need::Everywhere => true,
        };
        let mut entry = Port {
            flags: port::KNOWN | if is_generic { port::GENERIC } else { 0 },
            lacked_companion: lacked.into(),
        };
        let present = self.present.get(&index).copied();
        if !is_wanted {
            // The program stops leaving packets to the companion before that goes.
            self.enter(site, entry)?;
            if present != Some(false) {
                hook.remove()?;
                self.present.insert(index, false);
            }
            return Ok(());
        }
        let ensured = hook.ensure(program, self.program_id, present != Some(true));
        if ensured.is_ok() {
            entry.flags |= port::COMPANION;
            self.present.insert(index, true);
        }
        self.enter(site, entry).and(ensured)
    }

    fn port(&self, index: u32) -> Port {
        bytemuck::cast(self.ports.get(&index, 0).unwrap_or_default())
    }

    fn enter(&mut self, site: &Site, entry: Port) -> Result<()> {
        for &index in &site.ports {
            if self.port(index) != entry {
                self.ports
                    .insert(index, bytemuck::cast::<_, [u32; 2]>(entry), 0)?;
            }
        }
        Ok(())
    }

    /// The sites, and the bonds and bridges that they are members of.
    pub fn attached(&self) -> BTreeSet<u32> {
        let links = self.sites.values().map(|site| &site.link);
        let indexes = links.flat_map(|link| [Some(link.index), link.controller]);
        indexes.flatten().collect()
    }

    pub fn problem_on(&self, name: &str) -> Option<&String> {
        self.problems.get(name)
    }

    pub fn any_problem(&self) -> Option<&str> {
        self.problems.values().next().map(String::as_str)
    }
}

impl Site {
    fn of(link: Link, network: &mut Network) -> Result<Self> {
        let mut ports = vec![link.index];
        // A bond hands a native program to its members, and their packets to its own TC programs.
        if link.kind == Some(InfoKind::Bond) && !link.xdp_is_generic {
            ports.extend(network.members(link.index)?);
        }
        Ok(Self { link, ports })
    }
}

/// The interface with an XDP program, if any, that sees the packets of the port `index`.
fn caller_on(index: u32, network: &mut Network) -> Result<Option<Link>> {
    let link = network.link(index)?;
    let Some(link) = link else { return Ok(None) };
    if !link.xdp_programs.is_empty() {
        return Ok(Some(link));
    }
    let controller = link.controller.map(|index| network.link(index));
    let is_caller = |bond: &Link| bond.kind == Some(InfoKind::Bond) && bond.runs_native_xdp();
    Ok(controller.transpose()?.flatten().filter(is_caller))
}

fn open_ports(pins: &Pins) -> Result<HashMap<MapData, u32, [u32; 2]>> {
    Ok(Map::HashMap(pins.map(PORTS)?).try_into()?)
}

/// Takes the companion off an interface, which may be gone.
fn remove(index: u32, network: &mut Network, pins: &Pins) -> Result<()> {
    match &network.link(index)? {
        Some(link) => Hook {
            link,
            network,
            pins,
        }
        .remove(),
        None => super::remove_link(COMPANION, index, pins),
    }
}

/// Takes the companion off the `attached` interfaces and off any other that has it.
pub fn remove_all(attached: &[u32], network: &mut Network, pins: &Pins) -> Result<()> {
    let mut all = BTreeSet::from_iter(pins.numbers(COMPANION));
    all.extend(attached);
    // Release 0.1.0 has no such map.
    if let Ok(ports) = open_ports(pins) {
        all.extend(ports.keys().flatten());
    }
    all.into_iter()
        .try_for_each(|index| remove(index, network, pins))
}
