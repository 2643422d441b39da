import crc32c from "crc-32/crc32c.js";

/** One write, as LevelDB keeps it. A deletion has no value. */
export interface LevelEntry {
  readonly key: Buffer;
  readonly sequence: number;
  readonly value: Buffer | undefined;
}

/** CRC-32C, rotated and offset as LevelDB stores it. */
export function checksumOf(bytes: Uint8Array): number {
  return masked(crc32c.buf(bytes));
}

/** Gives the checksum of all the bytes that it has been given so far. */
export function runningChecksum(): (more: Uint8Array) => number {
  let crc = 0;
  return (more) => {
    crc = crc32c.buf(more, crc);
    return masked(crc);
  };
}

const masked = (crc: number): number => (((crc >>> 15) | (crc << 17)) + 0xa282ead8) >>> 0;

/** Reads LevelDB's numbers and strings. Past the end it throws a RangeError. */
export class ByteReader {
  #at = 0;

  constructor(private readonly bytes: Buffer) {}

  get hasMore(): boolean {
    return this.#at < this.bytes.length;
  }

  number(): number {
    let value = 0;
    for (let weight = 1; ; weight *= 128) {
      const byte = this.bytes.readUInt8(this.#at++);
      value += (byte & 127) * weight;
      if (byte < 128) return value;
    }
  }

  take(length = this.number()): Buffer {
    if (!(this.#at + length <= this.bytes.length)) throw new RangeError("a field is cut short");
    this.#at += length;
    return this.bytes.subarray(this.#at - length, this.#at);
  }
}
