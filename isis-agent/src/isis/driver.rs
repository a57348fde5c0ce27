//! The IS-IS thread: it joins the protocol to the clock, the sockets and the log.

use std::collections::BTreeMap;
use std::io::Read;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use isis_proto::{CircuitId, Counter, Event, Link, Node, Notice, Pacer, Time, Transmit};
use tracing::{debug, info, warn};

use super::flaws::FlawWatch;
use super::port::Port;
use super::speaker::Mailbox;
use super::worker::Work;

/// The most frames to read from one socket before serving the other links and the timers.
const READ_BATCH: usize = 64;
/// An Ethernet and LLC header, and the largest PDU.
const MAX_FRAME: usize = 17 + 65_535;
const SOCKET_NOTICE_INTERVAL: Duration = Duration::from_secs(10);
/// Under steady change the state file is written this often, after a burst.
const STORE_INTERVAL: Duration = Duration::from_millis(500);
const STORE_BURST: u32 = 8;

#[derive(PartialEq)]
enum Stage {
    /// The links are not open yet. A start that fails now leaves the state file as it was.
    Preparing,
    Running,
    /// The node is left as it is, so that the closing of one link is not flooded on another.
    Stopped,
}

pub(super) struct Driver {
    pub node: Node,
    stage: Stage,
    /// The revision of the node's memory that was last stored.
    stored: Option<u64>,
    stores: Pacer,
    flaws: FlawWatch,
    origin: Instant,
    ports: BTreeMap<CircuitId, Arc<Port>>,
    mailbox: Arc<Mailbox>,
    buffer: Vec<u8>,
    send_errors: u64,
    overruns: u64,
    send_notices: Pacer,
    overrun_notices: Pacer,
    /// Limits the log lines on adjacencies, which forged hellos can make flap as fast as they
    /// arrive.
    adjacency_lines: Pacer,
    unlogged: u64,
}

impl Driver {
    pub fn new(node: Node, mailbox: Arc<Mailbox>) -> Self {
        Self {
            node,
            stage: Stage::Preparing,
            stored: None,
            stores: Pacer::new(STORE_INTERVAL, STORE_BURST),
            flaws: FlawWatch::default(),
            origin: Instant::now(),
            ports: BTreeMap::new(),
            mailbox,
            buffer: vec![0; MAX_FRAME],
            send_errors: 0,
            overruns: 0,
            send_notices: Pacer::new(SOCKET_NOTICE_INTERVAL, 1),
            overrun_notices: Pacer::new(SOCKET_NOTICE_INTERVAL, 1),
            adjacency_lines: Pacer::new(Duration::from_secs(1), 100),
            unlogged: 0,
        }
    }

    pub fn now(&self) -> Time {
        Time(self.origin.elapsed())
    }

    /// Lets the node issue its LSPs, now that every link that can be opened is open.
    pub fn begin(&mut self) {
        self.node.begin();
        self.stage = Stage::Running;
    }

    /// Stops the node. A transit router tells its neighbours, and a server does not.
    pub fn stop(&mut self) {
        if std::mem::replace(&mut self.stage, Stage::Stopped) != Stage::Running {
            return;
        }
        if !self.node.config().overload {
            self.node.say_goodbye(self.now());
            self.flush();
        }
        self.mailbox.store(self.node.memory());
    }

    fn next_store(&self) -> Time {
        let is_due =
            self.stage == Stage::Running && self.stored != Some(self.node.memory_revision());
        if is_due {
            self.stores.ready_at()
        } else {
            Time::NEVER
        }
    }

    pub fn set_link(&mut self, circuit: CircuitId, state: Option<(Link, Arc<Port>)>) {
        let (link, port) = state.unzip();
        self.node.set_link(self.now(), circuit, link);
        match port {
            Some(port) => self.ports.insert(circuit, port),
            None => self.ports.remove(&circuit),
        };
    }

    pub fn counters(&mut self) -> BTreeMap<String, u64> {
        self.count_overruns();
        let protocol = Counter::ALL
            .iter()
            .map(|&counter| (counter.name(), self.node.count(counter)));
        let sockets = [
            ("send_errors", self.send_errors),
            ("socket_overruns", self.overruns),
        ];
        protocol
            .chain(sockets)
            .map(|(name, count)| (name.to_owned(), count))
            .collect()
    }

    fn count_overruns(&mut self) {
        let now = self.now();
        for (&circuit, port) in &self.ports {
            let overruns = port.take_overruns();
            self.overruns += overruns;
            if overruns > 0 && self.overrun_notices.take(now) {
                warn!(
                    interface = self.name(circuit),
                    "IS-IS frames came faster than they could be read, and some were lost"
                );
            }
        }
    }

