import { randomBytes } from "node:crypto";
import { expect, onTestFinished, test, vi } from "vitest";
import { MeshAPI, MessageAPI, VoltAPI } from "../../../src/client/index.js";
import { NatsStream } from "../../../src/core/cluster/stream.js";
import { createWire, MiB, refused, setParameters, share } from "../../support/calls.js";
import { sha256 } from "../../support/files.js";
import { forwarder } from "../../support/forwarder.js";
import { natsFor, wireStreamsOf } from "../../support/nats.js";
import { code, guestOf, newNode } from "../../support/nodes.js";
import { everyMemberIsHome, membersOn, only, sharedCluster } from "../../support/pools.js";
import { closedPort, quickRedial } from "../../support/relays.js";
import {
  infoOf,
  messagesOf,
  numbersOf,
  openConsumer,
  produce,
  setWire,
  storedWire,
  takeAs,
  textOf,
  upTo,
} from "../../support/wires.js";

const cluster = sharedCluster();

function spy(object, name, replace) {
  const replacement = replace(object[name]);
  const mock = vi.spyOn(object, name).mockImplementation(replacement);
  onTestFinished(() => mock.mockRestore());
}

test("a wire's stream has the replicas that it asks for, and a single node or server says that it has none", async (context) => {
  const [member] = await membersOn(await cluster(context), 1);
  const replicas = async () => (await wireStreamsOf(member)).map(({ config }) => config.num_replicas);
  const wire = await storedWire(member.api, { replicas: 1 });
  await produce(member.api, wire, upTo(10));
  expect(await replicas()).toEqual([1]);
  await setWire(member.api, wire, { replicas: 3 });
  await expect.poll(replicas).toEqual([3]);
  expect(await numbersOf(member.api, wire)).toEqual(upTo(10));
  await produce(member.api, await storedWire(member.api), [1]);
  expect(await replicas()).toEqual([3, 3]);
  await refused(setWire(member.api, wire, { replicas: 6 }), "InvalidArgument", "from 1 to 5");
  for (const node of [await newNode(), ...(await membersOn(await natsFor(context, 1), 1))])
    await refused(
      storedWire(node.client(), { replicas: 3 }),
      "InvalidArgument",
      "only on a pool whose NATS is a cluster",
    );
});

test("a wire with more replicas than there are servers says so, and works once it has fewer", async (context) => {
  const members = await membersOn(await cluster(context), 1);
  await members[0].close();
  const { api } = await members.another({ limits: { poolWaitMs: 3000 } });
  const wire = await storedWire(api, { replicas: 5 });
  await expect.poll(() => produce(api, wire, [1]).catch(({ message }) => message)).toContain("too few NATS servers");
  await setWire(api, wire, { replicas: 3 });
  await produce(api, wire, [1], { retryMs: 60_000 });
  expect(await numbersOf(api, wire)).toEqual([1]);
});

test("callers on three members meet on one wire: live, in a shared consumer, and with messages over NATS's size", async (context) => {
  const [a, b, c] = await membersOn(await cluster(context), 3);
  const live = await createWire(a.api);
  const subscriptions = await Promise.all([a, b, c].map(({ api }) => api.wires.subscribe(live)));
  await produce(b.api, live, ["to all"]);
  for (const subscription of subscriptions)
    expect(String(Buffer.from((await subscription[Symbol.asyncIterator]().next()).value))).toBe("to all");

  const wire = await storedWire(a.api);
  await produce(c.api, wire, upTo(300));
  const shares = await Promise.all([a, b, c].map(({ api }) => takeAs(api, wire, "workers", { mode: "shared" })));
  expect(shares.flat().sort((x, y) => x - y)).toEqual(upTo(300));
  await openConsumer(a.api, wire, { name: "alone" });
  for (const { api } of [b, c]) await refused(openConsumer(api, wire, { name: "alone" }), "AlreadyExists", "exclusive");

  const large = randomBytes(3 * MiB);
  await produce(b.api, wire, [[large]]);
  expect(sha256((await messagesOf(a.api, wire, { from: 301 }))[0].payload)).toBe(sha256(large));
});

test("when every member takes itself for the home, and answers are lost, each message is still stored once", async (context) => {
  everyMemberIsHome();
  let appends = 0;
  spy(
    NatsStream.prototype,
    "appendOnce",
    (original) =>
      async function (...args) {
        const sequence = await original.apply(this, args);
        if (++appends % 23 === 0) throw new Error("timeout");
        return sequence;
      },
  );
  const members = await membersOn(await cluster(context), 3);
  const wire = await storedWire(members[0].api);
  await Promise.all(
    members.map(async ({ api }, index) => {
      const producer = await api.wires.producer(wire, { name: `p${index}` });
      for (const number of upTo(80, 100 * index)) await producer.send(String(number)).then(() => producer.flush());
      await producer.close();
    }),
  );
  const fresh = await members.another();
  const numbers = await numbersOf(fresh.api, wire);
  for (const index of upTo(3))
    expect(numbers.filter((number) => Math.floor(number / 100) === index)).toEqual(upTo(80, 100 * index));

  const open = async ({ api }) => {
    const stream = await api.service(MessageAPI).produce();
    stream.post({ open: { wire: { wireId: wire }, name: "p0" } });
    expect((await stream.read()).producerSequence).toBe(80n);
    return stream;
  };
  const [one, other, batch] = [
    await open(fresh),
    await open(members[1]),
    { producerSequence: 81n, messages: [{ payload: Buffer.from("999") }] },
  ];
  one.post(batch);
  await one.read();
  other.post(batch);
  await refused(other.read(), "Unavailable", "another call has written as this producer");
  expect(await numbersOf(members[2].api, wire, { from: 241 })).toEqual([999]);
});

