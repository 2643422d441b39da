import { setImmediate as nextTurn, setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import * as Y from "yjs";
import { SyncAPI } from "../../src/client/index.js";
import { connectSites, documentOn, editAtRandom, picker, replay, type } from "../support/documents.js";
import { forwarder } from "../support/forwarder.js";
import { clientFor, code, tempDir } from "../support/nodes.js";
import { needTrace, thorough } from "../support/outside.js";
import { serve } from "../support/processes.js";
import { tcpServer } from "../support/relays.js";
import { seed } from "../support/seeds.js";

const patient = { timeout: 200_000, interval: 200 };

/** A node in a process of its own, behind a link for its clients and one for its peer, which outlast it. */
async function processSite() {
  const dataDir = tempDir();
  let node = await serve(dataDir, ["--challenge", code]);
  const [front, side] = [await forwarder(node.volt.address), await forwarder(node.volt.address)];
  const owner = clientFor({ ...node.owner, volt: { ...node.volt, address: front.address } });
  await owner.service(SyncAPI).saveSynapse({ create: true, resource: { name: "shared", alias: ["shared"] } });
  const nowhere = await tcpServer((socket) => socket.destroy());
  let isCutOff = false;
  const aim = () => {
    [front.target, side.target] = [node.volt.address, isCutOff ? nowhere : node.volt.address];
  };
  return {
    owner,
    node: { volt: { ...node.volt, address: side.address } },
    doc: documentOn(owner, "@shared"),
    partition(isOn) {
      isCutOff = isOn;
      aim();
      if (isOn) side.cut();
    },
    async crash() {
      await node.stop("SIGKILL");
      node = await serve(dataDir, ["--challenge", code]);
      aim();
    },
  };
}

async function ring(size) {
  const sites = await Promise.all(Array.from({ length: size }, processSite));
  // One connection joins two.
  for (let n = size > 2 ? 0 : 1; n < size; n++) await connectSites(sites[n], sites[(n + 1) % size]);
  return sites;
}

async function expectEverywhere(sites, providers, endContent) {
  const texts = async () => [
    ...providers.map(({ doc }) => doc.getText("text").toString()),
    ...(await Promise.all(sites.map(({ doc }) => doc.get("$.text")))),
  ];
  const everywhere = async () => (await texts()).map((text) => text === endContent);
  const expected = Array(providers.length + sites.length).fill(true);
  await expect.poll(everywhere, patient).toEqual(expected);
  await Promise.all(providers.map((provider) => provider.close()));
  for (const site of sites) site.partition(true);
  await Promise.all(sites.map((site) => site.crash()));
  expect(await everywhere()).toEqual(expected);
}

test.for(["sveltecomponent", ...(thorough ? ["automerge-paper"] : [])])(
  "the trace %s reaches its text on every replica, and after a crash",
  async (name, context) => {
    const { txns, endContent } = needTrace(context, name);
    const sites = await ring(2);
    const providers = await Promise.all(sites.map(({ doc }) => doc.provide()));
    await providers[0].synced();
    for (const [index, { patches }] of txns.entries()) {
      type(providers[0].doc.getText("text"), { patches });
      if (index % 100 === 0) await nextTurn();
    }
    await providers[0].saved();
    await expectEverywhere(sites, providers, endContent);
  },
);

test("two typists on two nodes reach the concurrent trace's text on every replica, and after a crash", async (context) => {
  const { txns, endContent } = needTrace(context, "friendsforever");
  // A transaction's positions are in what its typist had seen. So each types into a copy that has just that.
  // Yjs orders inserts at one place by client id, and the recorded text has the first typist's first.
  const views = [1, 2].map((clientID) => Object.assign(new Y.Doc(), { clientID }));
  const [seen, updates] = [views.map(() => new Set()), []];
  for (const [index, { agent, parents, patches }] of txns.entries()) {
    const unseen = [];
    for (const queue = [...parents]; queue.length > 0; ) {
      const parent = queue.pop();
      if (seen[agent].has(parent)) continue;
      seen[agent].add(parent);
      unseen.push(parent);
      queue.push(...txns[parent].parents);
    }
    for (const parent of unseen.sort((a, b) => a - b)) Y.applyUpdateV2(views[agent], updates[parent]);
    views[agent].once("updateV2", (update) => updates.push(update));
    type(views[agent].getText("text"), { patches });
    seen[agent].add(index);
  }
  expect(updates).toHaveLength(txns.length);

  const sites = await ring(2);
  const providers = await Promise.all(sites.map(({ doc }) => doc.provide()));
  await Promise.all(providers.map((provider) => provider.synced()));
  // Each edit goes to its typist's node alone, once what it builds on has come from the other.
  const clocks = [0, 0];
  const clockAfter = updates.map((update, index) => {
    const { agent } = txns[index];
    clocks[agent] = Y.parseUpdateMetaV2(update).to.get(views[agent].clientID) ?? clocks[agent];
    return clocks[agent];
  });
  await Promise.all(
    providers.map(async ({ doc }, typist) => {
      for (const [index, { agent, parents }] of txns.entries()) {
        if (agent !== typist) continue;
        const needed = Math.max(
          0,
          ...parents.filter((parent) => txns[parent].agent !== agent).map((parent) => clockAfter[parent]),
        );
        while (Y.getState(doc.store, views[1 - agent].clientID) < needed)
          await new Promise((resolve) => doc.once("updateV2", resolve));
        Y.applyUpdateV2(doc, updates[index]);
      }
    }),
  );
  await expectEverywhere(sites, providers, endContent);
});

test(`three nodes in a ring converge through partitions and crashes, and a watcher's events add up (seed ${seed})`, async () => {
  const [pick, sites] = [picker(seed), await ring(3)];
  await sites[0].doc.declare({ map: "map", list: "array", text: "text", byPath: "map" });
  // The first node is never stopped, so one watch sees everything. The others' watchers start again after a crash.
  const watches = await Promise.all(sites.map(({ doc }) => doc.watch("$.*")));
  const fine = await sites[0].doc.watch(["$.map.*", "$.list[*]", "$.byPath.*"]);
  const providers = await Promise.all(sites.map(({ doc }) => doc.provide()));
  const acknowledged = {};
  for (let round = 0; round < 24; round++) {
    sites[pick(3)].partition(pick(2) === 0);
    const victim = round % 4 === 3 ? 1 + pick(2) : undefined;
    const crashing = victim && sleep(pick(50)).then(sites[victim].crash);
    for (let step = 0; step < 40; step++) {
      editAtRandom(providers[pick(3)].doc, pick);
      const [at, name, value] = [pick(3), `ключ ${round}.${step}`, { text: `語🙂${pick(100)}`, list: [pick(9)] }];
      if (pick(5) > 0 || at === victim) await sleep(1);
      else acknowledged[name] = (await sites[at].doc.set(`$.byPath["${name}"]`, value)) && value;
    }
    await crashing;
    if (victim) watches[victim] = await sites[victim].doc.watch("$.*");
  }
  for (const site of sites) site.partition(false);
  await Promise.all(providers.map((provider) => provider.saved()));
  const hashes = () => Promise.all(sites.map(async ({ doc }) => (await doc.state()).hash));
  await expect.poll(async () => new Set(await hashes()).size, patient).toBe(1);

  const json = await sites[0].doc.json();
  expect([json.byPath, json.list.length > 20, json.text.length > 20]).toEqual([acknowledged, true, true]);
  for (const [n, { doc: y }] of providers.entries()) {
    expect(await sites[n].doc.json()).toEqual(json);
    const local = () => ({
      map: y.getMap("map").toJSON(),
      list: y.getArray("list").toJSON(),
      text: `${y.getText("text")}`,
      byPath: y.getMap("byPath").toJSON(),
    });
    await expect.poll(local).toEqual(json);
    await expect.poll(() => replay(watches[n].seen)).toEqual(json);
  }
  await expect.poll(() => replay(fine.seen, { map: {}, list: [], text: json.text, byPath: {} })).toEqual(json);
});
