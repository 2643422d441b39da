import { createHash, randomUUID } from "node:crypto";
import { type FileHandle, open, rename, rm } from "node:fs/promises";
import { dirname, join } from "node:path";
import type { Logger } from "pino";
import { Code, systemCode, VoltError } from "../errors.js";
import type { Content } from "../resources/record.js";
import type { Change, Tree } from "../resources/tree.js";
import { makeDirectory, syncDirectory } from "../store/disk.js";
import type { Store } from "../store/store.js";
import { collect, jsonTable } from "../store/table.js";
import type { Transaction } from "../store/transaction.js";
import { writeBlocks } from "./write-blocks.js";

/** How many resources have each hash as their content. */
const referenceCounts = jsonTable<number>("content-references");
/** Hashes whose file may have no resource. The sweep looks only at these, never at the whole folder. */
const suspects = jsonTable<0>("content-suspects");

const sweepBatchSize = 64;

/** File content on disk, named by its SHA-256, so that equal content is kept once. */
export class ContentStore {
  /** Hashes that are being put in place or opened, which the sweep must leave alone. */
  readonly #pins = new Map<string, number>();
  #sweeping: Promise<void> = Promise.resolve();
  #closed = false;

  private constructor(
    private readonly directory: string,
    private readonly store: Store,
    private readonly log: Logger,
  ) {}

  static async open(directory: string, store: Store, tree: Tree, log: Logger): Promise<ContentStore> {
    await rm(join(directory, "tmp"), { recursive: true, force: true });
    await makeDirectory(join(directory, "tmp"));
    const contents = new ContentStore(directory, store, log);
    tree.onChange((tx, change) => contents.#count(tx, change));
    contents.#sweep();
    return contents;
  }

  /**
   * Writes, syncs and renames the content, and then runs `attach`, which must give it to a resource.
   * If anything fails, the process too, no resource has changed and the bytes are swept.
   */
  async save(
    blocks: AsyncIterable<Uint8Array>,
    attach: (tx: Transaction, content: Content) => Promise<void>,
  ): Promise<void> {
    const temporary = this.#temporaryPath();
    const handle = await open(temporary, "wx", 0o600);
    try {
      const content = await writeBlocks(handle, blocks);
      await this.#pinned(content.hash, async () => {
        const path = this.#pathOf(content.hash);
        await Promise.all([
          handle.sync(),
          // Another upload may have made this folder and not synced its entry yet.
          makeDirectory(dirname(path)).then(() => syncDirectory(this.directory)),
          this.store.write((tx) => tx.put(suspects, content.hash, 0)),
        ]);
        await rename(temporary, path);
        await syncDirectory(dirname(path));
        await this.store.write((tx) => attach(tx, content));
      });
    } finally {
      await handle.close();
      await rm(temporary, { force: true });
    }
  }

  /**
   * The content in blocks. Start reading in the turn in which the record was read, before a sweep can run.
   * Damage is reported in place of the last block, so that no reader gets all of a wrong file.
   */
  async *read(content: Content, blockBytes: number): AsyncIterable<Buffer> {
    const handle = await this.#pinned(content.hash, () => this.#open(content));
    try {
      const hash = createHash("sha256");
      for (let position = 0; position < content.size; ) {
        const buffer = Buffer.allocUnsafe(Math.min(blockBytes, content.size - position));
        const { bytesRead } = await handle.read(buffer, 0, buffer.length, position);
        const block = buffer.subarray(0, bytesRead);
        hash.update(block);
        position += bytesRead;
        if (bytesRead === 0 || (position === content.size && hash.digest("hex") !== content.hash)) {
          throw damaged(content, "does not match its hash");
        }
        yield block;
      }
    } finally {
      await handle.close();
    }
  }

  close(): Promise<void> {
    this.#closed = true;
    return this.#sweeping;
  }

  async #open(content: Content): Promise<FileHandle> {
    try {
      return await open(this.#pathOf(content.hash), "r");
    } catch (error) {
      throw systemCode(error) === "ENOENT" ? damaged(content, "is missing") : error;
    }
  }

  async #pinned<T>(hash: string, work: () => Promise<T>): Promise<T> {
    this.#pins.set(hash, (this.#pins.get(hash) ?? 0) + 1);
    try {
      return await work();
    } finally {
      const left = (this.#pins.get(hash) ?? 1) - 1;
      if (left > 0) this.#pins.set(hash, left);
      else this.#pins.delete(hash);
      if (left === 0 && this.store.get(suspects, hash) !== undefined) this.#sweep();
    }
  }

  #count(tx: Transaction, { before, after }: Change): void {
    const [lost, gained] = [before?.content?.hash, after?.content?.hash];
    if (gained) {
      tx.increment(referenceCounts, gained);
      tx.delete(suspects, gained);
    }
    if (!lost) return;
    const left = (tx.get(referenceCounts, lost) ?? 1) - 1;
    if (left > 0) tx.put(referenceCounts, lost, left);
    else {
      tx.delete(referenceCounts, lost);
      tx.put(suspects, lost, 0);
      tx.afterCommit(this.#sweep);
    }
  }

  readonly #sweep = (): void => {
    this.#sweeping = this.#sweeping
      .then(() => this.#sweepSuspects())
      .catch((error: unknown) => this.log.warn({ err: error }, "unused content could not be removed"));
  };

  async #sweepSuspects(): Promise<void> {
    for (let after: string | undefined; !this.#closed; ) {
      const batch = await collect(this.store.scan(suspects, { prefix: "", after, limit: sweepBatchSize }));
      if (batch.length === 0) return;
      after = batch.at(-1)?.[0];
      const discarded: string[] = [];
      // In a transaction, so that an upload of the same content comes wholly before or after.
      await this.store.write(async (tx) => {
        for (const [hash] of batch) await this.#discardIfUnused(tx, hash, discarded);
      });
      // Unlinking a large file is slow, so it happens after the other writers have been let go.
      for (const path of discarded) await rm(path, { force: true });
    }
  }

  async #discardIfUnused(tx: Transaction, hash: string, discarded: string[]): Promise<void> {
    if (this.#pins.has(hash)) return;
    // This commit may still fail, so a reference counts until its removal is on disk.
    const [stored, pending] = [this.store.get(referenceCounts, hash), tx.get(referenceCounts, hash)];
    if (stored !== pending) return tx.afterCommit(this.#sweep);
    if (stored === undefined) {
      const path = this.#temporaryPath();
      await rename(this.#pathOf(hash), path).catch((error: unknown) => {
        if (systemCode(error) !== "ENOENT") throw error;
      });
      discarded.push(path);
    }
    tx.delete(suspects, hash);
  }

  #pathOf(hash: string): string {
    return join(this.directory, hash.slice(0, 2), hash);
  }

  #temporaryPath(): string {
    return join(this.directory, "tmp", randomUUID());
  }
}

function damaged({ hash }: Content, how: string): VoltError {
  return new VoltError(Code.DataLoss, `the stored content ${hash} ${how}; upload the file again`);
}
