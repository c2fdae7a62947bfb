//! A store under a prefix of an S3 bucket.
//!
//! S3 has no locks and no atomic change of several objects. So one data dir owns the prefix, and
//! that data dir's file locks serve; and folders change in an order that makes any half-done state
//! harmless.

pub(crate) mod connection;
pub(crate) mod spooled;

use std::collections::HashSet;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::{GetOptions, ObjectStore, ObjectStoreExt, PutMode};
use serde::{Deserialize, Serialize};

use crate::base::error::{Code, Error, Result};
use crate::base::json_file;
use crate::base::parallel;
use crate::base::runtime::runtime;
use crate::base::text;
use crate::host::store::bucket::connection::{Connection, offline_error};
use crate::host::store::bucket::spooled::Spooled;
use crate::host::store::{Claim, Store, StoredObject, Upload};

/// In the `backups` folder: which bucket it uses.
const CHOICE: &str = "store.json";
/// Under the prefix: which data dir uses it.
const OWNER: &str = "owner.txt";

#[derive(Serialize, Deserialize)]
struct Choice {
    url: String,
}

/// Keeps each object under its key, below the prefix.
pub(crate) struct Bucket {
    url: Result<String>,
    /// The `backups` folder of the data dir that uses it.
    root: PathBuf,
    /// Made at first use, so that commands which touch no data need no credentials.
    connection: OnceLock<Result<Arc<Connection>>>,
}

/// The objects in a folder, by their paths from there.
struct Levels {
    /// Those directly in it, which make it a snapshot.
    top: Vec<String>,
    deeper: Vec<String>,
}

/// `None` for an object that does not exist.
fn optional<T>(result: object_store::Result<T>) -> Result<Option<T>> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(object_store::Error::NotFound { .. }) => Ok(None),
        Err(error) => Err(offline_error(error)),
    }
}

impl Bucket {
    fn unconnected(url: Result<String>, root: &Path) -> Self {
        Self {
            url,
            root: root.to_owned(),
            connection: OnceLock::new(),
        }
    }

    /// Fails on a URL or on credentials that could never work.
    pub(crate) fn new(url: &str, root: &Path) -> Result<Self> {
        let url = url.trim().trim_end_matches('/').to_owned();
        let bucket = Self::unconnected(Ok(url), root);
        bucket.connection()?;
        Ok(bucket)
    }

    /// The bucket that a data dir uses, if any. A choice that cannot be read gives a store that
    /// always fails, never the empty folder.
    pub(crate) fn chosen_in(root: &Path) -> Option<Self> {
        let choice = json_file::read::<Choice>(&root.join(CHOICE)).transpose()?;
        Some(Self::unconnected(choice.map(|choice| choice.url), root))
    }

    pub(crate) fn is_chosen(&self) -> bool {
        let chosen = Self::chosen_in(&self.root);
        chosen.is_some_and(|chosen| chosen.url.as_ref().ok() == self.url.as_ref().ok())
    }

    pub(crate) fn choose(&self) -> Result<()> {
        let url = self.url.clone()?;
        json_file::write(&self.root.join(CHOICE), &Choice { url })
    }

    fn connection(&self) -> Result<&Arc<Connection>> {
        let connect = || Connection::new(&self.url.clone()?).map(Arc::new);
        let connection = self.connection.get_or_init(connect);
        connection.as_ref().map_err(Error::clone)
    }

    /// A copy of the data dir, on another machine or under another path, has other locks, and so is
    /// another owner.
    fn own_name(&self) -> String {
        let host = nix::unistd::gethostname().unwrap_or_default();
        let machine_id = std::fs::read("/etc/machine-id").unwrap_or_default();
        format!(
            "{}:{} ({:.12})",
            host.to_string_lossy(),
            text::escape_path(&self.root),
            blake3::hash(&machine_id).to_string()
        )
    }

    /// Comes before whatever publishes or destroys, so that a server whose prefix was taken over
    /// stops.
    fn check_owner(&self) -> Result<()> {
        let stored = self.read_all(OWNER)?.unwrap_or_default();
        let owner = text::from_peer(&String::from_utf8_lossy(&stored));
        if owner == text::from_peer(&self.own_name()) {
            return Ok(());
        }
        let url = self.url.clone()?;
        Code::Conflict.fail(format!(
            "{url} belongs to the server at {owner}, and two would free each other's data. \
             Use another prefix; or, once that one is stopped for good, --take-over"
        ))
    }

    fn levels(&self, folder: &str) -> Result<Levels> {
        let paths = self.list(folder)?.into_iter().map(|object| object.path);
        let (deeper, top) = paths.partition(|path| path.contains('/'));
        Ok(Levels { top, deeper })
    }

    fn remove_in(&self, folder: &str, paths: &[String]) -> Result<()> {
        let keys: Vec<String> = paths
            .iter()
            .map(|path| format!("{folder}/{path}"))
            .collect();
        self.remove(&keys)
    }

    fn copy(&self, from: &str, to: &str) -> Result<()> {
        let connection = self.connection()?;
        let from = connection.path(from)?;
        let to = connection.path(to)?;
        let copied = runtime().block_on(connection.client.copy(&from, &to));
        copied.map_err(offline_error)
    }
}

