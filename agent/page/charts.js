// A provider's snapshots as a calendar of recent days, and as a chart of their
// sizes.

/** @import { SnapshotSummary } from "./replies.js" */

import { browseLink, snapshotsAt } from "./api.js";
import { el, fill, messageOf } from "./dom.js";
import { count, size, when } from "./format.js";

const DAYS = 28;
const BARS = 40;

/**
 * The card of each provider, and the edition that it was last filled for.
 * @type {Map<string, { edition: string, card: HTMLElement }>}
 */
const drawn = new Map();

/**
 * A day or a bar that opens its snapshot.
 * @param {string} provider
 * @param {SnapshotSummary} snapshot
 */
function link(provider, snapshot) {
  const time = when(snapshot.completed_at);
  const files = count(snapshot.total_files, "file");
  const bytes = size(snapshot.total_bytes);
  const title = `${time}, ${snapshot.source}: ${files}, ${bytes}`;
  return el("a", {
    href: browseLink({ provider, snapshot: snapshot.snapshot_id }),
    className: snapshot.status,
    title,
    ariaLabel: title,
  });
}

/**
 * @param {string} caption
 * @param {HTMLElement} chart
 * @param {string[]} ends The labels under the chart, from left to right.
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
 * @param {SnapshotSummary[]} snapshots
 */
function timeline(provider, snapshots) {
  const days = el("div", "days");
  for (let daysAgo = DAYS - 1; daysAgo >= 0; daysAgo--) {
    const day = new Date();
    day.setDate(day.getDate() - daysAgo);
    const made = snapshots.find(
      ({ completed_at }) =>
        new Date(completed_at ?? 0).toDateString() === day.toDateString(),
    );
    if (made) {
      days.append(link(provider, made));
    } else {
      const title = `${day.toLocaleDateString()}: no snapshot`;
      days.append(el("span", { title }));
    }
  }
  return figure("Days with a snapshot", days, ["4 weeks ago", "today"]);
}

/**
 * @param {string} provider
 * @param {SnapshotSummary[]} snapshots
 */
function sizes(provider, snapshots) {
  const recent = snapshots.slice(0, BARS).reverse();
  const largest = Math.max(...recent.map(({ total_bytes }) => total_bytes));
  const bars = el("div", "bars");
  for (const snapshot of recent) {
    const bar = link(provider, snapshot);
    bar.style.height = `${(100 * snapshot.total_bytes) / (largest || 1)}%`;
    bars.append(bar);
  }
  const caption = `Size of each snapshot, up to ${size(largest)}`;
  return figure(caption, bars, [`since ${when(recent[0].completed_at)}`]);
}

/**
 * Asks the provider for its snapshots, and shows them or the failure.
 * @param {HTMLElement} card
 * @param {string} provider
 */
async function load(card, provider) {
  /** @type {SnapshotSummary[]} */
  let snapshots;
  try {
    snapshots = await snapshotsAt(provider);
  } catch (error) {
    fill(card, [
      el("h2", {}, `Snapshots at ${provider}`),
      el("p", "quiet", messageOf(error)),
    ]);
    return;
  }
  const title = `${count(snapshots.length, "snapshot")} at ${provider}`;
  fill(card, [el("h2", {}, title)]);
  if (snapshots.length > 0) {
    const figures = [timeline(provider, snapshots), sizes(provider, snapshots)];
    card.append(el("div", "charts", ...figures));
  }
}

/**
 * A card that fills in once the provider answers. The provider is not asked
 * again until `edition` changes.
 * @param {string} provider
 * @param {string} edition
 */
export function charts(provider, edition) {
  const earlier = drawn.get(provider);
  if (earlier?.edition === edition) {
    return earlier.card;
  }
  const waiting = el("p", "quiet", `Asking ${provider} for its snapshots…`);
  const card = earlier?.card ?? el("section", "card", waiting);
  drawn.set(provider, { edition, card });
  load(card, provider);
  return card;
}
