//! `show rules`.

use std::collections::HashMap;
use std::io::{self, Write};
use std::net::IpAddr;

use ipnet::IpNet;
use isis_flowspec::RuleId;

use crate::cli::commands::table::Table;
use crate::rules::snapshot::{RuleQuery, RuleRow, RuleState};

#[derive(clap::Args)]
pub struct Args {
    /// Only rules in these states
    #[arg(long, value_enum, value_delimiter = ',', ignore_case = true)]
    state: Vec<RuleState>,
    /// Only rules from a system ID or hostname, or from command, local, file, list, bgp, isis or inherited
    #[arg(long)]
    origin: Option<String>,
    /// Only the rules of the [[list]] with this file, by its path or its name
    #[arg(long, value_name = "FILE")]
    list: Option<String>,
    /// Only rules whose destination or source overlaps this address or prefix, and those for any address
    #[arg(long, value_parser = address)]
    address: Option<IpNet>,
    /// Only the rules with these IDs
    #[arg(long, value_delimiter = ',')]
    id: Vec<RuleId>,
    /// Most packets first
    #[arg(long)]
    busiest: bool,
    /// At most this many
    #[arg(long, value_name = "COUNT")]
    limit: Option<usize>,
}

impl Args {
    pub fn query(self) -> RuleQuery {
        let Self {
            state,
            origin,
            list,
            address,
            id,
            busiest,
            limit,
        } = self;
        RuleQuery {
            states: state,
            ids: id,
            origin,
            list,
            address,
            busiest,
            limit,
        }
    }
}

fn address(text: &str) -> Result<IpNet, &'static str> {
    let host = |_| text.parse::<IpAddr>().map(IpNet::from);
    text.parse()
        .or_else(host)
        .map_err(|_| "write an address or a prefix, such as 203.0.113.0/24")
}

pub fn table(
    rows: Vec<RuleRow>,
    hostnames: HashMap<String, String>,
    out: &mut dyn Write,
) -> io::Result<()> {
    let mut table = Table::new(&[
        "ID", "STATE", "FROM", ">PACKETS", ">BYTES", ">DROPPED", "RULE",
    ]);
    for row in rows {
        let from = match (row.source.as_str(), &row.via) {
            ("isis", _) => hostnames.get(&row.origin).unwrap_or(&row.origin).clone(),
            ("list", Some(file)) => format!("list {}", file.rsplit('/').next().unwrap_or(file)),
            (source, Some(peer)) => format!("{source} {peer}"),
            (source, None) => source.into(),
        };
        // As comments, so that the whole cell can be given to `rule add`.
        let notes = row
            .reason
            .into_iter()
            .chain(row.expires.map(|time| format!("until {time}")));
        let rule = notes.fold(row.rule, |rule, note| format!("{rule}  # {note}"));
        table.row(&[
            &row.id,
            &row.state,
            &from,
            &row.packets,
            &row.bytes,
            &row.dropped,
            &rule,
        ]);
    }
    table.write(out)
}
