//! Loads the XDP program and keeps its maps in step with the rules in force.
//!
//! Everything that packets depend on is pinned, so the program outlives the agent, and the next run
//! takes it over without a gap. `docs/dataplane.md` describes the pin folder.

mod blob;
mod change;
mod grace;
mod graphs;
mod host;
mod interfaces;
mod manifest;
mod marks;
mod network;
mod next_hops;
mod next_program;
mod pins;
mod program;
mod samples;
mod slots;
mod status;
mod survey;
mod tallies;
mod trial;
mod upgrade;
mod verifier;
mod watcher;

use std::sync::Arc;

use anyhow::{Context, Result};
use aya_log::EbpfLogger;
pub use isis_ebpf::maps::RuleCounts;
use isis_flowspec::compile::{Compiler, Edit};
use isis_flowspec::{Rule, RuleId};
use rustc_hash::FxHashMap;
use tracing::{info, warn};

pub(crate) use self::change::{Change, Outcome};
use self::change::{Pace, Settings};
use self::grace::Grace;
use self::graphs::Graphs;
pub use self::interfaces::{InterfaceState, InterfaceStatus};
use self::manifest::{EarlierRun, Manifest};
use self::network::Network;
pub use self::next_hops::NextHopStatus;
use self::next_program::NextProgram;
use self::pins::Pins;
use self::program::{Attachable, Object};
pub use self::samples::{CapturedPacket, Verdict};
use self::slots::Slots;
pub use self::status::*;
pub(crate) use self::survey::{SurveyBatch, SurveyPosition, SurveyedPacket};
pub(crate) use self::trial::{Spare, Trial};
use self::watcher::{ProgramLog, Shared, Sources, Watcher};
pub use crate::config::dataplane::{Config, Mode, RedirectViaRouter, Unparsable};
use crate::sys::bpf::{self, RawArray};

/// The XDP program on this host's interfaces. Dropping it leaves the program running.
pub struct Dataplane {
    watcher: Watcher,
    pins: Arc<Pins>,
    object: Object,
    /// The rules in force, and the slot of each.
    compiler: Compiler,
    settings: Settings,
    next: Option<NextProgram>,
    /// These two are `None` until this run has switched once.
    running: Option<Running>,
    manifest: Option<Manifest>,
    spare: Option<Spare>,
    /// The rules leave nearly all of the running classifier's map empty.
    is_oversized: bool,
    slots: Slots,
    /// How many slots were given up since empty segments were last looked for.
    unswept: usize,
    /// Whether some rule's redirect target may lack a next hop.
    has_stranded: bool,
    grace: Grace,
    totals: RawArray,
    /// The kernel memory of the maps whose size does not follow the rules.
    fixed_bytes: usize,
    status: Status,
}

/// What is known of the classifier that packets reach.
struct Running {
    graphs: Graphs,
    program: std::os::fd::OwnedFd,
    verified_instructions: u32,
}

impl Dataplane {
    /// Loads the program and attaches it. What an earlier run left in force stays in force, under
    /// the guard rails of `config`.
    ///
    /// # Errors
    /// If privileges are missing, another agent has the pin folder, the kernel refuses the program, or
    /// an interface or the `next-program` cannot be used. The earlier run's rules then stay in force.
    pub fn open(config: &Config) -> Result<Self> {
        let pins = Arc::new(open_pins(config)?);
        let earlier = EarlierRun::read(&pins).with_context(|| start_clean(&pins))?;
        let mut dataplane = Self::load(pins, earlier, config).map_err(host::blame_old_kernel)?;
        dataplane.attach(config)?;
        dataplane.finish_taking_over()?;
        Ok(dataplane)
    }

    fn load(pins: Arc<Pins>, mut earlier: EarlierRun, config: &Config) -> Result<Self> {
        let mut grace = Grace::new().context("cannot make a BPF map")?;
        // The earlier run may have ended just after a switch.
        grace.start();
        upgrade::remove_stale_counts(&earlier, &pins)?;
        let mut object = Object::new()?;
        let mut programs = Attachable::load(&mut object, &pins)?;
        let next = config.next_program.as_deref();
        let next = next
            .map(|path| NextProgram::open(path, &mut programs, &pins))
            .transpose()?;
        let samples = programs
            .maps()
            .take_map(pins::SAMPLES)
            .context("no map for samples")?;
        let sources = Sources {
            changes: Network::changes()?,
            samples: samples.try_into()?,
            logs: EbpfLogger::init_with_logger(programs.maps(), ProgramLog)?,
        };
        let shared = Shared::new(Arc::clone(&pins), programs)?;

        grace.finish()?;
        let slots = Slots::open(
            Arc::clone(&pins),
            &object,
            &earlier.maybe_in_use,
            &mut grace,
        );
        let slots = slots.with_context(|| start_clean(&pins))?;
        upgrade::carry_counts(&slots, &pins)?;
        let has_record = slots.have_records()?;
        let lost = (earlier.rules).extract_if(.., |(_, slot)| !has_record[slot.0 as usize]);
        let lost = lost.map(|(rule, _)| Change::Put(rule)).collect();
        let mut compiler = Compiler::default();
        let inherited = earlier
            .rules
            .into_iter()
            .map(|(rule, slot)| Edit::Put(rule, slot));
        compiler
            .edit(&Vec::from_iter(inherited))
            .with_context(|| start_clean(&pins))?;
        let mut dataplane = Self {
            watcher: Watcher::start(shared, sources)?,
            object,
            compiler,
            settings: settings(config, next.as_ref()),
            next,
            running: None,
            manifest: None,
            spare: None,
            is_oversized: false,
            slots,
            unswept: 0,
            has_stranded: false,
            grace,
            totals: pins.array(pins::TOTALS)?,
            fixed_bytes: pins.fixed_bytes(),
            status: Status::default(),
            pins,
        };
        dataplane
            .next
            .iter()
            .try_for_each(|next| next.connect(&dataplane.pins))?;
        dataplane.replace(lost, dataplane.settings.clone(), Pace::Patient)?;
        Ok(dataplane)
    }

