//! TCP for BGP: signatures (RFC 2385), TTL security (RFC 5082), liveness and outgoing connections.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd};
use std::time::Duration;

use futures_util::FutureExt;
use socket2::{Domain, SockAddr, SockAddrStorage, SockRef, TcpKeepalive};
use tokio::io::{Interest, Ready};
use tokio::net::{TcpSocket, TcpStream};

use crate::config::bgp::{MAX_SECRET_LEN, SessionSettings};
use crate::config::secret::Secret;

/// The TTL that we send with. Only a directly connected peer's packets still have it on arrival.
const FULL_TTL: u8 = 255;
/// DSCP CS6, as the whole octet. Routers then queue the session ahead of a flood (RFC 4271 appendix E).
const NETWORK_CONTROL: i32 = 48 << 2;
/// A peer that has rebooted answers a probe with a reset. One that never answers is given up after
/// 90 seconds, as under the default hold time.
const PROBES: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(5))
    .with_interval(Duration::from_secs(5))
    .with_retries(17);

/// Linux's `struct tcp_md5sig`.
#[repr(C)]
struct Md5Sig {
    address: SockAddrStorage,
    flags: u8,
    prefix_len: u8,
    key_len: u16,
    ifindex: i32,
    key: [u8; MAX_SECRET_LEN],
}

/// Makes the kernel sign every segment to `peer` and drop every unsigned one from it. Without a
/// secret, removes the key.
pub fn set_secret(socket: &impl AsFd, peer: IpAddr, secret: Option<&Secret>) -> io::Result<()> {
    let peer = match (peer, SockRef::from(socket).domain()? == Domain::IPV6) {
        (IpAddr::V4(peer), true) => peer.to_ipv6_mapped().into(),
        // This peer cannot reach an IPv4 socket.
        (IpAddr::V6(_), false) => return Ok(()),
        _ => peer,
    };
    let secret = secret.map_or(&[][..], Secret::bytes);
    let mut option = Md5Sig {
        address: SockAddr::from(SocketAddr::new(peer, 0)).as_storage(),
        flags: 0,
        prefix_len: 0,
        key_len: secret.len() as u16,
        ifindex: 0,
        key: [0; MAX_SECRET_LEN],
    };
    let key = option.key.get_mut(..secret.len());
    key.ok_or(io::ErrorKind::InvalidInput)?
        .copy_from_slice(secret);
    set_option(socket, libc::IPPROTO_TCP, libc::TCP_MD5SIG, &option)
}

