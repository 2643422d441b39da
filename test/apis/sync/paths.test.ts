import { isDeepStrictEqual } from "node:util";
import { describe, expect, test } from "vitest";
import * as Y from "yjs";
import { DocumentAPI, SynapsePathUpdateType, VoltAPI } from "../../../src/client/index.js";
import { all, drain, MiB, refused, share } from "../../support/calls.js";
import { documentOn, newDocument, replay } from "../../support/documents.js";
import { clientFor, newNode, ways } from "../../support/nodes.js";
import { needData } from "../../support/outside.js";

const only = (id) => ({ extra: `volt:resource-sync-document-id|${id}` });

async function startWatch(doc, start) {
  const stream = await doc.api.watchSynapsePath();
  stream.post({ payload: { case: "start", value: start } });
  return stream;
}

describe.each(ways)("%s", (way) => {
  test("a program with no Yjs and one with it read, write and watch the same data", async () => {
    const { doc } = await newDocument(way);
    const provider = await doc.provide();
    const { seen } = await doc.watch("$.ships[*].lat");
    await doc.set('$.ships["Atlantic Star"]', { lat: 50, crew: ["Åsa"] });
    await doc.set("$.log", "día 1");
    await expect.poll(() => provider.doc.getText("log").toString()).toBe("día 1");

    const ship = provider.doc.getMap("ships").get("Atlantic Star");
    ship.get("crew").push(["語"]);
    ship.set("lat", 51);
    provider.doc.getArray("ports").push([{ name: "Bergen" }]);
    await provider.saved();
    expect(await doc.json()).toEqual({
      ships: { "Atlantic Star": { lat: 51, crew: ["Åsa", "語"] } },
      log: "día 1",
      ports: [{ name: "Bergen" }],
    });
    await doc.delete("$.ships[?@.lat > 50]");
    const place = { watchPath: "$.ships[*].lat", path: '$.ships["Atlantic Star"].lat' };
    await expect
      .poll(() => seen)
      .toEqual([
        { ...place, type: "add", value: 50 },
        { ...place, type: "update", previous: 50, value: 51 },
        { ...place, type: "delete", previous: 51 },
      ]);
  });

  test("a watch begins with what matches, numbers each edit's updates, outlives a half-close, and ends on stop", async () => {
    const { doc } = await newDocument(way);
    await doc.set("$.m", { a: 1, b: 2 });
    const [stopped, halfClosed] = [
      await startWatch(doc, { ...doc.older, path: ["$.m.*"] }),
      await startWatch(doc, { ...doc.address, path: ["$.m.a"] }),
    ];
    halfClosed.end();
    await halfClosed.read();
    const first = [await stopped.read(), await stopped.read()];
    await doc.set("$.m", { a: 3 });
    stopped.post({ payload: { case: "stop", value: true } });
    const brief = ({ result: { value } }) =>
      `${SynapsePathUpdateType[value.updateType]} ${value.eventPath} ${value.index}/${value.total}`;
    expect([...first, ...(await drain(stopped))].map(brief)).toEqual([
      "ADD $.m.a 0/2",
      "ADD $.m.b 1/2",
      "DELETE $.m.b 0/2",
      "UPDATE $.m.a 1/2",
    ]);
    expect((await halfClosed.read()).result.value).toMatchObject({ value: "3", previousValue: "1" });
  });
});

test("each case of the RFC 9535 suite is refused, or gives the right matches, when read and when watched", async (context) => {
  const { tests } = needData(context, "jsonpath-cts/cts.json");
  const { doc, owner } = await newDocument();
  await doc.set(
    "$.cases",
    tests.map(({ document }) => document ?? null),
  );
  const plain = (value) => JSON.parse(JSON.stringify(value));
  let watched = 0;
  for (const [index, { name, selector: path, invalid_selector, result, results = [result] }] of tests.entries()) {
    const at = `$.cases[${index}]`;
    const reading = owner.service(DocumentAPI).readPath({ ...doc.address, path, at });
    if (invalid_selector) {
      await refused(reading, "InvalidArgument", "is not a JSONPath");
      await refused(doc.watch(path), "InvalidArgument", "is not a JSONPath");
      continue;
    }
    const isRight = (texts) =>
      results.some((each) =>
        isDeepStrictEqual(
          plain(each),
          texts.map((text) => JSON.parse(text)),
        ),
      );
    expect(isRight((await reading).matches.map(({ json }) => json)), name).toBe(true);
    if (path.includes("$", 1)) continue;
    const stream = await startWatch(doc, { ...doc.address, path: [at + path.slice(1)] });
    stream.post({ payload: { case: "stop", value: true } });
    expect(isRight((await drain(stream)).map(({ result: { value } }) => value.value)), name).toBe(true);
    watched++;
  }
  expect([tests.length, watched > 400]).toEqual([703, true]);
});

