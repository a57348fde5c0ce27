//! One intermediate system.

mod accept;
mod advertise;
mod awaited;
mod decide;
mod flaws;
mod items;
mod originate;
mod recover;
mod snapshot;
mod update;

use std::collections::BTreeMap;

pub use flaws::{Flaw, FlawKind};
pub use snapshot::{
    AdjacencyState, InterfaceStatus, LevelStatus, LspStatus, NeighborStatus, NextHopStatus,
    ProblemStatus, RouteStatus, Status,
};

use crate::circuit::{Circuit, Env, Sessions};
use crate::event::Outbox;
use crate::lsdb::Lsdb;
use crate::time::{Random, earliest};
use crate::{CircuitId, Config, Event, Level, Link, Options, PerLevel, Time, Transmit};

/// What must differ from one run of a node to the next.
#[derive(Clone, Copy, Debug)]
pub struct Seed {
    /// For the jitter of timers.
    pub random: u64,
    /// ESN sessions count up from here: a few for each circuit, and one for each wrap. The next
    /// run must start at least [`Seed::SESSIONS_PER_RUN`] higher.
    pub esn_session: u64,
}

impl Seed {
    /// The number of ESN sessions that are set aside for one run.
    pub const SESSIONS_PER_RUN: u64 = 1 << 20;
}

/// An IS-IS speaker as a state machine.
///
/// After any input, call [`advance`](Self::advance), drain [`poll_transmit`](Self::poll_transmit)
/// and [`poll_event`](Self::poll_event), and come back at the [`deadline`](Self::deadline).
#[derive(Debug)]
pub struct Node {
    config: Config,
    options: Options,
    circuits: BTreeMap<CircuitId, Circuit>,
    databases: PerLevel<Lsdb>,
    own: originate::Origination,
    decision: decide::Decision,
    recovery: recover::Recovery,
    out: Outbox,
    random: Random,
    sessions: Sessions,
}

impl Node {
    /// Its circuits stay down until [`set_link`](Self::set_link).
    pub fn new(now: Time, config: Config, seed: Seed) -> Self {
        let mut node = Self {
            circuits: BTreeMap::new(),
            databases: PerLevel::default(),
            own: originate::Origination::new(),
            decision: decide::Decision::default(),
            recovery: recover::Recovery::new(now),
            options: Options::default(),
            out: Outbox::new(),
            random: Random(seed.random),
            sessions: Sessions(seed.esn_session),
            config: config.clone(),
        };
        node.reconfigure(now, config);
        node
    }

    /// The settings in force.
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// What [`set_options`](Self::set_options) was last given.
    pub fn options(&self) -> &Options {
        &self.options
    }

    /// Applies new options. Every adjacency stays, as far as its next hello allows.
    pub fn set_options(&mut self, now: Time, options: Options) {
        if options != self.options {
            self.own.set_options(now, &options);
            self.options = options;
            self.circuits.values_mut().for_each(Circuit::hello_soon);
            self.topology_changed(now);
        }
    }

    /// Applies new settings, but for the NET, the levels and the opaque TLV, which are fixed.
    /// A circuit keeps its adjacencies unless its network type or its levels change.
    pub fn reconfigure(&mut self, now: Time, config: Config) {
        let Config {
            net,
            levels,
            opaque_tlv,
            ..
        } = self.config.clone();
        let old = std::mem::replace(
            &mut self.config,
            Config {
                net,
                levels,
                opaque_tlv,
                ..config
            },
        );
        let (circuits, mut env) = self.parts(now);
        circuits.retain(|id, circuit| {
            let stays = env.config.circuits.contains_key(id);
            if !stays {
                circuit.close(&mut env, "the interface was removed");
                env.out.problems.retain(|(place, _), _| *place != Some(*id));
            }
            stays
        });
        for (&id, config) in &env.config.circuits {
            let circuit = circuits
                .entry(id)
                .or_insert_with(|| Circuit::new(id, config.clone(), levels));
            circuit.reconfigure(&mut env, config.clone());
        }
        self.own.reconfigure(&old, &self.config);
        self.topology_changed(now);
    }

