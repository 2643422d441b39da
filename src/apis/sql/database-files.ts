import { randomUUID } from "node:crypto";
import { existsSync, statSync } from "node:fs";
import { readdir, rm, writeFile } from "node:fs/promises";
import { join, resolve } from "node:path";
import { untilAborted } from "../../base/async/abort.js";
import { CoalescingTask } from "../../base/async/coalescing-task.js";
import { collect } from "../../base/async/collect.js";
import { KeyedMutex } from "../../base/async/keyed-mutex.js";
import { Code, failedPrecondition, notFound, VoltError } from "../../base/errors.js";
import { makeDirectory, syncDirectory } from "../../base/fs/disk.js";
import { isDatabase, Kind } from "../../base/kinds.js";
import { overLimit } from "../../base/limits.js";
import { addUsage } from "../../core/quotas.js";
import type { ResourceRecord } from "../../core/resources/record.js";
import type { Change } from "../../core/resources/tree.js";
import { diskFull } from "../../core/store/reserve.js";
import type { Reader } from "../../core/store/table.js";
import type { Transaction } from "../../core/store/transaction.js";
import { isAudited } from "./auditing.js";
import type { Given } from "./needs.js";
import { type DatabaseRecord, databaseRecords } from "./records.js";
import { Snapshot } from "./snapshot.js";

const fileName = /^[0-9a-f-]{36}/;
const copiedBytes = new WeakMap<Transaction, number>();

/** The folder `databases`, kept in step with the tree and the quotas. */
export class DatabaseFiles {
  readonly folder: string;
  /** Each runs before a database changes. A backup uses that to keep its moment. */
  readonly beforeCommit = new Set<(file: string) => Promise<unknown>>();
  /** Removes the files of deleted databases, and what a crash left. */
  readonly sweep: CoalescingTask;
  readonly #locks = new KeyedMutex();
  readonly #temporary = new Set<string>();

  /** `releaseFiles` makes the processes with no work close theirs. */
  constructor(
    private readonly parts: Given,
    private readonly releaseFiles: () => Promise<void>,
  ) {
    const { store, tree, log, folders } = parts;
    this.folder = resolve(folders.dataDir, "databases");
    this.sweep = new CoalescingTask(() => this.#sweep(), log, "a deleted database's file could not be removed");
    tree.onChange((tx, change) => this.#follow(tx, change), [Kind.sqliteDatabase]);
    tree.onMessage(
      ({ kinds }) => isDatabase(kinds),
      ({ id }, message) => Object.assign(message, { size: BigInt(store.get(databaseRecords, id)?.bytes ?? 0) }),
    );
  }

  pathOf(file: string): string {
    return join(this.folder, file);
  }

  /** Where to read a database. One that was never written is empty. */
  pathToRead(id: string): string {
    const record = this.parts.store.get(databaseRecords, id);
    return record?.bytes ? this.#requirePresent(record) : ":memory:";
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
    const { store } = this.parts;
    const record =
      store.get(databaseRecords, id) ??
      (await store.write((tx) => {
        this.#requireDatabase(tx, id);
        const made = { file: randomUUID(), bytes: 0 };
        tx.put(databaseRecords, id, made);
        return made;
      }));
    if (record.bytes > 0) this.#requirePresent(record);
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

  /** An empty file that no record names. It lasts until `remove`, or the node's next start. */
  async temporary(): Promise<{ readonly path: string; remove(): Promise<void> }> {
    const file = randomUUID();
    const path = this.pathOf(file);
    this.#temporary.add(file);
    await this.#create(file);
    const remove = async (): Promise<void> => {
      this.#temporary.delete(file);
      await Promise.all(["", "-wal", "-shm"].map((ending) => rm(path + ending, { force: true }))).catch(
        this.sweep.start,
      );
    };
    return { path, remove };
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
  #requirePresent({ file }: DatabaseRecord): string {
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
    if (before.owner === after?.owner) return;
    quotas.charge(tx, before.owner, -record.bytes);
    if (after) return quotas.charge(tx, after.owner, record.bytes);
    tx.delete(databaseRecords, before.id);
    tx.afterCommit(this.sweep.start);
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
    // The sweep waits for this transaction, and removes the file if that fails.
    this.sweep.start();
    const snapshot = await Snapshot.of(this.#requirePresent(original));
    await snapshot.writeTo(this.pathOf(file)).finally(() => snapshot.close());
    await syncDirectory(this.folder);
    tx.put(databaseRecords, copy.id, { file, bytes: original.bytes });
  }

  async #sweep(): Promise<void> {
    const { store } = this.parts;
    if (!existsSync(this.folder)) return;
    // Once the transactions before it have ended, each file that is listed has its record, or never will.
    const names = await store.write(() => readdir(this.folder));
    const records = await collect(store.scan(databaseRecords, { prefix: "" }));
    const kept = new Set([...records.map(([, { file }]) => file), ...this.#temporary]);
    const unused = names.filter((name) => fileName.test(name) && !kept.has(fileName.exec(name)?.[0] as string));
    if (unused.length === 0 || this.beforeCommit.size > 0) return;
    await this.releaseFiles();
    for (const name of unused) await rm(this.pathOf(name), { force: true });
  }
}
