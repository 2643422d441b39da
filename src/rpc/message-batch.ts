// A wire's messages end to end in one field, which costs far less to encode and decode than a field for each.
import { invalid } from "../base/errors.js";

export interface MessageBatch {
  readonly batch: Uint8Array;
  readonly sizes: number[];
}

/** A larger buffer is not kept for the next batch. */
const maxKeptBytes = 256 * 1024;

/** Copies messages as they come, so that their own buffers can be used again. */
export class BatchBuilder {
  #buffer = new Uint8Array(0);
  #bytes = 0;
  #sizes: number[] = [];

  get count(): number {
    return this.#sizes.length;
  }

  add(message: Uint8Array): void {
    const end = this.#bytes + message.length;
    if (end > this.#buffer.length) {
      const grown = new Uint8Array(Math.max(end, 2 * this.#buffer.length));
      grown.set(this.#buffer);
      this.#buffer = grown;
    }
    this.#buffer.set(message, this.#bytes);
    this.#bytes = end;
    this.#sizes.push(message.length);
  }

  /** Its bytes are good only until the next `add`. */
  take(): MessageBatch {
    const taken = { batch: this.#buffer.subarray(0, this.#bytes), sizes: this.#sizes };
    if (this.#buffer.length > maxKeptBytes) this.#buffer = new Uint8Array(0);
    this.#bytes = 0;
    this.#sizes = [];
    return taken;
  }
}

/** Each message, as a view of the batch. */
export function splitBatch({ batch, sizes }: MessageBatch): Uint8Array[] {
  const total = sizes.reduce((sum, size) => sum + size, 0);
  if (total !== batch.length) throw invalid("sizes", `add up to ${total}, but batch has ${batch.length} bytes`);
  // As `subarray`, which would look up the class and the buffer for each message.
  const View = Reflect.get(batch.constructor, Symbol.species) as Uint8ArrayConstructor;
  const { buffer } = batch;
  let at = batch.byteOffset;
  return sizes.map((size) => {
    at += size;
    return new View(buffer, at - size, size);
  });
}
