// The friends who keep their backups on this device, and those who ask to.

import { call } from "./api.js";
import {
  button,
  checkbox,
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
import { relative, size } from "./format.js";

const GIB = 1024 ** 3;

/**
 * @param {Guest} guest
 * @param {{ default_max_client_storage_bytes: number, default_max_snapshots: number }} settings
 */
function card(guest, settings) {
  const { callsign, status } = guest;
  const change = (/** @type {object} */ body) =>
    call("PUT", `/api/backup/clients/${guest.npub ?? callsign}`, body).then(
      refresh,
    );
  const gib =
    (guest.max_storage_bytes ?? settings.default_max_client_storage_bytes) /
    GIB;
  const quota = el("input", {
    type: "number",
    min: "0",
    step: "any",
    required: true,
    value: String(Number(gib.toPrecision(4))),
  });
  const kept = el("input", {
    type: "number",
    min: "1",
    required: true,
    value: String(guest.max_snapshots ?? settings.default_max_snapshots),
  });
  const appendOnly = el("input", { checked: guest.append_only });
  const save = async () => {
    await change({
      max_storage_bytes: Math.round(quota.valueAsNumber * GIB),
      max_snapshots: kept.valueAsNumber,
      append_only: appendOnly.checked,
    });
    toast("good", `${callsign} may store ${size(quota.valueAsNumber * GIB)}`);
  };
  const accepted = status === "active" || status === "paused";
  const pausedByMe =
    status === "paused" && guest.paused_by.includes("provider");
  return el(
    "section",
    "card",
    partyHeading(
      guest,
      guest.npub ?? "Its invite has not arrived yet",
      status === "active" &&
        button("Pause", () => change({ status: "paused" }), {
          id: `toggle ${callsign}`,
        }),
      pausedByMe &&
        button("Resume", () => change({ status: "active" }), {
          id: `toggle ${callsign}`,
        }),
    ),
    status === "pending"
      ? el(
          "p",
          {},
          "Asks to keep backups here. Anyone can choose a callsign, so check the key with your friend.",
        )
      : facts([
          ["Last backup", relative(guest.last_backup_at, "never")],
          ["Snapshots", String(guest.snapshot_count)],
          stored(guest.current_storage_bytes, guest.max_storage_bytes),
        ]),
    form(
      accepted ? "Save" : "Accept",
      save,
      [
        field("Quota in GiB", quota),
        field("Snapshots kept", kept),
        checkbox("Append-only", appendOnly),
      ],
      status === "pending" &&
        button("Decline", () => change({ status: "declined" })),
    ),
  );
}

/** @type {View} */
export async function friends({ npub }) {
  const [{ clients }, settings] = await Promise.all([
    call("GET", "/api/backup/clients"),
    call("GET", "/api/backup/settings"),
  ]);
  const guests = /** @type {Guest[]} */ (clients).filter(
    (guest) => guest.npub !== npub,
  );
  guests.sort(
    (a, b) => Number(b.status === "pending") - Number(a.status === "pending"),
  );
  return [
    el(
      "div",
      {},
      el("h1", {}, "Friends' backups on this machine"),
      el(
        "p",
        "quiet",
        `${size(settings.used_storage_bytes)} of ${size(settings.max_total_storage_bytes)} is in use. You cannot read any of it.`,
      ),
    ),
    ...guests.map((guest) => card(guest, settings)),
    !guests.length &&
      empty(
        "Nobody keeps backups here yet",
        "Run the agent with `--listen 0.0.0.0:8750` or `--station URL`, and friends' invites appear here.",
      ),
    el("p", "quiet", "Your key, for friends to check: ", el("code", {}, npub)),
  ];
}
