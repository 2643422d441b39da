import { createPrivateKey } from "node:crypto";
import { cpSync } from "node:fs";
import { expect, onTestFinished, test } from "vitest";
import { signToken } from "../../src/base/crypto/token.js";
import { defaultLimits } from "../../src/base/limits.js";
import { join, VoltAPI } from "../../src/client/index.js";
import { transportFor } from "../../src/client/transport.js";
import { serviceClient } from "../../src/rpc/service-client.js";
import { all, createWire, drain, refused } from "../support/calls.js";
import { forwarder } from "../support/forwarder.js";
import { clientFor, code, guestOf, newNode, reach, tempDir, through } from "../support/nodes.js";
import { officialClient } from "../support/official.js";
import { rawClient } from "../support/raw.js";
import {
  attachAs,
  attachedNode,
  logged,
  nameOf,
  ownerThrough,
  quickRedial,
  statusOf,
  tcpServer,
} from "../support/relays.js";

test("a closed relay serves only nodes and callers that it has approved", async () => {
  const relay = await newNode({ relay: "closed" });
  const invited = { ...relay.volt, challenge_code: code };
  const stranger = await newNode({ via: [relay.volt] });
  await expect.poll(() => logged(stranger, "only those whom it has approved")).toBe(1);

  const node = await newNode({ name: "member", via: [invited] });
  await node.attached();
  await refused(ownerThrough(relay.volt, node).resources.get("/"), "PermissionDenied", "challenge_code");
  await refused(
    ownerThrough({ ...invited, challenge_code: "wrong" }, node).resources.get("/"),
    "PermissionDenied",
    "did not take",
  );
  await expect(
    officialClient({ ...node.owner, volt: through(relay.volt, node.volt) }).then((client) => client.GetParameters({})),
  ).rejects.toThrow("UNAUTHENTICATED");
  expect(await nameOf(ownerThrough(invited, node))).toBe("member");
  // The approval lasts, so the code is needed only once.
  expect(await nameOf(ownerThrough(relay.volt, node))).toBe("member");
  await refused(ownerThrough(invited, stranger).resources.get("/"), "Unavailable", "is not attached");
  expect(JSON.stringify([relay.logs, node.logs])).not.toContain(code);
});

test("a node that is not a relay says so", async () => {
  const plain = await newNode();
  const node = await newNode({ via: [{ ...plain.volt, challenge_code: code }] });
  await expect.poll(() => logged(node, "not a relay; start it with --relay")).toBe(1);
});

test("nobody can attach under another node's id", async () => {
  const { relay, node, owner } = await reach("relayed", { name: "real" });
  const hello = { relayId: node.volt.id, relayCaPem: node.volt.ca_pem };
  const guest = await guestOf(relay.volt);
  await refused(attachAs(guest.service(VoltAPI), hello), "PermissionDenied", "not your own DID");
  await refused(attachAs(clientFor(relay.owner).service(VoltAPI), hello), "PermissionDenied", "not your own DID");

  const token = signToken(createPrivateKey(guest.config.credential.key), { aud: relay.volt.id }, Date.now());
  const sessionless = rawClient(relay.volt, { token }).service(VoltAPI);
  await refused(attachAs(sessionless, hello), "Unauthenticated");
  await refused(attachAs(sessionless, { ...hello, relayCaPem: guest.config.credential.cert }), "PermissionDenied");
  await refused(attachAs(rawClient(relay.volt).service(VoltAPI), hello), "Unauthenticated");
  expect(await nameOf(owner)).toBe("real");
});

test("a target that is not attached gets the text that the web client looks for", async () => {
  const relay = await newNode({ relay: "open" });
  const stream = await rawClient(relay.volt).service(VoltAPI).invoke();
  stream.post({ token: "t", targetDid: ["did:volt:nobody"] });
  await refused(stream.read(), "Unavailable", /^failure forwarding invocation: not found$/);
});

test("a node starts while its relay is down, and comes back after each of its restarts with new tunnel ids", async () => {
  let relay = await newNode({ relay: "open" });
  const link = await forwarder(relay.volt.address);
  const contact = { ...relay.volt, address: link.address };
  await relay.close();
  const node = await newNode({ name: "steady", via: [contact], limits: quickRedial });
  const [owner, ids] = [ownerThrough(contact, node), new Set()];
  for (let round = 0; round < 3; round++) {
    relay = await newNode({ relay: "open", dataDir: relay.dataDir });
    link.target = relay.volt.address;
    await expect.poll(() => nameOf(owner)).toBe("steady");
    const invoke = await rawClient(relay.volt).service(VoltAPI).invoke();
    invoke.post({ token: "t", targetDid: [node.volt.id] });
    ids.add((await invoke.read()).invokeId);
    const subscription = await owner.wires.subscribe(await createWire(owner));
    await relay.close();
    await refused(all(subscription), "Unavailable");
    await expect.poll(() => node.openCalls).toBe(0);
  }
  expect(ids.size).toBe(3);
});

