// Makes a shared type equal to a JSON value by changing only what differs, so that others' edits to the rest survive.

import { base64Decode, base64Encode } from "@bufbuild/protobuf/wire";
import * as Y from "yjs";
import { failedPrecondition, type VoltError } from "../errors.js";
import { isObject, type Json, type JsonObject, type Key, type Location, pathOf, sameJson } from "../json/values.js";
import type { Limits } from "../limits.js";
import { arrayOf, copyOf, hasHiddenParts, isPlain, isXml, partsOf } from "./copying.js";
import { type Hunk, hunksBetween } from "./diffing.js";
import { Moves } from "./moves.js";
import { kindOf, liveItems, type SharedType, shownAs, type TypeKind, typeJson, valueIn } from "./reading.js";
import { assignText } from "./text.js";

/** Makes a value to be stored. It is called once all that the write removes is known. */
type Builder = () => unknown;

export function kindOfJson(value: Json | undefined): TypeKind | undefined {
  if (typeof value === "string") return "text";
  return Array.isArray(value) ? "array" : isObject(value) ? "map" : undefined;
}

/** A member or an element, if there is one. Yjs can store undefined. */
export function childIn(parent: SharedType, key: Key): { readonly value: unknown } | undefined {
  if (parent instanceof Y.Map) return parent.has(key as string) ? { value: parent.get(key as string) } : undefined;
  const array = parent as Y.Array<unknown>;
  const index = key as number;
  return index < array.length ? { value: array.get(index) } : undefined;
}

/**
 * One write, worked out before anything is changed. A value keeps the Yjs type that JSON does not show, also when it is
 * moved. A write for which that cannot be done is refused.
 */
export class Assignment {
  readonly #moves: Moves;
  /** Each builds its new values, and returns the change to the document. */
  readonly #steps: (() => () => void)[] = [];

  /** With `prefersPlain`, a new object or array is one plain value, and no Yjs type. */
  constructor(
    private readonly limits: Limits,
    private readonly prefersPlain = false,
  ) {
    this.#moves = new Moves(limits);
  }

  /** `value` must be of the type's kind. */
  assign(type: SharedType, value: Json, at: Location): void {
    if (type instanceof Y.Text) this.#steps.push(() => () => assignText(type, value as string));
    else if (type instanceof Y.Array) this.#assignArray(type, value as Json[], at);
    else {
      const object = value as JsonObject;
      for (const name of (type as Y.Map<unknown>).keys())
        if (!Object.hasOwn(object, name)) this.assignChild(type, undefined, [...at, name]);
      for (const [name, member] of Object.entries(object)) this.assignChild(type, member, [...at, name]);
    }
  }

  /** Sets the member or element that the last key names, or removes it. The index after the last appends. */
  assignChild(parent: SharedType, value: Json | undefined, at: Location): void {
    const key = at.at(-1) as Key;
    const old = childIn(parent, key);
    if (old && value !== undefined && this.#assignInPlace(old.value, value, at)) return;
    if (value === undefined) this.#moves.noteRemoved(old?.value);
    const added = value === undefined ? [] : [this.#successorOf(old?.value, value, at, false)];
    if (parent instanceof Y.Array) this.#splice(parent, key as number, old ? 1 : 0, added, at.slice(0, -1));
    else
      this.#steps.push(() => {
        const map = parent as Y.Map<unknown>;
        const stored = added[0]?.();
        return () => (value === undefined ? map.delete(key as string) : map.set(key as string, stored));
      });
  }

  /** Records a root that the write empties by other means. */
  noteEmptied(root: SharedType): void {
    for (const part of partsOf(root)) this.#moves.noteRemoved(part);
  }

  /** Builds the new values, and throws if one is refused. Call the result in a transaction. */
  finish(): () => void {
    const changes = this.#steps.map((step) => step());
    return () => {
      for (const change of changes) change();
    };
  }