    /// Tells of an interface's state: `None` while it is missing, down or without carrier.
    pub fn set_link(&mut self, now: Time, circuit: CircuitId, link: Option<Link>) {
        self.own.paused &= link.is_none();
        let adjacencies =
            (link.as_ref()).and_then(|link| self.last_adjacencies(now, circuit, link));
        let (circuits, mut env) = self.parts(now);
        if let Some(circuit) = circuits.get_mut(&circuit) {
            circuit.set_link(&mut env, link);
            if let Some(adjacencies) = adjacencies {
                circuit.resume(&mut env, adjacencies);
            }
        }
        self.follow_circuits(now);
    }

    /// Tells the neighbours that we are going, so that they route around us at once.
    pub fn say_goodbye(&mut self, now: Time) {
        let (circuits, mut env) = self.parts(now);
        for circuit in circuits.values_mut() {
            circuit.close(&mut env, "we are shutting down");
            circuit.set_link(&mut env, None);
        }
    }

    /// Does all that is due: timers, our own LSPs, SPF and sending.
    pub fn advance(&mut self, now: Time) {
        let (circuits, mut env) = self.parts(now);
        circuits
            .values_mut()
            .for_each(|circuit| circuit.expire(&mut env));
        self.follow_circuits(now);
        self.recover(now);
        self.age(now);
        self.originate(now);
        self.decide(now);
        self.recover(now);

        let databases = std::mem::take(&mut self.databases);
        let (circuits, mut env) = self.parts(now);
        for circuit in circuits.values_mut() {
            circuit.transmit(&mut env, &databases);
        }
        self.databases = databases;
    }

    /// When [`advance`](Self::advance) next has work. It may be past.
    pub fn deadline(&self) -> Time {
        let circuits = self.circuits.values().map(Circuit::deadline);
        let ageing = self.databases.0.iter().map(Lsdb::next_expiry);
        earliest(circuits.chain(ageing).chain([
            self.own.deadline(),
            self.decision.deadline(),
            self.recovery.deadline(),
        ]))
    }

    /// Takes the oldest frame that waits to be sent.
    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.out.frames.pop_front()
    }

    /// Takes the oldest event that the caller has not seen.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.out.events.pop_front()
    }

    fn parts(&mut self, now: Time) -> (&mut BTreeMap<CircuitId, Circuit>, Env<'_>) {
        let is_starting = self.is_starting();
        let Self {
            circuits,
            config,
            options,
            out,
            random,
            sessions,
            ..
        } = self;
        (
            circuits,
            Env {
                now,
                config,
                options,
                is_starting,
                out,
                random,
                sessions,
            },
        )
    }

    /// Acts on what changed in the circuits.
    fn follow_circuits(&mut self, now: Time) {
        let mut changed = false;
        for circuit in self.circuits.values_mut() {
            changed |= std::mem::take(&mut circuit.changed);
            for level in Level::BOTH {
                let state = &mut circuit.level[level];
                let [opened, owes_database, met_dis] = [
                    &mut state.opened,
                    &mut state.owes_database,
                    &mut state.met_dis,
                ]
                .map(std::mem::take);
                if !(opened || owes_database || met_dis) || !circuit.has_neighbors(level) {
                    continue;
                }
                // ISO 10589 section 7.3.17. On a LAN the DIS's CSNPs will call for other systems'
                // LSPs, but ours need not wait for them.
                let owes_all = owes_database || (opened && !circuit.is_lan());
                let lsdb = &self.databases[level];
                for lsp in lsdb
                    .of_system(self.config.net.system)
                    .take_while(|_| opened)
                {
                    circuit.repeat(now, &mut self.random, level, lsp.received.id);
                }
                let state = &mut circuit.level[level];
                for lsp in lsdb.range(..).take_while(|_| owes_all) {
                    state.flooding.send(lsp.received.id);
                }
                if met_dis && state.election.lan_id.is_some() && !state.election.is_dis {
                    for entry in self.recovery.psnp_requests(&self.config, level, lsdb) {
                        state.flooding.set_ssn_now(now, entry, self.config.max_lsps);
                    }
                }
            }
        }
        if changed {
            self.topology_changed(now);
        }
    }

    fn topology_changed(&mut self, now: Time) {
        self.own.stale = true;
        self.recovery.revision += 1;
        for level in self.config.levels.iter() {
            self.decision.spf[level].request(now);
        }
    }
}
