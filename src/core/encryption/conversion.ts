import { randomUUID } from "node:crypto";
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

/** Encrypts what was stored before it had to be, in the background and across restarts. */
export class Conversion {
  /** Why the last attempt did not finish. */
  problem = "";
  readonly #converters: ((signal: AbortSignal) => Promise<void>)[] = [];
  readonly #task: CoalescingTask;
  #timer: NodeJS.Timeout | undefined;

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
    const { store, log } = this.parts;
    if (!this.#timer || !this.isPending) return;
    for (let progress = this.#progress; progress; progress = this.#progress) {
      signal.throwIfAborted();
      if (store.database.reserve.measure().spareBytes < 4 * maxBatchBytes) throw diskFull;
      if (progress.stage === "index") await this.#blindSome(progress);
      else if (progress.stage === "values") await this.#encryptSome(progress);
      else {
        const isLast = progress.stage === "features";
        await (isLast ? this.#convertFeatures(signal) : purge(store, unblindedKeys, signal));
        await store.write((tx) => advance(tx, progress, isLast ? undefined : { stage: "features" }));
      }
      this.problem = "";
    }
    log.info("the store's earlier data is encrypted");
  }

  async #blindSome(progress: Progress): Promise<void> {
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
    await store.write((tx) => {
      for (const record of due.flatMap((id) => tree.get(tx, id) ?? [])) {
        countMetadata(tx, record, -1);
        countMetadata(tx, tree.makeBlinded(tx, record));
      }
      advance(tx, progress, { stage: after === undefined ? "values" : "index", after });
    });
  }

  async #encryptSome(progress: Progress): Promise<void> {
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
    await store.writeAlone((tx) => {
      for (const key of due) {
        const bytes = tx.get(everything, key);
        if (bytes && isDue(key, bytes)) tx.put(everything, key, store.cipher.toDisk(key, bytes));
      }
      advance(tx, progress, { stage: after === undefined ? "purge" : "values", after });
    });
  }

  async #convertFeatures(signal: AbortSignal): Promise<void> {
    for (const end of await Promise.allSettled(this.#converters.map((convert) => convert(signal))))
      if (end.status === "rejected") throw end.reason;
  }
}

function advance(tx: Transaction, { id }: Progress, next: Omit<Progress, "id"> | undefined): void {
  if (tx.get(progresses, progressKey)?.id !== id) return;
  if (next) tx.put(progresses, progressKey, { id, ...next });
  else tx.delete(progresses, progressKey);
}
