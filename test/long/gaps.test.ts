// Updates that come without an earlier one which they depend on.
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import * as Y from "yjs";
import { Replica } from "../../src/apis/sync/engine/replica.js";
import { defaultLimits } from "../../src/base/limits.js";
import { DocumentAPI, SyncState } from "../../src/client/index.js";
import { drain, MiB, refused } from "../support/calls.js";
import { editAtRandom, newDocument, newSite, picker } from "../support/documents.js";
import { logged } from "../support/relays.js";
import { seed } from "../support/seeds.js";

/** One update for each edit of the map "m", all by the Yjs client 7. */
function updatesOf(...edits) {
  const author = new Y.Doc();
  const updates = [];
  author.clientID = 7;
  author.on("updateV2", (update) => updates.push(update));
  for (const edit of edits) edit(author.getMap("m"));
  return updates;
}

const set = (key, value) => (map) => map.set(key, value);
const [lampOff, lux, lampOn] = updatesOf(set("lamp", "off"), set("lux", 80), set("lamp", "on"));
const whole = { m: { lamp: "on", lux: 80 } };
const missing = /Yjs client 7 at clock 1.*sync again/;

/** A sync stream that has sent the first update in its handshake, and the others after it. */
async function streamOf(doc, ...updates) {
  const stream = await doc.api.syncDocument();
  stream.post({ payload: { case: "syncStart", value: { ...doc.older, acknowledge: true } } });
  for (const [index, chunk] of updates.entries()) {
    const syncState = index === 0 ? SyncState.DONE : SyncState.UPDATE;
    stream.post({ payload: { case: "update", value: { chunk, complete: true } }, syncState });
  }
  return stream;
}

async function send(doc, ...updates) {
  const stream = await streamOf(doc, ...updates);
  stream.end();
  await drain(stream);
}

describe("on a sync stream", () => {
  test("an update after a gap takes no key away, across a compaction and a restart, and the node names the gap", async () => {
    const site = await newSite();
    await refused(send(site.doc, lampOff, lampOn), "Aborted", missing);
    expect(await site.doc.json()).toEqual({ m: { lamp: "off" } });
    await site.doc.set("$.filler.text", "x".repeat(MiB));
    await site.stop();
    await site.resume();
    expect(await site.doc.get("$.m")).toEqual({ lamp: "off" });
    await send(site.doc, lux, lampOn);
    expect(await site.doc.get("$.m")).toEqual(whole.m);
  });

  test("updates that are only out of order all apply, and no watcher sees the key go", async () => {
    const { doc } = await newDocument("relayed");
    const { seen } = await doc.watch("$.m.lamp");
    await send(doc, lampOff, lampOn, lux);
    expect(await doc.json()).toEqual(whole);
    await expect.poll(() => seen.map(({ value }) => value)).toEqual(["off", "on"]);
  });

  test("a stream that stays open is told of a gap that hides its edit or its deletion, and the edit is kept", async () => {
    const [first, second, addition] = updatesOf(set("a", 1), set("b", 2), set("c", 3));
    const deletion = updatesOf(set("a", 1), set("b", 2), (map) => map.delete("b"))[2];
    const cases = [
      [addition, { a: 1, b: 2, c: 3 }],
      [deletion, { a: 1 }],
    ];
    await Promise.all(
      cases.map(async ([third, m]) => {
        const { doc, node } = await newDocument();
        await refused(drain(await streamOf(doc, first, third)), "Aborted", missing);
        expect(logged(node, "Yjs client 7 at clock 1")).toBe(1);
        await send(doc, second);
        expect(await doc.json()).toEqual({ m });
      }),
    );
  });
});

test("a connection that is sent an update after a gap keeps the key, and asks for what it lacks", async () => {
  const { owner, doc, node } = await newSite();
  const peer = await owner.service(DocumentAPI).replicate();
  const post = (chunk, isDifference = false) =>
    peer.post({
      step: { step: { case: "update", value: { documentId: "doc", chunk, complete: true, isDifference } } },
    });
  peer.post({ synapseId: "@shared" });
  post(lampOff);
  post(lampOn);
  const nextWant = async () => {
    const step = (await peer.read()).step?.step;
    return step?.case === "want" ? Y.decodeStateVector(step.value.stateVector) : nextWant();
  };
  expect(await nextWant()).toEqual(new Map([[7, 1]]));
  expect(await doc.json()).toEqual({ m: { lamp: "off" } });
  post(Y.mergeUpdatesV2([lux, lampOn]), true);
  await expect.poll(doc.json).toEqual(whole);
  expect(logged(node, "Yjs client")).toBe(0);
});

