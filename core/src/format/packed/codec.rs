//! The binary encoding of pointers and entries, in blocks that list each pack once.
//! Index pages, chunk lists and the client's cache are all such blocks.

use std::{collections::HashMap, sync::Arc};

use crate::base::error::{Error, Result};
use crate::base::names::PackId;
use crate::format::packed::pack::{MAX_FRAME_BYTES, MAX_SEALED_BYTES};
use crate::model::entry::{Entry, Extent, FileTime, Kind, is_valid_name, is_valid_path};
use crate::model::pointer::{Frame, PackRef, Pointer};

/// A kind is stored as its place in this list.
const KINDS: [Kind; 7] = [
    Kind::File,
    Kind::Folder,
    Kind::Symlink,
    Kind::Fifo,
    Kind::Socket,
    Kind::CharDevice,
    Kind::BlockDevice,
];

// The flags of an entry.
const NEW_FOLDER: u64 = 1;
const STALE: u64 = 2;
const HAS_XATTRS: u64 = 4;
const HARD_LINKED: u64 = 8;
const ALL_FLAGS: u64 = NEW_FOLDER | STALE | HAS_XATTRS | HARD_LINKED;

// The kinds of extent.
const HOLE: u64 = 0;
const CHUNK: u64 = 1;
const LIST: u64 = 2;

/// Writes one block after another.
#[derive(Default)]
pub(crate) struct Encoder {
    body: Vec<u8>,
    /// The pack table. A pointer names its pack by its place here.
    packs: Vec<Arc<PackRef>>,
    pack_numbers: HashMap<PackId, usize>,
    /// The number of the last pointer's pack, which saves a look-up while the pack stays the same.
    last_pack: usize,
    /// The folder of the last entry. The next entry leaves its own out if it is the same.
    folder: Arc<[u8]>,
}

fn put_number(output: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        output.push(number as u8 | 0x80);
        number >>= 7;
    }
    output.push(number as u8);
}

impl Encoder {
    /// How many bytes have been written, not counting the pack table.
    pub(crate) fn len(&self) -> usize {
        self.body.len()
    }

    /// Writes a number as unsigned LEB128.
    pub(crate) fn number(&mut self, number: impl Into<u64>) {
        put_number(&mut self.body, number.into());
    }

    /// Writes bytes whose length the reader knows.
    pub(crate) fn raw(&mut self, bytes: &[u8]) {
        self.body.extend_from_slice(bytes);
    }

    /// Writes a length, and then the bytes.
    pub(crate) fn bytes(&mut self, bytes: &[u8]) {
        self.number(bytes.len() as u64);
        self.raw(bytes);
    }

    pub(crate) fn time(&mut self, time: FileTime) {
        let zigzag = (time.seconds << 1) ^ (time.seconds >> 63);
        self.number(zigzag as u64);
        self.number(time.nanos);
    }

    /// The place of `pack` in the pack table, to which it is added if it is new.
    fn pack_number(&mut self, pack: &Arc<PackRef>) -> usize {
        if let Some(last) = self.packs.get(self.last_pack)
            && last.name == pack.name
        {
            return self.last_pack;
        }
        let unused = self.packs.len();
        let number = *self.pack_numbers.entry(pack.name).or_insert(unused);
        if number == unused {
            self.packs.push(pack.clone());
        }
        self.last_pack = number;
        number
    }

    pub(crate) fn pointer(&mut self, pointer: &Pointer) {
        let frame = &pointer.frame;
        let pack_number = self.pack_number(&frame.pack);
        self.number(pack_number as u32);
        self.number(frame.offset);
        self.number(frame.sealed_len);
        self.number(frame.plain_len);
        self.number(pointer.start);
        self.number(pointer.len);
        self.raw(&pointer.id);
    }

    pub(crate) fn extent(&mut self, extent: &Extent) {
        match extent {
            Extent::Hole(len) => {
                self.number(HOLE);
                self.number(*len);
            }
            Extent::Chunk(pointer) => {
                self.number(CHUNK);
                self.pointer(pointer);
            }
            Extent::List(len, pointer) => {
                self.number(LIST);
                self.number(*len);
                self.pointer(pointer);
            }
            Extent::Blob(..) => {
                unreachable!("whole-file blobs are chunked before they reach format 2")
            }
        }
    }

