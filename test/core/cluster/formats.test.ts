import { readFileSync } from "node:fs";
import { gunzipSync } from "node:zlib";
import { expect, test } from "vitest";
import { MessageAPI } from "../../../src/client/index.js";
import { format } from "../../../src/core/cluster/ledger.js";
import { tablePlacement } from "../../../src/server/pool-tables.js";
import { natsFor, operatorOf } from "../../support/nats.js";
import { clientFor, newNode } from "../../support/nodes.js";
import { fixtureKey, fixturePoolKey, poolFixturePath, tableNames } from "../../support/upgrades.js";
import { numbersOf, takeAs, upTo } from "../../support/wires.js";

test.for(upTo(format, 1))("a pool's streams of format %i open whole", async (number, context) => {
  const { caPem, guest, wire, streams } = JSON.parse(gunzipSync(readFileSync(poolFixturePath(number))));
  const [{ url }] = (await natsFor(context, 1)).servers;
  const { nats, manager } = await operatorOf(url);
  for (const { name, subjects, first, messages } of streams) {
    await manager.streams.add({ name, subjects });
    for (let sequence = 1; sequence < first; sequence++) await nats.request(messages[0][0], "purged");
    await manager.streams.purge(name);
    for (const [subject, data] of messages) await nats.request(subject, Buffer.from(data, "base64"));
  }
  const member = await newNode({ pool: { servers: [url], key: fixturePoolKey(caPem) } });
  const bob = clientFor({ volt: member.volt, credential: { ...guest, key: fixtureKey("guest") } });
  expect([await numbersOf(bob, wire), await takeAs(bob, wire, "reader")]).toEqual([upTo(5), [3, 4]]);
  const producer = await bob.service(MessageAPI).produce();
  producer.post({ open: { wire: { wireId: wire }, name: "p" } });
  expect((await producer.read()).producerSequence).toBe(5n);
});

test("a pool shares each table, keeps it apart, or has words for refusing it", () => {
  const undecided = tableNames().filter((name) => {
    try {
      return tablePlacement.requireKept(`!${name}!`);
    } catch ({ message }) {
      return message.includes(`keeps no ${name};`) && name !== "documents";
    }
  });
  // The first is a repair's scratch, and the others are in each wire's own stream.
  expect(undecided.sort()).toEqual(["newest", "wire-producers", "wire-runs", "wire-times"]);
});
