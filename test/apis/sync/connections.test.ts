import { randomBytes } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import * as Y from "yjs";
import {
  CopyResourceMode,
  DocumentAPI,
  Kind,
  SynapseDocumentState,
  SyncAPI,
  VoltAPI,
} from "../../../src/client/index.js";
import { all, create, createSynapse, drain, MiB, refused, setParameters, share } from "../../support/calls.js";
import { connectionOf, connectSites, documentOn, newSite } from "../../support/documents.js";
import { forwarder } from "../../support/forwarder.js";
import { code, guestOf, newNode } from "../../support/nodes.js";

const twoSites = (settings) => Promise.all([newSite(settings), newSite(settings)]);
const on = (site, id) => documentOn(site.owner, "@shared", id);
const describeOn = ({ owner, doc }) => owner.service(DocumentAPI).describeDocument(doc.address);
const connect = (client, fields) =>
  client.service(SyncAPI).createSynapseConnection({ localSynapseId: "@shared", remoteSynapseId: "@shared", ...fields });
const errorOf = (site, id) => async () => (await connectionOf(site.owner, id)).lastError;

async function connectOverLink(from, to) {
  const link = await forwarder(to.node.volt.address);
  const id = await connectSites(from, to, { voltJson: JSON.stringify({ ...to.node.volt, address: link.address }) });
  return { link, id };
}

test.each(["direct", "looked up", "relayed", "relay looked up"])(
  "%s: documents, metadata and blobs go both ways, those from before and those that come later",
  async (way) => {
    const relay = way.startsWith("relay") && (await newNode({ relay: "open" }));
    const [a, b] = [await newSite(), await newSite({ via: relay ? [relay.volt] : [] })];
    await b.node.attached();
    const { id: remoteVoltIdentity, address, ca_pem, http_address } = b.node.volt;
    const fields = {
      direct: { remoteVoltAddress: address, remoteVoltCa: ca_pem },
      "looked up": { remoteVoltHttpAddress: http_address },
      relayed: { remoteVoltCa: ca_pem, relayAddress: relay.volt?.address, relayCa: relay.volt?.ca_pem },
      "relay looked up": { remoteVoltCa: ca_pem, relayHttpAddress: relay.volt?.http_address },
    }[way];
    const blobs = [];
    async function fill(site, name) {
      await on(site, name).declare({ m: ["map", { maxProperties: 1 }] });
      await on(site, name).set("$.m.by", name);
      await site.doc.set(`$.m.${name}`, name);
      const bytes = randomBytes(MiB);
      const blobHash = await site.owner.documents.putBlob("@shared", bytes);
      await on(site, `${name} blob`).declare({ file: "blob" }, { blobHash });
      blobs.push([name, blobHash, bytes]);
    }
    const statesOf = (site) =>
      Promise.all(blobs.flatMap(([name]) => [name, `${name} blob`]).map((id) => on(site, id).state()));
    await Promise.all([fill(a, "a1"), fill(b, "b1")]);
    await connectSites(a, b, { remoteVoltIdentity, ...fields });
    expect(await statesOf(a)).toEqual(await statesOf(b));
    await Promise.all([fill(a, "a2"), fill(b, "b2")]);

    for (const site of [a, b]) {
      await expect
        .poll(async () => (await statesOf(site)).map(({ state }) => state))
        .toEqual(Array(8).fill(SynapseDocumentState.READY));
      await expect.poll(site.doc.json).toEqual({ m: { a1: "a1", b1: "b1", a2: "a2", b2: "b2" } });
      for (const [name, hash, bytes] of blobs) {
        expect(bytes.equals(Buffer.concat(await all(site.owner.documents.getBlob("@shared", hash))))).toBe(true);
        await refused(on(site, name).set("$.m.more", 1), "InvalidArgument", "maxProperties");
      }
    }
  },
);

