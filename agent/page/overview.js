// Health at a glance: one verdict, then each folder at each provider.

import { call } from "./api.js";
import { charts } from "./charts.js";
import {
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

const CONDITIONS = {
  ok: ["good", "Backed up"],
  paused: ["plain", "Paused"],
  waiting: ["plain", "No backup yet"],
  retrying: ["warn", "Will try again"],
  full: ["bad", "Out of room"],
  overdue: ["bad", "Overdue"],
  damaged: ["bad", "Damaged"],
};

/** @param {State["health"]} health */
function verdict({ healthy, jobs }) {
  const failing = jobs.filter(
    (job) => CONDITIONS[job.condition][0] === "bad",
  ).length;
  const behind = jobs.filter((job) => job.condition !== "ok").length;
  const oldest = jobs.map((job) => job.last_success).sort()[0];
  const [tone, title, detail] = !healthy
    ? [
        "bad",
        "Something needs you",
        failing
          ? `${count(failing, "backup")} below cannot be relied on.`
          : "See below.",
      ]
    : behind
      ? [
          "warn",
          "Not everything is backed up yet",
          `${count(behind, "backup")} below ${behind === 1 ? "is" : "are"} waiting or paused.`,
        ]
      : [
          "good",
          "Everything is backed up",
          `Every folder was saved ${relative(oldest, "")}${jobs.length > 1 ? " or later" : ""}.`,
        ];
  return el(
    "section",
    `banner verdict ${tone}`,
    el("h1", {}, title),
    el("p", {}, detail.replace("just now or later", "just now")),
  );
}

/**
 * @param {string} verb
 * @param {Run} run
 */
function progress(verb, run) {
  const files = `${run.files_transferred.toLocaleString()} of ${count(run.files_total, "file")}`;
  const text = `${verb}: ${files}, ${size(run.bytes_transferred)} of ${size(run.bytes_total)}`;
  return el(
    "div",
    {},
    text,
    el("progress", { max: 100, value: run.progress_percent, ariaLabel: verb }),
  );
}

/** @param {Run} run */
function restoreCard(run) {
  const titles = {
    in_progress: "Restoring",
    complete: "Restored",
    partial: "Restored, except for these",
    failed: "The restore failed",
  };
  return el(
    "section",
    "card",
    el(
      "div",
      {},
      el("h2", {}, titles[run.status]),
      el("p", "quiet", `${count(run.files_total, "file")} into ${run.folder}`),
    ),
    run.status === "in_progress" && progress("Restoring", run),
    run.error && banner("bad", messageOf(run.error.message)),
    ...run.problems.map(({ path, message }) =>
      el("p", "banner warn", `${path}: ${message}`),
    ),
  );
}

/**
 * @param {Job} job
 * @param {Run | undefined} run
 */
function jobCard(job, run) {
  const [tone, label] = job.running
    ? ["plain", "Backing up"]
    : CONDITIONS[job.condition];
  const start = async () => {
    const { snapshot_id } = await call("POST", "/api/backup/start", {
      provider_callsign: job.provider,
      folder: job.folder,
    });
    toast("good", `Started snapshot ${snapshot_id ?? ""}`);
    refresh();
  };
  return el(
    "section",
    "card",
    el(
      "div",
      "row",
      el(
        "div",
        "grow",
        el(
          "div",
          "row",
          el("h2", { title: job.folder }, job.folder.split("/").pop() || "/"),
          el("span", `badge ${tone}`, label),
        ),
        el("p", "quiet", `${job.folder} → ${job.provider}, ${job.place}`),
      ),
      button("Back up now", start, {
        id: `start ${job.provider} ${job.folder}`,
        ariaDisabled: String(job.running),
      }),
    ),
    run && progress("Backing up", run),
    job.damage &&
      banner(
        "bad",
        `${messageOf(job.damage)}. A new backup replaces what the folder still has.`,
      ),
    job.lost_snapshot &&
      banner(
        "bad",
        `The provider has lost snapshot ${job.lost_snapshot}, and perhaps earlier ones. A new one has been made.`,
      ),
    job.last_error &&
      banner(
        tone === "bad" ? "bad" : "warn",
        messageOf(job.last_error.message),
      ),
    job.skipped_files > 0 &&
      banner(
        "warn",
        `${count(job.skipped_files, "path")} could not be saved. \`lookback backup\` lists them.`,
      ),
    facts([
      ["Last success", relative(job.last_success, "never")],
      ["Last restore drill", relative(job.last_drill, "never")],
      ["Next run", relative(job.next_run, "not scheduled")],
      stored(job.used_bytes, job.quota_bytes),
    ]),
  );
}

/** @type {View} */
export async function overview({ health, backups, restore }) {
  const { jobs, invites, damaged_clients } = health;
  const runOf = (/** @type {Job} */ job) =>
    backups.find(
      (run) =>
        run.folder === job.folder && run.provider_callsign === job.provider,
    );
  const providers = [
    ...new Set(
      jobs.filter((job) => job.last_snapshot).map((job) => job.provider),
    ),
  ];
  const newest = (/** @type {string} */ provider) =>
    jobs
      .filter((job) => job.provider === provider)
      .map((job) => job.last_snapshot)
      .join();
  return [
    jobs.length || !health.healthy
      ? verdict(health)
      : empty(
          "Nothing is backed up from here yet",
          "Choose a folder with `lookback folder add ~/Documents`, and it appears here.",
        ),
    !health.key_saved &&
      banner(
        "warn",
        "Your key is not saved anywhere else. Without it the backups are lost: run `lookback key export`.",
      ),
    jobs.length > 0 &&
      jobs.every((job) => job.in_data_dir) &&
      el(
        "p",
        "banner warn",
        "These backups are on this machine's own disk. ",
        el("a", { href: "#providers" }, "Add another disk or a friend."),
      ),
    invites.length > 0 &&
      el(
        "p",
        "banner plain",
        el(
          "a",
          { href: "#friends" },
          `${count(invites.length, "invite")} to answer`,
        ),
      ),
    ...damaged_clients.map(([client, packs]) =>
      banner(
        "bad",
        `The backups of ${client} have ${count(packs, "damaged pack")}. Check this machine's disk.`,
      ),
    ),
    restore && restoreCard(restore),
    ...jobs.map((job) => jobCard(job, runOf(job))),
    ...providers.map((provider) => charts(provider, newest(provider))),
  ];
}
