import { createHmac, createSecretKey } from "node:crypto";
import type { DerivedKeys } from "../../base/crypto/derived-keys.js";
import { canonicalTerm } from "../../base/kinds.js";
import { comparable } from "../../base/names.js";
import { jsonTable, keyOf, sortable } from "../store/table.js";
import type { ResourceRecord } from "./record.js";

/** Every look-up but by id or alias. Each key is a scope, a value and a resource id. */
export const resourceIndex = jsonTable<0>("resource-index");

/** Longer values are cut, so what the index finds must still be checked against its record. */
const maxIndexedChars = 96;

/** The values of each searchable field, in the form in which they are compared. */
export const fieldValues = {
  id: (record) => [record.id],
  name: (record) => [comparable(record.name)],
  description: (record) => (record.description ? [comparable(record.description)] : []),
  kind: (record) => record.kinds.map(canonicalTerm),
  alias: (record) => record.aliases.map(comparable),
  owner: (record) => [record.owner],
  serviceApi: (record) => (record.service?.serviceApi as string[] | undefined) ?? [],
  host: (record) => (record.service ? [String(record.service.hostClientId)] : []),
  store: (record) => (record.disk ? [comparable(record.disk.path)] : []),
  modified: (record) => [sortable(record.modifiedMs)],
} satisfies Record<string, (record: ResourceRecord) => readonly string[]>;

const fieldEntries = Object.entries(fieldValues);

export type Field = keyof typeof fieldValues;

/** A parent's children, by name. */
export function childScope(parentId: string): string {
  return keyOf("child", parentId);
}

/** The resources with one attribute, by value. */
export function attributeScope(name: string): string {
  return keyOf("attribute", name);
}

/** The prefix of the entries in a scope that have exactly this value. */
export function exactPrefix(scope: string, value: string): string {
  return keyOf(scope, indexed(value), "");
}

/** The prefix of the entries in a scope that may match a pattern. */
export function patternPrefix(scope: string, pattern: string): string {
  const star = pattern.indexOf("*");
  return star < 0 ? exactPrefix(scope, pattern) : keyOf(scope, indexed(pattern.slice(0, star)));
}

/** A keyed hash, which stands for a text in the entries of a blinded resource. */
export type Blind = (text: string) => string;

export function blindWith(keys: DerivedKeys): Blind {
  const key = createSecretKey(keys.secret("blinded index"));
  return (text) => createHmac("sha256", key).update(text).digest("base64url").slice(0, 16);
}

/** The entries that would be blinded, and are not. */
export const unblindedKeys = /!resource-index!(description|attribute)/;

/** The prefix of a scope's blinded entries: all of them, or those with one value. */
export function blindedPrefix(blind: Blind, scope: string, value?: string): string {
  const hiddenScope = scope === "description" ? scope : blind(scope);
  return keyOf("blinded", hiddenScope, value === undefined ? "" : keyOf(blind(keyOf(scope, indexed(value))), ""));
}

/** A key may be there twice. */
export function indexKeys(record: ResourceRecord, blind: Blind): string[] {
  const keys: string[] = [];
  const idPart = `\0${record.id}`;
  const add = (scope: string, values: readonly string[]): void => {
    for (const value of values) keys.push(`${scope}\0${indexed(value)}${idPart}`);
  };
  const addBlinded = (scope: string, values: readonly string[]): void => {
    for (const value of values) keys.push(blindedPrefix(blind, scope, value) + record.id);
  };
  const addSecret = record.blinded ? addBlinded : add;
  for (const [field, valuesOf] of fieldEntries) (field === "description" ? addSecret : add)(field, valuesOf(record));
  for (const parentId of record.parents) add(childScope(parentId), fieldValues.name(record));
  for (const { name, values } of record.attributes) addSecret(attributeScope(name), values.length > 0 ? values : [""]);
  return keys;
}

function indexed(value: string): string {
  let cut = value.length > maxIndexedChars ? value.slice(0, maxIndexedChars) : value;
  // Cuts between characters, never inside a surrogate pair.
  if (cut !== value && /[\ud800-\udfff]/.test(cut))
    cut = [...value.slice(0, 2 * maxIndexedChars)].slice(0, maxIndexedChars).join("");
  return cut.includes("\0") ? cut.replaceAll("\0", "\x01") : cut;
}
