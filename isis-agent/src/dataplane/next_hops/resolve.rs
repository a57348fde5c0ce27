//! Finds the way to a redirect target, and who can send on it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use anyhow::{Context, Result, bail, ensure};
use isis_ebpf::redirect::{GreHeaders, way};
use rtnetlink::packet_route::link::InfoKind;

use super::Way;
use crate::dataplane::RedirectViaRouter;
use crate::dataplane::network::{Link, Network, Route};

/// The kernel stacks no more interfaces on one another.
const MAX_DEPTH: usize = 8;

#[derive(Clone)]
struct WayOut {
    link: Link,
    /// What comes in there meets our program.
    runs_program: bool,
    /// The bits of [`way`] that say what XDP cannot send there.
    limits: u32,
}

/// One look at the network, for any number of targets.
pub struct Resolver<'a> {
    network: &'a mut Network,
    attached: &'a BTreeSet<u32>,
    via_router: RedirectViaRouter,
    ways_out: BTreeMap<u32, WayOut>,
}

impl<'a> Resolver<'a> {
    pub fn new(
        network: &'a mut Network,
        attached: &'a BTreeSet<u32>,
        via_router: RedirectViaRouter,
    ) -> Self {
        Self {
            network,
            attached,
            via_router,
            ways_out: BTreeMap::new(),
        }
    }

    pub fn way_to(&mut self, target: IpAddr) -> Way {
        let mut way = Way::unresolved(target);
        if let Err(problem) = self.fill_in(&mut way) {
            way.status.problem = Some(format!("{problem:#}"));
        }
        way
    }

    /// Fills in the status as far as it gets, and the next hop only if it gets to the end.
    fn fill_in(&mut self, Way { hop, status }: &mut Way) -> Result<()> {
        let route = self.network.route(status.target).context("no route")?;
        ensure!(
            route.is_unicast,
            "it is this host's own address, or no single host's"
        );
        let out = self.way_out(route.interface)?;
        let (link, via) = (&out.link, route.gateway.unwrap_or(status.target));
        (status.interface, status.via) = (Some(link.name.clone()), Some(via));
        let source = link.mac.context("the route's interface is not Ethernet")?;
        ensure!(link.is_running, "the route's interface is down");

        // A router forwards by the packet's own destination, which leads back to this host.
        let routing = match self.via_router {
            _ if via == status.target => 0,
            RedirectViaRouter::Plain => 0,
            _ if !out.runs_program => way::ROUTER,
            RedirectViaRouter::Gre => {
                status.gre_source = Some(tunnel_source(&route)?);
                match status.target {
                    IpAddr::V4(_) => way::GRE_IPV4,
                    IpAddr::V6(_) => way::GRE_IPV6,
                }
            }
            RedirectViaRouter::Skip => {
                (hop.through_tc, status.skipped) = (way::SKIPPED, true);
                bail!(
                    "it lies behind the router {via} on the filtered interface {}, which would \
                     send the packets back; set redirect-via-router to \"gre\", or to \"plain\" if \
                     the router steers them by policy",
                    link.name
                );
            }
        };

        // Redirected packets bypass the stack, so nothing else would keep the neighbour fresh.
        let neighbor = self.network.neighbor(link.index, via)?;
        if !neighbor.is_current {
            self.network
                .prompt(link.index, via, neighbor)
                .context("cannot start neighbour discovery")?;
        }
        let destination = neighbor.mac.context("the neighbour has not answered")?;
        let mtu = route.mtu.unwrap_or(link.mtu).min(link.mtu);
        status.resolved = true;
        hop.ifindex = link.index;
        hop.mtu = mtu.saturating_sub(GreHeaders::length(routing));
        hop.addresses = bytemuck::cast([destination, source]);
        hop.through_tc = out.limits | routing;
        Ok(())
    }

    fn way_out(&mut self, index: u32) -> Result<WayOut> {
        if let Some(known) = self.ways_out.get(&index) {
            return Ok(known.clone());
        }
        let link = self.network.link(index)?;
        let link = link.context("the route's interface is gone")?;
        let out = WayOut {
            runs_program: self.runs_program(&link)?,
            limits: self.limits(&link),
            link,
        };
        self.ways_out.insert(index, out.clone());
        Ok(out)
    }

    /// Whether packets that arrive on `link` go through our program. Those of a VLAN do if its
    /// parent's do.
    fn runs_program(&mut self, link: &Link) -> Result<bool> {
        let mut at = Some(link.index);
        for _ in 0..MAX_DEPTH {
            match at {
                Some(index) if self.attached.contains(&index) => return Ok(true),
                Some(index) => at = self.network.link(index)?.and_then(|link| link.parent),
                None => break,
            }
        }
        Ok(false)
    }

    /// The kernel drops in silence what XDP hands to a driver that cannot send it.
    fn limits(&mut self, link: &Link) -> u32 {
        let is_veth = link.kind == Some(InfoKind::Veth);
        // Most drivers can send from XDP only while they run an XDP program themselves. A veth can
        // send while its peer runs one, or has GRO on.
        let is_ready = link.runs_native_xdp();
        match self.network.xdp_features(link.index) {
            Some(can) if can.sends() && (is_ready || is_veth) => {
                match can.sends_several_buffers() {
                    true => 0,
                    false => way::ONE_BUFFER,
                }
            }
            None if is_ready && !is_veth => way::ONE_BUFFER,
            _ => way::COMPANION,
        }
    }
}

fn tunnel_source(route: &Route) -> Result<IpAddr> {
    let crosses_routers = |source: &IpAddr| match source {
        IpAddr::V4(source) => !source.is_unspecified() && !source.is_link_local(),
        IpAddr::V6(source) => !source.is_unspecified() && !source.is_unicast_link_local(),
    };
    let source = route.source.filter(crosses_routers);
    source.context("this host has no address of that IP version to send GRE from")
}
