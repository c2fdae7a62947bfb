// Calls to the agent. The token arrives in the address, and is kept for this tab alone.

/** Takes a token out of the address, so that it stays out of bookmarks and history. */
export function takeToken() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (token) {
    sessionStorage.setItem("token", token);
    history.replaceState(null, "", location.pathname);
  }
}

/**
 * @param {string} method
 * @param {string} path
 * @param {object} [body]
 * @returns {Promise<any>}
 */
export async function call(method, path, body) {
  const token = sessionStorage.getItem("token");
  if (!token)
    throw new Error(
      "This tab has no token. Run `lookback ui` to open the page.",
    );
  const headers = {
    Authorization: `Bearer ${token}`,
    "Content-Type": "application/json",
  };
  const request = { method, headers, body: body && JSON.stringify(body) };
  const reply = await fetch(path, request).catch(() => {
    throw new Error(
      "The agent is not running, so no backups are being made. Start it with `lookback agent`.",
    );
  });
  const content = await reply.json();
  if (!reply.ok) throw new Error(content.message);
  return content;
}

/**
 * The path of a question about a place in a snapshot.
 * @param {string} question
 * @param {Place} place
 * @param {Record<string, string>} [more]
 */
export function about(question, { provider, snapshot, path }, more) {
  return `/page/${provider}/${question}?${new URLSearchParams({ snapshot, path, ...more })}`;
}

/**
 * The snapshots that can be opened, newest first.
 * @param {string} provider
 */
export async function snapshotsAt(provider) {
  /** @type {{ snapshots: Snapshot[] }} */
  const { snapshots } = await call("GET", `/page/${provider}/snapshots`);
  return snapshots.filter(
    ({ status }) => status === "complete" || status === "partial",
  );
}

/** @param {Partial<Place> & { pattern?: string, everywhere?: string }} place */
export function browseLink(place) {
  return `#browse?${new URLSearchParams(/** @type {Record<string, string>} */ (place))}`;
}
