//! A plain tar stream. Whatever the old header cannot hold goes into PAX records.

use std::{
    collections::HashMap,
    io::{self, Write},
    sync::Arc,
};

use tar::{EntryType, Header};

use crate::base::error::{IoContext, Result};
use crate::base::monitor::Monitor;
use crate::base::parallel;
use crate::base::text;
use crate::format::snapshot::file::Access;
use crate::format::snapshot::{Node, Snapshot};
use crate::model::entry::{Entry, Kind};

const BLOCK_BYTES: usize = 512;
const OUTPUT: &str = "the archive";

pub(crate) fn pad(output: &mut dyn Write, len: u64) -> io::Result<()> {
    output.write_all(&[0; BLOCK_BYTES][..(len.next_multiple_of(BLOCK_BYTES as u64) - len) as usize])
}

/// `<length> <key>=<value>\n`, where the length counts its own digits.
fn pax_record(key: &[u8], value: &[u8]) -> Vec<u8> {
    let rest = key.len() + value.len() + 3;
    let len = (rest + 1..)
        .find(|len| rest + len.to_string().len() == *len)
        .unwrap_or(rest);
    [len.to_string().as_bytes(), b" ", key, b"=", value, b"\n"].concat()
}

/// Writes the header of `entry` under `path`; with `same_as`, as a hard link to that earlier path.
pub(crate) fn write_header(
    output: &mut dyn Write,
    entry: &Entry,
    path: &[u8],
    same_as: Option<&[u8]>,
) -> io::Result<()> {
    let (mut header, mut records) = (Header::new_ustar(), Vec::new());
    header.set_entry_type(match entry.kind {
        _ if same_as.is_some() => EntryType::Link,
        Kind::Folder => EntryType::Directory,
        Kind::Symlink => EntryType::Symlink,
        Kind::Fifo => EntryType::Fifo,
        Kind::CharDevice => EntryType::Char,
        Kind::BlockDevice => EntryType::Block,
        Kind::File | Kind::Socket => EntryType::Regular,
    });
    header.set_size(if entry.is_file() && same_as.is_none() {
        entry.size
    } else {
        0
    });
    header.set_mode(entry.mode);
    header.set_uid(entry.uid.into());
    header.set_gid(entry.gid.into());
    header.set_mtime(entry.mtime.seconds.max(0) as u64);
    header.set_device_major(entry.device.0)?;
    header.set_device_minor(entry.device.1)?;
    let old = header.as_old_mut();
    for (field, key, value) in [
        (&mut old.name, "path", path),
        (
            &mut old.linkname,
            "linkpath",
            same_as.unwrap_or(&entry.link_target),
        ),
    ] {
        let len = value.len().min(field.len());
        field[..len].copy_from_slice(&value[..len]);
        if len < value.len() {
            records.extend(pax_record(key.as_bytes(), value));
        }
    }
    if entry.mtime.nanos != 0 || entry.mtime.seconds < 0 {
        let nanos = i128::from(entry.mtime.seconds) * 1_000_000_000 + i128::from(entry.mtime.nanos);
        let (sign, nanos) = (if nanos < 0 { "-" } else { "" }, nanos.unsigned_abs());
        records.extend(pax_record(
            b"mtime",
            format!(
                "{sign}{}.{:09}",
                nanos / 1_000_000_000,
                nanos % 1_000_000_000
            )
            .as_bytes(),
        ));
    }
    for (name, value) in &entry.xattrs {
        records.extend(pax_record(&[b"SCHILY.xattr.", &name[..]].concat(), value));
    }
    if !records.is_empty() {
        let mut extension = Header::new_ustar();
        extension.set_path("PaxHeader")?;
        extension.set_entry_type(EntryType::XHeader);
        extension.set_size(records.len() as u64);
        extension.set_mode(0o644);
        extension.set_cksum();
        output.write_all(extension.as_bytes())?;
        output.write_all(&records)?;
        pad(output, records.len() as u64)?;
    }
    header.set_cksum();
    output.write_all(header.as_bytes())
}

fn write_content(
    snapshot: &Arc<Snapshot>,
    node: &Node,
    output: &mut dyn Write,
    monitor: &Monitor,
) -> Result<()> {
    let written = snapshot
        .open(node.clone(), Access::Whole)
        .read_all(|bytes| {
            monitor.advance(0, bytes.len() as u64);
            output.write_all(&bytes).at("write", OUTPUT)
        });
    written.map_err(|error| error.about(text::escape(&node.path())))?;
    pad(output, node.size).at("write", OUTPUT)
}

pub(crate) fn write_end(output: &mut dyn Write) -> Result<()> {
    output
        .write_all(&[0; 2 * BLOCK_BYTES])
        .and_then(|()| output.flush())
        .at("write", OUTPUT)
}

/// Each folder, its files, then its subfolders one by one. tar sets a folder's time when the stream first leaves it.
fn depth_first<'a>(snapshot: &'a Snapshot, top: &Node) -> impl Iterator<Item = Result<Node>> + 'a {
    let (mut waiting, mut subfolders) = (vec![top.clone()], Vec::new());
    let mut listing: Option<(Vec<u8>, crate::format::snapshot::Entries)> = None;
    let mut next = move || {
        while let Some((folder, entries)) = &mut listing {
            match entries
                .next()
                .transpose()?
                .filter(|node| *node.folder == **folder)
            {
                Some(node) if node.is_folder() => subfolders.push(node.detached()),
                Some(node) => return Ok(Some(node)),
                None => listing = None,
            }
        }
        waiting.extend(subfolders.drain(..).rev());
        let node = waiting.pop();
        if let Some(path) = node
            .as_ref()
            .filter(|node| node.is_folder())
            .map(|folder| folder.path())
        {
            listing = Some((
                path.clone(),
                snapshot.entries_from(snapshot.start_of(&path)?),
            ));
        }
        Ok(node)
    };
    std::iter::from_fn(move || next().transpose())
}

/// Writes `tops` and all below them, leaving out the first `strip` bytes of each path. A stream cannot take a file
/// back, so damage ends it, before that file's last bytes.
pub fn write_tar(
    snapshot: &Arc<Snapshot>,
    tops: &[Node],
    strip: usize,
    output: &mut dyn Write,
    monitor: &Monitor,
) -> Result<()> {
    let mut first_names: HashMap<_, Vec<u8>> = HashMap::new();
    for top in tops {
        // The root has no name to go under, and tar has no sockets.
        let nodes = depth_first(snapshot, top).filter(|node| {
            node.as_ref()
                .map_or(true, |n| n.position() > 0 && n.kind != Kind::Socket)
        });
        for batch in parallel::batches(nodes, 16 << 20, |node| node.size.max(4096)) {
            let batch = batch?;
            snapshot.prefetch(&batch);
            for node in batch {
                let path = node.path();
                let path = path[strip..].strip_prefix(b"/").unwrap_or(&path[strip..]);
                let first = (node.link_group != 0).then(|| {
                    &first_names
                        .entry((node.link_group, node.sha1))
                        .or_insert_with(|| path.to_vec())[..]
                });
                let same_as = first.filter(|first| *first != path);
                write_header(output, &node, path, same_as).at("write", OUTPUT)?;
                if node.is_file() && same_as.is_none() {
                    write_content(snapshot, &node, output, monitor)?;
                }
                monitor.advance(u64::from(!node.is_folder()), 0);
            }
        }
    }
    write_end(output)
}
