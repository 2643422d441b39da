// Makes a shared type equal to a JSON value by changing only what differs, so that others' edits to the rest survive.
import { diffArrays } from "diff";
import stableStringify from "json-stable-stringify";
import * as Y from "yjs";
import { childOf, isObject, type Json, type JsonObject, type Key, sameJson } from "../json/values.js";
import type { Limits } from "../limits.js";
import { jsonOf, kindOf, liveItems, type SharedType, type TypeKind, typeJson } from "./reading.js";

/** Finding the shortest difference costs the square of its length. A longer one is treated as one change. */
const maxEditLength = 1000;
const maxShift = 16;
const words = /[\p{L}\p{N}\p{M}]{1,64}|./gsu;

/** So many tokens are kept, then so many replaced by these. */
interface Step<T> {
  readonly kept: readonly T[];
  readonly removed: readonly T[];
  readonly added: readonly T[];
}

export function kindOfJson(value: Json | undefined): TypeKind | undefined {
  if (typeof value === "string") return "text";
  return Array.isArray(value) ? "array" : isObject(value) ? "map" : undefined;
}

/** `value` must be of the type's kind. */
export function assign(type: SharedType, value: Json, limits: Limits): void {
  if (type instanceof Y.Text) assignText(type, value as string, limits);
  else if (type instanceof Y.Array) assignArray(type, value as Json[], limits);
  else {
    const [map, object] = [type as Y.Map<unknown>, value as JsonObject];
    for (const name of [...map.keys()]) if (!Object.hasOwn(object, name)) map.delete(name);
    for (const [name, member] of Object.entries(object)) assignChild(map, name, member, limits);
  }
}

/** A member or an element, if there is one. Yjs can store undefined. */
export function childIn(parent: SharedType, key: Key): { readonly value: unknown } | undefined {
  if (parent instanceof Y.Map) return parent.has(key as string) ? { value: parent.get(key as string) } : undefined;
  const [array, index] = [parent as Y.Array<unknown>, key as number];
  return index < array.length ? { value: array.get(index) } : undefined;
}

/** Sets one member or element, or removes it. The index after the last appends. */
export function assignChild(parent: SharedType, key: Key, value: Json | undefined, limits: Limits): void {
  const old = childIn(parent, key);
  const kind = kindOf(old?.value);
  if (value === undefined) {
    if (parent instanceof Y.Map) parent.delete(key as string);
    else if (old) (parent as Y.Array<unknown>).delete(key as number);
  } else if (kind && kind === kindOfJson(value)) assign(old?.value as SharedType, value, limits);
  else if (!old || kind || !showsAs(old.value, value, limits)) {
    const stored = storedFor(old?.value, value, limits);
    if (parent instanceof Y.Map) parent.set(key as string, stored);
    else splice(parent as Y.Array<unknown>, key as number, old ? 1 : 0, [stored]);
  }
}

function splice(array: Y.Array<unknown>, index: number, removed: number, added: unknown[]): void {
  // Inserted first, so that they stay before whatever someone else puts after the old ones.
  if (added.length > 0) array.insert(index, added);
  if (removed > 0) array.delete(index + added.length, removed);
}

/** An app that stored a plain object reads it as one, so it stays plain. Yjs cannot keep these two names in one. */
function storedFor(old: unknown, value: Json, limits: Limits): unknown {
  const staysPlain = isPlain(old) && !/"(__proto__|constructor)":/.test(JSON.stringify(value));
  return staysPlain ? plainLike(old, value, limits) : shared(value);
}

/** One that is too deep to show differs, so that a write can replace it. */
function showsAs(old: unknown, value: Json, limits: Limits): boolean {
  try {
    return sameJson(jsonOf(old, 0, limits), value);
  } catch {
    return false;
  }
}

function isPlain(value: unknown): value is Record<Key, unknown> {
  return Array.isArray(value) || (isObject(value) && Object.getPrototypeOf(value) === Object.prototype);
}

/** The value, with the old parts that JSON shows the same, such as bytes. */
function plainLike(old: unknown, value: Json, limits: Limits): unknown {
  if (old !== undefined && showsAs(old, value, limits)) return old;
  const inner = (key: Key, item: Json): unknown =>
    plainLike(childOf(isPlain(old) ? (old as Json) : null, key), item, limits);
  if (Array.isArray(value)) return value.map((item, index) => inner(index, item));
  if (!isObject(value)) return value;
  return Object.fromEntries(Object.entries(value).map(([name, item]) => [name, inner(name, item)]));
}

function shared(value: Json): unknown {
  if (isObject(value)) return new Y.Map(Object.entries(value).map(([name, member]) => [name, shared(member)]));
  if (!Array.isArray(value)) return value;
  const array = new Y.Array<unknown>();
  // Yjs spreads what it is given into arguments.
  for (let start = 0; start < value.length; start += 10_000) array.push(value.slice(start, start + 10_000).map(shared));
  return array;
}

