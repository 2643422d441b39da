import { describe, expect, test } from "vitest";
import { VoltAPI, WireAPI } from "../../src/client/index.js";
import { all, createWire, drain, MiB, refused } from "../support/calls.js";
import { clientFor, reach, ways } from "../support/nodes.js";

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

const upTo = (count) => Array.from({ length: count }, (_, index) => index);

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

  test("a subscriber that never reads gets an error and no gap, while another gets everything", async () => {
    const { owner, node, volt } = await reach(way);
    const wire = await createWire(owner);
    const stalled = await clientFor({ ...node.owner, volt }).wires.subscribe(wire);
    const healthy = await owner.wires.subscribe(wire);
    const heard = numbers(healthy);
    await publishNumbered(owner, wire, 200, MiB / 4);
    healthy.stop();
    expect(await heard).toEqual(upTo(200));
    const some = [];
    await refused(numbers(stalled, some), "ResourceExhausted", "maxWireBacklogBytes");
    expect(some).toEqual(upTo(some.length));
  });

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
    await refused(
      owner.service(WireAPI).saveWire({ resource: { id: wire }, persist: true }),
      "Unimplemented",
      "persist",
    );
    const subscription = await owner.wires.subscribe(wire);
    await owner.service(VoltAPI).deleteResource({ resourceId: wire });
    await refused(all(subscription), "NotFound");
  });
});
