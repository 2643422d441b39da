import type { JSONPathNode } from "json-p3";
import type * as Y from "yjs";
import { runWithTimeout } from "../../../base/async/run-with-timeout.js";
import { affectedMatches } from "../../../base/json/matching.js";
import { applyChanges, type Changes } from "../../../base/json/patches.js";
import type { JsonPaths } from "../../../base/json/paths.js";
import { childOf, type Json, type JsonObject, type Location, pathOf } from "../../../base/json/values.js";
import { type Limits, messageOverheadBytes, overLimit } from "../../../base/limits.js";
import { ChangeFinder, type Positions } from "../../../base/yjs/changes.js";
import { branchJson, type DeclaredRoots, documentJson } from "../../../base/yjs/reading.js";
import type { Events, Query } from "./messages.js";
import { eventsAround, type Matches } from "./watching.js";

/** A document as plain JSON, which is patched after each edit. Paths and schemas work on this. */
export class JsonView {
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
  read(query: Query): [path: string, json: string][] {
    return readFrom(this.json, query, this.paths, this.limits);
  }

  locations(path: string): Location[] {
    const query = this.paths.compile(path);
    return collect(() => query.lazyQuery(this.json), this.limits).map(({ location }) => location);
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
    const look = (path: string, limits: Limits): Matches => this.matches(path, limits, changes);
    return eventsAround(watched, this.limits, look, () => applyChanges(this.json, changes));
  }

  /** All that a path matches; or with changes, what they can affect. */
  matches(path: string, limits: Limits, changes?: Changes): Matches {
    const query = this.paths.compile(path);
    const find = (): Iterable<JSONPathNode> =>
      changes ? affectedMatches(query, this.json, changes) : query.lazyQuery(this.json);
    return new Map(textsOf(find, limits));
  }
}

/** Reads one place without making JSON of the whole document. Undefined for a query that needs that. */
export function readBranch(
  doc: Y.Doc,
  declared: DeclaredRoots,
  paths: JsonPaths,
  limits: Limits,
  query: Query,
): [path: string, json: string][] | undefined {
  const rest = paths.compile(query.path).singularQuery() ? paths.locate(query.path) : [];
  const location = [...(query.at ? paths.locate(query.at, "at") : []), ...rest];
  if (location.length === 0 || location.some((key) => typeof key === "number" && key < 0)) return undefined;
  return readFrom(branchJson(doc, declared, limits, location), query, paths, limits);
}

function readFrom(
  json: JsonObject,
  { path, at }: Query,
  paths: JsonPaths,
  limits: Limits,
): [path: string, json: string][] {
  const query = paths.compile(path);
  const base = at ? paths.locate(at, "at") : [];
  const root = base.reduce<Json | undefined>(childOf, json);
  return root === undefined ? [] : textsOf(() => query.lazyQuery(root), limits, base);
}

function textsOf(
  find: () => Iterable<JSONPathNode>,
  limits: Limits,
  base: Location = [],
): [path: string, json: string][] {
  let bytes = 0;
  return collect(find, limits).map(({ location, value }) => {
    const path = pathOf([...base, ...location]);
    const json = JSON.stringify(value);
    bytes += path.length + json.length;
    requireRoom(bytes, limits);
    return [path, json];
  });
}

function collect(find: () => Iterable<JSONPathNode>, limits: Limits): JSONPathNode[] {
  return runWithTimeout("the path", limits, () => {
    const nodes: JSONPathNode[] = [];
    for (const node of find()) requireRoom(nodes.push(node) * messageOverheadBytes, limits);
    return nodes;
  });
}

export function requireRoom(bytes: number, limits: Limits): void {
  if (bytes > limits.maxDocumentJsonBytes)
    throw overLimit("the path matches too much", limits, "maxDocumentJsonBytes", "ask for a part");
}
