// JSON values, and locations in them.

import { invalid } from "../errors.js";
import { type Limits, overLimit } from "../limits.js";
import { requireExactIntegers } from "./numbers.js";

export type Json = null | boolean | number | string | Json[] | JsonObject;
export type JsonObject = { [name: string]: Json };
export type Key = string | number;
/** The names and indexes that lead to a value. */
export type Location = readonly Key[];

export function isObject(value: unknown): value is JsonObject {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

/** A member or an element. Nothing inherited counts, and an index is not a name. */
export function childOf(value: Json | undefined, key: Key): Json | undefined {
  if (typeof key === "number") return Array.isArray(value) ? value.at(key) : undefined;
  return isObject(value) && Object.hasOwn(value, key) ? value[key] : undefined;
}

/** Sets a member, even one named "__proto__". */
export function setMember<T>(object: Record<string, T>, name: string, value: T): void {
  if (name !== "__proto__") object[name] = value;
  else Object.defineProperty(object, name, { value, enumerable: true, writable: true, configurable: true });
}

export function sameJson(a: Json | undefined, b: Json | undefined): boolean {
  if (a === b) return true;
  if (Array.isArray(a))
    return Array.isArray(b) && a.length === b.length && a.every((item, index) => sameJson(item, b[index]));
  if (!isObject(a) || !isObject(b)) return false;
  const names = Object.keys(a);
  return names.length === Object.keys(b).length && names.every((name) => sameJson(a[name], childOf(b, name)));
}

/** The JSONPath of one location, such as $.ships["Sea Wolf"].crew[0]. */
export function pathOf(location: Location): string {
  const step = (key: Key): string =>
    typeof key === "string" && /^[a-z_]\w*$/i.test(key) ? `.${key}` : `[${JSON.stringify(key)}]`;
  return `$${location.map(step).join("")}`;
}

export function tooDeep(limits: Limits): Error {
  return overLimit("the document is nested too deeply", limits, "maxDocumentDepth");
}

/** Parses a value that is to lie `depth` deep, and refuses one that would not come back the same. */
export function parseExactly(text: string, field: string, depth: number, limits: Limits): Json {
  let value: Json;
  try {
    value = JSON.parse(text) as Json;
  } catch {
    throw invalid(field, 'is not JSON; a text needs its quotes, as in "hello"');
  }
  const checkText = (each: string): void => {
    if (/\p{Surrogate}/u.test(each)) throw invalid(field, "has half of a surrogate pair, which UTF-8 cannot hold");
  };
  const check = (each: Json, level: number): void => {
    if (typeof each === "string") checkText(each);
    if (level > limits.maxDocumentDepth) throw tooDeep(limits);
    if (isObject(each)) Object.keys(each).forEach(checkText);
    if (typeof each === "object" && each) for (const child of Object.values(each)) check(child, level + 1);
  };
  check(value, depth);
  requireExactIntegers(text, field);
  return value;
}
