//! Prometheus metrics and the health route.

mod families;
mod http;

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Context;
use tokio::sync::{mpsc, oneshot};

pub use crate::config::metrics::Config;
use crate::daemon::warnings;
use crate::rules::snapshot::{Counters, RuleRow, Status};
use crate::sys::listener::Listener;
use crate::sys::supervision::fail_point;

const MOST_CLIENTS: usize = 64;
const DEFAULT_RULES: usize = 100;
const SHORTEST_REST: Duration = Duration::from_millis(20);

/// The daemon's state at one moment.
#[derive(Debug)]
pub struct Sample {
    /// What `show status` would report.
    pub status: Status,
    /// What `show counters` would report.
    pub counters: Counters,
    /// The busiest installed rules.
    pub rules: Vec<RuleRow>,
}

/// The bodies of the HTTP routes for one sample. Clients share them, so many clients cost no more
/// than one.
#[derive(Clone)]
struct Pages {
    metrics: Arc<str>,
    problems: Vec<String>,
}

impl Pages {
    fn of(sample: Sample) -> anyhow::Result<Self> {
        Ok(Self {
            problems: warnings::faults(&sample.status),
            metrics: families::encode(sample)?.into(),
        })
    }
}

/// A client's request for a sample: how many rules it must have, and where to send the pages.
type SampleRequest = (usize, oneshot::Sender<Result<Pages, String>>);

/// The HTTP server, which is idle until it is configured.
pub struct Server {
    listener: tokio::sync::Mutex<Listener>,
    clients: Arc<Mutex<Clients>>,
}

#[derive(Default)]
struct Clients {
    max_rules: usize,
    /// One for each client, oldest first. Dropping one disconnects its client.
    places: VecDeque<oneshot::Sender<()>>,
}

impl Server {
    /// `source` is given the number of rules wanted, and is never called twice at once.
    pub fn new<F>(source: impl Fn(usize) -> F + Send + 'static) -> Self
    where
        F: Future<Output = anyhow::Result<Sample>> + Send + 'static,
    {
        let (sample_requests, requests) = mpsc::channel(MOST_CLIENTS);
        tokio::spawn(take_samples(requests, source));
        let clients = Arc::<Mutex<Clients>>::default();
        let shared = clients.clone();
        let listener = Listener::new(move |stream, _| {
            let mut clients = shared.lock().unwrap_or_else(PoisonError::into_inner);
            let evicted = clients.admit();
            tokio::spawn(http::serve(
                stream,
                sample_requests.clone(),
                clients.max_rules,
                evicted,
            ));
        });
        Self {
            listener: listener.into(),
            clients,
        }
    }

    /// An error changes nothing.
    ///
    /// # Errors
    ///
    /// Fails if the `listen` address cannot be bound.
    pub async fn configure(&self, config: Option<&Config>) -> anyhow::Result<()> {
        let mut listener = self.listener.lock().await;
        listener
            .move_to(config.map(|config| config.listen))
            .await
            .context("metrics")?;
        let mut clients = self.clients.lock().unwrap_or_else(PoisonError::into_inner);
        clients.max_rules = config
            .and_then(|config| config.max_rules)
            .unwrap_or(DEFAULT_RULES);
        Ok(())
    }
}

impl Clients {
    /// The oldest client makes way for a new one, so that idle ones cannot lock Prometheus out.
    fn admit(&mut self) -> oneshot::Receiver<()> {
        self.places.retain(|place| !place.is_closed());
        if self.places.len() == MOST_CLIENTS {
            self.places.pop_front();
        }
        let (place, evicted) = oneshot::channel();
        self.places.push_back(place);
        evicted
    }
}

/// Clients that wait together share a sample, and none gets one from before it asked.
async fn take_samples<F>(mut requests: mpsc::Receiver<SampleRequest>, source: impl Fn(usize) -> F)
where
    F: Future<Output = anyhow::Result<Sample>>,
{
    let mut waiting = Vec::new();
    while requests.recv_many(&mut waiting, MOST_CLIENTS).await > 0 {
        fail_point("metrics");
        let start = Instant::now();
        let rules = waiting.iter().map(|(rules, _)| *rules).max().unwrap_or(0);
        let pages = source(rules)
            .await
            .and_then(Pages::of)
            .map_err(|error| format!("{error:#}"));
        for (_, client) in waiting.drain(..) {
            // The client may have gone.
            let _ = client.send(pages.clone());
        }
        // However often they ask, clients take at most half of the rule engine's time.
        tokio::time::sleep(start.elapsed().max(SHORTEST_REST)).await;
    }
}
