//! A peer's connections: which one stays, and what the loss of one does to its rules.

use std::io;
use std::time::{Duration, Instant};

use tokio::net::TcpStream;
use tracing::{info, warn};

use super::{FIRST_REDIAL, LONGEST_REDIAL, Peer, Side};
use crate::bgp::link::Link;
use crate::bgp::message::Reason;
use crate::bgp::session::{End, Stage};
use crate::bgp::socket;

/// How long an established connection has to answer once the peer has opened another.
const PROBE_TIMEOUT: Duration = Duration::from_secs(10);
const PROBE_POLL: Duration = Duration::from_millis(100);

/// A second connection from the peer, which waits until we know whether the established one is
/// dead.
pub struct WaitingConnection {
    stream: TcpStream,
    probed: Instant,
    pub next_check: Instant,
}

impl Peer {
    /// RFC 4271 section 6.8.
    pub(super) async fn settle_collision(&mut self, side: Side) -> Result<(), End> {
        let Some(other) = &self.links[side.other() as usize] else {
            return Ok(());
        };
        let winner = if other.session.outranks_peer() {
            Side::Ours
        } else {
            Side::Theirs
        };
        match other.session.stage() {
            Stage::OpenSent => {}
            Stage::OpenConfirm if winner == side => {
                self.close(side.other(), Reason::COLLISION.into()).await;
            }
            _ => return Err(Reason::COLLISION.into()),
        }
        Ok(())
    }

    pub(super) async fn established(&mut self, side: Side, now: Instant) -> Result<(), End> {
        self.close(side.other(), Reason::COLLISION.into()).await;
        self.dial = None;
        self.redial = FIRST_REDIAL;
        self.since = now;
        self.counters.established += 1;
        let open = self.peer_open();
        let restart = open.and_then(|open| open.restart).unwrap_or_default();
        self.unfinished = open.map(|open| open.tables).unwrap_or_default();
        // RFC 4724 section 4.2: only what the peer has preserved waits for its End-of-RIB.
        let preserved = restart.preserved.intersection(self.unfinished);
        self.rib.end_restart(preserved, restart.time, now);
        if self.may_log(now) {
            info!(peer = %self.address, asn = %self.settings.session.peer_asn, "BGP session established");
        }
        self.links[side as usize]
            .iter()
            .try_for_each(Link::enable_tcp_keepalive)
    }

    /// Takes a connection that the peer has opened.
    pub(super) async fn accepted(&mut self, stream: TcpStream) {
        if let Err(error) = self.guard(&stream) {
            return self.note_error(error);
        }
        let Some((_, link)) = self.session_link() else {
            return self.adopt(Side::Theirs, stream).await;
        };
        // Probe the established connection. A peer that has lost power knows nothing of it, and
        // will not acknowledge the probe.
        let now = Instant::now();
        link.session.send_keepalive(now);
        self.waiting = Some(WaitingConnection {
            probed: self.waiting.as_ref().map_or(now, |earlier| earlier.probed),
            next_check: now + PROBE_POLL,
            stream,
        });
    }

    fn guard(&self, stream: &TcpStream) -> Result<(), String> {
        let settings = &self.settings.session;
        if let Some(zone) = &settings.zone {
            socket::admit_only_from(stream, zone)
                .map_err(|error| format!("refused a connection from its address: {error}"))?;
        }
        // A connection accepted just before its key was set must not stay unsigned.
        if let Some(secret) = &settings.secret {
            socket::set_secret(stream, self.address, Some(secret))
                .map_err(|error| format!("cannot set the TCP-MD5 secret: {error}"))?;
        }
        if settings.ttl_security {
            socket::admit_only_neighbor(stream, self.address)
                .map_err(|error| format!("`ttl-security` refuses its connection: {error}"))?;
        }
        Ok(())
    }

