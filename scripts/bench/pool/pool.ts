import { readFileSync, writeFileSync } from "node:fs";
import type { RelayContact } from "voltmesh";
import { createPoolKey } from "voltmesh/node";
import { NatsCluster } from "../nats-cluster.js";
import type { Process, Stage } from "../stage.js";

export interface Pool {
  readonly nats: NatsCluster;
  readonly members: [Process, Process, Process];
}

/** Three NATS servers, and a member on each. */
export async function startPool(stage: Stage, flags: readonly string[], jetstream = ""): Promise<Pool> {
  const nats = new NatsCluster();
  const keyFile = stage.newPath();
  stage.onClose(() => nats.close());
  await nats.start("nats-server", 3, "", jetstream);
  writeFileSync(keyFile, await createPoolKey());
  const members = nats.servers.map(({ url }) => stage.serve([...flags, "--pool", url, "--pool-key", keyFile]));
  return { nats, members: (await Promise.all(members)) as Pool["members"] };
}

export function contactOf({ owner, address }: Process): RelayContact & { id: string } {
  return { id: owner.volt.id, ca_pem: owner.volt.ca_pem, address };
}

/** The processor time that they have used together, in seconds. */
export function cpuSeconds(processes: readonly Pick<Process, "child">[]): number {
  const ticks = processes.flatMap(({ child }) =>
    (readFileSync(`/proc/${child.pid}/stat`, "utf8").split(") ")[1] ?? "").split(" ").slice(11, 13),
  );
  return ticks.reduce((sum, count) => sum + Number(count), 0) / 100;
}

export const middle = (values: readonly number[]): number => values.toSorted((a, b) => a - b)[values.length >> 1] ?? 0;

interface Result {
  readonly work: string;
  readonly value: number;
  readonly unit: string;
  readonly ratio?: number;
  readonly met?: boolean;
}

export const results: Result[] = [];

export function report(work: string, value: number, unit: string, more: Pick<Result, "ratio" | "met"> = {}): void {
  results.push({ work, value, unit, ...more });
  const ratio = more.ratio ? `${more.ratio.toFixed(2)}×` : "";
  const verdict = more.met ? "met" : "MISSED";
  const figure = value.toFixed(value < 10 ? 2 : 0);
  console.error(
    `${work.padEnd(66)}${figure.padStart(8)} ${unit.padEnd(7)}${ratio.padEnd(8)}${"met" in more ? verdict : ""}`,
  );
}
