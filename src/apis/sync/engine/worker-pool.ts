import { createRequire } from "node:module";
import { Worker } from "node:worker_threads";
import { Code, nodeStopping, VoltError } from "../../../base/errors.js";
import type { Limits } from "../../../base/limits.js";
import { errorOf } from "./failures.js";
import type { Failure } from "./messages.js";
import type { Replica } from "./replica.js";

/** The built file is found by the name that package.json gives it, from the sources and from a bundle alike. */
const require = createRequire(import.meta.url);

type Method = keyof Replica;

/** `id` is a replica's, which has one request open at a time. */
export interface Request {
  readonly id: number;
  readonly method: Method | "drop";
  readonly args: readonly unknown[];
}

export interface Answer {
  readonly id: number;
  readonly result?: unknown;
  readonly failure?: Failure;
}

/** A replica in another thread. Ask it one thing at a time. */
export interface RemoteReplica {
  /** Whether its thread has ended, which loses the replica. */
  readonly lost: boolean;
  ask<M extends Method>(method: M, ...args: Parameters<Replica[M]>): Promise<Awaited<ReturnType<Replica[M]>>>;
  drop(): void;
}

/** Yjs cannot pause in the middle of an update, so documents are kept off the node's own thread. */
class DocumentWorker {
  readonly #worker: Worker;
  readonly #waiting = new Map<number, { resolve(result: never): void; reject(error: unknown): void }>();
  readonly #open = new Set<number>();
  #idleTimer: NodeJS.Timeout | undefined;
  #lastId = 0;
  #end: VoltError | undefined;

  constructor(limits: Limits) {
    // The node's own flags, such as --input-type, may not suit a file. Yjs prints warnings, and stdout is not ours.
    const options = { workerData: limits, execArgv: [], stdout: true };
    this.#worker = new Worker(require.resolve("#document-worker"), options);
    this.#worker.stdout.resume();
    this.#worker.on("message", ({ id, result, failure }: Answer) => {
      const pending = this.#waiting.get(id);
      this.#waiting.delete(id);
      if (failure) pending?.reject(errorOf(failure));
      else pending?.resolve(result as never);
    });
    this.#worker.on("error", (cause) => {
      const message = "the node's document thread failed, perhaps for lack of memory; try again";
      void this.close(new VoltError(Code.Unavailable, message, { cause }));
    });
  }

  get ended(): boolean {
    return this.#end !== undefined;
  }

  open(): RemoteReplica {
    const id = ++this.#lastId;
    const thread = this;
    this.#open.add(id);
    clearTimeout(this.#idleTimer);
    return {
      get lost() {
        return thread.ended;
      },
      ask: (method, ...args) =>
        new Promise((resolve, reject) => {
          if (this.#end) return reject(this.#end);
          this.#waiting.set(id, { resolve, reject });
          this.#worker.postMessage({ id, method, args } satisfies Request);
        }),
      drop: () => {
        if (!this.#open.delete(id) || this.#end) return;
        this.#worker.postMessage({ id, method: "drop", args: [] } satisfies Request);
        // Ending the thread is what gives its memory back.
        if (this.#open.size === 0) this.#idleTimer = setTimeout(() => void this.close(), lingerMs);
      },
    };
  }

  async close(reason = stopping): Promise<void> {
    this.#end ??= reason;
    clearTimeout(this.#idleTimer);
    for (const { reject } of this.#waiting.values()) reject(this.#end);
    await this.#worker.terminate();
  }
}

const lingerMs = 10_000;
const stopping = nodeStopping();

/** One thread for small documents and one for large, each started when it is needed. */
export class WorkerPool {
  readonly #workers = new Map<boolean, DocumentWorker>();
  #closed = false;

  constructor(private readonly limits: Limits) {}

  /** An empty replica. */
  open(isLarge: boolean): RemoteReplica {
    if (this.#closed) throw stopping;
    const running = this.#workers.get(isLarge);
    const thread = running && !running.ended ? running : new DocumentWorker(this.limits);
    this.#workers.set(isLarge, thread);
    return thread.open();
  }

  async close(): Promise<void> {
    this.#closed = true;
    await Promise.all([...this.#workers.values()].map((thread) => thread.close()));
  }
}
