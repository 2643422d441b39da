import { LRUCache } from "lru-cache";
import type { Logger } from "pino";
import { SerialQueue } from "../../base/async/serial-queue.js";
import { Code, hasCode, toVoltError, unavailable } from "../../base/errors.js";
import type { Limits } from "../../base/limits.js";
import { Clock, type ClockState } from "./clock.js";
import { Database, requireFormat } from "./database.js";
import { LevelReader } from "./level-reader.js";
import { SharedSnapshot } from "./shared-snapshot.js";
import type { Follower, RawChange, Sharing } from "./sharing.js";
import { SpaceGuard } from "./space-guard.js";
import { everything, jsonTable, type Range, type Reader, type Table } from "./table.js";
import { Transaction } from "./transaction.js";
import { ValueCipher } from "./value-cipher.js";
import { runWriters, type Writer } from "./writers.js";

/**
 * Takes a store from one format to the next, in one step. A new format is needed whenever an older voltmesh would
 * misread what is stored. `old` shows the data as it was.
 */
export type Migration = (tx: Transaction, old: Reader) => Promise<void>;

export const meta = jsonTable<number>("meta");
const clockStates = jsonTable<ClockState>("meta");

/** Keeps one commit, and so the wait of its first writer, short. */
const maxWritersPerCommit = 512;
const maxCommitAttempts = 4;
/** For each table. It is small because these records count against no limit. */
const maxJustRead = 16;
const stopping = unavailable("the node is stopping");
const absent = Symbol("absent");

/** One LevelDB. Transactions run one at a time, and those that arrive together share one synced batch. */
export class Store implements Reader {
  /** Set in a member of a pool. */
  sharing: Sharing | undefined;
  /** Set while LevelDB is opened anew after a failed commit. It never rejects. */
  reopening: Promise<void> | undefined;
  /** For dating and ageing what is stored. */
  readonly clock: Clock;
  readonly cipher = new ValueCipher();
  readonly #disk: LevelReader;
  readonly #followers: [Table<unknown>, Follower<unknown>][] = [];
  readonly #commits = new SerialQueue();
  readonly #cache: LRUCache<string, NonNullable<unknown>>;
  /** What was read from the cache since the last commit. One call asks for the same records often, and this needs no joined key. */
  readonly #justRead = new Map<Table<unknown>, Map<string, unknown>>();
  readonly #waiting: Writer[] = [];
  #draining: Promise<void> | undefined;
  /** The data before the batch in flight, so that readers see it together with the cache and the effects. */
  #beforeCommit: SharedSnapshot | undefined;
  #spaceGuard: SpaceGuard | undefined;
  #mustReopen = false;
  #closed = false;

