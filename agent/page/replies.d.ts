// Generated from the agent's structs. To write it again, run
// LOOKBACK_REWRITE_TYPES=1 cargo test --workspace --lib page_types

/** The reply of each route. To add one, list its type in agent/src/page_types.rs. */
export interface Replies {
  "DELETE /api/backup/clients/{callsign}": Done;
  "DELETE /api/backup/clients/{callsign}/documents/{id}": Done;
  "DELETE /api/backup/clients/{callsign}/snapshots/{date}": Done;
  "DELETE /api/backup/providers/{callsign}": Done;
  "GET /api/backup/clients": ClientList;
  "GET /api/backup/clients/{callsign}": ClientSummary;
  "GET /api/backup/providers": ProviderList;
  "GET /api/backup/settings": ProviderSettings;
  "GET /page/health": PageState;
  "GET /page/{provider}/list": EntryList;
  "GET /page/{provider}/search": MatchList;
  "GET /page/{provider}/snapshots": SnapshotList;
  "GET /page/{provider}/versions": VersionList;
  "GET /question": PasskeyQuestion;
  "POST /answer": Done;
  "POST /api/backup/clients/{callsign}/damage": Done;
  "POST /api/backup/clients/{callsign}/purge": Done;
  "POST /api/backup/providers": ProviderSummary;
  "POST /api/backup/restore": RestoreStarted;
  "POST /api/backup/start": BackupStarted;
  "POST /page/{provider}/download": DownloadLink;
  "PUT /api/backup/clients/{callsign}": ClientSummary;
  "PUT /api/backup/providers/{callsign}": ProviderSummary;
  "PUT /api/backup/settings": ProviderSettings;
}

export type Alarm = {
  cause: AlarmCause,
  raised_at: string,
  snapshot_id: SnapshotId,
  message: string,
};

export type AlarmCause = "adoption" | "clone" | "rot" | "ruin";

export type BackupStarted = {
  success: boolean,
  snapshot_id: SnapshotId | null,
  status: RunStatus,
};

export type Callsign = string;

export type Cause = "unprotected" | "record" | "guest" | "stuck" | "watch" | "schedule" | "agent";

export type ClientList = {
  clients: Array<ClientSummary>,
};

export type ClientSummary = {
  callsign: Callsign,
  npub: Npub | null,
  status: Standing,
  max_storage_bytes: number | null,
  current_storage_bytes: number,
  max_snapshots: number | null,
  snapshot_count: number,
  last_backup_at: string | null,
  last_backup_status: Status | null,
  created_at: string | null,
  paused_by: Array<Party>,
  append_only: boolean,
};

export type Code = "quota_exceeded" | "provider_offline" | "snapshot_not_found" | "auth_failed" | "hash_mismatch" | "relationship_not_active" | "encryption_failed" | "decryption_failed" | "forbidden" | "append_only" | "callsign_taken" | "not_found" | "invalid_input" | "invalid_settings" | "unsupported_version" | "no_identity" | "source_missing" | "target_missing" | "ambiguous_source" | "rolled_back" | "conflict" | "busy" | "too_large" | "disk_full" | "cancelled" | "unreadable" | "changed_while_read" | "cache_damaged" | "would_block" | "io";

export type Condition = "ok" | "away" | "paused" | "waiting" | "retrying" | "full" | "failing" | "stale" | "unchecked" | "overdue" | "unknown" | "changed" | "damaged";

export type Done = {
  success: boolean,
};

export type DownloadLink = {
  url: string,
};

export type EntryList = {
  entries: Array<EntrySummary>,
  more: boolean,
};

export type EntrySummary = {
  path: string,
  name: string,
  kind: Kind,
  size: number,
  mode: number,
  uid: number,
  gid: number,
  modified_at: string | null,
  sha1: string | null,
  link_target: string | null,
  stale: boolean,
};

export type Error = {
  error: Code,
  message: string,
};

export type Health = {
  healthy: boolean,
  agent_running: boolean,
  key_saved: boolean,
  jobs: Array<JobHealth>,
  troubles: Array<Trouble>,
  waiting_for: string | null,
  quiet_clients: Array<[Callsign, string]>,
  invites: Array<Callsign>,
  damaged_clients: Array<[Callsign, number]>,
  last_repair_here: string | null,
};

