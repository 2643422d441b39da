import { CoalescingTask } from "../../../base/async/coalescing-task.js";
import { SerialQueue } from "../../../base/async/serial-queue.js";
import { Code, messageOf, VoltError } from "../../../base/errors.js";
import type { JournalPosition, Ledger } from "../../../core/cluster/ledger.js";
import { compareKeys, type Range, type Reader, type Table } from "../../../core/store/table.js";
import type { Transaction } from "../../../core/store/transaction.js";
import { runWriters, type Writer } from "../../../core/store/writers.js";
import { type LogParts, type LogRef, requireLog } from "../log/logs.js";
import { type LogState, logStates, type ProducerRecord, producers, segments } from "../log/records.js";
import { endOf, type Segment } from "../log/segment.js";
import { type Body, decodeBody, encodeBody, type Head } from "./entries.js";

export const messagesLost = new VoltError(
  Code.DataLoss,
  "JetStream has lost messages of the wire that it had acknowledged",
);

/** Whoever opens the log reads back this many entries, at most, to know the producers' counts. More if those are many. */
const entriesPerCounts = 64;
/** Up to this many counts are rewritten with each trim, so that no entry older than the trim need stay. */
const fewCounts = 256;
const maxWritersPerEntry = 64;

/** One replicated wire, while a member has it loaded. As a Reader it overlays its state and counts on the store. */
export class StreamLog implements Reader {
  position: JournalPosition = { sequence: 0, id: "" };
  #head: Head;
  #counts = new Map<string, ProducerRecord>();
  readonly #queue = new SerialQueue();
  readonly #waiting: Writer[] = [];
  readonly #upkeep: CoalescingTask;
  readonly #stopWatching: () => void;
  #nextRead: Promise<void> | undefined;
  #isLoaded = false;
  #purgedBelow = 1;

