// The parts that work by difference, held against the same work done in full. A failure names its seed.
import { Ajv } from "ajv";
import { Ajv2020 } from "ajv/dist/2020.js";
import fc from "fast-check";
import { query } from "json-p3";
import { expect, test } from "vitest";
import * as Y from "yjs";
import { Replica } from "../../../src/apis/sync/engine/replica.js";
import { applyChanges, patchAt } from "../../../src/base/json/patches.js";
import { JsonPaths } from "../../../src/base/json/paths.js";
import { revalidate } from "../../../src/base/json/revalidation.js";
import { JsonSchemas } from "../../../src/base/json/schemas.js";
import { pathOf } from "../../../src/base/json/values.js";
import { defaultLimits as limits } from "../../../src/base/limits.js";
import { editAtRandom, picker } from "../../support/documents.js";

const tools = { paths: new JsonPaths(limits), schemas: new JsonSchemas(limits), limits };
const roots = Object.entries({ map: "map", list: "array", text: "text" }).map(([name, type]) => ({
  name,
  type,
  jsonSchema: "",
}));
const nothing = new Uint8Array();
const jsonIn = (replica) => JSON.parse(replica.read({ path: "$", at: "" })[0][1]);
const jsonOf = (doc) => ({
  map: doc.getMap("map").toJSON(),
  list: doc.getArray("list").toJSON(),
  text: doc.getText("text").toJSON(),
});
const write = (path, value) => ({ kind: "write", path, json: JSON.stringify(value) });

async function replicaOf(updates = [], declared = roots) {
  const replica = new Replica(tools);
  await replica.load(updates, declared);
  return replica;
}

function make(replica, edit, watched = []) {
  const { effects, refusal } = replica.apply([edit], watched);
  expect(refusal).toBeUndefined();
  return effects[0];
}

test("after any edits, in any order, each watched path's events add up to what it matches", async () => {
  const watched = [
    ...[
      "$",
      "$.*",
      "$..*",
      "$.map.*",
      "$.list[*]",
      "$.list[-1]",
      "$.list[-1].*",
      "$.list[1:3].k0",
      "$.list[::-2]",
      "$..k1",
    ],
    ...[
      "$..[0]",
      "$.list[?@.k0].*",
      "$..[?@ == 1]",
      "$.map[?length(@) > 1][*]",
      "$.list[?@ == $.map.k0]",
      "$.*[0,0,'k2']",
    ],
  ];
  for (let seed = 1; seed <= 10; seed++) {
    const [pick, replica, docs] = [picker(seed), await replicaOf(), [new Y.Doc(), new Y.Doc()]];
    const [truth, unsent] = [new Y.Doc(), []];
    const matchesIn = (path) =>
      new Map([...query(path, jsonOf(truth))].map(({ location, value }) => [pathOf(location), value]));
    const known = watched.map(matchesIn);
    for (const [index, doc] of docs.entries()) {
      doc.clientID = index + 1;
      doc.on("updateV2", (update, origin) => origin === "peer" || unsent.push(update));
    }
    for (let step = 0; step < 60; step++) {
      const doc = docs[pick(2)];
      if (pick(4) === 0) Y.applyUpdateV2(doc, Y.encodeStateAsUpdateV2(docs[pick(2)]), "peer");
      doc.transact(() => {
        for (let count = pick(4); count >= 0; count--) editAtRandom(doc, pick);
      });
      while (unsent.length > pick(3)) {
        const [update] = unsent.splice(pick(unsent.length), 1);
        Y.applyUpdateV2(truth, update);
        const { events } = make(replica, { kind: "update", update }, watched);
        for (const [index, watchPath] of watched.entries()) {
          for (const { path, value, previous } of events.get(watchPath) ?? []) {
            expect(previous ? JSON.parse(previous) : undefined, `seed ${seed}`).toEqual(known[index].get(path));
            if (value) known[index].set(path, JSON.parse(value));
            else known[index].delete(path);
          }
          expect(Object.fromEntries(known[index]), `seed ${seed}, ${watchPath}`).toEqual(
            Object.fromEntries(matchesIn(watchPath)),
          );
        }
      }
    }
  }
});

