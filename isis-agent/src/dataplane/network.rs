//! Blocking questions to the kernel about links, routes and neighbours.

mod features;

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsRawFd, BorrowedFd};

use rtnetlink::packet_core::NLM_F_CREATE;
use rtnetlink::packet_route::link::{LinkAttribute, LinkMessage, LinkXdp};
use rtnetlink::packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourExtFlags, NeighbourFlags, NeighbourMessage,
    NeighbourState,
};
use rtnetlink::packet_route::route::{
    RouteAddress, RouteAttribute, RouteMessage, RouteMetric, RouteType, RouteVia,
};
use rtnetlink::packet_route::tc::{TcAttribute, TcHandle, TcMessage};
use rtnetlink::packet_route::{AddressFamily, RouteNetlinkMessage as Message};

use self::features::Devices;
pub use self::features::XdpFeatures;
pub use crate::sys::link::Link;
use crate::sys::netlink::{Changes, Netlink};

#[derive(Clone, Copy, Debug)]
pub struct Route {
    pub is_unicast: bool,
    pub interface: u32,
    pub gateway: Option<IpAddr>,
    /// The address that this host would send from.
    pub source: Option<IpAddr>,
    pub mtu: Option<u32>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Neighbor {
    pub mac: Option<[u8; 6]>,
    /// The kernel is keeping it up to date, or need not.
    pub is_current: bool,
    /// Set by others, such as an EVPN daemon. A request that lacks them would clear them.
    flags: NeighbourFlags,
    more_flags: NeighbourExtFlags,
}

pub struct Network {
    netlink: Netlink,
    devices: Devices,
}

impl Network {
    pub fn open() -> io::Result<Self> {
        Ok(Self {
            netlink: Netlink::open()?,
            devices: Devices::open()?,
        })
    }

    /// Becomes readable whenever a link, route, neighbour or TC filter changes.
    pub fn changes() -> io::Result<Changes> {
        use libc::{
            RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV6_ROUTE, RTNLGRP_LINK, RTNLGRP_NEIGH, RTNLGRP_TC,
        };
        Changes::subscribe(&[
            RTNLGRP_LINK,
            RTNLGRP_NEIGH,
            RTNLGRP_IPV4_ROUTE,
            RTNLGRP_IPV6_ROUTE,
            RTNLGRP_TC,
        ])
    }

    pub fn link_named(&mut self, name: &str) -> io::Result<Option<Link>> {
        Link::named(&mut self.netlink, name)
    }

    pub fn link(&mut self, index: u32) -> io::Result<Option<Link>> {
        Link::with_index(&mut self.netlink, index)
    }

    /// The indexes of the members of a bond or a bridge.
    pub fn members(&mut self, controller: u32) -> io::Result<Vec<u32>> {
        let mut question = LinkMessage::default();
        question
            .attributes
            .push(LinkAttribute::Controller(controller));
        let answers = self.netlink.dump(Message::GetLink(question))?;
        let members = answers.into_iter().filter_map(|answer| match answer {
            Message::NewLink(member) => Some(member.header.index),
            _ => None,
        });
        Ok(members.collect())
    }

    /// What the driver says that it can do in XDP. `None` before Linux 6.3.
    pub fn xdp_features(&mut self, index: u32) -> Option<XdpFeatures> {
        self.devices.xdp_features(index)
    }

    /// Asks a driver that has just refused `program` for its reason, which only netlink passes on.
    pub fn native_refusal(&mut self, index: u32, program: BorrowedFd) -> Option<String> {
        const XDP_FLAGS_UPDATE_IF_NOEXIST: u32 = 1 << 0;
        const XDP_FLAGS_DRV_MODE: u32 = 1 << 2;
        let order = |fd, flags| {
            let mut order = LinkMessage::default();
            order.header.index = index;
            let xdp = vec![LinkXdp::Fd(fd), LinkXdp::Flags(XDP_FLAGS_DRV_MODE | flags)];
            order.attributes.push(LinkAttribute::Xdp(xdp));
            Message::SetLink(order)
        };
        let attach = order(program.as_raw_fd(), XDP_FLAGS_UPDATE_IF_NOEXIST);
        if self.ask(attach, 0).is_ok() {
            // The driver accepted the program this time. Remove it again, since only an attachment
            // by link is safe from being replaced by others.
            let _ = self.ask(order(-1, 0), 0);
            return None;
        }
        self.netlink.explanation().map(String::from)
    }

    /// Whether the interface has a BPF filter at ingress with this priority and handle.
    pub fn has_tc_filter(&mut self, index: u32, priority: u16, handle: u32) -> bool {
        let mut question = TcMessage::default();
        question.header.index = index.cast_signed();
        question.header.handle = handle.into();
        question.header.parent = TcHandle {
            minor: TcHandle::MIN_INGRESS,
            ..TcHandle::CLSACT
        };
        question.header.info = u32::from(priority) << 16;
        question.attributes.push(TcAttribute::Kind("bpf".into()));
        self.ask(Message::GetTrafficFilter(question), 0).is_ok()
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
            source: None,
            mtu: None,
        };
        for attribute in answer.attributes {
            match attribute {
                RouteAttribute::Oif(index) => route.interface = index,
                RouteAttribute::Gateway(RouteAddress::Inet(via))
                | RouteAttribute::Via(RouteVia::Inet(via)) => route.gateway = Some(via.into()),
                RouteAttribute::Gateway(RouteAddress::Inet6(via))
                | RouteAttribute::Via(RouteVia::Inet6(via)) => route.gateway = Some(via.into()),
                RouteAttribute::PrefSource(RouteAddress::Inet(source)) => {
                    route.source = Some(source.into());
                }
                RouteAttribute::PrefSource(RouteAddress::Inet6(source)) => {
                    route.source = Some(source.into());
                }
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

    pub fn neighbor(&mut self, interface: u32, address: IpAddr) -> io::Result<Neighbor> {
        use NeighbourState::{Delay, Incomplete, Noarp, Permanent, Probe, Reachable, Stale};
        let answer = match self.ask(Message::GetNeighbour(neighbor(interface, address)), 0) {
            Ok(Some(Message::NewNeighbour(answer))) => answer,
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return Ok(Neighbor::default());
            }
            other => return Err(unexpected(other)),
        };
        let state = answer.header.state;
        let (mut mac, mut more_flags) = (None, NeighbourExtFlags::empty());
        for attribute in answer.attributes {
            match attribute {
                NeighbourAttribute::LinkLayerAddress(octets) => mac = octets.try_into().ok(),
                NeighbourAttribute::ExtFlags(flags) => more_flags = flags,
                _ => {}
            }
        }
        Ok(Neighbor {
            flags: answer.header.flags & (NeighbourFlags::ExtLearned | NeighbourFlags::Router),
            more_flags,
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
    pub fn prompt(&mut self, interface: u32, address: IpAddr, known: Neighbor) -> io::Result<()> {
        let mut order = neighbor(interface, address);
        order.header.flags = NeighbourFlags::Use | known.flags;
        let more_flags = NeighbourAttribute::ExtFlags(known.more_flags);
        order.attributes.push(more_flags);
        self.ask(Message::NewNeighbour(order), NLM_F_CREATE)
            .map(drop)
    }

    /// The one answer to `message`; `None` for a bare acknowledgement.
    fn ask(&mut self, message: Message, flags: u16) -> io::Result<Option<Message>> {
        Ok(self.netlink.request(message, flags)?.pop())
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

fn neighbor(interface: u32, address: IpAddr) -> NeighbourMessage {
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
