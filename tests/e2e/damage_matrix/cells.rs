//! The rows and columns of the matrix, and what each cell may cost.

use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::{fmt, fs};

use crate::damage_matrix::bits;
use crate::damage_matrix::store::{Made, Store};
use crate::support::bad_disk::{BadDisk, BadSpot, SECTOR};
use crate::support::damage::files_below;
use crate::support::files::packs_in;

/// Sixteen sectors of the large pack, all in one film. Its parity brings back four.
const TOO_MANY_SECTORS: Range<u64> = 10 * SECTOR..26 * SECTOR;

/// A file that a store needs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum File {
    /// It holds the films, which only `home-2` has. That is the oldest snapshot to be kept.
    LargePack,
    /// It holds what is new in `home-3`, the newest snapshot.
    SmallPack,
    /// It holds the top index page of `home-3`.
    TopPack,
    OldManifest,
    NewestManifest,
    OldPackList,
    NewestPackList,
    OldStatus,
    NewestStatus,
    Ledger,
    Config,
    Format1Blob,
    Format1Manifest,
}

impl File {
    fn path(self, store: &Store) -> PathBuf {
        match self {
            Self::LargePack => packs_in(&store.folder()).remove(0),
            Self::SmallPack => store.newest_data_pack(),
            Self::TopPack => store.newest_top_pack(),
            Self::OldManifest => store.folder_of("home-2").join("1.manifest.json"),
            Self::NewestManifest => store.folder_of("home-3").join("manifest.json"),
            Self::OldPackList => store.folder_of("home-2").join("1.packs"),
            Self::NewestPackList => store.folder_of("home-3").join("packs"),
            Self::OldStatus => store.folder_of("home-2").join("status.json"),
            Self::NewestStatus => store.folder_of("home-3").join("status.json"),
            Self::Ledger => store.folder().join("ledger.json"),
            Self::Config => store.folder().join("config.json"),
            Self::Format1Manifest => store.folder_of("notes-1").join("manifest.json"),
            Self::Format1Blob => {
                let blobs = files_below(&store.folder_of("notes-1").join("files"));
                blobs.into_iter().max_by_key(|blob| size(blob)).unwrap()
            }
        }
    }
}

/// A row of the matrix.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    First(File),
    /// The file's spare copy, or the parity of the large pack.
    Spare(File),
}

impl Kind {
    pub(super) const PACKS: &[Self] = &[
        Self::First(File::LargePack),
        Self::Spare(File::LargePack),
        Self::First(File::SmallPack),
        Self::Spare(File::SmallPack),
        Self::First(File::TopPack),
        Self::Spare(File::TopPack),
    ];
    pub(super) const RECORDS: &[Self] = &[
        Self::First(File::OldManifest),
        Self::Spare(File::OldManifest),
        Self::First(File::NewestManifest),
        Self::Spare(File::NewestManifest),
        Self::First(File::OldPackList),
        Self::Spare(File::OldPackList),
        Self::First(File::NewestPackList),
        Self::Spare(File::NewestPackList),
        Self::First(File::OldStatus),
        Self::Spare(File::OldStatus),
        Self::First(File::NewestStatus),
        Self::Spare(File::NewestStatus),
        Self::First(File::Ledger),
        Self::Spare(File::Ledger),
        Self::First(File::Config),
        Self::Spare(File::Config),
    ];
    pub(super) const FORMAT_1: &[Self] = &[
        Self::First(File::Format1Blob),
        Self::First(File::Format1Manifest),
        Self::Spare(File::Format1Manifest),
    ];
    pub(super) const JSON: &[Self] = &[
        Self::First(File::OldStatus),
        Self::First(File::NewestStatus),
        Self::First(File::Ledger),
        Self::First(File::Config),
    ];
    pub(super) const SPARE_JSON: &[Self] = &[
        Self::Spare(File::NewestStatus),
        Self::Spare(File::Ledger),
        Self::Spare(File::Config),
    ];

    pub(super) fn path(self, store: &Store) -> PathBuf {
        match self {
            Self::First(file) => file.path(store),
            Self::Spare(file) => redundancy_of(&file.path(store)),
        }
    }

    /// The columns that apply to it.
    pub(super) fn faults(self, made: Made) -> Vec<Fault> {
        let mut faults = vec![
            Fault::Bit(803),
            Fault::ZeroedSector,
            Fault::UnreadableSector,
            Fault::Truncation,
            Fault::Deletion,
        ];
        let has_redundancy = matches!(self, Self::First(file) if file != File::Format1Blob);
        if has_redundancy && made == Made::Today {
            faults.push(Fault::TooMuchZeroed);
            faults.push(Fault::TooMuchUnreadable);
            faults.push(Fault::AllCopiesDeleted);
        }
        faults
    }
}

fn size(path: &Path) -> u64 {
    path.metadata().unwrap().len()
}

/// Where a sound file's parity or spare copy belongs.
pub(super) fn redundancy_of(path: &Path) -> PathBuf {
    let name = path.file_name().unwrap().to_string_lossy();
    if name.len() != 64 {
        path.with_file_name(format!("spare.{name}"))
    } else if size(path) < 256 << 10 {
        path.with_extension("spare")
    } else {
        path.with_extension("parity")
    }
}

