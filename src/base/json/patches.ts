import { childOf, type Json, type JsonObject, type Key, type Location, setMember } from "./values.js";

/** A new value for one location. Undefined removes a member, or cuts an array off there. */
export interface Replacement {
  readonly value: Json | undefined;
}

/** Changes inside an object, or inside an array by rising index. */
export interface Changes {
  readonly children: ReadonlyMap<Key, Patch>;
  /** The array's length changes. */
  readonly resized?: boolean;
}

export type Patch = Replacement | Changes;

const memberCounts = new WeakMap<JsonObject, number>();

/** How many members an object has. It counts them only once, if nothing but `applyChanges` changes the object. */
export function memberCount(object: JsonObject): number {
  const count = memberCounts.get(object) ?? Object.keys(object).length;
  memberCounts.set(object, count);
  return count;
}

/** Wraps `patch` so that it applies at `location`. */
export function patchAt(location: Location, patch: Patch): Patch {
  return location.reduceRight<Patch>((inner, key) => ({ children: new Map([[key, inner]]) }), patch);
}

/** Changes a value in place, and returns what would change it back. */
export function applyChanges(container: Json, { children }: Changes): Changes {
  const undo = new Map<Key, Patch>();
  for (const [key, patch] of children) {
    const value = childOf(container, key);
    undo.set(key, "children" in patch ? applyChanges(value as Json, patch) : { value });
  }
  for (const [key, patch] of children) if ("value" in patch) replace(container, key, patch.value);
  return { children: undo };
}

function replace(container: Json, key: Key, value: Json | undefined): void {
  if (Array.isArray(container)) {
    if (value === undefined) container.length = Math.min(container.length, key as number);
    else container[key as number] = value;
    return;
  }
  const object = container as JsonObject;
  const name = key as string;
  const count = memberCounts.get(object);
  if (count !== undefined)
    memberCounts.set(object, count + Number(value !== undefined) - Number(Object.hasOwn(object, name)));
  if (value === undefined) delete object[name];
  else setMember(object, name, value);
}
