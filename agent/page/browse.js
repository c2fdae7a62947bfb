// Looks into any snapshot: folders, search, a file's versions, downloads.

import { about, browseLink, call, snapshotsAt } from "./api.js";
import {
  banner,
  button,
  checkbox,
  dialog,
  el,
  empty,
  field,
  form,
  messageOf,
  select,
  table,
} from "./dom.js";
import { size, when } from "./format.js";
import { askToRestore } from "./restore.js";

/** @param {Place} place */
async function download(place) {
  const { url } = await call("POST", about("download", place));
  el("a", { href: url, download: "" }).click();
}

/**
 * @param {State} state
 * @param {Place} place
 * @param {Entry} entry
 * @param {Child[]} name
 * @param {boolean} withVersions
 */
function row(state, place, entry, name, withVersions) {
  const own = {
    ...place,
    snapshot: entry.snapshot_id ?? place.snapshot,
    path: entry.path,
  };
  const isFile = entry.kind === "file";
  const action = (
    /** @type {string} */ verb,
    /** @type {() => unknown} */ run,
  ) => button(verb, run, { ariaLabel: `${verb} ${entry.name}` });
  return el(
    "tr",
    {},
    el(
      "td",
      {},
      ...name,
      entry.stale && el("span", "badge warn", "last readable version"),
    ),
    el("td", "quiet", isFile ? size(entry.size) : ""),
    el("td", "quiet", when(entry.modified_at)),
    el(
      "td",
      {},
      isFile &&
        withVersions &&
        action("Versions", () => showVersions(state, own, entry.name)),
      (isFile || entry.kind === "folder") &&
        action("Download", () => download(own)),
      action("Restore", () => askToRestore(state, own)),
    ),
  );
}

/**
 * @param {State} state
 * @param {Place} place
 * @param {string} name
 */
async function showVersions(state, place, name) {
  /** @type {{ versions: Entry[] }} */
  const { versions } = await call("GET", about("versions", place));
  const rows = versions.map((version) =>
    row(state, place, version, [version.snapshot_id], false),
  );
  dialog(`Versions of ${name}`, () => [
    table(["First in", "Size", "Modified"], el("tbody", {}, ...rows)),
  ]);
}

/** @param {Place} place */
function crumbs(place) {
  const names = place.path.split("/").filter(Boolean);
  const links = ["All files", ...names].map((name, depth) =>
    depth === names.length
      ? name
      : el(
          "a",
          {
            href: browseLink({
              ...place,
              path: names.slice(0, depth).join("/"),
            }),
          },
          name,
        ),
  );
  return el(
    "nav",
    { className: "crumbs grow", ariaLabel: "Path" },
    ...links.flatMap((link) => [" / ", link]).slice(1),
  );
}

/**
 * A folder's entries, or with a pattern the matches.
 * @param {State} state
 * @param {Place} place
 * @param {{ pattern: string, everywhere: string }} search
 */
async function listing(state, place, search) {
  const rows = el("tbody");
  const nameOf = (/** @type {Entry} */ entry) => {
    const text = search.pattern ? entry.path : entry.name;
    const snapshot = entry.snapshot_id ?? place.snapshot;
    return [
      entry.kind === "folder"
        ? el(
            "a",
            { href: browseLink({ ...place, snapshot, path: entry.path }) },
            `${text}/`,
          )
        : text,
      entry.link_target && el("span", "quiet", ` → ${entry.link_target}`),
      snapshot !== place.snapshot && el("span", "quiet", ` in ${snapshot}`),
    ];
  };
  const load = async () => {
    const path = search.pattern
      ? about("search", place, search)
      : about("list", place, { skip: String(rows.rows.length) });
    /** @type {{ entries: Entry[], more: boolean }} */
    const { entries, more } = await call("GET", path);
    rows.append(
      ...entries.map((entry) => row(state, place, entry, nameOf(entry), true)),
    );
    next.hidden = !more;
  };
  const next = search.pattern
    ? el("p", "quiet", "There are more. Search for something longer.")
    : button("Show more", load);
  await load();
  const nothing = search.pattern
    ? "Nothing matches. Try part of the name, or all snapshots."
    : "This folder is empty.";
  return [
    rows.rows.length
      ? table(["Name", "Size", "Modified"], rows)
      : el("p", "quiet", nothing),
    next,
  ];
}

/** @type {View} */
export async function browse(state, query) {
  /** @type {{ providers: Provider[] }} */
  const { providers } = await call("GET", "/api/backup/providers");
  if (!providers.length)
    return [
      empty(
        "There is nothing to browse yet",
        "Once a backup has been made, its files appear here.",
      ),
    ];
  const provider =
    query.get("provider") ??
    (providers.find((each) => each.last_successful_backup) ?? providers[0])
      .callsign;
  const where = Object.assign(
    select(
      providers.map(({ callsign }) => [callsign, callsign]),
      provider,
    ),
    { id: "provider" },
  );
  where.onchange = () => location.assign(browseLink({ provider: where.value }));
  const snapshots = await snapshotsAt(provider).catch(messageOf);
  if (typeof snapshots === "string" || !snapshots.length) {
    const why =
      typeof snapshots === "string"
        ? banner("bad", snapshots)
        : empty(
            `${provider} has no snapshots yet`,
            "Start one from the overview.",
          );
    return [el("div", "row", field("Provider", where)), why];
  }

  const place = {
    provider,
    snapshot: query.get("snapshot") ?? snapshots[0].snapshot_id,
    path: query.get("path") ?? "",
  };
  const search = {
    pattern: query.get("pattern") ?? "",
    everywhere: query.get("everywhere") ?? "false",
  };
  const label = (
    /** @type {Snapshot} */ { completed_at, source, status, note },
  ) =>
    [when(completed_at), source, status === "partial" && status, note]
      .filter(Boolean)
      .join(" · ");
  const day = Object.assign(
    select(
      snapshots.map((each) => [each.snapshot_id, label(each)]),
      place.snapshot,
    ),
    { id: "snapshot" },
  );
  day.onchange = () =>
    location.assign(browseLink({ ...place, ...search, snapshot: day.value }));
  const pattern = el("input", {
    id: "pattern",
    type: "search",
    value: search.pattern,
    placeholder: "invoice, or *.odt",
  });
  const everywhere = el("input", { checked: search.everywhere === "true" });
  const find = () =>
    location.assign(
      browseLink({
        ...place,
        path: "",
        pattern: pattern.value,
        everywhere: String(everywhere.checked),
      }),
    );
  return [
    el("h1", {}, "Browse"),
    el("div", "row", field("Provider", where), field("Snapshot", day, "grow")),
    form("Search", find, [
      field("Name", pattern, "grow"),
      checkbox("All snapshots", everywhere),
    ]),
    el(
      "section",
      "card",
      search.pattern
        ? el(
            "p",
            "crumbs",
            el("a", { href: browseLink(place) }, "All files"),
            ` / matches for “${search.pattern}”`,
          )
        : el(
            "div",
            "row",
            crumbs(place),
            button("Download folder", () => download(place)),
            button("Restore folder", () => askToRestore(state, place)),
          ),
      ...(await listing(state, place, search).catch((error) => [
        banner("warn", messageOf(error)),
      ])),
    ),
  ];
}
