import { expect, test } from "vitest";
import { parseSpan } from "../../../src/apps/cli/times.js";
import { defaultLimits } from "../../../src/base/limits.js";
import { MessageAPI, VoltAPI, WireAPI } from "../../../src/client/index.js";
import { all, refused } from "../../support/calls.js";
import { overLink } from "../../support/files.js";
import { clientFor, reach } from "../../support/nodes.js";
import { closedPort } from "../../support/relays.js";
import { numbersOf, produce, storedWire } from "../../support/wires.js";

test("a producer whose name another has used while its link was down fails, and skips nothing in silence", async () => {
  const { owner, node, volt } = await reach("direct");
  const [wire, { link, volt: far }] = [await storedWire(owner), await overLink(volt)];
  const first = await clientFor({ ...node.owner, volt: far }).wires.producer(wire, { name: "n", retryMs: 60_000 });
  await first.send("1");
  await first.flush();
  const up = link.target;
  link.target = await closedPort();
  link.cut();
  await produce(owner, wire, [10, 20], { name: "n" });
  await first.send("2");
  link.target = up;
  await refused(first.close(), "Aborted", "another producer");
  expect(await numbersOf(owner, wire)).toEqual([1, 10, 20]);
});

test("a subscriber is told when its wire is deleted and made again in one commit", async () => {
  const { owner } = await reach("direct");
  const make = () => owner.service(WireAPI).saveWire({ create: true, resource: { id: "same", name: "wire" } });
  await make();
  const ending = refused(all(await owner.wires.subscribe("same")), "NotFound");
  await Promise.all([owner.service(VoltAPI).deleteResource({ resourceId: "same" }), make(), ending]);
});

test.for([true, false])("the largest message comes in an answer of its own (persistent: %s)", async (persist) => {
  const { owner } = await reach("direct");
  const wireId = (await owner.service(WireAPI).saveWire({ create: true, persist, resource: { name: "w" } })).resource
    .id;
  const [reading, writing] = [await owner.service(MessageAPI).consume(), await owner.service(MessageAPI).produce()];
  reading.post({ open: { wire: { wireId }, follow: true } });
  await reading.read();
  const messages = [60_000, defaultLimits.maxWireMessageBytes].map((size) => ({ payload: Buffer.alloc(size) }));
  writing.post({ open: { wire: { wireId } }, messages });
  const counts = [];
  while (counts.reduce((sum, count) => sum + count, 0) < 2) counts.push((await reading.read()).messages.length);
  expect(counts.filter(Boolean)).toEqual([1, 1]);
});

test("a capital M is neither minutes nor months", () => {
  expect(() => parseSpan("6M")).toThrow("minutes or months");
  expect(["6m", "6 Min", "6MIN"].map(parseSpan)).toEqual([360_000, 360_000, 360_000]);
});