  /** False if the old value has to be replaced. */
  #assignInPlace(old: unknown, value: Json, at: Location): boolean {
    const kind = kindOf(old);
    if (!kind) return sameJson(shownAs(old, this.limits), value);
    if (kind === kindOfJson(value)) this.assign(old as SharedType, value, at);
    return kind === kindOfJson(value);
  }

  #assignArray(array: Y.Array<unknown>, value: Json[], at: Location): void {
    const olds = array.toArray();
    const before = typeJson(array, "array", 0, this.limits) as Json[];
    for (const hunk of hunksBetween(before, value, (index) => hasHiddenParts(olds[index]))) {
      let { from, to } = hunk;
      // In one piece: Yjs keeps plain values in runs, and copies a run each time that it is split.
      const replaceUpTo = (fromEnd: number, toEnd: number): void => {
        const added = this.#successorsOf(olds, value, { ...hunk, from, fromEnd, to, toEnd }, at, false);
        this.#splice(array, to, fromEnd - from, added, at);
      };
      for (const [index, old] of hunk.pairs) {
        if (!kindOf(olds[old]) || kindOf(olds[old]) !== kindOfJson(value[index])) continue;
        replaceUpTo(old, index);
        this.assign(olds[old] as SharedType, value[index] as Json, [...at, index]);
        from = old + 1;
        to = index + 1;
      }
      replaceUpTo(hunk.fromEnd, hunk.toEnd);
    }
  }

  #splice(array: Y.Array<unknown>, index: number, removed: number, added: Builder[], at: Location): void {
    if (removed + added.length === 0) return;
    this.#steps.push(() => {
      const items = added.map((build) => build());
      if (!items.every(isXml) && isXmlRoot(array)) throw xmlRefusal(at);
      return () => {
        // Inserted first, so that they stay before whatever someone else puts after the old ones.
        if (items.length > 0) array.insert(index, items);
        if (removed > 0) array.delete(index + items.length, removed);
      };
    });
  }

  #successorsOf(olds: unknown[], value: Json[], hunk: Hunk, at: Location, isInPlain: boolean): Builder[] {
    const { from, fromEnd, to, toEnd, pairs } = hunk;
    const paired = new Set<number | undefined>();
    const added = value.slice(to, toEnd).map((item, offset) => {
      const old = pairs.get(to + offset);
      const location = [...at, to + offset];
      paired.add(old);
      if (old !== undefined) return this.#successorOf(olds[old], item, location, isInPlain);
      const replacesPlain = from + offset < fromEnd && isPlain(olds[from + offset]) && canBePlain(item);
      return () => this.#added(item, location, isInPlain, replacesPlain);
    });
    for (let old = from; old < fromEnd; old++) if (!paired.has(old)) this.#moves.noteRemoved(olds[old]);
    return added;
  }

  /** What is stored in the place of a value that cannot be changed in place. */
  #successorOf(old: unknown, value: Json, at: Location, isInPlain: boolean): Builder {
    if (old !== undefined && sameJson(shownAs(old, this.limits), value)) return () => old;
    if (typeof value === "string" && isXml(old)) throw xmlRefusal(at);
    if (typeof value === "string" && old instanceof Uint8Array) return () => bytesIn(value, at);
    if (typeof value === "number" && typeof old === "bigint") return () => bigIntIn(value, at);
    if (isObject(value) && old instanceof Y.Doc) throw refusal(at, "is a subdocument, whose content has its own id");
    // An app that stored a plain object reads it as one, so it stays plain.
    const staysPlain = isInPlain || (isPlain(old) && canBePlain(value));
    if (Array.isArray(old) && Array.isArray(value)) return this.#plainArray(old, value, at, staysPlain);
    if (isPlain(old) && !Array.isArray(old) && isObject(value)) return this.#plainObject(old, value, at, staysPlain);
    this.#moves.noteRemoved(old);
    return () => this.#added(value, at, isInPlain, staysPlain);
  }

  #plainArray(olds: unknown[], value: Json[], at: Location, staysPlain: boolean): Builder {
    const before = (shownAs(olds, this.limits) ?? []) as Json[];
    const items: Builder[] = [];
    let next = 0;
    const keepUpTo = (end: number): void => {
      for (const old of olds.slice(next, end)) items.push(() => old);
    };
    for (const hunk of hunksBetween(before, value, (index) => hasHiddenParts(olds[index]))) {
      keepUpTo(hunk.from);
      for (const build of this.#successorsOf(olds, value, hunk, at, staysPlain)) items.push(build);
      next = hunk.fromEnd;
    }
    keepUpTo(before.length);
    return () =>
      arrayFor(
        items.map((build) => build()),
        staysPlain,
      );
  }

  #plainObject(old: Record<Key, unknown>, value: JsonObject, at: Location, staysPlain: boolean): Builder {
    const olds = new Map(Object.entries(old));
    for (const [name, member] of olds) if (!Object.hasOwn(value, name)) this.#moves.noteRemoved(member);
    const members = Object.entries(value).map(
      ([name, member]) => [name, this.#successorOf(olds.get(name), member, [...at, name], staysPlain)] as const,
    );
    return () =>
      objectFor(
        members.map(([name, build]) => [name, build()]),
        staysPlain,
      );
  }

  /** A value that has no predecessor in its place. It may have one elsewhere. */
  #added(value: Json, at: Location, isInPlain: boolean, asPlain: boolean): unknown {
    const moved = this.#moves.take(value, (old) => !isInPlain || !isType(old) || hasHiddenParts(old));
    if (isInPlain && isType(moved)) throw refusal(at, "is inside a plain value, which cannot hold a Yjs type", "");
    if (moved !== undefined) return this.#changedCopy(moved, value, at);
    const plain = isInPlain || asPlain || (this.prefersPlain && canBePlain(value));
    const inner = (key: Key, item: Json): unknown => this.#added(item, [...at, key], plain, plain);
    if (Array.isArray(value))
      return arrayFor(
        value.map((item, index) => inner(index, item)),
        plain,
      );
    if (!isObject(value)) return value;
    return objectFor(
      Object.entries(value).map(([name, member]) => [name, inner(name, member)]),
      plain,
    );
  }

  /** A Yjs type can be edited only inside a document, so the copy is made in one of its own. */
  #changedCopy(old: unknown, value: Json, at: Location): unknown {
    if (sameJson(shownAs(old, this.limits), value)) return copyOf(old);
    const assignment = new Assignment(this.limits);
    const scratch = new Y.Doc().getMap();
    const copy = scratch.set("", copyOf(old));
    if (!assignment.#assignInPlace(copy, value, at)) return assignment.#successorOf(old, value, at, false)();
    assignment.finish()();
    return copyOf(copy);
  }
}