test("a write leaves exactly its value, here and in a Yjs client, and writing it again changes nothing", async () => {
  const value = fc.jsonValue({ maxDepth: 3, stringUnit: "grapheme" }).map((each) => JSON.parse(JSON.stringify(each)));
  const list = fc.array(fc.oneof(fc.integer({ min: 0, max: 3 }), value), { maxLength: 12 });
  const text = fc.array(fc.constantFrom("a", "b", " ", "🙂", "🙃", "é", "\n")).map((chars) => chars.join(""));
  const document = fc.record({
    map: fc.dictionary(fc.constantFrom("a", "b", "__proto__"), fc.oneof(value, list)),
    list,
    text,
  });
  await fc.assert(
    fc.asyncProperty(fc.array(document, { minLength: 1, maxLength: 4 }), async (documents) => {
      const [replica, updates] = [await replicaOf(), []];
      for (const each of documents.map((given) => JSON.parse(JSON.stringify(given)))) {
        updates.push(make(replica, write("$", each), ["$"]).update ?? []);
        expect(jsonIn(replica)).toEqual(each);
        expect(jsonIn(await replicaOf(updates.flat()))).toEqual(each);
        expect(make(replica, write("$", each)).update).toBeUndefined();
      }
    }),
  );
});

test("a revert gives the version's content, whatever happened since", async () => {
  for (let seed = 1; seed <= 30; seed++) {
    const [pick, doc, replica, versions] = [picker(seed), new Y.Doc(), await replicaOf(), []];
    doc.on("updateV2", (update, origin) => origin === "node" || make(replica, { kind: "update", update }));
    for (let round = 0; round < 6; round++) {
      for (let count = pick(20); count >= 0; count--) editAtRandom(doc, pick);
      versions.push([replica.difference(nothing), jsonOf(doc)]);
      const [state, json] = versions[pick(versions.length)];
      jsonIn(replica);
      const { update } = make(replica, { kind: "revert", state });
      if (update) Y.applyUpdateV2(doc, update, "node");
      expect([jsonOf(doc), jsonIn(replica)], `seed ${seed}`).toEqual([json, json]);
    }
  }
});

const entry = { type: "object", required: ["a"], properties: { a: { type: "integer" } }, maxProperties: 2 };
const draft7 = "http://json-schema.org/draft-07/schema#";

test.each([
  { additionalProperties: entry, minProperties: 1, propertyNames: { pattern: "^[ab/]" } },
  {
    properties: { a: { items: { type: "integer" }, maxItems: 2 }, "/~ %": false },
    additionalProperties: { type: "object" },
  },
  {
    patternProperties: { "^a": { type: "array", uniqueItems: true }, "a|b": { minItems: 1 } },
    additionalProperties: false,
  },
  {
    $id: "urn:x:y",
    $defs: { n: { type: ["object", "integer"], additionalProperties: { $ref: "#/$defs/n" } } },
    $ref: "#/$defs/n",
  },
  { type: ["object", "array", "integer"], additionalProperties: { $ref: "#" }, items: { $ref: "#" } },
  { allOf: [{ properties: { a: entry } }, { properties: { a: { properties: { b: { type: "array" } } } } }] },
  { additionalProperties: { prefixItems: [{ type: "integer" }], items: { type: "object" } } },
  { $schema: draft7, additionalProperties: { items: [{ type: "integer" }], additionalItems: { type: "object" } } },
  {
    additionalProperties: { oneOf: [entry, { type: "array", contains: { const: 1 } }] },
    dependentRequired: { a: ["b"] },
  },
  { $defs: { n: { $anchor: "n", type: "object" } }, additionalProperties: { $ref: "#n" } },
  { allOf: [{ properties: { a: true } }], unevaluatedProperties: { type: "array" } },
])("checking a change agrees with checking the whole: %j", async (json) => {
  const schema = await tools.schemas.load(JSON.stringify(json), "schema");
  const isValid = new (json.$schema ? Ajv : Ajv2020)({ strict: false }).compile(json);
  const [pick, document, verdicts] = [picker(7), {}, { true: 0, false: 0 }];
  for (let step = 0; step < 4000; step++) {
    const location = [];
    for (let at = document; typeof at === "object"; at = at[location.at(-1)]) {
      location.push(Array.isArray(at) ? pick(at.length + 1) : ["a", "b", "c", "/~ %"][pick(4)]);
      if (pick(3) === 0) break;
    }
    const choices = [1, 2, "x", [], [1], {}, { a: 1 }, ...(typeof location.at(-1) === "string" ? [undefined] : [])];
    const changes = patchAt(location, { value: choices[pick(choices.length)] });
    const undo = applyChanges(document, changes);
    const accepted = revalidate(schema, document, changes) === undefined;
    expect(accepted, JSON.stringify(document)).toBe(isValid(document));
    verdicts[accepted]++;
    if (!accepted) applyChanges(document, undo);
  }
  expect(Math.min(verdicts.true, verdicts.false)).toBeGreaterThan(100);
});

