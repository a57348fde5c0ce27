//! Reads headers from a frame, within its bounds.

use core::marker::PhantomData;

use network_types::eth::EthHdr;
use network_types::ip::{Ipv4Hdr, Ipv6Hdr};
use network_types::vlan::VlanHdr;

/// A place in a frame. It compares pointers, since those are the checks that the verifier follows.
#[derive(Clone, Copy, Debug)]
pub struct Cursor<'a> {
    at: *const u8,
    end: *const u8,
    frame: PhantomData<&'a [u8]>,
}

/// A header that any bytes are a valid value of.
///
/// # Safety
/// The type must be `repr(C)`, without padding, and made of integers alone.
pub(crate) unsafe trait Header: Copy {}
// SAFETY: all of these are integers and arrays of integers.
unsafe impl Header for EthHdr {}
// SAFETY: as above.
unsafe impl Header for VlanHdr {}
// SAFETY: as above.
unsafe impl Header for Ipv4Hdr {}
// SAFETY: as above.
unsafe impl Header for Ipv6Hdr {}
// SAFETY: as above.
unsafe impl<const N: usize> Header for [u8; N] {}

impl<'a> Cursor<'a> {
    pub fn new(frame: &'a [u8]) -> Self {
        let range = frame.as_ptr_range();
        Self {
            at: range.start,
            end: range.end,
            frame: PhantomData,
        }
    }

    /// # Safety
    /// `at..end` must be readable for `'a`.
    #[inline(always)]
    pub unsafe fn from_raw(at: *const u8, end: *const u8) -> Self {
        Self {
            at,
            end,
            frame: PhantomData,
        }
    }

    #[inline(always)]
    pub(crate) fn peek<T: Header>(self) -> Option<T> {
        if self.at.wrapping_add(size_of::<T>()) > self.end {
            return None;
        }
        // SAFETY: the bytes are in the frame, and any bytes are a valid `T`.
        Some(unsafe { read(self.at) })
    }

    /// Two headers, one after the other, for one check of the bounds.
    #[inline(always)]
    pub(crate) fn peek_pair<A: Header, B: Header>(self) -> Option<(A, B)> {
        if self.at.wrapping_add(size_of::<A>() + size_of::<B>()) > self.end {
            return None;
        }
        // SAFETY: as in `peek`.
        Some(unsafe { (read(self.at), read(self.at.add(size_of::<A>()))) })
    }

    #[inline(always)]
    pub(crate) fn skip(self, octets: usize) -> Self {
        Self {
            at: self.at.wrapping_add(octets),
            ..self
        }
    }
}

/// # Safety
/// A `T` must be readable at `at`, which need not be aligned.
#[cfg(not(target_arch = "bpf"))]
unsafe fn read<T: Header>(at: *const u8) -> T {
    // SAFETY: by the caller.
    unsafe { at.cast::<T>().read_unaligned() }
}

/// The kernel allows unaligned loads from a frame, but for those LLVM would load single octets.
/// Its option to do otherwise also misaligns stores to the stack, which the verifier refuses.
///
/// # Safety
/// A `T` must be readable at `at`, which need not be aligned.
#[cfg(target_arch = "bpf")]
#[inline(always)]
unsafe fn read<T: Header>(at: *const u8) -> T {
    const { assert!(size_of::<T>() <= 40 && size_of::<T>().is_multiple_of(2)) };
    let mut header = core::mem::MaybeUninit::<T>::uninit();
    macro_rules! copy {
        ($word:ty, $offset:expr) => {{
            let word: u64;
            // SAFETY: the word lies within a `T`, on both sides.
            unsafe {
                core::arch::asm!(
                    concat!("{} = *(", stringify!($word), " *)({} + {})"),
                    lateout(reg) word,
                    in(reg) at,
                    const $offset,
                    options(pure, readonly, nostack),
                );
                header.as_mut_ptr().byte_add($offset).cast::<$word>().write_unaligned(word as $word);
            }
        }};
    }
    macro_rules! copy_each {
        ($($offset:literal)*) => {$(
            match size_of::<T>().saturating_sub($offset) {
                0 => {}
                2 => copy!(u16, $offset),
                _ => copy!(u32, $offset),
            }
        )*};
    }
    copy_each!(0 4 8 12 16 20 24 28 32 36);
    // SAFETY: every octet has been written, and any octets are a valid `T`.
    unsafe { header.assume_init() }
}
