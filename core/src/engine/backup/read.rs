//! The second pass: reads the changed files on several threads, cuts them into chunks, and drops
//! the chunks that are already stored.

mod frames;

use std::{
    fs::File,
    io::{self, Read, Seek, SeekFrom},
    mem, thread,
    time::Duration,
};

use nix::sys::stat::{FileStat, fstat};
use parking_lot::Mutex;
use sha1::{Digest, Sha1};
use xattr::FileExt;

use crate::base::error::{Code, Error, Result};
use crate::base::monitor::Counter;
use crate::base::parallel;
use crate::engine::backup::cache::Cache;
use crate::engine::backup::known::KnownChunks;
use crate::engine::backup::packer::Packer;
use crate::engine::backup::read::frames::{BATCH_BYTES, FrameBuilder};
use crate::engine::backup::scan::Scan;
use crate::engine::backup::spool::{Record, Spool, State};
use crate::engine::backup::{Job, kept_changing};
use crate::format::packed::chunker::{Chunker, MIN_CHUNK_BYTES};
use crate::model::entry::{Entry, Extent};
use crate::model::local::file_system::FileSystems;
use crate::model::local::holes::{may_have_holes, next_hole};
use crate::model::local::stamp::Stamp;
use crate::model::local::write_back::WriteBack;
use crate::model::local::{self, ParentCache};

/// What a file weighs in a batch at least, since opening it costs as much as reading that.
const MIN_FILE_BYTES: u64 = 1024;
/// How many batches of files may be under way at once.
const MAX_OPEN_BATCHES: usize = 12;
const READ_STEP_BYTES: u64 = 2 << 20;
/// How often a file that changes while it is read is read in all.
const ATTEMPTS: usize = 3;
/// A file whose stamp takes this long to settle is not waited for. The next backup reads it again.
const MAX_SETTLING_WAIT: Duration = Duration::from_millis(50);

/// Reads and stores each file of `scan.to_read`, and returns a record for each, in the same order.
/// The records end early where the provider ran out of room.
pub(super) fn read(job: &Job, cache: &Cache, scan: &Scan, packer: &Packer) -> Result<Spool> {
    let mut outcomes = cache.scratch()?;
    if scan.totals.files_to_read == 0 {
        return outcomes.finish();
    }
    let keyring = &job.identity.keyring;
    let known = Mutex::new(KnownChunks::load(cache)?);
    let chunker = Chunker::new(keyring);
    let write_back = WriteBack::new();
    let file_systems = FileSystems::default();
    packer.run(|drafts| {
        let weight = |file: &Record| file.entry.size.max(MIN_FILE_BYTES);
        let batches = parallel::batches(scan.to_read.records(), BATCH_BYTES as u64, weight)
            .take_while(|_| packer.out_of_room().is_none());
        let read_batch = |files: Vec<Record>| {
            let reader = Reader {
                job,
                packer,
                chunker: &chunker,
                write_back: &write_back,
                file_systems: &file_systems,
                cursor: ParentCache::new(&job.selection.top),
                frames: FrameBuilder::new(keyring, packer, &known, drafts),
                buffer: Vec::new(),
            };
            reader.read_batch(files)
        };
        let keep = |records: Vec<Record>| {
            for record in &records {
                outcomes.push(record.state, &record.entry, record.stamp)?;
            }
            Ok(())
        };
        let threads = parallel::cores();
        parallel::ordered(threads, MAX_OPEN_BATCHES, batches, read_batch, keep)?;
        job.steward.note_all_read();
        Ok(())
    })?;
    outcomes.finish()
}

/// Why a file was not read.
enum Stop {
    /// This file alone is affected.
    File(io::Error),
    /// No file can be stored any more.
    Backup(Error),
}

impl<E: Into<io::Error>> From<E> for Stop {
    fn from(error: E) -> Self {
        Self::File(error.into())
    }
}

/// A file as one reading found it.
struct Reading {
    entry: Entry,
    /// The default where the file must be read again by the next backup.
    stamp: Stamp,
    /// Whether the file stayed the same while it was read.
    steady: bool,
}