    fn flags(&self, entry: &Entry) -> u64 {
        let mut flags = 0;
        if entry.folder != self.folder {
            flags |= NEW_FOLDER;
        }
        if entry.stale {
            flags |= STALE;
        }
        if !entry.xattrs.is_empty() {
            flags |= HAS_XATTRS;
        }
        if entry.link_group != 0 {
            flags |= HARD_LINKED;
        }
        flags
    }

    pub(crate) fn entry(&mut self, entry: &Entry) {
        let flags = self.flags(entry);
        self.number(flags);
        if flags & NEW_FOLDER != 0 {
            self.bytes(&entry.folder);
            self.folder = entry.folder.clone();
        }
        self.bytes(&entry.name);
        let kind = KINDS
            .iter()
            .position(|kind| *kind == entry.kind)
            .expect("every kind is listed");
        self.number(kind as u32);
        self.number(entry.mode);
        self.number(entry.uid);
        self.number(entry.gid);
        self.number(entry.links);
        self.time(entry.mtime);
        if flags & HARD_LINKED != 0 {
            self.number(entry.link_group);
        }
        if flags & HAS_XATTRS != 0 {
            self.number(entry.xattrs.len() as u64);
            for (name, value) in &entry.xattrs {
                self.bytes(name);
                self.bytes(value);
            }
        }
        self.content(entry);
    }

    /// Writes the fields that depend on the entry's kind.
    fn content(&mut self, entry: &Entry) {
        match entry.kind {
            Kind::File => {
                self.number(entry.size);
                self.number(entry.hole_bytes);
                self.number(entry.extents.len() as u64);
                for extent in &entry.extents {
                    self.extent(extent);
                }
                self.raw(&entry.sha1);
            }
            Kind::Symlink => self.bytes(&entry.link_target),
            Kind::CharDevice | Kind::BlockDevice => {
                let (major, minor) = entry.device;
                self.number(major);
                self.number(minor);
            }
            Kind::Folder | Kind::Fifo | Kind::Socket => {}
        }
    }

    /// Returns the block: the pack table, then all that was written. The encoder starts afresh.
    pub(crate) fn finish(&mut self) -> Vec<u8> {
        let table_bytes = 8 + self.packs.len() * size_of::<PackRef>();
        let mut block = Vec::with_capacity(table_bytes + self.body.len());
        put_number(&mut block, self.packs.len() as u64);
        for pack in self.packs.drain(..) {
            block.extend_from_slice(&pack.name.0);
            block.extend_from_slice(&pack.ephemeral);
        }
        block.append(&mut self.body);
        self.pack_numbers.clear();
        self.folder = Arc::default();
        block
    }
}

/// Reads one block. Each method reads what the [`Encoder`]'s method of the same name wrote, and
/// refuses values that the format does not allow.
pub(crate) struct Decoder<'a> {
    /// The bytes that have not been read yet.
    rest: &'a [u8],
    packs: Vec<Arc<PackRef>>,
    /// The folder of the last entry.
    folder: Arc<[u8]>,
}

/// The error for an index that holds `what`, which it must not.
pub(crate) fn malformed(what: &str) -> Error {
    Error::corrupt(format_args!("the index holds {what}"))
}

impl<'a> Decoder<'a> {
    /// Reads the pack table, and stops before the first item.
    pub(crate) fn new(block: &'a [u8]) -> Result<Self> {
        let mut decoder = Self {
            rest: block,
            packs: Vec::new(),
            folder: Arc::default(),
        };
        for _ in 0..decoder.number()? {
            let pack = PackRef {
                name: PackId(decoder.raw()?),
                ephemeral: decoder.raw()?,
            };
            decoder.packs.push(Arc::new(pack));
        }
        Ok(decoder)
    }

    /// Reads items until the block ends.
    pub(crate) fn rest<T>(
        mut self,
        mut item: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut items = Vec::new();
        while !self.rest.is_empty() {
            items.push(item(&mut self)?);
        }
        Ok(items)
    }

    pub(crate) fn number(&mut self) -> Result<u64> {
        let mut number = 0;
        for (index, byte) in self.rest.iter().take(10).enumerate() {
            number |= u64::from(byte & 0x7f) << (7 * index);
            if byte & 0x80 == 0 {
                self.rest = &self.rest[index + 1..];
                return Ok(number);
            }
        }
        Err(malformed("an unfinished number"))
    }

    /// Reads a number that may be at most `limit`.
    fn up_to(&mut self, limit: u32) -> Result<u32> {
        let number = self.number()?;
        if number > limit.into() {
            return Err(malformed("a number out of range"));
        }
        Ok(number as u32)
    }