    /// Frees what the earlier run left, now that no packet reaches its program.
    fn finish_taking_over(&mut self) -> Result<()> {
        if upgrade::is_due(&self.pins) {
            self.grace.wait()?;
            upgrade::carry_counts(&self.slots, &self.pins)?;
            upgrade::remove_old_maps(&self.pins)?;
        }
        self.tidy(&self.slots.all_but(self.compiler.slots()), &[], false)?;
        self.sweep()
    }

    /// The rules in force, in order. Until the first [`install`](Self::install), they are the
    /// earlier run's.
    pub fn inherited(&self) -> Vec<Rule> {
        self.compiler.rules().to_vec()
    }

    /// Puts `rules`, sorted by precedence, in force in one step, however many steps they take.
    ///
    /// # Errors
    /// If they are out of order or too many, or the kernel lacks memory. The old rules then stay.
    pub fn install(&mut self, rules: &[Rule]) -> Result<()> {
        if !rules.is_sorted_by(|a, b| a.filter < b.filter) {
            return Err(isis_flowspec::compile::CompileError::OutOfOrder.into());
        }
        match change::between(self.compiler.rules(), rules) {
            changes if changes.is_empty() => Ok(()),
            changes => self
                .replace(changes, self.settings.clone(), Pace::Patient)
                .map(drop),
        }
    }

    /// The most steps that a packet takes through the rules in force.
    pub(crate) fn steps(&self) -> u32 {
        self.status.worst_case_steps
    }

    /// Applies everything but `pin-dir`, which needs a restart.
    ///
    /// # Errors
    /// If an interface or the `next-program` cannot be used. The old settings then stay.
    pub fn reconfigure(&mut self, config: &Config) -> Result<()> {
        interfaces::reclaim(&config.interfaces, &self.pins)?;
        let open =
            |path| NextProgram::open(path, self.watcher.lock().interfaces.programs(), &self.pins);
        let next = config.next_program.as_deref().map(open).transpose()?;
        let old = self.settings.clone();
        // The guard rails come first, so that a new interface is never without them.
        let outcome = self.set(settings(config, next.as_ref()), next.as_ref());
        let outcome = outcome.and_then(|()| self.attach(config));
        if outcome.is_ok() {
            self.next = next;
        } else {
            let next = self.next.take();
            let _ = self
                .set(old, next.as_ref())
                .and_then(|()| self.restore_entry());
            self.next = next;
        }
        outcome
    }

    fn set(&mut self, settings: Settings, next: Option<&NextProgram>) -> Result<()> {
        next.iter().try_for_each(|next| next.connect(&self.pins))?;
        match settings == self.settings {
            true => Ok(()),
            false => self.replace(Vec::new(), settings, Pace::Patient).map(drop),
        }
    }

    /// Gives the interfaces of `config` the entry that leads to the running classifier.
    fn attach(&mut self, config: &Config) -> Result<()> {
        let mut shared = self.watcher.lock();
        shared
            .interfaces
            .choose_entry(self.settings.buffers(), &self.pins)?;
        shared.configure(config, &self.pins).map_err(|error| match self.settings.buffers() {
            program::Buffers::One => error.context(
                "next-program was built without `xdp.frags`, which a driver may refuse at a large MTU",
            ),
            program::Buffers::Several => error,
        })?;
        next_program::empty_unused_jumps(self.settings.next, &self.pins)
    }

    /// The same for the interfaces that are configured already.
    fn restore_entry(&mut self) -> Result<()> {
        let mut shared = self.watcher.lock();
        shared
            .interfaces
            .choose_entry(self.settings.buffers(), &self.pins)?;
        shared.refresh()?;
        next_program::empty_unused_jumps(self.settings.next, &self.pins)
    }

