//! The handle through which the rest of the agent uses IS-IS.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use anyhow::Context;
use bytes::Bytes;
use isis_proto::{
    CircuitId, Event, Flaw, Full, Item, ItemChange, ItemKey, Level, LspId, LspStatus,
    NeighborStatus, Node, RouteStatus, Routing, Seed, Status, SystemId, Time,
};

use super::driver::Driver;
use super::links::Links;
use super::routes::{Installer, Target};
use super::state::{StateFile, Warnings};
use super::worker::Worker;
use super::{Config, lock, port, session};
use crate::config::isis::Names;

/// What IS-IS has learned since it was last asked. A later update replaces an earlier one, so a
/// slow reader costs no memory.
#[derive(Debug, Default)]
pub struct Updates {
    /// The values of the opaque TLVs of other systems' LSPs; none if the LSP is gone.
    pub lsps: BTreeMap<(Level, LspId), Vec<Bytes>>,
    /// The latest result of SPF, if it has changed.
    pub routing: Option<Routing>,
    /// The database has caught up with the neighbours', and SPF reaches them all. It stays set.
    pub in_step: bool,
}

/// Carries the IS-IS thread's updates to the rule engine, the route installer and the state file.
pub(super) struct Mailbox {
    updates: Mutex<Updates>,
    wake: Mutex<Box<dyn Fn() + Send>>,
    target: Arc<Mutex<Target>>,
    installer: Worker<Installer>,
    has_relearned: AtomicBool,
    flaws: Mutex<Vec<Flaw>>,
    unwritten: Arc<Mutex<Option<isis_proto::Memory>>>,
    state_file: Worker<StateFile>,
}

impl Mailbox {
    pub fn store(&self, memory: isis_proto::Memory) {
        // Otherwise its thread has been told already, or is waiting to try again.
        if lock(&self.unwritten).replace(memory).is_none() {
            self.state_file.post(StateFile::write);
        }
    }

    pub fn set_flaws(&self, flaws: Vec<Flaw>) {
        *lock(&self.flaws) = flaws;
    }

    /// To be called once the events that show it are delivered.
    pub fn relearned(&self) {
        if !self.has_relearned.swap(true, Ordering::SeqCst) {
            lock(&self.wake)();
        }
    }

    pub fn deliver(&self, events: Vec<Event>) {
        if events.is_empty() {
            return;
        }
        let (mut updates, mut target) = (lock(&self.updates), lock(&self.target));
        for event in events {
            match event {
                Event::Opaque { level, id, values } => {
                    updates.lsps.insert((level, id), values);
                    continue;
                }
                Event::Routing(routing) => {
                    (target.routing, updates.routing) = (routing.clone(), Some(routing))
                }
                Event::InStep => (target.in_step, updates.in_step) = (true, true),
                _ => continue,
            }
            if !std::mem::replace(&mut target.announced, true) {
                self.installer.post(Installer::hurry);
            }
        }
        drop((updates, target));
        lock(&self.wake)();
    }
}

/// The settings of the link thread and the route installer.
struct WorkerSettings {
    interfaces: BTreeMap<CircuitId, Names>,
    install_routes: bool,
    enabled: bool,
}

/// IS-IS on its own threads, which end with the last clone. Every method waits for the thread that
/// does the work, so call them where blocking is allowed.
#[derive(Clone)]
pub struct Speaker {
    driver: Worker<Driver>,
    links: Worker<Links>,
    mailbox: Arc<Mailbox>,
    worker_settings: Arc<Mutex<WorkerSettings>>,
    opaque_tlv: u8,
    downtime: Duration,
    warnings: Arc<Mutex<Warnings>>,
}

/// Fails if the settings cannot work here, and warns of those that are unwise.
fn check_settings(config: &Config, settings: &isis_proto::Config) -> anyhow::Result<()> {
    if !settings.circuits.is_empty() {
        port::probe().context("IS-IS needs packet sockets: run as root, or with CAP_NET_RAW")?;
    }
    config
        .warnings()
        .iter()
        .for_each(|warning| tracing::warn!("{warning}"));
    Ok(())
}

