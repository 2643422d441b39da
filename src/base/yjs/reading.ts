// Yjs's shared types as JSON. A root that arrived in an update has no class, so this goes by what a type holds.
import { base64Encode } from "@bufbuild/protobuf/wire";
import * as Y from "yjs";
import { type Json, type JsonObject, type Location, setMember, tooDeep } from "../json/values.js";
import type { Limits } from "../limits.js";
import { rootNotes } from "./root-notes.js";

// biome-ignore lint/suspicious/noExplicitAny: Yjs gives its types no common event.
export type SharedType = Y.AbstractType<any>;
export type TypeKind = "map" | "array" | "text";

/** A root's kind is looked up for each edit, which must not cost the length of an array. */
const maxLeadingEmbeds = 16;

/** The kinds that the metadata gives to roots. */
export type DeclaredRoots = ReadonlyMap<string, TypeKind>;

/** Undefined for XML, which is shown as its text, and cannot be edited as that. */
export function kindOf(value: unknown): TypeKind | undefined {
  if (value instanceof Y.Map) return "map";
  if (value instanceof Y.Array) return "array";
  return value instanceof Y.Text && !(value instanceof Y.XmlText) ? "text" : undefined;
}

/** What a map has under a name. It is told apart from a member that is undefined. */
export function memberItem(type: SharedType | undefined, name: string): Y.Item | undefined {
  const item = type?._map.get(name);
  return item && !item.deleted ? item : undefined;
}

export function valueIn(item: Y.Item | undefined): unknown {
  return item?.content.getContent().at(-1);
}

export function* liveItems(type: SharedType): Iterable<Y.Item> {
  for (let item = type._start; item; item = item.right) if (!item.deleted && item.countable) yield item;
}

export function hasContent(type: SharedType | undefined): boolean {
  if (!type) return false;
  if (type._length > 0) return true;
  for (const item of type._map.values()) if (!item.deleted) return true;
  return false;
}

/** How a root is shown. Undefined if it is left out. */
export function rootKind(doc: Y.Doc, name: string, declared: DeclaredRoots): TypeKind | undefined {
  if (name === rootNotes) return undefined;
  const type = doc.share.get(name);
  const note = valueIn(memberItem(doc.share.get(rootNotes), name));
  if (declared.has(name)) return declared.get(name);
  if (type && type._length > 0) return holdsText(type) ? "text" : "array";
  if (note === "map" || note === "array" || note === "text") return hasContent(type) ? "map" : note;
  return type?._map.size && (note === undefined || hasContent(type)) ? "map" : undefined;
}

/** A nested type can be an array's element or a text's embed, so the first item that is none decides. */
function holdsText(type: SharedType): boolean {
  let skipped = 0;
  for (const { content } of liveItems(type)) {
    if (!(content instanceof Y.ContentType) || ++skipped > maxLeadingEmbeds)
      return content instanceof Y.ContentString || content instanceof Y.ContentEmbed;
  }
  return false;
}

export function rootNames(doc: Y.Doc, declared: DeclaredRoots): Set<string> {
  return new Set([...declared.keys(), ...doc.share.keys(), ...(doc.share.get(rootNotes)?._map.keys() ?? [])]);
}

export function rootJson(doc: Y.Doc, name: string, declared: DeclaredRoots, limits: Limits): Json | undefined {
  const kind = rootKind(doc, name, declared);
  return kind && typeJson(doc.share.get(name) ?? new Y.AbstractType(), kind, 1, limits);
}

export function documentJson(doc: Y.Doc, declared: DeclaredRoots, limits: Limits): JsonObject {
  const json: JsonObject = {};
  for (const name of rootNames(doc, declared)) {
    const value = rootJson(doc, name, declared, limits);
    if (value !== undefined) setMember(json, name, value);
  }
  return json;
}

/** As `documentJson`, with only what lies on the way to a location, and below it. No index may be negative. */
export function branchJson(doc: Y.Doc, declared: DeclaredRoots, limits: Limits, [name, ...rest]: Location): JsonObject {
  function branchOf(type: SharedType, kind: TypeKind, [key, ...deeper]: Location, depth: number): Json {
    if (key === undefined || kind !== (typeof key === "string" ? "map" : "array"))
      return typeJson(type, kind, depth, limits);
    const below = (value: unknown): Json => {
      const itsKind = depth < limits.maxDocumentDepth && kindOf(value);
      return itsKind ? branchOf(value as SharedType, itsKind, deeper, depth + 1) : jsonOf(value, depth + 1, limits);
    };
    if (typeof key === "string") {
      const item = memberItem(type, key);
      return item ? { [key]: below(valueIn(item)) } : {};
    }
    let left = key;
    for (const { content, length } of liveItems(type)) {
      if (left < length) return Object.assign([], { [key]: below(content.getContent()[left]) });
      left -= length;
    }
    return [];
  }

  if (typeof name !== "string") return {};
  const kind = rootKind(doc, name, declared);
  return kind ? { [name]: branchOf(doc.share.get(name) ?? new Y.AbstractType(), kind, rest, 1) } : {};
}

/** A copy of anything that a shared type can hold, which lies `depth` deep. */
export function jsonOf(value: unknown, depth: number, limits: Limits): Json {
  if (depth > limits.maxDocumentDepth) throw tooDeep(limits);
  if (typeof value === "string" || typeof value === "boolean") return value;
  if (typeof value === "number" || typeof value === "bigint")
    return Number.isFinite(Number(value)) ? Number(value) : null;
  if (typeof value !== "object" || value === null) return null;
  if (value instanceof Y.AbstractType) {
    const kind = kindOf(value);
    return kind ? typeJson(value, kind, depth, limits) : String(value);
  }
  if (Array.isArray(value)) return value.map((item) => jsonOf(item, depth + 1, limits));
  if (value instanceof Uint8Array) return base64Encode(value);
  if (value instanceof Y.Doc) return { guid: value.guid };
  return Object.fromEntries(Object.entries(value).map(([name, item]) => [name, jsonOf(item, depth + 1, limits)]));
}

/** Undefined for a value that is too deep to show, so that it differs from any other and a write can replace it. */
export function shownAs(value: unknown, limits: Limits): Json | undefined {
  try {
    return jsonOf(value, 0, limits);
  } catch {
    return undefined;
  }
}

export function typeJson(type: SharedType, kind: TypeKind, depth: number, limits: Limits): Json {
  if (kind === "map") {
    const json: JsonObject = {};
    for (const [name, item] of type._map)
      if (!item.deleted) setMember(json, name, jsonOf(valueIn(item), depth + 1, limits));
    return json;
  }
  const items = [...liveItems(type)];
  if (kind === "text")
    return items.map(({ content }) => (content instanceof Y.ContentString ? content.str : "")).join("");
  return items.flatMap(({ content }) => content.getContent().map((item) => jsonOf(item, depth + 1, limits)));
}
