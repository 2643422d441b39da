import { cpSync } from "node:fs";
import { join } from "node:path";
import { Level } from "level";
import { describe, expect, test } from "vitest";
import { MessageAPI, OnMissing, VoltAPI, WireAPI } from "../../../src/client/index.js";
import { all, createWire, drain, refused, setParameters, share } from "../../support/calls.js";
import { overLink, usageOf } from "../../support/files.js";
import { wireStreamsOf } from "../../support/nats.js";
import { clientFor, movableClock, newNode, reach, tempDir, ways } from "../../support/nodes.js";
import {
  attributesOf,
  infoOf,
  messagesOf,
  numbersOf,
  openConsumer,
  produce,
  setWire,
  storedWire,
  textOf,
  upTo,
} from "../../support/wires.js";

const batch = (producerSequence, ...texts) => ({
  producerSequence: BigInt(producerSequence),
  messages: texts.map((text) => ({ payload: Buffer.from(text) })),
});

async function sendBatches(client, open, batches) {
  const stream = await client.service(MessageAPI).produce();
  for (const request of [{ open }, ...batches]) stream.post(request);
  stream.end();
  return drain(stream);
}

describe.each(ways)("%s", (way) => {
  test("each message has a number, a time and its producer, whichever way it came, and do_not_persist only passes", async () => {
    const advance = movableClock();
    const { owner, guest } = await reach(way, { now: Date.now });
    const [bob, wireId] = [await guest(), await storedWire(owner)];
    await share(owner, wireId, bob, "publish");
    const subscription = await owner.wires.subscribe(wireId);
    const stream = await bob.service(WireAPI).publishWire();
    for (const text of ["a", "passing", ""])
      stream.post({ wireId, chunk: Buffer.from(text), doNotPersist: text === "passing" });
    stream.end();
    await drain(stream);
    advance(-20_000);
    await produce(owner, wireId, [["c", { key: "k", producedMs: 5 }]], { name: "probe" });
    subscription.stop();
    expect((await all(subscription)).map((payload) => textOf({ payload }))).toEqual(["a", "passing", "", "c"]);
    const messages = await messagesOf(owner, wireId);
    expect(messages.map(textOf)).toEqual(["a", "", "c"]);
    expect(messages).toMatchObject([
      { sequence: 1n, producer: bob.identityId, producerName: "" },
      { sequence: 2n },
      {
        sequence: 3n,
        producer: owner.identityId,
        producerName: "probe",
        key: "k",
        produced: 5n,
        time: messages[1].time,
      },
    ]);
    await refused(messagesOf(bob, wireId), "PermissionDenied");
  });

  test("a consumer passes from history to live with no gap and no repeat, through cut links on both sides", async () => {
    const { owner, node, volt } = await reach(way, { limits: { recentWireBytes: 50_000 } });
    const [wire, far] = [await storedWire(owner), await overLink(volt)];
    const client = clientFor({ ...node.owner, volt: far.volt });
    await produce(owner, wire, upTo(5000));
    const producer = await client.wires.producer(wire, { retryMs: 60_000 });
    const producing = (async () => {
      for (const number of upTo(15_000, 5000)) {
        await producer.send(String(number));
        if (number % 100 === 0) await producer.flush();
      }
      await producer.close();
    })();
    const numbers = [];
    for await (const message of await client.wires.consumer(wire, { follow: true, limit: 20_000, retryMs: 60_000 }))
      if (numbers.push(Number(textOf(message))) % 4000 === 0) far.link.cut();
    await producing;
    expect(numbers).toEqual(upTo(20_000));
    expect((await infoOf(owner, wire)).nextSequence).toBe(20_001n);
  });
});

