import { createHash, randomBytes } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { Level } from "level";
import { describe, expect, test } from "vitest";
import * as Y from "yjs";
import { CopyResourceMode, DocumentAPI, SynapseDocumentState, VoltAPI } from "../../../src/client/index.js";
import { keyOf, sortable } from "../../../src/core/store/table.js";
import { all, create, createFile, createSynapse, drain, MiB, refused, setParameters } from "../../support/calls.js";
import { documentOn, newDocument } from "../../support/documents.js";
import { contentFiles } from "../../support/files.js";
import { clientFor, newNode, ways } from "../../support/nodes.js";

const hashOf = (bytes) => createHash("sha256").update(bytes).digest("base64url");
const blobIn = async (client, synapseId, hash) => Buffer.concat(await all(client.documents.getBlob(synapseId, hash)));
const save = async (doc, label) => (await doc.api.createSyncDocumentVersion({ ...doc.older, label })).versionId;
const labelsOf = async (doc, page) =>
  (await doc.api.listSyncDocumentVersions({ ...doc.older, ...page })).versions.map(({ label }) => label);

async function put(doc, start, ...blocks) {
  const stream = await doc.api.putSynapseBlob();
  stream.post({ payload: { case: "start", value: { synapseId: doc.synapseId, ...start } } });
  for (const block of blocks) stream.post({ payload: { case: "block", value: Buffer.from(block) } });
  stream.end();
  return (await drain(stream)).map(({ ack, exists }) => [ack, exists]);
}

describe.each(ways)("%s", (way) => {
  test("versions are listed, read and reverted to, through a compaction, and editors and watchers follow", async () => {
    const { doc, owner } = await newDocument(way);
    await doc.set("$", { m: { a: 1 }, text: "first" });
    const first = await save(doc, "one");
    for (const char of "xy") await doc.set("$", { m: { filler: char.repeat(MiB) }, text: "second", later: [1] });
    const second = await save(doc, "two");
    const { info, stateUpdate } = await doc.api.getSyncDocumentVersion({ ...doc.older, versionId: first });
    const then = new Y.Doc();
    Y.applyUpdateV2(then, stateUpdate);
    expect([info.label, info.identity, then.getText("text").toString()]).toEqual(["one", owner.identityId, "first"]);
    const { matches } = await owner.service(DocumentAPI).readPath({ ...doc.address, path: "$.m.a", versionId: first });
    expect(matches).toMatchObject([{ path: "$.m.a", json: "1" }]);

    const [provider, { seen }] = [await doc.provide(), await doc.watch("$.text", { changesOnly: true })];
    await doc.api.revertSyncDocumentVersion({ ...doc.older, versionId: first, label: "back" });
    expect(await doc.json()).toEqual({ m: { a: 1 }, text: "first" });
    await expect
      .poll(() => [provider.doc.getText("text").toString(), seen])
      .toMatchObject(["first", [{ previous: "second", value: "first" }]]);
    expect([await labelsOf(doc), await labelsOf(doc, { offset: 1, limit: 1 })]).toEqual([
      ["back", "two", "one"],
      ["two"],
    ]);

    await doc.declare({ text: ["text", { maxLength: 5 }] });
    await refused(
      doc.api.revertSyncDocumentVersion({ ...doc.older, versionId: second }),
      "InvalidArgument",
      "maxLength",
    );
    await owner.service(DocumentAPI).deleteDocumentVersion({ ...doc.address, versionId: second });
    await refused(doc.api.getSyncDocumentVersion({ ...doc.older, versionId: second }), "NotFound", "no version");
    expect([await labelsOf(doc), await doc.get("$.text")]).toEqual([["back", "one"], "first"]);
    await refused(save(documentOn(owner, doc.synapseId, "typo")), "NotFound", "no document");
  });

  test("a blob is stored once, only if it has its hash and size, and only in its synapse", async () => {
    const { doc, owner } = await newDocument(way);
    const [hash, size, large] = [hashOf("abcd"), 4n, randomBytes(5 * MiB)];
    const has = async (synapseId, wanted) => (await doc.api.hasSynapseBlob({ synapseId, hash: wanted })).exists;
    await refused(put(doc, { hash, size }, "abce"), "DataLoss", "do not have the hash");
    await refused(put(doc, { hash, size }, "abc"), "DataLoss", "3 of 4");
    await refused(put(doc, { hash, size }, "abcde"), "DataLoss", "more than");
    await refused(put(doc, { hash, size: 0n }), "DataLoss", "do not have the hash");
    await refused(put(doc, { hash: `${hash}=`, size }), "InvalidArgument", "base64url");
    expect(await has(doc.synapseId, hash)).toBe(false);
    expect(await put(doc, { hash, size }, "ab", "cd")).toEqual([
      [0, false],
      [2, false],
    ]);
    expect(await put(doc, { hash, size }, "abcd")).toEqual([[0, true]]);
    for (const bytes of [large, Buffer.of()]) {
      const stored = await owner.documents.putBlob(doc.synapseId, bytes);
      expect([await has(doc.synapseId, stored), bytes.equals(await blobIn(owner, doc.synapseId, stored))]).toEqual([
        true,
        true,
      ]);
    }
    const other = await createSynapse(owner);
    expect(await has(other, hash)).toBe(false);
    await refused(blobIn(owner, other, hash), "NotFound", "no blob");
  });
});

