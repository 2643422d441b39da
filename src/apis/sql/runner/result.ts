import { type Limits, overLimit } from "../../../base/limits.js";
import { type Cell, encodeRows } from "../../../base/sql/cells.js";
import { DataType } from "../../../gen/tdx/volt_api/data/v1/sqlite_pb.js";
import type { GuardedDatabase, Prepared } from "./guarded-database.js";
import type { Batch, Column } from "./messages.js";

const typedRows = 1000;
const batchBytes = 256 * 1024;
const cellOverheadBytes = 8;
/** Rows that come slowly are passed on before a batch is full. */
const batchMs = 200;

/** A statement's rows, read a batch at a time. */
export class Result {
  readonly columns: Column[];
  /** Read, and not yet taken. It is empty only at the end. */
  readonly #ahead: Cell[][] = [];
  #aheadBytes = 0;
  #count = 0;
  #isDone = false;

  constructor(
    private readonly database: GuardedDatabase,
    prepared: Prepared,
    private readonly rows: Iterator<Cell[]>,
    private readonly limits: Limits,
  ) {
    this.#readAhead(typedRows);
    this.columns = prepared.columns().map(({ name, type }, index) => ({
      name,
      description: type ?? "",
      type: typeOf(
        this.#ahead.map((row) => row[index] as Cell),
        type ?? "",
      ),
    }));
  }

  take(maxRows: number, asJson: boolean): Batch {
    // One more shows whether this batch is the last.
    this.#readAhead(maxRows + 1);
    const rows = this.#ahead.splice(0, Math.min(maxRows, this.#ahead.length - (this.#isDone ? 0 : 1)));
    this.#aheadBytes = this.#ahead.reduce((sum, row) => sum + bytesOf(row), 0);
    return {
      count: rows.length,
      rows: asJson ? encodeRows(rows) : rows,
      isLast: this.#isDone && this.#ahead.length === 0,
    };
  }

  close(): void {
    this.rows.return?.();
  }

  #readAhead(wanted: number): void {
    const untilMs = Date.now() + batchMs;
    const ahead = this.#ahead;
    this.database.untrusted(() => {
      while (!this.#isDone && ahead.length < wanted) {
        if (ahead.length > 1 && (this.#aheadBytes > batchBytes || (ahead.length % 16 === 2 && Date.now() > untilMs)))
          return;
        const { done, value: row } = this.rows.next();
        this.#isDone = done === true;
        if (done) return;
        this.#aheadBytes += checkRow(row, ++this.#count, this.limits);
        ahead.push(row);
      }
    });
  }
}

/** Returns about how many bytes it has. `number` counts from 1. */
export function checkRow(row: readonly Cell[], number: number, limits: Limits): number {
  const bytes = bytesOf(row);
  if (bytes > limits.maxSqlRowBytes) throw overLimit("a row is too large", limits, "maxSqlRowBytes");
  if (number > limits.maxSqlRows) throw overLimit("the result has too many rows", limits, "maxSqlRows", "add a LIMIT");
  return bytes;
}

function bytesOf(row: readonly Cell[]): number {
  let bytes = row.length * cellOverheadBytes;
  for (const cell of row) if (typeof cell === "string" || cell instanceof Uint8Array) bytes += cell.length;
  return bytes;
}

/** The official web client decodes each cell by its column's type, so every column needs a real one. */
function typeOf(cells: readonly Cell[], declared: string): DataType {
  if (cells.some((cell) => typeof cell === "string")) return DataType.TEXT;
  if (cells.some((cell) => cell instanceof Uint8Array)) return DataType.BLOB;
  if (cells.some((cell) => typeof cell === "number")) return DataType.REAL;
  return cells.some((cell) => typeof cell === "bigint") ? DataType.INTEGER : declaredType(declared);
}

/** By SQLite's rules of affinity, with TEXT where those give none. */
export function declaredType(declared: string): DataType {
  if (/int/i.test(declared)) return DataType.INTEGER;
  if (/char|clob|text|^$/i.test(declared)) return DataType.TEXT;
  return /blob/i.test(declared) ? DataType.BLOB : DataType.REAL;
}
