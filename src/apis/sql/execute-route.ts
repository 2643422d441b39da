import type { MessageInitShape } from "@bufbuild/protobuf";
import { invalid, permissionDenied } from "../../base/errors.js";
import type { Cell } from "../../base/sql/cells.js";
import {
  type SqlExecuteRequest,
  type SqlExecuteRequestSchema,
  type SqlExecuteResponseSchema,
  type SqlExecuteStart,
  SqliteDatabaseAPI,
} from "../../gen/tdx/volt_api/data/v1/sqlite_database_api_pb.js";
import { DataType, type VariantSchema } from "../../gen/tdx/volt_api/data/v1/sqlite_pb.js";
import { bidiStream, type Route, type StreamCall } from "../../rpc/route.js";
import { auditorOf, type Use } from "./auditing.js";
import { parametersOf } from "./parameters.js";
import type { SqlParts } from "./parts.js";
import type { Batch, Started, Statement } from "./runner/messages.js";
import { SqlSession } from "./session.js";
import { withoutStrings } from "./statements.js";
import { Target } from "./target.js";

type ExecuteCall = StreamCall<typeof SqlExecuteRequestSchema, typeof SqlExecuteResponseSchema>;
type Step = SqlExecuteRequest["payload"];

/** A message for each row costs the event loop some microseconds, so those batches are smaller. */
const batchRows = { json: 4000, messages: 250 };

export function executeRoute(parts: SqlParts): Route {
  return bidiStream(SqliteDatabaseAPI.method.execute, { access: "session" }, async (call) => {
    const first = (await call.read())?.payload;
    if (first?.case !== "start") throw invalid("start", "is required in the first message");
    const execution = new Execution(parts, call, new Target(parts, call, first.value.databaseId));
    await (first.value.transaction ? execution.transaction(first.value) : execution.single(first.value));
  });
}

/** One call of Execute. */
class Execution {
  constructor(
    private readonly parts: SqlParts,
    private readonly call: ExecuteCall,
    private readonly target: Target,
  ) {}

  /** The statement is tried as a read, so that a reader never waits for the write lock. */
  async single(start: SqlExecuteStart): Promise<void> {
    for (const use of ["read", "write"] as const) {
      if (use === "write") requireWritable(start);
      const isDone = await SqlSession.run(this.parts, this.call, this.target, use === "write", async (session) => {
        session.allow(start.timeoutMs);
        const started = await this.#start(session, start, use);
        if (!started) return false;
        if (use === "write") await session.commit();
        await this.#sendResult(session, start, started, false);
        return true;
      });
      if (isDone) return;
    }
  }

  transaction(first: SqlExecuteStart): Promise<void> {
    const { call, target } = this;
    const hasLock = !first.readOnly && target.mayWrite;
    return SqlSession.run(this.parts, call, target, hasLock, async (session) => {
      if (!hasLock) await session.ask("begin");
      let hasWritten = false;
      for (let step: Step | undefined = { case: "start", value: first }; step; ) {
        if (step.case === "end") return step.value.commitTransaction && hasWritten ? session.commit() : undefined;
        if (step.case === "start") {
          const start: SqlExecuteStart = step.value;
          if (![first.databaseId, target.named.id, ""].includes(start.databaseId))
            throw invalid("database_id", "cannot change within a transaction");
          session.allow(start.timeoutMs);
          let started = await this.#start(session, start, "read");
          if (!started) {
            for (const each of [first, start]) requireWritable(each);
            target.hold("write");
            if (!hasLock) throw permissionDenied("the transaction began without the right to write; begin another");
            started = (await this.#start(session, start, "write")) as Started;
            hasWritten = true;
          }
          await this.#sendResult(session, start, started, true);
        }
        step = (await session.awaitCaller(call.read()))?.payload;
      }
    });
  }

  /** Undefined if it was tried as a read, and writes. */
  async #start(session: SqlSession, start: SqlExecuteStart, use: Use): Promise<Started | undefined> {
    const { parts, call, target } = this;
    const via = target.view ? `by the view ${target.named.id} ` : "";
    const audit = auditorOf(parts, call.caller, target.sourceId, () => via + withoutStrings([start.statement]));
    const started = await session.ask("start", statementOf(target, start), use === "write").catch(audit.failure);
    if (started) await audit.note(use);
    // A write that returns rows is a read too.
    if (use === "write" && started?.columns.length) await audit.note("read");
    return started;
  }

