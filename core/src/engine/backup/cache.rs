//! What a client remembers between backups of one source to one provider: the last index with each
//! file's stamp, and a journal of the chunks uploaded since.
//!
//! The cache only saves work. It is believed only as far as the provider still has the packs, and
//! one that is lost or damaged is rebuilt from a snapshot.

mod base_index;
pub(crate) mod journal;
pub(crate) mod old_indexes;
pub(super) mod trailer;

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    fs::{self, File},
    os::unix::fs::DirBuilderExt,
    path::Path,
};

use tempfile::NamedTempFile;

use crate::base::error::{IoContext, Result};
use crate::base::names::PackId;
use crate::engine::archive::Archive;
use crate::engine::backup::Job;
use crate::engine::backup::cache::base_index::{BaseIndex, CACHE_FILE, FoundIn};
use crate::engine::backup::cache::journal::{JOURNAL_FILE, Journal};
use crate::engine::backup::cache::trailer::Trailer;
use crate::engine::backup::spool::{Blocks, Spool, SpoolWriter};
use crate::engine::backup::thinning::{self, Usage};
use crate::format::packed::manifest::Manifest;
use crate::keys::crypto::Keyring;
use crate::model::about::About;
use crate::model::layout::Layout;
use crate::model::pointer::Pointer;
use crate::model::provider::Listed;
use crate::model::status::Status;

/// Removes a cache file that proved damaged, so that the next attempt rebuilds it.
pub(super) fn discard(folder: &Path) {
    let _ = fs::remove_file(folder.join(CACHE_FILE));
}

/// What one attempt at a backup can build on, and the folder for its scratch files.
pub(super) struct Cache<'a> {
    keyring: &'a Keyring,
    folder: &'a Path,
    /// This source's last index.
    pub previous: Option<Spool>,
    /// Another source's index, on the first backup of this one. It is good for its chunks, though
    /// its paths mean nothing here.
    pub borrowed: Option<Spool>,
    /// The pages of that index which the new one may use again.
    pub pages: Vec<Pointer>,
    /// The provider's newest snapshot of this source, if it is complete, `previous` is exactly its
    /// index, and all its packs are sound.
    pub matching_snapshot: Option<About>,
    pub journal: Journal,
    /// Whether the provider lacks a pack of that snapshot.
    pub lacks_packs: bool,
    /// The size of each pack that the provider has.
    pack_sizes: BTreeMap<PackId, u64>,
    /// The mostly dead packs that the new snapshot does not use, so that they can be freed.
    retired: HashSet<PackId>,
    /// The sequence number of the snapshot that first used each pack.
    first_used: HashMap<PackId, u64>,
    /// The sequence number of the snapshot that is being made.
    sequence: u64,
}

/// A cache file that is being written, under a temporary name.
pub(super) struct NextCache {
    file: NamedTempFile,
    pub entries: SpoolWriter,
}

impl<'a> Cache<'a> {
    /// Opens the job's cache, and checks it against the provider's snapshots and packs. `sequence`
    /// is the number of the snapshot that is being made.
    pub(super) fn open(
        job: &'a Job,
        archive: &Archive,
        list: &[Listed],
        pack_sizes: BTreeMap<PackId, u64>,
        sequence: u64,
    ) -> Result<Self> {
        let mut cache = Self::empty(job, pack_sizes, sequence)?;
        let mut packed = list
            .iter()
            .filter(|listed| listed.layout() == Layout::Packed);
        let own: Vec<&Listed> = packed
            .clone()
            .filter(|listed| listed.source == Some(job.source))
            .collect();
        let newest_own = own.first().copied();
        let manifest = newest_own.and_then(|listed| archive.packed_manifest(listed).ok());
        let mut own_that_open = own.iter().filter(|listed| archive.open(listed).is_ok());
        let fallback = own_that_open.next().copied().or(newest_own);
        let fallback = fallback.or_else(|| packed.next());
        let Some(base) = cache.find_base(archive, fallback, manifest.as_ref())? else {
            return Ok(cache);
        };

        if job.may_rewrite {
            cache.retired = thinning::choose(cache.usage(&base.trailer), own.len() as u64);
        }
        if let Some(manifest) = manifest {
            cache.match_snapshot(manifest, &base.trailer);
        }
        cache.first_used = base.trailer.first_used;
        let mut pages = base.trailer.pages;
        pages.retain(|page| cache.is_reusable(page));
        cache.pages = pages;
        match base.found_in {
            FoundIn::Snapshot if own.is_empty() => cache.borrowed = Some(base.entries),
            FoundIn::Snapshot | FoundIn::CacheFile => cache.previous = Some(base.entries),
        }
        Ok(cache)
    }

