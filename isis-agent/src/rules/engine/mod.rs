//! The rule engine: one thread that owns the rule table, the store and the dataplane.
//!
//! It takes all the work that is waiting, and then settles: it finishes the whole batch with one
//! install, one write to disk and one change of the LSPs, in that order. A burst of changes therefore
//! costs little more than a single one.

mod answers;
mod bypass;
mod commands;
mod configured;
mod enforce;
mod handle;
mod isis;
mod lists;
mod log;
mod rehearse;
mod report;
mod rows;
mod sources;

use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant, SystemTime};

pub use answers::Changed;
use answers::Pending;
pub use commands::Command;
use configured::{Configured, Surplus};
use enforce::Enforcer;
pub use handle::{Handle, Inbox, channel};
use handle::{Job, Message};
use isis::IsisSide;
use isis_flowspec::Rule;
use isis_flowspec::table::{Announcer, Table};
use lists::Lists;
use log::RuleLog;
pub use rows::RuleList;
use sources::Peers;

use crate::config::Config;
use crate::isis::Speaker;
use crate::rules::list::Reading;
use crate::rules::snapshot::RuleCounters;
use crate::rules::store::Store;
use crate::sys::heap;
use crate::sys::supervision::fail_point;

/// Work is gathered for no longer than this, so that a steady stream cannot put off settling.
const LONGEST_BATCH: Duration = Duration::from_millis(50);
/// Expiries follow the wall clock, which may jump, so it is read at least this often.
const LONGEST_SLEEP: Duration = Duration::from_secs(1);

type IsTime = Box<dyn Fn(&Enforcer) -> bool + Send>;

pub struct Engine {
    table: Table,
    announcer: Announcer,
    speaker: Speaker,
    store: Store,
    /// Commands that are applied, and wait for the disk and the dataplane.
    pending: Vec<Pending>,
    /// Commands that are committed, and may wait for a review.
    unanswered: Vec<Pending>,
    /// Questions that wait for a review, each with the test of whether that is over.
    postponed: Vec<(IsTime, Job)>,
    configured: Configured,
    lists: Lists,
    peers: Peers,
    enforcer: Enforcer,
    isis: IsisSide,
    /// Whether every BGP peer has sent its rules again since the start.
    bgp_in_step: bool,
    log: RuleLog,
    counters: RuleCounters,
}

impl Engine {
    /// Returns once the rules of the file, the store and the lists are announced and in force.
    pub fn start(
        config: &Config,
        file_rules: Vec<Rule>,
        lists: Vec<Reading>,
        store: Store,
        speaker: Speaker,
    ) -> anyhow::Result<Self> {
        let (system, levels) = (config.isis.system_id(), config.isis.level);
        let mut engine = Self {
            table: Table::with_codes(
                system,
                levels,
                config.flowspec.codes,
                config.flowspec.policy(),
            ),
            announcer: Announcer::default(),
            speaker,
            store,
            pending: Vec::new(),
            unanswered: Vec::new(),
            postponed: Vec::new(),
            configured: Configured::default(),
            lists: Lists::new(&config.state_dir),
            peers: Peers::default(),
            enforcer: Enforcer::default(),
            isis: IsisSide::new(config),
            bgp_in_step: config.bgp.is_none(),
            log: RuleLog::default(),
            counters: RuleCounters::default(),
        };
        engine.configure_isis(config);
        let file_rules: Arc<[Rule]> = file_rules.into();
        engine.configure_rules(file_rules.clone(), &[])?;
        engine.restore_commands();
        if let Some(dataplane) = &config.dataplane {
            engine.enforcer = Enforcer::open(dataplane)?;
        }
        if let Some(filters) = engine.store.unfinished() {
            tracing::warn!("the last run ended in the middle of a change, which is undone");
            (filters.iter()).for_each(|filter| engine.enforcer.disinherit(filter));
        }
        // A list that has grown must not take the room of the commands.
        if lists.iter().any(|list| list.config.announce) {
            engine.announce_commands();
        }
        engine.lists.faults = engine.configure_rules(file_rules, &lists)?;
        engine.hear_isis();
        engine.handle_timeouts();
        engine.settle();
        let is_decided = engine.enforcer.horizon();
        while !is_decided(&engine.enforcer) {
            engine.enforcer.start_review(|| ());
            engine.follow_review(true);
        }
        engine.store.forget_unfinished();
        for report in engine.keep_lists() {
            tracing::warn!(report, "a list has warnings");
        }
        heap::trim();
        Ok(engine)
    }

    /// Works until it is told to stop. The XDP program stays in the kernel.
    pub fn run(mut self, Inbox(inbox, handle): Inbox) {
        let (mut stop, mut has_worked) = (false, true);
        while !stop {
            let mut questions = Vec::new();
            let mut messages = batch(&inbox, self.sleep()).peekable();
            let is_idle = messages.peek().is_none();
            if std::mem::replace(&mut has_worked, !is_idle) && is_idle {
                heap::trim();
            }
            for message in messages {
                match message {
                    Message::Work(work) => work(&mut self),
                    Message::Question(question) => questions.push(question),
                    Message::Stop => stop = true,
                }
            }
            fail_point("rules");
            self.handle_timeouts();
            self.settle();
            self.follow_review(false);
            let handle = handle.clone();
            self.enforcer.start_review(move || handle.tell(|_| ()));
            for question in questions {
                question(&mut self);
            }
            let is_time = |(is_time, _): &mut (IsTime, Job)| is_time(&self.enforcer);
            for (_, question) in Vec::from_iter(self.postponed.extract_if(.., is_time)) {
                question(&mut self);
            }
            if let Err(error) = self.store.compact() {
                self.log.warn(format_args!(
                    "cannot compact {}: {error}",
                    self.store.path().display()
                ));
            }
        }
    }

