// The official clients have no way to cancel a call. Programs half-close it, or cancel the grpc-js call inside.
import { once } from "node:events";
import { describe, expect, test } from "vitest";
import { Code, MessageAPI, WireAPI } from "../../src/client/index.js";
import { createFile, createSynapse, createWire, MiB, refused } from "../support/calls.js";
import { reach, ways } from "../support/nodes.js";
import { download, officialClient } from "../support/official.js";
import { thorough } from "../support/outside.js";
import { rawClient, tokenFor } from "../support/raw.js";
import { clients } from "../support/web-clients.js";
import { upTo } from "../support/wires.js";

const smallLimits = { maxCallsPerConnection: 16, maxTunnelsPerCaller: 16, maxTunnelsPerTarget: 16 };

/** CI also runs these tests on Node.js 20. The comment on maxCallsPerConnection has the reason. */
const skipOnNode26 = (skip) =>
  skip(Number.parseInt(process.versions.node, 10) >= 26, "Node.js 26 refuses some calls on a full connection");

async function scene(way, limits, connect = officialClient) {
  const place = await reach(way, { limits, httpPort: 0 });
  const { owner } = place;
  const wire = await createWire(owner);
  const synapse = await createSynapse(owner);
  await owner.documents.set(synapse, "doc", "$.a.b", 1);
  const client = await connect(owner.config);
  const errors = [];
  const watched = (call) => call.on("error", ({ message }) => errors.push(message));
  async function publish(text) {
    const publisher = await owner.wires.publisher(wire);
    await publisher.publish(Buffer.from(text));
    await publisher.close();
  }
  /** Resolves with a check that the subscription still receives. */
  async function subscribe() {
    const received = [];
    watched(client.SubscribeWire({ wire_id: wire })).on("data", ({ chunk }) => received.push(chunk));
    const receives = async () => {
      received.length = 0;
      await expect.poll(() => publish("news").then(() => received.length)).toBeGreaterThan(0);
    };
    await receives();
    return receives;
  }
  const answers = async () => expect((await client.GetResource({ resource_id: wire })).resource.id).toBe(wire);
  return { ...place, wire, synapse, client, errors, watched, publish, subscribe, answers };
}

test("after 4,100 subscriptions that were ended, calls and subscriptions go on, and so does grpcurl's kind", async () => {
  const { node, wire, client, errors, watched, publish, subscribe, answers } = await scene("direct");
  const tool = await rawClient(node.volt, { token: tokenFor(node.owner) })
    .service(WireAPI)
    .subscribeWire();
  tool.post({ payload: { case: "wireId", value: wire }, confirm: true });
  tool.end();
  await tool.read();
  const receives = await subscribe();
  const calls = upTo(4100).map(() => watched(client.SubscribeWire({ wire_id: wire })));
  await new Promise(setImmediate);
  for (const call of calls) call.end();
  await answers();
  await publish("after");
  await receives();
  await subscribe();
  let last = "";
  while (last !== "after") last = String(Buffer.from((await tool.read()).payload.value));
  expect(errors).toEqual([]);
});

test.for([
  ["direct", "that the node has finished", 10],
  ["direct", "all at once", MiB / 8],
  ...(thorough ? ways.map((way) => [way, "once they have begun", MiB / 8]) : []),
])("2,500 cancelled downloads (%s, %s) leave the other streams alone", async ([way, when, bytes]) => {
  const { owner, client, errors, subscribe } = await scene(way);
  const file = await createFile(owner, "file", Buffer.alloc(bytes));
  const receives = await subscribe();
  const failures = new Set();
  const start = () => client.DownloadFile({ resource_id: file }).on("error", ({ code }) => failures.add(Code[code]));
  if (when === "all at once") {
    const calls = upTo(2500).map(() => start());
    for (const call of calls) call.pause();
    await client.GetResource({ resource_id: file });
    for (const call of calls) call._call.cancel();
  } else {
    const cancelSome = async () => {
      for (const _ of upTo(50)) {
        const call = start();
        await once(call, "data");
        call._call.cancel();
      }
    };
    await Promise.all(upTo(50).map(cancelSome));
  }
  expect((await download(client, file)).length).toBe(bytes);
  await receives();
  expect(errors).toEqual([]);
  expect([...failures].filter((code) => code !== "Cancelled")).toEqual([]);
});

