import { randomUUID } from "node:crypto";
import { Code, failedPrecondition, invalid, notFound, VoltError } from "../../../base/errors.js";
import { Kind } from "../../../base/kinds.js";
import { messageOverheadBytes } from "../../../base/limits.js";
import type { Core } from "../../../core/core.js";
import type { Change } from "../../../core/resources/tree.js";
import { keyOf, lastPart, type Reader, sortable } from "../../../core/store/table.js";
import type { Transaction } from "../../../core/store/transaction.js";
import type { WirePlace } from "../../../gen/voltmesh/v1/message_api_pb.js";
import type { WireFeeds } from "../feeds.js";
import { isWire, settingsOf } from "../settings.js";
import {
  ageingWires,
  deletedLogs,
  type LogState,
  logStates,
  segmentKey,
  segments,
  segmentTimes,
  timeKey,
} from "./records.js";
import { bytesOf, costOf, endOf, type Item, type Origin, type Segment, within } from "./segment.js";

export interface LogParts extends Pick<Core, "store" | "tree" | "quotas" | "encryption"> {
  readonly feeds: WireFeeds;
}

/** Identifies a persistent wire's log. A wire that is recreated under the same id has another log. */
export interface LogRef {
  readonly wireId: string;
  readonly logId: string;
}

/** The target size of a segment. Wherever a reader starts, it decodes a whole one. */
const segmentCost = 64 * 1024;

/** The stored messages of persistent wires, in the node's own store. */
export class WireLogs {
  /** Whether messages are kept elsewhere than the store, so that no transaction can hold both. */
  readonly isExternal: boolean = false;
  readonly canReplicate: boolean = false;
  /** Called with a wire that may be over its retention limits, or with no id when a log is to be removed. */
  onChange: (wireId?: string) => void = () => {};

