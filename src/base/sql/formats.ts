// Rows as text, for the command line and for HTTP.
import { base64Encode } from "@bufbuild/protobuf/wire";
import type { Cell } from "./cells.js";

/** A value of a result. An aggregate's can also be true or false. */
export type Value = Cell | boolean;

/** A spreadsheet runs a cell that begins so, even in quotes. */
const formula = /^(?:\s*[=+\-@＝＋－＠]|[\t\r\n])/;

/** A blob is in base64, and NULL is empty. */
export function textOf(value: Value): string {
  return value instanceof Uint8Array ? base64Encode(value) : String(value ?? "");
}

/** One line of CSV. Text that a spreadsheet would run gets an apostrophe before it. */
export function csvLine(values: readonly Value[]): string {
  const cells = values.map((value) => {
    if (value === null || (typeof value !== "string" && typeof value !== "object")) return textOf(value);
    const text = textOf(value).replace(formula, "'$&");
    // Semicolons and tabs too, or a spreadsheet that cuts at those would find a formula after one.
    return /[",;\t\r\n]|^$/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
  });
  return `${cells.join()}\n`;
}

/** A name that is taken gets a number, so that no column is lost in an object. */
export function keysFor(names: readonly string[], comparable = (name: string): string => name): string[] {
  const taken = new Set<string>();
  return names.map((name) => {
    let key = name;
    for (let count = 2; taken.has(comparable(key)); count++) key = `${name}_${count}`;
    taken.add(comparable(key));
    return key;
  });
}

/** Writes rows as JSON objects. An integer keeps all its digits, and a blob is in base64. */
export function jsonWriter(names: readonly string[]): (row: readonly Value[]) => string {
  const keys = keysFor(names).map((key) => `${JSON.stringify(key)}:`);
  return (row) => `{${row.map((value, at) => keys[at] + jsonOf(value)).join()}}`;
}

function jsonOf(value: Value): string {
  if (typeof value === "bigint") return String(value);
  // As SQLite writes it.
  if (value === Number.POSITIVE_INFINITY || value === Number.NEGATIVE_INFINITY) return value > 0 ? "9e999" : "-9e999";
  return JSON.stringify(value instanceof Uint8Array ? textOf(value) : value);
}
