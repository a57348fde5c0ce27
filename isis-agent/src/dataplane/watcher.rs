//! The thread that follows the network, looks after the pins, and drains the program's ring buffers.

use std::collections::BTreeSet;
use std::io::{PipeReader, PipeWriter};
use std::net::IpAddr;
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::Result;
use aya::maps::{MapData, RingBuf};
use aya_log::EbpfLogger;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use tracing::warn;

use super::interfaces::{Interfaces, Need};
use super::network::Network;
use super::next_hops::{NextHops, SETTLING_TIME, Way};
use super::pins::Pins;
use super::program::Attachable;
use super::samples::Samples;
use super::{Config, RedirectViaRouter, Status, Totals};
use crate::sys::netlink::Changes;
use crate::sys::supervision::fail_point;

/// The network is read again this often even without a notification, since a neighbour entry goes
/// stale without one.
const REFRESH_INTERVAL: Duration = Duration::from_secs(1);
/// The pause after each round, so that a storm of route changes or samples costs little.
const PAUSE: Duration = Duration::from_millis(10);
/// As many as the ring buffer holds.
const SAMPLES_A_ROUND: usize = 4096;

/// What both the watcher and a change of rules work on.
pub struct Shared {
    pub pins: Arc<Pins>,
    pub network: Network,
    pub interfaces: Interfaces,
    pub next_hops: NextHops,
    pub samples: Samples,
    /// Whether a rule that packets can meet copies them.
    copies: bool,
    /// `None` until configured.
    via_router: Option<RedirectViaRouter>,
}

impl Shared {
    /// Readies the interfaces of an earlier run for this run's program, before that sees a packet.
    pub fn new(pins: Arc<Pins>, programs: Attachable) -> Result<Self> {
        let (mut network, next_hops) = (Network::open()?, NextHops::open(&pins)?);
        let mut interfaces = Interfaces::new(programs, &mut network, &pins)?;
        if !next_hops.is_empty() {
            interfaces.update_companions(Need::AsBefore, &mut network, &pins);
        }
        Ok(Self {
            network,
            interfaces,
            next_hops,
            samples: Samples::open(&pins)?,
            copies: false,
            via_router: None,
            pins,
        })
    }

    pub fn configure(&mut self, config: &Config, pins: &Pins) -> Result<()> {
        self.interfaces
            .configure(&config.interfaces, config.mode, &mut self.network, pins)?;
        self.via_router = Some(config.redirect_via_router);
        self.refresh()
    }

    /// Readies the targets of rules that are about to come into force.
    pub fn add_targets(&mut self, targets: &BTreeSet<IpAddr>, copies: bool) -> Result<()> {
        let starts_copying = copies && !self.copies;
        self.copies |= copies;
        if self.next_hops.add(targets)? || starts_copying {
            self.refresh()?;
        }
        Ok(())
    }

    /// Lets go of all but the targets of the rules in force.
    pub fn keep_targets(&mut self, targets: &BTreeSet<IpAddr>, copies: bool) {
        let before = self.need();
        self.next_hops.keep_only(targets);
        self.copies = copies;
        if self.need() != before {
            self.update_companions();
        }
    }

    /// Adds the interfaces and the next hops to `status`.
    pub fn describe(&self, status: Status) -> Status {
        Status {
            interfaces: self.interfaces.status(),
            program_id: self.interfaces.program_id(),
            next_hops: self.next_hops.status(self.interfaces.companion_problem()),
            ..status
        }
    }

    /// Sums what each CPU has counted, and adds the packets that never reached the companion.
    pub fn totals(&mut self, cpus: &[isis_ebpf::maps::Totals]) -> Totals {
        let mut totals = Totals::sum(cpus);
        let [redirects, copies] = self.next_hops.lost();
        totals.passed = totals.passed.wrapping_add(redirects);
        totals.forward_failed = totals.forward_failed.wrapping_add(redirects + copies);
        totals
    }

