//! The second pass: reads the changed files on several threads, cuts them into chunks, and drops those already stored.

use std::{
    fs::File,
    io::{self, Read, Seek, SeekFrom},
    ops::Range,
    time::Duration,
};

use crossbeam_channel::Sender;
use nix::{
    errno::Errno,
    sys::stat::fstat,
    unistd::{Whence, lseek},
};
use parking_lot::Mutex;
use sha1::{Digest, Sha1};
use xattr::FileExt;

use crate::base::error::{Code, Error, Result};
use crate::base::monitor::Counter;
use crate::base::parallel;
use crate::engine::backup::Job;
use crate::engine::backup::cache::Cache;
use crate::engine::backup::known::Known;
use crate::engine::backup::packer::{Draft, Shipper, Slice, provisional};
use crate::engine::backup::scan::Scan;
use crate::engine::backup::spool::{Record, Spool, State};
use crate::format::packed::chunker::{Chunker, MIN_CHUNK_BYTES, SHARED_FRAME_BYTES};
use crate::model::entry::{Entry, Extent};
use crate::model::local::{self, Cursor, Stamp};
use crate::model::pointer::Pointer;

/// Files are handed to threads, and frames to packs, in runs of this size.
const BATCH_BYTES: usize = 4 << 20;
/// What a file weighs in a batch at least, since opening it costs as much as reading that.
const MIN_FILE_BYTES: u64 = 1024;
const READ_STEP_BYTES: u64 = 2 << 20;
const ATTEMPTS: usize = 3;
/// Shorter holes are stored as zeros, which compress to nothing, and not as an extent each.
const MIN_HOLE_BYTES: u64 = 64 << 10;

/// Why a file was not read.
enum Stop {
    /// This file alone is affected.
    File(io::Error),
    Backup(Error),
}

impl<E: Into<io::Error>> From<E> for Stop {
    fn from(error: E) -> Self {
        Self::File(error.into())
    }
}

struct Reader<'a> {
    job: &'a Job<'a>,
    shipper: &'a Shipper<'a>,
    known: &'a Mutex<Known>,
    chunker: &'a Chunker,
    drafts: &'a Sender<Vec<Draft>>,
    cursor: Cursor<'a>,
    /// The frame that small files are being added to.
    shared: Option<(u32, Vec<u8>, Vec<Slice>)>,
    batch: Vec<Draft>,
    buffer: Vec<u8>,
}

