import { collect } from "../../base/async/collect.js";

/** A named part of the database, and how its values are written. */
export interface Table<V> {
  /** Begins each key on disk, as a LevelDB sublevel's name does. */
  readonly prefix: string;
  /** Keep decoded values in memory. They are shared, so nobody may change one. */
  readonly cached: boolean;
  /** It holds users' data of any amount, so not even a small write to it may use the volume's reserve. */
  readonly isBulk?: boolean;
  /** Its values are encrypted, whatever the node's settings are. */
  readonly isSecret?: boolean;
  /** Its values are as they are on disk, so some may be encrypted. */
  readonly isRaw?: boolean;
  encode(value: V): Buffer;
  decode(bytes: Buffer): V;
}

/** Keys that begin with `prefix`, in byte order. */
export interface Range {
  readonly prefix: string;
  /** Start after this whole key. */
  readonly after?: string | undefined;
  readonly limit?: number;
}

/** A view of the data: the store shows what is on disk, a transaction also what is on its way there. */
export interface Reader {
  get<V>(table: Table<V>, key: string): V | undefined;
  scan<V>(table: Table<V>, range: Range): AsyncIterable<[key: string, value: V]>;
}

/** The value of each entry in an index. */
const zero = Buffer.from("0");

export function jsonTable<V>(name: string, { cached = false } = {}): Table<V> {
  return {
    prefix: `!${name}!`,
    cached,
    encode: (value) => (value === 0 ? zero : Buffer.from(JSON.stringify(value))),
    decode: (bytes) => JSON.parse(bytes.toString()) as V,
  };
}

export function bytesTable(name: string): Table<Uint8Array> {
  return {
    prefix: `!${name}!`,
    cached: false,
    isBulk: true,
    encode: (value) => Buffer.from(value),
    decode: (bytes) => bytes,
  };
}

/** Every record of every table, as it is on disk. */
export const everything: Table<Buffer> = {
  prefix: "",
  cached: false,
  isRaw: true,
  encode: (bytes) => bytes,
  decode: (bytes) => bytes,
};

/** One table's records, as they are on disk. */
export function raw({ prefix }: Table<unknown>): Table<Buffer> {
  return { ...everything, prefix };
}

/** Joins the parts of a key. End with "" for the prefix of all keys under the other parts. */
export function keyOf(...parts: string[]): string {
  return parts.join("\0");
}

export function lastPart(key: string): string {
  return key.slice(key.lastIndexOf("\0") + 1);
}

/** A whole number as text that sorts as the number does. */
export function sortable(value: number | bigint): string {
  return value.toString().padStart(20, "0");
}

export function compareKeys(a: string, b: string): number {
  return Buffer.compare(Buffer.from(a), Buffer.from(b));
}

/** Reads a few records at a time, so that neither is a large range all in memory, nor does an iterator stay open. */
export async function* scanInBatches<V>(reader: Reader, table: Table<V>, prefix: string): AsyncIterable<[string, V]> {
  for (let after: string | undefined; ; ) {
    const batch: [string, V][] = await collect(reader.scan(table, { prefix, after, limit: 64 }));
    if (batch.length === 0) return;
    yield* batch;
    after = batch.at(-1)?.[0];
  }
}
