import { randomBytes } from "node:crypto";
import { cpSync } from "node:fs";
import { Kvm } from "@nats-io/kv";
import { expect, onTestFinished, test, vi } from "vitest";
import { DerivedKeys } from "../../../src/base/crypto/derived-keys.js";
import { fleetOf, MeshAPI, queryFleet, RelayAPI, VoltAPI } from "../../../src/client/index.js";
import { NatsBucket } from "../../../src/core/cluster/bucket.js";
import { Bus } from "../../../src/core/cluster/bus.js";
import { PoolCipher } from "../../../src/core/cluster/pool-cipher.js";
import { keyOf } from "../../../src/relay/hub/pool-routes.js";
import { readPoolKey } from "../../../src/server/pool-key.js";
import { all, contentOf, createFile, createWire, MiB, refused, setParameters, share } from "../../support/calls.js";
import { sha256 } from "../../support/files.js";
import { forwarder } from "../../support/forwarder.js";
import { ask, webServer } from "../../support/http.js";
import { natsFor, operatorOf, poolNameOf } from "../../support/nats.js";
import { newNode, tempDir } from "../../support/nodes.js";
import { membersOn, only, sharedCluster } from "../../support/pools.js";
import {
  addRelay,
  attachedNode,
  closedPort,
  invitationTo,
  logged,
  nameOf,
  ownerThrough,
  quickRedial,
  statusOf,
  withoutTlsTunnels,
} from "../../support/relays.js";
import { produce, storedWire, textOf, upTo } from "../../support/wires.js";

const cluster = sharedCluster();
const holdersOf = async (member) => (await statusOf(member)).nodes.map((node) => node.member);

/** What JetStream's key-value store says of a node. */
async function claimsOf({ pool, volt }) {
  const kv = await new Kvm((await operatorOf(pool.servers[0])).nats).open(`voltmesh-${poolNameOf(volt)}-routes`);
  const envelopes = new PoolCipher(new DerivedKeys(readPoolKey(pool.key).key).secret("pool"));
  return async ({ volt: { id } }) => {
    const entry = await kv.get(keyOf(id));
    return entry?.operation === "PUT" ? envelopes.openJson(entry.value, keyOf(id)) : undefined;
  };
}

/** Sees each frame between members in this process, and drops it by returning false. */
function watchFrames(passes) {
  const { send } = Bus.prototype;
  const spy = vi.spyOn(Bus.prototype, "send").mockImplementation(function (name, frame) {
    if (!name.includes(".pipe.") || passes(frame)) send.call(this, name, frame);
  });
  onTestFinished(() => spy.mockRestore());
}

test.for(["TLS", "Volt"])(
  "a %s tunnel crosses members with messages far over NATS's size, and NATS reads none",
  async (kind, context) => {
    if (kind === "Volt") withoutTlsTunnels();
    const nats = await natsFor(context, 1, { config: "max_payload: 16384" });
    const [[a, b], seen] = [await membersOn(nats, 2), []];
    (await operatorOf(nats.servers[0].url)).nats.subscribe(">", { callback: (_, { data }) => seen.push(data) });
    const node = await attachedNode([only(b)], { name: "a telling name" });
    const [client, content] = [ownerThrough(only(a), node), randomBytes(6 * MiB)];
    expect(sha256(await contentOf(client, await createFile(client, "file", content)))).toBe(sha256(content));
    await statusOf(a);
    const traffic = Buffer.concat(seen);
    expect(traffic.length).toBeGreaterThan(12 * MiB);
    for (const text of ["a telling name", node.volt.id, "volt_api", "eyJhbGci"])
      expect(traffic.includes(text), text).toBe(false);
  },
);

