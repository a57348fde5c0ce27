//! The rules given by command, in memory and in a journal on disk.
//!
//! A change is appended, so it costs the same however many rules stand. The journal is written
//! anew when most of it is history.

mod record;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, bail};
use isis_flowspec::{Filter, Rule, RuleId};
use record::Record;
use rustc_hash::FxHashMap;

const FILE_NAME: &str = "rules.journal";
/// Records of history that are always tolerated, so that a small journal is not rewritten often.
const SLACK: usize = 1024;

#[derive(Clone, Debug, PartialEq)]
pub struct Stored {
    pub rule: Rule,
    /// Enforced here and not announced.
    pub local: bool,
    pub expires: Option<SystemTime>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Edit {
    /// Boxed, so that a large change moves each rule once.
    Put(Box<Stored>),
    Remove(RuleId),
}

/// A point in the journal that it can be cut back to.
#[derive(Clone, Copy, Debug, Default)]
pub struct Mark {
    bytes: u64,
    records: usize,
}

/// Changes go [`begin`](Self::begin), [`apply`](Self::apply) and [`append`](Self::append), then
/// one [`commit`](Self::commit) for any number of them. Until then, a crash undoes them.
#[derive(Debug)]
pub struct Store {
    path: PathBuf,
    rules: FxHashMap<RuleId, Box<Stored>>,
    expiries: BTreeSet<(SystemTime, RuleId)>,
    /// The end of the journal; `None` if the file does not say what memory does.
    end: Option<Mark>,
    /// Open between `begin` and `commit`.
    file: Option<File>,
    /// Where the changes start that are not committed.
    open: Option<Mark>,
    /// The filters of the rules that the last run was adding when it ended.
    unfinished: Option<Vec<Filter>>,
    damage: Option<String>,
    /// After compacting has failed, the length in records at which to try again.
    retry_at: usize,
}

impl Store {
    /// Reads the journal in `folder`. Of a damaged one, every sound record is used and the file is
    /// kept aside.
    pub fn open(folder: &Path) -> anyhow::Result<Self> {
        let mut store = Self {
            path: folder.join(FILE_NAME),
            rules: FxHashMap::default(),
            expiries: BTreeSet::new(),
            end: None,
            file: None,
            open: None,
            unfinished: None,
            damage: None,
            retry_at: 0,
        };
        let context = format!("cannot read the stored rules in {}", store.path.display());
        let fault = match File::open(&store.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            file => store
                .replay(file.context(context.clone())?)
                .context(context)?,
        };
        if let Some(fault) = fault {
            store.end = None;
            let aside = store.keep_aside().with_context(|| {
                format!(
                    "{} is damaged ({fault}) and cannot be kept aside",
                    store.path.display()
                )
            })?;
            store.damage = Some(format!(
                "{} was damaged ({fault}); {} rules were recovered, and the file is kept as {}",
                store.path.display(),
                store.rules.len(),
                aside.display()
            ));
            // If this fails, the next change tries again.
            let _ = store.rewrite();
        }
        Ok(store)
    }

    /// Returns the first sign of damage.
    fn replay(&mut self, file: File) -> anyhow::Result<Option<String>> {
        let (mut reader, mut line) = (BufReader::new(file), Vec::new());
        let (mut end, mut promised, mut fault) = (Mark::default(), None, None);
        let (mut transaction, mut awaited) = (Vec::new(), 0_usize);
        while reader.read_until(b'\n', &mut line)? > 0 {
            let record = record::read(&line);
            if matches!(record, Some(Record::Begin(record::OPEN))) {
                self.unfinished = Some(added_filters(reader)?);
                break;
            }
            end = Mark {
                bytes: end.bytes + line.len() as u64,
                records: end.records + 1,
            };
            awaited = awaited.saturating_sub(line.ends_with(b"\n").into());
            match record {
                Some(Record::Header { format, .. }) if format != record::FORMAT => {
                    bail!(
                        "it has format {format}, from a later release; run that release, or move the file away"
                    )
                }
                Some(Record::Header { count, .. }) => promised = Some(count),
                Some(Record::Begin(count)) => awaited = count,
                Some(Record::Edit(edit)) => transaction.push(edit),
                None if fault.is_some() => {}
                None => fault = Some(format!("line {} is unreadable", end.records)),
            }
            if awaited == 0 {
                transaction
                    .drain(..)
                    .for_each(|edit| drop(self.apply(edit)));
            }
            line.clear();
        }
        self.end = Some(end);
        let unfinished = (awaited > 0).then(|| "its last change is unfinished".into());
        let short = promised
            .is_none_or(|count| end.records <= count)
            .then(|| "it is cut short".into());
        Ok(fault.or(unfinished).or(short))
    }

