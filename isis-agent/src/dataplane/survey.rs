//! Samples of all arriving packets, which the classifier takes while anyone asks for them.

use std::collections::VecDeque;
use std::mem::offset_of;
use std::time::{Duration, Instant};

use anyhow::Result;
use isis_ebpf::maps::Sample;
use isis_ebpf::survey::{SURVEYED_PER_SECOND, Sampling};
use isis_flowspec::compile::Policy;
use serde::{Deserialize, Serialize};

use super::pins::{self, Pins};
use super::{Dataplane, Verdict};
use crate::sys::bpf::Memory;

/// Sampling ends when nobody has asked for this long.
const LEASE: Duration = Duration::from_secs(2);
/// How often the chance of a sample may rise.
const REVIEW_INTERVAL: Duration = Duration::from_millis(500);
/// More than can come within a lease.
const MAX_KEPT: usize = 32_768;
const KEPT_OCTETS: usize = 128;

/// The words of [`Sampling`] that the agent writes.
const ROUND: u32 = (offset_of!(Sampling, round) / size_of::<u64>()) as u32;
const UNTIL: u32 = (offset_of!(Sampling, until) / size_of::<u64>()) as u32;
const HALVINGS: u32 = (offset_of!(Sampling, survey.halvings) / size_of::<u64>()) as u32;

/// The start of a frame, as it arrived.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct SurveyedPacket {
    /// Since the host started.
    pub time: Duration,
    /// How many packets it stands for: a power of two.
    pub one_in: u32,
    pub verdict: Verdict,
    pub length: u32,
    #[serde(with = "hex")]
    pub start: Vec<u8>,
}

/// How far a client has read. Any number of clients can read the same samples.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct SurveyPosition {
    /// Names one unbroken time of sampling.
    run: u64,
    packets: u64,
    elapsed: Duration,
}

/// What was sampled after some position.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct SurveyBatch {
    pub packets: Vec<SurveyedPacket>,
    /// In how long a time they came.
    pub duration: Duration,
    pub position: SurveyPosition,
}

pub struct Survey {
    /// The `survey` map.
    words: Memory<u64>,
    /// `None` while nothing is sampled.
    run: Option<Run>,
}

struct Run {
    id: u64,
    started: Instant,
    polled: Instant,
    /// The newest of the `received` packets.
    kept: VecDeque<SurveyedPacket>,
    received: u64,
    /// When the chance was last looked at, and how many packets had come.
    reviewed: (Instant, u64),
}

impl Dataplane {
    /// Starts or prolongs the sampling, and gives what has come after `position`.
    pub(crate) fn survey(&self, position: Option<SurveyPosition>) -> SurveyBatch {
        self.watcher.lock().samples.survey.poll(position)
    }

    /// The guard rails in force.
    pub(crate) fn policy(&self) -> &Policy {
        &self.settings.policy
    }
}

impl Survey {
    pub fn open(pins: &Pins) -> Result<Self> {
        let words = pins.array(pins::SURVEY)?.memory()?;
        Ok(Self { words, run: None })
    }

    fn poll(&mut self, position: Option<SurveyPosition>) -> SurveyBatch {
        let (now, words) = (Instant::now(), &self.words);
        words.set(UNTIL, 0);
        // The program ends the sampling by itself if the agent stalls.
        self.run.take_if(|_| words.get(ROUND) == 0);
        let run = self.run.get_or_insert_with(|| {
            start_round(words, 0);
            Run {
                id: fastrand::u64(..),
                started: now,
                polled: now,
                kept: VecDeque::new(),
                received: 0,
                reviewed: (now, 0),
            }
        });
        run.polled = now;
        let (doublings, halvings) = (run.review(), words.get(HALVINGS));
        if doublings > 0 && halvings > 0 {
            start_round(words, halvings.saturating_sub(doublings));
        }
        run.batch_after(position)
    }

    pub fn receive(&mut self, sample: &Sample) {
        let Some(run) = &mut self.run else {
            return;
        };
        if run.kept.len() == MAX_KEPT {
            run.kept.pop_front();
        }
        run.received += 1;
        run.kept.push_back(SurveyedPacket {
            time: Duration::from_nanos(sample.time),
            one_in: sample.rule_id as u32,
            verdict: Verdict::of(sample),
            length: sample.frame_length,
            start: sample.frame[..KEPT_OCTETS.min(sample.frame_length as usize)].to_vec(),
        });
    }

    /// While sampling, how long the ring buffer may go unread. Samples that it loses would be a bias.
    pub fn longest_pause(&self) -> Option<Duration> {
        self.run.as_ref().map(|_| Duration::from_millis(20))
    }

    /// Ends the sampling if it has been abandoned.
    pub fn tick(&mut self, now: Instant) {
        if self
            .run
            .as_ref()
            .is_some_and(|run| now > run.polled + LEASE)
        {
            self.stop();
        }
    }

    /// A client's next request starts the sampling again.
    pub fn stop(&mut self) {
        self.run = None;
        self.words.set(ROUND, 0);
    }
}

/// Makes every CPU start a new block, or one that was begun in a flood could last for hours. The
/// number is random, since the CPUs remember the last round of an earlier run.
fn start_round(words: &Memory<u64>, halvings: u64) {
    words.set(HALVINGS, halvings);
    words.set(ROUND, fastrand::u64(1..));
}

impl Run {
    fn batch_after(&self, position: Option<SurveyPosition>) -> SurveyBatch {
        let end = SurveyPosition {
            run: self.id,
            packets: self.received,
            elapsed: self.started.elapsed(),
        };
        // A client that has missed packets starts afresh, so that its rates stay true.
        let kept = self.received - self.kept.len() as u64..=self.received;
        let start = position.filter(|from| from.run == self.id && kept.contains(&from.packets));
        let start = start.unwrap_or(end);
        let new = self.kept.range((start.packets - kept.start()) as usize..);
        SurveyBatch {
            packets: new.cloned().collect(),
            duration: end.elapsed.saturating_sub(start.elapsed),
            position: end,
        }
    }

    /// How often the chance of a sample may double, now that the traffic has become much lighter.
    fn review(&mut self) -> u64 {
        let (since, before) = self.reviewed;
        if self.polled < since + REVIEW_INTERVAL {
            return 0;
        }
        self.reviewed = (self.polled, self.received);
        let rate = (self.received - before + 1) as f64 / (self.polled - since).as_secs_f64();
        (SURVEYED_PER_SECOND as f64 / 2.0 / rate).log2() as u64
    }
}
