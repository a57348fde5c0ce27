//! Real packets between namespaces.

use std::io::Read;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use nix::sys::socket::{LinkAddr, SockaddrLike, bind, setsockopt, sockopt};
use socket2::{Domain, Protocol, Socket, Type};

use crate::Namespace;

/// Room for every packet of a test, so that a slow reader loses none.
const RECEIVE_BUFFER: usize = 64 << 20;

/// Sends `count` datagrams with `payload` octets each. `from` may have port 0.
pub fn send_udp(namespace: &Namespace, from: &str, to: &str, payload: usize, count: usize) {
    let socket = namespace
        .enter(|| UdpSocket::bind(from))
        .expect("binding the sender");
    let to: SocketAddr = to.parse().expect("an address and port");
    let payload = vec![0x5a; payload];
    for _ in 0..count {
        socket.send_to(&payload, to).expect("sending a datagram");
    }
}

/// Counts the datagrams that reach a port.
#[derive(Debug)]
pub struct UdpSink {
    socket: UdpSocket,
    received: usize,
}

impl UdpSink {
    pub fn bind(namespace: &Namespace, address: &str) -> Self {
        let socket = namespace
            .enter(|| UdpSocket::bind(address))
            .expect("binding the sink");
        socket.set_nonblocking(true).expect("a non-blocking socket");
        setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER).expect("a larger buffer");
        Self {
            socket,
            received: 0,
        }
    }

    /// How many have come since it was bound.
    pub fn received(&mut self) -> usize {
        while self.socket.recv(&mut [0]).is_ok() {
            self.received += 1;
        }
        self.received
    }
}

/// Sends whole Ethernet frames on an interface, and receives those that arrive there (after XDP).
#[derive(Debug)]
pub struct PacketSocket(Socket);

impl PacketSocket {
    pub fn open(namespace: &Namespace, interface: &str) -> Self {
        namespace.enter(|| {
            let socket = Socket::new(Domain::PACKET, Type::RAW, Some(Protocol::from(0)))
                .expect("a packet socket needs root");
            setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER).expect("a larger buffer");
            let index = nix::net::if_::if_nametoindex(interface).expect("the interface exists");
            let raw = libc::sockaddr_ll {
                sll_family: libc::AF_PACKET as u16,
                sll_protocol: (libc::ETH_P_ALL as u16).to_be(),
                sll_ifindex: index.cast_signed(),
                sll_hatype: 0,
                sll_pkttype: 0,
                sll_halen: 0,
                sll_addr: [0; 8],
            };
            let on: libc::c_int = 1;
            // SAFETY: both pointers are to live values of the type and size that the calls expect.
            let address = unsafe {
                let (level, name) = (libc::SOL_PACKET, libc::PACKET_IGNORE_OUTGOING);
                libc::setsockopt(socket.as_raw_fd(), level, name, (&raw const on).cast(), 4);
                LinkAddr::from_raw((&raw const raw).cast(), None)
            };
            bind(socket.as_raw_fd(), &address.expect("a link address")).expect("binding");
            Self(socket)
        })
    }

    pub fn send(&self, frame: &[u8]) {
        self.try_send(frame).expect("sending a frame");
    }

    /// Fails where the far end's generic XDP dropped the frame or its queue is full.
    pub fn try_send(&self, frame: &[u8]) -> std::io::Result<()> {
        self.0.send(frame).map(drop)
    }

    /// The next frame for which `wanted` holds, or `None` after `limit`.
    pub fn receive(
        &self,
        limit: Duration,
        mut wanted: impl FnMut(&[u8]) -> bool,
    ) -> Option<Vec<u8>> {
        let deadline = Instant::now() + limit;
        let mut buffer = vec![0; 1 << 16];
        loop {
            let left = deadline.saturating_duration_since(Instant::now());
            self.0
                .set_read_timeout(Some(left.max(Duration::from_micros(1))))
                .expect("a timeout");
            match (&self.0).read(&mut buffer) {
                Ok(length) if wanted(&buffer[..length]) => return Some(buffer[..length].to_vec()),
                Err(_) if left.is_zero() => return None,
                _ => {}
            }
        }
    }
}
