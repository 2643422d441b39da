// LevelDB's logs and its manifest: records, cut into fragments that each have a checksum and stay within a block.
import { ByteReader, checksumOf, type LevelEntry } from "./bytes.js";

const blockBytes = 32 * 1024;
const headerBytes = 7;
const whole = 1;
const first = 2;
const last = 4;

/** Each whole record, and undefined wherever something cannot be read. As LevelDB does, it goes on at the next block. */
export function* recordsIn(file: Buffer, onWhole?: (end: number) => void): Iterable<Buffer | undefined> {
  let fragments: Buffer[] = [];
  for (let start = 0; start < file.length; start += blockBytes) {
    const block = file.subarray(start, start + blockBytes);
    for (let at = 0; at + headerBytes <= block.length; ) {
      const end = at + headerBytes + block.readUInt16LE(at + 4);
      const type = block.readUInt8(at + 6);
      const isIntact = end <= block.length && block.readUInt32LE(at) === checksumOf(block.subarray(at + 6, end));
      const begins = type === whole || type === first;
      if (!isIntact || begins === fragments.length > 0) {
        yield undefined;
        fragments = [];
      }
      if (!isIntact) break;
      if (begins || fragments.length > 0) fragments.push(block.subarray(at + headerBytes, end));
      if (fragments.length > 0 && (type === whole || type === last)) {
        onWhole?.(start + end);
        yield Buffer.concat(fragments.splice(0));
      }
      at = end;
    }
  }
}

/** The sequence numbers of a commit's first and last write. */
export function spanOf(commit: Buffer): [first: number, last: number] {
  const sequence = Number(commit.readBigUInt64LE(0));
  return [sequence, sequence + commit.readUInt32LE(8) - 1];
}

export function* writesIn(commit: Buffer): Iterable<LevelEntry> {
  const reader = new ByteReader(commit.subarray(12));
  for (let [sequence] = spanOf(commit); reader.hasMore; sequence++) {
    const isPut = reader.number() === 1;
    yield { key: reader.take(), sequence, value: isPut ? reader.take() : undefined };
  }
}

/** What the store consists of. */
export interface Manifest {
  /** The size of each table, by its number. */
  readonly tables: ReadonlyMap<number, number>;
  /** Logs before this one are in the tables. */
  readonly logNumber: number;
  readonly lastSequence: number;
  /** Where its last whole edit ends. */
  readonly wholeBytes: number;
}

/** Undefined if it is damaged. A torn end is no damage: LevelDB does not act on an edit before that is on disk. */
export function manifestIn(file: Buffer): Manifest | undefined {
  const tables = new Map<number, number>();
  let logNumber = -1;
  let lastSequence = 0;
  let isTorn = false;
  let wholeBytes = 0;
  const onWhole = (end: number): void => {
    wholeBytes = end;
  };
  for (const edit of recordsIn(file, onWhole)) {
    if (edit && isTorn) return undefined;
    isTorn = !edit;
    for (const reader = new ByteReader(edit ?? Buffer.of()); reader.hasMore; ) {
      const tag = reader.number();
      // All but the comparator's name begin with a number, which for a file is its level.
      const number = tag === 1 ? 0 : reader.number();
      if (tag === 2) logNumber = number;
      if (tag === 4) lastSequence = number;
      if (tag === 6) tables.delete(reader.number());
      if (tag === 7) tables.set(reader.number(), reader.number());
      for (let keys = { 1: 1, 5: 1, 7: 2 }[tag] ?? 0; keys > 0; keys--) reader.take();
    }
  }
  return logNumber < 0 ? undefined : { tables, logNumber, lastSequence, wholeBytes };
}
