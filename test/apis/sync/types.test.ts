// A document is read as JSON, changed a little and written back. What JSON cannot show must stay, or the write be refused.
import fc from "fast-check";
import { expect, test } from "vitest";
import * as Y from "yjs";
import { Replica } from "../../../src/apis/sync/engine/replica.js";
import { JsonPaths } from "../../../src/base/json/paths.js";
import { JsonSchemas } from "../../../src/base/json/schemas.js";
import { defaultLimits as limits } from "../../../src/base/limits.js";
import { refused } from "../../support/calls.js";
import { newDocument, picker } from "../../support/documents.js";
import { seed } from "../../support/seeds.js";

const tools = { paths: new JsonPaths(limits), schemas: new JsonSchemas(limits), limits };
const base64 = (bytes) => Buffer.from(bytes).toString("base64");

function textOf(delta, text = new Y.Text()) {
  text.applyDelta(delta);
  return text;
}

function paragraph(words) {
  const element = new Y.XmlElement("p");
  element.setAttribute("level", 2);
  element.insert(0, [textOf([{ insert: words, attributes: { em: {} } }], new Y.XmlText())]);
  return element;
}

function fragment(words) {
  const made = new Y.XmlFragment();
  made.insert(0, [paragraph(words)]);
  return made;
}

/** A value with all that JSON leaves out. */
function described(value) {
  const members = (entries) => Object.fromEntries([...entries].map(([name, each]) => [name, described(each)]));
  if (value instanceof Y.Text)
    return { [value.constructor.name]: described(value.toDelta()), attributes: value.getAttributes() };
  if (value instanceof Y.XmlFragment)
    return { xml: value.toArray().map(described), name: value.nodeName, attributes: value.getAttributes?.() };
  if (value instanceof Y.Map) return { map: members(value.entries()) };
  if (value instanceof Y.Array) return { array: value.toArray().map(described) };
  if (value instanceof Y.Doc) return { subdocument: value.guid, meta: value.meta };
  if (value instanceof Uint8Array) return { bytes: [...value] };
  if (Array.isArray(value)) return value.map(described);
  return typeof value === "object" && value ? members(Object.entries(value)) : value;
}

/** A Yjs client's document, and a node's replica whose edits it follows. */
async function pairOf(fill) {
  const doc = new Y.Doc();
  fill(doc);
  const state = Y.encodeStateAsUpdateV2(doc);
  const replica = new Replica(tools);
  await replica.load([state], []);
  const read = () => JSON.parse(replica.read({ path: "$", at: "" })[0][1]);
  /** Gives the message of a refusal, which must have touched nothing. */
  function edit(request) {
    const { effects, refusal, spoiled } = replica.apply([request], []);
    expect(spoiled).toBeFalsy();
    if (effects[0]?.update) Y.applyUpdateV2(doc, effects[0].update);
    return refusal?.message;
  }
  const write = (path, value) => edit({ kind: "write", path, json: JSON.stringify(value) });
  return { doc, state, read, edit, write };
}

const pairWith = (value) => pairOf((doc) => doc.getMap("map").set("value", value));
const describedValue = ({ doc }) => described(doc.getMap("map").get("value"));
const expected = async (value) => describedValue(await pairWith(value));

test("a changed element of an XML fragment is refused, and stays XML", async () => {
  const { doc } = await newDocument();
  const provider = await doc.provide();
  const body = provider.doc.getXmlFragment("body");
  body.insert(0, [paragraph("hello world"), paragraph("second")]);
  await provider.saved();
  const shown = await doc.get("$.body");
  await refused(doc.set("$.body[0]", shown[0].replace("world", "there")), "FailedPrecondition", "$.body[0] is XML");
  await refused(doc.set("$.body[2]", "<p>third</p>"), "FailedPrecondition", "$.body is XML");
  await refused(doc.set("$.body", [...shown, "<p>third</p>"]), "FailedPrecondition", "$.body is XML");
  expect(await doc.get("$.body")).toEqual(shown);

  await doc.set("$.body", shown.toReversed());
  await expect.poll(() => body.toString()).toBe(shown.toReversed().join(""));
  expect(body.toArray().map((each) => each instanceof Y.XmlElement)).toEqual([true, true]);
});

