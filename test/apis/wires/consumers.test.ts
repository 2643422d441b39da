import { cpSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { ConsumerMode, MessageAPI, VoltAPI } from "../../../src/client/index.js";
import { createWire, drain, refused, share } from "../../support/calls.js";
import { overLink } from "../../support/files.js";
import { clientFor, reach, tempDir, ways } from "../../support/nodes.js";
import { serve } from "../../support/processes.js";
import {
  infoOf,
  messagesOf,
  openConsumer,
  produce,
  setWire,
  storedWire,
  takeAs,
  textOf,
  upTo,
} from "../../support/wires.js";

const { STANDBY, SHARED } = ConsumerMode;
const brief = (messages) => messages.map(({ sequence, deliveries }) => `${sequence}×${deliveries}`).join(" ");

async function stage(count, way = "direct", settings = {}) {
  const reached = await reach(way, settings);
  const wire = await storedWire(reached.owner);
  await produce(reached.owner, wire, upTo(count, 1));
  return { ...reached, wire, open: (opening) => openConsumer(reached.owner, wire, { name: "c", ...opening }) };
}

test("one half done, one new and empty, one done: after kill -9, each gets exactly what it had not acknowledged", async () => {
  const dataDir = tempDir();
  let node = await serve(dataDir);
  let owner = clientFor(node.owner);
  async function crash() {
    await node.stop("SIGKILL");
    node = await serve(dataDir);
    owner = clientFor(node.owner);
  }
  const wire = await storedWire(owner);
  await openConsumer(owner, wire, { name: "empty", start: { place: { case: "end", value: true } }, credit: 0 });
  await produce(owner, wire, upTo(6, 1));
  const half = await openConsumer(owner, wire, { name: "half" });
  await half.take(6);
  await half.ack(1, 2, 5);
  await takeAs(owner, wire, "done");
  await produce(owner, wire, [7, 8]);
  const resume = (limit) =>
    Promise.all(["half", "empty", "done"].map((name) => takeAs(owner, wire, name, { from: "end", limit })));
  await crash();
  expect(await resume(2)).toEqual([
    [3, 4],
    [1, 2],
    [7, 8],
  ]);
  await crash();
  expect(await resume()).toEqual([[6, 7, 8], upTo(6, 3), []]);
});

describe.each(ways)("%s", (way) => {
  test("an exclusive consumer has one call, and a standby takes over with what was not acknowledged", async () => {
    const { open, owner, wire } = await stage(3, way);
    const only = await open({ name: "only" });
    await refused(open({ name: "only" }), "AlreadyExists", "exclusive");
    only.stream.cancel();

    const [active, spare] = [await open({ mode: STANDBY }), await open({})];
    await refused(open({ mode: SHARED }), "FailedPrecondition", "in use as standby");
    expect(brief(await active.take(3))).toBe("1×1 2×1 3×1");
    await active.ack(2);
    active.stream.cancel();
    await produce(owner, wire, [4]);
    expect(brief(await spare.take(3))).toMatch(/^1×2 3×2 4×[12]$/);
  });

  test("shared readers each get a part, and all of it is done once, through cut links", async () => {
    const { owner, node, volt, wire } = await stage(3000, way);
    const far = await overLink(volt);
    const done = [[], [], []];
    const options = { name: "workers", mode: "shared", follow: true, retryMs: 60_000 };
    const consumers = await Promise.all(
      done.map(() => clientFor({ ...node.owner, volt: far.volt }).wires.consumer(wire, options)),
    );
    await Promise.all(
      consumers.map(async (consumer, index) => {
        for await (const message of consumer) {
          done[index].push(Number(textOf(message)));
          consumer.ack(message);
          if (index === 0 && done[0].length === 100) far.link.cut();
          if (new Set(done.flat()).size === 3000) for (const each of consumers) each.stop();
        }
      }),
    );
    expect(done.every((part) => part.length > 0)).toBe(true);
    // A reader's acknowledgements that were on the cut link can have gone to another.
    expect(done.flat().length).toBeLessThanOrEqual(3000 + 3 * 2 * 16);
    expect((await infoOf(owner, wire)).consumers).toMatchObject([{ unacknowledged: 0n, remaining: 0n }]);
  });
});

test("a message comes again on a nack or after its time, and at the limit goes to the dead letters", async () => {
  const { open, owner, wire } = await stage(2);
  const deadLetterWire = await storedWire(owner);
  await refused(open({ deadLetterWire: await createWire(owner) }), "FailedPrecondition", "dead_letter_wire");
  const first = await open({ maxDeliveries: 3, deadLetterWire });
  await first.take(2);
  first.stream.post({ nack: [1n] });
  expect(brief(await first.take(1))).toBe("1×2");
  await first.ack(2);
  first.stream.post({ stop: true });
  await drain(first.stream);

  const second = await open({ ackWaitMs: 20 });
  expect(brief(await second.take(2))).toBe("1×2 1×3");
  await second.until(() => second.seen.gaps.length > 0);
  expect(second.seen).toMatchObject({ messages: [], gaps: [{ firstSequence: 1n, count: 1n, givenUp: true }] });
  expect(await messagesOf(owner, deadLetterWire)).toMatchObject([{ sourceSequence: 1n, producerName: "c" }]);
  expect((await infoOf(owner, wire)).consumers).toMatchObject([{ givenUp: 1n, unacknowledged: 0n, maxDeliveries: 3 }]);

  await owner.service(VoltAPI).deleteResource({ resourceId: deadLetterWire });
  await produce(owner, wire, [3]);
  await refused(drain(second.stream), "NotFound", "dead_letter_wire");
  expect(await takeAs(owner, wire, "c", { deadLetterWire: "", maxDeliveries: 0 })).toEqual([3]);
});

test("a consumer is rewound and deleted by its owner, or by whoever may write the wire, and by nobody else", async () => {
  const { open, owner, guest, wire: wireId } = await stage(3, "direct", { limits: { maxConsumersPerIdentity: 1 } });
  const bob = await guest();
  await share(owner, wireId, bob, "subscribe");
  const reading = await open({});
  await reading.take(3);
  await reading.ack(1, 2, 3);
  const rewind = (client, name) =>
    client.service(MessageAPI).rewindConsumer({ wireId, name, start: { place: { case: "sequence", value: 2n } } });
  await refused(takeAs(bob, wireId, "c"), "PermissionDenied", "someone else's");
  await refused(rewind(bob, "c"), "PermissionDenied", "someone else's");
  await rewind(owner, "c");
  await refused(drain(reading.stream), "Aborted", "rewound");
  expect(await takeAs(owner, wireId, "c")).toEqual([2, 3]);

  await takeAs(bob, wireId, "his");
  await refused(takeAs(bob, wireId, "another"), "ResourceExhausted", "maxConsumersPerIdentity");
  await owner.service(MessageAPI).deleteConsumer({ wireId, name: "his" });
  await refused(rewind(owner, "his"), "NotFound");
  expect(await takeAs(bob, wireId, "another")).toEqual([1, 2, 3]);
});

test("a consumer that does not acknowledge is given only so many", async () => {
  const { open } = await stage(5, "direct", { limits: { maxUnacknowledged: 2 } });
  const { take, ack, seen } = await open({});
  await take(2);
  await ack(99);
  expect([seen.messages, seen.remaining]).toEqual([[], 3n]);
  await ack(2);
  expect(brief(await take(1))).toBe("3×1");
});

/** A node process that comes back on its port, from its own folder or another. */
async function restartable() {
  const dataDir = tempDir();
  let node = await serve(dataDir);
  const port = node.line.address.split(":").at(-1);
  const restart = async (from = dataDir, meanwhile = () => {}) => {
    await node.stop("SIGKILL");
    meanwhile();
    node = await serve(from, ["--port", port]);
  };
  return { dataDir, restart, client: () => clientFor(node.owner) };
}

test("an acknowledgement of what was delivered before a crash counts, and one from before a restore does not", async () => {
  const [{ dataDir, restart, client }, backup] = [await restartable(), tempDir()];
  const wire = await storedWire(client());
  await produce(client(), wire, [1, 2, 3]);
  const options = { name: "c", retryMs: 60_000 };
  const first = await client().wires.consumer(wire, { ...options, limit: 1 });
  for await (const message of first) {
    await restart(dataDir, () => cpSync(dataDir, backup, { recursive: true }));
    first.ack(message);
  }
  expect(await takeAs(client(), wire, "c")).toEqual([2, 3]);

  await produce(client(), wire, [4]);
  const second = await client().wires.consumer(wire, { ...options, follow: true });
  const read = async () => {
    for await (const message of second) {
      await restart(backup);
      await produce(client(), wire, [40, 50]);
      second.ack(message);
    }
  };
  await refused(read(), "OutOfRange", "restored");
  expect(await takeAs(client(), wire, "c")).toEqual([1, 2, 3, 40, 50]);
});

test("a name is told of a gap until it has acknowledged that", async () => {
  const { open, owner, wire } = await stage(0);
  await takeAs(owner, wire, "c");
  await setWire(owner, wire, { maxMessages: 3 });
  await produce(owner, wire, upTo(10, 1));
  const unread = await open({});
  await unread.take(3);
  unread.stream.post({ stop: true });
  await drain(unread.stream);
  await refused(takeAs(owner, wire, "c"), "DataLoss", "7 messages, from 1 on");
  expect(await takeAs(owner, wire, "c")).toEqual([8, 9, 10]);
});

test("dead letters do not go where a reader sent them who may no longer read", async () => {
  const { open, owner, guest, wire } = await stage(0);
  const bob = await guest();
  await share(owner, wire, bob, "subscribe");
  await takeAs(bob, wire, "c", { maxDeliveries: 1, deadLetterWire: await storedWire(bob) });
  const reading = await open({});
  await share(owner, wire, bob, "subscribe", { deny: true });
  await produce(owner, wire, [1]);
  await reading.take(1);
  reading.stream.post({ nack: [1n] });
  await refused(drain(reading.stream), "PermissionDenied", "dead_letter_wire");
  expect(await takeAs(owner, wire, "c", { deadLetterWire: "", maxDeliveries: 0 })).toEqual([1]);
});
