// Messages as JSON.

import { isUtf8 } from "node:buffer";
import { asBuffer } from "../buffers.js";
import { lostDigitsAt, parseKeepingDigits, textAt } from "./numbers.js";
import { firstSyntaxError } from "./syntax.js";

/** Undefined if the payload is not JSON. */
export function parsePayload(
  payload: Uint8Array,
  parse = (text: string): [unknown] => [JSON.parse(text)],
): [unknown] | undefined {
  try {
    return isUtf8(payload) ? parse(asBuffer(payload).toString()) : undefined;
  } catch {
    return undefined;
  }
}

export function whyNotJson(payload: Uint8Array): string {
  if (!isUtf8(payload)) return "it is not UTF-8";
  const { line, column, cause } = firstSyntaxError(asBuffer(payload).toString());
  return `at ${line > 1 ? `its line ${line}, ` : ""}column ${column}, ${cause}`;
}

/** One value in a message. */
export interface Field {
  readonly value: unknown;
  /** The exact digits, for a number that a double cannot hold. */
  readonly digits: string | undefined;
  /** Undefined for a value that is nested too deeply to write. */
  json(): string | undefined;
}

/** Looks up a field such as "cpu.load" or "disks.0". A name that itself has those dots comes first. "." is the whole message. */
export type Fields = (path: string) => Field | undefined;

/** Undefined if the payload is not JSON. A byte-order mark, which came with a file's first line, does not count. */
export function fieldsOf(payload: Uint8Array): Fields | undefined {
  const parsed = parsePayload(payload, (text) => parseKeepingDigits(text.replace(/^\ufeff/, "")));
  return (
    parsed &&
    ((path) =>
      path === "." ? fieldAt(parsed, ["0"]) : (fieldAt(parsed[0], [path]) ?? fieldAt(parsed[0], path.split("."))))
  );
}

function fieldAt(holder: unknown, [name = "", ...rest]: readonly string[]): Field | undefined {
  if (typeof holder !== "object" || holder === null || !Object.hasOwn(holder, name)) return undefined;
  const value = (holder as Record<string, unknown>)[name];
  if (rest.length > 0) return fieldAt(value, rest);
  function json(): string | undefined {
    try {
      return textAt(holder as object, name);
    } catch {
      return undefined;
    }
  }
  return { value, digits: lostDigitsAt(holder, name), json };
}