test("a connection lies in its synapse and the connection folder, survives restarts, and sends only the difference", async () => {
  const [a, b] = await twoSites();
  await a.doc.set("$.m.large", randomBytes(MiB).toString("hex"));
  await a.owner.documents.putBlob("@shared", randomBytes(MiB));
  await Promise.all(Array.from({ length: 100 }, (_, n) => on(a, `small ${n}`).set("$.list[0]", n)));
  const { link, id } = await connectOverLink(a, b);
  expect(await all(b.owner.service(DocumentAPI).listDocuments(b.doc.address))).toHaveLength(101);
  for (const folder of ["@shared", "/connection"]) {
    const children = await a.owner.resources.children(await a.owner.resources.idOf(folder));
    expect(children).toMatchObject([{ id, kind: [Kind.synapseConnection] }]);
  }

  await b.stop();
  await expect
    .poll(() => connectionOf(a.owner, id))
    .toMatchObject({ state: "connecting", lastError: expect.stringMatching(/./) });
  await a.doc.set("$.m.a", 1);
  await a.stop();
  await b.resume();
  await b.doc.set("$.m.b", 2);
  const bytesBefore = link.bytes;
  await a.resume();
  await expect
    .poll(() => connectionOf(a.owner, id))
    .toEqual({ state: "in step", lastError: "", remoteNodeId: b.node.volt.id, remoteSynapseId: "@shared" });
  expect([await b.doc.get("$.m.a"), await a.doc.get("$.m.b")]).toEqual([1, 2]);
  expect(link.bytes - bytesBefore).toBeLessThan(60_000);

  expect((await connect(a.owner, { voltJson: JSON.stringify(b.node.volt) })).resource.id).toBe(id);
  await a.doc.api.deleteSynapseConnection({ synapseConnectionId: id });
  await expect.poll(() => b.node.openCalls).toBe(0);
  expect(await a.owner.resources.children(await a.owner.resources.idOf("/connection"))).toEqual([]);
});

test("in a ring an edit reaches each node once, and then the links fall silent", async () => {
  const sites = [...(await twoSites()), await newSite()];
  const links = await Promise.all(sites.map(async (site, n) => (await connectOverLink(site, sites[(n + 1) % 3])).link));
  const watches = await Promise.all(sites.map((site) => site.doc.watch("$.m.*")));
  await sites[1].doc.declare({ m: "map" });
  for (let n = 0; n < 30; n++) await sites[n % 3].doc.set(`$.m.k${n}`, n);
  await expect.poll(() => watches.map(({ seen }) => seen.length)).toEqual([30, 30, 30]);
  const bytes = () => links.reduce((sum, link) => sum + link.bytes, 0);
  await expect.poll(async () => -bytes() + (await sleep(300).then(bytes))).toBe(0);
  expect(new Set(await Promise.all(sites.map(async ({ doc }) => (await doc.state()).hash))).size).toBe(1);
});

test("edits that are valid apart and invalid together converge, are flagged on both nodes, and can be mended", async () => {
  const [a, b] = await twoSites();
  await a.doc.declare({ crew: ["array", { maxItems: 2 }], notes: "map" });
  await a.doc.set("$.crew", ["first"]);
  const id = await connectSites(a, b);
  await a.doc.api.deleteSynapseConnection({ synapseConnectionId: id });
  await expect.poll(() => b.node.openCalls).toBe(0);
  await Promise.all([a.doc.set("$.crew[1]", "a"), b.doc.set("$.crew[1]", "b")]);
  await connectSites(a, b);

  expect([await a.doc.json(), (await a.doc.get("$.crew")).length]).toEqual([await b.doc.json(), 3]);
  for (const site of [a, b])
    expect((await describeOn(site)).violation).toBe("$.crew must NOT have more than 2 items (maxItems)");
  await a.doc.set("$.notes.elsewhere", "still writable");
  await refused(a.doc.set("$.crew[0]", "renamed"), "InvalidArgument", "maxItems");
  await b.doc.delete("$.crew[0]");
  await expect.poll(async () => (await describeOn(a)).violation).toBe("");
});

test("of two changes of metadata that were made apart, the later wins on both nodes, a deletion too", async () => {
  let aheadMs = 0;
  const [a, b] = [await newSite(), await newSite({ now: () => Date.now() + aheadMs })];
  await a.doc.declare({ early: "map" });
  await on(b, "gone").declare({ m: "map" });
  await on(a, "gone").declare({ m: "map" });
  aheadMs = 30_000;
  await b.doc.declare({ late: "map" });
  await b.doc.api.deleteSynapseDocumentMetadata(on(b, "gone").address);
  await connectSites(a, b);
  expect([await a.doc.json(), (await on(a, "gone").state()).state]).toEqual([
    { late: {} },
    SynapseDocumentState.DELETED,
  ]);
  // Whatever its own clock says, a node's change follows what it has seen.
  await a.doc.declare({ last: "map" });
  await expect.poll(b.doc.json).toEqual({ last: {} });
});