test("a document's state goes from absent to draft, ready and deleted, and a watcher is told of each", async () => {
  const { doc, owner } = await newDocument();
  const [picture, blank] = ["picture", "blank"].map((id) => documentOn(owner, doc.synapseId, id));
  await blank.declare({ m: "map" }, { publishHash: true });
  const stream = await doc.api.watchSynapseDocumentState();
  stream.post({ payload: { case: "start", value: { synapseId: doc.synapseId } } });
  async function expectNext(subject, stateName) {
    const { documentId, state, hash, localHash } = (await stream.read()).result.value;
    expect([documentId, SynapseDocumentState[state]]).toEqual([subject.address.documentId, stateName]);
    expect(await subject.state()).toMatchObject({ state, hash, localHash });
    expect(hash).toEqual(stateName === "READY" ? expect.stringMatching(/^[\w-]{43}$/) : "");
    return hash;
  }
  expect(await expectNext(blank, "READY")).toBe(hashOf(Y.encodeSnapshot(Y.snapshot(new Y.Doc()))));
  expect(await doc.state()).toMatchObject({ state: SynapseDocumentState.ABSENT, hash: "", localHash: "" });
  await doc.declare({ m: "map" });
  await expectNext(doc, "DRAFT");
  await doc.set("$.m.a", 1);
  const before = await expectNext(doc, "READY");
  await doc.delete("$.m.a");
  expect(await expectNext(doc, "READY")).not.toBe(before);
  await doc.api.deleteSynapseDocumentMetadata(doc.address);
  await expectNext(doc, "DELETED");

  await refused(picture.declare({ file: "blob" }, { blobHash: hashOf("png") }), "NotFound", "no blob");
  await refused(picture.declare({ m: "map" }, { blobHash: hashOf("png") }), "InvalidArgument", "blob_hash");
  await picture.declare({ file: "blob" });
  await expectNext(picture, "DRAFT");
  await picture.declare(
    { file: "blob" },
    { blobHash: await owner.documents.putBlob(doc.synapseId, Buffer.from("png")) },
  );
  expect(await expectNext(picture, "READY")).toBe(hashOf("png"));
  await refused(picture.set("$.m.a", 1), "FailedPrecondition", "stands for a blob");
  stream.post({ payload: { case: "stop", value: true } });
  expect(await drain(stream)).toEqual([]);
});

