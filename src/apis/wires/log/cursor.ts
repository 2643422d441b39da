import type { Store } from "../../../core/store/store.js";
import type { LogRef, WireLogs } from "./logs.js";
import { countInOneAnswer, endOf, type Segment, within } from "./segment.js";

/** Messages with no gap, and how many that retention has removed just before them. */
export interface Page {
  readonly missed: number;
  readonly segments: readonly Segment[];
}

/** Small enough for one answer, and for many readers at once. */
const pageCost = 128 * 1024;

/** A reader's position in a log. Old and new messages are read the same way, so none is skipped or repeated. */
export class Cursor {
  #ahead: Segment[] = [];

  constructor(
    private readonly parts: { readonly store: Store; readonly logs: WireLogs },
    readonly log: LogRef,
    /** The next sequence number to read. */
    public position: number,
  ) {}

  /** The sequence number that the log will give next. */
  get end(): number {
    return this.parts.logs.stateOf(this.parts.store, this.log).next;
  }

  /** Up to `maxCount` messages below `until`. It moves ahead unless it is at the end or at `until`. */
  async next(maxCount: number, until: number): Promise<Page> {
    const { store, logs } = this.parts;
    const from = this.position;
    if (this.#ahead.length === 0 && from < until) this.#ahead = await logs.read(this.log, from, pageCost);
    const start = Math.max(from, Math.min(until, this.#ahead[0]?.first ?? logs.stateOf(store, this.log).first));
    const stop = Math.min(
      until,
      start + Math.min(maxCount, countInOneAnswer(this.#ahead.flatMap(({ items }) => items))),
    );
    const taken = this.#ahead.filter((segment) => segment.first < stop).map((segment) => within(segment, start, stop));
    this.position = taken.length > 0 ? endOf(taken.at(-1) as Segment) : start;
    this.#ahead = this.#ahead
      .filter((segment) => endOf(segment) > this.position)
      .map((segment) => within(segment, this.position));
    return { missed: start - from, segments: taken };
  }
}
