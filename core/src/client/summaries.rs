//! The JSON shapes that `--json`, the HTTP API and the page have in common. Their fields are a contract.

use serde_json::{Value, json};

use crate::base::error::Result;
use crate::base::text::{escape, escape_path};
use crate::client::providers::ProviderConfig;
use crate::engine::archive::Archive;
use crate::engine::archive::history::{Match, Version};
use crate::host::relationship::Relationship;
use crate::model::entry::{Entry, Kind};
use crate::model::provider::Manifests;

impl Entry {
    /// Names are escaped as by [`escape`].
    pub fn summary(&self) -> Value {
        json!({
            "path": escape(&self.path()),
            "name": escape(&self.name),
            "kind": self.kind,
            "size": self.size,
            "mode": self.mode,
            "uid": self.uid,
            "gid": self.gid,
            "modified_at": self.mtime.to_timestamp(),
            "sha1": self.is_file().then(|| hex::encode(self.sha1)),
            "link_target": (self.kind == Kind::Symlink).then(|| escape(&self.link_target)),
            "stale": self.stale,
        })
    }
}

impl Match {
    pub fn summary(&self) -> Value {
        let mut summary = self.node.summary();
        summary["snapshot_id"] = json!(self.snapshot_id);
        summary
    }
}

impl Version {
    pub fn summary(&self) -> Value {
        let mut summary = self.node.summary();
        summary["snapshot_id"] = json!(self.listed.snapshot_id);
        summary["last_snapshot_id"] = json!(self.last_seen);
        summary
    }
}

impl Relationship {
    pub fn summary(&self) -> Value {
        json!({
            "callsign": self.client_callsign,
            "npub": self.client_npub,
            "status": self.status,
            "max_storage_bytes": self.max_storage_bytes,
            "current_storage_bytes": self.current_storage_bytes,
            "max_snapshots": self.max_snapshots,
            "snapshot_count": self.snapshot_count,
            "last_backup_at": self.last_backup_at,
            "last_backup_status": self.last_backup_status,
            "created_at": self.created_at,
            "paused_by": self.paused_by,
            "append_only": self.append_only_days.is_some(),
        })
    }
}

impl ProviderConfig {
    pub fn summary(&self) -> Value {
        json!({
            "callsign": self.provider_callsign,
            "npub": self.provider_npub,
            "status": self.status,
            "max_storage_bytes": self.max_storage_bytes,
            "current_storage_bytes": self.current_storage_bytes,
            "max_snapshots": self.max_snapshots,
            "backup_interval_days": self.backup_interval_days,
            "interval_seconds": self.interval_seconds,
            "last_successful_backup": self.last_successful_backup,
            "next_scheduled_backup": self.next_scheduled_backup,
            "url": self.url,
            "folder": self.folder.as_deref().map(escape_path),
            "paused_by": self.paused_by,
            "append_only": self.append_only,
        })
    }
}

impl Archive {
    /// Every snapshot and upload, newest first. What a format 2 manifest says overrules the provider; one that
    /// does not open is listed with its error. Format 1 manifests are large, and are not fetched for this.
    pub fn describe_all(&self) -> Result<Vec<Value>> {
        let list = self.list(Manifests::All)?;
        let sources = self.sources(&list)?;
        let describe = |listed: &crate::model::provider::Listed| {
            let mut summary = json!({
                "snapshot_id": listed.snapshot_id,
                "status": listed.status,
                "total_files": listed.total_files,
                "total_bytes": listed.total_bytes,
                "started_at": listed.started_at,
                "completed_at": listed.completed_at,
                "format": listed.format,
                "source": sources.iter().find(|source| source.tag == listed.source).map(|source| &source.name),
                "note": null,
                "skipped_files": 0,
            });
            match (listed.layout().uses_packs() && listed.status.is_published())
                .then(|| self.open(listed))
            {
                Some(Ok(snapshot)) => {
                    let about = snapshot.about();
                    (summary["status"], summary["note"]) = (json!(about.status), json!(about.note));
                    (summary["total_files"], summary["total_bytes"]) =
                        (json!(about.total_files), json!(about.total_bytes));
                    (summary["started_at"], summary["completed_at"]) =
                        (json!(about.started_at), json!(about.completed_at));
                    summary["skipped_files"] = json!(about.skipped_count);
                }
                Some(Err(error)) => {
                    (summary["status"], summary["error"]) =
                        (json!("failed"), json!(error.to_string()))
                }
                None => {}
            }
            summary
        };
        Ok(list.iter().map(describe).collect())
    }
}
