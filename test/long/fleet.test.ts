import { createHash, randomBytes } from "node:crypto";
import { expect, onTestFinished, test, vi } from "vitest";
import { Backoff } from "../../src/base/async/backoff.js";
import { VoltAPI } from "../../src/client/index.js";
import { create, MiB, refused } from "../support/calls.js";
import { forwarder } from "../support/forwarder.js";
import { clientFor, guestOf, newNode, reach } from "../support/nodes.js";
import { thorough } from "../support/outside.js";
import { attachAs, nameOf, ownerThrough, statusOf } from "../support/relays.js";

const attachedTo = async (relay) => (await statusOf(relay)).nodes.length;

test("100 nodes come back to a relay after a short stop and a long one, and their retries stay spread out", async () => {
  let relay = await newNode({ relay: "open" });
  const link = await forwarder(relay.volt.address);
  const limits = { minRedialMs: 100, maxRedialMs: 800 };
  for (let count = 0; count < 100; count++) await newNode({ via: [{ ...relay.volt, address: link.address }], limits });
  await expect.poll(() => attachedTo(relay)).toBe(100);

  // The waits that each node chooses, not the times that pass.
  const waits = new Map();
  const { nextMs } = Backoff.prototype;
  const spy = vi.spyOn(Backoff.prototype, "nextMs").mockImplementation(function (...args) {
    const waitMs = nextMs.apply(this, args);
    waits.set(this, [...(waits.get(this) ?? []), waitMs]);
    return waitMs;
  });
  onTestFinished(() => spy.mockRestore());

  for (const tries of [1, 12]) {
    waits.clear();
    await relay.close();
    const fewest = () => (waits.size < 100 ? 0 : Math.min(...[...waits.values()].map(({ length }) => length)));
    await expect.poll(fewest, { timeout: 120_000 }).toBeGreaterThanOrEqual(tries);
    // Each tenth of the range that the waits fall in holds only a part of the fleet.
    const last = [...waits.values()].map((each) => each[tries - 1]);
    const tenths = last.map((waitMs) => Math.floor((10 * waitMs) / Math.max(...last)));
    expect(Math.max(...tenths.map((tenth) => tenths.filter((each) => each === tenth).length))).toBeLessThan(50);
    expect(Math.max(...last)).toBeLessThanOrEqual(limits.maxRedialMs);
    if (tries > 1) expect(Math.min(...last)).toBeGreaterThanOrEqual(limits.maxRedialMs / 4);

    relay = await newNode({ relay: "open", dataDir: relay.dataDir });
    link.target = relay.volt.address;
    await expect.poll(() => attachedTo(relay), { timeout: 120_000 }).toBe(100);
  }
});

test("after 500 cycles of attaching and dropping at a limit of 5 nodes, the count is back at 0", async () => {
  const relay = await newNode({ relay: "open", limits: { maxAttachedNodes: 5 } });
  const link = await forwarder(relay.volt.address);
  const guests = [];
  for (let count = 0; count < 6; count++) guests.push(await guestOf(relay.volt));
  const drops = [
    (streams) => streams.map((stream) => stream.post({ payload: { case: "goodbye", value: { ended: true } } })),
    (streams) => streams.map((stream) => stream.end()),
    (streams) => streams.map((stream) => stream.cancel()),
    () => link.cut(),
  ];
  for (let round = 0; round < 100; round++) {
    const clients = guests.map(({ config }) =>
      clientFor({ ...config, volt: { ...relay.volt, address: link.address } }),
    );
    const attach = (client) => attachAs(client.service(VoltAPI), { relayId: client.identityId });
    const streams = await Promise.all(clients.slice(0, 5).map(attach));
    await refused(attach(clients[5]), "ResourceExhausted", "maxAttachedNodes");
    // A node that comes back takes its own place, even on a full relay.
    streams[0] = await attach(clients[0]);
    drops[round % drops.length](streams);
    await expect.poll(() => attachedTo(relay)).toBe(0);
    for (const client of clients) client.close();
  }
  await expect.poll(() => relay.openCalls).toBe(0);
});

const largeMiB = thorough ? 1024 : 96;

test(`a caller who stops reading ${largeMiB} MiB holds nobody up, is sent only so much, and later gets it whole`, async () => {
  const { relay, node, owner: reader } = await reach("relayed", { name: "home" });
  const near = clientFor(node.owner);
  const [id, block] = [await create(near, "large"), randomBytes(MiB)];
  async function* content() {
    for (let index = 0; index < largeMiB; index++)
      yield Buffer.concat([Buffer.from(`${index}`.padEnd(8)), block.subarray(8)]);
  }
  const { sha256 } = await near.files.upload(id, content());
  const blocks = reader.files.download(id)[Symbol.asyncIterator]();
  const hash = createHash("sha256").update((await blocks.next()).value);

  const other = ownerThrough(relay.volt, node);
  // The reader's own other calls go on too, in the same tunnel.
  for (let round = 0; round < 500; round++)
    expect([await nameOf(other), await nameOf(reader)]).toEqual(["home", "home"]);
  // What has not left the node's disk is in nobody's memory. The benchmark measures that itself.
  expect((await statusOf(node)).uplinks[0].sentBytes).toBeLessThan(16 * MiB);
  for await (const rest of { [Symbol.asyncIterator]: () => blocks }) hash.update(rest);
  expect(hash.digest("hex")).toBe(sha256);
});
