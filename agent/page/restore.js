// Asks where a restore should go, and starts it. The overview shows how it goes.

import { call } from "./api.js";
import { button, dialog, el, field, form, select } from "./dom.js";

/**
 * @param {State} state
 * @param {Place} place
 */
export function askToRestore({ home }, { provider, snapshot, path }) {
  const into = el("input", {
    required: true,
    autofocus: true,
    value: `${home ?? ""}/Restored ${snapshot}`,
  });
  const overwrite = select([
    ["never", "Keep it, and list it"],
    ["older", "Replace it if it is older"],
    ["always", "Replace it"],
  ]);
  dialog(`Restore ${path || "everything"}`, (close) => {
    const start = async () => {
      const paths = path ? [path] : [];
      await call("POST", "/api/backup/restore", {
        provider_callsign: provider,
        snapshot_id: snapshot,
        paths,
        into: into.value,
        overwrite: overwrite.value,
      });
      for (const open of document.querySelectorAll("dialog")) open.close();
      location.assign("#overview");
    };
    return [
      el(
        "p",
        "quiet",
        `From snapshot ${snapshot} at ${provider}. Every file is checked before it gets its name.`,
      ),
      form(
        "Restore",
        start,
        [
          field("Into this folder", into, "whole"),
          field("If a different file is there", overwrite, "grow"),
        ],
        button("Cancel", close),
      ),
    ];
  });
}
