//! One interface: its neighbours, its hellos and its share of flooding.

mod adjacency;
mod catch_up;
mod crowd;
mod esn;
mod flood;
mod lan;
mod missing;
mod p2p;
mod restart;
mod send;

use std::time::Duration;

pub use adjacency::{Adjacency, ReceivedHello, is_link_local_ipv6};
pub use esn::Sessions;
pub use restart::{Mode, RestartHelper};

use crate::counter::Finding;
use crate::event::{Outbox, Place};
use crate::time::{Random, earliest, seconds};
use crate::wire::{HelloKind, LLC, PduType};
use crate::{
    Area, CircuitConfig, CircuitId, Config, Counter, EsnMode, Event, Key, Level, Levels, Link, Mac,
    NetworkType, Options, Pacer, PerLevel, Time,
};

/// The PDUs that may leave back to back. Routers' input queues are short.
const BURST: u32 = 16;
/// After this long, a neighbour that still does not hear us suggests that our hellos are too large.
const ONE_WAY_LIMIT: Duration = Duration::from_secs(1);

/// What a circuit needs of its node.
pub struct Env<'a> {
    pub now: Time,
    pub config: &'a Config,
    pub options: &'a Options,
    /// The node is starting, in RFC 8706's sense, and its timer T2 runs.
    pub is_starting: bool,
    pub out: &'a mut Outbox,
    pub random: &'a mut Random,
    pub sessions: &'a mut Sessions,
}

impl Env<'_> {
    fn shares_area(&self, theirs: &[Area]) -> bool {
        (self.options.areas(self.config)).any(|area| theirs.contains(area))
    }
}

#[derive(Debug, Default)]
pub struct CircuitLevel {
    pub flooding: flood::Flooding,
    pub catch_up: catch_up::CatchUp,
    pub missing: missing::Missing,
    pub election: lan::Election,
    pub request: Option<restart::Request>,
    /// When its first adjacency came up.
    pub opened_at: Time,
    /// Its adjacencies go back to our last run.
    pub resumed: bool,
    /// An adjacency has come up, and the node has not yet queued LSPs for it.
    pub opened: bool,
    /// A restarting neighbour asked for every LSP, and the node has yet to queue them.
    pub owes_database: bool,
    /// We have a new adjacency with the LAN's DIS, and the node has not yet requested LSPs from it.
    pub met_dis: bool,
}

impl CircuitLevel {
    /// Whether LSPs and CSNPs are held back.
    fn is_quiet(&self) -> bool {
        self.request.is_some_and(|request| request.is_quiet)
    }
}

#[derive(Debug)]
pub struct Circuit {
    pub id: CircuitId,
    pub config: CircuitConfig,
    /// `None` if the circuit and the node have no level in common.
    pub levels: Option<Levels>,
    pub link: Option<Link>,
    pub link_since: Time,
    pub adjacencies: Vec<Adjacency>,
    pub level: PerLevel<CircuitLevel>,
    pub esn: esn::EsnState,
    /// Something that our LSPs or SPF depend on has changed.
    pub changed: bool,
    pub retransmissions: u64,
    pacer: Pacer,
    hello_due: Time,
    hello_allowed: Time,
    /// Other PDUs wait for our next hello, since a new neighbour would discard them until it has
    /// that hello.
    awaits_hello: bool,
}

impl Circuit {
    pub fn new(id: CircuitId, config: CircuitConfig, node_levels: Levels) -> Self {
        Self {
            id,
            levels: config.levels.intersection(node_levels),
            link: None,
            link_since: Time::ZERO,
            adjacencies: Vec::new(),
            level: PerLevel::default(),
            esn: esn::EsnState::default(),
            changed: false,
            retransmissions: 0,
            pacer: Pacer::new(config.lsp_interval, BURST),
            hello_due: Time::ZERO,
            hello_allowed: Time::ZERO,
            awaits_hello: false,
            config,
        }
    }