    /// Sends what the node has to send, and passes its events on.
    pub fn flush(&mut self) {
        while let Some(Transmit { circuit, frame }) = self.node.poll_transmit() {
            if let Some(Err(error)) = self.ports.get(&circuit).map(|port| port.send(&frame)) {
                self.send_errors += 1;
                if self.send_notices.take(self.now()) {
                    self.log_send_error(circuit, frame.len(), &error);
                }
            }
        }
        let mut news = Vec::new();
        while let Some(event) = self.node.poll_event() {
            match event {
                Event::Opaque { .. } | Event::Routing(_) | Event::InStep => news.push(event),
                Event::Notice(notice) => self.log_notice(&notice),
                _ if self.adjacency_lines.take(self.now()) => self.log_adjacency(&event),
                _ => self.unlogged += 1,
            }
        }
        self.mailbox.deliver(news);
        if self.node.has_relearned() {
            self.mailbox.relearned();
        }
    }

    fn name(&self, circuit: CircuitId) -> Option<&str> {
        self.node
            .config()
            .circuits
            .get(&circuit)
            .map(|circuit| &*circuit.name)
    }

    fn log_send_error(&self, circuit: CircuitId, size: usize, error: &std::io::Error) {
        // A virtual link fails the send at once if its far end cannot take the frame.
        let hint = match error.raw_os_error() {
            Some(libc::ENOBUFS | libc::EMSGSIZE) => {
                "; the queue is full, or the other end has a smaller MTU"
            }
            _ => "",
        };
        warn!(
            interface = self.name(circuit),
            "cannot send an IS-IS frame of {size} octets: {error}{hint}"
        );
    }

    fn log_notice(&self, notice: &Notice) {
        let interface = notice.circuit.and_then(|circuit| self.name(circuit));
        let (counter, from) = (
            notice.counter.name(),
            notice.from.map(tracing::field::display),
        );
        let suppressed = Some(notice.suppressed).filter(|&count| count > 0);
        match notice.counter {
            Counter::LifetimeRaised | Counter::SubTlvUnknown => {
                debug!(interface, from, counter, suppressed, "{notice}")
            }
            routine if routine.is_routine() => {
                info!(interface, from, counter, suppressed, "{notice}")
            }
            _ => warn!(interface, from, counter, suppressed, "{notice}"),
        }
    }

    fn log_adjacency(&mut self, event: &Event) {
        if let unlogged @ 1.. = std::mem::take(&mut self.unlogged) {
            warn!("adjacencies are flapping; {unlogged} changes were not logged");
        }
        match *event {
            Event::AdjacencyUp {
                circuit,
                neighbor,
                levels,
            } => {
                info!(interface = self.name(circuit), %neighbor, %levels, "adjacency up");
            }
            Event::AdjacencyDown {
                circuit,
                neighbor,
                levels,
                reason,
            } => {
                warn!(interface = self.name(circuit), %neighbor, %levels, "adjacency down: {reason}");
            }
            Event::Elected {
                circuit,
                level,
                dis: Some(dis),
            } => {
                info!(interface = self.name(circuit), %dis, "the LAN has a new {level} DIS");
            }
            _ => {}
        }
    }
}

impl Work for Driver {
    fn interest(&self) -> (Vec<BorrowedFd<'_>>, Duration) {
        if self.stage == Stage::Stopped {
            return (Vec::new(), Duration::MAX);
        }
        let sockets = self.ports.values().flat_map(|port| &port.sockets);
        (
            sockets.map(AsFd::as_fd).collect(),
            self.node
                .deadline()
                .min(self.next_store())
                .min(self.flaws.due)
                - self.now(),
        )
    }

    fn read(&mut self, ready: &[usize]) {
        let now = self.now();
        let sockets = self
            .ports
            .iter()
            .flat_map(|(&circuit, port)| port.sockets.iter().map(move |socket| (circuit, socket)));
        let mut is_flooded = false;
        for (_, (circuit, mut socket)) in sockets
            .enumerate()
            .filter(|(position, _)| ready.contains(position))
        {
            // The one error besides an empty socket is that the link went down, which netlink tells.
            let frames = (0..READ_BATCH).map_while(|_| {
                let length = socket.read(&mut self.buffer).ok()?;
                self.node.handle_frame(now, circuit, &self.buffer[..length]);
                Some(())
            });
            is_flooded |= frames.count() == READ_BATCH;
        }
        if is_flooded {
            self.count_overruns();
        }
    }

    fn round(&mut self) {
        if self.stage == Stage::Stopped {
            return;
        }
        let now = self.now();
        self.node.advance(now);
        self.flush();
        if self.flaws.due <= now {
            self.mailbox.set_flaws(self.flaws.look(&self.node, now));
        }
        if self.next_store() <= now && self.stores.take(now) {
            self.stored = Some(self.node.memory_revision());
            self.mailbox.store(self.node.memory());
        }
    }
}