impl Speaker {
    /// Starts with the links closed; see [`enable`](Self::enable). `wake` is called on the IS-IS
    /// thread whenever there are [`Updates`], and must not block.
    ///
    /// # Errors
    ///
    /// Fails if there are interfaces and the process may not open packet sockets, or if a thread or
    /// a netlink socket cannot be made.
    pub fn start(
        config: &Config,
        opaque_tlv: u8,
        state_dir: &Path,
        wake: impl Fn() + Send + 'static,
    ) -> anyhow::Result<Self> {
        let state_file = StateFile::new(state_dir);
        let stored = state_file.load(config.system_id());
        let old_names = stored.as_ref().map(|(memory, _)| memory.circuit_names());
        let settings = config.for_node(opaque_tlv, &old_names.unwrap_or_default());
        check_settings(config, &settings)?;
        let worker_settings = WorkerSettings {
            interfaces: config.names(&settings),
            install_routes: config.install_routes,
            enabled: false,
        };
        let seed = Seed {
            random: RandomState::new().hash_one(0),
            esn_session: session::begin(state_dir, SystemTime::now()),
        };
        let options = config.options(&settings);
        let mut node = Node::new(Time::ZERO, settings, seed);
        node.set_options(Time::ZERO, options);
        node.set_last_fragment(config.last_fragment());
        let downtime = stored.as_ref().map_or(Duration::MAX, |(_, time)| *time);
        match stored {
            Some((memory, downtime)) => node.recall(Time::ZERO, memory, downtime),
            None => node.start_afresh(),
        }
        let spawn = || {
            let warnings = Arc::clone(&state_file.warnings);
            let target = Arc::<Mutex<Target>>::default();
            let installer = Worker::spawn("isis-routes", Installer::new(Arc::clone(&target))?)?;
            let wake = Mutex::new(Box::new(wake) as _);
            let mailbox = Arc::new(Mailbox {
                updates: Mutex::default(),
                wake,
                target,
                installer: installer.clone(),
                has_relearned: AtomicBool::new(false),
                flaws: Mutex::default(),
                unwritten: Arc::clone(&state_file.unwritten),
                state_file: Worker::spawn("isis-state", state_file)?,
            });
            let driver = Worker::spawn("isis", Driver::new(node, Arc::clone(&mailbox)))?;
            let links = Worker::spawn("isis-links", Links::new(driver.clone(), installer)?)?;
            std::io::Result::Ok(Self {
                driver,
                links,
                mailbox,
                worker_settings: Arc::new(Mutex::new(worker_settings)),
                opaque_tlv,
                downtime,
                warnings,
            })
        };
        spawn().context("cannot start IS-IS")
    }

    /// Opens the links. With the stored items given first, our first LSPs are complete.
    pub fn enable(&self) {
        let mut worker_settings = lock(&self.worker_settings);
        worker_settings.enabled = true;
        self.configure_workers(&worker_settings);
        self.driver.call(Driver::begin);
    }

    /// Applies all but `net`, `level` and `max-fragments`, which decides which rules wait. An error changes nothing.
    ///
    /// # Errors
    ///
    /// Fails if there are interfaces and the process may not open packet sockets.
    pub fn reconfigure(&self, config: &Config) -> anyhow::Result<()> {
        let mut worker_settings = lock(&self.worker_settings);
        let old =
            (worker_settings.interfaces.iter()).map(|(&id, names)| (id, names.interface.clone()));
        let settings = config.for_node(self.opaque_tlv, &old.collect());
        check_settings(config, &settings)?;
        (worker_settings.interfaces, worker_settings.install_routes) =
            (config.names(&settings), config.install_routes);
        let options = config.options(&settings);
        self.driver.call(move |driver| {
            driver.node.set_options(driver.now(), options);
            driver.node.reconfigure(driver.now(), settings);
            driver.flush();
        });
        self.configure_workers(&worker_settings);
        Ok(())
    }

    /// Closes the links and removes our routes from the kernel.
    ///
    /// A transit router tells its neighbours, so that traffic goes around it at once. A server does
    /// not, and its rules stay in force elsewhere until the holding time ends.
    pub fn shutdown(&self) {
        let mut worker_settings = lock(&self.worker_settings);
        worker_settings.enabled = false;
        self.driver.call(Driver::stop);
        self.mailbox.state_file.call(StateFile::finish);
        self.configure_workers(&worker_settings);
    }

