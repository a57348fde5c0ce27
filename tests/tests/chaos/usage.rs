//! What an agent holds of the machine.

use std::fs;
use std::path::Path;

use isis_lab::Agent;

/// Any beyond these would count as leaked pins.
const MOST_SEGMENTS: u32 = 8;

#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    /// Resident memory that no file backs.
    pub kibibytes: u64,
    pub descriptors: u64,
    /// Descriptors and pins of programs, maps and links: nothing else keeps one alive.
    pub bpf_handles: u64,
    /// Of the rules' slots. Each has two pins and two descriptors, and stays while one of its rules does.
    pub segments: u64,
    pub map_bytes: u64,
}

impl Usage {
    pub fn of(agent: &mut Agent) -> Self {
        let open = agent.process().descriptors();
        let names = open.iter().map(|target| target.to_string_lossy());
        let bpf_descriptors = names
            .filter(|name| name.starts_with("anon_inode:bpf"))
            .count();
        let status = fs::read_to_string(format!("/proc/{}/status", agent.process().id())).unwrap();
        let mut words = status.split_whitespace();
        words.find(|word| *word == "RssAnon:");
        let map_bytes = agent.show("status")["dataplane"]["map_bytes"].as_u64();
        let is_pinned = |segment: &u32| agent.pin_dir().join(format!("rules_{segment}")).exists();
        Self {
            kibibytes: words.next().unwrap().parse().unwrap(),
            descriptors: open.len() as u64,
            bpf_handles: bpf_descriptors as u64 + files_under(&agent.pin_dir()),
            segments: (0..MOST_SEGMENTS).filter(is_pinned).count() as u64,
            map_bytes: map_bytes.unwrap(),
        }
    }

    /// The allocator keeps some of what was freed, and a map's size goes up in steps.
    pub fn is_back_at(&self, before: &Self) -> bool {
        self.descriptors - 2 * self.segments <= before.descriptors - 2 * before.segments
            && self.bpf_handles - 4 * self.segments <= before.bpf_handles - 4 * before.segments
            && self.segments <= 2 * before.segments
            && self.map_bytes <= 2 * before.map_bytes
            && self.kibibytes <= 2 * before.kibibytes
    }

    pub fn total<'a>(all: impl Iterator<Item = &'a Self>) -> Self {
        all.fold(Self::default(), |sum, one| Self {
            kibibytes: sum.kibibytes + one.kibibytes,
            descriptors: sum.descriptors + one.descriptors,
            bpf_handles: sum.bpf_handles + one.bpf_handles,
            segments: sum.segments + one.segments,
            map_bytes: sum.map_bytes + one.map_bytes,
        })
    }
}

fn files_under(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries
            .map(|entry| files_under(&entry.unwrap().path()))
            .sum(),
        Err(_) => 1,
    }
}
