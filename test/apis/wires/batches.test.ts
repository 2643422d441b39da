import { expect, test } from "vitest";
import { MessageAPI, WireAPI } from "../../../src/client/index.js";
import { createWire, drain, refused } from "../../support/calls.js";
import { reach, ways } from "../../support/nodes.js";
import { messagesOf, storedWire, textOf, upTo } from "../../support/wires.js";

const batchOf = (...texts) => ({ batch: Buffer.from(texts.join("")), sizes: texts.map(({ length }) => length) });

test.for(ways)("%s, a batch reaches each subscriber in the form that it has asked for", async (way) => {
  const { owner } = await reach(way);
  const wireId = await createWire(owner);
  const api = owner.service(WireAPI);
  const plain = await api.subscribeWire();
  plain.post({ payload: { case: "wireId", value: wireId }, confirm: true });
  await plain.read();
  const ours = (await owner.wires.subscribe(wireId))[Symbol.asyncIterator]();

  const publisher = await api.publishWire();
  publisher.post({ wireId, ...batchOf("one", "", "three") });
  publisher.post(batchOf("", ""));
  const expected = ["one", "", "three", "", ""];
  const text = (bytes) => Buffer.from(bytes).toString();
  for (const each of expected) expect(text((await plain.read()).payload.value)).toBe(each);
  // Asked for all at once, they still come in order.
  expect((await Promise.all(expected.map(() => ours.next()))).map(({ value }) => text(value))).toEqual(expected);
});

test("a batch whose sizes do not fit, or that comes with another form, is refused whole", async () => {
  const { owner } = await reach("direct");
  const wireId = await storedWire(owner);
  const data = Buffer.from("data");
  for (const [bad, why] of [
    [{ batch: data, sizes: [1, 2] }, "add up to 3"],
    [{ batch: data, sizes: [4, 2 ** 32 - 1] }, "add up to"],
    [{ batch: data }, "add up to 0"],
    [{ ...batchOf("a"), chunk: data, messages: [{ payload: data }] }, "cannot go with"],
  ]) {
    const [publisher, producer] = [
      await owner.service(WireAPI).publishWire(),
      await owner.service(MessageAPI).produce(),
    ];
    publisher.post({ wireId, ...bad });
    producer.post({ open: { wire: { wireId } }, ...bad });
    for (const stream of [publisher, producer]) await refused(drain(stream), "InvalidArgument", why);
  }
  expect(await messagesOf(owner, wireId)).toEqual([]);
});

test("a producer keeps keys among plain messages, and a buffer that is used again changes nothing", async () => {
  const { owner } = await reach("direct");
  const wire = await storedWire(owner);
  const [producer, buffer] = [await owner.wires.producer(wire), Buffer.alloc(4)];
  const keyOf = (n) => (n > 3000 && n % 7 === 0 ? `key ${n}` : "");
  for (const n of upTo(5000, 1000)) {
    buffer.write(String(n));
    await producer.send(buffer, { key: keyOf(n) });
  }
  await producer.close();
  expect((await messagesOf(owner, wire)).map((each) => [textOf(each), each.key])).toEqual(
    upTo(5000, 1000).map((n) => [String(n), keyOf(n)]),
  );
});