function assignArray(array: Y.Array<unknown>, value: Json[], limits: Limits): void {
  const [olds, before] = [array.toArray(), typeJson(array, "array", 0, limits) as Json[]];
  const tokensOf = (items: Json[]): string[] => items.map((item) => stableStringify(item) as string);
  let [from, to] = [0, 0];
  // In one piece: Yjs keeps plain values in runs, and copies a run each time that it is split.
  const replaceUpTo = (fromEnd: number, toEnd: number): void => {
    const added = value
      .slice(to, toEnd)
      .map((item, n) => storedFor(from + n < fromEnd ? olds[from + n] : null, item, limits));
    splice(array, to, fromEnd - from, added);
    [from, to] = [fromEnd, toEnd];
  };
  for (const { kept, removed, added } of stepsBetween(tokensOf(before), tokensOf(value))) {
    [from, to] = [from + kept.length, to + kept.length];
    const [fromEnd, toEnd] = [from + removed.length, to + added.length];
    for (let index = to; index < toEnd; index++) {
      // Where as many come as go, each is the same element changed. Otherwise only a likeness can tell.
      const isShifted = fromEnd - from !== toEnd - to;
      const old = isShifted ? mostAlike(value[index], before, from, fromEnd) : from + index - to;
      if (!kindOf(olds[old]) || kindOf(olds[old]) !== kindOfJson(value[index])) continue;
      replaceUpTo(old, index);
      assign(olds[old] as SharedType, value[index] as Json, limits);
      [from, to] = [from + 1, to + 1];
    }
    replaceUpTo(fromEnd, toEnd);
  }
}

/** Of the next few items, the index of the one that has most in common with the value; or -1. */
function mostAlike(value: Json | undefined, items: readonly Json[], start: number, end: number): number {
  if (typeof value !== "object" || value === null) return -1;
  const children = Array.isArray(value) ? [...value.entries()] : Object.entries(value);
  const scores = items
    .slice(start, Math.min(end, start + maxShift))
    .map((item) => children.filter(([key, child]) => sameJson(child, childOf(item, key))).length);
  const best = Math.max(0, ...scores);
  return best > 0 ? start + scores.indexOf(best) : -1;
}

function assignText(text: Y.Text, value: string, limits: Limits): void {
  // An embed has a position, and no characters. These are the offsets in the string at which one lies.
  const embeds: number[] = [];
  let offset = 0;
  for (const { content, length } of liveItems(text)) {
    if (content instanceof Y.ContentString) offset += length;
    else embeds.push(offset);
  }
  const before = (typeJson(text, "text", 0, limits) as string).match(words) ?? [];
  const edits: { start: number; end: number; added: string }[] = [];
  offset = 0;
  for (const step of stepsBetween<string>(before, value.match(words) ?? [])) {
    const [removed, added] = [[...step.removed.join("")], [...step.added.join("")]];
    const { head, tail } = commonEnds(removed, added);
    const unitsIn = (chars: string[], from: number, to?: number): number => chars.slice(from, to).join("").length;
    offset += step.kept.join("").length;
    const [start, end] = [offset + unitsIn(removed, 0, head), offset + unitsIn(removed, 0, removed.length - tail)];
    edits.push({ start, end, added: added.slice(head, added.length - tail).join("") });
    offset += unitsIn(removed, 0);
  }
  for (const { start, end, added } of edits.reverse()) {
    const position = start + embeds.filter((at) => at <= start).length;
    text.delete(position, end - start + embeds.filter((at) => at > start && at < end).length);
    text.insert(position, added);
  }
}

function commonEnds<T>(before: readonly T[], after: readonly T[]): { head: number; tail: number } {
  const most = Math.min(before.length, after.length);
  let [head, tail] = [0, 0];
  while (head < most && before[head] === after[head]) head++;
  while (head + tail < most && before.at(-1 - tail) === after.at(-1 - tail)) tail++;
  return { head, tail };
}

function stepsBetween<T>(before: readonly T[], after: readonly T[]): Step<T>[] {
  const { head, tail } = commonEnds(before, after);
  const [removed, added] = [before.slice(head, before.length - tail), after.slice(head, after.length - tail)];
  const runs = removed.length > 0 && added.length > 0 ? diffArrays(removed, added, { maxEditLength }) : undefined;
  if (!runs) return [{ kept: before.slice(0, head), removed, added }];
  let step = { kept: before.slice(0, head), removed: [] as T[], added: [] as T[] };
  const steps = [step];
  for (const run of runs) {
    if (run.added) step.added = run.value;
    else if (run.removed) step.removed = run.value;
    else {
      step = { kept: run.value, removed: [], added: [] };
      steps.push(step);
    }
  }
  return steps;
}
