import { execFile } from "node:child_process";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";
import type { VoltClient } from "voltmesh";
import { checks } from "./checks.js";
import { Clients } from "./clients.js";
import { Cluster } from "./cluster.js";
import { Dice } from "./dice.js";
import { ailments, deaths, type Faults, linkFaults } from "./faults.js";
import { openFeatures } from "./features.js";
import { History } from "./history.js";
import { patiently, readBack } from "./read-back.js";
import { cli, nodeCommand, type Server } from "./server.js";
import { createSubjects } from "./subjects.js";

export interface SoakOptions {
  readonly seed: string;
  /** For how long processes are killed too. Each kind of fault comes at least once. */
  readonly killingMs: number;
  /** For how long after that they stay up, under the other faults, so that a leak would show. */
  readonly steadyMs: number;
  /** The usual time between two faults of one series. Default: 1,250. */
  readonly gapMs?: number;
  /** Whether encrypt_store is switched on and off meanwhile. */
  readonly encrypts?: boolean;
  /** A fault of planted.ts. Such a run has no other. */
  readonly plant?: string;
  /** Such a run goes on until these have found something, or for a minute. */
  readonly awaited?: readonly (keyof typeof checks)[];
}

/** By the name of each server. */
export type Usage = Record<string, ReturnType<Server["usage"]>>;

export interface SoakReport {
  readonly faults: Record<string, number>;
  readonly acknowledged: number;
  readonly unanswered: number;
  readonly reads: number;
  /** After each fault of the steady part. */
  readonly usage: Usage[];
  /** By the name of each check. */
  readonly violations: Record<string, string[]>;
}

const plantedBatches = 60;

/** Runs clients against a cluster under faults, then reads all back, from the node and from its backup, and judges that. */
export async function soak(options: SoakOptions): Promise<SoakReport> {
  const { seed, killingMs, steadyMs, gapMs = 1250, encrypts = false, plant, awaited = [] } = options;
  const cluster = new Cluster();
  const history = new History();
  const clients = new Clients(cluster, history, join(cluster.folder, "backup"));
  const faults: Record<string, number> = {};
  const usage: Usage[] = [];

  async function inflict(some: Faults, dice: Dice, ms: number, after = (): unknown => 0): Promise<void> {
    const untilMs = performance.now() + ms;
    for (let isFirst = true; isFirst || performance.now() < untilMs; isFirst = false) {
      for (const [name, fault] of dice.shuffled(Object.entries(some))) {
        await sleep(dice.between(Math.ceil(0.4 * gapMs), Math.ceil(1.6 * gapMs)));
        after();
        await fault(cluster, dice);
        faults[name] = (faults[name] ?? 0) + 1;
      }
    }
  }

  try {
    await cluster.open(steadyMs > 0 ? 512 : 96, plant);
    const { node } = cluster;
    const [owner] = cluster.owners as [VoltClient];
    await patiently(() => createSubjects(owner).then(() => true));
    const features = plant ? {} : await openFeatures(cluster, history, encrypts);
    const seldomMs = Math.max(3000, steadyMs / 20);
    clients.start(seed, seldomMs);
    for (const [name, { step, isSeldom }] of Object.entries(features))
      clients.add(step, `${seed} ${name}`, isSeldom ? seldomMs : 200);
    const dice = new Dice(`${seed} processes`);
    const linkDice = [1, 2].map((series) => new Dice(`${seed} links ${series}`));
    const both = (some: Faults, ms: number, after?: () => unknown): Promise<unknown> =>
      Promise.all([inflict(some, dice, ms, after), ...linkDice.map((each) => inflict(linkFaults, each, ms))]);
    // By work and not by time, so that a slow machine gives a planted fault as many chances to show.
    const hasShown = (name: keyof typeof checks): boolean => checks[name](history).length > 0;
    await (plant
      ? patiently(async () => history.pairs.length >= plantedBatches && awaited.every(hasShown))
      : both({ ...deaths, ...ailments }, killingMs));
    const sample = (): Usage => Object.fromEntries(cluster.servers.map((server) => [server.name, server.usage()]));
    if (steadyMs > 0) await both(ailments, steadyMs, () => usage.push(sample()));
    await patiently(async () => clients.backup !== undefined);
    await node.stop("SIGKILL");
    await clients.stop();
    await node.start();

    const unreadable = await readBack(history, clients, cluster.owners, cluster.guests);
    if (!(await patiently(() => clients.consume(owner)))) unreadable.push("the consumer could not read on");
    const violations = Object.fromEntries(Object.entries(checks).map(([name, check]) => [name, check(history)]));
    for (const [name, { verdict }] of Object.entries(features)) violations[name] = await verdict();
    await node.stop(plant ? "SIGKILL" : "SIGTERM");
    violations.folderPassesCheck = await complaintsOf(node.dataDir, "check");
    violations.backupIsWhole = await judgeBackup(cluster, clients, history);
    violations.nodesRecoverUnaided = [...unreadable, ...cluster.troubles];
    const acknowledged = history.writes.filter(({ endMs }) => Number.isFinite(endMs)).length;
    return {
      faults,
      acknowledged,
      unanswered: history.writes.length - acknowledged,
      reads: history.reads.length,
      usage,
      violations,
    };
  } catch (cause) {
    throw new Error(["the soak could not go on", ...cluster.troubles].join("\n"), { cause });
  } finally {
    await Promise.all([clients.stop(), cluster.close()]);
  }
}

/** What the restored node holds must be what a client could have read while the backup was taken. */
async function judgeBackup(cluster: Cluster, clients: Clients, live: History): Promise<string[]> {
  const dataDir = join(cluster.folder, "restored");
  const complaints = [
    ...(await complaintsOf(dataDir, "restore", join(cluster.folder, "backup"))),
    ...(await complaintsOf(dataDir, "check")),
  ];
  if (complaints.length > 0) return complaints;
  const { owner } = await cluster.serve(dataDir, [cli, "serve"]);
  const history = new History();
  const guest = cluster.client({ ...cluster.guest, volt: owner.volt });
  const unreadable = await readBack(history, clients, [cluster.client(owner)], [guest], clients.backup);
  const seen = { ...history, writes: live.writes, delivered: live.delivered };
  return [...unreadable, ...Object.values(checks).flatMap((check) => check(seen))];
}

function complaintsOf(dataDir: string, ...args: string[]): Promise<string[]> {
  return promisify(execFile)(...nodeCommand([cli, ...args], dataDir), { env: {} }).then(
    () => [],
    ({ stdout, stderr }: Record<string, string>) => `${stdout}${stderr}`.trim().split("\n"),
  );
}
