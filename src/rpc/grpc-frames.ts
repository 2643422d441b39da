// How gRPC puts messages on an HTTP/2 stream.

import type { Writable } from "node:stream";
import { ByteSemaphore } from "../base/async/byte-semaphore.js";
import { Code, tooLarge, VoltError } from "../base/errors.js";
import { messageOverheadBytes } from "../base/limits.js";

/** A byte that says whether the message is compressed, and four of length. */
const headerBytes = 5;
/** A larger message is written as it is, and not copied in among its neighbours. */
const maxCopiedBytes = 16 * 1024;

export const compressedAnswer = new VoltError(Code.Internal, "the answer is compressed, which was not asked for");

export function frameHeader(messageBytes: number): Buffer {
  const header = Buffer.alloc(headerBytes);
  header.writeUInt32BE(messageBytes, 1);
  return header;
}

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

/** Passes a call's bytes on uncopied, but never a part of a message, since a status may have to follow at any moment. */
export class FrameAligner {
  readonly #held: Buffer[] = [];
  /** Of the present message: how much of its header has come, its length, and how much of that is still to come. */
  #headerRead = 0;
  #length = 0;
  #left = 0;

  constructor(
    private readonly maxMessageBytes: number,
    private readonly onFrames: (bytes: Buffer) => void,
  ) {}

  get isInMessage(): boolean {
    return this.#headerRead > 0;
  }

  /** Returns why the stream cannot be read, if it cannot. */
  add(chunk: Buffer): VoltError | undefined {
    let whole = 0;
    for (let at = 0; at < chunk.length; ) {
      if (this.#headerRead < headerBytes) {
        const byte = chunk[at++] as number;
        if (this.#headerRead++ === 0 && byte !== 0) return compressedAnswer;
        this.#length = this.#headerRead === 1 ? 0 : 256 * this.#length + byte;
        if (this.#headerRead < headerBytes) continue;
        if (this.#length > this.maxMessageBytes) return tooLarge(this.#length, this.maxMessageBytes);
        this.#left = this.#length;
      }
      const taken = Math.min(this.#left, chunk.length - at);
      at += taken;
      this.#left -= taken;
      if (this.#left > 0) break;
      this.#headerRead = 0;
      whole = at;
    }
    if (whole > 0) {
      if (this.#held.length > 0) for (const piece of this.#held.splice(0)) this.onFrames(piece);
      this.onFrames(whole === chunk.length ? chunk : chunk.subarray(0, whole));
    }
    if (whole < chunk.length) this.#held.push(chunk.subarray(whole));
    return undefined;
  }
}