/// Reads one batch of files, on one thread.
struct Reader<'a> {
    job: &'a Job<'a>,
    packer: &'a Packer<'a>,
    chunker: &'a Chunker,
    write_back: &'a WriteBack,
    file_systems: &'a FileSystems,
    cursor: ParentCache<'a>,
    frames: FrameBuilder<'a>,
    /// Memory to read into, which is kept from one file to the next.
    buffer: Vec<u8>,
}

impl Reader<'_> {
    fn read_batch(mut self, files: Vec<Record>) -> Result<Vec<Record>> {
        let records = files
            .into_iter()
            .map(|file| self.read_file(file.entry))
            .collect();
        self.frames.finish();
        records
    }

    /// Stores the file that the scan found as `listed`. A failure that concerns this file alone is
    /// reported to the monitor, and is no error.
    fn read_file(&mut self, listed: Entry) -> Result<Record> {
        let monitor = self.job.monitor;
        monitor.add(Counter::ReadFiles, 1);
        let _place = monitor.at(&listed.folder, &listed.name);
        match self.read_until_steady(&listed) {
            Ok(reading) => {
                if !reading.steady {
                    monitor.report(&reading.entry.path(), kept_changing());
                }
                monitor.advance(1, 0);
                return Ok(Record {
                    state: State::Ready,
                    entry: reading.entry,
                    stamp: reading.stamp,
                });
            }
            // The packer reports the lack of room once, for the whole snapshot.
            Err(Stop::Backup(error)) if error.code() == Code::QuotaExceeded => {}
            Err(Stop::Backup(error)) => return Err(error),
            // Its new name, if it has one, is not in this snapshot: so the old one stays for now.
            Err(Stop::File(error)) if error.kind() == io::ErrorKind::NotFound => {
                let gone = Error::new(
                    Code::ChangedWhileRead,
                    "it was removed or renamed during the backup",
                );
                monitor.report(&listed.path(), gone);
            }
            Err(Stop::File(error)) => monitor.report(&listed.path(), local::unreadable(error)),
        }
        monitor.advance(1, listed.size);
        Ok(Record {
            state: State::Unreadable,
            entry: listed,
            stamp: Stamp::default(),
        })
    }

    /// Reads a file again while it changes. The last attempt counts, steady or not.
    fn read_until_steady(&mut self, listed: &Entry) -> Result<Reading, Stop> {
        for _ in 1..ATTEMPTS {
            let reading = self.read_once(listed)?;
            if reading.steady {
                return Ok(reading);
            }
            self.job.monitor.expect(0, reading.entry.size);
        }
        self.read_once(listed)
    }

    fn read_once(&mut self, listed: &Entry) -> Result<Reading, Stop> {
        let parent = self.cursor.parent_of(listed)?;
        let mut file = local::open_file(parent, &listed.name)?;
        let stat = fstat(&file)?;
        let (mut entry, mut stamp) =
            local::describe(listed.folder.clone(), listed.name.clone(), &stat);
        stamp.place_on(self.file_systems.of(parent, &listed.name, &stat));
        if !entry.is_file() {
            return Err(io::Error::other("it is no longer a regular file").into());
        }
        let is_settled = wait_until_settled(stamp);
        let shows_next_write = is_settled && self.write_back.protect(&file, &stat, stamp).is_ok();
        entry.xattrs = local::collect_xattrs(file.list_xattr(), |name| file.get_xattr(name));
        let size_before = entry.size;
        self.read_content(&mut file, &stat, &mut entry)?;

        let stat_after = fstat(&file)?;
        let (after, stamp_after) = local::describe(listed.folder.clone(), Vec::new(), &stat_after);
        let steady = stamp_after.ctime == stamp.ctime
            && after.size == size_before
            && after.mtime == entry.mtime
            && entry.size == size_before;
        let stamp = if shows_next_write && steady {
            stamp
        } else {
            Stamp::default()
        };
        Ok(Reading {
            entry,
            stamp,
            steady,
        })
    }

    /// Stores the first `entry.size` bytes of `file`. Sets the entry's extents, size and SHA-1 to
    /// what was really read.
    fn read_content(
        &mut self,
        file: &mut File,
        stat: &FileStat,
        entry: &mut Entry,
    ) -> Result<(), Stop> {
        let size = entry.size;
        let sparse = may_have_holes(stat, size);
        let mut sha1 = Sha1::new();
        let mut offset = 0;
        while offset < size {
            let mut hole = size..size;
            if sparse {
                hole = next_hole(file, offset, size)?;
                file.seek(SeekFrom::Start(offset))?;
            }
            self.read_run(file, hole.start - offset, entry, &mut sha1)?;
            if !hole.is_empty() {
                self.skip_hole(hole.end - hole.start, entry, &mut sha1)?;
            }
            offset = hole.end;
        }
        entry.size = entry.extents.iter().map(Extent::len).sum();
        entry.sha1 = sha1.finalize().into();
        Ok(())
    }

    /// Stores `len` bytes from where the file stands, or up to its end if it has shrunk.
    fn read_run(
        &mut self,
        file: &File,
        len: u64,
        entry: &mut Entry,
        sha1: &mut Sha1,
    ) -> Result<(), Stop> {
        let is_small = entry.size <= MIN_CHUNK_BYTES as u64;
        let mut buffer = mem::take(&mut self.buffer);
        buffer.clear();
        let mut left = len;
        while left > 0 {
            self.packer.check().map_err(Stop::Backup)?;
            let wanted = left.min(READ_STEP_BYTES);
            let read = read_into(file, &mut buffer, wanted as usize)? as u64;
            left = if read < wanted { 0 } else { left - read };
            let mut rest = &buffer[..];
            while !rest.is_empty() {
                let chunk_len = if is_small {
                    rest.len()
                } else {
                    self.chunker.first_chunk(rest)
                };
                if chunk_len == rest.len() && left > 0 {
                    // The chunker found no boundary, and there is more to come.
                    break;
                }
                let chunk = &rest[..chunk_len];
                sha1.update(chunk);
                let stored = if is_small {
                    self.frames.store_small(chunk)
                } else {
                    self.frames.store_chunk(chunk)
                };
                let pointer = stored.map_err(Stop::Backup)?;
                entry.extents.push(Extent::Chunk(pointer));
                self.job.monitor.advance(0, chunk_len as u64);
                rest = &rest[chunk_len..];
            }
            let used = buffer.len() - rest.len();
            buffer.drain(..used);
        }
        self.buffer = buffer;
        Ok(())
    }

    /// Records a hole of `len` bytes. Its zeros are not stored, but they count towards the SHA-1.
    fn skip_hole(&self, len: u64, entry: &mut Entry, sha1: &mut Sha1) -> Result<(), Stop> {
        static ZEROS: [u8; 64 << 10] = [0; 64 << 10];
        for start in (0..len).step_by(ZEROS.len()) {
            let step = (len - start).min(ZEROS.len() as u64);
            sha1.update(&ZEROS[..step as usize]);
            self.job.monitor.advance(0, step);
            self.job.monitor.check_cancelled().map_err(Stop::Backup)?;
        }
        entry.hole_bytes += len;
        entry.extents.push(Extent::Hole(len));
        Ok(())
    }
}

/// Waits until any further write to a file is sure to change its stamp. A write in the same clock
/// tick as the last one would leave the stamp as it is, and never be noticed. Returns false, at
/// once, if the wait would be long.
fn wait_until_settled(stamp: Stamp) -> bool {
    let wait = stamp.settles_in();
    if wait >= MAX_SETTLING_WAIT {
        return false;
    }
    if !wait.is_zero() {
        thread::sleep(wait);
    }
    true
}

/// Appends up to `len` bytes, and fewer only at the end of the file. Returns how many.
fn read_into(mut file: &File, buffer: &mut Vec<u8>, len: usize) -> io::Result<usize> {
    let start = buffer.len();
    buffer.resize(start + len, 0);
    let mut filled = 0;
    while filled < len {
        match file.read(&mut buffer[start + filled..]) {
            Ok(0) => break,
            Ok(read) => filled += read,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    buffer.truncate(start + filled);
    Ok(filled)
}
