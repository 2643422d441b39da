import { createHash, randomBytes } from "node:crypto";
import { describe, expect, test } from "vitest";
import { Awareness, applyAwarenessUpdate, encodeAwarenessUpdate } from "y-protocols/awareness";
import * as Y from "yjs";
import { SyncAPI, SyncState, VoltAPI } from "../../../src/client/index.js";
import { createSynapse, drain, MiB, refused, share } from "../../support/calls.js";
import { clientFor, newNode, reach, ways } from "../../support/nodes.js";

async function open(client, synapse, options) {
  const doc = new Y.Doc({ guid: "doc" });
  return { doc, text: doc.getText(), ...(await client.documents.sync(synapse, doc, options)) };
}

async function textOf(client, synapse) {
  const { text, close } = await open(client, synapse);
  await close();
  return text.toString();
}

const post = (stream, syncState, chunk, complete = true) =>
  stream.post({ payload: { case: "update", value: { chunk, complete } }, syncState });

/** A stream that has had the node's first answer. */
async function start(client, databaseId, fields = {}) {
  const stream = await client.service(SyncAPI).syncDocument();
  stream.post({ payload: { case: "syncStart", value: { databaseId, documentId: "doc", ...fields } } });
  return { stream, first: await stream.read() };
}

async function sendUpdates(client, synapse, updates, fields) {
  const { stream } = await start(client, synapse, fields);
  for (const [index, update] of updates.entries())
    post(stream, index === 0 ? SyncState.DONE : SyncState.UPDATE, update);
  stream.end();
  await drain(stream);
}

/** One V2 update for each appended text. */
function updatesOf(...texts) {
  const [doc, updates] = [new Y.Doc(), []];
  doc.on("updateV2", (update) => updates.push(update));
  for (const text of texts) doc.getText().insert(doc.getText().length, text);
  return updates;
}

describe.each(ways)("%s", (way) => {
  test("editors who write at one place converge, with offline edits too", async () => {
    const { owner } = await reach(way);
    const synapse = await createSynapse(owner);
    const editors = [await open(owner, synapse), await open(owner, synapse)];
    for (let round = 0; round < 50; round++)
      for (const [index, { text }] of editors.entries()) text.insert(0, ["é", "語"][index]);
    const offline = new Y.Doc({ guid: "doc" });
    offline.getText().insert(0, "🙂");
    await owner.documents.sync(synapse, offline);
    const texts = () => [offline.getText(), ...editors.map(({ text }) => text)].map(String);
    await expect.poll(() => texts().map(({ length }) => length)).toEqual([102, 102, 102]);
    expect(new Set([...texts(), await textOf(owner, synapse)]).size).toBe(1);
  });

  test("a 20 MiB document syncs whole in both directions", async () => {
    const { owner } = await reach(way);
    const [synapse, content] = [await createSynapse(owner), randomBytes(20 * MiB)];
    const writer = await open(owner, synapse);
    writer.doc.getMap("map").set("blob", new Uint8Array(content));
    await writer.close();
    expect(content.equals((await open(owner, synapse)).doc.getMap("map").get("blob"))).toBe(true);
  });

  test("updates that arrive during a handshake come after its DONE", async () => {
    const { owner } = await reach(way);
    const synapse = await createSynapse(owner);
    const { stream } = await start(owner, synapse);
    await sendUpdates(owner, synapse, updatesOf("meanwhile"));
    post(stream, SyncState.DONE, Y.encodeStateAsUpdateV2(new Y.Doc()));
    expect([(await stream.read()).syncState, (await stream.read()).syncState]).toEqual([
      SyncState.DONE,
      SyncState.UPDATE,
    ]);
  });

  test("a read-only stream's edits are discarded", async () => {
    const { owner, guest } = await reach(way);
    const [synapse, reader] = [await createSynapse(owner), await guest()];
    await share(owner, synapse, reader, "database-read");
    expect((await start(reader, synapse, { readOnlyFallback: true })).first.isReadOnly).toBe(true);
    await sendUpdates(reader, synapse, updatesOf("a", "b"), { readOnlyFallback: true });
    await sendUpdates(owner, synapse, updatesOf("c", "d"), { readOnly: true });
    expect(await textOf(owner, synapse)).toBe("");
  });

  test("a lost editor's presence is removed for the others", async () => {
    const { owner } = await reach(way);
    const synapse = await createSynapse(owner);
    const [watcher, lost] = await Promise.all(
      [0, 1].map(async () => {
        const { stream } = await start(owner, synapse);
        const awareness = new Awareness(new Y.Doc());
        post(stream, SyncState.DONE, Y.encodeStateAsUpdateV2(new Y.Doc()));
        await stream.read();
        awareness.setLocalState({ here: true });
        post(stream, SyncState.AWARENESS, encodeAwarenessUpdate(awareness, [awareness.clientID]));
        return { stream, awareness };
      }),
    );
    const hear = async () => applyAwarenessUpdate(watcher.awareness, (await watcher.stream.read()).update.chunk, null);
    await hear();
    expect(watcher.awareness.getStates().size).toBe(2);
    lost.stream.cancel();
    await hear();
    expect(watcher.awareness.getStates().size).toBe(1);
    for (const { awareness } of [watcher, lost]) awareness.destroy();
  });
});

