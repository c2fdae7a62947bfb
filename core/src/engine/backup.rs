//! Makes one snapshot of a folder at a provider.
//!
//! This file holds the [`Job`] and the steps that every format shares. [`run`] starts a job, and
//! hands it to [`packed`] for format 2 or to [`geogram`] for format 1.
//!
//! In both formats the data goes first and the manifest last. A snapshot exists only once the
//! provider has committed its manifest, so a backup that is killed earlier publishes nothing.

pub(crate) mod cache;
mod compare;
mod draft;
mod geogram;
mod index;
mod known;
mod packed;
mod packer;
mod read;
mod renames;
pub(crate) mod reread;
pub(crate) mod ruin;
mod ruin_check;
mod run;
mod salvage;
mod scan;
mod silent;
mod spool;
pub(crate) mod steward;
mod thinning;

use std::{
    path::PathBuf,
    str::FromStr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use jiff::Timestamp;
use serde::Serialize;

use crate::base::clock::Clock;
use crate::base::error::{Code, Error, Result, if_sound};
use crate::base::monitor::{Counter, Monitor};
use crate::base::names::{PackId, SnapshotId, SourceTag};
use crate::base::text;
use crate::engine::archive::Archive;
use crate::engine::archive::check_up::Depth;
use crate::engine::backup::reread::RereadShare;
use crate::engine::backup::ruin::Ruin;
use crate::engine::backup::steward::{Concern, Holding, Lineage, Steward};
use crate::keys::crypto;
use crate::keys::identity::Identity;
use crate::model::about::About;
use crate::model::alarm::Alarm;
use crate::model::event::Signed;
use crate::model::keeping::{Keeping, Request};
use crate::model::layout::Layout;
use crate::model::local::Selection;
use crate::model::mending::{Findings, Mode};
use crate::model::protocol::Receipt;
use crate::model::provider::{
    Begin, Begun, Commit, Committed, Listed, Manifests, Outcome, Provider,
};
use crate::model::status::Status;

/// How many skipped paths a manifest lists. It must stay small; the command's output lists more.
pub(super) const MAX_SKIPPED_IN_MANIFEST: usize = 100;

/// The format in which a new snapshot is stored. It parses from `packed`, `geogram` or
/// `geogram-1.1`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// Format 2, which cuts files into chunks and stores each chunk once, in shared packs.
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

/// The choices that apply to one backup alone. Lasting ones are in the client's settings.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct BackupOptions {
    /// Gitignore-style patterns of what to leave out, on top of those in the settings.
    pub excludes: Vec<String>,
    /// Free text that is kept in the snapshot's manifest.
    pub note: Option<String>,
    /// How the snapshot is stored at the provider.
    pub format: Format,
    /// Saves a folder that has no files. Otherwise that is an error, since it most often means
    /// that a disk is not mounted.
    pub allow_empty: bool,
    /// Makes no snapshot where nothing has changed since the last. Only [`Format::Packed`] can
    /// tell.
    pub skip_unchanged: bool,
    /// Reads every file, also those whose stamps say that they are unchanged.
    pub reread: bool,
    /// Reads a share of those files, so that scheduled backups compare all of them once a month.
    pub reread_slowly: bool,
    /// A limit on the upload rate, which replaces the one in the settings.
    pub upload_bytes_per_second: Option<u64>,
}

/// What a backup saved, and how much work that took.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Summary {
    /// The snapshot that now holds the folder.
    pub snapshot_id: SnapshotId,
    /// Whether the snapshot is complete, or partial because the provider ran out of room.
    pub status: Status,
    /// How many entries other than folders the snapshot holds.
    pub total_files: u64,
    /// The size of all its files, before deduplication and compression.
    pub total_bytes: u64,
    /// How many bytes were sent to the provider, the index and the manifest included.
    pub uploaded_bytes: u64,
    /// How many files had to be read, because they were not known to be unchanged or were due to
    /// be compared.
    pub read_files: u64,
    /// How many files had other content under an unchanged stamp, which may be rot in the source.
    /// They are saved, and each is among the monitor's problems.
    pub silently_changed_files: u64,
    /// How many files could not be read, and have kept their last good versions.
    pub stale_files: u64,
    /// No snapshot was made: the one named already holds the folder as it is.
    pub unchanged: bool,
    /// Why the snapshot is partial.
    #[serde(flatten)]
    pub out_of_room: Option<Error>,
    /// What the backup has noticed that the user should look into.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub alarm: Option<Alarm>,
    /// The provider's signature for the snapshot, where one was made.
    #[serde(skip)]
    pub(crate) receipt: Option<Signed>,
    /// The snapshot's number among those of its source.
    #[serde(skip)]
    pub(crate) sequence: u64,
    /// The provider no longer had the snapshot before this one.
    #[serde(skip)]
    pub(crate) rolled_back: bool,
}

