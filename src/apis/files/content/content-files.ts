import { randomUUID } from "node:crypto";
import { rename, rm } from "node:fs/promises";
import { dirname, join } from "node:path";
import type { Logger } from "pino";
import { CoalescingTask } from "../../../base/async/coalescing-task.js";
import { collect } from "../../../base/async/collect.js";
import { KeyedCounter } from "../../../base/async/keyed-counter.js";
import { systemCode } from "../../../base/errors.js";
import { makeDirectory, syncDirectory } from "../../../base/fs/disk.js";
import type { Tree } from "../../../core/resources/tree.js";
import type { Store } from "../../../core/store/store.js";
import type { Transaction } from "../../../core/store/transaction.js";
import { Checksums } from "./checksums.js";
import {
  appendFiles,
  fileNameOf,
  type HolderChange,
  indexContent,
  referenceCounts,
  sweepCandidates,
} from "./records.js";

const sweepBatchSize = 64;

export function contentPath(directory: string, name: string): string {
  return join(directory, name.slice(0, 2), name);
}

/** The folder of content files. It counts the references to each file, and removes those that have none. */
export class ContentFiles {
  readonly sweep: CoalescingTask;
  /** Files that are being renamed or opened, which the sweep must skip. "" stands for all files. */
  readonly #pins = new KeyedCounter();
  /** Subfolders whose own entries are known to be on disk. */
  readonly #durableFolders = new Set<string>();

  private constructor(
    readonly directory: string,
    private readonly store: Store,
    log: Logger,
  ) {
    this.sweep = new CoalescingTask((signal) => this.#sweepUnused(signal), log, "unused content could not be removed");
  }

  static async open(directory: string, store: Store, tree: Tree, log: Logger): Promise<ContentFiles> {
    await rm(join(directory, "tmp"), { recursive: true, force: true });
    await makeDirectory(join(directory, "tmp"));
    const files = new ContentFiles(directory, store, log);
    tree.onChange((tx, change) => files.count(tx, change));
    files.sweep.start();
    return files;
  }

  pathOf(name: string): string {
    return contentPath(this.directory, name);
  }

  /** What is left here is removed at the next start. */
  temporaryPath(): string {
    return join(this.directory, "tmp", randomUUID());
  }

  /** Protects a file from the sweep until the returned function is called. */
  pin(name: string): () => void {
    const release = this.#pins.add(name);
    return () => {
      release();
      if (this.#pins.of(name) === 0) this.sweep.startIf(() => this.store.get(sweepCandidates, name) !== undefined);
    };
  }

  /** As `pin`, for every file. */
  pinAll(): () => void {
    const unpin = this.pin("");
    return () => {
      unpin();
      this.sweep.start();
    };
  }

  /** Makes pinned files' folders. If no resource then references a file, it is swept, even after a crash. */
  async prepare(...names: string[]): Promise<void> {
    if (names.length === 0) return;
    const folders = new Set(names.map((name) => dirname(this.pathOf(name))));
    await Promise.all([
      ...[...folders].map((folder) => this.#makeFolder(folder)),
      this.store.write((tx) => {
        for (const name of names) tx.put(sweepCandidates, name, 0);
      }),
    ]);
  }

  close(): Promise<void> {
    return this.sweep.close();
  }

  async #makeFolder(path: string): Promise<void> {
    if (this.#durableFolders.has(path)) return;
    await makeDirectory(path);
    // Another upload may have made this folder and not synced its entry yet.
    await syncDirectory(this.directory);
    this.#durableFolders.add(path);
  }

  count(tx: Transaction, change: HolderChange): void {
    indexContent(tx, change);
    const [lost, gained] = [change.before?.content, change.after?.content].map((each) => each && fileNameOf(each));
    if (gained) {
      tx.increment(referenceCounts, gained);
      tx.delete(sweepCandidates, gained);
    }
    if (!lost) return;
    const left = (tx.get(referenceCounts, lost) ?? 1) - 1;
    if (left > 0) tx.put(referenceCounts, lost, left);
    else {
      tx.delete(referenceCounts, lost);
      tx.put(sweepCandidates, lost, 0);
      tx.afterCommit(this.sweep.start);
    }
  }

  async #sweepUnused(signal: AbortSignal): Promise<void> {
    for (let after: string | undefined; !signal.aborted; ) {
      const batch = await collect(this.store.scan(sweepCandidates, { prefix: "", after, limit: sweepBatchSize }));
      if (batch.length === 0) return;
      after = batch.at(-1)?.[0];
      const discarded: string[] = [];
      try {
        // In a transaction, so that an upload of the same content comes wholly before or after.
        await this.store.write(async (tx) => {
          for (const [name] of batch) await this.#discardIfUnused(tx, name, discarded);
          // Or a loss of power could bring back a file that nothing would sweep again.
          if (discarded.length > 0) await syncDirectory(join(this.directory, "tmp"));
        });
      } finally {
        // Unlinking a large file is slow, so it happens after the transaction, where it blocks no writer.
        for (const path of discarded) await rm(path, { force: true });
      }
    }
  }

  async #discardIfUnused(tx: Transaction, name: string, discarded: string[]): Promise<void> {
    if (this.#pins.of(name) > 0 || this.#pins.of("") > 0) return;
    // This commit may still fail, so a reference counts until its removal is on disk.
    const stored = this.store.get(referenceCounts, name);
    const pending = tx.get(referenceCounts, name);
    if (stored !== pending) return tx.afterCommit(this.sweep.start);
    if (stored === undefined) {
      const path = this.temporaryPath();
      await rename(this.pathOf(name), path).catch((error: unknown) => {
        if (systemCode(error) !== "ENOENT") throw error;
      });
      discarded.push(path);
      tx.delete(appendFiles, name);
      Checksums.delete(tx, name);
    }
    tx.delete(sweepCandidates, name);
  }
}