    /// The counts of the rules in force that have matched anything.
    ///
    /// # Errors
    /// If a pinned map cannot be read.
    pub fn counters(&self) -> Result<FxHashMap<RuleId, RuleCounts>> {
        let counts = self.slots.counts()?;
        let all = self.compiler.rules().iter().zip(self.compiler.slots());
        let all = all.map(|(rule, slot)| {
            let ([passed, dropped], mut sum) = (counts[slot.0 as usize], RuleCounts::default());
            sum.add(passed, dropped);
            (rule.id(), sum)
        });
        Ok(all.filter(|(_, counts)| counts.packets != 0).collect())
    }

    /// The packet counts over all rules and CPUs.
    ///
    /// # Errors
    ///
    /// Fails if the `totals` map, or the number of possible CPUs, cannot be read.
    pub fn totals(&self) -> Result<Totals> {
        let mut cpus = vec![isis_ebpf::maps::Totals::default(); bpf::possible_cpus()?];
        self.totals
            .read(0, &mut cpus)
            .context("cannot read the XDP program's counters")?;
        Ok(self.watcher.lock().totals(&cpus))
    }

    /// The interfaces, the redirect targets, and the size and cost of the rules in force.
    pub fn status(&self) -> Status {
        let shared = self.watcher.lock();
        let running = self.running.as_ref();
        shared.describe(Status {
            enforce: self.settings.policy.enforce,
            verified_instructions: running.map_or(0, |running| running.verified_instructions),
            rules: self.compiler.rules().len(),
            map_bytes: self.fixed_bytes
                + self.slots.map_bytes()
                + self.manifest.as_ref().map_or(0, Manifest::map_bytes)
                + running.map_or(0, |running| running.graphs.map().element_size()),
            ..self.status.clone()
        })
    }

    /// What is or was lately wrong with the pins. None of it keeps rules from being enforced.
    pub(crate) fn pin_warnings(&self) -> Vec<String> {
        self.pins.warnings()
    }

    /// Gives the pins a last look, and logs what becomes of the filter without the agent.
    pub(crate) fn log_stop(&self) {
        self.pins.mend();
        match self.pins.why_not_lasting() {
            Some(why) => warn!("stopping; {why}"),
            None => info!("stopping; the filter stays in force"),
        }
    }

    /// Starts or prolongs the capture called `session`, of the packets that meet `rule` or any
    /// rule, and returns those that came since the last call. It ends by itself when calls stop.
    ///
    /// # Errors
    ///
    /// Fails if `rule` is not in force, if another capture is running, or if the `control` map
    /// cannot be written.
    pub fn capture(&self, session: u64, rule: Option<RuleId>) -> Result<Vec<CapturedPacket>> {
        let slot_of = |id| {
            let mut all = self.compiler.rules().iter().zip(self.compiler.slots());
            let slot = all.find(|(rule, _)| rule.id() == id).map(|(_, slot)| slot);
            slot.with_context(|| format!("rule {id} is not in force; see `show rules`"))
        };
        let slot = rule.map(slot_of).transpose()?;
        let mut packets = self.watcher.lock().samples.poll_capture(session, slot)?;
        packets.retain(|packet| rule.is_none_or(|id| id == packet.rule));
        Ok(packets)
    }

    /// Ends the capture called `session` without waiting for it to lapse.
    ///
    /// # Errors
    ///
    /// Fails if the `control` map cannot be written.
    pub fn end_capture(&self, session: u64) -> Result<()> {
        self.watcher.lock().samples.end_capture(Some(session))
    }
}

/// Detaches the XDP program from every interface and removes its pins. Returns whether anything was
/// pinned.
///
/// # Errors
///
/// Fails if privileges are missing, if a running agent has the pin folder, or if a link or a pin
/// cannot be removed.
pub fn detach(config: &Config) -> Result<bool> {
    let exists = config.pin_dir.try_exists();
    let shown = config.pin_dir.display();
    let exists = exists.with_context(|| format!("cannot look at {shown}; run as root"))?;
    if !exists && !pins::may_be_covered(&config.pin_dir) {
        return Ok(false);
    }
    let (pins, mut network) = (open_pins(config)?, Network::open()?);
    let was_pinned = exists || pins.has(pins::PROGRAM);
    interfaces::release_all(&mut network, &pins)?;
    pins.remove_all().map(|()| was_pinned)
}

/// Locks the pin folder, and gets back into it what an earlier run left out of sight.
fn open_pins(config: &Config) -> Result<Pins> {
    host::check_privileges()?;
    host::allow_many_files();
    for path in config.next_program.iter().chain([&config.pin_dir]) {
        if path.is_relative() {
            let path = path.display();
            warn!(%path, "this path is taken from the working directory; write it in full");
        }
    }
    let pins = Pins::open(&config.pin_dir)?;
    interfaces::reclaim(&config.interfaces, &pins)?;
    Ok(pins)
}

fn settings(config: &Config, next: Option<&NextProgram>) -> Settings {
    Settings {
        policy: config.policy(),
        next: next.map(|next| next.buffers),
    }
}

fn start_clean(pins: &Pins) -> String {
    format!(
        "cannot take over the filter pinned in {}; `isis-agent detach` removes it",
        pins.folder().display()
    )
}
