//! What a client remembers between backups of one source to one provider: the last index with each file's stamp,
//! and a journal of the chunks uploaded since. It is believed only as far as the provider still has the packs.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    fs::{self, File},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

use parking_lot::Mutex;
use tempfile::NamedTempFile;

use crate::base::error::{IoContext, Result};
use crate::base::names::PackId;
use crate::engine::archive::Archive;
use crate::engine::backup::Job;
use crate::engine::backup::spool::{Blocks, Spool, SpoolWriter, State};
use crate::engine::backup::thinning::{self, Usage};
use crate::format::packed::codec::{Decoder, Encoder};
use crate::format::packed::manifest::Manifest;
use crate::keys::crypto::Keyring;
use crate::model::about::About;
use crate::model::entry::Entry;
use crate::model::layout::Layout;
use crate::model::local::Stamp;
use crate::model::pointer::Pointer;
use crate::model::provider::Listed;

const FILES: &str = "files";
const JOURNAL: &str = "journal";

pub(super) fn discard(folder: &Path) {
    let _ = fs::remove_file(folder.join(FILES));
}

/// What is kept beside the entries.
#[derive(Default)]
pub(super) struct Trailer {
    /// The top page's identity and pack. The same page in another pack belongs to another snapshot.
    root: [[u8; 32]; 2],
    pub pages: Vec<Pointer>,
    /// How many stored bytes of each pack the snapshot uses.
    pub live_bytes: HashMap<PackId, u64>,
    /// The sequence number of the snapshot that first used each pack.
    born: HashMap<PackId, u64>,
}

impl Trailer {
    /// Counts a chunk's share of its frame.
    pub(super) fn count(&mut self, pointer: &Pointer) {
        let frame = &pointer.frame;
        let share = u64::from(pointer.len) * u64::from(frame.sealed_len)
            / u64::from(frame.plain_len.max(1));
        *self.live_bytes.entry(frame.pack.name).or_default() += share + 1;
    }

    pub(super) fn set_root(&mut self, top: &Pointer) {
        self.root = [top.id, top.frame.pack.name.0];
    }

    fn is_of(&self, manifest: &Manifest) -> bool {
        manifest
            .root()
            .is_ok_and(|root| self.root == [root.pointer.id, root.pointer.frame.pack.name.0])
    }

    fn encode(&self) -> Vec<u8> {
        let mut encoder = Encoder::default();
        encoder.raw(self.root.as_flattened());
        encoder.number(self.live_bytes.len() as u64);
        for (pack, bytes) in &self.live_bytes {
            encoder.raw(&pack.0);
            encoder.number(*bytes);
            encoder.number(self.born.get(pack).copied().unwrap_or(0));
        }
        self.pages.iter().for_each(|page| encoder.pointer(page));
        encoder.finish()
    }

    fn decode(bytes: &[u8]) -> Result<Self> {
        let mut input = Decoder::new(bytes)?;
        let root = [input.raw()?, input.raw()?];
        let (mut live_bytes, mut born) = (HashMap::new(), HashMap::new());
        for _ in 0..input.number()? {
            let pack = PackId(input.raw()?);
            live_bytes.insert(pack, input.number()?);
            born.insert(pack, input.number()?);
        }
        Ok(Self {
            root,
            live_bytes,
            born,
            pages: input.rest(Decoder::pointer)?,
        })
    }
}

pub(super) struct Cache<'a> {
    keyring: &'a Keyring,
    folder: PathBuf,
    /// This source's last index.
    pub previous: Option<Spool>,
    /// Another source's, on the first backup of this one: good for its chunks, though its paths mean nothing here.
    pub borrowed: Option<Spool>,
    pub pages: Vec<Pointer>,
    /// The provider's newest snapshot of this source, if `previous` is exactly that and all its packs are sound.
    pub describes: Option<About>,
    stored: BTreeMap<PackId, u64>,
    retired: HashSet<PackId>,
    born: HashMap<PackId, u64>,
    /// Of the snapshot that is being made.
    sequence: u64,
    journal: Option<Blocks>,
    journal_end: Mutex<u64>,
}

