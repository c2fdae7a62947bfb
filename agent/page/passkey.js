// Gets a secret out of a passkey with WebAuthn's PRF extension, and hands it to the command that is waiting.

import { call, takeToken } from "./api.js";
import { banner, el, empty, fill, find, form, messageOf } from "./dom.js";

const PRF_INPUT = new TextEncoder().encode("lookback key wrap v1");
const NO_PRF =
  "This passkey or browser cannot derive secrets (it lacks the PRF extension). Try another, or use a passphrase.";

// Nothing checks a signature here: the proof is that the secret opens the envelope.
const random = () => crypto.getRandomValues(new Uint8Array(32));

/** @param {string} npub */
async function create(npub) {
  const credential = /** @type {PublicKeyCredential} */ (
    await navigator.credentials.create({
      publicKey: {
        rp: { id: "localhost", name: "lookback" },
        // A second passkey with the same user id would replace the first, which may still be needed.
        user: { id: random(), name: npub, displayName: "lookback recovery" },
        challenge: random(),
        pubKeyCredParams: [-8, -7, -257].map((alg) => ({
          type: "public-key",
          alg,
        })),
        authenticatorSelection: {
          residentKey: "preferred",
          userVerification: "required",
        },
        extensions: { prf: {} },
      },
    })
  );
  return credential.rawId;
}

/** @param {BufferSource[]} ids */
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
  if (!secret) throw new Error(NO_PRF);
  return {
    credential_id: btoa(
      String.fromCharCode(...new Uint8Array(credential.rawId)),
    ),
    secret: [...new Uint8Array(secret)],
  };
}

async function show() {
  /** @type {{ npub: string, credential_ids: string[] }} */
  const { npub, credential_ids } = await call("GET", "/question");
  const known = credential_ids.map((id) =>
    Uint8Array.from(atob(id), (letter) => letter.charCodeAt(0)),
  );
  const use = async () => {
    await call(
      "POST",
      "/answer",
      await derive(known.length ? known : [await create(npub)]),
    );
    fill(find("main"), [
      empty(
        "The passkey has answered",
        "Close this tab, and see the result in the terminal.",
      ),
    ]);
  };
  const [title, advice] = known.length
    ? [
        "Unlock your key",
        "Use the passkey that you chose when you published the key.",
      ]
    : [
        "Protect your key with a passkey",
        "Choose one that outlives this computer: a security key, or your phone. You will be asked twice.",
      ];
  return el(
    "section",
    "card",
    el("h1", {}, title),
    el("p", {}, advice),
    el("p", "quiet", el("code", {}, npub)),
    form(known.length ? "Use passkey" : "Create passkey", use, []),
  );
}

takeToken();
fill(find("main"), [
  await show().catch((error) => banner("bad", messageOf(error))),
]);
