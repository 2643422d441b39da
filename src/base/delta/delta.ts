// Sending only the chunks that the other end lacks, in either direction.
import { Code, VoltError } from "../errors.js";
import { type ChunkList, chunkHash, cut, type HashOf, listChunks, type Range } from "./chunks.js";

/** Content that the receiver has already, usually the file's last version. */
export interface Basis {
  readonly size: number;
  read(range: Range): AsyncIterable<Uint8Array>;
}

/** So that an upload shows progress, and its receiver works while the sender reads on. */
const maxCopyBytes = 4 * 2 ** 20;

/** For an upload: the blocks to send, and the ranges of the receiver's own content that stand for the rest. */
export async function* differences(
  blocks: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
  theirs: ChunkList,
  hashOf: HashOf,
): AsyncIterable<Uint8Array | Range> {
  const known = byHash(theirs);
  let copy: Range | undefined;
  for await (const bytes of cut(blocks, theirs.bits)) {
    const found = known.get(chunkHash(bytes, hashOf));
    const longer = copy && found && copy.length < maxCopyBytes ? extended(copy, found) : undefined;
    if (copy && !longer) yield copy;
    copy = longer ?? found;
    if (!found) yield bytes;
  }
  if (copy) yield copy;
}

/**
 * For a download: the wanted content from `offset` on. `fetch` gives the ranges of it that the basis lacks, one after
 * another. The caller must check the whole against its hash, since the basis may change meanwhile.
 */
export async function* rebuild(
  wanted: ChunkList,
  offset: number,
  basis: Basis,
  hashOf: HashOf,
  fetch: (ranges: readonly Range[]) => AsyncIterable<Uint8Array>,
): AsyncIterable<Uint8Array> {
  const known = byHash(await listChunks(basis.read({ offset: 0, length: basis.size }), wanted.bits, hashOf));
  const steps: { readonly isOwn: boolean; range: Range }[] = [];
  for (const chunk of wanted.chunks) {
    const skipped = Math.max(0, offset - chunk.offset);
    if (skipped >= chunk.length) continue;
    const found = known.get(chunk.hash);
    const isOwn = found?.length === chunk.length;
    const range = { offset: (isOwn ? found : chunk).offset + skipped, length: chunk.length - skipped };
    const last = steps.at(-1);
    const longer = last?.isOwn === isOwn ? extended(last.range, range) : undefined;
    if (last && longer) last.range = longer;
    else steps.push({ isOwn, range });
  }
  const missing = steps.filter(({ isOwn }) => !isOwn).map(({ range }) => range);
  const fetched = missing.length > 0 ? fetch(missing)[Symbol.asyncIterator]() : undefined;
  let rest: Uint8Array = new Uint8Array();
  try {
    for (const { isOwn, range } of steps) {
      if (isOwn) yield* basis.read(range);
      for (let left = isOwn ? 0 : range.length; left > 0; ) {
        if (rest.length === 0) rest = (await fetched?.next())?.value ?? cutShort();
        const piece = rest.subarray(0, left);
        rest = rest.subarray(piece.length);
        left -= piece.length;
        yield piece;
      }
    }
  } finally {
    await fetched?.return?.();
  }
}

/** As a request has them. */
export function flatRanges(ranges: readonly Range[]): bigint[] {
  return ranges.flatMap(({ offset, length }) => [BigInt(offset), BigInt(length)]);
}

/** What is left of some ranges once their first `bytes` have arrived. */
export function rangesAfter(ranges: readonly Range[], bytes: number): Range[] {
  let left = bytes;
  return ranges.flatMap(({ offset, length }) => {
    const skipped = Math.min(left, length);
    left -= skipped;
    return skipped < length ? { offset: offset + skipped, length: length - skipped } : [];
  });
}

function byHash({ chunks }: ChunkList): Map<string, Range> {
  return new Map(chunks.map((chunk) => [chunk.hash, chunk]));
}

function extended(range: Range, next: Range): Range | undefined {
  return next.offset === range.offset + range.length
    ? { offset: range.offset, length: range.length + next.length }
    : undefined;
}

function cutShort(): never {
  throw new VoltError(Code.DataLoss, "fewer bytes arrived than were asked for; try again");
}