    pub(crate) fn raw<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (bytes, rest) = self
            .rest
            .split_first_chunk()
            .ok_or_else(|| malformed("a short field"))?;
        self.rest = rest;
        Ok(*bytes)
    }

    pub(crate) fn bytes(&mut self) -> Result<&'a [u8]> {
        let len = self.up_to(u32::MAX)? as usize;
        self.rest
            .split_off(..len)
            .ok_or_else(|| malformed("a short field"))
    }

    pub(crate) fn time(&mut self) -> Result<FileTime> {
        let zigzag = self.number()?;
        Ok(FileTime {
            seconds: (zigzag >> 1) as i64 ^ -((zigzag & 1) as i64),
            nanos: self.up_to(999_999_999)?,
        })
    }

    pub(crate) fn pointer(&mut self) -> Result<Pointer> {
        let number = self.up_to(u32::MAX)? as usize;
        let Some(pack) = self.packs.get(number) else {
            return Err(malformed("an unlisted pack"));
        };
        let frame = Frame {
            pack: pack.clone(),
            offset: self.up_to(u32::MAX)?,
            sealed_len: self.up_to(MAX_SEALED_BYTES)?,
            plain_len: self.up_to(MAX_FRAME_BYTES)?,
        };
        let start = self.up_to(frame.plain_len)?;
        let len = self.up_to(frame.plain_len - start)?;
        let id = self.raw()?;
        Ok(Pointer {
            frame,
            start,
            len,
            id,
        })
    }

    pub(crate) fn extent(&mut self) -> Result<Extent> {
        let extent = match self.number()? {
            HOLE => Extent::Hole(self.number()?),
            CHUNK => Extent::Chunk(self.pointer()?),
            LIST => Extent::List(self.number()?, self.pointer()?),
            _ => return Err(malformed("an unknown kind of extent")),
        };
        if extent.len() == 0 {
            return Err(malformed("an empty extent"));
        }
        Ok(extent)
    }

    pub(crate) fn entry(&mut self) -> Result<Entry> {
        let flags = u64::from(self.up_to(ALL_FLAGS as u32)?);
        if flags & NEW_FOLDER != 0 {
            self.folder = self.bytes()?.into();
            if !self.folder.is_empty() && !is_valid_path(&self.folder) {
                return Err(malformed("a path that leaves the snapshot"));
            }
        }
        let name = self.bytes()?.to_vec();
        let kind = KINDS[self.up_to(KINDS.len() as u32 - 1)? as usize];
        let is_root = name.is_empty() && self.folder.is_empty() && kind == Kind::Folder;
        if !is_root && !is_valid_name(&name) {
            return Err(malformed("a name that leaves its folder"));
        }
        let mut entry = Entry::new(self.folder.clone(), name, kind);
        entry.stale = flags & STALE != 0;
        entry.mode = self.up_to(0o7777)?;
        entry.uid = self.up_to(u32::MAX)?;
        entry.gid = self.up_to(u32::MAX)?;
        entry.links = self.up_to(u32::MAX)?;
        entry.mtime = self.time()?;
        if flags & HARD_LINKED != 0 {
            entry.link_group = self.number()?;
        }
        if flags & HAS_XATTRS != 0 {
            for _ in 0..self.number()? {
                let name = self.bytes()?.to_vec();
                let value = self.bytes()?.to_vec();
                entry.xattrs.push((name, value));
            }
        }
        self.content(&mut entry)?;
        Ok(entry)
    }

    /// Reads the fields that depend on the entry's kind.
    fn content(&mut self, entry: &mut Entry) -> Result<()> {
        match entry.kind {
            Kind::File => {
                entry.size = self.number()?;
                entry.hole_bytes = self.number()?;
                let count = self.number()?;
                // The count may be false, so it reserves only a little.
                entry.extents.reserve_exact(count.min(64) as usize);
                for _ in 0..count {
                    entry.extents.push(self.extent()?);
                }
                entry.sha1 = self.raw()?;
            }
            Kind::Symlink => {
                entry.link_target = self.bytes()?.to_vec();
                entry.size = entry.link_target.len() as u64;
            }
            Kind::CharDevice | Kind::BlockDevice => {
                let major = self.up_to(u32::MAX)?;
                let minor = self.up_to(u32::MAX)?;
                entry.device = (major, minor);
            }
            Kind::Folder | Kind::Fifo | Kind::Socket => {}
        }
        Ok(())
    }
}
