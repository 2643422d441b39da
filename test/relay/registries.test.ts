import { randomUUID } from "node:crypto";
import { expect, test } from "vitest";
import { deriveDid } from "../../src/base/crypto/did.js";
import { didDocument } from "../../src/base/crypto/did-document.js";
import { generateSigningKey, signText } from "../../src/base/crypto/keys.js";
import { SsiAPI } from "../../src/client/index.js";
import { setParameters } from "../support/calls.js";
import { clientFor, code, guestOf, newNode } from "../support/nodes.js";
import { addRelay, logged, statusOf } from "../support/relays.js";

async function member(relay, switches) {
  const node = await newNode({ limits: { registrySyncMs: 50 } });
  const owner = clientFor(node.owner);
  await addRelay(owner, relay.volt, { challenge: code, ...switches });
  await node.attached();
  return { node, api: owner.service(SsiAPI) };
}

async function sharingRelay() {
  const relay = await newNode({ relay: "closed" });
  await setParameters(clientFor(relay.owner), { enableDidRegistry: true });
  return relay;
}

async function register(api, [first, ...others], create = true, did = deriveDid(first)) {
  const document = didDocument(did, [first, ...others]);
  await api.registerDIDDocument({ create, didUpdate: { document }, updateSignature: signText(first, document) });
  return { did, document };
}

const resolve = (api, did) =>
  api.resolveDID({ did }).then(
    ({ didDocument }) => didDocument,
    () => "unknown",
  );

test("DID documents and their changes travel between the nodes that sync with a relay, and to no other", async () => {
  const relay = await sharingRelay();
  const syncing = { "sync-did-registry": true };
  const [one, two, apart] = [await member(relay, syncing), await member(relay, syncing), await member(relay)];
  const [key, guest] = [generateSigningKey(), await guestOf(one.node.volt)];
  const own = await register(apart.api, [generateSigningKey()]);
  const first = await register(one.api, [key]);
  await expect.poll(() => resolve(two.api, first.did)).toBe(first.document);
  const second = await register(two.api, [key, generateSigningKey()], false);
  await expect.poll(() => resolve(one.api, first.did)).toBe(second.document);

  const unknown = [resolve(apart.api, first.did), resolve(two.api, own.did), resolve(two.api, guest.identityId)];
  expect(await Promise.all(unknown)).toEqual(["unknown", "unknown", "unknown"]);
  expect((await statusOf(two.node)).uplinks[0].connection.didRegistrySyncId).toBeGreaterThan(0n);
});

test("a relay cannot claim an id that is not derived from a key, but passes on its changes", async () => {
  const relay = await sharingRelay();
  const [{ api }, relays] = [
    await member(relay, { "sync-did-registry": true }),
    clientFor(relay.owner).service(SsiAPI),
  ];
  const [key, unknown, known] = [generateSigningKey(), `did:volt:${randomUUID()}`, `did:volt:${randomUUID()}`];
  await register(relays, [generateSigningKey()], true, unknown);
  const first = await register(api, [key], true, known);
  await expect.poll(() => resolve(relays, known)).toBe(first.document);
  const second = await register(relays, [key, generateSigningKey()], false, known);
  await expect.poll(() => resolve(api, known)).toBe(second.document);
  expect(await resolve(api, unknown)).toBe("unknown");
});

test("a relay that does not share its registry is named in the status, and still relays", async () => {
  const { node } = await member(await newNode({ relay: "closed" }), { "sync-did-registry": true });
  await expect.poll(() => logged(node, "was not synced")).toBe(1);
  expect((await statusOf(node)).uplinks).toMatchObject([
    { connection: { connected: true }, lastError: expect.stringContaining("enable_did_registry") },
  ]);
});

test("a credential that is revoked on the relay stops counting on the nodes that follow it", async () => {
  const relay = await sharingRelay();
  const follower = await member(relay, { "sync-did-registry": true, "sync-vc-registry": true });
  const other = await member(relay, { "sync-did-registry": true });
  const issuer = clientFor(relay.owner).service(SsiAPI);
  const subjectJson = JSON.stringify({ id: follower.node.volt.id });
  const issued = await issuer.saveCredential({ verifiableCredential: { type: ["Staff"], subjectJson } });
  const credential = { case: "verifiablePresentation", value: { credential: [issued.json] } };
  const problemOn = async ({ api }) => (await api.parseCredential({ credential })).verifiableCredential[0].problem;
  for (const each of [follower, other]) await expect.poll(() => problemOn(each)).toBe("");
  await issuer.saveCredential({ verifiableCredential: { id: issued.id, status: "revoked" } });
  await expect.poll(() => problemOn(follower)).toContain("revoked");
  expect(await problemOn(other)).toBe("");
});