/// `value` has the layout that the kernel gives the option.
fn set_option<T>(socket: &impl AsFd, level: i32, name: i32, value: &T) -> io::Result<()> {
    let (socket, length) = (
        socket.as_fd().as_raw_fd(),
        size_of::<T>() as libc::socklen_t,
    );
    // SAFETY: the pointer and the length are those of `value`, which the kernel only reads.
    match unsafe { libc::setsockopt(socket, level, name, (&raw const *value).cast(), length) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Sets the DSCP of our packets, and the TTL that a peer with TTL security needs and others do not
/// mind. A listener's connections inherit both.
pub fn set_ip_header(socket: &impl AsFd) -> io::Result<()> {
    let options = SockRef::from(socket);
    if options.domain()? == Domain::IPV6 {
        options.set_unicast_hops_v6(FULL_TTL.into())?;
        set_option(
            socket,
            libc::IPPROTO_IPV6,
            libc::IPV6_TCLASS,
            &NETWORK_CONTROL,
        )?;
    }
    // An IPv6 socket may carry IPv4 too.
    options.set_ttl_v4(FULL_TTL.into())?;
    set_option(socket, libc::IPPROTO_IP, libc::IP_TOS, &NETWORK_CONTROL)
}

/// Makes the kernel drop every segment that has crossed a router.
fn require_full_ttl(socket: &impl AsFd, peer: IpAddr) -> io::Result<()> {
    let (level, name) = match peer {
        IpAddr::V4(_) => (libc::IPPROTO_IP, libc::IP_MINTTL),
        IpAddr::V6(_) => (libc::IPPROTO_IPV6, libc::IPV6_MINHOPCOUNT),
    };
    set_option(socket, level, name, &i32::from(FULL_TTL))
}

/// TTL security for an accepted connection. The listener serves distant peers too, so it lets any
/// handshake through, and what was sent right after it.
pub fn admit_only_neighbor(stream: &TcpStream, peer: IpAddr) -> io::Result<()> {
    require_full_ttl(stream, peer)?;
    // Here Linux leaves the TTL of the segment that completed the handshake. Unlike a saved SYN, it
    // is there under a SYN flood too.
    let ttl = match peer {
        IpAddr::V4(_) => SockRef::from(stream).multicast_ttl_v4()?,
        IpAddr::V6(_) => SockRef::from(stream).multicast_hops_v6()?,
    };
    if ttl != u32::from(FULL_TTL) {
        return Err(io::Error::other(format!(
            "its packets arrive with TTL {ttl}, not {FULL_TTL}; turn TTL security on there, or off here"
        )));
    }
    Ok(())
}

/// Has TCP find out whether a silent peer is still there.
pub fn probe_when_idle(stream: &TcpStream) -> io::Result<()> {
    SockRef::from(stream).set_tcp_keepalive(&PROBES)
}

/// Whether the peer's TCP has acknowledged all that we have written.
pub fn is_acknowledged(stream: &TcpStream) -> bool {
    let mut waiting: libc::c_int = 0;
    // SAFETY: this request writes one `int`, to which the pointer leads.
    let result = unsafe { libc::ioctl(stream.as_raw_fd(), libc::TIOCOUTQ, &raw mut waiting) };
    result == 0 && waiting == 0
}

/// Whether the peer has sent anything that is still unread.
pub fn has_input(stream: &TcpStream) -> bool {
    readiness(stream).is_readable()
}

/// Whether the peer has closed its side, even with input unread.
pub fn is_closed(stream: &TcpStream) -> bool {
    readiness(stream).is_read_closed()
}

fn readiness(stream: &TcpStream) -> Ready {
    let ready = stream.ready(Interest::READABLE).now_or_never();
    ready.and_then(Result::ok).unwrap_or(Ready::EMPTY)
}

/// The index of a link-local peer's interface. It is looked up each time, since the interface may
/// come late or be made anew.
fn scope_of(zone: &str) -> io::Result<u32> {
    let index = nix::net::if_::if_nametoindex(zone).ok();
    let index = index.or_else(|| zone.parse().ok());
    index.ok_or_else(|| io::Error::other(format!("there is no interface {zone}")))
}

/// Any link may have a host with a link-local peer's address.
pub fn admit_only_from(stream: &TcpStream, zone: &str) -> io::Result<()> {
    match stream.peer_addr()? {
        SocketAddr::V6(from) if from.scope_id() == scope_of(zone)? => Ok(()),
        _ => Err(io::Error::other(format!("it did not come in on {zone}"))),
    }
}

pub async fn dial(settings: SessionSettings, from: Option<IpAddr>) -> io::Result<TcpStream> {
    let scope = match (&settings.zone, settings.address) {
        (Some(zone), _) => scope_of(zone)?,
        (None, SocketAddr::V6(to)) if to.ip().is_unicast_link_local() => {
            let advice = format!("`address` needs its interface, as in \"{}%eth0\"", to.ip());
            return Err(io::Error::other(advice));
        }
        (None, _) => 0,
    };
    let scoped = |mut address| {
        if let SocketAddr::V6(address) = &mut address {
            address.set_scope_id(scope);
        }
        address
    };
    let socket = match settings.address {
        SocketAddr::V4(_) => TcpSocket::new_v4()?,
        SocketAddr::V6(_) => TcpSocket::new_v6()?,
    };
    if let Some(secret) = &settings.secret {
        set_secret(&socket, settings.address.ip(), Some(secret))?;
    }
    set_ip_header(&socket)?;
    if settings.ttl_security {
        require_full_ttl(&socket, settings.address.ip())?;
    }
    if let Some(from) = from {
        socket.bind(scoped(SocketAddr::new(from, 0)))?;
    }
    socket.connect(scoped(settings.address)).await
}