test("after a frozen link a node returns unaided, its callers get UNAVAILABLE, and the old link's close removes nothing", async () => {
  const relay = await newNode({ relay: "open" });
  const link = await forwarder(relay.volt.address);
  const limits = { ...quickRedial, pingIntervalMs: 100, pingTimeoutMs: 2000 };
  const node = await newNode({ name: "back", via: [{ ...relay.volt, address: link.address }], limits });
  await node.attached();
  const owner = ownerThrough(relay.volt, node);
  const subscription = await owner.wires.subscribe(await createWire(owner));
  const closeOldLink = link.freeze();
  await refused(all(subscription), "Unavailable");
  await expect.poll(() => nameOf(owner)).toBe("back");
  closeOldLink();
  // The node's link, and the owner's tunnel.
  await expect.poll(() => relay.openCalls).toBe(2);
  expect(await nameOf(owner)).toBe("back");
});

test("a node that reconnects is reachable at once, while the relay still holds its frozen link", async () => {
  // No time-out of the relay's can fire, so only the new link can be what helps.
  const relay = await newNode({ relay: "open", limits: { pingTimeoutMs: 1e9, keepaliveMs: 1e9 } });
  const link = await forwarder(relay.volt.address);
  const via = [{ ...relay.volt, address: link.address }];
  const before = await attachedNode(via, { name: "back", limits: { shutdownGraceMs: 0 } });
  const owner = ownerThrough(relay.volt, before);
  expect(await nameOf(owner)).toBe("back");
  const closeOldLink = link.freeze();
  await before.close();
  expect((await statusOf(relay)).nodes).toHaveLength(1);
  const node = await attachedNode(via, { dataDir: before.dataDir });
  expect(await nameOf(ownerThrough(relay.volt, node))).toBe("back");
  closeOldLink();
  await expect.poll(() => nameOf(owner)).toBe("back");
  expect([logged(relay, "a node attached"), (await statusOf(relay)).nodes.length]).toEqual([2, 1]);
});

test("when a link drops bytes silently, both ends notice, and so does a caller on such a link", async () => {
  const relay = await newNode({ relay: "open", limits: { pingTimeoutMs: 2000 } });
  const link = await forwarder(relay.volt.address);
  const limits = { pingIntervalMs: 100, pingTimeoutMs: 2000 };
  const node = await attachedNode([{ ...relay.volt, address: link.address }], { name: "back", limits });
  const owner = ownerThrough(relay.volt, node);
  const subscription = await owner.wires.subscribe(await createWire(owner));
  link.target = await tcpServer();
  link.freeze();
  await refused(all(subscription), "Unavailable");
  await expect.poll(() => [logged(node, "stopped answering"), logged(relay, "a node detached")]).toEqual([1, 1]);
  await refused(owner.resources.get("/"), "Unavailable", "is not attached");
  link.target = relay.volt.address;
  link.cut();
  await expect.poll(() => nameOf(owner)).toBe("back");

  const callersLink = await forwarder(relay.volt.address);
  const volt = through({ ...relay.volt, address: callersLink.address }, node.volt);
  const transport = transportFor({ ...node.owner, volt }, { ...defaultLimits, keepaliveMs: 1000 });
  onTestFinished(() => transport.close());
  const api = serviceClient(VoltAPI, transport.open);
  await api.getParameters({});
  callersLink.freeze();
  await refused(api.getParameters({}), "Unavailable", "stopped answering");
  await expect.poll(() => api.getParameters({}).then(Boolean, () => false)).toBe(true);
});

test("a relay drops a target that falls silent", async () => {
  const relay = await newNode({ relay: "open", limits: { pingTimeoutMs: 100 } });
  const guest = await guestOf(relay.volt);
  const stream = await attachAs(guest.service(VoltAPI), { relayId: guest.identityId });
  await refused(drain(stream), "Unavailable", "silent for too long");
});

test("a node gives up on a relay that accepts and never answers, and dials again", async () => {
  const relay = await newNode({ relay: "open" });
  const link = await forwarder(await tcpServer((socket) => socket.resume()));
  const node = await newNode({
    via: [{ ...relay.volt, address: link.address }],
    limits: { ...quickRedial, connectTimeoutMs: 1000 },
  });
  await expect.poll(() => logged(node, "no answer in")).toBe(1);
  link.target = relay.volt.address;
  await node.attached();
});

test("of two copies of a node one keeps serving, and the other warns and stands by", async () => {
  const original = await newNode();
  await original.close();
  const copyDir = tempDir();
  cpSync(original.dataDir, copyDir, { recursive: true });
  const relay = await newNode({ relay: "open" });
  const link = await forwarder(relay.volt.address);
  const first = await newNode({
    name: "first",
    dataDir: original.dataDir,
    via: [{ ...relay.volt, address: link.address }],
    limits: quickRedial,
  });
  await first.attached();
  const second = await newNode({ name: "second", dataDir: copyDir, via: [relay.volt] });

  await expect.poll(() => link.connections).toBeGreaterThan(5);
  expect(logged(first, "is a copy of the node running")).toBeGreaterThan(0);
  expect(logged(relay, "a node attached")).toBe(2);
  const owner = ownerThrough(relay.volt, first);
  expect(await nameOf(owner)).toBe("second");
  await second.close();
  await expect.poll(() => nameOf(owner)).toBe("first");
});

test("a node is reachable through each of its relays", async () => {
  const relays = [await newNode({ relay: "open" }), await newNode({ relay: "open" })];
  const node = await newNode({ via: relays.map(({ volt }) => volt) });
  await node.attached();
  for (const { volt } of relays) expect((await join({ volt: through(volt, node.volt) }, { code })).approved).toBe(true);
});