test("a device forwards into the pool, and the pool onward, while members are drained and stopped", async (context) => {
  const members = await membersOn(await cluster(context), 2, { limits: quickRedial });
  const [device, archive] = [await newNode({ limits: quickRedial }), await newNode()];
  const [client, guest] = [device.client(), await guestOf(only(members[0]))];
  const [source, target] = [await storedWire(client), await storedWire(members[0].api)];
  const forward = (from, wireId, volt, to) =>
    from.service(MessageAPI).createWireForward({ wireId, voltJson: JSON.stringify(volt), challengeCode: code, ...to });
  const last = await members.another();
  await expect.poll(() => members[0].volt.addresses).toHaveLength(2);
  await forward(client, source, members[0].volt, { targetId: target });
  const allow = () => share(members[0].api, target, { identityId: device.volt.id }, "publish");
  await vi.waitFor(allow, { timeout: 20_000 });
  await forward(members[1].api, target, archive.volt, { targetName: "copy" });
  await refused(messagesOf(guest, target), "PermissionDenied");
  for (const [index, member] of [...members, undefined].entries()) {
    await produce(client, source, upTo(100, 100 * index));
    await expect
      .poll(async () => (await infoOf(last.api, target).catch(() => ({}))).nextSequence)
      .toBeGreaterThan(100 * index + 1);
    await member?.api.service(MeshAPI).drainMember({});
    await member?.close();
  }
  await expect.poll(() => numbersOf(last.api, target)).toEqual(upTo(300));
  const copy = { wireId: last.volt.id, name: "copy" };
  await expect.poll(() => numbersOf(archive.client(), copy).catch(() => [])).toEqual(upTo(300));
});

test("a guest's wires are bounded in number, and each by the quota", async (context) => {
  const [member] = await membersOn(await cluster(context), 1, { limits: { maxPoolWiresPerIdentity: 2 } });
  await setParameters(member.api, { fileQuota: [{ identityDid: "", maxBytes: 1000n }] });
  const bob = await guestOf(member.volt);
  const [first] = [await storedWire(bob), await storedWire(bob)];
  await refused(storedWire(bob), "ResourceExhausted", "maxPoolWiresPerIdentity");
  await produce(bob, first, ["x".repeat(600)]);
  await refused(produce(bob, first, ["x".repeat(600)]), "ResourceExhausted", "file_quota");
  expect((await messagesOf(bob, first)).map(textOf)).toHaveLength(1);
  await bob.service(VoltAPI).deleteResource({ resourceId: first });
  await storedWire(bob);
});

test("a late save by a wire's former home undoes no rewind and no deletion of a consumer", async (context) => {
  everyMemberIsHome();
  const [former, home] = await membersOn(await cluster(context), 2);
  const [wireId, api] = [await storedWire(home.api), home.api.service(MessageAPI)];
  await produce(home.api, wireId, upTo(3));
  for (const change of [api.rewindConsumer, api.deleteConsumer]) {
    const late = await openConsumer(former.api, wireId, { name: "c" });
    await late.take(3);
    await late.ack(1);
    await change({ wireId, name: "c" });
    await refused(late.ack(2), "Unavailable", "another member");
  }
  expect((await infoOf(home.api, wireId)).consumers).toEqual([]);
});

test("a member that has lost NATS runs none of the others' forwards", async (context) => {
  const nats = await natsFor(context, 1);
  const [members, archive] = [await membersOn(nats, 1, { limits: quickRedial }), await newNode()];
  const link = await forwarder(`127.0.0.1:${nats.servers[0].port}`);
  const far = await members.another({ pool: { ...members.pool(), servers: [`nats://${link.address}`] } });
  await far.api.service(MeshAPI).drainMember({});
  const [{ api }, toArchive] = [members[0], await forwarder(archive.volt.address)];
  const [wireId, voltJson] = [await storedWire(api), JSON.stringify({ ...archive.volt, address: toArchive.address })];
  await api.service(MessageAPI).createWireForward({ wireId, voltJson, challengeCode: code, targetName: "copy" });
  await expect.poll(async () => (await infoOf(far.api, wireId)).forwards[0].connected).toBe(true);
  const { connections } = toArchive;
  link.target = await closedPort();
  link.cut();
  await expect.poll(() => link.connections).toBeGreaterThan(4);
  expect(toArchive.connections).toBe(connections);
});
