// Asks where a restore should go, and starts it. The overview shows how it
// goes.

/** @import { PageState } from "./replies.js" */

import { call } from "./api.js";
import { button, dialog, el, field, form, select } from "./dom.js";

const OVERWRITE_CHOICES = [
  { value: "never", text: "Keep it, and list it" },
  { value: "older", text: "Replace it if it is older" },
  { value: "always", text: "Replace it" },
];

/**
 * @param {PageState} state
 * @param {Place} place
 */
export function askToRestore({ home }, { provider, snapshot, path }) {
  const into = el("input", {
    required: true,
    autofocus: true,
    value: `${home ?? ""}/Restored ${snapshot}`,
  });
  const overwrite = select(OVERWRITE_CHOICES);
  const start = async () => {
    const body = {
      provider_callsign: provider,
      snapshot_id: snapshot,
      paths: path ? [path] : [],
      into: into.value,
      overwrite: overwrite.value,
    };
    await call("POST /api/backup/restore", { body });
    for (const open of document.querySelectorAll("dialog")) {
      open.close();
    }
    location.assign("#overview");
  };
  const note =
    `From snapshot ${snapshot} at ${provider}. ` +
    "Every file is checked before it gets its name.";
  const fields = [
    field("Into this folder", into, "whole"),
    field("If a different file is there", overwrite, "grow"),
  ];
  dialog(`Restore ${path || "everything"}`, (close) => [
    el("p", "quiet", note),
    form("Restore", start, fields, button("Cancel", close)),
  ]);
}
