import type { VoltError } from "../errors.js";
import { type Limits, messageOverheadBytes, overLimit } from "../limits.js";
import { Queue } from "../rpc/queue.js";

export type Backlog = Queue<Uint8Array>;

/**
 * The live subscribers of one wire. Publishers go at the pace of the fastest, so a burst loses nothing and a
 * slow subscriber holds nobody up. One that falls too far behind gets an error, never a gap.
 */
export class Wire {
  readonly #backlogs = new Map<Backlog, (error: VoltError) => void>();
  #paced: { readonly done: Promise<void>; release(): void } | undefined;
  #stallTimer: NodeJS.Timeout | undefined;

  constructor(private readonly limits: Limits) {}

  get subscribers(): number {
    return this.#backlogs.size;
  }

  /** `drop` is called if the subscriber is cut off. */
  subscribe(drop: (error: VoltError) => void): Backlog {
    const backlog: Backlog = new Queue();
    this.#backlogs.set(backlog, drop);
    this.progressed(backlog);
    return backlog;
  }

  unsubscribe(backlog: Backlog): void {
    this.#backlogs.delete(backlog);
    if (this.#backlogs.size === 0) this.#paced?.release();
  }

  /** Tells the wire that a subscriber has taken a message. */
  progressed(backlog: Backlog): void {
    if (backlog.bytes < this.limits.wirePaceBytes) this.#paced?.release();
    else this.#stallTimer?.refresh();
  }

  /** Queues the chunk for everyone. If it returns a promise, the publisher must wait for that. */
  publish(chunk: Uint8Array): Promise<void> | undefined {
    let anyKeepsUp = false;
    for (const backlog of this.#backlogs.keys()) {
      backlog.push(chunk, chunk.length + messageOverheadBytes);
      anyKeepsUp ||= backlog.bytes < this.limits.wirePaceBytes;
      if (backlog.bytes > this.limits.maxWireBacklogBytes) {
        this.#drop(backlog, overLimit("the subscriber fell too far behind", this.limits, "maxWireBacklogBytes"));
      }
    }
    return anyKeepsUp || this.#backlogs.size === 0 ? undefined : this.#pace();
  }

  #pace(): Promise<void> {
    if (this.#paced) return this.#paced.done;
    let resolve = (): void => {};
    const done = new Promise<void>((settle) => {
      resolve = settle;
    });
    this.#stallTimer = setTimeout(() => {
      for (const backlog of this.#backlogs.keys()) {
        this.#drop(backlog, overLimit("the subscriber stopped reading", this.limits, "wireStallMs"));
      }
    }, this.limits.wireStallMs);
    const release = (): void => {
      clearTimeout(this.#stallTimer);
      this.#paced = this.#stallTimer = undefined;
      resolve();
    };
    this.#paced = { done, release };
    return done;
  }

  #drop(backlog: Backlog, error: VoltError): void {
    this.#backlogs.get(backlog)?.(error);
    this.unsubscribe(backlog);
  }
}
