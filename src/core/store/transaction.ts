import { collect } from "../../base/async/collect.js";
import { KeyIndex } from "./key-index.js";
import { compareKeys, type Range, type Reader, type Table } from "./table.js";

/** Changes that are not on disk yet, laid over another view. A deletion is a key with the value undefined. */
export class Transaction implements Reader {
  readonly changes = new Map<Table<unknown>, Map<string, unknown>>();
  readonly effects = new Set<() => void>();
  /** Set it for what a full volume must not prevent, such as a revocation. */
  mayUseReserve = false;
  /** For the tables that have been scanned. */
  #indexes: Map<Table<unknown>, KeyIndex> | undefined;

  constructor(private readonly below: Reader) {}

  get<V>(table: Table<V>, key: string): V | undefined {
    const changed = this.changes.get(table);
    return changed?.has(key) ? (changed.get(key) as V | undefined) : this.below.get(table, key);
  }

  /** Reads the whole range first, so the transaction may change it while it iterates. */
  async *scan<V>(table: Table<V>, range: Range): AsyncIterable<[string, V]> {
    const { prefix, after, limit = Number.POSITIVE_INFINITY } = range;
    const changed = this.#changedUnder(table, prefix).filter(
      ([key]) => after === undefined || compareKeys(key, after) > 0,
    );
    const stored = await collect(this.below.scan(table, { ...range, limit: limit + changed.length }));
    if (changed.length === 0) return yield* stored;
    const merged = [...new Map([...stored, ...changed])].filter(([, value]) => value !== undefined);
    yield* merged.sort(([a], [b]) => compareKeys(a, b)).slice(0, limit) as [string, V][];
  }

  put<V>(table: Table<V>, key: string, value: V): void {
    this.#change(table, key, value);
  }

  delete<V>(table: Table<V>, key: string): void {
    this.#change(table, key, undefined);
  }

  /** Adds one to a counter, which starts at 0, and returns its new value. */
  increment(table: Table<number>, key: string): number {
    const count = (this.get(table, key) ?? 0) + 1;
    this.put(table, key, count);
    return count;
  }

  /** Adds to a total, which has a record only while it is above 0. */
  addToTotal(table: Table<number>, key: string, amount: number): void {
    const total = (this.get(table, key) ?? 0) + amount;
    this.#change(table, key, total > 0 ? total : undefined);
  }

  /** Runs once the changes are on disk, before any writer is answered. The same function runs once a commit. */
  afterCommit(effect: () => void): void {
    this.effects.add(effect);
  }

  /** Takes over a finished transaction that was laid over this one. */
  absorb(finished: Transaction): void {
    for (const [table, changed] of finished.changes) {
      const own = this.changes.get(table);
      if (own) for (const [key, value] of changed) own.set(key, value);
      else this.changes.set(table, changed);
    }
    for (const effect of finished.effects) this.effects.add(effect);
  }

  #changedUnder(table: Table<unknown>, prefix: string): [string, unknown][] {
    const changed = this.changes.get(table);
    if (!changed) return [];
    this.#indexes ??= new Map();
    const index = this.#indexes.get(table) ?? new KeyIndex(changed);
    this.#indexes.set(table, index);
    return index.startingWith(prefix).map((key) => [key, changed.get(key)]);
  }

  #change(table: Table<unknown>, key: string, value: unknown): void {
    const changed = this.changes.get(table);
    if (changed) changed.set(key, value);
    else this.changes.set(table, new Map([[key, value]]));
  }
}
