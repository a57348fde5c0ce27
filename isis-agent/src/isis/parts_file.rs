//! A file of keyed parts, in which a small change costs a small write.
//!
//! After its first line come the length and the CRC-32 of the records that count, and then the
//! records. Each sets or removes one part. A change appends its records, and only once they are on
//! the disk does it write the new length and checksum, which lie in one sector. So a crash leaves
//! the old parts or the new, and any other damage shows.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

/// No part is empty.
pub type Parts = BTreeMap<[u8; 9], Vec<u8>>;

/// The file is written anew when it has grown by its first size and this much.
const SLACK: usize = 256 << 10;
/// The octets of the length and the checksum.
const SEAL: usize = 8;

/// Writes a file so that a crash leaves the old content or the new.
pub fn replace(path: &Path, content: &[u8]) -> io::Result<()> {
    let draft = path.with_extension("new");
    let mut file = File::create(&draft)?;
    let written = file.write_all(content).and_then(|()| file.sync_all());
    written.inspect_err(|_| drop(fs::remove_file(&draft)))?;
    fs::rename(draft, path)?;
    File::open(path.parent().unwrap_or(path))?.sync_all()
}

/// The parts in what follows a file's first line; `None` if that is damaged.
pub fn read(content: &[u8]) -> Option<Parts> {
    let (stored, rest) = content.split_first_chunk::<SEAL>()?;
    let mut records = rest.get(..u32::from_be_bytes(*stored.first_chunk()?) as usize)?;
    if *stored != seal(records.len(), crc32fast::hash(records)) {
        return None;
    }
    let mut parts = Parts::new();
    while let Some((key, rest)) = records.split_first_chunk() {
        let (length, rest) = rest.split_first_chunk()?;
        let part;
        (part, records) = rest.split_at_checked(u32::from_be_bytes(*length) as usize)?;
        match part {
            [] => parts.remove(key),
            _ => parts.insert(*key, part.into()),
        };
    }
    records.is_empty().then_some(parts)
}

fn seal(length: usize, sum: u32) -> [u8; SEAL] {
    ((length as u64) << 32 | u64::from(sum)).to_be_bytes()
}

/// The records that turn `old` into `new`.
fn records(old: &Parts, new: &Parts) -> Vec<u8> {
    let removed = old.keys().filter(|key| !new.contains_key(*key));
    let changed = new.iter().filter(|(key, part)| old.get(*key) != Some(part));
    let mut records = Vec::new();
    for (key, part) in removed
        .map(|key| (key, &[][..]))
        .chain(changed.map(|(key, part)| (key, &part[..])))
    {
        records.extend_from_slice(key);
        records.extend_from_slice(&(part.len() as u32).to_be_bytes());
        records.extend_from_slice(part);
    }
    records
}

/// The file as this run last wrote it.
pub struct PartsFile {
    /// Open only for reading, since a writer would keep the disk from being made read-only.
    pub file: File,
    parts: Parts,
    seal_at: usize,
    /// Of the records.
    length: usize,
    sum: u32,
    longest: usize,
}

impl PartsFile {
    /// Stores `parts`: as a change to `old` where that is possible and small, and else whole.
    pub fn store(
        old: Option<Self>,
        path: &Path,
        first_line: &str,
        parts: Parts,
    ) -> io::Result<Self> {
        if let Some(mut old) = old
            && old
                .append(path, &records(&old.parts, &parts))
                .unwrap_or(false)
        {
            return Ok(Self { parts, ..old });
        }
        let records = records(&Parts::new(), &parts);
        let (length, sum) = (records.len(), crc32fast::hash(&records));
        replace(
            path,
            &[first_line.as_bytes(), &seal(length, sum), &records].concat(),
        )?;
        Ok(Self {
            file: File::open(path)?,
            parts,
            seal_at: first_line.len(),
            length,
            sum,
            longest: 2 * length + SLACK,
        })
    }

    /// False if the file has grown too long, or is no longer the one that was written.
    fn append(&mut self, path: &Path, records: &[u8]) -> io::Result<bool> {
        let file = File::options().write(true).open(path)?;
        let (found, end) = (file.metadata()?, (self.seal_at + SEAL + self.length) as u64);
        if (found.ino(), found.len()) != (self.file.metadata()?.ino(), end)
            || self.length + records.len() > self.longest
        {
            return Ok(false);
        }
        if records.is_empty() {
            return Ok(true);
        }
        // The kernel may cache the file in pieces of a megabyte, and would write back whole ones.
        let _ = posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
        file.write_all_at(records, end)?;
        file.sync_data()?;
        let mut sum = crc32fast::Hasher::new_with_initial(self.sum);
        sum.update(records);
        (self.length, self.sum) = (self.length + records.len(), sum.finalize());
        file.write_all_at(&seal(self.length, self.sum), self.seal_at as u64)?;
        file.sync_data().map(|()| true)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LINE: &str = "parts\n";

    fn parts_in(content: &[u8]) -> Option<Parts> {
        read(&content[LINE.len()..])
    }

    #[test]
    fn a_crash_at_any_point_of_a_change_leaves_the_old_parts_or_the_new() {
        let folder = tempfile::tempdir().unwrap();
        let path = &folder.path().join("file");
        let old = Parts::from([
            ([1; 9], vec![1; 5000]),
            ([2; 9], vec![2]),
            ([3; 9], vec![3]),
        ]);
        let new = Parts::from([
            ([1; 9], vec![1; 5000]),
            ([3; 9], vec![9]),
            ([4; 9], vec![4]),
        ]);
        let file = PartsFile::store(None, path, LINE, old.clone()).unwrap();
        let before = fs::read(path).unwrap();
        PartsFile::store(Some(file), path, LINE, new.clone()).unwrap();
        let after = fs::read(path).unwrap();
        assert_eq!(parts_in(&after), Some(new));
        let appended = &after[before.len()..];
        assert_eq!(appended.len(), 3 * 13 + 2);
        for cut in 0..=appended.len() {
            for tail in [&appended[..cut], &vec![0; cut]] {
                assert_eq!(parts_in(&[&before, tail].concat()).as_ref(), Some(&old));
            }
        }
    }

    #[test]
    fn a_file_that_has_grown_or_was_tampered_with_is_written_anew() {
        let folder = tempfile::tempdir().unwrap();
        let (path, mut file) = (&folder.path().join("file"), None);
        for round in 0..12 {
            let parts = Parts::from([([1; 9], vec![round; SLACK / 2])]);
            match round {
                1 => fs::remove_file(path).unwrap(),
                2 => fs::write(path, "junk").unwrap(),
                _ => {}
            }
            file = Some(PartsFile::store(file, path, LINE, parts.clone()).unwrap());
            let content = fs::read(path).unwrap();
            assert!(content.len() < 2 * SLACK + 100);
            assert!(parts_in(&content) == Some(parts));
        }
    }
}