/// A column of the matrix.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Fault {
    /// This bit is flipped, counted around the file if that is shorter.
    Bit(usize),
    /// The middle sector holds zeros. A small file has only one.
    ZeroedSector,
    /// The middle sector answers EIO.
    UnreadableSector,
    /// The last 4 KiB are cut off, or half of a smaller file.
    Truncation,
    Deletion,
    /// Too many sectors of the large pack hold zeros, or the same sector of both copies of a file.
    TooMuchZeroed,
    /// The same sectors answer EIO.
    TooMuchUnreadable,
    /// The file goes, and its parity or spare copy with it.
    AllCopiesDeleted,
}

/// What a cell may cost.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Cost {
    /// All is as if there had been no damage, and the file is written back.
    Nothing,
    /// Every snapshot restores, and backups go on. Retention and `compact` may wait.
    Tidiness,
    /// Every snapshot restores, but backups may be refused, which `status` then says.
    Terms,
    /// At most so many of these files, which are each a snapshot's name and a path.
    Files(usize, &'static [(&'static str, &'static str)]),
    /// This snapshot.
    Snapshot(&'static str),
}

#[derive(Clone, Copy)]
pub(super) struct Cell {
    pub made: Made,
    pub kind: Kind,
    pub fault: Fault,
}

impl fmt::Display for Cell {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{:?} {:?} {:?}", self.made, self.kind, self.fault)
    }
}

impl Cell {
    pub(super) fn cost(self) -> Cost {
        let Kind::First(file) = self.kind else {
            return Cost::Nothing;
        };
        let is_too_much = matches!(
            self.fault,
            Fault::TooMuchZeroed | Fault::TooMuchUnreadable | Fault::AllCopiesDeleted
        );
        let is_deleted = matches!(self.fault, Fault::Deletion | Fault::AllCopiesDeleted);
        match file {
            File::Format1Blob => Cost::Files(1, &[("notes-1", "long")]),
            File::LargePack if is_deleted => Cost::Files(
                3,
                &[
                    ("home-2", "film-a"),
                    ("home-2", "film-b"),
                    ("home-2", "day"),
                ],
            ),
            _ if self.made == Made::Today && !is_too_much => Cost::Nothing,
            File::LargePack => Cost::Files(1, &[("home-2", "film-a"), ("home-2", "film-b")]),
            // A backup that does not yet know of the damage points to the same frame.
            File::SmallPack => Cost::Files(
                3,
                &[
                    ("home-3", "day"),
                    ("home-3", "since-3"),
                    ("home-4", "since-3"),
                ],
            ),
            File::TopPack | File::NewestManifest => Cost::Snapshot("home-3"),
            File::OldManifest => Cost::Snapshot("home-2"),
            File::Format1Manifest => Cost::Snapshot("notes-1"),
            File::OldPackList | File::NewestPackList => Cost::Tidiness,
            File::OldStatus | File::NewestStatus | File::Ledger => Cost::Tidiness,
            File::Config => Cost::Terms,
        }
    }

    /// Resets the store and damages it. Sectors are unreadable for as long as the result is kept.
    pub(super) fn inflict(self, store: &Store) -> Option<BadDisk> {
        store.reset();
        let path = self.kind.path(store);
        match self.fault {
            Fault::Bit(bit) => {
                let sound = fs::read(&path).unwrap();
                fs::write(&path, bits::flipped(&sound, bit % (sound.len() * 8))).unwrap();
            }
            Fault::ZeroedSector => zero(&[middle_sector(path)]),
            Fault::TooMuchZeroed => zero(&self.too_much(path)),
            Fault::UnreadableSector => return Some(bad_disk(store, &[middle_sector(path)])),
            Fault::TooMuchUnreadable => return Some(bad_disk(store, &self.too_much(path))),
            Fault::Truncation => {
                let cut = SECTOR.min(size(&path) / 2);
                open(&path).set_len(size(&path) - cut).unwrap();
            }
            Fault::Deletion => fs::remove_file(path).unwrap(),
            Fault::AllCopiesDeleted => {
                fs::remove_file(redundancy_of(&path)).unwrap();
                fs::remove_file(path).unwrap();
            }
        }
        None
    }

    fn too_much(self, path: PathBuf) -> Vec<BadSpot> {
        if self.kind == Kind::First(File::LargePack) {
            let bytes = TOO_MANY_SECTORS;
            return vec![BadSpot { path, bytes }];
        }
        vec![middle_sector(redundancy_of(&path)), middle_sector(path)]
    }
}

fn middle_sector(path: PathBuf) -> BadSpot {
    let start = size(&path) / 2 / SECTOR * SECTOR;
    let bytes = start..size(&path).min(start + SECTOR);
    BadSpot { path, bytes }
}

fn open(path: &Path) -> fs::File {
    fs::File::options().write(true).open(path).unwrap()
}

fn zero(spots: &[BadSpot]) {
    for BadSpot { path, bytes } in spots {
        let zeros = vec![0; (bytes.end - bytes.start) as usize];
        open(path).write_all_at(&zeros, bytes.start).unwrap();
    }
}

fn bad_disk(store: &Store, spots: &[BadSpot]) -> BadDisk {
    BadDisk::over(&store.disk().join("backups"), spots)
}
