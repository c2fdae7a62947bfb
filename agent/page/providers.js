// The disks and friends that keep this device's backups.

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

/**
 * @param {State} state
 * @param {Provider} provider
 */
function card({ npub }, provider) {
  const { callsign, status, interval_seconds } = provider;
  const change = (
    /** @type {string} */ method,
    /** @type {object | undefined} */ body,
  ) => call(method, `/api/backup/providers/${callsign}`, body).then(refresh);
  const remove = () =>
    dialog(`Stop backing up to ${callsign}?`, (close) => [
      el(
        "p",
        "quiet",
        "What is stored there stays, and you can still restore it.",
      ),
      form(
        "Stop",
        () => change("DELETE", undefined).then(close),
        [],
        button("Cancel", close),
      ),
    ]);
  const pausedByMe =
    status === "paused" && provider.paused_by.includes("client");
  return el(
    "section",
    "card",
    partyHeading(
      provider,
      provider.url ?? provider.folder ?? "On the LAN, or through a station",
      status === "active" &&
        button("Pause", () => change("PUT", { status: "paused" }), {
          id: `toggle ${callsign}`,
        }),
      pausedByMe &&
        button("Resume", () => change("PUT", { status: "active" }), {
          id: `toggle ${callsign}`,
        }),
      status !== "terminated" && button("Remove", remove),
    ),
    status === "pending" &&
      banner(
        "warn",
        `The invite is sent. Its owner accepts it on their page, or with \`lookback client accept ${npub}\``,
      ),
    facts([
      ["Last backup", relative(provider.last_successful_backup, "never")],
      [
        "Every",
        interval_seconds
          ? count(Math.ceil(interval_seconds / 60), "minute")
          : count(provider.backup_interval_days, "day"),
      ],
      [
        "Keeps",
        provider.max_snapshots
          ? count(provider.max_snapshots, "snapshot")
          : "all snapshots",
      ],
      stored(provider.current_storage_bytes, provider.max_storage_bytes),
    ]),
    provider.npub && el("p", "quiet", "Key ", el("code", {}, provider.npub)),
  );
}

/** @type {View} */
export async function providers(state) {
  /** @type {{ providers: Provider[] }} */
  const { providers: known } = await call("GET", "/api/backup/providers");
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
    const { callsign } = await call("POST", "/api/backup/providers", {
      target: target.value.trim(),
      backup_interval_days: days.valueAsNumber,
    });
    toast("good", `Added ${callsign}`);
    refresh();
  };
  return [
    el("h1", {}, "Where your backups go"),
    ...known.map((provider) => card(state, provider)),
    !known.length &&
      empty(
        "You have no providers yet",
        "A provider is a disk or a friend's machine. It only ever sees encrypted data.",
      ),
    el(
      "section",
      "card",
      el("h2", {}, "Add a provider"),
      form("Add", add, [
        field("Folder, address, callsign or npub", target, "grow"),
        field("Days between backups", days),
      ]),
    ),
  ];
}
