//! The first pass: walks the folder beside the cached index, and sorts the files into those that
//! are unchanged and those that must be read.
//!
//! Some files with unchanged stamps are compared with what is saved of them. They count as unchanged
//! at first, since they nearly always are. If one is not, the folder is walked a second time.

use std::collections::{HashMap, HashSet};

use crate::base::error::Result;
use crate::engine::backup::Job;
use crate::engine::backup::cache::Cache;
use crate::engine::backup::compare;
use crate::engine::backup::renames::Renames;
use crate::engine::backup::spool::{Record, Spool, SpoolWriter, State};
use crate::model::entry::{Entry, Key, is_within};
use crate::model::local::stamp::Stamp;
use crate::model::local::walk::{Found, Walk};

/// What the first pass found.
pub(super) struct Scan {
    /// Every entry, in order. One that is not final holds the place of a file to read.
    pub entries: Spool,
    /// The files to be read, in order: one for each such placeholder.
    pub to_read: Spool,
    /// The files that count as unchanged, but are yet to be compared.
    to_compare: Spool,
    pub totals: Totals,
    /// Whether anything at all differs from the cache.
    pub changed: bool,
}

/// The counts over all the entries of a scan.
#[derive(Default)]
pub(super) struct Totals {
    /// How many entries are not folders.
    pub files: u64,
    /// How many of those are carried forward, because their folder could not be listed.
    pub stale_files: u64,
    pub files_to_read: u64,
    /// How many regular files are known to be as the cache has them, and their size.
    pub unchanged_files: u64,
    pub unchanged_bytes: u64,
    /// Whether some old version that may be carried forward lies in a damaged or missing pack.
    pub has_damaged_versions: bool,
    /// The size of all regular files, changed or not.
    pub bytes: u64,
    /// How many names each hard-linked file has inside the folder, by link group.
    pub links: HashMap<u64, u32>,
}

impl Totals {
    fn count(&mut self, entry: &Entry) {
        if !entry.is_folder() {
            self.files += 1;
        }
        if entry.is_file() {
            self.bytes += entry.size;
        }
        if entry.link_group != 0 {
            *self.links.entry(entry.link_group).or_default() += 1;
        }
    }
}

/// What is known of the content of the files whose stamps are unchanged.
enum Comparison {
    Pending,
    /// Those at these paths differ from what is saved, or cannot be read.
    Done {
        unequal: HashSet<Vec<u8>>,
    },
}

/// Finds what has changed. Only the files that are due to be compared are read.
pub(super) fn scan(job: &Job, cache: &Cache) -> Result<Scan> {
    let scan = walk(job, cache, Comparison::Pending)?;
    let unequal = compare::find_unequal(job, &scan.to_compare)?;
    if unequal.is_empty() {
        return Ok(scan);
    }
    job.monitor.start_over();
    walk(job, cache, Comparison::Done { unequal })
}

fn walk(job: &Job, cache: &Cache, comparison: Comparison) -> Result<Scan> {
    let mut previous = Previous {
        records: cache.previous.iter().flat_map(Spool::records),
        next: None,
        passed_over: false,
    };
    let mut scanner = Scanner::new(job, cache, comparison)?;
    for found in Walk::new(job.selection)? {
        job.monitor.check_cancelled()?;
        match found {
            Found::Entry(entry, stamp) => {
                let old = previous.take_at(entry.key())?;
                if entry.is_file() {
                    job.monitor.expect(1, entry.size);
                }
                scanner.compare(entry, stamp, old)?;
            }
            Found::Unknown(path) => {
                if let Some(old) = previous.take_at(Key::of(&path))? {
                    scanner.carry_forward(old.entry)?;
                }
            }
            Found::Unreadable(path, error) => {
                job.check_top_readable(&path, &error)?;
                while let Some(old) = previous.take_below(&path)? {
                    scanner.carry_forward(old.entry)?;
                }
                job.monitor.report(&path, error);
            }
        }
    }
    if previous.any_removed()? {
        scanner.changed = true;
    }
    scanner.finish()
}