    /// Applies a changed configuration, rules file and lists. An error changes nothing. After any
    /// review that this needs, [`finish_reload`](Self::finish_reload) must follow.
    pub fn reconfigure(
        &mut self,
        [running, config]: [&Config; 2],
        file_rules: Vec<Rule>,
        lists: Vec<Reading>,
    ) -> anyhow::Result<()> {
        if let Err(error) = self.reconfigure_speaker(&config.isis) {
            self.settle();
            return Err(error);
        }
        let (old_policy, old_rules) = (self.table.policy().clone(), self.configured.clone());
        self.table.set_policy(config.flowspec.policy());
        // The new rules are judged by the new bound, though the dataplane takes it only after them.
        let max_steps = config
            .dataplane
            .as_ref()
            .map(|dataplane| dataplane.max_steps);
        self.enforcer.admit_within(max_steps);
        let outcome = self.configure_rules(file_rules.into(), &lists);
        self.enforcer.admit_within(None);
        let has_new_rules = outcome.is_ok();
        let outcome = outcome.and_then(|faults| {
            let outcome = self.enforcer.reconfigure(config.dataplane.as_ref());
            outcome.map(|()| faults)
        });
        if outcome.is_ok() {
            self.configure_isis(config);
        } else {
            self.table.set_policy(old_policy);
            if let Err(error) = self.reconfigure_speaker(&running.isis) {
                (self.log).warn(format_args!(
                    "cannot restore the settings of IS-IS: {error:#}"
                ));
            }
            if has_new_rules {
                // The old rules fitted a moment ago, so they fit again.
                let _ = self.set_configured(old_rules, Surplus::Waits);
            }
        }
        self.handle_timeouts();
        self.settle();
        self.lists.faults = outcome?;
        Ok(())
    }

    /// Returns warnings for whoever reloaded.
    pub fn finish_reload(&mut self) -> Vec<String> {
        let mut warnings = self.keep_lists();
        warnings.extend(self.install_failure().map(|why| format!("warning: {why}")));
        warnings
    }

    /// Every BGP peer has sent all its rules, and they have been handed in.
    pub fn bgp_is_in_step(&mut self) {
        self.bgp_in_step = true;
    }

    fn sleep(&self) -> Duration {
        if self.enforcer.needs_review() {
            return Duration::ZERO;
        }
        let now = Instant::now();
        let expiry = self.store.expiries().next();
        let expiry =
            expiry.map(|(time, _)| time.duration_since(SystemTime::now()).unwrap_or_default());
        let deadlines = [self.isis_timeout(), self.enforcer.next_timeout()]
            .into_iter()
            .flatten();
        deadlines
            .map(|time| time.saturating_duration_since(now))
            .chain(expiry)
            .fold(LONGEST_SLEEP, Duration::min)
    }

    fn handle_timeouts(&mut self) {
        let now = Instant::now();
        self.handle_isis_timeout(now);
        self.enforcer
            .handle_timeout(now, self.isis.in_step && self.bgp_in_step);
        self.expire_commands(SystemTime::now());
        self.log.handle_timeout(now);
    }

    /// Makes the dataplane, the disk and the LSPs agree with the table, and answers the commands.
    ///
    /// A command is committed only once it is installed, which shows that the agent has the memory
    /// for it. It is flooded only once it is committed, since that cannot be taken back unseen.
    fn settle(&mut self) {
        let was_sound = self.enforcer.failure().is_none();
        self.publish();
        // If the dataplane was failing before, these commands are not the cause, and may fix it.
        let failure = self.enforcer.failure();
        if let Some(failure) = failure.filter(|_| was_sound && !self.pending.is_empty()) {
            let error = anyhow::anyhow!("the rules could not be installed: {failure}");
            self.take_back_pending(&error);
            self.publish();
        }
        self.fail_point_of_commands("installed");
        if let Err(error) = self.store.commit() {
            let error = self.storage_error(&error);
            self.take_back_pending(&error);
            self.publish();
        }
        self.fail_point_of_commands("committed");
        self.isis.release_lsps(&self.speaker);
        self.unanswered.append(&mut self.pending);
        self.answer_commands();
    }

    fn fail_point_of_commands(&self, name: &str) {
        if !self.pending.is_empty() {
            fail_point(name);
        }
    }

    fn publish(&mut self) {
        self.offer_to_isis();
        if self.pending.is_empty() {
            self.isis.release_lsps(&self.speaker);
        }
        self.enforcer
            .follow(&mut self.table, &mut self.log, &mut self.counters);
    }

    fn follow_review(&mut self, waits: bool) {
        let (log, counters) = (&mut self.log, &mut self.counters);
        self.enforcer.follow_review(waits, log, counters);
        self.enforcer.follow(&mut self.table, log, counters);
        self.answer_commands();
    }
}

/// Waits up to `sleep` for a message, and then takes those that are already waiting.
fn batch(inbox: &Receiver<Message>, sleep: Duration) -> impl Iterator<Item = Message> {
    let first = match inbox.recv_timeout(sleep) {
        Ok(message) => Some(message),
        Err(RecvTimeoutError::Timeout) => None,
        Err(RecvTimeoutError::Disconnected) => Some(Message::Stop),
    };
    let end = Instant::now() + LONGEST_BATCH;
    let more = move || {
        (Instant::now() < end)
            .then(|| inbox.try_recv().ok())
            .flatten()
    };
    first.into_iter().chain(std::iter::from_fn(more))
}
