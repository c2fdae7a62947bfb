// Looks into any snapshot: folders, search, a file's versions, downloads.

/** @import { EntrySummary, MatchSummary, PageState } from "./replies.js" */
/** @import { ProviderSummary, SnapshotSummary } from "./replies.js" */

import { about, browseLink, call, snapshotsAt } from "./api.js";
import {
  badge,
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
  const { url } = await call("POST /page/{provider}/download", about(place));
  el("a", { href: url, download: "" }).click();
}

/**
 * Where an entry is. A match or a version names a snapshot of its own.
 * @param {EntrySummary | MatchSummary} entry
 * @param {Place} listed The place that was listed or searched.
 * @returns {Place}
 */
function placeOf(entry, listed) {
  const snapshot = "snapshot_id" in entry ? entry.snapshot_id : listed.snapshot;
  return { provider: listed.provider, snapshot, path: entry.path };
}

/**
 * @param {string} verb
 * @param {EntrySummary} entry
 * @param {() => unknown} action
 */
function entryButton(verb, entry, action) {
  return button(verb, action, { ariaLabel: `${verb} ${entry.name}` });
}

/**
 * One row of a table of entries.
 * @param {PageState} state
 * @param {Place} place Where the entry itself is.
 * @param {EntrySummary} entry
 * @param {Child[]} name What the first column shows.
 * @param {...Child} firstButtons They go before Download and Restore.
 */
function row(state, place, entry, name, ...firstButtons) {
  const isFile = entry.kind === "file";
  const canDownload = isFile || entry.kind === "folder";
  const buttons = [
    ...firstButtons,
    canDownload && entryButton("Download", entry, () => download(place)),
    entryButton("Restore", entry, () => askToRestore(state, place)),
  ];
  const staleBadge = entry.stale && badge("warn", "last readable version");
  return el(
    "tr",
    {},
    el("td", {}, ...name, staleBadge),
    el("td", "quiet", isFile ? size(entry.size) : ""),
    el("td", "quiet", when(entry.modified_at)),
    el("td", {}, ...buttons),
  );
}

/**
 * @param {PageState} state
 * @param {Place} place
 * @param {string} name
 */
async function showVersions(state, place, name) {
  const reply = await call("GET /page/{provider}/versions", about(place));
  const rows = reply.versions.map((version) =>
    row(state, placeOf(version, place), version, [version.snapshot_id]),
  );
  dialog(`Versions of ${name}`, () => [
    table(["First in", "Size", "Modified"], el("tbody", {}, ...rows)),
  ]);
}

/**
 * The row of an entry in a folder, or of a match.
 * @param {PageState} state
 * @param {Place} listed The place that was listed or searched.
 * @param {EntrySummary | MatchSummary} entry
 * @param {string} text What to call the entry.
 */
function listingRow(state, listed, entry, text) {
  const place = placeOf(entry, listed);
  const isElsewhere = place.snapshot !== listed.snapshot;
  const name = [
    entry.kind === "folder"
      ? el("a", { href: browseLink(place) }, `${text}/`)
      : text,
    entry.link_target && el("span", "quiet", ` → ${entry.link_target}`),
    isElsewhere && el("span", "quiet", ` in ${place.snapshot}`),
  ];
  const versions =
    entry.kind === "file" &&
    entryButton("Versions", entry, () =>
      showVersions(state, place, entry.name),
    );
  return row(state, place, entry, name, versions);
}

/**
 * @param {HTMLTableSectionElement} body
 * @param {string} ifEmpty What to say if there are no rows.
 */
function listingTable(body, ifEmpty) {
  if (body.rows.length === 0) {
    return el("p", "quiet", ifEmpty);
  }
  return table(["Name", "Size", "Modified"], body);
}

/**
 * A folder's first entries, and a button that adds the next ones.
 * @param {PageState} state
 * @param {Place} place
 */
async function folderListing(state, place) {
  const body = el("tbody");
  const showMore = button("Show more", loadMore);
  async function loadMore() {
    const request = about(place, { skip: String(body.rows.length) });
    const { entries, more } = await call("GET /page/{provider}/list", request);
    for (const entry of entries) {
      body.append(listingRow(state, place, entry, entry.name));
    }
    showMore.hidden = !more;
  }
  await loadMore();
  return [listingTable(body, "This folder is empty."), showMore];
}

/**
 * @param {PageState} state
 * @param {Place} place
 * @param {Search} search
 */
async function searchListing(state, place, search) {
  const request = about(place, { ...search });
  const { entries, more } = await call("GET /page/{provider}/search", request);
  const rows = entries.map((entry) =>
    listingRow(state, place, entry, entry.path),
  );
  const hint = el("p", "quiet", "There are more. Search for something longer.");
  hint.hidden = !more;
  const ifEmpty = "Nothing matches. Try part of the name, or all snapshots.";
  return [listingTable(el("tbody", {}, ...rows), ifEmpty), hint];
}

