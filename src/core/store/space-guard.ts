import { setTimeout as sleep } from "node:timers/promises";
import type { Logger } from "pino";
import { CoalescingTask } from "../../base/async/coalescing-task.js";
import type { Database } from "./database.js";
import { diskFull } from "./reserve.js";
import { everything, type Reader } from "./table.js";
import { Transaction } from "./transaction.js";

const MiB = 2 ** 20;
/** With more to spare, no commit can reach the reserve, so none is measured. */
const measureBelowBytes = 1024 * MiB;
/** With less to spare, the room of deleted records is got back at once. */
const compactBelowBytes = 8 * MiB;
/** A write that adds no more, such as a login or a consumer's position, may use half of the reserve's margin. */
const smallWriteBytes = 8 * 1024;
/** The ballast is written when there is less to spare, or else when the node has run for `ballastAfterMs`. */
const ballastBelowBytes = 2048 * MiB;
const ballastAfterMs = 10 * 60_000;
const ballastCheckMs = 2000;
/** Lets the commits of one large deletion share a compaction. */
const compactDelayMs = 200;
/** No real key ends so. */
const markerSuffix = "\0\0\0compaction";

type KeyRange = readonly [first: string, last: string];

/** Keeps a running node's transactions out of the reserve, and gets room back when the volume is nearly full. */
export class SpaceGuard {
  /** By table, the keys that were deleted since the last compaction. Their values take room until the next. */
  readonly #deleted = new Map<string, { readonly range: KeyRange; readonly isNew: boolean }>();
  /** A compaction keeps what an open scan can still see, so these get one more when room is next refused. */
  readonly #compactedOnce = new Map<string, KeyRange>();
  readonly #compaction: CoalescingTask;
  readonly #ballast: CoalescingTask;
  readonly #timer: NodeJS.Timeout;
  #spareBytes: number;

  constructor(
    private readonly database: Database,
    private readonly stored: Reader,
    /** Commits to this store alone, with no check. */
    private readonly commit: (tx: Transaction) => Promise<void>,
    log: Logger,
  ) {
    const { reserve } = database;
    const startMs = performance.now();
    this.#compaction = new CoalescingTask((signal) => this.#compact(signal), log, "the store could not be compacted");
    this.#ballast = new CoalescingTask(
      async () => {
        if (performance.now() - startMs > ballastAfterMs || reserve.measure().spareBytes < ballastBelowBytes)
          await reserve.restoreBallast();
      },
      log,
      "no ballast could be written",
    );
    this.#timer = setInterval(this.#ballast.start, ballastCheckMs);
    reserve.onRefusal = this.#refused;
    this.#spareBytes = reserve.measure().spareBytes;
    // What an earlier run deleted is not known. Every key begins with "!".
    if (this.#spareBytes < compactBelowBytes) this.#addRange("", ["!", '"'], true);
  }

  start(): Promise<void> {
    this.#ballast.start();
    return this.#ballast.settled();
  }

  /** Gives the check for each transaction of one commit. It refuses by throwing. */
  beginCommit(): (tx: Transaction) => void {
    const { spareBytes, marginBytes } = this.database.reserve.measure();
    this.#spareBytes = spareBytes;
    return (tx) => {
      if (spareBytes > measureBelowBytes) return;
      const growthBytes = this.#growthOf(tx);
      if (growthBytes <= 0) return;
      const isSmall = growthBytes <= smallWriteBytes && ![...tx.changes.keys()].some(({ isBulk }) => isBulk);
      // It takes its own room, and as much again for its compaction.
      const leftBytes = this.#spareBytes - 2 * growthBytes;
      if (leftBytes < (isSmall ? -marginBytes / 2 : 0) && !tx.mayUseReserve) {
        this.#refused();
        throw diskFull;
      }
      this.#spareBytes = leftBytes;
    };
  }

  committed(group: Transaction): void {
    for (const [{ prefix }, changed] of group.changes)
      for (const [key, value] of changed) if (value === undefined) this.#addRange(prefix, [prefix + key], true);
    if (this.#spareBytes < compactBelowBytes && this.#deleted.size > 0) this.#compaction.start();
  }

  async close(): Promise<void> {
    clearInterval(this.#timer);
    await Promise.all([this.#compaction.close(), this.#ballast.close()]);
  }

  #growthOf(tx: Transaction): number {
    let bytes = 0;
    for (const [table, changed] of tx.changes) {
      for (const [key, value] of changed) {
        const diskKey = table.prefix + key;
        const before = this.stored.get(everything, diskKey);
        if (before) bytes -= diskKey.length + before.length;
        if (value !== undefined) bytes += diskKey.length + table.encode(value).length;
      }
    }
    return bytes;
  }

  readonly #refused = (): void => {
    for (const [prefix, range] of this.#compactedOnce) this.#addRange(prefix, range, false);
    this.#compactedOnce.clear();
    this.#compaction.start();
  };

  #addRange(prefix: string, keys: readonly string[], isNew: boolean): void {
    const known = this.#deleted.get(prefix);
    this.#deleted.set(prefix, { range: spanOf(keys, known?.range), isNew: isNew || known?.isNew === true });
  }

  async #compact(signal: AbortSignal): Promise<void> {
    if (this.#deleted.size === 0) return;
    await sleep(compactDelayMs, undefined, { signal });
    for (const [prefix, entry] of [...this.#deleted]) {
      signal.throwIfAborted();
      const [first, last] = entry.range;
      // LevelDB rewrites its lowest level only where a newer table overlaps it, so keys at both ends make one.
      const markers = new Transaction(this.stored);
      for (const key of entry.range) markers.delete(everything, key + markerSuffix);
      await this.commit(markers);
      await this.database.level.compactRange(first, last + markerSuffix);
      if (this.#deleted.get(prefix) === entry) this.#deleted.delete(prefix);
      if (entry.isNew) this.#compactedOnce.set(prefix, spanOf(entry.range, this.#compactedOnce.get(prefix)));
    }
  }
}

function spanOf(keys: readonly string[], more: readonly string[] = []): KeyRange {
  const sorted = [...keys, ...more].sort();
  return [sorted[0], sorted.at(-1)] as KeyRange;
}
