// What the node and a runner process say to each other. The node sends one request at a time.
import type { Code } from "../../../base/errors.js";
import type { Cell } from "../../../base/sql/cells.js";
import type { DataType } from "../../../gen/tdx/volt_api/data/v1/sqlite_pb.js";

export interface Column {
  readonly name: string;
  readonly description: string;
  readonly type: DataType;
}

export type Parameters = ReadonlyMap<string, Cell>;

export interface Statement {
  readonly sql: string;
  readonly parameters: Parameters;
  /** A caller's own SQL, on the result of `sql`, which it knows by each of `tableNames`. */
  readonly outer?: { readonly sql: string; readonly tableNames: readonly string[] } | undefined;
}

/** The next rows of a result, in the form that was asked for. */
export interface Batch {
  readonly count: number;
  readonly rows: Cell[][] | string;
  readonly isLast: boolean;
}

export interface Started {
  readonly columns: readonly Column[];
  readonly changes: number;
}

export type Answer =
  | { readonly result: unknown }
  | { readonly failure: { readonly code: Code; readonly message: string; readonly cause: string | undefined } }
  | { readonly progress: readonly [done: number, total: number] };

/** What the watchdog prints before it ends its process. */
export const outOfMemory = "out of memory";
