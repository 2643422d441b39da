// Relays behind relays.
import { createPrivateKey, randomBytes } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { setImmediate as nextTurn } from "node:timers/promises";
import { expect, onTestFinished, test, vi } from "vitest";
import { RelayAPI, VoltAPI } from "../../src/client/index.js";
import { RoutingTable } from "../../src/relay/hub/routing-table.js";
import { proveAttachment } from "../../src/rpc/tunnel/reachable.js";
import { all, contentOf, createFile, createWire, MiB, refused } from "../support/calls.js";
import { clientFor, code, guestOf, newNode } from "../support/nodes.js";
import { download, officialClient } from "../support/official.js";
import { rawClient } from "../support/raw.js";
import { addRelay, attachAs, attachedNode, logged, nameOf, ownerThrough, statusOf } from "../support/relays.js";

const invited = ({ volt }) => ({ ...volt, challenge_code: code });
const reached = async (relay) => (await statusOf(relay)).nodes.map(({ endpoint }) => endpoint.displayName).sort();

async function chain(modes, limits) {
  const relays = [];
  for (const [index, relay] of modes.entries())
    relays.push(await attachedNode(relays.slice(-1).map(invited), { relay, name: `r${index}`, limits }));
  return { relays, node: await attachedNode([invited(relays.at(-1))], { name: "deep" }) };
}

test("a node behind three relays is reached through the outermost, by our client and the official one", async () => {
  const { relays, node } = await chain(["open", "open", "open"]);
  await expect.poll(() => reached(relays[0])).toEqual(["deep", "r1", "r2"]);
  const [owner, content] = [ownerThrough(relays[0].volt, node), randomBytes(3 * MiB)];
  const id = await createFile(owner, "file", content);
  expect(content.equals(await contentOf(owner, id))).toBe(true);
  expect(content.equals(await download(await officialClient(owner.config), id))).toBe(true);
  const filter = { case: "voltId", value: node.volt.id };
  const { endpoint } = await clientFor(relays[0].owner).service(RelayAPI).getVoltEndpoint({ filter });
  expect(endpoint[0].via).toEqual([relays[1].volt.id, relays[2].volt.id]);

  const subscription = await owner.wires.subscribe(await createWire(owner));
  await relays[2].close();
  await refused(all(subscription), "Unavailable");
  await expect.poll(() => reached(relays[0])).toEqual(["r1"]);
  await expect.poll(() => node.openCalls).toBe(0);
});

test("a closed inner relay serves those whom the outer one has enrolled, and no stranger", async () => {
  const { relays, node } = await chain(["open", "closed"]);
  await expect.poll(() => reached(relays[0])).toContain("deep");
  await refused(ownerThrough(relays[0].volt, node).resources.get("/"), "PermissionDenied");
  const stream = await rawClient(relays[0].volt).service(VoltAPI).invoke();
  stream.post({ token: "t", targetDid: [node.volt.id], enrolled: true });
  await refused(stream.read(), "Unauthenticated");
  expect(await nameOf(ownerThrough(invited(relays[0]), node))).toBe("deep");
});

test("an inner relay can keep an outer one's callers from its nodes", async () => {
  const { relays, node } = await chain(["open", "open"]);
  await expect.poll(() => reached(relays[0])).toContain("deep");
  await addRelay(clientFor(relays[1].owner), relays[0].volt, { onward: false });
  await expect.poll(() => reached(relays[0])).toEqual(["r1"]);
  const stream = await rawClient(relays[0].volt).service(VoltAPI).invoke();
  stream.post({ token: "t", targetDid: [relays[1].volt.id, node.volt.id] });
  await refused(stream.read(), "PermissionDenied", "onward=false");
  expect(await nameOf(ownerThrough(relays[0].volt, relays[1]))).toBe("r1");
});

