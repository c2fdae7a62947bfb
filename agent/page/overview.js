// Health at a glance: one verdict, then each folder at each provider.

/** @import { Condition, Health, JobHealth } from "./replies.js" */
/** @import { RunProgress, RunStatus } from "./replies.js" */

import { call } from "./api.js";
import { charts } from "./charts.js";
import {
  badge,
  banner,
  button,
  el,
  empty,
  facts,
  messageOf,
  refresh,
  stored,
  toast,
} from "./dom.js";
import { count, relative, size } from "./format.js";

/** @typedef {{ tone: Tone, label: string }} Look How a job's badge looks. */

/** @type {Record<Condition, Look>} */
const CONDITIONS = {
  ok: { tone: "good", label: "Backed up" },
  away: { tone: "plain", label: "Disk is away" },
  paused: { tone: "plain", label: "Paused" },
  waiting: { tone: "plain", label: "No backup yet" },
  retrying: { tone: "warn", label: "Will try again" },
  full: { tone: "bad", label: "Out of room" },
  failing: { tone: "bad", label: "Failing" },
  stale: { tone: "bad", label: "Some files are stale" },
  unchecked: { tone: "bad", label: "Not read back" },
  unknown: { tone: "bad", label: "Unknown" },
  overdue: { tone: "bad", label: "Overdue" },
  changed: { tone: "bad", label: "Mostly changed" },
  damaged: { tone: "bad", label: "Damaged" },
};

/** @type {Look} */
const RUNNING = { tone: "plain", label: "Backing up" };

/** @type {Record<RunStatus, string>} */
const RESTORE_TITLES = {
  in_progress: "Restoring",
  complete: "Restored",
  partial: "Restored in part",
  failed: "The restore failed",
};

const EMPTY_ADVICE =
  "Choose a folder with `lookback folder add ~/Documents`, " +
  "and it appears here.";
const KEY_NOT_SAVED =
  "Your key is not saved anywhere else. " +
  "Without it the backups are lost: run `lookback key export`.";

/**
 * @param {Tone} tone
 * @param {string} title
 * @param {string} detail
 */
function verdictBanner(tone, title, detail) {
  const lines = [el("h1", {}, title), el("p", {}, detail)];
  return el("section", `banner verdict ${tone}`, ...lines);
}

/**
 * Says in one banner how all the backups stand.
 * @param {Health} health
 */
function verdict({ healthy, jobs }) {
  if (!healthy) {
    const bad = jobs.filter((job) => CONDITIONS[job.condition].tone === "bad");
    const detail =
      bad.length > 0
        ? `${count(bad.length, "backup")} below cannot be relied on.`
        : "See below.";
    return verdictBanner("bad", "Something needs you", detail);
  }
  if (jobs.length === 0) {
    return empty("Nothing is backed up from here yet", EMPTY_ADVICE);
  }
  // Another disk has a recent backup of each folder whose disk is away.
  const atHand = jobs.filter((job) => job.condition !== "away");
  const behind = atHand.filter((job) => job.condition !== "ok").length;
  if (behind > 0) {
    const are = behind === 1 ? "is" : "are";
    const detail = `${count(behind, "backup")} below ${are} waiting or paused.`;
    return verdictBanner("warn", "Not everything is backed up yet", detail);
  }
  const counted = atHand.length > 0 ? atHand : jobs;
  const oldest = counted.map((job) => job.last_success).sort()[0];
  let saved = relative(oldest, "");
  if (counted.length > 1 && saved !== "just now") {
    saved += " or later";
  }
  const detail = `Every folder was saved ${saved}.`;
  return verdictBanner("good", "Everything is backed up", detail);
}

/**
 * The banners about this device as a whole.
 * @param {Health} health
 */
function notices(health) {
  const { key_saved, jobs, invites, damaged_clients, quiet_clients } = health;
  /** @type {HTMLElement[]} */
  const banners = health.troubles.map(({ message }) => banner("bad", message));
  if (health.waiting_for) {
    banners.push(banner("warn", `Backups wait for ${health.waiting_for}.`));
  }
  for (const [client, then] of quiet_clients) {
    const text = `${client} last made a backup here ${relative(then, "")}.`;
    banners.push(banner("warn", text));
  }
  if (!key_saved) {
    banners.push(banner("warn", KEY_NOT_SAVED));
  }
  if (jobs.length > 0 && jobs.every((job) => job.in_data_dir)) {
    const text = "These backups are on this machine's own disk. ";
    const advice = "Add another disk or a friend.";
    const link = el("a", { href: "#providers" }, advice);
    banners.push(el("p", "banner warn", text, link));
  }
  if (invites.length > 0) {
    const text = `${count(invites.length, "invite")} to answer`;
    banners.push(el("p", "banner plain", el("a", { href: "#friends" }, text)));
  }
  for (const [client, packs] of damaged_clients) {
    const damage = packs > 0 ? count(packs, "damaged pack") : "lost snapshots";
    const text = `The backups of ${client} have ${damage}. Check this machine's disk.`;
    banners.push(banner("bad", text));
  }
  return banners;
}

/**
 * @param {string} verb
 * @param {RunProgress} run
 */