test.for([
  ["an XML fragment", () => fragment("a"), "<p>b</p>", "is XML"],
  ["an XML text", () => new Y.XmlText("a"), "b", "is XML"],
  ["bytes", () => Uint8Array.of(1), "not base64!", "base64"],
  ["a subdocument", () => new Y.Doc({ guid: "a" }), { guid: "b" }, "is a subdocument"],
  ["a BigInt", () => ({ n: 5n }), { n: 5.5 }, "64-bit integer"],
])("what %s cannot become is refused, and a deletion makes way for it", async ([, make, value, text]) => {
  const pair = await pairWith(make());
  expect(pair.write("$.map.value", value)).toContain(text);
  expect(describedValue(pair)).toEqual(await expected(make()));
  pair.edit({ kind: "delete", path: "$.map.value" });
  pair.write("$.map.value", value);
  expect(pair.read().map.value).toEqual(value);
});

const bold = (insert) => ({ insert, attributes: { bold: true } });
const image = { insert: { image: "a.png" } };

test.for([
  ["bytes", () => Uint8Array.of(1), base64([2, 3]), () => Uint8Array.of(2, 3)],
  ["a BigInt", () => ({ n: 5n }), { n: 6 }, () => ({ n: 6n })],
  ["bytes in a plain array", () => [Uint8Array.of(1)], ["new", base64([1])], () => ["new", Uint8Array.of(1)]],
  [
    "bytes beside a name that a plain object cannot have",
    () => ({ bytes: Uint8Array.of(1) }),
    { bytes: base64([1]), constructor: 1 },
    () => new Y.Map(Object.entries({ bytes: Uint8Array.of(1), constructor: 1 })),
  ],
  [
    "a word's format",
    () => textOf([{ insert: "a " }, bold("big"), { insert: " dog" }]),
    "a small dog",
    () => textOf([{ insert: "a " }, bold("small"), { insert: " dog" }]),
  ],
  [
    "an embed inside what is replaced",
    () => textOf([{ insert: "ab" }, image, { insert: "cd" }]),
    "axd",
    () => textOf([{ insert: "ax" }, image, { insert: "d" }]),
  ],
])("a write keeps %s", async ([, before, value, after]) => {
  const pair = await pairWith(before());
  expect(pair.write("$.map.value", value)).toBeUndefined();
  expect(describedValue(pair)).toEqual(await expected(after()));
});

test("a root text that begins with an embedded type is a text", async () => {
  const { doc, read, write } = await pairOf((each) => {
    each.getText("text").insert(0, "hello");
    each.getText("text").insertEmbed(0, new Y.Map([["a", 1]]));
  });
  expect(read()).toEqual({ text: "hello" });
  write("$.text", "hello there");
  expect(described(doc.getText("text").toDelta())).toEqual([{ insert: { map: { a: 1 } } }, { insert: "hello there" }]);
});

// A model is a tree of { kind, words, children }, from which both the Yjs value and its changed form are built.
const leaves = {
  string: (words) => words,
  text: (words) => textOf([bold(words), image, { insert: new Y.Map([["embedded", 1]]) }]),
  bytes: (words) => Uint8Array.from(Buffer.from(words)),
  element: paragraph,
  fragment,
  xmlText: (words) => textOf([bold(words)], new Y.XmlText()),
  subdocument: (words) => new Y.Doc({ guid: words, meta: { a: 1 } }),
};
const fixedKinds = ["element", "fragment", "xmlText", "subdocument"];
const isPlain = ({ kind }) => kind.startsWith("plain");