test("a caller who does not read stops the node's sending, and holds up no other tunnel", async (context) => {
  withoutTlsTunnels();
  const [a, b] = await membersOn(await cluster(context), 2);
  const node = await attachedNode([only(b)]);
  const content = randomBytes(64 * MiB);
  const id = await createFile(node.client(), "file", content);
  const link = await forwarder(a.volt.address);
  const slow = ownerThrough({ ...a.volt, address: link.address }, node);
  let [crossed, resume] = [0, undefined];
  watchFrames(({ length }) => {
    crossed += length;
    if (crossed > MiB) resume ??= link.stall();
    return true;
  });
  const download = contentOf(slow, id);
  await expect.poll(() => resume).toBeDefined();
  const other = ownerThrough(only(a), node);
  for (const _ of upTo(200)) await other.resources.get("/");
  expect(crossed).toBeLessThan(24 * MiB);
  expect(Number((await statusOf(b)).nodes[0].receivedBytes)).toBeLessThan(28 * MiB);
  resume();
  expect(sha256(await download)).toBe(sha256(content));
});

test.for([
  ["in the middle", (count) => count !== 20, "NATS lost a message"],
  ["at the end", (count) => count < 20, "fell silent"],
])(
  "frames that NATS drops %s end that tunnel with an error, after only what was sent",
  async ([, passes, text], context) => {
    withoutTlsTunnels();
    const [a, b] = await membersOn(await cluster(context), 2, { limits: { poolSilenceMs: 3000 } });
    const node = await attachedNode([only(b)]);
    const [client, wire] = [ownerThrough(only(a), node), await createWire(node.client())];
    const [subscription, publisher, heard] = [
      await client.wires.subscribe(wire),
      await node.client().wires.publisher(wire),
      [],
    ];
    let count = 0;
    watchFrames(({ length }) => (length < 1000 && count < 20) || passes(++count) || count > 1000);
    const reading = refused(
      (async () => {
        for await (const message of subscription) heard.push(Number.parseInt(Buffer.from(message), 10));
      })(),
      "Unavailable",
      text,
    );
    for (const number of upTo(25)) {
      await publisher.publish(`${number} `.padEnd(2000));
      if (number < 19) await expect.poll(() => heard.length).toBe(number + 1);
    }
    await reading;
    expect(heard).toEqual(upTo(19));
    count = 1000;
    expect(await nameOf(client)).toBe(node.volt.display_name);
  },
);

test("a node's claim is in the key-value store, goes with the node, and lapses after its member", async (context) => {
  const [a, b] = await membersOn(await cluster(context), 2, { limits: { poolRouteLifeMs: 3000, poolPingMs: 200 } });
  const [claimOf, link] = [await claimsOf(a), await forwarder(b.volt.address)];
  const [leaver, stayer] = [await attachedNode([only(a)]), await attachedNode([only(a)])];
  const stranded = await attachedNode([{ ...only(b), address: link.address }], {
    limits: { minRedialMs: 1e6, maxRedialMs: 1e6 },
  });
  for (const node of [leaver, stayer, stranded]) await expect.poll(() => claimOf(node)).toMatchObject({ hops: 1 });
  await leaver.close();
  await expect.poll(() => claimOf(leaver)).toBeUndefined();
  link.freeze();
  await b.close();
  expect(await nameOf(ownerThrough(only(a), stranded))).toContain("is not attached");
  await expect.poll(() => claimOf(stranded)).toBeUndefined();
  expect(await claimOf(stayer)).toBeDefined();
});

test("a member that comes back with a node's dead link does not take the claim from the member that has it now", async (context) => {
  const nats = await natsFor(context, 1);
  const members = await membersOn(nats, 1);
  const toNats = await forwarder(`127.0.0.1:${nats.servers[0].port}`);
  const [fresh, stale] = [
    members[0],
    await members.another({ pool: { ...members.pool(), servers: [`nats://${toNats.address}`] } }),
  ];
  const [claimOf, { target }, link] = [await claimsOf(fresh), toNats, await forwarder(stale.volt.address)];
  toNats.target = await closedPort();
  toNats.cut();
  const node = await attachedNode([{ ...only(stale), address: link.address }]);
  link.freeze();
  await node.close();
  const moved = await attachedNode([only(fresh)], { dataDir: node.dataDir });
  await expect.poll(() => claimOf(moved)).toBeDefined();
  const claim = await claimOf(moved);

  expect(await holdersOf(stale)).toEqual([stale.volt.address]);
  toNats.target = target;
  await expect.poll(() => logged(stale, "a node detached")).toBe(1);
  expect([await claimOf(moved), logged(fresh, "a node detached")]).toEqual([claim, 0]);
  expect(await nameOf(ownerThrough(only(stale), moved))).toBe(moved.volt.display_name);
});

