import { CoalescingTask } from "../../../base/async/coalescing-task.js";
import { collect } from "../../../base/async/collect.js";
import { KeyedMutex } from "../../../base/async/keyed-mutex.js";
import { Code, hasCode } from "../../../base/errors.js";
import type { Core } from "../../../core/core.js";
import { keyOf, type Table } from "../../../core/store/table.js";
import { settingsOf } from "../settings.js";
import type { LogRef, WireLogs } from "./logs.js";
import { ageingWires, deletedLogs, segmentKey, segments, segmentTimes, timeKey } from "./records.js";
import { bytesOf, endOf } from "./segment.js";

interface Parts extends Pick<Core, "store" | "tree" | "limits" | "log"> {
  readonly logs: WireLogs;
}

/** Keeps other writers from waiting long. */
const recordsPerCommit = 512;

/** Removes the oldest messages of wires that hold too many, and all of those that were deleted. */
export class Retention {
  readonly #due = new Set<string>();
  readonly #locks = new KeyedMutex();
  readonly #trimming: CoalescingTask;
  readonly #clearing: CoalescingTask;
  readonly #timer: NodeJS.Timeout;
  #checksAges = true;

  /** `tables` are all whose keys begin with a log's id. */
  constructor(
    private readonly parts: Parts,
    private readonly tables: readonly Table<unknown>[],
  ) {
    this.#trimming = new CoalescingTask(
      (signal) => this.#trimDue(signal),
      parts.log,
      "old messages could not be removed",
    );
    this.#clearing = new CoalescingTask(
      (signal) => this.#clear(signal),
      parts.log,
      "a deleted wire could not be removed",
    );
    parts.logs.onChange = (wireId) => {
      if (wireId === undefined) this.#clearing.start();
      else if (this.#mayHaveExcess(wireId) && this.#due.add(wireId)) this.#trimming.start();
    };
    this.#timer = setInterval(() => {
      this.#checksAges = true;
      this.#trimming.start();
      this.#clearing.start();
    }, parts.limits.wireAgeCheckMs);
    this.#trimming.start();
    this.#clearing.start();
  }

  /** Trims the wire to its limits. A failure is only logged, since a full disk must not stop a reader. */
  async trim(wireId: string, signal: AbortSignal): Promise<void> {
    if (!this.#excess(wireId)) return;
    const end = this.parts.logs.stateOf(this.parts.store, this.#excess(wireId) as LogRef).next;
    await this.#locks
      .with(wireId, async () => {
        for (let log = this.#excess(wireId); log && !signal.aborted; log = this.#excess(wireId))
          if ((await this.#trimSome(log)) >= end) return;
      })
      .catch((error: unknown) => {
        if (!hasCode(error, Code.NotFound))
          this.parts.log.warn({ err: error, wireId }, "old messages could not be removed");
      });
  }

  async close(): Promise<void> {
    clearInterval(this.#timer);
    await Promise.all([this.#trimming.close(), this.#clearing.close()]);
  }

  #mayHaveExcess(wireId: string): boolean {
    const { store, logs } = this.parts;
    const log = logs.find(store, wireId);
    if (!log) return false;
    return (!logs.isLoaded(log) || this.#excess(wireId) !== undefined) && logs.owns(wireId);
  }

  /** The wire's log, if it holds more than it should. */
  #excess(wireId: string): LogRef | undefined {
    const { store, tree, logs } = this.parts;
    const wire = tree.get(store, wireId);
    const log = logs.find(store, wireId);
    if (!wire || !log || !logs.isLoaded(log)) return undefined;
    const { maxAgeMs, maxBytes, maxMessages } = settingsOf(wire);
    const { first, next, bytes, firstMs } = logs.stateOf(store, log);
    return first < next && (next - first > maxMessages || bytes > maxBytes || firstMs < store.clock.ago(maxAgeMs))
      ? log
      : undefined;
  }

  /** Returns the new first sequence number. A segment's record goes with its last message. */
  async #trimSome(log: LogRef): Promise<number> {
    const { store, tree, logs } = this.parts;
    const { maxAgeMs, maxBytes, maxMessages } = settingsOf(tree.resolve(store, log.wireId, "wire_id"));
    const state = logs.stateOf(store, log);
    const oldestMs: number = store.clock.ago(maxAgeMs);
    const expired: [segment: string, time: string][] = [];
    let first = state.first;
    let freedBytes = 0;
    let firstMs = state.lastMs;
    for await (const segment of logs.segmentsFrom(log, first)) {
      const isSurplus = (): boolean =>
        first < Math.min(endOf(segment), state.next) &&
        (segment.timeMs < oldestMs || state.next - first > maxMessages || state.bytes - freedBytes > maxBytes);
      firstMs = segment.timeMs;
      if (expired.length === recordsPerCommit) break;
      for (first = Math.max(first, segment.first); isSurplus(); first++)
        freedBytes += bytesOf(segment.items.slice(first - segment.first, first - segment.first + 1));
      if (first < endOf(segment)) break;
      expired.push([segmentKey(log.logId, segment), timeKey(log.logId, segment)]);
    }
    if (first === state.first && firstMs === state.firstMs) return Number.POSITIVE_INFINITY;
    await logs.write(log, (tx) => {
      const present = logs.stateOf(tx, log);
      // Another member of a pool has trimmed it first.
      if (present.first !== state.first) return;
      for (const [segment, time] of expired) {
        tx.delete(segments, segment);
        tx.delete(segmentTimes, time);
      }
      // If messages came meanwhile, the time may be too early. That costs one more pass, which corrects it.
      logs.update(tx, log, { ...present, first, firstMs, bytes: present.bytes - freedBytes });
    });
    return first;
  }

  async #trimDue(signal: AbortSignal): Promise<void> {
    if (this.#checksAges) {
      this.#checksAges = false;
      for await (const [wireId] of this.parts.store.scan(ageingWires, { prefix: "" }))
        if (this.#mayHaveExcess(wireId)) this.#due.add(wireId);
    }
    for (const wireId of this.#due) {
      this.#due.delete(wireId);
      const lifetime = new AbortController();
      try {
        await this.parts.logs.hold(wireId, lifetime.signal);
        if (!signal.aborted) await this.trim(wireId, signal);
      } catch (error) {
        if (!signal.aborted && !hasCode(error, Code.NotFound))
          this.parts.log.warn({ err: error, wireId }, "old messages could not be removed");
      } finally {
        lifetime.abort();
      }
    }
  }

  async #clear(signal: AbortSignal): Promise<void> {
    const { store } = this.parts;
    // An open scan would keep LevelDB from freeing what is deleted meanwhile.
    for (const [logId] of await collect(store.scan(deletedLogs, { prefix: "" }))) {
      await this.parts.logs.destroy(logId);
      for (const table of this.tables) {
        for (let after: string | undefined, more = true; more; ) {
          signal.throwIfAborted();
          const keys: string[] = [];
          for await (const [key] of store.scan(table, { prefix: keyOf(logId, ""), after, limit: recordsPerCommit }))
            keys.push(key);
          await store.write((tx) => {
            for (const key of keys) tx.delete(table, key);
          });
          after = keys.at(-1);
          more = keys.length === recordsPerCommit;
        }
      }
      await store.write((tx) => tx.delete(deletedLogs, logId));
    }
  }
}