/**
 * A folder's entries, or with a pattern the matches. A failure is a banner.
 * @param {PageState} state
 * @param {Place} place
 * @param {Search} search
 */
async function listing(state, place, search) {
  try {
    if (search.pattern) {
      return await searchListing(state, place, search);
    }
    return await folderListing(state, place);
  } catch (error) {
    return [banner("warn", messageOf(error))];
  }
}

/**
 * The path of a folder, with a link to each folder above it.
 * @param {Place} place
 */
function crumbs(place) {
  const nav = el("nav", { className: "crumbs grow", ariaLabel: "Path" });
  const names = place.path.split("/").filter(Boolean);
  for (const [depth, name] of ["All files", ...names].entries()) {
    if (depth === names.length) {
      nav.append(name);
    } else {
      const path = names.slice(0, depth).join("/");
      const href = browseLink({ ...place, path });
      nav.append(el("a", { href }, name), " / ");
    }
  }
  return nav;
}

/**
 * What stands above a listing.
 * @param {PageState} state
 * @param {Place} place
 * @param {Search} search
 */
function listingHeading(state, place, search) {
  if (search.pattern) {
    const back = el("a", { href: browseLink(place) }, "All files");
    return el("p", "crumbs", back, ` / matches for “${search.pattern}”`);
  }
  return el(
    "div",
    "row",
    crumbs(place),
    button("Download folder", () => download(place)),
    button("Restore folder", () => askToRestore(state, place)),
  );
}

/**
 * @param {ProviderSummary[]} providers
 * @param {string} chosen
 */
function providerField(providers, chosen) {
  const choices = providers.map(({ callsign }) => ({
    value: callsign,
    text: callsign,
  }));
  const menu = select(choices, chosen);
  menu.id = "provider";
  menu.onchange = () => location.assign(browseLink({ provider: menu.value }));
  return field("Provider", menu);
}

/** @param {SnapshotSummary} snapshot */
function snapshotLabel({ completed_at, source, status, note }) {
  const warning = status === "partial" && status;
  const parts = [when(completed_at), source, warning, note];
  return parts.filter(Boolean).join(" · ");
}

/**
 * @param {SnapshotSummary[]} snapshots
 * @param {Place} place
 * @param {Search} search
 */
function snapshotField(snapshots, place, search) {
  const choices = snapshots.map((snapshot) => ({
    value: snapshot.snapshot_id,
    text: snapshotLabel(snapshot),
  }));
  const menu = select(choices, place.snapshot);
  menu.id = "snapshot";
  menu.onchange = () =>
    location.assign(browseLink({ ...place, ...search, snapshot: menu.value }));
  return field("Snapshot", menu, "grow");
}

/**
 * @param {Place} place
 * @param {Search} search
 */
function searchForm(place, search) {
  const pattern = el("input", {
    id: "pattern",
    type: "search",
    value: search.pattern,
    placeholder: "invoice, or *.odt",
  });
  const everywhere = el("input", { checked: search.everywhere === "true" });
  const submit = () => {
    const link = browseLink({
      ...place,
      path: "",
      pattern: pattern.value,
      everywhere: String(everywhere.checked),
    });
    location.assign(link);
  };
  return form("Search", submit, [
    field("Name", pattern, "grow"),
    checkbox("All snapshots", everywhere),
  ]);
}

/** @type {View} */
export async function browse(state, query) {
  const { providers } = await call("GET /api/backup/providers");
  if (providers.length === 0) {
    const advice = "Once a backup has been made, its files appear here.";
    return [empty("There is nothing to browse yet", advice)];
  }
  const usual =
    providers.find((each) => each.last_successful_backup) ?? providers[0];
  const provider = query.get("provider") ?? usual.callsign;
  const menus = el("div", "row", providerField(providers, provider));

  /** @type {SnapshotSummary[]} */
  let snapshots;
  try {
    snapshots = await snapshotsAt(provider);
  } catch (error) {
    return [menus, banner("bad", messageOf(error))];
  }
  if (snapshots.length === 0) {
    const advice = "Start one from the overview.";
    return [menus, empty(`${provider} has no snapshots yet`, advice)];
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
  menus.append(snapshotField(snapshots, place, search));
  const heading = listingHeading(state, place, search);
  const entries = await listing(state, place, search);
  return [
    el("h1", {}, "Browse"),
    menus,
    searchForm(place, search),
    el("section", "card", heading, ...entries),
  ];
}
