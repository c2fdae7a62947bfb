// Gets a secret out of a passkey with WebAuthn's PRF extension, and hands it to
// the command that is waiting.

import { call, takeToken } from "./api.js";
import { banner, el, empty, fill, find, form, messageOf } from "./dom.js";

const PRF_INPUT = new TextEncoder().encode("lookback key wrap v1");
const NO_PRF =
  "This passkey or browser cannot derive secrets " +
  "(it lacks the PRF extension). Try another, or use a passphrase.";
/** EdDSA, ES256 and RS256, by their COSE numbers. */
const ALGORITHMS = [-8, -7, -257];

/** What the page says when there are passkeys to choose from. */
const UNLOCK_WORDS = {
  title: "Unlock your key",
  advice: "Use the passkey that you chose when you published the key.",
  verb: "Use passkey",
};

/** What it says when one is to be made. */
const CREATE_WORDS = {
  title: "Protect your key with a passkey",
  advice:
    "Choose one that outlives this computer: a security key, or your phone. " +
    "You will be asked twice.",
  verb: "Create passkey",
};

/**
 * Bytes for an id or a challenge. Nothing checks a signature here: the proof is
 * that the secret opens the envelope.
 */
function random() {
  return crypto.getRandomValues(new Uint8Array(32));
}

/** @param {string} text */
function fromBase64(text) {
  return Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
}

/** @param {ArrayBuffer} bytes */
function toBase64(bytes) {
  return btoa(String.fromCharCode(...new Uint8Array(bytes)));
}

/**
 * Has the user make a passkey, and gives its id.
 * @param {string} npub
 */
async function create(npub) {
  const credential = await navigator.credentials.create({
    publicKey: {
      rp: { id: "localhost", name: "lookback" },
      // A second passkey with the same user id would replace the first, which
      // may still be needed.
      user: { id: random(), name: npub, displayName: "lookback recovery" },
      challenge: random(),
      pubKeyCredParams: ALGORITHMS.map((alg) => ({ type: "public-key", alg })),
      authenticatorSelection: {
        residentKey: "preferred",
        userVerification: "required",
      },
      extensions: { prf: {} },
    },
  });
  return /** @type {PublicKeyCredential} */ (credential).rawId;
}

/**
 * Has the user use one of these passkeys, and gives its id and its secret.
 * @param {BufferSource[]} ids
 */
async function derive(ids) {
  const credential = /** @type {PublicKeyCredential} */ (
    await navigator.credentials.get({
      publicKey: {
        rpId: "localhost",
        challenge: random(),
        allowCredentials: ids.map((id) => ({ type: "public-key", id })),
        userVerification: "required",
        extensions: { prf: { eval: { first: PRF_INPUT } } },
      },
    })
  );
  const secret = /** @type {ArrayBuffer | undefined} */ (
    credential.getClientExtensionResults().prf?.results?.first
  );
  if (!secret) {
    throw new Error(NO_PRF);
  }
  return {
    credential_id: toBase64(credential.rawId),
    secret: [...new Uint8Array(secret)],
  };
}

/**
 * Sends the secret of one of the known passkeys, or else of a new one.
 * @param {string} npub
 * @param {BufferSource[]} knownIds
 */
async function answer(npub, knownIds) {
  const ids = knownIds.length > 0 ? knownIds : [await create(npub)];
  const body = await derive(ids);
  await call("POST /answer", { body });
  const advice = "Close this tab, and see the result in the terminal.";
  fill(find("main"), [empty("The passkey has answered", advice)]);
}

async function questionCard() {
  const { npub, credential_ids } = await call("GET /question");
  const knownIds = credential_ids.map(fromBase64);
  const words = knownIds.length > 0 ? UNLOCK_WORDS : CREATE_WORDS;
  return el(
    "section",
    "card",
    el("h1", {}, words.title),
    el("p", {}, words.advice),
    el("p", "quiet", el("code", {}, npub)),
    form(words.verb, () => answer(npub, knownIds), []),
  );
}

takeToken();
try {
  const card = await questionCard();
  fill(find("main"), [card]);
} catch (error) {
  fill(find("main"), [banner("bad", messageOf(error))]);
}
