import { createHash } from "node:crypto";
import { type FileHandle, open, rename, rm } from "node:fs/promises";
import { dirname } from "node:path";
import pLimit from "p-limit";
import { KeyedMutex } from "../../../base/async/keyed-mutex.js";
import { hexSha256 } from "../../../base/crypto/keys.js";
import { Code, systemCode, unavailable, VoltError } from "../../../base/errors.js";
import { syncDirectory } from "../../../base/fs/disk.js";
import type { Core } from "../../../core/core.js";
import type { Content } from "../../../core/resources/record.js";
import type { Reader } from "../../../core/store/table.js";
import type { Transaction } from "../../../core/store/transaction.js";
import { blockSizer } from "../../../rpc/block-size.js";
import type { ContentFiles } from "./content-files.js";
import { ContentWriter } from "./content-writer.js";
import { appendFiles, encryptedMark, expectedHashOf, fileNameOf } from "./records.js";
import { StoredFile } from "./stored-file.js";

interface Parts extends Pick<Core, "store" | "parameters" | "limits"> {}

/** Content in a temporary file, before it is renamed to its hash. */
export interface Staged {
  readonly file: StoredFile;
  readonly path: string;
}

/** Content that is in its place on disk, and that no resource may have yet. */
export interface Stored {
  readonly content: Content;
  readonly encrypted: boolean;
}

const smallFilesAtOnce = 16;

/** Reads and stores content, in files named by its SHA-256, so that equal content is kept once. */
export class ContentStore {
  /** Serializes renames to one name, so that a plain file cannot replace one that was just encrypted. */
  readonly #renames = new KeyedMutex();

  constructor(
    private readonly parts: Parts,
    readonly files: ContentFiles,
    readonly key: Buffer,
  ) {}

  get encrypts(): boolean {
    return this.parts.parameters.current.encryptFileStore;
  }

  /** Refuses a plain file once encryption is on. */
  requireEncryptedIfOn({ encrypted }: Pick<StoredFile, "encrypted">): void {
    if (this.encrypts && !encrypted)
      throw unavailable("encrypt_file_store was turned on during the upload; send it again");
  }

  /** Refuses to let a file grow into the volume's reserve. */
  requireRoom({ handle }: Pick<StoredFile, "handle">, bytes: number): void {
    this.parts.store.database.reserve.requireRoom(handle, bytes);
  }

  /** A new file, encrypted if encryption is on. */
  async create(path: string, name: string): Promise<StoredFile> {
    return StoredFile.start(await open(path, "wx+", 0o600), this.encrypts ? this.key : undefined, name);
  }

  /**
   * Syncs and renames the content, and then runs `attach`, which must give it to a resource.
   * If anything fails, the process too, no resource has changed and the bytes are swept.
   */
  async save<T>({ file, path }: Staged, { hash }: Content, attach: (tx: Transaction) => Promise<T>): Promise<T> {
    const unpin = this.files.pin(hash);
    try {
      await Promise.all([file.label(hash).then(() => file.handle.sync()), this.files.prepare(hash)]);
      await this.#place(file, path, hash);
      await syncDirectory(dirname(this.files.pathOf(hash)));
      return await this.parts.store.write((tx) => {
        this.requireEncryptedIfOn(file);
        return attach(tx);
      });
    } finally {
      unpin();
    }
  }

