//! The mounts that a process sees.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

/// One mount of a BPF file system.
#[derive(Debug, PartialEq, Eq)]
pub struct BpfMount {
    /// Names the file system, as `st_dev` does.
    pub device: u64,
    pub place: PathBuf,
    /// It follows a mount elsewhere, or shows only a part of the file system.
    pub is_derived: bool,
}

/// Those of `process`, which is a name in `/proc`. There are none if that cannot be read.
pub fn of_bpf(process: &str) -> Vec<BpfMount> {
    let table = std::fs::read(format!("/proc/{process}/mountinfo")).unwrap_or_default();
    (String::from_utf8_lossy(&table).lines())
        .filter_map(parse)
        .collect()
}

/// See proc_pid_mountinfo(5).
fn parse(line: &str) -> Option<BpfMount> {
    let (mount, _) = line.split_once(" - bpf ")?;
    let mut fields = mount.split(' ').skip(2);
    let (major, minor) = fields.next()?.split_once(':')?;
    let (root, place) = (fields.next()?, fields.next()?);
    Some(BpfMount {
        device: libc::makedev(major.parse().ok()?, minor.parse().ok()?),
        place: unescape(place)?,
        is_derived: root != "/" || fields.any(|tag| tag.starts_with("master:")),
    })
}

/// White space and backslashes are written as a backslash and three octal digits.
fn unescape(text: &str) -> Option<PathBuf> {
    let mut parts = text.split('\\');
    let mut octets = Vec::from(parts.next()?);
    for part in parts {
        let (digits, rest) = part.split_at_checked(3)?;
        octets.push(u8::from_str_radix(digits, 8).ok()?);
        octets.extend(rest.bytes());
    }
    Some(OsString::from_vec(octets).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_of_the_kernels_table_is_read() {
        let mount = |place: &str, is_derived| {
            Some(BpfMount {
                device: libc::makedev(0, 33),
                place: place.into(),
                is_derived,
            })
        };
        let host = r"36 25 0:33 / /a\040b rw,nosuid shared:11 - bpf bpf rw,mode=700";
        assert_eq!(parse(host), mount("/a b", false));
        let unit = "412 399 0:33 / /sys/fs/bpf rw shared:207 master:11 - bpf bpf rw";
        assert_eq!(parse(unit), mount("/sys/fs/bpf", true));
        let part = "412 399 0:33 /isis-agent /pins rw - bpf none rw";
        assert_eq!(parse(part), mount("/pins", true));
        assert_eq!(parse("25 1 0:23 / /sys rw shared:7 - sysfs bpf rw"), None);
    }
}