test("writes make the way to their place, append, count from the end, and last through a restart", async () => {
  const { doc, node } = await newDocument();
  const { seen } = await doc.watch("$.*");
  expect(await doc.json()).toEqual({});
  await doc.set("$.a.b[0].c", 1);
  await doc.set("$.a.b[1]", null);
  await doc.set("$.a.b[-1].d", true);
  await doc.set("$.a.__proto__", { constructor: 1 });
  await doc.set("$.list", [1, 2, 3, 4]);
  for (const [name, value] of Object.entries({ noMembers: {}, noItems: [], noText: "", gone: { x: 1 } }))
    await doc.set(`$.${name}`, value);
  expect([await doc.delete("$.list[0,2]"), await doc.delete("$.gone"), await doc.delete("$.a.missing.x")]).toEqual([
    true,
    true,
    false,
  ]);
  expect(await doc.set("$.list", [2, 4])).toBe(false);
  const expected = JSON.parse(
    '{"a": {"b": [{"c": 1}, {"d": true}], "__proto__": {"constructor": 1}}, "list": [2, 4], "noMembers": {}, "noItems": [], "noText": ""}',
  );
  await expect.poll(() => JSON.stringify(replay(seen))).toBe(JSON.stringify(expected));
  await node.close();
  const again = documentOn(clientFor((await newNode({ dataDir: node.dataDir })).owner), doc.synapseId);
  expect(await again.json()).toEqual(expected);
});

test("a name with control characters is reached by their escapes, and never by the characters themselves", async () => {
  const { doc } = await newDocument();
  await doc.set("$.m['\\u001b\\u0000\\\\u0001']", 1);
  expect(await doc.json()).toEqual({ m: { "\u001b\u0000\\u0001": 1 } });
  await expect(doc.set("$.m['\u001b']", 1)).rejects.toThrow("is not a JSONPath");
});

test("a bad write is refused by its cause, and changes nothing", async () => {
  const { doc } = await newDocument();
  await doc.set("$", { m: { n: 1, list: [1] }, t: "text" });
  const before = await doc.json();
  for (const [path, json, code, cause] of [
    ["m.n", "1", "InvalidArgument", 'begin with "$"'],
    ["$.m.*", "1", "InvalidArgument", "several places"],
    ["$.m.n", "hello", "InvalidArgument", "not JSON"],
    ["$.m.n", "", "InvalidArgument", "json is required"],
    ["$.m.n", "[9007199254740993]", "InvalidArgument", "a double cannot hold"],
    ["$.m.n", "1e999", "InvalidArgument", "a double cannot hold"],
    ["$.m.n", '{"\\ud83d": 1}', "InvalidArgument", "surrogate"],
    ["$.m.n", "[".repeat(100_000) + "]".repeat(100_000), "ResourceExhausted", "maxDocumentDepth"],
    [`$.m${".a".repeat(200)}`, "1", "ResourceExhausted", "maxDocumentDepth"],
    [`$.${"a".repeat(5000)}`, "{}", "ResourceExhausted", "maxJsonPathBytes"],
    ["$.count", "1", "InvalidArgument", "use $.data.count"],
    ["$", '{"fine": {}, "t": []}', "FailedPrecondition", "$.t is a text, not an array"],
    ["$", "[]", "InvalidArgument", "object of roots"],
    ["$[0]", "{}", "InvalidArgument", "name of a root"],
    ["$.m.n.x", "1", "FailedPrecondition", "$.m.n is a number"],
    ["$.t[0]", "1", "FailedPrecondition", "$.t is a string"],
    ["$.m.list.x", "1", "FailedPrecondition", "$.m.list is an array"],
    ["$.m[0]", "1", "FailedPrecondition", "$.m is an object"],
    ["$.m.list[2]", "1", "OutOfRange", "[1] appends"],
    ['$["voltmesh:roots"].x', "1", "InvalidArgument", "which the node keeps"],
  ]) {
    await refused(doc.api.writeSynapsePath({ ...doc.address, path, json }), code, cause);
  }
  expect(await doc.json()).toEqual(before);
  await doc.api.writeSynapsePath({
    ...doc.older,
    path: "$.m.n",
    json: '["9007199254740993\\"", 1e21, 9007199254740992]',
  });
  expect(await doc.get("$.m.n")).toEqual(['9007199254740993"', 1e21, 2 ** 53]);
});

test("writes that arrive together all land, though some among them are refused", async () => {
  const { doc } = await newDocument();
  await doc.declare({ m: ["map", { additionalProperties: { type: "integer" }, required: ["kept"] }] });
  await doc.set("$.m.kept", 0);
  const writes = Array.from({ length: 90 }, (_, n) => [
    doc.set(`$.m.k${n}`, n),
    doc.set(`$.m.k${n}`, "bad"),
    doc.delete("$.m.kept"),
  ]);
  const outcomes = await Promise.allSettled(writes.flat());
  expect(outcomes.map(({ status }) => status)).toEqual(writes.flatMap(() => ["fulfilled", "rejected", "rejected"]));
  expect(Object.keys(await doc.get("$.m")).length).toBe(91);
});