test("a copy of a node on another member takes its place, and the first does not take it back", async (context) => {
  const [a, b] = await membersOn(await cluster(context), 2);
  const [original, dataDir] = [await newNode(), tempDir()];
  await original.close();
  cpSync(original.dataDir, dataDir, { recursive: true });
  const first = await attachedNode([only(a)], { dataDir: original.dataDir, name: "first" });
  await expect.poll(() => holdersOf(b)).toHaveLength(1);
  const copy = await attachedNode([only(b)], { dataDir, name: "copy" });
  await expect.poll(() => logged(first, "is a copy of the node running")).toBeGreaterThan(0);
  const tries = () => logged(a, "a node detached") + logged(b, "a node detached");
  // It tries each member, and one that has the copy itself turns it away at once.
  await expect.poll(() => tries() > 3 || logged(first, "not attached") > 0).toBe(true);
  expect(logged(copy, "not attached")).toBe(0);
  expect(await nameOf(ownerThrough(only(b), copy))).toBe("copy");
});

test("discovery, a fleet query and a site see the nodes of every member", async (context) => {
  const members = await membersOn(await cluster(context), 3, { relay: "closed" });
  const [a, b] = members;
  const nodes = [];
  for (const [index, member] of members.entries()) {
    const trust = [a.api.identityId];
    nodes.push(await attachedNode([await invitationTo(member, only(member))], { name: `node ${index}`, trust }));
    const client = nodes[index].client();
    await produce(client, await storedWire(client, {}, { name: "log" }), [`from ${index}`]);
  }
  const ids = nodes.map(({ volt }) => volt.id).sort();
  expect((await a.api.service(RelayAPI).getVoltEndpoint({})).endpoint.map(({ id }) => id)).toEqual(ids);
  const filter = { case: "voltId", value: nodes[2].volt.id };
  expect((await a.api.service(RelayAPI).getVoltEndpoint({ filter })).endpoint).toMatchObject([
    { caPem: nodes[2].volt.ca_pem.trim().concat("\n") },
  ]);
  expect((await holdersOf(b)).sort()).toEqual(members.map(({ volt }) => volt.address).sort());
  const events = await all(queryFleet(a.owner, await fleetOf(a.owner), { name: ["log"] }));
  expect(events.flatMap(({ kind, message }) => (kind === "match" ? textOf(message) : [])).sort()).toEqual([
    "from 0",
    "from 1",
    "from 2",
  ]);

  await setParameters(a.api, { enableHttpForwarding: true });
  await share(b.api, a.volt.id, { identityId: nodes[2].volt.id }, "api-call", { extra: "volt:save-http-forwarder" });
  const server = await webServer((request, response) => request.pipe(response));
  const publish = () =>
    nodes[2].client().service(VoltAPI).publishFolder({ address: server.hostAndPort, pathPrefix: "/echo" });
  await vi.waitFor(publish, { timeout: 20_000 });
  const body = randomBytes(8 * MiB);
  for (const { volt } of members)
    await expect.poll(async () => sha256((await ask(volt.http_address, "/echo/", { body })).bytes)).toBe(sha256(body));
});

