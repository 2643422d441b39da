import { once } from "node:events";
import { type DescMessage, type MessageShape, toJson } from "@bufbuild/protobuf";
import { printable } from "../../base/text.js";
import { type Resource, ResourceSchema } from "../../gen/tdx/volt_api/volt/v1/volt_pb.js";

/** Writes data to stdout, and waits while its reader is slow. */
export async function emit(data: string | Uint8Array): Promise<void> {
  if (!process.stdout.write(data)) await once(process.stdout, "drain");
}

/** Writes a line to stdout, with its control characters escaped. */
export function emitLine(text: string): Promise<void> {
  return emit(`${printable(text)}\n`);
}

/** As `emitLine`, but it keeps the line breaks in the text. */
export function emitLines(text: string): Promise<void> {
  return emit(`${text.split("\n").map(printable).join("\n")}\n`);
}

export function emitJson(value: unknown): Promise<void> {
  return emitLine(JSON.stringify(value));
}

/** Writes a line for the person to stderr. */
export function tell(line: string): void {
  process.stderr.write(`${printable(line)}\n`);
}

export function jsonOf<D extends DescMessage>(schema: D, message: MessageShape<D>): unknown {
  return toJson(schema, message, { useProtoFieldName: true, alwaysEmitImplicit: true });
}

/** JSON that the node sent as text: indented for a person, or on one line. */
export async function emitJsonText(text: string, oneLine: boolean): Promise<void> {
  const { parseKeepingDigits, textAt } = await import("../../base/json/numbers.js");
  await emitLines(textAt(parseKeepingDigits(text), 0, { indent: oneLine ? undefined : "\n" }));
}

/** Rows in aligned columns. */
export function table(rows: readonly (readonly string[])[]): string {
  const cells = rows.map((row) => row.map(printable));
  const widths = (cells[0] ?? []).map((_, column) =>
    cells.reduce((most, row) => Math.max(most, row[column]?.length ?? 0), 0),
  );
  const pad = (cell: string, column: number): string => cell.padEnd(widths[column] ?? 0);
  return cells.map((row) => `${row.map(pad).join("  ").trimEnd()}\n`).join("");
}

/** What a command that lists things prints: a table, or with --json an array. */
export function emitList<D extends DescMessage>(
  schema: D,
  items: readonly MessageShape<D>[],
  json: boolean,
  rowOf: (item: MessageShape<D>) => string[],
): Promise<void> {
  return json ? emitJson(items.map((item) => jsonOf(schema, item))) : emit(table(items.map(rowOf)));
}

export function timeText(ms: bigint): string {
  const date = new Date(Number(ms));
  return Number.isNaN(date.getTime()) ? "never" : date.toISOString().replace(/\.\d+/, "");
}

/** What a command that made or changed a resource prints: its id, or with --json all of it. */
export function emitResource(resource: Resource, json: boolean): Promise<void> {
  return json ? emitJson(jsonOf(ResourceSchema, resource)) : emitLine(resource.id);
}

/** A word that a POSIX shell reads back as it is. */
export function shellWord(text: string): string {
  return /^[\w./:=-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
}

/** "1 node", or "2 nodes". */
export function countText(count: number, singular: string, plural = `${singular}s`): string {
  return `${count} ${count === 1 ? singular : plural}`;
}
