import type { FileHandle } from "node:fs/promises";
import { headerBytes, SegmentCipher, sealedSegmentBytes, segmentBytes } from "../../../base/crypto/segments.js";
import { readAt, writeAt } from "../../../base/fs/positioned-io.js";

/** The last, short segment of an encrypted append file. Rewriting it in the file could tear what was acknowledged. */
export interface Tail {
  readonly index: number;
  /** In base64. */
  readonly sealed: string;
}

const segmentsPerBlock = 4;

/** An open file, read and written by the positions of its content, whether or not that is encrypted. */
export class StoredFile {
  constructor(
    readonly handle: FileHandle,
    private readonly cipher?: SegmentCipher,
    private readonly tail?: Tail,
  ) {}

  /** Takes over an empty file, and with a key encrypts it. */
  static async start(handle: FileHandle, key: Buffer | undefined, name: string): Promise<StoredFile> {
    const file = new StoredFile(handle, key && new SegmentCipher(key));
    await file.label(name).catch(async (error: unknown) => {
      await handle.close();
      throw error;
    });
    return file;
  }

  /** Undefined unless the file was encrypted with this key, under this name. */
  static async unlock(handle: FileHandle, key: Buffer, name: string, tail?: Tail): Promise<StoredFile | undefined> {
    const cipher = SegmentCipher.fromHeader(key, await readAt(handle, 0, headerBytes), name);
    return cipher && new StoredFile(handle, cipher, tail);
  }

  get encrypted(): boolean {
    return this.cipher !== undefined;
  }

  /** Writes begin at multiples of this. */
  get unitBytes(): number {
    return this.cipher ? segmentBytes : 1;
  }

  /** Ties an encrypted file to its name. */
  async label(name: string): Promise<void> {
    if (this.cipher) await writeAt(this.handle, 0, [this.cipher.header(name)]);
  }

  /** Fewer bytes than were asked for mean that the file ends there, or is damaged from there. */
  async read(position: number, length: number): Promise<Buffer> {
    if (!this.cipher) return readAt(this.handle, position, length);
    const first = Math.floor(position / segmentBytes);
    const { pieces } = await this.#readSegments(this.cipher, first, Math.ceil((position + length) / segmentBytes));
    const skipped = position - first * segmentBytes;
    return Buffer.concat(pieces).subarray(skipped, skipped + length);
  }

  /** An encrypted file's own bytes, as far as they hold `size` bytes of content. Undefined stands for a damaged block. */
  async *sealedBlocks(name: string, size: number): AsyncIterable<Buffer | undefined> {
    const cipher = this.cipher as SegmentCipher;
    const count = Math.ceil(size / segmentBytes);
    yield cipher.header(name);
    for (let first = 0; first < count; first += segmentsPerBlock) {
      const end = Math.min(count, first + segmentsPerBlock);
      const { sealed, pieces } = await this.#readSegments(cipher, first, end);
      const opened = pieces.reduce((sum, { length }) => sum + length, first * segmentBytes);
      const inFile = Math.min(end, this.tail?.index ?? end) - first;
      yield opened < Math.min(size, end * segmentBytes) ? undefined : sealed.subarray(0, inFile * sealedSegmentBytes);
    }
  }

  /** The pieces end before the first segment that does not open. */
  async #readSegments(
    cipher: SegmentCipher,
    first: number,
    end: number,
  ): Promise<{ sealed: Buffer; pieces: Buffer[] }> {
    const { tail } = this;
    const sealed = await readAt(this.handle, diskPosition(first), (end - first) * sealedSegmentBytes);
    const pieces: Buffer[] = [];
    for (let index = first; index < end; index++) {
      const from = (index - first) * sealedSegmentBytes;
      const piece = cipher.open(
        index,
        index === tail?.index ? Buffer.from(tail.sealed, "base64") : sealed.subarray(from, from + sealedSegmentBytes),
      );
      if (piece) pieces.push(piece);
      if (piece?.length !== segmentBytes) break;
    }
    return { sealed, pieces };
  }

  write(position: number, bytes: Uint8Array): Promise<void> {
    const { cipher } = this;
    if (!cipher) return writeAt(this.handle, position, [bytes]);
    const first = position / segmentBytes;
    const pieces = Array.from({ length: Math.ceil(bytes.length / segmentBytes) }, (_, step) =>
      cipher.seal(first + step, bytes.subarray(step * segmentBytes, (step + 1) * segmentBytes)),
    );
    return writeAt(this.handle, diskPosition(first), pieces.flat());
  }

  /** Encrypts the bytes after the last whole unit, which are kept in the store and not in the file. */
  tailOf(position: number, bytes: Uint8Array): Tail | undefined {
    const index = position / segmentBytes;
    return this.cipher && { index, sealed: Buffer.concat(this.cipher.seal(index, bytes)).toString("base64") };
  }

  /** Truncates to `size` bytes of content, rounded down to whole units. */
  truncate(size: number): Promise<void> {
    return this.handle.truncate(this.cipher ? diskPosition(Math.floor(size / segmentBytes)) : size);
  }
}

function diskPosition(index: number): number {
  return headerBytes + index * sealedSegmentBytes;
}