test("a node that was told of one member moves when that stops, and finds the others after its own restart", async (context) => {
  const [a, b, c] = await membersOn(await cluster(context), 3);
  const [via, node] = [[only(a)], await attachedNode([only(a)])];
  await ownerThrough(only(b), node).resources.get("/");
  await a.close();
  await expect.poll(() => nameOf(ownerThrough(only(b), node))).toBe(node.volt.display_name);
  await node.close();
  const again = await attachedNode(via, { dataDir: node.dataDir });
  expect(await nameOf(ownerThrough(only(c), again))).toBe(node.volt.display_name);
});

test("a drained member sends off its idle nodes, lets a tunnel finish, and keeps no newcomer", async (context) => {
  withoutTlsTunnels();
  const members = await membersOn(await cluster(context), 1);
  const [a] = members;
  const drain = (graceMs) => a.api.service(MeshAPI).drainMember({ graceMs });
  await refused(drain(), "FailedPrecondition", "no other member");
  const [idle, busy, b] = [await attachedNode([only(a)]), await attachedNode([only(a)]), await members.another()];
  const wire = await createWire(busy.client());
  const publisher = await ownerThrough(only(b), busy).wires.publisher(wire);
  const drained = drain(600_000);
  await expect.poll(() => logged(idle, "attached to the relay")).toBe(3);
  expect((await ask(a.volt.http_address, "/healthz")).status).toBe(503);
  await publisher.publish("still here");
  await publisher.close();
  expect(await drained).toMatchObject({ nodes: 2 });
  await newNode({ via: [only(a)], limits: quickRedial });
  await expect.poll(() => holdersOf(a)).toEqual(Array(3).fill(b.volt.address));
  expect((await statusOf(b)).members).toMatchObject([{ draining: false }, { draining: true }]);
  await refused((await newNode()).client().service(MeshAPI).drainMember({}), "FailedPrecondition", "not a member");
});

test("while NATS is down, tunnels within a member go on and the rest fail clearly, and then all works again", async (context) => {
  const nats = await natsFor(context, 1);
  const [a, b] = await membersOn(nats, 2, { relay: "closed" });
  const node = await attachedNode([await invitationTo(b, only(b))], { name: "n" });
  const [near, far] = [b, a].map((member) => ownerThrough({ ...only(member), challenge_code: "open sesame" }, node));
  const stored = await storedWire(a.api);
  expect([await nameOf(near), await nameOf(far)]).toEqual(["n", "n"]);
  const subscription = await far.wires.subscribe(await createWire(near));

  await nats.servers[0].kill();
  await refused(all(subscription), "Unavailable");
  expect(await nameOf(ownerThrough({ ...only(b), challenge_code: "open sesame" }, node))).toBe("n");
  expect([await nameOf(near), await nameOf(far)]).toEqual(["n", expect.stringContaining("has lost NATS")]);
  await refused(invitationTo(a), "Unavailable", "has lost NATS");
  await refused(produce(a.api, stored, [1]), "Unavailable", "has lost NATS");
  await refused(a.api.service(RelayAPI).getVoltEndpoint({}), "Unavailable", "has lost NATS");
  await refused(a.api.service(MeshAPI).drainMember({}), "Unavailable", "has lost NATS");
  expect(await statusOf(b)).toMatchObject({ poolError: expect.stringContaining("has lost NATS"), nodes: [{}] });

  await nats.servers[0].start();
  await expect.poll(() => nameOf(far)).toBe("n");
  await produce(a.api, stored, [1], { retryMs: 20_000 });
});

/** Whether a call to the node named "n", by way of a member, goes through a relay behind it. */
async function passes(relay, member, node) {
  const carried = async () => (await statusOf(relay)).nodes[0].sentBytes;
  const [before, client] = [await carried(), ownerThrough(only(member), node)];
  expect(await nameOf(client)).toBe("n");
  client.close();
  return (await carried()) > before + 500n;
}

function watchClaimReads() {
  const spy = vi.spyOn(NatsBucket.prototype, "get");
  onTestFinished(() => spy.mockRestore());
  return spy;
}

const heldBy = async ({ api }) => (await api.service(MeshAPI).getStatus({ thisMemberOnly: true })).nodes.length;