function built({ kind, words, children }) {
  if (!children) return leaves[kind](words);
  if (kind === "array") return Y.Array.from(children.map(built));
  if (kind === "plain array") return children.map(built);
  const entries = children.map((child) => [child.name, built(child)]);
  return kind === "map" ? new Y.Map(entries) : Object.fromEntries(entries);
}

/** No two of its values are alike, so that JSON tells which became which. */
function modelOf(pick) {
  const word = () => Array.from({ length: 12 }, () => String.fromCharCode(97 + pick(26))).join("");
  function node(depth, inPlain, given) {
    const containers = ["plain object", "plain array", ...(inPlain ? [] : ["map", "array"])];
    const kinds = [...(inPlain ? ["string", "bytes"] : Object.keys(leaves)), ...(depth < 3 ? containers : [])];
    const kind = given ?? kinds[pick(kinds.length)];
    if (!containers.includes(kind)) return { kind, name: word(), words: `${word()}${word()} ${word()}` };
    const children = Array.from({ length: 1 + pick(3) }, () => node(depth + 1, isPlain({ kind })));
    return { kind, name: word(), children };
  }
  const roots = [node(0, false, "map"), node(0, false, "array")];
  // An array of nothing but XML cannot be told from a fragment.
  roots[1].children.push(node(3, false, "string"));
  return { roots, word, newString: () => node(3, true, "string") };
}

const within = (node) => [node, ...(node.children ?? []).flatMap(within)];
const filled = (roots) => (doc) => {
  for (const child of roots[0].children) doc.getMap("map").set(child.name, built(child));
  doc.getArray("list").push(roots[1].children.map(built));
};
const describedRoots = ({ doc }) => [described(doc.getMap("map")), described(doc.getArray("list"))];

/** Changes a word, puts a string beside it, or moves a value. Tells whether the change must be refused. */
function change({ roots, word, newString }, pick) {
  const any = (items) => items[pick(items.length)];
  const parent = any(roots.flatMap(within).filter(({ children }) => children));
  const child = any(parent.children);
  const action = any(child.children ? ["insert", "move"] : ["insert", "move", "edit", "edit and insert"]);
  if (action.includes("insert")) parent.children.splice(pick(parent.children.length + 1), 0, newString());
  if (action.includes("edit")) child.words = child.words.replace(/ .*/, ` ${word()}`);
  // Nothing would tell what became of a parent that is left empty.
  if (action === "move" && parent.children.length > 1) {
    parent.children.splice(parent.children.indexOf(child), 1);
    const target = any([parent, ...roots.flatMap(within).filter((each) => each.children && !isPlain(each))]);
    child.name = word();
    target.children.splice(pick(target.children.length + 1), 0, child);
  }
  return action.includes("edit") && fixedKinds.includes(child.kind);
}

test(`a write keeps every type or is refused whole, and a revert brings every type back (seed ${seed})`, async () => {
  const property = fc.asyncProperty(fc.noBias(fc.noShrink(fc.nat())), async (number) => {
    const pick = picker(number);
    const model = modelOf(pick);
    const pair = await pairOf(filled(model.roots));
    const before = describedRoots(pair);
    const untouched = Y.encodeSnapshot(Y.snapshot(pair.doc));
    expect(pair.write("$", pair.read())).toBeUndefined();
    expect(Y.encodeSnapshot(Y.snapshot(pair.doc))).toEqual(untouched);

    const mustBeRefused = change(model, pick);
    const wanted = await pairOf(filled(model.roots));
    const refusal = pair.write("$", { map: {}, list: [], ...wanted.read() });
    expect(refusal).toEqual(mustBeRefused ? expect.stringMatching(/is XML|is a subdocument/) : undefined);
    expect(describedRoots(pair)).toEqual(mustBeRefused ? before : describedRoots(wanted));

    if (pick(2)) pair.edit({ kind: "delete", path: "$" });
    expect(pair.edit({ kind: "revert", state: pair.state })).toBeUndefined();
    expect(describedRoots(pair)).toEqual(before);
  });
  await fc.assert(property, { seed, numRuns: 100 });
});
