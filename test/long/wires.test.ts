import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import fc from "fast-check";
import { expect, test } from "vitest";
import { MessageAPI } from "../../src/client/index.js";
import { clientFor, code, tempDir, through } from "../support/nodes.js";
import { person } from "../support/people.js";
import { serve } from "../support/processes.js";
import { seed } from "../support/seeds.js";
import { infoOf, messagesOf, produce, storedWire, textOf, upTo } from "../support/wires.js";

/** A node that can be killed, and comes back on its port without waiting for a relay. */
async function mortal(flags, env) {
  const dataDir = tempDir();
  let process = await serve(dataDir, flags, { env });
  const again = [...flags, "--port", process.volt.address.split(":")[1]];
  async function crash() {
    await process.stop("SIGKILL");
    process = await serve(dataDir, again, { env });
  }
  return { dataDir, crash, volt: process.volt, client: clientFor(process.owner) };
}

test(`100,000 messages are forwarded through a relay while all three are killed, each once and in order (seed ${seed})`, async () => {
  const total = 100_000;
  const [relay, sender] = [await mortal(["--relay-open"]), await mortal([])];
  const receiver = await mortal(["--challenge", code], { VOLTMESH_VIA: join(relay.dataDir, "volt.json") });
  const wireId = await storedWire(sender.client);
  const voltJson = JSON.stringify(through(relay.volt, receiver.volt));
  await sender.client
    .service(MessageAPI)
    .createWireForward({ wireId, voltJson, challengeCode: code, targetName: "copy" });
  const forwarded = async () => {
    const { nextSequence, forwards } = await infoOf(sender.client, wireId);
    return Number(nextSequence - 1n - forwards[0].queued);
  };

  // Three kills of each, in any order. Each comes at a random moment of a burst that is being forwarded.
  const [victims] = fc.sample(fc.shuffledSubarray(upTo(9), { minLength: 9 }), { seed, numRuns: 1 });
  const delaysMs = fc.sample(fc.integer({ min: 0, max: 100 }), { seed, numRuns: 9 });
  const producer = await sender.client.wires.producer(wireId, { retryMs: 200_000 });
  async function burst(round) {
    for (const number of upTo(total / 10, (round * total) / 10)) {
      await producer.send(`${number} `.padEnd(100, "."));
      if (number % 100 === 0) await producer.flush();
    }
  }
  for (const [round, victim] of victims.entries()) {
    await expect
      .poll(async () => (await infoOf(sender.client, wireId)).forwards[0].connected, { timeout: 90_000 })
      .toBe(true);
    await Promise.all([burst(round), sleep(delaysMs[round]).then([sender, relay, receiver][victim % 3].crash)]);
  }
  await burst(9);
  await producer.close();
  await expect.poll(forwarded, { timeout: 90_000 }).toBe(total);
  const arrived = await messagesOf(receiver.client, { wireId: sender.volt.id, name: "copy" });
  expect(arrived.map((message) => Number.parseInt(textOf(message), 10))).toEqual(upTo(total));
});

test("a query over 20 nodes, one of them frozen, gives what a local search of the other 19 gives, and names that one", async () => {
  const [relayDir, operator] = [tempDir(), person()];
  await serve(relayDir, ["--relay-open", "--challenge", code]);
  const did = await operator.ok(["auth", join(relayDir, "volt.json"), "--challenge", code]);
  const nodes = [];
  for (const index of upTo(20)) {
    const node = await serve(tempDir(), ["--name", `n${index}`, "--trust", did, "--via", join(relayDir, "volt.json")]);
    const client = clientFor(node.owner);
    nodes.push({
      ...node,
      client,
      wires: [await storedWire(client, {}, { name: "log" }), await storedWire(client, {}, { name: "other" })],
    });
  }
  const line = (index, number) => JSON.stringify({ level: (index + number) % 7 ? "info" : "error", number });
  for (const round of upTo(3))
    await Promise.all(
      nodes.flatMap(({ client, wires }, index) =>
        wires.map((wire) =>
          produce(
            client,
            wire,
            upTo(200, 200 * round).map((number) => line(index, number)),
          ),
        ),
      ),
    );

  const [frozen] = nodes.splice(11, 1);
  const expected = [];
  for (const { client, wires, volt } of nodes) {
    const errors = (await messagesOf(client, wires[0])).filter(
      (message) => JSON.parse(textOf(message)).level === "error",
    );
    expected.push(
      ...errors.map((message) => `${new Date(Number(message.time)).toISOString()} ${volt.id} ${textOf(message)}`),
    );
  }
  frozen.child.kill("SIGSTOP");
  const { status, stdout } = await operator.run([
    "query",
    "log",
    "--where",
    "level=error",
    "--sort",
    "--timeout",
    "25s",
    "--json",
  ]);
  const results = stdout
    .trimEnd()
    .split("\n")
    .map((text) => JSON.parse(text));
  const matches = results.filter(({ error }) => !error);
  expect([status, results.filter(({ error }) => error)]).toMatchObject([
    1,
    [{ node: frozen.volt.id, node_name: "n11" }],
  ]);
  expect(matches.map(({ time, node, text }) => `${time} ${node} ${text}`).sort()).toEqual(expected.sort());
  expect([matches.length > 1500, matches.map(({ time }) => time)]).toEqual([
    true,
    matches.map(({ time }) => time).sort(),
  ]);
});