test("a relay that a node is behind does not get its callers while the node is attached to another member itself", async (context) => {
  const [a, b] = await membersOn(await cluster(context), 2);
  const former = await attachedNode([only(a)], { relay: "open" });
  const node = await attachedNode([former.volt, only(b)], { name: "n" });
  const passesTheFormer = () => passes(former, a, node);
  await expect.poll(() => heldBy(a)).toBe(2);
  await expect.poll(passesTheFormer).toBe(false);
  await node.close();
  await attachedNode([former.volt], { dataDir: node.dataDir });
  await expect.poll(passesTheFormer).toBe(true);
});

test("a former relay gets no callers by withdrawing its way to a node and announcing it again", async (context) => {
  const [a, b] = await membersOn(await cluster(context), 2);
  const former = await attachedNode([only(a)], { relay: "open" });
  const link = await forwarder(former.volt.address);
  const node = await attachedNode([{ ...former.volt, address: link.address }, only(b)], { name: "n" });
  await expect.poll(() => heldBy(a)).toBe(2);
  await expect.poll(() => passes(former, a, node)).toBe(false);
  const [reads, { target }] = [watchClaimReads(), link];
  link.target = await closedPort();
  link.cut();
  await expect.poll(() => heldBy(a)).toBe(1);
  await Promise.all(reads.mock.results.map(({ value }) => value));
  // This stretches the moment before the member has judged the new way.
  reads.mockRejectedValue(new Error("no answer yet"));
  link.target = target;
  await expect.poll(() => heldBy(a)).toBe(2);
  expect(await passes(former, a, node)).toBe(false);
});

test("a former relay keeps no callers though its member was cut off from NATS when the node moved", async (context) => {
  const reads = watchClaimReads();
  const nats = await natsFor(context, 1);
  const [members, link] = [await membersOn(nats, 1), await forwarder(`127.0.0.1:${nats.servers[0].port}`)];
  const [[b], a] = [
    members,
    await members.another({ pool: { ...members.pool(), servers: [`nats://${link.address}`] } }),
  ];
  const [former, claimOf] = [await attachedNode([only(a)], { relay: "open" }), await claimsOf(b)];
  const [node, { target }] = [await attachedNode([former.volt], { name: "n" }), link];
  await expect.poll(() => claimOf(node)).toMatchObject({ hops: 2 });
  // A claim is read once more after it is written, and then left alone.
  await expect.poll(() => reads.mock.settledResults.some(({ value }) => value?.value?.hops === 2)).toBe(true);
  link.target = await closedPort();
  link.cut();
  await addRelay(node.client(), only(b));
  await expect.poll(() => claimOf(node)).toMatchObject({ hops: 1 });
  link.target = target;
  await expect.poll(() => passes(former, a, node)).toBe(false);
});

test("when a node goes, a caller on another member who does not read loses its place in the node's quota", async (context) => {
  withoutTlsTunnels();
  const [a, b] = await membersOn(await cluster(context), 2);
  const [toMember, toCaller] = [await forwarder(b.volt.address), await forwarder(a.volt.address)];
  const node = await attachedNode([{ ...only(b), address: toMember.address }], { name: "n" });
  const id = await createFile(node.client(), "file", randomBytes(32 * MiB));
  await setParameters(a.api, { relayQuota: [{ identityDid: node.volt.id, maxTunnels: 1 }] });
  let [crossed, stalled] = [0, undefined];
  watchFrames(({ length }) => {
    crossed += length;
    if (crossed > MiB) stalled ??= toCaller.stall();
    return true;
  });
  contentOf(ownerThrough({ ...only(a), address: toCaller.address }, node), id).catch(() => {});
  await expect.poll(() => stalled).toBeDefined();
  const other = ownerThrough(only(a), node);
  for (const _ of upTo(50)) expect(await nameOf(other)).toContain("too many tunnels");
  toMember.cut();
  await expect.poll(() => nameOf(other)).toBe("n");
});
