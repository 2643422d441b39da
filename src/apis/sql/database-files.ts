import { randomUUID } from "node:crypto";
import { statSync } from "node:fs";
import { writeFile } from "node:fs/promises";
import { join, resolve } from "node:path";
import { untilAborted } from "../../base/async/abort.js";
import { KeyedMutex } from "../../base/async/keyed-mutex.js";
import { Code, failedPrecondition, notFound, unavailable, VoltError } from "../../base/errors.js";
import { makeDirectory, syncDirectory } from "../../base/fs/disk.js";
import { isDatabase, Kind } from "../../base/kinds.js";
import { overLimit } from "../../base/limits.js";
import { addUsage } from "../../core/quotas.js";
import type { ResourceRecord } from "../../core/resources/record.js";
import type { Change } from "../../core/resources/tree.js";
import { diskFull } from "../../core/store/reserve.js";
import type { Reader } from "../../core/store/table.js";
import { keyOf, lastPart, scanInBatches } from "../../core/store/table.js";
import type { Transaction } from "../../core/store/transaction.js";
import { isAudited } from "./auditing.js";
import { MemoryFolder } from "./encrypted/memory-folder.js";
import { WorkingCopies, type WorkingCopy } from "./encrypted/working-copies.js";
import type { Given } from "./needs.js";
import { type DatabaseRecord, databasePages, databaseRecords } from "./records.js";
import { Snapshot } from "./snapshot.js";
import { DatabaseSweep } from "./sweep.js";
import { removeWithLog, type TemporaryFile } from "./temporary-file.js";

/** A database that a runner may open, until `close`. */
export interface OpenDatabase {
  readonly path: string;
  /** Set if it is encrypted. */
  readonly copy?: WorkingCopy;
  close(): void;
}

const copiedBytes = new WeakMap<Transaction, number>();

/** The folder `databases`, kept in step with the tree and the quotas. */
export class DatabaseFiles {
  readonly folder: string;
  /** Each runs before a database changes. A backup uses that to keep its moment. */
  readonly beforeCommit = new Set<(file: string) => Promise<unknown>>();
  readonly sweep: DatabaseSweep;
  readonly memory: MemoryFolder;
  readonly workingCopies: WorkingCopies;
  readonly #locks = new KeyedMutex();
  /** For each temporary file on disk, the id of the resource whose data it has. */
  readonly #temporary = new Map<string, string>();