test("a slow link queues only so much, and catches up by difference", async () => {
  const [a, b] = await twoSites({ limits: { maxReplicationBacklogBytes: 100_000 } });
  await a.doc.set("$.m.a", "");
  const { link } = await connectOverLink(a, b);
  const [goOn, bytesBefore] = [link.stall(), link.bytes];
  for (let round = 0; round < 60; round++) await a.doc.set("$.m.a", `${round}`.padEnd(MiB / 2));
  goOn();
  await expect.poll(async () => Number(await b.doc.get("$.m.a"))).toBe(59);
  expect(link.bytes - bytesBefore).toBeLessThan(10 * MiB);
});

test("a document is announced until its content comes, and a peer's bad step is refused", async () => {
  const { owner, doc } = await newSite();
  async function replicate(...steps) {
    const stream = await owner.service(DocumentAPI).replicate();
    stream.post({ synapseId: "@shared" });
    for (const step of steps) stream.post({ step: { step } });
    return stream;
  }
  const [hash, roots] = ["A".repeat(43), [{ name: "m", type: "map" }]];
  const head = (value) => ({
    case: "head",
    value: { documentId: "doc", hash, metadata: { roots, time: 1n }, ...value },
  });
  await replicate(head());
  await expect.poll(doc.state).toMatchObject({ state: SynapseDocumentState.ANNOUNCED, hash, localHash: "" });
  for (const [step, cause] of [
    [head({ documentId: "a\0b" }), "document_id"],
    [head({ metadata: { roots, time: 2n ** 60n } }), "metadata.time"],
    [head({ metadata: { roots: [{ ...roots[0], jsonSchema: "{" }], time: 2n } }), "not a usable JSON Schema"],
    [{ case: "update", value: { documentId: "doc", chunk: Uint8Array.of(1, 2), complete: true } }, "V2 encoding"],
    [{ case: "blobBlock", value: { hash, size: 1n, block: Uint8Array.of(1) } }, "blob_block"],
    [{ case: "blobOffer", value: "../x" }, "base64url"],
  ]) {
    await refused(drain(await replicate(step)), "InvalidArgument", cause);
  }
  expect(await doc.json()).toEqual({ m: {} });
});

test("a connection says what it lacks on the other node: approval, a right on all of the synapse, or room", async () => {
  const [a, b] = await twoSites();
  await a.owner.documents.putBlob("@shared", randomBytes(2000));
  await setParameters(b.owner, { fileQuota: [{ identityDid: b.owner.identityId, maxBytes: 1000n }] });
  const voltJson = JSON.stringify(b.node.volt);
  const { id } = (await connect(a.owner, { voltJson })).resource;
  await expect.poll(errorOf(a, id)).toContain("voltmesh approve");
  await connect(a.owner, { voltJson, challengeCode: code });
  await expect.poll(errorOf(a, id)).toContain("you lack volt:resource-write");
  const peer = { identityId: a.node.volt.id };
  await share(b.owner, "@shared", peer, "write");
  await expect.poll(errorOf(a, id)).toContain("file_quota");
  await setParameters(b.owner, { fileQuota: [] });
  await expect.poll(errorOf(a, id)).toBe("");
  await share(b.owner, "@shared", peer, "database-read", {
    deny: true,
    extra: "volt:resource-sync-document-id|secret",
  });
  await expect.poll(errorOf(a, id)).toContain("you lack volt:database-write");
});

