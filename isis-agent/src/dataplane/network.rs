//! Blocking questions to the kernel about links, routes and neighbours.

use std::io;
use std::net::IpAddr;

use rtnetlink::packet_core::NLM_F_CREATE;
use rtnetlink::packet_route::link::{
    InfoKind, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage, LinkXdp, XdpAttached,
};
use rtnetlink::packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
};
use rtnetlink::packet_route::route::{
    RouteAddress, RouteAttribute, RouteMessage, RouteMetric, RouteType, RouteVia,
};
use rtnetlink::packet_route::{AddressFamily, RouteNetlinkMessage as Message};

use crate::netlink::{Changes, Netlink};

#[derive(Clone, Debug, Default)]
pub struct Link {
    pub index: u32,
    pub name: String,
    pub mtu: u32,
    /// `None` unless its frames have an Ethernet header.
    pub mac: Option<[u8; 6]>,
    pub is_running: bool,
    pub is_veth: bool,
    /// The IDs of its XDP programs, in any mode.
    pub xdp_programs: Vec<u32>,
    pub xdp_is_generic: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Route {
    pub is_unicast: bool,
    pub interface: u32,
    pub gateway: Option<IpAddr>,
    pub mtu: Option<u32>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Neighbour {
    pub mac: Option<[u8; 6]>,
    /// The kernel is keeping it up to date, or need not.
    pub is_current: bool,
}

pub struct Network(Netlink);

impl Network {
    pub fn open() -> io::Result<Self> {
        Netlink::open().map(Self)
    }

    /// Becomes readable whenever a link, route or neighbour changes.
    pub fn changes() -> io::Result<Changes> {
        use libc::{RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV6_ROUTE, RTNLGRP_LINK, RTNLGRP_NEIGH};
        Changes::subscribe(&[
            RTNLGRP_LINK,
            RTNLGRP_NEIGH,
            RTNLGRP_IPV4_ROUTE,
            RTNLGRP_IPV6_ROUTE,
        ])
    }

    pub fn link_named(&mut self, name: &str) -> io::Result<Option<Link>> {
        let mut question = LinkMessage::default();
        question
            .attributes
            .push(LinkAttribute::IfName(name.to_owned()));
        self.ask_link(question)
    }

    pub fn link(&mut self, index: u32) -> io::Result<Option<Link>> {
        let mut question = LinkMessage::default();
        question.header.index = index;
        self.ask_link(question)
    }

    fn ask_link(&mut self, question: LinkMessage) -> io::Result<Option<Link>> {
        let answer = match self.ask(Message::GetLink(question), 0) {
            Ok(Some(Message::NewLink(answer))) => answer,
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => return Ok(None),
            other => return Err(unexpected(other)),
        };
        let kind = answer.header.link_layer_type;
        let is_ethernet = matches!(kind, LinkLayerType::Ether | LinkLayerType::Loopback);
        let is_running = answer
            .header
            .flags
            .contains(LinkFlags::Up | LinkFlags::LowerUp);
        let mut link = Link {
            index: answer.header.index,
            is_running,
            ..Link::default()
        };
        for attribute in answer.attributes {
            match attribute {
                LinkAttribute::IfName(name) => link.name = name,
                LinkAttribute::Mtu(mtu) => link.mtu = mtu,
                LinkAttribute::Address(mac) if is_ethernet => link.mac = mac.try_into().ok(),
                LinkAttribute::LinkInfo(info) => {
                    link.is_veth = info.contains(&LinkInfo::Kind(InfoKind::Veth));
                }
                LinkAttribute::Xdp(xdp) => {
                    link.xdp_is_generic =
                        xdp.contains(&LinkXdp::Attached(XdpAttached::SocketBuffer));
                    link.xdp_programs
                        .extend(xdp.iter().filter_map(|attribute| match attribute {
                            LinkXdp::DrvProgId(id)
                            | LinkXdp::SkbProgId(id)
                            | LinkXdp::HwProgId(id) => Some(id),
                            _ => None,
                        }));
                }
                _ => {}
            }
        }
        Ok(Some(link))
    }

    /// The route that this host would take to `target`. The error says why there is none.
    pub fn route(&mut self, target: IpAddr) -> io::Result<Route> {
        let mut question = RouteMessage::default();
        question.header.address_family = family(target);
        question.header.destination_prefix_length = if target.is_ipv4() { 32 } else { 128 };
        question
            .attributes
            .push(RouteAttribute::Destination(target.into()));
        let answer = match self.ask(Message::GetRoute(question), 0) {
            Ok(Some(Message::NewRoute(answer))) => answer,
            other => return Err(unexpected(other)),
        };
        let is_unicast = answer.header.kind == RouteType::Unicast;
        let mut route = Route {
            is_unicast,
            interface: 0,
            gateway: None,
            mtu: None,
        };
        for attribute in answer.attributes {
            match attribute {
                RouteAttribute::Oif(index) => route.interface = index,
                RouteAttribute::Gateway(RouteAddress::Inet(via))
                | RouteAttribute::Via(RouteVia::Inet(via)) => route.gateway = Some(via.into()),
                RouteAttribute::Gateway(RouteAddress::Inet6(via))
                | RouteAttribute::Via(RouteVia::Inet6(via)) => route.gateway = Some(via.into()),
                RouteAttribute::Metrics(metrics) => {
                    route.mtu = metrics.iter().find_map(|metric| match metric {
                        RouteMetric::Mtu(mtu) => Some(*mtu),
                        _ => None,
                    });
                }
                _ => {}
            }
        }
        Ok(route)
    }

    pub fn neighbour(&mut self, interface: u32, address: IpAddr) -> io::Result<Neighbour> {
        use NeighbourState::{Delay, Incomplete, Noarp, Permanent, Probe, Reachable, Stale};
        let answer = match self.ask(Message::GetNeighbour(neighbour(interface, address)), 0) {
            Ok(Some(Message::NewNeighbour(answer))) => answer,
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return Ok(Neighbour::default());
            }
            other => return Err(unexpected(other)),
        };
        let state = answer.header.state;
        let mac = answer
            .attributes
            .into_iter()
            .find_map(|attribute| match attribute {
                NeighbourAttribute::LinkLayerAddress(mac) => mac.try_into().ok(),
                _ => None,
            });
        Ok(Neighbour {
            mac: mac
                .filter(|_| matches!(state, Reachable | Stale | Delay | Probe | Permanent | Noarp)),
            is_current: matches!(
                state,
                Reachable | Delay | Probe | Incomplete | Permanent | Noarp
            ),
        })
    }

    /// Makes the kernel resolve or confirm a neighbour, as if it had a packet for it. It would
    /// turn a permanent entry into an ordinary one.
    pub fn prompt(&mut self, interface: u32, address: IpAddr) -> io::Result<()> {
        let mut order = neighbour(interface, address);
        order.header.flags = NeighbourFlags::Use;
        self.ask(Message::NewNeighbour(order), NLM_F_CREATE)
            .map(drop)
    }

    /// The one answer to `message`; `None` for a bare acknowledgement.
    fn ask(&mut self, message: Message, flags: u16) -> io::Result<Option<Message>> {
        Ok(self.0.request(message, flags)?.pop())
    }
}

fn unexpected(answer: io::Result<Option<Message>>) -> io::Error {
    answer
        .err()
        .unwrap_or_else(|| io::Error::other("the kernel answered another question"))
}

fn family(address: IpAddr) -> AddressFamily {
    if address.is_ipv4() {
        AddressFamily::Inet
    } else {
        AddressFamily::Inet6
    }
}

fn neighbour(interface: u32, address: IpAddr) -> NeighbourMessage {
    let mut message = NeighbourMessage::default();
    (message.header.family, message.header.ifindex) = (family(address), interface);
    message
        .attributes
        .push(NeighbourAttribute::Destination(match address {
            IpAddr::V4(address) => NeighbourAddress::Inet(address),
            IpAddr::V6(address) => NeighbourAddress::Inet6(address),
        }));
    message
}
