import { runWithTimeout } from "../../../base/async/run-with-timeout.js";
import { Cursor } from "../log/cursor.js";
import type { LogRef } from "../log/logs.js";
import { type Item, messageAt, type Segment, type WireMessageInit } from "../log/segment.js";
import type { WireParts } from "../parts.js";

export interface Match {
  readonly segment: Segment;
  readonly index: number;
  readonly payload: Uint8Array;
}

/** What to send of a message, or undefined for nothing. It runs in `runWithTimeout`. */
export type Select = (segment: Segment, item: Item) => Uint8Array | undefined;

export function matchMessage({ segment, index, payload }: Match): WireMessageInit {
  return { ...messageAt(segment, index), payload };
}

/** One wire's matches, page by page. */
export class WireScan {
  /** Found and not yet taken, the earliest last. */
  readonly ahead: Match[] = [];
  cursor: Cursor;
  missed = 0;

  constructor(
    private readonly parts: WireParts,
    private readonly select: Select | undefined,
    /** Runs after each page. It keeps the call alive, and ends it by throwing. */
    private readonly pause: () => Promise<void>,
    readonly log: LogRef,
    from: number,
    public until: number,
  ) {
    this.cursor = new Cursor(parts, log, from);
  }

  get left(): number {
    return Math.max(0, this.until - this.cursor.position);
  }

  /** Reads until there is a match ahead, or nothing is left. */
  async fill(): Promise<void> {
    while (this.ahead.length === 0 && this.left > 0)
      this.ahead.push(...(await this.#page(this.cursor, this.until)).reverse());
  }

  async count(): Promise<number> {
    let count = this.select ? 0 : this.left;
    while (this.select && this.left > 0) count += (await this.#page(this.cursor, this.until)).length;
    return count;
  }

  /** The times and sequence numbers of the last matches. It looks back in steps that grow, so it reads little more than it must. */
  async last(count: number): Promise<[timeMs: number, sequence: number][]> {
    let found: [number, number][] = [];
    for (let to = this.until, step = count; to > this.cursor.position && found.length < count; to -= step, step *= 2) {
      let stretch: [number, number][] = [];
      for (
        const cursor = new Cursor(this.parts, this.log, Math.max(this.cursor.position, to - step));
        cursor.position < to;
      ) {
        const matches = await this.#page(cursor, to, false);
        stretch = [
          ...stretch,
          ...matches.map(({ segment, index }): [number, number] => [segment.timeMs, segment.first + index]),
        ].slice(-count);
      }
      found = [...stretch, ...found].slice(-count);
    }
    return found;
  }

  startAt(sequence: number): void {
    this.cursor = new Cursor(this.parts, this.log, sequence);
  }

  async #page(cursor: Cursor, until: number, countsMissed = true): Promise<Match[]> {
    const { select } = this;
    const { missed, segments } = await cursor.next(Number.POSITIVE_INFINITY, until);
    if (countsMissed) this.missed += missed;
    const find = (): Match[] =>
      segments.flatMap((segment) =>
        segment.items.flatMap((item, index) => {
          const payload = select ? select(segment, item) : item.payload;
          return payload ? { segment, index, payload } : [];
        }),
      );
    const matches = select ? runWithTimeout("the query's filter", this.parts.limits, find) : find();
    await this.pause();
    return matches;
  }
}
