//! An upload to a bucket. It waits on disk until it is whole, so that a slow client holds no memory
//! and a refused one leaves nothing.

use std::fs::File;
use std::io::{Read, Seek, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use object_store::{MultipartUpload, ObjectStoreExt, PutPayload};
use tokio::sync::Semaphore;

use crate::base::durable;
use crate::base::error::{IoContext, Result};
use crate::base::runtime::runtime;
use crate::host::store::Upload;
use crate::host::store::bucket::connection::{Connection, offline_error};

/// Above a pack's usual size, so that a pack is one request.
const PART_BYTES: u64 = 20 << 20;
/// This many uploads at a time are in memory on their way out.
static SENDERS: Semaphore = Semaphore::const_new(4);

pub(super) struct Spooled {
    connection: Arc<Connection>,
    key: String,
    /// Where the spool lies, for messages.
    folder: PathBuf,
    spool: File,
    len: u64,
}

impl Spooled {
    pub(super) fn new(connection: Arc<Connection>, key: &str, folder: &Path) -> Result<Self> {
        Ok(Self {
            connection,
            key: key.to_owned(),
            folder: folder.to_owned(),
            spool: tempfile::tempfile_in(folder).at("write to", folder)?,
            len: 0,
        })
    }

    fn next_part(&self) -> Result<PutPayload> {
        let mut part = Vec::with_capacity(self.len.min(PART_BYTES) as usize);
        let read = (&self.spool).take(PART_BYTES).read_to_end(&mut part);
        read.at("read from", &self.folder)?;
        Ok(part.into())
    }

    async fn send(&self) -> Result<()> {
        let client = &self.connection.client;
        let path = self.connection.path(&self.key)?;
        let _turn = SENDERS.acquire().await;
        if self.len <= PART_BYTES {
            let whole = self.next_part()?;
            client.put(&path, whole).await.map_err(offline_error)?;
            return Ok(());
        }
        let mut upload = client.put_multipart(&path).await.map_err(offline_error)?;
        let sent = self.send_parts(&mut *upload).await;
        if sent.is_err() {
            let _ = upload.abort().await;
        }
        sent
    }

    async fn send_parts(&self, upload: &mut dyn MultipartUpload) -> Result<()> {
        for _ in 0..self.len.div_ceil(PART_BYTES) {
            let part = self.next_part()?;
            upload.put_part(part).await.map_err(offline_error)?;
        }
        upload.complete().await.map_err(offline_error)?;
        Ok(())
    }
}

impl Upload for Spooled {
    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.len += bytes.len() as u64;
        self.spool.write_all(bytes).at("write to", &self.folder)
    }

    fn read_back(&self, range: Range<u64>) -> Result<Bytes> {
        let bytes = durable::read_range(&self.spool, range).at("read from", &self.folder)?;
        Ok(bytes.into())
    }

    fn finish(mut self: Box<Self>) -> Result<()> {
        self.spool.rewind().at("read from", &self.folder)?;
        runtime().block_on(self.send())
    }
}