  /** As `save` for many small files, which share their commit and the syncs of their folders. `attach` opens its own transactions. */
  async saveSmall<T>(
    blocks: readonly Uint8Array[],
    attach: (stored: ReadonlyMap<Uint8Array, Stored>) => Promise<T>,
  ): Promise<T> {
    const hashes = new Map(blocks.map((block) => [block, hexSha256(block)]));
    const distinct = new Map([...hashes].map(([block, hash]) => [hash, block]));
    const unpins = [...distinct.keys()].map((hash) => this.files.pin(hash));
    const limit = pLimit(smallFilesAtOnce);
    const stored = new Map<string, Stored>();
    try {
      await this.files.prepare(...distinct.keys());
      // Every write must have ended before the files are unpinned.
      const ends = await Promise.allSettled(
        [...distinct].map(([hash, block]) => limit(async () => stored.set(hash, await this.#writeSmall(hash, block)))),
      );
      for (const end of ends) if (end.status === "rejected") throw end.reason;
      const folders = new Set([...distinct.keys()].map((hash) => dirname(this.files.pathOf(hash))));
      await Promise.all([...folders].map((folder) => limit(syncDirectory, folder)));
      return await attach(new Map([...hashes].map(([block, hash]) => [block, stored.get(hash) as Stored])));
    } finally {
      for (const unpin of unpins) unpin();
    }
  }

  async #writeSmall(hash: string, block: Uint8Array): Promise<Stored> {
    const path = this.files.temporaryPath();
    try {
      const file = await this.create(path, hash);
      try {
        this.requireRoom(file, block.length + 1);
        await file.write(0, block);
        await file.handle.sync();
      } finally {
        await file.handle.close();
      }
      await this.#place(file, path, hash);
      return { content: { hash, size: block.length }, encrypted: file.encrypted };
    } catch (error) {
      await rm(path, { force: true });
      throw error;
    }
  }

  #place(file: StoredFile, path: string, hash: string): Promise<void> {
    return this.#renames.with(hash, async () => {
      this.requireEncryptedIfOn(file);
      await rename(path, this.files.pathOf(hash));
    });
  }

  /** Call it in the same tick as the record was read, before a sweep can run. */
  async open(content: Content, flags: "r" | "r+" = "r"): Promise<StoredFile> {
    const name = fileNameOf(content);
    return openContent(this.parts.store, this.files.pathOf(name), this.key, content, flags).finally(
      this.files.pin(name),
    );
  }

  /** Throws on damage. A whole-file read throws before the last block, so it never yields all of a corrupt file. */
  async *blocks(file: StoredFile, content: Content, start = 0, end = content.size): AsyncIterable<Buffer> {
    const expected = expectedHashOf(content);
    const hash = expected && start === 0 && end === content.size ? createHash("sha256") : undefined;
    const sizeAfter = blockSizer(this.parts.limits.downloadBlockBytes);
    function readFrom(position: number): Promise<Buffer> | undefined {
      const length = Math.min(sizeAfter(position - start), end - position);
      if (length <= 0) return undefined;
      const reading = file
        .read(position, length)
        .then((block) => (block.length < length ? fail(content, "is damaged") : block));
      // The caller may have gone before it is awaited.
      reading.catch(() => {});
      return reading;
    }
    for (let position = start, next = readFrom(start); next; ) {
      const block = await next;
      position += block.length;
      // The disk works while this one is hashed and sent.
      next = readFrom(position);
      hash?.update(block);
      if (position === end && hash && hash.digest("hex") !== expected) fail(content, "does not match its hash");
      yield block;
    }
  }

  /** All of the content, from a file that is open only for this. */
  async *read(content: Content, signal: AbortSignal): AsyncIterable<Buffer> {
    const file = await this.open(content);
    try {
      for await (const block of this.blocks(file, content)) {
        signal.throwIfAborted();
        yield block;
      }
    } finally {
      await file.handle.close();
    }
  }

  /** Replaces a plain file with an encrypted copy. Open readers go on reading the old file. */
  async encrypt(content: Content, signal: AbortSignal): Promise<void> {
    const { hash } = content;
    await this.#renames.with(hash, async () => {
      const plain = await this.open(content);
      await plain.handle.close();
      if (plain.encrypted) return;
      const path = this.files.temporaryPath();
      const writer = new ContentWriter(await StoredFile.start(await open(path, "wx", 0o600), this.key, hash));
      try {
        this.requireRoom(writer.file, content.size);
        for await (const block of this.read(content, signal)) await writer.write(block);
        await writer.finish();
        await writer.file.handle.sync();
        await rename(path, this.files.pathOf(hash));
        await syncDirectory(dirname(this.files.pathOf(hash)));
      } finally {
        await writer.file.handle.close();
        await rm(path, { force: true });
      }
    });
  }
}

/** Opens the file of some content, plain or encrypted. */
export async function openContent(
  reader: Pick<Reader, "get">,
  path: string,
  key: Buffer,
  content: Content,
  flags: "r" | "r+",
): Promise<StoredFile> {
  const name = fileNameOf(content);
  let handle: FileHandle | undefined;
  try {
    const mustBeEncrypted = reader.get(encryptedMark, "all");
    const tail = content.file ? reader.get(appendFiles, name)?.tail : undefined;
    handle = await open(path, flags);
    // Encryption makes a file longer, so its length tells which it is.
    const looksPlain = content.file ? !tail : (await handle.stat()).size === content.size;
    if (looksPlain && !mustBeEncrypted) return new StoredFile(handle);
    return (await StoredFile.unlock(handle, key, name, tail)) ?? fail(content, "is damaged");
  } catch (error) {
    await handle?.close();
    return systemCode(error) === "ENOENT" ? fail(content, "is missing") : Promise.reject(error);
  }
}

function fail(content: Content, how: string): never {
  throw new VoltError(Code.DataLoss, `the stored content ${fileNameOf(content)} ${how}; upload the file again`);
}