impl<'a> Cache<'a> {
    /// `stored` are the packs that the provider has.
    pub(super) fn open(
        job: &'a Job,
        archive: &Archive,
        list: &[Listed],
        stored: BTreeMap<PackId, u64>,
        sequence: u64,
    ) -> Result<Self> {
        let (keyring, folder) = (&*job.identity.keyring, job.cache_dir.clone());
        let mut cache = Self {
            keyring,
            folder,
            previous: None,
            borrowed: None,
            pages: Vec::new(),
            describes: None,
            stored,
            retired: HashSet::new(),
            born: HashMap::new(),
            sequence,
            journal: None,
            journal_end: Mutex::new(0),
        };
        cache.create_folder()?;
        // Only the holder of this source's lock gets here, so a half-written cache is a killed backup's.
        for entry in fs::read_dir(&cache.folder).into_iter().flatten().flatten() {
            if entry.file_name().as_encoded_bytes().starts_with(b".tmp") {
                let _ = fs::remove_file(entry.path());
            }
        }
        let journal = File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .open(cache.folder.join(JOURNAL));
        cache.journal = journal.ok().map(|file| cache.blocks(file));
        cache.read_journal(|_| Ok(()))?;

        let packed = || {
            list.iter()
                .filter(|listed| listed.layout() == Layout::Packed)
        };
        let own = packed().find(|listed| listed.source == Some(job.source));
        let manifest = own.and_then(|listed| archive.packed_manifest(listed).ok());
        let loaded = match (cache.load(), own.or(packed().next())) {
            (None, Some(listed)) => cache.rebuild(archive, listed)?,
            // Another device has rewritten the snapshot, and only its index knows where the chunks are now.
            (Some((spool, trailer)), Some(listed))
                if cache.lacks_packs_of(&trailer)
                    && manifest
                        .as_ref()
                        .is_some_and(|newest| !trailer.is_of(newest)) =>
            {
                let rebuilt = cache
                    .rebuild(archive, listed)?
                    .filter(|(_, whole, _)| !whole.pages.is_empty());
                rebuilt.or(Some((spool, trailer, true)))
            }
            (loaded, _) => loaded.map(|(spool, trailer)| (spool, trailer, true)),
        };
        let Some((spool, trailer, from_disk)) = loaded else {
            return Ok(cache);
        };
        if job.may_rewrite {
            let age = |pack: &PackId| {
                sequence.saturating_sub(trailer.born.get(pack).copied().unwrap_or(sequence))
            };
            let usage = |(name, live_bytes): (&PackId, &u64)| {
                Some(Usage {
                    name: *name,
                    size: *cache.stored.get(name)?,
                    live_bytes: *live_bytes,
                    age: age(name),
                })
            };
            let kept = packed()
                .filter(|listed| listed.source == Some(job.source))
                .count();
            cache.retired = thinning::choose(
                trailer.live_bytes.iter().filter_map(usage).collect(),
                kept as u64,
            );
        }
        cache.born.clone_from(&trailer.born);
        let whole = !cache.lacks_packs_of(&trailer);
        let same = |manifest: &Manifest| {
            manifest.about.status == crate::model::status::Status::Complete
                && trailer.is_of(manifest)
        };
        if !whole && manifest.as_ref().is_some_and(same) {
            tracing::warn!(
                "the provider has lost or damaged some data; what this folder still has of it is sent again"
            );
        }
        cache.describes = manifest
            .filter(|manifest| whole && same(manifest))
            .map(|manifest| manifest.about);
        cache.pages = trailer
            .pages
            .into_iter()
            .filter(|page| cache.is_reusable(page))
            .collect();
        *(if from_disk || own.is_some() {
            &mut cache.previous
        } else {
            &mut cache.borrowed
        }) = Some(spool);
        Ok(cache)
    }

