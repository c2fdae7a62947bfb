// The JSON that the agent sends. Only the type checker reads this file.

interface Failure {
  error: string;
  message: string;
}

interface Job {
  folder: string;
  provider: string;
  place: string;
  in_data_dir: boolean;
  running: boolean;
  condition:
    "ok" | "paused" | "waiting" | "retrying" | "full" | "overdue" | "damaged";
  last_success: string | null;
  last_snapshot: string | null;
  last_drill: string | null;
  next_run: string | null;
  last_error: Failure | null;
  damage: string | null;
  lost_snapshot: string | null;
  skipped_files: number;
  used_bytes: number;
  quota_bytes: number | null;
}

interface Run {
  provider_callsign: string;
  folder: string;
  status: "in_progress" | "complete" | "partial" | "failed";
  progress_percent: number;
  files_transferred: number;
  files_total: number;
  bytes_transferred: number;
  bytes_total: number;
  error: Failure | null;
  problems: (Failure & { path: string })[];
}

interface State {
  callsign: string;
  npub: string;
  home: string | null;
  backups: Run[];
  restore: Run | null;
  health: {
    healthy: boolean;
    key_saved: boolean;
    jobs: Job[];
    invites: string[];
    damaged_clients: [string, number][];
  };
}

interface Snapshot {
  snapshot_id: string;
  status: string;
  total_files: number;
  total_bytes: number;
  completed_at: string | null;
  source: string | null;
  note: string | null;
}

interface Entry {
  path: string;
  name: string;
  kind: string;
  size: number;
  modified_at: string | null;
  link_target: string | null;
  stale: boolean;
  snapshot_id?: string;
  last_snapshot_id?: string;
}

/** A path in a snapshot at a provider. */
interface Place {
  provider: string;
  snapshot: string;
  path: string;
}

interface Relationship {
  callsign: string;
  npub: string | null;
  status: string;
  paused_by: string[];
  append_only: boolean;
  current_storage_bytes: number;
  max_storage_bytes: number | null;
  max_snapshots: number | null;
}

interface Provider extends Relationship {
  url: string | null;
  folder: string | null;
  backup_interval_days: number;
  interval_seconds: number | null;
  last_successful_backup: string | null;
}

interface Guest extends Relationship {
  snapshot_count: number;
  last_backup_at: string | null;
}

type Child = Node | string | false | null | undefined;

/** Gives what one section shows. */
type View = (state: State, query: URLSearchParams) => Promise<Child[]>;
