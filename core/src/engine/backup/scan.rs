//! The first pass: walks the folder beside the cached index, and sorts files into unchanged and to be read.

use std::collections::HashMap;

use crate::base::error::Result;
use crate::engine::backup::Job;
use crate::engine::backup::cache::Cache;
use crate::engine::backup::spool::{Record, Spool, SpoolWriter, State};
use crate::model::entry::{Entry, Key, is_within};
use crate::model::local::Stamp;
use crate::model::local::walk::{Found, Walk};

pub(super) struct Scan {
    /// Every entry, in order.
    pub entries: Spool,
    /// The files to be read, in order.
    pub to_read: Spool,
    pub files_to_read: u64,
    /// Entries other than folders.
    pub files: u64,
    /// Those of them that lie in folders which could not be listed.
    pub stale_files: u64,
    pub bytes: u64,
    /// Whether anything at all differs from the cache.
    pub changed: bool,
    /// How many names each hard-linked file has inside the folder.
    pub links: HashMap<u64, u32>,
}

/// The cached index, read in step with the walk.
struct Previous<I> {
    records: I,
    next: Option<Record>,
    /// Whether a record was passed over, which means that its path is gone.
    removed: bool,
}

impl<I: Iterator<Item = Result<Record>>> Previous<I> {
    /// Passes over what lies before `key`, and takes the record then in front if `wanted` holds for it.
    fn take(&mut self, key: Key, wanted: impl Fn(&Entry) -> bool) -> Result<Option<Record>> {
        loop {
            if self.next.is_none() {
                self.next = self.records.next().transpose()?;
            }
            if self
                .next
                .take_if(|record| record.entry.key() < key)
                .is_none()
            {
                return Ok(self.next.take_if(|record| wanted(&record.entry)));
            }
            self.removed = true;
        }
    }
}

struct Scanner<'a> {
    job: &'a Job<'a>,
    cache: &'a Cache<'a>,
    entries: SpoolWriter,
    to_read: SpoolWriter,
    files_to_read: u64,
    files: u64,
    stale_files: u64,
    bytes: u64,
    unchanged: (u64, u64),
    changed: bool,
    links: HashMap<u64, u32>,
}

impl Scanner<'_> {
    fn count(&mut self, entry: &Entry) {
        self.files += u64::from(!entry.is_folder());
        self.bytes += if entry.is_file() { entry.size } else { 0 };
        if entry.link_group != 0 {
            *self.links.entry(entry.link_group).or_default() += 1;
        }
    }

    fn is_stored(&self, entry: &Entry) -> bool {
        entry
            .extents
            .iter()
            .filter_map(|extent| extent.pointer())
            .all(|pointer| self.cache.is_stored(pointer))
    }

    /// Keeps the last good version of what cannot be read, so that it does not rotate out unnoticed.
    fn carry_forward(&mut self, old: Record) -> Result<()> {
        self.changed |= !old.entry.stale;
        if self.is_stored(&old.entry) {
            self.count(&old.entry);
            self.stale_files += u64::from(!old.entry.is_folder());
            self.entries.push(
                State::Ready,
                &Entry {
                    stale: true,
                    ..old.entry
                },
                Stamp::default(),
            )?;
        }
        Ok(())
    }

    fn compare(&mut self, mut entry: Entry, stamp: Stamp, old: Option<Record>) -> Result<()> {
        self.count(&entry);
        let old = old.filter(|old| old.entry.kind == entry.kind);
        let untouched = |old: &Record| {
            old.stamp == stamp
                && stamp != Stamp::default()
                && (old.entry.size, old.entry.mtime) == (entry.size, entry.mtime)
        };
        let reusable = |old: &Entry| {
            old.extents
                .iter()
                .filter_map(|e| e.pointer())
                .all(|p| self.cache.is_reusable(p))
        };
        match old {
            Some(record) if untouched(&record) && reusable(&record.entry) => {
                let old = record.entry;
                if entry.is_file() {
                    self.unchanged = (self.unchanged.0 + 1, self.unchanged.1 + entry.size);
                }
                // Some file systems change these without a new ctime, as when they are mounted for another owner.
                self.changed |= (old.mode, old.uid, old.gid) != (entry.mode, entry.uid, entry.gid);
                (entry.sha1, entry.hole_bytes, entry.extents, entry.xattrs) =
                    (old.sha1, old.hole_bytes, old.extents, old.xattrs);
                self.entries.push(State::Ready, &entry, stamp)
            }
            old if !entry.is_file() => {
                self.job.selection.read_xattrs(&mut entry);
                self.changed |= !old.is_some_and(|old| {
                    !old.entry.stale
                        && old.entry.same_content(&entry)
                        && old.entry.same_metadata(&entry)
                });
                self.entries.push(
                    State::Ready,
                    &entry,
                    if stamp.is_settled() {
                        stamp
                    } else {
                        Stamp::default()
                    },
                )
            }
            old => {
                (self.changed, self.files_to_read) = (true, self.files_to_read + 1);
                self.to_read.push(State::New, &entry, stamp)?;
                match old.filter(|old| self.is_stored(&old.entry)) {
                    Some(old) => self
                        .entries
                        .push(State::Changed, &old.entry, Stamp::default()),
                    None => self.entries.push(State::New, &entry, stamp),
                }
            }
        }
    }
}

pub(super) fn scan(job: &Job, cache: &Cache) -> Result<Scan> {
    let mut previous = Previous {
        records: cache.previous.iter().flat_map(Spool::records),
        next: None,
        removed: false,
    };
    let mut scanner = Scanner {
        job,
        cache,
        entries: cache.scratch()?,
        to_read: cache.scratch()?,
        files_to_read: 0,
        files: 0,
        stale_files: 0,
        bytes: 0,
        unchanged: (0, 0),
        changed: false,
        links: HashMap::new(),
    };
    for found in Walk::new(job.selection)? {
        job.monitor.check_cancelled()?;
        match found {
            Found::Entry(entry, stamp) => {
                let old = previous.take(entry.key(), |old| old.key() == entry.key())?;
                job.monitor.expect(
                    u64::from(entry.is_file()),
                    if entry.is_file() { entry.size } else { 0 },
                );
                scanner.compare(entry, stamp, old)?;
            }
            Found::Unknown(path) => {
                let key = Key::of(&path);
                previous
                    .take(key, |old| old.key() == key)?
                    .map(|old| scanner.carry_forward(old))
                    .transpose()?;
            }
            Found::Unreadable(path, error) => {
                job.check_readable(&path, &error)?;
                while let Some(old) =
                    previous.take(Key(&path, b""), |old| is_within(&old.folder, &path))?
                {
                    scanner.carry_forward(old)?;
                }
                job.monitor.report(&path, error);
            }
        }
    }
    let removed = previous.removed
        || previous.next.is_some()
        || previous.records.next().transpose()?.is_some();
    let Scanner {
        entries,
        to_read,
        files_to_read,
        files,
        stale_files,
        bytes,
        unchanged,
        changed,
        links,
        ..
    } = scanner;
    job.monitor.advance(unchanged.0, unchanged.1);
    Ok(Scan {
        entries: entries.finish()?,
        to_read: to_read.finish()?,
        files_to_read,
        files,
        stale_files,
        bytes,
        changed: changed || removed,
        links,
    })
}