function isType(value: unknown): boolean {
  return value instanceof Y.AbstractType || value instanceof Y.Doc;
}

/** Yjs does not store a root's class, so one that has nothing but XML is taken for a fragment. */
function isXmlRoot(array: SharedType): boolean {
  if (array._item || array._length === 0) return false;
  for (const item of liveItems(array)) if (!isXml(valueIn(item))) return false;
  return true;
}

/** Yjs cannot keep these two names in a plain object. */
function canBePlain(value: Json): boolean {
  return !/"(__proto__|constructor)":/.test(JSON.stringify(value));
}

function arrayFor(items: unknown[], plain: boolean): unknown {
  return plain ? items : arrayOf(items);
}

function objectFor(members: [string, unknown][], plain: boolean): unknown {
  return plain ? Object.fromEntries(members) : new Y.Map(members);
}

function bytesIn(text: string, at: Location): Uint8Array {
  const bytes = /^[A-Za-z0-9+/]*={0,2}$/.test(text) && text.length % 4 === 0 ? base64Decode(text) : undefined;
  if (bytes && base64Encode(bytes) === text) return bytes;
  throw refusal(at, "holds bytes, which are written as padded base64");
}

function bigIntIn(number: number, at: Location): bigint {
  if (Number.isInteger(number) && BigInt.asIntN(64, BigInt(number)) === BigInt(number)) return BigInt(number);
  throw refusal(at, "is a BigInt, which must stay a 64-bit integer");
}

function xmlRefusal(at: Location): VoltError {
  return refusal(at, "is XML, which JSON can move or delete, but only a Yjs client can edit");
}

function refusal(
  at: Location,
  problem: string,
  advice = "; to put another kind of value there, delete it first",
): VoltError {
  return failedPrecondition(`${pathOf(at)} ${problem}${advice}`);
}
