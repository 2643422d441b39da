// Publishes this machine's free memory to a stored wire, and reads it back as a named consumer.
//   node examples/sensor-feed.js CONFIG [COUNT]
import { freemem } from "node:os";
import { setTimeout as sleep } from "node:timers/promises";
import { Code, VoltClient, WireAPI } from "voltmesh/client";

const [configFile = "data/owner.json", count = 10] = process.argv.slice(2);
const client = await VoltClient.fromFile(configFile);

const wire = await client.resources.idOf("memory").catch(async (error) => {
  if (error.code !== Code.NotFound) throw error;
  const request = { create: true, persist: true, resource: { name: "memory" } };
  return (await client.service(WireAPI).saveWire(request)).resource.id;
});

// With `retryMs` both outlast a broken link, and no reading is stored twice.
const producer = await client.wires.producer(wire, { retryMs: 60_000 });
const consumer = await client.wires.consumer(wire, { name: "printer", follow: true, retryMs: 60_000 });

async function measure() {
  for (let taken = 0; taken < count; taken++) {
    await producer.send(JSON.stringify({ freeMiB: Math.round(freemem() / 2 ** 20) }));
    await sleep(200);
  }
  await producer.close();
}

async function print() {
  let printed = 0;
  for await (const message of consumer) {
    console.log(`${message.sequence} ${Buffer.from(message.payload)}`);
    // The next run goes on after this one.
    consumer.ack(message);
    if (++printed >= count) await consumer.close();
  }
}

await Promise.all([measure(), print()]);
client.close();
