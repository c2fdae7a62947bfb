//! Makes one snapshot. For format 2 that takes three passes, joined by spool files so that memory stays flat:
//! [`scan`] compares the folder with the cache, [`read`] stores what has changed, and [`index`] writes the pages.

pub(crate) mod cache;
pub(crate) mod geogram;
pub(crate) mod index;
pub(crate) mod known;
pub(crate) mod packer;
pub(crate) mod read;
pub(crate) mod scan;
pub(crate) mod spool;
pub(crate) mod thinning;

use std::{
    path::PathBuf,
    str::FromStr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use serde::Serialize;

use crate::base::clock::Clock;
use crate::base::error::{Code, Error, Result};
use crate::base::monitor::{Counter, Monitor};
use crate::base::names::{PackId, SnapshotId, SourceTag};
use crate::base::text;
use crate::engine::archive::Archive;
use crate::format::geogram::manifest::Dialect;
use crate::format::packed::manifest::Manifest;
use crate::keys::crypto;
use crate::keys::identity::Identity;
use crate::model::about::About;
use crate::model::event::Signed;
use crate::model::layout::Layout;
use crate::model::local::Selection;
use crate::model::protocol::Receipt;
use crate::model::provider::{
    Begin, Begun, Commit, Committed, Listed, Manifests, Outcome, Provider,
};
use crate::model::status::Status;

/// How often a backup starts over when the provider has lost what it built on, or the cache proves damaged.
const ATTEMPTS: usize = 4;
/// The manifest must stay small. The command's own output lists more.
const MAX_SKIPPED_IN_MANIFEST: usize = 100;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    #[default]
    Packed,
    /// Format 1, as the Geogram app writes it.
    Geogram,
    /// Format 1, as version 1.1 of the specification describes it.
    GeogramSpecification,
}

impl FromStr for Format {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text {
            "packed" => Ok(Self::Packed),
            "geogram" => Ok(Self::Geogram),
            "geogram-1.1" => Ok(Self::GeogramSpecification),
            _ => Code::InvalidInput.fail("the formats are packed, geogram and geogram-1.1"),
        }
    }
}

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct BackupOptions {
    /// Gitignore-style, on top of those in the settings.
    pub excludes: Vec<String>,
    pub note: Option<String>,
    pub format: Format,
    pub allow_empty: bool,
    /// Makes no snapshot where nothing has changed since the last.
    pub skip_unchanged: bool,
    pub upload_bytes_per_second: Option<u64>,
}

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Summary {
    pub snapshot_id: SnapshotId,
    pub status: Status,
    pub total_files: u64,
    pub total_bytes: u64,
    pub uploaded_bytes: u64,
    pub read_files: u64,
    /// No snapshot was made: the one named already holds the folder as it is.
    pub unchanged: bool,
    /// Why the snapshot is partial.
    #[serde(flatten)]
    pub out_of_room: Option<Error>,
    #[serde(skip)]
    pub(crate) receipt: Option<Signed>,
    #[serde(skip)]
    pub(crate) sequence: u64,
    /// The provider no longer had the snapshot before this one.
    #[serde(skip)]
    pub(crate) rolled_back: bool,
}

/// One folder on its way to one provider.
pub(crate) struct Job<'a> {
    pub provider: Arc<dyn Provider>,
    pub identity: &'a Identity,
    pub selection: &'a Selection,
    pub source: SourceTag,
    pub device: &'a str,
    /// The highest sequence number that this source is known to have used.
    pub last_sequence: u64,
    /// Set if the provider's newest snapshot of it turns out to be older than that.
    pub rolled_back: AtomicBool,
    /// Whether there is room to store the live part of mostly dead packs a second time.
    pub may_rewrite: bool,
    /// This source's own, for this provider.
    pub cache_dir: PathBuf,
    pub options: &'a BackupOptions,
    pub clock: &'a Clock,
    pub monitor: &'a Monitor,
}

pub(crate) fn kept_changing() -> Error {
    Error::new(
        Code::ChangedWhileRead,
        "it kept changing while it was read, so what is saved may be inconsistent",
    )
}

pub(crate) fn data_lost() -> Error {
    Error::new(
        Code::SnapshotNotFound,
        "the provider keeps losing data that was just sent to it",
    )
}