    /// Reads the current state from the kernel. Notifications are never parsed, so a lost one does
    /// no harm.
    pub fn refresh(&mut self) -> Result<()> {
        // Until this run is configured, the state that an earlier run left stays as it is.
        let Some(via_router) = self.via_router else {
            return Ok(());
        };
        self.interfaces.refresh(&mut self.network, &self.pins)?;
        let attached = self.interfaces.attached();
        let ways = self
            .next_hops
            .resolve(&mut self.network, &attached, via_router);
        // The companion is there before the map first leads a packet to it.
        let need = match ways.iter().any(Way::needs_companion) {
            true => Need::Everywhere,
            false => self.need(),
        };
        self.interfaces
            .update_companions(need, &mut self.network, &self.pins);
        self.next_hops.take(ways)?;
        if self.need() != need {
            self.update_companions();
        }
        Ok(())
    }

    fn need(&self) -> Need {
        if self.via_router.is_none() {
            Need::AsBefore
        } else if self.copies || self.next_hops.need_companion() {
            Need::Everywhere
        } else if self.next_hops.is_empty() {
            Need::Nowhere
        } else {
            Need::WhereLacking
        }
    }

    fn update_companions(&mut self) {
        self.interfaces
            .update_companions(self.need(), &mut self.network, &self.pins);
    }
}

pub struct Sources {
    pub changes: Changes,
    pub samples: RingBuf<MapData>,
    pub logs: EbpfLogger<ProgramLog>,
}

pub struct Watcher {
    shared: Arc<Mutex<Shared>>,
    /// Closing the pipe ends the thread.
    thread: Option<(PipeWriter, JoinHandle<()>)>,
}

impl Watcher {
    pub fn start(shared: Shared, sources: Sources) -> Result<Self> {
        let shared = Arc::new(Mutex::new(shared));
        let (stopped, stop) = std::io::pipe()?;
        let theirs = Arc::clone(&shared);
        let thread = std::thread::Builder::new().name("dataplane".into());
        let thread = thread.spawn(move || watch(&theirs, sources, &stopped))?;
        Ok(Self {
            shared,
            thread: Some((stop, thread)),
        })
    }

    pub fn lock(&self) -> MutexGuard<'_, Shared> {
        self.shared.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.thread.take() {
            drop(stop);
            let _ = thread.join();
        }
        let _ = self.lock().samples.end_capture(None);
        self.lock().samples.survey.stop();
    }
}

fn watch(shared: &Mutex<Shared>, mut sources: Sources, stopped: &PipeReader) {
    let (mut refreshed, mut last_problem) = (Instant::now(), None);
    let mut patience = SETTLING_TIME;
    loop {
        let fds = [
            stopped.as_fd(),
            sources.changes.as_fd(),
            sources.samples.as_fd(),
            sources.logs.as_fd(),
        ];
        let mut fds = fds.map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        let _ = poll(
            &mut fds,
            PollTimeout::try_from(patience).unwrap_or(PollTimeout::MAX),
        );
        let [stop, changed, ..] = fds.map(|fd| fd.any() == Some(true));
        if stop {
            return;
        }

        let started = Instant::now();
        fail_point("dataplane");
        sources.changes.clear();
        sources.logs.flush();
        let mut shared = shared.lock().unwrap_or_else(PoisonError::into_inner);
        for _ in 0..SAMPLES_A_ROUND {
            let Some(sample) = sources.samples.next() else {
                break;
            };
            shared.samples.receive(&sample);
        }
        let mut result = shared.samples.tick(started);
        let went_astray = shared.next_hops.settle(started);
        patience = match shared.next_hops.is_empty() {
            true => REFRESH_INTERVAL,
            false => SETTLING_TIME,
        };
        if changed || went_astray || started >= refreshed + REFRESH_INTERVAL {
            shared.pins.mend();
            result = result.and(shared.refresh());
            refreshed = started;
            let problem = result.err().map(|error| format!("{error:#}"));
            if problem.is_some() && problem != last_problem {
                warn!(
                    problem,
                    "cannot follow interfaces and next hops; trying again"
                );
            }
            last_problem = problem;
        }
        let longest = shared
            .samples
            .survey
            .longest_pause()
            .unwrap_or(REFRESH_INTERVAL);
        drop(shared);
        // However many next hops there are, they take a fifth of a CPU at most.
        std::thread::sleep(PAUSE.max(started.elapsed() * 4).min(longest));
    }
}

/// Passes the program's diagnostics on to the agent's log.
pub struct ProgramLog;

impl log::Log for ProgramLog {
    fn enabled(&self, _: &log::Metadata) -> bool {
        true
    }

    fn log(&self, record: &log::Record) {
        warn!("XDP: {}", record.args());
    }

    fn flush(&self) {}
}