  constructor(
    private readonly parts: LogParts,
    readonly log: LogRef,
    readonly ledger: Ledger<Head>,
  ) {
    const { log: logger } = ledger.stream.jetStream.bus;
    this.#head = { state: requireLog(parts.store, log), from: 1, countsAfter: 0, countsAge: 0 };
    // Each call that needs the log says why it fails.
    const keepUp = (): Promise<void> =>
      this.#keepUp().catch((error: unknown) =>
        logger.debug({ cause: messageOf(error) }, "a wire is behind its stream"),
      );
    this.#upkeep = new CoalescingTask(keepUp, logger, "");
    this.#stopWatching = ledger.watch(this.#upkeep.start);
  }

  get isLoaded(): boolean {
    return this.#isLoaded;
  }

  get state(): LogState {
    return this.#head.state;
  }

  get<V>(table: Table<V>, key: string): V | undefined {
    if (table === producers) return this.#counts.get(key) as V | undefined;
    const stored = this.parts.store.get(table, key);
    const isOwnState = table === logStates && (stored as LogState | undefined)?.logId === this.log.logId;
    return isOwnState ? (this.state as V) : stored;
  }

  async *scan<V>(table: Table<V>, range: Range): AsyncIterable<[string, V]> {
    if (table !== producers) return yield* this.parts.store.scan(table, range);
    const { prefix, after = "", limit } = range;
    const found = [...this.#counts].filter(([key]) => key.startsWith(prefix) && compareKeys(key, after) > 0);
    yield* found.sort(([a], [b]) => compareKeys(a, b)).slice(0, limit) as [string, V][];
  }

  /** Resolves when it has all that was written before now. Concurrent callers share one read. */
  catchUp(): Promise<void> {
    this.#nextRead ??= this.#queue.run(() => {
      this.#nextRead = undefined;
      return this.#read();
    });
    return this.#nextRead;
  }

  /** Resolves when JetStream has the change. Those that arrive together share an entry. */
  write<T>(change: (tx: Transaction) => T | Promise<T>): Promise<T> {
    return new Promise<T>((resolve, reject) => {
      if (this.#waiting.push({ change, resolve, reject }) === 1) void this.#queue.run(() => this.#drain());
    });
  }

  async close(): Promise<void> {
    this.#stopWatching();
    await Promise.all([this.#upkeep.close(), this.#queue.settled()]);
  }

  async #drain(): Promise<void> {
    await new Promise(setImmediate);
    const writers = this.#waiting.splice(0, maxWritersPerEntry);
    if (this.#waiting.length > 0) void this.#queue.run(() => this.#drain());
    try {
      await this.ledger.retryOnConflict(
        () => this.#commit(writers),
        () => this.#read(),
      );
    } catch (error) {
      for (const writer of writers) writer.reject(error);
    }
  }

  /** False if another member's entry came first. */
  async #commit(writers: readonly Writer[]): Promise<boolean> {
    const { group, answer } = await runWriters(writers, this);
    const changesTo = <V>(table: Table<V>): [string, V | undefined][] =>
      [...(group.changes.get(table) ?? [])] as [string, V | undefined][];
    if (group.changes.size > 0) {
      const before = this.#head;
      const state = changesTo(logStates)[0]?.[1] ?? this.state;
      const changed = changesTo(producers).map(([key, count]) => [key, count ?? null] as const);
      const hasAll =
        before.countsAge >= Math.max(entriesPerCounts, this.#counts.size / entriesPerCounts) ||
        (state.first > before.state.first && (this.#counts.size <= fewCounts || state.first === state.next));
      const age = hasAll ? { countsAfter: this.position.sequence, countsAge: 0 } : { countsAge: before.countsAge + 1 };
      const head = { ...before, ...age, state, from: before.state.next };
      const body = {
        counts: hasAll ? [...this.#counts, ...changed] : changed,
        segments: changesTo(segments).flatMap(([, segment]) => segment ?? []),
      };
      const trims = state.first > before.state.first;
      const position = await this.ledger.append(this.position, head, encodeBody(body), trims);
      if (!position) return false;
      this.position = position;
      this.#head = head;
      count(this.#counts, changed);
    }
    for (const effect of group.effects) effect();
    answer();
    return true;
  }

  async #read(): Promise<void> {
    while (!this.#isLoaded) await this.#load();
    for (;;) {
      const entry = await this.ledger.after(this.position);
      if (!entry) return;
      const bytes = entry.base.id === this.position.id ? await entry.body() : undefined;
      if (!bytes) await this.#load();
      else {
        const body = decodeBody(bytes);
        count(this.#counts, body.counts);
        this.#advance(entry.position, entry.head, body.segments);
      }
    }
  }

  /** Starts from the last entry with all counts. It changes nothing if that is purged meanwhile. */
  async #load(): Promise<void> {
    const last = await this.ledger.last();
    if (last && last.head.state.next < this.state.next) throw messagesLost;
    const counts: Map<string, ProducerRecord> = new Map();
    const unpublished: Segment[] = [];
    for (let after = last?.head.countsAfter ?? 0; last && after < last.position.sequence; ) {
      const entry = await this.ledger.from(after + 1);
      const bytes = entry?.base.sequence === after ? await entry.body() : undefined;
      if (!entry || !bytes) return this.#requireMovedOn(last.position);
      const body = decodeBody(bytes);
      count(counts, body.counts);
      if (this.#isLoaded) unpublished.push(...body.segments.filter((segment) => endOf(segment) > this.state.next));
      after = entry.position.sequence;
    }
    this.#counts = counts;
    this.#isLoaded = true;
    if (last) this.#advance(last.position, last.head, unpublished);
  }

  async #requireMovedOn({ id }: JournalPosition): Promise<void> {
    if ((await this.ledger.last())?.position.id === id)
      throw new VoltError(Code.DataLoss, "a part of the wire's stream is missing from JetStream");
  }

  #advance(position: JournalPosition, head: Head, segments: readonly Segment[]): void {
    this.position = position;
    this.#head = head;
    for (const segment of segments) this.parts.feeds.get(this.log.wireId)?.publish(segment);
  }

  /** Catches up, and purges the entries that retention has removed. */
  async #keepUp(): Promise<void> {
    if (!this.#isLoaded) return;
    if (await this.ledger.after(this.position, 0)) await this.catchUp();
    const { state, countsAfter } = this.#head;
    if (state.first <= this.#purgedBelow) return;
    const oldest = await this.ledger.search((head) => head.state.next > state.first, this.position.sequence);
    const needed = oldest?.base.sequence ?? this.position.sequence;
    await this.ledger.stream.purgeBefore(Math.min(needed, countsAfter) + 1);
    this.#purgedBelow = state.first;
  }
}

function count(counts: Map<string, ProducerRecord>, changes: Body["counts"]): void {
  for (const [key, record] of changes) {
    if (record) counts.set(key, record);
    else counts.delete(key);
  }
}
