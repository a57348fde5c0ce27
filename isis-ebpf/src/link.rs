//! Values that the agent writes into the program's instructions before it loads them.
//!
//! A value in a map costs a lookup for each packet, and a global costs a load and a register. So
//! the program is built with the placeholders below, and the agent replaces each with its value.

/// The size of one graph minus one. The placeholder's low three bits say which of the mask's low
/// three bits to keep.
pub const GRAPH_MASK: u32 = 0x5151_5100;
/// The size of one graph, which is where the second of the two starts.
pub const GRAPH_SIZE: u32 = 0x5151_5110;
/// The address of the `graph` map's value.
pub const GRAPH: u32 = 0x5151_5120;
/// The address of the `control` map's value.
pub const CONTROL: u32 = 0x5151_5130;
/// The base-2 logarithm of the number of [`Tally`](crate::tally::Tally)s that each CPU has.
pub const TALLY_BITS: u32 = 0x5151_5140;
/// That number of tallies minus one.
pub const TALLY_MASK: u32 = 0x5151_5150;
/// The base-2 logarithm of the number of [`Share`](crate::tally::Share)s that each CPU has.
pub const SHARE_BITS: u32 = 0x5151_5160;
/// That number of shares minus one.
pub const SHARE_MASK: u32 = 0x5151_5170;
/// The address of the `survey` map's value. It is internal to the agent and its program.
#[doc(hidden)]
pub const SURVEY: u32 = 0x5151_5180;

#[cfg(target_arch = "bpf")]
pub use self::marked::*;

#[cfg(target_arch = "bpf")]
mod marked {
    use core::arch::asm;

    /// The bitwise AND of `value` and the number that replaces `MARK | LOW_BITS`.
    #[inline(always)]
    pub fn and<const MARK: u32, const LOW_BITS: u32>(mut value: u64) -> u64 {
        // SAFETY: it changes one register.
        unsafe {
            asm!("{} &= {}", inout(reg) value, const MARK | LOW_BITS, options(pure, nomem, nostack));
        }
        value
    }

    /// `base`, advanced by `offset`, in the register of `offset`. LLVM would first copy `base`.
    #[inline(always)]
    pub fn add(base: *const u8, offset: u64) -> *const u8 {
        let sum;
        // SAFETY: it changes one register.
        unsafe {
            asm!("{} += {}", inout(reg) offset => sum, in(reg) base, options(pure, readonly, nostack));
        }
        sum
    }

    /// `value`, shifted left by the number that replaces `MARK`.
    #[inline(always)]
    pub fn shift<const MARK: u32>(mut value: u64) -> u64 {
        // SAFETY: it changes one register.
        unsafe { asm!("{} <<= {}", inout(reg) value, const MARK, options(pure, nomem, nostack)) };
        value
    }

    /// The address that replaces `MARK`. It is not `pure`, since loading it again is cheaper than
    /// keeping it on the stack.
    #[inline(always)]
    pub fn address<const MARK: u32>() -> *mut u8 {
        let address;
        // SAFETY: it changes one register.
        unsafe { asm!("{} = {} ll", out(reg) address, const MARK, options(nomem, nostack)) };
        address
    }
}
