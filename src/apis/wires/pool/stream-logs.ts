import { LRUCache } from "lru-cache";
import { onAbort, untilAborted } from "../../../base/async/abort.js";
import { collect } from "../../../base/async/collect.js";
import { KeyedCounter } from "../../../base/async/keyed-counter.js";
import { unavailable } from "../../../base/errors.js";
import { overLimit } from "../../../base/limits.js";
import { Ledger } from "../../../core/cluster/ledger.js";
import type { Pool } from "../../../core/cluster/pool.js";
import { NatsStream } from "../../../core/cluster/stream.js";
import type { Core } from "../../../core/core.js";
import { type Change, resources } from "../../../core/resources/tree.js";
import { jsonTable, keyOf, type Reader } from "../../../core/store/table.js";
import { Transaction } from "../../../core/store/transaction.js";
import { type LogParts, type LogRef, requireLog, spaceOf, WireLogs } from "../log/logs.js";
import type { LogState } from "../log/records.js";
import { endOf, type Segment } from "../log/segment.js";
import { isWire, settingsOf } from "../settings.js";
import { decodeBody, type Head } from "./entries.js";
import { messagesLost, StreamLog } from "./stream-log.js";

interface Parts extends LogParts, Pick<Core, "ownerId" | "limits"> {}

interface Opened {
  readonly log: StreamLog;
  /** For the number of replicas that was last asked for. */
  ensured: { readonly replicas: number | undefined; readonly done: Promise<void> } | undefined;
  usedMs: number;
  /** The entries that were read last, and their positions: most reading goes on from one of those. */
  readonly recent: { readonly from: number; readonly next: number; readonly sequence: number }[];
}

/** By owner and wire, for counting. */
const streamsByOwner = jsonTable<0>("wire-streams");

/** How long a log stays loaded after its last use. */
const lingerMs = 5000;
const recentEntries = 64;
/** As a wire grows, the journal and its checkpoints first reserve a sixteenth as much each, up to this. */
const maxAheadBytes = 64 * 1024 * 1024;

/** The stored messages of a pool's wires. Each wire has a JetStream stream, which any member can read and append to. */
export class StreamLogs extends WireLogs {
  override readonly isExternal = true;
  override readonly canReplicate: boolean;
  /** By the log's id. */
  readonly #opened = new Map<string, Opened>();
  readonly #holds = new KeyedCounter();
  readonly #writing = new WeakSet<Reader>();
  /** By log and stream position. A large entry is read in many pages. */
  readonly #segments: LRUCache<string, readonly Segment[]>;
  readonly #timer = setInterval(() => this.#closeIdle(), lingerMs);

  constructor(
    protected override readonly parts: Parts,
    private readonly pool: Pool,
  ) {
    super(parts);
    this.canReplicate = pool.jetStream.isCluster;
    this.#segments = new LRUCache({ maxSize: 8 * parts.limits.maxWireMessageBytes + 1 });
    parts.tree.onChange((tx, change) => {
      this.#resize(tx, change);
      return this.#count(tx, change);
    });
    parts.store.follow(resources, (tx, before, after) => {
      if (after && isWire(after)) tx.afterCommit(() => this.onChange(after.id));
      else if (before && isWire(before)) tx.afterCommit(() => parts.feeds.forget(before.id));
    });
  }

  override owns(wireId: string): boolean {
    const { members } = this.pool;
    return members.areKnown && members.ownerOf(wireId) === members.self.id;
  }

  override isLoaded({ logId }: LogRef): boolean {
    return this.#opened.get(logId)?.log.isLoaded ?? false;
  }

  override async hold(wireId: string, signal: AbortSignal): Promise<void> {
    onAbort(signal, this.#holds.add(wireId));
    const log = this.find(this.parts.store, wireId);
    if (log)
      await untilAborted(
        signal,
        this.#open(log).then((opened) => opened.catchUp()),
      );
  }

  override stateOf(reader: Reader, log: LogRef): LogState {
    const stored = requireLog(reader, log);
    if (this.#writing.has(reader)) return stored;
    if (!this.isLoaded(log)) throw unavailable("the wire has just been made persistent; try again");
    return this.#use(log).log.state;
  }

  override async write<T>(log: LogRef, change: (tx: Transaction) => T | Promise<T>): Promise<T> {
    const release = this.#holds.add(log.wireId);
    try {
      const opened = await this.#open(log);
      if (!opened.isLoaded) await opened.catchUp();
      return await opened.write((tx) => {
        this.#writing.add(tx);
        return change(tx);
      });
    } catch (error) {
      // Its stream goes with it.
      requireLog(this.parts.store, log);
      throw error;
    } finally {
      release();
    }
  }

  override async destroy(logId: string): Promise<void> {
    await this.#streamOf(logId).destroy();
  }

  override async *segmentsFrom(log: LogRef, start: number): AsyncIterable<Segment> {
    const opened = this.#use(log);
    const { ledger, position } = opened.log;
    const near = opened.recent.findLast(({ from, next }) => from <= start && start <= next);
    let sequence = near
      ? near.sequence + Number(start === near.next)
      : (await ledger.search(({ state }) => state.next > start, position.sequence))?.position.sequence;
    for (let expected = start; sequence !== undefined && sequence <= position.sequence; ) {
      const found = await this.#entryFrom(opened, sequence).catch((error: unknown) => {
        requireLog(this.parts.store, log);
        throw error;
      });
      if (!found || found.sequence > position.sequence) break;
      // Another member has trimmed the wire, and the reader is about to ask how far.
      if ((found.segments[0]?.first ?? 0) > expected) await opened.log.catchUp();
      for (const segment of found.segments) if (endOf(segment) > start) yield segment;
      sequence = found.sequence + 1;
      expected = Math.max(expected, ...found.segments.slice(-1).map(endOf));
    }
    await opened.log.catchUp();
  }

