//! Tries the rules on the traffic, and says what they did.

use std::fmt::{self, Display, Formatter};

use isis_ebpf::walk::fate;
use isis_flowspec::Rule;
use isis_flowspec::compile::shields::is_shield;
use isis_flowspec::compile::{HostClassifier, Policy};
use serde::Serialize;

use super::action::Reason;
use super::plan::{Proposal, plan};
use super::recording::Recording;
use super::sample::Sample;
use crate::cli::top::format::amount;
use crate::rules::explanation::Met;

/// A baseline with fewer packets cannot show a harm of 1%.
const SHORT_BASELINE: f64 = 1000.0;
/// So large a share of the traffic, if it is protected or dropped already, gets a note.
const WORTH_A_NOTE: f64 = 0.05;

/// `suggest --json`. Displayed, it is a rule file.
#[derive(Serialize)]
pub struct Report {
    traffic: Summary,
    baseline: Option<Summary>,
    notes: Vec<String>,
    rules: Vec<RuleReport>,
}

/// Some traffic, and what all the rules do to it.
#[derive(Serialize)]
struct Summary {
    packets: u64,
    seconds: Option<f64>,
    /// By the lengths in the IP headers.
    bytes: u64,
    dropped: u64,
}

#[derive(Serialize)]
struct RuleReport {
    #[serde(flatten)]
    rule: Met,
    attacks: Vec<&'static str>,
    reason: Reason,
    #[serde(flatten)]
    effect: Effect,
    baseline: Option<Effect>,
}

/// What meets one rule.
#[derive(Clone, Copy, Serialize)]
struct Effect {
    packets: u64,
    bytes: u64,
    dropped: u64,
    packet_share: f64,
    bit_share: f64,
}

/// Traffic with its sample.
pub struct Input {
    recording: Recording,
    sample: Sample,
}

impl Input {
    /// # Errors
    /// If the recording cannot be read.
    pub fn read(mut recording: Recording, policy: &Policy) -> anyhow::Result<Self> {
        let sample = Sample::draw(&mut recording, policy)?;
        Ok(Self { recording, sample })
    }

    /// For a caller that draws on the terminal itself.
    pub fn hide_progress(&mut self) {
        if let Recording::File { shows_progress, .. } = &mut self.recording {
            *shows_progress = false;
        }
    }

    /// Whether it has a packet that a rule could match.
    pub fn is_usable(&self) -> bool {
        !self.sample.headers.is_empty()
    }

    /// Runs every frame through the code that `replay` runs.
    fn replay(
        &mut self,
        rules: &[Rule],
        policy: &Policy,
    ) -> anyhow::Result<(Summary, Vec<Effect>)> {
        let mut classifier = HostClassifier::new(rules, policy)?;
        let one_in = self.recording.one_in();
        let (mut packets, mut bytes, mut dropped) = (0, 0, 0);
        self.recording.for_each(|mut frame| {
            // One packet in N meets a rate limit as all would if time ran N times as fast.
            frame.time /= one_in;
            packets += u64::from(one_in);
            bytes += u64::from(one_in) * frame.ip_length();
            dropped +=
                u64::from(one_in) * u64::from(frame.run(&mut classifier).fate.has(fate::DROP));
        })?;
        let effect = |at| {
            let counts = classifier.counters(at);
            let [met, met_bytes, dropped] =
                [counts.packets, counts.bytes, counts.dropped].map(|n| n * u64::from(one_in));
            Effect {
                packets: met,
                bytes: met_bytes,
                dropped,
                packet_share: share(met, packets),
                bit_share: share(met_bytes, bytes),
            }
        };
        let summary = Summary {
            packets,
            seconds: self.sample.duration.map(|time| time.as_secs_f64()),
            bytes,
            dropped,
        };
        Ok((summary, (0..rules.len()).map(effect).collect()))
    }
}

impl Report {
    /// Finds the rules for `present`, and tries them on both inputs.
    ///
    /// # Errors
    /// If an input cannot be read again.
    pub fn new(
        present: &mut Input,
        baseline: Option<&mut Input>,
        policy: &Policy,
    ) -> anyhow::Result<Self> {
        let ordinary = baseline.as_ref().map(|baseline| &baseline.sample);
        let proposals = match present.is_usable() {
            true => plan(&present.sample, ordinary)?,
            false => Vec::new(),
        };
        let mut notes = notes(present, ordinary);
        let rules = Vec::from_iter(proposals.iter().map(|proposal| proposal.rule.clone()));
        if rules.iter().any(|rule| is_shield(&rule.actions)) {
            notes.push(
                "A rate limit comes before a block list in FlowSpec's order, so it lets listed \
                 sources through. If you use such a list, add `continue` to the limit's actions."
                    .into(),
            );
        }
        let (traffic, effects) = present.replay(&rules, policy)?;
        let baseline = baseline.map(|baseline| baseline.replay(&rules, policy));
        let (baseline, on_baseline) = baseline.transpose()?.unzip();
        let report = |(at, proposal): (usize, Proposal)| RuleReport {
            rule: Met::from(&proposal.rule),
            attacks: proposal.names,
            reason: proposal.reason,
            effect: effects[at],
            baseline: on_baseline.as_ref().map(|effects| effects[at]),
        };
        let mut rules = Vec::from_iter(proposals.into_iter().enumerate().map(report));
        rules.sort_by_key(|rule| std::cmp::Reverse(rule.effect.packets));
        Ok(Self {
            traffic,
            baseline,
            notes,
            rules,
        })
    }
}

