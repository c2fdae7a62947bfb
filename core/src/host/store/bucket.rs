//! A store under a prefix of an S3 bucket.
//!
//! S3 has no locks and no atomic change of several objects. So one data dir owns the prefix, and that data dir's
//! file locks serve; and folders change in an order that makes any half-done state harmless.

use std::{
    fs::File,
    io::{Read, Seek, Write},
    ops::Range,
    path::{Path, PathBuf},
    sync::{Arc, OnceLock},
    time::Duration,
};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::{
    GetOptions, ObjectStore, ObjectStoreExt, PutMode, RetryConfig,
    aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey},
    path::Path as Key,
};
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;

use crate::base::error::{Code, Error, IoContext, Result};
use crate::base::json_file;
use crate::base::parallel;
use crate::base::runtime::runtime;
use crate::base::text;
use crate::host::store::{Store, Upload};

/// In the `backups` folder: which bucket it uses.
const CHOICE: &str = "store.json";
/// Under the prefix: which data dir uses it.
const OWNER: &str = "owner.txt";
/// Above a pack's usual size, so that a pack is one request.
const PART_BYTES: u64 = 20 << 20;
/// An upload waits on disk, and this many at a time are in memory on their way out.
static SENDERS: Semaphore = Semaphore::const_new(4);

#[derive(Serialize, Deserialize)]
struct Choice {
    url: String,
}

#[derive(Clone)]
pub(crate) struct Bucket(Arc<Shared>);

struct Shared {
    url: Result<String>,
    root: PathBuf,
    /// Made at first use, so that commands which touch no data need no credentials.
    client: OnceLock<Result<(AmazonS3, Key)>>,
}

/// A client that is told this waits and tries again, and a scrub does not take it for damage.
fn failed(error: object_store::Error) -> Error {
    Error::new(
        Code::ProviderOffline,
        format!(
            "the provider's object store failed: {}",
            text::from_peer(&error.to_string())
        ),
    )
}

fn optional<T>(result: object_store::Result<T>) -> Result<Option<T>> {
    match result {
        Err(object_store::Error::NotFound { .. }) => Ok(None),
        other => other.map(Some).map_err(failed),
    }
}

fn connect(url: &str) -> Result<(AmazonS3, Key)> {
    let invalid = |message: String| Error::new(Code::InvalidInput, message);
    let place = url
        .strip_prefix("s3://")
        .map(|rest| rest.split_once('/').unwrap_or((rest, "")))
        .filter(|(name, _)| !name.is_empty());
    let (name, prefix) =
        place.ok_or_else(|| invalid(format!("{url:?} is not a store like s3://bucket/prefix")))?;
    let mut builder = AmazonS3Builder::from_env().with_bucket_name(name);
    if std::env::var_os("AWS_TIMEOUT").is_none() {
        // It covers a whole pack's upload, and a client waits 120 seconds for that.
        builder = builder.with_config(
            AmazonS3ConfigKey::Client(object_store::ClientConfigKey::Timeout),
            "110s",
        );
    }
    // Without these, object_store would go looking for a cloud's metadata service.
    if [
        AmazonS3ConfigKey::AccessKeyId,
        AmazonS3ConfigKey::SecretAccessKey,
    ]
    .iter()
    .any(|key| builder.get_config_value(key).is_none())
    {
        return Err(invalid(format!(
            "{url} needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and for your own server AWS_ENDPOINT_URL"
        )));
    }
    let endpoint = [AmazonS3ConfigKey::S3Endpoint, AmazonS3ConfigKey::Endpoint]
        .iter()
        .find_map(|key| builder.get_config_value(key));
    let plain = endpoint.is_some_and(|endpoint| endpoint.starts_with("http://"));
    let retry = RetryConfig {
        max_retries: 6,
        retry_timeout: Duration::from_secs(90),
        ..RetryConfig::default()
    };
    let _inside = runtime().enter();
    let client = builder
        .with_allow_http(plain)
        .with_retry(retry)
        .build()
        .map_err(|error| invalid(error.to_string()))?;
    Ok((
        client,
        Key::parse(prefix).map_err(|error| invalid(error.to_string()))?,
    ))
}

impl Bucket {
    fn lazy(url: Result<String>, root: &Path) -> Self {
        Self(Arc::new(Shared {
            url,
            root: root.to_owned(),
            client: OnceLock::new(),
        }))
    }

    pub(crate) fn new(url: &str, root: &Path) -> Result<Self> {
        let bucket = Self::lazy(Ok(url.trim().trim_end_matches('/').to_owned()), root);
        bucket.at("").map(drop).map(|()| bucket)
    }

    /// A choice that cannot be read gives a store that always fails, never the empty folder.
    pub(super) fn chosen_in(root: &Path) -> Option<Self> {
        let choice = json_file::read::<Choice>(&root.join(CHOICE)).transpose()?;
        Some(Self::lazy(choice.map(|choice| choice.url), root))
    }

