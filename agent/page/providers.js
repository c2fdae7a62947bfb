// The disks and friends that keep this device's backups.

/** @import { PageState, ProviderSummary, Standing } from "./replies.js" */

import { call } from "./api.js";
import {
  banner,
  button,
  dialog,
  el,
  empty,
  facts,
  field,
  form,
  partyHeading,
  refresh,
  stored,
  toast,
} from "./dom.js";
import { count, relative } from "./format.js";

const EMPTY_ADVICE =
  "A provider is a disk or a friend's machine. " +
  "It only ever sees encrypted data.";

/**
 * @param {string} callsign
 * @param {Standing} status
 */
async function changeStanding(callsign, status) {
  await call("PUT /api/backup/providers/{callsign}", {
    params: { callsign },
    body: { status },
  });
  refresh();
}

/** @param {string} callsign */
function askToRemove(callsign) {
  dialog(`Stop backing up to ${callsign}?`, (close) => {
    const remove = async () => {
      await call("DELETE /api/backup/providers/{callsign}", {
        params: { callsign },
      });
      refresh();
      close();
    };
    const note = "What is stored there stays, and you can still restore it.";
    return [
      el("p", "quiet", note),
      form("Stop", remove, [], button("Cancel", close)),
    ];
  });
}

/** @param {ProviderSummary} provider */
function heading(provider) {
  const { callsign, status } = provider;
  const pausedByMe =
    status === "paused" && provider.paused_by.includes("client");
  const pause = () => changeStanding(callsign, "paused");
  const resume = () => changeStanding(callsign, "active");
  // The two buttons share an id, so that the focus passes between them.
  const id = `toggle ${callsign}`;
  return partyHeading(
    provider,
    provider.url ?? provider.folder ?? "On the LAN, or through a station",
    status === "active" && button("Pause", pause, { id }),
    pausedByMe && button("Resume", resume, { id }),
    status !== "terminated" && button("Remove", () => askToRemove(callsign)),
  );
}

/** @param {ProviderSummary} provider */
function details(provider) {
  const interval = provider.interval_seconds
    ? count(Math.ceil(provider.interval_seconds / 60), "minute")
    : count(provider.backup_interval_days, "day");
  const kept = provider.max_snapshots
    ? count(provider.max_snapshots, "snapshot")
    : "all snapshots";
  return facts([
    ["Last backup", relative(provider.last_successful_backup, "never")],
    ["Every", interval],
    ["Keeps", kept],
    stored(provider.current_storage_bytes, provider.max_storage_bytes),
  ]);
}

/**
 * @param {PageState} state
 * @param {ProviderSummary} provider
 */
function card(state, provider) {
  const howToAccept =
    "The invite is sent. Its owner accepts it on their page, " +
    `or with \`lookback client accept ${state.npub}\``;
  return el(
    "section",
    "card",
    heading(provider),
    provider.status === "pending" && banner("warn", howToAccept),
    details(provider),
    provider.npub && el("p", "quiet", "Key ", el("code", {}, provider.npub)),
  );
}

/** The card with the form that adds a provider. */
function addCard() {
  const target = el("input", {
    required: true,
    placeholder: "/media/usb, http://friend:8750 or npub1…",
  });
  const days = el("input", {
    type: "number",
    min: "1",
    value: "1",
    required: true,
  });
  const add = async () => {
    const body = {
      target: target.value.trim(),
      backup_interval_days: days.valueAsNumber,
    };
    const { callsign } = await call("POST /api/backup/providers", { body });
    toast("good", `Added ${callsign}`);
    refresh();
  };
  const fields = [
    field("Folder, address, callsign or npub", target, "grow"),
    field("Days between backups", days),
  ];
  const title = el("h2", {}, "Add a provider");
  return el("section", "card", title, form("Add", add, fields));
}

/** @type {View} */
export async function providers(state) {
  const reply = await call("GET /api/backup/providers");
  const known = reply.providers;
  return [
    el("h1", {}, "Where your backups go"),
    ...known.map((provider) => card(state, provider)),
    known.length === 0 && empty("You have no providers yet", EMPTY_ADVICE),
    addCard(),
  ];
}