  /** The caller may break off between pages. */
  async #sendResult(
    session: SqlSession,
    start: SqlExecuteStart,
    { columns, changes }: Started,
    isTransaction: boolean,
  ): Promise<void> {
    const { call } = this;
    const pageSize = start.pageSize || Number.POSITIVE_INFINITY;
    const fetch = (leftInPage: number): Promise<Batch> =>
      session.ask("fetch", Math.min(leftInPage, start.jsonRows ? batchRows.json : batchRows.messages), start.jsonRows);
    if (columns.length > 0) call.post({ payload: { case: "header", value: { column: [...columns] } } });
    let left = pageSize;
    for (let coming = columns.length > 0 ? fetch(left) : undefined; coming; ) {
      const { rows, count, isLast }: Batch = await coming;
      left -= count;
      // The runner works on the next batch while this one is sent.
      coming = !isLast && left > 0 ? fetch(left) : undefined;
      coming?.catch(() => {});
      if (typeof rows === "string") call.post({ payload: { case: "jsonRows", value: rows } });
      else
        for (const row of rows)
          call.post({
            payload: { case: "row", value: { column: row.map((cell, at) => variantOf(cell, columns[at]?.type)) } },
          });
      if (call.congested) await session.awaitCaller(call.ready());
      if (isLast || coming) continue;
      if (!(await this.#wantsNextPage(session, isTransaction))) return;
      left = pageSize;
      coming = fetch(left);
    }
    if (start.jsonRows) call.post({ payload: { case: "affectedRows", value: changes } });
    else if (isTransaction) call.post({ payload: { case: "status", value: {} } });
  }

  async #wantsNextPage(session: SqlSession, isTransaction: boolean): Promise<boolean> {
    for (;;) {
      const request = await session.awaitCaller(this.call.read());
      // The Rust client sends its `start` twice.
      if (request?.payload.case === "start" && !isTransaction) continue;
      if (request?.payload.case === "next") return true;
      if (request) this.call.unread(request);
      return false;
    }
  }
}

function requireWritable({ readOnly }: SqlExecuteStart): void {
  if (readOnly) throw permissionDenied("the statement writes, and this call may only read");
}

function statementOf({ view, named }: Target, { statement, parameter }: SqlExecuteStart): Statement {
  const parameters = parametersOf(parameter, view?.parameters);
  if (!view) return { sql: statement, parameters };
  if (statement.trim() === "") return { sql: view.sql, parameters };
  if (!view.allowsSubSelect)
    throw permissionDenied("this view takes no SQL of the caller's; leave the statement empty to run it");
  const tableNames = ["data_view", ...(/^sqlite_/i.test(named.name) ? [] : [named.name])];
  return { sql: view.sql, parameters, outer: { sql: statement, tableNames } };
}

function variantOf(cell: Cell, columnType: DataType | undefined): MessageInitShape<typeof VariantSchema> {
  if (cell === null) return { data: { case: "null", value: true } };
  if (typeof cell === "string") return { data: { case: "text", value: cell } };
  if (cell instanceof Uint8Array) return { data: { case: "blob", value: cell } };
  // The official web client decodes by the column's type.
  const isReal = typeof cell === "number" || (columnType === DataType.REAL && Number.isSafeInteger(Number(cell)));
  return { data: isReal ? { case: "real", value: Number(cell) } : { case: "integer", value: BigInt(cell) } };
}