  private constructor(
    readonly database: Database,
    limits: Limits,
    private readonly log: Logger,
    systemClock: () => number,
  ) {
    this.#disk = new LevelReader(database, this.cipher, () => this.#beforeCommit);
    this.#cache = new LRUCache({ maxSize: limits.recordCacheBytes });
    this.clock = new Clock(systemClock, this.#savedClock());
  }

  /** The format is 1, and one more for each migration. */
  static async open(
    directory: string,
    limits: Limits,
    log: Logger,
    migrations: readonly Migration[] = [],
    systemClock: () => number = Date.now,
  ): Promise<Store> {
    const database = await Database.open(directory, migrations.length + 1, limits.startCheckBytes);
    const store = new Store(database, limits, log, systemClock);
    try {
      await upgrade(store, directory, migrations);
      database.marker.note({ format: migrations.length + 1 });
    } catch (error) {
      await store.close();
      throw error;
    }
    return store;
  }

  /** From now on the clock's state is saved. A running node calls it, and a check does not. */
  keepClock(): void {
    this.clock.onSaveDue = (state) =>
      void this.write((tx) => tx.put(clockStates, "clock", state)).catch((error: unknown) => {
        if (error !== stopping) this.log.warn({ err: error }, "the time could not be saved");
      });
    this.clock.now();
  }

  /** From now on transactions are kept out of the volume's reserve. A node calls it once its start has written its own. */
  keepReserve(): Promise<void> {
    const commit = (tx: Transaction): Promise<void> =>
      this.#commits.run(() => this.#reopenIfDue().then(() => this.#persistWithRetries(tx)));
    this.#spaceGuard = new SpaceGuard(this.database, this, commit, this.log);
    return this.#spaceGuard.start();
  }

  get<V>(table: Table<V>, key: string): V | undefined {
    if (!table.cached) return this.#disk.get(table, key);
    let recent = this.#justRead.get(table);
    let value = recent?.get(key);
    if (value === undefined) {
      const diskKey = table.prefix + key;
      value = this.#cache.get(diskKey) ?? this.#read(table, diskKey) ?? absent;
      if (!recent || recent.size === maxJustRead) {
        recent = new Map();
        this.#justRead.set(table, recent);
      }
      // One that is too large for the cache is not kept here either.
      if (this.#cache.has(diskKey)) recent.set(key, value);
    }
    return value === absent ? undefined : (value as V);
  }

  scan<V>(table: Table<V>, range: Range): AsyncIterable<[string, V]> {
    return this.#disk.scan(table, range);
  }

  /** Runs `work` on the data as it is now, while writers go on. */
  async withSnapshot<T>(work: (reader: Reader) => Promise<T>): Promise<T> {
    const { level, readers } = this.database.requireOpen();
    const snapshot = new SharedSnapshot(level.snapshot(), this.log);
    readers.add(snapshot);
    try {
      return await work(new LevelReader(this.database, this.cipher, () => snapshot));
    } finally {
      snapshot.release();
      readers.delete(snapshot);
    }
  }

  /**
   * Runs `change` with no other writer in between, and resolves when its changes are on disk.
   * If it throws, nothing changes. It holds up all writers, so it must not wait for a peer or another write.
   * In a pool it may be run again, so what it changes outside the transaction must be idempotent.
   */
  write<T>(change: (tx: Transaction) => T | Promise<T>): Promise<T> {
    if (this.#closed) return Promise.reject(stopping);
    return new Promise<T>((resolve, reject) => {
      this.#waiting.push({ change, resolve, reject });
      this.#draining ??= this.#drain();
    });
  }

  /** Reports other members' changes to a table, for caches and listeners. It is called only in a pool. */
  follow<V>(table: Table<V>, follower: Follower<V>): void {
    this.#followers.push([table, follower as Follower<unknown>]);
  }

  /** Commits another member's changes, with whatever `begin` adds, unless that returns false. */
  absorb(changes: readonly RawChange[], begin: (tx: Transaction) => boolean): Promise<void> {
    return this.writeAlone((tx) => {
      const own = new Transaction(this);
      if (!begin(own)) return;
      for (const [key, bytes] of changes) {
        if (bytes) tx.put(everything, key, bytes);
        else tx.delete(everything, key);
        for (const [table, follower] of this.#followers)
          if (key.startsWith(table.prefix))
            follower(tx, this.get(table, key.slice(table.prefix.length)), bytes && table.decode(bytes));
      }
      tx.absorb(own);
    });
  }

  /** As `write`, in a commit of its own, which a change to raw records needs. Neither a pool nor the reserve is asked. */
  writeAlone(change: (tx: Transaction) => void): Promise<void> {
    return this.#commits.run(async () => {
      if (this.#closed) throw stopping;
      await this.#reopenIfDue();
      const tx = new Transaction(this);
      change(tx);
      await this.#commit(tx);
    });
  }

  /** Closes LevelDB and opens it again. */
  reopen(): Promise<void> {
    this.#mustReopen = true;
    return this.writeAlone(() => {});
  }

  /** Finishes the writes that were asked for, then closes. */
  async close(): Promise<void> {
    if (this.#closed) return;
    this.#closed = true;
    await this.#spaceGuard?.close();
    await this.#draining;
    await this.#commits.settled();
    await this.database.close();
  }

  async #drain(): Promise<void> {
    // Lets the writers of this turn of the event loop share the first commit.
    await new Promise(setImmediate);
    while (this.#waiting.length > 0) {
      const writers = this.#waiting.splice(0, maxWritersPerCommit);
      try {
        const attempt = (): Promise<boolean> => this.#commits.run(() => this.#commitTogether(writers));
        await (this.sharing ? this.sharing.contend(attempt) : attempt());
      } catch (error) {
        for (const writer of writers) writer.reject(error);
      }
    }
    this.#draining = undefined;
  }

  /** False if the writers must be run again. */
  async #commitTogether(writers: readonly Writer[]): Promise<boolean> {
    const { sharing } = this;
    await this.#reopenIfDue();
    const requireRoom = this.#spaceGuard?.beginCommit();
    const { group, onlyReads, answer } = await runWriters(writers, this, (tx) => {
      sharing?.check(tx);
      requireRoom?.(tx);
    });
    if (sharing && !(await sharing.agree(group, onlyReads))) return false;
    await this.#commit(group);
    answer();
    return true;
  }

  /** New calls wait for it. An open one that reads gets UNAVAILABLE, and subscribers may miss a presence event. */
  async #reopenIfDue(): Promise<void> {
    if (!this.#mustReopen) return;
    const reopened = this.database.reopen(() => {
      this.#cache.clear();
      this.#justRead.clear();
    });
    this.reopening = reopened.catch(() => {});
    await this.reopening;
    this.reopening = undefined;
    await reopened;
    this.#mustReopen = false;
  }

  async #commit(group: Transaction): Promise<void> {
    if (group.changes.size > 0) await this.#persistWithRetries(group);
    this.#spaceGuard?.committed(group);
    for (const effect of group.effects) {
      try {
        effect();
      } catch (error) {
        this.log.error({ err: error }, "a step after a commit failed");
      }
    }
  }

  /** A compaction that ran out of room fails every later commit, and holds that room, until LevelDB is opened anew. */
  async #persistWithRetries(group: Transaction): Promise<void> {
    for (let attempt = 1; ; attempt++) {
      try {
        return await this.#persist(group);
      } catch (error) {
        if (attempt === maxCommitAttempts || !hasCode(toVoltError(error), Code.ResourceExhausted)) throw error;
      }
      await this.#reopenIfDue();
    }
  }

