//! `rule add`, `rule del` and `rule load`.

use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use isis_flowspec::RuleId;
use isis_flowspec::text::{self, Source};

use crate::cli::progress::Progress;
use crate::config::error::{BadInput, bad_input, tell};
use crate::config::input;
use crate::daemon::control::{Changed, Client, Content, Extension, Load, Request};
use crate::rules::list;
use crate::rules::review;

#[derive(clap::Subcommand)]
pub enum Action {
    /// Announce a rule; the same filter again replaces its actions
    #[command(
        after_help = "Example:\n  isis-agent rule add --for 10m match destination 203.0.113.7 protocol udp source-port 53 then discard"
    )]
    Add {
        /// Withdraw it after this long, as in 90s, 10m or 2h
        #[arg(long = "for", value_name = "TIME", value_parser = lifetime)]
        lifetime: Option<Duration>,
        /// Enforce it here only
        #[arg(long)]
        local: bool,
        #[command(flatten)]
        rule: RuleWords,
    },
    /// Withdraw a rule, by its text (`then` may be left out) or its ID
    Del {
        #[command(flatten)]
        rule: RuleWords,
    },
    /// Replace all rules given by command with those of a file or a list, in one step
    #[command(
        after_help = "Examples:\n  isis-agent rule load --add --for 1h rules.txt\n  isis-agent rule load --local --each 'match source {} then discard' drop.txt"
    )]
    Load(LoadArgs),
}

#[derive(clap::Args)]
pub struct LoadArgs {
    /// Keep the rules that stand, and add these to them
    #[arg(long)]
    add: bool,
    /// Withdraw these after this long, as in 90s, 10m or 2h
    #[arg(long = "for", value_name = "TIME", value_parser = lifetime)]
    lifetime: Option<Duration>,
    /// Enforce them here only
    #[arg(long)]
    local: bool,
    /// The file is a block list: make this rule of each entry, which `{}` stands for
    #[arg(long, value_name = "TEMPLATE")]
    each: Option<String>,
    /// With --each: the column or JSON field that holds the addresses, by its name or number
    #[arg(long, value_name = "NAME", requires = "each")]
    field: Option<String>,
    /// One rule a line, or a list; `-` is standard input
    file: PathBuf,
}

impl LoadArgs {
    fn request(&self, source: &Source, content: Content) -> Extension {
        Extension::LoadRules(Load {
            name: source.name().into(),
            content,
            local: self.local,
            add: self.add,
            lifetime: self.lifetime,
        })
    }
}

#[derive(clap::Args)]
pub struct RuleWords {
    /// As GoBGP takes it
    #[arg(short = 'a', long, hide = true)]
    address_family: Option<String>,
    /// In GoBGP's or ExaBGP's syntax; quote the words that have <, >, & or !
    #[arg(required = true, value_name = "RULE", allow_negative_numbers = true)]
    words: Vec<String>,
}

impl RuleWords {
    fn source(&self) -> Source {
        let family = self
            .address_family
            .iter()
            .map(|family| format!("-a {family} "));
        Source::new(
            "rule",
            String::from_iter(family.chain([self.words.join(" ")])),
        )
    }
}

fn lifetime(text: &str) -> Result<Duration, String> {
    match crate::config::parse_duration(text)? {
        Duration::ZERO => Err("the time must be more than zero".into()),
        duration => Ok(duration),
    }
}

pub fn run(action: Action, client: &Client) -> anyhow::Result<()> {
    let request = match action {
        Action::Add {
            lifetime,
            local,
            rule,
        } => {
            let source = rule.source();
            // Only the daemon knows its `[bgp.redirect]`.
            let mut parsed = review::parse(&source, local, &text::anywhere);
            review::single_rules(&mut parsed);
            if input::accept(&source, parsed, tell)?.is_empty() {
                return Err(bad_input("there is no rule to add"));
            }
            Request::Add {
                text: source.text().into(),
                local,
                lifetime,
            }
        }
        Action::Del { rule } => Request::Delete(ids_of(&rule.source())?),
        Action::Load(args) => {
            return report(match &args.each {
                Some(rule) => load_list(rule, &args, client)?,
                None => load_rules(&args, client)?,
            });
        }
    };
    report(client.request(&request)?)
}

/// A longer file is checked before it is sent, so that junk does not cost the daemon its memory.
const LONGEST_UNCHECKED: usize = 48 << 20;

/// Usually only the daemon reads the rules, since there may be very many.
fn load_rules(args: &LoadArgs, client: &Client) -> anyhow::Result<Changed> {
    let (source, local) = (input::read_source(&args.file)?, args.local);
    let check = || {
        input::accept(
            &source,
            review::parse(&source, local, &text::anywhere),
            drop,
        )
    };
    if source.text().len() > LONGEST_UNCHECKED {
        check()?;
    }
    let text = source.text().into();
    let outcome = match (args.add, args.lifetime) {
        // A daemon of any release knows this request.
        (false, None) => client.request(&Request::Load {
            name: source.name().into(),
            text,
            local,
        }),
        _ => client.extension(&args.request(&source, Content::Rules(text))),
    };
    if outcome.as_ref().is_err_and(|error| !error.is::<BadInput>()) {
        // Bad rules are bad input even if there is no daemon to say so.
        check()?;
    }
    outcome
}

fn load_list(rule: &str, args: &LoadArgs, client: &Client) -> anyhow::Result<Changed> {
    list::template(rule, args.local, &text::anywhere, tell)?;
    let source = list::read_source(&args.file)?;
    let progress = Progress::of(&source);
    let (rule, entries) = (
        rule.into(),
        progress.entries(&source, args.field.as_deref())?,
    );
    progress.wait(format!("putting {} entries in force", entries.len()));
    client.extension(&args.request(&source, Content::Each { rule, entries }))
}

fn report(Changed { ids, warnings }: Changed) -> anyhow::Result<()> {
    warnings.iter().for_each(tell);
    ids.iter()
        .try_for_each(|id| writeln!(std::io::stdout(), "{id}"))?;
    Ok(())
}

fn ids_of(source: &Source) -> anyhow::Result<Vec<RuleId>> {
    let words = source.text().split_whitespace();
    let ids: Vec<_> = if words
        .clone()
        .all(|word| word.bytes().all(|byte| byte.is_ascii_hexdigit()))
    {
        words
            .map(|word| word.parse().map_err(bad_input))
            .collect::<Result<_, _>>()?
    } else {
        let rules = input::accept(source, text::parse_filters(source.text()), tell)?;
        rules.iter().map(|rule| rule.id()).collect()
    };
    if ids.is_empty() {
        return Err(bad_input("there is no rule to withdraw"));
    }
    Ok(ids)
}
