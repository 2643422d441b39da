import { describe, expect, onTestFinished, test } from "vitest";
import { Awareness } from "y-protocols/awareness";
import * as Y from "yjs";
import { SyncAPI, SyncState } from "../../../src/client/index.js";
import { createSynapse, drain, MiB, refused, share } from "../../support/calls.js";
import { documentOn, newDocument, newSite } from "../../support/documents.js";
import { forwarder } from "../../support/forwarder.js";
import { clientFor, ways } from "../../support/nodes.js";

/** The same document, over a link that can be broken. */
async function overLink(node, synapseId) {
  const link = await forwarder(node.volt.address);
  return {
    link,
    far: documentOn(clientFor({ ...node.owner, volt: { ...node.volt, address: link.address } }), synapseId),
  };
}

async function present(doc, name) {
  const y = new Y.Doc({ guid: "doc" });
  const awareness = new Awareness(y);
  onTestFinished(() => awareness.destroy());
  awareness.setLocalState({ name });
  await (await doc.provide({ awareness }, y)).synced();
  return () => [...awareness.getStates().values()].map((state) => state.name).sort();
}

test("a provider keeps edits that are made while the node is away, and comes back by itself", async () => {
  const site = await newSite();
  const statuses = [];
  const provider = await site.doc.provide({
    onStatus: (status) => statuses.at(-1) === status || statuses.push(status),
  });
  const text = provider.doc.getText("text");
  text.insert(0, "before");
  await provider.saved();
  await site.stop();
  await expect.poll(() => provider.status).toBe("offline");
  text.insert(6, ", meanwhile");
  const saving = provider.saved();
  expect(provider.hasUnsaved).toBe(true);
  await site.resume();
  await saving;
  expect([provider.hasUnsaved, await site.doc.get("$.text")]).toEqual([false, "before, meanwhile"]);
  text.insert(0, "last: ");
  await provider.close();
  expect([provider.hasUnsaved, await site.doc.get("$.text")]).toEqual([false, "last: before, meanwhile"]);
  expect(statuses).toEqual(["synced", "offline", "synced", "closed"]);
});

test("edits are not said to be saved while the link is stalled, and all arrive after it breaks or goes on", async () => {
  const { doc, node } = await newDocument();
  const { link, far } = await overLink(node, doc.synapseId);
  const provider = await far.provide();
  const map = provider.doc.getMap("m");
  for (const round of ["goes on", "breaks"]) {
    await provider.saved();
    const goOn = link.stall();
    for (let n = 0; n < 40; n++) map.set(`${round} ${n}`, "x".repeat(MiB / 16));
    map.delete(`${round} 0`);
    let isSaved = false;
    const saving = provider.saved().then(() => {
      isSaved = true;
    });
    await doc.set("$.other.round", round);
    expect(isSaved).toBe(false);
    if (round === "breaks") link.cut();
    else goOn();
    await saving;
    expect(Object.keys(await doc.get("$.m")).sort()).toEqual([...map.keys()].sort());
  }
});

test("an editor whose link freezes is removed for the others, and is back when it reconnects", async () => {
  const { doc, node } = await newDocument("direct", { limits: { keepaliveMs: 500 } });
  const { link, far } = await overLink(node, doc.synapseId);
  const [seenByNear, seenByFar] = [await present(doc, "near"), await present(far, "far")];
  await expect.poll(() => [seenByNear(), seenByFar()]).toEqual(Array(2).fill(["far", "near"]));
  const cut = link.freeze();
  await expect.poll(seenByNear).toEqual(["near"]);
  cut();
  await expect
    .poll(() => [link.connections > 1, seenByNear(), seenByFar()])
    .toEqual([true, ["far", "near"], ["far", "near"]]);
});

describe.each(ways)("%s", (way) => {
  test("subdocuments are synced once they are loaded, each as a document of its own", async () => {
    const { doc, owner } = await newDocument(way);
    const [author, reader] = [await doc.provide(), await doc.provide()];
    const page = author.doc.getMap("pages").set("one", new Y.Doc({ guid: "page" }));
    page.getText("text").insert(0, "inside");
    await author.saved();
    expect([await doc.json(), await owner.documents.get(doc.synapseId, "page")]).toEqual([
      { pages: { one: { guid: "page" } } },
      { text: "inside" },
    ]);
    await expect.poll(() => reader.doc.subdocs.size).toBe(1);
    const copy = reader.doc.getMap("pages").get("one");
    copy.load();
    await copy.whenLoaded;
    expect(copy.getText("text").toString()).toBe("inside");
  });

  test("a provider with no right to write closes, or with the fallback follows and says that nothing is saved", async () => {
    const { doc, owner, guest } = await newDocument(way);
    const reader = documentOn(await guest(), doc.synapseId);
    await share(owner, doc.synapseId, reader.client, "database-read");
    const [writing, following] = [await reader.provide(), await reader.provide({ readOnlyFallback: true })];
    await refused(writing.synced(), "PermissionDenied");
    await following.saved();
    await doc.set("$.text", "news");
    await expect.poll(() => following.doc.getText("text").toString()).toBe("news");
    following.doc.getText("text").insert(0, "mine");
    await refused(following.saved(), "PermissionDenied", "read-only");
    expect([writing.status, following.readOnly, await doc.get("$.text")]).toEqual(["closed", true, "news"]);
    reader.client.close();
    await expect.poll(() => following.status).toBe("closed");
  });
});

test("a document grows past the size for small ones under a watcher and an editor, and is unloaded when idle", async () => {
  const { owner } = await newDocument("direct", { limits: { smallDocumentBytes: 2000, documentIdleMs: 0 } });
  const { resource } = await owner
    .service(SyncAPI)
    .saveSynapse({ create: true, noCompaction: true, resource: { name: "log" } });
  for (const synapseId of [await createSynapse(owner), resource.id]) {
    const [doc, stop] = [documentOn(owner, synapseId), new AbortController()];
    const [{ seen }, provider] = [await doc.watch("$.list[*]", stop), await doc.provide()];
    for (let n = 0; n < 40; n++) await doc.set(`$.list[${n}]`, String(n).padEnd(20_000));
    await expect.poll(() => [seen.length, provider.doc.getArray("list").length]).toEqual([40, 40]);
    stop.abort();
    await provider.close();
    expect((await doc.get("$.list")).map(Number)).toEqual(seen.map((_, n) => n));
  }
});

test("a document that holds itself is not loaded without end, and one stream speaks for only so many", async () => {
  const { doc, node } = await newDocument("direct", { limits: { maxAwarenessClients: 2 } });
  const provider = await doc.provide();
  provider.doc.getMap("m").set("self", new Y.Doc({ guid: "doc", autoLoad: true }));
  await provider.saved();
  expect(node.openCalls).toBe(1);

  const stream = await doc.api.syncDocument();
  stream.post({ payload: { case: "syncStart", value: doc.older } });
  for (let id = 1; id <= 3; id++) {
    const chunk = Uint8Array.of(1, id, 1, 2, ...Buffer.from("{}"));
    stream.post({ payload: { case: "update", value: { chunk, complete: true } }, syncState: SyncState.AWARENESS });
  }
  await refused(drain(stream), "ResourceExhausted", "maxAwarenessClients");
  await refused(doc.set("$.m.bytes", { in: Uint8Array.of(1) }), "InvalidArgument", "a Uint8Array");
});