test("empty, truncated, random and V1 updates are refused, and nothing of them is kept or passed on", async () => {
  const { owner } = await reach("direct");
  const synapse = await createSynapse(owner);
  const watcher = await open(owner, synapse);
  const [good] = updatesOf("a good update, long enough to cut");
  const truncated = Array.from(good, (_, length) => good.slice(0, length));
  const noise = Array.from({ length: 40 }, (_, seed) =>
    createHash("sha512")
      .update(String(seed))
      .digest()
      .fill(0, 0, seed % 2),
  );
  for (const bad of [...truncated, ...noise, Y.convertUpdateFormatV2ToV1(good)]) {
    await refused(sendUpdates(owner, synapse, [bad]), "InvalidArgument", "V2 encoding");
  }
  await sendUpdates(owner, synapse, updatesOf("only this"));
  await expect.poll(() => watcher.text.toString()).toBe("only this");
  expect(await textOf(owner, synapse)).toBe("only this");
});

test("updates 1 and 3, a compaction, a restart and then update 2 all apply", async () => {
  const node = await newNode();
  const client = clientFor(node.owner);
  const synapse = await createSynapse(client);
  const [one, two, three] = updatesOf("1", "2", "3");
  await sendUpdates(client, synapse, [one, three]);
  const filler = await open(client, synapse);
  filler.doc.getMap("filler").set("enough to compact", new Uint8Array(MiB));
  await filler.close();
  await node.close();

  const restarted = clientFor((await newNode({ dataDir: node.dataDir })).owner);
  await sendUpdates(restarted, synapse, [two]);
  expect(await textOf(restarted, synapse)).toBe("123");
});

test("no edit is lost around unloading, and 20 who open at once after a restart all see it", async () => {
  const node = await newNode({ limits: { documentIdleMs: 0 } });
  const client = clientFor(node.owner);
  const synapse = await createSynapse(client);
  const visit = async () => {
    for (let round = 0; round < 25; round++) {
      const { text, close } = await open(client, synapse);
      text.insert(0, "x");
      await close();
    }
  };
  await Promise.all([visit(), visit()]);
  await node.close();
  const restarted = clientFor((await newNode({ dataDir: node.dataDir })).owner);
  const texts = await Promise.all(Array.from({ length: 20 }, () => textOf(restarted, synapse)));
  expect(texts).toEqual(Array(20).fill("x".repeat(50)));
});

test("a deleted synapse ends its streams, and its documents do not come back with its id", async () => {
  const { owner } = await reach("direct");
  const make = () => owner.service(SyncAPI).saveSynapse({ create: true, resource: { id: "same", name: "synapse" } });
  await make();
  await sendUpdates(owner, "same", updatesOf("old"));
  const { closed } = await open(owner, "same");
  await owner.service(VoltAPI).deleteResource({ resourceId: "same" });
  await refused(closed, "NotFound");
  await make();
  expect(await textOf(owner, "same")).toBe("");
});

test("bad requests are refused by name", async () => {
  const { owner } = await reach("direct", { limits: { maxDocumentUpdateBytes: 100 } });
  const synapse = await createSynapse(owner);
  await refused(start(owner, owner.identityId), "FailedPrecondition", "not a synapse");
  await refused(start(owner, synapse, { documentId: "" }), "InvalidArgument", "document_id");
  await refused(start(owner, synapse, { stateVector: Uint8Array.of(9) }), "InvalidArgument", "state_vector");
  await refused(sendUpdates(owner, synapse, updatesOf("x".repeat(100))), "ResourceExhausted", "maxDocumentUpdateBytes");
  await refused(
    owner.service(SyncAPI).saveSynapse({ resource: { id: synapse }, readAudit: true }),
    "Unimplemented",
    "read_audit",
  );
});
