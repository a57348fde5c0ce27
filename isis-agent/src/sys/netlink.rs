//! Blocking rtnetlink: requests, dumps, and a signal that something changed.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use rtnetlink::packet_core::{
    DefaultNla, Emitable, NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NetlinkBuffer,
    NetlinkMessage, NetlinkPayload, NlasIterator,
};
use rtnetlink::packet_route::RouteNetlinkMessage;
use rtnetlink::sys::protocols::NETLINK_ROUTE;
use rtnetlink::sys::{Socket, SocketAddr};

/// How often a dump is tried while the kernel's tables keep changing under it.
const DUMP_ATTEMPTS: usize = 5;

type Reply = NetlinkMessage<RouteNetlinkMessage>;

fn open() -> io::Result<Socket> {
    let mut socket = Socket::new(NETLINK_ROUTE)?;
    socket.bind_auto()?;
    Ok(socket)
}

pub(crate) struct Netlink {
    socket: Socket,
    sequence: u32,
    explanation: Option<String>,
}

impl Netlink {
    pub fn open() -> io::Result<Self> {
        let socket = open()?;
        socket.connect(&SocketAddr::new(0, 0))?;
        // Makes the kernel select the entries of a dump, which matters beside a full Internet
        // table.
        socket.set_netlink_get_strict_chk(true)?;
        // Errors come with the kernel's own words, and without the request's body.
        socket.set_ext_ack(true)?;
        socket.set_cap_ack(true)?;
        Ok(Self {
            socket,
            sequence: 0,
            explanation: None,
        })
    }

    /// What the kernel said of the last request beside its error code, if anything.
    pub fn explanation(&self) -> Option<&str> {
        self.explanation.as_deref()
    }

    /// Sends a request with these `NLM_F_` flags, and gives the replies or the kernel's error.
    pub fn request(
        &mut self,
        message: RouteNetlinkMessage,
        flags: u16,
    ) -> io::Result<Vec<RouteNetlinkMessage>> {
        self.exchange(message, flags | NLM_F_ACK)
            .map(|(replies, _)| replies)
    }

    /// A consistent listing.
    pub fn dump(&mut self, message: RouteNetlinkMessage) -> io::Result<Vec<RouteNetlinkMessage>> {
        for _ in 0..DUMP_ATTEMPTS {
            if let (replies, false) = self.exchange(message.clone(), NLM_F_DUMP)? {
                return Ok(replies);
            }
        }
        Err(io::Error::other(
            "the kernel's table kept changing while it was read",
        ))
    }

    /// Gives the replies, and whether a change interrupted them.
    fn exchange(
        &mut self,
        message: RouteNetlinkMessage,
        flags: u16,
    ) -> io::Result<(Vec<RouteNetlinkMessage>, bool)> {
        self.sequence = self.sequence.wrapping_add(1);
        self.explanation = None;
        let mut request = NetlinkMessage::from(message);
        request.header.flags = NLM_F_REQUEST | flags;
        request.header.sequence_number = self.sequence;
        request.finalize();
        let mut bytes = vec![0; request.buffer_len()];
        request.serialize(&mut bytes);
        self.socket.send(&bytes, 0)?;

        let (mut replies, mut interrupted, mut unreadable) = (Vec::new(), false, None);
        loop {
            let datagram = match self.socket.recv_from_full() {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                received => received?.0,
            };
            for bytes in split(&datagram) {
                // The rest must still be read, or the next dump would find this one in its way.
                let reply = match Reply::deserialize(bytes)
                    .or_else(|_| Reply::deserialize(&readable(bytes)))
                {
                    Ok(reply) if reply.header.sequence_number == self.sequence => reply,
                    Ok(_) => continue,
                    Err(error) => {
                        unreadable = Some(io::Error::other(error.to_string()));
                        continue;
                    }
                };
                interrupted |= reply.header.flags & NLM_F_DUMP_INTR != 0;
                let code = match reply.payload {
                    NetlinkPayload::InnerMessage(message) => {
                        replies.push(message);
                        continue;
                    }
                    NetlinkPayload::Done(done) => done.code,
                    NetlinkPayload::Error(error) => {
                        self.explanation = explanation(&error.header);
                        error.raw_code()
                    }
                    _ => continue,
                };
                let failure = (code < 0)
                    .then(|| io::Error::from_raw_os_error(-code))
                    .or(unreadable);
                return failure.map_or(Ok((replies, interrupted)), Err);
            }
        }
    }
}

