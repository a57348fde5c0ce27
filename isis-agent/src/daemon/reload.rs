//! Reads the configuration, the rules file and the lists, and applies them to a running daemon.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

use isis_flowspec::Rule;
use tracing::{error, info, warn};

use super::Daemon;
use crate::config::input;
use crate::config::{Config, ListConfig};
use crate::daemon::control::Reloaded;
use crate::daemon::metrics;
use crate::rules::engine::Engine;
use crate::rules::kept::{Loading, SavedLists};
use crate::rules::list::{List, Reading};
use crate::rules::{bypass, review};

const ENDED_A_RUN: &str = "the agent ended while it loaded the file, perhaps for lack of memory; \
    `reload` tries again";

/// All that the daemon reads from files, checked.
pub struct Setup {
    pub config: Config,
    pub file_rules: Vec<Rule>,
    pub lists: Vec<Reading>,
    pub warnings: Vec<String>,
    /// To be kept until the lists are in force.
    pub loading: Option<Loading>,
}

impl Setup {
    /// Reads the files that `config` names. A start leaves out the lists that it may not survive.
    pub fn read(config: Config, is_start: bool) -> anyhow::Result<Self> {
        let (mut file_rules, mut warnings) = (Vec::new(), Vec::new());
        if let Some(file) = &config.flowspec.rules_file {
            let source = input::read_source(file)?;
            let mut parsed = review::parse(&source, false, &|target| config.redirect(target));
            review::capacity(&mut parsed, &config);
            file_rules = input::accept(&source, parsed, |report| warnings.push(report))?;
        }
        let saved = SavedLists::new(&config.state_dir);
        let is_suspect = |list: &ListConfig| is_start && saved.may_have_ended_a_run(list);
        let suspects = Vec::from_iter(config.lists.iter().map(is_suspect));
        // The last run's note stays until a reload has shown that they can be loaded.
        let needs_note = !config.lists.is_empty() && !suspects.contains(&true);
        let loading = needs_note.then(|| saved.begin_loading()).flatten();
        let read = |(list, is_suspect): (&ListConfig, bool)| Reading {
            config: list.clone(),
            outcome: match is_suspect {
                true => Err(ENDED_A_RUN.into()),
                false => (List::read(list, &config, &mut warnings).map(Arc::new))
                    .map_err(|error| format!("{error:#}")),
            },
        };
        let lists: Vec<_> = config.lists.iter().zip(suspects).map(read).collect();
        let sound = lists.iter().filter_map(|list| list.outcome.as_deref().ok());
        warnings.extend(bypass::of_lists(file_rules.iter(), sound));
        Ok(Self {
            config,
            file_rules,
            lists,
            warnings,
            loading,
        })
    }
}

pub struct Reloader {
    pub path: PathBuf,
    pub daemon: Daemon,
    pub metrics: metrics::Server,
    pub runtime: tokio::runtime::Handle,
}

/// Blocks, so it is not for the runtime's own thread.
pub fn reload(reloader: &Mutex<Reloader>) -> anyhow::Result<Reloaded> {
    let outcome = reloader
        .lock()
        .unwrap_or_else(PoisonError::into_inner)
        .reload();
    match &outcome {
        Ok(reloaded) => {
            info!("reloaded the configuration");
            for report in &reloaded.warnings {
                warn!(report, "the reload has warnings");
            }
            for key in &reloaded.needs_restart {
                warn!(
                    key,
                    "this change needs a restart; the old value stays until then"
                );
            }
        }
        Err(fault) => error!(
            error = format!("{fault:#}"),
            "the reload failed, and changed nothing"
        ),
    }
    outcome
}

impl Reloader {
    fn reload(&mut self) -> anyhow::Result<Reloaded> {
        let (running, mut config) = (self.daemon.config(), Config::load(&self.path)?);
        let needs_restart = keep_fixed(&running, &mut config);
        let Setup {
            config,
            file_rules,
            lists,
            mut warnings,
            loading: _loading,
        } = Setup::read(config, false)?;
        let unwise = config.isis.warnings();
        warnings.extend(unwise.iter().map(|warning| format!("warning: {warning}")));
        let applied = self.apply(&config, file_rules, lists);
        // The engine undoes its own part.
        if applied.is_err()
            && let Err(error) = self.listen(&running)
        {
            error!(
                error = format!("{error:#}"),
                "cannot restore the running configuration"
            );
        }
        warnings.extend(applied?);
        self.daemon.set_config(config);
        Ok(Reloaded {
            needs_restart,
            warnings,
        })
    }

    /// The steps that can fail, with those that are cheapest to undo first.
    fn apply(
        &self,
        config: &Config,
        file_rules: Vec<Rule>,
        lists: Vec<Reading>,
    ) -> anyhow::Result<Vec<String>> {
        self.listen(config)?;
        let (running, config) = (self.daemon.config(), config.clone());
        let engine = &self.daemon.engine;
        engine.ask(move |engine| engine.reconfigure([&running, &config], file_rules, lists))??;
        engine.ask_after_review(Engine::finish_reload)
    }

    fn listen(&self, config: &Config) -> anyhow::Result<()> {
        self.runtime.block_on(async {
            self.metrics.configure(config.metrics.as_ref()).await?;
            self.daemon.bgp.configure(config.bgp.as_ref()).await
        })
    }
}

/// Resets the keys that need a restart to their running values, and returns the names of those that
/// had changed.
fn keep_fixed(running: &Config, new: &mut Config) -> Vec<String> {
    fn keep<T: Clone + PartialEq>(key: &str, running: &T, new: &mut T) -> Option<String> {
        (std::mem::replace(new, running.clone()) != *running).then(|| key.to_owned())
    }
    let dataplane = match (&running.dataplane, &mut new.dataplane) {
        (Some(running), Some(new)) => keep("dataplane.pin-dir", &running.pin_dir, &mut new.pin_dir),
        (None, None) => None,
        _ => {
            new.dataplane.clone_from(&running.dataplane);
            Some("dataplane".into())
        }
    };
    let kept = [
        keep("net", &running.isis.net, &mut new.isis.net),
        keep("level", &running.isis.level, &mut new.isis.level),
        keep("socket", &running.socket, &mut new.socket),
        keep("state-dir", &running.state_dir, &mut new.state_dir),
        keep(
            "flowspec.code-points",
            &running.flowspec.codes,
            &mut new.flowspec.codes,
        ),
        dataplane,
    ];
    kept.into_iter().flatten().collect()
}
