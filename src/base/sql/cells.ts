import { base64Decode, base64Encode } from "@bufbuild/protobuf/wire";

/** One value of SQLite's. */
export type Cell = null | string | number | bigint | Uint8Array;

type JsonCell = null | string | number | { readonly integer?: string; readonly real?: string; readonly blob?: string };

/** Rows as `json_rows` carries them, which costs far less than a message for each. The rows are changed in place. */
export function encodeRows(rows: (Cell | JsonCell)[][]): string {
  for (const row of rows) for (let at = 0; at < row.length; at++) row[at] = jsonCell(row[at] as Cell);
  return JSON.stringify(rows);
}

/** An integer is a number, unless it needs a bigint. */
export function decodeRows(json: string): Cell[][] {
  const rows = JSON.parse(json) as (Cell | JsonCell)[][];
  for (const row of rows) for (let at = 0; at < row.length; at++) row[at] = cellFrom(row[at] as JsonCell);
  return rows as Cell[][];
}

function jsonCell(cell: Cell): JsonCell {
  if (typeof cell === "bigint") return Number.isSafeInteger(Number(cell)) ? Number(cell) : { integer: String(cell) };
  if (typeof cell === "number") return Number.isFinite(cell) ? cell : { real: String(cell) };
  return cell instanceof Uint8Array ? { blob: base64Encode(cell) } : cell;
}

function cellFrom(json: JsonCell): Cell {
  if (typeof json !== "object" || json === null) return json;
  if (json.blob !== undefined) return base64Decode(json.blob);
  return json.integer === undefined ? Number(json.real) : BigInt(json.integer);
}

/** Whether SQLite can store it as an integer. */
export function isInt64(value: bigint): boolean {
  return BigInt.asIntN(64, value) === value;
}

/** A value that someone typed: a number if it reads back as that number, so that "00731" stays text. */
export function cellFromText(text: string): Cell {
  if (/^(0|-?[1-9]\d*)$/.test(text)) return isInt64(BigInt(text)) ? BigInt(text) : text;
  return /^-?(0|[1-9]\d*)\.\d+$/.test(text) ? Number(text) : text;
}