test("a flood of routes does not keep the relay from other work", async () => {
  const relay = await newNode({ relay: "open" });
  const guest = await guestOf(relay.volt);
  const stream = await attachAs(guest.service(VoltAPI), { relayId: guest.identityId, mesh: true });
  const learn = vi.spyOn(RoutingTable.prototype, "learn");
  onTestFinished(() => learn.mockRestore());
  for (let count = 0; count < 500; count++)
    stream.post({
      payload: { case: "route", value: { targetId: guest.identityId, hops: [{ relayName: `${count}` }] } },
    });
  for (let before = 0; before < 500; ) {
    await nextTurn();
    expect(learn.mock.calls.length - before).toBeLessThanOrEqual(2);
    before = learn.mock.calls.length;
  }
});

test("past the hop limit a node is not offered, and cannot be reached by spelling the way out", async () => {
  const { relays, node } = await chain(["open", "open", "open"], { maxRelayHops: 2 });
  await expect.poll(() => nameOf(ownerThrough(relays[1].volt, node))).toBe("deep");
  await expect.poll(() => reached(relays[0])).toEqual(["r1", "r2"]);
  const stream = await rawClient(relays[0].volt).service(VoltAPI).invoke();
  stream.post({ token: "t", targetDid: [relays[1].volt.id, relays[2].volt.id, node.volt.id] });
  await refused(stream.read(), "ResourceExhausted", "maxRelayHops");
});

test("relays in a ring reach each other's nodes, refuse a way that loops, and forget a node that has gone", async () => {
  const { relays, node } = await chain(["open", "open", "open"]);
  await addRelay(clientFor(relays[0].owner), relays[2].volt);
  for (const relay of relays) {
    await expect.poll(async () => (await reached(relay)).length).toBe(3);
    expect(await nameOf(ownerThrough(relay.volt, node))).toBe("deep");
  }
  const [a, b, c] = relays.map(({ volt }) => volt.id);
  for (const targetDid of [
    [b, c, a, node.volt.id],
    [b, b],
  ]) {
    const stream = await rawClient(relays[0].volt).service(VoltAPI).invoke();
    stream.post({ token: "t", targetDid });
    await refused(stream.read(), "FailedPrecondition", "loop");
  }
  await node.close();
  for (const relay of relays) await expect.poll(() => reached(relay)).not.toContain("deep");
});

test("an attached node cannot claim another without its signature, nor draw away one that has moved", async () => {
  const relay = await newNode({ relay: "open" });
  const [victim, liar] = [await newNode({ name: "victim" }), await guestOf(relay.volt)];
  const stream = await attachAs(liar.service(VoltAPI), { relayId: liar.identityId, relayName: "liar", mesh: true });
  const key = createPrivateKey(readFileSync(join(victim.dataDir, "node.key")));
  async function claim(attachmentProof, relayCaPem = victim.volt.ca_pem) {
    const hops = [{ relayId: victim.volt.id, relayName: "victim", relayCaPem, attachmentProof }];
    stream.post({ payload: { case: "route", value: { targetId: victim.volt.id, hops } } });
    stream.post({ payload: { case: "ping", value: {} } });
    await stream.read();
    return reached(relay);
  }
  const ownProof = proveAttachment(createPrivateKey(liar.config.credential.key), liar.identityId, 1);
  expect(await claim(ownProof)).toEqual(["liar"]);
  expect(await claim(ownProof, liar.config.credential.cert)).toEqual(["liar"]);
  expect(await claim(proveAttachment(key, relay.volt.id, 1))).toEqual(["liar"]);
  expect(logged(relay, "has not signed")).toBe(1);

  // As a former relay of the node's, it does hold a proof.
  const formerProof = proveAttachment(key, liar.identityId, Date.now() - 1000);
  expect(await claim(formerProof.replace(/^\d/, "9"))).toEqual(["liar"]);
  const inner = await attachedNode([relay.volt], { relay: "open", name: "inner" });
  await addRelay(clientFor(victim.owner), inner.volt);
  await expect.poll(() => reached(relay)).toContain("victim");
  await claim(formerProof);
  expect(await nameOf(ownerThrough(relay.volt, victim))).toBe("victim");

  await addRelay(clientFor(victim.owner), relay.volt);
  await victim.attached();
  await claim(proveAttachment(key, liar.identityId, Date.now() + 1000));
  expect(await nameOf(ownerThrough(relay.volt, victim))).toBe("victim");
});
