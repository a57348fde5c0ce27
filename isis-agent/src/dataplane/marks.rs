//! Writes sizes and addresses over the [placeholders](isis_ebpf::link) in the program's
//! instructions.

use anyhow::Result;
use aya_obj::generated::BPF_PSEUDO_MAP_VALUE;
use bytemuck::{Pod, Zeroable};
use isis_ebpf::link;

use super::graphs::Graphs;
use super::pins::{self, Pins};
use super::tallies;
use crate::sys::bpf::RawArray;

/// RFC 9669 section 3.1.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct Instruction {
    opcode: u8,
    registers: u8,
    offset: u16,
    immediate: u32,
}

/// The 64-bit operations with an immediate operand.
const AND: u8 = 0x57;
const SHIFT_LEFT: u8 = 0x67;
const LOAD: u8 = 0x18;
/// Where the source register lies in its octet.
const SOURCE_SHIFT: u32 = if cfg!(target_endian = "little") { 4 } else { 0 };

/// What is to replace each mark.
pub struct Marks {
    /// The map's file descriptor and the size of one graph.
    graphs: Option<(u32, u32)>,
    control: RawArray,
    survey: RawArray,
    tally_bits: u32,
    share_bits: u32,
}

impl Marks {
    /// `graphs` must live until the program is loaded.
    pub fn new(graphs: Option<&Graphs>, pins: &Pins) -> Result<Self> {
        Ok(Self {
            graphs: graphs.map(|graphs| (graphs.map().fd(), graphs.size() as u32)),
            control: pins.array(pins::CONTROL)?,
            survey: pins.array(pins::SURVEY)?,
            tally_bits: tallies::bits_a_cpu(&pins.array(pins::TALLIES)?)?,
            share_bits: tallies::bits_a_cpu(&pins.array(pins::SHARES)?)?,
        })
    }

    /// A copy of the ELF file `object`, in which instructions lie at multiples of their size.
    pub fn replace_in(&self, object: &[u8]) -> Vec<Instruction> {
        let mut copy = vec![Instruction::zeroed(); object.len().div_ceil(size_of::<Instruction>())];
        bytemuck::cast_slice_mut(&mut copy)[..object.len()].copy_from_slice(object);
        for instruction in &mut copy {
            if let Some(value) = self.value(instruction) {
                instruction.immediate = value;
                if instruction.opcode == LOAD {
                    instruction.registers |= (BPF_PSEUDO_MAP_VALUE as u8) << SOURCE_SHIFT;
                }
            }
        }
        copy
    }

    fn value(&self, instruction: &Instruction) -> Option<u32> {
        let low_bits = instruction.immediate & 7;
        Some(
            match (instruction.opcode, instruction.immediate - low_bits) {
                (AND, link::GRAPH_MASK) => (self.graphs?.1 - 1) & (!7 | low_bits),
                (AND, link::GRAPH_SIZE) => self.graphs?.1,
                (AND, link::TALLY_MASK) => (1 << self.tally_bits) - 1,
                (AND, link::SHARE_MASK) => (1 << self.share_bits) - 1,
                (SHIFT_LEFT, link::TALLY_BITS) => self.tally_bits,
                (SHIFT_LEFT, link::SHARE_BITS) => self.share_bits,
                (LOAD, link::GRAPH) => self.graphs?.0,
                (LOAD, link::CONTROL) => self.control.fd(),
                (LOAD, link::SURVEY) => self.survey.fd(),
                _ => return None,
            },
        )
    }
}
