import * as Y from "yjs";
import type { Changes, Patch } from "../json/patches.js";
import { childOf, type Json, type JsonObject, type Key } from "../json/values.js";
import type { Limits } from "../limits.js";
import { kindOfJson } from "./assigning.js";
import {
  type DeclaredRoots,
  jsonOf,
  kindOf,
  memberItem,
  rootJson,
  rootKind,
  type SharedType,
  type TypeKind,
  typeJson,
  valueIn,
} from "./reading.js";
import { rootNotes } from "./root-notes.js";

/** Where an array's nested types lie. Yjs would walk the array to tell. */
export type Positions = WeakMap<SharedType, Map<Y.Item, number>>;

/**
 * What a transaction did to the JSON of its document, at a cost proportional to the transaction. Only an insertion or a
 * deletion inside an array, and an edit of a text, cost that value's length. Use it before Yjs collects its garbage.
 */
export class ChangeFinder {
  /** Each type with a change at or below it, and those of its items that lead on to one. */
  readonly #below = new Map<SharedType, Set<Y.Item>>();
  readonly #arraysSeen = new Set<SharedType>();

  constructor(
    private readonly transaction: Y.Transaction,
    private readonly positions: Positions,
    private readonly limits: Limits,
  ) {
    for (const changed of transaction.changed.keys()) {
      let type: SharedType | undefined = changed;
      let from: Y.Item | undefined;
      while (type) {
        const known = this.#below.get(type);
        this.#below.set(type, from ? (known ?? new Set()).add(from) : (known ?? new Set()));
        from = type._item ?? undefined;
        type = known || from?.deleted ? undefined : (from?.parent as SharedType | undefined);
      }
    }
  }

  /** `before` is the JSON from before the transaction. */
  find(before: JsonObject, declared: DeclaredRoots): Changes {
    const { doc, changed } = this.transaction;
    const names = new Set(changed.get(doc.share.get(rootNotes) as SharedType));
    for (const [name, type] of doc.share) if (this.#below.has(type)) names.add(name);
    const children = new Map<Key, Patch>();
    for (const name of names) {
      if (name === null) continue;
      const kind = rootKind(doc, name, declared);
      const old = childOf(before, name);
      const type = doc.share.get(name);
      if (kind !== kindOfJson(old)) children.set(name, { value: rootJson(doc, name, declared, this.limits) });
      else if (kind && type && this.#below.has(type)) children.set(name, this.#patch(type, kind, old as Json, 1));
    }
    for (const type of changed.keys()) if (!this.#arraysSeen.has(type)) this.positions.delete(type);
    return { children };
  }

  #patch(type: SharedType, kind: TypeKind | undefined, old: Json, depth: number): Patch {
    if (kind === "map") return this.#mapChanges(type, old, depth);
    if (kind === "array") return this.#arrayChanges(type, old as Json[], depth);
    return { value: kind ? typeJson(type, kind, depth, this.limits) : jsonOf(type, depth, this.limits) };
  }

  #inner(item: Y.Item, old: Json | undefined, depth: number): Patch {
    const type = valueIn(item) as SharedType;
    return this.#patch(type, kindOf(type), old as Json, depth + 1);
  }

  #mapChanges(map: SharedType, old: Json, depth: number): Changes {
    const children = new Map<Key, Patch>();
    for (const name of this.transaction.changed.get(map) ?? []) {
      if (name === null) continue;
      const item = memberItem(map, name);
      // A concurrent value that lost has changed nothing.
      if (item && !this.#isNew(item)) continue;
      children.set(name, { value: item && jsonOf(valueIn(item), depth + 1, this.limits) });
    }
    for (const item of this.#below.get(map) ?? []) {
      const name = item.parentSub;
      if (name !== null && !children.has(name)) children.set(name, this.#inner(item, childOf(old, name), depth));
    }
    return { children };
  }

  #arrayChanges(array: SharedType, old: Json[], depth: number): Changes {
    this.#arraysSeen.add(array);
    const known = this.positions.get(array);
    const appended = known && this.#appended(array, old.length);
    if (!known || !appended) return this.#walk(array, old, depth);
    const inside = [...(this.#below.get(array) ?? [])].filter((item) => known.has(item));
    const indexed = inside.map((item) => [known.get(item) as number, item] as const).sort(([a], [b]) => a - b);
    const children = new Map<Key, Patch>(indexed.map(([at, item]) => [at, this.#inner(item, old[at], depth)]));
    let index = old.length;
    for (const item of appended) {
      if (item.content instanceof Y.ContentType) known.set(item, index);
      for (const value of item.content.getContent())
        children.set(index++, { value: jsonOf(value, depth + 1, this.limits) });
    }
    return { children, resized: appended.length > 0 };
  }

  /** The items that were added at the end, if nothing else was added or removed. */
  #appended(array: SharedType, oldLength: number): Y.Item[] | undefined {
    const { doc, changed, beforeState, afterState } = this.transaction;
    if (!changed.get(array)?.has(null)) return [];
    const added = new Set<Y.Item>();
    for (const [client, clock] of afterState) {
      const from = beforeState.get(client) ?? 0;
      const structs = doc.store.clients.get(client) ?? [];
      if (clock === from) continue;
      for (const item of structs.slice(Y.findIndexSS(structs, from)))
        if (item instanceof Y.Item && item.parent === array && item.parentSub === null && isLive(item)) added.add(item);
    }
    let [first] = added;
    while (first?.left && (added.has(first.left) || !isLive(first.left))) first = first.left;
    const run: Y.Item[] = [];
    for (let item = first ?? null; item; item = item.right) {
      if (added.has(item)) run.push(item);
      else if (isLive(item)) return undefined;
    }
    const length = run.reduce((sum, item) => sum + item.length, oldLength);
    return run.length === added.size && length === array._length ? run : undefined;
  }

  #walk(array: SharedType, old: Json[], depth: number): Changes {
    const children = new Map<Key, Patch>();
    const positions = new Map<Y.Item, number>();
    const inside = this.#below.get(array);
    let index = 0;
    let oldIndex = 0;
    for (let item = array._start; item; item = item.right) {
      if (!item.countable) continue;
      const isNew = this.#isNew(item);
      if (item.deleted) {
        if (!isNew && Y.isDeleted(this.transaction.deleteSet, item.id)) oldIndex += item.length;
        continue;
      }
      if (item.content instanceof Y.ContentType) positions.set(item, index);
      if (!isNew && index === oldIndex) {
        if (inside?.has(item)) children.set(index, this.#inner(item, old[index], depth));
      } else {
        const values =
          isNew || inside?.has(item)
            ? item.content.getContent().map((value) => jsonOf(value, depth + 1, this.limits))
            : old.slice(oldIndex, oldIndex + item.length);
        for (const [offset, value] of values.entries()) children.set(index + offset, { value });
      }
      index += item.length;
      if (!isNew) oldIndex += item.length;
    }
    for (let gone = index; gone < old.length; gone++) children.set(gone, { value: undefined });
    this.positions.set(array, positions);
    return { children, resized: index !== old.length };
  }

  #isNew({ id }: Y.Item): boolean {
    return id.clock >= (this.transaction.beforeState.get(id.client) ?? 0);
  }
}

function isLive(item: Y.Item): boolean {
  return item.countable && !item.deleted;
}
