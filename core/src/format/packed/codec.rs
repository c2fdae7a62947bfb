//! The binary encoding of pointers and entries, in blocks that list each pack once.
//! Index pages, chunk lists and the client's cache are all such blocks.

use std::{collections::HashMap, sync::Arc};

use crate::base::error::{Error, Result};
use crate::base::names::PackId;
use crate::format::packed::pack::{MAX_FRAME_BYTES, MAX_SEALED_BYTES};
use crate::model::entry::{Entry, Extent, FileTime, Kind, is_valid_name, is_valid_path};
use crate::model::pointer::{Frame, PackRef, Pointer};

const KINDS: [Kind; 7] = [
    Kind::File,
    Kind::Folder,
    Kind::Symlink,
    Kind::Fifo,
    Kind::Socket,
    Kind::CharDevice,
    Kind::BlockDevice,
];

const NEW_FOLDER: u64 = 1;
const STALE: u64 = 2;
const HAS_XATTRS: u64 = 4;
const HARD_LINKED: u64 = 8;

const HOLE: u64 = 0;
const CHUNK: u64 = 1;
const LIST: u64 = 2;

#[derive(Default)]
pub(crate) struct Encoder {
    body: Vec<u8>,
    packs: Vec<Arc<PackRef>>,
    pack_numbers: HashMap<PackId, usize>,
    last_pack: usize,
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
    pub(crate) fn len(&self) -> usize {
        self.body.len()
    }

    /// Unsigned LEB128.
    pub(crate) fn number(&mut self, number: impl Into<u64>) {
        put_number(&mut self.body, number.into());
    }

    pub(crate) fn raw(&mut self, bytes: &[u8]) {
        self.body.extend_from_slice(bytes);
    }

    pub(crate) fn bytes(&mut self, bytes: &[u8]) {
        self.number(bytes.len() as u64);
        self.raw(bytes);
    }

    pub(crate) fn time(&mut self, time: FileTime) {
        self.number(((time.seconds << 1) ^ (time.seconds >> 63)) as u64);
        self.number(time.nanos);
    }

    pub(crate) fn pointer(&mut self, pointer: &Pointer) {
        let Frame {
            pack,
            offset,
            sealed_len,
            plain_len,
        } = &pointer.frame;
        if self
            .packs
            .get(self.last_pack)
            .is_none_or(|last| last.name != pack.name)
        {
            self.last_pack = *self.pack_numbers.entry(pack.name).or_insert_with(|| {
                self.packs.push(pack.clone());
                self.packs.len() - 1
            });
        }
        for field in [
            self.last_pack as u32,
            *offset,
            *sealed_len,
            *plain_len,
            pointer.start,
            pointer.len,
        ] {
            self.number(field);
        }
        self.raw(&pointer.id);
    }

    pub(crate) fn extent(&mut self, extent: &Extent) {
        match extent {
            Extent::Hole(len) => [HOLE, *len]
                .into_iter()
                .for_each(|field| self.number(field)),
            Extent::Chunk(_) => self.number(CHUNK),
            Extent::List(len, _) => [LIST, *len]
                .into_iter()
                .for_each(|field| self.number(field)),
            Extent::Blob(..) => {
                unreachable!("whole-file blobs are chunked before they reach format 2")
            }
        }
        if let Some(pointer) = extent.pointer() {
            self.pointer(pointer);
        }
    }

