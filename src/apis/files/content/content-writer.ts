import { createHash, type Hash } from "node:crypto";
import type { Content } from "../../../core/resources/record.js";
import { Checksums } from "./checksums.js";
import type { StoredFile, Tail } from "./stored-file.js";

/** Small blocks are joined up to this size, so that each does not cost a system call. */
const writeBytes = 256 * 1024;
const maxJoinedBlocks = 1024;

export interface ExistingContent {
  readonly size: number;
  readonly hash: Hash;
  readonly checksums: Checksums;
  /** The bytes after its last whole unit. */
  readonly rest: Uint8Array;
}

function noContent(): ExistingContent {
  return { size: 0, hash: createHash("sha256"), checksums: new Checksums(), rest: new Uint8Array() };
}

const syncAheadBytes = 16 * 2 ** 20;

/** Writes and hashes a stream of blocks. The next block arrives while the last is being written. */
export class ContentWriter {
  size: number;
  /** An encrypted file needs none. */
  readonly checksums: Checksums | undefined;
  readonly #hash: Hash;
  #gathered: Uint8Array[];
  #position: number;
  #writing: Promise<void> = Promise.resolve();
  #syncing: Promise<void> = Promise.resolve();
  #unsyncedBytes = 0;

  constructor(
    readonly file: StoredFile,
    { size, hash, checksums, rest }: ExistingContent = noContent(),
  ) {
    this.size = size;
    this.#hash = hash;
    this.checksums = file.encrypted ? undefined : checksums;
    this.#gathered = rest.length > 0 ? [rest] : [];
    this.#position = size - rest.length;
  }

  /** Resumes after the readable part of an interrupted upload, up to `maxBytes`. */
  static async resume(file: StoredFile, maxBytes: number, signal: AbortSignal): Promise<ContentWriter> {
    const { hash, checksums, rest } = noContent();
    let size = 0;
    for (let more = true; more; ) {
      signal.throwIfAborted();
      const block = await file.read(size, Math.min(writeBytes, maxBytes - size));
      const whole = block.length - (block.length % file.unitBytes);
      hash.update(block.subarray(0, whole));
      checksums.update(block.subarray(0, whole));
      size += whole;
      more = whole === writeBytes;
    }
    await file.truncate(size);
    return new ContentWriter(file, { size, hash, checksums, rest });
  }

  /** A copy of the running hash. */
  get hash(): Hash {
    return this.#hash.copy();
  }

  async write(block: Uint8Array): Promise<void> {
    this.#hash.update(block);
    this.checksums?.update(block);
    this.size += block.length;
    if (this.#gathered.push(block) >= maxJoinedBlocks || this.size - this.#position >= writeBytes)
      await this.#startWriting(this.file.unitBytes);
  }

  /** Writes every whole unit, and returns what is left over. */
  async flush(): Promise<Tail | undefined> {
    await this.#startWriting(this.file.unitBytes);
    await this.#writing;
    await this.#syncing;
    return this.file.tailOf(this.#position, Buffer.concat(this.#gathered));
  }

  /** Writes everything, though not yet durably. Nothing can follow. */
  async finish(): Promise<Content> {
    await this.#startWriting(1);
    await this.#writing;
    await this.#syncing;
    return { hash: this.#hash.digest("hex"), size: this.size };
  }

  async #startWriting(unitBytes: number): Promise<void> {
    await this.#writing;
    const bytes = this.#gathered.length === 1 ? (this.#gathered[0] as Uint8Array) : Buffer.concat(this.#gathered);
    const whole = bytes.length - (bytes.length % unitBytes);
    this.#gathered = whole < bytes.length ? [bytes.subarray(whole)] : [];
    this.#writing = this.file.write(this.#position, bytes.subarray(0, whole));
    // A failure is seen at the next await; until then it must not count as unhandled.
    this.#writing.catch(() => {});
    this.#position += whole;
    this.#unsyncedBytes += whole;
    if (this.#unsyncedBytes < syncAheadBytes) return;
    // So that the last sync has little left to do. Linux reports a failure only once, so this sync's error is kept.
    this.#unsyncedBytes = 0;
    this.#syncing = this.#syncing.then(() => this.file.handle.datasync());
    this.#syncing.catch(() => {});
  }
}
