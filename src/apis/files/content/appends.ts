import { createHash, type Hash, randomBytes } from "node:crypto";
import { dirname } from "node:path";
import { LRUCache } from "lru-cache";
import { CoalescingTask } from "../../../base/async/coalescing-task.js";
import { collect } from "../../../base/async/collect.js";
import { KeyedMutex } from "../../../base/async/keyed-mutex.js";
import { Code, hasCode, unavailable, VoltError } from "../../../base/errors.js";
import { syncDirectory } from "../../../base/fs/disk.js";
import type { Core } from "../../../core/core.js";
import type { Content, ResourceRecord } from "../../../core/resources/record.js";
import { keyOf, lastPart } from "../../../core/store/table.js";
import type { Transaction } from "../../../core/store/transaction.js";
import type { Appender } from "../location.js";
import { Checksums } from "./checksums.js";
import type { ContentStore } from "./content-store.js";
import { ContentWriter } from "./content-writer.js";
import { appendFiles, holders, referenceCounts } from "./records.js";

interface Parts extends Pick<Core, "store" | "tree" | "log"> {
  readonly contents: ContentStore;
}

export interface AppendCaller {
  readonly signal: AbortSignal;
  /** Called when another caller wants to append. */
  evict(): void;
  /** Runs in each commit. It refuses by throwing, or gives more changes to the resource. */
  amend(tx: Transaction, record: ResourceRecord): Partial<ResourceRecord>;
}

interface StoredAppender extends Appender {
  /** Throws once encryption is on, if the file is plain. */
  requireEncryptedIfOn(): void;
}

const newName = (): string => randomBytes(32).toString("hex");

/**
 * Appendable content. Only the committed length of an append file counts, so readers and copies see a prefix that
 * never changes. Each commit stores the running hash, so damaged bytes cannot later be hashed as if they were sound.
 * Callers see the hash once the writer has closed.
 */