    /// A cache that has its folder and its journal, but no index.
    fn empty(job: &'a Job, pack_sizes: BTreeMap<PackId, u64>, sequence: u64) -> Result<Self> {
        let keyring = &*job.identity.keyring;
        let folder = job.cache_dir.as_path();
        create_folder(folder)?;
        remove_temporary_files(folder);
        Ok(Self {
            keyring,
            folder,
            previous: None,
            borrowed: None,
            pages: Vec::new(),
            matching_snapshot: None,
            journal: Journal::open(keyring, folder)?,
            lacks_packs: false,
            pack_sizes,
            retired: HashSet::new(),
            first_used: HashMap::new(),
            sequence,
        })
    }

    /// The index in the cache file, or that of `fallback` where the file is lost or out of date.
    /// `newest` is the manifest of this source's newest snapshot.
    fn find_base(
        &self,
        archive: &Archive,
        fallback: Option<&Listed>,
        newest: Option<&Manifest>,
    ) -> Result<Option<BaseIndex>> {
        let loaded = self.load();
        let Some(fallback) = fallback else {
            return Ok(loaded);
        };
        let rebuild = || BaseIndex::rebuild(archive, fallback, || self.scratch());
        let Some(loaded) = loaded else {
            return Ok(Some(rebuild()?));
        };
        let lacks_pages = loaded
            .trailer
            .pages
            .iter()
            .any(|page| !self.is_stored(page));
        if lacks_pages && newest.is_some_and(|newest| loaded.trailer.is_of(newest)) {
            old_indexes::set_aside(self.folder, self.sequence);
        }
        // Once another device has rewritten the snapshot, only its index knows where the chunks
        // are.
        let was_rewritten = self.lacks_packs_of(&loaded.trailer)
            && newest.is_some_and(|newest| !loaded.trailer.is_of(newest));
        if was_rewritten {
            let rebuilt = rebuild()?;
            let is_damaged = rebuilt.trailer.pages.is_empty();
            if !is_damaged {
                return Ok(Some(rebuilt));
            }
        }
        Ok(Some(loaded))
    }

    /// The index in the cache file, unless that is missing or damaged.
    fn load(&self) -> Option<BaseIndex> {
        let file = File::open(self.folder.join(CACHE_FILE)).ok()?;
        BaseIndex::load(self.blocks(file)).ok()
    }

    /// How much the index of `trailer` uses of each of its packs that the provider has.
    fn usage(&self, trailer: &Trailer) -> Vec<Usage> {
        let mut usage = Vec::new();
        for (&name, &live_bytes) in &trailer.live_bytes {
            let Some(&size) = self.pack_sizes.get(&name) else {
                continue;
            };
            let age = match trailer.first_used.get(&name) {
                Some(&first) => self.sequence.saturating_sub(first),
                None => 0,
            };
            usage.push(Usage {
                name,
                size,
                live_bytes,
                age,
            });
        }
        usage
    }

    /// Sets [`matching_snapshot`](Self::matching_snapshot) if `newest` qualifies.
    fn match_snapshot(&mut self, newest: Manifest, trailer: &Trailer) {
        if newest.about.status != Status::Complete || !trailer.is_of(&newest) {
            return;
        }
        if self.lacks_packs_of(trailer) {
            self.lacks_packs = true;
            tracing::warn!(
                "the provider has lost or damaged some data; \
                 what this folder still has of it is sent again"
            );
        } else {
            self.matching_snapshot = Some(newest.about);
        }
    }

