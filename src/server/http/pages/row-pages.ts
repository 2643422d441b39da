// Rows for dashboards, as a JSON array of objects or as CSV.
import { invalid, notFound, quote } from "../../../base/errors.js";
import { cellFromText } from "../../../base/sql/cells.js";
import { csvLine, jsonWriter, type Value } from "../../../base/sql/formats.js";
import type { TimeZone } from "../../../base/time-zone.js";
import { hasAmbiguousMonth, momentIn, spanMsIn } from "../../../base/times.js";
import { Aggregate, aggregateFunctions } from "../../../client/aggregate.js";
import { Databases } from "../../../client/databases.js";
import { Resources } from "../../../client/resources.js";
import { SqliteDatabaseAPI } from "../../../gen/tdx/volt_api/data/v1/sqlite_database_api_pb.js";
import { VoltAPI } from "../../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { MessageAPI } from "../../../gen/voltmesh/v1/message_api_pb.js";
import { allows, writeAll } from "../answers.js";
import type { PageRequest } from "../server.js";
import { clientWithToken } from "./in-process-client.js";
import type { WebParts } from "./parts.js";

interface Rows {
  readonly columns: readonly string[];
  readonly rows: readonly (readonly Value[])[];
}

const listedNames = [...aggregateFunctions, "by", "where"];
const singleNames = ["count", "every", "tz", "since", "until", "time", "time_field", "match", "format"];

/** /sql/RESOURCE?q=STATEMENT. Every other name but `format` is a parameter. It only reads, so a link changes nothing. */
export async function serveSql(parts: WebParts, context: PageRequest): Promise<void> {
  const { response, query, names, signal } = context;
  if (!allows(response, "GET", "HEAD")) return;
  const client = clientWithToken(parts, context.info.credentials());
  requireOnce(query, [...query.keys()]);
  if (!names[0]) throw invalid("the path", "must name a database, a view or a wire, by id or @alias");
  const given = [...query].filter(([name]) => name !== "q" && name !== "format");
  const parameters = Object.fromEntries(given.map(([name, text]) => [name, cellFromText(text)]));
  const databases = new Databases(
    client.service(SqliteDatabaseAPI),
    new Resources(client.service(VoltAPI), parts.nodeId, ""),
  );
  async function* batches(): AsyncIterable<Rows> {
    for await (const { columns, rows } of databases.stream(names.join("/"), query.get("q") ?? "", {
      parameters,
      readOnly: true,
      signal,
    }))
      yield { columns: columns.map(({ name }) => name), rows };
  }
  await sendRows(context, batches());
}

/** /query/WIRE, with the flags of `voltmesh query` that make an aggregate. It reads this node's wires of that name. */
export async function serveQuery(parts: WebParts, context: PageRequest): Promise<void> {
  const { response, query, names, signal } = context;
  if (!allows(response, "GET", "HEAD")) return;
  const client = clientWithToken(parts, context.info.credentials());
  const unknown = [...query.keys()].find((name) => !listedNames.includes(name) && !singleNames.includes(name));
  if (unknown !== undefined)
    throw invalid(quote(unknown), `is not one of ${[...listedNames, ...singleNames].join(", ")}`);
  requireOnce(query, singleNames);
  const time = query.get("time") ?? "arrived";
  if (time !== "arrived" && time !== "produced") throw invalid("time", "must be arrived or produced");
  const list = (name: string): string[] => query.getAll(name).flatMap((text) => text.split(","));
  const aggregate = new Aggregate({
    ...Object.fromEntries([...aggregateFunctions, "by"].map((name) => [name, list(name)])),
    count: !/^(false|0)$/.test(query.get("count") ?? "false"),
    everyMs: intervalIn(query.get("every")),
    timeZone: query.get("tz") ?? "UTC",
  });
  const request = {
    name: names[0] ? [names.join("/")] : [],
    since: timeIn("since", query, parts.now(), aggregate.zone),
    until: timeIn("until", query, parts.now(), aggregate.zone),
    timeProduced: time === "produced",
    timeField: query.get("time_field") ?? "",
    pattern: query.get("match") ?? "",
    where: query.getAll("where"),
    aggregation: aggregate.request,
  };
  const source = { name: parts.contact().display_name || parts.nodeId };
  let untimed = 0;
  for await (const answer of client.service(MessageAPI).queryWires(request, { signal })) {
    if (answer.hasAggregation && answer.wires.length === 0)
      throw notFound("there is no such wire that stores messages and that you may read");
    aggregate.add(source, answer.groups);
    untimed += Number(answer.untimed);
  }
  const { numbers, groupedBy } = aggregate.lacking();
  const lacking = [...numbers, ...groupedBy, ...(untimed > 0 ? [[request.timeField, untimed]] : [])];
  if (lacking.length > 0)
    response.setHeader(
      "volt-lacking",
      String(new URLSearchParams(lacking.map(([name, count]): [string, string] => [String(name), String(count)]))),
    );
  await sendRows(context, [{ columns: aggregate.columns, rows: aggregate.rows() }]);
}

function requireOnce(query: URLSearchParams, names: readonly string[]): void {
  const repeated = names.find((name) => query.getAll(name).length > 1);
  if (repeated !== undefined) throw invalid(quote(repeated), "is given more than once");
}

function intervalIn(text: string | null): number | undefined {
  const ms = text === null ? undefined : hasAmbiguousMonth(text) ? 0 : (spanMsIn(text) ?? 0);
  if (ms === 0) throw invalid("every", "must be like 30s, 15m, 1h or 7d");
  return ms;
}

/** Milliseconds since 1970, as Grafana gives them, or a time as the command line takes it. */
function timeIn(name: string, query: URLSearchParams, nowMs: number, zone: TimeZone): bigint {
  const text = query.get(name);
  if (text === null) return 0n;
  const ms = /^\d{11,15}$/.test(text)
    ? Number(text)
    : hasAmbiguousMonth(text)
      ? undefined
      : momentIn(text, new Date(nowMs), zone)?.getTime();
  if (ms === undefined || Number.isNaN(ms))
    throw invalid(name, "must be like 90m, yesterday, 2026-12-01T09:30Z, or milliseconds since 1970");
  return BigInt(Math.max(1, ms));
}

function sendRows(
  { request, response, query }: PageRequest,
  batches: AsyncIterable<Rows> | Iterable<Rows>,
): Promise<void> {
  const format = query.get("format") ?? (/^text\/csv/.test(request.headers.accept ?? "") ? "csv" : "json");
  if (format !== "csv" && format !== "json") throw invalid("format", "must be json or csv");
  return writeAll(response, format === "csv" ? asCsv(batches) : asJson(batches), 200, {
    "content-type": format === "csv" ? "text/csv; charset=utf-8; header=present" : "application/json",
    "cache-control": "private, no-store",
  });
}

async function* asCsv(batches: AsyncIterable<Rows> | Iterable<Rows>): AsyncIterable<Buffer> {
  let hasHeader = false;
  for await (const { columns, rows } of batches) {
    yield Buffer.from((hasHeader ? rows : [columns, ...rows]).map(csvLine).join(""));
    hasHeader = true;
  }
}

async function* asJson(batches: AsyncIterable<Rows> | Iterable<Rows>): AsyncIterable<Buffer> {
  let before = "[";
  for await (const { columns, rows } of batches) {
    if (rows.length === 0) continue;
    yield Buffer.from(before + rows.map(jsonWriter(columns)).join(",\n"));
    before = ",\n";
  }
  yield Buffer.from(before === "[" ? "[]\n" : "]\n");
}
