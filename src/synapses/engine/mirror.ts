import type { JSONPathNode } from "json-p3";
import type * as Y from "yjs";
import { bounded } from "../../bounded.js";
import { affectedMatches } from "../../json/matching.js";
import { applyChanges, type Changes } from "../../json/patches.js";
import type { JsonPaths } from "../../json/paths.js";
import { childOf, type Json, type JsonObject, type Location, pathOf } from "../../json/values.js";
import { type Limits, messageOverheadBytes, overLimit } from "../../limits.js";
import { ChangeFinder, type Positions } from "../../shared-types/changes.js";
import { type DeclaredRoots, documentJson } from "../../shared-types/reading.js";
import { failureOf } from "./failures.js";
import type { Events, Failure, PathEvent, Query } from "./messages.js";

/** A document as plain JSON, which is patched after each edit. Paths and schemas work on this. */
export class Mirror {
  readonly json: JsonObject;
  readonly #positions: Positions = new WeakMap();

  constructor(
    doc: Y.Doc,
    private readonly declared: DeclaredRoots,
    private readonly paths: JsonPaths,
    private readonly limits: Limits,
  ) {
    this.json = documentJson(doc, declared, limits);
  }

  /** Each match's path and JSON. */
  read({ path, at }: Query): [path: string, json: string][] {
    const [query, base] = [this.paths.compile(path), at ? this.paths.locate(at, "at") : []];
    const root = base.reduce<Json | undefined>(childOf, this.json);
    return root === undefined ? [] : this.#texts(() => query.lazyQuery(root), base);
  }

  locations(path: string): Location[] {
    const query = this.paths.compile(path);
    return this.#collect(() => query.lazyQuery(this.json)).map(({ location }) => location);
  }

  changesOf(transaction: Y.Transaction): Changes {
    return new ChangeFinder(transaction, this.#positions, this.limits).find(this.json, this.declared);
  }

  /** Runs `look` as if the changes had been made. */
  supposing<T>(changes: Changes, look: () => T): T {
    const undo = applyChanges(this.json, changes);
    try {
      return look();
    } finally {
      applyChanges(this.json, undo);
    }
  }

  /** Makes the changes, and tells what they mean for each watched path. */
  apply(changes: Changes, watched: readonly string[]): Events {
    const before = watched.map((path) => this.matches(path, changes));
    applyChanges(this.json, changes);
    return eventsBetween(watched, before, (path) => this.matches(path, changes));
  }

  /** The JSON of each place that a path matches; or with changes, of those that they can affect. */
  matches(path: string, changes?: Changes): Matches {
    try {
      const query = this.paths.compile(path);
      return new Map(
        this.#texts(() => (changes ? affectedMatches(query, this.json, changes) : query.lazyQuery(this.json))),
      );
    } catch (error) {
      return failureOf(error);
    }
  }

  #texts(find: () => Iterable<JSONPathNode>, base: Location = []): [path: string, json: string][] {
    let bytes = 0;
    return this.#collect(find).map(({ location, value }) => {
      const [path, json] = [pathOf([...base, ...location]), JSON.stringify(value)];
      bytes += path.length + json.length;
      requireRoom(bytes, this.limits);
      return [path, json];
    });
  }

  #collect(find: () => Iterable<JSONPathNode>): JSONPathNode[] {
    return bounded("the path", this.limits, () => {
      const nodes: JSONPathNode[] = [];
      for (const node of find()) requireRoom(nodes.push(node) * messageOverheadBytes, this.limits);
      return nodes;
    });
  }
}

export function requireRoom(bytes: number, limits: Limits): void {
  if (bytes > limits.maxDocumentJsonBytes)
    throw overLimit("the path matches too much", limits, "maxDocumentJsonBytes", "ask for a part");
}

export function bytesOf(events: PathEvent[] | Failure): number {
  if (!Array.isArray(events)) return 0;
  return events.reduce((sum, { path, value, previous }) => sum + path.length + value.length + previous.length, 0);
}

export type Matches = Map<string, string> | Failure;

/** Deletions come first, from the last place back, so that each index is right when its turn comes. */
export function eventsBetween(
  watched: readonly string[],
  before: Matches[],
  afterOf: (path: string) => Matches,
): Events {
  const all: Events = new Map();
  for (const [index, watchPath] of watched.entries()) {
    const was = before[index] as Matches;
    const is = was instanceof Map ? afterOf(watchPath) : was;
    if (!(was instanceof Map && is instanceof Map)) {
      all.set(watchPath, is as Failure);
      continue;
    }
    const events: PathEvent[] = [];
    for (const [path, previous] of [...was].reverse()) if (!is.has(path)) events.push({ path, value: "", previous });
    for (const [path, value] of is)
      if (was.get(path) !== value) events.push({ path, value, previous: was.get(path) ?? "" });
    if (events.length > 0) all.set(watchPath, events);
  }
  return all;
}
