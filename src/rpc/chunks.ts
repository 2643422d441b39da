import type { SyncDocumentUpdate } from "../gen/tdx/volt_api/volt/v1/sync_api_pb.js";

type Chunk = Pick<SyncDocumentUpdate, "chunk" | "complete">;

/** The size that the official client uses, well inside its 4 MiB limit on a message. */
const chunkBytes = 1024 * 1024;

/** Cuts an update into chunks. Even an empty one gives a chunk, marked complete. */
export function* chunksOf(update: Uint8Array): Iterable<Chunk> {
  let offset = 0;
  do {
    yield { chunk: update.subarray(offset, offset + chunkBytes), complete: offset + chunkBytes >= update.length };
    offset += chunkBytes;
  } while (offset < update.length);
}

/** Puts chunks together again. */
export class ChunkJoiner {
  #buffer = new Uint8Array(0);
  #bytes = 0;

  /** The bytes of an update that is not complete yet. */
  get bytes(): number {
    return this.#bytes;
  }

  /** After its last chunk, the update, in a buffer of its own so that a decoder cannot read past its end. */
  add({ chunk, complete }: Chunk): Uint8Array | undefined {
    const size = this.#bytes + chunk.length;
    if (size > this.#buffer.length) {
      const grown = new Uint8Array(complete ? size : 2 * size);
      grown.set(this.#buffer.subarray(0, this.#bytes));
      this.#buffer = grown;
    }
    this.#buffer.set(chunk, this.#bytes);
    this.#bytes = size;
    if (!complete) return undefined;
    const whole = size === this.#buffer.length ? this.#buffer : this.#buffer.slice(0, size);
    this.#buffer = new Uint8Array(0);
    this.#bytes = 0;
    return whole;
  }
}
