import { createServer } from "node:http";
import { describe, expect, onTestFinished, test } from "vitest";
import * as Y from "yjs";
import { DocumentAPI, SynapseDocumentState, SyncState } from "../../../src/client/index.js";
import { drain, refused, share } from "../../support/calls.js";
import { documentOn, newDocument } from "../../support/documents.js";
import { clientFor, newNode, ways } from "../../support/nodes.js";

const ship = {
  type: "object",
  required: ["lat"],
  properties: { lat: { type: "number", maximum: 90 } },
  additionalProperties: false,
};
const roots = {
  ships: ["map", { additionalProperties: ship }],
  crew: ["array", { maxItems: 2 }],
  log: ["text", { maxLength: 5 }],
};

describe.each(ways)("%s", (way) => {
  test("a write or a Yjs update that breaks a schema is refused with its path and rule, and reaches nobody", async () => {
    const { doc, owner } = await newDocument(way);
    await doc.declare(roots);
    await doc.set('$.ships["a b"]', { lat: 1 });
    const [{ seen }, follower] = [await doc.watch("$.*", { changesOnly: true }), await doc.provide()];
    await follower.synced();

    await refused(doc.set('$.ships["a b"].lat', 91), "InvalidArgument", '$.ships["a b"].lat must be <= 90 (maximum)');
    await refused(doc.set('$.ships["a b"].x', 1), "InvalidArgument", 'must NOT have additional properties ("x")');
    await refused(doc.delete("$.ships.*.lat"), "InvalidArgument", "must have required property 'lat' (required)");
    await refused(doc.set("$.log", "too long"), "InvalidArgument", "$.log must NOT have more than 5 characters");
    await refused(doc.set("$.crew", {}), "FailedPrecondition", "is an array, not an object");
    for (const [edit, cause] of [
      [(y) => y.getMap("ships").get("a b").set("lat", "north"), '$.ships["a b"].lat must be number (type)'],
      [(y) => y.getMap("ships").set("plain", {}), "$.ships.plain must have required property"],
      [(y) => y.getArray("crew").push([1, 2, 3]), "$.crew must NOT have more than 2 items (maxItems)"],
      [(y) => y.getArray("ships").push([1]), "$.ships must be used as a map"],
    ]) {
      const y = new Y.Doc({ guid: "doc" });
      const { closed } = await owner.documents.sync(doc.synapseId, y);
      edit(y);
      await refused(closed, "InvalidArgument", cause);
      await refused(owner.documents.sync(doc.synapseId, y), "InvalidArgument", cause);
    }

    await doc.set("$.log", "fine");
    await expect.poll(() => seen.map(({ path }) => path)).toEqual(["$.log"]);
    await expect.poll(() => follower.doc.getText("log").toString()).toBe("fine");
    expect(Y.decodeStateVector(Y.encodeStateVector(follower.doc)).size).toBe(2);
    expect(await doc.json()).toEqual({ ships: { "a b": { lat: 1 } }, crew: [], log: "fine" });
  });
});

test("under a schema, an update that skips one is refused, and a new sync brings both", async () => {
  const { doc, owner } = await newDocument();
  await doc.declare(roots);
  const [y, updates] = [new Y.Doc({ guid: "doc" }), []];
  y.on("updateV2", (update) => updates.push(update));
  for (const char of "123") y.getText("log").insert(y.getText("log").length, char);
  const stream = await doc.api.syncDocument();
  stream.post({ payload: { case: "syncStart", value: doc.older } });
  stream.post({ payload: { case: "update", value: { chunk: updates[0], complete: true } }, syncState: SyncState.DONE });
  stream.post({
    payload: { case: "update", value: { chunk: updates[2], complete: true } },
    syncState: SyncState.UPDATE,
  });
  await refused(drain(stream), "Aborted", "sync again");
  await owner.documents.sync(doc.synapseId, y);
  expect(await doc.get("$.log")).toBe("123");
});

test("of two valid offline edits that are invalid together, the second waits until it is mended or discarded", async () => {
  const { doc } = await newDocument();
  await doc.declare(roots);
  const offline = (...names) => {
    const y = new Y.Doc({ guid: "doc" });
    y.getArray("crew").push(names);
    y.getMap("ships").set(names[0], { lat: 1 });
    return doc.provide({}, y);
  };
  const first = await offline("a", "b");
  await first.saved();
  const [mended, discarded] = [await offline("c"), await offline("d")];
  for (const provider of [mended, discarded]) {
    await refused(provider.saved(), "InvalidArgument", "maxItems");
    expect([provider.status, provider.refusedPath, provider.hasUnsaved]).toEqual(["refused", "$.crew", true]);
  }
  const crew = mended.doc.getArray("crew");
  crew.delete(crew.toArray().indexOf("b"));
  await mended.saved();
  await discarded.discardRefused();

  const json = await doc.json();
  expect([json.crew.toSorted(), Object.keys(json.ships).sort()]).toEqual([
    ["a", "c"],
    ["a", "c", "d"],
  ]);
  for (const { doc: y } of [first, mended, discarded])
    await expect.poll(() => [y.getArray("crew").toJSON(), y.getMap("ships").toJSON()]).toEqual([json.crew, json.ships]);
});

