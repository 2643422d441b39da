// What a node costs a pool, and how soon the pool gets over a loss.
import { setTimeout as sleep } from "node:timers/promises";
import { jetstreamManager } from "@nats-io/jetstream";
import { connect } from "@nats-io/transport-node";
import { join, SessionStatus, VoltAPI, type VoltClient } from "voltmesh";
import { startNode } from "voltmesh/node";
import type { Uplink } from "#built/relay/uplink/uplink.js";
import { uplinkTo } from "../bare-uplink.js";
import { memoryMiB, onStage, type Process, type Stage, timedMs } from "../stage.js";
import { check, inFlight, perSecond } from "../versus/workload.js";
import { contactOf, cpuSeconds, type Pool, report, startPool } from "./pool.js";
import { newWire } from "./wires.js";

const code = "the benchmark's code";
const smallCall = (client: VoltClient): Promise<unknown> =>
  client.service(VoltAPI).getResource({ resourceId: client.nodeId }, { signal: AbortSignal.timeout(20_000) });
const works = (call: Promise<unknown>): Promise<boolean> => call.then(Boolean, () => false);

async function streamOf({ nats }: Pool, suffix: string): Promise<{ bytes: number; leader: string | undefined }> {
  const connection = await connect({ servers: nats.servers.map(({ url }) => url) });
  const all = await (await jetstreamManager(connection)).streams.list().next();
  await connection.close();
  const found = all.find(({ config }) => config.name.endsWith(suffix));
  return { bytes: found?.state.bytes ?? 0, leader: found?.cluster?.leader };
}

/** How many a second enrol and attach, spread over the relays. They stay until the stage closes. */
function enrol(stage: Stage, relays: readonly Process[], count: number): Promise<number> {
  const uplinks: Uplink[] = [];
  stage.onClose(() => Promise.all(uplinks.map((uplink) => uplink.close())));
  const attach = async (index: number): Promise<void> => {
    const uplink = await uplinkTo({ ...contactOf(relays[index % relays.length] as Process), challenge_code: code });
    uplinks.push(uplink);
    await uplink.attached();
  };
  return perSecond(count, () => inFlight(48, count, attach));
}

export async function costs(stage: Stage): Promise<void> {
  const flags = ["--relay", "--challenge", code];
  const count = 3000;
  const alone = await onStage(async (own) => enrol(own, [await own.serve(flags)], count));
  const pool = await startPool(stage, flags);
  const { members } = pool;
  const memory = (): number => members.reduce((sum, member) => sum + memoryMiB(member, "RssAnon"), 0);
  const emptyMiB = memory();
  const rate = await enrol(stage, members, count);
  report("Nodes that enrol and attach, over three members", rate, "/s", { ratio: rate / alone });
  await sleep(10_000);
  const idle = cpuSeconds(members);
  const idleSeconds = 20;
  await sleep(1000 * idleSeconds);
  report(
    "Members' processor time for each idle node",
    (1e6 * (cpuSeconds(members) - idle)) / idleSeconds / count,
    "µs/s",
  );
  report("Members' memory for each node", (1024 * (memory() - emptyMiB)) / count, "KiB");
  report("A node's enrolment in the journal", (await streamOf(pool, "-journal")).bytes / count, "B");
  report("A node's route in the key-value store", (await streamOf(pool, "-routes")).bytes / count, "B");

  const delays: number[] = [];
  for (const owner of Array<VoltClient>(20).fill(stage.client(members[0].owner))) {
    const { config } = await join({ client_name: "guest", volt: members[1].owner.volt }, { code });
    const guest = stage.client(config);
    const id = config.credential?.session_id;
    const isIn = (): Promise<boolean> => works(guest.resources.get(guest.identityId));
    check(await isIn(), "a guest's call");
    const revoke = async (): Promise<void> => {
      await owner.service(VoltAPI).saveSession({ session: { id, status: SessionStatus.REVOKED } });
      while (await isIn());
    };
    delays.push(await timedMs(revoke));
  }
  report("A revocation holds on another member, the slowest of 20", Math.max(...delays), "ms", {
    met: Math.max(...delays) < 1000,
  });
}

/** Seconds until all 200 nodes answer through a member that is left, and until a wire takes messages again. */
async function failover(stage: Stage): Promise<[number, number]> {
  const pool = await startPool(stage, ["--relay-open"]);
  const nodes = [];
  for (let index = 0; index < 200; index++) {
    const node = await startNode({ dataDir: stage.newPath(), via: [contactOf(pool.members[index % 3] as Process)] });
    stage.onClose(() => node.close());
    await node.attached();
    nodes.push(node);
  }
  const { leader } = await streamOf(pool, "-routes");
  const server = pool.nats.servers.findIndex(({ name }) => name === leader);
  const [left, doomed] = [pool.members[server], pool.members[(server + 1) % 3]] as [Process, Process];
  const owner = stage.client(left.owner);
  const producers = await Promise.all(
    Array.from({ length: 6 }, async () => owner.wires.producer(await newWire(owner), { retryMs: 60_000 })),
  );
  const write = (): Promise<unknown> => Promise.all(producers.map((each) => each.send("x").then(() => each.flush())));
  await write();
  const callers = nodes.map(({ owner: config }) => stage.client(config, { relay: contactOf(left) }));
  const reach = async (index: number): Promise<void> => {
    while (!(await works(smallCall(callers[index] as VoltClient)))) await sleep(50);
  };

  doomed.child.kill("SIGKILL");
  await pool.nats.servers[server]?.kill();
  const [reachedMs, writtenMs] = await Promise.all([timedMs(() => inFlight(16, 200, reach)), timedMs(write)]);
  await Promise.all(producers.map((each) => each.close()));
  return [reachedMs / 1000, writtenMs / 1000];
}

export async function losses(): Promise<void> {
  const runs: [number, number][] = [];
  for (let run = 0; run < 3; run++) runs.push(await onStage(failover));
  const slowest = (side: number): number => Math.max(...runs.map((run) => run[side] ?? 0));
  report("200 nodes answer after a member and a NATS server die, at worst", slowest(0), "s", { met: slowest(0) < 10 });
  report("Six wires all take messages again, at worst", slowest(1), "s");
}
