//! A plain tar stream. Whatever the old header cannot hold goes into PAX records.

use std::{
    collections::HashMap,
    io::{self, Write},
    iter,
    sync::Arc,
};

use tar::{EntryType, Header};

use crate::base::error::{IoContext, Result};
use crate::base::monitor::Monitor;
use crate::base::parallel;
use crate::base::text;
use crate::format::snapshot::file::Access;
use crate::format::snapshot::{Node, Snapshot};
use crate::model::entry::{Entry, FileTime, Kind};

const BLOCK_BYTES: usize = 512;
/// The downloads of about so many bytes of files are started together.
const PREFETCH_BYTES: u64 = 16 << 20;
/// A smaller file counts as this large, which bounds the number of files in a batch.
const MIN_FILE_BYTES: u64 = 4096;
const NANOS_PER_SECOND: i128 = 1_000_000_000;
/// What messages call the output.
const OUTPUT: &str = "the archive";

/// Writes `tops` and all below them as a tar stream, leaving out the first `strip` bytes of each
/// path. A stream cannot take a file back, so damage ends it, before that file's last bytes.
pub fn write_tar(
    snapshot: &Arc<Snapshot>,
    tops: &[Node],
    strip: usize,
    output: &mut dyn Write,
    monitor: &Monitor,
) -> Result<()> {
    let mut hard_links = HardLinks::default();
    for top in tops {
        let nodes = depth_first(snapshot, top).filter(|node| match node {
            // The root has no name to go under, and tar has no sockets.
            Ok(node) => node.position() > 0 && node.kind != Kind::Socket,
            Err(_) => true,
        });
        let weight = |node: &Node| node.size.max(MIN_FILE_BYTES);
        for batch in parallel::batches(nodes, PREFETCH_BYTES, weight) {
            let batch = batch?;
            snapshot.prefetch(&batch);
            for node in batch {
                let full_path = node.path();
                let stripped = &full_path[strip..];
                let path = stripped.strip_prefix(b"/").unwrap_or(stripped);
                let same_as = hard_links.earlier_name(&node, path);
                write_header(output, &node, path, same_as).at("write", OUTPUT)?;
                if node.is_file() && same_as.is_none() {
                    write_content(snapshot, &node, output, monitor)?;
                }
                if !node.is_folder() {
                    monitor.advance(1, 0);
                }
            }
        }
    }
    write_end(output)
}

/// The path under which each hard-linked file was first written, by its link group and SHA-1.
#[derive(Default)]
struct HardLinks {
    first_names: HashMap<(u64, [u8; 20]), Vec<u8>>,
}

impl HardLinks {
    /// Another path under which the stream has this file already. If there is none, `path` is
    /// noted for the names that follow.
    fn earlier_name(&mut self, entry: &Entry, path: &[u8]) -> Option<&[u8]> {
        if entry.link_group == 0 {
            return None;
        }
        let key = (entry.link_group, entry.sha1);
        let first = self.first_names.entry(key).or_insert_with(|| path.to_vec());
        if first == path { None } else { Some(first) }
    }
}

/// Gives each folder, then its files, then its subfolders one by one. That order matters because
/// tar sets a folder's time when the stream first leaves it.
fn depth_first<'a>(snapshot: &'a Snapshot, top: &Node) -> impl Iterator<Item = Result<Node>> + 'a {
    let mut walk = DepthFirst {
        snapshot,
        stack: vec![top.clone()],
        listing: None,
        subfolders: Vec::new(),
    };
    iter::from_fn(move || walk.next_node().transpose())
}

struct DepthFirst<'a> {
    snapshot: &'a Snapshot,
    /// What has yet to be entered, the next one last.
    stack: Vec<Node>,
    /// What is left of the folder that is being listed.
    listing: Option<Box<dyn Iterator<Item = Result<Node>> + 'a>>,
    /// The folders that this listing has met so far.
    subfolders: Vec<Node>,
}

impl DepthFirst<'_> {
    fn next_node(&mut self) -> Result<Option<Node>> {
        if let Some(listing) = &mut self.listing {
            while let Some(node) = listing.next().transpose()? {
                if !node.is_folder() {
                    return Ok(Some(node));
                }
                self.subfolders.push(node.detached());
            }
        }
        self.listing = None;
        self.stack.extend(self.subfolders.drain(..).rev());

        let Some(node) = self.stack.pop() else {
            return Ok(None);
        };
        if node.is_folder() {
            self.listing = Some(Box::new(self.snapshot.list_from(node.path(), 0)?));
        }
        Ok(Some(node))
    }
}

