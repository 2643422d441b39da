import type { MessageInitShape } from "@bufbuild/protobuf";
import { invalid, quote, unavailable } from "../base/errors.js";
import { maxTimerMs } from "../base/limits.js";
import { type Cell, decodeRows, isInt64 } from "../base/sql/cells.js";
import { keysFor } from "../base/sql/formats.js";
import type {
  SqlExecuteRequestSchema,
  SqlExecuteResponseSchema,
  SqlImportCSVConfigurationSchema,
  SqlImportCSVResponse,
  SqliteDatabaseAPI,
} from "../gen/tdx/volt_api/data/v1/sqlite_database_api_pb.js";
import type { Column } from "../gen/tdx/volt_api/data/v1/sqlite_pb.js";
import type { AttributeValueSchema } from "../gen/tdx/volt_api/volt/v1/volt_pb.js";
import type { CallOptions, ServiceClient, Stream } from "../rpc/service-client.js";
import type { Resources } from "./resources.js";

export type SqlParameters = Readonly<Record<string, Cell | boolean>>;
export type SqlRow = Record<string, Cell>;

export interface SqlOptions extends CallOptions {
  /** By name, or for "?" by its number from 1. */
  readonly parameters?: SqlParameters | undefined;
  /** In place of the node's maxSqlMs. Only its owner may ask for longer. */
  readonly timeoutMs?: number | undefined;
  /** Refuses a statement that writes. */
  readonly readOnly?: boolean | undefined;
}

/** Some rows of a result. The last batch has none, and says how many rows the statement changed. */
export interface SqlBatch {
  readonly columns: readonly Column[];
  readonly rows: Cell[][];
  readonly changes?: number;
}

export type ImportOptions = CallOptions &
  Omit<MessageInitShape<typeof SqlImportCSVConfigurationSchema>, "$typeName" | "databaseId" | "tableName"> & {
    readonly onProgress?: ((rows: number, totalRows: number) => void) | undefined;
  };

type ExecuteCall = Stream<typeof SqlExecuteRequestSchema, typeof SqlExecuteResponseSchema>;

const blockBytes = 512 * 1024;

/** SQL on databases, data views and persistent wires, by path, alias or id. */
export class Databases {
  constructor(
    private readonly api: ServiceClient<typeof SqliteDatabaseAPI>,
    private readonly resources: Resources,
  ) {}

  /** Runs one statement, and gives an object for each row. An empty statement runs a view. */
  query(reference: string, statement = "", options?: SqlOptions): Promise<SqlRow[]> {
    return objectsIn(this.stream(reference, statement, options));
  }

  /** As `query`, for a result of any size. */
  async *stream(reference: string, statement = "", options: SqlOptions = {}): AsyncIterable<SqlBatch> {
    const databaseId = await this.resources.idOf(reference);
    const call = await this.api.execute(options);
    try {
      yield* run(call, { databaseId, statement }, options);
      await call.read();
    } finally {
      call.cancel();
    }
  }

  /** Commits when `work` resolves, and rolls back if it throws. It must await each statement before the next. */
  async transaction<T>(
    reference: string,
    work: (query: (statement: string, parameters?: SqlParameters) => Promise<SqlRow[]>) => Promise<T>,
    options: Omit<SqlOptions, "parameters"> = {},
  ): Promise<T> {
    const databaseId = await this.resources.idOf(reference);
    const call = await this.api.execute(options);
    let hasBegun = false;
    try {
      const result = await work((statement, parameters) => {
        hasBegun = true;
        return objectsIn(run(call, { databaseId, statement, transaction: true }, { ...options, parameters }));
      });
      if (hasBegun) call.post({ payload: { case: "end", value: { commitTransaction: true } } });
      if (hasBegun) while (await call.read());
      return result;
    } finally {
      call.cancel();
    }
  }

  /** Runs statements without parameters in one transaction. */
  async update(reference: string, statements: readonly string[], options?: CallOptions): Promise<void> {
    await this.api.bulkUpdate(
      { databaseId: await this.resources.idOf(reference), statement: [...statements] },
      options,
    );
  }

  /** Adds a CSV file's rows to a table, all or none. */
  async importCsv(
    reference: string,
    tableName: string,
    source: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
    { onProgress, signal, ...options }: ImportOptions = {},
  ): Promise<SqlImportCSVResponse> {
    const databaseId = await this.resources.idOf(reference);
    const call = await this.api.importCSV({ signal });
    async function send(): Promise<void> {
      call.post({
        payload: {
          case: "configuration",
          value: { progressInterval: onProgress ? 1 : 0, ...options, databaseId, tableName },
        },
      });
      for await (const block of source) {
        for (let at = 0; at < block.length; at += blockBytes) {
          call.post({ payload: { case: "block", value: block.subarray(at, at + blockBytes) } });
          // The node's own error comes by the other half.
          if (
            !(await call.ready().then(
              () => true,
              () => false,
            ))
          )
            return;
        }
      }
      call.post({ payload: { case: "uploadComplete", value: true } });
    }
    async function receive(): Promise<SqlImportCSVResponse> {
      for (let response = await call.read(); response; response = await call.read()) {
        if (response.status) return response;
        onProgress?.(Number(response.rowCount), Number(response.totalRows));
      }
      throw unavailable("the node ended the import early");
    }
    return (await Promise.all([receive(), send()]).finally(() => call.cancel()))[0];
  }
}

export function parameterValue(name: string, value: Cell | boolean): MessageInitShape<typeof AttributeValueSchema> {
  if (value === null) return {};
  if (typeof value === "string") return { value: { case: "string", value } };
  if (typeof value === "boolean") return { value: { case: "boolean", value } };
  if (value instanceof Uint8Array) return { value: { case: "bytes", value } };
  if (typeof value === "number" && !Number.isSafeInteger(value)) return { value: { case: "real", value } };
  if (!["number", "bigint"].includes(typeof value) || !isInt64(BigInt(value)))
    throw invalid(
      `the parameter ${quote(name)}`,
      "must be text, a number of at most 64 bits, a boolean, bytes or null",
    );
  return { value: { case: "integer", value: BigInt(value) } };
}

async function* run(
  call: ExecuteCall,
  start: { databaseId: string; statement: string; transaction?: boolean },
  { parameters = {}, timeoutMs = 0, readOnly }: SqlOptions,
): AsyncIterable<SqlBatch> {
  const parameter = Object.fromEntries(
    Object.entries(parameters).map(([name, value]) => [name, parameterValue(name, value)]),
  );
  const value = {
    ...start,
    parameter,
    readOnly,
    jsonRows: true,
    canCancel: true,
    timeoutMs: Math.min(Math.ceil(timeoutMs), maxTimerMs),
  };
  call.post({ payload: { case: "start", value } });
  let columns: Column[] = [];
  for (let response = await call.read(); response; response = await call.read()) {
    const { payload } = response;
    if (payload.case === "header") columns = payload.value.column;
    if (payload.case === "jsonRows") yield { columns, rows: decodeRows(payload.value) };
    if (payload.case === "affectedRows") return yield { columns, rows: [], changes: payload.value };
  }
  throw unavailable("the node ended the statement early");
}

async function objectsIn(batches: AsyncIterable<SqlBatch>): Promise<SqlRow[]> {
  const objects: SqlRow[] = [];
  for await (const { columns, rows } of batches) {
    const keys = keysFor(columns.map(({ name }) => name));
    for (const row of rows) objects.push(Object.fromEntries(keys.map((key, at) => [key, row[at] as Cell])));
  }
  return objects;
}
