import { CoalescingTask } from "../../base/async/coalescing-task.js";
import { collect } from "../../base/async/collect.js";
import { failedPrecondition, notFound, quote } from "../../base/errors.js";
import { Kind } from "../../base/kinds.js";
import { overLimit } from "../../base/limits.js";
import type { Job } from "../../core/jobs/authorization.js";
import { type JobRunner, Supervisor } from "../../core/jobs/supervisor.js";
import type { Change } from "../../core/resources/tree.js";
import { keyOf, type Table } from "../../core/store/table.js";
import type { Transaction } from "../../core/store/transaction.js";
import type { LogRef } from "./log/logs.js";
import type { WireParts } from "./parts.js";
import { settingsOf } from "./settings.js";

export interface JobRecord extends LogRef {
  readonly id: string;
}

interface JobKind<Stored, Runner> {
  readonly noun: "forward" | "bridge";
  /** By log and id. */
  readonly table: Table<Stored>;
  jobOf(record: Stored): Job;
  runnerFor(record: Stored): Runner;
}

/** One kind of job that is saved with a persistent wire: its records, and a runner for each. */
export class WireJobs<Stored extends JobRecord, Runner extends JobRunner & { readonly record: Stored }> {
  readonly #jobs: Supervisor<Runner>;
  /** Runs exactly the jobs that this node owns. Start it once the node's root resource exists. */
  readonly review: CoalescingTask;

  constructor(
    private readonly parts: WireParts,
    private readonly kind: JobKind<Stored, Runner>,
  ) {
    parts.tree.onChange((tx, change) => this.#follow(tx, change), [Kind.wire]);
    this.#jobs = new Supervisor(parts, async function* (reader) {
      for await (const [, record] of reader.scan(kind.table, { prefix: "" }))
        if (parts.logs.find(reader, record.wireId)?.logId === record.logId) yield kind.jobOf(record);
    });
    this.review = new CoalescingTask(
      (signal) => this.#review(signal),
      parts.log,
      `the ${kind.noun}s could not be started`,
    );
    parts.store.follow(kind.table, (tx, before, after) => (before && after) || tx.afterCommit(this.review.start));
  }

  of(wireId: string): Runner[] {
    return this.#jobs.runners.filter(({ record }) => record.wireId === wireId);
  }

  /** Saves a new job. If the wire has one that `isSame`, that takes `changes` instead, and keeps its position. */
  async save(
    tx: Transaction,
    record: Stored,
    isSame: (other: Stored) => boolean,
    changes: Partial<Stored>,
  ): Promise<Stored> {
    const { logs, limits } = this.parts;
    const { table, noun } = this.kind;
    logs.stateOf(tx, record);
    const others = (await collect(tx.scan(table, { prefix: keyOf(record.logId, "") }))).map(([, each]) => each);
    const same = others.find(isSame);
    if (!same && others.length >= limits.maxForwardsPerWire)
      throw overLimit(`the wire has too many ${noun}s`, limits, "maxForwardsPerWire");
    const saved = same ? { ...same, ...changes } : record;
    tx.put(table, keyOf(saved.logId, saved.id), saved);
    tx.afterCommit(() => this.#run(saved));
    return saved;
  }

  delete(tx: Transaction, wireId: string, id: string): void {
    const key = keyOf(this.parts.logs.find(tx, wireId)?.logId ?? "", id);
    if (!tx.get(this.kind.table, key)) throw notFound(`the wire has no ${this.kind.noun} ${quote(id)}`);
    tx.delete(this.kind.table, key);
    tx.afterCommit(() => this.#jobs.stop(id));
  }

  async close(): Promise<void> {
    await this.review.close();
    await this.#jobs.close();
  }

  async #review(signal: AbortSignal): Promise<void> {
    const { store, logs } = this.parts;
    const { table } = this.kind;
    const isDue = ({ wireId, logId, id }: Stored): boolean =>
      logs.find(store, wireId)?.logId === logId && logs.owns(wireId) && !!store.get(table, keyOf(logId, id));
    for await (const [, record] of store.scan(table, { prefix: "" }))
      if (!signal.aborted && isDue(record) && !this.#jobs.get(record.id)) this.#run(record);
    for (const { record } of this.#jobs.runners) if (!isDue(record)) this.#jobs.stop(record.id);
  }

  #run(record: Stored): void {
    this.#jobs.start(record.id, this.kind.runnerFor(record));
  }

  #follow(tx: Transaction, { before, after }: Change): Promise<void> | undefined {
    if (before && after && settingsOf(before).persistent && !settingsOf(after).persistent)
      return this.#requireNone(tx, after.id);
    if (before && !after)
      tx.afterCommit(() => {
        for (const { record } of this.of(before.id)) this.#jobs.stop(record.id);
      });
    return undefined;
  }

  async #requireNone(tx: Transaction, wireId: string): Promise<void> {
    const prefix = keyOf(this.parts.logs.find(tx, wireId)?.logId ?? "", "");
    if ((await collect(tx.scan(this.kind.table, { prefix, limit: 1 }))).length > 0)
      throw failedPrecondition(
        `the wire must stay persistent while it is ${this.kind.noun === "forward" ? "forwarded" : "bridged"}`,
      );
  }
}

/** Saves a job's counters soon, with one write for many changes. A job is correct without them, so nothing waits. */
export function progressSaver<Stored extends JobRecord>(
  { store }: WireParts,
  table: Table<Stored>,
  { logId, id }: JobRecord,
  progress: () => Partial<Stored>,
): () => void {
  const key = keyOf(logId, id);
  let isDue = false;
  function write(tx: Transaction): void {
    isDue = false;
    const stored = tx.get(table, key);
    if (stored) tx.put(table, key, { ...stored, ...progress() });
  }
  return () => {
    if (isDue) return;
    isDue = true;
    store.write(write).catch(() => {
      isDue = false;
    });
  };
}