test("writes made apart to different parts of an object, an array and a text all survive", async () => {
  const base = { map: { room: { a: 1, b: 1 } }, list: [{ n: 1 }, { n: 2 }, { n: 3 }], text: "one two three four" };
  const { update } = make(await replicaOf(), write("$", base));
  const apart = [
    { map: { room: { a: 2, b: 1 } }, list: [{ n: 0 }, { n: 1 }, { n: 2 }, { n: 3, x: 1 }], text: "ONE two three 4" },
    { map: { room: { a: 1, b: 2 } }, list: [{ n: 1 }, { n: 20 }, { n: 3 }], text: "one two 🙂 four" },
  ];
  const edits = await Promise.all(apart.map(async (each) => make(await replicaOf([update]), write("$", each)).update));
  expect(jsonIn(await replicaOf([update, ...edits]))).toEqual({
    map: { room: { a: 2, b: 2 } },
    list: [{ n: 0 }, { n: 1 }, { n: 20 }, { n: 3, x: 1 }],
    text: "ONE two 🙂 4",
  });
});

test("writes and reverts keep what JSON cannot show: plain objects, bytes, formatting, embeds and XML", async () => {
  const doc = new Y.Doc();
  doc.getMap("map").set("plain", { bytes: Uint8Array.of(1, 2), n: 1 });
  doc.getMap("map").set("xml", new Y.XmlElement("p"));
  doc
    .getText("text")
    .applyDelta([{ insert: "bold", attributes: { b: true } }, { insert: { image: 1 } }, { insert: " end" }]);
  const [state, delta] = [Y.encodeStateAsUpdateV2(doc), doc.getText("text").toDelta()];
  const replica = await replicaOf([state]);
  const follow = (edit) => Y.applyUpdateV2(doc, make(replica, edit).update);
  expect(jsonIn(replica)).toEqual({
    map: { plain: { bytes: "AQI=", n: 1 }, xml: "<p></p>" },
    list: [],
    text: "bold end",
  });

  follow(write("$.map.plain.n", 2));
  follow(write("$.text", "bold start"));
  expect(doc.getMap("map").get("plain")).toEqual({ bytes: Uint8Array.of(1, 2), n: 2 });
  expect(doc.getText("text").toDelta()).toEqual([delta[0], delta[1], { insert: " start" }]);

  follow(write("$.map.plain.constructor", "Ferrari"));
  expect(jsonIn(replica).map.plain.constructor).toBe("Ferrari");

  follow({ kind: "delete", path: "$" });
  follow({ kind: "revert", state });
  expect(doc.getMap("map").get("plain")).toEqual({ bytes: Uint8Array.of(1, 2), n: 1 });
  expect(doc.getMap("map").get("xml")).toBeInstanceOf(Y.XmlElement);
  expect(doc.getText("text").toDelta()).toEqual(delta);
});

test("an update that the replica has, even one that still waits, is no news", async () => {
  const [doc, updates, replica] = [new Y.Doc(), [], await replicaOf()];
  doc.on("updateV2", (update) => updates.push(update));
  for (const char of "abc") doc.getText("text").insert(0, char);
  doc.getText("text").delete(0, 1);
  const isNews = (index) => make(replica, { kind: "merge", update: updates[index] }).changed;
  expect([0, 0, 2, 2, 3, 3, 2, 0, 1, 1, 2, 3].map(isNews).map(Number).join("")).toBe("101010001000");
  expect(jsonIn(replica).text).toBe("ba");
});