test("blobs and versions count against the quota, blobs are encrypted and copied, and all goes with the synapse", async () => {
  const { owner, guest, node } = await newDocument();
  const bob = await guest();
  await setParameters(owner, { fileQuota: [{ identityDid: bob.identityId, maxBytes: 36_000n }] });
  const [doc, bytes] = [documentOn(bob, await createSynapse(bob)), Buffer.from("secret ".repeat(1500))];
  const hash = await bob.documents.putBlob(doc.synapseId, bytes);
  await doc.declare({ text: ["text", { minLength: 1 }] });
  await doc.set("$.text", "x".repeat(10_000));
  await save(doc);
  await refused(save(doc), "ResourceExhausted", "file_quota");
  await refused(bob.documents.putBlob(doc.synapseId, randomBytes(10_000)), "ResourceExhausted", "file_quota");

  await setParameters(owner, { encryptFileStore: true });
  await expect
    .poll(() => contentFiles(node.dataDir).map((path) => readFileSync(path).includes("secret")))
    .toEqual([false]);
  const request = {
    resourceId: doc.synapseId,
    toResourceId: await create(owner, "copies"),
    mode: CopyResourceMode.COPY,
  };
  const copy = documentOn(owner, (await owner.service(VoltAPI).copyResource(request)).resource.id);
  await bob.service(VoltAPI).deleteResource({ resourceId: doc.synapseId });
  expect(await blobIn(owner, copy.synapseId, hash)).toEqual(bytes);
  await refused(copy.set("$.text", ""), "InvalidArgument", "minLength");
  await owner.service(VoltAPI).deleteResource({ resourceId: copy.synapseId });
  await expect.poll(() => contentFiles(node.dataDir)).toEqual([]);
  await createFile(bob, "all of the quota", randomBytes(36_000));
});

test("pieces of a large update that a crash left behind are not part of the next one, and are removed", async () => {
  const { doc, node } = await newDocument();
  await doc.set("$.m.small", 1);
  await node.close();
  const inStore = async (work) => {
    const db = new Level(join(node.dataDir, "store"));
    return work(db).finally(() => db.close());
  };
  const stray = `!document-pieces!${keyOf(doc.synapseId, "doc", sortable(1), sortable(5 * MiB))}`;
  await inStore((db) => db.put(stray, "stray"));
  for (const char of "abc") {
    const again = await newNode({ dataDir: node.dataDir });
    await documentOn(clientFor(again.owner), doc.synapseId).set("$.m.large", char.repeat(1.5 * MiB));
    await again.close();
  }
  // The last compaction left a snapshot of two pieces, and one update of two may follow it.
  const keys = await inStore((db) => db.keys({ gt: "!document-pieces!", lt: '!document-pieces"' }).all());
  expect([keys.includes(stray), keys.length <= 4]).toEqual([false, true]);
  const last = documentOn(clientFor((await newNode({ dataDir: node.dataDir })).owner), doc.synapseId);
  expect(await last.json()).toEqual({ m: { small: 1, large: "c".repeat(1.5 * MiB) } });
});

test("a store of format 2 opens whole, with its documents listed", async () => {
  const { doc, owner, node } = await newDocument();
  for (const id of ["a", "b", "a"]) await owner.documents.set(doc.synapseId, id, "$.list[0]", `${id}${Math.random()}`);
  const before = await owner.documents.get(doc.synapseId, "a");
  await node.close();
  // That format is this one, less the catalog.
  const db = new Level(join(node.dataDir, "store"));
  await db.clear({ gt: "!documents!", lt: '!documents"' });
  await db.put("!meta!format", "2");
  await db.close();
  const upgraded = clientFor((await newNode({ dataDir: node.dataDir })).owner);
  const listed = await all(upgraded.service(DocumentAPI).listDocuments(doc.address));
  expect(listed).toMatchObject(["a", "b"].map((documentId) => ({ documentId, hasContent: true })));
  expect(await upgraded.documents.get(doc.synapseId, "a")).toEqual(before);
});