impl Reader<'_> {
    /// The pointer of a chunk, and whether its bytes are still to be put at `start` of frame `number`.
    fn claim(&self, bytes: &[u8], place: impl FnOnce() -> (u32, u32)) -> Result<(Pointer, bool)> {
        let (id, mut known) = (self.job.identity.keyring.identify(bytes), self.known.lock());
        if let Some(pointer) = known.get(&id)? {
            return Ok((pointer, false));
        }
        let (number, start) = place();
        let pointer = provisional(number, (id, start, bytes.len() as u32));
        known.insert(&pointer).map(|()| (pointer, true))
    }

    fn store_small(&mut self, bytes: &[u8]) -> Result<Extent> {
        let new = || {
            (
                self.shipper.new_frame(),
                Vec::with_capacity(SHARED_FRAME_BYTES + MIN_CHUNK_BYTES),
                Vec::new(),
            )
        };
        let (number, mut plaintext, mut chunks) = self.shared.take().unwrap_or_else(new);
        let (pointer, is_new) = self.claim(bytes, || (number, plaintext.len() as u32))?;
        if is_new {
            plaintext.extend_from_slice(bytes);
            chunks.push((pointer.id, pointer.start, pointer.len));
        }
        if plaintext.len() >= SHARED_FRAME_BYTES {
            self.queue(Draft {
                number,
                plaintext: plaintext.into(),
                chunks,
            });
        } else {
            self.shared = Some((number, plaintext, chunks));
        }
        Ok(Extent::Chunk(pointer))
    }

    fn store_chunk(&mut self, bytes: &[u8]) -> Result<Extent> {
        let (pointer, is_new) = self.claim(bytes, || (self.shipper.new_frame(), 0))?;
        if is_new {
            let chunks = vec![(pointer.id, 0, pointer.len)];
            self.queue(Draft {
                number: pointer.frame.offset,
                plaintext: bytes.to_vec().into(),
                chunks,
            });
        }
        Ok(Extent::Chunk(pointer))
    }

    fn queue(&mut self, draft: Draft) {
        self.batch.push(draft);
        if self
            .batch
            .iter()
            .map(|draft| draft.plaintext.len())
            .sum::<usize>()
            >= BATCH_BYTES
        {
            let _ = self.drafts.send(std::mem::take(&mut self.batch));
        }
    }

    fn flush(mut self) {
        let shared = self
            .shared
            .take()
            .filter(|(_, plaintext, _)| !plaintext.is_empty());
        self.batch
            .extend(shared.map(|(number, plaintext, chunks)| Draft {
                number,
                plaintext: plaintext.into(),
                chunks,
            }));
        if !self.batch.is_empty() {
            let _ = self.drafts.send(self.batch);
        }
    }

    /// Stores `len` bytes from where the file stands, or up to its end if it has shrunk.
    fn read_run(
        &mut self,
        file: &File,
        len: u64,
        entry: &mut Entry,
        sha1: &mut Sha1,
    ) -> Result<(), Stop> {
        let (mut buffer, mut left, small) = (
            std::mem::take(&mut self.buffer),
            len,
            entry.size <= MIN_CHUNK_BYTES as u64,
        );
        buffer.clear();
        while left > 0 {
            self.shipper.check().map_err(Stop::Backup)?;
            let wanted = left.min(READ_STEP_BYTES);
            let read = read_into(file, &mut buffer, wanted as usize)? as u64;
            left = if read < wanted { 0 } else { left - read };
            let mut rest = &buffer[..];
            while !rest.is_empty() {
                let len = if small {
                    rest.len()
                } else {
                    self.chunker.first_chunk(rest)
                };
                if len == rest.len() && left > 0 {
                    // It found no boundary, and there is more to come.
                    break;
                }
                let chunk;
                (chunk, rest) = rest.split_at(len);
                sha1.update(chunk);
                entry.extents.push(
                    if small {
                        self.store_small(chunk)
                    } else {
                        self.store_chunk(chunk)
                    }
                    .map_err(Stop::Backup)?,
                );
                self.job.monitor.advance(0, chunk.len() as u64);
            }
            let used = buffer.len() - rest.len();
            buffer.drain(..used);
        }
        self.buffer = buffer;
        Ok(())
    }

    fn skip_hole(&self, len: u64, entry: &mut Entry, sha1: &mut Sha1) -> Result<(), Stop> {
        static ZEROS: [u8; 64 << 10] = [0; 64 << 10];
        for start in (0..len).step_by(ZEROS.len()) {
            let zeros = &ZEROS[..(len - start).min(ZEROS.len() as u64) as usize];
            sha1.update(zeros);
            self.job.monitor.advance(0, zeros.len() as u64);
            self.job.monitor.check_cancelled().map_err(Stop::Backup)?;
        }
        entry.hole_bytes += len;
        entry.extents.push(Extent::Hole(len));
        Ok(())
    }

    /// Reads a file once. The flag says whether it held still meanwhile.
    fn read_once(&mut self, listed: &Entry) -> Result<(Entry, Stamp, bool), Stop> {
        let mut file = local::open_file(self.cursor.parent_of(listed)?, &listed.name)?;
        let stat = fstat(&file)?;
        let (mut entry, stamp) = local::describe(listed.folder.clone(), listed.name.clone(), &stat);
        if !entry.is_file() {
            return Err(io::Error::other("it is no longer a regular file").into());
        }
        // A write in the same clock tick as the last one would leave the stamp as it is, and never be noticed.
        let wait = stamp.settles_in();
        let trusted = wait < Duration::from_millis(50);
        if trusted && !wait.is_zero() {
            std::thread::sleep(wait);
        }
        entry.xattrs = local::collect_xattrs(file.list_xattr(), |name| file.get_xattr(name));
        let (size, mut sha1, mut offset) = (entry.size, Sha1::new(), 0);
        let sparse = size >= MIN_HOLE_BYTES && (stat.st_blocks as u64) * 512 < size;
        while offset < size {
            let hole = if sparse {
                next_hole(&file, offset, size)?
            } else {
                size..size
            };
            if sparse {
                file.seek(SeekFrom::Start(offset))?;
            }
            self.read_run(&file, hole.start - offset, &mut entry, &mut sha1)?;
            if !hole.is_empty() {
                self.skip_hole(hole.end - hole.start, &mut entry, &mut sha1)?;
            }
            offset = hole.end;
        }
        (entry.size, entry.sha1) = (
            entry.extents.iter().map(Extent::len).sum(),
            sha1.finalize().into(),
        );
        let (after, stamp_after) =
            local::describe(listed.folder.clone(), Vec::new(), &fstat(&file)?);
        let steady =
            (stamp_after, after.size, after.mtime, entry.size) == (stamp, size, entry.mtime, size);
        Ok((
            entry,
            if trusted && steady {
                stamp
            } else {
                Stamp::default()
            },
            steady,
        ))
    }

    fn read_file(&mut self, listed: Entry) -> Result<Record> {
        let (monitor, mut attempt) = (self.job.monitor, 0);
        monitor.add(Counter::ReadFiles, 1);
        loop {
            attempt += 1;
            let state = match self.read_once(&listed) {
                Ok((entry, _, false)) if attempt < ATTEMPTS => {
                    monitor.expect(0, entry.size);
                    continue;
                }
                Ok((entry, stamp, steady)) => {
                    if !steady {
                        monitor.report(&entry.path(), crate::engine::backup::kept_changing());
                    }
                    monitor.advance(1, 0);
                    return Ok(Record {
                        state: State::Ready,
                        entry,
                        stamp,
                    });
                }
                Err(Stop::Backup(error)) if error.code() == Code::QuotaExceeded => {
                    State::Unreadable
                }
                Err(Stop::Backup(error)) => return Err(error),
                // Its new name, if it has one, is not in this snapshot: so the old one stays for now.
                Err(Stop::File(error)) if error.kind() == io::ErrorKind::NotFound => {
                    let gone = Error::new(
                        Code::ChangedWhileRead,
                        "it was removed or renamed during the backup",
                    );
                    monitor.report(&listed.path(), gone);
                    State::Unreadable
                }
                Err(Stop::File(error)) => {
                    monitor.report(&listed.path(), local::unreadable(error));
                    State::Unreadable
                }
            };
            monitor.advance(1, listed.size);
            return Ok(Record {
                state,
                entry: listed,
                stamp: Stamp::default(),
            });
        }
    }
}