test("a consumer starts at the beginning, the end, a number or a time, and is sent only what it has credit for", async () => {
  const advance = movableClock();
  const { owner } = await reach("direct", { now: Date.now });
  const wire = await storedWire(owner);
  for (const from of [0, 3000, 6000]) {
    await produce(owner, wire, upTo(3000, from));
    advance(10_000);
  }
  const { time } = (await messagesOf(owner, wire, { from: 3001, limit: 1 }))[0];
  const firstFrom = async (from) => (await numbersOf(owner, wire, { from, limit: 1 }))[0];
  const places = [
    "start",
    "end",
    2500,
    9001,
    new Date(0),
    new Date(Number(time)),
    new Date(Number(time) + 5000),
    new Date(Date.now()),
  ];
  expect(await Promise.all(places.map(firstFrom))).toEqual([0, undefined, 2499, undefined, 0, 3000, 6000, undefined]);
  await refused(firstFrom(9002), "OutOfRange", "next message is 9001");

  const { first, stream, take, seen } = await openConsumer(owner, wire, { credit: 2 });
  expect([first.remaining, (await take(2)).length, seen.remaining]).toEqual([9000n, 2, 8998n]);
  stream.post({ credit: 3 });
  expect([(await take(3)).map(textOf), seen.remaining]).toEqual([["2", "3", "4"], 8995n]);
  stream.post({ stop: true });
  expect([await drain(stream), seen.messages]).toEqual([[], []]);
});

test("a repeated batch is stored once, after a restart too, and a gap is refused", async () => {
  const { owner, node, guest } = await reach("direct");
  const [bob, wireId] = [await guest(), await storedWire(owner)];
  await share(owner, wireId, bob, "publish");
  const open = { wire: { wireId }, name: "p" };
  const answers = await sendBatches(owner, open, [batch(1, "a", "b"), batch(1, "a", "b"), batch(2, "b", "c")]);
  expect(answers.at(-1)).toMatchObject({ batches: 3n, producerSequence: 3n, lastSequence: 3n });
  await sendBatches(bob, open, [batch(1, "bob's")]);
  await node.close();

  const again = clientFor((await newNode({ dataDir: node.dataDir, pool: node.pool })).owner);
  expect((await sendBatches(again, open, [batch(3, "c", "d"), batch(0, "e")]))[0].producerSequence).toBe(3n);
  await refused(sendBatches(again, open, [batch(7, "g")]), "FailedPrecondition", "the next is 6");
  expect((await messagesOf(again, wireId)).map(textOf)).toEqual(["a", "b", "c", "bob's", "d", "e"]);
  const earlier = await again.wires.producer(wireId, { name: "p" });
  await again.wires.producer(wireId, { name: "p" });
  await refused(earlier.closed, "Aborted", "a later call");
});

test("a JSON wire refuses a whole batch by the message, the path and the rule, from a plain publisher too", async () => {
  const { owner } = await reach("direct", { limits: { maxCheckMs: 1000 } });
  const schema = { type: "object", required: ["t"], properties: { t: { type: "number" }, id: { pattern: "^(a+)+$" } } };
  const wireId = await storedWire(owner, { schema: JSON.stringify(schema) });
  const send = (...texts) =>
    sendBatches(owner, { wire: { wireId } }, [batch(0, '{"t":0}'), batch(0, ...texts), batch(0, '{"t":9}')]);
  await refused(
    send('{"t":1}', '{"t":"hot"}'),
    "InvalidArgument",
    'message 3 breaks the wire\'s schema: "/t" must be number',
  );
  await refused(send(`{"t":1,"id":"${"a".repeat(50)}!"}`), "InvalidArgument", "must match pattern");
  const publisher = await owner.wires.publisher(wireId);
  await publisher.publish("{");
  await refused(publisher.close(), "InvalidArgument", "message 1 is not JSON");
  expect((await messagesOf(owner, wireId)).map(textOf)).toEqual(['{"t":0}', '{"t":0}']);

  for (const [settings, text] of [
    [{ schema: '{"$ref":"http://127.0.0.1:1/a.json"}' }, "can't resolve"],
    [{ schema: "{" }, "not a usable JSON Schema"],
    [{ format: "xml" }, '"json" or "bytes"'],
    [{ maxBytes: "1G" }, "whole number"],
  ])
    await refused(setWire(owner, wireId, settings), "InvalidArgument", text);
  // Each level doubles the work.
  const levels = upTo(50).map((level) => [level, { allOf: Array(2).fill({ $ref: `#/$defs/${level + 1}` }) }]);
  await setWire(owner, wireId, {
    schema: JSON.stringify({ $ref: "#/$defs/0", $defs: { ...Object.fromEntries(levels), 50: { type: "object" } } }),
  });
  await refused(send("{}"), "ResourceExhausted", "maxCheckMs");
});