    pub(crate) fn is_chosen(&self) -> bool {
        Self::chosen_in(&self.0.root)
            .is_some_and(|chosen| chosen.0.url.as_ref().ok() == self.0.url.as_ref().ok())
    }

    pub(crate) fn choose(&self) -> Result<()> {
        json_file::write(
            &self.0.root.join(CHOICE),
            &Choice {
                url: self.0.url.clone()?,
            },
        )
    }

    fn at(&self, key: &str) -> Result<(&AmazonS3, Key)> {
        let (client, prefix) = self
            .0
            .client
            .get_or_init(|| connect(&self.0.url.clone()?))
            .as_ref()
            .map_err(Error::clone)?;
        let path = Key::parse(format!("{prefix}/{key}"))
            .map_err(|error| Error::new(Code::InvalidInput, error.to_string()))?;
        Ok((client, path))
    }

    /// A copy of the data dir, on another machine or under another path, has other locks, and so is another owner.
    fn own_name(&self) -> String {
        let host = nix::unistd::gethostname().unwrap_or_default();
        let machine = blake3::hash(&std::fs::read("/etc/machine-id").unwrap_or_default());
        format!(
            "{}:{} ({:.12})",
            host.to_string_lossy(),
            text::escape_path(&self.0.root),
            machine.to_string()
        )
    }

    /// Before whatever publishes or destroys, so that a server whose prefix was taken over stops.
    fn check_owner(&self) -> Result<()> {
        let owner = self
            .read_all(OWNER)?
            .map(|name| text::from_peer(&String::from_utf8_lossy(&name)))
            .unwrap_or_default();
        if owner == text::from_peer(&self.own_name()) {
            return Ok(());
        }
        let advice = "two would free each other's data. Use another prefix; or, once that one is stopped for good, --take-over";
        Code::Conflict.fail(format!(
            "{} belongs to the server at {owner}, and {advice}",
            self.0.url.clone()?
        ))
    }

    /// The objects directly in `folder`, which make it a snapshot, and those deeper down.
    fn levels(&self, folder: &str) -> Result<(Vec<String>, Vec<String>)> {
        Ok(self
            .list(folder)?
            .into_iter()
            .map(|(name, _)| name)
            .partition(|name| !name.contains('/')))
    }
}

impl Store for Bucket {
    fn read(&self, key: &str, range: Range<u64>) -> Result<Option<Bytes>> {
        let (client, path) = self.at(key)?;
        let options = GetOptions {
            range: (range != (0..u64::MAX)).then(|| range.clone().into()),
            ..GetOptions::default()
        };
        let read = optional(
            runtime().block_on(async { client.get_opts(&path, options).await?.bytes().await }),
        );
        // S3 refuses a range that is empty or starts at the end.
        read.or_else(|error| match self.size(key) {
            Ok(size) if size.is_none_or(|size| range.start >= size.min(range.end)) => {
                Ok(size.map(|_| Bytes::new()))
            }
            _ => Err(error),
        })
    }

    fn size(&self, key: &str) -> Result<Option<u64>> {
        let (client, path) = self.at(key)?;
        Ok(optional(runtime().block_on(client.head(&path)))?.map(|object| object.size))
    }

    fn create(&self, key: &str) -> Result<Box<dyn Upload>> {
        let spool = tempfile::tempfile_in(&self.0.root).at("write to", &self.0.root)?;
        Ok(Box::new(Spooled {
            bucket: self.clone(),
            key: key.to_owned(),
            spool,
            len: 0,
        }))
    }

    fn write(&self, key: &str, bytes: &[u8]) -> Result<()> {
        self.check_owner()?;
        let (client, path) = self.at(key)?;
        runtime()
            .block_on(client.put(&path, bytes.to_vec().into()))
            .map(drop)
            .map_err(failed)
    }

    fn list(&self, folder: &str) -> Result<Vec<(String, u64)>> {
        let (client, path) = self.at(folder)?;
        let objects: Vec<_> = runtime()
            .block_on(client.list(Some(&path)).try_collect())
            .map_err(failed)?;
        // Consoles make empty objects to stand for folders. Nothing that we store is empty.
        let (prefix, stored) = (
            format!("{path}/"),
            objects.iter().filter(|object| object.size > 0),
        );
        Ok(stored
            .filter_map(|object| {
                Some((
                    object.location.as_ref().strip_prefix(&prefix)?.to_owned(),
                    object.size,
                ))
            })
            .collect())
    }

    fn folders(&self, folder: &str) -> Result<Vec<String>> {
        let (client, path) = self.at(folder)?;
        let listing = runtime()
            .block_on(client.list_with_delimiter(Some(&path)))
            .map_err(failed)?;
        Ok(listing
            .common_prefixes
            .iter()
            .filter_map(|folder| folder.filename().map(String::from))
            .collect())
    }