function progress(verb, run) {
  const filesDone = run.files_transferred.toLocaleString();
  const files = `${filesDone} of ${count(run.files_total, "file")}`;
  const bytes = `${size(run.bytes_transferred)} of ${size(run.bytes_total)}`;
  return el(
    "div",
    {},
    `${verb}: ${files}, ${bytes}`,
    el("progress", { max: 100, value: run.progress_percent, ariaLabel: verb }),
  );
}

/** @param {RunProgress} run */
function restoreCard(run) {
  const heading = el(
    "div",
    {},
    el("h2", {}, RESTORE_TITLES[run.status]),
    el("p", "quiet", `${count(run.files_total, "file")} into ${run.folder}`),
  );
  const problems = run.problems.map(({ path, message }) =>
    el("p", "banner warn", `${path}: ${message}`),
  );
  return el(
    "section",
    "card",
    heading,
    run.status === "in_progress" && progress("Restoring", run),
    run.error && banner("bad", messageOf(run.error.message)),
    ...problems,
  );
}

/** @param {JobHealth} job */
async function startBackup(job) {
  const body = { provider_callsign: job.provider, folder: job.folder };
  const { snapshot_id } = await call("POST /api/backup/start", { body });
  toast("good", `Started snapshot ${snapshot_id ?? ""}`);
  refresh();
}

/** @param {JobHealth} job */
function lookOf(job) {
  return job.running ? RUNNING : CONDITIONS[job.condition];
}

/** @param {JobHealth} job */
function jobHeading(job) {
  const { tone, label } = lookOf(job);
  const folderName = job.folder.split("/").pop() || "/";
  const name = el("h2", { title: job.folder }, folderName);
  const title = el(
    "div",
    "grow",
    el("div", "row", name, badge(tone, label)),
    el("p", "quiet", `${job.folder} → ${job.provider}, ${job.place}`),
  );
  const start = button("Back up now", () => startBackup(job), {
    id: `start ${job.provider} ${job.folder}`,
    ariaDisabled: String(job.running),
  });
  return el("div", "row", title, start);
}

/**
 * A banner for each thing that is wrong with a job.
 * @param {JobHealth} job
 */
function jobNotices(job) {
  /** @type {HTMLElement[]} */
  const banners = [];
  if (job.alarm) {
    const tone = job.condition === "changed" ? "bad" : "warn";
    banners.push(banner(tone, `${job.alarm.message}.`));
  }
  if (job.damage) {
    const text =
      `${messageOf(job.damage)}. ` +
      "A new backup replaces what the folder still has.";
    banners.push(banner("bad", text));
  }
  if (job.store_damage) {
    const text =
      `This provider has ${job.store_damage}. ` +
      "`lookback repair` heals what it can, and lists the rest.";
    banners.push(banner("bad", text));
  }
  if (job.repaired_files > 0) {
    const text =
      `This provider has had to repair ${count(job.repaired_files, "file")}. ` +
      "Its disk may be failing.";
    banners.push(banner("warn", text));
  }
  if (job.lost_snapshot) {
    const text =
      `The provider has lost snapshot ${job.lost_snapshot}, ` +
      "and perhaps earlier ones. A new one has been made.";
    banners.push(banner("bad", text));
  }
  if (job.last_error) {
    const tone = lookOf(job).tone === "bad" ? "bad" : "warn";
    banners.push(banner(tone, messageOf(job.last_error.message)));
  }
  if (job.drill_error) {
    const text = `It could not be read back: ${job.drill_error.message}.`;
    banners.push(banner("bad", text));
  }
  if (job.skipped_files > 0) {
    const text =
      `${count(job.skipped_files, "path")} could not be saved. ` +
      "`lookback backup` lists them.";
    banners.push(banner("warn", text));
  }
  return banners;
}

/**
 * @param {JobHealth} job
 * @param {RunProgress[]} backups All that are under way, of any job.
 */
function jobCard(job, backups) {
  const run = backups.find(
    ({ folder, provider_callsign }) =>
      folder === job.folder && provider_callsign === job.provider,
  );
  return el(
    "section",
    "card",
    jobHeading(job),
    run && progress("Backing up", run),
    ...jobNotices(job),
    facts([
      ["Last success", relative(job.last_success, "never")],
      ["Last restore drill", relative(job.last_drill, "never")],
      ["Next run", relative(job.next_run, "not scheduled")],
      stored(job.used_bytes, job.quota_bytes),
    ]),
  );
}

/**
 * The charts of each provider that has a snapshot. They are drawn anew when
 * the last snapshot of one of its jobs changes.
 * @param {JobHealth[]} jobs
 */
function chartCards(jobs) {
  const withSnapshots = jobs.filter((job) => job.last_snapshot);
  const providers = new Set(withSnapshots.map((job) => job.provider));
  /** @type {HTMLElement[]} */
  const cards = [];
  for (const provider of providers) {
    const itsJobs = jobs.filter((job) => job.provider === provider);
    const edition = itsJobs.map((job) => job.last_snapshot).join();
    cards.push(charts(provider, edition));
  }
  return cards;
}

/** @type {View} */
export async function overview({ health, backups, restore }) {
  return [
    verdict(health),
    ...notices(health),
    restore && restoreCard(restore),
    ...health.jobs.map((job) => jobCard(job, backups)),
    ...chartCards(health.jobs),
  ];
}
