//! `show`: tables for people, JSON for scripts.

mod bgp;
mod dataplane;
mod isis;
mod rules;
mod status;

use std::io::{self, BufWriter, Write};

use isis_flowspec::text::printable;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::daemon::control::{Client, Request};
use crate::daemon::warnings;
use crate::rules::snapshot::Status;

#[derive(clap::Args)]
pub struct Args {
    /// Print JSON in place of a table
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    subject: Subject,
}

#[derive(clap::Subcommand)]
enum Subject {
    /// A summary, and anything that is wrong
    Status,
    /// IS-IS adjacencies
    #[command(alias = "neighbours")]
    Neighbors,
    /// The link-state database
    Database,
    /// The results of SPF
    Routes,
    /// Rules in order of precedence, with their states and counters
    Rules(rules::Args),
    /// Packets, rule changes and every reason to discard a PDU
    Counters,
}

pub fn run(Args { json, subject }: Args, client: &Client) -> anyhow::Result<()> {
    let show = Show { client, json };
    match subject {
        Subject::Status => show.print(Request::Status, status::status),
        Subject::Neighbors => show.print(Request::Neighbors, |neighbors, out| {
            // The status's problems often explain a missing neighbour.
            let status = client.request::<Status>(&Request::Status).ok();
            isis::neighbors(neighbors, out)?;
            let problems = status.iter().flat_map(|status| &status.isis.problems);
            problems
                .map(warnings::of_isis)
                .try_for_each(|problem| writeln!(out, "Warning: {}", printable(&problem)))
        }),
        Subject::Database => show.print(Request::Database, isis::database),
        Subject::Routes => show.print(Request::Routes, isis::routes),
        Subject::Counters => show.print(Request::Counters, status::counters),
        Subject::Rules(args) => show.print(Request::Rules(args.query()), |rows, out| {
            // Hostnames only make the table nicer.
            rules::table(
                rows,
                client.request(&Request::Hostnames).unwrap_or_default(),
                out,
            )
        }),
    }
}

struct Show<'a> {
    client: &'a Client,
    json: bool,
}

impl Show<'_> {
    fn print<T: Serialize + DeserializeOwned>(
        &self,
        request: Request,
        table: impl FnOnce(T, &mut dyn Write) -> io::Result<()>,
    ) -> anyhow::Result<()> {
        let answer = self.client.request(&request)?;
        let mut out = BufWriter::with_capacity(1 << 16, io::stdout().lock());
        if self.json {
            serde_json::to_writer_pretty(&mut out, &answer)?;
            writeln!(out)?;
        } else {
            table(answer, &mut out)?;
        }
        Ok(out.flush()?)
    }
}

/// The two largest units of a time, as in `3h 5m`.
fn span(seconds: u64) -> String {
    let whole = humantime::format_duration(std::time::Duration::from_secs(seconds)).to_string();
    whole.split(' ').take(2).collect::<Vec<_>>().join(" ")
}

fn list(items: impl IntoIterator<Item = impl ToString>) -> String {
    items
        .into_iter()
        .map(|item| item.to_string())
        .collect::<Vec<_>>()
        .join(", ")
}

/// The names of the flags that are set.
fn flags<const N: usize>(all: [(bool, &str); N]) -> String {
    list(
        all.into_iter()
            .filter_map(|(set, name)| set.then_some(name)),
    )
}

/// The word that JSON has for a value.
fn word(value: impl Serialize) -> String {
    serde_json::to_value(value)
        .ok()
        .and_then(|json| json.as_str().map(String::from))
        .unwrap_or_default()
}