/// Appends up to `len` bytes, and fewer only at the end of the file.
fn read_into(file: &File, buffer: &mut Vec<u8>, len: usize) -> io::Result<usize> {
    let (start, mut filled) = (buffer.len(), 0);
    buffer.resize(start + len, 0);
    while filled < len {
        match (&*file).read(&mut buffer[start + filled..]) {
            Ok(0) => break,
            Ok(read) => filled += read,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    buffer.truncate(start + filled);
    Ok(filled)
}

/// The first hole worth recording from `offset` on; empty, at `size`, where there is none.
fn next_hole(file: &File, mut offset: u64, size: u64) -> io::Result<Range<u64>> {
    let seek = |from: u64, whence| match lseek(file, from as _, whence) {
        Err(Errno::ENXIO | Errno::EINVAL | Errno::EOPNOTSUPP) => Ok(size),
        other => other.map(|found| (found as u64).clamp(from, size)),
    };
    while offset < size {
        let start = seek(offset, Whence::SeekHole)?;
        let end = seek(start, Whence::SeekData)?;
        if end - start >= MIN_HOLE_BYTES {
            return Ok(start..end);
        }
        offset = end.max(offset + 1);
    }
    Ok(size..size)
}

/// The outcome for each file of `scan.to_read`, in order. It ends early where the provider ran out of room.
pub(super) fn read(job: &Job, cache: &Cache, scan: &Scan, shipper: &Shipper) -> Result<Spool> {
    let mut outcomes = cache.scratch()?;
    if scan.files_to_read == 0 {
        return outcomes.finish();
    }
    let (known, chunker) = (
        &Mutex::new(Known::load(cache)?),
        &Chunker::new(&job.identity.keyring),
    );
    shipper.run(|drafts| {
        let batches = parallel::batches(scan.to_read.records(), BATCH_BYTES as u64, |file| {
            file.entry.size.max(MIN_FILE_BYTES)
        });
        let work = |files: Vec<Record>| {
            let cursor = Cursor::new(&job.selection.top);
            let mut reader = Reader {
                job,
                shipper,
                known,
                chunker,
                drafts,
                cursor,
                shared: None,
                batch: Vec::new(),
                buffer: Vec::new(),
            };
            let read: Result<Vec<Record>> = files
                .into_iter()
                .map(|file| reader.read_file(file.entry))
                .collect();
            reader.flush();
            read
        };
        let batches = batches.take_while(|_| shipper.out_of_room().is_none());
        parallel::ordered(parallel::cores(), 12, batches, work, |records| {
            records
                .iter()
                .try_for_each(|record| outcomes.push(record.state, &record.entry, record.stamp))
        })
    })?;
    outcomes.finish()
}
