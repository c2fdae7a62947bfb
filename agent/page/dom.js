// Builds elements. Strings only ever become text nodes, so no name or message can be taken for markup.

import { size } from "./format.js";

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Partial<HTMLElementTagNameMap[Tag]> | string} [properties] A string is the class.
 * @param {...Child} children
 */
export function el(tag, properties = {}, ...children) {
  const element = document.createElement(tag);
  Object.assign(
    element,
    typeof properties === "string" ? { className: properties } : properties,
  );
  fill(element, children);
  return element;
}

/**
 * @param {Element} element
 * @param {Child[]} children
 */
export function fill(element, children) {
  element.replaceChildren(
    ...children.flatMap((child) => (child ? [child] : [])),
  );
}

/** @param {string} selector */
export function find(selector) {
  return /** @type {HTMLElement} */ (document.querySelector(selector));
}

/**
 * Text in which backticks mark commands.
 * @param {string} text
 */
export function prose(text) {
  return text
    .split("`")
    .map((part, index) => (index % 2 ? el("code", {}, part) : part));
}

/** @param {unknown} error */
export function messageOf(error) {
  const text = error instanceof Error ? error.message : String(error);
  return text.charAt(0).toUpperCase() + text.slice(1);
}

/**
 * @param {string} tone
 * @param {string} text
 */
export function banner(tone, text) {
  return el("p", `banner ${tone}`, ...prose(text));
}

/**
 * @param {string} tone
 * @param {string} text
 */
export function toast(tone, text) {
  const note = banner(tone, text);
  fill(find("#toast"), [note]);
  setTimeout(() => note.remove(), tone === "bad" ? 12000 : 4000);
}

/** Has the section drawn again, after something was changed. */
export function refresh() {
  dispatchEvent(new Event("refresh"));
}

/**
 * Runs what a button does, once at a time, and tells of its failure.
 * @param {HTMLButtonElement} control
 * @param {() => unknown} action
 * @param {(message: string) => void} tell
 */
async function act(control, action, tell = (message) => toast("bad", message)) {
  if (control.ariaBusy) return;
  control.ariaBusy = "true";
  try {
    await action();
  } catch (error) {
    tell(messageOf(error));
  }
  control.ariaBusy = null;
}

/**
 * @param {string} text
 * @param {() => unknown} action
 * @param {Partial<HTMLButtonElement>} [properties]
 */
export function button(text, action, properties) {
  const control = el("button", { type: "button", ...properties }, text);
  control.onclick = () => act(control, action);
  return control;
}

/**
 * @param {string} text
 * @param {HTMLElement} control
 * @param {string} [className]
 */
export function field(text, control, className = "") {
  return el("label", className, el("span", {}, text), control);
}

/**
 * @param {string} text
 * @param {HTMLInputElement} box
 */
export function checkbox(text, box) {
  return el("label", "check", Object.assign(box, { type: "checkbox" }), text);
}

/**
 * @param {[string, string][]} options Value and text.
 * @param {string} [chosen]
 */
export function select(options, chosen) {
  return el(
    "select",
    {},
    ...options.map(([value, text]) =>
      el("option", { value, selected: value === chosen }, text),
    ),
  );
}

/**
 * Fields in a row with their button. A failure shows below them.
 * @param {string} verb
 * @param {() => unknown} action
 * @param {Child[]} fields
 * @param {...Child} moreButtons
 */
export function form(verb, action, fields, ...moreButtons) {
  const submit = el("button", "primary", verb);
  const failure = el("div", { hidden: true, role: "alert" });
  const element = el(
    "form",
    "stack",
    el(
      "div",
      "row fields",
      ...fields,
      el("div", "row", submit, ...moreButtons),
    ),
    failure,
  );
  element.onsubmit = (event) => {
    event.preventDefault();
    failure.hidden = true;
    act(submit, action, (message) => {
      fill(failure, [banner("bad", message)]);
      failure.hidden = false;
    });
  };
  return element;
}

/**
 * @param {string} title
 * @param {(close: () => void) => Child[]} content
 */
export function dialog(title, content) {
  const element = el("dialog", { ariaLabel: title });
  const close = () => element.close();
  const heading = el(
    "div",
    "row",
    el("h2", "grow", title),
    button("×", close, { ariaLabel: "Close", className: "bare" }),
  );
  fill(element, [el("div", "stack", heading, ...content(close))]);
  element.onclose = () => element.remove();
  document.body.append(element);
  element.showModal();
}

/**
 * @param {string} title
 * @param {string} advice
 */
export function empty(title, advice) {
  return el(
    "section",
    "card empty",
    el("h2", {}, title),
    el("p", "quiet", ...prose(advice)),
  );
}

/** @param {[string, ...Child[]][]} pairs */
export function facts(pairs) {
  return el(
    "dl",
    {},
    ...pairs.map(([name, ...value]) =>
      el("div", {}, el("dt", {}, name), el("dd", {}, ...value)),
    ),
  );
}

/**
 * @param {number} used
 * @param {number | null} quota
 * @returns {[string, ...Child[]]}
 */
export function stored(used, quota) {
  if (quota === null) return ["Stored", size(used)];
  return [
    "Stored",
    `${size(used)} of ${size(quota)}`,
    el("progress", { max: quota || 1, value: used, ariaLabel: "Quota used" }),
  ];
}

/**
 * @param {string[]} headings
 * @param {HTMLElement} body
 */
export function table(headings, body) {
  const cells = [
    ...headings.map((text) => el("th", {}, text)),
    el("th", {}, el("span", "unseen", "Actions")),
  ];
  return el("table", {}, el("thead", {}, el("tr", {}, ...cells)), body);
}

/**
 * The top of a provider's or a friend's card.
 * @param {Relationship} party
 * @param {string} detail
 * @param {...Child} buttons
 */
export function partyHeading(
  { callsign, status, append_only },
  detail,
  ...buttons
) {
  const tone = { active: "good", pending: "warn" }[status] ?? "plain";
  const badges = [
    el("span", `badge ${tone}`, status),
    append_only && el("span", "badge plain", "append-only"),
  ];
  const title = el(
    "div",
    "grow",
    el("div", "row", el("h2", {}, callsign), ...badges),
    el("p", "quiet", detail),
  );
  return el("div", "row", title, el("div", "row", ...buttons));
}