    fn lacks_packs_of(&self, trailer: &Trailer) -> bool {
        let mut packs = trailer.live_bytes.keys();
        packs.any(|pack| !self.pack_sizes.contains_key(pack))
            || trailer.pages.iter().any(|page| !self.is_stored(page))
    }

    /// Whether the provider has the pointer's pack, and enough of it to hold the frame. An
    /// interrupted copy of a store, or a repair of its disk, leaves packs that are cut short.
    pub(super) fn is_stored(&self, pointer: &Pointer) -> bool {
        self.pack_sizes
            .get(&pointer.frame.pack.name)
            .is_some_and(|size| *size >= pointer.frame.end())
    }

    /// Whether the pointer is stored, and in a pack that the new snapshot is to build on.
    pub(super) fn is_reusable(&self, pointer: &Pointer) -> bool {
        self.is_stored(pointer) && !self.retired.contains(&pointer.frame.pack.name)
    }

    fn blocks(&self, file: File) -> Blocks {
        Blocks::new(self.keyring, file, self.folder)
    }

    /// A file with no name in the cache folder. It is gone once it is closed, even after a crash.
    pub(super) fn scratch_file(&self) -> Result<File> {
        create_folder(self.folder)?;
        tempfile::tempfile_in(self.folder).at("write to", self.folder)
    }

    /// An empty spool in a [scratch file](Self::scratch_file).
    pub(super) fn scratch(&self) -> Result<SpoolWriter> {
        let file = self.scratch_file()?;
        Ok(SpoolWriter::new(self.blocks(file)))
    }

    /// Starts the cache file for the next backup. It takes effect in [`replace`](Self::replace).
    pub(super) fn start_next(&self) -> Result<NextCache> {
        create_folder(self.folder)?;
        let file = NamedTempFile::new_in(self.folder).at("write to", self.folder)?;
        let handle = file.as_file().try_clone().at("write to", self.folder)?;
        let entries = SpoolWriter::new(self.blocks(handle));
        Ok(NextCache { file, entries })
    }

    /// Puts `next` in place of the cache file.
    ///
    /// The file is renamed into place once it is whole, and only then is the journal removed. So
    /// wherever the process is killed, one of the two still names the chunks that were uploaded.
    /// Nothing is synced: a cache that a power cut has torn fails its checks, and is rebuilt.
    pub(super) fn replace(&self, next: NextCache, trailer: &mut Trailer) -> Result<()> {
        let entries = next.entries.finish()?;
        for &pack in trailer.live_bytes.keys() {
            let first = self.first_used.get(&pack).copied().unwrap_or(self.sequence);
            trailer.first_used.insert(pack, first);
        }
        // If a later step fails, the old cache and its journal serve the next backup.
        if entries.append_trailer(&trailer.encode()).is_err() {
            return Ok(());
        }
        let renamed = next.file.persist(self.folder.join(CACHE_FILE));
        if renamed.is_ok() {
            let _ = fs::remove_file(self.folder.join(JOURNAL_FILE));
        }
        Ok(())
    }
}

/// The folder may be deleted at any time, so it is made again wherever it is needed.
pub(crate) fn create_folder(folder: &Path) -> Result<()> {
    fs::DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(folder)
        .at("create the cache folder", folder)
}

/// Removes half-written cache files. Only the holder of this source's lock gets here, so they are
/// those of a backup that was killed.
fn remove_temporary_files(folder: &Path) {
    let Ok(entries) = fs::read_dir(folder) else {
        return;
    };
    for entry in entries.flatten() {
        if entry.file_name().as_encoded_bytes().starts_with(b".tmp") {
            let _ = fs::remove_file(entry.path());
        }
    }
}