export type JobHealth = {
  folder: string,
  provider: Callsign,
  place: string,
  in_data_dir: boolean,
  condition: Condition,
  running: boolean,
  interval_seconds: number,
  last_success: string | null,
  last_snapshot: SnapshotId | null,
  last_drill: string | null,
  next_run: string | null,
  last_error: Error | null,
  drill_error: Error | null,
  stale_since: string | null,
  failures: number,
  skipped_files: number,
  runs_with_unreadable: number,
  damage: string | null,
  lost_snapshot: SnapshotId | null,
  store_damage: string | null,
  repaired_files: number,
  last_repair: string | null,
  alarm: Alarm | null,
  keep: string | null,
  max_snapshots: number | null,
  max_snapshots_under_policy: number | null,
  takes_policies: boolean,
  used_bytes: number,
  quota_bytes: number | null,
};

export type KeptFor = "newest" | "held" | "last" | "hourly" | "daily" | "weekly" | "monthly" | "yearly" | "all" | "count" | "partial" | "append_only" | "unchecked";

export type Kind = "file" | "folder" | "symlink" | "fifo" | "socket" | "char_device" | "block_device";

export type MatchList = {
  entries: Array<MatchSummary>,
  more: boolean,
};

export type MatchSummary = {
  snapshot_id: SnapshotId,
  path: string,
  name: string,
  kind: Kind,
  size: number,
  mode: number,
  uid: number,
  gid: number,
  modified_at: string | null,
  sha1: string | null,
  link_target: string | null,
  stale: boolean,
};

export type Npub = string;

export type PageState = {
  callsign: Callsign,
  npub: Npub,
  home: string | null,
  health: Health,
  backups: Array<RunProgress>,
  restore: RunProgress | null,
};

export type Party = "client" | "provider";

export type PasskeyQuestion = {
  npub: Npub,
  credential_ids: Array<string>,
};

export type Problem = {
  path: string,
  error: Code,
  message: string,
};

export type ProviderList = {
  providers: Array<ProviderSummary>,
};

export type ProviderSettings = {
  enabled: boolean,
  max_total_storage_bytes: number,
  used_storage_bytes: number,
  available_storage_bytes: number,
  client_count: number,
  default_max_client_storage_bytes: number,
  default_max_snapshots: number,
  auto_accept_from_contacts: boolean,
  contacts: Array<Npub>,
};

export type ProviderSummary = {
  callsign: Callsign,
  npub: Npub | null,
  status: Standing,
  max_storage_bytes: number | null,
  current_storage_bytes: number,
  max_snapshots: number | null,
  backup_interval_days: number,
  interval_seconds: number | null,
  last_successful_backup: string | null,
  next_scheduled_backup: string | null,
  url: string | null,
  folder: string | null,
  paused_by: Array<Party>,
  append_only: boolean,
  keep: string | null,
  max_snapshots_binds: boolean,
};

export type RestoreStarted = {
  success: boolean,
  status: string,
  total_files: number,
  total_bytes: number,
};

export type RunProgress = {
  provider_callsign: Callsign,
  folder: string,
  snapshot_id: SnapshotId | null,
  status: RunStatus,
  progress_percent: number,
  files_transferred: number,
  files_total: number,
  bytes_transferred: number,
  bytes_total: number,
  uploaded_bytes: number,
  started_at: string,
  error: Error | null,
  problems: Array<Problem>,
};

export type RunStatus = "in_progress" | "partial" | "complete" | "failed";

export type SnapshotId = string;

export type SnapshotList = {
  snapshots: Array<SnapshotSummary>,
};

export type SnapshotSummary = {
  snapshot_id: SnapshotId,
  status: Status,
  total_files: number,
  total_bytes: number,
  started_at: string | null,
  completed_at: string | null,
  format: number,
  source: string | null,
  note: string | null,
  skipped_files: number,
  kept_for: Array<KeptFor> | null,
  held_until: string | null,
  error?: string,
};

export type Standing = "pending" | "active" | "paused" | "terminated" | "declined";

export type Status = "in_progress" | "complete" | "partial" | "failed";

export type Trouble = {
  cause: Cause,
  subject: string,
  message: string,
};

export type VersionList = {
  versions: Array<VersionSummary>,
};

export type VersionSummary = {
  snapshot_id: SnapshotId,
  last_snapshot_id: SnapshotId,
  path: string,
  name: string,
  kind: Kind,
  size: number,
  mode: number,
  uid: number,
  gid: number,
  modified_at: string | null,
  sha1: string | null,
  link_target: string | null,
  stale: boolean,
};
