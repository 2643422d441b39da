import fc from "fast-check";
import { expect, test } from "vitest";
import * as Y from "yjs";
import { Replica } from "../../../src/apis/sync/engine/replica.js";
import { JsonPaths } from "../../../src/base/json/paths.js";
import { defaultLimits as limits } from "../../../src/base/limits.js";
import { createSynapse, MiB, refused } from "../../support/calls.js";
import { clientFor, newNode } from "../../support/nodes.js";
import { seed } from "../../support/seeds.js";
import { upTo } from "../../support/wires.js";

/** Each takes about 0.6 MiB. */
const records = upTo(500).map((n) => ({ n }));

async function nodeWith(maxLoadedDocumentBytes, dataDir) {
  const node = await newNode({ dataDir, limits: { maxLoadedDocumentBytes } });
  return { node, owner: clientFor(node.owner) };
}

test("idle documents make room, and those in use cause a refusal that loses nothing", async () => {
  const { owner } = await nodeWith(2 * MiB);
  const [{ documents }, synapse] = [owner, await createSynapse(owner)];
  for (const id of ["a", "b", "c"]) await documents.set(synapse, id, "$.list", records);
  for (const id of ["a", "b", "c"]) expect(await documents.get(synapse, id, "$.list[7].n")).toBe(7);

  const editing = await documents.sync(synapse, new Y.Doc({ guid: "a" }));
  await refused(documents.get(synapse, "b", "$.list[7].n"), "ResourceExhausted", "maxLoadedDocumentBytes");
  await refused(documents.set(synapse, "a", "$.more", records), "ResourceExhausted", "maxLoadedDocumentBytes");
  expect(Object.keys(await documents.get(synapse, "a"))).toEqual(["list"]);
  await editing.close();
  await expect.poll(() => documents.get(synapse, "b", "$.list[7].n")).toBe(7);
});

test("a document that is over the limit by itself can be read and emptied, but not added to", async () => {
  const first = await nodeWith(64 * MiB);
  const synapse = await createSynapse(first.owner);
  await first.owner.documents.set(synapse, "a", "$.list", records);
  await first.node.close();
  const { documents } = (await nodeWith(MiB / 2, first.node.dataDir)).owner;
  expect(await documents.get(synapse, "a", "$.list")).toEqual(records);
  const doc = new Y.Doc({ guid: "a" });
  const editing = await documents.sync(synapse, doc);
  doc.getArray("list").push([1]);
  await refused(editing.closed, "ResourceExhausted", "maxLoadedDocumentBytes");
  expect(await documents.delete(synapse, "a", "$.list[0]")).toBe(true);
});

test(`reading one branch gives what reading from the whole JSON does (seed ${seed})`, async () => {
  const tools = { limits, paths: new JsonPaths(limits) };
  const name = fc.constantFrom("a", "b", "__proto__");
  const { value } = fc.letrec((tie) => ({
    value: fc.oneof(
      { maxDepth: 4 },
      fc.constantFrom(1, "text", null),
      fc.array(tie("value"), { maxLength: 3 }),
      fc.dictionary(name, tie("value")),
    ),
  }));
  const pathOf = (keys) => `$${keys.map((key) => `[${JSON.stringify(key)}]`).join("")}`;
  const path = fc.array(fc.oneof(name, fc.integer({ min: -1, max: 2 })), { maxLength: 3 }).map(pathOf);
  const query = fc.record({ at: fc.oneof(fc.constant(""), path), path: fc.oneof(path, fc.constant("$.*")) });
  // Yjs keeps no order among a map's members.
  const valuesOf = (found) => new Map(found.map(([at, json]) => [at, JSON.parse(json)]));
  let matches = 0;
  const agree = async (writes, queries) => {
    const source = new Replica(tools);
    const edits = writes.map(([root, json, plain]) => ({
      kind: "write",
      path: pathOf([root]),
      json: JSON.stringify(json),
      plain,
    }));
    for (const edit of edits) source.apply([edit], []);
    source.read({ path: "$", at: "" });
    for (const each of queries) {
      const fresh = new Replica(tools);
      await fresh.load([source.snapshot()], []);
      expect(valuesOf(fresh.read(each))).toEqual(valuesOf(source.read(each)));
      matches += source.read(each).length;
    }
  };
  const writes = fc.array(fc.tuple(name, value, fc.boolean()), { minLength: 3, maxLength: 5 });
  await fc.assert(fc.asyncProperty(writes, fc.array(query, { minLength: 20, maxLength: 20 }), agree), { seed });
  expect(matches).toBeGreaterThan(100);
});
