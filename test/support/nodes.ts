import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join as joinPath } from "node:path";
import { pino } from "pino";
import { expect, onTestFinished, vi } from "vitest";
import { join, VoltClient } from "../../src/client/index.js";
import { checkFolder, startNode } from "../../src/server/index.js";
import { pooled, poolOn } from "./nats.js";
import { thorough } from "./outside.js";

export const ways = ["direct", "relayed"];
export const code = "open sesame";

/** `onEnd` takes the clean-up, for what is shared by several tests. */
export function tempDir(onEnd = onTestFinished) {
  const dir = mkdtempSync(joinPath(tmpdir(), "voltmesh-test-"));
  onEnd(() => rmSync(dir, { recursive: true, force: true }));
  return dir;
}

/** A node in this process. An error in its log fails the test, unless the test takes it out of `logs`. */
export async function newNode(settings = {}) {
  const logs = [];
  const dataDir = settings.dataDir ?? tempDir();
  const log = pino({}, { write: (line) => logs.push(JSON.parse(line)) });
  const node = await startNode({ challengeCode: code, log, ...settings, dataDir });
  onTestFinished(async () => {
    await node.close();
    expect(logs.filter(({ level }) => level >= pino.levels.values.error)).toEqual([]);
    if (thorough && !settings.dataDir && !settings.pool && !node.isSealed)
      expect((await checkFolder(dataDir)).faults).toEqual([]);
  });
  return Object.assign(node, { logs, dataDir, pool: settings.pool });
}

export function clientFor(config) {
  const client = new VoltClient(config);
  onTestFinished(() => client.close());
  return Object.assign(client, { config });
}

export async function guestOf(volt, name = "guest") {
  return clientFor((await join({ client_name: name, volt }, { code })).config);
}

/** The contact of a node that can be reached only through the relay. */
export function through(relayVolt, volt) {
  const { address, ca_pem, http_address, challenge_code } = relayVolt;
  return { ...volt, address: "", relay: { address, ca_pem, http_address, challenge_code } };
}

/** A node, its owner, and a way to add guests, all reached in the given way. */
export async function reach(way, settings = {}) {
  if (pooled.nats) return reachPool(way, settings);
  const relay = way === "relayed" ? await newNode({ relay: "open" }) : undefined;
  const node = await newNode({ ...settings, via: relay && [relay.volt] });
  await node.attached();
  const volt = relay ? through(relay.volt, node.volt) : node.volt;
  return { node, relay, volt, owner: clientFor({ ...node.owner, volt }), guest: (name) => guestOf(volt, name) };
}

/** A pool attaches to no relay. There "relayed" has three members, so that most calls are passed on to a wire's home. */
async function reachPool(way, settings) {
  const member = await poolOn(pooled.nats);
  const node = await newNode({ ...settings, pool: member(0) });
  for (const index of way === "relayed" ? [1, 2] : []) await newNode({ ...settings, pool: member(index) });
  const { addresses: _, ...volt } = node.volt;
  return { node, volt, owner: clientFor({ ...node.owner, volt }), guest: (name) => guestOf(volt, name) };
}

/** A clock that a test can move ahead, for the node and for the clients in this process alike. */
export function movableClock(startMs = Date.now()) {
  const realNow = Date.now;
  let aheadMs = startMs - realNow();
  const now = () => realNow() + aheadMs;
  const spy = vi.spyOn(Date, "now").mockImplementation(now);
  // The monotonic clock moves too, or a node would take it for a step of the system clock.
  const { uptime } = process;
  let passedMs = 0;
  const monotonic = vi.spyOn(process, "uptime").mockImplementation(() => uptime() + passedMs / 1000);
  onTestFinished(() => {
    spy.mockRestore();
    monotonic.mockRestore();
  });
  return (ms) => {
    aheadMs += ms;
    passedMs += Math.max(0, ms);
  };
}
