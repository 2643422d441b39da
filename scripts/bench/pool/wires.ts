// A wire with three replicas, beside one on a single node.
import { execFileSync } from "node:child_process";
import { type VoltClient, WireAPI } from "voltmesh";
import type { Stage } from "../stage.js";
import { check, inFlight, perSecond } from "../versus/workload.js";
import { middle, report, startPool } from "./pool.js";

const payload = Buffer.alloc(256, "x");

export async function newWire(client: VoltClient): Promise<string> {
  const request = { create: true, persist: true, resource: { name: "wire" } };
  return (await client.service(WireAPI).saveWire(request)).resource?.id ?? "";
}

/** Messages a second: written in bulk, written with a wait for each, and read back. */
async function round(client: VoltClient): Promise<number[]> {
  const wire = await newWire(client);
  const many = 100_000;
  const few = 500;
  const producer = await client.wires.producer(wire);
  const bulk = await perSecond(many, () =>
    inFlight(1, many, () => producer.send(payload)).then(() => producer.flush()),
  );
  const single = await perSecond(few, () =>
    inFlight(1, few, () => producer.send(payload).then(() => producer.flush())),
  );
  await producer.close();
  let count = 0;
  const read = await perSecond(many + few, async () => {
    for await (const _ of await client.wires.consumer(wire)) count++;
  });
  check(count === many + few, "the number of messages");
  return [bulk, single, read];
}

async function ratesOf(client: VoltClient): Promise<number[]> {
  const rounds: number[][] = [];
  while (rounds.length < 5) rounds.push(await round(client));
  return [0, 1, 2].map((index) => middle(rounds.map((rates) => rates[index] ?? 0)));
}

export async function wires(stage: Stage): Promise<void> {
  const alone = await ratesOf(stage.client((await stage.serve([])).owner));
  const canSync = !/v2\.9\./.test(String(execFileSync("nats-server", ["--version"])));
  for (const sync of canSync ? ["", "always"] : [""]) {
    const { nats, members } = await startPool(stage, ["--relay"], sync && `sync_interval: ${sync}`);
    const rates = await ratesOf(stage.client(members[0].owner));
    for (const [index, work] of [
      "Messages written in bulk",
      "Messages written one by one",
      "Messages read",
    ].entries()) {
      const rate = rates[index] ?? 0;
      report(`${work}${sync && ", with sync_interval always"}`, rate, "/s", { ratio: rate / (alone[index] ?? 1) });
    }
    for (const { child } of members) child.kill("SIGKILL");
    await nats.close();
  }
}
