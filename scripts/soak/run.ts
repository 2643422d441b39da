import { execFile } from "node:child_process";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";
import type { VoltClient } from "voltmesh";
import { checks } from "./checks.js";
import { Clients } from "./clients.js";
import { Cluster, cli, nodeCommand, type Server } from "./cluster.js";
import { Dice } from "./dice.js";
import { ailments, deaths, type Faults, linkFaults } from "./faults.js";
import { History, type Kind, type Span } from "./history.js";
import { createSubjects, databaseId, keysOf, logId, readers, wireId } from "./subjects.js";

export interface SoakOptions {
  readonly seed: string;
  /** For how long processes are killed too. Each kind of fault comes at least once. */
  readonly killingMs: number;
  /** For how long after that they stay up, under the other faults, so that a leak would show. */
  readonly steadyMs: number;
  /** A fault of planted.ts. Such a run has no other. */
  readonly plant?: string;
  /** Such a run goes on until these have found something, or for a minute. */
  readonly awaited?: readonly (keyof typeof checks)[];
}

export type Usage = Record<"node" | "relay", ReturnType<Server["usage"]>>;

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

const recoveryMs = 60_000;
const plantedBatches = 60;

/** Runs clients against a cluster under faults, then reads all back, from the node and from its backup, and judges that. */
export async function soak({ seed, killingMs, steadyMs, plant, awaited = [] }: SoakOptions): Promise<SoakReport> {
  const cluster = new Cluster();
  const history = new History();
  const clients = new Clients(cluster, history, join(cluster.folder, "backup"));
  const faults: Record<string, number> = {};
  const usage: Usage[] = [];

  async function inflict(some: Faults, dice: Dice, ms: number, after = (): unknown => 0): Promise<void> {
    const untilMs = performance.now() + ms;
    for (let isFirst = true; isFirst || performance.now() < untilMs; isFirst = false) {
      for (const [name, fault] of dice.shuffled(Object.entries(some))) {
        await sleep(dice.between(500, 2000));
        after();
        await fault(cluster, dice);
        faults[name] = (faults[name] ?? 0) + 1;
      }
    }
  }

  try {
    await cluster.open(steadyMs > 0 ? 512 : 96, plant);
    const { node, relay } = cluster;
    const [owner] = cluster.owners as [VoltClient];
    await patiently(() => createSubjects(owner).then(() => true));
    clients.start(seed, Math.max(3000, steadyMs / 20));
    const dice = new Dice(`${seed} processes`);
    const linkDice = new Dice(`${seed} links`);
    const both = (some: Faults, ms: number, after?: () => unknown): Promise<unknown> =>
      Promise.all([inflict(some, dice, ms, after), inflict(linkFaults, linkDice, ms)]);
    // By work and not by time, so that a slow machine gives a planted fault as many chances to show.
    const hasShown = (name: keyof typeof checks): boolean => checks[name](history).length > 0;
    await (plant
      ? patiently(async () => history.pairs.length >= plantedBatches && awaited.every(hasShown))
      : both({ ...deaths, ...ailments }, killingMs));
    if (steadyMs > 0) await both(ailments, steadyMs, () => usage.push({ node: node.usage(), relay: relay.usage() }));
    await patiently(async () => clients.backup !== undefined);
    await node.stop("SIGKILL");
    await clients.stop();
    await node.start();

    const unreadable = await readBack(history, clients, cluster.owners, cluster.guests);
    if (!(await patiently(() => clients.consume(owner)))) unreadable.push("the consumer could not read on");
    const violations = Object.fromEntries(Object.entries(checks).map(([name, check]) => [name, check(history)]));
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

/** Tries until it works, or a node should long have recovered. */
async function patiently(attempt: () => Promise<boolean>): Promise<boolean> {
  for (const untilMs = performance.now() + recoveryMs; performance.now() < untilMs; await sleep(100))
    if (await attempt()) return true;
  return false;
}

/** Reads every key, in turn directly and through the relay. Returns those that could not be read. */
async function readBack(
  history: History,
  clients: Clients,
  owners: VoltClient[],
  guests: VoltClient[],
  during?: Span,
): Promise<string[]> {
  const keys: { kind: Kind; key: string }[] = [
    ...(["resource", "file", "path"] as const).flatMap((kind) => keysOf(kind).map((key) => ({ kind, key }))),
    { kind: "message", key: wireId },
    { kind: "append", key: logId },
    { kind: "row", key: databaseId },
    ...clients.madeKeys.filter(({ sinceMs }) => sinceMs < (during?.startMs ?? Number.POSITIVE_INFINITY)),
  ];
  const unreadable: string[] = [];
  for (const [index, { kind, key }] of keys.entries()) {
    const client = (kind === "share" ? guests : owners)[index % owners.length] as VoltClient;
    const { length } = history.surprises;
    const read = (): Promise<string[]> => readers[kind](client, key, { signal: AbortSignal.timeout(recoveryMs) });
    await patiently(async () => (await history.read(kind, key, read, during)) || history.surprises.length > length);
    if (history.reads.at(-1)?.key !== key) unreadable.push(`${key} could not be read`);
  }
  return unreadable;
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
