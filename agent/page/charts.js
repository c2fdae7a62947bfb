// A provider's snapshots as a calendar of recent days, and as a chart of their sizes.

import { browseLink, snapshotsAt } from "./api.js";
import { el, fill, messageOf } from "./dom.js";
import { count, size, when } from "./format.js";

const DAYS = 28;
const BARS = 40;

/** @type {Map<string, { edition: string, card: HTMLElement }>} */
const drawn = new Map();

/**
 * @param {string} provider
 * @param {Snapshot} snapshot
 */
function link(
  provider,
  { snapshot_id, status, completed_at, total_bytes, total_files, source },
) {
  const title = `${when(completed_at)}, ${source}: ${count(total_files, "file")}, ${size(total_bytes)}`;
  return el("a", {
    href: browseLink({ provider, snapshot: snapshot_id }),
    className: status,
    title,
    ariaLabel: title,
  });
}

/**
 * @param {string} caption
 * @param {HTMLElement} chart
 * @param {string[]} ends
 */
function figure(caption, chart, ends) {
  return el(
    "figure",
    {},
    el("figcaption", {}, caption),
    chart,
    el("div", "ends", ...ends.map((text) => el("span", {}, text))),
  );
}

/**
 * @param {string} provider
 * @param {Snapshot[]} snapshots
 */
function timeline(provider, snapshots) {
  const days = Array.from({ length: DAYS }, (_, index) => {
    const day = new Date();
    day.setDate(day.getDate() - (DAYS - 1 - index));
    const made = snapshots.find(
      ({ completed_at }) =>
        new Date(completed_at ?? 0).toDateString() === day.toDateString(),
    );
    return made
      ? link(provider, made)
      : el("span", { title: `${day.toLocaleDateString()}: no snapshot` });
  });
  return figure("Days with a snapshot", el("div", "days", ...days), [
    "4 weeks ago",
    "today",
  ]);
}

/**
 * @param {string} provider
 * @param {Snapshot[]} snapshots
 */
function sizes(provider, snapshots) {
  const recent = snapshots.slice(0, BARS).reverse();
  const largest = Math.max(...recent.map(({ total_bytes }) => total_bytes));
  const bars = recent.map((snapshot) => {
    const bar = link(provider, snapshot);
    bar.style.height = `${(100 * snapshot.total_bytes) / (largest || 1)}%`;
    return bar;
  });
  return figure(
    `Size of each snapshot, up to ${size(largest)}`,
    el("div", "bars", ...bars),
    [`since ${when(recent[0].completed_at)}`],
  );
}

/**
 * The card fills in once the provider answers, and is kept until `edition` changes.
 * @param {string} provider
 * @param {string} edition
 */
export function charts(provider, edition) {
  const earlier = drawn.get(provider);
  if (earlier?.edition === edition) return earlier.card;
  const card =
    earlier?.card ??
    el(
      "section",
      "card",
      el("p", "quiet", `Asking ${provider} for its snapshots…`),
    );
  drawn.set(provider, { edition, card });
  snapshotsAt(provider).then(
    (snapshots) =>
      fill(card, [
        el("h2", {}, `${count(snapshots.length, "snapshot")} at ${provider}`),
        snapshots.length > 0 &&
          el(
            "div",
            "charts",
            timeline(provider, snapshots),
            sizes(provider, snapshots),
          ),
      ]),
    (error) =>
      fill(card, [
        el("h2", {}, `Snapshots at ${provider}`),
        el("p", "quiet", messageOf(error)),
      ]),
  );
  return card;
}