test("only the privileged make a node dial, no copy or save does, and it stops when its maker's right goes", async () => {
  const [a, b] = await twoSites();
  const [guest, link] = [await guestOf(a.node.volt), await forwarder(b.node.volt.address)];
  const fields = { voltJson: JSON.stringify({ ...b.node.volt, address: link.address }), challengeCode: code };
  await refused(
    connect(guest, { ...fields, localSynapseId: await createSynapse(guest) }),
    "PermissionDenied",
    "volt:create-synapse-connection",
  );
  await share(a.owner, a.node.volt.id, guest, "volt:api-call", { extra: "volt:create-synapse-connection" });
  await refused(connect(guest, fields), "PermissionDenied", "volt:resource-write");
  expect(link.connections).toBe(0);

  for (const action of ["write", "create"]) await share(a.owner, "@shared", guest, action);
  const id = await connectSites({ ...a, owner: guest }, b, fields);
  const api = a.owner.service(VoltAPI);
  const { resource: copy } = await api.copyResource({
    resourceId: id,
    toResourceId: a.owner.identityId,
    mode: CopyResourceMode.COPY,
  });
  expect((await connectionOf(a.owner, copy.id)).state).toBeUndefined();
  await refused(
    a.doc.api.deleteSynapseConnection({ synapseConnectionId: copy.id }),
    "FailedPrecondition",
    "not a synapse connection",
  );
  await refused(create(a.owner, "child", { parent: id }), "FailedPrecondition", "holds nothing");
  await api.deleteAccess({ resourceId: a.node.volt.id });
  await expect.poll(errorOf(a, id)).toContain("may no longer do so");
  await expect.poll(() => b.node.openCalls).toBe(0);

  await api.deleteResource({ resourceId: "@shared", recursive: true });
  await refused(api.getResource({ resourceId: id }), "NotFound");
});

test("a connection that could not work is refused by name", async () => {
  const [a, b] = await twoSites();
  const { id, ca_pem: remoteVoltCa, address: remoteVoltAddress, http_address: remoteVoltHttpAddress } = b.node.volt;
  const whole = { remoteVoltCa, remoteVoltAddress };
  for (const [fields, codeName, cause] of [
    [{ remoteVoltIdentity: id, remoteVoltAddress }, "InvalidArgument", "remote_volt_ca or remote_volt_http_address"],
    [{ remoteVoltCa }, "InvalidArgument", "address"],
    [{ ...whole, remoteVoltCa: "pem" }, "InvalidArgument", "remote_volt_ca"],
    [{ ...whole, remoteVoltIdentity: a.node.volt.id }, "InvalidArgument", "does not belong"],
    [
      { remoteVoltHttpAddress, remoteVoltIdentity: a.node.volt.id },
      "InvalidArgument",
      "must be the DID of the node at",
    ],
    [{ remoteVoltHttpAddress: "file:///x" }, "InvalidArgument", "HTTP URL"],
    [{ ...whole, remoteSynapseId: "" }, "InvalidArgument", "remote_synapse_id"],
    [{ ...whole, localSynapseId: a.owner.identityId }, "FailedPrecondition", "not a synapse"],
    [{ ...whole, remoteIdentity: a.owner.identityId }, "Unimplemented", "remote_identity"],
    [{ voltJson: JSON.stringify(a.node.volt) }, "InvalidArgument", "another node"],
  ]) {
    await refused(connect(a.owner, fields), codeName, cause);
  }
  await setParameters(b.owner, { discoverable: false });
  await refused(
    connect(a.owner, { remoteVoltHttpAddress, remoteVoltIdentity: id }),
    "FailedPrecondition",
    "discoverable",
  );
});

test("an update that waited on one node for another node's reaches that node too", async () => {
  const [a, b] = await twoSites();
  await connectSites(a, b);
  const [y, updates] = [new Y.Doc(), []];
  y.on("updateV2", (update) => updates.push(update));
  y.getText("text").insert(0, "one");
  y.getText("text").insert(3, " two");
  const give = async ({ owner }, ...given) => {
    const doc = new Y.Doc({ guid: "doc" });
    for (const update of given) Y.applyUpdateV2(doc, update);
    await (await owner.documents.sync("@shared", doc)).close();
  };
  await a.doc.set("$.m.a", 1);
  await expect.poll(b.doc.json).toEqual({ m: { a: 1 } });
  // After a restart the hashes agree, so no edits flow from a to b.
  await b.stop();
  await give(a, updates[1]);
  await b.resume();
  await expect.poll(() => b.node.openCalls).toBe(1);
  await give(b, updates[0]);
  await expect.poll(() => b.doc.get("$.text")).toBe("one two");
});
