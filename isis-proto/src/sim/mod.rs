//! Many nodes on a virtual clock, joined by links that can misbehave. For tests and benchmarks.
//!
//! A run depends on its seed alone.
//!
//! ```
//! use std::time::Duration;
//! use isis_proto::{Level, NetworkType, sim};
//!
//! let mut network = sim::Network::new(1);
//! let a = network.add_node(sim::config(0, 1));
//! let b = network.add_node(sim::config(1, 1));
//! network.connect(&[a, b], NetworkType::PointToPoint, 10);
//! network.run(Duration::from_secs(1));
//! assert!(network.node(a).routing().levels[Level::L2].reaches(sim::system(b)));
//! ```

mod loads;
mod rig;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, Ipv6Addr};
use std::rc::Rc;
use std::time::Duration;

use ipnet::IpNet;
pub use loads::{fuzz, large_database};
pub use rig::{Peer, Rig, pdu};

use crate::time::Random;
use crate::wire::{Frame, Pdu, PduType};
use crate::{
    CircuitConfig, CircuitId, Config, Event, Link, Mac, Memory, NetworkType, Node, Options, Seed,
    SystemId, Time, Transmit,
};

const LATENCY: Duration = Duration::from_micros(100);
/// A node that is due again this often at one instant is stuck.
const MAX_SPINS: u32 = 100;

/// The system ID that [`config`] gives the node with this index.
pub fn system(index: usize) -> SystemId {
    let [_, _, id @ ..] = (index as u64 + 1).to_be_bytes();
    SystemId(id)
}

/// A level-2 transit router in area 49.`area`.
pub fn config(index: usize, area: u16) -> Config {
    let net = format!("49.{area:04x}.{}.00", system(index)).parse();
    Config {
        hostname: format!("node-{index}"),
        overload: false,
        ..Config::new(net.expect("a sound NET"))
    }
}

/// A node's end of a link. Its addresses are link-local, so that the node advertises only the
/// prefixes that it is given.
pub fn link(index: usize, circuit: CircuitId) -> Link {
    let [.., high, middle, low] = system(index).0;
    let ipv4 = Ipv4Addr::new(169, 254, middle, low);
    let ipv6 = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, middle.into(), low.into());
    Link {
        mac: Mac([2, 0, high, middle, low, circuit.get()]),
        mtu: 1500,
        addresses: vec![
            IpNet::new_assert(ipv4.into(), 16),
            IpNet::new_assert(ipv6.into(), 64),
        ],
    }
}

/// What links do to frames.
#[derive(Clone, Copy, Debug, Default)]
pub struct Faults {
    /// The share of frames that are lost, from 0 to 1.
    pub loss: f64,
    /// The share that arrive twice.
    pub duplication: f64,
    /// Each is delayed by up to this, which reorders them.
    pub jitter: Duration,
}

struct Station {
    config: Config,
    options: Options,
    /// `None` while it is stopped.
    node: Option<Node>,
    /// What it had stored when it stopped, and when that was.
    memory: Option<(Vec<u8>, Time)>,
    links: BTreeMap<CircuitId, usize>,
    wake_at: Time,
    /// When it was last woken, and how many times at that instant.
    spins: (Time, u32),
}

struct Segment {
    ends: Vec<(usize, CircuitId)>,
    cut: bool,
    carrier: bool,
}

/// A frame, with the node and circuit that it is bound for.
type Delivery = (usize, CircuitId, Rc<[u8]>);

/// Nodes and links are named by their index, in the order they were added.
pub struct Network {
    /// They apply to every link, and may be changed between runs.
    pub faults: Faults,
    now: Time,
    random: Random,
    stations: Vec<Station>,
    segments: Vec<Segment>,
    /// The nodes that hear only each other.
    island: BTreeSet<usize>,
    /// By time of arrival, then order of sending.
    in_flight: BTreeMap<(Time, u64), Delivery>,
    frames: u64,
    sent: BTreeMap<PduType, u64>,
    wakes: BTreeSet<(Time, usize)>,
    starts: u64,
}

impl Network {
    /// An empty network at time zero, whose links have no faults.
    pub fn new(seed: u64) -> Self {
        Self {
            faults: Faults::default(),
            now: Time::ZERO,
            random: Random(seed),
            stations: Vec::new(),
            segments: Vec::new(),
            island: BTreeSet::new(),
            in_flight: BTreeMap::new(),
            frames: 0,
            sent: BTreeMap::new(),
            wakes: BTreeSet::new(),
            starts: 0,
        }
    }

    /// The time on the virtual clock.
    pub fn now(&self) -> Time {
        self.now
    }