  /** `releaseFiles` makes the processes with no work close theirs. */
  constructor(
    private readonly parts: Given,
    releaseFiles: () => Promise<void>,
  ) {
    const { store, tree, folders } = parts;
    this.folder = resolve(folders.dataDir, "databases");
    this.memory = new MemoryFolder(folders.dataDir);
    this.workingCopies = new WorkingCopies(parts, this.memory);
    this.sweep = new DatabaseSweep(parts, this.folder, () => {
      this.workingCopies.dropStale();
      return releaseFiles();
    });
    tree.onChange((tx, change) => this.#follow(tx, change), [Kind.sqliteDatabase]);
    tree.onMessage(
      ({ kinds }) => isDatabase(kinds),
      ({ id }, message) => Object.assign(message, { size: BigInt(store.get(databaseRecords, id)?.bytes ?? 0) }),
    );
  }

  pathOf(file: string): string {
    return join(this.folder, file);
  }

  /** One that was never written is empty. A writer must have called `toWrite`. */
  async open(id: string, writes: boolean): Promise<OpenDatabase> {
    const record = this.parts.store.get(databaseRecords, id);
    if (!record && writes) throw notFound("the database has been deleted");
    if (!record || !(writes || record.bytes > 0)) return { path: ":memory:", close() {} };
    if (!record.encrypted)
      return {
        path: writes ? this.pathOf(record.file) : this.requirePresent(record),
        close: this.sweep.pin(record.file),
      };
    const copy = await this.workingCopies.acquire(id);
    return { path: copy.file.path, copy, close: () => this.workingCopies.release(copy) };
  }

  /** Waits for a database's other writers. The function that is returned releases the lock, and may be called twice. */
  async lock(id: string, signal: AbortSignal): Promise<() => void> {
    const taking = this.#locks.take(id);
    let release: (() => void) | undefined = await untilAborted(signal, taking).catch((error: unknown) => {
      void taking.then((giveBack) => giveBack());
      throw error;
    });
    return () => {
      release?.();
      release = undefined;
    };
  }

  /** Makes its file if it has none. The caller holds its write lock. */
  async toWrite(id: string): Promise<DatabaseRecord> {
    const { store, encryption } = this.parts;
    const record =
      store.get(databaseRecords, id) ??
      (await store.write((tx) => {
        const isEncrypted = encryption.covers(this.#requireDatabase(tx, id));
        const made: DatabaseRecord = {
          file: randomUUID(),
          bytes: 0,
          encrypted: isEncrypted ? { commits: 0 } : undefined,
        };
        tx.put(databaseRecords, id, made);
        return made;
      }));
    if (record.encrypted) return record;
    if (record.bytes > 0) this.requirePresent(record);
    else await this.#create(record.file);
    return record;
  }

  /** Records a database's size. Growth past its owner's quota is refused, unless it has already happened. */
  async resize(id: string, { file, bytes }: DatabaseRecord, isDone: boolean): Promise<void> {
    const { store, quotas } = this.parts;
    const present = store.get(databaseRecords, id);
    if (present?.file === file && present.bytes === bytes) return;
    await store.write((tx) => {
      const { owner } = this.#requireDatabase(tx, id);
      const before = tx.get(databaseRecords, id);
      if (before?.file !== file) throw notFound("the database has been deleted");
      (isDone ? addUsage : quotas.charge)(tx, owner, bytes - before.bytes);
      tx.put(databaseRecords, id, { file, bytes });
    });
  }

  /** How much the volume can take, above its reserve. */
  get spareBytes(): number {
    return Math.max(0, this.parts.store.database.reserve.measure().spareBytes);
  }

  /** An empty file for a resource's data, in memory if that is encrypted. It lasts until `remove`, or the node's next start. */
  async temporary(resourceId: string, isPlainAnyway = false): Promise<TemporaryFile> {
    if (!isPlainAnyway && this.isSecret(resourceId)) return this.memory.newFile();
    const file = randomUUID();
    const path = this.pathOf(file);
    const unpin = this.sweep.pin(file);
    const remove = async (): Promise<void> => {
      await removeWithLog(path).catch(this.sweep.task.start);
      this.#temporary.delete(file);
      unpin();
    };
    this.#temporary.set(file, resourceId);
    await this.#create(file).catch((error: unknown) => remove().then(() => Promise.reject(error)));
    return { path, isInMemory: false, remove };
  }

  isSecret(resourceId: string): boolean {
    const { store, tree, encryption } = this.parts;
    const resource = tree.get(store, resourceId);
    return resource ? encryption.covers(resource) : store.cipher.coversAll;
  }

  /** Sweeps, and tells whether a call or a backup still keeps a plain file that should be gone. */
  async hasPlainLeftovers(): Promise<boolean> {
    this.sweep.task.start();
    await this.sweep.task.settled();
    if (!this.sweep.hasFinished) throw unavailable("the plain file of a database could not be removed");
    return (
      [...this.#temporary.values()].some((id) => this.isSecret(id)) ||
      [...this.sweep.spared].some((file) => !this.#temporary.has(file))
    );
  }

  async close(): Promise<void> {
    await this.sweep.task.close();
    this.workingCopies.close();
    await this.memory.close();
  }

  async #create(file: string): Promise<void> {
    await makeDirectory(this.folder);
    await writeFile(this.pathOf(file), "", { flag: "a", mode: 0o600 });
    await syncDirectory(this.folder);
  }

  #requireDatabase(reader: Reader, id: string): ResourceRecord {
    const resource = this.parts.tree.get(reader, id);
    if (!resource || !isDatabase(resource.kinds)) throw notFound("the database has been deleted");
    return resource;
  }

  /** SQLite would make a new, empty one. */
  requirePresent({ file }: DatabaseRecord): string {
    if (statSync(this.pathOf(file), { throwIfNoEntry: false })?.size) return this.pathOf(file);
    throw new VoltError(Code.DataLoss, "the database's file is missing from the node; restore it from a backup");
  }

  async #follow(tx: Transaction, { before, after, source }: Change): Promise<void> {
    const { quotas } = this.parts;
    if (source && after) return this.#copy(tx, source, after);
    const record = before && tx.get(databaseRecords, before.id);
    if (!record) return;
    if (after && !isDatabase(after.kinds))
      throw failedPrecondition("resource.kind must stay that of a SQL database while it holds data");
    quotas.transfer(tx, before, after, record.bytes);
    if (after) return;
    tx.delete(databaseRecords, before.id);
    tx.afterCommit(this.sweep.task.start);
  }

  async #copy(tx: Transaction, source: ResourceRecord, copy: ResourceRecord): Promise<void> {
    const { quotas, limits, audit } = this.parts;
    const original = tx.get(databaseRecords, source.id);
    if (!original?.bytes) return;
    const total = (copiedBytes.get(tx) ?? 0) + original.bytes;
    copiedBytes.set(tx, total);
    if (total > limits.maxDatabaseCopyBytes)
      throw overLimit(
        "a database is too large to copy",
        limits,
        "maxDatabaseCopyBytes",
        "export and import its tables",
      );
    if (total > this.spareBytes) throw diskFull;
    quotas.charge(tx, copy.owner, original.bytes);
    if (isAudited(source, "read"))
      audit.record(
        tx,
        "database",
        { principal: copy.owner, sessionId: "", address: "" },
        `copied ${source.id} to ${copy.id}`,
      );
    const file = randomUUID();
    tx.put(databaseRecords, copy.id, { ...original, file });
    if (original.encrypted) {
      for await (const [key, page] of scanInBatches(tx, databasePages, keyOf(original.file, "")))
        tx.put(databasePages, keyOf(file, lastPart(key)), page);
      return;
    }
    // The sweep waits for this transaction, and removes the file if that fails.
    this.sweep.task.start();
    const snapshot = await Snapshot.of(this.requirePresent(original));
    await snapshot.writeTo(this.pathOf(file)).finally(() => snapshot.close());
    await syncDirectory(this.folder);
  }
}
