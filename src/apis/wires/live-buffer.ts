import { Queue } from "../../base/async/queue.js";
import type { VoltError } from "../../base/errors.js";
import { type Limits, overLimit } from "../../base/limits.js";
import { costOf, type Segment } from "./log/segment.js";

export type Backlog = Queue<Segment>;

/**
 * The live subscribers of one wire. Publishers go at the pace of the fastest, so a burst loses nothing and a
 * slow subscriber holds nobody up. One that falls too far behind is dropped, and never sees a gap.
 */
export class LiveBuffer {
  readonly #backlogs = new Map<Backlog, (error: VoltError) => void>();
  #paced: { readonly done: Promise<void>; release(): void } | undefined;
  #stallTimer: NodeJS.Timeout | undefined;

  constructor(private readonly limits: Limits) {}

  /** While it is set, publishers of unstored messages must wait for it. */
  get pace(): Promise<void> | undefined {
    return this.#paced?.done;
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

  /** Tells the wire that a subscriber has taken something. */
  progressed(backlog: Backlog): void {
    if (!this.#backlogs.has(backlog)) return;
    if (backlog.bytes < this.limits.wirePaceBytes) this.#paced?.release();
    else this.#stallTimer?.refresh();
  }

  publish(segment: Segment): void {
    if (this.#backlogs.size === 0) return;
    const bytes = costOf(segment.items);
    let anyKeepsUp = false;
    for (const backlog of this.#backlogs.keys()) {
      backlog.push(segment, bytes);
      anyKeepsUp ||= backlog.bytes < this.limits.wirePaceBytes;
      if (backlog.bytes > this.limits.maxWireBacklogBytes)
        this.#drop(backlog, overLimit("the subscriber fell too far behind", this.limits, "maxWireBacklogBytes"));
    }
    if (!anyKeepsUp && this.#backlogs.size > 0) this.#paced ??= this.#startPace();
  }

  #startPace(): { done: Promise<void>; release(): void } {
    let resolve = (): void => {};
    const done = new Promise<void>((settle) => {
      resolve = settle;
    });
    this.#stallTimer = setTimeout(() => {
      for (const backlog of this.#backlogs.keys())
        this.#drop(backlog, overLimit("the subscriber stopped reading", this.limits, "wireStallMs"));
    }, this.limits.wireStallMs);
    const release = (): void => {
      clearTimeout(this.#stallTimer);
      this.#paced = this.#stallTimer = undefined;
      resolve();
    };
    return { done, release };
  }

  #drop(backlog: Backlog, error: VoltError): void {
    this.#backlogs.get(backlog)?.(error);
    this.unsubscribe(backlog);
  }
}
