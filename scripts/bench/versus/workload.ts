import { cpus } from "node:os";
import { setTimeout as sleep } from "node:timers/promises";
import type { Stage } from "../stage.js";

/** Gives a count as it is, or a small part of it in a run that only shows that the benchmark works. */
export type Size = (full: number) => number;

/** One side, in a process of its own. It sets its servers up, and gives a way to run one round, which checks what arrives. */
export type Contender = (stage: Stage, size: Size) => Promise<() => Promise<Record<string, number>>>;

export interface Row {
  readonly work: string;
  readonly unit: string;
  /** What our figure over the peer's must reach. With `ceiling` it must stay at or under that. 0 is no target. */
  readonly must: number;
  readonly ceiling?: boolean;
  /** `must` is about our figure itself. */
  readonly absolute?: boolean;
}

export interface Workload {
  readonly peer: string;
  /** By the names of a round's figures. A figure `nameCpu` is shown beside `name`. */
  readonly rows: Record<string, Row>;
  /** For one whose rounds take minutes. It gets no round to warm up. */
  readonly maxRounds?: number;
  /** For one whose rounds vary much. */
  readonly minRounds?: number;
  readonly ours: Contender;
  readonly theirs?: Contender;
}

export const MiB = 2 ** 20;

export function check(holds: boolean, what: string): void {
  if (!holds) throw new Error(`a result is wrong: ${what}`);
}

export async function perSecond(count: number, work: () => Promise<unknown>): Promise<number> {
  const startMs = performance.now();
  await work();
  return (1000 * count) / (performance.now() - startMs);
}

const busyMs = (): number =>
  cpus().reduce((sum, { times }) => sum + times.user + times.nice + times.sys + times.irq, 0);

/** The figures of a transfer: MiB a second, and the whole machine's processor seconds for each GiB. */
export async function transferred(
  name: string,
  mebibytes: number,
  work: () => Promise<unknown>,
): Promise<Record<string, number>> {
  const beforeMs = busyMs();
  const rate = await perSecond(mebibytes, work);
  return { [name]: rate, [`${name}Cpu`]: (busyMs() - beforeMs) / 1000 / (mebibytes / 1024) };
}

/** Does `work` so many times, `width` at once. */
export async function inFlight(width: number, count: number, work: (index: number) => Promise<unknown>): Promise<void> {
  let next = 0;
  const lane = async (): Promise<void> => {
    while (next < count) await work(next++);
  };
  await Promise.all(Array.from({ length: width }, lane));
}

/** The driver ends a contender for which this never comes true. */
export async function until(holds: () => boolean | Promise<boolean>, everyMs: number): Promise<void> {
  while (!(await holds())) await sleep(everyMs);
}