test("opening a missing wire fails, makes it once, or waits for it", async () => {
  const { owner, node, guest } = await reach("direct");
  const bob = await guest();
  await refused(owner.wires.producer({ name: "w" }), "NotFound", '"w"');
  const waiting = [{ name: "w" }, { wireId: "@other" }].map((wire) =>
    numbersOf(owner, { ...wire, onMissing: OnMissing.WAIT }, { follow: true, limit: 1 }),
  );
  await expect.poll(() => node.openCalls).toBe(2);
  const making = { onMissing: OnMissing.CREATE, attribute: attributesOf({ format: "json" }) };
  await Promise.all(
    [{ name: "w" }, { name: "w" }, { wireId: "@other" }].map((wire) => produce(owner, { ...wire, ...making }, [7])),
  );
  expect(await Promise.all(waiting)).toEqual([[7], [7]]);
  expect(await numbersOf(owner, { name: "w" })).toEqual([7, 7]);
  await refused(produce(owner, "@other", ["no JSON"]), "InvalidArgument");
  await refused(bob.wires.producer({ wireId: owner.identityId, name: "absent", ...making }), "PermissionDenied");
  await refused(messagesOf(owner, await createWire(owner), { from: "start" }), "FailedPrecondition", "not persistent");
});

test.for([
  ["count", { maxMessages: 10 }, upTo(10, 2990)],
  ["bytes", { maxBytes: 42 }, upTo(10, 2990)],
  ["age", { maxAgeSeconds: 30 }, upTo(1000, 2000)],
])("retention by %s keeps exactly the latest, and gives the space back", async ([, settings, kept]) => {
  const advance = movableClock();
  const { owner, node } = await reach("direct", { now: Date.now });
  const wire = await storedWire(owner, settings);
  for (const from of [0, 1000, 2000]) {
    advance(40_000);
    await produce(owner, wire, upTo(1000, from));
  }
  expect(await numbersOf(owner, wire)).toEqual(kept);
  expect(await infoOf(owner, wire)).toMatchObject({
    firstSequence: BigInt(kept[0] + 1),
    bytes: BigInt(4 * kept.length),
  });
  if (!node.pool) expect((await usageOf(owner)).usedBytes).toBe(BigInt(68 * kept.length));
  else await expect.poll(async () => (await wireStreamsOf(node))[0].state.first_seq).toBeGreaterThan(1);
  await refused(numbersOf(owner, wire, { from: 1 }), "DataLoss", `removed ${kept[0]} messages`);
  await openConsumer(owner, wire, { name: "reader" });
  await produce(owner, wire, [1], { name: "writer" });
  await owner.service(VoltAPI).deleteResource({ resourceId: wire });
  expect((await usageOf(owner)).usedBytes).toBe(0n);
  if (node.pool) await expect.poll(() => wireStreamsOf(node)).toEqual([]);
  await node.close();

  await expect
    .poll(async () => {
      await (await newNode({ dataDir: node.dataDir, pool: node.pool })).close();
      const db = new Level(join(node.dataDir, "store"));
      return db
        .keys({ gt: "!wire-", lt: "!wire." })
        .all()
        .finally(() => db.close());
    })
    .toEqual([]);
});