/// `message` less the attributes that cannot be read, such as an alias that is not UTF-8, or one
/// that a later kernel has made longer. Those that the agent needs are plain and never among them.
fn readable(message: &[u8]) -> Vec<u8> {
    const ATTRIBUTE_HEADER: usize = size_of::<libc::nlattr>();
    let kind = NetlinkBuffer::new_checked(message).map(|buffer| buffer.message_type());
    let fixed = match kind {
        Ok(libc::RTM_NEWLINK) => 16,
        Ok(libc::RTM_NEWADDR) => 8,
        Ok(libc::RTM_NEWROUTE | libc::RTM_NEWNEIGH) => 12,
        Ok(libc::RTM_NEWTFILTER) => 20,
        _ => message.len(),
    };
    let (head, attributes) = message.split_at(message.len().min(HEADER + fixed));
    let joined = |start: &[u8], attribute: DefaultNla| {
        let mut joined = start.to_vec();
        joined.resize(start.len() + attribute.buffer_len(), 0);
        attribute.emit(&mut joined[start.len()..]);
        let length = joined.len() as u32;
        NetlinkBuffer::new(&mut joined).set_length(length);
        joined
    };
    let mut kept = head.to_vec();
    for attribute in NlasIterator::new(attributes).map_while(Result::ok) {
        let mut value = attribute.value();
        // Only the device's kind is needed, which comes first. The rest differs with every driver.
        if matches!(kind, Ok(libc::RTM_NEWLINK)) && attribute.kind() == libc::IFLA_LINKINFO {
            let first = NlasIterator::new(value).map_while(Result::ok).next();
            value = &value[..first.map_or(0, |first| ATTRIBUTE_HEADER + first.value().len())];
        }
        let attribute = DefaultNla::new(attribute.kind(), value.into());
        if Reply::deserialize(&joined(head, attribute.clone())).is_ok() {
            kept = joined(&kept, attribute);
        }
    }
    kept
}

/// The text among the attributes that follow the request's header in an error.
fn explanation(after_code: &[u8]) -> Option<String> {
    const NLMSGERR_ATTR_MSG: u16 = 1;
    let text = attribute(after_code.get(HEADER..)?, NLMSGERR_ATTR_MSG)?;
    Some(String::from_utf8_lossy(&text).replace(char::is_control, ""))
}

/// The length of a netlink message's header.
pub(crate) const HEADER: usize = size_of::<libc::nlmsghdr>();

/// The value of the first of `attributes` that is of this `kind`.
pub(crate) fn attribute(attributes: &[u8], kind: u16) -> Option<Vec<u8>> {
    NlasIterator::new(attributes)
        .map_while(Result::ok)
        .find(|attribute| attribute.kind() == kind)
        .map(|attribute| attribute.value().to_vec())
}

/// The messages of a datagram.
fn split(mut rest: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let length = u32::from_ne_bytes(*rest.first_chunk()?) as usize;
        let message = rest.get(..length).filter(|message| !message.is_empty())?;
        rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some(message)
    })
}

/// Becomes readable when something in its groups changes.
///
/// It does not say what. Its user reads the state afresh, so a lost message does no harm.
pub(crate) struct Changes(Socket);

impl Changes {
    /// `groups` are `RTNLGRP_` numbers.
    pub fn subscribe(groups: &[u32]) -> io::Result<Self> {
        let socket = open()?;
        socket.set_non_blocking(true)?;
        groups
            .iter()
            .try_for_each(|&group| socket.add_membership(group))?;
        Ok(Self(socket))
    }

    /// Forgets the changes so far, and the overrun if there was one.
    pub fn clear(&self) {
        // Bounded, so that endless changes cannot keep the caller from looking.
        for _ in 0..4096 {
            match self.0.recv(&mut &mut [0u8; 1][..], 0) {
                Err(error) if error.raw_os_error() != Some(libc::ENOBUFS) => break,
                _ => {}
            }
        }
    }
}

impl AsFd for Changes {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