    fn session_link(&mut self) -> Option<(Side, &mut Link)> {
        let links = Side::BOTH.into_iter().zip(&mut self.links);
        let mut open = links.filter_map(|(side, link)| Some((side, link.as_mut()?)));
        open.find(|(_, link)| link.session.stage() == Stage::Established)
    }

    /// Accepts the waiting connection if the established one is dead, and rejects it if not.
    pub(super) async fn resolve_waiting_connection(&mut self, now: Instant) {
        let Some(mut waiting) = self.waiting.take_if(|new| new.next_check <= now) else {
            return;
        };
        // The peer has closed it: it lost a collision, or was only a port check.
        if socket::is_closed(&waiting.stream) {
            return;
        }
        if let Some((side, link)) = self.session_link() {
            let (may_restart, is_alive) =
                (link.session.restart().is_some(), link.is_acknowledged());
            if may_restart && socket::has_input(&waiting.stream) {
                // RFC 4724 section 4.2.
                self.close(side, End::Lost("the peer has restarted".into()))
                    .await;
            } else if (may_restart || !is_alive) && now < waiting.probed + PROBE_TIMEOUT {
                waiting.next_check = now + PROBE_POLL;
                self.waiting = Some(waiting);
                return;
            } else if !is_alive {
                let why = "the peer has connected again, and its old connection does not answer";
                self.close(side, End::Lost(why.into())).await;
            }
        }
        self.adopt(Side::Theirs, waiting.stream).await;
    }

    async fn adopt(&mut self, side: Side, stream: TcpStream) {
        let mut link = Link::new(stream, &self.settings.session, Instant::now());
        if self.stage() == Some(Stage::Established) {
            return link.close(&Reason::COLLISION.into()).await;
        }
        if link.flush().await.is_ok() {
            self.close(side, Reason::COLLISION.into()).await;
            self.links[side as usize] = Some(link);
        }
    }

    pub(super) async fn dialled(&mut self, result: io::Result<TcpStream>) {
        self.dial = None;
        self.next_dial = Instant::now() + self.redial;
        self.redial = (2 * self.redial).min(LONGEST_REDIAL);
        match result {
            Ok(stream) => self.adopt(Side::Ours, stream).await,
            // Many detectors accept no connections, so a failure to connect must not replace a
            // session's last error.
            Err(_) if self.last_error.is_some() || self.stage().is_some() => {}
            Err(error) => {
                let hint = match (error.kind(), &self.settings.session.secret) {
                    (io::ErrorKind::TimedOut, Some(_)) => "; is its TCP-MD5 secret the same?",
                    (io::ErrorKind::TimedOut, _) if self.settings.session.ttl_security => {
                        "; is it a neighbor, with TTL security on?"
                    }
                    _ => "",
                };
                self.last_error = Some(format!("cannot connect: {error}{hint}"));
            }
        }
    }

    pub(super) async fn check(&mut self, side: Side, result: Result<(), End>) {
        if let Err(end) = result {
            self.close(side, end).await;
        }
    }

    async fn close(&mut self, side: Side, end: End) {
        let Some(link) = self.links[side as usize].take() else {
            return;
        };
        let now = Instant::now();
        if link.session.stage() == Stage::Established {
            // RFC 4724 section 4: after a NOTIFICATION it is no graceful restart.
            let restart = link.session.restart();
            self.rib
                .hold_all(now, restart.filter(|_| matches!(end, End::Lost(_))));
            self.complete = false;
            self.since = now;
            self.next_dial = now + self.redial;
            if self.may_log(now) {
                warn!(peer = %self.address, held = self.rib.held(), "BGP session lost: {end}");
            }
            self.last_error = Some(end.to_string());
        } else if !end.is_collision() && self.stage().is_none() {
            self.note_error(end.to_string());
        }
        link.close(&end).await;
    }

    pub(super) async fn close_all(&mut self, reason: Reason) {
        (self.dial, self.waiting) = (None, None);
        for side in Side::BOTH {
            self.close(side, reason.into()).await;
        }
    }
}
