//! Makes programs and maps from the embedded object.

use std::os::fd::{AsFd, OwnedFd};

use anyhow::{Context, Result, bail};
use aya::programs::{SchedClassifier, Xdp};
use aya::{Ebpf, EbpfLoader};
use isis_ebpf::maps::{MAX_SEGMENTS, SEGMENT_SLOTS};

use super::graphs::Graphs;
use super::marks::Marks;
use super::pins::{self, Pins};
use super::tallies;
use super::verifier::refusal;
use crate::sys::bpf::{Contents, RawArray, load_btf};

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/isis-xdp.o"));

const COMPANION: &str = "isis_forward";

/// Whether XDP programs take frames in several buffers (`xdp.frags`). Those that jump to each other
/// must agree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Buffers {
    Several,
    One,
}

impl Buffers {
    pub const ALL: [Self; 2] = [Self::Several, Self::One];

    fn entry(self) -> &'static str {
        ["isis_agent", "isis_agent_one"][self as usize]
    }

    /// The pin of the jump table that leads from the entry to the classifier.
    pub fn to_classifier(self) -> &'static str {
        [pins::FILTER, pins::FILTER_ONE][self as usize]
    }

    /// The same from the classifier to the `next-program`.
    pub fn to_next(self) -> &'static str {
        [pins::NEXT, pins::NEXT_ONE][self as usize]
    }
}

/// Whether some release gives this name to the program that interfaces run.
pub fn is_entry(name: &str) -> bool {
    Buffers::ALL.iter().any(|buffers| buffers.entry() == name)
}

/// The embedded object.
pub struct Object {
    loader: EbpfLoader<'static>,
    parsed: aya_obj::Object,
    btf: OwnedFd,
}

impl Object {
    pub fn new() -> Result<Self> {
        let mut parsed = aya_obj::Object::parse(OBJECT)?;
        let features = aya::features()
            .btf()
            .context("the kernel does not support BTF")?;
        let btf = parsed
            .fixup_and_sanitize_btf(features)?
            .context("the program has no BTF")?;
        let btf = load_btf(&btf.to_bytes()).context("the kernel refuses the program's BTF")?;

        let mut loader = EbpfLoader::new();
        // The program reads no kernel structure, so the kernel's own BTF need not stay in memory.
        loader.btf(None);
        Ok(Self {
            loader,
            parsed,
            btf,
        })
    }

    /// Makes and pins whichever are missing of the maps that the loader cannot make.
    fn make_maps(&self, pins: &Pins) -> Result<()> {
        let is_missing = |name: &str| !pins.has(name);
        for name in pins::SEGMENTED.into_iter().filter(|name| is_missing(name)) {
            let like = self.create_segment(name, name)?;
            let outer = RawArray::create(name, MAX_SEGMENTS, Contents::Maps(&like))?;
            pins.replace(name, &outer)?;
        }
        let single = [(pins::CONTROL, 1), (pins::SURVEY, 1)];
        for (name, entries) in tallies::sizes()?.into_iter().chain(single) {
            if is_missing(name) {
                let map = self.create(self.parsed.maps.get(name), name, entries)?;
                pins.replace(name, &map)?;
            }
        }
        Ok(())
    }

    /// Opens or makes the pinned maps, and readies the programs. A classifier needs `graphs`.
    fn load(&mut self, graphs: Option<&Graphs>, pins: &Pins) -> Result<Loaded> {
        let marks = Marks::new(graphs, pins)?;
        let linked = marks.replace_in(OBJECT);
        let ebpf = pins.lend(|folder| {
            for name in pins::in_program() {
                let in_program = if name == pins::LOGS { "AYA_LOGS" } else { name };
                self.loader.map_pin_path(in_program, folder.path(name));
            }
            let ebpf = (self.loader).load(&bytemuck::cast_slice(&linked)[..OBJECT.len()]);
            ebpf.context("cannot make the program's maps")
        })?;
        Ok(Loaded {
            ebpf,
            _marks: marks,
        })
    }

