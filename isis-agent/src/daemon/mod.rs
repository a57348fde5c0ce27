//! Starts the subsystems, joins them, and stops them.
//!
//! IS-IS, the rule engine and the dataplane each have a thread. BGP, the metrics, signals and the
//! control socket's listener share this one.

pub mod control;
mod load;
pub mod metrics;
mod reload;
mod requests;
mod state_dir;
pub(crate) mod warnings;

use std::convert::Infallible;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::Context;
use reload::{Reloader, Setup};
use requests::Daemon;
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::task::spawn_blocking;
use tracing::{error, info, warn};

use crate::bgp;
use crate::config::Config;
use crate::isis;
use crate::rules::engine::{self, Engine};
use crate::rules::store::Store;
use crate::sys::{heap, log, supervision};

/// BGP changes that may wait for the engine. Beyond them, TCP holds the peer back.
const BGP_BACKLOG: u32 = 1 << 16;
/// How often BGP sessions are asked for End-of-RIB, until all have sent it.
const END_OF_RIB_POLL: Duration = Duration::from_millis(200);

/// Runs until SIGTERM or SIGINT. A panic in any thread or task ends the process.
pub fn run(config_path: PathBuf, socket: Option<PathBuf>) -> anyhow::Result<()> {
    supervision::exit_on_panic();
    heap::map_large_blocks();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let outcome = runtime.block_on(serve(config_path, socket));
    // A slow control client must not hold up the exit.
    runtime.shutdown_timeout(Duration::from_secs(1));
    outcome
}

async fn serve(config_path: PathBuf, socket: Option<PathBuf>) -> anyhow::Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hangup = signal(SignalKind::hangup())?;
    // A file-size limit is then an error of the write, like a full disk, and does not end the process.
    let _too_large = signal(SignalKind::from_raw(libc::SIGXFSZ))?;

    let config = Config::load(&config_path)?;
    let _lock = state_dir::lock(&config.state_dir)?;
    let Setup {
        config,
        file_rules,
        lists,
        warnings,
        loading,
    } = Setup::read(config, true)?;
    for report in warnings {
        warn!(report, "the rules file or a list has warnings");
    }
    let server = control::Server::bind(socket.as_deref().unwrap_or(&config.socket))?;
    let store = Store::open(&config.state_dir)?;
    if let Some(damage) = store.damage() {
        error!("{damage}");
    }

    let (engine, inbox) = engine::channel();
    let waker = engine.clone();
    let wake = move || waker.tell(Engine::hear_isis);
    let speaker = isis::Speaker::start(
        &config.isis,
        config.flowspec.codes.tlv,
        &config.state_dir,
        wake,
    )?;
    let (bgp, batches) = bgp::Speaker::new();
    let daemon = Daemon {
        engine,
        speaker,
        bgp,
        started: Instant::now(),
        config: Arc::new(Mutex::new(Arc::new(config.clone()))),
    };
    let metrics = daemon.metrics_server();
    metrics.configure(config.metrics.as_ref()).await?;
    daemon.bgp.configure(config.bgp.as_ref()).await?;

    let started = Engine::start(&config, file_rules, lists, store, daemon.speaker.clone())?;
    drop(loading);
    let (ended, engine_ended) = oneshot::channel();
    std::thread::Builder::new()
        .name("rules".into())
        .spawn(move || {
            started.run(inbox);
            let _ = ended.send(());
        })?;
    // Only now, so that the first LSPs that neighbours see hold every rule.
    daemon.speaker.enable();
    info!(version = env!("CARGO_PKG_VERSION"), system = %config.isis.system_id(), "started");
    notify(NotifyState::Ready);

    let runtime = tokio::runtime::Handle::current();
    let reloader = Reloader {
        path: config_path,
        daemon: daemon.clone(),
        metrics,
        runtime,
    };
    let reloader = Arc::new(Mutex::new(reloader));
    let answer = {
        let (daemon, reloader) = (daemon.clone(), Arc::clone(&reloader));
        move |request, responder: control::Responder<'_>| {
            daemon.answer(request, responder, &reloader)
        }
    };
    let reloads = async {
        while hangup.recv().await.is_some() {
            let reloader = Arc::clone(&reloader);
            // The outcome is logged.
            let _ = spawn_blocking(move || reload::reload(&reloader)).await;
        }
    };
    tokio::select! {
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
        () = reloads => {}
        () = forward_bgp(batches, &daemon) => {}
        never = watchdog(&daemon) => match never {},
        Err(error) = server.serve(answer) => return Err(error).context("the control socket failed"),
    }
    log::make_room_for_last_lines();

    notify(NotifyState::Stopping);
    daemon.engine.tell(|engine| match engine.dataplane() {
        Some(dataplane) => dataplane.log_stop(),
        None => info!("stopping"),
    });
    // The engine goes first, or it would withdraw the rules of each session that is then closed.
    daemon.engine.stop();
    let _ = engine_ended.await;
    daemon.bgp.shutdown().await;
    daemon.speaker.shutdown();
    Ok(())
}

async fn forward_bgp(mut batches: mpsc::Receiver<bgp::Batch>, daemon: &Daemon) {
    let backlog = Arc::new(Semaphore::new(BGP_BACKLOG as usize));
    let mut poll = tokio::time::interval(END_OF_RIB_POLL);
    let mut in_step = false;
    loop {
        tokio::select! {
            batch = batches.recv() => {
                let Some(batch) = batch else { return };
                let size = batch.changes.len().clamp(1, BGP_BACKLOG as usize) as u32;
                let permit = Arc::clone(&backlog).acquire_many_owned(size).await;
                daemon.engine.tell(move |engine| {
                    engine.hear_bgp(batch);
                    drop(permit);
                });
            }
            _ = poll.tick(), if !in_step => {
                in_step = daemon.bgp.sessions().iter().all(|session| session.end_of_rib) && batches.is_empty();
                if in_step {
                    daemon.engine.tell(Engine::bgp_is_in_step);
                }
            }
        }
    }
}

/// Tells systemd that all is well, for as long as the engine and IS-IS both answer.
async fn watchdog(daemon: &Daemon) -> Infallible {
    let Some(limit) = sd_notify::watchdog_enabled() else {
        return std::future::pending().await;
    };
    loop {
        let daemon = daemon.clone();
        let probe = move || daemon.engine.ask(|_| ()).map(|()| daemon.speaker.status());
        if let Ok(Ok(_)) = spawn_blocking(probe).await {
            notify(NotifyState::Watchdog);
        }
        tokio::time::sleep(limit / 4).await;
    }
}

/// Does nothing unless systemd started us.
fn notify(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(&[state]) {
        warn!(%error, "cannot notify systemd");
    }
}
