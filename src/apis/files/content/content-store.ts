import { type FileHandle, open, rename, rm } from "node:fs/promises";
import { dirname } from "node:path";
import pLimit from "p-limit";
import { KeyedMutex } from "../../../base/async/keyed-mutex.js";
import { hexSha256 } from "../../../base/crypto/keys.js";
import { Code, hasCode, systemCode, unavailable } from "../../../base/errors.js";
import { syncDirectory } from "../../../base/fs/disk.js";
import type { Core } from "../../../core/core.js";
import type { Content } from "../../../core/resources/record.js";
import type { Reader } from "../../../core/store/table.js";
import type { Transaction } from "../../../core/store/transaction.js";
import { Checksums, spanBytes } from "./checksums.js";
import type { ContentFiles } from "./content-files.js";
import { ContentReader, lost } from "./content-reader.js";
import { ContentWriter } from "./content-writer.js";
import { appendFiles, encryptedMark, fileNameOf } from "./records.js";
import { StoredFile } from "./stored-file.js";

interface Parts extends Pick<Core, "store" | "parameters" | "limits" | "log"> {}

/** Content in a temporary file, before it is renamed to its hash. */
export interface Staged {
  readonly file: StoredFile;
  readonly path: string;
  readonly checksums: Checksums | undefined;
}

/** Content that is in its place on disk, and that no resource may have yet. */
export interface Stored {
  readonly content: Content;
  readonly encrypted: boolean;
}

const smallFilesAtOnce = 16;

/** Reads and stores content, in files named by its SHA-256, so that equal content is kept once. */
export class ContentStore {
  /** Since the node started. */
  damagedReads = 0;
  lastDamageMs = 0;
  readonly #reader: ContentReader;
  /** Serializes renames to one name, so that a plain file cannot replace one that was just encrypted. */
  readonly #renames = new KeyedMutex();

  constructor(
    private readonly parts: Parts,
    readonly files: ContentFiles,
    readonly key: Buffer,
  ) {
    this.#reader = new ContentReader(parts);
  }

  get encrypts(): boolean {
    const { encryptFileStore, encryptStore } = this.parts.parameters.current;
    return encryptFileStore || encryptStore;
  }

  /** Refuses a plain file once encryption is on. */
  requireEncryptedIfOn({ encrypted }: Pick<StoredFile, "encrypted">): void {
    if (this.encrypts && !encrypted)
      throw unavailable("encrypt_store or encrypt_file_store was turned on during the upload; send it again");
  }

  /** Refuses to let a file grow into the volume's reserve. */
  requireRoom({ handle }: Pick<StoredFile, "handle">, bytes: number): void {
    this.parts.store.database.reserve.requireRoom(handle, bytes);
  }

  /** A new file, encrypted if that is asked for or encryption is on. */
  async create(path: string, name: string, isSecret = false): Promise<StoredFile> {
    return StoredFile.start(await open(path, "wx+", 0o600), isSecret || this.encrypts ? this.key : undefined, name);
  }

  /**
   * Syncs and renames the content, and then runs `attach`, which must give it to a resource.
   * If anything fails, the process too, no resource has changed and the bytes are swept.
   */
  async save<T>(
    { file, path, checksums }: Staged,
    { hash }: Content,
    attach: (tx: Transaction) => Promise<T>,
  ): Promise<T> {
    const unpin = this.files.pin(hash);
    try {
      await Promise.all([file.label(hash).then(() => file.handle.sync()), this.files.prepare(hash)]);
      await this.#place(file, path, hash);
      await syncDirectory(dirname(this.files.pathOf(hash)));
      return await this.parts.store.write((tx) => {
        this.requireEncryptedIfOn(file);
        checksums?.save(tx, hash);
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
    return openContent(this.parts.store, this.files.pathOf(name), this.key, content, flags)
      .catch(this.#countIfDamage)
      .finally(this.files.pin(name));
  }

  /** Throws at the first block that is damaged. */
  async *blocks(file: StoredFile, content: Content, start = 0, end = content.size): AsyncIterable<Buffer> {
    try {
      yield* this.#reader.blocks(file, content, start, end);
    } catch (error) {
      this.#countIfDamage(error);
    }
  }

  /** The file of some content as it is on disk, verified. `held` is the longest content in it that must stay readable. */
  async *verifiedCopy(held: Content): AsyncIterable<Buffer> {
    const { store } = this.parts;
    const name = fileNameOf(held);
    // An append file may have grown, and the checksum or the segment that ends `held` may reach further.
    const size = (held.file && store.get(appendFiles, name)?.size) || held.size;
    const file = await this.open(held);
    try {
      const isVerifiable = file.encrypted || (size > spanBytes && Checksums.load(store, name, size - 1, size));
      const content = size > held.size && isVerifiable ? { hash: "", size, file: name } : held;
      if (!file.encrypted) return yield* this.blocks(file, content);
      for await (const block of file.sealedBlocks(name, content.size))
        yield block ?? this.#countIfDamage(lost(content, "is damaged"));
    } finally {
      await file.handle.close();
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

  readonly #countIfDamage = (error: unknown): never => {
    if (!hasCode(error, Code.DataLoss)) throw error;
    this.damagedReads++;
    this.lastDamageMs = Math.floor(this.parts.store.clock.now());
    this.parts.log.warn({ reason: error.message }, "a read has met damaged content");
    throw error;
  };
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
    const file = await StoredFile.unlock(handle, key, name, tail);
    if (!file) throw lost(content, "is damaged");
    return file;
  } catch (error) {
    await handle?.close();
    if (systemCode(error) === "EIO") throw lost(content, "cannot be read from the disk");
    throw systemCode(error) === "ENOENT" ? lost(content, "is missing") : error;
  }
}
