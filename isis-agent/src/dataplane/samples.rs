//! Packets that the program hands up: summarised in the log for `action sample`, queued for
//! `capture`, and kept for a survey of the traffic.

use std::collections::BTreeMap;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, bail};
use bytemuck::Zeroable;
use isis_ebpf::maps::{Control, SAMPLE_OCTETS, Sample, Slot, verdict};
use isis_ebpf::survey::SURVEYED;
use isis_flowspec::RuleId;
use isis_flowspec::text::packet::describe;
use nix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};
use tracing::info;

use super::pins::{self, Pins};
use super::survey::Survey;
use crate::sys::bpf::RawArray;

const SUMMARY_INTERVAL: Duration = Duration::from_secs(5);
const RULES_A_SUMMARY: usize = 10;
/// A capture that is not polled for this long is over.
const CAPTURE_LEASE: Duration = Duration::from_secs(3);
const MAX_QUEUED: usize = 4096;

/// What the rules do with a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Verdict {
    /// It goes on to the stack, though it may be marked or copied.
    Passed,
    /// A `discard` or a rate limit drops it.
    Dropped,
    /// It is sent to a redirect target and not to the stack.
    Redirected,
}

impl Verdict {
    pub(super) fn of(sample: &Sample) -> Self {
        match sample.verdict {
            verdict::DROPPED => Self::Dropped,
            verdict::REDIRECTED => Self::Redirected,
            _ => Self::Passed,
        }
    }

    /// The word that JSON and captures use for it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Passed => "passed",
            Self::Dropped => "dropped",
            Self::Redirected => "redirected",
        }
    }
}

/// The start of a frame, as it arrived.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CapturedPacket {
    /// The first of the packet's rules that was being captured or sampled.
    pub rule: RuleId,
    /// What the rules did with it or, with `enforce = false`, would have done.
    pub verdict: Verdict,
    /// When the XDP program saw it.
    pub time: SystemTime,
    /// The length of the whole frame.
    pub frame_length: u32,
    /// Its first octets, at most 256.
    pub frame: Vec<u8>,
}

impl From<&Sample> for CapturedPacket {
    fn from(sample: &Sample) -> Self {
        let now = clock_gettime(ClockId::CLOCK_MONOTONIC).map_or(Duration::ZERO, Duration::from);
        Self {
            rule: RuleId(sample.rule_id),
            verdict: Verdict::of(sample),
            time: SystemTime::now() - now.saturating_sub(Duration::from_nanos(sample.time)),
            frame_length: sample.frame_length,
            frame: sample.frame[..SAMPLE_OCTETS.min(sample.frame_length as usize)].to_vec(),
        }
    }
}

struct Capture {
    session: u64,
    slot: Option<Slot>,
    polled: Instant,
    queue: Vec<CapturedPacket>,
}

struct Summary {
    samples: u64,
    dropped: u64,
    first: CapturedPacket,
}

pub struct Samples {
    control: RawArray,
    capture: Option<Capture>,
    /// Bounded by the rate of samples.
    summaries: BTreeMap<RuleId, Summary>,
    next_summary: Instant,
    pub survey: Survey,
}

impl Samples {
    pub fn open(pins: &Pins) -> Result<Self> {
        Ok(Self {
            control: pins.array(pins::CONTROL)?,
            capture: None,
            summaries: BTreeMap::new(),
            next_summary: Instant::now(),
            survey: Survey::open(pins)?,
        })
    }

    pub fn receive(&mut self, bytes: &[u8]) {
        let Ok(sample) = bytemuck::try_from_bytes::<Sample>(bytes) else {
            return;
        };
        if sample.captured == SURVEYED {
            return self.survey.receive(sample);
        }
        let packet = CapturedPacket::from(sample);
        if sample.captured == 0 {
            let dropped = u64::from(packet.verdict == Verdict::Dropped);
            let summary = self.summaries.entry(packet.rule);
            let summary = summary.or_insert(Summary {
                samples: 0,
                dropped: 0,
                first: packet,
            });
            summary.samples += 1;
            summary.dropped += dropped;
        } else if let Some(capture) = self.capture.as_mut().filter(|c| c.queue.len() < MAX_QUEUED) {
            capture.queue.push(packet);
        }
    }

    /// Starts or prolongs a capture of one slot or of all, and takes what has come.
    pub fn poll_capture(
        &mut self,
        session: u64,
        slot: Option<Slot>,
    ) -> Result<Vec<CapturedPacket>> {
        if self
            .capture
            .as_ref()
            .is_some_and(|capture| capture.session != session)
        {
            bail!("another capture is running, and only one can at a time");
        }
        if self
            .capture
            .as_ref()
            .is_none_or(|capture| capture.slot != slot)
        {
            let (capture_first, capture_count) = slot.map_or((0, u32::MAX), |slot| (slot.0, 1));
            self.control.write(
                &[0],
                &[Control {
                    capture_first,
                    capture_count,
                    ..Control::zeroed()
                }],
            )?;
        }
        let next = Capture {
            session,
            slot,
            polled: Instant::now(),
            queue: Vec::new(),
        };
        Ok(self
            .capture
            .replace(next)
            .map(|capture| capture.queue)
            .unwrap_or_default())
    }

    pub fn end_capture(&mut self, session: Option<u64>) -> Result<()> {
        if self
            .capture
            .take_if(|capture| session.is_none_or(|s| s == capture.session))
            .is_some()
        {
            self.control.write(&[0], &[Control::zeroed()])?;
        }
        Ok(())
    }

    /// Does what is due: the summary, and the end of an abandoned capture or survey.
    pub fn tick(&mut self, now: Instant) -> Result<()> {
        self.survey.tick(now);
        if now >= self.next_summary && !self.summaries.is_empty() {
            self.next_summary = now + SUMMARY_INTERVAL;
            let mut all: Vec<_> = std::mem::take(&mut self.summaries).into_values().collect();
            all.sort_by_key(|summary| std::cmp::Reverse(summary.samples));
            for Summary {
                samples,
                dropped,
                first,
            } in all.iter().take(RULES_A_SUMMARY)
            {
                let (packet, verdict) = (describe(&first.frame), first.verdict.name());
                info!(rule = %first.rule, samples, dropped, first = packet, verdict, "sampled packets");
            }
            if all.len() > RULES_A_SUMMARY {
                info!(
                    rules = all.len() - RULES_A_SUMMARY,
                    "sampled packets of further rules"
                );
            }
        }
        if self
            .capture
            .as_ref()
            .is_some_and(|capture| now > capture.polled + CAPTURE_LEASE)
        {
            self.end_capture(None)?;
        }
        Ok(())
    }
}
