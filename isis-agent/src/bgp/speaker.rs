//! Keeps the listener and the peers' tasks in step with the configuration.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Context;
use tokio::net::TcpStream;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;
use tracing::warn;

use super::allowance::Allowance;
use super::peer::{Channels, Order, Peer, Report};
use super::{Batch, SessionStatus, socket};
use crate::config::bgp::{Config, Settings};
use crate::config::secret::Secret;
use crate::sys::listener::Listener;

/// How long shutting down waits for the peers to be told.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(2);
const STRANGERS_LOGGED_A_MINUTE: u32 = 5;

/// A handle to the BGP speaker, which is idle until it is configured.
#[derive(Clone)]
pub struct Speaker {
    peers: Arc<Mutex<Peers>>,
    listening: Arc<tokio::sync::Mutex<Listening>>,
    batches: mpsc::Sender<Batch>,
}

struct Peers {
    running: BTreeMap<IpAddr, PeerHandle>,
    /// Tasks of removed peers, which may still have rules to withdraw.
    retiring: BTreeMap<IpAddr, JoinHandle<()>>,
    strangers: Allowance,
}

struct PeerHandle {
    orders: watch::Sender<Order>,
    connections: mpsc::Sender<TcpStream>,
    reports: watch::Receiver<Report>,
    task: JoinHandle<()>,
}

struct Listening {
    listener: Listener,
    address: Option<SocketAddr>,
    secrets: BTreeMap<IpAddr, Secret>,
}

impl Speaker {
    /// While the receiver is not read, changes are merged; past a bound, the peers are held back.
    pub fn new() -> (Self, mpsc::Receiver<Batch>) {
        let (batches, receiver) = mpsc::channel(1);
        let peers = Arc::new(Mutex::new(Peers {
            running: BTreeMap::new(),
            retiring: BTreeMap::new(),
            strangers: Allowance::new(Duration::from_secs(60)),
        }));
        let accepting = peers.clone();
        let listener = Listener::new(move |stream, from| lock(&accepting).accept(stream, from));
        let listening = Listening {
            listener,
            address: None,
            secrets: BTreeMap::new(),
        };
        (
            Self {
                peers,
                listening: Arc::new(listening.into()),
                batches,
            },
            receiver,
        )
    }

    /// Applies a loaded configuration. A session is reset only if something that it was opened
    /// with has changed. An error changes nothing.
    ///
    /// # Errors
    ///
    /// Fails if the `listen` address cannot be bound, or if the kernel refuses a TCP-MD5 key.
    pub async fn configure(&self, config: Option<&Config>) -> anyhow::Result<()> {
        let wanted: BTreeMap<IpAddr, Settings> = (config.iter())
            .flat_map(|config| config.peers.iter().map(|peer| config.settings(peer)))
            .map(|settings| (settings.session.address.ip(), settings))
            .collect();
        let secrets = (wanted.iter())
            .filter_map(|(address, settings)| Some((*address, settings.session.secret.clone()?)))
            .collect();

        let mut listening = self.listening.lock().await;
        let before = (listening.address, listening.secrets.clone());
        if let Err(error) = listening
            .set(config.and_then(|config| config.listen), secrets)
            .await
        {
            if let Err(error) = listening.set(before.0, before.1).await {
                warn!("{error:#}");
            }
            return Err(error);
        }
        lock(&self.peers).set(wanted, &self.batches);
        Ok(())
    }

    /// In order of address.
    pub fn sessions(&self) -> Vec<SessionStatus> {
        let status = |peer: &PeerHandle| {
            let (status, since) = peer.reports.borrow().clone();
            SessionStatus {
                seconds_in_state: since.elapsed().as_secs(),
                ..status
            }
        };
        lock(&self.peers).running.values().map(status).collect()
    }

    /// Closes every session, and withdraws nothing.
    pub async fn shutdown(&self) {
        self.listening.lock().await.listener.close().await;
        let running = std::mem::take(&mut lock(&self.peers).running);
        let tasks = running.into_values().map(|peer| {
            peer.orders.send_replace(Order::Stop);
            peer.task
        });
        let _ = tokio::time::timeout(SHUTDOWN_TIMEOUT, futures_util::future::join_all(tasks)).await;
    }
}

impl Listening {
    async fn set(
        &mut self,
        address: Option<SocketAddr>,
        secrets: BTreeMap<IpAddr, Secret>,
    ) -> anyhow::Result<()> {
        self.listener.move_to(address).await.context("bgp")?;
        self.address = address;
        let previous = std::mem::replace(&mut self.secrets, secrets);
        let Some(listener) = self.listener.socket() else {
            return Ok(());
        };
        socket::set_ip_header(listener).context("bgp: cannot set the TTL and DSCP")?;
        for peer in previous
            .keys()
            .filter(|peer| !self.secrets.contains_key(peer))
        {
            // A new socket never had the key.
            let _ = socket::set_secret(listener, *peer, None);
        }
        for (peer, secret) in &self.secrets {
            socket::set_secret(listener, *peer, Some(secret)).with_context(|| {
                format!("bgp peer {peer}: the kernel refuses the TCP-MD5 secret")
            })?;
        }
        Ok(())
    }
}

impl Peers {
    fn set(&mut self, wanted: BTreeMap<IpAddr, Settings>, batches: &mpsc::Sender<Batch>) {
        self.retiring.retain(|_, task| !task.is_finished());
        for (address, peer) in self
            .running
            .extract_if(.., |at, _| !wanted.contains_key(at))
        {
            peer.orders.send_replace(Order::Retire);
            self.retiring.insert(address, peer.task);
        }
        for (address, settings) in wanted {
            if let Some(peer) = self.running.get(&address) {
                peer.orders.send_replace(Order::Run(settings.into()));
            } else {
                let predecessor = self.retiring.remove(&address);
                let peer = PeerHandle::spawn(settings, batches.clone(), predecessor);
                self.running.insert(address, peer);
            }
        }
    }

    fn accept(&mut self, stream: TcpStream, from: SocketAddr) {
        let from = from.ip().to_canonical();
        if let Some(peer) = self.running.get(&from) {
            // If a peer connects faster than its task can answer, the extra connections are closed.
            let _ = peer.connections.try_send(stream);
        } else if self
            .strangers
            .spend(1, STRANGERS_LOGGED_A_MINUTE, Instant::now())
        {
            warn!(%from, "closed a BGP connection from an address that is no [[bgp.peer]]");
        }
    }
}

impl PeerHandle {
    fn spawn(
        settings: Settings,
        batches: mpsc::Sender<Batch>,
        predecessor: Option<JoinHandle<()>>,
    ) -> Self {
        let peer = Peer::new(settings.clone());
        let (orders, take_orders) = watch::channel(Order::Run(settings.into()));
        let (connections, take_connections) = mpsc::channel(2);
        let (send_reports, reports) = watch::channel(peer.report());
        let channels = Channels {
            orders: take_orders,
            connections: take_connections,
            batches,
            reports: send_reports,
        };
        let task = tokio::spawn(async move {
            // The withdrawals of this peer's previous task must reach the engine before our first
            // announcements.
            if let Some(predecessor) = predecessor {
                let _ = predecessor.await;
            }
            peer.run(channels).await;
        });
        Self {
            orders,
            connections,
            reports,
            task,
        }
    }
}

fn lock(peers: &Mutex<Peers>) -> MutexGuard<'_, Peers> {
    peers.lock().unwrap_or_else(PoisonError::into_inner)
}