/// A backup of one folder to one provider. [`run`](Self::run) carries it out.
pub(crate) struct Job<'a> {
    pub provider: Arc<dyn Provider>,
    pub identity: &'a Identity,
    /// The folder, and what to leave out of it.
    pub selection: &'a Selection,
    /// The tag that all snapshots of this folder share.
    pub source: SourceTag,
    /// The name of this device, for the manifest.
    pub device: &'a str,
    /// What the source is called, if not as its folder is.
    pub name: Option<&'a str>,
    pub steward: &'a dyn Steward,
    /// When the run began that this backup is a part of.
    pub run_started_at: Timestamp,
    /// The folder is backed up whenever it changes.
    pub is_watched: bool,
    /// The share of the files to read although their stamps are unchanged.
    pub reread: RereadShare,
    /// The highest sequence number that this source is known to have used.
    pub last_sequence: u64,
    /// Set if the provider's newest snapshot of this source turns out to be older than that.
    pub rolled_back: AtomicBool,
    /// Set if anything that the backup builds on turns out to be damaged or missing.
    pub met_damage: AtomicBool,
    /// Whether there is room to store the live part of mostly dead packs a second time.
    pub may_rewrite: bool,
    /// The cache folder of this source for this provider. No other job uses it.
    pub cache_dir: PathBuf,
    pub options: &'a BackupOptions,
    pub clock: &'a Clock,
    pub monitor: &'a Monitor,
}

/// What a backup knows before it looks at the folder.
struct Prepared {
    /// The start of the new manifest. Its id, totals and status are filled in later.
    about: About,
    /// The snapshots that the provider has.
    list: Vec<Listed>,
    /// The source's newest complete snapshot that opens.
    parent: Option<Listed>,
    lineage: Lineage,
}

/// The snapshot that a new one follows.
struct Parent {
    /// The source's newest complete snapshot that opens.
    listed: Option<Listed>,
    /// The number of the newest, whether it opens or not.
    sequence: u64,
}

fn kept_changing() -> Error {
    Error::new(
        Code::ChangedWhileRead,
        "it kept changing while it was read, so what is saved may be inconsistent",
    )
}

fn data_lost() -> Error {
    Error::new(
        Code::SnapshotNotFound,
        "the provider keeps losing data that was just sent to it",
    )
}

