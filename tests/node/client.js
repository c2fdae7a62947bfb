// A Geogram client built on nostr-tools and Node's own cryptography, with none of lookback's code.
// usage: node client.js URL KEY_FILE
// It prints a line when its invite is pending, and another with the snapshot's id when it is done.

import assert from "node:assert/strict";
import {
  createCipheriv,
  createECDH,
  createHash,
  hkdfSync,
  randomBytes,
} from "node:crypto";
import { on, once } from "node:events";
import { readFileSync } from "node:fs";

import { finalizeEvent, getPublicKey, nip19, verifyEvent } from "nostr-tools";
import WebSocket from "ws";

const [url, keyFile] = process.argv.slice(2);
const secret = nip19.decode(readFileSync(keyFile, "utf8").trim()).data;
const npub = nip19.npubEncode(getPublicKey(secret));
const callsign = `X1${npub.slice(5, 9).toUpperCase()}`;
const day = "2026-03-04";

/** @type {(algorithm: string, bytes: Uint8Array) => string} */
const digest = (algorithm, bytes) =>
  createHash(algorithm).update(bytes).digest("hex");

/** @type {(kind: number, tags: string[][], content: string) => object} */
const sign = (kind, tags, content) =>
  finalizeEvent(
    { kind, tags, content, created_at: Math.floor(Date.now() / 1000) },
    secret,
  );

/** @type {(action: string, tags: string[][], content: string, more?: object) => string} */
const message = (action, tags, content, more) =>
  JSON.stringify({
    type: `backup_${action}`,
    event: sign(30000, [["t", "backup"], ["action", action], ...tags], content),
    ...more,
  });

/** @type {(method: string, path: string, body?: Buffer, headers?: object) => Promise<Response>} */
async function request(method, path, body, headers) {
  const tags = [
    ["u", url + path],
    ["method", method],
    ...(body ? [["payload", digest("sha256", body)]] : []),
  ];
  const authorization = `Nostr ${btoa(JSON.stringify(sign(27235, tags, "")))}`;
  const reply = await fetch(url + path, {
    method,
    body,
    headers: { authorization, ...headers },
  });
  assert(reply.ok, `${method} ${path}: ${await reply.clone().text()}`);
  return reply;
}

/** @type {(ecdh: import("node:crypto").ECDH, label: string, plain: Buffer) => Buffer} */
function seal(ecdh, label, plain) {
  const key = hkdfSync(
    "sha256",
    ecdh.computeSecret(`02${getPublicKey(secret)}`, "hex"),
    "",
    label,
    32,
  );
  const nonce = randomBytes(12);
  const cipher = createCipheriv("chacha20-poly1305", Buffer.from(key), nonce, {
    authTagLength: 16,
  });
  return Buffer.concat([
    nonce,
    cipher.update(plain),
    cipher.final(),
    cipher.getAuthTag(),
  ]);
}

const socket = new WebSocket(`${url.replace("http", "ws")}/api/backup/ws`);
const incoming = on(socket, "message");
const heard = async () => JSON.parse((await incoming.next()).value[0]);
await once(socket, "open");

socket.send(
  message("invite", [["callsign", callsign]], "Room for my backups?"),
);
assert.equal(JSON.parse((await heard()).event.content).accepted, false);
console.log(JSON.stringify({ callsign }));
const answer = await heard();
assert(answer.type === "backup_invite_response" && verifyEvent(answer.event));
assert(
  answer.event.tags.some(
    ([name, value]) => name === "client" && value === npub,
  ),
);
assert.equal(JSON.parse(answer.event.content).max_storage_bytes, 2 ** 30);

const contents = {
  "chat/hello.txt": Buffer.from("hello from Node\n"),
  "photo.bin": randomBytes(300000),
};
const totals = { total_files: 2, total_bytes: 300016 };
socket.send(message("start", [["snapshot_id", day]], JSON.stringify(totals)));
const { type, accepted, upload_url } = await heard();
assert(type === "backup_start_ack" && accepted);
socket.close();

const files = [];
const blobs = [];
for (const [path, content] of Object.entries(contents)) {
  const ephemeral = createECDH("secp256k1");
  const blob = Buffer.concat([
    ephemeral.generateKeys(null, "compressed"),
    seal(ephemeral, "geogram-backup-file", content),
  ]);
  const sha1 = digest("sha1", content);
  files.push({
    path,
    sha1,
    size: content.length,
    encrypted_size: blob.length,
    encrypted_name: `${sha1.slice(0, 8)}.enc`,
  });
  blobs.push(blob);
  await request("PUT", `${upload_url}/${files.at(-1).encrypted_name}`, blob);
}

const own = createECDH("secp256k1");
own.setPrivateKey(secret);
const manifest = seal(
  own,
  "geogram-backup-manifest",
  Buffer.from(JSON.stringify({ version: "1.0", snapshot_id: day, files })),
);
const complete = message(
  "complete",
  [["snapshot_id", day]],
  JSON.stringify({ status: "complete", ...totals }),
  { manifest: manifest.toString("base64") },
);
const receipt = await (
  await fetch(`${url}/api/backup/message`, { method: "POST", body: complete })
).json();
assert(receipt.accepted && verifyEvent(receipt.event));

const base = `/api/backup/clients/${callsign.toLowerCase()}/snapshots`;
const bytes = async (path, headers) =>
  Buffer.from(
    await (await request("GET", path, undefined, headers)).arrayBuffer(),
  );
const [listed] = (await (await request("GET", base)).json()).snapshots;
assert.deepEqual(
  [listed.snapshot_id, listed.status, listed.total_files, listed.total_bytes],
  [day, "complete", 2, 300016],
);
assert.deepEqual(await bytes(`${base}/${day}`), manifest);
assert.deepEqual(
  await bytes(`${base}/${day}/files/${files[0].encrypted_name}`),
  blobs[0],
);
assert.deepEqual(
  await bytes(`${base}/${day}/files/${files[1].encrypted_name}`, {
    range: "bytes=10-19",
  }),
  blobs[1].subarray(10, 20),
);
console.log(JSON.stringify({ snapshot_id: day }));