describe("our provider", () => {
  test("passes on no deletion without the value that replaces it, and says what its document lacks", async () => {
    const { doc } = await newDocument();
    const provider = await doc.provide();
    await provider.synced();
    for (const update of [lampOff, lampOn]) Y.applyUpdateV2(provider.doc, update);
    await refused(provider.saved(), "Aborted", missing);
    expect(await doc.json()).toEqual({ m: { lamp: "off" } });
    Y.applyUpdateV2(provider.doc, lux);
    await provider.saved();
    expect(await doc.json()).toEqual(whole);
  });

  test.for([
    ["an edit", set("b", 2), { a: 1, b: 2 }],
    ["a deletion", (map) => map.delete("a"), {}],
  ])("sends %s that waited in its document for an update from the node", async ([, edit, m]) => {
    const { doc } = await newDocument();
    await doc.declare({ m: "map" });
    const [first, second] = updatesOf(set("a", 1), edit);
    const provider = await doc.provide();
    await provider.synced();
    Y.applyUpdateV2(provider.doc, second);
    await send(doc, first);
    await expect.poll(doc.json).toEqual({ m });
  });

  test("edits and deletes in a document in which another author's edit waits", async () => {
    const { doc } = await newDocument();
    const [first, , third] = updatesOf(set("a", 1), set("b", 2), set("c", 3));
    await send(doc, first, third);
    const provider = await doc.provide();
    await provider.close();
    provider.doc.getMap("m").set("a", "offline");
    const again = await doc.provide({}, provider.doc);
    await again.saved();
    again.doc.getMap("m").set("a", "live");
    await again.saved();
    expect(await doc.json()).toEqual({ m: { a: "live" } });
  });
});

function docOf(replica) {
  const doc = new Y.Doc();
  Y.applyUpdateV2(doc, replica.difference(new Uint8Array()));
  return doc;
}

test(`in any order, no update deletes before its content applies, and all apply in the end (seed ${seed})`, async () => {
  const property = fc.asyncProperty(fc.nat(), async (number) => {
    const pick = picker(number);
    const authors = [new Y.Doc(), new Y.Doc()];
    const left = [];
    for (const [index, author] of authors.entries()) author.clientID = 2 - index;
    for (const author of authors) author.on("updateV2", (update, origin) => origin || left.push(update));
    for (let count = 0; count < 12; count++) {
      const author = authors[pick(2)];
      if (pick(2)) for (const update of left) Y.applyUpdateV2(author, update, "other");
      author.transact(() => editAtRandom(author, pick));
    }
    const inOrder = new Y.Doc();
    for (const update of left) Y.applyUpdateV2(inOrder, update);
    const replica = new Replica({ limits: defaultLimits });
    const stateOf = (client) => Y.decodeStateVector(replica.stateVector()).get(client) ?? 0;
    const stored = [];
    while (left.length > 0) {
      const [update] = left.splice(pick(left.length), 1);
      const before = Y.snapshot(docOf(replica)).ds;
      const { isDeferred } = replica.apply([{ kind: "update", update, mayDefer: true }], []).effects[0];
      (isDeferred ? left : stored).push(update);
      const waits = Y.decodeUpdateV2(update).structs.some(({ id }) => id.clock >= stateOf(id.client));
      if (waits) expect(Y.snapshot(docOf(replica)).ds).toEqual(before);
    }
    const loaded = new Replica({ limits: defaultLimits });
    await loaded.load(stored, []);
    for (const each of [replica, loaded]) {
      expect(each.stateVector()).toEqual(Y.encodeStateVector(inOrder));
      expect(Y.equalSnapshots(Y.snapshot(docOf(each)), Y.snapshot(inOrder))).toBe(true);
    }
  });
  await fc.assert(property, { seed, numRuns: 100, examples: [[258711732], [1830275828]] });
});