/// Writes the header of `entry` under `path`. With `same_as`, it becomes a hard link to that
/// earlier path.
pub(crate) fn write_header(
    output: &mut dyn Write,
    entry: &Entry,
    path: &[u8],
    same_as: Option<&[u8]>,
) -> io::Result<()> {
    let mut header = Header::new_ustar();
    if same_as.is_some() {
        header.set_entry_type(EntryType::Link);
        header.set_size(0);
    } else {
        header.set_entry_type(entry_type(entry.kind));
        header.set_size(if entry.is_file() { entry.size } else { 0 });
    }
    header.set_mode(entry.mode);
    header.set_uid(entry.uid.into());
    header.set_gid(entry.gid.into());
    header.set_mtime(entry.mtime.seconds.max(0) as u64);
    let (major, minor) = entry.device;
    header.set_device_major(major)?;
    header.set_device_minor(minor)?;

    let mut records = Vec::new();
    let fields = header.as_old_mut();
    let link_target = same_as.unwrap_or(&entry.link_target);
    set_path_field(&mut fields.name, b"path", path, &mut records);
    set_path_field(&mut fields.linkname, b"linkpath", link_target, &mut records);
    if entry.mtime.nanos != 0 || entry.mtime.seconds < 0 {
        records.extend(pax_record(b"mtime", pax_time(entry.mtime).as_bytes()));
    }
    for (name, value) in &entry.xattrs {
        let key = [b"SCHILY.xattr.", &name[..]].concat();
        records.extend(pax_record(&key, value));
    }
    if !records.is_empty() {
        write_pax_records(output, &records)?;
    }
    header.set_cksum();
    output.write_all(header.as_bytes())
}

fn entry_type(kind: Kind) -> EntryType {
    match kind {
        Kind::Folder => EntryType::Directory,
        Kind::Symlink => EntryType::Symlink,
        Kind::Fifo => EntryType::Fifo,
        Kind::CharDevice => EntryType::Char,
        Kind::BlockDevice => EntryType::Block,
        Kind::File | Kind::Socket => EntryType::Regular,
    }
}

/// Puts as much of `path` into a header's field as fits. If that is not all, the whole path goes
/// into a PAX record under `key`.
fn set_path_field(field: &mut [u8], key: &[u8], path: &[u8], records: &mut Vec<u8>) {
    let len = path.len().min(field.len());
    field[..len].copy_from_slice(&path[..len]);
    if len < path.len() {
        records.extend(pax_record(key, path));
    }
}

/// Seconds since 1970 as a signed decimal number with nine places.
fn pax_time(time: FileTime) -> String {
    let total_nanos = i128::from(time.seconds) * NANOS_PER_SECOND + i128::from(time.nanos);
    let sign = if total_nanos < 0 { "-" } else { "" };
    let seconds = total_nanos.abs() / NANOS_PER_SECOND;
    let nanos = total_nanos.abs() % NANOS_PER_SECOND;
    format!("{sign}{seconds}.{nanos:09}")
}

/// `<length> <key>=<value>\n`, where the length counts its own digits.
fn pax_record(key: &[u8], value: &[u8]) -> Vec<u8> {
    let rest = key.len() + value.len() + " =\n".len();
    let len = (rest + 1..)
        .find(|len| rest + len.to_string().len() == *len)
        .unwrap_or(rest);
    [len.to_string().as_bytes(), b" ", key, b"=", value, b"\n"].concat()
}

/// Writes the records that extend the next header, as a member of their own.
fn write_pax_records(output: &mut dyn Write, records: &[u8]) -> io::Result<()> {
    let mut header = Header::new_ustar();
    header.set_path("PaxHeader")?;
    header.set_entry_type(EntryType::XHeader);
    header.set_size(records.len() as u64);
    header.set_mode(0o644);
    header.set_cksum();
    output.write_all(header.as_bytes())?;
    output.write_all(records)?;
    pad(output, records.len() as u64)
}

fn write_content(
    snapshot: &Arc<Snapshot>,
    node: &Node,
    output: &mut dyn Write,
    monitor: &Monitor,
) -> Result<()> {
    let file = snapshot.open(node.clone(), Access::Whole);
    let written = file.read_all(|bytes| {
        monitor.advance(0, bytes.len() as u64);
        output.write_all(&bytes).at("write", OUTPUT)
    });
    written.map_err(|error| error.about(text::escape(&node.path())))?;
    pad(output, node.size).at("write", OUTPUT)
}

/// Fills the last block of a member of `len` bytes with zeros.
pub(crate) fn pad(output: &mut dyn Write, len: u64) -> io::Result<()> {
    let padding = len.next_multiple_of(BLOCK_BYTES as u64) - len;
    output.write_all(&[0; BLOCK_BYTES][..padding as usize])
}

/// Writes the two empty blocks that end a stream, and flushes it.
pub(crate) fn write_end(output: &mut dyn Write) -> Result<()> {
    let empty_blocks = [0; 2 * BLOCK_BYTES];
    output.write_all(&empty_blocks).at("write", OUTPUT)?;
    output.flush().at("write", OUTPUT)
}
