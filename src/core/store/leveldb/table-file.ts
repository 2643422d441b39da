// LevelDB's tables: blocks that each have a checksum, found through an index and a list of filters.
import { createRequire } from "node:module";
import { ByteReader, checksumOf, type LevelEntry, runningChecksum } from "./bytes.js";

const snappy = createRequire(import.meta.url)("snappyjs") as { uncompress(bytes: Buffer): Buffer };

const footerBytes = 48;
const magic = 0xdb4775248b80fb57n;
/** How the block of filters ends, which follows the last block of writes. */
const filtersEnd = Buffer.of(11, 0);

export function isIntactTable(file: Buffer): boolean {
  const lists = listsOf(file);
  return lists.every((list) => list && [...pairsIn(list)].every(([, handle]) => blockAt(file, new ByteReader(handle))));
}

/** The writes in each block that is intact. */
export function* entriesIn(file: Buffer): Iterable<LevelEntry> {
  const [, index] = listsOf(file);
  const blocks = index
    ? [...pairsIn(index)].map(([, handle]) => blockAt(file, new ByteReader(handle)))
    : leadingBlocks(file);
  for (const block of blocks) {
    for (const [key, value] of block ? pairsIn(block) : []) {
      const tag = key.readBigUInt64LE(key.length - 8);
      yield { key: key.subarray(0, -8), sequence: Number(tag >> 8n), value: tag & 1n ? value : undefined };
    }
  }
}

/** The blocks of writes before the first damage. With no index, each ends where its checksum is found. */
function* leadingBlocks(file: Buffer): Iterable<Buffer> {
  let start = 0;
  let summed = 0;
  let checksumWith = runningChecksum();
  for (let end = 1; end + 4 <= file.length; end++) {
    if (file.readUInt8(end - 1) > 1) continue;
    const checksum = checksumWith(file.subarray(summed, end));
    summed = end;
    if (checksum !== file.readUInt32LE(end)) continue;
    const block = file.subarray(start, end);
    if (block.subarray(-filtersEnd.length).equals(filtersEnd)) return;
    yield block;
    end += 4;
    start = end;
    summed = end;
    checksumWith = runningChecksum();
  }
}

function listsOf(file: Buffer): [filters: Buffer | undefined, index: Buffer | undefined] {
  if (file.length < footerBytes || file.readBigUInt64LE(file.length - 8) !== magic) return [undefined, undefined];
  const footer = new ByteReader(file.subarray(-footerBytes));
  try {
    return [blockAt(file, footer), blockAt(file, footer)];
  } catch {
    // The footer alone has no checksum.
    return [undefined, undefined];
  }
}

/** With its last byte, which says whether it is compressed. */
function blockAt(file: Buffer, handle: ByteReader): Buffer | undefined {
  const start = handle.number();
  const end = start + handle.number() + 1;
  if (!(end + 4 <= file.length)) return undefined;
  const block = file.subarray(start, end);
  return file.readUInt32LE(end) === checksumOf(block) ? block : undefined;
}

function* pairsIn(stored: Buffer): Iterable<[key: Buffer, value: Buffer]> {
  const block = stored.at(-1) === 1 ? snappy.uncompress(stored.subarray(0, -1)) : stored.subarray(0, -1);
  const reader = new ByteReader(block.subarray(0, -4 * (block.readUInt32LE(block.length - 4) + 1)));
  for (let key = Buffer.of(); reader.hasMore; ) {
    const sharedBytes = reader.number();
    const ownBytes = reader.number();
    const valueBytes = reader.number();
    key = Buffer.concat([key.subarray(0, sharedBytes), reader.take(ownBytes)]);
    yield [key, reader.take(valueBytes)];
  }
}
