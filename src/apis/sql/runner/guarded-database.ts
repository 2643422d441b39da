import type { StatementSyncInstance } from "@photostructure/sqlite";
import { failedPrecondition, messageOf } from "../../../base/errors.js";
import type { Limits } from "../../../base/limits.js";
import type { Cell } from "../../../base/sql/cells.js";
import { busyTimeoutMs, type Connection, loadSqlite, pageBytes } from "../sqlite.js";
import { Authorizer } from "./authorizer.js";

export type Prepared = StatementSyncInstance;

export function quoteName(name: string): string {
  return `"${name.replaceAll('"', '""')}"`;
}

/** A connection for untrusted SQL. It can write only between `begin` and `commit`, whatever the authorizer saw. */
export class GuardedDatabase {
  readonly #authorizer = new Authorizer();

  private constructor(
    private readonly connection: Connection,
    readonly path: string,
  ) {
    connection.setAuthorizer(this.#authorizer.decide);
  }

  /** The path may be ":memory:". */
  static async open(path: string, limits: Limits): Promise<GuardedDatabase> {
    const { DatabaseSync } = await loadSqlite();
    const sqliteLimits = { attach: 0, length: limits.maxSqlRowBytes };
    const connection = new DatabaseSync(path, { defensive: true, timeout: busyTimeoutMs, limits: sqliteLimits });
    // Temporary data stays in memory, where it is bounded and leaves nothing on the disk.
    connection.exec(`PRAGMA temp_store = MEMORY; PRAGMA cell_size_check = ON;
      PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA journal_size_limit = 8388608; PRAGMA query_only = ON`);
    return new GuardedDatabase(connection, path);
  }

  /** Runs the runner's own statements. */
  trusted<T>(work: (connection: Connection) => T): T {
    this.#authorizer.isTrusted = true;
    try {
      return work(this.connection);
    } finally {
      this.#authorizer.isTrusted = false;
    }
  }

  /** The number that one of the runner's own queries gives. */
  number(sql: string): number {
    return this.trusted((connection) => Number(Object.values(connection.prepare(sql).get() as object)[0]));
  }

  /** Runs a caller's statements, and reports a refusal with its reason. */
  untrusted<T>(work: (connection: Connection) => T): T {
    this.#authorizer.refusal = undefined;
    try {
      return work(this.connection);
    } catch (error) {
      if (this.#authorizer.refusal) throw this.#authorizer.refusal;
      // VACUUM fails so before it reaches the authorizer.
      if (/^cannot VACUUM/.test(messageOf(error)))
        throw failedPrecondition("VACUUM is not allowed: a database shrinks by itself");
      throw error;
    }
  }

  prepare(sql: string): { readonly prepared: Prepared; readonly writes: boolean } {
    const attempt = (): { prepared: Prepared; writes: boolean } => {
      this.#authorizer.sawWrite = false;
      const prepared = this.untrusted((connection) => connection.prepare(sql));
      prepared.setReturnArrays(true);
      prepared.setReadBigInts(true);
      return { prepared, writes: this.#authorizer.sawWrite };
    };
    const first = attempt();
    // At its first use an R-tree prepares writes of its own, which are not the statement's.
    return first.writes ? attempt() : first;
  }

  /** The library's own iterator lets its statement be collected, and then crashes. This one holds on to it. */
  static rowsOf(prepared: Prepared, args: never[]): Iterator<Cell[]> {
    return Object.assign(prepared.iterate(...args), { prepared });
  }

  /** Begins a write transaction, in which the file may grow by `roomBytes`. */
  begin(roomBytes: number): void {
    this.trusted((connection) => connection.exec("PRAGMA query_only = OFF"));
    if (this.number("PRAGMA page_count") === 0)
      this.trusted((connection) => connection.exec("PRAGMA auto_vacuum = FULL"));
    // Each time, since a first write may have been cut off just before this.
    this.trusted((connection) => connection.exec("PRAGMA journal_mode = WAL"));
    const maxPages = this.number("PRAGMA page_count") + Math.min(2 ** 31, Math.floor(roomBytes / pageBytes));
    this.trusted((connection) => connection.exec(`PRAGMA max_page_count = ${maxPages}; BEGIN IMMEDIATE`));
  }

  commit(): void {
    this.trusted((connection) => connection.exec("COMMIT; PRAGMA query_only = ON"));
  }

  /** Folds the log into the file, unless another process is using it. It holds only what is committed, so a failure loses nothing. */
  emptyLog(): void {
    try {
      this.trusted((connection) => connection.exec("PRAGMA busy_timeout = 0; PRAGMA wal_checkpoint(TRUNCATE)"));
    } catch {
      // The next write tries again.
    }
  }

  /** The first thing that SQLite finds wrong with the file's structure. */
  problem(): string | undefined {
    // A sound row can come to break a constraint, such as one on the time.
    this.trusted((connection) => connection.exec("PRAGMA ignore_check_constraints = ON"));
    const sql = "SELECT integrity_check AS verdict FROM pragma_integrity_check LIMIT 1";
    const { verdict } = this.trusted((connection) => connection.prepare(sql).get()) as { verdict: string };
    return verdict === "ok" ? undefined : verdict;
  }

  /** The file's size, once the open transaction is committed. */
  get bytes(): number {
    return (this.number("PRAGMA page_count") - this.number("PRAGMA freelist_count")) * pageBytes;
  }

  /** Rolls back what is open, and keeps the connection. */
  reset(): void {
    if (this.connection.isTransaction) this.trusted((connection) => connection.exec("ROLLBACK"));
  }

  close(): void {
    this.connection.close();
  }
}
