//! What comes out of a node.

use std::collections::{BTreeMap, VecDeque};
use std::fmt;
use std::time::Duration;

use bytes::Bytes;

use crate::counter::Finding;
use crate::{CircuitId, Counter, Level, Levels, LspId, Mac, Routing, SystemId, Time};

/// The least time between two notices of one kind on one circuit.
const NOTICE_INTERVAL: Duration = Duration::from_secs(10);
/// The same for what a healthy network causes without end.
const ROUTINE_NOTICE_INTERVAL: Duration = Duration::from_secs(600);

/// An Ethernet frame to send.
#[derive(Clone, Debug)]
pub struct Transmit {
    pub circuit: CircuitId,
    pub frame: Vec<u8>,
}

#[derive(Clone, Debug)]
pub enum Event {
    /// The opaque TLVs of another system's LSP changed. These are now all their values; a purge
    /// has none. Pseudonode LSPs are not reported.
    Opaque {
        level: Level,
        id: LspId,
        values: Vec<Bytes>,
    },
    /// SPF gave a new result.
    Routing(Routing),
    /// For the first time, the database holds what the neighbours' do, and the last
    /// [`Event::Routing`] reaches them all.
    InStep,
    AdjacencyUp {
        circuit: CircuitId,
        neighbor: SystemId,
        levels: Levels,
    },
    AdjacencyDown {
        circuit: CircuitId,
        neighbor: SystemId,
        levels: Levels,
        reason: &'static str,
    },
    /// A LAN has another designated IS, or none.
    Elected {
        circuit: CircuitId,
        level: Level,
        dis: Option<SystemId>,
    },
    /// Something for the log. Already limited in rate.
    Notice(Notice),
}

#[derive(Clone, Debug)]
pub struct Notice {
    pub counter: Counter,
    pub circuit: Option<CircuitId>,
    pub from: Option<Mac>,
    pub detail: String,
    /// How many of this kind went without a notice since the last.
    pub suppressed: u64,
}

impl fmt::Display for Notice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.counter.text())?;
        if self.detail.is_empty() {
            Ok(())
        } else {
            write!(f, " ({})", self.detail)
        }
    }
}

/// The latest notice of one kind on one circuit.
#[derive(Debug)]
pub(crate) struct Trouble {
    pub notice: Notice,
    pub count: u64,
    pub last_seen: Time,
    /// Its source has become a neighbour since.
    pub mended: bool,
    noticed: Time,
    suppressed: u64,
}

/// Where the parts of a node put their output.
#[derive(Debug)]
pub(crate) struct Outbox {
    pub frames: VecDeque<Transmit>,
    pub events: VecDeque<Event>,
    pub counts: [u64; Counter::ALL.len()],
    pub troubles: BTreeMap<(Option<CircuitId>, Counter), Trouble>,
}

impl Outbox {
    pub fn new() -> Self {
        Self {
            frames: VecDeque::new(),
            events: VecDeque::new(),
            counts: [0; Counter::ALL.len()],
            troubles: BTreeMap::new(),
        }
    }

    pub fn report(&mut self, now: Time, place: Place, finding: Finding) {
        self.report_many(now, place, finding.counter, 1, || finding.detail);
    }

    /// Counts, and gives notice unless one of this kind was given lately.
    pub fn report_many(
        &mut self,
        now: Time,
        place: Place,
        counter: Counter,
        times: u64,
        detail: impl FnOnce() -> String,
    ) {
        if times == 0 {
            return;
        }
        self.counts[counter as usize] += times;
        let key = (place.circuit, counter);
        let (mut count, mut suppressed) = (times, 0);
        if let Some(trouble) = self.troubles.get_mut(&key) {
            trouble.count += times;
            trouble.last_seen = now;
            trouble.mended = false;
            let interval = match counter.is_routine() {
                true => ROUTINE_NOTICE_INTERVAL,
                false => NOTICE_INTERVAL,
            };
            if now - trouble.noticed < interval {
                trouble.suppressed += times;
                return;
            }
            (count, suppressed) = (trouble.count, trouble.suppressed);
        }
        let Place { circuit, from } = place;
        let notice = Notice {
            counter,
            circuit,
            from,
            detail: detail(),
            suppressed,
        };
        self.events.push_back(Event::Notice(notice.clone()));
        self.troubles.insert(
            key,
            Trouble {
                notice,
                count,
                last_seen: now,
                mended: false,
                noticed: now,
                suppressed: 0,
            },
        );
    }
}

/// Where something was found: by default, in the node itself.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Place {
    pub circuit: Option<CircuitId>,
    pub from: Option<Mac>,
}
