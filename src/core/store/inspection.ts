import { collect } from "../../base/async/collect.js";
import { quote } from "../../base/errors.js";
import { BulkTransaction } from "./scratch.js";
import type { Store } from "./store.js";
import { everything, type Reader, raw, type Table } from "./table.js";
import type { Transaction } from "./transaction.js";
import { isEncrypted } from "./value-cipher.js";

type Repair = (tx: Transaction) => unknown;

/** Something wrong with what is stored. One with no `mend` is data that is gone. */
export interface Fault {
  readonly text: string;
  readonly repair?: Repair | undefined;
}

/**
 * One pass over a store. Each part of the node reads its records, says what is wrong with them, and writes its indexes
 * anew into `expected`. Those are then compared with the stored ones. The scratch store must have the node's keys.
 */
export class Inspection {
  readonly #expected: BulkTransaction;
  readonly #indexes = new Set<Table<unknown>>();
  readonly #read = new Set<string>();
  /** Several parts may read one record. */
  readonly #reported = new Set<string>();
  #count = 0;
  /** Whether any record so far was encrypted. */
  sawEncrypted = false;

  constructor(
    private readonly store: Reader,
    private readonly scratch: Store,
    private readonly onFault: (fault: Fault) => void,
    readonly signal: AbortSignal = new AbortController().signal,
  ) {
    this.#expected = new BulkTransaction(scratch);
  }

  /** It is replaced between records, so do not keep it. */
  get expected(): Transaction {
    return this.#expected.tx;
  }

  fault(text: string, repair?: Repair): void {
    if (this.#reported.has(text)) return;
    this.#reported.add(text);
    this.onFault({ text, repair });
  }

  /** These tables must hold just what is written to `expected`. */
  derives(...indexes: Table<unknown>[]): void {
    for (const index of indexes) this.#indexes.add(index);
  }

  /** This table is not JSON, and may not be read whole. */
  exempts(table: Table<unknown>): void {
    this.#read.add(table.prefix);
  }

  /** A record that cannot be read is a fault, and is left out. */
  async *records<V>(table: Table<V>, prefix = ""): AsyncIterable<[key: string, value: V]> {
    this.exempts(table);
    for await (const [key, bytes] of this.store.scan(raw(table), { prefix })) {
      const value = this.#decode(table, key, bytes);
      if (value !== undefined) yield [key, value];
      await this.#expected.added(Math.min(bytes.length, 4096));
    }
  }

  /** What has been written to `expected` so far. */
  async *expectedIn<V>(index: Table<V>): AsyncIterable<[key: string, value: V]> {
    await this.#expected.flush();
    yield* this.scratch.scan(index, { prefix: "" });
  }

  /** For a table whose records need only be readable. */
  async readAll(table: Table<unknown>): Promise<void> {
    for await (const _ of this.records(table));
  }

  async hasAny(table: Table<unknown>, prefix: string): Promise<boolean> {
    return (await collect(this.store.scan(raw(table), { prefix, limit: 1 }))).length > 0;
  }

  /** Undefined too for one that cannot be read. */
  get<V>(table: Table<V>, key: string): V | undefined {
    try {
      return this.store.get(table, key);
    } catch {
      return undefined;
    }
  }

  /** Compares the indexes, and reads every other table as JSON. Returns how many records there are. */
  async finish(): Promise<number> {
    await this.#expected.flush();
    for (const index of this.#indexes) await this.#compare(undecoded(index));
    const asJson = { ...everything, decode: (bytes: Buffer) => JSON.parse(String(bytes)) as Buffer };
    for await (const [key, bytes] of this.store.scan(everything, { prefix: "" })) {
      this.#count++;
      if (!this.#read.has(key.slice(0, key.indexOf("!", 1) + 1))) this.#decode(asJson, key, bytes);
    }
    return this.#count;
  }

  #decode<V>(table: Table<V>, key: string, bytes: Buffer): V | undefined {
    this.signal.throwIfAborted();
    this.sawEncrypted ||= isEncrypted(bytes);
    try {
      return table.decode(this.scratch.cipher.fromDisk(table.prefix + key, bytes));
    } catch {
      this.fault(`the record ${nameOf(table, key)} cannot be read`, (tx) => tx.delete(table, key));
      return undefined;
    }
  }

  async #compare(index: Table<Buffer>): Promise<void> {
    this.exempts(index);
    for await (const [key, right] of this.scratch.scan(index, { prefix: "" })) {
      const stored = this.get(index, key);
      if (!stored?.equals(right))
        this.fault(`the index entry ${nameOf(index, key)} is ${stored ? "wrong" : "missing"}`, (tx) =>
          tx.put(index, key, right),
        );
    }
    for await (const [key] of this.store.scan(raw(index), { prefix: "" })) {
      if (!this.scratch.get(index, key))
        this.fault(`the index entry ${nameOf(index, key)} stands for nothing`, (tx) => tx.delete(index, key));
    }
  }
}

function undecoded({ prefix }: Table<unknown>): Table<Buffer> {
  return { ...everything, prefix, isRaw: false };
}

function nameOf({ prefix }: Table<unknown>, key: string): string {
  return quote(`${prefix}${key}`.slice(1).replace(/[!\0]/g, "/"));
}