test("metadata is checked, binds after a restart, and when deleted leaves the content", async () => {
  const { doc, node } = await newDocument();
  await doc.set("$.m", { a: "text" });
  await refused(
    doc.declare({ m: ["map", { additionalProperties: { type: "number" } }] }),
    "FailedPrecondition",
    "already breaks that schema: $.m.a",
  );
  await refused(doc.declare({ m: "array" }), "FailedPrecondition", "has content of type map");
  await refused(doc.declare({ m: "tree" }), "InvalidArgument", "metadata.type");
  await refused(doc.declare({ m: ["map", { type: "nothing" }] }), "InvalidArgument", "not a usable JSON Schema");
  await refused(doc.declare({ m: "map" }, { json: "{" }), "InvalidArgument", "json is not JSON");
  await refused(
    doc.declare({ m: "map" }, { json: `"${"x".repeat(300_000)}"` }),
    "ResourceExhausted",
    "maxDocumentMetadataBytes",
  );
  await refused(doc.declare({ m: "map", b: "blob" }), "InvalidArgument", "no other entry");
  await refused(doc.declare({ b: "blob" }), "FailedPrecondition", "has content");
  await refused(doc.api.deleteSynapseDocumentMetadata(doc.address), "NotFound", "no metadata");

  const { seen } = await doc.watch("$.empty");
  await doc.declare({ m: ["map", { required: ["a"] }], empty: ["array", { minItems: 1 }] }, { json: '{"app": 1}' });
  await expect.poll(() => seen).toMatchObject([{ type: "add", value: [] }]);
  await node.close();
  const again = documentOn(clientFor((await newNode({ dataDir: node.dataDir })).owner), doc.synapseId);
  await refused(again.delete("$.m.a"), "InvalidArgument", "required");
  expect(await again.client.service(DocumentAPI).describeDocument(again.address)).toMatchObject({
    metadata: { json: '{"app": 1}' },
    violation: "",
  });
  await again.api.deleteSynapseDocumentMetadata(again.older);
  await again.set("$.m", { b: 1 });
  expect([await again.json(), (await again.state()).state]).toEqual([{ m: { b: 1 } }, SynapseDocumentState.DELETED]);
});

test("whoever may only edit can add a schema, but not change or remove one", async () => {
  const { doc, owner, guest } = await newDocument();
  const editor = documentOn(await guest(), doc.synapseId);
  await share(owner, doc.synapseId, editor.client, "database-write");
  await editor.declare({ crew: roots.crew });
  await editor.declare(roots);
  await refused(editor.declare({ ...roots, log: "text" }), "PermissionDenied", "volt:resource-write");
  await refused(editor.api.deleteSynapseDocumentMetadata(doc.address), "PermissionDenied", "volt:resource-write");
});

test("a schema fetches nothing, and neither its patterns nor its branches can stall the node", async () => {
  const { doc } = await newDocument("direct", { limits: { maxCheckMs: 1000 } });
  let requests = 0;
  const server = createServer((_, response) => response.end(`{"n": ${++requests}}`));
  await new Promise((resolve) => server.listen(0, "127.0.0.1", resolve));
  onTestFinished(() => server.close());
  const url = `http://127.0.0.1:${server.address().port}/schema`;
  for (const schema of [{ $ref: url }, { $schema: url }])
    await refused(doc.declare({ m: ["map", schema] }), "InvalidArgument", "not a usable");
  expect(requests).toBe(0);

  const doubling = Array.from({ length: 50 }, (_, n) => [
    `d${n}`,
    { anyOf: [0, 1].map(() => ({ $ref: `#/$defs/d${n + 1}` })) },
  ]);
  const $defs = { ...Object.fromEntries(doubling), d50: { type: "null" } };
  const slow = "^(a+)+$";
  await doc.declare({
    m: [
      "map",
      {
        $defs,
        properties: { text: { pattern: slow }, tree: { $ref: "#/$defs/d0" } },
        patternProperties: { [slow]: false },
      },
    ],
  });
  const hard = `${"a".repeat(3000)}!`;
  await refused(doc.set("$.m.text", hard), "InvalidArgument", "(pattern)");
  await doc.set(`$.m["${hard}"]`, 1);
  await refused(doc.set("$.m.tree", 1), "ResourceExhausted", "maxCheckMs");
  expect(await doc.json()).toEqual({ m: { [hard]: 1 } });
});