    /// Internal: how many PDUs of each type the nodes have sent since the last call.
    #[doc(hidden)]
    pub fn take_sent(&mut self) -> BTreeMap<PduType, u64> {
        std::mem::take(&mut self.sent)
    }

    /// Adds and starts a node.
    pub fn add_node(&mut self, config: Config) -> usize {
        let index = self.stations.len();
        self.stations.push(Station {
            config,
            options: Options::default(),
            node: None,
            memory: None,
            links: BTreeMap::new(),
            wake_at: Time::NEVER,
            spins: (Time::ZERO, 0),
        });
        self.start(index);
        index
    }

    /// Joins nodes by a new link.
    pub fn connect(&mut self, nodes: &[usize], network: NetworkType, metric: u32) -> usize {
        // Padding would only slow the simulation.
        self.connect_with(
            nodes,
            &CircuitConfig {
                network,
                metric,
                hello_padding: false,
                ..CircuitConfig::default()
            },
        )
    }

    /// Joins nodes by a new link, with these settings at each end.
    ///
    /// # Panics
    /// If a node has 255 links already.
    pub fn connect_with(&mut self, nodes: &[usize], settings: &CircuitConfig) -> usize {
        let link = self.segments.len();
        let mut ends = Vec::new();
        for &index in nodes {
            let links = &mut self.stations[index].links;
            let circuit = u8::try_from(links.len() + 1)
                .ok()
                .and_then(CircuitId::new)
                .expect("a free circuit ID");
            links.insert(circuit, link);
            ends.push((index, circuit));
            let settings = CircuitConfig {
                name: format!("link-{link}"),
                ..settings.clone()
            };
            self.reconfigure(index, |config| {
                drop(config.circuits.insert(circuit, settings))
            });
        }
        self.segments.push(Segment {
            ends,
            cut: false,
            carrier: true,
        });
        self.set_carrier(link, true);
        link
    }

    /// Silently loses all that is sent on a link, or stops doing so.
    pub fn set_cut(&mut self, link: usize, cut: bool) {
        self.segments[link].cut = cut;
    }

    /// Silently cuts these nodes off from all others, and ends any earlier partition.
    pub fn set_island(&mut self, nodes: impl IntoIterator<Item = usize>) {
        self.island = nodes.into_iter().collect();
    }

    /// Takes a link down or up, and tells its ends.
    pub fn set_carrier(&mut self, link: usize, carrier: bool) {
        self.segments[link].carrier = carrier;
        for (index, circuit) in self.segments[link].ends.clone() {
            self.tell_link(index, circuit, carrier);
        }
    }

    fn tell_link(&mut self, index: usize, circuit: CircuitId, carrier: bool) {
        if let Some(node) = &mut self.stations[index].node {
            node.set_link(self.now, circuit, carrier.then(|| link(index, circuit)));
            self.wake(index, self.now);
        }
    }

    /// Kills a node without a word to its neighbours.
    pub fn stop(&mut self, index: usize) {
        let station = &mut self.stations[index];
        if let Some(node) = station.node.take() {
            station.memory = Some((node.memory().to_bytes(), self.now));
        }
    }

    /// As [`stop`](Self::stop), but the last that the node had stored was `memory`.
    pub fn crash(&mut self, index: usize, memory: &Memory) {
        self.stop(index);
        self.stations[index].memory = Some((memory.to_bytes(), self.now));
    }

    /// Starts a node afresh: it remembers its settings, and neither LSPs nor items.
    pub fn start(&mut self, index: usize) {
        self.start_with(index, None);
    }

    /// Stops a node if it runs, and starts it with the [`Memory`] that it had when it stopped.
    pub fn restart(&mut self, index: usize) {
        self.stop(index);
        let memory = self.stations[index].memory.take();
        let read = |(bytes, stopped): (Vec<u8>, Time)| Some((Memory::from_bytes(&bytes)?, stopped));
        self.start_with(index, memory.and_then(read));
    }

    fn start_with(&mut self, index: usize, memory: Option<(Memory, Time)>) {
        self.starts += 1;
        let seed = Seed {
            random: self.random.next(),
            esn_session: self.starts * Seed::SESSIONS_PER_RUN,
        };
        let station = &mut self.stations[index];
        let node = (station.node).insert(Node::new(self.now, station.config.clone(), seed));
        node.set_options(self.now, station.options.clone());
        if let Some((memory, stopped)) = memory {
            node.recall(self.now, memory, self.now - stopped);
            node.begin();
        }
        for (circuit, link) in station.links.clone() {
            self.tell_link(index, circuit, self.segments[link].carrier);
        }
        self.wake(index, self.now);
    }

    /// Whether the node has not been stopped since it last started.
    pub fn is_running(&self, index: usize) -> bool {
        self.stations[index].node.is_some()
    }

