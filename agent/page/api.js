// Calls to the agent. The token arrives in the address, and is kept for this
// tab alone.

/** @import { Error as Refusal, Replies } from "./replies.js" */

const NO_TOKEN = "This tab has no token. Run `lookback ui` to open the page.";
const NO_AGENT =
  "The agent is not running, so no backups are being made. " +
  "Start it with `lookback agent`.";

/** Takes a token out of the address, to keep it from bookmarks and history. */
export function takeToken() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (token) {
    sessionStorage.setItem("token", token);
    history.replaceState(null, "", location.pathname);
  }
}

/**
 * Calls a route of the agent and gives its reply. A refusal is thrown.
 * @template {keyof Replies} Route
 * @param {Route} route The method and the path, as the agent's table has them.
 * @param {object} [request]
 * @param {Record<string, string>} [request.params] For the path's `{names}`.
 * @param {Record<string, string>} [request.query]
 * @param {object} [request.body]
 * @returns {Promise<Replies[Route]>}
 */
export async function call(route, { params = {}, query, body } = {}) {
  const token = sessionStorage.getItem("token");
  if (!token) {
    throw new Error(NO_TOKEN);
  }
  const [method, template] = route.split(" ");
  let url = template.replace(/\{\w+\}/g, (name) => params[name.slice(1, -1)]);
  if (query) {
    url += `?${new URLSearchParams(query)}`;
  }
  const headers = {
    Authorization: `Bearer ${token}`,
    "Content-Type": "application/json",
  };
  const request = { method, headers, body: body && JSON.stringify(body) };
  const reply = await fetch(url, request).catch(() => {
    throw new Error(NO_AGENT);
  });
  /** @type {unknown} */
  const content = await reply.json();
  if (!reply.ok) {
    throw new Error(/** @type {Refusal} */ (content).message);
  }
  return /** @type {Replies[Route]} */ (content);
}

/**
 * The request for a route that is about a place in a snapshot.
 * @param {Place} place
 * @param {Record<string, string>} [moreQuery]
 */
export function about({ provider, snapshot, path }, moreQuery) {
  return { params: { provider }, query: { snapshot, path, ...moreQuery } };
}

/**
 * The snapshots that can be opened, newest first.
 * @param {string} provider
 */
export async function snapshotsAt(provider) {
  const { snapshots } = await call("GET /page/{provider}/snapshots", {
    params: { provider },
  });
  return snapshots.filter(
    ({ status }) => status === "complete" || status === "partial",
  );
}

/**
 * The address of the Browse section at a place, or at a search.
 * @param {Partial<Place & Search>} place
 */
export function browseLink(place) {
  return `#browse?${new URLSearchParams(place)}`;
}
