//! TCP for BGP: signatures (RFC 2385) and outgoing connections.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd};

use socket2::{Domain, SockAddr, SockAddrStorage, SockRef};
use tokio::net::{TcpSocket, TcpStream};

use super::config::SessionSettings;
use crate::secret::Secret;

/// The kernel's limit.
pub const MAX_SECRET_LEN: usize = 80;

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
    // SAFETY: the pointer and the length are those of `option`, which has the kernel's layout.
    let result = unsafe {
        libc::setsockopt(
            socket.as_fd().as_raw_fd(),
            libc::IPPROTO_TCP,
            libc::TCP_MD5SIG,
            (&raw const option).cast(),
            size_of::<Md5Sig>() as libc::socklen_t,
        )
    };
    if result == 0 {
        Ok(())
    } else {
        Err(io::Error::last_os_error())
    }
}

pub async fn dial(settings: SessionSettings, from: Option<IpAddr>) -> io::Result<TcpStream> {
    let socket = match settings.address {
        SocketAddr::V4(_) => TcpSocket::new_v4()?,
        SocketAddr::V6(_) => TcpSocket::new_v6()?,
    };
    if let Some(secret) = &settings.secret {
        set_secret(&socket, settings.address.ip(), Some(secret))?;
    }
    if let Some(from) = from {
        socket.bind(SocketAddr::new(from, 0))?;
    }
    socket.connect(settings.address).await
}