    pub(crate) fn entry(&mut self, entry: &Entry) {
        let new_folder = entry.folder != self.folder;
        let flag = |set: bool, flag: u64| if set { flag } else { 0 };
        self.number(
            flag(new_folder, NEW_FOLDER)
                | flag(entry.stale, STALE)
                | flag(!entry.xattrs.is_empty(), HAS_XATTRS)
                | flag(entry.link_group != 0, HARD_LINKED),
        );
        if new_folder {
            self.bytes(&entry.folder);
            self.folder = entry.folder.clone();
        }
        self.bytes(&entry.name);
        let kind = KINDS
            .iter()
            .position(|kind| *kind == entry.kind)
            .expect("every kind is listed");
        for field in [kind as u32, entry.mode, entry.uid, entry.gid, entry.links] {
            self.number(field);
        }
        self.time(entry.mtime);
        if entry.link_group != 0 {
            self.number(entry.link_group);
        }
        if !entry.xattrs.is_empty() {
            self.number(entry.xattrs.len() as u64);
            for (name, value) in &entry.xattrs {
                self.bytes(name);
                self.bytes(value);
            }
        }
        match entry.kind {
            Kind::File => {
                for field in [entry.size, entry.hole_bytes, entry.extents.len() as u64] {
                    self.number(field);
                }
                entry.extents.iter().for_each(|extent| self.extent(extent));
                self.raw(&entry.sha1);
            }
            Kind::Symlink => self.bytes(&entry.link_target),
            Kind::CharDevice | Kind::BlockDevice => {
                self.number(entry.device.0);
                self.number(entry.device.1);
            }
            Kind::Folder | Kind::Fifo | Kind::Socket => {}
        }
    }

    /// The pack table, then all that was written. The encoder starts afresh.
    pub(crate) fn finish(&mut self) -> Vec<u8> {
        let mut block =
            Vec::with_capacity(self.body.len() + 8 + self.packs.len() * size_of::<PackRef>());
        put_number(&mut block, self.packs.len() as u64);
        for pack in self.packs.drain(..) {
            block.extend(pack.name.0.iter().chain(&pack.ephemeral));
        }
        block.append(&mut self.body);
        self.pack_numbers.clear();
        self.folder = Arc::default();
        block
    }
}

pub(crate) struct Decoder<'a> {
    rest: &'a [u8],
    packs: Vec<Arc<PackRef>>,
    folder: Arc<[u8]>,
}

pub(crate) fn malformed(what: &str) -> Error {
    Error::corrupt(format_args!("the index holds {what}"))
}

impl<'a> Decoder<'a> {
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

    fn up_to(&mut self, limit: u32) -> Result<u32> {
        let number = self.number()?;
        if number <= limit.into() {
            Ok(number as u32)
        } else {
            Err(malformed("a number out of range"))
        }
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
        let frame = Frame {
            pack: self
                .packs
                .get(number)
                .ok_or_else(|| malformed("an unlisted pack"))?
                .clone(),
            offset: self.up_to(u32::MAX)?,
            sealed_len: self.up_to(MAX_SEALED_BYTES)?,
            plain_len: self.up_to(MAX_FRAME_BYTES)?,
        };
        let start = self.up_to(frame.plain_len)?;
        Ok(Pointer {
            start,
            len: self.up_to(frame.plain_len - start)?,
            id: self.raw()?,
            frame,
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
            Err(malformed("an empty extent"))
        } else {
            Ok(extent)
        }
    }

    pub(crate) fn entry(&mut self) -> Result<Entry> {
        let flags = u64::from(self.up_to(15)?);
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
        (entry.uid, entry.gid, entry.links) = (
            self.up_to(u32::MAX)?,
            self.up_to(u32::MAX)?,
            self.up_to(u32::MAX)?,
        );
        entry.mtime = self.time()?;
        if flags & HARD_LINKED != 0 {
            entry.link_group = self.number()?;
        }
        if flags & HAS_XATTRS != 0 {
            for _ in 0..self.number()? {
                entry
                    .xattrs
                    .push((self.bytes()?.to_vec(), self.bytes()?.to_vec()));
            }
        }
        match kind {
            Kind::File => {
                (entry.size, entry.hole_bytes) = (self.number()?, self.number()?);
                let count = self.number()?;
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
                entry.device = (self.up_to(u32::MAX)?, self.up_to(u32::MAX)?)
            }
            Kind::Folder | Kind::Fifo | Kind::Socket => {}
        }
        Ok(entry)
    }
}