    /// A classifier for `graphs`, which hands packets on to a program with `next`, if there is one.
    pub fn classifier(
        &mut self,
        graphs: &Graphs,
        next: Option<Buffers>,
        pins: &Pins,
    ) -> Result<Classifier> {
        let name = match next {
            None => "isis_filter",
            Some(Buffers::Several) => "isis_chain",
            Some(Buffers::One) => "isis_chain_one",
        };
        let mut loaded = self.load(Some(graphs), pins)?;
        let program: &mut Xdp = loaded.program(name);
        program.load().map_err(refusal)?;
        Ok(Classifier {
            fd: program.fd()?.as_fd().try_clone_to_owned()?,
            verified_instructions: program.info()?.verified_instruction_count().unwrap_or(0),
        })
    }

    /// A segment for `outer`, which is one of [`pins::SEGMENTED`].
    pub fn create_segment(&self, outer: &str, name: &str) -> Result<RawArray> {
        let inner = self.parsed.maps.get(outer).and_then(aya_obj::Map::inner);
        self.create(inner.as_ref(), name, SEGMENT_SLOTS)
    }

    fn create(&self, like: Option<&aya_obj::Map>, name: &str, entries: usize) -> Result<RawArray> {
        let Some(map @ aya_obj::Map::Btf(typed)) = like else {
            bail!("the program has no map like {name}");
        };
        let contents = Contents::Values {
            size: map.value_size() as usize,
            btf: self.btf.as_fd(),
            types: [typed.def.btf_key_type_id, typed.def.btf_value_type_id],
        };
        RawArray::create(name, entries, contents)
            .with_context(|| format!("cannot make the map {name}"))
    }
}

/// Programs that are ready for the verifier.
struct Loaded {
    ebpf: Ebpf,
    /// The instructions name its file descriptors.
    _marks: Marks,
}

impl Loaded {
    fn program<'a, P>(&'a mut self, name: &str) -> &'a mut P
    where
        &'a mut P: TryFrom<&'a mut aya::programs::Program>,
    {
        let program = self
            .ebpf
            .program_mut(name)
            .and_then(|program| program.try_into().ok());
        program.expect("the embedded object has each of its programs")
    }
}

/// The program that does the work, verified for one size of graph.
pub struct Classifier {
    pub fd: OwnedFd,
    /// How many instructions the verifier went through, of the million that it allows.
    pub verified_instructions: u32,
}

/// The programs that go on interfaces. They are the same for every graph.
pub struct Attachable {
    loaded: Loaded,
    buffers: Buffers,
}

impl Attachable {
    /// Also makes and pins whichever maps are missing.
    pub fn load(object: &mut Object, pins: &Pins) -> Result<Self> {
        for name in pins::FRESH {
            pins.remove(name)?;
        }
        object.make_maps(pins)?;
        let mut programs = Self {
            loaded: object.load(None, pins)?,
            buffers: Buffers::Several,
        };
        for buffers in Buffers::ALL {
            programs.entry_for(buffers).load().map_err(refusal)?;
        }
        programs.companion().load().map_err(refusal)?;
        Ok(programs)
    }

    /// Makes the entry for `buffers` the one that is pinned, and that interfaces are to get.
    pub fn choose(&mut self, buffers: Buffers, pins: &Pins) -> Result<()> {
        let entry = self.entry_for(buffers);
        if pins.id(pins::PROGRAM) != Some(entry.info()?.id()) {
            pins.replace(pins::PROGRAM, entry.fd()?)?;
        }
        self.buffers = buffers;
        Ok(())
    }

    pub fn maps(&mut self) -> &mut Ebpf {
        &mut self.loaded.ebpf
    }

    pub fn entry(&mut self) -> &mut Xdp {
        self.entry_for(self.buffers)
    }

    pub fn entry_for(&mut self, buffers: Buffers) -> &mut Xdp {
        self.loaded.program(buffers.entry())
    }

    pub fn companion(&mut self) -> &mut SchedClassifier {
        self.loaded.program(COMPANION)
    }
}
