import { setMaxListeners } from "node:events";
import { onAbort } from "../../base/async/abort.js";
import { notFound } from "../../base/errors.js";
import type { Limits } from "../../base/limits.js";
import { LiveBuffer } from "./live-buffer.js";
import { costOf, endOf, type Segment } from "./log/segment.js";

/** What is in memory of a wire while anyone listens to it. */
export class WireFeed {
  readonly live: LiveBuffer;
  /** Each is called with every segment, stored or not. */
  readonly listeners = new Set<(segment: Segment) => void>();
  /** Aborts when the wire is deleted. */
  readonly gone = new AbortController();
  /** The latest stored segments, with no gap, so that readers who keep up need not read the disk. */
  readonly #recent: { readonly segment: Segment; readonly cost: number }[] = [];
  #recentBytes = 0;

  constructor(private readonly limits: Limits) {
    this.live = new LiveBuffer(limits);
    setMaxListeners(0, this.gone.signal);
  }

  publish(segment: Segment): void {
    if (segment.first > 0) this.#remember(segment);
    // First, since a subscriber that this segment makes fall behind still gets it.
    for (const listener of this.listeners) listener(segment);
    this.live.publish(segment);
  }

  /** The segments from the one that holds this sequence number, if that is still here. */
  *recentFrom(sequence: number): Iterable<Segment> {
    const start = this.#recent.findLastIndex(({ segment }) => segment.first <= sequence);
    for (let index = start; index >= 0 && index < this.#recent.length; index++) {
      const { segment } = this.#recent[index] as { segment: Segment };
      if (endOf(segment) > sequence) yield segment;
    }
  }

  #remember(segment: Segment): void {
    const cost = costOf(segment.items);
    const last = this.#recent.at(-1);
    if (last && endOf(last.segment) !== segment.first) {
      this.#recent.length = 0;
      this.#recentBytes = 0;
    }
    this.#recent.push({ segment, cost });
    this.#recentBytes += cost;
    while (this.#recentBytes > this.limits.recentWireBytes) this.#recentBytes -= this.#recent.shift()?.cost ?? 0;
  }
}

/** The feeds of the wires that have listeners. */
export class WireFeeds {
  readonly #feeds = new Map<string, WireFeed>();

  constructor(private readonly limits: Limits) {}

  get(wireId: string): WireFeed | undefined {
    return this.#feeds.get(wireId);
  }

  /** Listens until the signal aborts. */
  join(wireId: string, signal: AbortSignal, onSegment: (segment: Segment) => void = () => {}): WireFeed {
    const feed = this.#feeds.get(wireId) ?? new WireFeed(this.limits);
    const listener = (segment: Segment): void => onSegment(segment);
    this.#feeds.set(wireId, feed);
    feed.listeners.add(listener);
    onAbort(signal, () => {
      feed.listeners.delete(listener);
      if (feed.listeners.size === 0 && this.#feeds.get(wireId) === feed) this.#feeds.delete(wireId);
    });
    return feed;
  }

  /** For a wire that has gone. Its id can be used again, and must not bring its segments back. */
  forget(wireId: string): void {
    this.#feeds.get(wireId)?.gone.abort(notFound("the wire has been deleted"));
    this.#feeds.delete(wireId);
  }
}