    pub fn is_lan(&self) -> bool {
        self.config.network == NetworkType::Broadcast
    }

    pub fn runs(&self, level: Level) -> bool {
        self.levels.is_some_and(|levels| levels.contains(level))
    }

    pub fn place(&self, from: Option<Mac>) -> Place {
        Place {
            circuit: Some(self.id),
            from,
        }
    }

    /// The largest PDU that the link carries.
    pub fn max_pdu(&self) -> usize {
        let mtu = self.link.as_ref().map_or(0, |link| link.mtu);
        mtu.saturating_sub(LLC.len()).min(u16::MAX.into())
    }

    /// The adjacencies that are up in a level.
    pub fn neighbors(&self, level: Level) -> impl Iterator<Item = &Adjacency> {
        self.adjacencies
            .iter()
            .filter(move |adjacency| adjacency.up && adjacency.levels.contains(level))
    }

    /// The neighbour that sent a frame. A point-to-point link has but one, whatever the address.
    pub fn sender(&self, level: Level, from: Mac) -> Option<&Adjacency> {
        self.neighbors(level)
            .find(|adjacency| adjacency.mac == from || !self.is_lan())
    }

    /// Those of the [`neighbors`](Self::neighbors) that our LSPs list and that SPF may use.
    pub fn advertised(&self, level: Level) -> impl Iterator<Item = &Adjacency> {
        self.neighbors(level)
            .filter(|adjacency| !adjacency.help.suppressed)
    }

    pub fn has_neighbors(&self, level: Level) -> bool {
        self.neighbors(level).next().is_some()
    }

    /// The level whose settings govern a PDU.
    fn governing_level(&self, kind: PduType) -> Level {
        kind.level().unwrap_or(if self.runs(Level::L1) {
            Level::L1
        } else {
            Level::L2
        })
    }

    /// RFC 5304 section 2: hellos use the link's keys, and all else the level's.
    pub fn keys<'a>(&'a self, node: &'a Config, kind: PduType) -> &'a [Key] {
        let level = self.governing_level(kind);
        match kind {
            PduType::LanHello(_) | PduType::P2pHello => &self.config.keys[level],
            _ => &node.keys[level],
        }
    }

    pub fn esn_mode(&self, kind: PduType) -> EsnMode {
        self.config.esn[self.governing_level(kind)]
    }

    pub fn reconfigure(&mut self, env: &mut Env<'_>, config: CircuitConfig) {
        let levels = config.levels.intersection(env.config.levels);
        if (config.network, levels) != (self.config.network, self.levels) {
            self.close(env, "its settings changed");
        }
        self.pacer = Pacer::new(config.lsp_interval, BURST);
        (self.config, self.levels) = (config, levels);
        let mut esn = std::mem::take(&mut self.esn);
        esn.keep_only(|kind| self.esn_mode(kind) == EsnMode::Verify);
        self.esn = esn;
        self.changed = true;
        self.hello_soon();
        self.elect(env);
    }

    pub fn set_link(&mut self, env: &mut Env<'_>, link: Option<Link>) {
        if link == self.link {
            return;
        }
        // Neighbours know us by our MAC address, and only a new handshake proves a new MTU.
        let identity = |link: &Option<Link>| link.as_ref().map(|link| (link.mac, link.mtu));
        if identity(&link) != identity(&self.link) {
            self.drop_where(
                env,
                if link.is_some() {
                    "the link changed"
                } else {
                    "the link went down"
                },
                |_| true,
            );
            self.link_since = env.now;
        }
        self.link = link;
        self.changed = true;
        self.hello_soon();
    }

    /// Drops every adjacency, and tells the neighbours so.
    pub fn close(&mut self, env: &mut Env<'_>, reason: &'static str) {
        self.drop_where(env, reason, |_| true);
        self.send_hellos(env, 1);
    }

    pub fn hello_soon(&mut self) {
        self.hello_due = self.hello_due.min(self.hello_allowed);
    }