describe.each([
  ["direct", "the official client"],
  ["relayed", "the official client"],
  ["direct", "the official web client"],
  ["relayed", "the official web client"],
])("%s, %s", (way, name) => {
  test("a half-close ends each other stream, and subscriptions make way", async ({ skip }) => {
    if (way === "direct" && name === "the official client") skipOnNode26(skip);
    const place = await scene(way, smallLimits, clients[name]);
    const { node, owner, client, wire, synapse, subscribe, answers } = place;
    const file = await createFile(owner, "file", "content");
    const document = { database_id: synapse, document_id: "doc" };
    const firstRequests = {
      SubscribeWire: { wire_id: wire },
      WatchSynapsePath: { start: { synapse_id: synapse, document_id: "doc", path: ["$"] } },
      WatchSynapseDocumentState: { start: { synapse_id: synapse, document_id: ["doc"] } },
      PublishWire: { wire_id: wire },
      DownloadFile: { resource_id: file },
      UploadFile: { start: { resource_id: file } },
      SyncDocument: { sync_start: document },
      PutSynapseBlob: { start: { synapse_id: synapse, hash: "A".repeat(43), size: 1 } },
      GetSynapseBlob: { synapse_id: synapse, hash: "A".repeat(43) },
    };
    // The official Node.js client's function for it opens no call.
    if (name === "the official client") delete firstRequests.WatchSynapseDocumentState;
    const receives = await subscribe();
    const failures = [];
    for (const [method, request] of Object.entries(firstRequests)) {
      const isSubscription = /^(Subscribe|Watch)/.test(method);
      for (const _ of upTo(isSubscription ? 17 : 1)) {
        const call = client[method](request).on("error", ({ message }) => failures.push(message));
        const over = new Promise((resolve) => call.on("end", resolve).on("error", resolve));
        // Its key exchange is over by the time that a later call is answered.
        await answers();
        call.end();
        if (!isSubscription) await over;
      }
    }
    await receives();
    await subscribe();
    expect(failures.filter((message) => /too many calls/.test(message))).toEqual([]);
    await expect.poll(() => node.openCalls).toBeLessThan(smallLimits.maxCallsPerConnection);
  });
});

test("a half-closed stream that makes way is told why", async () => {
  const { owner, wire } = await scene("direct", smallLimits);
  const subscription = await owner.service(WireAPI).subscribeWire();
  const consumer = await owner.service(MessageAPI).consume();
  subscription.post({ payload: { case: "wireId", value: wire }, confirm: true });
  consumer.post({ open: { wire: { wireId: wire }, follow: true } });
  for (const stream of [subscription, consumer]) {
    stream.end();
    await stream.read();
  }
  for (const _ of upTo(15)) await owner.wires.subscribe(wire);
  for (const stream of [subscription, consumer]) await refused(stream.read(), "ResourceExhausted", "half-closed");
});

test("streams that are left open get a refusal when they fill the connection, and other calls go on", async ({
  skip,
}) => {
  skipOnNode26(skip);
  const { wire, client, errors, watched, answers } = await scene("direct", { ...smallLimits, handshakeMs: 1500 });
  for (const _ of upTo(20)) watched(client.PublishWire({ wire_id: wire }));
  await answers();
  await expect.poll(() => new Set(errors).size).toBeGreaterThan(0);
  for (const message of errors) expect(message).toContain("maxCallsPerConnection is 16");
});

test("a burst of streams that end by themselves still waits its turn", async ({ skip }) => {
  skipOnNode26(skip);
  const { owner, client } = await scene("direct", smallLimits);
  const file = await createFile(owner, "file", "content");
  const contents = await Promise.all(upTo(100).map(() => download(client, file)));
  expect(contents.map(String)).toEqual(Array(100).fill("content"));
});
