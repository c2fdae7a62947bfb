// The friends who keep their backups on this device, and those who ask to.

/** @import { ClientSummary, ProviderSettings } from "./replies.js" */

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
const INVITE_ADVICE =
  "Asks to keep backups here. " +
  "Anyone can choose a callsign, so check the key with your friend.";
const EMPTY_ADVICE =
  "Run the agent with `--listen 0.0.0.0:8750` or `--station URL`, " +
  "and friends' invites appear here.";

/**
 * Changes a friend's terms or standing, and has the section drawn again.
 * @param {ClientSummary} guest
 * @param {object} body
 */
async function change(guest, body) {
  const params = { callsign: guest.npub ?? guest.callsign };
  await call("PUT /api/backup/clients/{callsign}", { params, body });
  refresh();
}

/** @param {ClientSummary} guest */
function heading(guest) {
  const { callsign, status } = guest;
  const pausedByMe =
    status === "paused" && guest.paused_by.includes("provider");
  const pause = () => change(guest, { status: "paused" });
  const resume = () => change(guest, { status: "active" });
  // The two buttons share an id, so that the focus passes between them.
  const id = `toggle ${callsign}`;
  return partyHeading(
    guest,
    guest.npub ?? "Its invite has not arrived yet",
    status === "active" && button("Pause", pause, { id }),
    pausedByMe && button("Resume", resume, { id }),
  );
}

/** @param {ClientSummary} guest */
function details(guest) {
  if (guest.status === "pending") {
    return el("p", {}, INVITE_ADVICE);
  }
  return facts([
    ["Last backup", relative(guest.last_backup_at, "never")],
    ["Snapshots", String(guest.snapshot_count)],
    stored(guest.current_storage_bytes, guest.max_storage_bytes),
  ]);
}

/**
 * The form that sets a friend's terms. Sending it also accepts an invite.
 * @param {ClientSummary} guest
 * @param {ProviderSettings} settings
 */
function termsForm(guest, settings) {
  const { callsign, status } = guest;
  const quotaBytes =
    guest.max_storage_bytes ?? settings.default_max_client_storage_bytes;
  const quota = el("input", {
    type: "number",
    min: "0",
    step: "any",
    required: true,
    value: String(Number((quotaBytes / GIB).toPrecision(4))),
  });
  const kept = el("input", {
    type: "number",
    min: "1",
    required: true,
    value: String(guest.max_snapshots ?? settings.default_max_snapshots),
  });
  const appendOnly = el("input", { checked: guest.append_only });
  const save = async () => {
    await change(guest, {
      max_storage_bytes: Math.round(quota.valueAsNumber * GIB),
      max_snapshots: kept.valueAsNumber,
      append_only: appendOnly.checked,
    });
    toast("good", `${callsign} may store ${size(quota.valueAsNumber * GIB)}`);
  };
  const decline = () => change(guest, { status: "declined" });
  const accepted = status === "active" || status === "paused";
  const fields = [
    field("Quota in GiB", quota),
    field("Snapshots kept", kept),
    checkbox("Append-only", appendOnly),
  ];
  return form(
    accepted ? "Save" : "Accept",
    save,
    fields,
    status === "pending" && button("Decline", decline),
  );
}

/**
 * @param {ClientSummary} guest
 * @param {ProviderSettings} settings
 */
function card(guest, settings) {
  const terms = termsForm(guest, settings);
  return el("section", "card", heading(guest), details(guest), terms);
}

/**
 * @param {ClientSummary} a
 * @param {ClientSummary} b
 */
function invitesFirst(a, b) {
  return Number(b.status === "pending") - Number(a.status === "pending");
}

/** @type {View} */
export async function friends({ npub }) {
  const [{ clients }, settings] = await Promise.all([
    call("GET /api/backup/clients"),
    call("GET /api/backup/settings"),
  ]);
  const guests = clients.filter((guest) => guest.npub !== npub);
  guests.sort(invitesFirst);
  const used = size(settings.used_storage_bytes);
  const total = size(settings.max_total_storage_bytes);
  const usage = `${used} of ${total} is in use. You cannot read any of it.`;
  const title = el("h1", {}, "Friends' backups on this machine");
  return [
    el("div", {}, title, el("p", "quiet", usage)),
    ...guests.map((guest) => card(guest, settings)),
    guests.length === 0 && empty("Nobody keeps backups here yet", EMPTY_ADVICE),
    el("p", "quiet", "Your key, for friends to check: ", el("code", {}, npub)),
  ];
}
