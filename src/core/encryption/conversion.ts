import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import type { Logger } from "pino";
import { CoalescingTask } from "../../base/async/coalescing-task.js";
import { toVoltError } from "../../base/errors.js";
import { countMetadata } from "../resources/metadata-quota.js";
import { unblindedKeys } from "../resources/resource-index.js";
import { resources, type Tree } from "../resources/tree.js";
import { purge } from "../store/purge.js";
import { diskFull } from "../store/reserve.js";
import type { Store } from "../store/store.js";
import { everything, jsonTable } from "../store/table.js";
import type { Transaction } from "../store/transaction.js";
import { isEncrypted } from "../store/value-cipher.js";

export interface ConversionParts {
  readonly store: Store;
  readonly tree: Tree;
  readonly log: Logger;
}

/** Where a conversion has got to. The record is there only until it has finished. */
interface Progress {
  /** A new request begins again, under a new id. */
  readonly id: string;
  readonly stage: "index" | "values" | "purge" | "features";
  readonly after?: string | undefined;
}

const progresses = jsonTable<Progress>("meta");
const progressKey = "encryption";
/** These keep one commit, and so the other writers' wait, short. */
const maxBatchRecords = 500;
const maxBatchBytes = 2 ** 20;
const retryMs = 60_000;
/** A pass rewrites the whole store, and any guest can ask for one. So each is followed by a rest of this many times its length. */
const restFactor = 4;
const maxRestMs = 5 * 60_000;

/** Encrypts what was stored before it had to be, in the background and across restarts. */
export class Conversion {
  /** Why the last attempt did not finish. */
  problem = "";
  readonly #converters: ((signal: AbortSignal) => Promise<void>)[] = [];
  readonly #task: CoalescingTask;
  #timer: NodeJS.Timeout | undefined;
  #restUntilMs = 0;

  constructor(private readonly parts: ConversionParts) {
    const run = (signal: AbortSignal): Promise<void> =>
      this.#run(signal).catch((error: unknown) => {
        this.problem = toVoltError(error).message;
        throw error;
      });
    this.#task = new CoalescingTask(run, parts.log, "not all stored data could be encrypted");
  }

  get isPending(): boolean {
    return this.#progress !== undefined;
  }

  get #progress(): Progress | undefined {
    return this.parts.store.get(progresses, progressKey);
  }

  /** For what a feature keeps outside the store. It throws if it must leave something plain. */
  add(converter: (signal: AbortSignal) => Promise<void>): void {
    this.#converters.push(converter);
  }

  request(tx: Transaction): void {
    tx.put(progresses, progressKey, { id: randomUUID(), stage: "index" });
    // After the commit's other effects, which make the new setting count.
    tx.afterCommit(() => setImmediate(this.#task.start));
  }

  /** Call it once every feature is open. */
  start(): void {
    this.#timer = setInterval(this.#task.start, retryMs);
    this.#task.start();
  }

  close(): Promise<void> {
    clearInterval(this.#timer);
    return this.#task.close();
  }

  async #run(signal: AbortSignal): Promise<void> {
    if (!this.#timer || !this.isPending) return;
    while (this.isPending) {
      await sleep(Math.max(0, this.#restUntilMs - performance.now()), undefined, { signal });
      const startMs = performance.now();
      await this.#pass(signal);
      const endMs = performance.now();
      this.#restUntilMs = endMs + Math.min(restFactor * (endMs - startMs), maxRestMs);
    }
    this.parts.log.info("the store's earlier data is encrypted");
  }

  /** A new request waits for the next pass, or a guest who kept setting a flag would let none finish. */
  async #pass(signal: AbortSignal): Promise<void> {
    const { store } = this.parts;
    for (let progress = this.#progress; progress; ) {
      signal.throwIfAborted();
      if (store.database.reserve.measure().spareBytes < 4 * maxBatchBytes) throw diskFull;
      progress = await this.#step(progress, signal);
      this.problem = "";
    }
  }

  async #step(progress: Progress, signal: AbortSignal): Promise<Progress | undefined> {
    const { store } = this.parts;
    if (progress.stage === "index") return this.#blindSome(progress);
    if (progress.stage === "values") return this.#encryptSome(progress);
    const isLast = progress.stage === "features";
    await (isLast ? this.#convertFeatures(signal) : purge(store, unblindedKeys, signal));
    const next: Progress | undefined = isLast ? undefined : { id: progress.id, stage: "features" };
    await store.write((tx) => saveProgress(tx, progress.id, next));
    return next;
  }

  async #blindSome(progress: Progress): Promise<Progress> {
    const { store, tree } = this.parts;
    const due: string[] = [];
    let after: string | undefined;
    for await (const [id, record] of store.scan(resources, {
      prefix: "",
      after: progress.after,
      limit: maxBatchRecords,
    })) {
      after = id;
      if (!record.blinded && (record.description || record.attributes.length > 0) && tree.mustBlind(record))
        due.push(id);
    }
    const next: Progress = { id: progress.id, stage: after === undefined ? "values" : "index", after };
    await store.write((tx) => {
      for (const record of due.flatMap((id) => tree.get(tx, id) ?? [])) {
        countMetadata(tx, record, -1);
        countMetadata(tx, tree.makeBlinded(tx, record));
      }
      saveProgress(tx, progress.id, next);
    });
    return next;
  }

  async #encryptSome(progress: Progress): Promise<Progress> {
    const { store } = this.parts;
    const isDue = (key: string, bytes: Buffer): boolean => !isEncrypted(bytes) && store.cipher.covers(key, bytes);
    const due: string[] = [];
    let after: string | undefined;
    let dueBytes = 0;
    const range = { prefix: "", after: progress.after, limit: 20 * maxBatchRecords };
    for await (const [key, bytes] of store.scan(everything, range)) {
      after = key;
      if (!isDue(key, bytes)) continue;
      dueBytes += bytes.length;
      if (due.push(key) === maxBatchRecords || dueBytes >= maxBatchBytes) break;
    }
    const next: Progress = { id: progress.id, stage: after === undefined ? "purge" : "values", after };
    await store.writeAlone((tx) => {
      for (const key of due) {
        const bytes = tx.get(everything, key);
        if (bytes && isDue(key, bytes)) tx.put(everything, key, store.cipher.toDisk(key, bytes));
      }
      saveProgress(tx, progress.id, next);
    });
    return next;
  }

  async #convertFeatures(signal: AbortSignal): Promise<void> {
    for (const end of await Promise.allSettled(this.#converters.map((convert) => convert(signal))))
      if (end.status === "rejected") throw end.reason;
  }
}

/** A newer request's record is left as it is. */
function saveProgress(tx: Transaction, id: string, next: Progress | undefined): void {
  if (tx.get(progresses, progressKey)?.id !== id) return;
  if (next) tx.put(progresses, progressKey, next);
  else tx.delete(progresses, progressKey);
}