/// The cached index, read in step with the walk. Both are in the order of [`Key`].
struct Previous<I> {
    records: I,
    /// The record in front, if it has been read but not taken.
    next: Option<Record>,
    /// Whether a record was passed over, which means that its path is gone.
    passed_over: bool,
}

impl<I: Iterator<Item = Result<Record>>> Previous<I> {
    /// Takes the record at `key`, if there is one.
    fn take_at(&mut self, key: Key) -> Result<Option<Record>> {
        self.skip_to(key)?;
        Ok(self.next.take_if(|next| next.entry.key() == key))
    }

    /// Takes the next record that lies below `folder`, at any depth.
    fn take_below(&mut self, folder: &[u8]) -> Result<Option<Record>> {
        self.skip_to(Key(folder, b""))?;
        let is_below = |next: &mut Record| is_within(&next.entry.folder, folder);
        Ok(self.next.take_if(is_below))
    }

    /// Passes over the records that lie before `key`.
    fn skip_to(&mut self, key: Key) -> Result<()> {
        loop {
            if self.next.is_none() {
                self.next = self.records.next().transpose()?;
            }
            match &self.next {
                Some(next) if next.entry.key() < key => {
                    self.next = None;
                    self.passed_over = true;
                }
                _ => return Ok(()),
            }
        }
    }

    /// Whether the index has a path that the walk, which must have ended, did not meet.
    fn any_removed(mut self) -> Result<bool> {
        if self.passed_over || self.next.is_some() {
            return Ok(true);
        }
        let left_over = self.records.next().transpose()?;
        Ok(left_over.is_some())
    }
}

/// A [`Scan`] in the making.
struct Scanner<'a> {
    job: &'a Job<'a>,
    cache: &'a Cache<'a>,
    entries: SpoolWriter,
    to_read: SpoolWriter,
    to_compare: SpoolWriter,
    comparison: Comparison,
    renames: Renames<'a>,
    totals: Totals,
    changed: bool,
}

impl<'a> Scanner<'a> {
    fn new(job: &'a Job<'a>, cache: &'a Cache<'a>, comparison: Comparison) -> Result<Self> {
        Ok(Self {
            job,
            cache,
            entries: cache.scratch()?,
            to_read: cache.scratch()?,
            to_compare: cache.scratch()?,
            comparison,
            renames: Renames::new(cache.previous.as_ref()),
            totals: Totals::default(),
            changed: false,
        })
    }

    fn note_if_not_stored(&mut self, old: &Entry) {
        if !old.pointers().all(|pointer| self.cache.is_stored(pointer)) {
            self.totals.has_damaged_versions = true;
        }
    }

    fn is_reusable(&self, entry: &Entry) -> bool {
        let mut pointers = entry.pointers();
        pointers.all(|pointer| self.cache.is_reusable(pointer))
    }

    /// Keeps the last good version of what cannot be read, so that it does not rotate out
    /// unnoticed.
    fn carry_forward(&mut self, mut old: Entry) -> Result<()> {
        if !old.stale {
            self.changed = true;
        }
        self.note_if_not_stored(&old);
        self.totals.count(&old);
        if !old.is_folder() {
            self.totals.stale_files += 1;
        }
        old.stale = true;
        self.entries.push(State::Ready, &old, Stamp::default())
    }

    /// Adds an entry of the folder. `old` is what the cache has at the same path.
    fn compare(&mut self, entry: Entry, stamp: Stamp, old: Option<Record>) -> Result<()> {
        self.totals.count(&entry);
        let mut old = old.filter(|old| old.entry.kind == entry.kind);
        if let Some(old) = &mut old
            && is_untouched(old, &entry, stamp)
            && self.renames.may_be_another_file(&entry, stamp, old.stamp)?
        {
            old.stamp = Stamp::default();
        }
        match old {
            Some(old) if self.is_unchanged(&old, &entry, stamp) => {
                self.add_unchanged(entry, stamp, old)
            }
            old if entry.is_file() => self.add_file_to_read(&entry, stamp, old),
            old => self.add_without_content(entry, stamp, old),
        }
    }