impl Job<'_> {
    fn archive(&self) -> Archive {
        Archive::over(
            self.provider.clone(),
            self.identity.clone(),
            self.monitor.clone(),
        )
    }

    /// The path of the folder, escaped for messages and for the manifest.
    fn folder(&self) -> String {
        text::escape_path(&self.selection.top.path)
    }

    fn first_id_of_today(&self) -> SnapshotId {
        SnapshotId {
            date: self.clock.today(),
            number: 1,
        }
    }

    /// Starts the manifest of a snapshot that follows this source's last one.
    fn prepare(&self, archive: &Archive) -> Result<Prepared> {
        let list = archive.published(Manifests::Newest)?;
        archive.note_statuses_set_right(&list, Mode::Mend, &mut Findings::default());
        self.steward.note_snapshots(&list);
        let lineage = self.claim_newest(archive, &list)?;
        let Parent {
            listed: parent,
            sequence: parent_sequence,
        } = self.find_parent(archive, &list)?;
        if parent_sequence < self.last_sequence {
            self.rolled_back.store(true, Relaxed);
            self.look_into_damage(archive);
        }
        let about = About {
            source: Some(self.source),
            device: self.device.to_owned(),
            folder: self.folder(),
            sequence: parent_sequence.max(self.last_sequence) + 1,
            parents: parent.iter().map(|parent| parent.snapshot_id).collect(),
            name: self.name.map(str::to_owned),
            run_started_at: Some(self.run_started_at),
            note: self.options.note.clone(),
            excludes: self.selection.patterns.clone(),
            ..About::bare(self.first_id_of_today(), self.clock.now())
        };
        Ok(Prepared {
            about,
            list,
            parent,
            lineage,
        })
    }

    /// Asks whether the source's newest snapshot that opens, partial or not, is ours to follow.
    fn claim_newest(&self, archive: &Archive, list: &[Listed]) -> Result<Lineage> {
        for listed in list.iter().filter(|it| it.source == Some(self.source)) {
            if let Some(snapshot) = if_sound(archive.open(listed))? {
                return self.steward.claim(snapshot.about());
            }
        }
        Ok(Lineage::Own)
    }

    /// Has the snapshot before this one held, if there is a reason to. That comes before the commit,
    /// whose retention could drop it.
    fn hold_parent(
        &self,
        parent: Option<&Listed>,
        lineage: Lineage,
        ruin: Option<Ruin>,
        silent_changes: u64,
    ) -> Result<()> {
        let (concern, snapshot_id) = match (ruin, lineage, parent) {
            (Some(ruin), _, _) => (Concern::Ruin(ruin.loss), ruin.before),
            (None, _, Some(parent)) if silent_changes > 0 => {
                (Concern::Rot(silent_changes), parent.snapshot_id)
            }
            (None, Lineage::Adopted, Some(parent)) => (Concern::Adoption, parent.snapshot_id),
            (None, _, _) => return Ok(()),
        };
        let request = Keeping(Request::HoldForATime {
            snapshot_id,
            is_for_ruin: ruin.is_some(),
        });
        let kept = self.provider.keep(&request)?.unwrap_or_default();
        let holding = match kept.held {
            Some(held) if kept.lacks_room => Holding::NoRoom(held),
            Some(held) => Holding::Held(held),
            None => Holding::Unsupported(snapshot_id),
        };
        self.steward.note_concern(concern, holding);
        Ok(())
    }

    /// A damaged snapshot is a reason for a new one, not against it. It keeps its number.
    fn find_parent(&self, archive: &Archive, list: &[Listed]) -> Result<Parent> {
        let mut damaged = 0;
        for listed in list {
            if listed.status != Status::Complete || listed.source != Some(self.source) {
                continue;
            }
            let Some(snapshot) = if_sound(archive.open(listed))? else {
                damaged += 1;
                self.look_into_damage(archive);
                continue;
            };
            let about = snapshot.about();
            if about.status == Status::Complete && about.source == Some(self.source) {
                return Ok(Parent {
                    listed: Some(listed.clone()),
                    sequence: about.sequence + damaged,
                });
            }
        }
        Ok(Parent {
            listed: None,
            sequence: damaged,
        })
    }

    /// Has the provider put damage on record, once this backup has met some. That is how `status`
    /// and the agent come to know of it. The backup goes on whatever the answer.
    fn look_into_damage(&self, archive: &Archive) {
        if !self.met_damage.swap(true, Relaxed) {
            archive.report_damaged_packs();
            if let Err(error) = archive.check_up(Depth::Records, Mode::Mend) {
                tracing::warn!("the provider could not check its store: {error}");
            }
        }
    }

    /// Refuses a snapshot with no files. An empty folder is most often a disk that is not mounted,
    /// and must not rotate real snapshots out.
    fn check_not_empty(&self, files: u64) -> Result<()> {
        if files > 0 || self.options.allow_empty {
            return Ok(());
        }
        let folder = self.folder();
        Code::SourceMissing.fail(format!(
            "{folder} has no files to save; is its disk mounted? --allow-empty saves it anyway"
        ))
    }

    /// Fails with `error` if the `path` that could not be read is the top of the folder, since
    /// then nothing of it can be said to be backed up.
    fn check_top_readable(&self, path: &[u8], error: &Error) -> Result<()> {
        if path.is_empty() {
            let subject = format!("cannot read {}", self.folder());
            return Err(error.clone().about(subject));
        }
        Ok(())
    }

    /// Opens an upload at the provider, which reserves the snapshot's id.
    fn begin(&self, format: Layout, total_files: u64, total_bytes: u64) -> Result<Begun> {
        let wanted = if format == Layout::Geogram {
            Some(self.first_id_of_today())
        } else {
            None
        };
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

    /// Fills in the parts of the manifest that are known only once the uploads have ended.
    fn conclude(
        &self,
        about: &mut About,
        id: SnapshotId,
        out_of_room: Option<&Error>,
    ) -> Result<()> {
        about.id = id;
        about.status = match out_of_room {
            Some(_) => Status::Partial,
            None => Status::Complete,
        };
        about.completed_at = self.clock.now();
        about.skipped = self.monitor.problems();
        about.skipped.truncate(MAX_SKIPPED_IN_MANIFEST);
        about.skipped_count = self.monitor.get(Counter::Problems);
        about.run_id = self.steward.approve(about)?;
        Ok(())
    }

    fn summary(&self, about: &About) -> Summary {
        Summary {
            snapshot_id: about.id,
            status: about.status,
            total_files: about.total_files,
            total_bytes: about.total_bytes,
            uploaded_bytes: self.monitor.get(Counter::UploadedBytes),
            read_files: self.monitor.get(Counter::ReadFiles),
            silently_changed_files: 0,
            stale_files: 0,
            unchanged: false,
            out_of_room: None,
            alarm: None,
            receipt: None,
            sequence: about.sequence,
            rolled_back: self.rolled_back.load(Relaxed),
        }
    }

    /// Publishes the snapshot. The provider refuses if it lacks one of `packs`, and the backup
    /// counts as made only when the provider has signed for this very manifest.
    fn commit(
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
        let sent_bytes = commit.manifest.len() + size_of_val(commit.packs.as_slice());
        self.monitor.add(Counter::UploadedBytes, sent_bytes as u64);
        Ok(Summary {
            snapshot_id: receipt.snapshot_id,
            out_of_room,
            receipt: Some(*signed),
            ..self.summary(about)
        })
    }
}
