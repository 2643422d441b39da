import { failedPrecondition, invalid, messageOf, quote, VoltError } from "../../../base/errors.js";
import type { Limits } from "../../../base/limits.js";
import type { Cell } from "../../../base/sql/cells.js";
import type { Imported, ImportOptions } from "../csv/import.js";
import { hasLargeLog, workingCopyEnding } from "../sqlite.js";
import { oneStatement, type StatementText, statementsIn } from "../statements.js";
import { argumentsFor, parameterNames } from "./binding.js";
import { errorFrom } from "./failures.js";
import { GuardedDatabase, type Prepared, quoteName } from "./guarded-database.js";
import type { Batch, Parameters, Started, Statement } from "./messages.js";
import { checkRow, Result } from "./result.js";
import { type WireRows, WireTable } from "./wire-table.js";

const opensPerCollection = 32;

/** What the node can ask of a runner. */
export class Operations {
  #current: GuardedDatabase | undefined;
  /** Holds a view's result, for a caller's own SQL. */
  #isolated: GuardedDatabase | undefined;
  #result: Result | undefined;
  #opened = 0;

  constructor(
    private readonly limits: Limits,
    private readonly onProgress: (done: number, total: number) => void,
  ) {}

  get #database(): GuardedDatabase {
    return this.#current as GuardedDatabase;
  }

  get #hasWorkingCopy(): boolean {
    return this.#current?.path.endsWith(workingCopyEnding) === true;
  }

  /** Each call gets a new connection. The last is closed only now, so that SQLite keeps the file's log between calls. */
  async open(path: string, wireTableName?: string): Promise<void> {
    const next = await GuardedDatabase.open(path, this.limits);
    this.#endStatement();
    this.#current?.close();
    this.#current = next;
    // The library frees a closed connection's files and cache only when its statements are collected.
    if (++this.#opened % opensPerCollection === 0) setImmediate(() => globalThis.gc?.());
    if (wireTableName) new WireTable(next).alias(wireTableName);
  }

  /** With no room given, the transaction only reads. */
  begin(roomBytes?: number): void {
    if (roomBytes === undefined) this.#database.trusted((connection) => connection.exec("BEGIN"));
    else this.#database.begin(roomBytes);
  }

  /** Prepares a statement, and does not run it. */
  describe(sql: string): { readonly writes: boolean; readonly parameterNames: string[] } {
    const text = oneStatement(sql);
    return { writes: this.#database.prepare(text.sql).writes, parameterNames: parameterNames(text.placeholders) };
  }

  /** Undefined, with nothing done, if the statement writes and `mayWrite` is false. */
  async start({ sql, parameters, outer }: Statement, mayWrite: boolean): Promise<Started | undefined> {
    this.#endStatement();
    const database = this.#database;
    const text = oneStatement(sql);
    const outerText = outer && oneStatement(outer.sql);
    const { prepared, writes } = database.prepare(text.sql);
    requireUsed(parameters, [text, outerText]);
    const args = argumentsFor(text.placeholders, parameters);
    if (writes && outer) throw invalid("statement", "must be empty, since this view writes");
    if (writes && !mayWrite) return undefined;
    const changesBefore = writes ? database.number("SELECT total_changes()") : 0;
    try {
      const rows = database.untrusted(() =>
        writes ? this.#runToEnd(prepared, args) : GuardedDatabase.rowsOf(prepared, args),
      );
      this.#result =
        outer && outerText
          ? await this.#queryResult(prepared, rows, outer.tableNames, outerText, parameters)
          : new Result(database, prepared, rows, this.limits);
    } catch (error) {
      // A few statements that write ask the authorizer nothing.
      if (!mayWrite && !outer && /^attempt to write a readonly/.test(messageOf(error))) return undefined;
      throw error;
    }
    const hasChanged = writes && database.number("SELECT total_changes()") > changesBefore;
    return { columns: this.#result.columns, changes: hasChanged ? database.number("SELECT changes()") : 0 };
  }

  fetch(maxRows: number, asJson: boolean): Batch {
    return (this.#result as Result).take(maxRows, asJson);
  }

  /** Runs every statement of each text. */
  runAll(texts: readonly string[]): void {
    let number = 0;
    for (const text of texts) {
      for (const { sql, placeholders } of statementsIn(text)) {
        number++;
        try {
          if (placeholders.length > 0)
            throw invalid(placeholders[0] as string, "cannot be given a value here; use Execute");
          this.#database.untrusted((connection) => connection.exec(sql));
        } catch (thrown) {
          const { code, message, cause } = errorFrom(thrown, this.limits);
          throw new VoltError(code, `statement ${number}: ${message}`, { cause });
        }
      }
    }
  }

  async importCsv(path: string, options: ImportOptions): Promise<Imported> {
    const { importCsv } = await import("../csv/import.js");
    return importCsv(this.#database, path, options, this.limits, this.onProgress);
  }

  /** Brings the copy of a wire up to date, and returns the sequence number that it needs next. */
  copyWire(first: number, rows: WireRows): number {
    return new WireTable(this.#database).update(first, rows);
  }

  bytes(): number {
    return this.#database.bytes;
  }

  /** The rows of a write stay readable. Returns the file's size. */
  commit(): number {
    this.#database.commit();
    if (!this.#hasWorkingCopy && hasLargeLog(this.#database.path)) this.#database.emptyLog();
    return this.#database.bytes;
  }

  /** Ends the call's statement and rolls back. Returns the memory that the process holds. */
  reset(): number {
    this.#endStatement();
    this.#current?.reset();
    return process.memoryUsage.rss();
  }

  close(): void {
    this.#current?.close();
    this.#current = undefined;
    globalThis.gc?.();
  }

  checkpoint(): void {
    this.reset();
    this.#current?.emptyLog();
  }

  /** Before the process ends. */
  finish(): void {
    if (!this.#hasWorkingCopy) this.checkpoint();
  }

  problem(): string | undefined {
    return this.#database.problem();
  }

  /** A write is committed before its rows are sent, so none of them may fail later. */
  #runToEnd(prepared: Prepared, args: never[]): Iterator<Cell[]> {
    const rows = prepared.all(...args) as Cell[][];
    for (const [index, row] of rows.entries()) checkRow(row, index + 1, this.limits);
    return rows.values();
  }

  #endStatement(): void {
    this.#result?.close();
    this.#isolated?.close();
    this.#result = undefined;
    this.#isolated = undefined;
  }

  /** The view's rows are copied to a database that has nothing else, so no error or timing can show another row. */
  async #queryResult(
    view: Prepared,
    rows: Iterator<Cell[]>,
    [tableName = "", ...otherNames]: readonly string[],
    { sql, placeholders }: StatementText,
    parameters: Parameters,
  ): Promise<Result> {
    const isolated = await GuardedDatabase.open(":memory:", this.limits);
    this.#isolated = isolated;
    isolated.begin(Number.POSITIVE_INFINITY);
    isolated.trusted((connection) => {
      const columns = view.columns().map(({ name, type }) => `${quoteName(name)} ${type ? quoteName(type) : ""}`);
      connection.exec(`CREATE TABLE ${quoteName(tableName)} (${columns.join()})`);
      for (const name of otherNames)
        connection.exec(`CREATE VIEW IF NOT EXISTS ${quoteName(name)} AS SELECT * FROM ${quoteName(tableName)}`);
      const insert = connection.prepare(
        `INSERT INTO ${quoteName(tableName)} VALUES (${columns.map(() => "?").join()})`,
      );
      this.#database.untrusted(() => {
        for (let row = rows.next(); !row.done; row = rows.next()) insert.run(...(row.value as never[]));
      });
    });
    isolated.commit();
    const { prepared, writes } = isolated.prepare(sql);
    if (writes) throw failedPrecondition("a statement on a view's result can only read");
    return new Result(
      isolated,
      prepared,
      GuardedDatabase.rowsOf(prepared, argumentsFor(placeholders, parameters)),
      this.limits,
    );
  }
}

/** A value with no placeholder is a mistake, such as a misspelt filter. */
function requireUsed(parameters: Parameters, texts: readonly (StatementText | undefined)[]): void {
  const used = texts.flatMap((text) => parameterNames(text?.placeholders ?? []));
  const unused = [...parameters.keys()].find((name) => !used.includes(name));
  if (unused === undefined) return;
  throw invalid(
    `the parameter ${quote(unused)}`,
    `has no placeholder; there ${used.length > 0 ? `are: ${used.join(", ")}` : "is none"}`,
  );
}