  async #persist(group: Transaction): Promise<void> {
    const batch = this.database.level.batch();
    const toCache: [string, unknown, Buffer | undefined][] = [];
    for (const [table, changed] of group.changes) {
      for (const [key, value] of changed) {
        const diskKey = table.prefix + key;
        const bytes = value === undefined ? undefined : table.encode(value);
        if (bytes) batch.put(diskKey, table.isRaw ? bytes : this.cipher.toDisk(diskKey, bytes, table.isSecret));
        else batch.del(diskKey);
        if (table.cached) toCache.push([diskKey, value, bytes]);
      }
    }
    const snapshot = new SharedSnapshot(this.database.level.snapshot(), this.log);
    this.#beforeCommit = snapshot;
    try {
      await this.database.commit(batch);
      this.#justRead.clear();
      // A record that nobody has read would only push out those in use.
      for (const entry of toCache) if (this.#cache.has(entry[0])) this.#remember(...entry);
      for (const diskKey of group.changes.get(everything)?.keys() ?? []) this.#cache.delete(diskKey);
    } catch (error) {
      this.#mustReopen = true;
      throw error;
    } finally {
      this.#beforeCommit = undefined;
      snapshot.release();
    }
  }

  #read<V>(table: Table<V>, diskKey: string): V | undefined {
    const bytes = this.#disk.bytesAt(table, diskKey);
    const value = bytes && table.decode(bytes);
    this.#remember(diskKey, value, bytes);
    return value;
  }

  #remember(diskKey: string, value: unknown, bytes: Buffer | undefined): void {
    const entryOverheadBytes = 100;
    this.#cache.set(diskKey, value ?? absent, { size: diskKey.length + (bytes?.length ?? 0) + entryOverheadBytes });
  }

  /** A record that cannot be read must not keep a repair from opening the store. */
  #savedClock(): ClockState | undefined {
    try {
      return this.get(clockStates, "clock");
    } catch {
      return undefined;
    }
  }
}

async function upgrade(store: Store, directory: string, migrations: readonly Migration[]): Promise<void> {
  const stored = store.get(meta, "format");
  const latest = migrations.length + 1;
  if (stored === undefined) return store.write((tx) => tx.put(meta, "format", latest));
  requireFormat(directory, stored, latest);
  for (const migrate of migrations.slice(stored - 1)) {
    await store.write(async (tx) => {
      await migrate(tx, store);
      tx.increment(meta, "format");
    });
  }
}