    /// Changes a node's settings, for this run and later ones.
    pub fn reconfigure(&mut self, index: usize, change: impl FnOnce(&mut Config)) {
        let station = &mut self.stations[index];
        change(&mut station.config);
        if let Some(node) = &mut station.node {
            node.reconfigure(self.now, station.config.clone());
            self.wake(index, self.now);
        }
    }

    /// Changes a node's options, for this run and later ones.
    pub fn change_options(&mut self, index: usize, change: impl FnOnce(&mut Options)) {
        let station = &mut self.stations[index];
        change(&mut station.options);
        if let Some(node) = &mut station.node {
            node.set_options(self.now, station.options.clone());
            self.wake(index, self.now);
        }
    }

    /// # Panics
    /// If the node is stopped.
    pub fn node(&self, index: usize) -> &Node {
        self.stations[index].node.as_ref().expect("a running node")
    }

    /// # Panics
    /// If the node is stopped.
    pub fn node_mut(&mut self, index: usize) -> &mut Node {
        self.wake(index, self.now);
        self.stations[index].node.as_mut().expect("a running node")
    }

    /// Lets time pass, and drops the nodes' events.
    pub fn run(&mut self, span: Duration) {
        self.run_with(span, |_, _, _| {});
    }

    /// Lets time pass. `listener` gets each event with its node, whose items it may change.
    ///
    /// # Panics
    /// If a node's deadline stays in the past, which would spin a real one.
    pub fn run_with(&mut self, span: Duration, mut listener: impl FnMut(usize, &mut Node, Event)) {
        let end = self.now + span;
        loop {
            let arrival = self
                .in_flight
                .first_key_value()
                .map_or(Time::NEVER, |(&(time, _), _)| time);
            let wake = self.wakes.first().map_or(Time::NEVER, |&(time, _)| time);
            if arrival.min(wake) > end {
                break;
            }
            self.now = arrival.min(wake);
            if arrival <= wake {
                self.deliver();
            } else if let Some((_, index)) = self.wakes.pop_first() {
                self.turn(index, &mut listener);
            }
        }
        self.now = end;
    }

    fn wake(&mut self, index: usize, at: Time) {
        let old = std::mem::replace(&mut self.stations[index].wake_at, at);
        self.wakes.remove(&(old, index));
        self.wakes.insert((at, index));
    }

    fn deliver(&mut self) {
        if let Some((_, (index, circuit, frame))) = self.in_flight.pop_first()
            && let Some(node) = &mut self.stations[index].node
        {
            node.handle_frame(self.now, circuit, &frame);
            self.wake(index, self.now);
        }
    }

    fn turn(&mut self, index: usize, listener: &mut impl FnMut(usize, &mut Node, Event)) {
        let Station {
            node: Some(node),
            spins,
            ..
        } = &mut self.stations[index]
        else {
            return;
        };
        node.advance(self.now);
        while let Some(event) = node.poll_event() {
            listener(index, node, event);
        }
        let deadline = node.deadline();
        if deadline <= self.now {
            *spins = (self.now, if spins.0 == self.now { spins.1 + 1 } else { 0 });
            assert!(spins.1 < MAX_SPINS, "node {index} spins at {:?}", self.now);
        }
        let frames: Vec<_> = std::iter::from_fn(|| node.poll_transmit()).collect();
        frames
            .into_iter()
            .for_each(|transmit| self.launch(index, transmit));
        self.wake(index, deadline.max(self.now));
    }

    fn launch(&mut self, from: usize, Transmit { circuit, frame }: Transmit) {
        let segment = &self.segments[self.stations[from].links[&circuit]];
        if segment.cut || !segment.carrier {
            return;
        }
        if let Some(pdu) = Frame::parse(&frame).and_then(|frame| Pdu::parse(frame.pdu).ok()) {
            *self.sent.entry(pdu.header.pdu_type()).or_default() += 1;
        }
        let frame: Rc<[u8]> = frame.into();
        let hears = |end: &&(usize, CircuitId)| {
            **end != (from, circuit) && self.island.contains(&end.0) == self.island.contains(&from)
        };
        for &(index, circuit) in segment.ends.iter().filter(hears) {
            let copies = 1 + usize::from(self.random.fraction() < self.faults.duplication);
            for _ in 0..copies {
                if self.random.fraction() >= self.faults.loss {
                    let arrival =
                        self.now + LATENCY + self.faults.jitter.mul_f64(self.random.fraction());
                    self.frames += 1;
                    self.in_flight
                        .insert((arrival, self.frames), (index, circuit, frame.clone()));
                }
            }
        }
    }
}
