import { describe, expect, test } from "vitest";
import { VoltAPI, WireAPI } from "../../../src/client/index.js";
import { all, createWire, drain, MiB, refused } from "../../support/calls.js";
import { clientFor, reach, ways } from "../../support/nodes.js";
import { produce, storedWire, upTo } from "../../support/wires.js";

async function publishNumbered(client, wire, count, bytes) {
  const publisher = await client.wires.publisher(wire);
  for (let index = 0; index < count; index++) {
    const message = Buffer.alloc(bytes);
    message.writeUInt32BE(index);
    await publisher.publish(message);
  }
  await publisher.close();
}

async function numbers(subscription, into = []) {
  for await (const message of subscription) into.push(Buffer.from(message).readUInt32BE());
  return into;
}

describe.each(ways)("%s", (way) => {
  test("every subscriber hears all publishers in one order, from subscribing until stop", async () => {
    const { owner } = await reach(way);
    const wire = await createWire(owner);
    await publishNumbered(owner, wire, 3, 4);
    const subscriptions = await Promise.all(upTo(5).map(() => owner.wires.subscribe(wire)));
    const heard = subscriptions.map((subscription) => numbers(subscription));
    await Promise.all([publishNumbered(owner, wire, 200, 4), publishNumbered(owner, wire, 200, 4)]);
    for (const subscription of subscriptions) subscription.stop();
    const [first, ...others] = await Promise.all(heard);
    expect(first.toSorted((a, b) => a - b)).toEqual(upTo(200).flatMap((index) => [index, index]));
    for (const other of others) expect(other).toEqual(first);
  });

  test("an empty first message only probes, and a later empty one is delivered", async () => {
    const { owner } = await reach(way);
    const wireId = await createWire(owner);
    const subscription = await owner.wires.subscribe(wireId);
    for (const chunks of [["", "a", ""], ["b"]]) {
      const stream = await owner.service(WireAPI).publishWire();
      for (const chunk of chunks) stream.post({ wireId, chunk: Buffer.from(chunk) });
      stream.end();
      expect(await drain(stream)).toHaveLength(chunks[0] === "" ? 1 : 0);
    }
    subscription.stop();
    expect((await all(subscription)).map((chunk) => Buffer.from(chunk).toString())).toEqual(["a", "", "b"]);
  });

  test.for(["live", "persistent"])(
    "of five subscribers to a %s wire, one that never reads holds nobody up, and sees no gap",
    async (kind) => {
      const { owner, node, volt } = await reach(way);
      const wire = await (kind === "live" ? createWire(owner) : storedWire(owner));
      const stalled = await clientFor({ ...node.owner, volt }).wires.subscribe(wire);
      const healthy = await Promise.all(upTo(4).map(() => owner.wires.subscribe(wire)));
      const heard = Promise.all(healthy.map((subscription) => numbers(subscription)));
      await publishNumbered(owner, wire, 128, MiB / 4);
      for (const subscription of healthy) subscription.stop();
      expect(await heard).toEqual(Array(4).fill(upTo(128)));
      const some = [];
      const late = numbers(stalled, some);
      if (kind === "live") {
        await refused(late, "ResourceExhausted", "maxWireBacklogBytes");
        return expect(some).toEqual(upTo(some.length));
      }
      await expect.poll(() => some.length).toBe(128);
      await publishNumbered(owner, wire, 2, 4);
      stalled.stop();
      expect(await late).toEqual([...upTo(128), 0, 1]);
    },
  );

  test("a lone subscriber that stops reading holds the publisher up only for a while", async () => {
    const { owner } = await reach(way, { limits: { wireStallMs: 100 } });
    const wire = await createWire(owner);
    const stalled = await owner.wires.subscribe(wire);
    await publishNumbered(owner, wire, 120, MiB / 4);
    await refused(numbers(stalled), "ResourceExhausted", "wireStallMs");
  });

  test("bad requests are refused by name, and deleting a wire ends its streams", async () => {
    const { owner } = await reach(way, { limits: { maxWireMessageBytes: 10 } });
    const wire = await createWire(owner);
    await refused(owner.wires.subscribe(owner.identityId), "FailedPrecondition", "not a wire");
    await refused(owner.wires.publisher(""), "InvalidArgument", "wire_id is required");
    await refused(publishNumbered(owner, wire, 1, 11), "ResourceExhausted", "maxWireMessageBytes");
    const subscription = await owner.wires.subscribe(wire);
    await owner.service(VoltAPI).deleteResource({ resourceId: wire });
    await refused(all(subscription), "NotFound");
  });
});

test.for([
  ["retention", { maxMessages: 8 }, false],
  ["do_not_persist", {}, true],
])("a subscriber that falls behind is told of what %s has taken from it", async ([cause, settings, doNotPersist]) => {
  const { owner } = await reach("direct", { limits: { maxWireBacklogBytes: MiB } });
  const wireId = await storedWire(owner, settings);
  const stalled = await owner.wires.subscribe(wireId);
  await publishNumbered(owner, wireId, 64, MiB / 4);
  const stream = await owner.service(WireAPI).publishWire();
  stream.post({ wireId, chunk: Buffer.alloc(4), doNotPersist });
  stream.end();
  await drain(stream);
  const some = [];
  await refused(numbers(stalled, some), "DataLoss", cause);
  expect(some).toEqual(upTo(doNotPersist ? 64 : some.length));
});

test("a burst of batches from many producers is paced, and cuts no reader off", async () => {
  const { owner } = await reach("direct", { limits: { maxWireBacklogBytes: 2 * MiB } });
  const wire = await createWire(owner);
  const consumer = await owner.wires.consumer(wire, { limit: 1600, prefetch: 4 });
  const burst = Promise.all(upTo(16).map(() => produce(owner, wire, Array(100).fill("x".repeat(8000)))));
  expect(await all(consumer)).toHaveLength(1600);
  await burst;
});
