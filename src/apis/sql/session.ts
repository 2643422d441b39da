import { onAbort, untilAborted, within } from "../../base/async/abort.js";
import { Code, VoltError } from "../../base/errors.js";
import { type Limits, maxTimerMs } from "../../base/limits.js";
import { diskFull } from "../../core/store/reserve.js";
import type { Call } from "../../rpc/route.js";
import type { OpenDatabase } from "./database-files.js";
import { tooLargeForMemory } from "./encrypted/memory-folder.js";
import type { WorkingCopy } from "./encrypted/working-copies.js";
import type { SqlParts } from "./parts.js";
import type { DatabaseRecord } from "./records.js";
import { databaseFull } from "./runner/failures.js";
import type { Operations } from "./runner/operations.js";
import type { RunnerProcess } from "./runner-process.js";
import type { Target } from "./target.js";
import { trimLog } from "./trim-log.js";

/** SQLite needs a few pages to change anything, also to delete. Growth is checked exactly at the commit. */
const slackBytes = 64 * 1024;
const reserveCheckMs = 25;

function tooLong(what: string, limits: Limits, name: keyof Limits): VoltError {
  return new VoltError(Code.DeadlineExceeded, `${what}: ${name} is ${limits[name]}`);
}

interface WriteLock {
  readonly record: DatabaseRecord;
  release(): void;
}

/** One call's use of a database: its runner, its time limits, and its write lock if it has one. */
export class SqlSession {
  #leftMs = 0;
  #lateError: VoltError | undefined;
  #fullError: VoltError | undefined;
  #isCommitting = false;
  #deadline: NodeJS.Timeout | undefined;
  readonly #startMs = performance.now();

  private constructor(
    private readonly parts: SqlParts,
    private readonly call: Call,
    private readonly target: Target,
    readonly runner: RunnerProcess,
    private readonly lock: WriteLock | undefined,
    private readonly copy: WorkingCopy | undefined,
  ) {}

  /** Runs `work`, and rolls back whatever it has not committed. With `writes`, a write transaction is open from the start. */
  static async run<T>(
    parts: SqlParts,
    call: Call,
    target: Target,
    writes: boolean,
    work: (session: SqlSession) => Promise<T>,
  ): Promise<T> {
    const { files, runners, wireCopies } = parts;
    if (writes) target.hold("write");
    // A lock always comes before a runner, so that writers who wait do not take the readers' processes.
    const release = writes ? await files.lock(target.sourceId, call.signal) : undefined;
    let writtenPath: string | undefined;
    try {
      const lock = release && { record: await files.toWrite(target.sourceId), release };
      const wire = target.isWire ? await wireCopies.update(call, target.sourceId) : undefined;
      return await runners.with(call.caller, call.signal, async (runner) => {
        const { path, copy, close }: OpenDatabase = wire
          ? { ...wire, close() {} }
          : await files.open(target.sourceId, writes);
        if (writes) writtenPath = path;
        return new SqlSession(parts, call, target, runner, lock, copy)
          .#serve(path, wire?.tableName, work)
          .finally(close);
      });
    } finally {
      release?.();
      if (writtenPath) void trimLog(parts, call.caller, target.sourceId, writtenPath);
    }
  }