  async close(): Promise<void> {
    clearInterval(this.#timer);
    await Promise.all([...this.#opened.values()].map(({ log }) => log.close()));
  }

  protected override async firstFrom(log: LogRef, timeMs: number): Promise<number | undefined> {
    const { ledger, position } = this.#use(log).log;
    const entry = await ledger.search(({ state }) => state.lastMs >= timeMs, position.sequence);
    const found = entry && (await this.#entryFrom(this.#use(log), entry.position.sequence));
    return found?.segments.find((segment) => segment.timeMs >= timeMs)?.first ?? entry?.head.from;
  }

  /** No count of an owner's bytes is shared, so the quota holds for each wire alone. */
  protected override charge(_tx: Transaction, owner: string, before: LogState, after: LogState): void {
    const { store, quotas } = this.parts;
    if (spaceOf(after) > spaceOf(before)) quotas.charge(new Transaction(store), owner, spaceOf(after));
  }

  async #entryFrom(
    opened: Opened,
    from: number,
  ): Promise<{ sequence: number; segments: readonly Segment[] } | undefined> {
    const keyAt = (sequence: number): string => `${opened.log.log.logId} ${sequence}`;
    const cached = this.#segments.get(keyAt(from));
    if (cached) return { sequence: from, segments: cached };
    const entry = await opened.log.ledger.from(from);
    if (!entry) return undefined;
    const { sequence } = entry.position;
    const bytes = await entry.body();
    if (!bytes) return { sequence, segments: [] };
    const { segments } = decodeBody(bytes);
    this.#segments.set(keyAt(sequence), segments, { size: bytes.length + 1024 });
    if (opened.recent.push({ from: entry.head.from, next: entry.head.state.next, sequence }) > recentEntries)
      opened.recent.shift();
    return { sequence, segments };
  }

  #use(log: LogRef): Opened {
    const opened = this.#opened.get(log.logId) ?? {
      log: new StreamLog(this.parts, log, new Ledger<Head>(this.#streamOf(log.logId), messagesLost)),
      ensured: undefined,
      usedMs: 0,
      recent: [],
    };
    opened.usedMs = performance.now();
    this.#opened.set(log.logId, opened);
    return opened;
  }

  async #open(log: LogRef): Promise<StreamLog> {
    const { store, tree } = this.parts;
    requireLog(store, log);
    const opened = this.#use(log);
    const { replicas } = settingsOf(tree.resolve(store, log.wireId, "wire_id"));
    if (!opened.ensured || opened.ensured.replicas !== replicas)
      opened.ensured = { replicas, done: this.#ensure(opened, replicas) };
    await opened.ensured.done;
    return opened.log;
  }

  async #ensure(opened: Opened, replicas: number | undefined): Promise<void> {
    const { store } = this.parts;
    const { log, ledger } = opened.log;
    try {
      await ledger.stream.ensure(replicas);
      // If the wire was deleted meanwhile, this has made its stream anew.
      await this.pool.journal.catchUp();
      if (this.find(store, log.wireId)?.logId !== log.logId) await ledger.stream.destroy();
      requireLog(store, log);
    } catch (error) {
      opened.ensured = undefined;
      throw error;
    }
  }

  #streamOf(logId: string): NatsStream {
    const beforeGrowth = (bytes: number): Promise<void> =>
      this.pool.journal.reserveAhead(Math.min(bytes / 16, maxAheadBytes));
    return new NatsStream(this.pool.jetStream, `wire-${logId}`, { beforeGrowth });
  }

  #closeIdle(): void {
    for (const [logId, { log, usedMs }] of this.#opened) {
      if (this.#holds.of(log.log.wireId) > 0 || performance.now() - usedMs < lingerMs) continue;
      this.#opened.delete(logId);
      void log.close();
    }
  }

  /** If this fails, each call on the wire tries again, and says why it cannot. */
  #resize(tx: Transaction, { before, after }: Change): void {
    const log =
      before && after && settingsOf(before).replicas !== settingsOf(after).replicas && this.find(tx, after.id);
    if (log) tx.afterCommit(() => void this.#open(log).catch(() => {}));
  }

  async #count(tx: Transaction, { before, after }: Change): Promise<void> {
    const { ownerId, limits } = this.parts;
    if (before && isWire(before) && before.owner !== after?.owner)
      tx.delete(streamsByOwner, keyOf(before.owner, before.id));
    if (!after || after.owner === ownerId || !isWire(after) || !this.find(tx, after.id)) return;
    const key = keyOf(after.owner, after.id);
    if (tx.get(streamsByOwner, key) !== undefined) return;
    if (
      (await collect(tx.scan(streamsByOwner, { prefix: keyOf(after.owner, "") }))).length >=
      limits.maxPoolWiresPerIdentity
    )
      throw overLimit("its owner has too many persistent wires", limits, "maxPoolWiresPerIdentity", "delete one");
    tx.put(streamsByOwner, key, 0);
  }
}
