// Chooses the section by the address, and asks the agent how things stand for
// as long as the page is in view.

/** @import { PageState } from "./replies.js" */

import { call, takeToken } from "./api.js";
import { browse } from "./browse.js";
import { banner, fill, find, messageOf, prose } from "./dom.js";
import { friends } from "./friends.js";
import { overview } from "./overview.js";
import { providers } from "./providers.js";

const IDLE_POLL_MS = 2000;
const BUSY_POLL_MS = 500;

/** @type {Record<string, View>} */
const views = { overview, browse, providers, friends };
const main = find("main");
/** The fingerprint of what was drawn last. It is empty before the first. */
let shown = "";
/** Counts the drawings that were begun, so that only the newest is shown. */
let drawings = 0;
/** Whether a backup or a restore is under way. */
let busy = false;

/** The section and the query that the address names. */
function route() {
  const [name, query] = location.hash.slice(1).split("?");
  return {
    name: Object.hasOwn(views, name) ? name : "overview",
    query: new URLSearchParams(query),
  };
}

/** @param {PageState} state */
async function draw(state) {
  const { name, query } = route();
  drawings += 1;
  const thisDrawing = drawings;
  for (const link of document.querySelectorAll("header nav a")) {
    link.ariaCurrent = link.getAttribute("href") === `#${name}` ? "page" : null;
  }
  /** @type {Child[]} */
  let content;
  try {
    content = await views[name](state, query);
  } catch (error) {
    content = [banner("bad", messageOf(error))];
  }
  if (thisDrawing === drawings) {
    fillKeepingFocus(content);
  }
}

/**
 * Replaces the section, without taking the keyboard's place from it.
 * @param {Child[]} content
 */
function fillKeepingFocus(content) {
  const focused = document.activeElement;
  const hadFocus = main.contains(focused);
  fill(main, content);
  if (focused && hadFocus) {
    const successor = document.getElementById(focused.id) ?? main;
    successor.focus({ preventScroll: true });
  }
}

/**
 * Text that changes whenever the section should be drawn again. Sections with
 * forms are left alone while someone may be typing.
 * @param {PageState} state
 */
function fingerprint(state) {
  const { name } = route();
  switch (name) {
    case "overview":
      return JSON.stringify([state, new Date().getMinutes()]);
    case "friends":
      return JSON.stringify(state.health.invites);
    default:
      return JSON.stringify(name);
  }
}

/** @param {PageState} state */
function drawHeader({ callsign, health }) {
  find("#callsign").textContent = callsign;
  const invites = find("#invites");
  invites.textContent = String(health.invites.length);
  invites.hidden = health.invites.length === 0;
}

/**
 * Asks how things stand, and draws the section if it has changed.
 * @param {{ evenIfUnchanged?: boolean }} [options]
 */
async function update({ evenIfUnchanged = false } = {}) {
  const offline = find("#offline");
  try {
    const state = await call("GET /page/health");
    offline.hidden = true;
    drawHeader(state);
    busy = state.backups.length > 0 || state.restore?.status === "in_progress";
    const current = fingerprint(state);
    if (evenIfUnchanged || current !== shown) {
      shown = current;
      await draw(state);
    }
  } catch (error) {
    fill(offline, prose(messageOf(error)));
    offline.hidden = false;
  }
}

async function poll() {
  if (!document.hidden || !shown) {
    await update();
  }
  setTimeout(poll, busy ? BUSY_POLL_MS : IDLE_POLL_MS);
}

addEventListener("hashchange", () => {
  takeToken();
  update({ evenIfUnchanged: true });
});
addEventListener("refresh", () => update({ evenIfUnchanged: true }));
takeToken();
poll();