fn notes(input: &Input, baseline: Option<&Sample>) -> Vec<String> {
    let (present, mut notes) = (&input.sample, Vec::new());
    if let one_in @ 2.. = input.recording.one_in() {
        notes.push(format!(
            "The figures are estimates from one packet in {one_in}."
        ));
    }
    if input.recording.already_dropped() >= WORTH_A_NOTE {
        let dropped = Percent(input.recording.already_dropped());
        notes.push(format!(
            "The rules in force already drop {dropped} of these packets."
        ));
    }
    match baseline {
        None => notes.push(
            "There is no baseline, so this rests on what attacks usually look like, and prefers \
             rate limits to discards. Give --baseline a capture of ordinary traffic for better rules."
                .into(),
        ),
        Some(baseline) if baseline.packets < SHORT_BASELINE => notes.push(
            "The baseline is short, so the rules may match honest traffic that it lacks.".into(),
        ),
        Some(_) => {}
    }
    let lacks_times = |sample: &Sample| sample.duration.is_none() && sample.packets > 1.0;
    if lacks_times(present) || baseline.is_some_and(lacks_times) {
        notes.push(
            "A capture has no times, so only shares were compared. Check any rate limit: it takes \
             such a capture to have lasted a second."
                .into(),
        );
    }
    if present.protected >= WORTH_A_NOTE {
        notes.push(format!(
            "`protect` matches {} of the packets, and no rule can stop those.",
            Percent(present.protected)
        ));
    }
    notes
}

fn share(part: u64, whole: u64) -> f64 {
    part as f64 / whole.max(1) as f64
}

struct Percent(f64);

impl Display for Percent {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match 100.0 * self.0 {
            0.0 => f.write_str("0%"),
            ..0.01 => f.write_str("under 0.01%"),
            percent @ ..1.0 => write!(f, "{percent:.2}%"),
            percent => write!(f, "{percent:.1}%"),
        }
    }
}

impl Display for Summary {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{} packets", self.packets)?;
        let Some(seconds) = self.seconds else {
            return Ok(());
        };
        let [packets, bits] = [self.packets, 8 * self.bytes].map(|n| amount(n as f64 / seconds));
        write!(f, " in {seconds:.1} s, {packets} packets/s, {bits} bits/s")
    }
}

/// Writes `text` as comment lines that fit a terminal.
fn comment(f: &mut Formatter<'_>, text: &str) -> fmt::Result {
    const WIDTH: usize = 100;
    let mut line = String::from("#");
    for word in text.split(' ') {
        if line.len() + 1 + word.len() > WIDTH {
            writeln!(f, "{}", std::mem::replace(&mut line, "#".into()))?;
        }
        line.extend([" ", word]);
    }
    writeln!(f, "{line}")
}

impl Display for Report {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(f, "# Traffic:  {}", self.traffic)?;
        if let Some(baseline) = &self.baseline {
            writeln!(f, "# Baseline: {baseline}")?;
        }
        (self.notes.iter()).try_for_each(|note| comment(f, note))?;
        if self.rules.is_empty() {
            return writeln!(f, "# No attack found.");
        }
        let dropped = |summary: &Summary| Percent(share(summary.dropped, summary.packets));
        write!(
            f,
            "# In all, this drops {} of the traffic",
            dropped(&self.traffic)
        )?;
        if let Some(baseline) = &self.baseline {
            write!(f, " and {} of the baseline", dropped(baseline))?;
        }
        writeln!(f, ".")?;

        for rule in &self.rules {
            let name = match rule.attacks.is_empty() {
                true => "Flood".into(),
                false => rule.attacks.join(", "),
            };
            let (packets, bits) = (rule.effect.packet_share, rule.effect.bit_share);
            let (packets, bits) = (Percent(packets), Percent(bits));
            writeln!(f, "\n# {name}: {packets} of packets, {bits} of bits.")?;
            if let Some((effect, all)) = rule.baseline.zip(self.baseline.as_ref()) {
                let Effect {
                    packets, dropped, ..
                } = effect;
                let (met, lost) = (
                    Percent(effect.packet_share),
                    Percent(share(dropped, all.packets)),
                );
                writeln!(
                    f,
                    "# In the baseline it matches {packets} packets ({met}) and drops {dropped} ({lost})."
                )?;
            }
            if let Some(text) = rule.reason.in_words() {
                comment(f, text)?;
            }
            writeln!(f, "{}", rule.rule.rule)?;
        }
        Ok(())
    }
}

impl Reason {
    fn in_words(self) -> Option<&'static str> {
        match self {
            Self::Distinct | Self::NoBaseline => None,
            Self::HeavySources => Some(
                "Headers cannot tell this attack from honest traffic, but its sources send far more \
                 than honest ones, so each source gets a rate limit of its own.",
            ),
            Self::Inseparable => Some(
                "Headers cannot tell this attack from honest traffic, so this is a rate limit. \
                 While the attack lasts, the limit drops honest packets that it matches too.",
            ),
        }
    }
}