test("an element that changes while its neighbour goes is found by likeness, and keeps another's edit", async () => {
  const { update } = make(
    await replicaOf(),
    write("$.list", [
      { t: "milk", done: false },
      { t: "eggs", done: false },
    ]),
  );
  const apart = [
    write("$.list", [{ t: "eggs", done: true }]),
    write("$.list[0].note", "skimmed"),
    write("$.list[1].qty", 12),
  ];
  const edits = await Promise.all(apart.map(async (edit) => make(await replicaOf([update]), edit).update));
  expect(jsonIn(await replicaOf([update, ...edits])).list).toEqual([{ t: "eggs", done: true, qty: 12 }]);
});

test("a long array of plain values is rewritten in one piece", async () => {
  const [replica, numbers] = [await replicaOf(), Array.from({ length: 50_000 }, (_, n) => n)];
  make(replica, write("$.list", numbers));
  const { update } = make(
    replica,
    write(
      "$.list",
      numbers.map((n) => n + 0.5),
    ),
  );
  expect([Y.decodeUpdateV2(update).structs.length, jsonIn(replica).list.at(-1)]).toEqual([1, 49_999.5]);
});

test("a long past of a few bytes is taken, and a name that is repeated for nothing is not", async () => {
  const doc = new Y.Doc();
  doc.transact(() => {
    for (let n = 0; n < 300_000; n++) doc.getMap("map").set("xy"[n % 2], n);
  });
  const update = Y.encodeStateAsUpdateV2(doc);
  const replica = new Replica({ ...tools, limits: { ...limits, maxUpdateItems: 1000 } });
  await replica.load([], roots);
  expect(replica.apply([{ kind: "update", update }], []).refusal.message).toContain("maxUpdateItems is 1000");
  make(replica, { kind: "merge", update });
  expect(jsonIn(replica).map).toEqual({ x: 299_998, y: 299_999 });

  const xml = new Y.Doc();
  xml.getXmlFragment("xml").insert(
    0,
    Array.from({ length: 500 }, () => new Y.XmlElement("n".repeat(10_000))),
  );
  const caching = new Y.UpdateEncoderV2();
  caching.writeKey = (key) => {
    Y.UpdateEncoderV2.prototype.writeKey.call(caching, key);
    caching.keyMap.set(key, 0);
  };
  const small = Y.encodeStateAsUpdateV2(xml, undefined, caching);
  expect([small.length < 20_000, replica.apply([{ kind: "merge", update: small }], []).refusal?.message]).toEqual([
    true,
    expect.stringContaining("V2 encoding"),
  ]);
});

test("a document that was nested very deep and taken apart step by step loads again", async () => {
  const [doc, updates, maps] = [new Y.Doc(), [], []];
  doc.on("updateV2", (update) => updates.push(update));
  doc.transact(() => {
    for (let depth = 0; depth < 20_000; depth++) maps.push((maps.at(-1) ?? doc.getMap("map")).set("a", new Y.Map()));
  });
  for (let depth = 19_500; depth >= 0; depth -= 500) maps[depth].delete("a");
  expect(jsonIn(await replicaOf(updates)).map).toEqual({ a: {} });
});

test("a root that two made as two kinds can be written as what it shows, and is deleted whole", async () => {
  const [one, other] = [await replicaOf([], []), await replicaOf([], [])];
  make(one, write("$.x", { a: 1 }));
  make(one, { kind: "merge", update: make(other, write("$.x", [1])).update });
  make(one, write("$.x[1]", 2), ["$"]);
  expect(jsonIn(one)).toEqual({ x: [1, 2] });
  make(one, { kind: "delete", path: "$.x" });
  expect(jsonIn(one)).toEqual({});
});

test("when watched paths cost too much together, the greedy ones fail and the modest one goes on", async () => {
  const replica = new Replica({ ...tools, limits: { ...limits, maxDocumentJsonBytes: 100_000 } });
  await replica.load([], roots);
  const greedy = Array.from({ length: 20 }, (_, n) => `$['text','z${n}']`);
  const { events } = make(replica, write("$", { text: "x".repeat(50_000), list: [1] }), ["$.list[0]", ...greedy]);
  expect([...events.values()]).toMatchObject([
    [{ value: "1" }],
    ...greedy.map(() => ({ message: expect.stringContaining("together") })),
  ]);
});