    /// A second name for the file, which takes no room on a full disk.
    fn keep_aside(&self) -> io::Result<PathBuf> {
        let names = (1..).map(|number| self.path.with_added_extension(format!("damaged-{number}")));
        let aside = names
            .into_iter()
            .find(|name| !name.exists())
            .unwrap_or_default();
        fs::hard_link(&self.path, &aside).or_else(|_| fs::copy(&self.path, &aside).map(drop))?;
        Ok(aside)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// What was wrong with the journal when it was opened.
    pub fn damage(&self) -> Option<&str> {
        self.damage.as_deref()
    }

    /// The filters of the rules that the last run was adding, if it ended in the middle of a change.
    pub fn unfinished(&self) -> Option<&[Filter]> {
        self.unfinished.as_deref()
    }

    /// Takes that change out of the journal, now that nothing else is left of it.
    pub fn forget_unfinished(&mut self) {
        if let (Some(_), Some(end), None) = (self.unfinished.take(), self.end, self.open) {
            self.cut_back(end);
        }
    }

    pub fn get(&self, id: RuleId) -> Option<&Stored> {
        self.rules.get(&id).map(Box::as_ref)
    }

    pub fn rules(&self) -> impl Iterator<Item = &Stored> {
        self.rules.values().map(Box::as_ref)
    }

    /// The rules with an expiry, soonest first.
    pub fn expiries(&self) -> impl Iterator<Item = (SystemTime, RuleId)> {
        self.expiries.iter().copied()
    }

    /// Changes memory alone, and returns the rule that was there.
    pub fn apply(&mut self, edit: Edit) -> Option<Box<Stored>> {
        let (id, expires, old) = match edit {
            Edit::Put(new) => (
                new.rule.id(),
                new.expires,
                self.rules.insert(new.rule.id(), new),
            ),
            Edit::Remove(id) => (id, None, self.rules.remove(&id)),
        };
        if let Some(time) = old.as_ref().and_then(|old| old.expires) {
            self.expiries.remove(&(time, id));
        }
        self.expiries.extend(expires.map(|time| (time, id)));
        old
    }

    /// Opens the journal, writing it anew if it is not as it was left.
    pub fn begin(&mut self) -> io::Result<Mark> {
        if self.file.is_none() {
            let length = fs::metadata(&self.path).map(|file| file.len()).ok();
            if self.end.is_none_or(|end| Some(end.bytes) != length) {
                self.rewrite()?;
            }
            self.file = Some(File::options().write(true).open(&self.path)?);
        }
        self.end.ok_or_else(not_undone)
    }

    /// Writes `edits`, which count only once they are committed.
    pub fn append(&mut self, edits: &[Edit]) -> io::Result<()> {
        const EDITS_A_WRITE: usize = 4096;
        let (Some(file), Some(start)) = (&self.file, self.end) else {
            return Err(io::Error::other("the journal is not open"));
        };
        let (mut text, mut end) = (String::new(), start);
        if self.open.is_none() {
            record::write_begin(&mut text, record::OPEN);
            end.records += 1;
        }
        for edits in edits.chunks(EDITS_A_WRITE) {
            (edits.iter()).for_each(|edit| record::write_edit(&mut text, edit));
            if let Err(error) = file.write_all_at(text.as_bytes(), end.bytes) {
                self.cut_back(start);
                return Err(error);
            }
            end.bytes += text.len() as u64;
            end.records += edits.len();
            text.clear();
            (self.open, self.end) = (self.open.or(Some(start)), Some(end));
        }
        Ok(())
    }

    /// Takes back what was appended since `mark`.
    pub fn cut_back(&mut self, mark: Mark) {
        let cut = File::options()
            .write(true)
            .open(&self.path)
            .and_then(|file| {
                file.set_len(mark.bytes)?;
                file.sync_data()
            });
        self.end = cut.is_ok().then_some(mark);
        self.open.take_if(|open| open.bytes >= mark.bytes);
    }

    /// Makes all that was appended count, and durable.
    pub fn commit(&mut self) -> io::Result<()> {
        let (Some(file), Some(open)) = (self.file.take(), self.open.take()) else {
            return Ok(());
        };
        let end = self.end.ok_or_else(not_undone)?;
        let mut begin = String::new();
        record::write_begin(&mut begin, end.records - open.records - 1);
        file.write_all_at(begin.as_bytes(), open.bytes)
            .and_then(|()| file.sync_data())
            // What the disk has now is not known.
            .inspect_err(|_| self.end = None)
    }

    /// Writes the journal anew if most of it is history. A failure leaves it as it was.
    pub fn compact(&mut self) -> io::Result<()> {
        let due = self.retry_at.max(2 * self.rules.len() + SLACK);
        match self.end {
            Some(end) if self.file.is_none() && end.records > due => {
                self.rules.shrink_to_fit();
                let outcome = self.rewrite();
                self.retry_at = if outcome.is_ok() {
                    0
                } else {
                    end.records + SLACK
                };
                outcome
            }
            _ => Ok(()),
        }
    }

    fn rewrite(&mut self) -> io::Result<()> {
        let mut text = String::new();
        record::write_header(&mut text, self.rules.len());
        self.rules
            .values()
            .for_each(|stored| record::write_put(&mut text, stored));

        let draft = self.path.with_added_extension("new");
        let written = (|| {
            let mut file = File::options()
                .write(true)
                .create(true)
                .truncate(true)
                .mode(0o600)
                .open(&draft)?;
            file.write_all(text.as_bytes())?;
            file.sync_data()?;
            fs::rename(&draft, &self.path)
        })();
        if written.is_err() {
            let _ = fs::remove_file(&draft);
        }
        written?;
        self.end = None;
        File::open(self.path.parent().unwrap_or(Path::new(".")))?.sync_all()?;
        self.end = Some(Mark {
            bytes: text.len() as u64,
            records: self.rules.len() + 1,
        });
        Ok(())
    }
}

fn not_undone() -> io::Error {
    io::Error::other("an earlier write could not be undone")
}

/// Of the rest of a journal, which a crash may have left in any state.
fn added_filters(journal: impl BufRead) -> io::Result<Vec<Filter>> {
    let mut filters = Vec::new();
    for line in journal.split(b'\n') {
        let mut line = line?;
        line.push(b'\n');
        if let Some(Record::Edit(Edit::Put(stored))) = record::read(&line) {
            filters.push(stored.rule.filter);
        }
    }
    Ok(filters)
}
