//! Answers the control socket and the metrics listener.

use std::sync::{Arc, Mutex};
use std::time::Instant;

use anyhow::Context;
use isis_flowspec::text;
use isis_proto::SystemId;
use tokio::sync::Semaphore;

use super::reload::{Reloader, reload};
use crate::bgp;
use crate::config::Config;
use crate::config::error::bad_input;
use crate::daemon::control::{Content, Extension, GuardRails, Incoming, Load, Request, Responder};
use crate::daemon::{metrics, warnings};
use crate::dataplane::Dataplane;
use crate::isis;
use crate::rules::engine::{self, Command, RuleList};
use crate::rules::explanation::Explanation;
use crate::rules::snapshot::{Counters, RuleQuery, Status};

/// How many clients at a time may hold a copy of all the rules, which bounds their memory.
const MOST_COPIES: usize = 4;

/// The running subsystems. Every method blocks.
#[derive(Clone)]
pub struct Daemon {
    pub engine: engine::Handle,
    pub speaker: isis::Speaker,
    pub bgp: bgp::Speaker,
    pub started: Instant,
    pub config: Arc<Mutex<Arc<Config>>>,
}

impl Daemon {
    pub fn answer(&self, incoming: Incoming, to: Responder<'_>, reloader: &Mutex<Reloader>) {
        let request = match incoming {
            Incoming::Request(request) => request,
            Incoming::Extension(Extension::LoadRules(load)) => return to.send(self.load(load)),
            Incoming::Extension(Extension::Survey(position)) => {
                let batch = self.with_dataplane(move |dataplane| Ok(dataplane.survey(position)));
                return to.send(batch);
            }
            Incoming::Extension(Extension::GuardRails) => return to.send(self.guard_rails()),
        };
        match request {
            Request::Add {
                text,
                local,
                lifetime,
            } => to.send(self.add(text, local, lifetime)),
            Request::Delete(ids) => to.send(self.engine.command(Command::Delete(ids))),
            Request::Load { name, text, local } => to.send(self.load(Load {
                name,
                content: Content::Rules(text),
                local,
                add: false,
                lifetime: None,
            })),
            Request::Reload => to.send(reload(reloader)),
            Request::Status => to.send(self.status()),
            Request::Neighbors => to.send(Ok(self.speaker.neighbors())),
            Request::Database => to.send(Ok(self.speaker.database())),
            Request::Routes => to.send(Ok(self.speaker.routes())),
            Request::Hostnames => to.send(Ok(self.speaker.hostnames())),
            Request::Counters => to.send(self.counters()),
            Request::Rules(query) => with_copy(|| to.send(self.rules(query))),
            Request::Traffic => to.send(self.engine.ask(|engine| engine.traffic()).flatten()),
            Request::Explain { frame } => with_copy(|| {
                // The rules are compiled here, so that the engine is not kept waiting.
                let in_force = self.engine.ask(|engine| engine.in_force());
                to.send(
                    in_force.and_then(|(rules, policy)| Explanation::of(&frame, &rules, &policy)),
                );
            }),
            Request::Capture { session, rule, end } => {
                to.send(self.with_dataplane(move |dataplane| match end {
                    true => dataplane.end_capture(session).map(|()| Vec::new()),
                    false => dataplane.capture(session, rule),
                }));
            }
        }
    }

    fn with_dataplane<T: Send + 'static>(
        &self,
        task: impl FnOnce(&mut Dataplane) -> anyhow::Result<T> + Send + 'static,
    ) -> anyhow::Result<T> {
        self.engine.ask(|engine| {
            task(
                engine
                    .dataplane_mut()
                    .context("this agent has no [dataplane]")?,
            )
        })?
    }

    fn guard_rails(&self) -> anyhow::Result<GuardRails> {
        self.with_dataplane(|dataplane| {
            let policy = dataplane.policy();
            Ok(GuardRails {
                protect: policy.protect.iter().map(ToString::to_string).collect(),
                discard_unparsable: policy.discard_unparsable,
            })
        })
    }

    fn status(&self) -> anyhow::Result<Status> {
        let (isis, bgp, uptime) = (
            self.speaker.status(),
            self.bgp.sessions(),
            self.started.elapsed(),
        );
        let mut status = self.engine.ask(move |engine| {
            let (rules, rules_digest) = engine.states();
            Status {
                version: env!("CARGO_PKG_VERSION").into(),
                uptime: uptime.as_secs(),
                isis,
                rules,
                inherited: engine.inherited(),
                undecided: engine.undecided(),
                warnings: engine.warnings(),
                notices: engine.notices(),
                dataplane: engine.dataplane().map(|dataplane| dataplane.status()),
                bgp,
                lists: engine.list_statuses(),
                rules_digest,
                log_lines_dropped: crate::sys::log::dropped(),
            }
        })?;
        status.warnings = warnings::all(&status);
        Ok(status)
    }

    fn counters(&self) -> anyhow::Result<Counters> {
        let isis = self.speaker.counters();
        self.engine.ask(move |engine| {
            let dataplane = engine
                .dataplane()
                .map(|dataplane| dataplane.totals())
                .transpose()?;
            Ok(Counters {
                isis,
                rules: engine.counters(),
                dataplane,
            })
        })?
    }

    fn rules(&self, query: RuleQuery) -> anyhow::Result<RuleList> {
        let origin = query
            .origin
            .as_deref()
            .map(|name| self.system_named(name))
            .transpose()?
            .flatten();
        self.engine.ask(move |engine| engine.list(&query, origin))?
    }

    /// `None` for the name of a source, such as `bgp`.
    fn system_named(&self, name: &str) -> anyhow::Result<Option<SystemId>> {
        if RuleList::SOURCES
            .iter()
            .any(|source| name.eq_ignore_ascii_case(source))
        {
            return Ok(None);
        }
        if let Ok(system) = name.parse() {
            return Ok(Some(system));
        }
        match self
            .speaker
            .hostnames()
            .into_iter()
            .find(|(_, host)| host.eq_ignore_ascii_case(name))
        {
            Some((system, _)) => Ok(Some(system)),
            None => Err(bad_input(format!(
                "`{}` is no system ID, no known hostname, and none of {}",
                text::printable(name),
                RuleList::SOURCES.join(", ")
            ))),
        }
    }

    pub fn metrics_server(&self) -> metrics::Server {
        let daemon = self.clone();
        metrics::Server::new(move |busiest| {
            let daemon = daemon.clone();
            async move { tokio::task::spawn_blocking(move || daemon.sample(busiest)).await? }
        })
    }

    fn sample(&self, busiest: usize) -> anyhow::Result<metrics::Sample> {
        let states = vec![crate::rules::snapshot::RuleState::Installed];
        let query = RuleQuery {
            states,
            busiest: true,
            limit: Some(busiest),
            ..RuleQuery::default()
        };
        Ok(metrics::Sample {
            status: self.status()?,
            counters: self.counters()?,
            rules: self.rules(query)?.rows().collect(),
        })
    }
}

/// Runs work that holds a copy of the rules, once fewer than [`MOST_COPIES`] others do.
fn with_copy(work: impl FnOnce()) {
    static TURNS: Semaphore = Semaphore::const_new(MOST_COPIES);
    let _turn = tokio::runtime::Handle::current().block_on(TURNS.acquire());
    work();
}