    /// The folder may be deleted at any time, so it is made again wherever it is needed.
    fn create_folder(&self) -> Result<()> {
        fs::DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&self.folder)
            .at("create the cache folder", &self.folder)
    }

    fn blocks(&self, file: File) -> Blocks {
        Blocks::new(self.keyring, file, &self.folder)
    }

    pub(super) fn scratch_file(&self) -> Result<File> {
        self.create_folder()?;
        tempfile::tempfile_in(&self.folder).at("write to", &self.folder)
    }

    pub(super) fn scratch(&self) -> Result<SpoolWriter> {
        Ok(SpoolWriter::new(self.blocks(self.scratch_file()?)))
    }

    fn load(&self) -> Option<(Spool, Trailer)> {
        let (spool, trailer) =
            Spool::reopen(self.blocks(File::open(self.folder.join(FILES)).ok()?)).ok()?;
        Some((spool, Trailer::decode(&trailer).ok()?))
    }

    /// Reads a snapshot's index in place of a lost cache. With no stamps every file is read again, but not sent again.
    fn rebuild(
        &self,
        archive: &Archive,
        listed: &Listed,
    ) -> Result<Option<(Spool, Trailer, bool)>> {
        let (mut writer, mut trailer) = (self.scratch()?, Trailer::default());
        let mut copy = || {
            let (snapshot, root) = (
                archive.open(listed)?,
                archive.packed_manifest(listed)?.root()?,
            );
            for node in snapshot.entries_from(0) {
                let mut entry = Entry::clone(&*node?);
                entry.extents = snapshot.unfolded(&entry)?;
                entry
                    .extents
                    .iter()
                    .filter_map(|extent| extent.pointer())
                    .for_each(|pointer| trailer.count(pointer));
                writer.push(State::Ready, &entry, Stamp::default())?;
            }
            trailer.set_root(&root.pointer);
            let mut note = |page: &Pointer| {
                trailer.count(page);
                trailer.pages.push(page.clone());
                true
            };
            archive
                .pages
                .visit(&root.pointer, root.entries, &mut note, &mut |_| Ok(()))
        };
        match copy() {
            // What could be read still saves uploads; but no page of a damaged index is built on.
            Err(error) if error.is_damage() => trailer = Trailer::default(),
            other => other?,
        }
        archive.pages.clear();
        Ok(Some((writer.finish()?, trailer, false)))
    }

    fn lacks_packs_of(&self, trailer: &Trailer) -> bool {
        trailer
            .live_bytes
            .keys()
            .any(|pack| !self.stored.contains_key(pack))
            || !trailer.pages.iter().all(|page| self.is_stored(page))
    }

    /// An interrupted copy of a store, or a repair of its disk, leaves packs that are cut short.
    pub(super) fn is_stored(&self, pointer: &Pointer) -> bool {
        self.stored
            .get(&pointer.frame.pack.name)
            .is_some_and(|size| *size >= pointer.frame.end())
    }

    pub(super) fn is_reusable(&self, pointer: &Pointer) -> bool {
        self.is_stored(pointer) && !self.retired.contains(&pointer.frame.pack.name)
    }

    /// Gives each chunk in the journal to `take`. The journal ends where it stops making sense.
    pub(super) fn read_journal(&self, mut take: impl FnMut(&Pointer) -> Result<()>) -> Result<()> {
        let Some(journal) = &self.journal else {
            return Ok(());
        };
        let mut end = self.journal_end.lock();
        *end = 0;
        while let Ok(pointers) = journal
            .read(&mut end)
            .and_then(|block| Decoder::new(&block)?.rest(Decoder::pointer))
        {
            pointers.iter().try_for_each(&mut take)?;
        }
        Ok(())
    }

    /// Notes chunks that the provider has taken. A failure here only costs a second upload after an interruption.
    pub(super) fn note_uploaded(&self, pointers: impl Iterator<Item = Pointer>) {
        let mut encoder = Encoder::default();
        pointers.for_each(|pointer| encoder.pointer(&pointer));
        let _ = self
            .journal
            .as_ref()
            .map(|journal| journal.write(&mut self.journal_end.lock(), &encoder.finish()));
    }

    pub(super) fn start_next(&self) -> Result<(NamedTempFile, SpoolWriter)> {
        self.create_folder()?;
        let file = NamedTempFile::new_in(&self.folder).at("write to", &self.folder)?;
        let writer =
            SpoolWriter::new(self.blocks(file.as_file().try_clone().at("write to", &self.folder)?));
        Ok((file, writer))
    }

    /// Not synced: a torn cache fails its checks and is rebuilt.
    pub(super) fn replace(&self, file: NamedTempFile, spool: &Spool, trailer: &mut Trailer) {
        let born = |pack: &PackId| (*pack, self.born.get(pack).copied().unwrap_or(self.sequence));
        trailer.born = trailer.live_bytes.keys().map(born).collect();
        if spool.append_trailer(&trailer.encode()).is_ok()
            && file.persist(self.folder.join(FILES)).is_ok()
        {
            let _ = fs::remove_file(self.folder.join(JOURNAL));
        }
    }
}