    /// RFC 3719 section 5: a link that cannot carry our LSPs gets no adjacency.
    fn check_mtu(&self, node: &Config) -> Result<(), Finding> {
        let needed = usize::from(node.lsp_mtu.max(Config::MIN_LSP_MTU));
        if self.max_pdu() >= needed {
            return Ok(());
        }
        Err(Counter::MtuTooSmall.because(format_args!(
            "its MTU is {}; raise that to {}, or lower lsp-mtu on every system",
            self.max_pdu() + LLC.len(),
            needed + LLC.len(),
        )))
    }

    pub fn receive_hello(
        &mut self,
        env: &mut Env<'_>,
        hello: &ReceivedHello,
    ) -> Result<(), Finding> {
        self.check_mtu(env.config)?;
        match (hello.header.kind, self.config.network) {
            (HelloKind::Lan { level, .. }, NetworkType::Broadcast) => {
                self.receive_lan_hello(env, level, hello)?
            }
            (HelloKind::P2p { .. }, NetworkType::PointToPoint) => {
                self.receive_p2p_hello(env, hello)?
            }
            _ => return Err(Counter::NetworkMismatch.because(hello.header.source)),
        }
        self.follow_restart(env, hello);
        self.compare_padding(env, hello);
        Ok(())
    }

    /// Padding is never a reason to discard (RFC 3719 section 6), but it shows the other end's MTU.
    fn compare_padding(&self, env: &mut Env<'_>, hello: &ReceivedHello) {
        let Some(size) = hello.padded_to else {
            return;
        };
        let is_one_way = |adjacency: &Adjacency| {
            adjacency.mac == hello.mac
                && !adjacency.up
                && env.now - adjacency.since >= ONE_WAY_LIMIT
        };
        let ours_too_large = self.config.hello_padding
            && size + 1 < self.max_pdu()
            && self.adjacencies.iter().any(is_one_way);
        if ours_too_large || size > self.max_pdu() {
            let finding = Counter::MtuMismatch.because(format_args!(
                "{} pads its hellos for an MTU of {}, and ours is {}",
                hello.header.source,
                size + LLC.len(),
                self.max_pdu() + LLC.len(),
            ));
            env.out
                .report(env.now, self.place(Some(hello.mac)), finding);
        }
    }

    fn area_mismatch(env: &Env<'_>, hello: &ReceivedHello) -> Finding {
        let (source, ours) = (hello.header.source, &env.config.net.area);
        Counter::AreaMismatch.because(format_args!(
            "{source} is in {:?} and we are in {ours}",
            hello.areas
        ))
    }

    /// Stores what a hello said, and moves the adjacency at `index`, or a new one, to its state.
    fn update(&mut self, env: &mut Env<'_>, index: Option<usize>, mut heard: Adjacency, up: bool) {
        let index = match index {
            Some(index) => {
                let old = &self.adjacencies[index];
                // The first hello of a presumed neighbour is reported as the adjacency coming up or
                // going down.
                let was_up = old.up && !(old.presumed && up);
                (heard.up, heard.since) = (was_up, old.since);
                self.changed |= old.up
                    && (old.addresses != heard.addresses
                        || old.topologies != heard.topologies
                        || old.help.suppressed != heard.help.suppressed
                        || old.help.capable != heard.help.capable);
                self.adjacencies[index] = heard;
                index
            }
            None => {
                self.adjacencies.push(heard);
                self.hello_soon();
                self.adjacencies.len() - 1
            }
        };
        let adjacency = &mut self.adjacencies[index];
        if adjacency.up == up {
            return;
        }
        (adjacency.up, adjacency.since) = (up, env.now);
        let adjacency = adjacency.clone();
        if up {
            self.came_up(env, &adjacency);
        } else {
            self.went_down(env, &adjacency, "the neighbour no longer hears us");
        }
    }

