import { LRUCache } from "lru-cache";
import { untilAborted } from "../../base/async/abort.js";
import { hexSha256 } from "../../base/crypto/keys.js";
import { bitsFor, encodeChunks, listChunks, suitsDelta } from "../../base/delta/chunks.js";
import type { FileReader } from "./location.js";

const cacheBytes = 8 * 2 ** 20;

/** The chunk lists of files. Recent ones are kept, since a whole fleet asks for the same one. */
export class ChunkLists {
  /** By the content's hash. */
  readonly #known = new LRUCache<string, Uint8Array>({
    maxSize: cacheBytes,
    sizeCalculation: ({ length }) => length + 256,
  });
  readonly #making = new Map<string, Promise<unknown>>();

  /** Undefined for a file of a size that is always sent whole. */
  async of(reader: FileReader, signal: AbortSignal): Promise<Uint8Array | undefined> {
    const { size, sha256: hash } = reader.entry;
    if (!suitsDelta(size)) return undefined;
    const make = async (): Promise<Uint8Array> =>
      encodeChunks(await listChunks(untilStopped(reader.blocks(0, size), signal), bitsFor(size), hexSha256));
    if (!hash) return make();
    for (let other = this.#making.get(hash); other; other = this.#making.get(hash)) await untilAborted(signal, other);
    const known = this.#known.get(hash);
    if (known) return known;
    const making = make().then((list) => this.#known.set(hash, list) && list);
    // If this caller leaves, the next one makes it.
    this.#making.set(
      hash,
      making.catch(() => {}).finally(() => this.#making.delete(hash)),
    );
    return making;
  }
}

async function* untilStopped(blocks: AsyncIterable<Uint8Array>, signal: AbortSignal): AsyncIterable<Uint8Array> {
  for await (const block of blocks) {
    signal.throwIfAborted();
    yield block;
  }
}
