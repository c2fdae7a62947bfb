// Chooses the section by the address, and asks the agent how things stand for as long as the page is in view.

import { call, takeToken } from "./api.js";
import { browse } from "./browse.js";
import { banner, fill, find, messageOf, prose } from "./dom.js";
import { friends } from "./friends.js";
import { overview } from "./overview.js";
import { providers } from "./providers.js";

/** @type {Record<string, View>} */
const views = { overview, browse, providers, friends };
const main = find("main");
let shown = "";
let drawing = 0;
let busy = false;

function route() {
  const [name, query] = location.hash.slice(1).split("?");
  return {
    name: Object.hasOwn(views, name) ? name : "overview",
    query: new URLSearchParams(query),
  };
}

/** @param {State} state */
async function draw(state) {
  const { name, query } = route();
  const turn = ++drawing;
  for (const link of document.querySelectorAll("header nav a")) {
    link.ariaCurrent = link.getAttribute("href") === `#${name}` ? "page" : null;
  }
  const content = await views[name](state, query).catch((error) => [
    banner("bad", messageOf(error)),
  ]);
  if (turn !== drawing) return;
  // A redraw must not take the keyboard's place from it.
  const focused = main.contains(document.activeElement)
    ? document.activeElement
    : null;
  fill(main, content);
  if (focused)
    (document.getElementById(focused.id) ?? main).focus({
      preventScroll: true,
    });
}

/** @param {boolean} always Whether to draw even if nothing has changed. */
async function update(always) {
  const offline = find("#offline");
  try {
    /** @type {State} */
    const state = await call("GET", "/page/health");
    const { invites } = state.health;
    offline.hidden = true;
    find("#callsign").textContent = state.callsign;
    Object.assign(find("#invites"), {
      textContent: invites.length,
      hidden: !invites.length,
    });
    busy = state.backups.length > 0 || state.restore?.status === "in_progress";
    // Sections with forms are left alone while someone may be typing.
    const { name } = route();
    const watched = JSON.stringify(
      { overview: [state, new Date().getMinutes()], friends: invites }[name] ??
        name,
    );
    if (always || watched !== shown) {
      shown = watched;
      await draw(state);
    }
  } catch (error) {
    fill(offline, prose(messageOf(error)));
    offline.hidden = false;
  }
}

async function poll() {
  if (!document.hidden || !shown) await update(false);
  setTimeout(poll, busy ? 500 : 2000);
}

addEventListener("hashchange", () => {
  takeToken();
  update(true);
});
addEventListener("refresh", () => update(true));
takeToken();
poll();