  /** Starts the clock for a statement. A timeout of 0 is the node's limit. */
  allow(timeoutMs: number, name: "maxSqlMs" | "maxSqlCallMs" = "maxSqlMs"): void {
    const { limits } = this.parts;
    const isOwn = timeoutMs > 0 && (timeoutMs < limits[name] || this.call.caller.isOwner);
    this.#leftMs = isOwn ? timeoutMs : limits[name];
    this.#lateError = isOwn
      ? new VoltError(Code.DeadlineExceeded, `the statement took longer than its timeout of ${timeoutMs} ms`)
      : tooLong("the statement took too long", limits, name);
    const callLeftMs = Math.max(
      limits.maxSqlCallMs - (performance.now() - this.#startMs),
      isOwn && this.call.caller.isOwner ? 2 * timeoutMs : 0,
    );
    clearTimeout(this.#deadline);
    const giveUp = (): void => this.call.abort(tooLong("the call was open for too long", limits, "maxSqlCallMs"));
    this.#deadline = setTimeout(giveUp, Math.min(callLeftMs, maxTimerMs));
  }

  /** Has the runner do a part of the statement, in the time that is left. */
  async ask<Name extends keyof Operations>(
    name: Name,
    ...args: Parameters<Operations[Name]>
  ): Promise<Awaited<ReturnType<Operations[Name]>>> {
    this.call.signal.throwIfAborted();
    const startMs = performance.now();
    try {
      const result = await within(
        this.#leftMs,
        () => this.runner.kill(this.#lateError),
        this.runner.ask(name, ...args),
      );
      await this.copy?.saved;
      return result;
    } catch (error) {
      throw error instanceof VoltError && error.message.endsWith(databaseFull) ? (this.#fullError ?? diskFull) : error;
    } finally {
      this.#leftMs -= performance.now() - startMs;
    }
  }

  /** Waits for the caller, who must not keep a lock or a runner for long by doing nothing. */
  awaitCaller<T>(event: Promise<T>): Promise<T> {
    const { limits } = this.parts;
    const giveUp = (): void =>
      this.call.abort(
        tooLong("the caller left a statement or a transaction open, so it was rolled back", limits, "sqlIdleMs"),
      );
    return within(limits.sqlIdleMs, giveUp, untilAborted(this.call.signal, event));
  }

  /** Resolves when the transaction is on disk, and lets the next writer in. */
  async commit(): Promise<void> {
    const { store, tree } = this.parts;
    const { record, release } = this.lock as WriteLock;
    await (this.copy ? this.#commitCopy(this.copy) : this.#commitFile(record));
    release();
    const database = tree.get(store, this.target.sourceId);
    if (database) tree.touch(database, "database");
  }

  async #commitCopy(copy: WorkingCopy): Promise<void> {
    const { files, store, tree, quotas } = this.parts;
    const { owner } = tree.resolve(store, this.target.sourceId, "database_id");
    // The store would refuse it too, but the copy would then have to be loaded anew.
    if (!quotas.allows(store, owner, (await this.runner.ask("bytes")) - copy.record.bytes)) throw quotas.refusal(owner);
    this.call.signal.throwIfAborted();
    this.#isCommitting = true;
    await files.workingCopies.commit(copy, this.runner).finally(() => {
      this.#isCommitting = false;
    });
  }

  async #commitFile(record: DatabaseRecord): Promise<void> {
    const { files, log } = this.parts;
    const id = this.target.sourceId;
    const bytes = await this.runner.ask("bytes");
    if (bytes > record.bytes) await files.resize(id, { file: record.file, bytes }, false);
    // A commit that was cut off may have happened, and a size of 0 would hide the file.
    let bytesAfter = Math.max(record.bytes, 1);
    try {
      for (const hook of files.beforeCommit) await hook(record.file).catch(() => {});
      this.call.signal.throwIfAborted();
      this.#isCommitting = true;
      bytesAfter = await this.runner.ask("commit");
    } finally {
      this.#isCommitting = false;
      // The outcome stands, and the next write records the size again.
      await files
        .resize(id, { file: record.file, bytes: bytesAfter }, true)
        .catch((error: unknown) => log.warn({ err: error, databaseId: id }, "a database's size was not recorded"));
    }
  }

  async #serve<T>(
    path: string,
    wireTableName: string | undefined,
    work: (session: SqlSession) => Promise<T>,
  ): Promise<T> {
    const { runner, call } = this;
    const stopListening = onAbort(call.signal, () => {
      if (runner.isBusy && !this.#isCommitting) runner.kill(call.signal.reason);
    });
    const watch = this.lock && this.#watchReserve();
    try {
      await runner.ask("open", path, wireTableName);
      if (this.lock) await runner.ask("begin", this.#roomBytes());
      this.allow(0);
      return await work(this);
    } finally {
      stopListening();
      clearInterval(watch);
      clearTimeout(this.#deadline);
    }
  }

  /** Changing pages does not grow the file, but does grow its log. A small part of the reserve lets rows be deleted. */
  #watchReserve(): NodeJS.Timeout {
    const { reserve } = this.parts.store.database;
    const { spareBytes, marginBytes } = reserve.measure();
    const leastBytes = Math.min(0, spareBytes - marginBytes / 4);
    return setInterval(() => reserve.measure().spareBytes < leastBytes && this.call.abort(diskFull), reserveCheckMs);
  }

  #roomBytes(): number {
    const { store, tree, quotas, files, limits } = this.parts;
    const { owner } = tree.resolve(store, this.target.sourceId, "database_id");
    const inQuota = (quotas.maxBytesOf(owner) ?? Number.POSITIVE_INFINITY) - quotas.usedBytesOf(store, owner);
    // A page is written twice: to the log, and then to the file.
    const onDisk = files.spareBytes / 2;
    this.#fullError = inQuota < onDisk ? quotas.refusal(owner) : diskFull;
    const roomBytes = Math.min(Math.max(0, inQuota) + slackBytes, onDisk);
    const inMemory = this.copy ? Math.max(0, limits.maxEncryptedSqlBytes - this.copy.record.bytes) : roomBytes;
    if (inMemory < roomBytes) this.#fullError = tooLargeForMemory("the encrypted database", limits);
    return Math.min(roomBytes, inMemory);
  }
}