impl Job<'_> {
    pub(crate) fn run(&self) -> Result<Summary> {
        let mut attempt = 0;
        loop {
            attempt += 1;
            self.monitor.start_over();
            let outcome = match self.options.format {
                Format::Packed => self.back_up_packed(),
                Format::Geogram => geogram::back_up(self, Dialect::App),
                Format::GeogramSpecification => geogram::back_up(self, Dialect::Specification),
            };
            match outcome.as_ref().map_err(Error::code) {
                Err(Code::CacheDamaged) if attempt < ATTEMPTS => cache::discard(&self.cache_dir),
                // The upload expired, or packs were freed under it. Whatever is still there is not sent again.
                Err(Code::SnapshotNotFound) if attempt < ATTEMPTS => {}
                _ => return outcome,
            }
        }
    }

    fn back_up_packed(&self) -> Result<Summary> {
        let archive = self.archive();
        let (prepared, packs) = std::thread::scope(|scope| {
            let packs = scope.spawn(|| self.provider.packs());
            (
                self.prepare(&archive),
                packs
                    .join()
                    .unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
            )
        });
        let (mut about, list) = prepared?;
        let cache = cache::Cache::open(self, &archive, &list, packs?, about.sequence)?;
        let scan = scan::scan(self, &cache)?;
        self.check_not_empty(scan.files)?;
        self.check_any_read(scan.files, scan.stale_files)?;
        if let Some(previous) = cache
            .describes
            .as_ref()
            .filter(|_| self.options.skip_unchanged && !scan.changed)
        {
            return Ok(Summary {
                unchanged: true,
                ..self.summary(previous)
            });
        }
        let begun = self.begin(Layout::Packed, scan.files, scan.bytes)?;
        let shipper = packer::Shipper::new(self, &cache, &begun, &scan);
        let read = read::read(self, &cache, &scan, &shipper)?;
        let out_of_room = shipper.out_of_room();
        let index = index::write(self, &cache, &scan, read, &shipper, &mut about)?;
        if about.total_files == 0 {
            out_of_room
                .clone()
                .map_or_else(|| self.check_not_empty(0), Err)?;
        }
        if out_of_room.is_none() {
            self.check_any_read(about.total_files, index.stale_files)?;
        }
        self.conclude(
            &mut about,
            begun.snapshot_id,
            if out_of_room.is_some() {
                Status::Partial
            } else {
                Status::Complete
            },
        );
        let manifest = Manifest::new(about.clone(), &index.root)
            .seal(&Manifest::cipher(&self.identity.keyring))?;
        self.commit(&about, manifest, index.packs, out_of_room)
    }

    pub(crate) fn archive(&self) -> Archive {
        Archive::over(
            self.provider.clone(),
            self.identity.clone(),
            self.monitor.clone(),
        )
    }

    /// Starts the manifest, after this source's last snapshot. Also returns the provider's list.
    pub(crate) fn prepare(&self, archive: &Archive) -> Result<(About, Vec<Listed>)> {
        let list = archive.published(Manifests::Newest)?;
        let parent = match archive
            .latest_of(&list, Some(self.source))
            .and_then(|p| p.map(|p| archive.open(&p)).transpose())
        {
            // A damaged snapshot is a reason for a new one, not against it.
            Err(error) if error.is_damage() => None,
            other => other?,
        };
        let offered = parent.as_ref().map_or(0, |parent| parent.about().sequence);
        self.rolled_back
            .fetch_or(offered < self.last_sequence, Relaxed);
        let about = About {
            source: Some(self.source),
            device: self.device.to_owned(),
            folder: text::escape_path(&self.selection.top.path),
            sequence: offered.max(self.last_sequence) + 1,
            parents: parent.iter().map(|parent| parent.about().id).collect(),
            note: self.options.note.clone(),
            excludes: self.selection.patterns.clone(),
            ..About::bare(
                SnapshotId {
                    date: self.clock.today(),
                    number: 1,
                },
                self.clock.now(),
            )
        };
        Ok((about, list))
    }

    /// An empty folder is most often a disk that is not mounted, and must not rotate real snapshots out.
    pub(crate) fn check_not_empty(&self, files: u64) -> Result<()> {
        if files > 0 || self.options.allow_empty {
            return Ok(());
        }
        let folder = text::escape_path(&self.selection.top.path);
        Code::SourceMissing.fail(format!(
            "{folder} has no files to save; is its disk mounted? --allow-empty saves it anyway"
        ))
    }

    /// A snapshot of nothing but old versions is no backup.
    fn check_any_read(&self, files: u64, stale_files: u64) -> Result<()> {
        let Some(first) = self
            .monitor
            .problems()
            .into_iter()
            .next()
            .filter(|_| files > 0 && files == stale_files)
        else {
            return Ok(());
        };
        let folder = text::escape_path(&self.selection.top.path);
        Code::Unreadable.fail(format!(
            "no file in {folder} can be read; {}: {}",
            first.path,
            first.error.message()
        ))
    }

    /// Nothing can be said to be backed up of a folder whose top cannot be listed.
    pub(crate) fn check_readable(&self, path: &[u8], error: &Error) -> Result<()> {
        let folder = || {
            format!(
                "cannot read {}",
                text::escape_path(&self.selection.top.path)
            )
        };
        if path.is_empty() {
            Err(error.clone().about(folder()))
        } else {
            Ok(())
        }
    }

    pub(crate) fn begin(
        &self,
        format: Layout,
        total_files: u64,
        total_bytes: u64,
    ) -> Result<Begun> {
        let wanted = (format == Layout::Geogram).then(|| SnapshotId {
            date: self.clock.today(),
            number: 1,
        });
        let begun = self.provider.begin(&Begin {
            format,
            source: Some(self.source),
            wanted,
            total_files,
            total_bytes,
        })?;
        self.monitor.set_snapshot_id(begun.snapshot_id);
        Ok(begun)
    }

    pub(crate) fn conclude(&self, about: &mut About, id: SnapshotId, status: Status) {
        (about.id, about.status, about.completed_at) = (id, status, self.clock.now());
        about.skipped = self.monitor.problems();
        about.skipped.truncate(MAX_SKIPPED_IN_MANIFEST);
        about.skipped_count = self.monitor.get(Counter::Problems);
    }

    fn summary(&self, about: &About) -> Summary {
        Summary {
            snapshot_id: about.id,
            status: about.status,
            total_files: about.total_files,
            total_bytes: about.total_bytes,
            uploaded_bytes: self.monitor.get(Counter::UploadedBytes),
            read_files: self.monitor.get(Counter::ReadFiles),
            unchanged: false,
            out_of_room: None,
            receipt: None,
            sequence: about.sequence,
            rolled_back: self.rolled_back.load(Relaxed),
        }
    }

    /// A backup has happened only when the provider has signed for this very manifest.
    pub(crate) fn commit(
        &self,
        about: &About,
        manifest: Vec<u8>,
        packs: Vec<PackId>,
        out_of_room: Option<Error>,
    ) -> Result<Summary> {
        self.monitor.check_cancelled()?;
        let commit = Commit {
            id: about.id,
            outcome: Outcome::of(about, None),
            manifest,
            packs,
        };
        let Committed::Done(signed) = self.provider.commit(&commit)? else {
            return Err(data_lost());
        };
        let receipt: Receipt = signed.content()?;
        if receipt.manifest_sha256 != crypto::sha256_hex(&commit.manifest)
            || receipt.status != about.status
        {
            return Code::HashMismatch
                .fail("the provider signed for another snapshot than the one that was sent");
        }
        self.monitor.add(
            Counter::UploadedBytes,
            (commit.manifest.len() + size_of_val(&*commit.packs)) as u64,
        );
        Ok(Summary {
            snapshot_id: receipt.snapshot_id,
            out_of_room,
            receipt: Some(*signed),
            ..self.summary(about)
        })
    }
}

impl Outcome {
    pub(crate) fn of(about: &About, generation: Option<u32>) -> Self {
        let About {
            status,
            total_files,
            total_bytes,
            ..
        } = *about;
        Self {
            status,
            total_files,
            total_bytes,
            generation,
            remove_blobs: Vec::new(),
        }
    }
}
