//! Tells at a glance a text that is mostly filling, which would take long to read for nothing.

const LONGEST_GAP: usize = 1 << 20;
/// The registries' files start with over 10 MiB of AS numbers.
const LONGEST_WITHOUT_ADDRESS: usize = 32 << 20;
/// Beyond `SMALL` octets, at least one in this many is of a word or a number.
const THINNEST: usize = 32;
const SMALL: usize = 4 << 20;
const MOST_LINES_WITHOUT_ADDRESS: usize = 1_000_000;
const MOST_LINES: usize = 12_000_000;

/// Where the filling is, and what to say of it.
pub fn find(text: &str) -> Option<(usize, &'static str)> {
    let (mut word_at, mut address_at) = (0, 0);
    let (mut lines, mut lines_at_address) = (0, 0);
    let (mut marks, mut letters) = (0, 0);
    for (at, &byte) in text.as_bytes().iter().enumerate() {
        // Every address has several dots or colons, with only digits between them.
        marks = match byte {
            b'.' | b':' => marks + 1,
            b'0'..=b'9' | b'a'..=b'f' | b'A'..=b'F' | b'[' | b']' | b'(' | b')' => marks,
            _ => 0,
        };
        match byte {
            b'0'..=b'9' | b'a'..=b'z' | b'A'..=b'Z' => (word_at, letters) = (at, letters + 1),
            0x80.. => letters += 1,
            b'.' | b':' if marks == 2 => (address_at, lines_at_address) = (at, lines),
            b'\n' => lines += 1,
            _ => {}
        }
        if at % 4096 != 0 {
            continue;
        }
        if at - word_at > LONGEST_GAP {
            return Some((
                word_at,
                "over 1 MiB without a word or a number follows, so this is not a list",
            ));
        }
        if at - address_at > LONGEST_WITHOUT_ADDRESS {
            return Some((
                address_at,
                "over 32 MiB without an address follow, so this is not a list",
            ));
        }
        if lines - lines_at_address > MOST_LINES_WITHOUT_ADDRESS {
            return Some((
                address_at,
                "over a million lines without an address follow, so this is not a list",
            ));
        }
        if at > SMALL && letters < at / THINNEST {
            return Some((
                at,
                "the file is nearly all blanks and separators, so it is not a list",
            ));
        }
        if lines > MOST_LINES {
            return Some((
                at,
                "the file has over 12 million lines, so it is not a list",
            ));
        }
    }
    None
}