impl Store for Bucket {
    fn read(&self, key: &str, range: Range<u64>) -> Result<Option<Bytes>> {
        let connection = self.connection()?;
        let path = connection.path(key)?;
        let mut options = GetOptions::default();
        if range != (0..u64::MAX) {
            options.range = Some(range.clone().into());
        }
        let get = async {
            connection
                .client
                .get_opts(&path, options)
                .await?
                .bytes()
                .await
        };
        let error = match optional(runtime().block_on(get)) {
            Ok(bytes) => return Ok(bytes),
            Err(error) => error,
        };
        // S3 refuses a range that is empty or starts at the end.
        match self.size(key) {
            Ok(None) => Ok(None),
            Ok(Some(size)) if range.start >= size.min(range.end) => Ok(Some(Bytes::new())),
            _ => Err(error),
        }
    }

    fn size(&self, key: &str) -> Result<Option<u64>> {
        let connection = self.connection()?;
        let path = connection.path(key)?;
        let object = optional(runtime().block_on(connection.client.head(&path)))?;
        Ok(object.map(|object| object.size))
    }

    fn create(&self, key: &str) -> Result<Box<dyn Upload>> {
        let connection = self.connection()?.clone();
        Ok(Box::new(Spooled::new(connection, key, &self.root)?))
    }

    fn write(&self, key: &str, bytes: &[u8]) -> Result<()> {
        self.check_owner()?;
        let connection = self.connection()?;
        let path = connection.path(key)?;
        let put = connection.client.put(&path, bytes.to_vec().into());
        runtime().block_on(put).map_err(offline_error)?;
        Ok(())
    }

    fn list(&self, folder: &str) -> Result<Vec<StoredObject>> {
        let connection = self.connection()?;
        let path = connection.path(folder)?;
        let listing = connection.client.list(Some(&path)).try_collect();
        let objects: Vec<_> = runtime().block_on(listing).map_err(offline_error)?;
        let prefix = format!("{path}/");
        let mut found = Vec::new();
        for object in objects {
            // Consoles make empty objects to stand for folders. Nothing that we store is empty.
            if object.size > 0
                && let Some(path) = object.location.as_ref().strip_prefix(&prefix)
            {
                found.push(StoredObject {
                    path: path.to_owned(),
                    size: object.size,
                });
            }
        }
        Ok(found)
    }

    fn folders(&self, folder: &str) -> Result<Vec<String>> {
        let connection = self.connection()?;
        let path = connection.path(folder)?;
        let request = connection.client.list_with_delimiter(Some(&path));
        let listing = runtime().block_on(request).map_err(offline_error)?;
        let names = listing
            .common_prefixes
            .iter()
            .filter_map(|folder| folder.filename());
        Ok(names.map(String::from).collect())
    }

    fn remove(&self, keys: &[String]) -> Result<()> {
        if keys.is_empty() {
            return Ok(());
        }
        self.check_owner()?;
        let connection = self.connection()?;
        let mut paths = Vec::new();
        for key in keys {
            paths.push(connection.path(key)?);
        }
        let paths = stream::iter(paths).map(Ok).boxed();
        let outcomes: Vec<_> = runtime().block_on(connection.client.delete_stream(paths).collect());
        for outcome in outcomes {
            optional(outcome)?;
        }
        Ok(())
    }

    /// One request takes status and manifest together. What a crash leaves after that is cleared by
    /// `tidy`.
    fn remove_folder(&self, folder: &str) -> Result<()> {
        let levels = self.levels(folder)?;
        self.remove_in(folder, &levels.top)?;
        self.remove_in(folder, &levels.deeper)
    }

    /// Content first, then the status, and last the manifest, which alone would pass for a whole
    /// snapshot.
    fn rename_folder(&self, from: &str, to: &str) -> Result<()> {
        let copy = |path: &String| self.copy(&format!("{from}/{path}"), &format!("{to}/{path}"));
        let mut levels = self.levels(from)?;
        parallel::map(&levels.deeper, copy)?;
        levels.top.sort_by_key(|path| path != "status.json");
        for path in &levels.top {
            copy(path)?;
        }
        // A delete of several keys can fail for some. While the status is there, the folder is
        // believed whole.
        self.remove(&[format!("{from}/status.json")])?;
        self.remove_folder(from)
    }

    /// Removes what is left deep in a snapshot's folder that has nothing at its top.
    fn tidy(&self, folder: &str) -> Result<()> {
        let objects = self.list(folder)?;
        let mut whole = HashSet::new();
        let mut deep = Vec::new();
        for object in &objects {
            let Some((snapshot, rest)) = object.path.split_once('/') else {
                continue;
            };
            if !snapshot.starts_with(|c: char| c.is_ascii_digit()) {
                continue;
            }
            if rest.contains('/') {
                deep.push((snapshot, &object.path));
            } else {
                whole.insert(snapshot);
            }
        }
        deep.retain(|(snapshot, _)| !whole.contains(snapshot));
        let leftovers: Vec<String> = deep.into_iter().map(|(_, path)| path.clone()).collect();
        self.remove_in(folder, &leftovers)
    }

    fn is_remote(&self) -> bool {
        true
    }

    fn claim(&self, claim: Claim) -> Result<()> {
        let mode = match claim {
            Claim::TakeOver => PutMode::Overwrite,
            // The look comes first, for servers that ignore the condition.
            Claim::IfFree if self.size(OWNER)?.is_some() => return self.check_owner(),
            Claim::IfFree => PutMode::Create,
        };
        let connection = self.connection()?;
        let path = connection.path(OWNER)?;
        let put = connection
            .client
            .put_opts(&path, self.own_name().into(), mode.into());
        match runtime().block_on(put) {
            Ok(_) | Err(object_store::Error::AlreadyExists { .. }) => self.check_owner(),
            Err(error) => Err(offline_error(error)),
        }
    }
}
