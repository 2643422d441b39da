// How gRPC puts messages on an HTTP/2 stream.

import type { Writable } from "node:stream";
import { ByteSemaphore } from "../base/async/byte-semaphore.js";
import { tooLarge, type VoltError } from "../base/errors.js";
import { messageOverheadBytes } from "../base/limits.js";

/** A byte that says whether the message is compressed, and four of length. */
const headerBytes = 5;
/** A larger message is written as it is, and not copied in among its neighbours. */
const maxCopiedBytes = 16 * 1024;

/** Frames a call's messages. All that is posted before the program next waits goes in one write. */
export class MessageWriter {
  readonly unsent: ByteSemaphore;
  #gathered: Uint8Array[] = [];

  constructor(
    /** Called just before each write. Undefined if nothing can be written any more. */
    private readonly streamOf: () => Writable | undefined,
    maxUnsentBytes: number,
  ) {
    this.unsent = new ByteSemaphore(maxUnsentBytes);
  }

  post(message: Uint8Array): void {
    this.unsent.take(message.length + messageOverheadBytes);
    if (this.#gathered.push(message) === 1) process.nextTick(flush, this);
  }

  /** With `ending`, the stream ends after it. */
  flush(ending = false): void {
    const messages = this.#gathered;
    const stream = messages.length > 0 || ending ? this.streamOf() : undefined;
    this.#gathered = [];
    if (!stream) return;
    let copiedBytes = 0;
    let cost = 0;
    for (const { length } of messages) {
      copiedBytes += headerBytes + (length > maxCopiedBytes ? 0 : length);
      cost += length + messageOverheadBytes;
    }
    const joined = Buffer.allocUnsafe(copiedBytes);
    const pieces: Uint8Array[] = [];
    let start = 0;
    let at = 0;
    for (const message of messages) {
      joined[at] = 0;
      at = joined.writeUInt32BE(message.length, at + 1);
      if (message.length > maxCopiedBytes) {
        pieces.push(joined.subarray(start, at), message);
        start = at;
      } else {
        joined.set(message, at);
        at += message.length;
      }
    }
    if (at > start) pieces.push(start === 0 ? joined : joined.subarray(start));
    const last = pieces.pop();
    stream.cork();
    for (const piece of pieces) stream.write(piece);
    if (last) stream.write(last, () => this.unsent.release(cost));
    // Ending uncorks it too.
    if (ending) stream.end();
    else stream.uncork();
  }
}

const flush = (writer: MessageWriter): void => writer.flush();

/** Cuts a call's bytes into gRPC messages. */
export class MessageReader {
  #chunks: Buffer[] = [];
  #bytes = 0;
  /** How many must be there before it is worth looking again. */
  #neededBytes = headerBytes;

  constructor(
    private readonly maxMessageBytes: number,
    private readonly onMessage: (message: Buffer, isCompressed: boolean) => void,
  ) {}

  get isInMessage(): boolean {
    return this.#bytes > 0;
  }

  /** Returns why the stream cannot be read, if it cannot. */
  add(chunk: Buffer): VoltError | undefined {
    this.#chunks.push(chunk);
    this.#bytes += chunk.length;
    if (this.#bytes < this.#neededBytes) return undefined;
    const all = this.#chunks.length === 1 ? chunk : Buffer.concat(this.#chunks, this.#bytes);
    let at = 0;
    for (this.#neededBytes = headerBytes; all.length - at >= headerBytes; this.#neededBytes = headerBytes) {
      const length = all.readUInt32BE(at + 1);
      if (length > this.maxMessageBytes) return tooLarge(length, this.maxMessageBytes);
      this.#neededBytes += length;
      if (all.length - at < this.#neededBytes) break;
      this.onMessage(all.subarray(at + headerBytes, at + this.#neededBytes), all[at] !== 0);
      at += this.#neededBytes;
    }
    // If the remainder lies within the last chunk, keep a view of that, which retains less memory.
    this.#bytes = all.length - at;
    this.#chunks =
      this.#bytes === 0
        ? []
        : [this.#bytes <= chunk.length ? chunk.subarray(chunk.length - this.#bytes) : all.subarray(at)];
    return undefined;
  }
}