  constructor(protected readonly parts: LogParts) {
    parts.tree.onChange((tx, change) => this.#follow(tx, change), [Kind.wire]);
    for (const id of parts.encryption.flaggedIds) this.#shareFlag(parts.store, id);
  }

  /** Whether it is for this node to trim and forward the wire. */
  owns(_wireId: string): boolean {
    return true;
  }

  /** Whether `stateOf` can answer. */
  isLoaded(_log: LogRef): boolean {
    return true;
  }

  /** Keeps the wire's log loaded until the signal aborts. */
  async hold(_wireId: string, _signal: AbortSignal): Promise<void> {}

  /** As `Store.write`, for a change to one log and its producers' counts. */
  write<T>(_log: LogRef, change: (tx: Transaction) => T | Promise<T>): Promise<T> {
    return this.parts.store.write(change);
  }

  /** Removes what a deleted wire has outside the store. */
  async destroy(_logId: string): Promise<void> {}

  /** The segments from the one that holds a sequence number, or from the first that is kept. */
  async *segmentsFrom({ logId }: LogRef, start: number): AsyncIterable<Segment> {
    const range = { prefix: keyOf(logId, ""), after: keyOf(logId, sortable(start - 1)) };
    for await (const [, segment] of this.parts.store.scan(segments, range)) yield segment;
  }

  /** The sequence number of the first segment from this time on. */
  protected async firstFrom({ logId }: LogRef, timeMs: number): Promise<number | undefined> {
    const range = { prefix: keyOf(logId, ""), after: keyOf(logId, sortable(timeMs)), limit: 1 };
    for await (const [key] of this.parts.store.scan(segmentTimes, range)) return Number(lastPart(key));
    return undefined;
  }

  protected charge(tx: Transaction, owner: string, before: LogState, after: LogState): void {
    this.parts.quotas.charge(tx, owner, spaceOf(after) - spaceOf(before));
  }

  /** Undefined for a wire that has never been persistent. */
  find(reader: Reader, wireId: string): LogRef | undefined {
    const state = reader.get(logStates, wireId);
    return state && { wireId, logId: state.logId };
  }

  stateOf(reader: Reader, log: LogRef): LogState {
    return requireLog(reader, log);
  }

  /** Stores messages, and passes them on once they are on disk. Returns the last one's sequence number. */
  append(tx: Transaction, log: LogRef, origin: Origin, items: readonly Item[]): number {
    const { feeds, store } = this.parts;
    const before = this.stateOf(tx, log);
    // Messages are searched by time, so times must not go back when the clock does.
    const timeMs = Math.max(Math.floor(store.clock.now()), before.lastMs);
    const made: Segment[] = [];
    for (let start = 0, end = 0, cost = 0; end < items.length; ) {
      const { payload, key } = items[end++] as Item;
      cost += payload.length + key.length + messageOverheadBytes;
      if (cost < segmentCost && end < items.length) continue;
      made.push({ ...origin, first: before.next + start, timeMs, items: items.slice(start, end) });
      start = end;
      cost = 0;
    }
    for (const segment of made) {
      tx.put(segments, segmentKey(log.logId, segment), segment);
      tx.put(segmentTimes, timeKey(log.logId, segment), 0);
    }
    const next = before.next + items.length;
    const bytes = before.bytes + bytesOf(items);
    const firstMs = before.first < before.next ? before.firstMs : timeMs;
    this.update(tx, log, { ...before, next, bytes, firstMs, lastMs: timeMs });
    tx.afterCommit(() => {
      for (const segment of made) feeds.get(log.wireId)?.publish(segment);
      this.onChange(log.wireId);
    });
    return next - 1;
  }

  update(tx: Transaction, log: LogRef, state: LogState): void {
    this.charge(tx, this.parts.tree.resolve(tx, log.wireId, "wire_id").owner, this.stateOf(tx, log), state);
    tx.put(logStates, log.wireId, state);
  }

  /** Segments of about `maxCost` in all, from a sequence number on. They begin later if retention has removed that. */
  async read(log: LogRef, from: number, maxCost: number): Promise<Segment[]> {
    const { store, feeds } = this.parts;
    const { first, next } = this.stateOf(store, log);
    const start = Math.max(from, first);
    if (start >= next) return [];
    const found: Segment[] = [];
    let cost = 0;
    const isFullWith = (segment: Segment): boolean => {
      found.push(within(segment, start));
      cost += costOf(segment.items);
      return cost >= maxCost || endOf(segment) >= next;
    };
    for (const segment of feeds.get(log.wireId)?.recentFrom(start) ?? []) if (isFullWith(segment)) break;
    if (found.length > 0) return found;
    for await (const segment of this.segmentsFrom(log, start)) {
      if (found.length > 0 && segment.first !== endOf(found.at(-1) as Segment)) break;
      if (isFullWith(segment)) break;
    }
    const kept = Math.max(start, this.stateOf(store, log).first);
    if (kept < next && (found[0]?.first ?? next) > kept)
      throw new VoltError(Code.DataLoss, `message ${kept} of the wire is missing from the node's store`);
    return found;
  }

  /** The sequence number of the first message that is kept from this time on, or else the next. */
  async sequenceAt(log: LogRef, timeMs: number): Promise<number> {
    const { store } = this.parts;
    const { first, next, firstMs, lastMs } = this.stateOf(store, log);
    if (timeMs <= firstMs) return first;
    if (timeMs > lastMs) return next;
    return Math.max(first, (await this.firstFrom(log, timeMs)) ?? next);
  }

  /** The sequence number to read from. It may lie before the first that is kept, which the reader is then told. */
  async sequenceOf(log: LogRef, start: WirePlace | undefined): Promise<number> {
    const { first, next } = this.stateOf(this.parts.store, log);
    const { case: kind, value } = start?.place ?? { case: undefined };
    const reset = "it has been made anew or restored from a backup";
    if (kind === "time") return this.sequenceAt(log, Number(value));
    if (kind === "after") {
      const sequence = Number(value.sequence);
      const [segment] = sequence >= first ? await this.read(log, sequence, 1) : [];
      if (sequence < next && (segment?.first !== sequence || segment.timeMs === Number(value.time)))
        return sequence + 1;
      throw new VoltError(Code.OutOfRange, `the wire has no message ${sequence} of that time: ${reset}`);
    }
    if (kind !== "sequence") return kind === "end" ? next : first;
    if (value === 0n) throw invalid("start.sequence", "must be 1 or more");
    if (value <= next) return Number(value);
    throw new VoltError(Code.OutOfRange, `the wire's next message is ${next}, and not yet ${value}; perhaps ${reset}`);
  }

  /** A wire's flag for encryption covers its log. */
  #shareFlag(reader: Reader, wireId: string): void {
    const log = this.find(reader, wireId);
    if (log) this.parts.encryption.addScope(wireId, log.logId);
  }

  #follow(tx: Transaction, { before, after }: Change): void {
    const { feeds, quotas } = this.parts;
    const wireId = (after ?? before)?.id ?? "";
    const state = tx.get(logStates, wireId);
    if (state && before) quotas.transfer(tx, before, after, spaceOf(state));
    if (state && after && !isWire(after))
      throw failedPrecondition("resource.kind must keep volt:wire while the wire stores messages");
    const { persistent = false, maxAgeMs = Number.POSITIVE_INFINITY } = after ? settingsOf(after) : {};
    if (persistent && !state)
      tx.put(logStates, wireId, { logId: randomUUID(), first: 1, next: 1, bytes: 0, firstMs: 0, lastMs: 0 });
    this.#shareFlag(tx, wireId);
    if ((persistent || state) && Number.isFinite(maxAgeMs)) tx.put(ageingWires, wireId, 0);
    else if (state) tx.delete(ageingWires, wireId);
    if (!after) tx.afterCommit(() => feeds.forget(wireId));
    if (!state) return;
    if (!after) {
      tx.delete(logStates, wireId);
      tx.put(deletedLogs, state.logId, 0);
    }
    tx.afterCommit(() => this.onChange(after?.id));
  }
}

/** The store's record of a log. On a pool that names the log, and counts nothing. */
export function requireLog(reader: Reader, { wireId, logId }: LogRef): LogState {
  const state = reader.get(logStates, wireId);
  if (state?.logId !== logId) throw notFound("the wire has been deleted");
  return state;
}

export function spaceOf({ bytes, first, next }: LogState): number {
  return bytes + (next - first) * messageOverheadBytes;
}
