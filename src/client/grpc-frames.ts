import { Code, VoltError } from "../errors.js";

/** A byte that says whether the message is compressed, and four of length. */
const headerBytes = 5;

export function framed(message: Uint8Array): Buffer {
  const frame = Buffer.allocUnsafe(headerBytes + message.length);
  frame.writeUInt8(0);
  frame.writeUInt32BE(message.length, 1);
  frame.set(message, headerBytes);
  return frame;
}

/** Cuts a call's bytes into gRPC messages. */
export class MessageReader {
  #chunks: Buffer[] = [];
  #bytes = 0;
  /** How many must be there before it is worth looking again. */
  #neededBytes = headerBytes;

  constructor(
    private readonly maxMessageBytes: number,
    private readonly onMessage: (message: Buffer) => void,
  ) {}

  get isInMessage(): boolean {
    return this.#bytes > 0;
  }

  /** Returns why the stream cannot be read, if it cannot. */
  add(chunk: Buffer): VoltError | undefined {
    this.#chunks.push(chunk);
    this.#bytes += chunk.length;
    if (this.#bytes < this.#neededBytes) return undefined;
    let rest = this.#chunks.length === 1 ? chunk : Buffer.concat(this.#chunks);
    for (this.#neededBytes = headerBytes; rest.length >= headerBytes; this.#neededBytes = headerBytes) {
      const length = rest.readUInt32BE(1);
      if (rest[0] !== 0) return new VoltError(Code.Internal, "the answer is compressed, which was not asked for");
      if (length > this.maxMessageBytes)
        return new VoltError(
          Code.ResourceExhausted,
          `Received message larger than max (${length} vs ${this.maxMessageBytes})`,
        );
      this.#neededBytes += length;
      if (rest.length < this.#neededBytes) break;
      this.onMessage(rest.subarray(headerBytes, this.#neededBytes));
      rest = rest.subarray(this.#neededBytes);
    }
    [this.#chunks, this.#bytes] = [rest.length > 0 ? [rest] : [], rest.length];
    return undefined;
  }
}
