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
export type Values = (path: string) => unknown;

/** Undefined if the payload is not JSON. A byte-order mark, which came with a file's first line, does not count. */
export function fieldsOf(payload: Uint8Array): Fields | undefined {
  const parsed = parsePayload(payload, (text) => parseKeepingDigits(text.replace(/^\ufeff/, "")));
  return parsed && ((path) => lookUp(parsed, path, fieldOf));
}

/** As `fieldsOf`, and much faster, for one who needs only values, and numbers only as doubles. */
export function valuesOf(payload: Uint8Array): Values | undefined {
  const parsed = parsePayload(payload, (text) => [JSON.parse(text[0] === "\ufeff" ? text.slice(1) : text)]);
  return parsed && ((path) => lookUp(parsed, path, memberOf));
}

function lookUp<T>(parsed: [unknown], path: string, take: (holder: object, name: string) => T): T | undefined {
  const has = (holder: unknown, name: string): holder is object =>
    typeof holder === "object" && holder !== null && Object.hasOwn(holder, name);
  if (path === ".") return take(parsed, "0");
  let holder = parsed[0];
  if (has(holder, path)) return take(holder, path);
  const names = path.split(".");
  const last = names.pop() as string;
  for (const name of names) holder = has(holder, name) ? memberOf(holder, name) : undefined;
  return has(holder, last) ? take(holder, last) : undefined;
}

function memberOf(holder: object, name: string): unknown {
  return (holder as Record<string, unknown>)[name];
}

function fieldOf(holder: object, name: string): Field {
  function json(): string | undefined {
    try {
      return textAt(holder, name);
    } catch {
      return undefined;
    }
  }
  return { value: memberOf(holder, name), digits: lostDigitsAt(holder, name), json };
}