export class Appends {
  readonly #locks = new KeyedMutex();
  /** Hash states by file name and size, so that a returning writer need not read the whole file again. */
  readonly #hashes = new LRUCache<string, { readonly hash: Hash; readonly checksums: Checksums | undefined }>({
    max: 1024,
  });
  /** Fills in the hashes that a crash, a lost right or a copy has left empty. */
  readonly #settling: CoalescingTask;

  constructor(private readonly parts: Parts) {
    this.#settling = new CoalescingTask(
      (signal) => this.#settleAll(signal),
      parts.log,
      "appended files could not be hashed",
    );
    parts.tree.onChange((tx, { before, after }) => {
      if (!before && after?.content?.hash === "") tx.afterCommit(this.#settling.start);
    });
    this.#settling.start();
  }

  async open(resourceId: string, truncate: boolean, caller: AppendCaller): Promise<StoredAppender> {
    const { store, tree } = this.parts;
    const releaseLock = await this.#locks.take(resourceId, caller.evict);
    return this.#open(resourceId, truncate, caller, () => {
      releaseLock();
      this.#settling.startIf(() => tree.get(store, resourceId)?.content?.hash === "");
    });
  }

  /**
   * An empty append, which gives the resource a hash, and an unshared file that matches the encryption setting.
   * It yields to any writer, whose append has the same effect.
   */
  async settle(resourceId: string, signal: AbortSignal): Promise<void> {
    if (this.#locks.isTaken(resourceId) || !this.parts.tree.get(this.parts.store, resourceId)?.content?.file) return;
    const releaseLock = await this.#locks.take(resourceId);
    try {
      const appender = await this.#open(resourceId, false, { signal, evict: () => {}, amend: () => ({}) }, releaseLock);
      await appender.save(true).finally(appender.close);
    } catch (error) {
      if (![Code.Aborted, Code.NotFound, Code.Unavailable].some((code) => hasCode(error, code))) throw error;
    }
  }

  close(): Promise<void> {
    return this.#settling.close();
  }

  /** `releaseLock` runs when the appender closes, or if it does not open. */
  async #open(
    resourceId: string,
    truncate: boolean,
    caller: AppendCaller,
    releaseLock: () => void,
  ): Promise<StoredAppender> {
    const { store, tree, contents } = this.parts;
    // After a failed commit, only another write shows the file's committed length.
    await store
      .write(() => {})
      .catch((error: unknown) => {
        releaseLock();
        throw error;
      });
    let known = tree.get(store, resourceId)?.content;
    const kept = truncate ? undefined : known;
    const inPlace = kept?.file !== undefined && this.#isOwnFile(kept.file, kept.size);
    const name = inPlace ? kept.file : newName();
    const run = kept?.run ?? `${kept?.hash ?? ""}.${randomBytes(8).toString("hex")}`;
    const unpin = contents.files.pin(name);
    const release = (): void => {
      releaseLock();
      unpin();
    };
    const opening = inPlace ? this.#reopen(kept, caller.signal) : this.#copy(kept, name, caller.signal);
    opening.catch(release);
    const writer = await opening;
    const { file } = writer;

    const save = async (last: boolean): Promise<void> => {
      const tail = await writer.flush();
      await file.handle.datasync();
      const hash = writer.hash.digest("hex");
      const hashes = last ? { hash } : { hash: "", runningHash: hash };
      const content: Content = { ...hashes, size: writer.size, file: name, run };
      await store.write(async (tx) => {
        const record = tree.resolve(tx, resourceId, "resource_id");
        if (!isSame(record.content, known))
          throw new VoltError(Code.Aborted, "the file was replaced while you appended to it");
        // The copy would keep all of the growing file on disk, and be charged for only its beginning.
        if (record.content?.hash && record.content.file === name && tx.get(referenceCounts, name) !== 1)
          throw unavailable("the file was copied as you began to append to it; try again");
        contents.requireEncryptedIfOn(file);
        tx.put(appendFiles, name, { size: content.size, tail });
        writer.checksums?.save(tx, name);
        await tree.update(tx, record, { ...caller.amend(tx, record), content });
      });
      known = content;
      if (last)
        this.#hashes.set(keyOf(name, String(content.size)), { hash: writer.hash, checksums: writer.checksums?.copy() });
    };
    const close = (): Promise<void> => file.handle.close().finally(release);
    return {
      get size() {
        return writer.size;
      },
      async write(block) {
        contents.requireRoom(file, block.length);
        await writer.write(block);
      },
      requireEncryptedIfOn: () => contents.requireEncryptedIfOn(file),
      save,
      close,
    };
  }

  /** Whether only this resource uses the append file, and the file matches the encryption setting. */
  #isOwnFile(name: string, size: number): boolean {
    const { store, contents } = this.parts;
    const state = store.get(appendFiles, name);
    return store.get(referenceCounts, name) === 1 && state?.size === size && Boolean(state.tail || !contents.encrypts);
  }

  async #reopen(content: Content, signal: AbortSignal): Promise<ContentWriter> {
    const { contents } = this.parts;
    const { size } = content;
    const file = await contents.open(content, "r+");
    try {
      const remembered = this.#hashes.get(keyOf(content.file ?? "", String(size)));
      const hash = remembered?.hash.copy() ?? createHash("sha256");
      const checksums = remembered?.checksums?.copy() ?? new Checksums();
      const restStart = size - (size % file.unitBytes);
      for await (const block of remembered ? [] : contents.blocks(file, content)) {
        signal.throwIfAborted();
        hash.update(block);
        checksums.update(block);
      }
      // From one byte earlier, so that a file that was cut short is noticed, and not padded with zeros below.
      const readStart = Math.max(0, restStart - 1);
      const rest = Buffer.concat(await collect(contents.blocks(file, content, readStart))).subarray(
        restStart - readStart,
      );
      await file.truncate(size);
      return new ContentWriter(file, { size, hash, checksums, rest });
    } catch (error) {
      await file.handle.close();
      throw error;
    }
  }

  async #copy(content: Content | undefined, name: string, signal: AbortSignal): Promise<ContentWriter> {
    const { contents } = this.parts;
    const source = content && (await contents.open(content));
    let writer: ContentWriter | undefined;
    try {
      await contents.files.prepare(name);
      writer = new ContentWriter(await contents.create(contents.files.pathOf(name), name));
      contents.requireRoom(writer.file, content?.size ?? 0);
      await syncDirectory(dirname(contents.files.pathOf(name)));
      for await (const block of source ? contents.blocks(source, content) : []) {
        signal.throwIfAborted();
        await writer.write(block);
      }
      return writer;
    } catch (error) {
      await writer?.file.handle.close();
      throw error;
    } finally {
      await source?.handle.close();
    }
  }

  async #settleAll(signal: AbortSignal): Promise<void> {
    const { store, tree, log } = this.parts;
    for (const [key] of await collect(store.scan(holders, { prefix: keyOf("", "") }))) {
      signal.throwIfAborted();
      const resourceId = lastPart(key);
      if (tree.get(store, resourceId)?.content?.hash !== "") continue;
      await this.settle(resourceId, signal).catch((error: unknown) => {
        signal.throwIfAborted();
        log.warn({ err: error, resourceId }, "an appended file could not be hashed");
      });
    }
  }
}

function isSame(a: Content | undefined, b: Content | undefined): boolean {
  return a?.hash === b?.hash && a?.file === b?.file && a?.size === b?.size;
}
