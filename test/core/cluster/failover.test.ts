import { setTimeout } from "node:timers/promises";
import { expect, test } from "vitest";
import { natsFor, operatorOf, poolNameOf } from "../../support/nats.js";
import { clientFor, newNode } from "../../support/nodes.js";
import { memberProcesses, only } from "../../support/pools.js";
import { nameOf, ownerThrough, statusOf } from "../../support/relays.js";
import { numbersOf, storedWire, upTo } from "../../support/wires.js";

// `npm run bench -- pool` measures how long this takes.
test("after kill -9 of a member and of the leading NATS server, 200 nodes are reachable, and a wire has each message once", async (context) => {
  const nats = await natsFor(context, 3);
  const members = await memberProcesses(nats, ["--relay-open"]);
  const nodes = [];
  for (const index of upTo(200)) nodes.push(await newNode({ name: String(index), via: [only(members[index % 3])] }));
  await expect.poll(async () => (await statusOf(members[1])).nodes.length).toBe(200);

  // So many wires that some are at home on the member which dies, and led by the server which does.
  const addresses = members.map(({ volt }) => volt.address);
  const owners = addresses.map((address) =>
    clientFor({ ...members[0].owner, volt: { ...members[0].volt, address, addresses } }),
  );
  const wires = await Promise.all(upTo(6).map(() => storedWire(owners[0], { replicas: 3 })));
  const acknowledged = wires.map(() => 0);
  let isOver = false;
  const producing = wires.map(async (wire, index) => {
    const producer = await owners[index % 3].wires.producer(wire, { retryMs: 120_000 });
    while (!isOver) {
      for (const number of upTo(5, acknowledged[index])) await producer.send(String(number));
      await producer.flush();
      acknowledged[index] += 5;
      await setTimeout(20);
    }
    await producer.close();
  });
  const allAdvance = async () => {
    const before = [...acknowledged];
    await expect
      .poll(() => acknowledged.every((count, index) => count > before[index] + 50), { timeout: 120_000 })
      .toBe(true);
  };
  await allAdvance();

  const { manager } = await operatorOf(nats.servers[0].url);
  const { cluster } = await manager.streams.info(`KV_voltmesh-${poolNameOf(members[0].volt)}-routes`);
  const leader = nats.servers.findIndex(({ name }) => name === cluster.leader);
  // Not that server's own member, so that one of those left must find another server.
  const [[doomed], left] = [members.splice((leader + 1) % 3, 1), members];
  await Promise.all([doomed.stop("SIGKILL"), nats.servers[leader].kill()]);
  for (const [index, node] of nodes.entries()) {
    for (const member of left) {
      const client = ownerThrough(only(member), node);
      await expect.poll(() => nameOf(client)).toBe(String(index));
      client.close();
    }
  }
  await allAdvance();
  isOver = true;
  await Promise.all(producing);
  for (const [index, wire] of wires.entries())
    expect(await numbersOf(owners[0], wire)).toEqual(upTo(acknowledged[index]));
});
