//! `run`: the daemon.

use std::io::IsTerminal;
use std::path::PathBuf;

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::sys::log;

#[derive(clap::Args)]
pub struct Args {
    /// The configuration file
    #[arg(long, value_name = "FILE", default_value = crate::config::DEFAULT_PATH)]
    config: PathBuf,
    /// How log lines are written to standard error
    #[arg(long, value_enum, default_value = "text")]
    log_format: LogFormat,
    /// The least severe lines to log: error, warn, info, debug or trace
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log_level: LevelFilter,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum LogFormat {
    /// A message and its key=value fields
    Text,
    /// One object a line
    Json,
}

/// `socket` overrides the configuration's.
pub fn run(args: Args, socket: Option<PathBuf>) -> anyhow::Result<()> {
    // Libraries warn of things that an operator can do nothing about, such as new netlink attributes.
    let libraries = match args.log_level {
        LevelFilter::TRACE => LevelFilter::DEBUG,
        level => level.min(LevelFilter::ERROR),
    };
    let filter = Targets::new()
        .with_default(libraries)
        .with_target("isis_", args.log_level);
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(|| log::Writer)
        .log_internal_errors(false);
    let lines = match args.log_format {
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
        LogFormat::Text => lines
            .with_target(false)
            .with_ansi(std::io::stderr().is_terminal())
            .boxed(),
    };
    tracing_subscriber::registry()
        .with(lines)
        .with(filter)
        .init();
    log::start()?;
    crate::daemon::run(args.config, socket).inspect_err(|_| log::make_room_for_last_lines())
}
