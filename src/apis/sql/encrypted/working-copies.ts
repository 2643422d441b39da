// The SQLite library cannot encrypt. So an encrypted database is kept in the store, as one record for each page, and
// SQLite works on a copy in memory. A commit counts once the pages that it changed are in the store.

import { existsSync } from "node:fs";
import { open } from "node:fs/promises";
import { KeyedMutex } from "../../../base/async/keyed-mutex.js";
import { Code, hasCode, notFound, unavailable } from "../../../base/errors.js";
import { writeAt } from "../../../base/fs/positioned-io.js";
import { keyOf, lastPart } from "../../../core/store/table.js";
import type { Transaction } from "../../../core/store/transaction.js";
import type { Given } from "../needs.js";
import { type DatabaseRecord, databasePages, databaseRecords, pageKey } from "../records.js";
import type { RunnerProcess } from "../runner-process.js";
import { pageBytes, workingCopyEnding } from "../sqlite.js";
import type { TemporaryFile } from "../temporary-file.js";
import type { MemoryFolder } from "./memory-folder.js";
import { type LoggedCommit, type LogPosition, nextCommit } from "./write-ahead-log.js";

export interface WorkingCopy {
  readonly databaseId: string;
  readonly file: TemporaryFile;
  /** The record whose data it has. */
  record: DatabaseRecord;
  logPosition?: LogPosition;
  /** What was read from it may be shown once this resolves. It rejects for good if a commit did not reach the store. */
  saved: Promise<void>;
  users: number;
  idleTimer?: NodeJS.Timeout;
}

const pagesPerWrite = 256;
const spoiled = unavailable("a write to the database has failed, so it is being loaded anew; try again");

/** Writes a database's pages into an empty file. */
export async function writePages(
  path: string,
  pages: AsyncIterable<[string, Uint8Array]>,
  bytes: number,
): Promise<void> {
  const handle = await open(path, "r+");
  let run: Uint8Array[] = [];
  let first = 1;
  const flush = (): Promise<void> => writeAt(handle, (first - 1) * pageBytes, run);
  try {
    for await (const [key, page] of pages) {
      const number = Number(lastPart(key));
      if (number !== first + run.length || run.length === pagesPerWrite) {
        await flush();
        first = number;
        run = [];
      }
      run.push(page);
    }
    await flush();
    await handle.truncate(bytes);
  } finally {
    await handle.close();
  }
}

/** The working copies of encrypted databases. An idle one is kept for `sqlKeepMs`, while there is room. */
export class WorkingCopies {
  /** By the database's id. */
  readonly #copies = new Map<string, WorkingCopy>();
  readonly #loading = new KeyedMutex();

  constructor(
    private readonly parts: Given,
    private readonly memory: MemoryFolder,
  ) {}

  /** Call `release` when done. */
  acquire(databaseId: string): Promise<WorkingCopy> {
    return this.#loading.with(databaseId, async () => {
      let copy = this.#copies.get(databaseId);
      if (copy && !(this.#isCurrent(copy) && existsSync(copy.file.path))) this.#drop(copy);
      copy = this.#copies.get(databaseId) ?? (await this.#load(databaseId));
      clearTimeout(copy.idleTimer);
      copy.users++;
      this.#copies.set(databaseId, copy);
      this.#makeRoom();
      return copy;
    });
  }

  release(copy: WorkingCopy): void {
    if (--copy.users > 0) return;
    if (this.#copies.get(copy.databaseId) !== copy) this.#drop(copy);
    else copy.idleTimer = setTimeout(() => this.#drop(copy), this.parts.limits.sqlKeepMs);
  }

  /** Has the runner commit, and resolves when that is in the store. The caller holds the database's write lock. */
  async commit(copy: WorkingCopy, runner: RunnerProcess): Promise<void> {
    let isUnchanged = false;
    const saving = (async (): Promise<void> => {
      await copy.saved;
      await runner.ask("commit").catch((error: unknown) => {
        // A deferred constraint, which must not fail the readers too.
        isUnchanged = runner.isAlive && hasCode(error, Code.FailedPrecondition);
        throw error;
      });
      const commit = await nextCommit(copy.file.path, copy.logPosition);
      if (commit) await this.parts.store.write((tx) => this.#store(tx, copy, commit));
    })();
    copy.saved = saving.catch(() => {
      if (isUnchanged) return;
      this.#drop(copy);
      throw spoiled;
    });
    copy.saved.catch(() => {});
    return saving;
  }

  /** Drops the copies of deleted databases. */
  dropStale(): void {
    for (const copy of this.#copies.values()) if (copy.users === 0 && !this.#isCurrent(copy)) this.#drop(copy);
  }

  close(): void {
    for (const copy of this.#copies.values()) this.#drop(copy);
  }

  #store(tx: Transaction, copy: WorkingCopy, { pages, pageCount, next }: LoggedCommit): void {
    const { tree, quotas } = this.parts;
    const { databaseId, record: before } = copy;
    const stored = tx.get(databaseRecords, databaseId);
    if (stored?.file !== before.file) throw notFound("the database has been deleted");
    // A commit whose sync failed can be on disk all the same.
    if (!isSame(stored, before)) throw spoiled;
    const bytes = pageCount * pageBytes;
    const after = { file: before.file, bytes, encrypted: { commits: (before.encrypted?.commits ?? 0) + 1 } };
    quotas.charge(tx, tree.resolve(tx, databaseId, "database_id").owner, bytes - before.bytes);
    for (const [number, page] of pages)
      if (number <= pageCount) tx.put(databasePages, pageKey(before.file, number), page);
    for (let number = before.bytes / pageBytes; number > pageCount; number--)
      tx.delete(databasePages, pageKey(before.file, number));
    tx.put(databaseRecords, databaseId, after);
    tx.afterCommit(() => Object.assign(copy, { record: after, logPosition: next }));
  }

  async #load(databaseId: string): Promise<WorkingCopy> {
    const file = await this.memory.newFile(workingCopyEnding);
    try {
      return await this.parts.store.withSnapshot(async (reader) => {
        const record = reader.get(databaseRecords, databaseId);
        if (!record?.encrypted) throw notFound("the database has been deleted");
        await writePages(file.path, reader.scan(databasePages, { prefix: keyOf(record.file, "") }), record.bytes);
        return { databaseId, file, record, saved: Promise.resolve(), users: 0 };
      });
    } catch (error) {
      await file.remove();
      throw error;
    }
  }

  #isCurrent({ databaseId, record }: WorkingCopy): boolean {
    return isSame(this.parts.store.get(databaseRecords, databaseId), record);
  }

  #makeRoom(): void {
    let bytes = [...this.#copies.values()].reduce((sum, { record }) => sum + record.bytes, 0);
    for (const copy of this.#copies.values()) {
      if (copy.users > 0 || bytes <= this.parts.limits.maxEncryptedSqlBytes) continue;
      bytes -= copy.record.bytes;
      this.#drop(copy);
    }
  }

  /** Its file stays until its last user has gone. */
  #drop(copy: WorkingCopy): void {
    clearTimeout(copy.idleTimer);
    if (this.#copies.get(copy.databaseId) === copy) this.#copies.delete(copy.databaseId);
    if (copy.users === 0)
      copy.file
        .remove()
        .catch((error: unknown) => this.parts.log.warn({ err: error }, "a working copy was not removed"));
  }
}

function isSame(a: DatabaseRecord | undefined, b: DatabaseRecord): boolean {
  return a?.file === b.file && a.encrypted?.commits === b.encrypted?.commits;
}
