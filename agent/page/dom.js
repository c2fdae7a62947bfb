// Builds elements. Strings only ever become text nodes, so no name or message
// can be taken for markup.

/** @import { ClientSummary, ProviderSummary, Standing } from "./replies.js" */

import { size } from "./format.js";

const TOAST_MS = 4000;
const BAD_TOAST_MS = 12_000;

/** @type {Partial<Record<Standing, Tone>>} */
const STANDING_TONES = { active: "good", pending: "warn" };

/**
 * Makes an element.
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Partial<HTMLElementTagNameMap[Tag]> | string} [properties] A string
 *   is the class.
 * @param {...Child} children
 */
export function el(tag, properties = {}, ...children) {
  const element = document.createElement(tag);
  if (typeof properties === "string") {
    element.className = properties;
  } else {
    Object.assign(element, properties);
  }
  fill(element, children);
  return element;
}

/**
 * Replaces what an element holds.
 * @param {Element} element
 * @param {Child[]} children
 */
export function fill(element, children) {
  const present = children.flatMap((child) => (child ? [child] : []));
  element.replaceChildren(...present);
}

/**
 * Finds an element that the HTML file is known to have.
 * @param {string} selector
 */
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

/**
 * The message of an error, or any other text, with a capital letter.
 * @param {unknown} error
 */
export function messageOf(error) {
  const text = error instanceof Error ? error.message : String(error);
  return text.charAt(0).toUpperCase() + text.slice(1);
}

/**
 * @param {Tone} tone
 * @param {string} text
 */
export function banner(tone, text) {
  return el("p", `banner ${tone}`, ...prose(text));
}

/**
 * @param {Tone} tone
 * @param {string} text
 */
export function badge(tone, text) {
  return el("span", `badge ${tone}`, text);
}

/**
 * Shows a banner for a few seconds.
 * @param {Tone} tone
 * @param {string} text
 */
export function toast(tone, text) {
  const note = banner(tone, text);
  fill(find("#toast"), [note]);
  setTimeout(() => note.remove(), tone === "bad" ? BAD_TOAST_MS : TOAST_MS);
}

/** Has the section drawn again, after something was changed. */
export function refresh() {
  dispatchEvent(new Event("refresh"));
}

/**
 * Runs what a button does, once at a time, and tells of its failure.
 * @param {HTMLButtonElement} control
 * @param {() => unknown} action
 * @param {(message: string) => void} showFailure
 */
async function act(control, action, showFailure) {
  if (control.ariaBusy) {
    return;
  }
  control.ariaBusy = "true";
  try {
    await action();
  } catch (error) {
    showFailure(messageOf(error));
  }
  control.ariaBusy = null;
}

/**
 * A button whose failure shows as a toast.
 * @param {string} text
 * @param {() => unknown} action
 * @param {Partial<HTMLButtonElement>} [properties]
 */
export function button(text, action, properties) {
  const control = el("button", { type: "button", ...properties }, text);
  control.onclick = () =>
    act(control, action, (message) => toast("bad", message));
  return control;
}

/**
 * A control with its label.
 * @param {string} text
 * @param {HTMLElement} control
 * @param {string} [className]
 */
export function field(text, control, className = "") {
  return el("label", className, el("span", {}, text), control);
}

/**
 * Makes `box` a checkbox, and labels it.
 * @param {string} text
 * @param {HTMLInputElement} box
 */
export function checkbox(text, box) {
  box.type = "checkbox";
  return el("label", "check", box, text);
}

/**
 * @param {{ value: string, text: string }[]} choices
 * @param {string} [chosen] The value that is selected at first.
 */
export function select(choices, chosen) {
  const options = choices.map(({ value, text }) =>
    el("option", { value, selected: value === chosen }, text),
  );
  return el("select", {}, ...options);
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
  const buttons = el("div", "row", submit, ...moreButtons);
  const row = el("div", "row fields", ...fields, buttons);
  const failure = el("div", { hidden: true, role: "alert" });
  const element = el("form", "stack", row, failure);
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
 * Opens a modal dialog, which removes itself when it is closed.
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
 * The card of a section that has nothing to show.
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

/** @param {Fact[]} list */
export function facts(list) {
  const items = list.map(([name, ...value]) =>
    el("div", {}, el("dt", {}, name), el("dd", {}, ...value)),
  );
  return el("dl", {}, ...items);
}

/**
 * How much is stored, with a bar if there is a quota.
 * @param {number} used
 * @param {number | null} quota
 * @returns {Fact}
 */
export function stored(used, quota) {
  if (quota === null) {
    return ["Stored", size(used)];
  }
  return [
    "Stored",
    `${size(used)} of ${size(quota)}`,
    el("progress", { max: quota || 1, value: used, ariaLabel: "Quota used" }),
  ];
}

/**
 * A table with one more column than `headings`, for each row's buttons.
 * @param {string[]} headings
 * @param {HTMLElement} body
 */
export function table(headings, body) {
  const cells = headings.map((text) => el("th", {}, text));
  const actions = el("th", {}, el("span", "unseen", "Actions"));
  const head = el("thead", {}, el("tr", {}, ...cells, actions));
  return el("table", {}, head, body);
}

/**
 * The top of a provider's or a friend's card.
 * @param {ProviderSummary | ClientSummary} party
 * @param {string} detail
 * @param {...Child} buttons
 */
export function partyHeading(party, detail, ...buttons) {
  const name = el(
    "div",
    "row",
    el("h2", {}, party.callsign),
    badge(STANDING_TONES[party.status] ?? "plain", party.status),
    party.append_only && badge("plain", "append-only"),
  );
  const title = el("div", "grow", name, el("p", "quiet", detail));
  return el("div", "row", title, el("div", "row", ...buttons));
}
