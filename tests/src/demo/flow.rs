//! A steady stream of datagrams, counted at both ends.

use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use nix::sys::socket::{setsockopt, sockopt};

use crate::Namespace;

/// No flow outlasts this, whatever becomes of the demo.
const LONGEST: Duration = Duration::from_secs(60);
const TICK: Duration = Duration::from_millis(1);

#[derive(Default)]
struct Shared {
    stop: AtomicBool,
    sent: AtomicU64,
    received: AtomicU64,
    last_arrival: Mutex<Option<Instant>>,
}

/// Runs until it is dropped.
pub struct Flow {
    shared: Arc<Shared>,
    sender: Option<JoinHandle<()>>,
}

impl Flow {
    /// `from` and `to` are each a namespace and an address with a port.
    pub fn start(
        from: (&Namespace, &str),
        to: (&Namespace, &str),
        per_second: u32,
        payload: usize,
    ) -> Self {
        let bind = |(namespace, address): (&Namespace, &str)| {
            namespace
                .enter(|| UdpSocket::bind(address))
                .expect("binding a flow's end")
        };
        let (source, sink, shared) = (bind(from), bind(to), Arc::<Shared>::default());
        source.connect(to.1).expect("a route to the flow's far end");
        setsockopt(&sink, sockopt::RcvBufForce, &(16 << 20)).expect("a larger buffer");
        sink.set_read_timeout(Some(Duration::from_millis(100)))
            .expect("a timeout");

        let counts = Arc::clone(&shared);
        std::thread::spawn(move || {
            // Until the flow is dropped, so that what is on its way at the stop still counts.
            while Arc::strong_count(&counts) > 1 {
                if sink.recv(&mut [0]).is_ok() {
                    counts.received.fetch_add(1, Relaxed);
                    *counts.last_arrival.lock().expect("no holder panics") = Some(Instant::now());
                }
            }
        });
        let counts = Arc::clone(&shared);
        let sender = std::thread::spawn(move || {
            let (start, payload) = (Instant::now(), vec![0; payload]);
            while !counts.stop.load(Relaxed) && start.elapsed() < LONGEST {
                let due = (start.elapsed().as_secs_f64() * f64::from(per_second)) as u64;
                while counts.sent.load(Relaxed) < due {
                    // A loss is for the far end's count to show.
                    let _ = source.send(&payload);
                    counts.sent.fetch_add(1, Relaxed);
                }
                std::thread::sleep(TICK);
            }
        });
        Self {
            shared,
            sender: Some(sender),
        }
    }

    pub fn sent(&self) -> u64 {
        self.shared.sent.load(Relaxed)
    }

    pub fn received(&self) -> u64 {
        self.shared.received.load(Relaxed)
    }

    pub fn last_arrival(&self) -> Option<Instant> {
        *self.shared.last_arrival.lock().expect("no holder panics")
    }

    /// Stops sending; arrivals are still counted.
    pub fn stop(&mut self) {
        self.shared.stop.store(true, Relaxed);
        if let Some(sender) = self.sender.take() {
            let _ = sender.join();
        }
    }
}

impl Drop for Flow {
    fn drop(&mut self) {
        self.stop();
    }
}
