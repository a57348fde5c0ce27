//! The bodies of the fuzz targets. `fuzz/` runs them under libFuzzer, and the `fuzz` test on seeded
//! damage. Each panics on a finding. None needs root.

mod lists;
mod packets;
mod rules;
mod sessions;

use std::path::Path;

pub struct Target {
    pub name: &'static str,
    pub run: fn(&[u8]),
    /// Sound inputs to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

/// PDUs into a running IS-IS node.
pub const ISIS: Target = Target {
    name: "isis",
    run: isis_proto::sim::fuzz,
    seeds: sessions::isis_seeds,
};

/// Messages into a BGP session and its table.
pub const BGP: Target = Target {
    name: "bgp",
    run: isis_agent::bgp::fuzz,
    seeds: sessions::bgp_seeds,
};

/// The value of a FlowSpec TLV.
pub const TLV: Target = Target {
    name: "tlv",
    run: rules::read_tlv,
    seeds: rules::tlv_seeds,
};

/// A rule file, from seeds in our own syntax.
pub const RULES: Target = Target {
    name: "rules",
    run: rules::read_file,
    seeds: rules::line_seeds,
};

/// A rule file, from seeds in ExaBGP's syntax.
pub const EXABGP: Target = Target {
    name: "exabgp",
    run: rules::read_file,
    seeds: rules::exabgp_seeds,
};

/// A block list.
pub const LIST: Target = Target {
    name: "list",
    run: lists::read,
    seeds: lists::seeds,
};

/// Any bytes as a frame.
pub const FRAME: Target = Target {
    name: "frame",
    run: packets::parse_frame,
    seeds: packets::frame_seeds,
};

/// The parser, the compiler and the classifier against the plain matcher.
pub const CLASSIFIER: Target = Target {
    name: "classifier",
    run: packets::classify,
    seeds: packets::classifier_seeds,
};

impl Target {
    /// Puts the seeds where cargo-fuzz looks for them, under the folder of the fuzz crate.
    pub fn write_seeds(&self, fuzz_crate: &str) {
        let corpus = Path::new(fuzz_crate).join("corpus").join(self.name);
        std::fs::create_dir_all(&corpus).expect("a folder for the corpus");
        for (index, seed) in (self.seeds)().iter().enumerate() {
            std::fs::write(corpus.join(format!("seed-{index}")), seed).expect("writing a seed");
        }
    }
}