    fn configure_workers(&self, worker_settings: &WorkerSettings) {
        let interfaces = if worker_settings.enabled {
            worker_settings.interfaces.clone()
        } else {
            BTreeMap::new()
        };
        self.links.call(move |links| links.follow(interfaces));
        let install = worker_settings.enabled && worker_settings.install_routes;
        self.mailbox
            .installer
            .call(move |installer| installer.set_enabled(install));
    }

    /// Takes what IS-IS has learned since the last call. It does not wait for the IS-IS thread.
    pub fn take_updates(&self) -> Updates {
        let mut updates = lock(&self.mailbox.updates);
        let fresh = Updates {
            in_step: updates.in_step,
            ..Updates::default()
        };
        std::mem::replace(&mut updates, fresh)
    }

    /// See [`isis_proto::Node::recalled_items`].
    pub(crate) fn recalled_items(&self) -> Vec<(Level, ItemKey, Item)> {
        self.driver.call(|driver| driver.node.recalled_items())
    }

    /// See [`isis_proto::Node::has_relearned`]. [`take_updates`](Self::take_updates) then gives
    /// those LSPs.
    pub(crate) fn has_relearned(&self) -> bool {
        self.mailbox.has_relearned.load(Ordering::SeqCst)
    }

    /// See [`isis_proto::Node::defer_items`].
    pub(crate) fn defer_items(&self, span: Duration) {
        self.driver
            .call(move |driver| driver.node.defer_items(driver.now() + span));
    }

    /// See [`isis_proto::Node::set_last_fragment`].
    pub(crate) fn set_last_fragment(&self, last: u8) -> Vec<(Level, ItemKey)> {
        self.driver
            .call(move |driver| driver.node.set_last_fragment(last))
    }

    /// How long the agent was stopped before this run; for ever if that is not known.
    pub(crate) fn downtime(&self) -> Duration {
        self.downtime
    }

    /// The lasting faults of the network that keep rules from arriving or from applying.
    pub(crate) fn flaws(&self) -> Vec<Flaw> {
        lock(&self.mailbox.flaws).clone()
    }

    /// What is wrong with the state file.
    pub(crate) fn warnings(&self) -> Vec<String> {
        lock(&self.warnings).current()
    }

    /// See [`isis_proto::Node::change_items`].
    ///
    /// # Errors
    ///
    /// Returns [`Full`], and changes nothing, if an item does not fit in our LSPs.
    pub fn change_items(&self, changes: Vec<ItemChange>) -> Result<(), Full> {
        self.driver.call(|driver| driver.node.change_items(changes))
    }

    /// See [`isis_proto::Node::offer_items`].
    pub fn offer_items(&self, changes: Vec<ItemChange>) -> Vec<(Level, ItemKey)> {
        self.driver.call(|driver| driver.node.offer_items(changes))
    }

    /// A summary of the levels, the interfaces and recent problems.
    pub fn status(&self) -> Status {
        self.driver.call(|driver| driver.node.status(driver.now()))
    }

    /// Every adjacency, sorted by interface, system ID and level.
    pub fn neighbors(&self) -> Vec<NeighborStatus> {
        self.driver
            .call(|driver| driver.node.neighbors(driver.now()))
    }

    /// Every LSP, sorted by level and ID.
    pub fn database(&self) -> Vec<LspStatus> {
        self.driver
            .call(|driver| driver.node.database(driver.now()))
    }

    /// The preferred route to each prefix, sorted by prefix.
    pub fn routes(&self) -> Vec<RouteStatus> {
        self.driver.call(|driver| driver.node.routes())
    }

    /// Every reason to discard, by name, with its count since the start.
    pub fn counters(&self) -> BTreeMap<String, u64> {
        self.driver.call(Driver::counters)
    }

    /// The names that systems advertise, with all but printable ASCII escaped.
    pub fn hostnames(&self) -> BTreeMap<SystemId, String> {
        self.driver.call(|driver| driver.node.hostnames())
    }
}