test("no pattern stalls, and a path that would run long or match too much is stopped", async () => {
  const { doc, owner } = await newDocument("direct", {
    limits: { maxCheckMs: 1000, maxDocumentJsonBytes: MiB, maxWatchedPaths: 2 },
  });
  await doc.set("$", { list: [`${"a".repeat(5000)}!`], wide: Array.from({ length: 3000 }, (_, n) => n) });
  expect(await owner.documents.query(doc.synapseId, "doc", "$.list[?match(@, '(a+)+')]")).toEqual([]);
  await refused(doc.get("$.wide[?$.wide[?$.wide[?@ < 0]]]"), "ResourceExhausted", "maxCheckMs");
  await refused(doc.get(`$[${Array(300).fill("'list'")}]`), "ResourceExhausted", "maxDocumentJsonBytes");
  await refused(doc.watch(["$.a", "$.b", "$.c"]), "ResourceExhausted", "maxWatchedPaths");
  await refused(doc.watch([]), "InvalidArgument", "start.path is required");

  const [greedy, modest] = [await doc.watch("$.big"), await doc.watch("$.list[1]")];
  await doc.set("$.big", "x".repeat(2 * MiB));
  await refused(greedy.ended, "ResourceExhausted", "maxDocumentJsonBytes");
  await doc.set("$.list[1]", 1);
  await expect.poll(() => modest.seen.length).toBe(1);
});

test("a document that is too deep for JSON still syncs, and its readers are told", async () => {
  const { doc } = await newDocument();
  const [{ ended }, provider] = [await doc.watch("$.m.a"), await doc.provide()];
  let map = provider.doc.getMap("m");
  for (let depth = 0; depth < 200; depth++) map = map.set("a", new Y.Map());
  await provider.saved();
  await refused(ended, "ResourceExhausted", "maxDocumentDepth");
  await refused(doc.json(), "ResourceExhausted", "maxDocumentDepth");
  await doc.set("$.m.a", 1);
  expect(await doc.json()).toEqual({ m: { a: 1 } });
});

test("a watcher that does not read is ended, and holds up no writer", async () => {
  const { doc } = await newDocument("direct", { limits: { maxDocumentBacklogBytes: MiB } });
  const stalled = await startWatch(doc, { ...doc.address, path: ["$.m.a"], confirm: true });
  await stalled.read();
  for (let round = 0; round < 20; round++) await doc.set("$.m.a", String(round % 10).repeat(MiB / 2));
  await refused(drain(stalled), "ResourceExhausted", "fell too far behind");
});

test("rights on a single document reach that one alone, by every method, and end with their rule", async () => {
  const { doc, owner, guest } = await newDocument();
  const other = await guest();
  const [mine, readable, secret] = ["mine", "readable", "secret"].map((id) => documentOn(other, doc.synapseId, id));
  for (const id of ["mine", "readable", "secret"]) await owner.documents.set(doc.synapseId, id, "$.m.a", 1);
  const { versionId } = await doc.api.createSyncDocumentVersion(secret.older);
  const extras = other.service(DocumentAPI);
  await refused(all(extras.listDocuments(doc.address)), "PermissionDenied");
  await share(owner, doc.synapseId, other, "database-write", only("mine"));
  await share(owner, doc.synapseId, other, "database-read", only("readable"));

  await mine.set("$.m.a", 2);
  expect(await readable.get("$.m.a")).toBe(1);
  expect((await all(extras.listDocuments(doc.address))).map(({ documentId }) => documentId)).toEqual([
    "mine",
    "readable",
  ]);
  const hash = await owner.documents.putBlob(doc.synapseId, Buffer.from("blob"));
  for (const attempt of [
    () => readable.set("$.m.a", 2),
    () => readable.delete("$.m"),
    () => readable.declare({ m: "map" }),
    () => readable.api.createSyncDocumentVersion(readable.older),
    ...[secret.json, secret.get, secret.state, () => secret.watch("$")],
    () => extras.describeDocument(secret.address),
    () => secret.api.listSyncDocumentVersions(secret.older),
    () => secret.api.getSyncDocumentVersion({ ...secret.older, versionId }),
    () => secret.api.revertSyncDocumentVersion({ ...secret.older, versionId }),
    () => extras.deleteDocumentVersion({ ...mine.address, versionId }),
    () => all(other.documents.getBlob(doc.synapseId, hash)),
    () => documentOn(other, doc.synapseId, "mine").declare({ b: "blob" }, { blobHash: hash }),
  ]) {
    await refused(attempt(), "PermissionDenied");
  }
  await refused(extras.readPath({ ...mine.address, path: "$", versionId }), "NotFound", "no version");

  const { ended } = await mine.watch("$");
  await owner.service(VoltAPI).deleteAccess({ resourceId: doc.synapseId });
  await refused(ended, "PermissionDenied");
});