    fn remove(&self, keys: &[String]) -> Result<()> {
        if keys.is_empty() {
            return Ok(());
        }
        self.check_owner()?;
        let paths = keys
            .iter()
            .map(|key| self.at(key).map(|(_, path)| Ok(path)))
            .collect::<Result<Vec<_>>>()?;
        let outcomes: Vec<_> = runtime().block_on(
            self.at("")?
                .0
                .delete_stream(stream::iter(paths).boxed())
                .collect(),
        );
        outcomes
            .into_iter()
            .try_for_each(|outcome| optional(outcome).map(drop))
    }

    /// One request takes status and manifest together. What a crash leaves after that is cleared by `tidy`.
    fn remove_folder(&self, folder: &str) -> Result<()> {
        let (top, deeper) = self.levels(folder)?;
        [top, deeper].iter().try_for_each(|names| {
            self.remove(
                &names
                    .iter()
                    .map(|name| format!("{folder}/{name}"))
                    .collect::<Vec<_>>(),
            )
        })
    }

    /// Content first, then the status, and last the manifest, which alone would pass for a whole snapshot.
    fn rename_folder(&self, from: &str, to: &str) -> Result<()> {
        let copy = |name: &String| {
            let ((client, old), (_, new)) = (
                self.at(&format!("{from}/{name}"))?,
                self.at(&format!("{to}/{name}"))?,
            );
            runtime().block_on(client.copy(&old, &new)).map_err(failed)
        };
        let (mut top, deeper) = self.levels(from)?;
        top.sort_by_key(|name| name != "status.json");
        parallel::map(&deeper, copy)?;
        top.iter().try_for_each(copy)?;
        // A delete of several keys can fail for some. While the status is there, the folder is believed whole.
        self.remove(&[format!("{from}/status.json")])
            .and_then(|()| self.remove_folder(from))
    }

    fn tidy(&self, folder: &str) -> Result<()> {
        let all = self.list(folder)?;
        let split = || {
            all.iter()
                .filter_map(|(key, _)| key.split_once('/'))
                .filter(|(name, _)| name.starts_with(|c: char| c.is_ascii_digit()))
        };
        let whole: std::collections::HashSet<&str> = split()
            .filter(|(_, rest)| !rest.contains('/'))
            .map(|(name, _)| name)
            .collect();
        self.remove(
            &split()
                .filter(|(name, _)| !whole.contains(name))
                .map(|(name, rest)| format!("{folder}/{name}/{rest}"))
                .collect::<Vec<_>>(),
        )
    }

    fn is_remote(&self) -> bool {
        true
    }

    fn claim(&self, take_over: bool) -> Result<()> {
        // The look comes first, for servers that ignore the condition.
        if take_over || self.size(OWNER)?.is_none() {
            let ((client, path), mode) = (
                self.at(OWNER)?,
                if take_over {
                    PutMode::Overwrite
                } else {
                    PutMode::Create
                },
            );
            match runtime().block_on(client.put_opts(&path, self.own_name().into(), mode.into())) {
                Ok(_) | Err(object_store::Error::AlreadyExists { .. }) => {}
                Err(error) => return Err(failed(error)),
            }
        }
        self.check_owner()
    }
}

struct Spooled {
    bucket: Bucket,
    key: String,
    spool: File,
    len: u64,
}

impl Upload for Spooled {
    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.len += bytes.len() as u64;
        self.spool
            .write_all(bytes)
            .at("write to", &self.bucket.0.root)
    }

    fn finish(mut self: Box<Self>) -> Result<()> {
        let ((client, path), root) = (self.bucket.at(&self.key)?, &self.bucket.0.root);
        self.spool.rewind().at("read from", root)?;
        let next_part = || {
            let mut part = Vec::with_capacity(self.len.min(PART_BYTES) as usize);
            (&self.spool)
                .take(PART_BYTES)
                .read_to_end(&mut part)
                .at("read from", root)
                .map(|_| part.into())
        };
        runtime().block_on(async {
            let _turn = SENDERS.acquire().await;
            if self.len <= PART_BYTES {
                return client
                    .put(&path, next_part()?)
                    .await
                    .map(drop)
                    .map_err(failed);
            }
            let mut parts = client.put_multipart(&path).await.map_err(failed)?;
            let sent = async {
                for _ in 0..self.len.div_ceil(PART_BYTES) {
                    parts.put_part(next_part()?).await.map_err(failed)?;
                }
                parts.complete().await.map(drop).map_err(failed)
            };
            let sent = sent.await;
            if sent.is_err() {
                let _ = parts.abort().await;
            }
            sent
        })
    }
}