test("stored messages count against their owner's quota", async () => {
  const { owner, guest } = await reach("direct");
  await setParameters(owner, { fileQuota: [{ maxBytes: 1000n }] });
  const bob = await guest();
  const wire = await storedWire(bob);
  await produce(bob, wire, ["x".repeat(900)]);
  await refused(produce(bob, wire, [""]), "ResourceExhausted", "file_quota");
  await setWire(bob, wire, { maxBytes: 1 });
  await infoOf(bob, wire);
  await produce(bob, wire, [""]);
});

describe("under a consumer", () => {
  test("when all messages expire, numbering goes on and the gap is told", async () => {
    const advance = movableClock();
    const { owner, node } = await reach("direct", { now: Date.now, limits: { wireAgeCheckMs: 20 } });
    const wire = await storedWire(owner, { maxAgeSeconds: 10 });
    await produce(owner, wire, upTo(5));
    const consumers = [
      await openConsumer(owner, wire, { credit: 0 }),
      await openConsumer(owner, wire, { credit: 0, name: "named" }),
    ];
    advance(11_000);
    if (!node.pool) await expect.poll(async () => (await usageOf(owner)).usedBytes).toBe(0n);
    else await expect.poll(async () => (await wireStreamsOf(node))[0].state.first_seq).toBeGreaterThan(1);
    await produce(owner, wire, [5]);
    for (const { stream, take, seen } of consumers) {
      stream.post({ credit: 1 });
      expect([(await take(1))[0].sequence, seen.gaps]).toMatchObject([
        6n,
        [{ firstSequence: 1n, count: 5n, givenUp: false }],
      ]);
    }
  });

  test("when the wire is made anew, or restored from a backup, the reset is an error", async () => {
    const [dataDir, backup] = [tempDir(), tempDir()];
    let node = await newNode({ dataDir });
    const wire = await storedWire(clientFor(node.owner), {}, { id: "fixed" });
    await produce(clientFor(node.owner), wire, upTo(2));
    await node.close();
    cpSync(dataDir, backup, { recursive: true });
    node = await newNode({ dataDir });
    let owner = clientFor(node.owner);
    await produce(owner, wire, upTo(2));
    const [first, , , last] = await messagesOf(owner, wire);

    const open = [await openConsumer(owner, wire), await openConsumer(owner, wire, { name: "named" })];
    await owner.service(VoltAPI).deleteResource({ resourceId: wire });
    await storedWire(owner, {}, { id: "fixed" });
    for (const { stream } of open) await refused(drain(stream), "NotFound");
    expect(await infoOf(owner, wire)).toMatchObject({ nextSequence: 1n, consumers: [] });
    await produce(owner, wire, upTo(9));
    await refused(messagesOf(owner, wire, { from: { after: last } }), "OutOfRange", "made anew or restored");

    owner = clientFor((await newNode({ dataDir: backup })).owner);
    await refused(messagesOf(owner, wire, { from: { after: last } }), "OutOfRange", "made anew or restored");
    await produce(owner, wire, upTo(9));
    await refused(messagesOf(owner, wire, { from: { after: last } }), "OutOfRange", "made anew or restored");
    expect(await messagesOf(owner, wire, { from: { after: first } })).toHaveLength(10);
  });

  test("when the wire stops being persistent or the right goes, the call ends, and the messages stay", async () => {
    const { owner, guest } = await reach("direct");
    const [bob, wire] = [await guest(), await storedWire(owner)];
    await produce(owner, wire, [1]);
    await share(owner, wire, bob, "subscribe");
    const [his, own, producer] = [
      await openConsumer(bob, wire, { name: "his" }),
      await openConsumer(owner, wire),
      await owner.wires.producer(wire),
    ];
    await share(owner, wire, bob, "read", { deny: true });
    await refused(drain(his.stream), "PermissionDenied");
    await setWire(owner, wire, { persist: false });
    for (const ending of [drain(own.stream), producer.closed]) await refused(ending, "Aborted", "no longer persistent");
    await setWire(owner, wire, { persist: true });
    expect(await numbersOf(owner, wire)).toEqual([1]);
  });
});
