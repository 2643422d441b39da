// Yjs cannot move a value, so a moved one is copied. Its own `clone` shares embedded types and subdocuments.
import * as Y from "yjs";
import { isObject, type Key } from "../json/values.js";
import type { TextSpan } from "./text.js";

/** An object or an array that is stored as one value. */
export function isPlain(value: unknown): value is Record<Key, unknown> {
  return Array.isArray(value) || (isObject(value) && Object.getPrototypeOf(value) === Object.prototype);
}

/** The members or elements that JSON shows. */
export function partsOf(value: unknown): unknown[] {
  if (value instanceof Y.Map) return [...value.values()];
  if (value instanceof Y.Array) return value.toArray();
  return isPlain(value) ? Object.values(value) : [];
}

export function isXml(value: unknown): boolean {
  return value instanceof Y.XmlFragment || value instanceof Y.XmlText;
}

/** Whether it is or holds a text, XML, bytes, a subdocument or a BigInt, none of which JSON can tell from its own values. */
export function hasHiddenParts(value: unknown): boolean {
  if (typeof value !== "object" || value === null) return typeof value === "bigint";
  const isContainer = value instanceof Y.Map || value instanceof Y.Array || isPlain(value);
  return !isContainer || partsOf(value).some(hasHiddenParts);
}

export function arrayOf(items: readonly unknown[]): Y.Array<unknown> {
  const array = new Y.Array<unknown>();
  // Yjs spreads what it is given into arguments.
  for (let start = 0; start < items.length; start += 10_000) array.push(items.slice(start, start + 10_000));
  return array;
}

/** A value of a document, as one that can be inserted anew. */
export function copyOf(value: unknown): unknown {
  if (value instanceof Y.Doc)
    return new Y.Doc({ guid: value.guid, gc: value.gc, autoLoad: value.autoLoad, meta: value.meta, shouldLoad: false });
  if (value instanceof Y.Array) return arrayOf(value.toArray().map(copyOf));
  if (value instanceof Y.Map) {
    const copy = value._copy();
    for (const [name, member] of value) copy.set(name, copyOf(member));
    return copy;
  }
  if (!(value instanceof Y.Text || value instanceof Y.XmlFragment)) return value;
  const copy = value._copy();
  if (copy instanceof Y.Text)
    copy.applyDelta(
      ((value as Y.Text).toDelta() as TextSpan[]).map((span) => ({ ...span, insert: copyOf(span.insert) })),
    );
  else copy.insert(0, (value as Y.XmlFragment).toArray().map(copyOf) as Y.XmlElement[]);
  if (copy instanceof Y.Text || copy instanceof Y.XmlElement)
    for (const [name, attribute] of Object.entries((value as Y.Text).getAttributes()))
      copy.setAttribute(name, copyOf(attribute) as string);
  return copy;
}