    fn came_up(&mut self, env: &mut Env<'_>, adjacency: &Adjacency) {
        let Adjacency {
            system: neighbor,
            levels,
            mac,
            ..
        } = *adjacency;
        env.out.events.push_back(Event::AdjacencyUp {
            circuit: self.id,
            neighbor,
            levels,
        });
        // The problems that kept this adjacency down are resolved.
        for problem in env.out.problems.values_mut() {
            problem.resolved |=
                (problem.notice.circuit, problem.notice.from) == (Some(self.id), Some(mac));
        }
        for level in levels.iter() {
            if self.neighbors(level).count() == 1 {
                self.level[level].opened_at = env.now;
                if env.is_starting {
                    self.await_database(env.now, level);
                }
            }
            // On a LAN, each system that comes up after the first has discarded what we sent.
            let state = &mut self.level[level];
            if env.now - state.opened_at <= seconds(self.config.holding_time()) {
                state.opened = true;
                state.met_dis |= state
                    .election
                    .lan_id
                    .is_some_and(|id| id.system == neighbor);
            }
            // ISO 10589 section 7.3.17. A DIS need not wait for its timer either.
            if !self.is_lan() || self.level[level].election.is_dis {
                self.level[level].flooding.start_csnps();
            }
        }
        self.changed = true;
        self.awaits_hello = true;
        self.hello_soon();
    }

    fn went_down(&mut self, env: &mut Env<'_>, adjacency: &Adjacency, reason: &'static str) {
        let Adjacency {
            system: neighbor,
            levels,
            ..
        } = *adjacency;
        env.out.events.push_back(Event::AdjacencyDown {
            circuit: self.id,
            neighbor,
            levels,
            reason,
        });
        for level in levels.iter() {
            if !self.has_neighbors(level) {
                self.level[level].flooding = Default::default();
                self.level[level].catch_up = Default::default();
                self.level[level].missing = Default::default();
                self.level[level].resumed = false;
            }
        }
        self.changed = true;
        self.hello_soon();
    }

    fn drop_where(
        &mut self,
        env: &mut Env<'_>,
        reason: &'static str,
        doomed: impl Fn(&Adjacency) -> bool,
    ) {
        let dropped: Vec<_> = self
            .adjacencies
            .extract_if(.., |adjacency| doomed(adjacency))
            .collect();
        for adjacency in dropped.iter().filter(|adjacency| adjacency.up) {
            self.went_down(env, adjacency, reason);
        }
        if !dropped.is_empty() {
            self.elect(env);
        }
    }

    /// Runs the holding, election and restart timers.
    pub fn expire(&mut self, env: &mut Env<'_>) {
        let now = env.now;
        self.drop_where(env, "the holding time ran out", |adjacency| {
            adjacency.expires <= now
        });
        if self
            .level
            .0
            .iter()
            .any(|level| level.election.deadline() <= now)
        {
            self.elect(env);
        }
        self.end_requests(env);
    }

    pub fn deadline(&self) -> Time {
        if self.link.is_none() {
            return Time::NEVER;
        }
        let levels = self.level.0.iter().map(|level| {
            let flooding = &level.flooding;
            let sending = match (self.awaits_hello, level.is_quiet()) {
                (true, _) => Time::NEVER,
                (false, true) => flooding.psnp_due(),
                (false, false) => {
                    let paced = flooding.due().max(self.pacer.ready_at());
                    paced.min(flooding.psnp_due())
                }
            };
            sending
                .min(flooding.retransmission_due())
                .min(level.election.deadline())
                .min(level.request.map_or(Time::NEVER, |request| request.until))
        });
        let holding = self.adjacencies.iter().map(|adjacency| adjacency.expires);
        earliest(levels.chain(holding)).min(self.hello_due)
    }

    /// Notes that the neighbour has this version of an LSP. Each acknowledgement returns a token to
    /// the pacer, so LSPs go out as fast as the neighbour acknowledges them.
    pub fn acknowledged(&mut self, level: Level, id: crate::LspId) {
        if self.level[level].flooding.cancel(id) {
            self.pacer.refund();
        }
    }
}
