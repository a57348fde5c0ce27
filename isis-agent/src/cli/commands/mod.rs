//! The command line. Each command's arguments and body have a file of their own.

mod capture;
mod check;
mod decode;
mod detach;
mod explain;
mod generate;
mod reload;
mod replay;
mod rule;
mod run;
mod show;
mod table;
mod top;

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use isis_flowspec::text::gobgp;

use crate::cli::suggest;
use crate::daemon::control::Client;

/// Floods FlowSpec rules in IS-IS and enforces them in XDP
#[derive(Parser)]
#[command(
    name = "isis-agent",
    version,
    after_help = "Exit status: 0 done, 1 failed, 2 bad input."
)]
struct Cli {
    /// The daemon's control socket [default: /run/isis-agent/control.sock]
    #[arg(long, global = true, value_name = "PATH")]
    socket: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the daemon, in the foreground
    Run(run::Args),
    /// Apply a changed configuration, rules file and lists, as SIGHUP does
    Reload,
    /// Validate a configuration, rules and lists without a daemon
    Check(check::Args),
    /// Add, withdraw or replace rules
    #[command(subcommand)]
    Rule(rule::Action),
    /// Show the daemon's state
    Show(show::Args),
    /// Tell which rules a packet meets, and its fate
    Explain(explain::Args),
    /// Tell what rules would do to the packets of a capture
    Replay(replay::Args),
    /// Print the rules that would stop an attack, without announcing them
    Suggest(suggest::Args),
    /// Print the IS-IS PDUs of a capture, FlowSpec included
    Decode(decode::Args),
    /// Save sampled packets as pcapng, each with its rule and verdict
    Capture(capture::Args),
    /// Watch live rates for each rule
    Top(top::Args),
    /// Remove the XDP program and its pins, which stay when the daemon stops
    Detach(detach::Args),
    /// Write the man pages and shell completions, for packaging
    #[command(hide = true)]
    Generate(generate::Args),
}

/// The process's arguments. A pasted `gobgp` command has options that are not ours, so each gets a
/// leading blank, which makes clap take it as a word of the rule.
fn arguments() -> impl Iterator<Item = OsString> {
    let (mut takes_rule, mut in_gobgp) = (false, false);
    std::env::args_os().map(move |argument| match argument.to_str() {
        Some(word) if in_gobgp && gobgp::is_option(word) => format!(" {word}").into(),
        word => {
            in_gobgp |= takes_rule && word.is_some_and(gobgp::is_program);
            takes_rule |= matches!(word, Some("rule" | "check"));
            argument
        }
    })
}

/// Runs the command that the process was given.
pub fn main() -> ExitCode {
    let Cli { socket, command } = Cli::parse_from(arguments());
    let client = Client::new(socket.as_deref());
    let outcome = match command {
        Command::Run(args) => run::run(args, socket),
        Command::Reload => reload::run(&client),
        Command::Check(args) => check::run(args),
        Command::Rule(action) => rule::run(action, &client),
        Command::Show(args) => show::run(args, &client),
        Command::Explain(args) => explain::run(args, &client),
        Command::Replay(args) => replay::run(args),
        Command::Suggest(args) => suggest::run(args, &client),
        Command::Decode(args) => decode::run(args),
        Command::Capture(args) => capture::run(args, &client),
        Command::Top(args) => top::run(args, &client),
        Command::Detach(args) => detach::run(args),
        Command::Generate(args) => generate::run(args),
    };
    let status = outcome.map_or_else(
        |error| crate::config::error::report(&error),
        |()| ExitCode::SUCCESS,
    );
    crate::sys::log::finish();
    status
}