    fn is_unchanged(&self, old: &Record, entry: &Entry, stamp: Stamp) -> bool {
        if !is_untouched(old, entry, stamp) || !self.is_reusable(&old.entry) {
            return false;
        }
        match &self.comparison {
            Comparison::Pending => true,
            Comparison::Done { unequal } => !unequal.contains(&entry.path()),
        }
    }

    fn is_to_be_compared(&self, file: &Entry, stamp: Stamp) -> bool {
        matches!(self.comparison, Comparison::Pending)
            && (stamp.can_miss_writes() || self.job.reread.has(file))
    }

    /// Adds an entry whose content and extended attributes are those of `old`.
    fn add_unchanged(&mut self, mut entry: Entry, stamp: Stamp, old: Record) -> Result<()> {
        // The backup that marked it has reported it, if it got as far as its commit.
        let state = match self.cache.matching_snapshot {
            Some(_) => State::Ready,
            None => old.state,
        };
        let old = old.entry;
        if entry.is_file() {
            self.totals.unchanged_files += 1;
            self.totals.unchanged_bytes += entry.size;
            if self.is_to_be_compared(&entry, stamp) {
                self.to_compare.push(State::Ready, &old, stamp)?;
            } else {
                self.job.monitor.advance(1, entry.size);
            }
        }
        // Some file systems change these without a new ctime, as when they are mounted for another
        // owner.
        if old.mode != entry.mode || old.uid != entry.uid || old.gid != entry.gid {
            self.changed = true;
        }
        entry.sha1 = old.sha1;
        entry.hole_bytes = old.hole_bytes;
        entry.extents = old.extents;
        entry.xattrs = old.xattrs;
        self.entries.push(state, &entry, stamp)
    }

    /// Leaves a file to the second pass. Its old version, if it has one, holds its place.
    fn add_file_to_read(&mut self, entry: &Entry, stamp: Stamp, old: Option<Record>) -> Result<()> {
        self.changed = true;
        self.totals.files_to_read += 1;
        self.to_read.push(State::New, entry, stamp)?;
        match old {
            Some(old) => {
                self.note_if_not_stored(&old.entry);
                let promise = if is_untouched(&old, entry, stamp) && !stamp.can_miss_writes() {
                    stamp
                } else {
                    Stamp::default()
                };
                self.entries.push(State::Changed, &old.entry, promise)
            }
            None => self.entries.push(State::New, entry, stamp),
        }
    }

    /// Adds a folder, link or special file that is new or may have changed.
    fn add_without_content(
        &mut self,
        mut entry: Entry,
        stamp: Stamp,
        old: Option<Record>,
    ) -> Result<()> {
        self.renames.note_changed(&entry, stamp);
        self.job.selection.read_xattrs(&mut entry);
        let is_same = old.is_some_and(|Record { entry: old, .. }| {
            !old.stale && old.same_content(&entry) && old.same_metadata(&entry)
        });
        if !is_same {
            self.changed = true;
        }
        let stamp = if stamp.is_settled() {
            stamp
        } else {
            Stamp::default()
        };
        self.entries.push(State::Ready, &entry, stamp)
    }

    fn finish(self) -> Result<Scan> {
        Ok(Scan {
            entries: self.entries.finish()?,
            to_read: self.to_read.finish()?,
            to_compare: self.to_compare.finish()?,
            totals: self.totals,
            changed: self.changed,
        })
    }
}

/// Whether `stat` shows that nothing has written to the entry since `old` was recorded.
fn is_untouched(old: &Record, entry: &Entry, stamp: Stamp) -> bool {
    stamp.matches(old.stamp, entry.mtime)
        && old.entry.size == entry.size
        && old.entry.mtime == entry.mtime
}
