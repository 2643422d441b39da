// Content-defined chunks, by the gear hash of FastCDC. A cut depends only on the bytes just before it, so after an
// insertion the later chunks are the same as before. Both ends of a transfer must cut alike, so none of this may change.
import { Code, VoltError } from "../errors.js";

/** The first 24 hex digits of some bytes' SHA-256, or more. The whole file's hash is always checked too. */
export type HashOf = (bytes: Uint8Array) => string;

export interface Range {
  readonly offset: number;
  readonly length: number;
}

export interface Chunk extends Range {
  readonly hash: string;
}

export interface ChunkList {
  readonly bits: number;
  readonly chunks: readonly Chunk[];
}

const minBits = 12;
const maxBits = 20;
const hashDigits = 24;
const entryBytes = 4 + hashDigits / 2;

/** A smaller file is sent whole. A larger one's list would not fit in a message. */
export function suitsDelta(size: number): boolean {
  return size > 64 * 1024 && size <= 128 * 2 ** 30;
}

/** A number for each byte, from xorshift32. */
const gear = new Int32Array(256);
for (let byte = 0, state = 0x766f6c74; byte < 256; byte++) {
  state ^= state << 13;
  state ^= state >>> 17;
  state ^= state << 5;
  gear[byte] = state;
}

/** Chunks have about 2 ** bits bytes. At the square root of the size, the list costs about what one changed chunk does. */
export function bitsFor(size: number): number {
  return Math.max(minBits, Math.min(maxBits, Math.round(Math.log2(size * entryBytes) / 2)));
}

/** Where the chunk that begins at `start` ends, or -1 if that depends on bytes that have not come. */
function cutAfter(bytes: Uint8Array, start: number, bits: number): number {
  const latest = start + (4 << bits);
  const end = Math.min(latest, bytes.length);
  const shift = 33 - bits;
  let hash = 0;
  for (let at = start + (1 << (bits - 1)); at < end; at++) {
    hash = ((hash << 1) + (gear[bytes[at] as number] as number)) | 0;
    if (hash >>> shift === 0) return at + 1;
  }
  return end === latest ? end : -1;
}

/** Cuts a stream of blocks into chunks. */
export async function* cut(
  blocks: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
  bits: number,
): AsyncIterable<Uint8Array> {
  let waiting: Uint8Array[] = [];
  let waitingBytes = 0;
  function* take(isLast: boolean): Iterable<Uint8Array> {
    const bytes = joined(waiting, waitingBytes);
    let start = 0;
    for (let end = cutAfter(bytes, 0, bits); end >= 0; end = cutAfter(bytes, start, bits)) {
      yield bytes.subarray(start, end);
      start = end;
    }
    if (isLast && start < bytes.length) yield bytes.subarray(start);
    waiting = [bytes.subarray(start)];
    waitingBytes = bytes.length - start;
  }
  for await (const block of blocks) {
    waiting.push(block);
    waitingBytes += block.length;
    // Several chunks at a time, so that little is scanned twice.
    if (waitingBytes >= 8 << bits) yield* take(false);
  }
  yield* take(true);
}

function joined(pieces: readonly Uint8Array[], length: number): Uint8Array {
  const bytes = new Uint8Array(length);
  let at = 0;
  for (const piece of pieces) {
    bytes.set(piece, at);
    at += piece.length;
  }
  return bytes;
}

export function chunkHash(bytes: Uint8Array, hashOf: HashOf): string {
  return hashOf(bytes).slice(0, hashDigits);
}

export async function listChunks(blocks: AsyncIterable<Uint8Array>, bits: number, hashOf: HashOf): Promise<ChunkList> {
  const chunks: Chunk[] = [];
  let offset = 0;
  for await (const bytes of cut(blocks, bits)) {
    chunks.push({ offset, length: bytes.length, hash: chunkHash(bytes, hashOf) });
    offset += bytes.length;
  }
  return { bits, chunks };
}

export function encodeChunks({ bits, chunks }: ChunkList): Uint8Array {
  const view = new DataView(new ArrayBuffer(1 + chunks.length * entryBytes));
  view.setUint8(0, bits);
  for (const [index, { length, hash }] of chunks.entries()) {
    const words = [length, ...[0, 8, 16].map((at) => Number.parseInt(hash.slice(at, at + 8), 16))];
    for (const [place, word] of words.entries()) view.setUint32(1 + index * entryBytes + 4 * place, word);
  }
  return new Uint8Array(view.buffer);
}

/** The list comes from the other end, so it is checked. */
export function decodeChunks(bytes: Uint8Array): ChunkList {
  const [bits = 0] = bytes;
  if (bits < minBits || bits > maxBits || bytes.length % entryBytes !== 1)
    throw new VoltError(Code.DataLoss, "the list of a file's chunks is damaged");
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  const chunks: Chunk[] = [];
  for (let at = 1, offset = 0; at < bytes.length; at += entryBytes) {
    const length = view.getUint32(at);
    const hash = [4, 8, 12]
      .map((step) =>
        view
          .getUint32(at + step)
          .toString(16)
          .padStart(8, "0"),
      )
      .join("");
    chunks.push({ offset, length, hash });
    offset += length;
  }
  return { bits, chunks };
}
