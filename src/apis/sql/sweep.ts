import { existsSync } from "node:fs";
import { readdir, rm } from "node:fs/promises";
import { join } from "node:path";
import { CoalescingTask } from "../../base/async/coalescing-task.js";
import { collect } from "../../base/async/collect.js";
import { KeyedCounter } from "../../base/async/keyed-counter.js";
import { keyOf, raw } from "../../core/store/table.js";
import type { Given } from "./needs.js";
import { databasePages, databaseRecords } from "./records.js";

const fileIn = (name: string): string | undefined => /^[0-9a-f-]{36}/.exec(name)?.[0];
const pagesPerCommit = 1024;

/** Removes the files and pages of databases that were deleted or converted, and what a crash has left. */
export class DatabaseSweep {
  readonly task: CoalescingTask;
  /** The files that it had to leave the last time. "" stands for all. */
  readonly spared = new Set<string>();
  /** Whether its last run ended without a failure. */
  hasFinished = false;
  readonly #pins = new KeyedCounter();

  /** `releaseFiles` makes the processes with no work close theirs. */
  constructor(
    private readonly parts: Given,
    private readonly folder: string,
    private readonly releaseFiles: () => Promise<void>,
  ) {
    const run = async (): Promise<void> => {
      this.hasFinished = false;
      await this.#run();
      this.hasFinished = true;
    };
    this.task = new CoalescingTask(run, parts.log, "a deleted database's data could not be removed");
  }

  /** Keeps a file or its pages, or with "" every file, until the function that is returned is called. */
  pin(file: string): () => void {
    const release = this.#pins.add(file);
    return () => {
      release();
      if (this.spared.has(file)) this.task.start();
    };
  }

  async #run(): Promise<void> {
    const { store } = this.parts;
    const paged = (await this.#filesWithPages()).filter((file) => this.#pins.of(file) === 0);
    if (paged.length === 0 && !existsSync(this.folder)) return this.releaseFiles();
    // Once the transactions before it have ended, each file that is listed has its record, or never will.
    const names = await store.write(() => (existsSync(this.folder) ? readdir(this.folder) : []));
    const records = await collect(store.scan(databaseRecords, { prefix: "" }));
    const kept = new Set(records.map(([, { file }]) => file));
    const unused: string[] = [];
    this.spared.clear();
    for (const name of names) {
      const file = fileIn(name);
      if (!file || kept.has(file)) continue;
      const pinned = [file, ""].find((each) => this.#pins.of(each) > 0);
      if (pinned === undefined) unused.push(name);
      else this.spared.add(pinned);
    }
    const unusedPages = paged.filter((file) => !kept.has(file));
    if (unused.length + unusedPages.length > 0) await this.releaseFiles();
    for (const name of unused) await rm(join(this.folder, name), { force: true });
    for (const file of unusedPages) await this.#deletePages(file);
  }

  async #filesWithPages(): Promise<string[]> {
    const files: string[] = [];
    for (;;) {
      const after = files.length > 0 ? `${files.at(-1)}\x01` : undefined;
      const [first] = await collect(this.parts.store.scan(raw(databasePages), { prefix: "", after, limit: 1 }));
      if (!first) return files;
      files.push(first[0].split("\0")[0] as string);
    }
  }

  async #deletePages(file: string): Promise<void> {
    const { store } = this.parts;
    for (let after: string | undefined; ; ) {
      const batch = await collect(
        store.scan(raw(databasePages), { prefix: keyOf(file, ""), after, limit: pagesPerCommit }),
      );
      if (batch.length === 0) return;
      after = batch.at(-1)?.[0];
      await store.write((tx) => {
        for (const [key] of batch) tx.delete(databasePages, key);
      });
    }
  }
}
