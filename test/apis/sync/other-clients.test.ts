// What Volt's Rust crates and a public agent library rely on. test/interop/rust.test.ts runs one of the crates itself.

import { createPrivateKey } from "node:crypto";
import { once } from "node:events";
import { expect, onTestFinished, test } from "vitest";
import { WebSocket } from "ws";
import * as Y from "yjs";
import { deriveDid } from "../../../src/base/crypto/did.js";
import { generateSigningKey, privateKeyPem, rawPublicKey } from "../../../src/base/crypto/keys.js";
import { SyncAPI, VoltAPI } from "../../../src/client/index.js";
import { createSynapse, refused } from "../../support/calls.js";
import { clientFor, reach, ways } from "../../support/nodes.js";

const id = "2b9d6bcd-bbfd-4b2d-9b5d-ab8dfbbd4bed";

test("a key after a dot may begin with a digit and hold hyphens, and a filter's numbers stay numbers", async () => {
  const { owner } = await reach("direct");
  const synapse = await createSynapse(owner);
  const get = (path) => owner.documents.get(synapse, "doc", path);
  await owner.documents.set(synapse, "doc", `$.tasks.${id}`, { size: 1.5, 12: "twelve", "a.1-b": true });
  expect(Object.keys(await get("$.tasks"))).toEqual([id]);
  expect(await get(`$.tasks.${id}.12`)).toBe("twelve");
  expect(await get(`$.tasks.${id}['a.1-b']`)).toBe(true);
  expect(await owner.documents.delete(synapse, "doc", `$..${id}.size`)).toBe(true);
  expect(await owner.documents.delete(synapse, "doc", "$.tasks[?@['12'] != 1.5]")).toBe(true);
});

test("objects are Y.Maps unless the write or its synapse asks for plain ones", async () => {
  const { owner } = await reach("direct");
  const sync = owner.service(SyncAPI);
  const attribute = [
    { attributeId: "volt:synapse-plain-values", value: [{ value: { case: "boolean", value: true } }] },
  ];
  const asking = (await sync.saveSynapse({ create: true, resource: { name: "plain", attribute } })).resource.id;
  async function stored(synapseId, plain) {
    const write = (path, value) =>
      sync.writeSynapsePath({ synapseId, documentId: "doc", path, json: JSON.stringify(value), plain });
    await write(`$.tasks.${id}`, { credential: { roles: ["a"] } });
    await write(`$.tasks.${id}.credential.roles[1]`, "b");
    const doc = new Y.Doc({ guid: "doc" });
    await (await owner.documents.sync(synapseId, doc)).close();
    return doc.getMap("tasks").get(id);
  }
  expect(await stored(await createSynapse(owner), false)).toBeInstanceOf(Y.Map);
  for (const task of [await stored(await createSynapse(owner), true), await stored(asking, false)])
    expect(task.credential).toEqual({ roles: ["a", "b"] });
});

test('a missing alias is "not found", and can then be saved with its "@"', async () => {
  const { owner } = await reach("direct");
  await refused(owner.resources.get("@tasks"), "NotFound", "not found");
  await owner.service(SyncAPI).saveSyncDatabase({ create: true, resource: { name: "tasks", alias: ["@tasks"] } });
  expect((await owner.resources.get("@tasks")).alias).toEqual(["tasks"]);
});

test.for(ways)("a public key in a PEM of its bare 32 bytes joins as that key (%s)", async (way) => {
  const { volt } = await reach(way);
  const key = privateKeyPem(generateSigningKey());
  const pemOf = (bytes) => `-----BEGIN PUBLIC KEY-----\n${bytes.toString("base64")}\n-----END PUBLIC KEY-----\n`;
  const api = clientFor({ volt, credential: { key } }).service(VoltAPI);
  const joinWith = (value) =>
    api.authenticate({ clientName: "rust", clientIdentifier: { case: "didPublicKey", value } });
  const { identityDid } = await joinWith(pemOf(rawPublicKey(createPrivateKey(key))));
  expect(identityDid).toBe(deriveDid(createPrivateKey(key)));
  await refused(joinWith(pemOf(Buffer.alloc(32))), "InvalidArgument", "Ed25519");
});

test("a WebSocket that sends an empty message stays open, and is not pinged", async () => {
  const { node } = await reach("direct", { limits: { keepaliveMs: 200 } });
  async function open() {
    const socket = new WebSocket(`${node.volt.http_address.replace("http", "ws")}/api`);
    onTestFinished(() => socket.terminate());
    await once(socket, "open");
    return socket;
  }
  const [rust, pings] = [await open(), []];
  rust.send(Buffer.of());
  const other = await open();
  await once(other, "ping");
  rust.on("ping", () => pings.push("ping"));
  for (let count = 0; count < 3; count++) await once(other, "ping");
  expect([pings, rust.readyState]).toEqual([[], WebSocket.OPEN]);
});
